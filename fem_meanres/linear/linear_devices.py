"""Actuators and sensors about a base flow, where they are periodic in time:

M dq/dt = J(t) q + B(t) u,        y = C(t) q + E dq/dt + D(t) u.
"""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from mpi4py import MPI
from numpy.typing import NDArray

from fem_meanres.baseflow.flow import BaseFlow
from fem_meanres.linear.sidebands import Harmonics
from fem_meanres.systems.devices import Derivatives, Devices, devices_of
from fem_meanres.systems.system import System

_ROUND_OFF = 1e-10  # of a column's largest entry: what differences in u leave in the harmonics


@dataclass(frozen=True, eq=False)
class LinearDevices:
    """Fourier coefficients by their order. Those that are left out are zero."""

    actuators: list[str]
    sensors: list[str]
    input: Harmonics
    """B̂ₙ."""
    output: Harmonics
    """Ĉₙᵀ."""
    inertia: NDArray
    """Eᵀ."""
    feedthrough: dict[int, NDArray]
    """D̂ₙ."""
    of_mean_flow: "LinearDevices | None" = None
    """Those about the mean flow, if they differ."""
    are_vectors: bool = False
    """Whether they were given as such, and not derived from a system's own."""

    @classmethod
    def constant(
        cls, actuators: list[str], sensors: list[str], input: NDArray, output: NDArray
    ) -> Self:
        none = np.zeros((len(sensors), len(actuators)))
        return cls(actuators, sensors, {0: input}, {0: output}, 0 * output, {0: none}, None, True)

    @property
    def are_real(self) -> bool:
        """Whether their means are, which is all that a user can give."""
        return not (self.input[0].imag.any() or self.output[0].imag.any())

    def pulls(self, rate: complex, sideband: int = 0) -> Harmonics:
        """Return the cₙ for which y is Σ cₙᴴ xₙ at this sideband, whose s is `rate`, less D u."""
        pulls = {sideband - n: block.conj() for n, block in self.output.items()}
        pulls[sideband] = pulls[sideband] + np.conj(rate * self.inertia)
        return pulls


def linear_devices(system: System, flow: BaseFlow) -> LinearDevices | None:
    """Return those of a system, if it has any."""
    if (devices := devices_of(system)) is None:
        return None
    comm = system.space.comm
    about_mean = [devices.derivatives(flow.mean, t) for t in system.drive_times()]
    mean_flow = _series(comm, devices, about_mean, 0)
    if not flow.omega:
        return mean_flow
    order = 2 * flow.harmonics  # that of the Jacobian, of which a force's C(t) is a part
    times = 2 * np.pi / flow.omega * np.arange(2 * order + 1) / (2 * order + 1)
    samples = [devices.derivatives(flow.at(t), t) for t in times]
    return replace(_series(comm, devices, samples, order), of_mean_flow=mean_flow)


def _series(
    comm: MPI.Comm, devices: Devices, samples: list[Derivatives], order: int
) -> LinearDevices:
    def harmonics(part: str) -> Harmonics:
        values = np.array([getattr(sample, part) for sample in samples])
        series = np.fft.fft(values, axis=0, norm="forward")
        series[0] = values.mean(axis=0)  # which stays real if they are
        sizes = np.max(comm.allgather(abs(series).max(axis=1, initial=0)), axis=0)
        counts = (sizes > _ROUND_OFF * sizes.max(axis=0)).any(axis=1)
        return {n: series[n].copy() for n in range(-order, order + 1) if counts[n] or n == 0}

    return LinearDevices(
        devices.actuators,
        devices.sensors,
        harmonics("input"),
        harmonics("output"),
        samples[0].inertia,
        harmonics("feedthrough"),
    )
