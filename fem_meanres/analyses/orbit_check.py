"""Whether a periodic flow has a growing mode in a band of frequencies, at a bounded cost.

The map over one period has the eigenvalues μ = exp(λT), and a sieve clears the outside of the unit
circle. Marching sees every frequency that its step resolves, and truncates no harmonics. Its own
error is measured by marching the least stable modes once more with half the step; if that could
change the verdict, the search is repeated with it.
"""

from collections import deque
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from fem_meanres.algebra.matrices import rows_of
from fem_meanres.algebra.memory import GB, available, lu_bytes
from fem_meanres.algebra.space import inner, joined, norms
from fem_meanres.analyses import eigenproblem
from fem_meanres.analyses.coverage import (
    NEUTRAL,
    RESOLUTION,
    SURE,
    Coverage,
    Verdict,
    View,
    neutral,
)
from fem_meanres.analyses.monodromy import check_whole, check_whole_march
from fem_meanres.analyses.multipliers import Orbit, undeclared_phase
from fem_meanres.analyses.period_map import (
    TURN,
    March,
    TwoStep,
    damping,
    detuning,
    is_of_the_scheme,
    stepped,
)
from fem_meanres.analyses.sieve import Sieve
from fem_meanres.errors import ConvergenceError
from fem_meanres.linear.linearisation import Linearisation
from fem_meanres.linear.pencils import mean_jacobian_pencil
from fem_meanres.transfers.marched import Stepper

_COLUMNS = 4  # complex ones: an LU solves for that many as quickly as for one
_PERIODS, _LOOK = 60, 4  # the most in one search, and those between looks
_MOST_STEPS = 2000  # in a period, beyond which the check would cost more than most runs
_BUDGET = 3  # all the searches together take at most this many times the most steps of the first
_SPARE = 6e6  # steps × unknowns, a few seconds, which a small problem spends on doing better
_OVERHEAD = 1500  # the unknowns that cost as much as the rest of a step
_USUAL = 25  # periods in a search
_FACTORS = 0.3 * GB  # for an LU at every step, if the explicit terms are unstable
_PROBED, _FAINT = 8, 0.5  # how many modes are marched again, and below which |μ| none is
_CONVERGED = 1e-3  # of the frequency: the error of a Ritz value that counts as a mode
_FASTEST = 40  # growth rate × period: a mode that grows faster drowns all else at once
_ADVICE = 'Ask for "floquet".'


class _BlowUp(Exception):
    """The march is unstable in itself."""


def check_orbit(orbit: Orbit, low: float, high: float) -> Verdict:
    """Search the frequencies from `low` to `high`. A small problem is decided whole."""
    lin, band = orbit.lin, (low, high)
    top = max(abs(low), abs(high), 2 * orbit.omega)  # the first sidebands of a slow mode matter too
    if lin.states.size <= eigenproblem.DENSE:
        return check_whole(orbit, top)
    steps = int(np.ceil(max(top * orbit.period / TURN, 6 * _highest_order(orbit))))
    doubt = f"Marching does not resolve these frequencies and harmonics at a fair cost. {_ADVICE}"
    verdict, implicit = Verdict(None, band, missed=np.inf, doubt=doubt), False
    steps = max(steps, int(_spare_steps(orbit) / _USUAL))
    budget, earlier = _BUDGET * _PERIODS * steps, None
    each = _with_room(lin)
    while steps <= _MOST_STEPS and (periods := min(_PERIODS, int(budget / steps))) >= _PERIODS / 3:
        search = _Search(orbit, band, TwoStep(lin, steps, implicit), steps, periods)
        try:
            suspected = max(verdict.mode.real, 0) if verdict.mode else 0
            search.sift(2 * _COLUMNS if lin.real else _COLUMNS, suspected or np.inf)
            finer, is_final = search.verdict(TwoStep(lin, 2 * steps, implicit), earlier)
            # A mode that seemed to grow is not cleared by a search that could have missed it.
            is_lost = finer.stable and 0 < suspected < search.missed()
            verdict, earlier = verdict if is_lost else finer, search.exponents
        except _BlowUp:
            doubt = f"Marching the perturbations with {steps} steps a period blew up. {_ADVICE}"
            verdict, is_final = Verdict(None, band, missed=np.inf, doubt=doubt), False
            if not implicit and 3 * steps * each < _FACTORS:
                implicit = True
                continue
        if is_final:
            break
        budget -= (search.periods + _LOOK) * steps
        del search  # and its vectors
        steps *= 2
        implicit = implicit and 3 * steps * each < _FACTORS
    return verdict


def check_stepper(orbit: Orbit, low: float, high: float, stepper: Stepper, steps: int) -> Verdict:
    """Judge a user's stepper, at the one step that gives the gains: it may know no other."""
    march = stepped(orbit.lin, stepper, steps)
    if orbit.lin.states.size <= 2 * (_PERIODS + 1):
        return check_whole_march(orbit, march, (low, high))
    search = _Search(orbit, (low, high), march, steps, _PERIODS, is_ours=False)
    try:
        search.sift(2)
    except _BlowUp:
        raise ConvergenceError(
            f"The stepper blew up with {steps} steps a period. Raise analysis.steps."
        ) from None
    return search.verdict(None, None)[0]


def _with_room(lin: Linearisation) -> float:
    """Return the bytes of one LU, or raise if the search does not fit."""
    size, nonzeros = lin.states.size, lin.jacobians[0].getInfo()["nz_used"]
    each = lu_bytes(size, nonzeros, single=False)
    # Two lengths of step, each with its LU and its copy of the Ĵₙ, and the sieve's vectors.
    needed = 2 * (each + 16 * nonzeros * len(lin.jacobians)) + 16 * _COLUMNS * _PERIODS * size
    if needed > lin.comm.size * available(lin.comm):
        raise MemoryError(f"it needs {needed / GB:.1f} GB of memory. Run on more machines")
    return each


def _spare_steps(orbit: Orbit) -> float:
    return _SPARE / (orbit.lin.states.size + _OVERHEAD)


def _highest_order(orbit: Orbit) -> int:
    """Return the last n at which Ĵₙ has over 1 % of the largest harmonic's size."""
    lin, sizes = orbit.lin, {0: 0.0}
    scales = mean_jacobian_pencil(lin).rates.scales
    columns = joined(lin.comm, scales.columns)
    for n in filter(None, lin.jacobians):
        sizes[n] = lin.comm.allreduce(scales.rows @ (abs(rows_of(lin.jacobians[n])) @ columns))
    return max((abs(n) for n, size in sizes.items() if size > max(sizes.values()) / 100), default=0)


@dataclass(frozen=True, eq=False)
class _Modes:
    """Ritz values as exponents, least stable first and without the phase mode."""

    values: NDArray[np.complex128]
    errors: NDArray[np.float64]
    right: NDArray[np.complex128]
    left: NDArray[np.complex128]


class _Search:
    """One sieve, at one length of step."""

    def __init__(
        self,
        orbit: Orbit,
        band: tuple[float, float],
        march: March,
        steps: int,
        periods: int,
        is_ours: bool = True,
    ) -> None:
        self._orbit, self._band, self._march, self._is_ours = orbit, band, march, is_ours
        self._steps, self._most_periods, self.periods = steps, periods, 0
        self._top, omega = max(map(abs, band)), orbit.omega
        self._scale = min(omega, 4 * self._top) or omega  # against which growth rates are judged
        low = 0 if orbit.lin.real else -omega / 2
        self._coverage = Coverage(low, omega / 2, self._scale / 2, _FASTEST / orbit.period)

    def sift(self, width: int, aim: float = np.inf) -> None:
        """March until a mode surely grows, or too slow a one is left open: slower than `aim`."""
        lin = self._orbit.lin
        self._sieve = Sieve(lin.states, self._product, width, self._most_periods, lin.real)
        while not self._sieve.is_full:
            self._sieve.grow(max(_LOOK, self.periods // 6))
            self._look()
            modes, missed = self._modes, self.missed()
            is_sure = modes.values.real > 4 * SURE * modes.errors
            if len(is_sure) and is_sure[0]:
                return
            has_spare = self.periods * self._steps < _spare_steps(self._orbit) and self._is_ours
            is_enough = missed <= (0 if has_spare else min(aim, RESOLUTION * self._scale))
            # A value outside the circle is a transient or a mode, at whatever frequency it lies.
            if is_enough and not (modes.values.real > modes.errors / 1000).any():
                return

    def _product(self, x: NDArray) -> NDArray:
        """Map a block over a period. Two real columns are marched as one complex one."""
        orbit, comm = self._orbit, self._orbit.lin.comm
        is_paired = orbit.lin.real and self._is_ours
        start = np.ascontiguousarray(x).view(complex) if is_paired else x
        with np.errstate(over="ignore", invalid="ignore"):
            before, end = (q / orbit.units for q in deque(self._march(orbit.units * start), 2))
            size, is_false = norms(comm, end).max(), is_of_the_scheme(comm, before, end)
        self.periods += 1
        if not size < 1e100 or (self._is_ours and is_false):
            raise _BlowUp
        return np.ascontiguousarray(end).view(float) if is_paired else end

    def _look(self) -> None:
        orbit, evidence = self._orbit, self._sieve.evidence()
        values = orbit.exponents(evidence.values)
        errors = evidence.errors / np.maximum(abs(evidence.values), 1e-100) / orbit.period
        errors += NEUTRAL * self._scale
        near = orbit.near_zero(values)
        near = near[errors[near] < 10 * _CONVERGED * orbit.omega]
        phase = orbit.phase_among(near, self._sieve.vectors(evidence.right[:, near])[0])
        kept = np.array([j for j in np.argsort(-values.real, kind="stable") if j != phase], int)
        kept = kept[abs(evidence.values[kept]) > _FAINT]

        def excludes(points: NDArray) -> NDArray:
            is_phase = (
                phase is not None and abs(points - values[phase]) < 2 * NEUTRAL**0.5 * self._scale
            )
            return is_phase | evidence.excludes(np.exp(points * orbit.period))

        self._coverage.add(View(values[kept], errors[kept], excludes), self._sieve.steps > _LOOK)
        kept = kept[evidence.values[kept].imag >= -1e-9] if orbit.lin.real else kept
        self._modes = _Modes(
            values[kept], errors[kept], evidence.right[:, kept], evidence.left[:, kept]
        )

    def missed(self) -> float:
        """Return the largest growth rate left open at the band's frequencies, modulo ω₀."""
        points, (low, high), omega = self._coverage.open, self._band, self._orbit.omega
        margin = omega / 50  # the spacing of the points, and what the steps do to a frequency
        is_inside = (points.imag - low + margin) % omega <= high - low + 2 * margin
        if self._orbit.lin.real:
            is_inside |= (-points.imag - low + margin) % omega <= high - low + 2 * margin
        return float(self._coverage.bounds(points[is_inside]).max(initial=0))

    @property
    def exponents(self) -> NDArray[np.complex128]:
        return self._modes.values

    def verdict(self, finer: March | None, earlier: NDArray | None) -> tuple[Verdict, bool]:
        """Return the verdict, and whether shorter steps would leave it as it is.

        `finer` has half the step, and `earlier` are the exponents that twice the step gave.
        """
        orbit, band, left_open = self._orbit, self._band, self.missed()
        values, errors, is_mode = self._leaders(finer, earlier)
        found = tuple(self.exponents[self._modes.errors < _CONVERGED * self._scale].tolist())
        highest = (values.real + errors).max(initial=0)
        mode = complex(values[is_mode][values[is_mode].real.argmax()]) if is_mode.any() else None
        is_phase = np.array([orbit.may_be_phase(value) for value in values], bool)
        if (grows := is_mode & (values.real > errors) & ~is_phase).any():
            value = complex(values[grows][values[grows].real.argmax()])
            faster = left_open * (left_open > 2 * value.real)
            return Verdict(False, band, value, faster, modes=found), True

        dt = orbit.period / self._steps * self._is_ours
        missed = max(left_open + damping(self._top, dt), highest)
        nearest = left_open or self.exponents.real.max(initial=np.log(_FAINT) / orbit.period)
        at_top = float(nearest + detuning(self._top, dt))
        missed_at_top = at_top if at_top > missed else None
        unknown = Verdict(None, band, mode, missed, missed_at_top=missed_at_top, modes=found)
        if (is_neutral := is_mode & (values.real + errors > 0)).any():
            value, error = values[is_neutral][0], errors[is_neutral][0]
            doubt = undeclared_phase(value) if is_phase[is_neutral][0] else neutral(value, error)
            is_final = error < _CONVERGED**2 * orbit.omega or is_phase[is_neutral].all()
            return replace(unknown, doubt=doubt), bool(is_final)
        allowed = RESOLUTION * self._scale
        if max(left_open, highest) > allowed:
            advice = _ADVICE if self._is_ours else "Set analysis.discount above it."
            doubt = f"A growth rate of {missed:.2g} was not ruled out in {self.periods} periods."
            return replace(unknown, doubt=f"{doubt} {advice}"), errors.max(initial=0) < allowed / 2
        return replace(unknown, stable=True), True

    def _leaders(
        self, finer: March | None, earlier: NDArray | None
    ) -> tuple[NDArray, NDArray, NDArray]:
        """Return the least stable exponents, freed of the step's error as far as may be.

        With them come their errors, and which are modes. The rest are blends of a crowd, and only
        the step's share of their error counts: the coverage sees to the other.
        """
        orbit, dt = self._orbit, self._orbit.period / self._steps
        values, errors = self._modes.values[:_PROBED], self._modes.errors[:_PROBED]
        is_mode = (errors < _CONVERGED * self._scale) | (values.real > SURE * errors)
        errors = errors * np.where(values.real > 0, SURE, 1)
        if finer is None or not len(values):
            return values, errors * is_mode, is_mode
        shifts, spreads, frequencies = self._probed(finer, is_mode)
        # One period shows only part of a resonance's detuning. Two whole searches show it all.
        hidden = detuning(frequencies + orbit.omega * (values.real > 0), dt)
        if earlier is not None and len(earlier):
            partners = earlier[abs(values[:, None] - earlier).argmin(axis=1)]
            lifted = earlier.real.max() - values.real  # a partner may have been mistaken
            change = np.maximum(abs((values - partners).real), lifted * (values == values[0]))
            hidden = np.minimum(hidden, change)
        errors = is_mode * (errors + np.maximum(1.5 * spreads, hidden)) + abs(shifts) / 2
        # Far above the band, the steps are too long to tell more than that a mode may grow.
        counts = (frequencies * dt < 2 * TURN) | (values.real + shifts > 0)
        # The step's error falls fourfold, or eightfold where it is damping.
        return (values + 1.25 * shifts)[counts], errors[counts], is_mode[counts]

    def _probed(self, finer: March, is_mode: NDArray) -> tuple[NDArray, NDArray, NDArray]:
        """March the least stable modes with half the step.

        Returns:
            The change of each one's growth rate; how far a flow that is not normal may make that
            wrong; and its root-mean-square frequency.
        """
        orbit, comm = self._orbit, self._orbit.lin.comm
        x, coarse = self._sieve.vectors(self._modes.right[:, :_PROBED])
        fine, turns = x, []
        with np.errstate(over="ignore", invalid="ignore"):
            for q in finer(orbit.units * x):
                before, fine = fine, q / orbit.units
                turns.append(norms(comm, fine - before) / np.maximum(norms(comm, fine), 1e-300))
        frequencies = np.sqrt(np.mean(np.square(turns), axis=0)) * len(turns) / orbit.period
        growths = np.maximum(norms(comm, fine), 1e-300) / norms(comm, coarse)
        if not (growths < 1e100).all():
            raise _BlowUp
        cosines = abs(np.diag(inner(comm, coarse, fine))) / growths / norms(comm, coarse) ** 2
        sines = np.sqrt(np.maximum(1 - cosines**2, 0))
        # A mode's size may be that of a wake which follows it late. Its left vector is not misled.
        left = self._sieve.vectors(self._modes.left[:, :_PROBED])[0]
        weighed = abs(np.diag(inner(comm, left, fine)) / np.diag(inner(comm, left, coarse)))
        shifts = np.log(np.where(is_mode, np.maximum(weighed, 1e-300), growths))
        # One that changes altogether is no mode of the flow.
        spreads = np.where((sines < 0.5) & (abs(shifts) < 1), sines, 100 + abs(shifts))
        return shifts / orbit.period, spreads / orbit.period, frequencies
