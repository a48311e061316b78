"""A system in units that make its equations comparable, for solvers that measure by a norm.

In a norm, the equation with the largest numbers hides all the others. A solver would then stop
while a variable in small units, or any variable beside a penalty of 1e30, is still wrong.
"""

from dataclasses import replace

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from fem_meanres.algebra.matrices import Rows, with_values
from fem_meanres.algebra.space import joined, offset
from fem_meanres.baseflow.flow import BaseFlow
from fem_meanres.systems.system import System

_PENALTY = 1e6  # times an ordinary row; a graded mesh seldom spreads the rows so far
_TIMES = 7  # in a period, at which the sizes of the Jacobian's entries are taken


class Rescaled(System):
    """The system for x = q / `units`, with each equation divided by its entry of `sizes`."""

    def __init__(self, system: System, units: NDArray, sizes: NDArray) -> None:
        self._system, self._units, self._sizes = system, units, sizes
        self.space, self.omega, self.parametric = system.space, system.omega, system.parametric
        self._all_units = joined(system.space.comm, units)
        self.mass = self._scaled(system.mass)

    def residual(self, q: NDArray, t: float) -> NDArray:
        return self._system.residual(self._units * q, t) / self._sizes

    def jacobian(self, q: NDArray, t: float) -> Rows:
        return self._scaled(self._system.jacobian(self._units * q, t))

    def drive_times(self) -> list[float]:
        return self._system.drive_times()

    def inward(self, flow: BaseFlow) -> BaseFlow:
        """Express a flow of the original system in these units."""
        return replace(flow, coefficients=flow.coefficients / self._units)

    def outward(self, flow: BaseFlow) -> BaseFlow:
        """Express a flow of this system in the original units."""
        return replace(flow, coefficients=flow.coefficients * self._units)

    def _scaled(self, rows: Rows) -> Rows:
        sizes = np.repeat(self._sizes, np.diff(rows.indptr))
        return with_values(rows, rows.data * self._all_units[rows.indices] / sizes)


def rescaled(system: System, flow: BaseFlow) -> Rescaled | None:
    """Return the system in the units that it needs about this flow, or None if its own will do."""
    return in_natural_units(system, flow) if system.small else _without_penalties(system, flow)


def in_natural_units(system: System, flow: BaseFlow) -> Rescaled:
    """Rescale so that along this flow every equation's terms are of order 1.

    A variable's unit is the least value at which it would rival the terms of some equation. That
    is its amplitude or more, and stays sensible for a variable that is zero but for round-off.
    """
    comm, omega = system.space.comm, flow.omega or 0
    times = 2 * np.pi / omega * np.arange(_TIMES) / _TIMES if omega else [0.0]
    jacobian = sum(abs(system.jacobian(flow.at(t), t)) for t in times) / len(times)
    entries = sparse.vstack(comm.allgather(jacobian + omega * abs(system.mass)), format="csr")
    amplitudes = joined(comm, abs(flow.coefficients).sum(axis=0))

    terms = entries @ amplitudes
    influence = (sparse.diags_array(_inverse(terms, 0)) @ entries).max(axis=0).toarray().ravel()
    units = _inverse(influence, 1)
    sizes = np.where(terms > 0, terms, entries @ units)
    sizes[~(sizes > 0)] = 1
    first = offset(comm, system.space.local_size)
    own = slice(first, first + system.space.local_size)
    return Rescaled(system, units[own], sizes[own])


def _without_penalties(system: System, flow: BaseFlow) -> Rescaled | None:
    """Bring the equations that hold a penalty down to the others' size, if there are any."""
    rows = abs(system.jacobian(flow.mean, 0.0)).sum(axis=1)
    everywhere = joined(system.space.comm, rows)
    if not (everywhere > 0).any():
        return None
    ordinary = np.quantile(everywhere[everywhere > 0], 0.5, method="lower")
    if not (everywhere > _PENALTY * ordinary).any():
        return None
    sizes = np.where(rows > _PENALTY * ordinary, rows / ordinary, 1)
    return Rescaled(system, np.ones(len(rows)), sizes)


def _inverse(values: NDArray, otherwise: float) -> NDArray:
    """Return 1/values, except where they are so small that this could overflow."""
    return np.divide(1, values, out=np.full(len(values), float(otherwise)), where=values > 1e-150)
