"""Choose the sidebands of a Hill operator: start about zero frequency, and widen as need be.

A flow amplifies low frequencies most, so the sidebands that matter lie where ω + nω₀ is small,
whatever ω is. A window is tried with two loose solves, which cost a fraction of an SVD.
"""

import math
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from fem_meanres.algebra.matrices import multiply
from fem_meanres.algebra.space import inner
from fem_meanres.analyses.modes import Modes, optimal_combinations
from fem_meanres.analyses.svd import svd
from fem_meanres.errors import ConvergenceError
from fem_meanres.estimates.gauge import relative
from fem_meanres.estimates.solutions import Solutions, counted, pushes_of, solutions_of
from fem_meanres.estimates.spill import Side, Spill, spill_of
from fem_meanres.linear.sidebands import spanning
from fem_meanres.solvers.policy import is_small
from fem_meanres.transfers.hill_resolvents import HillResolvent

WIDEST = 64  # sidebands; a flow that needs more is better marched
_FIRST_BAND = 2  # of ω₀, each side of zero frequency: the first window holds these sidebands
_CORE_BAND = 1  # likewise: a window without these may miss the flow's strongest response whole
_FAR = 8  # of ω₀: a forcing above this reaches zero frequency only if the estimate finds a way
_RUNNERS_UP = 0.05  # their weight in a start, where the first mode has 1
_TRUSTED = 0.15  # below this error, a window's estimate foretells a wider one's well enough
_PHASE_STEP = 2  # sidebands each side, by which a window without the phase mode is checked
_PHASE_SAFETY = 2  # for the sidebands beyond those


def _about_zero(ratio: float, band: float) -> range:
    """Return the n with |ω/ω₀ + n| ≤ band."""
    ratio = round(ratio, 9)
    return range(math.ceil(-ratio - band), math.floor(-ratio + band) + 1)


def first_window(ratio: float, sideband: int = 0, is_harmonic: bool = False) -> range:
    """Return the window to try first at ω/ω₀, for a response at this sideband."""
    low = _about_zero(ratio, _FIRST_BAND)
    if abs(ratio) <= _FAR:
        return spanning(low[0], low[-1], -1, 1, sideband - 1, sideband + 1)
    return low if is_harmonic else spanning(-1, 1, sideband - 1, sideband + 1)


def with_core(resolvent: HillResolvent) -> range:
    """Return a resolvent's window, widened if it lacks the sidebands next to zero frequency."""
    ratio, window = resolvent.omega / resolvent.hill.pencil.omega, resolvent.hill.window
    core = _about_zero(ratio, _CORE_BAND)
    if abs(ratio) <= _FAR:
        return spanning(core[0], core[-1], window[0], window[-1])
    return core if resolvent.is_harmonic and not set(core) <= set(window) else window


def obstacle(resolvent: HillResolvent, window: range) -> str | None:
    """Return why a resolvent cannot be moved to this window, if it cannot."""
    hill = resolvent.hill
    if len(window) > WIDEST:
        return f"a window has at most {WIDEST} sidebands"
    if not hill.has_room(len(window) - len(hill.window)):
        return f"there is no memory for {len(window)} sidebands"
    return None


def next_window(resolvent: HillResolvent, spill: Spill, goal: float) -> range | str:
    """Return the window that promises to meet the goal, or as much of it as can be had.

    If it is no wider than the resolvent's own, return the reason.
    """
    window = resolvent.hill.window
    wanted = spill.widened(window, goal)
    while True:
        added = window.start - wanted.start, wanted.stop - window.stop
        reason = obstacle(resolvent, wanted)
        if reason is None or sum(added) == 1:
            return reason or wanted
        wanted = wanted[1:] if added[0] > added[1] else wanted[:-1]


@dataclass(frozen=True, eq=False)
class Trial:
    """A resolvent on some window, with its modes, be they rough or converged."""

    resolvent: HillResolvent
    modes: Modes
    solutions: Solutions

    def on(self, window: range, tolerance: float) -> "Trial":
        """Return the rough modes on another window."""
        rough = self.resolvent.rough(window, tolerance)
        if not self.solutions.is_optimal:
            return _within(rough, self.modes.forcings)
        return tried(rough, started_on(self.modes, self.resolvent, rough), len(self.modes.gains))

    def spill(self, goal: float = 1.0) -> Spill:
        if self.resolvent.hill.phase is None:
            return spill_of(self.resolvent, self.solutions, goal)
        # The phase mode's projector changes with the window, so only a wider one can tell.
        hill, gains = self.resolvent.hill, self.modes.gains
        window = range(hill.window.start - _PHASE_STEP, hill.window.stop + _PHASE_STEP)
        wider = self.on(window, hill.tolerance).modes.gains
        half = _PHASE_SAFETY * relative(abs(wider - gains), np.minimum(wider, gains)) / 2
        side = Side(0j * half, half, np.array([half, half]))
        return Spill(side, side, counted(gains))


def tried(resolvent: HillResolvent, start: Modes | None, count: int) -> Trial:
    """Return `count` rough modes, by one step of the power method from a likeness's responses."""
    is_dear = not is_small(resolvent.hill.shape)
    if start and is_dear and (trial := _power_step(resolvent, _mixed(resolvent, start, count))):
        return trial
    resolvent.keep_states()
    modes = svd(resolvent, count, start=start, tolerance=resolvent.hill.tolerance)
    return _trial(resolvent, modes, True)


def _trial(resolvent: HillResolvent, modes: Modes, is_optimal: bool) -> Trial:
    solutions = solutions_of(resolvent, modes, is_optimal)
    if solutions is None:
        raise ConvergenceError("The solves in a wider window do not repeat themselves.")
    return Trial(resolvent, modes, solutions)


def _within(resolvent: HillResolvent, forcings: NDArray) -> Trial:
    resolvent.keep_states()
    modes, _ = optimal_combinations(
        resolvent, forcings, resolvent.apply(forcings), forcings.shape[1]
    )
    return _trial(resolvent, modes, False)


def _mixed(resolvent: HillResolvent, start: Modes, count: int) -> NDArray:
    """The spare modes are mixed into the last one, since the window may reorder them."""
    responses = start.responses[:, :count].copy()
    responses[:, -1] += _RUNNERS_UP * start.responses[:, count:].sum(axis=1)
    copies = resolvent.outputs.size // resolvent.comm.allreduce(len(responses))
    return np.tile(responses, (copies, 1)) / copies**0.5


def _power_step(resolvent: HillResolvent, responses: NDArray) -> Trial | None:
    """Find the forcings that best give some responses, and what they do give, unless it is nil."""
    lin, comm = resolvent.linearisation, resolvent.comm
    adjoint = resolvent.states(pushes_of(resolvent, responses, adjoint=True), True)
    images = np.concatenate([multiply(lin.input, adjoint[n], True) for n in resolvent.forced])
    forcings = resolvent.unweigh_input(images)
    squares, turn = np.linalg.eigh(inner(comm, forcings, images))
    gains, turn = np.sqrt(np.maximum(squares[::-1], 0)), turn[:, ::-1]
    if not counted(gains).all():
        return None
    forcings = forcings @ turn / gains
    direct = resolvent.states(pushes_of(resolvent, forcings), False)
    answers = np.concatenate([multiply(lin.output, direct[n]) for n in resolvent.observed])
    solutions = Solutions(
        "hill",
        resolvent.s,
        gains,
        dict(zip(resolvent.forced, np.split(forcings, len(resolvent.forced)), strict=True)),
        tuple(resolvent.observed),
        direct,
        {n: block @ turn for n, block in adjoint.items()},
    )
    return Trial(
        resolvent, optimal_combinations(resolvent, forcings, answers, len(gains))[0], solutions
    )


def _moved(block: NDArray, old: range, new: range) -> NDArray:
    """Carry stacked harmonics to another window. A new sideband gets a little of their sum."""
    parts = dict(zip(old, np.split(block, len(old)), strict=True))
    seed = _RUNNERS_UP * sum(parts.values())
    return np.concatenate([parts.get(n, seed) for n in new])


def started_on(modes: Modes, old: HillResolvent, new: HillResolvent) -> Modes:
    """Return one resolvent's modes as a start for the SVD of the same on another window."""
    if not old.is_harmonic:
        return modes
    return replace(modes, responses=_moved(modes.responses, old.observed, new.observed))


def searched(trial: Trial, goal: float) -> tuple[Trial, range]:
    """Return a window that promises to meet the goal, after the last trial on the way to it."""
    while (spill := trial.spill(goal)).worst() > goal:
        if isinstance(window := next_window(trial.resolvent, spill, goal), str):
            break
        if spill.worst() < _TRUSTED and spill.promises(trial.resolvent.hill.window, window) <= goal:
            return trial, window
        trial = trial.on(window, trial.resolvent.hill.tolerance)
    return trial, trial.resolvent.hill.window
