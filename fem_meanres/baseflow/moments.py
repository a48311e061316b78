"""Means over stretches of a run of any length, in a fixed amount of memory."""

from dataclasses import dataclass, field

import numpy as np
from numpy.typing import NDArray

_MOST_BLOCKS = 32  # when there are so many, neighbours are merged


@dataclass
class Moments:
    """The samples' sums in blocks of equal length, plain and weighted by a ramp from 0 to 1."""

    length: int
    blocks: list[NDArray] = field(default_factory=list)

    @property
    def samples(self) -> int:
        return self.length * len(self.blocks)

    def ramp(self) -> NDArray:
        return (np.arange(self.length) + 0.5) / self.length

    def add(self, plain: NDArray, ramped: NDArray) -> None:
        self.blocks.append(np.array([plain, ramped]))
        if len(self.blocks) == _MOST_BLOCKS:
            pairs = zip(self.blocks[::2], self.blocks[1::2], strict=True)
            self.blocks = [np.array([a[0] + b[0], (a[1] + b[0] + b[1]) / 2]) for a, b in pairs]
            self.length *= 2

    def hats(self) -> NDArray:
        """Return, a row each, the means whose weight rises over one block and falls over the next.

        An oscillation leaks into these as 1/length², and into a block's plain mean as 1/length.
        """
        plain, ramped = np.moveaxis(np.array(self.blocks), 1, 0)
        return (ramped[:-1] + plain[1:] - ramped[1:]) / self.length


def in_batches(hats: NDArray, most: int) -> tuple[NDArray, float]:
    """Return the means of runs of hats, and the factor by which their overlap hides variance."""
    runs = np.array_split(hats, min(most, len(hats)))
    size = len(hats) / len(runs)
    return np.array([run.mean(axis=0) for run in runs]), size / (size - 1 / 3)
