"""Split a profile table into headings and cells, as spreadsheets, solvers and people write it."""

import csv
import math
import re
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from fem_meanres.errors import InputError
from fem_meanres.io.tables.headings import Heading, is_header, is_quantity
from fem_meanres.text import read_text

_SEPARATORS = ";\t, "
_NUMBER = re.compile(r"[-+]?(\d+(\.\d*|,\d+)?|[.,]\d+)([ed][-+]?\d+)?", re.IGNORECASE)
_NAN = re.compile(r"[-+]?nan(\(ind\))?", re.IGNORECASE)
_ANY_VALUE = re.compile(r"(?<![\w^-])-?\d|\b(nan|inf)\b|#", re.IGNORECASE)  # unlike m2 or s-1
_COMMENT = re.compile(r"^\s*(%|!|//)|#(?!N/A|[A-Z/0]+[!?])")  # but not a spreadsheet's #N/A
_UNIT = re.compile(r" *(\([^()]*\)|\[[^][]*\]|/ ?[^\s,;\"']+)")  # u (m/s), u [m/s], u/U
_HEADER_HELP = (
    "Head the columns r (or y, x, z) and u, and if you have them, v and T. "
    "A velocity's magnitude has no direction, so export its components"
)


class Row(NamedTuple):
    line: int
    cells: list[str]


@dataclass(frozen=True)
class Table:
    """The cells of a file, still as text."""

    path: Path
    headings: list[Heading]
    rows: list[Row]
    notes: tuple[str, ...] = ()

    def cells(self, place: int) -> list[str]:
        """Return a column, with an empty cell for each row that ends before it."""
        return ["".join(row.cells[place : place + 1]) for row in self.rows]

    def numbers(self, place: int) -> NDArray[np.float64]:
        """Return a column, with NaN for whatever is not a number."""
        return np.array([_as_float(cell) for cell in self.cells(place)])

    def is_nan(self, place: int) -> NDArray[np.bool_]:
        """Return where a column says NaN in so many letters."""
        return np.array([bool(_NAN.fullmatch(cell)) for cell in self.cells(place)], dtype=bool)

    def check(self, needed: dict[int, str]) -> None:
        """Raise unless the rows are whole, with finite numbers in the named columns."""
        path, width = self.path, len(self.headings)
        # A column of remarks may have gaps; a gap among blank-separated numbers would shift them.
        widest = max((row.cells for row in self.rows), key=len)
        remarks = len(widest) == width and not _NUMBER.fullmatch(widest[-1])
        filled = max(needed) + 1 if remarks else width
        marks: dict[str, str] = {}
        for line, cells in self.rows:
            if len(cells) > width:
                raise InputError(
                    f"{path}, line {line}: the row has {len(cells)} cells, and the table {width} "
                    "columns. Name every column; with decimal commas, separate cells by ;."
                )
            if len(cells) < filled:
                raise InputError(
                    f"{path}, line {line}: the row ends before the column "
                    f"{self.headings[len(cells)]}. Complete it, or remove the row or the column; "
                    "the file may be cut short."
                )
            for place, name in needed.items():
                cell = cells[place]
                if not math.isfinite(_as_float(cell)):
                    raise InputError(
                        f"{path}, line {line}: {name} is {_quoted(cell)}, not a finite number. "
                        "Correct it, or remove the row."
                    )
                for mark in {".", ","} & (set(cell) - marks.keys()):
                    marks[mark] = f"{_quoted(cell)} on line {line}"
        if len(marks) == 2:
            raise InputError(
                f"{path} has both {marks['.']} and {marks[',']}, so one mark may group thousands. "
                "Use one decimal mark throughout, and no grouping."
            )


def read_table(path: Path) -> Table:
    """Read cells that commas, semicolons, tabs or blanks separate. No header means r and u."""
    lines = read_text(path).replace("−", "-").replace("\xa0", " ").split("\n")
    headings, start = _find_header(lines)
    body = [_COMMENT.split(line, maxsplit=1)[0] for line in lines[start:]]
    sample = [line for line in body if re.search(r"\d", line)][-100:]

    def numbers_less_words(separator: str) -> int:
        cells = [cell for line in sample for cell in _split(line, separator) if cell]
        return sum(1 if _NUMBER.fullmatch(cell) or _NAN.fullmatch(cell) else -1 for cell in cells)

    separator = max(_SEPARATORS, key=numbers_less_words)
    rows = [Row(number, _split(line, separator)) for number, line in enumerate(body, start + 1)]
    rows = [row for row in rows if row.cells]
    if not headings and (names := _openfoam_names(path, rows)):
        note = f"it has no header, and is read as OpenFOAM's columns {' '.join(names)}."
        return Table(path, [Heading(name) for name in names], rows, (note,))
    only_two = all(len(row.cells) == 2 for row in rows)
    prose = only_two and len(headings) > 2 and _COMMENT.match(lines[start - 1].lstrip())
    if prose or not headings:
        rows = _without_titles(path, rows, separator)
        above = lines[: rows[0].line - 1] if rows else []
        return Table(path, [Heading("r"), Heading("u")], rows, _other_names(above))
    if rows and not _ANY_VALUE.search(" ".join(rows[0].cells)):
        units = dict(enumerate(rows.pop(0).cells))
        headings = [
            Heading(name, unit or units.get(place, "").strip("()[] "))
            for place, (name, unit) in enumerate(headings)
        ]
    return Table(path, headings, rows)


def _find_header(lines: list[str]) -> tuple[list[Heading], int]:
    """Return the headings in the header, which may be a comment, and its line number."""
    candidates: list[tuple[bool, int, list[Heading]]] = [(False, 0, [])]
    for number, line in enumerate(lines[:1000], 1):
        if re.fullmatch(r"[-+\d.,;\s\"'eE]+", line) and re.search(r"\d", line):
            break
        for separator in _SEPARATORS:
            if is_header(headings := _headings(line, separator)):
                candidates.append((not _COMMENT.match(line.lstrip()), number, headings))
                break
    _, number, headings = max(candidates)  # the last one, and a comment only if there is no other
    return headings, number


def _headings(line: str, separator: str) -> list[Heading]:
    """Split a line into names. A unit may hold a separator, so a number stands in for it."""
    units: list[str] = []
    numbered = "[0]" in line or "(0)" in line  # then U[1] is a component, and 1 is not its unit

    def stand_in(match: re.Match[str]) -> str:
        unit = match[1].strip("()[]/ ")
        if numbered and unit in ("0", "1", "2"):
            return unit
        units.append(unit)
        return f"\x01{len(units) - 1}\x01"

    bare = _UNIT.sub(stand_in, line[:10_000].lstrip().lstrip("#%!/").partition("#")[0])
    headings = []
    for cell in _split(bare, separator):
        parts = cell.split("\x01")
        headings.append(Heading("".join(parts[::2]), units[int(parts[1])] if parts[1:] else ""))
    return headings


def _openfoam_names(path: Path, rows: list[Row]) -> list[str]:
    """Return the columns of OpenFOAM's raw format, which names its field in the file's name."""
    positions = {4: ["y"], 6: ["x", "y", "z"]}.get(len(rows[0].cells) if rows else 0)
    if not positions or not re.fullmatch(r".+_U(Mean)?\.xy", path.name):
        return []
    return [*positions, "U_0", "U_1", "U_2"]


def _without_titles(path: Path, rows: list[Row], separator: str) -> list[Row]:
    """Return the data of a table without a header, in which only r and u can be told apart."""
    rows = [Row(line, [cell for cell in cells if cell]) for line, cells in rows]
    for index, (line, cells) in enumerate(rows):
        numbers = sum(bool(_NUMBER.fullmatch(cell)) for cell in cells)
        if numbers == len(cells) > 2:
            example = " OpenFOAM's raw format takes a first line such as # y U_x U_y U_z."
            raise InputError(
                f"{path}, line {line}: {len(cells)} columns have no header that names a coordinate "
                f"and a velocity. {_HEADER_HELP}. With decimal commas, separate cells by ;."
                + (example if path.suffix in (".xy", ".raw") else "")
            )
        if numbers == len(cells) or (numbers and len(cells) == 2):
            return rows[index:]
        pair = separator != " " and len(cells) == 2
        if len(cells) > 1 and (pair or any(map(is_quantity, cells))):
            raise InputError(
                f"{path}, line {line}: the header {_quoted(', '.join(cells))} does not name both a "
                f"coordinate and a velocity. {_HEADER_HELP}. If it is a title, start it with #."
            )
    return []


def _other_names(above: list[str]) -> tuple[str, ...]:
    """Say so if the line above two bare columns seems to call them something other than r, u."""
    last = next((line for line in reversed(above) if line.strip()), "")
    names = [heading.name for heading in _headings(last.replace(",", " "), " ")]
    if len(names) == 2 and (is_quantity(names[0]) or names[0].lower() in ("time", "distance")):
        return (f"its columns are read as r and u, though they follow {_quoted(last)}.",)
    return ()


def _split(line: str, separator: str) -> list[str]:
    """Return a line's cells, without quotes, stray spaces or empty cells at the end."""
    line = " ".join(line.split()) if separator == " " else line
    try:
        cells = next(csv.reader([line], delimiter=separator, skipinitialspace=True))
    except csv.Error:
        cells = [line]
    cells = [cell.strip().strip("'\"").strip() for cell in cells]
    while cells and not cells[-1].strip(",;"):
        cells.pop()
    return cells


def _as_float(cell: str) -> float:
    if not _NUMBER.fullmatch(cell):
        return math.nan
    return float(cell.lower().replace(",", ".").replace("d", "e"))


def _quoted(text: str) -> str:
    return f"'{text:.60}'" if text else "empty"
