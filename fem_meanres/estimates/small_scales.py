"""An inverse of sM − J for every s, which holds for errors on the scale of the cells.

What a richer space adds to a solution varies from cell to cell. It is carried away and diffused
faster than the flow's own rate σ = U/L acts, so K = (σM − J)⁻¹ is nearly its inverse already. Since

    (sM − J)⁻¹ = (I + (s − σ) K M)⁻¹ K,

a few more solves with the one LU bring in the frequency. Large scales come out damped.
"""

import numpy as np
from numpy.typing import NDArray

from fem_meanres.algebra.halo import multiplier
from fem_meanres.algebra.lu import LU
from fem_meanres.algebra.matrices import identity_rows
from fem_meanres.algebra.pencil import SteadyPencil
from fem_meanres.systems.forms import FormSystem

_MORE_SOLVES = 2  # a third moves an estimate that holds by under a tenth of itself


class SmallScales:
    def __init__(self, system: FormSystem, mean: NDArray, rate: float) -> None:
        self._comm, self._fixed, self._rate = system.space.comm, system.fixed, rate
        pencil = SteadyPencil(system.space, system.mass, system.mean_jacobian(mean))
        self._factors = LU(self._comm, pencil.rows(rate), single=True, high_degree=True)
        self._times_mass = multiplier(self._comm, system.mass)
        diagonal = system.mass.multiply(identity_rows(self._comm, np.ones(len(system.fixed))))
        self._volumes = diagonal.sum(axis=1).real

    def solve(self, rates: NDArray, b: NDArray, adjoint: bool = False) -> NDArray:
        """Solve at each of the `rates` s. b is indexed by rate, entry and column."""
        offsets = np.repeat((rates.conj() if adjoint else rates) - self._rate, b.shape[2])
        powers = [self._factors.solve(np.hstack([*b]), adjoint)]  # K b, KM K b, …
        for _ in range(_MORE_SOLVES):
            powers.append(self._factors.solve(self._times_mass(powers[-1], adjoint), adjoint))
        first, later = powers[0], np.array(powers[1:])

        # Take the combination of the powers with the least residual, as GMRES does.
        images = np.array(powers[:-1]) + offsets * later
        weighted = images.conj() * self._volumes[:, None]
        gram = self._comm.allreduce(np.einsum("aik,bik->kab", weighted, images))
        overlaps = self._comm.allreduce(np.einsum("aik,ik->ka", weighted, first))
        weights = _least_squares(gram, overlaps)
        x = first - offsets * np.einsum("aik,ka->ik", later, weights)
        if adjoint:  # the adjoint holds reactions there, which are no part of a function
            x[self._fixed] = 0
        return np.array(np.hsplit(x, len(b)))


def _least_squares(gram: NDArray, overlaps: NDArray) -> NDArray:
    """Solve each column's normal equations. The powers differ in units, and may be zero."""
    sizes = np.sqrt(np.einsum("kaa->ka", gram).real)
    sizes[sizes == 0] = 1
    inverse = np.linalg.pinv(gram / sizes[:, None] / sizes[:, :, None], 1e-10, hermitian=True)
    return np.einsum("kab,kb->ka", inverse, overlaps / sizes) / sizes
