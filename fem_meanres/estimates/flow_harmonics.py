"""The error of a gain from the harmonics that its base flow leaves out.

Newton's method with more harmonics gives a better flow, Q + δQ at ω₀ + δω₀. Their
Jacobians differ by δJ(t), so block (n, m) of the operator changes by

    δH = δₙₘ (δs + inδω₀) M − δĴₙ₋ₘ,

and the gain by −Re wᴴ δH x. δQ and δJ are found once, for all the gains of a run.

Snapshots do not solve the equations, and so have no δQ. The effect of the harmonics that they
lack is extrapolated from that of their last one.
"""

from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np

from fem_meanres.algebra.halo import Halo, Operator, multiplier
from fem_meanres.algebra.matrices import Rows, on_one_pattern, with_values
from fem_meanres.algebra.space import norms
from fem_meanres.baseflow.flow import BaseFlow
from fem_meanres.baseflow.refinement import is_computed, is_tiny, with_more_harmonics
from fem_meanres.errors import ConvergenceError
from fem_meanres.estimates.decay import last_and_rest
from fem_meanres.estimates.gauge import Estimate, Gauge, first_order, unknown
from fem_meanres.estimates.solutions import Solutions
from fem_meanres.estimates.transfer_states import TransferStates
from fem_meanres.linear.linear_devices import LinearDevices, linear_devices
from fem_meanres.linear.sidebands import scattered, with_conjugates
from fem_meanres.parallel import in_step
from fem_meanres.systems.system import DRIVE_SAMPLES, System

_OF_PHASE_MODE = 2  # the projector acts twice: on the forcing, and on the response


@dataclass
class FlowHarmonicsGauge(Gauge):
    """`system` is the flow's, and `perturbations` that whose Jacobian the gains are of.

    `is_by_ratio` says that the frequencies are given as ω/ω₀, and so move with ω₀.
    """

    system: System
    perturbations: System
    flow: BaseFlow
    is_by_ratio: bool
    source = "flow harmonics"

    def __post_init__(self) -> None:
        self._failure: ConvergenceError | MemoryError | None = None

    def __call__(self, solutions: Solutions) -> Estimate | None:
        flow, comm, x = self.flow, self.flow.space.comm, solutions.direct
        if flow.omega is None or (solutions.operator == "mean flow" and not self._is_computed):
            return None
        if not (flow.harmonics or self._is_computed):
            return unknown(len(solutions.gains), "the flow has no harmonic to judge the rest by")
        changes = self._of_mean_flow if solutions.operator == "mean flow" else self._of_jacobian
        pushes = scattered(changes, x, x)
        if drift := (self._other.omega or 0) - flow.omega:
            ratio = solutions.s.imag / flow.omega if self.is_by_ratio else 0
            for n, push in pushes.items():
                push -= 1j * (ratio + n) * drift * self._times_mass(x[n], False)
        change = solutions.paired(comm, solutions.adjoint, pushes)
        if isinstance(solutions, TransferStates) and self._devices is not None:
            change += solutions.change_with(self._devices)
        estimate = first_order(solutions.felt(change), solutions.gains)
        if solutions.direct_removed:
            return replace(estimate, errors=estimate.errors + _OF_PHASE_MODE * self._phase_error)
        return estimate

    def prepare(self) -> None:
        if self.flow.omega is not None and self._is_computed:
            with suppress(ConvergenceError, MemoryError):
                _ = self._other

    @cached_property
    def _phase_error(self) -> float:
        """The share of dQ/dt's energy that is wrong, and so stays when the mode is removed."""
        comm, top = self.flow.space.comm, max(self._other.harmonics, self.flow.harmonics)
        new, old = (f.truncated(top).T * np.arange(top + 1) for f in (self._other, self.flow))
        change, size = (norms(comm, self._times_mass(v, False).ravel()) for v in (new - old, old))
        return float(change / size) ** 2

    @cached_property
    def _devices(self) -> LinearDevices | None:
        """The system's own, about the other flow."""
        return linear_devices(self.perturbations, self._other)

    @cached_property
    def _is_computed(self) -> bool:
        return is_computed(self.system, self.flow)

    @cached_property
    def _other(self) -> BaseFlow:
        """The flow to compare with. A failure is remembered, lest every gain repeat it."""
        if not self._is_computed:
            coefficients = self.flow.coefficients.copy()
            last, share = last_and_rest(norms(self.flow.space.comm, coefficients[1:].T))
            coefficients[last] *= 1 - share
            return replace(self.flow, coefficients=coefficients)
        if self._failure is None:
            try:
                with in_step(self.flow.space.comm):
                    return with_more_harmonics(self.system, self.flow)
            except (ConvergenceError, MemoryError) as error:
                self._failure = type(error)(str(error))  # with no traceback to hold the factors
        raise type(self._failure)(str(self._failure))

    @cached_property
    def _times_mass(self) -> Operator:
        return multiplier(self.flow.space.comm, self.perturbations.mass)

    @cached_property
    def _of_mean_flow(self) -> dict[int, Operator]:
        new, old = (self.perturbations.mean_jacobian(f.mean) for f in (self._other, self.flow))
        return {0: multiplier(self.flow.space.comm, new - old)}

    @cached_property
    def _of_jacobian(self) -> dict[int, Operator]:
        """The products with the δĴₙ. Those of a field are kept in single precision."""
        system, flows = self.perturbations, (self._other, self.flow)
        order = max(flow.harmonics for flow in flows)
        if is_tiny(system):
            order = max(2 * order, DRIVE_SAMPLES if system.parametric else 0)
        count = 2 * order + 1
        sums: list[Rows] = []
        for angle in 2 * np.pi * np.arange(count) / count:
            times = (angle / (flow.omega or 1) for flow in flows)
            samples = [system.jacobian(f.at(t), t) for f, t in zip(flows, times, strict=True)]
            is_real = not np.iscomplexobj(samples[0])
            orders = range(0 if is_real else -order, order + 1)
            sums = sums or [self._zero_like(samples[0]) for _ in orders]
            new, old, *sums = on_one_pattern([*samples, *sums])
            change = (new.data - old.data) / count
            for n, total in zip(orders, sums, strict=True):
                total.data += np.exp(-1j * n * angle) * change
        halo = Halo(self.flow.space.comm, sums[0])
        products: dict[int, Operator] = {
            n: partial(halo.multiply, halo.matrix(J.data))
            for n, J in zip(orders, sums, strict=True)
        }
        return with_conjugates(products) if is_real else products

    def _zero_like(self, rows: Rows) -> Rows:
        precision = np.complex128 if is_tiny(self.perturbations) else np.complex64
        return with_values(rows, np.zeros(rows.nnz, precision))
