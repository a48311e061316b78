"""Geometric checks that a mesh must pass before anything is assembled on it."""

import basix
import numpy as np
from numpy.typing import NDArray

from fem_meanres.errors import InputError
from fem_meanres.mesh.data import EDGE_VERTICES, CellType, Indices, MeshData, Points, coordinates
from fem_meanres.mesh.nodes import geometry_element

# Lengths below this share of the mesh's extent are rounding error.
_TOLERANCE = 1e-10
# So are those below this share of its distance from the origin: the last two of 16 digits.
_LAST_DIGITS = 1e-14


def plane_points(points: Points, axisymmetric: bool) -> Points:
    """The x and y of points in a plane z = constant, with the axis at exactly y = 0."""
    if not np.isfinite(points).all():
        raise InputError("a node has a coordinate that is NaN or infinite. Mesh it again.")
    extent = np.ptp(points, axis=0)
    tolerance = max(_TOLERANCE * extent.max(), _LAST_DIGITS * abs(points).max())
    if extent[2] > tolerance:
        raise InputError(
            f"it does not lie in a plane z = constant: z goes from {points[:, 2].min():g} to "
            f"{points[:, 2].max():g}. Draw it in the x-y plane, with x along the axis."
        )
    plane = points[:, :2].copy()
    if axisymmetric:
        radius = plane[:, 1]
        radius[abs(radius) <= tolerance] = 0
        if radius.min() < 0:
            raise InputError(
                f"it reaches r < 0, at {coordinates(plane[radius.argmin()])}. An axisymmetric "
                "flow has its axis along x and r = y: mesh only y ≥ 0, or make the flow planar."
            )
    return plane


def clockwise(points: Points, cells: Indices, cell_type: CellType, order: int) -> bool:
    """Whether the cells of one surface run clockwise. They must be valid and all agree."""
    shape, element = basix.CellType[cell_type], geometry_element(cell_type, order)
    samples = basix.create_lattice(shape, 3 * order - 2, basix.LatticeType.equispaced, True)
    nodes = points[cells] - points[cells[:, :1]]
    signs = []
    for gradients in np.asarray(element.tabulate(1, samples))[1:, :, :, 0].transpose(1, 0, 2):
        jacobian = gradients @ nodes
        determinant = np.linalg.det(jacobian)
        flat = abs(determinant) <= 1e-12 * (jacobian**2).sum(axis=(1, 2))
        signs.append(np.where(flat, 0, np.sign(determinant)).astype(np.int8))
    low, high = np.min(signs, axis=0), np.max(signs, axis=0)

    def refuse(bad: NDArray[np.bool_], fault: str, fix: str) -> None:
        if bad.any():
            where = coordinates(points[cells[bad.argmax()]].mean(axis=0))
            raise InputError(f"it has {fault}: {bad.sum()} in all, the first at {where}. {fix}.")

    refuse((low == 0) & (high == 0), "degenerate cells, with no area", "Mesh it again")
    refuse(
        (low != high),
        "non-convex cells" if order == 1 else "non-convex or tangled curved cells",
        "Refine the mesh there" + (", or set Mesh.HighOrderOptimize = 2" if order > 1 else ""),
    )
    majority = 1 if low.sum() >= 0 else -1
    refuse(low != majority, "inverted cells", "Check the surface's curve loops and mesh it again")
    return majority < 0


def check_overlap(data: MeshData) -> None:
    """Raise if two cells lie on the same side of an edge."""
    vertices = data.cells[:, EDGE_VERTICES[data.cell_type]]
    anticlockwise = {"triangle": [1, -1, 1], "quadrilateral": [1, -1, 1, -1]}[data.cell_type]
    side = np.sign(vertices[..., 1] - vertices[..., 0]) * anticlockwise > 0
    uses = np.bincount((2 * data.cell_edges + side).ravel())
    if uses.max() > 1:
        where = coordinates(data.points[data.edges[uses.argmax() // 2]].mean(axis=0))
        raise InputError(
            f"it has inverted or overlapping cells at {where}. "
            "Check that its surfaces do not overlap, and mesh it again."
        )
