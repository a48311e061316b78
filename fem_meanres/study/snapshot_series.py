"""The Fourier series through snapshots, checked against what the flow in them does."""

from collections.abc import Callable
from functools import cache

import numpy as np
from numpy.typing import NDArray

from fem_meanres.baseflow.flow import check_end_point
from fem_meanres.errors import InputError
from fem_meanres.io.snapshots.index import Snapshot, numbers_in
from fem_meanres.io.snapshots.times import Window, even_window, last_period, may_be_steps, waves

# Misfits are shares of the oscillation's root mean square.
_SETTLED = 0.02  # moves a gain about as much as a fair mesh does
_NOT_PERIODIC = 0.25  # is what a period that is 4 % off gives
_NOISE = 1e-3  # of the flow itself: a smaller oscillation may be a solver's noise
_STENCIL = 5  # snapshots, whose fourth difference shows a jump and hides a smooth change
_JUMP = 2.5  # times the largest such difference within the period; a smooth flow stays under 2
_FAINT = 0.03  # of the oscillation's energy; a cycle given 1.9 times leaves less in harmonic 1
_COMPARED = 3  # snapshots from just before the last period
_PROBES = 5000  # velocity unknowns, which are enough to compare snapshots by
_SAME_PHASE = 0.01  # radians: two readings of the times that agree so well give the same flow
_BEYOND_FIRST = 0.75  # of one period's energy, at the very most, lies beyond its first harmonic
_PER_HARMONIC = 4  # snapshots, twice what a fit needs, so that not just any phases can be fitted
_UNEVEN = 1.6  # times the least step between files' numbers: more than rounding gives
_STEADY = 1e-6  # of the flow: what single precision or a solver's tolerance leaves
_DISTINCT = 1e-6  # of the largest singular value: phases that coincide so nearly count as one
_CLOSING = 1.5  # times the largest gap between snapshots: one left out would double it


class Series:
    """Fits harmonics up to an order to the states that `read` makes of snapshots.

    `velocities` are the entries of a state by which snapshots are compared.
    """

    def __init__(
        self,
        snapshots: list[Snapshot],
        read: Callable[[Snapshot], NDArray],
        velocities: NDArray,
        omega: float,
        harmonics: int,
    ) -> None:
        self._snapshots, self._omega, self._harmonics = snapshots, omega, harmonics
        self._times = np.array([snapshot.time for snapshot in snapshots])
        self._read, self._probes = read, velocities[:: 1 + len(velocities) // _PROBES]
        self._probe = cache(lambda snapshot: read(snapshot)[self._probes])
        self.warnings: list[str] = []

    def fit(self) -> tuple[NDArray, list[Snapshot]]:
        """Return the coefficients, and the snapshots that gave them."""
        timed = self._snapshots[0].time is not None and not self._times_are_steps()
        if timed:
            window = last_period(self._times, self._omega, self._harmonics)
        else:
            window = even_window(len(self._snapshots))
        used, weights = self._snapshots[window.first :], window.fit(self._harmonics)
        states = np.array([self._read(snapshot) for snapshot in used])
        if timed:
            self._check_repeats(window, weights, states[:, self._probes])
        else:
            self._check_one_period(states[:, self._probes])
            self._check_numbering()
        if not self.warnings:
            self._check_shape(window, weights, states[:, self._probes])
        weights = weights[: self._harmonics + 1]
        coefficients = weights.real @ states + 1j * (weights.imag @ states)
        coefficients[0] = coefficients[0].real
        return coefficients, used

    def _times_are_steps(self) -> bool:
        """Whether the times are whole numbers that the flow itself shows not to be times."""
        if not may_be_steps(self._times):
            return False
        try:
            window = last_period(self._times, self._omega, self._harmonics)
        except InputError:
            window = None
        count = len(self._times)
        even = even_window(count).phases
        if window and np.ptp(self._omega * self._times - even) < _SAME_PHASE:
            return False  # both readings give the same period
        samples = np.array([self._probe(snapshot) for snapshot in self._snapshots])
        are_steps = _closes(samples) and _misfit(even, samples, 1) ** 2 < _BEYOND_FIRST
        if window:
            order = max(1, min(self._harmonics, count // _PER_HARMONIC))
            as_steps, as_times = (
                _misfit(phases, samples, order) for phases in (even, self._omega * self._times)
            )
            are_steps = are_steps and as_steps < 2 * as_times + _NOISE
        if are_steps:
            self.warnings.append(
                f"The snapshots' times, {self._times[0]:g} to {self._times[-1]:g}, do not fit the "
                f"period 2π/inflow.omega = {2 * np.pi / self._omega:.6g} and look like step "
                "numbers, so the files are taken to lie evenly over one period from t = 0. "
                "If they are times, correct inflow.omega."
            )
        return are_steps

    def _check_repeats(self, window: Window, weights: NDArray, samples: NDArray) -> None:
        """Check the period against snapshots that lie a period apart, where there are any."""
        period, size = 2 * np.pi / self._omega, _oscillation(samples)
        coefficients = weights @ samples
        if window.periods > 1:
            misfit = _misfit(window.phases, samples, len(weights) - 1)
            self.warnings.append(
                f"One period has too few snapshots for base_flow.harmonics = {self._harmonics}, so "
                f"the last {window.periods} are fitted together. That needs a settled flow and an "
                "exact inflow.omega. To be safe, write snapshots more often."
            )
        else:
            earlier = np.arange(max(0, window.first - _COMPARED), window.first)
            earlier = earlier[self._times[earlier] > self._times[-1] - 2 * period]
            misfit = max(
                (self._change(k, window, coefficients, samples) for k in earlier), default=0
            )
            misfit /= size
        finding = (
            f"do not repeat with the period 2π/inflow.omega = {period:.6g}: they are off by "
            f"{misfit:.0%} of their oscillation. Check inflow.omega and the unit of their times, "
            "or run the solver until the flow has settled"
        )
        if misfit > _NOT_PERIODIC:
            raise InputError(f"the snapshots {finding} and export only from then on.")
        if misfit > _SETTLED:
            self.warnings.append(f"The snapshots {finding}.")

    def _change(self, k: int, window: Window, coefficients: NDArray, samples: NDArray) -> float:
        """Return by how much an earlier snapshot surely differs from the flow a period later."""
        phase, earlier = self._omega * self._times[k], self._probe(self._snapshots[k])
        offsets = np.angle(np.exp(1j * (window.phases - phase)))
        nearest, order = abs(offsets).argmin(), len(coefficients) - 1
        # Carry the nearest snapshot to this phase along the series, whose last term is in doubt.
        change = np.diff(waves(np.array([window.phases[nearest], phase]), order), axis=0)[0, order:]
        later = samples[nearest] + 2 * (change @ coefficients).real
        doubt = 2 * abs(change[-1]) * np.linalg.norm(coefficients[-1])
        return max(0, float(np.linalg.norm(earlier - later) - doubt))

    def _check_one_period(self, samples: NDArray) -> None:
        """Check snapshots without times for signs that they are not one period."""
        if _is_steady(samples):
            return
        check_end_point(gaps := _gaps(samples))
        if (periods := _repetitions(samples)) > 1:
            raise InputError(
                f"the snapshots repeat themselves {periods} times, and have no times to tell the "
                "period by. Give the files of one period, or store each one's time as TimeValue."
            )
        if not _closes(samples):
            self.warnings.append(
                "The snapshots have no times and are taken as one period, but the last is "
                f"{gaps[0] / gaps[1:].max():.1f} times as far from the first as any two neighbours "
                "are apart. Give a whole period of a settled flow."
            )

    def _check_shape(self, window: Window, weights: NDArray, samples: NDArray) -> None:
        """Check that the snapshots used go round once, and join up where nothing else shows it."""
        if _size(samples - samples.mean(axis=0)) <= _NOISE * _size(samples):
            return
        energies = (abs(weights[1:] @ samples) ** 2).sum(axis=1)
        if len(energies) and energies[0] < _FAINT * energies.sum():
            finding = f"seem to go through their cycle {1 + energies.argmax()} times"
        elif window.first == 0 and _jumps_at_the_end(window.phases, samples):
            finding = "do not lead smoothly from the last back to the first"
        else:
            return
        self.warnings.append(
            f"The snapshots are taken as one period, 2π/inflow.omega = "
            f"{2 * np.pi / self._omega:.6g}, but {finding}. Check inflow.omega and that the flow "
            "has settled, and give the files their times, over more than a period."
        )

    def _check_numbering(self) -> None:
        numbers = numbers_in([snapshot.files[0] for snapshot in self._snapshots])
        if len({len(row) for row in numbers}) > 1:
            return
        steps = np.diff(numbers, axis=0)
        steps = steps[:, steps.any(axis=0)]
        if steps.shape[1] == 1 and steps.max() > _UNEVEN * steps.min():
            self.warnings.append(
                "The snapshots have no times and are taken as evenly spaced, but their numbers "
                f"jump before {self._snapshots[1 + steps.argmax()]}. Check that no file is "
                "missing, or store each one's time as TimeValue."
            )


def _size(samples: NDArray) -> float:
    return float(np.linalg.norm(samples) / np.sqrt(len(samples)))


def _is_steady(samples: NDArray) -> bool:
    return _size(samples - samples.mean(axis=0)) <= _STEADY * _size(samples)


def _oscillation(samples: NDArray) -> float:
    return max(_size(samples - samples.mean(axis=0)), _NOISE * _size(samples)) or 1


def _misfit(phases: NDArray, samples: NDArray, harmonics: int) -> float:
    """Return the share of the oscillation that no series of this order explains."""
    basis = waves(phases, harmonics)
    fitted = basis @ (np.linalg.pinv(basis, rtol=_DISTINCT) @ samples)
    return _size(samples - fitted) / _oscillation(samples)


def _gaps(samples: NDArray) -> NDArray:
    """Return each snapshot's distance from the one before, and the first's from the last."""
    return np.linalg.norm(samples - np.roll(samples, 1, axis=0), axis=1)


def _closes(samples: NDArray) -> bool:
    """Whether the first snapshot could follow the last."""
    gaps = _gaps(samples)
    return bool(gaps[0] <= _CLOSING * gaps[1:].max())


def _jumps_at_the_end(phases: NDArray, samples: NDArray) -> bool:
    """Whether the flow is much rougher across the period's end than anywhere within it."""
    count = len(phases)
    if count < _STENCIL + 3:  # too few stencils lie within the period to judge by
        return False
    roughness = np.empty(count)
    for start in range(count):
        turns, rows = np.divmod(start + np.arange(_STENCIL), count)
        offsets = phases[rows] + 2 * np.pi * turns - phases[start]
        difference = np.linalg.svd(np.vander(offsets / offsets[-1], _STENCIL - 1).T)[2][-1]
        roughness[start] = np.linalg.norm(difference @ samples[rows])
    within, across = np.split(roughness, [count - _STENCIL + 1])
    return bool(across.max() > _JUMP * within.max() + _SETTLED * _oscillation(samples))


def _repetitions(samples: NDArray) -> int:
    """Return how many times the snapshots go through the same cycle."""
    amplitudes = np.linalg.norm(np.fft.rfft(samples, axis=0, norm="forward"), axis=1)
    present = 1 + np.flatnonzero(amplitudes[1:] > _SETTLED * _oscillation(samples))
    return int(np.gcd.reduce(present)) if len(present) else 1
