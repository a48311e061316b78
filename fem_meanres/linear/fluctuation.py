"""J′(t) = J(t) − Ĵ₀ at the steps of a march, summed from its Fourier series as it is needed."""

from collections.abc import Iterator
from functools import partial

import numpy as np
from numpy.typing import NDArray

from fem_meanres.algebra.halo import Halo, Operator
from fem_meanres.algebra.matrices import Rows, on_one_pattern, rows_of, with_values
from fem_meanres.linear.linearisation import Linearisation

_BATCH = 8  # times whose Jacobians are summed from the series in one matrix product


class Fluctuation:
    """Every Ĵₙ, n ≠ 0, of a linearisation. Times are given as fractions of the period."""

    def __init__(self, lin: Linearisation) -> None:
        self._orders, self._is_real = [n for n in lin.jacobians if n], lin.real
        pattern, *rows = on_one_pattern([rows_of(lin.jacobians[n]) for n in [0, *self._orders]])
        table = np.array([row.data for row in rows], complex).reshape(len(rows), pattern.nnz)
        self._table = np.vstack([table.real, table.imag]) if lin.real else table
        self._pattern, self._halo = pattern, Halo(lin.comm, pattern)

    def matrices(self, times: NDArray) -> Iterator[Rows]:
        """Yield this rank's rows of J′ at each time."""
        for values in self._entries(times):
            yield with_values(self._pattern, values)

    def products(self, times: NDArray) -> Iterator[Operator]:
        """Yield the product with J′ at each time."""
        for values in self._entries(times):
            yield partial(self._halo.multiply, self._halo.matrix(values))

    def _entries(self, times: NDArray) -> Iterator[NDArray]:
        waves = np.exp(2j * np.pi * np.outer(times, self._orders))
        if self._is_real:  # n and −n together give 2 Re(Ĵₙ exp(inω₀t))
            waves = 2 * np.hstack([waves.real, -waves.imag])
        for first in range(0, len(times), _BATCH):
            yield from waves[first : first + _BATCH] @ self._table
