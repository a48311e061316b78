"""Whether a steady operator has a growing mode in a band of frequencies, at a bounded cost.

The eigenvalues of (pM − J)⁻¹M are 1/(p − λ). With the pole p = d + iω on the growing side, those
of the damped modes all lie in one disc and those of the growing modes outside it, whatever their
frequency. A sieve then clears the growing side, closest to the axis within about d of ω. The first
pole is a wide one, and each of the next goes where most is left open.
"""

from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from fem_meanres.algebra.lu import LU
from fem_meanres.algebra.pencil import SteadyPencil
from fem_meanres.analyses.coverage import (
    NEUTRAL,
    RESOLUTION,
    SURE,
    Coverage,
    Verdict,
    View,
    neutral,
)
from fem_meanres.analyses.eigenproblem import Pairs
from fem_meanres.analyses.eigenvalues import problem_of
from fem_meanres.analyses.sieve import Evidence, Sieve
from fem_meanres.analyses.spectrum import ranking

_WIDTH, _STEPS, _LOOK = 2, 60, 20  # a sieve's columns, its most steps, and those between looks
_MOST_POLES = 8  # and two more for each decade of the band
_SPARE = 10_000  # poles × unknowns, about two seconds, spent on doing better than the resolution
_REACH = 20  # in units of d: how far from the axis, or how near, a pole clears with ease
_SHARP = 1e-3  # of its growth rate: the error at which a growing mode is known well enough
_ROUGH = 0.1  # and that at which any mode shows where its peak lies


def check_steady(pencil: SteadyPencil, low: float, high: float) -> Verdict:
    """Search the frequencies from `low` to `high`. A small problem is decided whole."""
    problem = problem_of(pencil, 1e-10)
    if not problem.is_small(1):
        return _Search(pencil, low, high).verdict()
    pairs = problem.everything()[0]
    whole = replace(_whole(pairs), modes=tuple(pairs.values.tolist()))
    if whole.stable is not None or pencil.space.size < _LOOK:
        return whole
    # Eigenvalues that round-off scatters, as a convective flow's are, do not trouble a sieve.
    sifted = _Search(pencil, low, high).verdict()
    return whole if sifted.stable is None else sifted


def _whole(pairs: Pairs) -> Verdict:
    if not len(pairs):  # every equation is a constraint
        return Verdict(True)
    pairs = pairs[ranking(pairs.values)]
    if (grows := pairs.values.real > pairs.errors).any():
        return Verdict(False, mode=complex(pairs.values[grows][0]))
    mode, highest = complex(pairs.values[0]), pairs.values.real + pairs.errors
    if highest.max() < 0:
        return Verdict(True, mode=mode)
    doubt = neutral(pairs.values[highest.argmax()], pairs.errors[highest.argmax()])
    return Verdict(None, mode=mode, missed=float(highest.max()), doubt=doubt)


class _Search:
    def __init__(self, pencil: SteadyPencil, low: float, high: float) -> None:
        self._pencil = pencil
        if low == high:  # only ω = 0 is forced, which gives no scale
            high = pencil.rates.slow / 10
            low = 0 if pencil.is_real else -high
        self._band, self._top = (low, high), max(abs(low), abs(high))
        bottom = min(abs(low), abs(high)) if low * high > 0 else self._top / 100
        # Flows have crowds of barely damped modes at low frequencies, which no budget resolves.
        self._middle = np.sqrt(bottom * self._top)
        self._decades = round(np.log10(self._top / bottom))
        self._coverage = Coverage(low, high, bottom, pencil.rates.fastest)
        self._poles: list[complex] = []
        self._views: list[View] = []

    def verdict(self) -> Verdict:
        low, high = min(self._band[0], 0), max(self._band[1], 0)
        pole: complex | None = complex(high - low, high + low)  # it looks beyond the band too
        while pole is not None and len(self._poles) < _MOST_POLES + 2 * self._decades:
            self._sift(pole)
            pole = self._next_pole()
        values, errors = self._found()
        is_rough = errors < _ROUGH * abs(values.real)
        modes = np.unique([*self._resolved()[0], *values[is_rough]])
        return replace(self._judged(), modes=tuple(modes.tolist()))

    def _judged(self) -> Verdict:
        values, errors = self._resolved()
        points = self._open()
        missed = float(self._coverage.bounds(points).max(initial=0))
        if (growing := self._growing()) is not None:
            return Verdict(False, self._band, growing[0], missed)
        mode = complex(values[values.real.argmax()]) if len(values) else None
        if (is_neutral := values.real >= -errors).any():
            missed = max(missed, float((values.real + errors).max()))
            doubt = neutral(values[is_neutral][0], SURE * errors[is_neutral][0])
            return Verdict(None, self._band, mode, missed, doubt)
        if (excess := self._excess(points)).max(initial=0) > 1:
            worst = points[excess.argmax()]
            doubt = (
                f"A growth rate of {worst.real:.2g} near the frequency {worst.imag:.3g} was not "
                'ruled out. Ask for "eigenvalues", with `shifts` there.'
            )
            return Verdict(None, self._band, mode, missed, doubt)
        return Verdict(True, self._band, mode, missed)

    def _sift(self, pole: complex) -> None:
        pencil, units = self._pencil, self._pencil.rates.scales.columns[:, None]
        factors = LU(pencil.space.comm, pencil.rows(pole))
        sieve = Sieve(
            pencil.space,
            lambda x: factors.solve(pencil.times_mass(units * x)) / units,
            _WIDTH,
            _STEPS,
        )
        self._poles.append(pole)
        while not sieve.is_full:
            if is_again := sieve.steps > 0:
                self._views.pop()
            sieve.grow(_LOOK)
            self._views.append(self._view(pole, sieve.evidence()))
            self._coverage.add(self._views[-1], replace=is_again)
            is_near = abs(self._open() - pole) < _REACH * pole.real
            is_near &= self._coverage.bounds(self._open()) > pole.real / _REACH**2
            if len(self._poles) > 1 and not is_near.any() and self._lead() is None:
                return

    def _view(self, pole: complex, evidence: Evidence) -> View:
        sizes, spread = abs(evidence.values), evidence.errors
        finite = sizes * 1e3 * max(self._pencil.rates.fastest, abs(pole)) > 1  # no constraint's
        values, sizes, spread = pole - 1 / evidence.values[finite], sizes[finite], spread[finite]
        errors = spread / sizes / np.maximum(sizes - spread, 1e-30 * sizes)
        errors += NEUTRAL * (abs(values) + pole.real)
        if self._pencil.is_real:  # the mirror image of a value is a value too
            values = values.real + 1j * abs(values.imag)

        def excludes(points: NDArray) -> NDArray:
            return evidence.excludes(1 / np.where(points == pole, 1e-9 * pole, pole - points))

        return View(values, errors, excludes)

    # What is known so far

    def _found(self) -> tuple[NDArray, NDArray]:
        values = np.hstack([view.values for view in self._views])
        return values, np.hstack([view.errors for view in self._views])

    def _resolved(self) -> tuple[NDArray, NDArray]:
        """Return the values that have converged, each from the view that knows it best."""
        values, errors = self._found()
        kept = errors < 100 * NEUTRAL * self._coverage.scale(values).clip(self._middle)
        values, errors = values[kept], errors[kept]
        is_bettered = (abs(values[:, None] - values) < errors[:, None]) & (errors < errors[:, None])
        return values[~is_bettered.any(axis=1)], errors[~is_bettered.any(axis=1)]

    def _growing(self) -> tuple[complex, float] | None:
        """Return the mode that surely grows fastest, and its error."""
        values, errors = self._found()
        if not (grows := values.real > SURE * errors).any():
            return None
        best = np.where(grows, values.real - errors, 0).argmax()
        return complex(values[best]), float(errors[best])

    def _open(self) -> NDArray:
        """Return the open points. Once a mode grows, only those that would grow faster matter."""
        points, growing = self._coverage.open, self._growing()
        return points if growing is None else points[points.real > 1.1 * growing[0].real]

    def _excess(self, points: NDArray) -> NDArray:
        allowed = RESOLUTION * self._coverage.scale(points).clip(self._middle)
        return self._coverage.bounds(points) / allowed

    def _lead(self) -> complex | None:
        """Return a value, in the band or not, that a pole beside it would show to grow or not."""
        values, errors = self._found()
        is_lead = (values.real > errors / 30) & (errors > _SHARP * values.real)
        is_lead &= errors > 100 * NEUTRAL * abs(values)
        if (growing := self._growing()) is not None:
            is_lead &= values.real > growing[0].real - growing[1]
        for j in np.flatnonzero(is_lead)[np.argsort(-values[is_lead].real)]:
            is_known = (abs(values - values[j]) < errors[j]) & (errors < errors[j] / 10)
            is_tried = any(abs(p - values[j]) < 10 * values[j].real for p in self._poles[:-1])
            if not (is_known.any() or is_tried):
                return complex(values[j])
        return None

    def _next_pole(self) -> complex | None:
        lead = self._lead()
        if lead is not None and abs(self._poles[-1] - lead) >= 10 * lead.real:
            return lead + 2 * lead.real
        points = self._open()
        if not len(points):
            return None
        excess = self._excess(points)
        has_spare = (len(self._poles) + 1) * self._pencil.space.size <= _SPARE
        if excess.max() <= 1 and (self._growing() or not (has_spare or len(self._poles) < 2)):
            return None
        if (is_fast := points.real > self._top).any():
            return complex(_REACH / 2 * points.real[is_fast].min(), np.mean(self._band))
        # A pole this far from the axis clears about ten times nearer to it than the worst point.
        distance = _REACH / 2 * self._coverage.bounds(points)[excess.argmax()]
        worst = points[excess.argmax()]
        near = points.imag[
            (abs(points.imag - worst.imag) < 2 * distance) & (excess > excess.max() / 4)
        ]
        pole = complex(
            min(distance, max(np.ptp(near) / 2, distance / 3)), (near.min() + near.max()) / 2
        )
        while any(abs(pole - old) < old.real / 2 for old in self._poles):  # that has been tried
            pole = complex(pole.real / 2, worst.imag)
        return pole
