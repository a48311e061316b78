"""Take dQ/dt of a user's self-sustained orbit, and check that it solves M dp/dt = J(t) p."""

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
from mpi4py import MPI
from numpy.typing import NDArray
from scipy import sparse

from fem_meanres.errors import InputError
from fem_meanres.io.given_matrices import is_one_matrix, whole
from fem_meanres.linear.given_jacobians import JacobianSeries

_CHECKED_ORDERS = 3  # the higher harmonics suffer most from truncation and finite differences
_LEAST_ALLOWED, _MOST_ALLOWED = 0.03, 0.3  # relative residuals; an unrelated vector leaves about 1
_IMAGINARY = 1e-6  # relative to the whole mode: round-off, even in single precision


def given_phase_mode(
    given: Any,
    snapshots: int | None,
    omega: float | None,
    mass: sparse.csr_array,
    jacobian: JacobianSeries,
    comm: MPI.Comm,
) -> NDArray[np.complex128]:
    """Return the whole Fourier coefficients of dQ/dt, a row for each n ≥ 0.

    `given` holds its values at the times of that many `snapshots`, or else its coefficients.
    """
    if omega is None or snapshots == 1:
        raise InputError(
            "`phase_mode` is dQ/dt of a periodic orbit, and this flow is steady. Give `omega` and "
            "the Jacobian along the orbit, or leave `phase_mode` out."
        )
    vectors = _vectors(given, jacobian.size, comm)
    mode = _from_coefficients(vectors) if snapshots is None else _from_samples(vectors, snapshots)
    if not mode[1:].any():
        raise InputError("`phase_mode` does not vary in time. Give dQ/dt along the orbit.")
    residual, allowed = _residual(mode, omega, mass, jacobian)
    if not residual <= allowed:
        raise InputError(
            f"`phase_mode` does not solve M dp/dt = J(t) p: its relative residual is "
            f"{residual:.2g}, and truncation or finite differences would explain {allowed:.2g}. "
            "Give dQ/dt, not Q, with the Jacobian's origin of time, and check `omega` and `mass`. "
            "If they are right, resolve the orbit more finely in time. A driven flow has no phase "
            "mode."
        )
    return mode


def _vectors(given: Any, size: int, comm: MPI.Comm) -> dict[int, NDArray]:
    """Return the vectors by their place in a list, an array or a mapping."""
    if is_one_matrix(given):
        table = whole("phase_mode", given, comm).toarray()
        in_columns = table.shape[1] != size and table.shape[0] == size
        given = table.T if in_columns else table
    if not isinstance(given, Iterable):
        raise InputError("`phase_mode` must be a list of vectors or files, or an array of them.")
    vectors = {}
    for k, vector in given.items() if isinstance(given, Mapping) else enumerate(given):
        if not isinstance(k, int | np.integer):
            raise InputError(f"`phase_mode` must map whole numbers to vectors, and has {k!r}.")
        if np.isscalar(vector) and not isinstance(vector, str):
            vector = np.full(size if vector == 0 else 1, vector)
        found = whole(f"phase_mode[{k}]", vector, comm)
        if found.shape not in ((size, 1), (1, size)):
            raise InputError(
                f"`phase_mode[{k}]` is {found.shape[0]} × {found.shape[1]}, but must be a vector "
                f"of the {size} unknowns. Give one for each snapshot, or for each harmonic."
            )
        vectors[int(k)] = found.toarray().ravel()
    if not vectors:
        raise InputError("`phase_mode` is empty. Give dQ/dt along the orbit, or leave it out.")
    return vectors


def _from_samples(vectors: dict[int, NDArray], count: int) -> NDArray[np.complex128]:
    if sorted(vectors) != list(range(count)):
        raise InputError(
            f"`phase_mode` has {len(vectors)} vectors, and there are {count} snapshots. Give "
            "dQ/dt at the time of each."
        )
    samples = np.array([vectors[k] for k in range(count)])
    _check_real(samples.imag, samples)
    return np.fft.rfft(samples.real, axis=0, norm="forward")[: (count + 1) // 2]


def _from_coefficients(vectors: dict[int, NDArray]) -> NDArray[np.complex128]:
    mode = np.zeros((max(map(abs, vectors)) + 1, len(next(iter(vectors.values())))), complex)
    for n in sorted(vectors):  # so that n ≥ 0 has the last word
        mode[abs(n)] = vectors[n] if n >= 0 else vectors[n].conj()
    _check_real(np.array([mode[-n].conj() - vectors[n] for n in vectors if n <= 0]), mode)
    mode[0] = mode[0].real
    return mode


def _check_real(imaginary: NDArray, mode: NDArray) -> None:
    if abs(imaginary).max(initial=0) > _IMAGINARY * abs(mode).max():
        raise InputError(
            "`phase_mode` must be real at every time, so that its coefficients at n and −n are "
            "conjugate. Write a complex state as its real and imaginary parts."
        )


def _residual(
    mode: NDArray, omega: float, mass: sparse.csr_array, jacobian: JacobianSeries
) -> tuple[float, float]:
    """Return the residual of M dp/dt = J(t) p relative to its two sides, and how much to allow."""
    highest = len(mode) - 1
    coefficients = jacobian.two_sided()
    # Each row is divided by the size of its entries, which mutes a row that holds a penalty.
    # A constraint has no inertia to compare its residual with, and is left out.
    inertias = omega * abs(mass).sum(axis=1)
    row_sizes = inertias + sum(abs(J).sum(axis=1) for J in coefficients.values())
    weights = np.divide(1, row_sizes, out=np.zeros(len(row_sizes)), where=inertias > 0)

    strengths = np.linalg.norm(weights[:, None] * (mass @ mode.T), axis=0)
    checked = min(highest, max(_CHECKED_ORDERS, int(strengths.argmax())))
    p = {n: mode[n] if n >= 0 else mode[-n].conj() for n in range(-highest, highest + 1)}
    left = np.array([1j * n * omega * (mass @ p[n]) for n in range(checked + 1)])
    right = np.zeros_like(left)
    for n in range(checked + 1):
        for m in p:
            if n - m in coefficients:
                right[n] += coefficients[n - m] @ p[m]

    def size(harmonics: NDArray) -> float:
        """Measure the integral in time, in which harmonic n counts 1/n."""
        return float(np.linalg.norm(harmonics * weights / np.arange(checked + 1).clip(1)[:, None]))

    # A one-sided difference lags by half a step. Along the van der Pol and Rössler cycles that
    # leaves a residual of about a third of the angle by which the mode turns meanwhile.
    typical_order = np.sqrt(np.arange(highest + 1) ** 2 @ strengths**2 / (sum(strengths**2) or 1))
    lag = np.pi * typical_order / (2 * highest + 1)
    residual = size(left - right) / (max(size(left), size(right)) or 1)
    return residual, float(np.clip(lag / 2, _LEAST_ALLOWED, _MOST_ALLOWED))
