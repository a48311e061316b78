"""Periodic boundaries: two groups of edges, of which one is the other shifted."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree

from fem_meanres.errors import InputError
from fem_meanres.mesh.connected import pieces
from fem_meanres.mesh.data import Group, Indices, MeshData, Points, coordinates, edge_keys

_MATCH = 1e-3  # of the shortest edge: nodes this near are the same, as written with six digits
_FIX = "Make the meshes match, as Periodic Curve{2} = {1} Translate{dx, dy, 0}; does in gmsh."


class Seam(NamedTuple):
    shift: Points
    """From the first side to the second."""
    nodes: Indices
    """A row for each side, in which twins stand one above the other. So do those of `edges`."""
    edges: Indices


def tied(mesh: MeshData, one: Group, other: Group) -> MeshData:
    """Return the mesh with these two boundaries as a seam, or say where they do not match."""
    tie = min(one.number, other.number), max(one.number, other.number)
    if tie in mesh.ties:
        return mesh
    mesh = replace(mesh, ties=tuple(sorted([*mesh.ties, tie])))
    ends = identified(mesh)[mesh.edges[:, :2]]
    distinct = len(mesh.edges) - twin_edges(mesh).shape[1]
    if (ends[:, 0] == ends[:, 1]).any() or len(np.unique(edge_keys(ends))) != distinct:
        raise InputError(
            f"Between {one} and {other} there must be at least three cells. Refine the mesh."
        )
    return mesh


def seams_of(mesh: MeshData) -> list[Seam]:
    return [_matched(mesh, *map(mesh.boundary, tie)) for tie in mesh.ties]


def twin_edges(mesh: MeshData) -> Indices:
    return np.hstack([np.zeros((2, 0), int), *(seam.edges for seam in seams_of(mesh))])


def identified(mesh: MeshData) -> Indices:
    """Return for each node the first of those that are the same, across any seams."""
    size = len(mesh.points)
    if not mesh.ties:
        return np.arange(size)
    one, other = np.hstack([seam.nodes for seam in seams_of(mesh)])
    labels = pieces(size, one, other)
    return np.unique(labels, return_index=True)[1][labels]


def _matched(mesh: MeshData, one: Group, other: Group) -> Seam:
    sides = [np.unique(mesh.edges[group.members]) for group in (one, other)]
    here, there = (mesh.points[nodes] for nodes in sides)
    shift = (there.min(axis=0) + there.max(axis=0) - here.min(axis=0) - here.max(axis=0)) / 2
    start, end = mesh.points[mesh.edges[one.members, :2].T]
    tolerance = _MATCH * np.linalg.norm(end - start, axis=1).min()
    if not np.linalg.norm(shift) > tolerance:
        raise InputError(f"{other} is not {one} shifted, so the two cannot be periodic.")
    _check_twins(other, there, one, here, -shift, tolerance)
    _check_twins(one, here, other, there, shift, tolerance)

    middles = [mesh.points[mesh.edges[g.members, :2]].mean(axis=1) for g in (one, other)]
    opposites = other.members[KDTree(middles[1]).query(middles[0] + shift)[1]]
    # Twins are found edge by edge, since a thin wall's faces have nodes in the same place.
    own, theirs = mesh.edges[one.members], mesh.edges[opposites]
    gaps = mesh.points[own][:, :, None] + shift - mesh.points[theirs][:, None]
    twins = np.take_along_axis(theirs, np.linalg.norm(gaps, axis=-1).argmin(axis=2), axis=1)
    nodes = np.unique([own.ravel(), twins.ravel()], axis=1)
    return Seam(shift, nodes, np.array([one.members, opposites]))


def _check_twins(
    side: Group, points: Points, opposite: Group, others: Points, shift: Points, tolerance: float
) -> None:
    """Raise unless each of a side's points, once shifted, is among those of the opposite side."""
    misses = KDTree(others).query(points + shift)[0]
    if misses.max() > tolerance:
        point = points[misses.argmax()]
        raise InputError(
            f"The node of {side} at {coordinates(point)} has no twin on {opposite}, where the "
            f"nearest is {misses.max():.3g} from {coordinates(point + shift)}. They have "
            f"{len(points)} and {len(others)} nodes. {_FIX} A rotation is not supported."
        )
