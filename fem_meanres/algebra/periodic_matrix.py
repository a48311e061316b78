"""A matrix that is periodic in time, and the block Gauss–Seidel sweep over its harmonics."""

from collections.abc import Iterable, Mapping
from typing import Self

import numpy as np
from mpi4py import MPI
from numpy.typing import NDArray
from scipy import sparse

from fem_meanres.algebra.dealt import side_by_side
from fem_meanres.algebra.halo import Halo, Operator, multiplier
from fem_meanres.algebra.matrices import Rows, on_one_pattern, with_values

_WEAK = 3e-4  # couplings below this fraction of their row's largest entry hardly help a sweep
_CHUNK = 8192  # entries whose series are summed at once, within the processor's cache


class PeriodicMatrix:
    """J(t), held by its values at K evenly spaced times of a period.

    Multiplying a Fourier series by it takes K real products, where the same convolution of
    coefficients would take (2N + 1)² complex ones.
    """

    def __init__(self, comm: MPI.Comm, pattern: Rows, values: NDArray) -> None:
        self.comm, self.count = comm, len(values)
        self._pattern, self._values = with_values(pattern, values[0]), values
        self._halo = Halo(comm, self._pattern)
        self._samples = [self._halo.matrix(sample) for sample in values]

    @classmethod
    def from_samples(cls, comm: MPI.Comm, samples: Iterable[Rows], single: bool = False) -> Self:
        """With `single` they are rounded, though the products are still summed in double."""
        kind = np.float32 if single else np.float64
        aligned = on_one_pattern([with_values(J, J.data.astype(kind, copy=False)) for J in samples])
        values = np.empty((len(aligned), aligned[0].nnz), kind)
        for row in values[::-1]:  # each sample is freed as it is copied
            pattern = aligned.pop()
            row[:] = pattern.data
        return cls(comm, pattern, values)

    @classmethod
    def from_coefficients(
        cls, comm: MPI.Comm, coefficients: Mapping[int, Rows], count: int, real: bool
    ) -> Self:
        """Sample a Fourier series. If it is `real`, give only the orders n ≥ 0."""
        aligned = on_one_pattern(list(coefficients.values()))
        values = np.zeros((count, aligned[0].nnz), float if real else complex)
        orders = np.array(list(coefficients))
        waves = np.exp(2j * np.pi * np.outer(np.arange(count), orders) / count)
        if real:
            waves *= np.where(orders == 0, 1, 2)
        for first in range(0, values.shape[1], _CHUNK):
            entries = slice(first, first + _CHUNK)
            samples = waves @ np.array([coefficient.data[entries] for coefficient in aligned])
            values[:, entries] = samples.real if real else samples
        return cls(comm, aligned[0], values)

    def coefficient(self, n: int) -> Rows:
        """Return Ĵₙ."""
        phases = np.exp(-2j * np.pi * n * np.arange(self.count) / self.count) / self.count
        weights = phases if n else phases.real
        values = np.empty(self._pattern.nnz, np.result_type(weights, self._values))
        for first in range(0, len(values), _CHUNK):
            entries = slice(first, first + _CHUNK)
            values[entries] = weights @ self._values[:, entries]
        return with_values(self._pattern, values)

    def multiply(self, samples: NDArray, adjoint: bool = False) -> NDArray:
        """Multiply the block at each time by the matrix there, in place."""
        for matrix, block in zip(self._samples, samples, strict=True):
            block[:] = self._halo.multiply(matrix, block, adjoint)
        return samples


def strong_couplings(matrix: PeriodicMatrix, order: int, real: bool) -> dict[int, Operator]:
    """Return products with the Ĵₙ for 0 < |n| ≤ order, less the entries too small to precondition.

    The fluctuation of a jet or a wake is confined, so about a tenth of Ĵ₁ remains and little else.
    """
    mean, couplings = matrix.coefficient(0), {}
    largest = abs(mean).max(axis=1).toarray() if mean.shape[0] else np.zeros(0)
    floor = _WEAK * np.repeat(largest, np.diff(mean.indptr))
    for n in range(1, order + 1) if real else [*range(-order, 0), *range(1, order + 1)]:
        values = matrix.coefficient(n).data
        kept = np.flatnonzero(abs(values) > floor)
        indptr = np.searchsorted(kept, mean.indptr).astype(mean.indices.dtype)
        strong = sparse.csr_array((values[kept], mean.indices[kept], indptr), shape=mean.shape)
        if matrix.comm.allreduce(len(kept)):
            couplings[n] = multiplier(matrix.comm, strong)
            if real:
                couplings[-n] = multiplier(matrix.comm, strong.conj())
    return couplings


def sweep(
    blocks: Mapping[int, NDArray],
    solvers: Mapping[int, Operator],
    couplings: Mapping[int, Operator],
    adjoint: bool = False,
    real: bool = False,
) -> dict[int, NDArray]:
    """Solve for n = 0, then for n = ±1 and so on outwards, each pair seeing those before it.

    `solvers[n]` inverts the diagonal block of harmonic n, and `couplings[n]` multiplies by Ĵₙ.
    Without couplings this is block Jacobi. For a `real` signal only n ≥ 0 is solved for.
    """
    solved: dict[int, NDArray] = {}

    def with_couplings(n: int) -> NDArray:
        rhs = blocks[n]
        for m, known in solved.items():
            if (order := m - n if adjoint else n - m) in couplings:
                rhs = rhs + couplings[order](known, adjoint)
        return rhs

    for n in sorted({abs(n) for n in blocks}):
        pair = {m: with_couplings(m) for m in sorted({-n, n} & blocks.keys())}
        solved |= side_by_side(solvers, pair, adjoint)
        if real:
            solved[-n] = solved[n].conj() if n else solved[n].real
    return solved


def stacked_sweep(
    solvers: Mapping[int, Operator], couplings: Mapping[int, Operator], b: NDArray, adjoint: bool
) -> NDArray:
    """Sweep over a block that holds its harmonics end to end, in the order of `solvers`."""
    blocks = dict(zip(solvers, np.split(b, len(solvers)), strict=True))
    solved = sweep(blocks, solvers, couplings, adjoint)
    return np.concatenate([solved[n] for n in solvers])
