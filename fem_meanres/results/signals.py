"""What probes see of the response to a harmonic forcing."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray


@dataclass(frozen=True, eq=False)
class Signals:
    """The permanent response Σ aₙ exp(iωₙt) + c.c. at some points, where ωₙ = ω + nω₀."""

    base_omega: float
    frequencies: NDArray[np.float64]
    amplitudes: NDArray[np.complex128]
    """A row for each frequency and a column for each probe."""

    def series(self, periods: int = 32) -> tuple[NDArray, NDArray]:
        """Return the times over some periods of the base flow, and a column for each probe."""
        steps = max(32, 4 * int(np.ceil(abs(self.frequencies).max() / self.base_omega)))
        times = np.arange(periods * steps) * 2 * np.pi / (self.base_omega * steps)
        return times, 2 * (np.exp(1j * np.outer(times, self.frequencies)) @ self.amplitudes).real

    def spectrum(self, periods: int = 32) -> tuple[NDArray, NDArray]:
        """Return angular frequencies and the power density of `series`, under one Hann window."""
        from scipy.signal import periodogram  # slow to load

        times, values = self.series(periods)
        return periodogram(values, 2 * np.pi / times[1], "hann", detrend=False, axis=0)
