"""The pencils of a linearisation. Each is built once, and again only if a matrix changes."""

from functools import partial

from numpy.typing import NDArray
from petsc4py import PETSc

from fem_meanres.algebra.halo import Operator, multiplier
from fem_meanres.algebra.matrices import multiply, rows_of
from fem_meanres.algebra.pencil import SteadyPencil
from fem_meanres.linear.hill import HillPencil
from fem_meanres.linear.linearisation import Linearisation
from fem_meanres.linear.sidebands import window_of, with_conjugates


def mean_flow_pencil(lin: Linearisation) -> SteadyPencil:
    """Return sM − J(Q̄). It is not kept, since one LU is all that is made of it."""
    return _steady(lin, lin.mean_flow_jacobian)


def mean_jacobian_pencil(lin: Linearisation) -> SteadyPencil:
    """Return sM − Ĵ₀."""
    return lin.remembered("mean jacobian", None, lambda: _steady(lin, lin.jacobians[0]))


def hill_pencil(lin: Linearisation, harmonics: int | range) -> HillPencil:
    """Return s𝓜 − 𝓗, for |n| ≤ N_h or for a window of n."""
    omega, window = lin.require(harmonics), window_of(harmonics)

    def build() -> HillPencil:
        coefficients = {n: J for n, J in lin.jacobians.items() if abs(n) < len(window)}
        return HillPencil(mean_jacobian_pencil(lin), coefficients, lin.real, omega, window)

    return lin.remembered("hill", window, build)


def couplings_of(lin: Linearisation) -> dict[int, Operator]:
    """Return the product with each Ĵₙ that is held, but for Ĵ₀. No copy of it is kept."""

    def times(J: PETSc.Mat, x: NDArray, adjoint: bool) -> NDArray:
        if x.shape[1] > lin.states.size:  # a copy of J is smaller than x, and takes it all at once
            return multiplier(lin.comm, rows_of(J))(x.astype(complex), adjoint)
        return multiply(J, x, adjoint)

    products: dict[int, Operator] = {n: partial(times, J) for n, J in lin.jacobians.items() if n}
    return with_conjugates(products) if lin.real else products


def _steady(lin: Linearisation, jacobian: PETSc.Mat) -> SteadyPencil:
    lin.check_assembled()
    return SteadyPencil(lin.states, rows_of(lin.mass), rows_of(jacobian))
