"""One gain along a band of frequencies, from its samples."""

from collections.abc import Iterable
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from fem_meanres.curves.pieces import Piece, Sample, piece_after

_FAINT = 1e-6  # of the largest gain: a smaller one may be an SVD's round-off, and counts as this
_DRAWN = np.linspace(0, 1, 9)[:-1]  # enough places in a cubic for straight lines to follow it


class Curve:
    """`largest` is the scale of its round-off: the leading gain's peak, if this is a later gain."""

    def __init__(self, samples: Iterable[Sample], largest: float = 0.0) -> None:
        self.samples = sorted(samples)
        largest = max([largest, *(sample.gain for sample in self.samples)])
        self._floor = _FAINT * largest or np.finfo(float).tiny

    @cached_property
    def pieces(self) -> list[Piece]:
        samples = [
            sample if sample.gain > self._floor else Sample(sample.omega, self._floor, 0.0)
            for sample in self.samples
        ]
        return [piece_after(samples, index) for index in range(len(samples) - 1)]

    def __call__(self, omegas: NDArray) -> NDArray[np.float64]:
        """Return the gain at any frequencies between the first sample and the last."""
        starts = [piece.first.omega for piece in self.pieces]
        homes = np.searchsorted(starts, omegas, "right").clip(1) - 1
        gains = np.empty(len(omegas))
        for index, piece in enumerate(self.pieces):
            inside = homes == index
            gains[inside] = piece.gains_at((omegas[inside] - piece.first.omega) / piece.width)
        return np.where(gains > (1 + _FAINT) * self._floor, gains, 0)

    def outline(self) -> tuple[NDArray, NDArray]:
        """Return frequencies and gains that straight lines can join, the samples among them."""
        if not self.pieces:
            omegas = np.array([sample.omega for sample in self.samples])
            return omegas, np.array([sample.gain for sample in self.samples])
        places = [piece.omega_at(t) for piece in self.pieces for t in _DRAWN]
        omegas = np.array([*places, self.samples[-1].omega])
        return omegas, self(omegas)

    def peaks(self, prominence: float) -> list[Sample]:
        """Return the samples at its maxima, if they stand out by so large a share."""
        from scipy.signal import find_peaks  # slow to load

        heights = np.log([max(sample.gain, self._floor) for sample in self.samples])
        return [self.samples[index] for index in find_peaks(heights, prominence=prominence)[0]]
