"""The spectra of some signals, and whether they consist of lines. A signal is a column."""

import numpy as np
from numpy.typing import NDArray
from scipy import fft

_MOST_LINES = 48
_LEFT_OVER = 1e-4  # of the variance: the search for lines stops here
_BROADBAND = 1e-2  # of the variance: with more than this left, the spectrum is no set of lines
_FAINT = 1e-3  # of the variance: a weaker line's frequency is too rough to judge by
_APART = 3  # bins: nearer peaks are one line, or a broad hump
_FEW_PEAKS = 4
_PADDING = 8
_OFF_LATTICE = 0.08  # bins, by which a strong line may miss a multiple of the fundamental
_LONGEST_SUBHARMONIC = 6  # periods of the lowest line that the flow's period may last
_SEGMENTS = 4  # that would fill the record without overlap, in Welch's method
_MOST_BINS = 2048


def pace_of(signals: NDArray, dt: float) -> float:
    """Return the root-mean-square frequency of signals that have a variance."""
    return float(np.sqrt((np.diff(signals, axis=0).var(axis=0) / signals.var(axis=0)).mean()) / dt)


def lines_of(signals: NDArray, dt: float) -> list[float] | None:
    """Return the frequencies of the strong lines, strongest first, or None if much is no line.

    The sinusoid at the highest peak is fitted and taken away, again and again.
    """
    count = len(signals)
    times, taper = np.arange(count), np.hanning(count) / np.hanning(count).sum()
    rest = signals - taper @ signals
    rest = rest / np.sqrt((taper @ rest**2) * signals.shape[1])
    size = fft.next_fast_len(_PADDING * count, real=True)
    is_free = np.arange(size // 2 + 1) > _APART * size / count
    lines: list[tuple[float, float]] = []
    left = 1.0
    while left > _LEFT_OVER and len(lines) < _MOST_LINES and is_free[:-1].any():
        power = (abs(fft.rfft(taper[:, None] * rest, size, axis=0)) ** 2).sum(axis=1) + 1e-300
        peak = int((power * is_free)[:-1].argmax())
        below, top, above = np.log(power[peak - 1 : peak + 2])
        shift = (above - below) / (4 * top - 2 * (below + above)) if top > max(below, above) else 0
        angle = 2 * np.pi * (peak + shift) / size
        wave = np.exp(1j * angle * times)
        rest = rest - 2 * np.outer(wave, (taper * wave.conj()) @ rest).real
        before, left = left, float((taper @ rest**2).sum())
        lines.append((before - left, angle / dt))
        is_free &= abs(np.arange(len(is_free)) - peak) > _APART * size / count
    if left > _BROADBAND:
        return None
    return [float(omega) for share, omega in sorted(lines, reverse=True) if share > _FAINT]


def is_broad(signals: NDArray) -> bool:
    """Return whether the spectrum is more than a few peaks, which may be unresolved lines."""
    taper = np.hanning(len(signals))
    rest = taper[:, None] * (signals - taper @ signals / taper.sum())
    power = abs(fft.rfft(rest, axis=0)) ** 2
    power = (power / power.sum(axis=0)).mean(axis=1)
    for _ in range(_FEW_PEAKS):
        power[abs(np.arange(len(power)) - power.argmax()) <= _APART] = 0
    return bool(power.sum() > _BROADBAND)


def fundamental_of(lines: list[float], duration: float) -> float | None:
    """Return the frequency of which all the lines are multiples, if the record resolves one."""
    omegas, resolution = np.array(lines), 2 * np.pi / duration
    for periods in range(1, _LONGEST_SUBHARMONIC + 1):
        orders = np.round(omegas * periods / omegas.min())
        fundamental = orders @ omegas / (orders @ orders)
        fits = abs(omegas - orders * fundamental).max() < _OFF_LATTICE * resolution
        if fits and fundamental > _APART * resolution:
            return float(fundamental)
    return None


def densities_of(signals: NDArray, dt: float) -> tuple[NDArray, NDArray]:
    """Return angular frequencies, and Welch's estimate of the variance per unit of them."""
    if not signals.shape[1]:
        return np.zeros(0), np.zeros((0, 0))
    from scipy.signal import welch  # slow to load

    centred, length = signals - signals.mean(axis=0), len(signals) // _SEGMENTS
    omegas, densities = welch(centred, 2 * np.pi / dt, nperseg=length, detrend=False, axis=0)
    return omegas[:_MOST_BINS], densities[:_MOST_BINS]
