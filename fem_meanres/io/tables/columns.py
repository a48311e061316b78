"""Pick from a profile table the rows and columns that a profile needs, and name the rest."""

import re
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from fem_meanres.errors import InputError
from fem_meanres.io.tables.headings import AXES, Heading, meanings
from fem_meanres.io.tables.table_text import Table

# Numbers that differ by less than this share are the same: ParaView prints only five digits.
PRINTED = 1e-4
# Relative to its reference, an inlet's temperature lies well within these bounds.
_TEMPERATURES = (0.1, 10)
_DEGREES = re.compile(r"(°|º|o|deg(rees?)?)?[ ._]*(k|c|f|kelvins?|celsius|fahrenheit)|℃|℉|°r")


class Column(NamedTuple):
    heading: Heading
    values: NDArray[np.float64]


class Columns:
    """The numbers of a table by their meaning, which `headings` lists."""

    def __init__(self, table: Table, swirl: bool = False) -> None:
        self.path, self.notes = table.path, list(table.notes)
        self._meanings = meanings(table.headings)
        if swirl:
            self._meanings = ["swirl" if meaning == "w" else meaning for meaning in self._meanings]
        self._table = self._without_missed_points(table)
        self.missed = len(table.rows) - len(self._table.rows)
        self.lines = np.array([row.line for row in self._table.rows])
        if len(self.lines) < 2:
            inside = " inside the flow" if self.missed else ""
            raise InputError(
                f"{self.path} has {len(self.lines)} rows of numbers{inside}. "
                "A profile needs at least 2."
            )

        has_coordinates = any(meaning in AXES for meaning in self._meanings)
        positions = [*AXES, "span"] if has_coordinates else ["distance", "span"]
        needed = self._places(*positions, "u", "v", "T", "t", *(["swirl"] if swirl else []))
        self._table.check({place: str(self._meanings[place]) for place in needed})
        self.found = {m: self._one(m) for m in (*positions, "u", "v") if m in self._meanings}

        self._decide_on_t()
        self._check_times()
        if "T" in self._meanings:
            self.found["T"] = self._one("T")
            self._overrule_kelvin()
        if swirl and "swirl" in self._meanings:
            self.found["swirl"] = self._one("swirl")
        else:
            self._name_third_component()
        self._name_unused()

    def in_degrees(self) -> Heading | None:
        """The temperature's heading, if its unit is kelvin or the like."""
        column = self.found.get("T")
        return column.heading if column and _in_degrees(column.heading) else None

    def _places(self, *wanted: str | None) -> list[int]:
        return [place for place, meaning in enumerate(self._meanings) if meaning in wanted]

    def _column(self, place: int) -> Column:
        return Column(self._table.headings[place], self._table.numbers(place))

    def _one(self, meaning: str) -> Column:
        """The column with a meaning. Fluent may write it twice, under one name or two."""
        first, *others = map(self._column, self._places(meaning))
        for other in others:
            if abs(other.values - first.values).max() > PRINTED * abs(first.values).max():
                raise InputError(
                    f"{self.path}: the columns {first.heading} and {other.heading} both give "
                    f"{meaning}. Keep one of them."
                )
        return first

    def _without_missed_points(self, table: Table) -> Table:
        """ParaView masks the points of a probe that miss the flow, or fills them with NaN."""
        missed = np.zeros(len(table.rows), bool)
        for place in self._places("mask"):
            missed |= table.numbers(place) == 0
        words = [heading.word for heading in table.headings]
        if any(word.startswith(("points", "vtk", "arclength")) for word in words):
            missed |= table.is_nan(self._places("u")[0])
        if missed.any():
            self.notes.append(
                f"{missed.sum()} of its rows, the first on line {table.rows[missed.argmax()].line},"
                " are masked or NaN, as the probe missed the flow. They are left out."
            )
        return replace(table, rows=[table.rows[index] for index in np.flatnonzero(~missed)])

    def _positions(self) -> NDArray[np.float64]:
        return np.column_stack(
            [c.values for m, c in self.found.items() if m not in ("u", "v", "T")]
        )

    def _repeats_with(self, labels: list[str]) -> bool:
        """Whether some position comes more than once, with different labels."""
        positions = list(map(tuple, self._positions()))
        return len(set(zip(positions, labels, strict=True))) > len(set(positions))

    def _decide_on_t(self) -> None:
        """A lower-case t is the temperature only where it looks like one: else it is the time."""
        for place in self._places("t"):
            heading, values = self._column(place)
            plausible = _like_a_ratio(values)
            after_position = place > self._places(*AXES, "span", "distance")[0]
            several_times = self._repeats_with(self._table.cells(place))
            alone = "T" not in self._meanings
            if _in_degrees(heading):
                self._meanings[place] = "T"
            elif plausible and after_position and alone and not several_times:
                self._meanings[place] = "T"
                self.notes.append(
                    f"the column {heading} is read as the temperature. "
                    "Head it T to confirm that, or time if it is the time."
                )

    def _overrule_kelvin(self) -> None:
        """No gas is at a few kelvin, so such a column was divided and kept its heading."""
        heading, values = self.found["T"]
        if heading.unit.lower().startswith("k") and _like_a_ratio(values):
            self.found["T"] = Column(Heading(heading.name), values)
            self.notes.append(
                f"the column {heading} is near 1, so it is taken as a ratio to the reference "
                "temperature. Head it T to confirm that."
            )

    def _check_times(self) -> None:
        for place in self._places("time", "t"):
            heading, times = self._table.headings[place], self._table.cells(place)
            count = len(np.unique(self._table.numbers(place)))
            doubtful = self._meanings[place] == "t" and "T" not in self._meanings
            other_reading = " If it is the temperature, head it T." if doubtful else ""
            if count > 1 and (doubtful or self._repeats_with(times)):
                raise InputError(
                    f"{self.path}: the column {heading} holds {count} times, and a table is one "
                    "steady profile. Keep the rows of one time; inflow.amplitude pulses it, and "
                    f"`velocity` takes any formula in t.{other_reading}"
                )
            self.notes.append(
                f"the column {heading} is taken as the time, and is not used.{other_reading}"
            )

    def _name_third_component(self) -> None:
        in_plane = max(abs(self.found[m].values).max() for m in ("u", "v") if m in self.found)
        for heading, values in map(self._column, self._places("w", "swirl")):
            largest = abs(np.nan_to_num(values)).max()
            if in_plane < PRINTED * largest:
                raise InputError(
                    f"{self.path}: all the velocity is in the column {heading}, out of the mesh's "
                    "x-y plane. Head the axial component u, and the coordinate across it y."
                )
            if largest > PRINTED * in_plane:
                self.notes.append(
                    f"the column {heading}, a swirl or spanwise velocity of up to {largest:.3g}, "
                    "is not used, as the base flow has only u and v, without flow.swirl."
                )

    def _name_unused(self) -> None:
        headings = [self._table.headings[place] for place in self._places(None)]
        unused = [str(heading) for heading in headings if heading.name]
        if len(unused) == 1:
            self.notes.append(f"the column {unused[0]} is not used.")
        elif unused:
            self.notes.append(f"the columns {', '.join(unused)} are not used.")


def _like_a_ratio(temperatures: NDArray[np.float64]) -> bool:
    return bool(_TEMPERATURES[0] < temperatures.min() and temperatures.max() < _TEMPERATURES[1])


def _in_degrees(heading: Heading) -> bool:
    return bool(_DEGREES.fullmatch(heading.unit.lower()))
