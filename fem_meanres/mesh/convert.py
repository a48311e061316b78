"""Turn what gmsh holds into a checked mesh of one cell type."""

from collections import Counter
from dataclasses import replace
from typing import cast

import numpy as np

from fem_meanres.errors import InputError
from fem_meanres.mesh import cell_checks, nodes
from fem_meanres.mesh.data import CellType, Group, Indices, MeshData, coordinates, edge_keys
from fem_meanres.mesh.session import Block, RawMesh


def convert(raw: RawMesh, axisymmetric: bool) -> MeshData:
    """Check the mesh, number its nodes from zero and bring its cells to one type and sense."""
    surfaces = [block for block in raw.blocks if block.dimension == 2]
    order = _check_contents(raw, surfaces)
    tags = np.unique(np.concatenate([block.nodes.ravel() for block in surfaces]))
    by_tag = np.argsort(raw.tags)
    rows = _positions(raw.tags[by_tag], tags)
    if rows.min() < 0:
        raise InputError("a cell refers to a node that is missing. It is damaged: save it again.")
    points = cell_checks.plane_points(raw.points[by_tag[rows]], axisymmetric)

    mixed = len({block.shape for block in surfaces}) > 1
    cell_type = "triangle" if mixed else cast(CellType, surfaces[0].shape)
    parts = []
    for block in surfaces:
        shape, places = cast(CellType, block.shape), np.array(block.places)
        part = _positions(tags, block.nodes)
        points, part = nodes.in_basix_order(points, part, places, shape, order)
        if cell_checks.clockwise(points, part, shape, order):
            part = nodes.reversed_cells(part, shape, order)
        if shape != cell_type:
            part = nodes.halved(part, order)
            cell_checks.clockwise(points, part, cell_type, order)  # a curved half may be tangled
        parts.append(part)

    cells, rows = _merge_repeats(np.concatenate(parts))
    data = MeshData(points, cells, cell_type, order, ())
    cell_checks.check_overlap(data)

    ends = np.cumsum([len(part) for part in parts])
    members = list(zip(surfaces, np.split(rows, ends[:-1]), strict=True))
    keys, strays = edge_keys(data.edges), []
    for block in raw.blocks:
        if block.dimension == 1:
            edges = _positions(keys, edge_keys(_positions(tags, block.nodes)))
            members.append((block, edges[edges >= 0]))
            if (edges < 0).any():
                strays.append(replace(block, nodes=block.nodes[edges < 0]))
    groups = _groups(raw, members)
    return replace(data, groups=groups, warnings=_stray_warnings(raw, groups, strays))


def _check_contents(raw: RawMesh, surfaces: list[Block]) -> int:
    """Check that there are groups, and cells of one order. Return that order."""
    if not any(block.groups for block in raw.blocks if block.dimension == 1) and surfaces:
        if any(dimension == 1 for dimension, _, _ in raw.groups):
            raise InputError(
                "its physical groups of curves are all empty. Version 2.2 loses them if "
                "Mesh.SaveAll is set: save it again without that option, or as version 4.1."
            )
        raise InputError(
            "it has no physical groups of curves, so its boundaries cannot be told apart. In the "
            '.geo file, add one for each boundary, as in Physical Curve("inlet") = {1, 2}; and '
            'one for the flow, as in Physical Surface("fluid") = {1}; then mesh it again.'
        )
    if not surfaces:
        raise InputError(
            "it has no triangles or quadrilaterals. gmsh saves only the cells in physical groups: "
            'add a surface and its group, as in Physical Surface("fluid") = {1}; then mesh in 2-D.'
        )
    orders = sorted({block.order for block in surfaces})
    if len(orders) > 1:
        raise InputError(
            f"its cells have order {' and '.join(map(str, orders))}. "
            "Mesh it again with one Mesh.ElementOrder throughout."
        )
    return orders[0]


def _positions(ordered: Indices, values: Indices) -> Indices:
    """Where each value is in a sorted array, or −1 if it is absent."""
    positions = np.searchsorted(ordered, values).clip(max=len(ordered) - 1)
    return np.where(ordered[positions] == values, positions, -1)


def _merge_repeats(cells: Indices) -> tuple[Indices, Indices]:
    """The distinct cells, in order, and each cell's row among them.

    MSH 2.2 repeats a cell for every group that it is in.
    """
    _, first, inverse = np.unique(cells, axis=0, return_index=True, return_inverse=True)
    kept = np.sort(first)
    return cells[kept], np.searchsorted(kept, first[inverse.ravel()])


def _stray_warnings(
    raw: RawMesh, groups: tuple[Group, ...], strays: list[Block]
) -> tuple[str, ...]:
    """Name the groups that lose only some of their edges. An empty one is refused if it is used."""
    warnings = []
    for group in groups:
        lost = [block.nodes for block in strays if group.number in block.groups]
        if group.dimension == 1 and len(group.members) and lost:
            middle = raw.points[np.isin(raw.tags, lost[0][0])].mean(axis=0)
            warnings.append(
                f"the group {group} has edges that border no cell, and are left out: "
                f"{sum(map(len, lost))} in all, the first at {coordinates(middle)}. If they are a "
                "thin wall, embed its curves, as in Curve{5} In Surface{1};"
            )
    return tuple(warnings)


def _groups(raw: RawMesh, members: list[tuple[Block, Indices]]) -> tuple[Group, ...]:
    """The groups of curves and surfaces. One whose name is not its own goes by its number."""
    uses = Counter((dimension, name) for dimension, _, name in raw.groups)
    groups = []
    for dimension, number, name in sorted(raw.groups):
        if dimension in (1, 2):
            parts = [rows for b, rows in members if b.dimension == dimension and number in b.groups]
            rows = np.unique(np.concatenate([np.empty(0, np.int64), *parts]))
            named = name.strip() and uses[dimension, name] == 1
            groups.append(Group(dimension, number, name if named else str(number), rows))
    return tuple(groups)
