"""Eigenvalues with their modes, and the verdict on stability that they support."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray


class Band(NamedTuple):
    """The λ with low ≤ Im λ ≤ high and 0 ≤ Re λ ≤ growth, among which none was missed."""

    low: float
    high: float
    growth: float


WHOLE_PLANE = Band(-np.inf, np.inf, np.inf)


@dataclass(frozen=True, eq=False)
class Spectrum:
    """Eigenvalues λ, least stable first, of perturbations that grow like exp(λt)."""

    values: NDArray[np.complex128]
    vectors: NDArray[np.complex128]
    """This rank's entries, a column each. A Floquet mode holds its harmonics end to end."""
    residuals: NDArray[np.float64]
    """‖J x − λ M x‖ relative to the size of its terms."""
    neutral: int | None = None
    """Which of a self-sustained flow's exponents is the phase mode's, zero but for truncation."""
    centres: NDArray[np.int64] | None = None
    """The c in each Floquet mode exp(λt) Σ xₙ exp(i (n + c) ω₀ t): 0 if its harmonics allow."""
    errors: NDArray[np.float64] | None = None
    """How far the solver and the truncation may have moved each value."""
    searched: tuple[Band, ...] = ()
    """Where growing modes were looked for: the region on which "stable" rests."""
    far: tuple[int, ...] = ()
    """Which values were found by chance, at other frequencies than those asked for."""
    _gap: str | None = None
    """Why the search could not rule out a growing mode that is not listed."""

    def __repr__(self) -> str:
        verdict = {True: "stable", False: "unstable", None: "stability unknown"}[self.stable]
        others = [value for j, value in enumerate(self.values) if j != self.neutral]
        worst = f", least stable {others[0]:.5g}" if others else ""
        aside = "" if self.neutral is None else ", the phase mode aside"
        return f"<Spectrum of {len(self.values)}: {verdict}{worst}{aside}>"

    @property
    def stable(self) -> bool | None:
        """Whether every mode in the region searched decays, or None if that is unknown.

        The phase mode is left aside, and a growth rate counts only if it exceeds its error.
        """
        if (self._signs > 0).any():
            return False
        return None if self._gap or (self._signs == 0).any() else True

    @property
    def doubt(self) -> str | None:
        """Why the verdict is unknown, and what would help."""
        if self.stable is not None:
            return None
        if self._gap:
            return self._gap
        value = self.values[self._signs == 0][0]
        reason = f"The mode at {value:.3g} is neutral within its error."
        if self.centres is None:
            return reason
        if self.neutral is None:
            return f"{reason} Raise `harmonics`; or, if it is an orbit's phase, give `phase_mode`."
        return f"{reason} Raise `harmonics`."

    @property
    def _signs(self) -> NDArray:
        """1 for each mode that surely grows, −1 for one that surely does not, and otherwise 0."""
        growth, errors = self.values.real, 0 if self.errors is None else self.errors
        is_phase = np.arange(len(growth)) == self.neutral
        return np.where(is_phase, -1, np.sign(growth) * (abs(growth) > errors))


def ranking(values: NDArray) -> NDArray:
    """Order by falling growth rate, and within a conjugate pair by falling frequency."""
    order = np.argsort(-values.real, kind="stable")
    ranked = values[order]
    is_lower = -np.diff(ranked.real, prepend=np.inf) > 1e-8 * abs(ranked)
    return order[np.lexsort((-ranked.imag, np.cumsum(is_lower)))]
