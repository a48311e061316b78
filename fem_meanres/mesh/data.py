"""A mesh as plain arrays, with its groups. Nothing here communicates between ranks."""

import hashlib
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Literal

import numpy as np
from numpy.typing import NDArray

from fem_meanres.errors import InputError

type CellType = Literal["triangle", "quadrilateral"]
type Indices = NDArray[np.int64]
type Points = NDArray[np.float64]

# The two vertices of each edge of a cell, in Basix's order.
EDGE_VERTICES = {
    "triangle": [[1, 2], [0, 2], [0, 1]],
    "quadrilateral": [[0, 1], [0, 2], [1, 3], [2, 3]],
}


@dataclass(frozen=True, eq=False)
class Group:
    """A physical group: rows of `MeshData.edges` (dimension 1) or `MeshData.cells` (2).

    A group that gmsh knows by number alone has that number as its name.
    """

    dimension: int
    number: int
    name: str
    members: Indices

    def __str__(self) -> str:
        return self.name if self.name == str(self.number) else f'"{self.name}" ({self.number})'


@dataclass(frozen=True, eq=False)
class MeshData:
    """A plane mesh of one cell type.

    Each row of `cells` lists rows of `points`, in Basix's node order and with a positive
    Jacobian. Methods take a group by number or by name; a name may differ in letter case and
    spaces as long as only one group fits.
    """

    points: Points
    cells: Indices
    cell_type: CellType
    order: int
    groups: tuple[Group, ...]
    warnings: tuple[str, ...] = ()
    """What the file asked for that was not done."""
    ties: tuple[tuple[int, int], ...] = ()
    """The numbers of the boundaries that are periodic, in pairs. See `seams.py`."""

    def fingerprint(self) -> str:
        """A digest of the nodes, cells and groups, equal for equal meshes on any machine."""
        digest = hashlib.sha256(f"{self.cell_type} {self.points.shape} {self.cells.shape}".encode())
        digest.update(self.points.astype("<f8").tobytes())
        digest.update(self.cells.astype("<i8").tobytes())
        for group in self.groups:
            digest.update(f"{group.dimension} {group} {len(group.members)}".encode())
            digest.update(group.members.astype("<i8").tobytes())
        return digest.hexdigest()

    @property
    def edges(self) -> Indices:
        """The nodes of each edge: its lower and higher vertex, then those between, in turn."""
        return self._edge_tables[0]

    @property
    def cell_edges(self) -> Indices:
        """The rows of `edges` around each cell, in Basix's order."""
        return self._edge_tables[1]

    @cached_property
    def exterior(self) -> NDArray[np.bool_]:
        """Whether each edge lies on the boundary."""
        return np.bincount(self.cell_edges.ravel()) == 1

    @property
    def boundaries(self) -> list[Group]:
        """The groups of edges that lie wholly on the boundary."""
        return [g for g in self._groups(1) if len(g.members) and self.exterior[g.members].all()]

    @property
    def inner_curves(self) -> list[Group]:
        """The groups of edges that lie wholly inside the mesh."""
        return [g for g in self._groups(1) if len(g.members) and not self.exterior[g.members].any()]

    @property
    def regions(self) -> list[Group]:
        """The groups that hold cells."""
        return [g for g in self._groups(2) if len(g.members)]

    def curves(self, group: str | int) -> Group:
        """The group of edges with this name or number, wherever they lie."""
        return _find(group, self._groups(1), "boundary", self.boundaries)

    def boundary(self, group: str | int) -> Group:
        """The boundary with this name or number."""
        found = self.curves(group)
        if not len(found.members):
            raise InputError(
                f"The boundary {found} is empty. In gmsh, give it curves that border the mesh, or "
                "embed those of a thin wall, as in Curve{5} In Surface{1};"
            )
        inside = found.members[~self.exterior[found.members]]
        if len(inside):
            raise InputError(
                f"The group {found} is not a boundary: it runs inside the mesh, "
                f"{self._locate(inside)}. Take those curves out of it, or use one of: "
                f"{_listing(self.boundaries)}."
            )
        return found

    def region(self, group: str | int) -> Group:
        """The region with this name or number."""
        found = _find(group, self._groups(2), "region", self.regions)
        if not len(found.members):
            raise InputError(f"The region {found} is empty. In gmsh, give it a meshed surface.")
        return found

    def group_points(self, group: str | int) -> Points:
        """The nodes of a boundary or, if no boundary has this name or number, of a region."""
        if _matches(group, self._groups(1)):
            return self.points[np.unique(self.edges[self.boundary(group).members])]
        _find(group, self.groups, "group", self.boundaries + self.regions)
        return self.points[np.unique(self.cells[self.region(group).members])]

    def boundary_quadrature(self, group: str | int) -> tuple[Points, Points]:
        """Gauss points on the chords of a boundary's edges, and the outward n ds of each."""
        members, owner = self.boundary(group).members, np.empty(len(self.edges), int)
        owner[self.cell_edges] = np.arange(len(self.cells))[:, None]
        start, end = self.points[self.edges[members, :2].T]
        inward = self.points[self.cells[owner[members]]].mean(axis=1) - start
        normals = (end - start) @ [[0, 1], [-1, 0]]
        normals *= -np.sign((normals * inward).sum(axis=1, keepdims=True))
        places, weights = np.polynomial.legendre.leggauss(4)
        points = start + np.multiply.outer((1 + places) / 2, end - start)
        return np.vstack(points), np.vstack(np.multiply.outer(weights / 2, normals))

    def cells_in_box(self, box: Sequence[float]) -> Indices:
        """The cells whose midpoint lies in the box (x0, x1, y0, y1). There must be one.

        A mesh that has kept a box, by `with_box`, returns what has become of its cells.
        """
        if kept := self.kept_box(box):
            return kept.members
        x0, x1, y0, y1 = box
        x, y = self.points[self.cells[:, : len(EDGE_VERTICES[self.cell_type])]].mean(axis=1).T
        inside = np.flatnonzero((x0 <= x) & (x <= x1) & (y0 <= y) & (y <= y1))
        if not len(inside):
            raise InputError(
                f"The box [{x0:g}, {x1:g}, {y0:g}, {y1:g}] is empty: no cell has its midpoint "
                "there. Give a box [x0, x1, y0, y1] that covers part of the mesh, which reaches "
                f"from {coordinates(self.points.min(0))} to {coordinates(self.points.max(0))}."
            )
        return inside

    def with_box(self, box: Sequence[float]) -> "MeshData":
        """This mesh with a box's cells as a group, so that refining it leaves the region alone."""
        if self.kept_box(box):
            return self
        number = 1 + max((group.number for group in self.groups), default=0)
        group = Group(2, number, _box_name(box), self.cells_in_box(box))
        return replace(self, groups=(*self.groups, group))

    def kept_box(self, box: Sequence[float]) -> Group | None:
        """The group that `with_box` made, here or in the mesh that this one was refined from."""
        return next((group for group in self.regions if group.name == _box_name(box)), None)

    def check_boundaries(self, groups: Iterable[str | int]) -> None:
        """Raise unless every boundary edge is in exactly one of the groups with a condition."""
        chosen = [self.boundary(group) for group in groups]
        owner = np.full(len(self.edges), -1)
        for index, group in enumerate(chosen):
            shared = group.members[owner[group.members] >= 0]
            if len(shared):
                other = chosen[owner[shared[0]]]
                if other is group:
                    raise InputError(f"The boundary {group} has two conditions. Keep one.")
                raise InputError(
                    f"The boundaries {other} and {group} overlap, {self._locate(shared)}. "
                    "An edge takes one condition: keep one of the two, or separate them in gmsh."
                )
            owner[group.members] = index

        bare = self.exterior & (owner < 0)
        lacking = [group for group in self.boundaries if bare[group.members].any()]
        lacking = [group for group in lacking if bare[group.members].all()] or lacking
        if lacking:
            raise InputError(
                f"No condition is given on the boundary {_listing(lacking)}. "
                "Every part of the boundary needs one: add it to the case."
            )
        if bare.any():
            raise InputError(
                "Part of the boundary is in no boundary group, so it has no condition: "
                f"{self._locate(np.flatnonzero(bare))}. Put its curves in a Physical Curve. "
                "If it should be inside the flow, make the surfaces on its two sides share it."
            )

    def _groups(self, dimension: int) -> list[Group]:
        return [group for group in self.groups if group.dimension == dimension]

    def _locate(self, edges: Indices) -> str:
        start, end = self.points[self.edges[edges[0], :2]]
        first = f"from {coordinates(start)} to {coordinates(end)}"
        return f"{len(edges)} edges, the first {first}" if len(edges) > 1 else f"the edge {first}"

    @cached_property
    def _edge_tables(self) -> tuple[Indices, Indices]:
        vertices = EDGE_VERTICES[self.cell_type]
        ends = self.cells[:, vertices]
        between = self.cells[:, len(vertices) : len(vertices) * self.order]
        between = between.reshape(*ends.shape[:2], self.order - 1)
        between = np.where(ends[..., :1] < ends[..., 1:], between, between[..., ::-1])
        nodes = np.dstack([np.sort(ends, axis=2), between]).reshape(-1, self.order + 1)
        _, first, rows = np.unique(edge_keys(nodes), return_index=True, return_inverse=True)
        return nodes[first], rows.reshape(len(self.cells), -1)


def edge_keys(edges: Indices) -> Indices:
    """One integer for each edge, which does not depend on its direction."""
    return edges[:, :2].min(axis=1) * 2**32 + edges[:, :2].max(axis=1)


def coordinates(point: Points) -> str:
    """A point, as messages show it."""
    return f"({point[0]:.6g}, {point[1]:.6g})"


def _box_name(box: Sequence[float]) -> str:
    return f"box [{', '.join(f'{side + 0.0:.15g}' for side in box)}]"


def _matches(wanted: str | int, groups: Sequence[Group]) -> list[Group]:
    """The groups that fit best: by exact name, else by loose name, else by number."""
    text = _loose(str(wanted))
    numbered = [group for group in groups if text.isdecimal() and group.number == int(text)]
    if not isinstance(wanted, str):
        return numbered
    return (
        [group for group in groups if group.name == wanted]
        or [group for group in groups if _loose(group.name) == text]
        or numbered
    )


def _find(wanted: str | int, groups: Sequence[Group], kind: str, offer: Sequence[Group]) -> Group:
    matches = _matches(wanted, groups)
    if len(matches) > 1:
        raise InputError(
            f'The {kind} "{wanted}" could be any of {_listing(matches)}. Give its number.'
        )
    if not matches:
        fix = f"It has: {_listing(offer)}." if offer else "It has none: add one in gmsh."
        raise InputError(f'The mesh has no {kind} "{wanted}". {fix}')
    return matches[0]


def _loose(name: str) -> str:
    return " ".join(name.casefold().split())


def _listing(groups: Iterable[Group]) -> str:
    return ", ".join(map(str, groups))
