"""A case's actuators and sensors, as the `Devices` of its system."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import NDArray

from fem_meanres.algebra.halo import multiplier
from fem_meanres.algebra.space import inner
from fem_meanres.equations.components import SWIRL
from fem_meanres.equations.sensors import Sensor
from fem_meanres.errors import InputError
from fem_meanres.systems.devices import Derivatives, Devices

if TYPE_CHECKING:
    from fem_meanres.equations.flow_forms import FlowForms

_NUDGE = 1e-3  # of the flow's own scale; it matters only to a plugin's term that is not linear in u


class FlowDevices(Devices):
    def __init__(self, system: FlowForms) -> None:
        self._system, self._comm = system, system.space.comm
        self._dtype = complex if system.discretisation.coordinates.is_complex else float
        self.actuators, self.sensors = list(system.case.actuators), list(system.case.sensors)
        self._sensors = [Sensor(name, system.discretisation) for name in self.sensors]
        self._loads = [j for j, sensor in enumerate(self._sensors) if sensor.motion is not None]
        motions = [sensor.motion for sensor in self._sensors if sensor.motion is not None]
        self._motions = np.column_stack([np.zeros((system.space.local_size, 0)), *motions])
        self.nudges = self._suitable_nudges()

    def _suitable_nudges(self) -> list[float]:
        """Return for each actuator an input that is small beside the flow, whatever its units."""
        setting, nudges = self._system.setting, []
        speed, length = setting.scales.speed, setting.scales.length
        usual = {"velocity": speed, "force": speed**2 / length, "heat": speed / length}
        for actuator, shape in zip(setting.actuators, self._system.data.shapes, strict=True):
            if not (peak := max(self._comm.allgather(abs(shape.values).max(initial=0)))):
                raise InputError(
                    f"{actuator.shape.key} is zero at every node. Check where its formula acts, "
                    "or refine the mesh there."
                )
            nudges.append(_NUDGE * usual[actuator.kind] / peak)
        return nudges

    @contextmanager
    def holding(self, u: NDArray) -> Iterator[None]:
        """Give the actuators these inputs for a while."""
        try:
            self._system.data.inputs = u
            self._system.reload()
            yield
        finally:
            self._system.data.inputs = np.zeros(len(u))
            self._system.reload()

    def residual(self, q: NDArray, t: float, u: NDArray) -> NDArray:
        with self.holding(u):
            return self._system.residual(q, t)

    def readings(self, q: NDArray, rate: NDArray, t: float, u: NDArray) -> NDArray:
        self._check_act_on_flow()
        with self.holding(u):
            self._system.load(q, t)
            y = np.array([s.functional.value() if s.functional else 0.0 for s in self._sensors])
        y[self._loads] += self._reactions(q, t, u)
        return y + inner(self._comm, self._inertia, rate)

    def _check_act_on_flow(self) -> None:
        """Refuse the devices that suit only the case's perturbations."""
        for actuator in self._system.setting.actuators:
            if actuator.objection:
                raise InputError(actuator.objection)
        names = self._system.case.devices_out_of_plane
        if names and SWIRL not in self._system.discretisation.components:
            raise InputError(
                f"{names[0]} needs a third velocity, which only this flow's perturbations have. "
                "To march the flow itself, leave it out of the case."
            )

    def _reactions(self, q: NDArray, t: float, u: NDArray) -> NDArray:
        if not self._loads:
            return np.zeros(0)
        with self.holding(u):
            return inner(self._comm, self._motions, self._system.reaction(q, t))

    @cached_property
    def _inertia(self) -> NDArray:
        inertia = np.zeros((self._system.space.local_size, len(self.sensors)), self._dtype)
        if self._loads:
            times_mass = multiplier(self._comm, self._system.unconstrained_mass())
            inertia[:, self._loads] = -times_mass(self._motions, True).conj()
        return inertia

    def derivatives(self, q: NDArray, t: float) -> Derivatives:
        input = np.zeros((self._system.space.local_size, len(self.actuators)), self._dtype)
        feedthrough = np.zeros((len(self.sensors), len(self.actuators)), self._dtype)
        for j in range(len(self.actuators)):
            input[:, j], feedthrough[self._loads, j] = self._by_input(q, t, j)
        return Derivatives(input, self._by_state(q, t), self._inertia, feedthrough)

    def _by_input(self, q: NDArray, t: float, j: int) -> tuple[NDArray, NDArray]:
        """Return ∂r/∂uⱼ, and that of each load. Both are linear in u, so differences are exact."""
        nudge = self.nudges[j]
        u = nudge * np.eye(len(self.actuators))[j]
        of_residual = self.residual(q, t, u) - self.residual(q, t, -u)
        of_loads = self._reactions(q, t, u) - self._reactions(q, t, -u)
        return of_residual / (2 * nudge), of_loads / (2 * nudge)

    def _by_state(self, q: NDArray, t: float) -> NDArray:
        """Return ∂y/∂q, with a column for each sensor."""
        system = self._system
        output = np.zeros((system.space.local_size, len(self.sensors)), complex)
        if self._loads:
            output[:, self._loads] = system.times_jacobian(q, t, self._motions, True).conj()
        system.load(q, t)
        for weight in system.phases(is_bilinear=False):
            for column, sensor in zip(output.T, self._sensors, strict=True):
                column += weight * sensor.functional.gradient() if sensor.functional else 0
        return output if self._dtype is complex else output.real
