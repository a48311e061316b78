"""Steady solutions."""

import contextlib
import logging
from collections.abc import Callable
from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from fem_meanres.algebra.lu import LU
from fem_meanres.algebra.matrices import Rows
from fem_meanres.algebra.space import Space, joined, norms
from fem_meanres.baseflow.flow import BaseFlow
from fem_meanres.baseflow.newton import Root, continuation, newton
from fem_meanres.baseflow.rescaled import rescaled
from fem_meanres.errors import ConvergenceError
from fem_meanres.log import say
from fem_meanres.systems.system import System

_ON_THE_WAY = 1e-5  # the tolerance of a continuation's intermediate solutions
_PROGRESS = 1e-2  # of their first residual too, since thin cells make the terms' size huge
_EASY = (3e-2, 1e-3, 1e-5)  # factors on the nonlinearity at which to try a start from rest


def steady_state(
    system: System,
    guess: NDArray | None = None,
    *,
    ease: Callable[[float], None] | None = None,
    tolerance: float = 1e-12,
) -> BaseFlow:
    """Solve r(q) = 0 by Newton's method, with any drive averaged over its period.

    Args:
        system: The equations.
        guess: Where to start, if not from the system's initial state.
        ease: Called with a factor of at most 1 by which to scale the nonlinearity, as one
            scales a Reynolds number. The solution is then continued from a small factor to 1.
        tolerance: On the residual, relative to the size of the equations' terms.
    """
    flow = _solved(system, guess, ease, tolerance)
    # One norm cannot vouch for equations of very different sizes, so finish with comparable ones.
    scaled = rescaled(system, flow)
    if scaled is None:
        return flow
    try:
        better = scaled.outward(_solved(scaled, scaled.inward(flow).mean, None, tolerance))
    except ConvergenceError:
        # A variable at rest is pure round-off, which no scaling can resolve.
        step = LU(system.space.comm, system.mean_jacobian(flow.mean)).solve(
            system.mean_residual(flow.mean)
        )
        start = system.initial_state() if guess is None else guess
        is_off = abs(step) > _ON_THE_WAY * np.maximum(abs(flow.mean), np.abs(start))
        if system.space.comm.allreduce(bool(is_off.any())):
            raise
        return flow
    return replace(better, iterations=flow.iterations + better.iterations)


def _solved(
    system: System, guess: NDArray | None, ease: Callable[[float], None] | None, tolerance: float
) -> BaseFlow:
    comm, size = system.space.comm, 0.0

    def correction(q: NDArray, r: NDArray, _: float) -> NDArray:
        nonlocal size
        jacobian = system.mean_jacobian(q)
        step = LU(comm, jacobian).solve(-r).real
        size = term_size(system.space, jacobian, q + step)
        return step

    def solve(factor: float, q: NDArray, iterations: int = 12, left: NDArray | float = 0) -> Root:
        """Solve r(q) = `left`."""
        nonlocal size
        if ease is not None:
            say(comm, f" steady flow at {factor:.3g} of the nonlinearity", logging.DEBUG)
            ease(factor)
        size = term_size(system.space, system.mean_jacobian(q), q)
        drive, goal = _drive_size(system, q), tolerance

        def excess(q: NDArray) -> NDArray:
            return system.mean_residual(q) - left

        if factor != 1 and (first := float(norms(comm, excess(q)))):
            goal = max(tolerance, min(_ON_THE_WAY, _PROGRESS * first / (size + drive + first)))
        return newton(comm, excess, correction, lambda _: size + drive, q, goal, iterations)

    def ramped(factor: float) -> Root:
        """Bring the boundary values in by degrees: viscosity does not soften a jump in density."""
        assert ease is not None
        ease(factor)
        rest = system.initial_state()
        at_rest = system.mean_residual(rest)
        return continuation(lambda way, q: solve(factor, q, left=(1 - way) * at_rest), rest, 1 / 3)

    def continued() -> Root:
        for easiest in _EASY:
            with contextlib.suppress(ConvergenceError):
                start = solve(easiest, system.initial_state())
                break
        else:
            start = ramped(easiest := _EASY[0])
        return continuation(lambda way, q: solve(easiest ** (1 - way), q), start.x, 1 / 3)

    try:
        if ease is None:
            root = solve(1, system.initial_state() if guess is None else guess, iterations=50)
        elif guess is None:
            root = continued()
        else:
            try:
                root = solve(1, guess)
            except ConvergenceError:
                root = continued()
    except ConvergenceError as error:
        raise ConvergenceError(
            f"No steady state was found. {error} Try a finer mesh or a better starting guess."
        ) from None
    finally:
        if ease is not None:
            ease(1)
    return BaseFlow(
        system.space, root.x[None].astype(complex), None, root.residual, root.iterations
    )


def _drive_size(system: System, q: NDArray) -> float:
    """Return the size of the terms that average out, leaving round-off even at q = 0."""
    if system.omega is None:
        return 0.0
    change = system.residual(q, 1 / system.omega) - system.residual(q, 0.0)
    return float(norms(system.space.comm, change))


def term_size(space: Space, jacobian: Rows, q: NDArray) -> float:
    """Return ‖|J| |q|‖, the size of the terms whose cancellation makes a residual small."""
    return float(norms(space.comm, abs(jacobian) @ abs(joined(space.comm, q))))
