"""Interpolate on another solver's plane cells, to round-off however thin or curved they are.

VTK's probe takes a point to be in any cell within a share of the cell's diagonal, which in a
boundary layer is many cells away. It also cuts cells of high order into linear ones. So the
cell's own map is inverted here, and the result is a matrix that serves every snapshot.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from fem_meanres.io.snapshots.rim import nearest_on_segments, sagittas

_INSIDE = 1e-8  # in a cell's own coordinates: round-off, at aspect ratios up to 10⁷
_NEWTON_STEPS = 20
_PAIRS = 200_000  # of points and cells that are tried at once, which bounds the memory


@dataclass(frozen=True, eq=False)
class Block:
    """Cells of one kind: Lagrange triangles or quadrilaterals of any degree."""

    nodes: NDArray
    """A row of node numbers for each cell."""
    sources: NDArray
    """For each cell, the row of the cell data that belongs to it."""
    reference: NDArray
    """Where VTK puts the nodes in the unit triangle or square: on an even lattice."""
    moved: NDArray | None = None
    """Where the solver put them, if elsewhere."""

    @cached_property
    def triangular(self) -> bool:
        return bool(self.reference.sum(axis=1).max() < 1.5)

    @property
    def centre(self) -> NDArray:
        return np.full(2, 1 / 3 if self.triangular else 1 / 2)

    def shape(self, places: NDArray, derivative: int | None = None) -> NDArray:
        """Return the shape functions at places in the reference cell, or their slope on an axis."""
        return self._monomials(places, derivative) @ self._coefficients

    def beyond(self, places: NDArray) -> NDArray:
        """Return how far places lie outside the reference cell, or minus how far inside."""
        far_side = places.sum(axis=1) if self.triangular else places.max(axis=1)
        return np.maximum(-places.min(axis=1), far_side - 1)

    def perimeter(self) -> NDArray:
        """Return the nodes on each cell's sides, in order round it."""
        on_side = np.flatnonzero(self.beyond(self.reference) > -_INSIDE)
        x, y = (self.reference[on_side] - self.centre).T
        return self.nodes[:, on_side[np.argsort(np.arctan2(y, x))]]

    def invert(self, nodes: NDArray, points: NDArray) -> tuple[NDArray, NDArray]:
        """Find points in cells with these node coordinates, row by row, by Newton's method.

        Return their places in the reference cell, and whether each was found.
        """
        nodes, points = nodes - nodes[:, :1], points - nodes[:, 0]  # keeps a thin cell's digits
        round_off = 1e-13 * len(self.reference) * abs(nodes).max(axis=(1, 2))
        places, active = np.tile(self.centre, (len(points), 1)), np.arange(len(points))
        found = np.zeros(len(points), bool)
        for _ in range(_NEWTON_STEPS):
            here, cells = places[active], nodes[active]
            (x, y), (a, c), (b, d) = (
                np.einsum("pn,pni->ip", self.shape(here, axis), cells) for axis in (None, 0, 1)
            )
            dx, dy = points[active, 0] - x, points[active, 1] - y
            found[active] = np.hypot(dx, dy) <= round_off[active]
            determinant = np.where(a * d == b * c, np.inf, a * d - b * c)
            step = np.column_stack([d * dx - b * dy, a * dy - c * dx]) / determinant[:, None]
            step[found[active] & (abs(step).max(axis=1) > 1e-3)] = 0  # at a collapsed side
            places[active] = np.clip(here + step, -0.5, 1.5)
            active = active[~found[active] & (places[active] != here).any(axis=1)]
            if not len(active):
                break
        return places, found

    @cached_property
    def _powers(self) -> NDArray:
        """The node at (i, j) on the cell's lattice brings the monomial ξⁱηʲ."""
        degree = round(1 / self.reference[self.reference > _INSIDE].min())
        powers = np.rint(degree * self.reference).astype(int)
        if len(powers) == 8:  # the quadrilateral with no middle node has ξη in place of ξ²η²
            powers[powers.sum(axis=1) == 4] = 1
        return powers

    @cached_property
    def _coefficients(self) -> NDArray:
        places = self.reference if self.moved is None else self.moved
        return np.linalg.inv(self._monomials(places, None))

    def _monomials(self, places: NDArray, derivative: int | None) -> NDArray:
        powers, factor = self._powers, np.ones(1)
        if derivative is not None:
            factor = powers[:, derivative]
            powers = np.maximum(powers - np.eye(2, dtype=int)[derivative], 0)
        xi, eta = (np.vander(x, powers.max() + 1, True) for x in (places - self.centre).T)
        return factor * xi[:, powers[:, 0]] * eta[:, powers[:, 1]]


@dataclass(frozen=True, eq=False)
class PlaneCells:
    """A plane mesh. Its cells need not share their nodes, and nodes may be unused."""

    points: NDArray
    blocks: list[Block]

    @cached_property
    def used(self) -> NDArray:
        """The nodes that belong to a cell."""
        return np.unique(np.concatenate([block.nodes.ravel() for block in self.blocks]))

    def interpolation(self, points: NDArray, slack: NDArray) -> tuple[sparse.csr_array, NDArray]:
        """Return the matrix from nodal values to values at points, and which points are covered.

        A point outside takes the value at the nearest place on the boundary, if rounded
        coordinates, the chords of a curved boundary and the point's own `slack` explain the gap.
        """
        owners, places = self._locate(points)
        if len(outside := np.flatnonzero(owners[:, 0] < 0)):
            owners[outside], nearest = self._nearest_on_boundary(points[outside], slack[outside])
            for number, block in enumerate(self.blocks):
                mine = owners[outside, 0] == number
                nodes = self.points[block.nodes[owners[outside[mine], 1]]]
                places[outside[mine]] = block.invert(nodes, nearest[mine])[0]

        matrix = sparse.csr_array((len(points), len(self.points)))
        for number, block in enumerate(self.blocks):
            rows = np.flatnonzero(owners[:, 0] == number)
            columns, weights = block.nodes[owners[rows, 1]], block.shape(places[rows])
            entries = np.repeat(rows, columns.shape[1]), columns.ravel()
            matrix += sparse.csr_array((weights.ravel(), entries), matrix.shape)
        return matrix, owners[:, 0] >= 0

    def from_cell_data(self, count: int) -> sparse.csr_array:
        """Return the matrix from `count` cell values to nodal values. It keeps linear fields.

        A node takes the value of the plane fitted to the cells round it. On the boundary,
        where that extrapolates, their neighbours take part too.
        """
        nodes = np.concatenate([self._welded[block.nodes].ravel() for block in self.blocks])
        cells = np.concatenate([np.repeat(b.sources, b.nodes.shape[1]) for b in self.blocks])
        touches = sparse.csr_array((np.ones(len(nodes)), (nodes, cells)), (len(self.points), count))
        touches = touches.sign()
        centres = touches.T @ self.points / np.maximum(touches.sum(axis=0), 1)[:, None]
        on_boundary = np.isin(np.arange(len(self.points)), self._boundary[0])
        wider = sparse.diags_array(1.0 * on_boundary) @ touches @ touches.T @ touches
        node, cell = (touches + wider).nonzero()

        sizes = np.bincount(node)[node]
        average = sparse.csr_array(
            (1 / sizes, (node, np.arange(len(node)))), (len(self.points), len(node))
        )
        middles = average @ centres[cell]
        offsets = centres[cell] - middles[node]
        spreads = average @ (offsets[:, :, None] * offsets[:, None, :]).reshape(-1, 4)
        inverses = np.linalg.pinv(spreads.reshape(-1, 2, 2), rtol=1e-13, hermitian=True)
        slopes = np.einsum("nij,nj->ni", inverses, self.points - middles)
        weights = (1 + (offsets * slopes[node]).sum(axis=1)) / sizes
        return sparse.csr_array((weights, (node, cell)), touches.shape)[self._welded]

    def _locate(self, points: NDArray) -> tuple[NDArray, NDArray]:
        """Return each point's block and cell, or −1, and its place in the reference cell."""
        owners, places = np.full((len(points), 2), -1), np.zeros((len(points), 2))
        least = np.full(len(points), _INSIDE)
        for number, block in enumerate(self.blocks):
            nodes = self.points[block.nodes]
            for point, cell in _candidates(points, nodes):
                place, found = block.invert(nodes[cell], points[point])
                beyond = np.where(found, block.beyond(place), np.inf)
                np.minimum.at(least, point, beyond)
                best = _one_each(point, beyond == least[point])
                owners[point[best], 0], owners[point[best], 1] = number, cell[best]
                places[point[best]] = place[best]
        return owners, places

    def _nearest_on_boundary(self, points: NDArray, slack: NDArray) -> tuple[NDArray, NDArray]:
        """Return the block and cell, or −1, of the boundary within reach, and the place on it."""
        segments, cells = self._boundary
        starts, ends = self.points[segments.T]
        # Text files keep six digits, and a coordinate near 0 has the noise of single precision.
        size = np.ptp(starts, axis=0).max()
        rounding = np.minimum(1e-5 * np.maximum(abs(starts), abs(ends)), 1e-3 * size) + 2e-7 * size
        sagitta = sagittas(self.points, segments)
        reach = rounding + sagitta[:, None] + slack.max()
        boxes = np.minimum(starts, ends) - reach, np.maximum(starts, ends) + reach

        owners, nearest = np.full((len(points), 2), -1), np.zeros_like(points)
        least = np.full(len(points), np.inf)
        for point, segment in _in_boxes(points, *boxes):
            foot = nearest_on_segments(points[point], starts[segment], ends[segment])
            gap = abs(points[point] - foot)
            unexplained = np.linalg.norm(np.maximum(gap - rounding[segment], 0), axis=1)
            allowed = unexplained <= sagitta[segment] + slack[point]
            distance = np.where(allowed, np.linalg.norm(gap, axis=1), np.inf)
            np.minimum.at(least, point, distance)
            best = _one_each(point, allowed & (distance == least[point]))
            owners[point[best]], nearest[point[best]] = cells[segment[best]], foot[best]
        return owners, nearest

    @cached_property
    def _welded(self) -> NDArray:
        """For each node of a cell, the first that lies in the same place."""
        used = self.used
        lattice = np.rint(self.points[used] / (1e-12 * abs(self.points).max())) @ [1, 1j]
        _, first, same = np.unique(lattice, return_index=True, return_inverse=True)
        welded = np.arange(len(self.points))
        welded[used] = used[first[same]]
        return welded

    @cached_property
    def _boundary(self) -> tuple[NDArray, NDArray]:
        """The pairs of nodes that only one cell has as a side, and that cell's block and row."""
        sides, owners = [], []
        for number, block in enumerate(self.blocks):
            rings = self._welded[block.perimeter()]
            # The pieces of a parallel file repeat each other's cells along their borders.
            cells = np.unique(np.sort(rings, axis=1), axis=0, return_index=True)[1]
            rings = rings[cells]
            sides.append(np.dstack([rings, np.roll(rings, -1, axis=1)]).reshape(-1, 2))
            cells = np.repeat(cells, rings.shape[1])
            owners.append(np.column_stack([np.full(len(cells), number), cells]))
        pairs = np.sort(np.vstack(sides), axis=1)
        keys = pairs[:, 0] * len(self.points) + pairs[:, 1]
        _, first, counts = np.unique(keys, return_index=True, return_counts=True)
        single = first[(counts == 1) & (pairs[first, 0] != pairs[first, 1])]
        return pairs[single], np.vstack(owners)[single]


def plane_cells(points: NDArray, blocks: list[Block]) -> PlaneCells:
    """Return a mesh whose cells have the solver's own shape functions."""
    return PlaneCells(points, [replace(b, moved=_moved_nodes(points, b)) for b in blocks])


def _moved_nodes(points: NDArray, block: Block) -> NDArray | None:
    """Return the reference nodes that most cells, being straight, show the solver to have used.

    From degree 3 on, DOLFINx writes Gauss–Lobatto nodes where VTK expects even spacing.
    """
    count, corners = len(block.reference), 3 if block.triangular else 4
    if count < 10:
        return None
    cells = points[block.nodes[:: 1 + len(block.nodes) // 100]]
    straight = Block(block.nodes[:, :corners], block.sources, block.reference[:corners])
    places, _ = straight.invert(np.repeat(cells[:, :corners], count, axis=0), np.vstack(cells))
    places = places.reshape(-1, count, 2)
    usual = np.median(places, axis=0)
    agree = abs(places - usual).max(axis=(1, 2)) < 1e-4
    on_side = block.beyond(block.reference) > -_INSIDE
    return usual if agree.mean() > 0.5 and abs(block.beyond(usual)[on_side]).max() < 1e-4 else None


def _one_each(points: NDArray, eligible: NDArray) -> NDArray:
    """Return, for each point that has any, the first of its pairs that is eligible."""
    pairs = np.flatnonzero(eligible)
    return pairs[np.unique(points[pairs], return_index=True)[1]]


def _candidates(points: NDArray, nodes: NDArray) -> Iterator[tuple[NDArray, NDArray]]:
    """Yield pairs of a point and a cell that may hold it, given each cell's node coordinates."""
    bulge = 0.25 if nodes.shape[1] > 4 else 1e-6  # of curved sides, beyond their nodes

    def bounds(values: NDArray) -> tuple[NDArray, NDArray]:
        margin = bulge * np.ptp(values, axis=1)
        return values.min(axis=1) - margin, values.max(axis=1) + margin

    # The box of a thin, slanted cell holds many others, so it is bounded across its length too.
    arms = nodes - nodes[:, :1]
    longest = arms[np.arange(len(arms)), np.linalg.norm(arms, axis=2).argmax(axis=1)]
    normals = longest @ [[0, 1], [-1, 0]]
    lowest, highest = bounds(np.einsum("cni,ci->cn", arms, normals))
    for point, cell in _in_boxes(points, *bounds(nodes)):
        height = ((points[point] - nodes[cell, 0]) * normals[cell]).sum(axis=1)
        near = (lowest[cell] <= height) & (height <= highest[cell])
        if near.any():
            yield point[near], cell[near]


def _in_boxes(points: NDArray, low: NDArray, high: NDArray) -> Iterator[tuple[NDArray, NDArray]]:
    """Yield, in batches, every pair of a point and a box that holds it, by halving the points."""
    pending, batch, size = [(np.arange(len(points)), np.arange(len(low)))], [], 0
    while pending:
        group, boxes = pending.pop()
        x = points[group]
        boxes = boxes[((low[boxes] <= x.max(axis=0)) & (high[boxes] >= x.min(axis=0))).all(axis=1)]
        if len(group) > 1 and len(group) * len(boxes) > 10_000:
            order = np.argsort(x[:, np.ptp(x, axis=0).argmax()])
            pending += [(half, boxes) for half in np.array_split(group[order], 2)]
            continue
        holds = ((low[boxes] <= x[:, None]) & (x[:, None] <= high[boxes])).all(axis=2)
        point, box = np.nonzero(holds)
        batch.append((group[point], boxes[box]))
        size += len(point)
        if size > _PAIRS or not pending:
            yield np.concatenate([p for p, _ in batch]), np.concatenate([b for _, b in batch])
            batch, size = [], 0
