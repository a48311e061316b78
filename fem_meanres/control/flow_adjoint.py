"""The adjoint of the equations that the base flow solves.

A change δr(t) of the equations changes the flow by δQ, and a self-sustained one's frequency by δω₀:

    𝓛 δQ + δω₀ M ∂Q/∂θ = δr,

where 𝓛 is the Hill operator at s = 0 and θ = ω₀t. So if δZ = ⟨g, δQ⟩ + κ δω₀, then δZ = ⟨a, δr⟩,
for the a with 𝓛ᴴa = g and ⟨a, M ∂Q/∂θ⟩ = κ. Brackets are means over a period.
"""

from contextlib import nullcontext
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from fem_meanres.algebra.halo import Operator, multiplier
from fem_meanres.algebra.lu import LU
from fem_meanres.baseflow.flow import BaseFlow
from fem_meanres.equations.flow_system import FlowSystem
from fem_meanres.linear.linearisation import Linearisation, linearise
from fem_meanres.linear.pencils import hill_pencil
from fem_meanres.linear.phase import centred
from fem_meanres.linear.sidebands import window_of
from fem_meanres.solvers.hill_operator import HillOperator, PoleAdjoint
from fem_meanres.systems.system import System


@dataclass(frozen=True, eq=False)
class Influence:
    """δZ = ⟨periodic, δr(Q)⟩ + steadyᵀ δr̄(Q_s), with a column for each real Z."""

    periodic: NDArray
    """By order from −N to N, entry and column. It is zero for a steady flow."""
    steady: NDArray
    """Through the steady flow Q_s: the base flow itself, or the target of its sponge."""

    @property
    def of_steady_force(self) -> NDArray:
        return self.periodic[len(self.periodic) // 2].real + self.steady


class FlowAdjoint:
    """`options` are keywords of `HillOperator`."""

    def __init__(self, system: System, flow: BaseFlow, **options: Any) -> None:
        self.system, self.flow, self._options = system, flow, options
        self.orders = window_of(flow.harmonics if flow.omega else 0)

    @cached_property
    def lin(self) -> Linearisation:
        return linearise(self.system, self.flow, self.flow.harmonics)

    @property
    def steady_flow(self) -> NDArray | None:
        """Q_s, if the base flow depends on it."""
        if not self.flow.omega:
            return self.flow.mean
        if isinstance(self.system, FlowSystem) and self.system.is_relaxed:
            return self.system.sponge_target.copy()
        return None

    def __call__(self, gradient: NDArray, by_frequency: NDArray) -> Influence:
        """Return the influence for g, indexed by order, entry and column, and for κ."""
        if not self.flow.omega:
            return Influence(0 * gradient, self._of_steady_flow(gradient[0].real))
        return self._with_steady_flow(self._of_orbit(gradient, by_frequency))

    def of_frequency(self) -> Influence:
        """Return the influence for Z = ω₀."""
        return self._with_steady_flow(self.phase_sensitivity[..., None])

    def _with_steady_flow(self, periodic: NDArray) -> Influence:
        mean = periodic[len(periodic) // 2].real
        if self.steady_flow is None:
            return Influence(periodic, 0 * mean)
        return Influence(periodic, self._of_steady_flow(self._times_relaxation(mean, True)))

    @cached_property
    def _times_relaxation(self) -> Operator:
        """The product with ∂r/∂Q_s."""
        system, steady = self.system, self.steady_flow
        assert steady is not None
        return multiplier(
            system.space.comm, self._unrelaxed_jacobian - system.mean_jacobian(steady)
        )

    def _of_orbit(self, gradient: NDArray, by_frequency: NDArray) -> NDArray:
        """Return a, for a sponge whose target stays as it is."""
        stacked = np.concatenate(gradient, dtype=complex)
        if isinstance(solver := self._solver, HillOperator):
            return solver.solve(stacked, adjoint=True).reshape(gradient.shape)
        return solver.solve(stacked, by_frequency).reshape(gradient.shape)

    @cached_property
    def phase_sensitivity(self) -> NDArray:
        """The harmonics of the z for which dθ/dt = ω₀ + z(t)ᵀ δr(t), by order and entry."""
        none = np.zeros((len(self.orders), self.system.space.local_size, 1))
        return self._of_orbit(none, np.ones(1))[..., 0]

    @property
    def phase_mode(self) -> NDArray:
        """The harmonics of ∂Q/∂θ, by order and entry."""
        return centred(self.lin, self.flow.harmonics) / (self.flow.omega or 1)

    @cached_property
    def _solver(self) -> HillOperator | PoleAdjoint:
        if not self.flow.self_sustained:
            return HillOperator(self.lin, 0, self.orders, **self._options)
        mode = self.phase_mode.reshape(-1, 1)
        inertia = hill_pencil(self.lin, self.orders).times_mass(mode)
        return PoleAdjoint(self.lin, 0, self.orders, mode, inertia, **self._options)

    def _of_steady_flow(self, gradient: NDArray) -> NDArray:
        return -self._steady_factors.solve(gradient, adjoint=True).real

    @cached_property
    def _steady_factors(self) -> LU:
        return LU(self.system.space.comm, self._unrelaxed_jacobian)

    @cached_property
    def _unrelaxed_jacobian(self) -> Any:
        system, steady = self.system, self.steady_flow
        assert steady is not None
        with system.unrelaxed() if isinstance(system, FlowSystem) else nullcontext():
            return system.mean_jacobian(steady)
