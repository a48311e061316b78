"""Follow the gains along a band of frequencies, round by round, until their curves are resolved.

The choice of frequencies depends on the gains alone. So it is the same on any number of ranks,
and a run that resumes finds its records by making the same choices again.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from itertools import pairwise
from typing import Any

from mpi4py import MPI

from fem_meanres.curves.sampling import Want, at_poles, first_grid, wants
from fem_meanres.errors import InputError
from fem_meanres.log import say
from fem_meanres.registry import KINDS
from fem_meanres.results.gain_curves import curves_of
from fem_meanres.results.results import Row
from fem_meanres.study.sharing import Outcome
from fem_meanres.study.tasks import Task, Worker, tasks_at

_BESIDE_A_POLE = 0.01  # of ω₀: how near a band goes to a pole of the phase mode
_MOST_HINTS = 64  # more sharp poles than this are a crowd, whose peaks merge or hide each other
_MOST_SAMPLES = 1000  # some fifty sharp peaks' worth; more means that the gains are noisy
_TOO_MANY = f"{_MOST_SAMPLES} frequencies were too few. Narrow the band, or raise `accuracy`"
_SHOWN = 3  # of the places in one warning

type Done = list[tuple[Task, Outcome[list[Row]]]]


class Sampling:
    """It works in the band's own unit: ω₀ for `omega_ratios`, and else 1.

    A steady flow has a `base_omega` too, if its case has a drive.
    """

    def __init__(self, worker: Worker, base_omega: float | None, is_periodic: bool) -> None:
        analysis = worker.analysis
        assert analysis.band is not None
        self._analysis, self._base, self._is_periodic = analysis, base_omega, is_periodic
        self._unit = (base_omega or 1) if analysis.omega_ratios else 1
        self._period = (base_omega or 1) / self._unit
        self._bands = [(analysis.band.low, analysis.band.high)]
        if worker.has_phase_mode and analysis.meets_phase_poles:
            self._bands = _between_multiples(*self._bands[0], self._period)
        if not self._bands:
            raise InputError(
                f"The band lies within {_BESIDE_A_POLE:g} ω₀ of a multiple of ω₀, where a "
                f"self-sustained flow has a pole. {self._through}"
            )
        self._left: list[Want] = []

    def first_tasks(self) -> list[Task]:
        return self._tasks([place for grid in self._grids() for place in grid])

    def completed(
        self,
        world: MPI.Comm,
        done: Done,
        poles: Sequence[complex],
        carry_out: Callable[[list[Task]], list[Outcome[list[Row]]]],
    ) -> Done:
        """Add rounds to the first tasks, the first at any sharp `poles` or those of a spectrum."""
        spectra = [
            v for e in _entries(done) if KINDS[e["analysis"]].is_spectrum for v in e["values"]
        ]
        done, places = list(done), self._hinted([*poles, *(complex(*value) for value in spectra)])
        while True:
            if not places:
                self._left = list(self._wants(done))
                places = [want.omega / self._unit for want in _one_each(self._left)]
            count = sum(task.omega is not None for task, _ in done)
            if not (tasks := self._tasks(places[: max(_MOST_SAMPLES - count, 0)])):
                return done
            say(world, f"The curves have {count} frequencies, and need {len(tasks)} more")
            done += zip(tasks, carry_out(tasks), strict=True)
            places = []

    def summary(self, entries: list[Row]) -> dict[str, Any]:
        """Return the summary's `curves`. Its frequencies are ω."""
        peaks = [
            {"analysis": kind, "omega": peak.omega, "gain": peak.gain}
            for band in self._omega_bands()
            for (kind, index), curve in curves_of(entries, *band).items()
            for peak in (curve.peaks(self._analysis.accuracy) if index == 1 else ())
        ]
        ratios = {entry["omega"]: entry["omega_ratio"] for entry in entries}
        return {
            "unit": self._base,
            "bands": self._omega_bands(),
            "peaks": [peak | {"omega_ratio": ratios[peak["omega"]]} for peak in peaks],
            "unresolved": [
                {"low": low, "high": high, "reason": reason}
                for reason, spans in self._unresolved().items()
                for low, high in spans
            ],
        }

    def warnings(self) -> list[str]:
        name, band = "ω/ω₀" if self._analysis.omega_ratios else "ω", self._analysis.band
        assert band is not None
        warnings = []
        for reason, spans in self._unresolved().items():
            places = [f"{(low + high) / 2 / self._unit:.5g}" for low, high in spans]
            more = f" and {len(places) - _SHOWN} more places" * (len(places) > _SHOWN)
            where = f"{name} = {', '.join(places[:_SHOWN])}{more}"
            warnings.append(f"The gain curves are not resolved near {where}: {reason}.")
        if self._bands != [(band.low, band.high)]:
            warnings.append(
                f"The band leaves out {_BESIDE_A_POLE:g} ω₀ on each side of the multiples of ω₀, "
                f"where a self-sustained flow has poles. {self._through}"
            )
        return warnings

    @property
    def _through(self) -> str:
        may_remove = self._analysis.frequency_kinds == self._analysis.gain_kinds
        return f"To go through, give a `discount`{' or set `remove_phase_mode`' * may_remove}."

    def _grids(self) -> list[list[float]]:
        period = self._period if self._is_periodic else None
        return [first_grid(low, high, period) for low, high in self._bands]

    def _omega_bands(self) -> list[list[float]]:
        return [[low * self._unit, high * self._unit] for low, high in self._bands]

    def _tasks(self, places: list[float]) -> list[Task]:
        return tasks_at(places, self._analysis, self._base)

    def _hinted(self, poles: Sequence[complex]) -> list[float]:
        """A real system's poles come in mirrored pairs, and a periodic flow's repeat with ω₀."""
        poles = [(pole - self._analysis.discount) / self._unit for pole in poles]
        poles += [pole.conjugate() for pole in poles]
        hints = []
        for grid in self._grids():
            seen = poles
            if self._is_periodic:
                seen = [copy for pole in poles for copy in _copies(pole, self._period, grid)]
            hints += at_poles(seen, grid, self._analysis.accuracy)[:_MOST_HINTS]
        return hints

    def _wants(self, done: Done) -> Iterator[Want]:
        entries = _entries(done)
        tried = {task.omega for task, _ in done if task.omega is not None}
        for band in self._omega_bands():
            for (_, index), curve in curves_of(entries, *band).items():
                failed = sorted(tried - {sample.omega for sample in curve.samples})
                yield from wants(curve, self._analysis.accuracy, index == 1, failed)
            for kind in map(KINDS.__getitem__, self._analysis.frequency_kinds):
                its = [e for e in entries if e["analysis"] == kind.name and "failure" not in e]
                inside = [e for e in its if band[0] <= e["omega"] <= band[1]]
                failed = sorted(tried - {entry["omega"] for entry in its})
                yield from kind.wants(inside, self._analysis.accuracy, failed)

    def _unresolved(self) -> dict[str, list[list[float]]]:
        """Return the spans that fall short, by reason, with those that touch joined."""
        reasons: dict[str, list[list[float]]] = {}
        for want in sorted(self._left, key=lambda want: want.low):
            spans = reasons.setdefault(want.obstacle or _TOO_MANY, [])
            if spans and want.low <= spans[-1][1]:
                spans[-1][1] = max(spans[-1][1], want.high)
            else:
                spans.append([want.low, want.high])
        return reasons


def _entries(done: Done) -> list[Row]:
    return [entry for _, outcome in done if not isinstance(outcome, Exception) for entry in outcome]


def _one_each(wanted: list[Want]) -> list[Want]:
    """The curves share their samples, so in each piece the worst of them has its way."""
    chosen: list[Want] = []
    for want in sorted(wanted, key=lambda want: -want.error):
        if not want.obstacle and not any(want.low < other.omega < want.high for other in chosen):
            chosen.append(want)
    return chosen


def _copies(pole: complex, period: float, grid: list[float]) -> list[complex]:
    first = math.ceil((grid[0] - pole.imag) / period)
    last = min(math.floor((grid[-1] - pole.imag) / period), first + _MOST_HINTS)
    return [pole + 1j * n * period for n in range(first, last + 1)]


def _between_multiples(low: float, high: float, period: float) -> list[tuple[float, float]]:
    gap = _BESIDE_A_POLE * period
    multiples = range(math.floor(low / period), math.ceil(high / period) + 1)
    spans = [
        (max(low, a * period + gap), min(high, b * period - gap)) for a, b in pairwise(multiples)
    ]
    return [(first, last) for first, last in spans if last - first > 1e-3 * gap]
