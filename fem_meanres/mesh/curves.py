"""The curve that a chain of straight boundary edges stands for, and its true corners."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from fem_meanres.mesh.data import Indices, MeshData, Points
from fem_meanres.mesh.seams import twin_edges

STRAIGHT = 1e-6  # radians; less is the rounding of a mesh file's coordinates

_GENTLE = np.radians(30)  # a turn up to this is a curve's if one neighbour turns likewise
_SHARP = np.radians(65)  # and up to this if both do: gmsh may give a circle as few as six edges
_LIKEWISE = 1 / 4  # of a vertex's turn; refining a mesh takes a true corner's neighbours below it


class Joints(NamedTuple):
    """Vertices at which a boundary goes on smoothly, each between two of the edges given."""

    vertices: Indices
    before: Indices
    after: Indices
    turns: NDArray[np.float64]
    """The anticlockwise angle from the edge before to the edge after."""


def smooth_joints(points: Points, edges: Indices) -> Joints:
    """Return the vertices between directed straight edges that are not true corners."""
    start, end = edges.T
    arriving, leaving = np.full((2, len(points)), -1)
    arriving[end] = leaving[start] = np.arange(len(edges))
    count = np.bincount(edges.ravel(), minlength=len(points))
    joints = np.flatnonzero((arriving >= 0) & (leaving >= 0) & (count == 2))
    before, after = arriving[joints], leaving[joints]

    chords = points[end] - points[start]
    signed = angle(chords[before], chords[after])
    turn = abs(signed)
    turns = np.full(len(points), np.nan)  # stays so at a stretch's end and at a sharp corner
    turns[joints] = np.where(turn < _SHARP, turn, np.nan)
    beside = turns[start[before]], turns[end[after]]
    evidence = np.where(turn < _GENTLE, np.fmax(*beside), np.fmin(*beside))
    smooth = (turn < _SHARP) & (evidence >= _LIKEWISE * turn)
    return Joints(joints[smooth], before[smooth], after[smooth], signed[smooth])


def bulges(mesh: MeshData) -> Points:
    """Return the step from the middle of each straight edge of the mesh to its curve.

    An edge takes the mean curvature of the circles through each of its ends and that end's two
    neighbours. An end at a corner has no say, nor has one at which a straight line begins. The two
    sides of a seam take the mean of their steps, which differ if only one runs on into a wall.
    """
    rows = np.flatnonzero(mesh.exterior)
    edges = directed(mesh, rows)[:, :2]
    start, end = mesh.points[edges.T]
    joints = smooth_joints(mesh.points, edges)

    on_line = (start[:, 1] == 0) & (end[:, 1] == 0) & (mesh.points[:, 1].min() == 0)  # an axis
    flat = abs(joints.turns) < STRAIGHT
    on_line[joints.before[flat]] = on_line[joints.after[flat]] = True
    curving = ~(on_line[joints.before] | on_line[joints.after])
    _, before, after, turns = (column[curving] for column in joints)

    at_joints = 2 * np.sin(turns) / np.linalg.norm(end[after] - start[before], axis=1)
    sides = np.r_[before, after]
    votes = np.bincount(sides, minlength=len(rows)).clip(min=1)
    curvature = np.bincount(sides, np.tile(at_joints, 2), len(rows)) / votes

    steps = np.zeros((len(mesh.edges), 2))
    steps[rows] = arc_steps(end - start, curvature)
    twins = twin_edges(mesh)
    steps[twins] = steps[twins].mean(axis=0)
    return steps


def arc_steps(chords: Points, curvature: NDArray) -> Points:
    """Return the step from the middle of each chord to its arc, which turns left if positive.

    An arc that subtends 2α stands off its chord c by (c/2) tan(α/2).
    """
    sine = curvature * np.linalg.norm(chords, axis=1) / 2
    alpha = np.arcsin(sine.clip(-np.sin(_SHARP), np.sin(_SHARP)))
    return chords @ [[0, -1], [1, 0]] * np.tan(alpha / 2)[:, None] / 2


def directed(mesh: MeshData, edges: Indices) -> Indices:
    """Return the nodes of boundary edges, with the vertices in anticlockwise order."""
    cell_of = np.empty(len(mesh.edges), int)
    cell_of[mesh.cell_edges] = np.arange(len(mesh.cells))[:, None]
    corners = mesh.cell_edges.shape[1]
    inside = mesh.points[mesh.cells[cell_of[edges], :corners]].mean(axis=1)
    nodes = mesh.edges[edges]
    start, end = mesh.points[nodes[:, :2].T]
    backwards = angle(end - start, inside - start) < 0
    nodes[backwards, :2] = nodes[backwards, 1::-1]
    return nodes


def unit(vectors: NDArray) -> NDArray:
    return vectors / np.linalg.norm(vectors, axis=-1, keepdims=True)


def angle(first: NDArray, second: NDArray) -> NDArray:
    """Return the anticlockwise angle from one plane vector to another."""
    cross = first[..., 0] * second[..., 1] - first[..., 1] * second[..., 0]
    return np.arctan2(cross, (first * second).sum(axis=-1))
