"""One window of forcing, on copies of the flow that start from the same state.

A member is forced by Re(z exp(iθ + sτ)) for several s at once, where τ is the time since the start.
Members that differ in θ combine into the response to the complex forcing z exp(sτ). Its part at s
is averaged under a Hann window, over the second half of the time and over the middle half.
"""

import itertools
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from fem_meanres.baseflow.marcher import Push
from fem_meanres.baseflow.semi_implicit import Past
from fem_meanres.ensembles.copies import Copies

_RAMP = 1 / 16  # of the window, over which the forcing is switched on
_FEWEST_SAMPLES = 32  # in a window
SHIFT = 0.25  # of the window, between the average and an earlier one that checks it
_SPANS = (0.5, 1.0), (0.5 - SHIFT, 1.0 - SHIFT)


@dataclass(frozen=True, eq=False)
class Tones:
    """Indices run over the frequencies, and then over the columns: the shapes and the actuators."""

    s: NDArray
    amplitudes: NDArray
    """z, which is complex."""
    combs: NDArray
    """For each frequency, the number of the members that carry it."""
    phases: int
    """2 for θ = 0 and 90°, or 4 to add their opposites."""

    def members(self) -> NDArray:
        """Return each one's comb, column and θ in quarter turns, as three rows."""
        counts = self.combs.max() + 1, self.amplitudes.shape[1], self.phases
        return np.indices(counts).reshape(3, -1)


class Answers(NamedTuple):
    """Per unit amplitude, by span of time, entry, frequency and column."""

    states: NDArray
    readings: NDArray


@dataclass(frozen=True, eq=False)
class Experiment:
    """What one group of ranks marches: the unforced flow, and its `share` of the members."""

    copies: Copies
    pushes: NDArray
    """What a unit amplitude adds to r, by unknown, frequency and column. The actuators are last."""
    share: slice

    @property
    def dt(self) -> float:
        return self.copies.dt

    @property
    def _actuators(self) -> slice:
        devices = self.copies.devices
        return slice(self.pushes.shape[2] - (len(devices.actuators) if devices else 0), None)

    def answers(self, past: Past, tones: Tones, steps: int, pace: float) -> tuple[Past, Answers]:
        """Return the unforced flow at the end, and this group's part of the sums.

        `pace` is the flow's own frequency. What is sampled too seldom for it averages out.
        """
        fastest = abs(tones.s.imag).max() + 2 * pace
        stride = max(1, int(min(np.pi / (2 * fastest * self.dt + 1e-300), steps / _FEWEST_SAMPLES)))
        tapers = _tapers(steps, stride)
        combs, columns, quarters = tones.members()[:, self.share]
        mixing = np.zeros((len(combs), tones.combs.max() + 1, tones.amplitudes.shape[1]), complex)
        mixing[np.arange(len(combs)), combs, columns] = (-1j) ** quarters * 2 / tones.phases
        sensors = len(self.copies.devices.sensors) if self.copies.devices else 0
        sums = np.zeros((len(_SPANS), len(self.pushes) + sensors, *tones.amplitudes.shape), complex)

        start, push = past.t, self._push(tones, past.t, steps)
        for taper, now in zip(tapers, self.copies.march(past, push, len(combs)), strict=False):
            if not taper.any():
                continue
            changes = now.changes(columns >= self._actuators.start)
            mixed = np.tensordot(changes, mixing, 1)[:, tones.combs]
            mixed *= 1 / self._waves(tones, now.flow.t - start, steps)[:, None]
            for total, weight in zip(sums, taper, strict=True):
                total += weight * mixed
        sums /= tones.amplitudes
        return now.flow, Answers(*np.split(sums, [len(self.pushes)], axis=1))

    def departures(self, past: Past, tones: Tones, steps: int, units: NDArray) -> NDArray:
        """Return for each column how far this rank's unknowns stray at most, in their units."""
        columns, furthest = tones.members()[1, self.share], np.zeros(tones.amplitudes.shape[1])
        members = self.copies.march(past, self._push(tones, past.t, steps), len(columns))
        for now in itertools.islice(members, steps):
            strays = abs(now.changes(np.zeros(len(columns), bool))[: len(units)]) / units[:, None]
            np.maximum.at(furthest, columns, strays.max(axis=0, initial=0))
        return furthest

    def _waves(self, tones: Tones, since: float, steps: int) -> NDArray:
        """Return exp(sτ), scaled to a size of 1 at the window's end."""
        return np.exp(tones.s * since - tones.s.real * steps * self.dt)

    def _push(self, tones: Tones, start: float, steps: int) -> Push:
        """The first member is the unforced flow."""
        combs, columns, quarters = tones.members()[:, self.share]
        carried = np.zeros((*tones.amplitudes.shape, 1 + len(combs)), complex)
        for member, (comb, column, quarter) in enumerate(
            zip(combs, columns, quarters, strict=True), 1
        ):
            its = tones.combs == comb
            carried[its, column, member] = 1j**quarter * tones.amplitudes[its, column]
        pushes = self.pushes.reshape(len(self.pushes), tones.amplitudes.size)
        parts, actuators = np.hstack([pushes.real, -pushes.imag]), self._actuators

        def push(t: float) -> tuple[NDArray, NDArray]:
            risen = min(max((t - start) / (_RAMP * steps * self.dt), 0), 1)
            waves = np.sin(np.pi / 2 * risen) ** 2 * self._waves(tones, t - start, steps)
            now = carried * waves[:, None, None]
            forces = parts @ np.concatenate([now.real, now.imag]).reshape(parts.shape[1], -1)
            return forces, now[:, actuators].real.sum(axis=0)

        return push


def _tapers(steps: int, stride: int) -> NDArray:
    """Return the weight of each step in each of the averages."""
    numbers = np.arange(1, steps + 1)[:, None]
    starts, ends = steps * np.transpose(_SPANS)
    places = (numbers - starts) / (ends - starts)
    weights = np.sin(np.pi * places) ** 2 * (places > 0) * (places < 1) * (numbers % stride == 0)
    return weights / weights.sum(axis=0)


def combs_of(omegas: NDArray, lines: list[float], apart: float) -> NDArray:
    """Deal the frequencies out, so that none of a comb lies near another or near its sidebands.

    This only lessens the scatter. Random phases keep what does leak out of the mean.
    """
    combs, shifts = np.zeros(len(omegas), int), np.array([0, *lines])
    for k, omega in enumerate(omegas):
        clashes = (abs(abs(omegas[:k] - omega)[:, None] - shifts) < apart).any(axis=1)
        combs[k] = min(set(range(k + 1)) - set(combs[:k][clashes]))
    return combs
