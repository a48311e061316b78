"""The transfer function from a few actuators to a few sensors.

An input u = exp(st) gives the states xₙ exp((s + inω₀)t), where (s𝓜 − 𝓗) x = B̂. So at sideband k

    Hₖ(s) = Σₙ Ĉₖ₋ₙ xₙ + (s + ikω₀) E xₖ + D̂ₖ,

and H₀ is the mean transfer function. It takes a solve for each actuator, or else an adjoint solve
for each sensor.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from fem_meanres.errors import InputError
from fem_meanres.linear.linear_devices import LinearDevices
from fem_meanres.linear.linearisation import Linearisation
from fem_meanres.linear.sidebands import Harmonics, crossed
from fem_meanres.systems.devices import Vectors, named_block
from fem_meanres.transfers.resolvent import MeanFlowResolvent, MeanJacobianResolvent, Resolvent

MOST_PORTS = 50  # columns of B, or rows of C, beyond which they are a field and no set of devices


def transfer_function(
    resolvent: Resolvent,
    sideband: int = 0,
    *,
    actuators: Vectors | None = None,
    sensors: Vectors | None = None,
) -> NDArray[np.complex128]:
    """Return H, with a row for each sensor and a column for each actuator.

    Args:
        resolvent: A `MeanFlowResolvent` or a `MeanResolvent`, which gives the frequency.
        sideband: n, for the response at ω + nω₀ to an input at ω.
        actuators: Whole vectors b by name, each adding b u to the equations. By default the case's
            own actuators, or else the columns of the linearisation's `input`.
        sensors: Whole vectors c by name, each reading cᵀq. By default likewise, or its `output`.
    """
    devices = devices_for(resolvent.linearisation, actuators, sensors)
    return Response(resolvent, devices, sideband).by_cheaper_route()


def devices_for(
    lin: Linearisation, actuators: Vectors | None = None, sensors: Vectors | None = None
) -> LinearDevices:
    """Return the devices that are given, or the linearisation's own, or its ports if few."""
    if lin.devices is not None and actuators is None and sensors is None:
        return lin.devices
    if lin.devices is not None and (actuators is None or sensors is None):
        raise InputError("Give both `actuators` and `sensors`, or neither to use the case's own.")
    pushing, input = _given_or_port(lin, actuators, "actuators")
    reading, output = _given_or_port(lin, sensors, "sensors")
    return LinearDevices.constant(pushing, reading, input, output)


def require_both(devices: LinearDevices) -> None:
    for what in ("actuators", "sensors"):
        if not getattr(devices, what):
            raise InputError(
                f"A transfer function needs {what}. Give a case its [{what}], or pass `{what}` as "
                f"vectors by name. A model's own ports serve if they are at most {MOST_PORTS}."
            )


def _given_or_port(
    lin: Linearisation, vectors: Vectors | None, what: str
) -> tuple[list[str], NDArray]:
    if vectors is not None:
        return named_block(lin.states, vectors, what)
    is_input = what == "actuators"
    space, port = (lin.inputs, "input") if is_input else (lin.outputs, "output")
    if space.size > MOST_PORTS:
        return named_block(lin.states, {}, what)
    block = lin.times(port, space.take(np.eye(space.size)), adjoint=not is_input)
    names = [f"{'u' if is_input else 'y'}{j}" for j in range(1, space.size + 1)]
    return names, block if is_input else block.conj()


@dataclass(frozen=True, eq=False)
class Response:
    """The states between some devices, each solved for when it is first asked for."""

    resolvent: Resolvent
    devices: LinearDevices
    sideband: int = 0

    def __post_init__(self) -> None:
        require_both(self.devices)
        if self.sideband not in (window := self.resolvent.window):
            raise InputError(
                f"Sideband {self.sideband} needs a `MeanResolvent` with `harmonics` of at least "
                f"that size. This one has n = {window[0]} to {window[-1]}."
            )

    @property
    def is_of_mean_flow(self) -> bool:
        is_steady = isinstance(self.resolvent, MeanFlowResolvent)
        return is_steady and not isinstance(self.resolvent, MeanJacobianResolvent)

    def terms(self, devices: LinearDevices, s: complex) -> tuple[Harmonics, Harmonics, NDArray]:
        """Return the bₙ, cₙ and D of H = Σ cₙᴴ xₙ + D, for these devices or their like."""
        devices = devices.of_mean_flow or devices if self.is_of_mean_flow else devices
        rate = s + 1j * self.sideband * (self.resolvent.linearisation.omega or 0)
        feedthrough = devices.feedthrough.get(self.sideband, 0 * devices.feedthrough[0])
        return devices.input, devices.pulls(rate, self.sideband), feedthrough

    @cached_property
    def own_terms(self) -> tuple[Harmonics, Harmonics, NDArray]:
        return self.terms(self.devices, self.resolvent.s)

    @cached_property
    def direct(self) -> Harmonics:
        """x, with a column for each actuator."""
        return self.resolvent.answers(self.own_terms[0], adjoint=False)

    @cached_property
    def adjoint(self) -> Harmonics:
        """w, with a column for each sensor."""
        return self.resolvent.answers(self.own_terms[1], adjoint=True)

    def by_cheaper_route(self) -> NDArray[np.complex128]:
        pushes, pulls, feedthrough = self.own_terms
        if len(self.devices.actuators) <= len(self.devices.sensors):
            return crossed(self.resolvent.comm, pulls, self.direct) + feedthrough
        return crossed(self.resolvent.comm, self.adjoint, pushes) + feedthrough

    def slopes(self) -> NDArray[np.complex128]:
        """Return dH/dω = i (E x − wᴴ M x), which takes both routes."""
        comm, lin = self.resolvent.comm, self.resolvent.linearisation
        inertia = {n: lin.times("mass", x) for n, x in self.direct.items()}
        felt = crossed(comm, {self.sideband: self.devices.inertia.conj()}, self.direct)
        return 1j * (felt - crossed(comm, self.adjoint, inertia))
