"""The gradient of a quantity with respect to a steady force, and to a case's parameters.

A change acts on the quantity directly, through the Jacobian, and by moving the base flow. One solve
with the adjoint of the base flow's equations gives the second part for every change at once.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from fem_meanres.algebra.halo import multiplier
from fem_meanres.algebra.space import inner
from fem_meanres.control.flow_adjoint import FlowAdjoint, Influence
from fem_meanres.control.quantities import Quantity
from fem_meanres.equations.flow_system import FlowSystem
from fem_meanres.equations.parameters import Parameter, parameters_of
from fem_meanres.linear.gradients import gradient_by_order, instants
from fem_meanres.systems.curvature import Curvature, FormGradient, curvature_of
from fem_meanres.systems.forms import FormSystem
from fem_meanres.systems.system import System


@dataclass(frozen=True, eq=False)
class Sensitivity:
    """Each is complex if the quantity is."""

    gradient: NDArray
    """δZ = gradientᵀ δr, for a steady δr."""
    derivatives: dict[str, complex]


@dataclass(frozen=True, eq=False)
class _Push:
    """∂r/∂p along the base flow, by order and entry, and its mean at the steady flow."""

    periodic: NDArray
    steady: NDArray
    enters_jacobian: bool


class Sensitivities:
    """What serves all the quantities of one flow. They are of `perturbations`' Jacobian."""

    def __init__(self, adjoint: FlowAdjoint, perturbations: System) -> None:
        self.adjoint, self._perturbations = adjoint, perturbations
        self._system, self._flow = adjoint.system, adjoint.flow
        self._comm = self._system.space.comm
        system = adjoint.system
        self._parameters = parameters_of(system) if isinstance(system, FlowSystem) else {}

    def of_frequency(self) -> Sensitivity:
        influence = self.adjoint.of_frequency()
        derivatives = {name: self._by_base_flow(name, influence)[0] for name in self._parameters}
        return Sensitivity(influence.of_steady_force[:, 0], derivatives)

    def of(self, quantity: Quantity) -> Sensitivity:
        # A complex quantity is two real ones, since Im wᴴy = Re (iw)ᴴy.
        parts = np.array([1, 1j] if isinstance(quantity.value, complex) else [1])
        w, x = quantity.adjoint[..., None] * parts, quantity.direct[..., None] * abs(parts)
        orders, count = self.adjoint.orders, len(x) + 2 * self._flow.harmonics

        gradient = gradient_by_order(self._curvature, self._flow, w, x, orders, count)
        gradient[orders.index(0), :, 0] += self._through_norms(quantity)
        influence = self.adjoint(gradient, self._by_frequency(quantity.rates, w, x))

        derivatives = {}
        for name, parameter in self._parameters.items():
            total = self._by_base_flow(name, influence)
            if self._pushes[name].enters_jacobian:
                total += self._by_jacobian(parameter, w, x, count)
            derivatives[name] = total @ parts
        return Sensitivity(influence.of_steady_force @ parts, derivatives)

    def _by_frequency(self, rates: NDArray, w: NDArray, x: NDArray) -> NDArray:
        """Return ∂Z/∂ω₀ = Re Σ −i rateₙ wₙᴴ M xₙ."""
        times_mass = multiplier(self._comm, self._perturbations.mass)
        products = [
            inner(self._comm, a, times_mass(b, False)).diagonal() for a, b in zip(w, x, strict=True)
        ]
        return (rates @ np.array(products)).imag

    def _through_norms(self, quantity: Quantity) -> NDArray | float:
        """A norm such as Chu's depends on the mean flow: δλ = λ (φᴴ δM_y φ − ψᴴ δM_f ψ) / 2."""
        if quantity.ports is None or self._norm_gradients is None:
            return 0.0
        self._perturbations.load(self._flow.mean, 0.0)  # type: ignore[attr-defined]
        forcing, response = (
            f(v, v) for f, v in zip(self._norm_gradients, quantity.ports, strict=True)
        )
        return quantity.value.real * (response - forcing) / 2

    def _by_base_flow(self, name: str, influence: Influence) -> NDArray:
        push = self._pushes[name]
        periodic = inner(self._comm, np.concatenate(influence.periodic), push.periodic.ravel())
        return periodic.real + inner(self._comm, influence.steady, push.steady)

    def _by_jacobian(self, parameter: Parameter, w: NDArray, x: NDArray, count: int) -> NDArray:
        means = []
        for way in (1, -1):
            with parameter.changed_by(way * parameter.step):
                samples = [self._product(*instant) for instant in instants(self._flow, w, x, count)]
            means.append(np.mean(samples, axis=0))
        return (means[0] - means[1]) / (2 * parameter.step)

    def _product(self, t: float, w: NDArray, x: NDArray) -> NDArray:
        jacobian = self._perturbations.jacobian(self._flow.at(t), t)
        return inner(self._comm, w, multiplier(self._comm, jacobian)(x, False)).diagonal().real

    @cached_property
    def _pushes(self) -> dict[str, _Push]:
        return {name: self._push(parameter) for name, parameter in self._parameters.items()}

    def _push(self, parameter: Parameter) -> _Push:
        system, flow, steady = self._system, self._flow, self.adjoint.steady_flow
        count = 4 * flow.harmonics + 1  # the instants of harmonic balance
        times = 2 * np.pi / (flow.omega or 1) * np.arange(count) / count
        along, at_steady, jacobians = [], [], []
        for way in (1, -1):
            with parameter.changed_by(way * parameter.step):
                along.append(np.array([system.residual(flow.at(t), t) for t in times]))
                at_steady.append(0 * flow.mean if steady is None else system.mean_residual(steady))
                jacobians.append(self._perturbations.jacobian(flow.at(0), 0.0).data)
        width = 2 * parameter.step
        series = np.fft.fft((along[0] - along[1]) / width, axis=0, norm="forward")
        return _Push(
            series[list(self.adjoint.orders)],
            (at_steady[0] - at_steady[1]) / width,
            bool(self._comm.allreduce(not np.array_equal(*jacobians))),
        )

    @cached_property
    def _curvature(self) -> Curvature:
        return curvature_of(self._system, self._perturbations)

    @cached_property
    def _norm_gradients(self) -> list[FormGradient] | None:
        system, perturbations = self._system, self._perturbations
        if not (isinstance(system, FormSystem) and isinstance(perturbations, FormSystem)):
            return None
        return [
            FormGradient(form, system.state, perturbations) for form in perturbations.norm_forms()
        ]
