"""Inlet profiles from tables, as spreadsheets, other solvers and people write them."""

import csv
import hashlib
import math
import re
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy.interpolate import PchipInterpolator

from fem_meanres.errors import InputError
from fem_meanres.inputs.text import read_text
from fem_meanres.log import logger

ROUND_OFF = 1e-6  # how far a point may lie beyond the table, as a share of the table's range

_AXES = {"x": 0, "z": 0, "y": 1, "r": 1}
_SPELLINGS = {
    "x": "x",
    "y": "y",
    "z": "z",
    "r": "r radius",
    "u": "u ux uz vx vz velocity",
    "v": "v uy ur vy vr",
    "T": "t temp temperature",
}
_COLUMNS = {word: column for column, words in _SPELLINGS.items() for word in words.split()}
_SEPARATORS = ";\t, "
_NUMBER = re.compile(r"[-+]?(\d+(\.\d*|,\d+)?|[.,]\d+)([ed][-+]?\d+)?", re.IGNORECASE)
_ANY_VALUE = re.compile(r"(?<![\w^-])-?\d|\b(nan|inf)\b|#", re.IGNORECASE)  # unlike m2 or s-1
_COMMENT = re.compile(r"^\s*(%|!|//)|#(?!N/A|[A-Z/0]+[!?])")  # but not a spreadsheet's #N/A
_UNIT = re.compile(r"\([^()]*\)|\[[^][]*\]|/ ?[^\s,;\"']+")  # u (m/s), u [m/s], u/U
_HEADER_HELP = "Head the columns r (or y, x, z) and u, and if you have them, v and T"


@dataclass(frozen=True, eq=False)
class Profile:
    """Velocity and temperature along one coordinate, interpolated without overshoot (PCHIP).

    `axis` is the coordinate: 0 for x or z, 1 for y or r. `values` has a row for each of the
    ascending `coordinates`: the velocity along x or z, that along y or r, and any temperature.
    """

    path: Path
    axis: int
    coordinates: NDArray[np.float64]
    values: NDArray[np.float64]
    warnings: tuple[str, ...] = ()
    """What the table holds that was not used."""

    @property
    def has_temperature(self) -> bool:
        return self.values.shape[1] == 3

    def velocity(self, points: ArrayLike) -> NDArray[np.float64]:
        """Return the velocity, of shape (n, 2), at points of shape (n, 2)."""
        return self._at(points)[:, :2]

    def temperature(self, points: ArrayLike) -> NDArray[np.float64]:
        """Return the temperature, of shape (n,), at points of shape (n, 2)."""
        if not self.has_temperature:
            raise InputError(f"{self.path} has no temperature. Add a column headed T.")
        return self._at(points)[:, 2]

    def fingerprint(self) -> str:
        """Return a digest of the numbers, which does not depend on how the file spells them."""
        numbers = np.r_[self.axis, self.values.shape, self.coordinates, self.values.ravel()]
        return hashlib.sha256((numbers + 0.0).astype("<f8").tobytes()).hexdigest()  # -0 + 0 is 0

    def _at(self, points: ArrayLike) -> NDArray[np.float64]:
        wanted = np.asarray(points, dtype=float)[:, self.axis]
        low, high = self.coordinates[[0, -1]]
        inside = np.clip(wanted, low, high)
        if not np.all(abs(wanted - inside) <= ROUND_OFF * (high - low)):
            raise InputError(
                f"{self.path} covers {('x or z', 'y or r')[self.axis]} from {low:.8g} to "
                f"{high:.8g}, but the boundary has points from {wanted.min():.8g} to "
                f"{wanted.max():.8g}. Extend the table, or give it in the mesh's units."
            )
        with np.errstate(over="ignore"):  # PCHIP inverts slopes, which a Gaussian's tail overflows
            return PchipInterpolator(self.coordinates, self.values)(inside)


class _Row(NamedTuple):
    line: int
    cells: list[str]


def read_profile(path: Path) -> Profile:
    """Read a table with the columns r (or y, x, z), u, and optionally v and T, in any order.

    A table without a header has two columns, r and u. Other named columns are skipped with a
    warning. Commas, semicolons, tabs or blanks separate the cells.
    """
    names, rows = _read_table(path)
    if len(rows) < 2:
        raise InputError(f"{path} has {len(rows)} rows of numbers. A profile needs at least 2.")
    columns = _read_columns(path, names, rows)
    coordinates = [name for name in columns if name in _AXES]
    varying = [name for name in coordinates if np.ptp(columns[name]) > 0] or coordinates
    if len(varying) > 1:
        raise InputError(f"{path} has the coordinates {' and '.join(varying)}. Keep one of them.")
    name = varying[0]
    order = np.argsort(columns[name], kind="stable")
    coordinate = columns[name][order]
    for repeat in np.flatnonzero(np.diff(coordinate) == 0):
        first, second = (rows[index].line for index in order[repeat : repeat + 2])
        raise InputError(
            f"{path}, line {second}: {name} = {coordinate[repeat]:g} is already on line {first}. "
            "Keep one row for each position."
        )
    fields = [columns["u"], columns.get("v", np.zeros(len(rows)))]
    fields += [columns["T"]] if "T" in columns else []
    return Profile(path, _AXES[name], coordinate, np.column_stack(fields)[order])


def _read_table(path: Path) -> tuple[list[str], list[_Row]]:
    """Return the columns' names and the rows of data."""
    lines = read_text(path).replace("−", "-").replace("\xa0", " ").split("\n")
    names, start = _find_header(lines)
    body = [_COMMENT.split(line, maxsplit=1)[0] for line in lines[start:]]
    sample = [line for line in body if re.search(r"\d", line)][-100:]

    def numbers_less_words(separator: str) -> int:
        cells = [cell for line in sample for cell in _split(line, separator) if cell]
        return sum(1 if _NUMBER.fullmatch(cell) else -1 for cell in cells)

    separator = max(_SEPARATORS, key=numbers_less_words)
    rows = [_Row(number, _split(line, separator)) for number, line in enumerate(body, start + 1)]
    rows = [row for row in rows if row.cells]
    only_two = all(len(row.cells) == 2 for row in rows)
    prose = only_two and not all(map(_column, names)) and _COMMENT.match(lines[start - 1].lstrip())
    if prose or not names:
        return ["r", "u"], _without_titles(path, rows, separator)
    units = bool(rows) and not _ANY_VALUE.search(" ".join(rows[0].cells))
    return names, rows[units:]


def _find_header(lines: list[str]) -> tuple[list[str], int]:
    """Return the names in the header, which may be a comment, and its line number."""
    candidates: list[tuple[bool, int, list[str]]] = [(False, 0, [])]
    for number, line in enumerate(lines[:1000], 1):
        if re.fullmatch(r"[-+\d.,;\s\"'eE]+", line) and re.search(r"\d", line):
            break
        bare = _UNIT.sub("", line[:10_000].lstrip("#%!/").partition("#")[0])
        for separator in _SEPARATORS:
            names = _split(bare, separator)
            columns = {_column(name) for name in names}
            if "u" in columns and columns & _AXES.keys():
                candidates.append((not _COMMENT.match(line.lstrip()), number, names))
                break
    _, number, names = max(candidates)  # the last one, and a comment only if there is no other
    return names, number


def _without_titles(path: Path, rows: list[_Row], separator: str) -> list[_Row]:
    """Return the data of a table without a header, in which only r and u can be told apart."""
    rows = [_Row(line, [cell for cell in cells if cell]) for line, cells in rows]
    for index, (line, cells) in enumerate(rows):
        numbers = sum(bool(_NUMBER.fullmatch(cell)) for cell in cells)
        if numbers == len(cells) > 2:
            raise InputError(
                f"{path}, line {line}: {len(cells)} columns have no header that names a coordinate "
                f"and a velocity. {_HEADER_HELP}. With decimal commas, separate cells by ;."
            )
        if numbers == len(cells) or (numbers and len(cells) == 2):
            return rows[index:]
        if len(cells) > 1 and (any(map(_column, cells)) or (separator != " " and len(cells) == 2)):
            raise InputError(
                f"{path}, line {line}: the header {_quoted(', '.join(cells))} does not name both a "
                f"coordinate and a velocity. {_HEADER_HELP}. If it is a title, start it with #."
            )
    return []


def _read_columns(path: Path, names: list[str], rows: list[_Row]) -> dict[str, NDArray[np.float64]]:
    places: dict[str, int] = {}
    for place, name in enumerate(names):
        if (column := _column(name)) in places:
            raise InputError(
                f"{path}: the columns '{names[places[column]]}' and '{name}' both give {column}. "
                "Keep one of them."
            )
        if column:
            places[column] = place
        elif name:
            logger.warning("%s: the column '%s' is not used.", path, name)

    # A column of remarks may have gaps; a gap among blank-separated numbers would shift them.
    widest = max((row.cells for row in rows), key=len)
    remarks = len(widest) == len(names) and not _NUMBER.fullmatch(widest[-1])
    filled = max(places.values()) + 1 if remarks else len(names)
    numbers: dict[str, list[float]] = {column: [] for column in places}
    marks: dict[str, str] = {}
    for line, cells in rows:
        if len(cells) > len(names):
            raise InputError(
                f"{path}, line {line}: the row has {len(cells)} cells, and the table {len(names)} "
                "columns. Name every column; with decimal commas, separate cells by ;."
            )
        if len(cells) < filled:
            raise InputError(
                f"{path}, line {line}: the row ends before the column '{names[len(cells)]}'. "
                "Complete it, or remove the row or the column; the file may be cut short."
            )
        for column, place in places.items():
            cell = cells[place]
            if not math.isfinite(value := _as_float(cell)):
                raise InputError(
                    f"{path}, line {line}: {column} is {_quoted(cell)}, not a finite number. "
                    "Correct it, or remove the row."
                )
            numbers[column].append(value)
            for mark in {".", ","} & (set(cell) - marks.keys()):
                marks[mark] = f"{_quoted(cell)} on line {line}"
    if len(marks) == 2:
        raise InputError(
            f"{path} has both {marks['.']} and {marks[',']}, so one mark may group thousands. "
            "Use one decimal mark throughout, and no grouping."
        )
    return {column: np.array(values) for column, values in numbers.items()}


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


def _column(name: str) -> str | None:
    return _COLUMNS.get(re.sub(r"[\s_.*:-]", "", name.lower()))


def _as_float(cell: str) -> float:
    if not _NUMBER.fullmatch(cell):
        return math.nan
    return float(cell.lower().replace(",", ".").replace("d", "e"))


def _quoted(text: str) -> str:
    return f"'{text:.60}'" if text else "empty"
