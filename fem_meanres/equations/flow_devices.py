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
from fem_meanres.equations.sensors import Sensor
from fem_meanres.errors import InputError
from fem_meanres.systems.devices import Derivatives, Devices

if TYPE_CHECKING:
    from fem_meanres.equations.flow_forms import FlowForms

_NUDGE = 1e-3  # of the flow's own scale; it matters only to a plugin's term that is not linear in u


class FlowDevices(Devices):
    def __init__(self, system: FlowForms) -> None:
        self._system, self._comm = system, system.space.comm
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
        with self.holding(u):
            self._system.load(q, t)
            y = np.array([s.functional.value() if s.functional else 0.0 for s in self._sensors])
        y[self._loads] += self._reactions(q, t, u)
        return y + inner(self._comm, self._inertia, rate)

    def _reactions(self, q: NDArray, t: float, u: NDArray) -> NDArray:
        if not self._loads:
            return np.zeros(0)
        with self.holding(u):
            return inner(self._comm, self._motions, self._system.reaction(q, t))

    @cached_property
    def _inertia(self) -> NDArray:
        inertia = np.zeros((self._system.space.local_size, len(self.sensors)))
        if self._loads:
            times_mass = multiplier(self._comm, self._system.unconstrained_mass())
            inertia[:, self._loads] = -times_mass(self._motions, True)
        return inertia

    def derivatives(self, q: NDArray, t: float) -> Derivatives:
        """The equations are linear in u, so differences in it are exact."""
        input = np.zeros((len(q), len(self.actuators)))
        feedthrough = np.zeros((len(self.sensors), len(self.actuators)))
        for j, nudge in enumerate(self.nudges):
            u = nudge * np.eye(len(self.actuators))[j]
            input[:, j] = (self.residual(q, t, u) - self.residual(q, t, -u)) / (2 * nudge)
            change = self._reactions(q, t, u) - self._reactions(q, t, -u)
            feedthrough[self._loads, j] = change / (2 * nudge)

        output = np.zeros((len(q), len(self.sensors)))
        if self._loads:
            output[:, self._loads] = self._system.times_jacobian(q, t, self._motions, True).real
        self._system.load(q, t)
        for column, sensor in zip(output.T, self._sensors, strict=True):
            column += sensor.functional.gradient() if sensor.functional else 0
        return Derivatives(input, output, self._inertia, feedthrough)
