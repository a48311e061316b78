"""What the kinds share whose results are the gains and modes of a resolvent."""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Mapping
from dataclasses import asdict
from functools import partial
from typing import TYPE_CHECKING, Annotated, Any

from pydantic import Field

from fem_meanres.kinds._kind import Facts, Kind

if TYPE_CHECKING:
    from numpy.typing import NDArray

    from fem_meanres.analyses.modes import Modes
    from fem_meanres.casefile.analysis_keys import Analysis
    from fem_meanres.estimates.examination import Examination
    from fem_meanres.estimates.solutions import Solutions
    from fem_meanres.results.records import Record
    from fem_meanres.results.results import Row
    from fem_meanres.study.frequency import Frequency
    from fem_meanres.transfers.resolvent import Resolvent

# Groups of keys, for `depends`.
GAIN = ("modes", "discount", "errors")
SVD = ("svd", "seed")
HILL = ("harmonics", "accuracy", "remove_phase_mode")
MARCHING = ("method", "steps")

SPARE_MODES = 3  # to start an SVD from, since the unsteadiness may reorder the mean flow's modes


class Gains(Facts):
    omega: float
    gains: Annotated[list[float], Field(min_length=1)]


class GainKind(Kind):
    """A kind that gives its `resolvent`, and gets an SVD, tables, curves and fields for it."""

    counts: tuple[str, ...] = ("modes",)
    needs_frequency = has_bars = True
    facts: type[Facts] = Gains

    title: str = ""
    """What a legend calls it. Without one, its name serves."""
    look: Mapping[str, Any] = {"color": "#7a5230", "marker": "*"}
    """Of its curves, for Matplotlib."""
    prominence: int = 0
    """The most prominent kind stands for a run: the report shows the modes at its peaks."""
    is_reference: bool = False
    """Whether the report shows it beside that kind."""
    is_optimal: bool = True
    """Whether its forcings are the best of all, and not just of a subspace."""
    follows_mean: bool = False
    """Whether it takes the mean resolvent's window, if both are asked for, to be comparable."""

    @abstractmethod
    def resolvent(self, at: Frequency) -> Resolvent: ...

    def mean_flow_modes(self, analysis: Analysis) -> int:
        return analysis.modes + SPARE_MODES

    def work(self, at: Frequency) -> Record:
        return self.record(at, *self.analysed(at))

    def is_complete(self, record: Record, earlier: Mapping[str, Record]) -> bool:
        if not (self.follows_mean and "mean" in earlier and "window" in earlier["mean"].facts):
            return True
        return bool(record.facts.get("window") == earlier["mean"].facts["window"])

    def analysed(self, at: Frequency) -> tuple[Any, Any]:
        """Return its resolvent and the modes, in as wide a window as they turn out to need."""
        from fem_meanres.errors import ConvergenceError
        from fem_meanres.parallel import in_step

        resolvent = self.resolvent(at)
        modes = self._found(at, resolvent)
        while wider := self._examined(at, resolvent, modes).wider():
            try:
                with in_step(wider.comm):
                    found = self._found(at, wider)
            except (ConvergenceError, MemoryError):
                break  # the gains stand, and their bar says that they fall short
            resolvent, modes = at.adopt(wider, resolvent), found
        return resolvent, modes

    def _examined(self, at: Frequency, resolvent: Resolvent, modes: Modes) -> Examination:
        return at.windows.examined(self, resolvent, modes, partial(self.solutions, at, resolvent))

    def _found(self, at: Frequency, resolvent: Resolvent) -> Modes:
        if at.analysis.needs_states or at.windows.is_widening(self, resolvent):
            resolvent.keep_states()
        return self.optimal_modes(at, resolvent)

    def optimal_modes(self, at: Frequency, resolvent: Resolvent) -> Modes:
        from fem_meanres.analyses.svd import randomized_svd, svd

        analysis = at.analysis
        if analysis.svd == "randomized":
            seed, tolerance = analysis.seed, at.solver.fixed_tolerance
            return randomized_svd(resolvent, analysis.modes, seed=seed, tolerance=tolerance)
        start = at.windows.start_for(resolvent)
        start = start or at.mean_flow_modes(analysis.modes + SPARE_MODES)
        return svd(resolvent, analysis.modes, start=start, tolerance=at.solver.tolerance)

    def record(self, at: Frequency, resolvent: Resolvent, modes: Modes) -> Record:
        """Return the leading gains with their bars and modes, and the resolvent's effort."""
        from fem_meanres.estimates.gauge import as_facts
        from fem_meanres.results.records import Record

        count = at.analysis.modes
        forcings, responses = modes.forcings[:, :count], modes.responses[:, :count]
        facts: dict[str, Any] = {
            "harmonics": at.analysis.fixed_harmonics if self.needs_period else None,
            **extent_of(resolvent),
            "modes": count,
            "gains": modes.gains[:count].tolist(),
            **asdict(resolvent.effort),
        }
        arrays = {
            "forcings": resolvent.inputs.gather(forcings),
            "responses": resolvent.outputs.gather(responses),
        }
        if at.analysis.errors:
            estimates = self._examined(at, resolvent, modes).estimates()
            facts |= as_facts(estimates)
            for estimate in estimates.values():
                arrays |= estimate.arrays
        if at.analysis.needs_states and self.is_optimal:
            facts["slopes"] = self._examined(at, resolvent, modes).slopes()
        shown = {
            "forcing": self.shown(resolvent, forcings),
            "response": self.shown(resolvent, responses),
        }
        return Record(facts, arrays | at.fields(shown))

    def solutions(self, at: Frequency, resolvent: Resolvent, modes: Modes) -> Solutions | None:
        """Return the states behind the modes, from which their errors are estimated."""
        from fem_meanres.estimates.solutions import solutions_of

        return solutions_of(resolvent, modes, self.is_optimal)

    def shown(self, resolvent: Resolvent, block: NDArray) -> NDArray:
        """Return forcings or responses as they are drawn."""
        return block

    def quantities(self, entry: Row) -> dict[str, float]:
        return {"gain": entry["gains"][0]}


def extent_of(resolvent: Resolvent) -> dict[str, Any]:
    """Return the facts of a resolvent's window, if it has one."""
    from fem_meanres.transfers.hill_resolvents import HillResolvent

    if not isinstance(resolvent, HillResolvent):
        return {}
    hill = resolvent.hill
    return {"harmonics": hill.harmonics, "window": [hill.window[0], hill.window[-1]]}
