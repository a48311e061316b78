"""Which snapshots make up a period, and the Fourier series through them."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from fem_meanres.errors import InputError

# The condition number of a fit bounds how much it magnifies errors. Even spacing gives 1.
_USABLE = 20  # for the harmonics asked for
_HARMLESS = 3  # for further ones, which are fitted so that they do not leak into those
_MOST_HARMONICS = 100
_PERIOD_ERROR = 0.01  # a frequency that was measured is known to about this


@dataclass(frozen=True, eq=False)
class Window:
    """The snapshots from `first` on, at phases ω₀t, which reach over this many periods."""

    first: int
    phases: NDArray
    periods: int = 1

    def fit(self, harmonics: int) -> NDArray:
        """Return the matrix from the snapshots to Q̂₀, Q̂₁, …, with at least these harmonics.

        It is a least-squares fit, and for even spacing the discrete Fourier transform.
        """
        most = min((len(self.phases) - 1) // 2, _MOST_HARMONICS)
        while harmonics < most and _condition(self.phases, harmonics + 1) <= _HARMLESS:
            harmonics += 1
        return np.linalg.pinv(waves(self.phases, harmonics))[harmonics:]


def waves(phases: NDArray, harmonics: int) -> NDArray:
    """Return exp(inφ), with a row for each phase φ and a column for each n from −N to N."""
    return np.exp(1j * np.outer(phases, np.arange(-harmonics, harmonics + 1)))


def even_window(count: int) -> Window:
    """Return the window of snapshots that lie evenly over one period from t = 0."""
    return Window(0, 2 * np.pi * np.arange(count) / count)


def may_be_steps(times: NDArray) -> bool:
    """Whether these could be the numbers of steps or files, which some writers store as time."""
    return bool((times == np.rint(times)).all() and np.ptp(np.diff(times)) == 0)


def last_period(times: NDArray, omega: float, harmonics: int) -> Window:
    """Return the last period of rising times, or as many periods as the harmonics need."""
    period, gaps = 2 * np.pi / omega, np.diff(times)
    rounding = min(_rounding(times), 0.1 * float(np.median(gaps)))
    # What comes before a long pause, as an initial condition does, is no part of the series.
    pauses = np.flatnonzero(gaps > max(period, 3 * np.median(gaps)))
    start = int(pauses[-1]) + 1 if len(pauses) else 0
    _check_span(times[start:], period, rounding)

    periods_back = np.floor((times[-1] - times[start:] + 2 * rounding) / period).astype(int)
    for periods in np.unique(periods_back) + 1:
        first = start + int(np.count_nonzero(periods_back >= periods))
        chosen = times[first:]
        even = period * periods * np.arange(len(chosen)) / len(chosen)
        if np.ptp(chosen - even) <= 2 * rounding:
            chosen = even + np.mean(chosen - even)
        if _condition(omega * chosen, harmonics) <= _USABLE:
            return Window(first, omega * chosen, int(periods))
    raise InputError(
        f"the times, from {times[start]:.6g} to {times[-1]:.6g}, have too few snapshots at "
        f"distinct phases of the period 2π/inflow.omega = {period:.6g}: base_flow.harmonics = "
        f"{harmonics} needs {2 * harmonics + 1} spread over it, and the last period has "
        f"{np.count_nonzero(periods_back == 0)}. Check inflow.omega, write snapshots more often, "
        "or lower base_flow.harmonics."
    )


def _check_span(times: NDArray, period: float, rounding: float) -> None:
    """Raise if the gap that closes the period is longer than the others explain."""
    gaps = np.diff(times) if len(times) > 1 else np.zeros(1)
    span, longest = times[-1] - times[0], gaps.max() + np.ptp(gaps)
    if span + min(longest, period / 2) + 2 * rounding < (1 - _PERIOD_ERROR) * period:
        covered = span + gaps.mean()
        fix = f"If they do make up a period, inflow.omega is {2 * np.pi / (covered or 1):.6g}, or "
        raise InputError(
            f"the times, from {times[0]:.6g} to {times[-1]:.6g}, cover only {covered / period:.0%} "
            f"of the period 2π/inflow.omega = {period:.6g}. Export a whole period. "
            + (f"{fix}their times are not in the case's units." if covered else "")
        )


def _rounding(times: NDArray) -> float:
    """Return how far times may be off, if they look rounded to six digits or single precision."""
    largest, single = float(abs(times).max()), times.astype(np.float32)
    if (single == np.array([f"{time:.6g}" for time in times], np.float32)).all():
        return 0.5e-5 * 10 ** np.floor(np.log10(largest)) + 1e-7 * largest
    return (1e-7 if (single == times).all() else 1e-12) * largest


def _condition(phases: NDArray, harmonics: int) -> float:
    if len(phases) < 2 * harmonics + 1:
        return np.inf
    values = np.linalg.svd(waves(phases, harmonics), compute_uv=False)
    return values[0] / max(values[-1], 1e-16)
