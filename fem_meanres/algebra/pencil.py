"""The pencil sM − J: the seam between a linear system and whatever inverts it."""

from dataclasses import dataclass
from functools import cached_property
from typing import Protocol

import numpy as np
from numpy.typing import NDArray
from petsc4py import PETSc

from fem_meanres.algebra.halo import Operator, multiplier
from fem_meanres.algebra.matrices import Rows, to_petsc
from fem_meanres.algebra.scaling import Rates, rates_of
from fem_meanres.algebra.space import Space


class Pencil(Protocol):
    """sM − J for every s, real or complex. It never changes, and knows nothing of solvers."""

    @property
    def space(self) -> Space: ...

    @property
    def rates(self) -> Rates:
        """The rates at which the equations act, and the units that balance them."""

    def times_mass(self, x: NDArray, adjoint: bool = False) -> NDArray:
        """Return M x for a block, or Mᴴ x."""

    def multiply(self, s: complex, x: NDArray, adjoint: bool = False) -> NDArray:
        """Return (sM − J) x for a block, or (sM − J)ᴴ x."""

    def rows(self, s: complex) -> Rows:
        """Return this rank's rows of sM − J, as an LU takes them."""

    def matrix(self, s: complex) -> PETSc.Mat: ...


@dataclass(frozen=True, eq=False)
class SteadyPencil:
    """The pencil of one Jacobian."""

    space: Space
    mass: Rows
    jacobian: Rows

    @property
    def is_real(self) -> bool:
        """Whether M and J are, so that the eigenvalues come in conjugate pairs."""
        return np.isrealobj(self.mass) and np.isrealobj(self.jacobian)

    def rows(self, s: complex) -> Rows:
        return s * self.mass - self.jacobian

    def matrix(self, s: complex) -> PETSc.Mat:
        return to_petsc(self.space.comm, self.rows(s))

    def times_mass(self, x: NDArray, adjoint: bool = False) -> NDArray:
        return self._times_mass(x, adjoint)

    def multiply(self, s: complex, x: NDArray, adjoint: bool = False) -> NDArray:
        inertia = (s.conjugate() if adjoint else s) * self._times_mass(x, adjoint)
        return inertia - self._times_jacobian(x, adjoint)

    @cached_property
    def rates(self) -> Rates:
        return rates_of(self.space.comm, self.mass, self.jacobian)

    @cached_property
    def _times_mass(self) -> Operator:
        return multiplier(self.space.comm, self.mass)

    @cached_property
    def _times_jacobian(self) -> Operator:
        return multiplier(self.space.comm, self.jacobian)
