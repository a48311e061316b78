"""March a flow with no known period past its transient, and gather its statistics.

A twin is marched beside it, and pulled back to a small distance after every step. The mean rate at
which they part is the leading Lyapunov exponent.
"""

import itertools
import logging
from collections.abc import Callable, Iterator
from dataclasses import replace
from numbers import Real

import numpy as np
from numpy.typing import NDArray

from fem_meanres.algebra.matrices import identity_rows
from fem_meanres.baseflow import spectral_lines
from fem_meanres.baseflow.flow import BaseFlow
from fem_meanres.baseflow.flow_statistics import Statistics, half_width
from fem_meanres.baseflow.marcher import marcher_of
from fem_meanres.baseflow.moments import Moments, in_batches
from fem_meanres.baseflow.regimes import neighbours_of, regime_of
from fem_meanres.baseflow.semi_implicit import Past
from fem_meanres.baseflow.stationarity import AT_REST, Stationarity
from fem_meanres.casefile.values import FEWEST_STEPS, USUAL_BUDGET
from fem_meanres.errors import ConvergenceError, InputError
from fem_meanres.log import say
from fem_meanres.systems.system import System

type Probes = Callable[[NDArray], NDArray]
"""The signals of a state, on every rank."""

_SEPARATION = 1e-6  # of the state's size: linear, and yet clear of a solver's round-off
_FIRST_BLOCK = 16  # steps
_BATCHES = 8
_RECORD = 2**15  # the latest steps, whose signals give the spectra
_WITNESSES = 3  # random combinations of a field, whose spectra tell the regime
_MOST_VARIABLES = 16  # of a small system, which serve instead
_FEWEST_CYCLES = 32  # after the transient, to tell a period from two frequencies
_DECAY = 14  # e-foldings, by which a growing mode with a millionth of the distance would show
_LARGE_CHANGE = 1e-2  # of an unknown's size, if it fluctuates by less


def statistical_flow(
    system: System,
    dt: float,
    *,
    start: NDArray | None = None,
    accuracy: float = 0.01,
    budget: float | None = None,
) -> BaseFlow:
    """Return the mean of a flow that need not be periodic, with its `statistics`.

    Args:
        system: The equations, or a `StepperSystem`.
        dt: The time step.
        start: This rank's entries of the state at t = 0, if not the system's initial one.
        accuracy: The mean's sampling error to stop at, as a share of the fluctuation.
        budget: The most time to march; by default 50,000 steps.
    """
    for name, value in {"dt": dt, "accuracy": accuracy, "budget": budget}.items():
        is_default = name == "budget" and value is None
        if not (is_default or (isinstance(value, Real) and 0 < float(value) < np.inf)):
            raise InputError(f"`{name}` must be a positive number, not {value!r}.")
    if budget is not None and budget < FEWEST_STEPS * dt:
        raise InputError(f"`budget` is a time, and must hold at least {FEWEST_STEPS} time steps.")
    q = system.initial_state() if start is None else np.asarray(start)
    is_unfit = q.shape != (system.space.local_size,) or q.dtype.kind not in "iuf"
    if system.space.comm.allreduce(is_unfit or not np.isfinite(q).all()):
        raise InputError("`start` must be this rank's entries of a real, finite state.")
    flow = Gathering(system, q.astype(float), dt).until(accuracy, budget)
    assert flow.statistics is not None
    for warning in flow.statistics.warnings("`budget`"):
        say(system.space.comm, warning, logging.WARNING)
    return flow


class Gathering:
    """A run in progress, which can be saved and restored.

    It starts a `kick` away from `start`, lest it keep a symmetry that is unstable.
    """

    def __init__(
        self,
        system: System,
        start: NDArray,
        dt: float,
        probes: Probes | None = None,
        kick: float = _SEPARATION,
    ) -> None:
        self._system, self._space, self._dt, self._start = system, system.space, dt, start
        self._about, self._comm = start, system.space.comm
        self._marcher = marcher_of(system, start, dt)
        ones = identity_rows(self._comm, np.ones(len(start)))
        self._masses = abs(system.mass.multiply(ones)).sum(axis=1)
        self._total_mass = self._comm.allreduce(self._masses.sum())
        self._sizes = self._first_sizes()
        nudges = self._space.random(2 + _WITNESSES, seed=0).real * (self._masses > 0)[:, None]
        self._witnesses = (nudges[:, 2:] * self._masses[:, None] ** 0.5).T
        self._probes = probes
        kicked = start + kick * self._sizes * nudges[:, 0]
        self._parting = self._sizes * nudges[:, 1]
        twin = kicked + _SEPARATION * self._parting / self._distance(self._parting)
        self._past = Past((np.column_stack([kicked, twin]),), 0.0)
        self._moments = Moments(_FIRST_BLOCK)
        self._signals = self._signals_of(start)[None][:0]

    def _first_sizes(self) -> NDArray:
        """Return the size of each unknown in a few steps, or of a field's largest."""
        steps = self._marcher.march(Past((self._start[:, None],), 0.0))
        sizes = abs(self._start)
        for past in itertools.islice(steps, _FIRST_BLOCK):
            sizes = np.maximum(sizes, abs(past.states[0][:, 0]))
        whole = self._space.gather(sizes * (self._system.small or self._masses > 0))
        if not self._system.small:
            return np.full(len(sizes), whole.max() or 1)
        return np.where(sizes > 0, sizes, min(whole[whole > 0], default=1))

    def _distance(self, gap: NDArray) -> float:
        weights = 1 if self._system.small else self._masses / self._total_mass
        return float(self._comm.allreduce((weights * (gap / self._sizes) ** 2).sum()) ** 0.5)

    def _signals_of(self, q: NDArray) -> NDArray:
        """The witnesses come first, and then any probes."""
        if self._system.small:
            own = (self._space.gather(q) if self._comm.size > 1 else q)[self._watched]
        else:
            own = self._comm.allreduce(self._witnesses @ q)
        return own if self._probes is None else np.r_[own, self._probes(q)]

    @property
    def _watched(self) -> slice:
        return slice(None, None, -(-self._space.size // _MOST_VARIABLES))

    # Marching

    def until(
        self, accuracy: float, budget: float | None, between: Callable[[], None] = lambda: None
    ) -> BaseFlow:
        """March on to the accuracy or the budget. `between` is called where it may be saved."""
        most = USUAL_BUDGET if budget is None else round(budget / self._dt)
        steps, told = self._marcher.march(self._past), 0
        while True:
            if (done := self._moments.samples) >= FEWEST_STEPS:
                flow = self._judged(accuracy, is_last=done + self._moments.length > most)
                if flow is not None:
                    return flow
                if done >= 2 * told:
                    say(self._comm, f"  t = {self._past.t:.5g}", logging.DEBUG)
                    told = done
            try:
                self._march_block(steps)
            except ConvergenceError:
                if done < FEWEST_STEPS:
                    raise
                self._march_block(steps := self._about_late_mean())
            between()

    def _about_late_mean(self) -> Iterator[Past]:
        """Go on with the Jacobian of the mean so far, which allows longer steps."""
        hats = self._moments.hats()
        self._about = self._start + hats[len(hats) // 2 :, : len(self._start)].mean(axis=0)
        self._marcher = marcher_of(self._system, self._about, self._dt)
        return self._marcher.march(self._past)

    def _march_block(self, steps: Iterator[Past]) -> None:
        plain, ramped = np.zeros((2, 2 * len(self._start) + 1))
        signals = []
        for weight, past in zip(self._moments.ramp(), steps, strict=False):
            q = past.states[0][:, 0]
            if self._system.small:
                self._sizes = np.maximum(self._sizes, abs(q))
            change = q - self._start
            sample = np.concatenate([change, change**2, [self._pull_back(past)]])
            plain += sample
            ramped += weight * sample
            signals.append(self._signals_of(q))
        self._past = replace(past, states=tuple(states.copy() for states in past.states))
        self._moments.add(plain, ramped)
        self._signals = np.vstack([self._signals, signals])[-_RECORD:]

    def _pull_back(self, past: Past) -> float:
        """Bring the twin back to its distance, and return the rate at which it had left."""
        q, twin = past.states[0].T
        if not (growth := self._distance(twin - q) / _SEPARATION):  # they have merged in round-off
            twin += _SEPARATION * self._parting / self._distance(self._parting)
            return float(np.log(np.finfo(float).eps / _SEPARATION)) / self._dt
        for q, twin in (states.T for states in past.states):
            twin[:] = q + (twin - q) / growth
        return float(np.log(growth)) / self._dt

    # Judging

    def _judged(self, accuracy: float, is_last: bool) -> BaseFlow | None:
        """Return the flow, if it is known well enough or the budget is spent."""
        gather, dt, hats = self._space.gather, self._dt, self._moments.hats()
        means, squares = (gather(part.T).T for part in np.hsplit(hats[:, :-1], 2))
        sizes, masses = gather(self._sizes), None if self._system.small else gather(self._masses)
        record = Stationarity(means, squares, sizes, masses)
        (cut, drifts), is_at_rest = record.judged(accuracy), record.is_at_rest()
        batches, overlap = in_batches(means[cut:], _BATCHES)
        scatter = overlap * batches.var(axis=0, ddof=1) @ record.weights()
        mean_error = float(half_width(scatter / len(batches), len(batches)))
        if not is_last and (drifts or mean_error > accuracy):
            return None

        transient, end = cut * self._moments.length * dt, self._past.t
        signals = self._signals[-round((end - transient) / dt) :]
        witnesses = _WITNESSES if masses is not None else len(sizes[self._watched])
        moving = signals[:, :witnesses]
        if masses is None:
            moving = moving[:, moving.std(axis=0) > AT_REST * sizes[self._watched]]
        pace = 0.0 if is_at_rest or not moving.size else spectral_lines.pace_of(moving, dt)
        is_long = pace * (end - transient) > 2 * np.pi * _FEWEST_CYCLES
        is_long = is_long if pace else -hats[:, -1].mean() * end > _DECAY
        if not (is_last or is_long):
            return None

        rates = in_batches(hats[cut:, -1], _BATCHES)[0]
        lyapunov = float(hats[cut:, -1].mean())
        margin = float(half_width(overlap * rates.var(ddof=1) / len(rates), len(rates)))
        neighbours = neighbours_of(lyapunov, margin, end - transient, pace)
        regime, frequencies = regime_of(moving if pace else None, dt, neighbours, drifts, is_long)
        is_known = is_long and regime != "unknown" and not drifts and mean_error <= accuracy
        if not (is_last or is_known):
            return None

        start, variance = gather(self._start), record.variance(cut)
        probed = signals[:, witnesses:] if self._probes or masses is not None else signals
        omegas, densities = spectral_lines.densities_of(probed, dt)
        statistics = Statistics(
            regime=regime,
            frequencies=frequencies,
            lyapunov=lyapunov,
            lyapunov_error=margin,
            mean_error=mean_error,
            drifts=drifts,
            outcome="accuracy" if is_known else "budget",
            transient=transient,
            duration=end,
            time_step=dt,
            pace=pace,
            overlap=overlap,
            variance=variance,
            batch_means=start + batches,
            units=_units(variance, sizes, masses),
            states=np.array([gather(states[:, 0]) for states in self._past.states]),
            spectrum_omegas=omegas,
            spectra=densities,
            signal_variances=probed.var(axis=0),
        )
        mean = self._space.take(start + means[cut:].mean(axis=0))
        return BaseFlow(
            self._space, mean[None] + 0j, None, None, round(end / dt), False, statistics
        )

    # Saving

    def saved(self) -> dict[str, NDArray]:
        """Return whole arrays, from which any number of ranks can go on."""
        gather, blocks = self._space.gather, np.array(self._moments.blocks)
        return {
            "states": np.array([gather(states) for states in self._past.states]),
            "about": gather(self._about),
            "sizes": gather(self._sizes),
            "signals": self._signals,
            "length": np.array(self._moments.length),
            "sums": gather(blocks[..., :-1].reshape(4 * len(blocks), -1).T),
            "growths": blocks[..., -1],
        }

    def restore(self, saved: dict[str, NDArray]) -> None:
        take, growths = self._space.take, saved["growths"]
        sums = take(saved["sums"]).T.reshape(*growths.shape, -1)
        self._moments = Moments(int(saved["length"]), list(np.dstack([sums, growths])))
        self._sizes, self._signals = take(saved["sizes"]), saved["signals"]
        self._about = take(saved["about"])
        self._marcher = marcher_of(self._system, self._about, self._dt)
        states = tuple(map(take, saved["states"]))
        self._past = replace(self._past, states=states, t=self._moments.samples * self._dt)


def _units(variance: NDArray, sizes: NDArray, masses: NDArray | None) -> NDArray:
    units = np.maximum(variance**0.5, _LARGE_CHANGE * sizes)
    return units if masses is None else np.where(masses > 0, units[masses > 0].max(), np.inf)
