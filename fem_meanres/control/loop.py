"""March the nonlinear equations with their actuators, in an open or a closed loop."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import scipy.linalg
from numpy.typing import ArrayLike, NDArray

from fem_meanres.algebra.matrices import Rows
from fem_meanres.baseflow.stepping import rate_of, trajectory
from fem_meanres.errors import ConvergenceError, InputError
from fem_meanres.parallel import together
from fem_meanres.systems.devices import Devices, Vectors, devices_of
from fem_meanres.systems.system import System

type Law = Callable[[float, NDArray], ArrayLike]


@dataclass(frozen=True, eq=False)
class Simulation:
    """The signals at t = dt, 2 dt, …, with a row for each time. They are the same on every rank."""

    times: NDArray[np.float64]
    inputs: NDArray[np.float64]
    """u, with a column for each of the `actuators`."""
    outputs: NDArray[np.float64]
    """y, with a column for each of the `sensors`."""
    state: NDArray[np.float64]
    """This rank's entries of the last state."""
    actuators: list[str]
    sensors: list[str]

    def __repr__(self) -> str:
        devices = f"actuators {self.actuators}, sensors {self.sensors}"
        return f"<Simulation: {len(self.times):,} steps to t = {self.times[-1]:.5g}, {devices}>"


def simulate(
    system: System,
    q: NDArray,
    dt: float,
    steps: int,
    controller: Law | Any = None,
    *,
    reference: ArrayLike = 0.0,
    actuators: Vectors | None = None,
    sensors: Vectors | None = None,
    tolerance: float = 1e-6,
) -> Simulation:
    """March from q at t = 0, as `trajectory` does, and return what the sensors see.

    Args:
        system: The equations.
        q: This rank's entries of the first state.
        dt: The time step.
        steps: How many to take.
        controller: What sets the inputs. A function u = f(t, y) is called once a step, in order.
            A model in continuous time, from python-control, SciPy or `fit_model`, gives u = K y
            from rest, with no minus sign implied.
        reference: What is taken from the sensors' readings before the controller sees them.
        actuators, sensors: Whole vectors by name, in place of a case's own.
        tolerance: On each step's correction, relative to its change.
    """
    devices, comm = _checked(system, q, dt, steps, actuators, sensors), system.space.comm
    law, offset = _law_of(controller, dt, devices), _offset(reference, devices)
    actuated = _Actuated(system, devices)
    states, history = trajectory(actuated, q, dt, tolerance=tolerance), [np.asarray(q)]
    times = dt * np.arange(1, steps + 1, dtype=float)
    inputs, outputs = np.empty((steps, len(devices.actuators))), np.empty((steps, len(offset)))
    first = devices.readings(history[0], 0 * history[0], 0.0, actuated.inputs)
    for step, t in enumerate(times.tolist()):
        # The step is implicit, and its readings are not yet known. Extrapolation keeps the order.
        last = outputs[step - 1] if step else first
        foreseen = 2 * last - outputs[step - 2] if step > 1 else last
        u = together(comm, partial(_inputs, law, t, foreseen - offset, devices))
        actuated.inputs = inputs[step] = comm.bcast(u)
        history = [next(states), *history[:2]]
        outputs[step] = devices.readings(history[0], rate_of(history, dt), t, inputs[step])
    return Simulation(times, inputs, outputs, history[0], devices.actuators, devices.sensors)


class _Actuated(System):
    """A system with its actuators held at `inputs`."""

    def __init__(self, system: System, devices: Devices) -> None:
        self._system, self._devices = system, devices
        self.space, self.mass, self.omega = system.space, system.mass, system.omega
        self.inputs = np.zeros(len(devices.actuators))

    def residual(self, q: NDArray, t: float) -> NDArray:
        return self._devices.residual(q, t, self.inputs)

    def jacobian(self, q: NDArray, t: float) -> Rows:
        return self._system.jacobian(q, t)


class _StateSpace:
    """dx/dt = A x + B y and u = C x + D y, solved exactly for a y that is linear in each step."""

    def __init__(self, model: Any, dt: float) -> None:
        A, B, self._C, self._D = (
            np.atleast_2d(np.asarray(getattr(model, n), float)) for n in "ABCD"
        )
        order, width = self._C.shape[1] if self._C.size else 0, self._D.shape[1]
        self._C = self._C.reshape(len(self._D), order)
        # The exponential of this matrix advances x, y and the change of y together.
        joint = np.zeros((order + 2 * width,) * 2)
        joint[:order, : order + width] = dt * np.hstack(
            [A.reshape(order, order), B.reshape(order, width)]
        )
        joint[order : order + width, order + width :] = np.eye(width)
        self._advance = scipy.linalg.expm(joint)[:order]
        self._x, self._y = np.zeros(order), np.zeros(0)
        self.shape = self._D.shape

    def __call__(self, _: float, y: NDArray) -> NDArray:
        before = self._y if len(self._y) else y
        self._x, self._y = self._advance @ np.concatenate([self._x, before, y - before]), y
        return self._C @ self._x + self._D @ y


def _law_of(controller: Any, dt: float, devices: Devices) -> Law:
    shape = len(devices.actuators), len(devices.sensors)
    if controller is None:
        return lambda t, y: np.zeros(shape[0])
    if hasattr(controller, "to_ss"):  # a transfer function
        try:
            controller = controller.to_ss()
        except ValueError as error:
            raise InputError(
                f"`controller` has no state-space form ({error}). Give it a roll-off."
            ) from None
    if not all(hasattr(controller, name) for name in "ABCD"):
        if callable(controller) and not hasattr(controller, "input_labels"):
            return controller
        raise InputError("`controller` must be a function u = f(t, y), or a linear model.")
    if getattr(controller, "dt", None):
        raise InputError(
            "`controller` is a model in discrete time. Give a continuous one, or step it yourself "
            "in a function u = f(t, y)."
        )
    law = _StateSpace(controller, dt)
    if law.shape != shape:
        raise InputError(
            f"`controller` must take the sensors {devices.sensors} to the actuators "
            f"{devices.actuators}, and has {law.shape[1]} inputs and {law.shape[0]} outputs."
        )
    seen = _order(devices.sensors, getattr(controller, "input_labels", []))
    driven = np.argsort(_order(devices.actuators, getattr(controller, "output_labels", [])))
    return lambda t, y: law(t, y[seen])[driven]


def _order(names: list[str], labels: list[str]) -> list[int]:
    """Return each of a model's signals' place among the devices: by name, if it has theirs."""
    names = [name.replace(".", "_") for name in names]  # as python-control must spell them
    return list(map(names.index, labels) if sorted(labels) == sorted(names) else range(len(names)))


def _inputs(law: Law, t: float, y: NDArray, devices: Devices) -> NDArray:
    u = np.ravel(law(t, y))
    if len(u) != len(devices.actuators) or u.dtype.kind not in "biuf":
        raise InputError(
            f"`controller` must return a real number for each of {devices.actuators}, "
            f"and at t = {t:.6g} returned {u}."
        )
    if not np.isfinite(u).all():
        raise ConvergenceError(f"The controller's output is not finite at t = {t:.6g}.")
    return u.astype(float)


def _offset(reference: ArrayLike, devices: Devices) -> NDArray:
    try:
        return np.broadcast_to(np.asarray(reference, float), len(devices.sensors))
    except (TypeError, ValueError):
        raise InputError(f"`reference` needs a number for each of {devices.sensors}.") from None


def _checked(
    system: System, q: NDArray, dt: float, steps: int, *vectors: Vectors | None
) -> Devices:
    if (devices := devices_of(system, *vectors)) is None:
        raise InputError(
            "The system has no actuator and no sensor. Give its case [actuators] or [sensors], or "
            "pass them as vectors by name."
        )
    if system.space.comm.allreduce(np.shape(q) != (system.space.local_size,)):
        raise InputError("`q` must be this rank's entries of a state, such as `flow.at(0)`.")
    if not (isinstance(steps, int | np.integer) and steps > 0 and 0 < dt < np.inf):
        raise InputError(f"`dt` must be positive and `steps` a count, not {dt} and {steps}.")
    return devices
