"""March perturbations of a periodic flow through one period."""

from collections.abc import Callable, Iterator

import numpy as np
from mpi4py import MPI
from numpy.typing import NDArray

from fem_meanres.algebra.lu import LU
from fem_meanres.algebra.space import norms
from fem_meanres.linear.fluctuation import Fluctuation
from fem_meanres.linear.linearisation import Linearisation
from fem_meanres.linear.pencils import mean_jacobian_pencil
from fem_meanres.transfers.marched import Stepper, checked_step

type March = Callable[[NDArray], Iterator[NDArray]]
"""From a block at t = 0, yield the block after each step of one period."""

TURN = 0.35  # radians in a step at the top of a band, which is then damped by 0.13 % of itself
_NEW, _NOW, _OLD = 9 / 16, 6 / 16, 1 / 16


def damping(frequency: float, dt: float) -> float:
    """Return the rate at which `TwoStep` damps an oscillation."""
    return frequency * (frequency * dt) ** 3 / 32


def detuning[F: (float, NDArray)](frequency: F, dt: float) -> F:
    """Return how far it lowers a frequency. That can cost a resonance as much in growth rate."""
    return (1 / 12 + 1 / 16) * frequency * (frequency * dt) ** 2


def is_of_the_scheme(comm: MPI.Comm, before: NDArray, end: NDArray) -> bool:
    """From the last two steps of unit vectors: what grows much, and turns by a radian in each."""
    size, change = norms(comm, end).max(), norms(comm, end - before).max()
    return bool(not size < 1e100 or (size > 10 and change > size / 2))


class TwoStep:
    """M (qₖ₊₁ − qₖ)/Δt = J(tₖ + Δt/2) y, where y = (9 qₖ₊₁ + 6 qₖ + qₖ₋₁)/16.

    This is the trapezoidal rule, changed just enough to damp constraints and stiff modes. It is of
    second order, and damps an oscillation an eighth as much as BDF2 does. J − Ĵ₀ acts on an
    extrapolated y, so one LU serves every step; if `implicit`, each step has an LU of its own.
    """

    def __init__(self, lin: Linearisation, steps: int, implicit: bool = False) -> None:
        assert lin.omega is not None
        self._pencil, self._dt = mean_jacobian_pencil(lin), 2 * np.pi / (lin.omega * steps)
        self._fluctuation, self._midpoints = Fluctuation(lin), (np.arange(steps) + 0.5) / steps
        matrix, self._implicit = self._pencil.rows(1 / (_NEW * self._dt)), implicit
        if implicit:
            fluctuations = self._fluctuation.matrices(self._midpoints)
            self._factors = [LU(lin.comm, matrix - fluctuation) for fluctuation in fluctuations]
        else:
            self._factors = [LU(lin.comm, matrix)] * steps

    def __call__(self, q: NDArray) -> Iterator[NDArray]:
        old = q  # which makes the first step a θ-method, so that the map needs no history
        for k, fluctuation in enumerate(self._fluctuation.products(self._midpoints)):
            known, solve = _NOW * q + _OLD * old, self._factors[k].solve
            inertia = self._pencil.times_mass(q + known / _NEW) / self._dt
            if self._implicit:
                y = solve(inertia)
            else:
                y = solve(inertia + fluctuation(1.5 * q - 0.5 * old, False))
                if k == 0:  # there was nothing to extrapolate from
                    y = solve(inertia + fluctuation(y, False))
            old, q = q, (y - known) / _NEW
            yield q


def stepped(lin: Linearisation, stepper: Stepper, steps: int) -> March:
    """Return the march of a user's stepper, which takes one vector: a real one if `lin` is."""
    assert lin.omega is not None
    dt = 2 * np.pi / (lin.omega * steps)

    def advance(q: NDArray, t: float) -> NDArray:
        if lin.real and np.iscomplexobj(q):
            return advance(q.real, t) + (1j * advance(q.imag, t))
        new = checked_step(lin.comm, stepper, q, lambda _: np.zeros_like(q), t, dt)
        return new.real if lin.real else new

    def march(block: NDArray) -> Iterator[NDArray]:
        for k in range(steps):
            block = np.column_stack([advance(q, k * dt) for q in block.T])
            yield block

    return march
