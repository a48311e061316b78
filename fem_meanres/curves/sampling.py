"""Choose the frequencies of a band: a first grid, the poles that may hide, and then more."""

import math
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from fem_meanres.curves.curve import Curve
from fem_meanres.curves.pieces import Piece

FIRST_PIECES, _MOST_FIRST_PIECES = 8, 64
_PER_PERIOD = 4  # pieces in each ω₀ at least, since the poles repeat with it
_WIDE, _PER_DECADE = 20, 4  # a steady flow's band of so large a ratio starts evenly in log ω
_OF_SUMMIT = 0.1  # of the accuracy: how far below its peak the highest sample may be
_MARGIN = 0.1  # of a piece that is still wrong: a sample nearer to an end would tell little
_NARROWEST = 1e-7  # of the frequency: the names of files tell no closer ones apart
_NEAR_ZERO = 1e-3  # of the band: the scale of the frequencies about zero
_STEEP = 10  # a jump is so much steeper than the pieces beside it
_NARROW = 1e-3  # and lies within this share of the band


def first_grid(low: float, high: float, period: float | None) -> list[float]:
    """Return the frequencies to start with. `period` is ω₀, for a periodic flow."""
    if period is None and low > 0 and high > _WIDE * low:
        pieces = max(FIRST_PIECES, math.ceil(_PER_DECADE * math.log10(high / low)))
        return np.geomspace(low, high, pieces + 1).tolist()
    if period is None:
        return np.linspace(low, high, FIRST_PIECES + 1).tolist()
    # Halving ω₀ meets ω₀/2, where pairing peaks lie, and gives frequencies that share their LUs.
    shortest, longest = (high - low) / _MOST_FIRST_PIECES, (high - low) / FIRST_PIECES
    wanted = np.clip(period / _PER_PERIOD, shortest, longest)
    step = period * 2.0 ** round(math.log2(wanted / period))
    inside = step * np.arange(math.ceil(low / step + 0.25), math.floor(high / step - 0.25) + 1)
    return [low, *inside.tolist(), high]


def at_poles(poles: Iterable[complex], grid: Sequence[float], accuracy: float) -> list[float]:
    """Return the frequencies of the poles that are too sharp for a grid, the sharpest first.

    A pole at −d + iω makes a peak of half-width d. No other sample may feel it, and if it is
    another mode's, only its very top may rise above the leading gain.
    """
    chosen: list[float] = []
    for pole in sorted(poles, key=lambda pole: (abs(pole.real), pole.imag)):
        width, after = abs(pole.real), int(np.searchsorted(grid, pole.imag))
        if not 0 < after < len(grid) or width > grid[after] - grid[after - 1]:
            continue
        top = max(width * math.sqrt(2 * accuracy), _NARROWEST * abs(pole.imag))
        if all(abs(omega - pole.imag) > top for omega in (*grid, *chosen)):
            chosen.append(pole.imag)
    return chosen


@dataclass(frozen=True)
class Want:
    """A piece that falls short, and the frequency to sample next, or else why none would help."""

    low: float
    high: float
    error: float
    omega: float
    obstacle: str | None


def wants(
    curve: Curve, accuracy: float, with_peaks: bool, failed: Sequence[float]
) -> Iterator[Want]:
    """Yield the pieces that miss the accuracy, or hold a peak that no sample is at."""
    for index, piece in enumerate(curve.pieces):
        place, excess = piece.summit or (0.5, 0.0)
        if piece.error > accuracy:
            place = float(np.clip(place, _MARGIN, 1 - _MARGIN)) if excess > accuracy else 0.5
        elif not (with_peaks and excess > _OF_SUMMIT * accuracy):
            continue
        ends = piece.first.omega, piece.second.omega
        yield Want(*ends, piece.error, piece.omega_at(place), _obstacle(curve, index, failed))


def obstacle_between(low: float, high: float, band: float, failed: Sequence[float]) -> str | None:
    """Return why no sample should be taken between two others, in a band of this width."""
    if any(low < omega < high for omega in failed):
        return "a gain there did not converge"
    if high - low < _NARROWEST * max(abs(low), abs(high), _NEAR_ZERO * band) / _MARGIN:
        return "the gain has a pole or a zero there"
    return None


def _obstacle(curve: Curve, index: int, failed: Sequence[float]) -> str | None:
    piece, band = curve.pieces[index], curve.samples[-1].omega - curve.samples[0].omega
    low, high = piece.first.omega, piece.second.omega
    if obstacle := obstacle_between(low, high, band, failed):
        return obstacle
    beside = [other for other in curve.pieces[max(index - 1, 0) : index + 2] if other is not piece]
    steepest = max(map(_steepness, beside), default=np.inf)
    if piece.width < _NARROW * band and _steepness(piece) > _STEEP * steepest:
        return "the gain jumps there"
    return None


def _steepness(piece: Piece) -> float:
    return abs(math.log(piece.second.gain / piece.first.gain)) / piece.width
