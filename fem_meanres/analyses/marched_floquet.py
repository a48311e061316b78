"""The least stable Floquet exponents, from the map over one period.

Marching truncates no harmonics and needs one LU. So it suits a strongly unsteady flow, whose Hill
operator is dear to invert. The map is solved at two lengths of step, to take away most of the
step's error and to bound the rest.
"""

from collections import deque
from dataclasses import replace

import numpy as np
from numpy.typing import NDArray
from scipy.optimize import linear_sum_assignment

from fem_meanres.algebra.options import EIGEN_PREFIX
from fem_meanres.algebra.space import norms
from fem_meanres.analyses.eigenproblem import normalised
from fem_meanres.analyses.families import folded
from fem_meanres.analyses.multipliers import Orbit
from fem_meanres.analyses.period_map import TURN, TwoStep, is_of_the_scheme
from fem_meanres.analyses.slepc import eigenpairs, eigensolver
from fem_meanres.analyses.spectrum import Band, Spectrum, ranking
from fem_meanres.errors import ConvergenceError
from fem_meanres.linear.linearisation import Linearisation
from fem_meanres.linear.pencils import mean_jacobian_pencil

_TOLERANCE = 1e-5  # of a multiplier's residual, which is then below the step's error
_MORE_VECTORS, _RESTARTS = 12, 30
_GONE = 1e-8  # of the largest multiplier: a smaller one is a constraint's, or lost in round-off
_NEUTRAL = (
    "A mode is neutral within the time step's error. Raise analysis.steps; or, if it is the phase "
    "of an orbit of your own, give `phase_mode`."
)


def marched_floquet(lin: Linearisation, harmonics: int, count: int, steps: int) -> Spectrum:
    """Return `count` exponents besides any phase mode's, and N_h harmonics of each one's mode."""
    orbit = Orbit(lin, slack=0)
    wanted = min(count + (lin.phase_mode is not None), lin.states.size)
    rough, vectors = _PeriodMap(orbit, steps).leading(wanted, lin.states.random(1, seed=2))
    finer = _PeriodMap(orbit, 2 * steps)
    multipliers, vectors = finer.leading(wanted, vectors[:, :wanted].sum(axis=1, keepdims=True))
    # Two modes of nearly one growth rate may change places, so any rough one may be a partner.
    multipliers, vectors = multipliers[:wanted], vectors[:, :wanted]
    if lin.real:
        rough = np.r_[rough, rough.conj()]
        multipliers, vectors = _with_conjugates(multipliers, vectors)
    own, partners = linear_sum_assignment(abs(multipliers[:, None] - rough))
    multipliers, vectors = multipliers[own], vectors[:, own]

    # The step's error falls fourfold when the step is halved, so a third of the change is left.
    change = np.log(multipliers / rough[partners]) / orbit.period
    marched = np.array([folded(np.log(mu) / orbit.period, orbit.omega)[0] for mu in multipliers])
    order = ranking(marched + change / 3)
    marched, change, vectors = marched[order], change[order], vectors[:, order]
    modes, centres, residuals = finer.harmonics_of(marched, vectors, harmonics)
    values, top = marched + change / 3, TURN * steps / orbit.period
    near = orbit.near_zero(values)
    found = Spectrum(
        values,
        modes,
        residuals,
        neutral=orbit.phase_among(near, vectors[:, near]),
        centres=centres,
        errors=abs(change) / 3 + _TOLERANCE / orbit.period,
        searched=(Band(-top, top, np.inf),),
    )
    return found if found.stable is not None else replace(found, _gap=_NEUTRAL)


def _with_conjugates(multipliers: NDArray, vectors: NDArray) -> tuple[NDArray, NDArray]:
    gaps = abs(multipliers.conj()[:, None] - multipliers).min(axis=1)
    is_lone = gaps > _TOLERANCE**0.5 * abs(multipliers)
    return (
        np.r_[multipliers, multipliers[is_lone].conj()],
        np.hstack([vectors, vectors[:, is_lone].conj()]),
    )


class _PeriodMap:
    """Its vectors are in balanced units."""

    def __init__(self, orbit: Orbit, steps: int) -> None:
        self._orbit, self._steps, self._march = orbit, steps, TwoStep(orbit.lin, steps)
        self._space = orbit.lin.states

    def __call__(self, x: NDArray) -> NDArray:
        units, comm = self._orbit.units, self._space.comm
        with np.errstate(over="ignore", invalid="ignore"):
            before, end = (q / units for q in deque(self._march(units * x), 2))
            if is_of_the_scheme(comm, before / norms(comm, x), end / norms(comm, x)):
                raise ConvergenceError(
                    f"Marching the perturbations with {self._steps} steps a period blew up. Raise "
                    "analysis.steps."
                )
        return end

    def leading(self, count: int, start: NDArray) -> tuple[NDArray, NDArray]:
        """Return the `count` largest multipliers, any more that converged, and their vectors."""
        held = 2 * count + _MORE_VECTORS
        eps = eigensolver(
            self._space,
            self,
            count,
            vectors=held,
            tolerance=_TOLERANCE,
            restarts=_RESTARTS,
            prefix=EIGEN_PREFIX,
        )
        multipliers, vectors = eigenpairs(eps, count, self(start), "Floquet multipliers")
        kept = abs(multipliers) > _GONE * abs(multipliers[0])
        return multipliers[kept], vectors[:, kept]

    def harmonics_of(
        self, values: NDArray, vectors: NDArray, harmonics: int
    ) -> tuple[NDArray, NDArray, NDArray]:
        """Return the modes' harmonics end to end, the centre of each window, and the residuals."""
        orbit, comm = self._orbit, self._space.comm
        centres = self._centres(values, vectors, harmonics)
        orders = np.arange(-harmonics, harmonics + 1)[:, None] + centres
        series = np.zeros((len(orders), *vectors.shape), complex)
        for k, q in enumerate(self._march(orbit.units * vectors), 1):
            t = k * orbit.period / self._steps
            series += q * np.exp(-(values + 1j * orders * orbit.omega) * t)[:, None]
        residuals = norms(comm, q / orbit.units * np.exp(-values * orbit.period) - vectors)
        modes = normalised(self._space.stacked(len(orders)), np.concatenate(series))
        return modes, centres, residuals

    def _centres(self, values: NDArray, vectors: NDArray, harmonics: int) -> NDArray:
        """Return the harmonic about which each mode's energy lies, or 0 if the window holds it."""
        orbit, comm, dt = self._orbit, self._space.comm, self._orbit.period / self._steps
        pencil = mean_jacobian_pencil(orbit.lin)
        before, turns = None, np.zeros(len(values), complex)
        for k, q in enumerate(self._march(orbit.units * vectors), 1):
            now = pencil.times_mass(q) * pencil.rates.scales.rows[:, None]
            now *= np.exp(-values * k * dt)
            turns += 0 if before is None else (before.conj() * now).sum(axis=0)
            before = now
        centres = np.round(np.angle(comm.allreduce(turns)) / (orbit.omega * dt)).astype(np.int64)
        return centres * (2 * abs(centres) > harmonics)
