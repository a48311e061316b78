"""A case on its own cells, with elements of one degree more."""

from dataclasses import replace
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from fem_meanres.algebra.halo import multiplier
from fem_meanres.algebra.lu import LU
from fem_meanres.baseflow.balance import Balance, imbalance
from fem_meanres.baseflow.flow import BaseFlow
from fem_meanres.equations.flow_system import FlowSystem
from fem_meanres.estimates.prolongation import Prolongation
from fem_meanres.estimates.small_scales import SmallScales
from fem_meanres.estimates.solutions import Solutions
from fem_meanres.linear.sidebands import Harmonics
from fem_meanres.systems.forms import FormSystem

_CHORD_STEPS = 2  # of Newton's method with one LU; each leaves about a hundredth of the last
_ACCURACY = 1e-2  # of the large scales' correction, which is itself an estimate of an error
_SMALL_CHANGE = 0.05  # of the oscillation: below it, a second correction adds little to a bar


class Enriched:
    """The richer system and perturbations, and the base flow that they would have.

    Attributes:
        carried: The case's own flow, as a function of the richer elements.
        flow: That flow, corrected to first order.
        corrected_again: A periodic flow after a second correction, if the first was large.
        lift, lift_flow: What carries perturbations, and states of the flow, into the richer space.
    """

    def __init__(self, system: FlowSystem, perturbations: FormSystem, flow: BaseFlow) -> None:
        self.poor, self.poor_perturbations, self.poor_flow = system, perturbations, flow
        self.comm = system.space.comm
        self.system = FlowSystem(self.comm, system.setting.enriched())
        self.perturbations = self.system.perturbations()
        self.lift = self.lift_flow = Prolongation(system, self.system)
        if perturbations is not system:
            self.lift = Prolongation(perturbations, self.perturbations)
        coefficients = np.ascontiguousarray(self.lift_flow(flow.coefficients.T).T)
        self.carried = self.flow = replace(flow, space=self.system.space, coefficients=coefficients)
        self.corrected_again: BaseFlow | None = None

        is_solved_for = system.case.base_flow.method not in ("snapshots", "statistical")
        if is_solved_for and not flow.omega:  # before the sponge relaxes, as in the case itself
            self.flow = self._steady()
            self.system.relax_towards(self.flow.mean)
        else:
            self.system.relax_towards(self.lift_flow(system.sponge_target))
        if is_solved_for and flow.omega:
            self.flow = self._periodic(self.carried)
            if self._change_of_oscillation() > _SMALL_CHANGE:
                self.corrected_again = self._periodic(self.flow)

    @cached_property
    def small_scales(self) -> SmallScales:
        """Of the perturbations."""
        return self._small_scales_of(self.perturbations)

    def operator(self, flow: BaseFlow, found: Solutions) -> tuple[BaseFlow, NDArray]:
        """Return what some states' operator is taken about, and its sidebands' s, for a flow.

        A frequency that is given as a ratio to ω₀ moves if the richer elements move that.
        """
        before, now, s = self.carried.omega, flow.omega, found.s
        stretch = now / before if now and before and self.poor.case.analysis.omega_ratios else 1
        rates = s.real + 1j * (stretch * s.imag + (now or 0) * np.array(sorted(found.direct)))
        if found.operator == "mean flow":
            return replace(flow, coefficients=flow.coefficients[:1], omega=None), rates
        return flow, rates  # in a window of one sideband, only its Ĵ₀ acts

    def lifted(self, states: Harmonics, with_boundary_values: bool = False) -> NDArray:
        """Return perturbations in the richer space, indexed by sideband, entry and column."""
        kept = (~self.poor_perturbations.fixed | with_boundary_values)[:, None]
        return np.array([self.lift(kept * states[n]) for n in sorted(states)], complex)

    def mend(
        self, flow: BaseFlow, rates: NDArray, x: NDArray, b: NDArray, adjoint: bool = False
    ) -> NDArray:
        """Correct the small scales of a lifted solution in place. Return the residual it had."""
        residual = b - hill_product(self.perturbations, flow, rates, x, adjoint)
        residual[:, self.perturbations.fixed] = 0
        x += self.small_scales.solve(rates, residual, adjoint)
        return residual

    def _small_scales_of(self, system: FormSystem) -> SmallScales:
        scales = self.poor.setting.scales
        return SmallScales(system, self.carried.mean, scales.speed / scales.length)

    def _mean_factors(self) -> LU:
        jacobian = self.system.mean_jacobian(self.carried.mean)
        return LU(self.comm, jacobian, single=True, high_degree=True)

    def _steady(self) -> BaseFlow:
        q = self.carried.mean
        factors = self._mean_factors()
        for _ in range(_CHORD_STEPS):
            q = q - factors.solve(self.system.mean_residual(q)).real
        return replace(self.carried, coefficients=q[None].astype(complex))

    def _periodic(self, flow: BaseFlow) -> BaseFlow:
        """Correct the small scales in the richer space, and then the large ones in the case's.

        That holds only for waves which the case's own elements carry at nearly the right speed.
        """
        poor, omega = self.poor, flow.omega or 0.0
        unbalanced = imbalance(self.system, flow)
        # The mean has no frequency to keep its errors local, so it takes an LU of its own.
        mean = self._mean_factors().solve(unbalanced[0])
        shared = self.perturbations is self.system
        small_scales = self.small_scales if shared else self._small_scales_of(self.system)
        rates = 1j * omega * np.arange(1, flow.harmonics + 1)
        waves = small_scales.solve(rates, unbalanced[1:, :, None])[..., 0]
        flow = replace(flow, coefficients=flow.coefficients + np.vstack([mean.real, -waves]))

        # A marched flow is out of balance on its own mesh too, which is no fault of the mesh.
        left = self.lift_flow.restricted(imbalance(self.system, flow).T).T
        left -= imbalance(poor, self.poor_flow)
        left[:, poor.fixed] = 0
        equations = Balance(poor, self.poor_flow, flow.harmonics)
        change, detuning = equations.mended(left, _ACCURACY)
        coefficients = flow.coefficients + self.lift_flow(change.T).T
        return replace(flow, coefficients=coefficients, omega=omega + detuning)

    def _change_of_oscillation(self) -> float:
        """Return the correction as a share of the oscillation, in the norm of the momentum."""
        now, before = self.flow.coefficients[1:], self.carried.coefficients[1:]
        change, size = self._norm(now - before), self._norm(now)
        return change / size if size else 0.0

    def _norm(self, states: NDArray) -> float:
        momenta = self.system.momentum_of(states).T
        weighted = multiplier(self.comm, self.system.mass)(momenta, False)
        return float(np.sqrt(self.comm.allreduce(np.vdot(momenta, weighted).real)))


def hill_product(
    system: FormSystem, flow: BaseFlow, rates: NDArray, x: NDArray, adjoint: bool = False
) -> NDArray:
    """Return (s𝓜 − 𝓗) x for a window of sidebands with these `rates`, with no matrix of J(t).

    x is indexed by sideband, entry and column. For the adjoint its fixed entries must be 0. The
    result's are the reactions there, as if no Dirichlet condition had replaced those equations.
    """
    count = len(x) + flow.harmonics  # instants: only what is cubic in the flow then aliases
    waves = np.exp(2j * np.pi * np.outer(np.arange(count), np.arange(len(x))) / count)
    times_mass = multiplier(system.space.comm, system.mass)
    rates = rates.conj() if adjoint else rates
    product = np.array([rate * times_mass(b, adjoint) for rate, b in zip(rates, x, strict=True)])
    for k, wave in enumerate(waves):
        t = 2 * np.pi * k / count / flow.omega if flow.omega else 0.0
        sample = system.times_jacobian(flow.at(t), t, np.tensordot(wave, x, 1), adjoint)
        product -= np.multiply.outer(wave.conj() / count, sample)
    return product
