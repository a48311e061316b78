"""Find the cell that holds a point."""

from typing import NamedTuple

import numpy as np
from dolfinx import geometry
from dolfinx.mesh import Mesh
from mpi4py import MPI
from numpy.typing import NDArray

_PADDING = 1e-6  # of the mesh's extent: a point on a wall may be typed with six digits
_OUTSIDE = 1e-3  # of a cell, whose curved side only approximates the wall
_ROUND_OFF = 1e-9  # of a cell: a point this near to an edge is in the cells on both sides


class Place(NamedTuple):
    cell: int | None
    """On the one rank that owns it; None on the others."""
    reference: NDArray
    """The point in the cell's own coordinates, as a row."""


def places_of(mesh: Mesh, points: NDArray) -> list[Place | None]:
    """Return the place of each point, or None on every rank for one that is not in the mesh.

    Of several cells that hold a point, the first in the mesh file counts, on any number of ranks.
    """
    comm, topology, corners = mesh.comm, mesh.topology, mesh.geometry.x
    x = np.pad(points, ((0, 0), (0, 3 - points.shape[1])))
    extent = comm.allreduce(np.ptp(corners, axis=0).max() if len(corners) else 0, MPI.MAX)
    tree = geometry.bb_tree(mesh, topology.dim, padding=_PADDING * extent)
    candidates = geometry.compute_collisions_points(tree, x)
    owned = topology.index_map(topology.dim).size_local
    places: list[Place | None] = []
    for number, point in enumerate(x):
        found = {}
        for cell in (cell for cell in candidates.links(number) if cell < owned):
            outside, reference = _pulled_back(mesh, cell, point)
            found[outside, int(topology.original_cell_index[cell])] = Place(cell, reference)
        best = min(comm.allgather(min(found, default=(np.inf, -1))))
        places.append(None if best[0] > _OUTSIDE else found.get(best, Place(None, np.zeros(0))))
    return places


def _pulled_back(mesh: Mesh, cell: int, point: NDArray) -> tuple[float, NDArray]:
    """Return how far a point is outside a cell, and where it is, in the cell's own coordinates."""
    shape = mesh.geometry
    nodes = np.ascontiguousarray(shape.x[shape.dofmaps[0][cell], : shape.dim])
    origin, size = nodes[0], np.ptp(nodes, axis=0).max()
    try:
        reference = shape.cmaps[0].pull_back(
            (point[None, : shape.dim] - origin) / size, (nodes - origin) / size
        )
    except RuntimeError:  # Newton's method fails far outside a curved cell
        return np.inf, np.zeros(0)
    beyond = (reference.sum() if mesh.ufl_cell().is_simplex else reference.max()) - 1
    return float(max(beyond, -reference.min(), _ROUND_OFF)), reference
