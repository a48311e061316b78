"""What the tolerances of the solves and of the SVD leave in a gain.

A solve that stops at the residual r = B ψ − H x leaves the gain short by Re wᴴr. Near a pole w is
large, and so this can far exceed the tolerance. A forcing that misses the optimal one by

    ρ = ‖M_f⁻¹Bᴴw / λ − ψ‖

leaves it short by a share ρ²/(2g), where g is the relative gap to the next λ², and by at most ρ/2.
"""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from fem_meanres.algebra.matrices import multiply
from fem_meanres.algebra.space import norms
from fem_meanres.analyses.modes import sizes
from fem_meanres.estimates.gauge import Estimate, Gauge, relative
from fem_meanres.estimates.solutions import Solutions
from fem_meanres.linear.sidebands import Harmonics, paired
from fem_meanres.transfers.hill_resolvents import HillResolvent
from fem_meanres.transfers.resolvent import MeanFlowResolvent, Resolvent

_GAP = 0.05  # taken for g, since the next gain is not known
_ROUND_OFF = 1e-15  # of the largest λ², in every other


@dataclass(frozen=True)
class SolverGauge(Gauge):
    resolvent: Resolvent
    source = "solver"

    def __call__(self, solutions: Solutions) -> Estimate:
        gains = solutions.gains
        round_off = _ROUND_OFF * relative(gains[0] ** 2 * (gains > 0), gains**2)
        return Estimate(self._of_solves(solutions) + self._of_search(solutions) + round_off)

    def _of_solves(self, solutions: Solutions) -> NDArray:
        resolvent, comm = self.resolvent, self.resolvent.comm
        B = resolvent.linearisation.input
        pushes = {n: multiply(B, forcing) for n, forcing in solutions.forcings.items()}
        if (left := residuals_of(resolvent, pushes, solutions.direct)) is not None:
            return relative(abs(paired(comm, solutions.adjoint, left)), solutions.gains)
        # The equations that were solved are not at hand, so |wᴴr| is bounded by norms.
        w = np.concatenate([solutions.adjoint[n] for n in pushes])
        largest = norms(comm, w) * norms(comm, np.concatenate(list(pushes.values())))
        return relative(resolvent.effort.residual * largest, solutions.gains)

    def _of_search(self, solutions: Solutions) -> NDArray:
        resolvent, gains = self.resolvent, solutions.gains
        if not solutions.is_optimal:
            return np.zeros(len(gains))
        B, forcings = resolvent.linearisation.input, solutions.forcings
        images = np.concatenate([multiply(B, solutions.adjoint[n], True) for n in forcings])
        misses = resolvent.unweigh_input(images) - gains * np.concatenate(list(forcings.values()))
        rho = relative(sizes(resolvent, misses, resolvent.weigh_input), gains)
        return np.minimum(rho**2 / _GAP, rho) / 2


def residuals_of(resolvent: Resolvent, b: Harmonics, x: Harmonics) -> Harmonics | None:
    """Return b − H x, if the equations that were solved are at hand."""
    if isinstance(resolvent, MeanFlowResolvent):
        products = {0: resolvent.pencil.multiply(resolvent.s, x[0])}
    elif isinstance(resolvent, HillResolvent) and resolvent.hill.phase is None:
        products = resolvent.by_sideband(resolvent.hill.multiply(np.concatenate(list(x.values()))))
    else:
        return None
    return {n: b.get(n, 0) - product for n, product in products.items()}
