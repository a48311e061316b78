"""Say which gains miss `analysis.accuracy`, what is to blame, and which key to change."""

import math
from collections import defaultdict
from dataclasses import dataclass
from typing import Any, NamedTuple

from fem_meanres.report.digits import percent, with_bar
from fem_meanres.results.bars import Bar, source_of, with_bars
from fem_meanres.results.results import Row

_MOST_LISTED = 4  # frequencies of one kind that a notice names; beyond, it counts them
_ROUND_OFF = 1e-6  # of the leading gain: the SVD works with squares, and resolves no smaller one


class Remedy(NamedTuple):
    key: str
    """The key to change. It is empty if the model has none for this."""
    advice: str


_FEWER_MODES = Remedy("analysis.modes", "So small a gain is round-off: lower analysis.modes.")


@dataclass(frozen=True)
class Judged:
    """One gain, held against the accuracy that was asked for."""

    entry: Row
    index: int
    bar: Bar
    blamed: dict[str, Remedy]
    """The sources for which it misses, the worst first."""

    @property
    def name(self) -> str:
        return self.entry["analysis"] + (f" (gain {self.index})" if self.index > 1 else "")

    @property
    def frequency(self) -> tuple[str, str]:
        ratio = self.entry["omega_ratio"]
        return ("ω", f"{self.entry['omega']:.6g}") if ratio is None else ("ω/ω₀", f"{ratio:.6g}")

    @property
    def value(self) -> str:
        return with_bar(self.entry["gains"][self.index - 1], self.bar)

    @property
    def keys(self) -> list[str]:
        return list(dict.fromkeys(remedy.key for remedy in self.blamed.values() if remedy.key))

    @property
    def is_flagged(self) -> bool:
        return bool(self.blamed) or self.bar.is_doubted


def judged(summary: dict[str, Any]) -> list[Judged]:
    """Return every gain that has a bar."""
    gains = []
    for entry, index, bar in with_bars(summary["analyses"]):
        sources = bar.to_blame(summary["case"]["analysis"]["accuracy"])
        blamed = {source: remedy_for(source, bar, summary) for source in sources}
        if entry["gains"][index - 1] < _ROUND_OFF * entry["gains"][0]:
            blamed = dict.fromkeys(sources, _FEWER_MODES)
        gains.append(Judged(entry, index, bar, blamed))
    return gains


def lines_of(summary: dict[str, Any]) -> list[str]:
    """Return a line for each gain that misses the accuracy, or whose bar is in doubt."""
    lines = []
    for gain in (gain for gain in judged(summary) if gain.is_flagged):
        parts = [f"{gain.name} at {' = '.join(gain.frequency)} is {gain.value}."]
        for source, remedy in gain.blamed.items():
            bound = gain.bar.bounds[source]
            size = "unknown" if math.isnan(bound) else f"up to {percent(bound)}"
            parts += [f"The error from {source_of(source).name} is {size}.", remedy.advice]
        parts += [doubt_of(source, reason) for source, reason in gain.bar.doubts.items()]
        lines.append(" ".join(filter(None, parts)))
    return lines


def notices_of(summary: dict[str, Any]) -> list[str]:
    """Return the same in brief: a notice for each source that is to blame, and for each doubt."""
    by_source: dict[str, list[Judged]] = defaultdict(list)
    by_doubt: dict[str, list[Judged]] = defaultdict(list)
    for gain in judged(summary):
        for source in gain.blamed:
            by_source[source].append(gain)
        for source, reason in gain.bar.doubts.items():
            by_doubt[doubt_of(source, reason)].append(gain)
    notices = [_blame(source, gains, summary["case"]) for source, gains in by_source.items()]
    return notices + [f"{doubt} This is so for {_listed(g)}." for doubt, g in by_doubt.items()]


def left_out(summary: dict[str, Any]) -> str | None:
    """Say what the bars of a user's own model, or of a statistical flow, cannot include."""
    gains = with_bars(summary["analyses"])
    if summary["base_flow"].get("statistics") and summary["case"]["analysis"]["errors"]:
        return (
            "Sampling errors are 95 % confidence intervals. The bars leave out the time step. Any "
            "bar for the mesh is that of the mean-flow operator alone."
        )
    if not gains or any("mesh" in bar.bounds for _, _, bar in gains):
        return None
    return "The bars leave out the error of any mesh or grid, which is not estimated here."


def _blame(source: str, gains: list[Judged], case: dict[str, Any]) -> str:
    bounds = [gain.bar.bounds[source] for gain in gains]
    known = [bound for bound in bounds if not math.isnan(bound)]
    sizes = [f"up to {percent(max(known))}"] if known else []
    sizes += ["unknown"] * (len(known) < len(bounds))
    return (
        f"The accuracy of {100 * case['analysis']['accuracy']:g} % is not met by {_listed(gains)}: "
        f"the error from {source_of(source).name} is {', or '.join(sizes)}. "
        f"{gains[0].blamed[source].advice}"
    ).rstrip()


def doubt_of(source: str, reason: str) -> str:
    return f"The bar for {source_of(source).name} is in doubt: {reason.rstrip('.')}."


def _listed(gains: list[Judged]) -> str:
    """Name some gains, as in "mean at ω = 1, 2 and cross at 11 frequencies"."""
    by_kind: dict[str, dict[str, None]] = defaultdict(dict)
    for gain in gains:
        by_kind[gain.entry["analysis"]][gain.frequency[1]] = None
    names = [
        f"{kind} at {len(places)} frequencies"
        if len(places) > _MOST_LISTED
        else f"{kind} at {gains[0].frequency[0]} = {', '.join(places)}"
        for kind, places in by_kind.items()
    ]
    return f"{len(gains)} gain{'s' * (len(gains) > 1)} ({'; '.join(names)})"


def remedy_for(source: str, bar: Bar, summary: dict[str, Any]) -> Remedy:
    """Word the advice for the model at hand. A user's own has only [analysis] and [solver]."""
    case, key, doubt = summary["case"], source_of(source).key, bar.doubts.get(source, "")
    is_unknown = math.isnan(bar.bounds[source])
    match source:
        case _ if is_unknown and "memory" in doubt:
            return Remedy("solver.memory", "Run it with more memory, or a higher solver.memory.")
        case _ if (is_unknown and doubt and "too coarse" not in doubt) or "Jacobian" in doubt:
            return Remedy("", "")  # no key mends this, and the doubt says why
        case "mesh" if case.get("mesh", {}).get("adapt"):
            return _after_adaptation(summary.get("adaptation", {}).get("outcome"))
        case "mesh":
            is_statistical = case.get("base_flow", {}).get("method") == "statistical"
            can_adapt = not (is_statistical or case.get("input", {}).get("boundary"))
            return finer_mesh(case.get("mesh"), can_adapt)
        case "sidebands" if case["analysis"]["harmonics"] == "auto":
            if "memory" in doubt:
                return Remedy("solver.memory", '"auto" needs more solver.memory to go on.')
            return Remedy(key, f'"auto" went no further: a large integer for {key} may do better.')
        case "sidebands":
            return Remedy(key, f'Raise {key}, or set it to "auto".')
        case "flow harmonics" if "base_flow" not in case:
            return Remedy("", "Give a base flow, or matrices, with more harmonics.")
        case "flow harmonics" if case["base_flow"].get("method") == "time-marching":
            advice = f"Raise base_flow.steps, whose error is part of this, or {key}."
            return Remedy(f"base_flow.steps, {key}", advice)
        case "window" if not case["analysis"].get("window"):
            return Remedy("analysis.budget", "Raise analysis.budget, to allow more or longer ones.")
        case "mean flow" if "base_flow" not in case:
            return Remedy("", "March the flow for longer.")
        case "mean flow":
            return Remedy(key, f"Raise {key}, or lower analysis.accuracy, at which it stops.")
        case "amplitude":
            return Remedy(key, f"Lower {key}, or raise analysis.budget if this is only noise.")
        case "flow harmonics" | "time step" | "sampling" | "window" | "subspace":
            return Remedy(key, f"Raise {key}.")
        case "solver":
            return Remedy(key, f"Lower {key}.")
    return Remedy(key, f"Change {key}." if key else "")


def finer_mesh(mesh: dict[str, Any] | None, can_adapt: bool) -> Remedy:
    if mesh is None:
        return Remedy("", "Use a finer mesh.")
    is_finished = mesh["file"].lower().endswith(".msh")
    if not can_adapt:
        return (
            Remedy("mesh.file", "Give a finer mesh.file.")
            if is_finished
            else Remedy("mesh.size", "Lower mesh.size.")
        )
    if is_finished:
        return Remedy("mesh.adapt", "Set mesh.adapt = true, or give a finer mesh.file.")
    return Remedy("mesh.size", "Lower mesh.size, or set mesh.adapt = true.")


def _after_adaptation(outcome: str | None) -> Remedy:
    if outcome == "memory":
        return Remedy("solver.memory", "The adaptation needs more solver.memory to go on.")
    if outcome == "other errors":
        return Remedy("", "The adaptation will refine further once the other errors are smaller.")
    return Remedy("analysis.accuracy", "The adaptation went no further: raise analysis.accuracy.")
