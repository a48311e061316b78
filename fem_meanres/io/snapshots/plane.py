"""The plane that a VTK grid stands for: itself, a face of a slab, or a face of a wedge."""

from dataclasses import dataclass
from functools import cached_property
from math import isqrt
from typing import Any

import numpy as np
import pyvista
from numpy.typing import NDArray
from pyvista import CellType
from scipy.spatial import KDTree
from vtkmodules.vtkFiltersCore import vtkAppendFilter
from vtkmodules.vtkFiltersGeometry import vtkUnstructuredGridGeometryFilter

from fem_meanres.errors import InputError
from fem_meanres.io.snapshots.plane_cells import Block, PlaneCells, plane_cells

type Grid = Any  # a PyVista data set

_ROUNDING = 1e-5  # of a coordinate, which a text file gives to six digits
_WIDEST_WEDGE = np.radians(20)  # OpenFOAM advises 5° at most
_UNIFORM = 1e-3  # the variation across the thickness that passes for a solver's noise
_ROTATE = "Rotate the data and its vectors, as ParaView's Transform filter does."
_SLICE = "Export a slice at constant z, averaged over the span or the azimuth if need be."


@dataclass(frozen=True, eq=False)
class Plane:
    """A grid's plane cells, whose nodes and cell data keep the grid's numbering."""

    grid: Grid
    cells: PlaneCells
    wedge: tuple[float, float] | None = None
    """The azimuth of a wedge's middle about the x axis, and half its angle."""

    def nodal(self, values: NDArray, at_nodes: bool) -> NDArray:
        """Return the grid's point or cell data at the nodes, with a wedge's vectors as z, r, θ."""
        if values.ndim == 2:
            if self.wedge is not None:
                azimuth = _azimuths(self.grid.points if at_nodes else self._centres, self.wedge[0])
                across = (values[:, 1] + 1j * values[:, 2]) * np.exp(-1j * azimuth)
                values = np.column_stack([values[:, 0], across.real, across.imag])
            self._check_uniform(values, *(self._node_pairs if at_nodes else self._cell_pairs))
        return values if at_nodes else self._from_cell_data @ values

    @property
    def is_extruded(self) -> bool:
        """Whether the nodes lie in lines across the thickness, so that they can be compared."""
        return 2 * len(self._node_pairs[1]) >= len(self.cells.used)

    def _check_uniform(self, values: NDArray, front: NDArray, behind: NDArray) -> None:
        change, size = np.linalg.norm(values[behind] - values[front]), np.linalg.norm(values[front])
        if change > _UNIFORM * size:
            raise InputError(
                "holds a three-dimensional flow, which varies "
                f"{'round the axis' if self.wedge else 'with z'}. {_SLICE}"
            )

    @cached_property
    def _from_cell_data(self) -> Any:
        return self.cells.from_cell_data(self.grid.n_cells)

    @cached_property
    def _is_plane(self) -> bool:
        return self.grid.GetMaxSpatialDimension() == 2 and _is_flat(self.grid.points, 2)

    @cached_property
    def _centres(self) -> NDArray:
        return np.array(self.grid.cell_centers().points)

    @cached_property
    def _node_pairs(self) -> tuple[NDArray, NDArray]:
        return self._in_line(self.grid.points, self.cells.used)

    @cached_property
    def _cell_pairs(self) -> tuple[NDArray, NDArray]:
        front = np.unique(np.concatenate([block.sources for block in self.cells.blocks]))
        return self._in_line(self._centres, front)

    def _in_line(self, places: NDArray, front: NDArray) -> tuple[NDArray, NDArray]:
        """Pair places on the front face with the other places that lie straight behind them."""
        others = np.setdiff1d(np.arange(len(places)), front)
        if self._is_plane or not len(others):
            return front[:0], front[:0]
        flat = _flattened(places, self.wedge is not None)
        distances, nearest = KDTree(flat[front]).query(flat[others])
        in_line = distances <= _ROUNDING * abs(flat).max()
        return front[nearest[in_line]], others[in_line]


def joined(grids: list[Grid]) -> Grid:
    """Return the grids' points and cells, one after the other and without their data."""
    append = vtkAppendFilter()
    append.SetOutputPointsPrecision(append.DOUBLE_PRECISION)
    for grid in grids:
        bare = type(grid)()
        bare.CopyStructure(grid)
        append.AddInputData(bare)
    append.Update()
    return pyvista.wrap(append.GetOutput())


def plane_of(grid: Grid, shown: NDArray, axisymmetric: bool) -> Plane:
    """Find the plane in the `shown` cells of an unstructured grid."""
    points, dimension = np.array(grid.points), grid.GetMaxSpatialDimension()
    if dimension < 2:
        raise InputError("has only points or lines. Export the cells of the flow's interior.")
    grid.point_data["node"], grid.cell_data["source"] = (
        np.arange(len(points)),
        np.arange(len(shown)),
    )
    faces = _cells_of_dimension(grid, dimension, shown)
    if dimension == 3:
        surface = vtkUnstructuredGridGeometryFilter()  # keeps the order of curved cells
        surface.SetInputData(faces)
        surface.MergingOff()
        surface.Update()
        faces = pyvista.wrap(surface.GetOutput())
    blocks = _blocks(faces)
    if _is_flat(points, 2) and dimension == 2:
        return Plane(grid, plane_cells(points[:, :2], blocks))

    thin = [name for name, x in zip("xyz", points.T, strict=True) if _has_two_levels(x)]
    if thin and "z" not in thin and not _wedge(points, blocks):
        raise InputError(
            f"lies in a plane of constant {thin[0]}, and the mesh in the x–y plane. {_ROTATE}"
        )
    z = points[:, 2]
    front, back = (_where(blocks, abs(z - side) <= _tolerance(z)) for side in (z.min(), z.max()))
    if front and back and (slab := Plane(grid, plane_cells(points[:, :2], front))).is_extruded:
        return slab
    if found := _wedge(points, blocks):
        if not axisymmetric:
            raise InputError('is a wedge about the x axis. Set flow.geometry = "axisymmetric".')
        wedge = Plane(grid, plane_cells(_flattened(points, True), found[0]), found[1])
        if wedge.is_extruded:
            return wedge
    for axis, name in ((1, "y"), (2, "z")):
        if _wedge(np.roll(points, -axis, axis=1), blocks):
            raise InputError(f"is a wedge about {name}, and the mesh's axis is x. {_ROTATE}")
    raise InputError(f"is three-dimensional: not a plane, nor extruded from one. {_SLICE}")


def _is_flat(points: NDArray, axis: int) -> bool:
    noise = _ROUNDING * abs(points[:, axis]).max() + 1e-7 * np.ptp(points, axis=0).max()
    return bool(np.ptp(points[:, axis]) <= noise)


def _tolerance(levels: NDArray) -> float:
    return 1e-4 * np.ptp(levels) + _ROUNDING * abs(levels).max()


def _has_two_levels(levels: NDArray) -> bool:
    from_side = np.minimum(levels - levels.min(), levels.max() - levels)
    return bool(from_side.max() <= _tolerance(levels))


def _flattened(points: NDArray, wedge: bool) -> NDArray:
    x, y, z = points.T
    return np.column_stack([x, np.hypot(y, z) if wedge else y])


def _azimuths(points: NDArray, middle: float) -> NDArray:
    """Return angles about the x axis, within π of `middle`, which points on the axis take."""
    across = (points[:, 1] + 1j * points[:, 2]) * np.exp(-1j * middle)
    return middle + np.where(abs(across) > 1e-9 * abs(across).max(), np.angle(across), 0)


def _wedge(points: NDArray, blocks: list[Block]) -> tuple[list[Block], tuple[float, float]] | None:
    """Return the front face, the middle and the half angle, if this is a wedge about x."""
    y, z = points[:, 1:].mean(axis=0)
    azimuths, radii = _azimuths(points, np.arctan2(z, y)), np.hypot(*points[:, 1:].T)
    low, high = azimuths.min(), azimuths.max()
    if not _ROUNDING < high - low < _WIDEST_WEDGE:
        return None
    tolerance = (1e-3 * (high - low) + _ROUNDING) * radii + 1e-9 * radii.max()
    front, back = (
        _where(blocks, radii * abs(azimuths - side) <= tolerance) for side in (low, high)
    )
    return (front, ((low + high) / 2, (high - low) / 2)) if front and back else None


def _where(blocks: list[Block], chosen: NDArray) -> list[Block]:
    """Return the cells that have only chosen nodes."""
    masks = [(block, chosen[block.nodes].all(axis=1)) for block in blocks]
    return [Block(b.nodes[mask], b.sources[mask], b.reference) for b, mask in masks if mask.any()]


def _cells_of_dimension(grid: Grid, dimension: int, shown: NDArray) -> Grid:
    types, first = np.unique(grid.celltypes, return_index=True)
    wanted = [grid.GetCell(cell).GetCellDimension() == dimension for cell in first]
    kept = shown & np.isin(grid.celltypes, types[wanted])
    if not kept.any():
        raise InputError("has only blanked cells. Export it again.")
    return grid if kept.all() else grid.extract_cells(kept)


def _blocks(faces: Grid) -> list[Block]:
    """Sort faces by kind. Those that are no Lagrange elements are cut into triangles."""
    starts, types = np.array(faces.GetCells().GetOffsetsArray()), faces.celltypes
    nodes, counts = np.array(faces["node"])[faces.cell_connectivity], np.diff(starts)
    blocks = []
    for key in np.unique(keys := 256 * counts + types):
        cells = np.flatnonzero(keys == key)
        kind, count = CellType(types[cells[0]]), counts[cells[0]]
        if "BEZIER" in kind.name:
            raise InputError("has Bézier cells. Export linear or Lagrange cells.")
        if kind == CellType.POLYGON and count <= 4:
            reference = np.array(
                [[0, 0], [1, 0], [1, 1], [0, 1]] if count == 4 else np.eye(3)[:, 1:]
            )
        elif _is_lagrange(kind, count):
            reference = np.reshape(faces.GetCell(cells[0]).GetParametricCoords(), (-1, 3))[:, :2]
        else:
            blocks += _blocks(faces.extract_cells(cells).triangulate())
            continue
        rows = nodes[starts[cells, None] + np.arange(count)]
        blocks.append(Block(rows, np.array(faces["source"])[cells], reference.astype(float)))
    return blocks


def _is_lagrange(kind: CellType, count: int) -> bool:
    if kind == CellType.LAGRANGE_QUADRILATERAL and isqrt(count) ** 2 != count:
        raise InputError(
            "has cells whose degree differs by direction. Export them with one degree."
        )
    if kind == CellType.LAGRANGE_TRIANGLE:
        return count != 7  # which is quadratic with a bubble
    return kind in (
        CellType.TRIANGLE,
        CellType.QUADRATIC_TRIANGLE,
        CellType.PIXEL,
        CellType.QUAD,
        CellType.QUADRATIC_QUAD,
        CellType.BIQUADRATIC_QUAD,
        CellType.LAGRANGE_QUADRILATERAL,
    )
