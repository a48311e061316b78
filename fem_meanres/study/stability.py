"""A run's verdict on the stability of its base flow, and the warning that goes with it."""

import math
from collections.abc import Callable
from typing import Any

from mpi4py import MPI

from fem_meanres.log import say
from fem_meanres.registry import KINDS
from fem_meanres.report.verdicts import line_of, mode_of, verdict_of
from fem_meanres.results.results import Row, least_stable
from fem_meanres.study.band_check import BandCheck
from fem_meanres.study.sharing import Outcome, share
from fem_meanres.study.tasks import Task, Worker

_ALONE = Task(())  # the search, as a task of its own
_SHOWN = "subject source band growth_rate frequency missed missed_at_top doubt seconds file"
type _Done = tuple[list[Row], Row | None]
"""A task's entries, and the verdict if the task came to one."""


class Stability:
    """The verdict is that of the run's own spectrum if that settles it, and else of a search."""

    def __init__(self, worker: Worker, summary: dict[str, Any]) -> None:
        self._worker, self._flow = worker, summary["base_flow"]
        method = summary["case"].get("base_flow", {}).get("method")
        self._origin = {None: "own", "snapshots": "snapshots"}.get(method, "solved")
        self._found: Row | None = None

    def beside(
        self, world: MPI.Comm, tasks: list[Task], describe: Callable[[Task, list[Row]], str]
    ) -> list[Outcome[list[Row]]]:
        """Share the tasks out together with the search, and return their outcomes."""
        worker, group, periodic = self._worker, self._worker.store.comm, bool(self._flow["omega"])
        omegas = [task.omega for task in tasks if task.omega is not None]
        if not (omegas and worker.analysis.stability) or self._flow.get("statistics"):
            return share(world, group, tasks, worker, describe)
        # It follows the spectrum that may spare it. Otherwise it goes first, being long.
        spectra = (task for task in tasks if KINDS[task.kinds[0]].decides_stability(periodic))
        host = next(spectra, _ALONE)

        def work(task: Task) -> _Done:
            entries = worker(task)
            if task is not host:
                return entries, None
            check = BandCheck(worker, omegas, self._origin)
            if entries and self._settles(entries[0], check.band):
                return entries, self._of_spectrum(entries[0])
            found = check()
            subject = self._subject(found.get("periodic", periodic))
            found |= {"subject": subject, "source": "search", "ceiling": _ceiling(found)}
            if entries and entries[0]["stable"] is False:
                own = self._of_spectrum(entries[0])
                if found["stable"] is not False or own["growth_rate"] > found["growth_rate"]:
                    found = own | {key: found[key] for key in ("band", "missed", "ceiling")}
            return entries, found

        def note(task: Task, done: _Done) -> str:
            return describe(task, done[0]) if task.kinds else f"stability: {verdict_of(done[1])}"

        first = [_ALONE] * (host is _ALONE)
        outcomes = share(world, group, first + tasks, work, note)
        if host is not _ALONE and isinstance(outcomes[tasks.index(host)], Exception):
            host, first = _ALONE, [_ALONE]
            outcomes = share(world, group, first, work, note) + outcomes
        finished = [outcome for outcome in outcomes if not isinstance(outcome, Exception)]
        self._found = next((found for _, found in finished if found), None)
        if self._found:
            say(world, line_of(self._found))
        return [each if isinstance(each, Exception) else each[0] for each in outcomes[len(first) :]]

    @property
    def modes(self) -> list[complex]:
        """The eigenvalues or Floquet exponents that the search came upon."""
        return [complex(*mode) for mode in (self._found or {}).get("modes", ())]

    def _settles(self, entry: Row, band: list[float]) -> bool:
        if entry["stable"] is None:
            return False
        if not entry["stable"]:
            # A steady flow's search is quick, and the band may hold a mode that grows faster.
            growth, frequency = least_stable(entry)
            is_enough = bool(self._flow["omega"]) or band[0] <= frequency <= band[1]
            if is_enough and growth >= self._worker.analysis.discount:
                return True
        return any(low <= band[0] and band[1] <= high for low, high in _spans(entry))

    def _of_spectrum(self, entry: Row) -> Row:
        growth, frequency = least_stable(entry) or (None, None)
        return {
            "stable": entry["stable"],
            "subject": self._subject(bool(self._flow["omega"])),
            "source": entry["analysis"],
            "band": _band_of(entry),
            "growth_rate": growth,
            "frequency": frequency,
            "missed": None,
            "missed_at_top": None,
            "ceiling": math.inf if entry["stable"] is None else 0,
            "doubt": entry.get("doubt"),
        }

    def _subject(self, periodic: bool) -> str:
        """Of one field or one Jacobian that is given, nothing says that it is a steady flow's."""
        if periodic:
            return "orbit"
        if self._origin == "snapshots":
            return "operator of the given mean field"
        return "given Jacobian" if self._worker.about is None else "base flow"

    def _verdict(self, entries: list[Row]) -> Row | None:
        entry = deciding(self._flow, entries)
        return self._found or (entry and self._of_spectrum(entry))

    def summary(self, entries: list[Row]) -> dict[str, Any]:
        if statistics := self._flow.get("statistics"):
            return {"stability": _of_exponent(statistics), "stability_check": None}
        found = self._verdict(entries)
        details = found and {key: found[key] for key in _SHOWN.split() if key in found}
        return {"stability": verdict_of(found), "stability_check": details}

    def warnings(self, entries: list[Row]) -> list[str]:
        """Warn unless the flow is stable, or the discount is above all that may grow."""
        analysis, found = self._worker.analysis, self._verdict(entries)
        if found is None or found["stable"]:
            return []
        subject = "base flow" if found["subject"] == "orbit" else found["subject"]
        if found["stable"] is None:
            if found["ceiling"] < analysis.discount:
                return []
            return [f"Whether the {subject} is stable is unknown. {found['doubt']}"]
        if not any(KINDS[name].presumes_stability for name in analysis.frequency_kinds):
            return []
        if found["growth_rate"] < analysis.discount:
            doubt = f"The {subject} is unstable, and a mode that grows faster than"
            is_safe = found["ceiling"] < analysis.discount
            return [] if is_safe else [f"{doubt} analysis.discount was not ruled out. Raise it."]
        is_given = "given" in subject
        aside = " If it is the mean of an unsteady flow, that flow may yet be stable." * is_given
        return [
            f"The {subject} is unstable, with {mode_of(found)}, so no response settles to these "
            f"gains.{aside} Set analysis.discount above the growth rate."
        ]


def deciding(flow: dict[str, Any], entries: list[Row]) -> Row | None:
    """Return the analysis that says whether the base flow is stable, if the run has it."""
    if flow.get("statistics"):  # whose mean's spectrum says nothing of it
        return None
    periodic = bool(flow["omega"])
    return next((e for e in entries if KINDS[e["analysis"]].decides_stability(periodic)), None)


def _of_exponent(statistics: Row) -> str:
    """A statistical flow is stable if its neighbours close in on it."""
    if statistics["regime"] == "chaotic":
        return "unstable"
    closes_in = statistics["lyapunov"] < -statistics["lyapunov_error"]
    return "stable" if closes_in and statistics["regime"] != "unknown" else "unknown"


def _ceiling(search: Row) -> float:
    """Return the growth rate above which a search has left nothing open, at any frequency."""
    if search["missed"] is None:
        return math.inf
    return float(max(search["missed"], search["missed_at_top"] or 0))


def _spans(entry: Row) -> list[list[float]]:
    """Return the bands that a spectrum searched, with those that overlap joined."""
    bands = entry.get("searched") or []
    if any(band["low"] is None for band in bands):
        return [[-math.inf, math.inf]]
    spans: list[list[float]] = []
    for low, high in sorted((band["low"], band["high"]) for band in bands):
        if spans and low <= spans[-1][1]:
            spans[-1][1] = max(spans[-1][1], high)
        else:
            spans.append([low, high])
    return spans


def _band_of(entry: Row) -> list[float] | None:
    """Return the widest of them, or None if it is the whole plane."""
    widest = max(_spans(entry), key=lambda span: span[1] - span[0], default=[])
    return None if math.inf in widest else widest
