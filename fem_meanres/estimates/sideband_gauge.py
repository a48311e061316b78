"""The error of a gain from the sidebands that its Hill operator leaves out."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from fem_meanres.analyses.modes import Modes
from fem_meanres.analyses.projection import Projection, project
from fem_meanres.estimates.decay import last_and_rest
from fem_meanres.estimates.gauge import Estimate, Gauge, bound, relative, unknown
from fem_meanres.estimates.solutions import Solutions
from fem_meanres.estimates.spill import Spill
from fem_meanres.estimates.widening import Trial, next_window, obstacle, with_core
from fem_meanres.linear.linearisation import Linearisation
from fem_meanres.linear.pencils import couplings_of
from fem_meanres.linear.sidebands import scattered
from fem_meanres.solvers.policy import is_small
from fem_meanres.transfers.hill_resolvents import HillResolvent

PERTURBATIVE = 0.05  # a larger error changes the modes too, so it is measured in a wider window
_ROUGHLY = 3e-3  # the tolerance of the solves in that window
_SETTLED = 0.3  # of the change that a wider window has made: what it may leave in turn
_RIVAL = 0.5  # of a gain: the rough one of a narrow window elsewhere that may yet overtake it
_MOST_POWER_STEPS = 4  # in the last window


@dataclass
class SidebandGauge(Gauge):
    """`goal` is the share of the accuracy that falls to the sidebands."""

    resolvent: HillResolvent
    modes: Modes
    goal: float
    is_automatic: bool
    """Whether the window is widened for these very gains."""
    source = "sidebands"

    def __post_init__(self) -> None:
        self._spill: Spill | None = None

    def wider(self, solutions: Solutions) -> range | None:
        """Return the window to go on with, or None if this one will do, or must."""
        spill = self._spilt(solutions)
        if spill.worst() <= self.goal:
            return None
        window = next_window(self.resolvent, spill, self.goal)
        return window if isinstance(window, range) else None

    def __call__(self, solutions: Solutions) -> Estimate:
        spill, window = self._spilt(solutions), self.resolvent.hill.window
        errors, doubt = spill.errors, None
        if self.is_automatic and spill.worst() > self.goal:
            reason = next_window(self.resolvent, spill, self.goal)
            reason = reason if isinstance(reason, str) else "the next one could not be solved"
            doubt = f"the window stopped at {self.resolvent.hill.extent}: {reason}"
        elif (core := self._with_core(solutions)) != window or spill.worst() > PERTURBATIVE:
            errors, doubt = self._measured(self._trial(solutions), spill, core)
        unheld = unheld_orders(self.resolvent.linearisation, solutions, self.goal)
        return Estimate(errors + unheld.errors, doubt or unheld.doubt)

    def _trial(self, solutions: Solutions) -> Trial:
        return Trial(self.resolvent, self.modes.leading(len(solutions.gains)), solutions)

    def _spilt(self, solutions: Solutions) -> Spill:
        self._spill = self._spill or self._trial(solutions).spill()
        return self._spill

    @cached_property
    def _tolerance(self) -> float:
        hill = self.resolvent.hill
        return hill.tolerance if is_small(hill.shape) else max(hill.tolerance, _ROUGHLY)

    def _with_core(self, solutions: Solutions) -> range:
        """Sidebands about zero frequency that lie apart from the window count only as rivals."""
        window, core = self.resolvent.hill.window, with_core(self.resolvent)
        if set(window) <= set(core) or obstacle(self.resolvent, core):
            return core
        rival = self._trial(solutions).on(core, self._tolerance).modes.gains[0]
        return core if rival > _RIVAL * solutions.gains[-1] else window

    def _measured(self, trial: Trial, first: Spill, core: range) -> tuple[NDArray, str | None]:
        """Widen until the gains have settled, roughly, and return how far they have moved."""
        gains, spill, noise = trial.modes.gains, first, 2 * self._tolerance
        window: range | str = core
        if window == self.resolvent.hill.window:
            window = next_window(self.resolvent, first, _SETTLED * min(first.worst(), 1))
        else:
            window = obstacle(self.resolvent, core) or core
        if isinstance(window, str):
            return np.full(len(gains), np.nan), f"only a wider window can tell, and {window}"
        while isinstance(window, range):
            trial = trial.on(window, self._tolerance)
            goal = max(_SETTLED * min(first.worst(_apart(gains, trial.modes.gains)), 1), noise)
            if (spill := trial.spill(goal)).worst() <= goal:
                break
            window = next_window(trial.resolvent, spill, goal)
        moved = _apart(gains, self._converged(trial, gains))
        measured = moved + (1 + moved) * spill.errors + np.minimum(noise + moved / 10, moved)
        errors = np.where(moved > noise, measured, np.fmin(first.errors, measured + noise))
        is_stuck = isinstance(window, str)
        return errors, f"even a wider window did not settle, and {window}" if is_stuck else None

    def _converged(self, trial: Trial, narrow: NDArray) -> NDArray:
        """Return a trial's gains, converged to a tenth of their distance from the narrow ones."""
        if isinstance(self.modes, Projection):
            return project(trial.resolvent, self.modes.basis).gains[: len(narrow)]
        for _ in range(_MOST_POWER_STEPS):
            # A step finds each gain twice, by the adjoint and then by the direct solve.
            gains, before = trial.modes.gains, trial.solutions.gains
            if (abs(gains - before) <= abs(gains - narrow) / 20 + self._tolerance * gains[0]).all():
                break
            trial = trial.on(trial.resolvent.hill.window, self._tolerance)
        return trial.modes.gains


def _apart(gains: NDArray, others: NDArray) -> NDArray:
    """Return their difference as a share of the smaller, so that it bounds a share of either."""
    return relative(abs(gains - others), np.minimum(gains, others))


def unheld_orders(lin: Linearisation, solutions: Solutions, goal: float) -> Estimate:
    """Bound the effect of the Ĵₙ that would link the sidebands, and are not known.

    It is extrapolated from the effect of the last order that is known.
    """
    count, order = len(solutions.gains), lin.order
    fix = "Give more snapshots, or a base flow or linearisation with more harmonics"
    if order == 0:
        return unknown(count, f"no harmonic of the Jacobian is known. {fix}")
    if order is None or order + 1 >= len(solutions.direct):
        return Estimate(np.zeros(count))
    norms = {n: J.norm() for n, J in lin.jacobians.items()}  # a complex J(t) has its own Ĵ₋ₙ
    sizes = [max(norms.get(n, 0), norms.get(-n, 0)) for n in range(1, order + 1)]
    last, share = last_and_rest(sizes)
    couplings = {n: product for n, product in couplings_of(lin).items() if abs(n) == last}
    pushes = scattered(couplings, solutions.direct, solutions.direct)
    changes = solutions.felt(solutions.paired(lin.comm, solutions.adjoint, pushes))
    errors = share * relative(bound(changes), solutions.gains)
    doubt = f"the Jacobian's harmonics are known only to order {order}, which still matters. {fix}"
    return Estimate(errors, doubt if (errors > goal).any() else None)


@dataclass(frozen=True)
class UnheldGauge(Gauge):
    """Marching keeps every sideband, and lacks only the Ĵₙ that are not known."""

    lin: Linearisation
    goal: float
    source = "sidebands"

    def __call__(self, solutions: Solutions) -> Estimate | None:
        return None if self.lin.order is None else unheld_orders(self.lin, solutions, self.goal)
