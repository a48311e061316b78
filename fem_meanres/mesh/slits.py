"""Cut a mesh open along curves inside it, so that they become walls of zero thickness."""

from dataclasses import replace

import numpy as np

from fem_meanres.errors import InputError
from fem_meanres.mesh.connected import pieces
from fem_meanres.mesh.data import EDGE_VERTICES, Group, Indices, MeshData
from fem_meanres.mesh.seams import identified


def slit(mesh: MeshData, group: Group) -> MeshData:
    """Give each side of a group's inner edges nodes of its own. A free end keeps a single one."""
    if mesh.exterior[group.members].all():
        return mesh
    nodes, width = mesh.cells.ravel(), mesh.cells.shape[1]
    is_cut = np.isin(nodes, mesh.edges[group.members])

    # A node is the same in two cells if it lies on an edge between them that stays closed.
    # So each place in the table of cells is linked to a joint for that node and each such edge.
    cells, sides = np.nonzero(~np.isin(mesh.cell_edges, group.members))
    places = (width * cells[:, None] + _columns_of_edges(mesh)[sides]).ravel()
    edges = np.repeat(mesh.cell_edges[cells, sides], mesh.order + 1)
    joints = np.unique(edges * len(mesh.points) + nodes[places], return_inverse=True)[1]
    fans = pieces(len(nodes) + len(places), places, len(nodes) + joints)[: len(nodes)]

    # The first fan of cells around a node keeps it, and each further one gets a copy.
    _, first, which = np.unique(fans[is_cut], return_index=True, return_inverse=True)
    numbers = nodes[is_cut][first]
    is_copy = np.ones(len(numbers), bool)
    is_copy[np.unique(numbers, return_index=True)[1]] = False
    points = np.vstack([mesh.points, mesh.points[numbers[is_copy]]])
    numbers[is_copy] = len(mesh.points) + np.arange(is_copy.sum())
    renumbered = nodes.copy()
    renumbered[is_cut] = numbers[which]
    opened = replace(mesh, points=points, cells=renumbered.reshape(mesh.cells.shape))

    def edges_of(old: Group) -> Indices:
        return np.unique(opened.cell_edges[np.isin(mesh.cell_edges, old.members)])

    if not opened.exterior[edges_of(group)].all():
        raise InputError(f"The thin wall {group} is a single edge. Mesh it with two or more.")
    groups = (replace(g, members=edges_of(g)) if g.dimension == 1 else g for g in mesh.groups)
    return replace(opened, groups=tuple(groups))


def sealed_cell(mesh: MeshData, openings: list[Group]) -> int | None:
    """Return a cell of a chamber that is cut off from the rest, and from every opening."""
    nodes = identified(mesh)[mesh.cells]
    firsts = nodes[:, 0]
    chambers = pieces(len(mesh.points), firsts.repeat(nodes.shape[1]), nodes.ravel())[firsts]
    open_edges = [edge for group in openings for edge in group.members]
    aired = chambers[np.isin(mesh.cell_edges, open_edges).any(axis=1)] if openings else chambers[:1]
    sealed = np.flatnonzero(~np.isin(chambers, aired))
    return int(sealed[0]) if len(sealed) else None


def _columns_of_edges(mesh: MeshData) -> Indices:
    """Return which of a cell's nodes lie on each of its edges."""
    vertices = np.array(EDGE_VERTICES[mesh.cell_type])
    between = len(vertices) + np.arange(len(vertices) * (mesh.order - 1))
    return np.hstack([vertices, between.reshape(len(vertices), -1)])
