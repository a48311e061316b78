"""The windows' answers, summed in a few batches of consecutive ones."""

from dataclasses import dataclass, field

import numpy as np
from numpy.typing import NDArray

MOST_BATCHES = 16  # when so many are full, neighbours are merged


@dataclass
class Batches:
    """Each sum is indexed by span of time, entry, frequency and column."""

    counts: list[int] = field(default_factory=list)
    responses: list[NDArray] = field(default_factory=list)
    readings: list[NDArray] = field(default_factory=list)

    @property
    def windows(self) -> int:
        return sum(self.counts)

    def add(self, responses: NDArray, readings: NDArray, most: int = MOST_BATCHES) -> None:
        """With `most` = 1 there is only the total."""
        if len(self.counts) == most > 1 and self.counts[-1] == self.counts[0]:
            for sums in (self.counts, self.responses, self.readings):
                sums[:] = [a + b for a, b in zip(sums[::2], sums[1::2], strict=True)]  # type: ignore[operator]
        if self.counts and (most == 1 or self.counts[-1] < self.counts[0]):
            self.counts[-1] += 1
            self.responses[-1] += responses
            self.readings[-1] += readings
        else:
            self.counts.append(1)
            self.responses.append(responses.copy())
            self.readings.append(readings.copy())

    def arrays(self) -> dict[str, NDArray]:
        return {name: np.array(values) for name, values in vars(self).items()}

    @classmethod
    def of_arrays(cls, arrays: dict[str, NDArray]) -> "Batches":
        return cls(arrays["counts"].tolist(), list(arrays["responses"]), list(arrays["readings"]))
