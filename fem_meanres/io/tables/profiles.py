"""Inlet profiles from tables, as spreadsheets, other solvers and people write them."""

import hashlib
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy.interpolate import PchipInterpolator

from fem_meanres.errors import InputError
from fem_meanres.io.tables.columns import PRINTED, Column, Columns
from fem_meanres.io.tables.headings import AXES, Heading
from fem_meanres.io.tables.table_text import read_table

# A coordinate that spans less than this share of another's range is constant, but for round-off.
_CONSTANT = 1e-3
# A table and its inlet that agree in length to this share are taken to be the same line.
_SAME_LENGTH = 0.01
# A wedge's flat rim lies 1 - cos(half its angle) inside the pipe: this share, for one of 10°.
_SHORT = 0.004
_METRES = {"km": 1e3, "m": 1, "cm": 1e-2, "mm": 1e-3, "in": 0.0254, "ft": 0.3048}
_METRES |= dict.fromkeys(("um", "µm", "μm"), 1e-6)


@dataclass(frozen=True, eq=False)
class Profile:
    """Velocity and temperature along one coordinate, interpolated without overshoot (PCHIP).

    `axis` is the coordinate: 0 for x or z, 1 for y or r. `values` has a row for each of the
    ascending `coordinates`: the velocity along x or z, that along y or r, any temperature, and
    any swirl.
    """

    path: Path
    axis: int
    coordinates: NDArray[np.float64]
    values: NDArray[np.float64]
    warnings: tuple[str, ...] = ()
    """What the table holds that was not used."""
    in_degrees: Heading | None = None
    """The temperature's heading, if its unit makes it unusable."""
    missed: int = 0
    """How many rows were left out because a probe missed the flow."""
    swirls: bool = False

    @property
    def has_temperature(self) -> bool:
        return self.values.shape[1] == (4 if self.swirls else 3)

    def velocity(self, points: ArrayLike) -> NDArray[np.float64]:
        """Return the velocity, with a third column if it swirls, at points of shape (n, 2)."""
        return self._at(points)[:, [0, 1, -1] if self.swirls else [0, 1]]

    def temperature(self, points: ArrayLike) -> NDArray[np.float64]:
        """Return the temperature, of shape (n,), at points of shape (n, 2)."""
        if not self.has_temperature:
            raise InputError(f"{self.path} has no temperature. Add a column headed T.")
        if self.in_degrees:
            raise InputError(
                f"{self.path}: the column {self.in_degrees} has a unit, but a temperature is "
                "absolute and relative to the reference one, so near 1. Divide it, in kelvin, by "
                "that, and head it T; or give the inlet a `temperature`, such as 1, in its place."
            )
        return self._at(points)[:, 2]

    def fingerprint(self) -> str:
        """Return a digest of the numbers, which does not depend on how the file spells them."""
        numbers = np.r_[self.axis, self.values.shape, self.coordinates, self.values.ravel()]
        if self.swirls:  # or a third column would be the same, be it temperature or swirl
            numbers = np.r_[numbers, 1]
        return hashlib.sha256((numbers + 0.0).astype("<f8").tobytes()).hexdigest()  # -0 + 0 is 0

    def _at(self, points: ArrayLike) -> NDArray[np.float64]:
        wanted = np.asarray(points, dtype=float)[:, self.axis]
        low, high = self.coordinates[[0, -1]]
        inside = np.clip(wanted, low, high)
        rounding = np.clip(PRINTED / 2 * max(-low, high), 0, _SAME_LENGTH * (high - low))
        if not np.all(abs(wanted - inside) <= rounding):
            masked = " Its masked rows do not count: probe inside the flow." if self.missed else ""
            raise InputError(
                f"{self.path} covers {('x or z', 'y or r')[self.axis]} from {low:.8g} to "
                f"{high:.8g}, but the boundary has points from {wanted.min():.8g} to "
                f"{wanted.max():.8g}. Extend the table, or give it in the mesh's units.{masked}"
            )
        return self._interpolant(inside)

    @cached_property
    def _interpolant(self) -> PchipInterpolator:
        with np.errstate(over="ignore"):  # PCHIP inverts slopes, which a Gaussian's tail overflows
            return PchipInterpolator(self.coordinates, self.values)


def read_profile(
    path: Path, inlet: NDArray[np.float64] | None = None, swirl: bool = False
) -> Profile:
    """Read a table of a position, u, and optionally v and T, in any order.

    `inlet`, the nodes of the boundary, places a table that has only a distance along it, and shows
    whether the table's direction and unit of length fit. With `swirl`, a third velocity is read.
    """
    columns = Columns(read_table(path), swirl)
    found = columns.found
    axis, position = _position(columns, inlet)
    fields = [found["u"].values, found["v"].values if "v" in found else 0 * position.values]
    fields += [found[name].values for name in ("T", "swirl") if name in found]
    coordinates, values = _in_order(columns, position, np.column_stack(fields))

    if inlet is not None:
        extent = np.ptp(inlet, axis=0)
        if extent[axis] < _CONSTANT * extent.max() and np.ptp(values, axis=0).any():
            raise InputError(
                f"{path} varies along {position.heading}, but the inlet lies along "
                f"{('y or r', 'x or z')[axis]}. Head the column with that coordinate."
            )
        coordinates = _stretched(columns, coordinates, inlet[:, axis])
    _check_units(columns, position, None if inlet is None else inlet[:, axis])
    warnings = tuple(f"The table {path.name}: {note}" for note in columns.notes)
    return Profile(
        path,
        axis,
        coordinates,
        values,
        warnings,
        in_degrees=columns.in_degrees(),
        missed=columns.missed,
        swirls="swirl" in found,
    )


def _position(columns: Columns, inlet: NDArray[np.float64] | None) -> tuple[int, Column]:
    """Return the axis along which to interpolate, and the rows' coordinates on it."""
    path, found = columns.path, columns.found
    levels = {name: len(set(column.values)) for name, column in found.items()}
    if levels.get("z") == 2 and levels.get("y", 0) > 2:
        found["span"] = found.pop("z")  # the two planes of a slab
    ranges = {name: np.ptp(found[name].values) for name in AXES if name in found}
    if "distance" in found:
        return _along_inlet(columns, inlet)
    if "span" in found:
        span = found["span"]
        depth = np.ptp(span.values)
        if not ranges or (depth > 0 and max(ranges.values()) <= 1e-9 * depth):
            raise InputError(
                f"{path} varies only along {span.heading}, which among three Cartesian coordinates "
                "or components is the spanwise one. Sample in the mesh's x-y plane, or head the "
                "coordinate along the inlet y."
            )

    varying = [name for name in ranges if ranges[name] >= _CONSTANT * max(ranges.values())]
    extent = np.ones(2) if inlet is None else np.ptp(inlet, axis=0)
    for name in sorted(varying, key=lambda name: -ranges[name] * extent[AXES[name]]):
        order = np.argsort(found[name].values, kind="stable")
        others = [other for other in varying if other != name]
        for other in others:
            difference = abs(found[other].values - found[name].values).max()
            if AXES[other] == AXES[name] and difference > _CONSTANT * ranges[name]:
                raise InputError(
                    f"{path} has the coordinates {name} and {other}. Keep one of them."
                )
        # Along a slanted or bowed inlet, the other coordinate goes at most there and back.
        if all(abs(np.diff(found[o].values[order])).sum() <= 2.1 * ranges[o] for o in others):
            return AXES[name], found[name]
    raise InputError(
        f"{path}: the points in {' and '.join(varying)} do not lie along one line. "
        "Keep only the rows on the inlet."
    )


def _along_inlet(columns: Columns, inlet: NDArray[np.float64] | None) -> tuple[int, Column]:
    """Turn a distance along a line into a coordinate. The table does not say where it starts."""
    heading, distance = columns.found["distance"]
    axis, start, slope = 1, 0.0, 1.0
    if inlet is not None:
        extent = np.ptp(inlet, axis=0)
        axis = int(extent.argmax())
        start, slope = inlet[:, axis].min(), extent[axis] / np.hypot(*extent)
    columns.notes.append(
        f"the column {heading} is taken to start at {'xy'[axis]} = {start:g} and to grow with "
        f"{'xy'[axis]}. If it does not, export the coordinates in its place."
    )
    return axis, Column(heading, start + slope * distance)


def _in_order(
    columns: Columns, position: Column, values: NDArray[np.float64]
) -> tuple[NDArray[np.float64], NDArray[np.float64]]:
    """Sort the rows, and keep one of those that repeat a position with the same values."""
    order = np.argsort(position.values, kind="stable")
    coordinates, values, lines = position.values[order], values[order], columns.lines[order]
    gaps, length = np.diff(coordinates), np.ptp(coordinates)
    scales = np.r_[[abs(values[:, :2]).max()] * 2, abs(values[:, 2:]).max(axis=0)]
    same_values = (abs(np.diff(values, axis=0)) <= PRINTED * scales).all(axis=1)

    # The planes of a slab may differ in a coordinate's last digit.
    other_plane = np.zeros(len(gaps), bool)
    if span := columns.found.get("span"):
        other_plane = np.diff(span.values[order]) != 0
    last_digit = PRINTED * np.clip(abs(coordinates[1:]), 1e-6 * length, length)
    repeats = (gaps == 0) | (other_plane & same_values & (gaps <= last_digit))
    for index in np.flatnonzero(repeats & ~same_values):
        cause = " The flow varies along the span: keep one plane." if other_plane[index] else ""
        raise InputError(
            f"{columns.path}, line {lines[index + 1]}: {position.heading.name} = "
            f"{coordinates[index]:g} is already on line {lines[index]}, with other values."
            + (cause or " Keep one row for each position.")
        )
    if repeats.all():
        raise InputError(f"{columns.path} has only one position. A profile needs at least 2.")
    kept = np.r_[True, ~repeats]
    return coordinates[kept], values[kept]


def _stretched(
    columns: Columns, coordinates: NDArray[np.float64], inlet: NDArray[np.float64]
) -> NDArray[np.float64]:
    """Move an end of the table to the inlet's, if it is only just short, as from a wedge."""
    moved = coordinates.copy()
    for end, gap in ((0, coordinates[0] - inlet.min()), (-1, inlet.max() - coordinates[-1])):
        if PRINTED / 2 * abs(coordinates).max() < gap <= _SHORT * np.ptp(coordinates):
            moved[end] = inlet.max() if end else inlet.min()
            columns.notes.append(
                f"its row at {coordinates[end]:g} is taken at the inlet's end, {moved[end]:g}."
            )
    return moved


def _check_units(columns: Columns, position: Column, inlet: NDArray[np.float64] | None) -> None:
    """A mesh has no unit to convert to, so name a unit where it may be the wrong one."""
    heading, values = position
    metres = _METRES.get(heading.unit.lower(), 1)
    if inlet is None:
        doubtful = metres != 1
    else:
        # An inlet longer than its table is refused anyway. A shorter one would get only part of it.
        share = float(np.ptp(inlet) / np.ptp(values))
        doubtful = heading.unit not in ("", "-", "1") and share < 1 - _SAME_LENGTH
        if doubtful and abs(share / metres - 1) < _SAME_LENGTH:
            raise InputError(
                f"{columns.path}: the column {heading} spans {np.ptp(values):g} and the inlet "
                f"{np.ptp(inlet):g}, so the mesh seems to be in metres. Units are not converted: "
                f"multiply the column by {metres:g}, and head it {heading.name}."
            )
    if doubtful:
        part = "" if inlet is None else f", so the inlet gets only {100 * share:.3g} % of its range"
        columns.notes.append(
            f"the column {heading} is taken in the mesh's units{part}. If those differ, convert it."
        )
    for name in ("u", "v", "swirl"):
        velocity = columns.found.get(name)
        length = velocity.heading.unit.replace("/", " ").partition(" ")[0] if velocity else ""
        if velocity and _METRES.get(length.lower(), 1) != 1:
            columns.notes.append(
                f"the column {velocity.heading} is not converted. Its numbers are taken in the "
                "unit of speed that flow.reynolds is based on."
            )
