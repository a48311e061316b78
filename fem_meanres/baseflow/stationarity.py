"""Find where a run's transient ends, and whether what follows it drifts."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

AT_REST = 1e-5  # of a state's size: a smaller fluctuation is taken for none
_DRIFT = 12  # of the variance that chance gives: 3.5 standard deviations


@dataclass(frozen=True, eq=False)
class Stationarity:
    """Of the means and mean squares of whole states over stretches of time, a row for each.

    `sizes` are the unknowns' largest values. `masses` weigh those of a field; without them each
    unknown has a unit of its own.
    """

    means: NDArray
    squares: NDArray
    sizes: NDArray
    masses: NDArray | None

    def variance(self, cut: int) -> NDArray:
        """Return each unknown's, from the stretch `cut` on."""
        mean = self.means[cut:].mean(axis=0)
        return np.maximum(self.squares[cut:].mean(axis=0) - mean**2, 0)

    def weights(self) -> NDArray:
        """Return those in which the late fluctuation has a norm of 1, or less if it is at rest."""
        late = self.variance(len(self.means) // 2)
        scales = late + (AT_REST * self.sizes) ** 2
        weights = 1 / scales if self.masses is None else self.masses / (self.masses @ scales)
        return weights / max(1, weights @ late)

    def is_at_rest(self) -> bool:
        return bool(self.weights() @ self.variance(len(self.means) // 2) < 0.5)

    def features(self) -> NDArray:
        """Return for each stretch its mean and the size of its fluctuation, in those units."""
        weights, centre = self.weights(), self.means[len(self.means) // 2 :].mean(axis=0)
        energies = (self.squares - 2 * self.means * centre + centre**2) @ weights
        return np.column_stack([self.means * weights**0.5, np.maximum(energies, 0) ** 0.5])

    def judged(self, accuracy: float) -> tuple[int, bool]:
        """Return the first stretch after the transient, and whether those from there on drift.

        The cut is where the rest has the least standard error, which is White's rule, MSER. A
        scatter below the accuracy counts as none, or a decaying transient would never end.
        """
        features, count = self.features(), len(self.means)
        errors = [
            (features[cut:].var(axis=0).sum() + accuracy**2) / (count - cut)
            for cut in range(count - count // 4)
        ]
        if (cut := int(np.argmin(errors))) > count // 2:
            return count // 2, True
        return cut, _halves_differ(features[cut:], accuracy)


def _halves_differ(features: NDArray, accuracy: float) -> bool:
    """The steps between neighbours tell what chance does, for a slow drift hardly adds to them."""
    first, second = (half.mean(axis=0) for half in np.array_split(features, 2))
    by_chance = 4 * (np.diff(features, axis=0) ** 2).mean(axis=0) / len(features)
    return any(
        ((first - second)[part] ** 2).sum() > _DRIFT * by_chance[part].sum() + accuracy**2
        for part in (slice(-1), slice(-1, None))  # the mean, and the fluctuation's size
    )
