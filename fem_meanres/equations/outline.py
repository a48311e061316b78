"""The boundary of a mesh as a chain of edges, for what depends on shape and not on names."""

from collections.abc import Collection, Sequence

import numpy as np
from numpy.typing import NDArray
from scipy.spatial import KDTree

from fem_meanres.equations.prescribed import BoundaryValues
from fem_meanres.io.snapshots.rim import sagittas
from fem_meanres.mesh.connected import pieces
from fem_meanres.mesh.curves import STRAIGHT, angle, directed, unit
from fem_meanres.mesh.data import MeshData

_ON_AXIS = 1e-9  # of the mesh's size; less is the rounding of a mesh file's coordinates
_PARABOLA = 20  # a parabola is at least so many times nearer to an arc than its chord is


class Outline:
    """Every boundary edge, directed so that the fluid lies on its left.

    Attributes:
        owners: The index in `boundaries` of each edge's condition.
        vertices: The rows in `mesh.points` of each edge's start and end.
        ends: Their coordinates, indexed by edge, end and direction.
        normals: The outward unit normals there, which differ if the edge is curved.
    """

    def __init__(self, mesh: MeshData, boundaries: Sequence[BoundaryValues]) -> None:
        self.mesh, self.boundaries = mesh, boundaries
        members = [mesh.boundary(boundary.name).members for boundary in boundaries]
        self.owners = np.repeat(np.arange(len(members)), [len(rows) for rows in members])

        nodes = directed(mesh, np.concatenate(members))
        self.vertices, self.ends = nodes[:, :2], mesh.points[nodes[:, :2]]
        chords = self.ends[:, 1] - self.ends[:, 0]
        self.lengths = np.linalg.norm(chords, axis=1)

        # An edge of higher order is taken as the parabola that bulges as much.
        tangents = np.stack([chords, chords], axis=1)
        if inner := nodes.shape[1] - 2:
            places = np.arange(1, inner + 1) / (inner + 1)
            offset = mesh.points[nodes[:, 2:]].mean(axis=1) - self.ends.mean(axis=1)
            bulge = offset / np.mean(places * (1 - places))
            tangents += np.stack([bulge, -bulge], axis=1)
        self.normals = unit(tangents @ [[0, -1], [1, 0]])
        self.straight = abs(angle(self.normals[:, 0], self.normals[:, 1])) < STRAIGHT

    def edges_of(self, boundaries: Collection[BoundaryValues]) -> NDArray[np.bool_]:
        """Return whether each edge belongs to one of these boundaries."""
        return np.array([boundary in boundaries for boundary in self.boundaries])[self.owners]

    def of_type(self, name: str) -> NDArray[np.bool_]:
        return self.edges_of([b for b in self.boundaries if b.keys.type == name])

    def stretches(self, chosen: NDArray[np.bool_]) -> list[NDArray]:
        """Return the edges of each connected piece of the chosen edges."""
        edges, size = np.flatnonzero(chosen), len(self.mesh.points)
        start, end = self.vertices[edges].T
        numbers = pieces(size, start, end)[start]
        return [edges[numbers == number] for number in np.unique(numbers)]

    def on_axis(self) -> NDArray[np.bool_]:
        """Return whether each end of each edge has y = 0."""
        return abs(self.ends[..., 1]) <= _ON_AXIS * np.ptp(self.mesh.points, axis=0).max()


def chord_errors(mesh: MeshData, points: NDArray) -> NDArray:
    """Return how far the mesh's boundary near each point may lie from the true one."""
    segments = mesh.edges[mesh.exterior, :2]
    errors = sagittas(mesh.points, segments)
    if mesh.order > 1:
        errors /= _PARABOLA
    return errors[KDTree(mesh.points[segments].mean(axis=1)).query(points)[1]]
