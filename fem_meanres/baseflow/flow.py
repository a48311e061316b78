"""A steady or periodic solution, held as a Fourier series."""

from collections.abc import Sequence
from dataclasses import dataclass
from numbers import Real
from typing import Self

import numpy as np
from numpy.typing import ArrayLike, NDArray

from fem_meanres.algebra.matrices import Rows
from fem_meanres.algebra.space import Space, norms
from fem_meanres.baseflow.flow_statistics import Statistics
from fem_meanres.errors import InputError
from fem_meanres.systems.system import System


@dataclass(frozen=True, eq=False)
class BaseFlow:
    """Q(t) = Σ Q̂ₙ exp(i n ω₀ t) over |n| ≤ N, where Q̂₋ₙ is the conjugate of Q̂ₙ."""

    space: Space
    coefficients: NDArray[np.complex128]
    """Row n holds this rank's entries of Q̂ₙ, for n = 0, …, N."""
    omega: float | None = None
    """ω₀, or None for a steady flow."""
    residual: float | None = None
    """What was left of the equations, or of the transient, when the solver stopped."""
    iterations: int = 0
    self_sustained: bool = False
    statistics: Statistics | None = None
    """Those of a flow that is known only by them, and whose one coefficient is its mean."""

    def __repr__(self) -> str:
        if self.statistics:
            return (
                f"<BaseFlow: statistical, {self.statistics.regime}, {self.space.size:,} unknowns>"
            )
        kind = "self-sustained" if self.self_sustained else "periodic"
        motion = f"{kind}, ω₀ = {self.omega:.5g}, N = {self.harmonics}" if self.omega else "steady"
        residual = "" if self.residual is None else f", residual {self.residual:.1e}"
        return f"<BaseFlow: {motion}, {self.space.size:,} unknowns{residual}>"

    @property
    def harmonics(self) -> int:
        return len(self.coefficients) - 1

    @property
    def mean(self) -> NDArray[np.float64]:
        return self.coefficients[0].real

    def at(self, t: float) -> NDArray[np.float64]:
        """Return the state at time t."""
        phases = np.exp(1j * (self.omega or 0) * t * np.arange(1, self.harmonics + 1))
        return self.mean + 2 * (phases @ self.coefficients[1:]).real

    def truncated(self, harmonics: int) -> NDArray[np.complex128]:
        """Return the coefficients up to this order, padded with zeros if need be."""
        padding = (0, max(0, harmonics - self.harmonics)), (0, 0)
        return np.pad(self.coefficients[: harmonics + 1], padding)

    def jacobian_of_mean(self, system: System) -> Rows:
        """Return a system's Jacobian at the mean, under its mean drive."""
        if self.statistics is None:
            return system.mean_jacobian(self.mean)
        return self.statistics.jacobian(system, self.mean)

    def check_on(self, space: Space) -> None:
        """Raise unless the flow is laid out as a system's states are."""
        if space.comm.allreduce(self.coefficients.shape[1] != space.local_size):
            raise InputError(
                f"The flow has {self.space.size} unknowns and the system {space.size}, or their "
                "ranks differ. Compute the flow with this system, on the same ranks."
            )

    @classmethod
    def from_snapshots(
        cls,
        space: Space,
        snapshots: Sequence[ArrayLike],
        omega: float,
        harmonics: int | None = None,
    ) -> Self:
        """Fit K states taken at t = kT/K, for k = 0, …, K − 1, each as this rank's entries."""
        states = [np.asarray(snapshot) for snapshot in snapshots]
        comm, count = space.comm, len(states)
        if harmonics is None:
            harmonics = (count - 1) // 2
        elif harmonics < 0:
            raise InputError(f"`harmonics` cannot be negative, and is {harmonics}.")
        check_sampling(count, harmonics, omega)
        if comm.allreduce(sum(state.shape != (space.local_size,) for state in states)):
            raise InputError(f"Each snapshot must hold the system's {space.size} unknowns.")
        samples = np.array(states)
        if comm.allreduce(int((~np.isfinite(samples)).sum() + np.count_nonzero(samples.imag))):
            raise InputError("A snapshot holds NaN, infinite or complex values. Export it again.")
        check_end_point(norms(comm, (samples - np.roll(samples, 1, axis=0)).T))
        series = np.fft.rfft(samples.real, axis=0, norm="forward")
        return cls(space, series[: harmonics + 1], omega)


def check_sampling(count: int, harmonics: int, omega: float | None) -> None:
    """Raise unless `count` snapshots of a period determine this many harmonics."""
    if not isinstance(omega, Real) or not 0 < float(omega) < np.inf:
        raise InputError(f"`omega`, the frequency 2π/T, must be a positive number, not {omega}.")
    needed = 2 * max(harmonics, 1) + 1
    if count < needed:
        raise InputError(
            f"{count} snapshots are too few: harmonics up to order {max(harmonics, 1)} need "
            f"{needed} in a period. Give more snapshots, or ask for fewer harmonics."
        )


def check_end_point(gaps: NDArray) -> None:
    """Raise if the last snapshot repeats the first. `gaps[k]` lies between k − 1 and k."""
    if gaps[0] < 1e-2 * min(gaps[1], gaps[-1]):
        raise InputError(
            "The last snapshot repeats the first, so the period's end point is given twice. "
            "Leave the last one out: K snapshots lie at t = kT/K for k = 0, …, K − 1."
        )
