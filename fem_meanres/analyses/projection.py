"""The projection method: Algorithm 1 of Bongarzone, Content, Sipp & Leclercq (arXiv:2503.08401)."""

import operator
from dataclasses import dataclass

import numpy as np
import scipy.linalg
from numpy.typing import NDArray

from fem_meanres.algebra.space import inner
from fem_meanres.analyses.modes import Modes, optimal_combinations
from fem_meanres.analyses.svd import svd
from fem_meanres.errors import InputError
from fem_meanres.transfers.transfer import Transfer


@dataclass(frozen=True, eq=False)
class Projection(Modes):
    """The best modes within a subspace. Their gains are lower bounds on the true ones."""

    basis: NDArray[np.complex128]
    """The orthonormal forcings Ψ that span the subspace."""
    reduced: NDArray[np.complex128]
    """Ŷᴴ M_y Ŷ, whose leading d × d block is the reduced problem of the first d forcings."""
    gamma: NDArray[np.complex128]
    """The unitary Γ, whose column j holds the coefficients of forcing mode j in the basis."""

    def __repr__(self) -> str:
        return f"<Projection of dimension {len(self.reduced)}: {self._in_brief()}>"

    def gains_at(self, dimension: int) -> NDArray[np.float64]:
        """Return the gains within the first `dimension` forcings. None falls as that grows."""
        squares = np.linalg.eigvalsh(self._within(dimension))
        return np.sqrt(np.maximum(squares[::-1], 0))

    def forcing_at(self, dimension: int) -> NDArray[np.complex128]:
        """Return the optimal forcing within the first `dimension` forcings."""
        gamma = np.linalg.eigh(self._within(dimension)).eigenvectors
        return self.basis[:, :dimension] @ gamma[:, -1]

    def _within(self, dimension: int) -> NDArray[np.complex128]:
        if not 1 <= dimension <= len(self.reduced):
            raise InputError(f"The dimension runs from 1 to {len(self.reduced)}, not {dimension}.")
        return self.reduced[:dimension, :dimension]


def project(resolvent: Transfer, basis: int | NDArray) -> Projection:
    """Find the optimal forcings within a subspace, with no adjoint of the unsteady flow.

    Args:
        resolvent: The operator, of which only `apply` is used.
        basis: A dimension d, for the d leading mean-flow forcing modes; or any block of
            independent forcings.
    """
    # 1. The input subspace.
    if np.ndim(basis) == 0:
        mean_flow = resolvent.about_mean_flow()
        if mean_flow.inputs.size != resolvent.inputs.size:
            raise InputError("Mean-flow modes have one harmonic. Give a block of forcings instead.")
        basis = svd(mean_flow, operator.index(basis)).forcings
        del mean_flow
    psi = _orthonormal_in_order(resolvent, np.asarray(basis))
    # 2. The mean responses to it, all at once.
    return reduce(resolvent, psi, resolvent.apply(psi))


def reduce(resolvent: Transfer, psi: NDArray, Y: NDArray) -> Projection:
    """Finish a projection, given orthonormal forcings and their responses."""
    # 3. The reduced problem Ŷᴴ M_y Ŷ γ = λ² γ, and 4. the modes Ψγ and Ŷγ/λ.
    modes, gamma = optimal_combinations(resolvent, psi, Y, psi.shape[1])
    reduced = (gamma * modes.gains**2) @ gamma.conj().T
    return Projection(modes.gains, modes.forcings, modes.responses, psi, reduced, gamma)


def _orthonormal_in_order(resolvent: Transfer, basis: NDArray) -> NDArray:
    """Orthonormalise in M_f such that the first d columns keep their span, for every d."""
    rows = resolvent.inputs.local_size
    if resolvent.comm.allreduce(basis.ndim != 2 or len(basis) != rows or not basis.shape[1]):
        raise InputError(f"A basis needs {rows} rows on this rank and a column for each forcing.")
    for _ in range(2):
        gram = inner(resolvent.comm, basis, resolvent.weigh_input(basis))
        triangle, failed = scipy.linalg.lapack.zpotrf(gram)
        if failed or not (abs(triangle.diagonal()) ** 2 > 1e-13 * gram.diagonal().real).all():
            raise InputError("The basis's columns are not finite and independent. Drop some.")
        basis = basis @ np.linalg.inv(triangle)
    return basis
