"""All that the SVD and the projection see of an operator."""

from contextlib import AbstractContextManager
from typing import Protocol, runtime_checkable

from mpi4py import MPI
from numpy.typing import NDArray

from fem_meanres.algebra.space import Space


class Transfer(Protocol):
    """A linear map R from forcings, measured by M_f, to responses, measured by M_y.

    It acts on blocks: arrays of this rank's entries, with a column for each forcing.
    """

    comm: MPI.Comm
    is_cheap: bool
    """Whether a product is one direct solve, so that many cost little and none is inexact."""

    @property
    def inputs(self) -> Space: ...

    @property
    def outputs(self) -> Space: ...

    def apply(self, forcings: NDArray) -> NDArray:
        """Return R f."""

    def apply_adjoint(self, responses: NDArray) -> NDArray:
        """Return Rᴴ y, with no weights. An operator that has no adjoint raises an InputError."""

    def weigh_input(self, forcings: NDArray) -> NDArray:
        """Return M_f f."""

    def unweigh_input(self, forcings: NDArray) -> NDArray:
        """Return M_f⁻¹ f."""

    def weigh_output(self, responses: NDArray) -> NDArray:
        """Return M_y y."""

    def input_scale(self) -> NDArray:
        """Return the root of M_f's diagonal, as a column. It frees a forcing's entries of units."""

    def about_mean_flow(self) -> "Transfer":
        """Return a cheap likeness of this operator, whose modes serve as a start or as a basis."""

    def loosened(self, factor: float) -> AbstractContextManager[None]:
        """Let iterative solves stop at `factor` times their tolerance, for a while."""


@runtime_checkable
class Correctable(Transfer, Protocol):
    """A transfer whose solves may stop early, since it can tell what that does to a gain."""

    @property
    def may_stop_early(self) -> bool:
        """Whether that saves time, and the user has asked for no tolerance."""

    def solving_to(self, tolerance: float) -> AbstractContextManager[None]:
        """Let solves stop at this relative residual, for a while."""

    def there_and_back(
        self, forcing: NDArray, tolerance: float
    ) -> tuple[NDArray, NDArray, complex]:
        """Return about y = R f and RᴴM_y y, and to first order yᴴM_y (R f − y)."""

    def finish(self, bound: float | None) -> None:
        """Note the bound that the gain has met, or None if it is to be found with tight solves."""
