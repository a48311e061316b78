"""The pencils of a linearisation. Each is built once, and again only if a matrix changes."""

from petsc4py import PETSc

from fem_meanres.algebra.matrices import rows_of
from fem_meanres.algebra.pencil import SteadyPencil
from fem_meanres.linear.hill import HillPencil
from fem_meanres.linear.linearisation import Linearisation


def mean_flow_pencil(lin: Linearisation) -> SteadyPencil:
    """Return sM − J(Q̄). It is not kept, since one LU is all that is made of it."""
    return _steady(lin, lin.mean_flow_jacobian)


def mean_jacobian_pencil(lin: Linearisation) -> SteadyPencil:
    """Return sM − Ĵ₀."""
    return lin.remembered("mean jacobian", None, lambda: _steady(lin, lin.jacobians[0]))


def hill_pencil(lin: Linearisation, harmonics: int) -> HillPencil:
    """Return s𝓜 − 𝓗."""
    omega = lin.require(harmonics)

    def build() -> HillPencil:
        coefficients = {n: J for n, J in lin.jacobians.items() if abs(n) <= 2 * harmonics}
        return HillPencil(mean_jacobian_pencil(lin), coefficients, lin.real, omega, harmonics)

    return lin.remembered("hill", harmonics, build)


def _steady(lin: Linearisation, jacobian: PETSc.Mat) -> SteadyPencil:
    lin.check_assembled()
    return SteadyPencil(lin.states, rows_of(lin.mass), rows_of(jacobian))
