"""Keep the books of an ensemble: choose each next window, and say when there have been enough."""

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from fem_meanres.algebra.matrices import Rows
from fem_meanres.baseflow.flow_statistics import Statistics
from fem_meanres.casefile.values import (
    FEWEST_WINDOWS,
    LEAST_BUDGET,
    MOST_DISCOUNTS,
    SHORTEST_WINDOW,
)
from fem_meanres.ensembles.averages import Errors, Gains, Transfers, gains_of, transfers_of
from fem_meanres.ensembles.batches import MOST_BATCHES, Batches
from fem_meanres.ensembles.experiment import SHIFT, Answers, Tones, combs_of

LINEAR = 1e-4  # of a large change: a response this small is linear, and yet clear of round-off
FINITE = 0.1  # the usual amplitude in a chaotic flow, in the same measure
_MOST_GROWTH = 100  # of a tone's first amplitude, lest one that hardly acts be driven too hard
_FIRST_CYCLES = 8  # of the flow in the first window: its sidebands are then four bins away
_FIRST_DISCOUNTS = 16  # e-foldings in it, at most: the discount leaves nothing older than that
_APART, _APART_IN_CHAOS = 3, 2  # bins: a Hann window passes under 1 %, and under 3 %
_LONGEST_GAP = 0.25  # of a window; a random gap before each varies the flow's phase in it
_DOUBLED_EVERY = 4
_FEWEST_TO_JUDGE = 3  # windows, for the jackknife
_SIGNIFICANT = 2  # intervals: a bias that is looked for in many values, and often, must be clear
_LINES = ("steady", "periodic", "quasi-periodic")


@dataclass(frozen=True)
class Goal:
    accuracy: float
    budget: int
    """In time steps, as is a `window` that is fixed."""
    window: int | None
    amplitude: float | None
    is_finite: bool
    """Whether the forcing is, and not just large enough to stand clear of round-off."""
    modes: int
    seed: int
    decay: float | None
    """The rate at which the slowest response dies out, discount included, if that is known."""


@dataclass(frozen=True, eq=False)
class Order:
    """The next window."""

    gap: int
    steps: int
    tones: Tones


@dataclass(frozen=True, eq=False)
class Averages:
    gains: list[Gains]
    """By frequency, if any shapes were forced."""
    transfers: Transfers | None

    def errors(self) -> list[Errors]:
        return [each.errors for each in (*self.gains, self.transfers) if each is not None]


@dataclass(eq=False)
class Books:
    """Only one rank keeps them. The first `dimension` columns are shapes, and the rest actuators.

    Attributes:
        amplitudes: Each tone's size. Those of small forcings follow the responses seen so far.
        furthest: The largest such response that counts, in the units of a large change.
    """

    statistics: Statistics
    goal: Goal
    s: NDArray
    dimension: int
    output: Rows
    output_weight: Rows
    units: NDArray
    amplitudes: NDArray
    steps: int = 0
    marched: int = 0
    windows: int = 0
    furthest: float = 0.0
    batches: Batches = field(default_factory=Batches)
    doubled: Batches = field(default_factory=Batches)

    def __post_init__(self) -> None:
        self.is_finite = self.goal.is_finite
        self._ceiling = _MOST_GROWTH * self.amplitudes
        self.steps = self.goal.window or self._first_window()

    def _first_window(self) -> int:
        dt, discount = self.statistics.time_step, self.s[0].real
        pace = self.statistics.pace or abs(self.s.imag).max()
        steps = 2 * np.pi * _FIRST_CYCLES / (pace * dt) if pace else 0
        steps = min(steps, _FIRST_DISCOUNTS / (discount * dt) if discount else np.inf)
        return int(max(SHORTEST_WINDOW, min(steps, self.goal.budget / LEAST_BUDGET)))

    @property
    def _is_doubled(self) -> bool:
        """Whether the next window is one of those that have twice the amplitude."""
        due_after = (_DOUBLED_EVERY - 1) * (self.doubled.windows + 1)
        return self.is_finite and self.batches.windows >= due_after

    def tones(self, turns: NDArray | float = 0.0) -> Tones:
        bins = _APART_IN_CHAOS if self.is_finite else _APART
        apart = bins * 4 * np.pi / (self.steps * self.statistics.time_step)
        lines = self.statistics.frequencies
        if self.statistics.regime == "periodic":
            lines = [n * lines[0] for n in range(1, 4)]
        combs = combs_of(self.s.imag, lines, apart)
        amplitudes = self.amplitudes * np.exp(2j * np.pi * turns)
        if self.is_finite:  # they were found with all the tones in one comb
            amplitudes *= np.sqrt(len(combs) / np.bincount(combs)[combs])[:, None]
        return Tones(self.s, (1 + self._is_doubled) * amplitudes, combs, 4 if self.is_finite else 2)

    def order(self) -> Order:
        random = np.random.default_rng([self.goal.seed, self.windows])
        gap = int(random.uniform(0, _LONGEST_GAP * self.steps))
        return Order(gap, self.steps, self.tones(random.random(self.amplitudes.shape)))

    def enter(self, order: Order, answers: Answers) -> None:
        """Take in a window's whole answers. The first with small forcings only sets their sizes."""
        states, d = answers.states, self.dimension
        shape = *states.shape[2:-1], d
        responses = np.array(
            [self.output @ span[..., :d].reshape(len(span), -1) for span in states]
        ).reshape(len(states), self.output.shape[0], *shape)
        readings = answers.readings[..., d:]
        if self._is_doubled:
            self.doubled.add(responses, readings, most=1)
        elif self.is_finite or self.windows:
            self.batches.add(responses, readings)
        if not self.is_finite:
            reach = (abs(states[0]) / self.units[:, None, None]).max(axis=0) + 1e-300
            self.furthest = max(self.furthest, (reach * self.amplitudes).max()) * bool(self.windows)
            self.amplitudes = np.minimum(LINEAR / reach, self._ceiling)
        self.windows += 1
        self.marched += order.gap + order.steps

    def averages(self) -> Averages:
        frequencies = range(len(self.s) if self.dimension else 0)
        parts = self.batches, self.doubled
        has_actuators = self.amplitudes.shape[1] > self.dimension
        gains = (gains_of(*parts, self.output_weight, k, self.goal.modes) for k in frequencies)
        return Averages(
            [self._with_tail(each) for each in gains],
            self._with_tail(transfers_of(*parts)) if has_actuators else None,
        )

    def _with_tail[T: (Gains, Transfers)](self, found: T) -> T:
        """Add to the window's bar what a response that dies out slowly has yet to change by.

        The two averages lie a time Δ apart. If all of a clear change between them were the slowest
        response's, then 1/(exp(decay Δ) − 1) times as much would be left.
        """
        errors, decay = found.errors, self.goal.decay
        apart = SHIFT * self.steps * self.statistics.time_step
        if decay is None or decay * apart > np.log(2):
            return found
        clear = np.maximum(errors.window - _SIGNIFICANT * errors.window_noise, 0)
        window = errors.window + clear * (1 / np.expm1(decay * apart) - 1)
        return replace(found, errors=replace(errors, window=window))

    def review(self) -> tuple[str | None, float]:
        """Return why to stop, if at all, and the worst bar. Lengthen the window if that helps."""
        if self.batches.windows < _FEWEST_TO_JUDGE:
            return None, np.nan
        errors, accuracy = self.averages().errors(), self.goal.accuracy
        sampling, window, noise, amplitude = (
            np.concatenate([np.ravel(part(each)) for each in errors])
            for part in (
                lambda each: each.sampling,
                lambda each: each.window,
                lambda each: each.window_noise,
                lambda each: 0 * each.window if each.amplitude is None else each.amplitude,
            )
        )
        worst = float((sampling + window + amplitude).max())
        is_enough = self.batches.windows >= FEWEST_WINDOWS
        if is_enough and worst <= accuracy:
            return "accuracy", worst
        is_short = (window > _SIGNIFICANT * noise + accuracy / 2).any()
        if self._can_lengthen and (is_short or self._leaks(sampling.max())):
            self.steps, self.furthest = self._longer, 0.0
            self.batches, self.doubled = Batches(), Batches()
            return None, worst
        if is_enough and sampling.max() < accuracy / 2 and (window + amplitude).max() > accuracy:
            return "budget" if is_short and self._longer > self.steps else "bias", worst
        is_spent = self.marched + self.steps > self.goal.budget
        has_every_bar = bool(self.doubled.windows) or not self.is_finite
        return "budget" if is_spent and has_every_bar else None, worst

    @property
    def _longer(self) -> int:
        """The steps of the next longer window, whatever the budget."""
        per_step = self.s[0].real * self.statistics.time_step
        most = MOST_DISCOUNTS / per_step if per_step else np.inf
        return self.goal.window or int(min(2 * self.steps, most))

    @property
    def _can_lengthen(self) -> bool:
        return self.steps < self._longer <= (self.goal.budget - self.marched) / LEAST_BUDGET

    def _leaks(self, sampling: float) -> bool:
        """Where the scatter is the leakage of lines, longer windows do more than many would."""
        windows = self.batches.windows
        foreseen = sampling * np.sqrt(windows / max(windows, 2 * MOST_BATCHES))
        is_lines = self.statistics.regime in _LINES and windows > _FEWEST_TO_JUDGE
        return is_lines and bool(foreseen > self.goal.accuracy)

    def saved(self) -> tuple[dict[str, Any], dict[str, NDArray]]:
        facts = {key: getattr(self, key) for key in ("steps", "marched", "windows", "furthest")}
        arrays = {"amplitudes": self.amplitudes, "ceiling": self._ceiling}
        for name in ("batches", "doubled"):
            arrays |= {f"{name}/{key}": a for key, a in getattr(self, name).arrays().items()}
        return facts | {"furthest": float(self.furthest)}, arrays

    def restore(self, facts: dict[str, Any], arrays: dict[str, NDArray]) -> None:
        for key in ("steps", "marched", "windows", "furthest"):
            setattr(self, key, facts[key])
        self.amplitudes, self._ceiling = arrays["amplitudes"], arrays["ceiling"]
        for name in ("batches", "doubled"):
            own = {key: arrays[f"{name}/{key}"] for key in vars(Batches())}
            setattr(self, name, Batches.of_arrays(own))


def needs_finite_amplitude(statistics: Statistics, s: NDArray, amplitude: float | None) -> bool:
    """Return whether small perturbations would outgrow the discount, or the user asks for it."""
    may_grow = statistics.regime in ("chaotic", "unknown")
    return amplitude is not None or (may_grow and 2 * statistics.lyapunov > float(s[0].real))
