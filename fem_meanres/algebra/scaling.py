"""Units for the equations and the unknowns in which no row or column of a matrix dominates.

A Euclidean norm means nothing when one row is a penalty of 1e30, or one unknown is in pascals and
another in kilometres. Residuals and overlaps are therefore measured in these units.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np
from mpi4py import MPI
from numpy.typing import NDArray

from fem_meanres.algebra.matrices import Rows, identity_rows
from fem_meanres.algebra.space import joined, offset

_MOST_SWEEPS = 20  # each one carries an imbalance one neighbour further
_PENALTY = 1e12  # a row this much faster than the median is a constraint, imposed by a penalty


@dataclass(frozen=True, eq=False)
class Scales:
    """This rank's factors for the rows and for the columns of a square matrix."""

    rows: NDArray[np.float64]
    columns: NDArray[np.float64]

    def stacked(self, copies: int) -> Self:
        return type(self)(np.tile(self.rows, copies), np.tile(self.columns, copies))

    def of_equations(self, adjoint: bool) -> NDArray[np.float64]:
        """Return, as a column, the factors for the equations of the matrix or of its adjoint."""
        return (self.columns if adjoint else self.rows)[:, None]


def equilibrated(comm: MPI.Comm, matrix: Rows) -> Scales:
    """Scale rows and columns in turn until each sums to about 1 in size (Sinkhorn and Knopp).

    The rows come first, so the scaled matrix does not depend at all on how they were scaled.
    """
    sizes, columns = abs(matrix), np.ones(matrix.shape[1])
    for _ in range(_MOST_SWEEPS):
        rows = _reciprocal(sizes @ columns)
        change = _reciprocal(comm.allreduce(sizes.T @ rows) * columns)
        if change.min() > 0.5 and change.max() < 2:
            break
        columns *= change
    first = offset(comm, len(rows))
    return Scales(rows, columns[first : first + len(rows)])


@dataclass(frozen=True, eq=False)
class Rates:
    """The rates at which the equations act, and the units that balance them."""

    slow: float
    """That of a quarter of the rows. It stands in for a scale where λ = 0 has none."""
    fastest: float
    """That of the fastest row. If M is diagonal, no eigenvalue is larger."""
    scales: Scales


def rates_of(comm: MPI.Comm, mass: Rows, jacobian: Rows) -> Rates:
    """Measure M and the sizes of J's entries, whatever the units of the rows and the unknowns."""
    mass, jacobian = abs(mass), abs(jacobian)

    def ratios(weights: Rows) -> NDArray:
        above, below = (matrix.multiply(weights).sum(axis=1) for matrix in (jacobian, mass))
        counted = (above > 0) & (below > 0)
        return joined(comm, above[counted] / below[counted])

    def slow_one(rates: NDArray) -> float:
        return float(np.quantile(rates, 0.25, method="lower")) if len(rates) else 1.0

    # The diagonals' ratios are free of units, so they give the rate at which to weigh M against J.
    on_diagonal = ratios(identity_rows(comm, np.ones(mass.shape[0])))
    first = slow_one(on_diagonal if len(on_diagonal) else ratios(np.ones(mass.shape[1])))
    scales = equilibrated(comm, jacobian + first * mass)
    rates = ratios(joined(comm, scales.columns))
    slow = slow_one(rates)
    ordinary = np.quantile(rates, 0.5, method="higher") if len(rates) else slow
    return Rates(slow, float(rates[rates < _PENALTY * ordinary].max(initial=slow)), scales)


def _reciprocal(sums: NDArray) -> NDArray:
    return 1 / np.where(sums > 0, sums, 1)
