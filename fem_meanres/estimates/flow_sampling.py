"""The error of a mean-flow gain from the sampling of the mean flow itself.

Each batch of time has a mean of its own, whose Jacobian would move the gain by Re wᴴ δJ x.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from fem_meanres.algebra.halo import Operator, multiplier
from fem_meanres.baseflow.flow import BaseFlow
from fem_meanres.baseflow.flow_statistics import disc_radius
from fem_meanres.estimates.gauge import LINEAR, Estimate, Gauge, relative
from fem_meanres.estimates.solutions import Solutions
from fem_meanres.estimates.transfer_states import TransferStates
from fem_meanres.systems.system import System


@dataclass
class FlowSamplingGauge(Gauge):
    perturbations: System
    flow: BaseFlow
    source = "mean flow"

    def __call__(self, solutions: Solutions) -> Estimate:
        comm, x, statistics = self.flow.space.comm, solutions.direct[0], self.flow.statistics
        assert statistics is not None
        changes = np.array(
            [solutions.paired(comm, solutions.adjoint, {0: dJ(x, False)}) for dJ in self._changes]
        )
        if not isinstance(solutions, TransferStates):  # a gain feels only the real part
            changes = changes.real
        radius = disc_radius(changes - changes.mean(axis=0), statistics.overlap)
        errors = relative(radius, solutions.gains)
        if statistics.drifts:
            return Estimate(errors, "the flow's statistics drift")
        is_large = (errors > LINEAR).any()
        return Estimate(errors, "it is too large for a first-order estimate" if is_large else None)

    @cached_property
    def _changes(self) -> list[Operator]:
        space, statistics, system = self.flow.space, self.flow.statistics, self.perturbations
        assert statistics is not None
        usual = statistics.jacobian(system, self.flow.mean)
        return [
            multiplier(space.comm, statistics.jacobian(system, space.take(mean), batch) - usual)
            for batch, mean in enumerate(statistics.batch_means)
        ]
