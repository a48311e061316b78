"""Newton's method with a line search, and continuation for when that is not enough."""

import logging
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from mpi4py import MPI
from numpy.typing import NDArray

from fem_meanres.algebra.space import norms
from fem_meanres.errors import ConvergenceError
from fem_meanres.log import say

_SHORTEST_STEP = 1 / 16
_SMALLEST_STRIDE = 1 / 200
_ROUNDING = 1e-12  # a correction this small is noise: near rest, the scale misses constant terms


@dataclass(frozen=True)
class Root:
    x: NDArray
    residual: float
    """The norm of F(x), relative to the scale of its terms."""
    iterations: int


def newton(
    comm: MPI.Comm,
    function: Callable[[NDArray], NDArray],
    correction: Callable[[NDArray, NDArray, float], NDArray],
    scale: Callable[[NDArray], float],
    x: NDArray,
    tolerance: float,
    iterations: int = 25,
) -> Root:
    """Solve F(x) = 0 until ‖F‖ ≤ tolerance · scale(x).

    `correction(x, f, accuracy)` returns the δ with F'(x) δ = −f, to that relative accuracy.
    """
    f = function(x)
    size = first = float(norms(comm, f))
    for iteration in range(iterations + 1):
        residual = size / (scale(x) + first) if size else 0.0
        say(comm, f"  Newton {iteration}: residual {residual:.2e}", logging.DEBUG)
        if residual <= tolerance:
            return Root(x, residual, iteration)
        if iteration == iterations or not np.isfinite(residual):
            break
        # Ask for no more than the next iterate can use, nor than is needed to finish.
        accuracy = min(1e-2, max(size / first, 1e-4, 0.3 * tolerance / residual))
        delta, step = correction(x, f, accuracy), 1.0
        while not (trial := float(norms(comm, f := function(x + step * delta)))) < size:
            step /= 2
            if step >= _SHORTEST_STEP:
                continue
            if residual < 100 * tolerance and norms(comm, delta) < _ROUNDING:
                return Root(x, residual, iteration)
            raise ConvergenceError(f"Newton's method stalled at a residual of {residual:.1e}.")
        x, size = x + step * delta, trial
    raise ConvergenceError(
        f"Newton's method still had a residual of {residual:.1e} after {iteration} steps."
    )


def continuation(solve: Callable[[float, NDArray], Root], x: NDArray, stride: float) -> Root:
    """Carry the solution x at λ = 0 to λ = 1, in strides that suit `solve(λ, guess)`."""
    reached, total = 0.0, 0
    while True:
        target = min(1.0, reached + stride)
        try:
            root = solve(target, x)
        except ConvergenceError as error:
            stride = (target - reached) / 3
            if stride < _SMALLEST_STRIDE:
                raise ConvergenceError(
                    f"Continuation got {reached:.0%} of the way and no further. {error}"
                ) from None
            continue
        total += root.iterations
        if target == 1:
            return Root(root.x, root.residual, total)
        x, reached = root.x, target
        stride *= 2 if root.iterations <= 4 else 1.2
