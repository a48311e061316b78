"""Halve chosen edges of a mesh, and split its cells so that no node hangs.

A quadrilateral is cut from an edge to the opposite one, so whole strips of cells split together.
A triangle always has its longest edge among those halved, so no angle ever falls below half the
first mesh's least. Each child is a piece of its parent's map, so it is curved alike and untangled.

DOLFINx refines only triangles with straight edges, and gmsh only the whole of a mesh.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from fem_meanres.mesh.bending import bent
from fem_meanres.mesh.connected import pieces
from fem_meanres.mesh.curves import STRAIGHT, angle, arc_steps
from fem_meanres.mesh.data import EDGE_VERTICES, Indices, MeshData, Points, edge_keys
from fem_meanres.mesh.nodes import geometry_element, raised
from fem_meanres.mesh.seams import twin_edges

type Marks = NDArray[np.bool_]

_EQUAL = 1e-6  # edges whose lengths differ by less are equally long, whatever the round-off
_KEPT = 0.3  # of its Jacobian: no cell gives up more, for a move as small as from parabola to arc
_DIGITS = 12  # of a shape function's value, so that 0 and 1/2 are exact


class Split(NamedTuple):
    mesh: MeshData
    parents: Indices
    """For each cell, the row of the cell that it is part of."""


def strips(mesh: MeshData) -> Indices:
    """Return the number of the strip of quadrilaterals that each edge lies across."""
    one, opposite = mesh.cell_edges[:, [0, 1]].ravel(), mesh.cell_edges[:, [3, 2]].ravel()
    one, opposite = np.hstack([[one, opposite], twin_edges(mesh)])
    return pieces(len(mesh.edges), one, opposite)


def closure(mesh: MeshData, edges: Marks) -> Marks:
    """Return the marked edges, with those that must be halved if they are."""
    if mesh.cell_type == "quadrilateral":
        strip = strips(mesh)
        return np.isin(strip, strip[edges])
    edges = edges.copy()
    longest = mesh.cell_edges[np.arange(len(mesh.cells)), _longest(mesh)]
    twins = twin_edges(mesh)
    while True:
        count = edges.sum()
        edges[twins] = edges[twins].any(axis=0)
        edges[longest[edges[mesh.cell_edges].any(axis=1)]] = True
        if edges.sum() == count:
            return edges


def halved_everywhere(mesh: MeshData) -> MeshData:
    return split(mesh, np.ones(len(mesh.edges), bool)).mesh


def split(mesh: MeshData, edges: Marks) -> Split:
    """Halve the marked edges and their `closure`. Groups pass to the children of their members."""
    edges, sides = closure(mesh, edges), mesh.cell_edges.shape[1]
    parents, corners = _children(mesh, edges)

    # A child's vertices are among its parent's sites: vertices, middles of edges, and the centre.
    middles = len(mesh.points) + np.arange(len(edges))
    centres = middles[-1] + 1 + np.arange(len(mesh.cells))
    sites = np.column_stack([mesh.cells[:, :sides], middles[mesh.cell_edges], centres])
    used, vertices = np.unique(sites[parents[:, None], corners], return_inverse=True)
    straight = replace(mesh, points=np.empty((len(used), 2)), cells=vertices, order=1)
    cells = raised(straight, mesh.order)
    points = np.empty((cells.max() + 1, 2))
    points[cells] = _nodes_of_children(mesh, parents, corners)
    fine = replace(mesh, points=points, cells=cells)

    # The one or two edges that each old edge has become.
    start, end = mesh.edges[:, :2].T
    parts = [start, np.where(edges, middles, end)], [np.where(edges, middles, start), end]
    keys = [edge_keys(np.searchsorted(used, np.column_stack(part))) for part in parts]
    heirs = np.searchsorted(edge_keys(fine.edges), np.column_stack(keys))

    def inherited(dimension: int, members: Indices) -> Indices:
        if dimension == 1:
            return np.unique(heirs[members])
        return np.flatnonzero(np.isin(parents, members))

    groups = tuple(replace(g, members=inherited(g.dimension, g.members)) for g in mesh.groups)
    fine = replace(fine, groups=groups)
    if mesh.order == 2:
        halved = edges & mesh.exterior
        fine = _on_circles(fine, heirs[halved], mesh.points[mesh.edges[halved]])
    return Split(fine, parents)


def _longest(mesh: MeshData) -> Indices:
    """Return which of each triangle's edges is the longest."""
    start, end = mesh.points[mesh.edges[:, :2].T]
    lengths = np.linalg.norm(end - start, axis=1)[mesh.cell_edges]
    return (lengths >= (1 - _EQUAL) * lengths.max(axis=1, keepdims=True)).argmax(axis=1)


def _children(mesh: MeshData, edges: Marks) -> tuple[Indices, Indices]:
    """Return each child's parent, and which of that parent's sites are its vertices."""
    marks = edges[mesh.cell_edges]
    if mesh.cell_type == "triangle":
        ways, cut = np.column_stack([marks, _longest(mesh)]), _cut_triangle
    else:
        ways, cut = marks.astype(int), _cut_quadrilateral
    distinct, which = np.unique(ways, axis=0, return_inverse=True)
    parents, corners = [], []
    for number, way in enumerate(distinct.tolist()):
        cells, children = np.flatnonzero(which == number), cut(way)
        parents.append(np.repeat(cells, len(children)))
        corners.append(np.tile(children, (len(cells), 1)))
    order = np.argsort(np.concatenate(parents), kind="stable")
    return np.concatenate(parents)[order], np.concatenate(corners)[order]


def _cut_triangle(way: list[int]) -> list[list[int]]:
    """Vertex a faces the longest edge, and site 3 + k is the middle of the edge that faces k."""
    *halved, a = way
    b, c = (a + 1) % 3, (a + 2) % 3
    bc, ca, ab = 3 + a, 3 + b, 3 + c
    if not any(halved):
        return [[0, 1, 2]]
    if all(halved):
        return [[a, ab, ca], [ab, b, bc], [ca, bc, c], [bc, ca, ab]]
    beside_b = [[a, ab, bc], [ab, b, bc]] if halved[c] else [[a, b, bc]]
    beside_c = [[a, bc, ca], [ca, bc, c]] if halved[b] else [[a, bc, c]]
    return beside_b + beside_c


def _cut_quadrilateral(way: list[int]) -> list[list[int]]:
    site = [[0, 4, 1], [5, 8, 6], [2, 7, 3]]  # by the second and the first reference coordinate
    xs, ys = ([(0, 1), (1, 2)] if halved else [(0, 2)] for halved in way[:2])
    return [[site[j][i] for j in y for i in x] for y in ys for x in xs]


def _nodes_of_children(mesh: MeshData, parents: Indices, corners: Indices) -> Points:
    """Evaluate each parent's map at its children's nodes."""
    linear, element = (geometry_element(mesh.cell_type, order) for order in (1, mesh.order))
    vertices = np.asarray(linear.points)
    middles = vertices[EDGE_VERTICES[mesh.cell_type]].mean(axis=1)
    sites = np.vstack([vertices, middles, vertices.mean(axis=0)])
    blend = np.asarray(linear.tabulate(0, np.asarray(element.points)))[0, :, :, 0]

    nodes = np.empty((len(parents), mesh.cells.shape[1], 2))
    distinct, which = np.unique(corners, axis=0, return_inverse=True)
    for number, child in enumerate(distinct):
        weights = np.asarray(element.tabulate(0, blend @ sites[child]))[0, :, :, 0]
        weights = weights.round(_DIGITS)
        old = mesh.points[mesh.cells[parents[which == number]]]
        # Counting from the nearest old node keeps a boundary such as y = 1 exactly so.
        for k, row in enumerate(weights):
            origin = old[:, row.argmax()]
            nodes[which == number, k] = origin + row @ (old - origin[:, None])
    return nodes


def _on_circles(mesh: MeshData, halves: Indices, parents: Points) -> MeshData:
    """Move the halves of curved edges from their parent's parabola to the circle on its nodes."""
    start, end, middle = parents.transpose(1, 0, 2)
    turns = angle(middle - start, end - middle)
    curvature = 2 * np.sin(turns) / np.linalg.norm(end - start, axis=1)
    steps = np.zeros((len(mesh.edges), 2))
    for rows, first, last in ((halves[:, 0], start, middle), (halves[:, 1], middle, end)):
        on_arc = (first + last) / 2 + arc_steps(last - first, curvature)
        steps[rows] = (on_arc - mesh.points[mesh.edges[rows, 2]]) * (abs(turns) > STRAIGHT)[:, None]
    return bent(mesh, steps, _KEPT) if steps.any() else mesh
