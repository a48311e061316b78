"""Bend a mesh's boundary edges onto their curve, without tangling the cells behind them."""

from dataclasses import replace

import basix
import numpy as np
from numpy.typing import NDArray
from scipy import sparse
from scipy.sparse.linalg import spsolve

from fem_meanres.mesh.curves import bulges
from fem_meanres.mesh.data import Indices, MeshData, Points, coordinates
from fem_meanres.mesh.nodes import geometry_element, raised
from fem_meanres.mesh.seams import twin_edges

# Shares of its Jacobian that a cell keeps, at the point where it keeps least.
_SQUEEZED = 0.5  # below this, its inner edges give way
_CRUSHED = 0.05  # below this even then, its edges bend less than they should
_RELENT = 0.8  # and by this factor at a time


def curved(mesh: MeshData) -> MeshData:
    """Return a mesh of second order whose boundary follows the curves that `mesh` has as polygons.

    Cells, vertices, edges and groups keep their numbers, and true corners stay sharp. A mesh of
    higher order, or with no such curve, is returned itself.
    """
    if mesh.order > 1 or not (steps := bulges(mesh)).any():
        return mesh
    points = np.vstack([mesh.points, mesh.points[mesh.edges].mean(axis=1)])
    if mesh.cell_type == "quadrilateral":
        points = np.vstack([points, mesh.points[mesh.cells].mean(axis=1)])
    smooth = bent(replace(mesh, points=points, cells=raised(mesh, 2), order=2), steps)

    middles, wanted = smooth.edges[:, 2], np.linalg.norm(steps, axis=1)
    moved = np.linalg.norm(smooth.points[middles] - points[middles], axis=1)
    if not len(short := np.flatnonzero(moved < (1 + _RELENT) / 2 * wanted)):
        return smooth
    warning = (
        f"The boundary at {coordinates(points[middles[short[0]]])}, and {len(short)} of its edges "
        "in all, is bent only part of the way to its curve, or cells would tangle. Mesh it more "
        "finely there, and give no quadrilateral two edges on one curve."
    )
    return replace(smooth, warnings=(*mesh.warnings, warning))


def bent(mesh: MeshData, steps: Points, least: float = _CRUSHED) -> MeshData:
    """Move the middle node of each boundary edge of a second-order mesh by its row of `steps`.

    Inner edges stay, except those of cells too thin for that, as in a boundary layer. A cell that
    would still keep less than the share `least` of its Jacobian has its steps shortened, and so
    have their twins across a seam.
    """
    steps, free = steps.copy(), np.zeros(len(steps), bool)
    while True:
        giving = np.unique(mesh.cell_edges[_squeezed(mesh, steps, _SQUEEZED)])
        giving = giving[~mesh.exterior[giving] & ~free[giving]]
        if not len(giving):
            break
        free[giving] = True
        steps[free] = _smoothest(mesh, steps, free)
    twins = twin_edges(mesh)
    while len(crushed := _squeezed(mesh, steps, least)):
        too_long = np.zeros(len(steps), bool)
        too_long[mesh.cell_edges[crushed]] = True
        too_long[twins] = too_long[twins].any(axis=0)
        steps[too_long] *= _RELENT

    shifts = np.zeros_like(mesh.points)
    shifts[mesh.cells] = _spread(mesh) @ steps[mesh.cell_edges]
    return replace(mesh, points=mesh.points + shifts)


def _spread(mesh: MeshData) -> NDArray:
    """Return how far each node of a cell moves with the middle of each of its edges."""
    sides = mesh.cell_edges.shape[1]
    centre = np.full((mesh.cells.shape[1] - 2 * sides, sides), 0.5)
    return np.vstack([np.zeros((sides, sides)), np.eye(sides), centre])


def _gradients(mesh: MeshData, at: NDArray) -> NDArray:
    """Return the shape functions' reference gradients, indexed by point, direction and node."""
    table = np.asarray(geometry_element(mesh.cell_type, 2).tabulate(1, at))
    return table[1:, :, :, 0].transpose(1, 0, 2)


def _nodes(mesh: MeshData, cells: Indices) -> NDArray:
    return (mesh.points[mesh.cells[cells]] - mesh.points[mesh.cells[cells, :1]])[:, None]


def _squeezed(mesh: MeshData, steps: Points, share: float) -> Indices:
    """Return the cells in which these steps leave less than a share of the Jacobian somewhere."""
    cells = np.flatnonzero(steps.any(axis=1)[mesh.cell_edges].any(axis=1))
    shape = basix.CellType[mesh.cell_type]
    samples = basix.create_lattice(shape, 4, basix.LatticeType.equispaced, True)
    gradients, nodes = _gradients(mesh, np.asarray(samples)), _nodes(mesh, cells)
    moved = nodes + (_spread(mesh) @ steps[mesh.cell_edges[cells]])[:, None]
    kept = np.linalg.det(gradients @ moved) / np.linalg.det(gradients @ nodes)
    return cells[kept.min(axis=1) < share]


def _smoothest(mesh: MeshData, steps: Points, free: NDArray[np.bool_]) -> Points:
    """Return the steps of the free edges that make ∫|∇d|² least, for the displacement d."""
    cells = np.flatnonzero(free[mesh.cell_edges].any(axis=1))
    at, weights = map(np.asarray, basix.make_quadrature(basix.CellType[mesh.cell_type], 4))
    gradients = _gradients(mesh, at)
    jacobians = gradients @ _nodes(mesh, cells)
    slopes = np.linalg.inv(jacobians) @ (gradients @ _spread(mesh))
    local = np.einsum("cq,cqdi,cqdj->cij", weights * np.linalg.det(jacobians), slopes, slopes)

    edges = mesh.cell_edges[cells]
    rows, columns = np.broadcast_arrays(edges[:, :, None], edges[:, None, :])
    entries = local.ravel(), (rows.ravel(), columns.ravel())
    stiffness = sparse.csr_array(entries, shape=(len(free), len(free)))[free]
    return spsolve(stiffness[:, free], -stiffness[:, ~free] @ steps[~free])
