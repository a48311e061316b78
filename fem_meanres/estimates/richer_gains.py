"""What some gains would be on richer elements, without solving for them there.

For any unit forcing f, and any x and w with y = ‖C x‖, the number

    G = y + wᴴ (B f − H x)

is stationary at the true gain: it is off by products of two errors. So it is enough to carry the
states over, and mend their small scales. H is taken about the corrected base flow.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from fem_meanres.algebra.halo import multiplier
from fem_meanres.algebra.lu import LU
from fem_meanres.algebra.matrices import Action, Rows, multiply, to_petsc
from fem_meanres.baseflow.flow import BaseFlow
from fem_meanres.estimates.enriched import Enriched, hill_product
from fem_meanres.estimates.solutions import Solutions
from fem_meanres.linear.sidebands import Harmonics
from fem_meanres.systems.forms import FormSystem


@dataclass(frozen=True, eq=False)
class Comparison:
    """The gains on richer elements. Every state is indexed by sideband, entry and gain."""

    gains: NDArray[np.float64]
    """λ, on the case's own elements."""
    ratios: NDArray[np.complex128]
    """G / λ. Its phase is that by which the response moves."""
    misalignments: NDArray[np.float64]
    """1 − |⟨f, ψ⟩|."""
    unsettled: NDArray[np.float64]
    """How far a second correction of the base flow moves G / λ."""
    rates: NDArray[np.complex128]
    flow: BaseFlow
    """What the operator is taken about."""
    direct: NDArray
    adjoint: NDArray
    direct_residual: NDArray
    """That of the carried state, before it was mended."""
    adjoint_residual: NDArray
    forcing_change: NDArray
    """f − ψ, as part of a state."""
    forcing_misfit: NDArray
    """Each entry's part in ‖f − ψ‖²."""


class RicherGains:
    def __init__(self, enriched: Enriched) -> None:
        self.enriched = enriched
        self._system = enriched.perturbations
        self._ports = _Ports(self._system, enriched.flow.mean)
        self._times_mass = multiplier(enriched.comm, self._system.mass)

    def __call__(self, found: Solutions) -> Comparison:
        system, ports = self._system, self._ports
        orders, gains = sorted(found.direct), found.gains
        flow, rates = self.enriched.operator(self.enriched.flow, found)
        forced, observed = (np.isin(orders, list(n)) for n in (found.forcings, found.observed))
        x = self.enriched.lifted(found.direct, with_boundary_values=True)
        w, fixed = self.enriched.lifted(found.adjoint), system.fixed
        psi = self._lifted_forcings(found.forcings, orders)

        # 1. The adjoint state.
        pull = _on(observed, ports.weigh_output, x / gains)
        pull -= self._removed(found.adjoint_removed, adjoint=True)
        adjoint_residual = self.enriched.mend(flow, rates, w, pull, adjoint=True)

        # 2. The forcing that it singles out. That of a boundary answers to the reactions there.
        whole = w.copy()
        if self.enriched.poor.setting.forced:
            whole[:, fixed] = (pull - hill_product(system, flow, rates, w, adjoint=True))[:, fixed]
        f = _on(forced, ports.best_forcing, whole)
        if not found.is_optimal:
            f = psi + self._change_of_best(found, orders, f)
        f, psi = (g / self._norms(g, ports.weigh_input) for g in (f, psi))
        weighted_change = _on(forced, ports.weigh_input, f - psi)

        # 3. The direct state.
        push = _on(forced, ports.push, f) - self._removed(found.direct_removed)
        x[:, fixed] = push[:, fixed]
        direct_residual = self.enriched.mend(flow, rates, x, push)

        # 4. The gain.
        y = self._norms(x[observed], ports.weigh_output)
        image = hill_product(system, flow, rates, x)
        richer = y + self._inner(w, push - image)

        # 5. How far it would move, were the base flow corrected once more.
        unsettled = np.zeros(len(gains))
        if (again := self.enriched.corrected_again) is not None:
            other = self.enriched.operator(again, found)
            unsettled = abs(self._inner(w, image - hill_product(system, *other, x)))
        return Comparison(
            gains=gains,
            ratios=richer / gains,
            misalignments=1 - abs(self._inner(f, _on(forced, ports.weigh_input, psi))),
            unsettled=unsettled / gains,
            rates=rates,
            flow=flow,
            direct=x,
            adjoint=w,
            direct_residual=direct_residual,
            adjoint_residual=adjoint_residual,
            forcing_change=(f - psi) * ports.driven[:, None],
            forcing_misfit=((f - psi).conj() * weighted_change).real,
        )

    def _lifted_forcings(self, forcings: Harmonics, orders: list[int]) -> NDArray:
        return np.array([self.enriched.lift(f) for f in self._as_states(forcings, orders)])

    def _as_states(self, forcings: Harmonics, orders: list[int]) -> NDArray:
        driven, columns = self._poor_ports.driven, next(iter(forcings.values())).shape[1]
        states = np.zeros((len(orders), len(driven), columns), complex)
        for n, forcing in forcings.items():
            states[orders.index(n), driven] = forcing
        return states

    def _removed(self, states: Harmonics, adjoint: bool = False) -> NDArray:
        """Return the part of a right-hand side that goes with a phase mode which was removed."""
        if not states:
            return np.zeros(1)
        return np.array([self._times_mass(u, adjoint) for u in self.enriched.lifted(states)])

    def _change_of_best(self, found: Solutions, orders: list[int], best: NDArray) -> NDArray:
        """A projection's forcing is not the best. Its share of the best is taken to follow that."""
        ports = self._poor_ports
        forced = np.isin(orders, list(found.forcings))
        before = _on(forced, ports.best_forcing, np.array([found.adjoint[n] for n in orders]))
        share = found.gains / self._norms(before, ports.weigh_input) ** 2
        return share * (best - np.array([self.enriched.lift(f) for f in before]))

    @cached_property
    def _poor_ports(self) -> "_Ports":
        return _Ports(self.enriched.poor_perturbations, self.enriched.poor_flow.mean)

    def _inner(self, a: NDArray, b: NDArray) -> NDArray:
        return self.enriched.comm.allreduce(np.einsum("nik,nik->k", a.conj(), b))

    def _norms(self, states: NDArray, weigh: Action) -> NDArray:
        return np.sqrt(self._inner(states, np.array([weigh(block) for block in states])).real)


def _on(chosen: NDArray[np.bool_], action: Action, states: NDArray) -> NDArray:
    """Apply an action at the chosen sidebands, and leave the others zero."""
    result = np.zeros_like(states)
    result[chosen] = [action(block) for block in states[chosen]]
    return result


class _Ports:
    """A system's ports, with forcings held as the states of which they are part."""

    def __init__(self, system: FormSystem, mean: NDArray) -> None:
        ports, self._comm = system.ports(mean), system.space.comm
        self.driven, self._weight = ports.driven, ports.input_weight
        self._input = to_petsc(self._comm, ports.input, ports.inputs.local_size)
        self._times_weight = multiplier(self._comm, ports.input_weight)
        self.weigh_output = _forwards(system, ports.output_weight)

    def push(self, forcings: NDArray) -> NDArray:
        """Return B f."""
        return multiply(self._input, forcings[self.driven])

    def weigh_input(self, forcings: NDArray) -> NDArray:
        return self._as_state(self._times_weight(forcings[self.driven], False))

    def best_forcing(self, adjoint: NDArray) -> NDArray:
        """Return M_f⁻¹ Bᴴ w."""
        return self._as_state(self._factors.solve(multiply(self._input, adjoint, adjoint=True)))

    @cached_property
    def _factors(self) -> LU:
        return LU(self._comm, self._weight, single=True, high_degree=True)

    def _as_state(self, forcings: NDArray) -> NDArray:
        states = np.zeros((len(self.driven), forcings.shape[1]), complex)
        states[self.driven] = forcings
        return states


def _forwards(system: FormSystem, matrix: Rows) -> Action:
    product = multiplier(system.space.comm, matrix)
    return lambda block: product(block, False)
