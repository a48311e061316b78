"""The fields of a snapshot at the points of another mesh."""

import hashlib
from collections.abc import Iterator
from contextlib import contextmanager
from itertools import product
from typing import Any

import numpy as np
from numpy.typing import NDArray

from fem_meanres.errors import InputError
from fem_meanres.io.snapshots.field_names import (
    LIKELY_VELOCITY,
    NAMES,
    VECTORS,
    Found,
    find_field,
    find_scalar,
)
from fem_meanres.io.snapshots.index import Snapshot
from fem_meanres.io.snapshots.plane import Grid, Plane, joined, plane_of
from fem_meanres.io.snapshots.vtk_files import damaged, read_grid

_HIDDEN = 8 | 32  # the bits of vtkGhostType for a cell that is refined or blanked
_KEPT_GRIDS = 3  # velocity, pressure and density may each have their own


class Sampler:
    """Interpolates snapshots at fixed points, which are located once for each grid.

    A point may lie outside the data by its `slack`. With `mean`, time averages are preferred.
    """

    def __init__(
        self, points: NDArray, slack: NDArray, axisymmetric: bool, mean: bool = False
    ) -> None:
        self._points, self._slack = points, slack
        self._axisymmetric, self._mean = axisymmetric, mean
        self._located: dict[bytes, tuple[Plane, Any]] = {}
        self.warnings: dict[str, str] = {}
        """What the user must know of the snapshots so far, by topic."""

    def __call__(self, snapshot: Snapshot, needed: list[str]) -> dict[str, NDArray]:
        """Return the fields needed and any others. Momentum does for velocity, energy for pressure.

        The velocity has three components. The third is across the plane.
        """
        grids = _grids_of(snapshot)
        fields: dict[str, NDArray] = {}
        for choices in (VECTORS, ("pressure", "energy"), ("density",), ("swirl",)):
            fields |= self._first_of(choices, grids, snapshot)
            if not fields and (likely := self._first_of((LIKELY_VELOCITY,), grids, snapshot)):
                fields["velocity"] = likely[LIKELY_VELOCITY]
            if choices[0] in needed and not fields.keys() & choices:
                kind = "vector" if choices == VECTORS else "scalar"
                raise InputError(
                    f"{snapshot} has no {kind} called {' or '.join(NAMES[choices[0]][:2])}. "
                    f"It has {_listed(grids)}. Export it under that name."
                )
        if "momentum" in fields:
            if "density" in fields and fields["density"].min() <= 0:
                raise InputError(f"the density in {snapshot} is not positive. Export it again.")
            fields["velocity"] = (fields.pop("momentum").T / fields.get("density", 1)).T
        if "swirl" in fields and "velocity" in fields and not fields["velocity"][:, 2].any():
            fields["velocity"][:, 2] = fields.pop("swirl")
        return fields

    def scalar(self, snapshot: Snapshot, name: str) -> NDArray:
        """Return the scalar field of this name, whatever its letter case and punctuation."""
        grids = _grids_of(snapshot)
        for at_nodes in (True, False):
            data = ((grid, grid.point_data if at_nodes else grid.cell_data) for grid in grids)
            if holders := [
                (g, found) for g, arrays in data if (found := find_scalar(arrays, name))
            ]:
                return self._interpolated(snapshot, holders, at_nodes)
        raise InputError(f"{snapshot} has no scalar called {name}. It has {_listed(grids)}.")

    def _interpolated(
        self, snapshot: Snapshot, holders: list[tuple[Grid, Found]], at_nodes: bool
    ) -> NDArray:
        name = holders[0][1].name
        with _naming(snapshot):
            plane, matrix = self._locate([grid for grid, _ in holders], name)
            stored = np.concatenate([found.values for _, found in holders])
            values = matrix @ plane.nodal(stored, at_nodes)
        if not np.isfinite(values).all():
            raise InputError(f"{name} in {snapshot} holds NaN. Export it again.")
        return values

    def _first_of(
        self, choices: tuple[str, ...], grids: list[Grid], snapshot: Snapshot
    ) -> dict[str, NDArray]:
        """Sample the first of these fields that the grids have, from point data if they can."""
        averages = (True, False) if self._mean else (False,)
        for mean, at_nodes, field in product(averages, (True, False), choices):
            with _naming(snapshot):
                holders = _holders(grids, field, at_nodes, mean)
            if not holders:
                continue
            name, values = holders[0][1].name, self._interpolated(snapshot, holders, at_nodes)
            if field == LIKELY_VELOCITY:
                self.warnings["name"] = (
                    f"The snapshots' vector {name} is taken as the velocity. "
                    "Call it velocity or u to confirm that."
                )
            if values.ndim == 2 and not at_nodes:
                self.warnings["cells"] = (
                    f"The snapshots have {name} only as cell data, so it is extrapolated to the "
                    "boundaries. Export point data, which has the solver's boundary values."
                )
            if field in VECTORS and mean and _holders(grids, field, at_nodes, False):
                self.warnings["mean"] = (
                    f"The base flow is the time average {name} in {snapshot}. "
                    "The instantaneous field beside it is left out."
                )
            return {field: values}
        return {}

    def _locate(self, grids: list[Grid], name: str) -> tuple[Plane, Any]:
        """Return the plane of these grids, and the matrix from its nodes to the points."""
        grid, shown = joined(grids), np.concatenate([_shown(grid) for grid in grids])
        key = _digest(grid) + hashlib.sha256(shown.tobytes()).digest()
        if key in self._located:
            return self._located[key]
        if len({_digest(joined([piece])) for piece in grids}) < len(grids):
            raise InputError(
                f"holds {name} more than once on the same cells, at one time. Give each instant "
                "its own time, or name the files of one series with a pattern."
            )
        if not np.isfinite(grid.points).all():
            raise InputError("has coordinates that are not numbers. Export it again.")
        plane, slack = plane_of(grid, shown, self._axisymmetric), self._slack
        if plane.wedge is not None:  # its flat rim may touch the circle or end on it
            slack = slack + abs(self._points[:, 1]) * (1 / np.cos(plane.wedge[1]) - 1)
        matrix, covered = plane.cells.interpolation(self._points, slack)
        if not covered.all():
            x, y = self._points[~covered][0]
            raise InputError(
                f"covers only {covered.sum():,} of the mesh's {len(covered):,} nodes, and not the "
                f"one at ({x:.6g}, {y:.6g}). It spans {_extent(plane.cells.points)}, and the mesh "
                f"{_extent(self._points)}. Export the whole domain, in the case's units, or "
                "make the mesh smaller."
            )
        if len(self._located) == _KEPT_GRIDS:
            del self._located[next(iter(self._located))]
        self._located[key] = plane, matrix
        return plane, matrix


def _grids_of(snapshot: Snapshot) -> list[Grid]:
    """Return those of the highest dimension, which leaves out the boundaries' own."""
    grids = [grid for path in snapshot.grids() if (grid := read_grid(path)).n_points]
    if not grids:
        raise damaged(snapshot)
    dimension = max(grid.GetMaxSpatialDimension() for grid in grids)
    return [grid for grid in grids if grid.GetMaxSpatialDimension() == dimension]


def _listed(grids: list[Grid]) -> str:
    names = dict.fromkeys(name for grid in grids for name in (*grid.point_data, *grid.cell_data))
    return ", ".join(names) or "no arrays"


@contextmanager
def _naming(snapshot: Snapshot) -> Iterator[None]:
    """Make the snapshot the subject of any InputError."""
    try:
        yield
    except InputError as error:
        raise InputError(f"{snapshot} {error}") from None


def _holders(grids: list[Grid], field: str, at_nodes: bool, mean: bool) -> list[tuple[Grid, Found]]:
    return [
        (grid, found)
        for grid in grids
        if (found := find_field(grid.point_data if at_nodes else grid.cell_data, field, mean))
    ]


def _shown(grid: Grid) -> NDArray:
    """Return which cells hold data. A resampled grid has zeros where its source had no cells."""
    if "vtkValidPointMask" in grid.point_data:
        mask = joined([grid])
        mask.point_data["valid"] = 1.0 * grid.point_data["vtkValidPointMask"]
        return np.array(mask.point_data_to_cell_data()["valid"]) > 0
    if "vtkGhostType" in grid.cell_data:
        return np.array(grid.cell_data["vtkGhostType"], int) & _HIDDEN == 0
    return np.ones(grid.n_cells, bool)


def _digest(grid: Grid) -> bytes:
    arrays = grid.points, grid.cell_connectivity, grid.celltypes
    return hashlib.sha256(b"".join(array.tobytes() for array in arrays)).digest()


def _extent(points: NDArray) -> str:
    (x0, y0), (x1, y1) = points.min(axis=0), points.max(axis=0)
    return f"[{x0:.6g}, {x1:.6g}] × [{y0:.6g}, {y1:.6g}]"
