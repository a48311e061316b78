"""J x = λ M x, in units that balance it: all of its eigenvalues, or those near a shift."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, fields, replace
from functools import partial
from typing import Self

import numpy as np
import scipy.linalg
from numpy.typing import NDArray

from fem_meanres.algebra.halo import Operator
from fem_meanres.algebra.options import EIGEN_PREFIX
from fem_meanres.algebra.pencil import Pencil
from fem_meanres.algebra.scaling import Rates
from fem_meanres.algebra.space import Space, inner, norms
from fem_meanres.analyses.slepc import eigenpairs, eigensolver
from fem_meanres.errors import ConvergenceError

DENSE = 300  # unknowns up to which the whole spectrum is computed
_LARGEST_RESIDUAL = 1e-4
_SURE = 1e-8  # a relative drift below this decides nothing, and is not worth a second look
_MARGIN = 100  # in a ring of spurious eigenvalues, a neighbour is far nearer than the true one
_INFINITE = 1e6  # round-off brings the eigenvalues of constraints in to about 1e8 times the others


@dataclass(frozen=True, eq=False)
class Pairs:
    """Eigenvalues with their vectors, which have unit length in the problem's balanced units."""

    values: NDArray[np.complex128]
    vectors: NDArray[np.complex128]
    residuals: NDArray[np.float64]
    scales: NDArray[np.float64]
    """The rate to which each residual is relative."""
    drifts: NDArray[np.float64]
    """How far round-off may move each value beyond that, where its conditioning is known."""

    def __len__(self) -> int:
        return len(self.values)

    def __getitem__(self, kept: Sequence[int] | NDArray | slice) -> Self:
        return type(self)(*(getattr(self, field.name)[..., kept] for field in fields(self)))

    @classmethod
    def joined(cls, parts: Sequence[Self]) -> Self:
        return cls(*(np.hstack([getattr(p, field.name) for p in parts]) for field in fields(cls)))

    @property
    def errors(self) -> NDArray[np.float64]:
        """The change of rate that each residual amounts to, with a margin for round-off."""
        return 10 * (self.residuals + 1e-13) * self.scales + self.drifts


@dataclass(frozen=True, eq=False)
class Eigenproblem:
    """A pencil, and `factorise(σ, solves)`, which inverts it at σ for about so many solves.

    The methods take and give vectors in the units of `rates.scales`.
    """

    pencil: Pencil
    factorise: Callable[[complex, int], Operator]
    tolerance: float

    @property
    def space(self) -> Space:
        return self.pencil.space

    @property
    def rates(self) -> Rates:
        return self.pencil.rates

    def is_small(self, count: int) -> bool:
        """Return whether it is as quick to compute every eigenvalue as `count` of them."""
        return self.space.size <= max(DENSE, 2 * count + 30)

    def mass(self, x: NDArray, adjoint: bool = False) -> NDArray:
        return self._balanced(self.pencil.times_mass, x, adjoint)

    def _jacobian(self, x: NDArray, adjoint: bool = False) -> NDArray:
        return -self._balanced(partial(self.pencil.multiply, 0), x, adjoint)

    def _balanced(self, product: Operator, x: NDArray, adjoint: bool) -> NDArray:
        scales = self.rates.scales
        return scales.of_equations(adjoint) * product(self.unbalanced(x, adjoint), adjoint)

    def unbalanced(self, vectors: NDArray, adjoint: bool = False) -> NDArray:
        """Return right or left vectors in the user's units."""
        return self.rates.scales.of_equations(not adjoint) * vectors

    def inverted(self, shift: complex, solves: int) -> Operator:
        """Return (σM − J)⁻¹M, which has the eigenvalues 1/(σ − λ), and 0 for each constraint."""
        solve = self.factorise(shift, solves)

        def product(x: NDArray, adjoint: bool) -> NDArray:
            solved = solve(self.pencil.times_mass(self.unbalanced(x, adjoint), adjoint), adjoint)
            return solved / self.rates.scales.of_equations(not adjoint)

        return product

    def start(self, inverted: Operator, adjoint: bool = False) -> NDArray:
        """Return a random vector, which two products take into the constraints' subspace."""
        return inverted(inverted(self.space.random(1, seed=2), adjoint), adjoint)

    def everything(self) -> tuple[Pairs, Pairs]:
        """Return every finite eigenvalue of a small problem, with its right and its left vector."""
        space, rates = self.space, self.rates
        identity = space.take(np.eye(space.size, dtype=complex))
        J = space.gather(self._jacobian(identity))
        M = space.gather(self.mass(identity)) * rates.slow
        (above, below), left, right = scipy.linalg.eig(J, M, left=True, homogeneous_eigvals=True)
        finite = abs(above) * rates.slow < _INFINITE * rates.fastest * abs(below)
        values = rates.slow * above[finite] / below[finite]
        scales = abs(values) + rates.slow
        direct = self._measured(values, space.take(right[:, finite]), scales, False)
        adjoint = self._measured(values, space.take(left[:, finite]), scales, True)
        # Beyond the fastest rate, a value may be a constraint's that round-off has made finite.
        genuine = (direct.residuals < _LARGEST_RESIDUAL) | (abs(values) <= rates.fastest)
        direct, adjoint = direct[genuine], adjoint[genuine]
        drifts = self._drifts(direct, adjoint, J, M / rates.slow)
        return replace(direct, drifts=drifts), replace(adjoint, drifts=drifts)

    def _drifts(self, direct: Pairs, adjoint: Pairs, J: NDArray, M: NDArray) -> NDArray:
        """Return how far round-off moves the eigenvalues of a problem that is far from normal."""
        comm, inertia = self.space.comm, self.mass(direct.vectors)
        overlaps = abs(comm.allreduce(np.einsum("ik,ik->k", adjoint.vectors.conj(), inertia)))
        drifts = direct.errors / 100 * norms(comm, inertia) / np.maximum(overlaps, 1e-100)
        if not (drifts > _SURE * direct.scales).any():
            return drifts
        # That first-order bound is infinite for a defective eigenvalue, so try a perturbation.
        noise = np.random.default_rng(0).standard_normal(J.shape)
        moved = scipy.linalg.eigvals(J * (1 + 1e-14 * noise), M)
        gaps = abs(direct.values[:, None] - moved[np.isfinite(moved)]).min(axis=1, initial=np.inf)
        return np.minimum(drifts, _MARGIN * gaps)

    def nearest(
        self, shift: complex, inverted: Operator, count: int, adjoint: bool = False
    ) -> tuple[Pairs, float]:
        """Return the `count` eigenvalues nearest a shift, and the radius that holds no others."""
        eps = eigensolver(
            self.space,
            lambda x: inverted(x, adjoint),
            count,
            vectors=2 * count + 30,
            tolerance=self.tolerance,
            restarts=100,
            prefix=EIGEN_PREFIX,
        )
        thetas, vectors = eigenpairs(eps, count, self.start(inverted, adjoint), "eigenvalues")
        finite = abs(thetas) > abs(thetas).max() / (10 * _INFINITE)
        found = self.pairs(shift, inverted, thetas[finite], vectors[:, finite], adjoint)
        if not len(found):
            raise ConvergenceError(
                f"No eigenvalue near {shift:.4g} has a small residual. Move the shift."
            )
        found = found[np.argsort(abs(found.values - shift), kind="stable")]
        return found[:count], float(abs(found.values[: count + 1][-1] - shift))

    def pairs(
        self, shift: complex, inverted: Operator, thetas: NDArray, vectors: NDArray, adjoint: bool
    ) -> Pairs:
        """Turn eigenpairs of `inverted` into the problem's own, less any that round-off made."""
        values = shift - 1 / (thetas.conj() if adjoint else thetas)
        scales = abs(values) + abs(shift) + abs(values - shift)
        found = self._measured(values, inverted(vectors, adjoint), scales, adjoint)
        return found[found.residuals < max(_LARGEST_RESIDUAL, 100 * self.tolerance)]

    def _measured(self, values: NDArray, vectors: NDArray, scales: NDArray, adjoint: bool) -> Pairs:
        comm = self.space.comm
        vectors = vectors / norms(comm, vectors)
        inertia = self.mass(vectors, adjoint)
        left = self._jacobian(vectors, adjoint)
        left -= (values.conj() if adjoint else values) * inertia
        residuals = norms(comm, left) / np.maximum(scales * norms(comm, inertia), 1e-300)
        return Pairs(values, vectors, residuals, scales, np.zeros(len(values)))

    def modes(self, vectors: NDArray, adjoint: bool = False) -> NDArray:
        """Return vectors in the user's units, `normalised`."""
        return normalised(self.space, self.unbalanced(vectors, adjoint))


def normalised(space: Space, vectors: NDArray) -> NDArray:
    """Give each column unit length, and a phase that no run changes."""
    phases = np.angle(inner(space.comm, space.random(1, seed=0), vectors))
    return vectors * np.exp(-1j * phases) / norms(space.comm, vectors)
