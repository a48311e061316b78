"""A transfer function's window of sidebands, and its error from each source."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from fem_meanres.estimates.gauge import Estimate, Gauge, readings, relative
from fem_meanres.estimates.sideband_gauge import PERTURBATIVE, unheld_orders
from fem_meanres.estimates.solutions import Solutions
from fem_meanres.estimates.spill import spill_of
from fem_meanres.estimates.tolerance import residuals_of
from fem_meanres.estimates.transfer_states import TransferStates, states_of
from fem_meanres.estimates.widening import next_window
from fem_meanres.transfers.hill_resolvents import HillResolvent
from fem_meanres.transfers.transfer_function import Response

_ROUND_OFF = 1e-12  # of the terms that an entry sums
_TOO_LARGE = "the window is too narrow for the estimate to hold"


@dataclass(frozen=True, eq=False)
class Examined:
    states: TransferStates
    sidebands: Estimate | None

    def estimates(self, gauges: Sequence[Gauge]) -> dict[str, Estimate]:
        """Return each source's bound, as a share of |H|."""
        states = self.states
        found = {} if self.sidebands is None else {"sidebands": self.sidebands}
        found |= readings(states.response.resolvent.comm, [*gauges, _SolverGauge()], states)
        return {
            source: replace(each, errors=relative(each.errors * states.gains, abs(states.values)))
            for source, each in found.items()
        }


def examined(response: Response, goal: float, is_widening: bool, with_bars: bool) -> Examined:
    """Solve both ways. If `is_widening`, widen the window until its error meets the goal."""
    while True:
        states, resolvent, doubt = states_of(response), response.resolvent, None
        if not (isinstance(resolvent, HillResolvent) and (is_widening or with_bars)):
            return Examined(states, None)
        resolvent.hill.forget()  # the estimates need the memory
        spill = spill_of(resolvent, states, goal if is_widening else 1.0)
        if not (is_widening and spill.worst() > goal):
            break
        if isinstance(window := next_window(resolvent, spill, goal), str):
            doubt = f"the window stopped at {resolvent.hill.extent}: {window}"
            break
        response = replace(response, resolvent=resolvent.on(window))
    if spill.worst() > max(PERTURBATIVE, goal):
        doubt = doubt or _TOO_LARGE
    unheld = unheld_orders(resolvent.linearisation, states, goal)
    return Examined(states, Estimate(spill.errors + unheld.errors, doubt or unheld.doubt))


class _SolverGauge(Gauge):
    """Whichever solve gave H, its residual moves H by its product with the other's state."""

    source = "solver"

    def __call__(self, solutions: Solutions) -> Estimate:
        assert isinstance(solutions, TransferStates)
        response, comm = solutions.response, solutions.response.resolvent.comm
        pushes, pulls, feedthrough = response.own_terms
        left = residuals_of(response.resolvent, pushes, solutions.direct)
        assert left is not None  # a transfer function keeps its phase mode, and is never marched
        exact = solutions.paired(comm, pulls, solutions.direct) + feedthrough.ravel()
        exact += solutions.paired(comm, solutions.adjoint, left)
        errors = 2 * relative(abs(exact - solutions.values), solutions.gains)
        return Estimate(errors + np.where(solutions.gains > 0, _ROUND_OFF, 0))
