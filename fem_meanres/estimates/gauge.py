"""What an estimate of one source of error offers."""

from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import Any, Protocol

import numpy as np
from mpi4py import MPI
from numpy.typing import NDArray

from fem_meanres.errors import ConvergenceError
from fem_meanres.estimates.solutions import Solutions
from fem_meanres.parallel import in_step

# A change δ of the gain is complex, and only its real part counts. An error in δ need not share its
# phase, so a bound takes some of |δ| as well.
_OF_REAL_PART, _OF_MODULUS = 1.15, 0.25
LINEAR = 0.5  # a relative change beyond which first order says only that it is large


@dataclass(frozen=True, eq=False)
class Estimate:
    errors: NDArray[np.float64]
    """A bound on the relative error of each gain, or NaN where it is unknown."""
    doubt: str | None = None
    """Why the bound is unknown, or may not hold: a clause that a warning quotes."""
    arrays: dict[str, NDArray] = field(default_factory=dict)
    """Whole arrays to keep in the gain's record."""


class Gauge(Protocol):
    source: str
    """A key of `results.bars.SOURCES`."""

    def __call__(self, solutions: Solutions) -> Estimate | None:
        """Return the estimate on every rank, or None if this source does not touch these gains."""

    def prepare(self) -> None:
        """Do now what is done once for all the gains. A failure is left for each to report."""
        return


def unknown(count: int, doubt: str) -> Estimate:
    return Estimate(np.full(count, np.nan), doubt)


def readings(comm: MPI.Comm, gauges: Iterable[Gauge], solutions: Solutions) -> dict[str, Estimate]:
    """Return each gauge's estimate, by source. One that fails leaves its bound unknown."""
    estimates = {}
    for gauge in gauges:
        try:
            with in_step(comm):  # memory may run out on one rank alone
                estimate = gauge(solutions)
        except (ConvergenceError, MemoryError) as error:
            estimate = unknown(len(solutions.gains), failure(error))
        if estimate is not None:
            estimates[gauge.source] = estimate
    return estimates


def failure(error: Exception) -> str:
    """Return a doubt that quotes the first sentence of an error."""
    return f"its estimate failed ({str(error).split('. ')[0].rstrip('.') or 'out of memory'})"


def as_facts(estimates: dict[str, Estimate]) -> dict[str, Any]:
    """Return the `bars` and `doubts` of a record."""
    return {
        "bars": {
            source: [float(bound) if np.isfinite(bound) else None for bound in estimate.errors]
            for source, estimate in estimates.items()
        },
        "doubts": {source: each.doubt for source, each in estimates.items() if each.doubt},
    }


def relative(changes: NDArray, gains: NDArray) -> NDArray:
    """Return changes of the gains as shares of them. That of a zero gain is 0, or unknown."""
    otherwise = np.where(changes == 0, 0, np.nan).astype(np.result_type(changes, float))
    return np.divide(changes, gains, out=otherwise, where=gains > 0)


def bound(changes: NDArray) -> NDArray[np.float64]:
    """Return a bound on changes of which these are the complex estimates."""
    return _OF_REAL_PART * abs(changes.real) + _OF_MODULUS * abs(changes)


def first_order(changes: NDArray, gains: NDArray) -> Estimate:
    """Return the estimate for gains that move by ±Re `changes`, and by about their square."""
    shares = relative(changes, gains)
    is_large = bool((abs(shares) > LINEAR).any())
    doubt = "the error is too large for its first-order estimate to hold" if is_large else None
    return Estimate(bound(shares) + abs(shares) ** 2, doubt)
