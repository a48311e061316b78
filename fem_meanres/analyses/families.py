"""Sort the eigenvalues of a Hill operator into families, one for each Floquet exponent.

The mode exp(λt) Σ xₙ exp(inω₀t) is also exp((λ + ikω₀)t) Σ xₙ₊ₖ exp(inω₀t), so the whole operator
has a copy of each exponent for every k. A truncation keeps the copies near its centre, spoils those
near its edge, and adds artefacts there.
"""

from dataclasses import dataclass

import numpy as np
from mpi4py import MPI
from numpy.typing import NDArray

from fem_meanres.algebra.space import inner

_CENTRAL = 0.6  # the largest centre of a family's best copy: ½, and a margin for its error
# The largest error of a listed exponent, as a share of ω₀: its multiplier is then good to about
# 10 %. Artefacts lie off the centre, and so there the error must be ten times smaller.
_RESOLVED = 0.05
_MARGIN = 10  # copies agree within this many times their errors, which are only estimates
_SAME = 0.5  # a copy lies mostly in the span of its family, and another mode mostly outside


@dataclass(frozen=True, eq=False)
class Candidate:
    """An eigenpair of the Hill operator."""

    value: complex
    harmonics: NDArray[np.complex128]
    """This rank's entries of each xₙ, one to a row, in balanced units and of unit length in all."""
    residual: float
    error: float
    centre: float
    """The mean n of its energy. Each family has just one copy with a centre in (−½, ½]."""
    source: int
    """Which search found it. One search finds no eigenvalue twice."""

    @property
    def is_central(self) -> bool:
        return abs(self.centre) < _CENTRAL

    def is_resolved(self, omega: float) -> bool:
        return self.error < (_RESOLVED if self.is_central else _RESOLVED / 10) * omega

    def mirrored(self) -> "Candidate":
        """Return the conjugate mode, which a real system has too."""
        value, harmonics = self.value.conjugate(), self.harmonics[::-1].conj()
        return Candidate(
            value, harmonics, self.residual, self.error, -self.centre, -1 - self.source
        )

    def moved(self, turns: int) -> NDArray:
        """Return the harmonics of the copy at λ + i turns ω₀, less those that do not fit."""
        places = np.arange(len(self.harmonics)) + turns
        inside = (places >= 0) & (places < len(places))
        return (np.roll(self.harmonics, -turns, axis=0) * inside[:, None]).ravel()


class Families:
    """One member of each family: the first that was offered."""

    def __init__(self, comm: MPI.Comm, omega: float) -> None:
        self._comm, self._omega = comm, omega
        self.members: list[Candidate] = []
        self._taken: set[tuple[int, int, int]] = set()

    def add(self, candidate: Candidate) -> None:
        if not self.claims(candidate):
            self._taken.add((len(self.members), candidate.source, 0))
            self.members.append(candidate)

    def claims(self, candidate: Candidate) -> bool:
        """Return whether a candidate is a copy of a member, and if so count it as that copy.

        A search finds each copy once. So a second eigenvalue beside it is another exponent,
        however alike their modes are.
        """
        offsets = candidate.value - np.array([member.value for member in self.members], complex)
        turns = np.round(offsets.imag / self._omega).astype(int).tolist()
        gaps = abs(offsets - 1j * self._omega * np.array(turns))
        errors = candidate.error + np.array([member.error for member in self.members])
        close = [
            k for k in np.argsort(gaps) if gaps[k] <= min(_MARGIN * errors[k], self._omega / 4)
        ]
        free = [key for k in close if (key := (k, candidate.source, turns[k])) not in self._taken]
        if not free:
            return False
        copies = np.column_stack([self.members[k].moved(turns[k]) for k in close])
        if share_in_span(self._comm, candidate.moved(0), copies) < _SAME:
            return False
        self._taken.add(free[0])
        return True


def folded(value: complex, omega: float) -> tuple[complex, int]:
    """Return the copy with −ω₀/2 < Im λ ≤ ω₀/2, and how many times iω₀ was taken off."""
    turns = int(np.ceil(value.imag / omega - 0.5 - 1e-3))  # ω₀/2 stays, despite its error
    return value - 1j * omega * turns, turns


def share_in_span(comm: MPI.Comm, vector: NDArray, block: NDArray) -> float:
    """Return the share of a unit vector's energy that lies in the span of a block."""
    overlaps = inner(comm, block, vector)
    return float(np.vdot(overlaps, np.linalg.lstsq(inner(comm, block, block), overlaps)[0]).real)
