"""Turn a user's snapshots or Fourier coefficients of J(t) into one checked series.

Round-off is judged entry by entry. Rows and unknowns come in any units, and some solvers impose a
Dirichlet condition by putting 1e30 on the diagonal, so a norm of the whole matrix says nothing.
"""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from mpi4py import MPI
from numpy.typing import NDArray
from scipy import sparse

from fem_meanres.algebra.matrices import on_one_pattern, with_values
from fem_meanres.baseflow.flow import check_end_point, check_sampling
from fem_meanres.errors import InputError
from fem_meanres.io.given_matrices import Matrix, sized, whole

_LAST_DIGITS = 4 * np.finfo(float).eps  # what a Fourier transform makes of a constant
_ROUND_OFF = 1e-12  # the same after any longer calculation


@dataclass(frozen=True)
class JacobianSeries:
    """The whole matrices Ĵₙ, with `real` and `order` as a `Linearisation` has them."""

    coefficients: dict[int, sparse.csr_array]
    real: bool
    order: int | None = None

    @property
    def size(self) -> int:
        return self.coefficients[0].shape[0]

    def two_sided(self) -> dict[int, sparse.csr_array]:
        """Return the coefficients of the negative orders too."""
        if not self.real:
            return self.coefficients
        return self.coefficients | {-n: J.conj() for n, J in self.coefficients.items() if n}


def from_snapshots(snapshots: list[Matrix], omega: float | None, comm: MPI.Comm) -> JacobianSeries:
    """Transform J at t = kT/K. A single snapshot is a constant J."""
    named = {f"snapshots[{k}]": J for k, J in enumerate(snapshots)}
    if len(snapshots) == 1:
        return _series({0: _square(named, comm)[0]}, omega)
    check_sampling(count := len(snapshots), 1, omega)
    samples = on_one_pattern(_square(named, comm))
    pattern, values = samples[0], np.array([sample.data for sample in samples])
    scales = _entry_scales(with_values(pattern, abs(values).max(axis=0)), pattern)
    check_end_point(np.linalg.norm((values - np.roll(values, 1, axis=0)) / scales, axis=1))

    # Only the changes are transformed, so a constant entry leaves nothing in the harmonics.
    changes = values - values[0]
    changes[:, (abs(changes) <= _LAST_DIGITS * abs(values[0])).all(axis=0)] = 0
    series = np.fft.fft(changes, axis=0, norm="forward")
    series[0] += values[0]
    real, order = bool(np.isrealobj(values)), (count - 1) // 2
    orders = range(0 if real else -order, order + 1)
    coefficients = {n: with_values(pattern, series[n]) for n in orders}
    if real:
        coefficients[0] = with_values(pattern, series[0].real.copy())
    return JacobianSeries(coefficients, real, order)


def from_coefficients(coefficients: Any, omega: float | None, comm: MPI.Comm) -> JacobianSeries:
    """Collect the Ĵₙ from a mapping, or from a list that starts at n = 0."""
    by_order = dict(coefficients if isinstance(coefficients, Mapping) else enumerate(coefficients))
    if 0 not in by_order or not all(isinstance(n, int | np.integer) for n in by_order):
        raise InputError("`coefficients` must map whole numbers n to Ĵₙ, and include n = 0.")
    matrices = _square({f"coefficients[{n}]": J for n, J in by_order.items()}, comm)
    return _series(dict(zip(map(int, by_order), matrices, strict=True)), omega)


def _series(jacobians: dict[int, sparse.csr_array], omega: float | None) -> JacobianSeries:
    if len(jacobians) > 1 or omega is not None:
        check_sampling(3, 1, omega)
    mean = jacobians[0]
    jacobians = {n: _without_leakage(J, mean) if n else J for n, J in jacobians.items()}
    if min(jacobians) < 0:
        return JacobianSeries(jacobians, real=False)
    if _has_real_mean(mean, jacobians.values()):
        real_mean = with_values(mean, mean.data.real.copy())
        return JacobianSeries(jacobians | {0: real_mean}, real=True)
    if len(jacobians) > 1:
        raise InputError(
            "`coefficients` has no negative order, which means a real J(t), yet Ĵ₀ is complex. "
            "Give the negative orders too, as zero matrices if need be."
        )
    return JacobianSeries(jacobians, real=False)


def _square(named: Mapping[str, Matrix], comm: MPI.Comm) -> list[sparse.csr_array]:
    matrices = [whole(name, matrix, comm) for name, matrix in named.items()]
    size = matrices[0].shape[0]
    return [sized(name, matrix, size, size) for name, matrix in zip(named, matrices, strict=True)]


def _without_leakage(harmonic: sparse.csr_array, mean: sparse.csr_array) -> sparse.csr_array:
    """Zero the entries that are only the round-off of the mean's: that of 1e30 is about 1e14."""
    if not harmonic.nnz:
        return harmonic
    entries = harmonic.tocoo()
    leaked = abs(harmonic.data) <= _LAST_DIGITS * abs(mean[entries.row, entries.col])
    return with_values(harmonic, np.where(leaked, 0, harmonic.data))


def _has_real_mean(mean: sparse.csr_array, jacobians: Iterable[sparse.csr_array]) -> bool:
    if np.isrealobj(mean):
        return True
    scales = _entry_scales(sum(abs(J) for J in jacobians), mean)
    return bool((abs(mean.data.imag) <= _ROUND_OFF * scales).all())


def _entry_scales(sizes: sparse.csr_array, pattern: sparse.csr_array) -> NDArray:
    """Return a positive size by which to judge each entry of a pattern.

    It is the largest of `sizes` in the entry's row or in its column, whichever is less: a penalty
    or an unusual unit inflates only one of the two.
    """
    of_rows, of_columns = (sizes.max(axis=axis).toarray().ravel() for axis in (1, 0))
    scales = np.minimum(np.repeat(of_rows, np.diff(pattern.indptr)), of_columns[pattern.indices])
    return np.where(scales > 0, scales, 1)
