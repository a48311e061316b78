"""A gain's error bar, as records hold it.

An entry's `bars` maps each source of error that applies to a list, with a bound on the relative
error of each gain, or null where that is unknown. Its `doubts` maps a source to the reason why its
bound is unknown or may not hold.
"""

import math
from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import Any, NamedTuple


class Source(NamedTuple):
    column: str | None
    """Its column of errors.csv. One that has none still counts in the total."""
    name: str
    key: str
    """The key that lessens it."""


SOURCES = {
    "sidebands": Source("truncation", "the sidebands left out", "analysis.harmonics"),
    "flow harmonics": Source("truncation", "the base flow's truncation", "base_flow.harmonics"),
    "time step": Source("truncation", "the time step", "analysis.steps"),
    "mesh": Source("mesh", "the mesh", "mesh.size"),
    "sampling": Source("sampling", "the ensemble's sampling", "analysis.budget"),
    "mean flow": Source("sampling", "the mean flow's sampling", "base_flow.budget"),
    "window": Source("truncation", "the window's finite length", "analysis.window"),
    "amplitude": Source("truncation", "the forcing's finite amplitude", "analysis.amplitude"),
    "subspace": Source("truncation", "the forcings left out", "analysis.dimension"),
    "solver": Source(None, "the solver's tolerance", "solver.tolerance"),
}
PARTS = ("truncation", "mesh", "sampling")
"""The columns of errors.csv that come before the total."""


def source_of(name: str) -> Source:
    """Return what is known of a source. Results open without the plugin that added one."""
    return SOURCES.get(name, Source(None, name, ""))


@dataclass(frozen=True)
class Bar:
    """One gain's bounds on its relative error, by source. An unknown one is NaN."""

    bounds: dict[str, float]
    doubts: dict[str, str] = field(default_factory=dict)

    @property
    def total(self) -> float:
        """The bounds add, since the errors may all have one sign. It is NaN if any of them is."""
        return math.fsum(self.bounds.values())

    @property
    def is_doubted(self) -> bool:
        return bool(self.doubts) or math.isnan(self.total)

    def part(self, column: str) -> float | None:
        """Return one of `PARTS`, or None if it does not apply."""
        bounds = [b for name, b in self.bounds.items() if source_of(name).column == column]
        return math.fsum(bounds) if bounds else None

    def meets(self, accuracy: float) -> bool:
        """Return whether the total is known, and within `accuracy`."""
        return self.total <= accuracy

    def to_blame(self, accuracy: float) -> list[str]:
        """Return the fewest sources without which the gain would meet `accuracy`, worst first.

        An unknown bound counts as the worst.
        """
        size = {name: math.inf if math.isnan(b) else b for name, b in self.bounds.items()}
        rest, blamed = sorted(size, key=size.__getitem__), []
        while math.fsum(size[name] for name in rest) > accuracy:
            blamed.append(rest.pop())
        return blamed


def bar_of(entry: dict[str, Any], index: int = 1) -> Bar | None:
    """Return the bar of an entry's gain, counted from 1, or None if it was not estimated."""
    if "bars" not in entry:
        return None
    bounds = {name: bounds[index - 1] for name, bounds in entry["bars"].items()}
    return bar_of_value(entry | {"bars": bounds})


def bar_of_value(value: dict[str, Any]) -> Bar | None:
    """Return that of one number, such as one of a transfer entry's `values`, if it has one."""
    if "bars" not in value:
        return None
    bounds = {name: math.nan if b is None else float(b) for name, b in value["bars"].items()}
    return Bar(bounds, value.get("doubts", {}))


def with_bars(entries: Iterable[dict[str, Any]]) -> list[tuple[dict[str, Any], int, Bar]]:
    """Return each gain that has a bar, as its entry, its index from 1, and the bar."""
    return [
        (entry, index, bar)
        for entry in entries
        for index in range(1, len(entry.get("gains", ())) + 1)
        if (bar := bar_of(entry, index))
    ]


def largest_with_bar(entries: Iterable[dict[str, Any]]) -> tuple[float | None, Bar | None]:
    """Return the largest gain of some entries, if they have any, and its bar."""
    entry = max((e for e in entries if "gains" in e), key=lambda e: e["gains"][0], default=None)
    return (None, None) if entry is None else (entry["gains"][0], bar_of(entry))


def bar_of_ratio(a: Bar | None, b: Bar | None) -> Bar | None:
    """Return the bar of one gain over another. To first order, their relative errors add."""
    if a is None or b is None:
        return None
    bounds = {name: a.bounds.get(name, 0) + b.bounds.get(name, 0) for name in a.bounds | b.bounds}
    return Bar(bounds, a.doubts | b.doubts)
