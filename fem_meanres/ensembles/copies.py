"""The forced copies of a flow: whole flows, or linear perturbations of another symmetry."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from typing import NamedTuple, Protocol

import numpy as np
from numpy.typing import NDArray

from fem_meanres.algebra.halo import multiplier
from fem_meanres.algebra.space import inner
from fem_meanres.baseflow.flow import BaseFlow
from fem_meanres.baseflow.marcher import Marcher, Push, marcher_of
from fem_meanres.baseflow.semi_implicit import Past, SemiImplicit
from fem_meanres.baseflow.stepping import rate_of
from fem_meanres.systems.devices import Derivatives, Devices
from fem_meanres.systems.system import System


class Moment(NamedTuple):
    flow: Past
    """The unforced one."""
    changes: Callable[[NDArray], NDArray]
    """Each member's departure from it, above that of the readings of those that are chosen."""


class Copies(Protocol):
    marcher: Marcher
    """That of the unforced flow."""
    devices: Devices | None
    dt: float

    def march(self, past: Past, push: Push, members: int) -> Iterator[Moment]:
        """`push` has a first column more than there are members, which is zero."""


def copies_of(system: System, flow: BaseFlow, devices: Devices | None) -> Copies:
    kind = _Linear if system.flow else _Whole
    return kind(system, flow, devices)


class _Whole(Copies):
    def __init__(self, system: System, flow: BaseFlow, devices: Devices | None) -> None:
        assert flow.statistics is not None
        self.devices, self.dt = devices, flow.statistics.time_step
        self.marcher = marcher_of(system, flow.mean, self.dt, devices)

    def march(self, past: Past, push: Push, members: int) -> Iterator[Moment]:
        copies = tuple(np.repeat(states, 1 + members, axis=1) for states in past.states)
        for now in self.marcher.march(Past(copies, past.t), push):
            flow = replace(now, states=tuple(states[:, :1] for states in now.states))
            yield Moment(flow, partial(self._changes, now, push))

    def _changes(self, now: Past, push: Push, chosen: NDArray) -> NDArray:
        states, devices = now.states[0], self.devices
        if devices is None:
            return states[:, 1:] - states[:, :1]
        rates, inputs = 0 * states, np.zeros((len(devices.actuators), states.shape[1]))
        if not devices.are_additive:
            rates, inputs = rate_of(now.states, self.dt), push(now.t)[1]

        def read(member: int) -> NDArray:
            return devices.readings(states[:, member], rates[:, member], now.t, inputs[:, member])

        readings, unforced = np.zeros((len(devices.sensors), len(chosen))), read(0)
        for member in np.flatnonzero(chosen).tolist():
            readings[:, member] = read(1 + member) - unforced
        return np.vstack([states[:, 1:] - states[:, :1], readings])


class _Linear(Copies):
    """M dq/dt = J(t) q + force, where J is taken about the flow as that is marched."""

    def __init__(self, system: System, flow: BaseFlow, devices: Devices | None) -> None:
        assert flow.statistics is not None and system.flow is not None
        self._system, self.devices, self.dt = system, devices, flow.statistics.time_step
        self.marcher = marcher_of(system.flow, flow.mean, self.dt)
        self._scheme = SemiImplicit(system, flow.mean, self.dt, precise=True)

    def march(self, past: Past, push: Push, members: int) -> Iterator[Moment]:
        system, devices = self._system, self.devices
        linear: Derivatives | None = None

        def residuals(states: NDArray, t: float) -> NDArray:
            forces, inputs = push(t)
            forces = forces if linear is None else forces + linear.input @ inputs
            jacobian = system.jacobian(flow.states[0][:, 0], flow.t)
            return forces + multiplier(system.space.comm, jacobian)(states, False)

        rest = np.zeros((system.space.local_size, 1 + members))
        steps = self._scheme.march_linear(Past((rest,) * len(past.states), past.t), residuals)
        for flow in self.marcher.march(past):
            linear = devices.derivatives(flow.states[0][:, 0], flow.t) if devices else None
            yield Moment(flow, partial(self._changes, next(steps), push, linear))

    def _changes(self, now: Past, push: Push, linear: Derivatives | None, _: NDArray) -> NDArray:
        states, comm = now.states[0], self._system.space.comm
        if linear is None:
            return states[:, 1:]
        rates = rate_of(now.states, self.dt)
        readings = inner(comm, linear.output.conj(), states)
        readings += inner(comm, linear.inertia.conj(), rates)
        return np.vstack([states, readings + linear.feedthrough @ push(now.t)[1]])[:, 1:]
