"""Where a gain's error arises: in which cells, and along which of their directions.

Each part of the error is a residual, weighted by what the richer elements add to the opposite
state (the dual-weighted residual of Becker and Rannacher). The base flow's part takes one more
adjoint: that of the harmonic balance equations, driven by the gain's gradient ∂λ/∂Q.
"""

from functools import cached_property

import basix
import numpy as np
import scipy.linalg
from dolfinx import fem
from numpy.typing import NDArray

from fem_meanres.estimates.enriched import Enriched, hill_product
from fem_meanres.estimates.prolongation import cell_labels, values_at_nodes
from fem_meanres.estimates.richer_gains import Comparison
from fem_meanres.linear.gradients import gradient_by_order
from fem_meanres.linear.linearisation import Linearisation, linearise
from fem_meanres.solvers.hill_operator import HillOperator
from fem_meanres.systems.curvature import Curvature, curvature_of
from fem_meanres.systems.forms import FormSystem

ADJOINT_HARMONICS = 3  # of the base flow: higher ones live where these do, and add little
_TOLERANCE = 1e-3  # of its solve, which only steers


class Indicators:
    def __init__(self, enriched: Enriched) -> None:
        self._enriched = enriched
        self._cells = _Cells(enriched.poor_perturbations, enriched.perturbations)

    def __call__(self, comparison: Comparison) -> NDArray:
        """Return each part of the relative error, by gain, cell and reference direction."""
        c, cells = comparison, self._cells
        direct = cells.weighted(c.direct_residual, c.adjoint)
        adjoint = cells.weighted(c.adjoint_residual, c.direct)
        parts = (direct + adjoint) / 2
        if self._enriched.flow is not self._enriched.carried:
            parts += self._of_base_flow(comparison)
        return parts / c.gains[:, None, None] + cells.spread(c.forcing_misfit, c.forcing_change) / 4

    def _of_base_flow(self, comparison: Comparison) -> NDArray:
        enriched = self._enriched
        flow, hill, fixed = enriched.carried, self._balance, enriched.poor.fixed
        gradient = self._gradient(comparison, hill.orders)
        seen = np.array([enriched.lift_flow.restricted(block) for block in gradient])
        seen[:, fixed] = 0
        adjoint = hill.split(hill.solve(np.concatenate(seen), adjoint=True))
        adjoint[:, fixed] = 0
        carried = np.array([enriched.lift_flow(block) for block in adjoint])
        rates = 1j * (flow.omega or 0) * np.array(hill.orders)
        residual = gradient - hill_product(enriched.system, flow, rates, carried, adjoint=True)
        residual[:, enriched.system.fixed] = 0
        positive = enriched.flow.truncated(hill.harmonics)
        corrected = np.concatenate([positive[:0:-1].conj(), positive])[..., None]
        return self._flow_cells.weighted(residual, np.broadcast_to(corrected, residual.shape))

    def _gradient(self, comparison: Comparison, orders: list[int]) -> NDArray:
        c = comparison
        count = len(c.rates) + max(orders)
        return gradient_by_order(self._curvature, c.flow, c.adjoint, c.direct, orders, count)

    @cached_property
    def _curvature(self) -> Curvature:
        return curvature_of(self._enriched.system, self._enriched.perturbations)

    @property
    def _balance(self) -> HillOperator:
        """The Jacobian of the base flow's equations is the Hill operator at s = 0."""
        flow = self._enriched.poor_flow
        return HillOperator(
            self._linearisation,
            0,
            min(flow.harmonics, ADJOINT_HARMONICS),
            tolerance=_TOLERANCE,
            remove_phase_mode=flow.self_sustained,
        )

    @cached_property
    def _linearisation(self) -> Linearisation:
        return linearise(self._enriched.poor, self._enriched.poor_flow, ADJOINT_HARMONICS)

    @cached_property
    def _flow_cells(self) -> "_Cells":
        return _Cells(self._enriched.poor, self._enriched.system)


class _Cells:
    """Sums over each cell of the mesh file. States are indexed by sideband, entry and gain."""

    def __init__(self, poor: FormSystem, rich: FormSystem) -> None:
        self._space, self._labels = rich.space, cell_labels(rich)
        self._shares = 1 / np.bincount(self._labels.ravel())[self._labels]
        V, W = poor.state.function_space, rich.state.function_space
        self._finest = np.eye(self._labels.shape[1]) - values_at_nodes(V, W) @ values_at_nodes(W, V)
        self._finest_along = [_finest_along(W, direction) for direction in (0, 1)]

    def weighted(self, residuals: NDArray, states: NDArray) -> NDArray:
        """Return |rᴴ(x − I x)| in each cell, where I interpolates on the poorer elements."""
        sums, sizes = 0, 0
        for residual, state in zip(residuals, states, strict=True):
            r, x = self._by_cell(residual), self._by_cell(state)
            parts = r.conj() * self._shares * (x @ self._finest.T)
            sums, sizes = sums + parts.sum(axis=2), sizes + self._sizes(abs(r), x)
        return _divided(abs(np.asarray(sums)), np.asarray(sizes))

    def spread(self, amounts: NDArray, states: NDArray) -> NDArray:
        """Share an amount at each entry out among the cells, as the states are rough there."""
        amount = self._by_cell(amounts.sum(axis=0))
        sizes = sum(self._sizes(abs(amount), self._by_cell(state)) for state in states)
        return _divided(abs((amount * self._shares).sum(axis=2)), np.asarray(sizes))

    def _by_cell(self, block: NDArray) -> NDArray:
        return self._space.gather(np.ascontiguousarray(block)).T[:, self._labels]

    def _sizes(self, weights: NDArray, x: NDArray) -> NDArray:
        sizes = [(weights * abs(x @ along.T)).sum(axis=2) for along in self._finest_along]
        return np.stack(sizes, axis=-1)


def _divided(totals: NDArray, sizes: NDArray) -> NDArray:
    """Divide each cell's total between its directions. An error goes as a size squared."""
    weights = sizes**2 + np.finfo(float).tiny
    return totals[..., None] * weights / weights.sum(axis=-1, keepdims=True)


def _finest_along(V: fem.FunctionSpace, direction: int) -> NDArray:
    """Return what takes a cell's values to their part of the highest degree in one direction."""
    blocks = []
    for element in (part.basix_element for part in V.ufl_element().sub_elements):
        if element.cell_type == basix.CellType.triangle:  # which is split as a whole
            blocks.append(np.eye(element.dim))
            continue
        (x, y), degree = 2 * element.points.T - 1, element.degree
        modes = np.polynomial.legendre.legvander2d(x, y, [degree, degree])
        is_highest = np.indices([degree + 1, degree + 1])[direction].ravel() == degree
        blocks.append(modes * is_highest @ np.linalg.inv(modes))
    return scipy.linalg.block_diag(*blocks)
