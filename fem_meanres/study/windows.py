"""Choose the window of sidebands for one kind's gains at one frequency."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

from fem_meanres.analyses.modes import Modes
from fem_meanres.casefile.analysis_keys import Analysis
from fem_meanres.errors import ConvergenceError
from fem_meanres.estimates.examination import Examination
from fem_meanres.estimates.gauge import Gauge
from fem_meanres.estimates.solutions import Solutions
from fem_meanres.estimates.widening import Trial, first_window, searched, started_on, tried
from fem_meanres.kinds import GainKind
from fem_meanres.kinds._gains import SPARE_MODES
from fem_meanres.linear.sidebands import spanning
from fem_meanres.parallel import in_step
from fem_meanres.results.records import Record
from fem_meanres.solvers.policy import is_small
from fem_meanres.transfers.hill_resolvents import HillResolvent
from fem_meanres.transfers.resolvent import Resolvent

_SIDEBANDS_SHARE = 1 / 3  # of the accuracy; the rest is for the mesh and the base flow
_HEADROOM = 0.7  # of that share, for rough modes: an SVD that misses it must be done again
_ROUGHLY = 0.05  # the tolerance of the solves that try a window


@dataclass
class Windows:
    """It keeps what each window has shown, for the next one's SVD and for the bars."""

    analysis: Analysis
    ratio: float
    """ω/ω₀."""
    mean: Record | None
    """The record of the mean resolvent at this frequency, if it came before."""
    mean_flow_modes: Callable[[int], Modes]
    gauges: Sequence[Gauge]

    def __post_init__(self) -> None:
        self._is_automatic = self.analysis.harmonics == "auto"
        self.goal = _SIDEBANDS_SHARE * self.analysis.accuracy
        self._examination: Examination | None = None
        self._start: tuple[Resolvent, Modes] | None = None

    def first(self, sideband: int = 0, is_harmonic: bool = False) -> int | range:
        """Return the case's N_h, or if that is "auto" the window to begin with."""
        if self.analysis.harmonics != "auto":
            return self.analysis.harmonics
        return first_window(self.ratio, sideband, is_harmonic)

    @property
    def of_mean(self) -> range | None:
        """The window that was chosen for the mean resolvent here, if one was."""
        facts = self.mean.facts if self.mean else {}
        return spanning(*facts["window"]) if self._is_automatic and "window" in facts else None

    def fitted[R: HillResolvent](self, resolvent: R) -> R:
        """With "auto", return the resolvent on the window that its rough modes call for."""
        if not self._is_automatic:
            return resolvent
        try:
            with in_step(resolvent.comm):
                trial, window = searched(self._first_trial(resolvent), _HEADROOM * self.goal)
        except (ConvergenceError, MemoryError):  # the SVD will tell whether that is the end
            return resolvent
        if window != resolvent.hill.window:
            resolvent = resolvent.on(window)
        self._start = resolvent, started_on(trial.modes, trial.resolvent, resolvent)
        return resolvent

    def _first_trial(self, resolvent: HillResolvent) -> Trial:
        hill, count = resolvent.hill, min(self.analysis.modes, resolvent.inputs.size)
        # Without the phase mode, an error is the difference of two gains, which must resolve it.
        loose = min(_ROUGHLY, self.goal / 3) if hill.phase else _ROUGHLY
        tolerance = hill.tolerance if is_small(hill.shape) else max(hill.tolerance, loose)
        start, windows = self.mean_flow_modes(count + SPARE_MODES), [hill.window]
        if 0 not in hill.window:  # ω is far from zero frequency, and may be on a resonance itself
            windows.append(first_window(self.ratio))
        trials = (tried(resolvent.rough(window, tolerance), start, count) for window in windows)
        return max(trials, key=lambda trial: trial.modes.gains[0])

    def start_for(self, resolvent: Resolvent) -> Modes | None:
        """Return the modes that rough solves, or a narrower window, have found for a resolvent."""
        if self._start is not None and self._start[0] is resolvent:
            return self._start[1]
        last = self._examination
        if not (last and isinstance(last.resolvent, HillResolvent)):
            return None
        if not isinstance(resolvent, HillResolvent):
            return None
        return started_on(last.modes, last.resolvent, resolvent)

    def is_widening(self, kind: GainKind, resolvent: Resolvent) -> bool:
        """Return whether a resolvent's window is to be widened for this kind's gains."""
        is_free = self._is_automatic and not (kind.follows_mean and self.of_mean)
        return is_free and isinstance(resolvent, HillResolvent)

    def examined(
        self,
        kind: GainKind,
        resolvent: Resolvent,
        modes: Modes,
        solve: Callable[[Modes], Solutions | None],
    ) -> Examination:
        """Return the examination of a kind's modes, which its window and its bars share."""
        if self._examination is None or self._examination.modes is not modes:
            leading = modes.leading(self.analysis.modes)
            self._examination = Examination(
                resolvent,
                modes,
                len(leading.gains),
                lambda: solve(leading),
                self.goal,
                self.is_widening(kind, resolvent),
                self.gauges,
            )
        return self._examination
