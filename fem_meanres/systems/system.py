"""What every dynamical system offers."""

from abc import abstractmethod
from collections.abc import Sequence
from numbers import Real
from typing import Protocol, runtime_checkable

import numpy as np
from numpy.typing import NDArray

from fem_meanres.algebra.matrices import Rows, identity_rows, on_one_pattern, with_values
from fem_meanres.algebra.space import Space
from fem_meanres.errors import InputError
from fem_meanres.systems.ports import Ports, StatePorts

DRIVE_SAMPLES = 16  # averages a drive exactly if it has fewer harmonics than this


@runtime_checkable
class System(Protocol):
    """The real system M dq/dt = r(q, t). A zero row of M makes that equation a constraint.

    It is all that a base-flow solver sees. A subclass need only give the first two attributes
    and the first two methods.
    """

    space: Space
    mass: Rows
    omega: float | None = None
    """The angular frequency ω₀ of the drive, or None if r does not depend on t."""
    periodic: bool = True
    """False if r may depend on t with no period at all, and then `omega` is None."""
    has_jacobian: bool = True
    flow: "System | None" = None
    """For perturbations of another symmetry, the system whose states their methods take."""
    parametric: bool = True
    """Whether the drive may enter ∂r/∂q, rather than only add to r."""
    small: bool = False
    """Whether the unknowns are few, and each a quantity in units of its own, unlike a field's."""

    def __repr__(self) -> str:
        drive = f"driven at ω₀ = {self.omega:.5g}" if self.omega else "autonomous"
        drive = drive if self.periodic else "with no period"
        return f"<{type(self).__name__}: {self.space.size:,} unknowns, {drive}>"

    @abstractmethod
    def residual(self, q: NDArray, t: float) -> NDArray:
        """Return r(q, t)."""

    @abstractmethod
    def jacobian(self, q: NDArray, t: float) -> Rows:
        """Return ∂r/∂q."""

    def initial_state(self) -> NDArray:
        """Return the state from which solvers start."""
        return np.zeros(self.space.local_size)

    def ports(self, mean: NDArray) -> Ports:
        """Return the inputs and norms about a mean state; by default, all of it, unweighted."""
        everything = np.ones(self.space.local_size, bool)
        identity = identity_rows(self.space.comm, everything)
        return StatePorts(self.space, everything, identity, identity, identity)

    def mean_residual(self, q: NDArray) -> NDArray:
        """Return r(q, t) at fixed q, averaged over the drive's period."""
        return np.mean([self.residual(q, t) for t in self.drive_times()], axis=0)

    def mean_jacobian(self, q: NDArray) -> Rows:
        """Return the derivative of `mean_residual`."""
        return self.jacobian_over(q, self.drive_times() if self.parametric else [0.0])

    def jacobian_over(self, q: NDArray, times: Sequence[float]) -> Rows:
        """Return ∂r/∂q at fixed q, averaged over some times."""
        total = self.jacobian(q, times[0])
        for t in times[1:]:
            total, sample = on_one_pattern([total, self.jacobian(q, t)])
            total = with_values(total, total.data + sample.data)
        return with_values(total, total.data / len(times))

    def drive_times(self) -> list[float]:
        if not self.periodic:
            raise InputError("This system has no period. Find its flow with `statistical_flow`.")
        if self.omega is None:
            return [0.0]
        return [2 * np.pi * k / (DRIVE_SAMPLES * self.omega) for k in range(DRIVE_SAMPLES)]


def checked_frequency(omega: object) -> float | None:
    """Return a drive's angular frequency as a float, or None if there is no drive."""
    if omega is None:
        return None
    if isinstance(omega, np.ndarray) and omega.size == 1:
        omega = omega.item()
    if not isinstance(omega, Real) or not 0 < float(omega) < np.inf:
        raise InputError(f"`omega` must be a positive number, not {omega!r}.")
    return float(omega)
