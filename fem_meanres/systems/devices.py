"""Actuators and sensors: M dq/dt = r(q, t; u), and y = g(q, dq/dt, t; u)."""

from collections.abc import Mapping
from typing import NamedTuple, Protocol

import numpy as np
from numpy.typing import ArrayLike, NDArray

from fem_meanres.algebra.space import Space, inner
from fem_meanres.errors import InputError
from fem_meanres.systems.system import System

type Vectors = Mapping[str, ArrayLike]
"""Whole vectors by name: b for an actuator that adds b u to r, or c for a sensor y = cᵀq."""


class Derivatives(NamedTuple):
    """Those of r and y at one instant, with u = 0. A block has this rank's entries of a state."""

    input: NDArray
    """∂r/∂u, with a column for each actuator."""
    output: NDArray
    """∂y/∂q, with a column for each sensor."""
    inertia: NDArray
    """∂y/∂(dq/dt), likewise. It does not change in time."""
    feedthrough: NDArray
    """∂y/∂u, with a row for each sensor."""


class Devices(Protocol):
    actuators: list[str]
    sensors: list[str]
    are_additive: bool = False
    """Whether the inputs only add fixed vectors to r."""

    def residual(self, q: NDArray, t: float, u: NDArray) -> NDArray:
        """Return r(q, t; u)."""

    def readings(self, q: NDArray, rate: NDArray, t: float, u: NDArray) -> NDArray:
        """Return y, on every rank. `rate` is dq/dt."""

    def derivatives(self, q: NDArray, t: float) -> Derivatives: ...


class VectorDevices(Devices):
    """Those that a user gives as vectors."""

    are_additive = True

    def __init__(self, system: System, actuators: Vectors | None, sensors: Vectors | None) -> None:
        self._system = system
        self.actuators, self._input = named_block(system.space, actuators, "actuators")
        self.sensors, self._output = named_block(system.space, sensors, "sensors")
        if np.iscomplexobj(self._input) or np.iscomplexobj(self._output):
            raise InputError("A system is real, and so must its `actuators` and `sensors` be.")

    def residual(self, q: NDArray, t: float, u: NDArray) -> NDArray:
        return self._system.residual(q, t) + self._input @ u

    def readings(self, q: NDArray, rate: NDArray, t: float, u: NDArray) -> NDArray:
        return inner(self._system.space.comm, self._output, q)

    def derivatives(self, q: NDArray, t: float) -> Derivatives:
        none = np.zeros((len(self.sensors), len(self.actuators)))
        return Derivatives(self._input, self._output, 0 * self._output, none)


def devices_of(
    system: System, actuators: Vectors | None = None, sensors: Vectors | None = None
) -> Devices | None:
    """Return those that are given, or else the system's own, if it has any."""
    if actuators is not None or sensors is not None:
        return VectorDevices(system, actuators, sensors)
    return getattr(system, "devices", None)


def named_block(space: Space, vectors: Vectors | None, what: str) -> tuple[list[str], NDArray]:
    """Return the names, and this rank's entries of the vectors as the columns of a block."""
    if not isinstance(vectors := {} if vectors is None else vectors, Mapping):
        raise InputError(f'`{what}` must map names to vectors, as in {{"first": vector}}.')
    columns = [np.zeros((space.local_size, 0))]
    for name, given in vectors.items():
        vector = np.squeeze(np.asarray(given))
        is_numeric = np.issubdtype(vector.dtype, np.number)
        if vector.size != space.size or vector.ndim > 1 or not is_numeric:
            raise InputError(f"`{what}`: {name!r} must be a vector of {space.size} numbers.")
        if not np.isfinite(vector).all():
            raise InputError(f"`{what}`: {name!r} holds values that are not finite.")
        columns.append(space.take(vector.reshape(-1, 1)))
    return list(map(str, vectors)), np.hstack(columns)
