"""The parameters of a case that a sensitivity is taken to, and how to vary each for a while."""

from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager
from dataclasses import dataclass
from functools import partial

import numpy as np

from fem_meanres.equations.flow_system import FlowSystem

_STEP = 1e-4  # of a parameter: a central difference then errs by 1e-8, and its round-off by less


@dataclass(frozen=True)
class Parameter:
    step: float
    """A change that is small."""
    changed_by: Callable[[float], AbstractContextManager[None]]


def parameters_of(system: FlowSystem) -> dict[str, Parameter]:
    case = system.case
    found = {"flow.reynolds": Parameter(_STEP * case.flow.reynolds, partial(_reynolds, system))}
    if case.inflow.amplitude > 0:
        found["inflow.amplitude"] = Parameter(_STEP, partial(_amplitude, system))
    if system.omega is not None and case.periodic:
        found["drive"] = Parameter(_STEP, partial(_swing, system))
    if (devices := system.devices) is not None:
        for j, name in enumerate(devices.actuators):
            found[f"actuators.{name}"] = Parameter(devices.nudges[j], partial(_input, system, j))
    return found


@contextmanager
def _set(system: FlowSystem, assign: Callable[[float], None], change: float) -> Iterator[None]:
    try:
        assign(change)
        system.reload()
        yield
    finally:
        assign(0.0)
        system.reload()


def _reynolds(system: FlowSystem, change: float) -> AbstractContextManager[None]:
    return _set(
        system, lambda by: system.scale_reynolds(1 + by / system.case.flow.reynolds), change
    )


def _swing(system: FlowSystem, change: float) -> AbstractContextManager[None]:
    return _set(system, lambda by: setattr(system.data, "swing", 1 + by), change)


def _amplitude(system: FlowSystem, change: float) -> AbstractContextManager[None]:
    case = system.case

    def assign(by: float) -> None:
        inflow = case.inflow.model_copy(update={"amplitude": case.inflow.amplitude + by})
        for boundary in system.setting.boundaries:
            boundary.case = case.model_copy(update={"inflow": inflow})
        system.data.average()

    return _set(system, assign, change)


def _input(system: FlowSystem, actuator: int, change: float) -> AbstractContextManager[None]:
    assert system.devices is not None
    return system.devices.holding(change * np.eye(len(system.devices.actuators))[actuator])
