"""Search the growing half-plane for eigenvalues, and keep account of what has been covered.

The eigenvalues nearest a shift need not be the least stable: a flow has crowds of slightly damped
ones. So two kinds of disc are laid over the growing side of a shift, each known in full:

- a *near* disc, about a shift, out to the last eigenvalue that converged;
- *far* discs, about a pole p = d + iω. The Cayley transform μ = (λ + p*)/(λ − p) has |μ| < 1 for
  every damped mode, however many there are, so a few dozen products show up any eigenvalue with
  |μ| > ρ. Those λ fill a disc that reaches from d (ρ − 1)/(ρ + 1) to d (ρ + 1)/(ρ − 1).
"""

import contextlib
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike, NDArray
from slepc4py import SLEPc

from fem_meanres.algebra.halo import Operator
from fem_meanres.algebra.options import EIGEN_PREFIX
from fem_meanres.analyses.eigenproblem import Eigenproblem, Pairs
from fem_meanres.analyses.slepc import eigenpairs, eigensolver
from fem_meanres.analyses.spectrum import Band
from fem_meanres.errors import ConvergenceError, InputError

_MOST_NEAR = 32  # eigenvalues to converge only to widen a near disc
_SOLVES_EACH = 100  # that Krylov–Schur takes for an eigenvalue of a flow, roughly
_STRIP = 0.8  # the share of a near disc's width that is carried on to larger growth rates

_OVERLAP = 0.9  # a pole this much nearer than it need be serves the next shift too
_RHO = 1.35  # over the 48 products of two restarts, such a mode outgrows the damped ones by 1e6
_VECTORS, _LEAST_RESTARTS, _MOST_RESTARTS = 32, 2, 60
_HINT = 1.01  # a Ritz value with |μ| between this and ρ is followed too, as it may be a mode …
_HINT_RESTARTS = 6  # … but not for long, as a convective flow has many that are not


def checked_shifts(shifts: ArrayLike, count: int) -> NDArray[np.complex128]:
    values = np.ravel(shifts).astype(complex)
    if not (len(values) and np.isfinite(values).all()):
        raise InputError(f"`shifts` must be one or more finite numbers, not {shifts!r}.")
    if count < 1:
        raise InputError(f"Ask for at least one eigenvalue, not {count}.")
    return values


@dataclass(frozen=True)
class Disc:
    centre: complex
    radius: float

    def holds(self, point: complex) -> bool:
        return abs(point - self.centre) < self.radius

    def half_width(self, frequency: float) -> float:
        """Return how far it covers the imaginary axis on both sides of a frequency."""
        chord = np.sqrt(max(self.radius**2 - self.centre.real**2, 0))
        return max(float(chord) - abs(frequency - self.centre.imag), 0)

    def extends(self, band: Band) -> float:
        """Return the growth rate up to which a band is covered once this disc is added."""
        height = max(band.high - self.centre.imag, self.centre.imag - band.low)
        reach = np.sqrt(max(self.radius**2 - height**2, 0))
        touches = self.centre.real - reach <= band.growth * (1 + 1e-9)
        return max(band.growth, self.centre.real + reach) if reach and touches else band.growth


@dataclass(frozen=True, eq=False)
class Neighbourhood:
    """The eigenvalues about a shift, nearest first, with the operator that found them."""

    shift: complex
    inverted: Operator
    pairs: Pairs


class Search:
    """The discs covered so far. With `mirror`, each stands for its conjugate too."""

    def __init__(self, problem: Eigenproblem, mirror: bool, adjoint: bool = False) -> None:
        self._problem, self._mirror, self._adjoint = problem, mirror, adjoint
        self._near: list[Disc] = []
        self._far: list[Disc] = []
        self.bands: list[Band] = []
        self.doubt: str | None = None

    def knows(self, point: complex) -> bool:
        """Return whether a point lies in a near disc."""
        return any(disc.holds(point) for disc in self._near)

    def half_width(self, frequency: float) -> float:
        return max((disc.half_width(frequency) for disc in self._near), default=0)

    def near(self, shift: complex, count: int, half_width: float = 0) -> Neighbourhood:
        """Find `count` eigenvalues near a shift, and more to cover this much of the axis."""
        problem = self._problem
        first, radius = self._beside(shift, count)
        shift, inverted, pairs = first.shift, first.inverted, first.pairs
        while len(pairs) >= count and Disc(shift, radius).half_width(shift.imag) < half_width:
            count = min(max(2 * len(pairs), 3), _MOST_NEAR, problem.space.size - 1)
            if count <= len(pairs):
                break
            try:
                pairs, radius = problem.nearest(shift, inverted, count, self._adjoint)
            except ConvergenceError:  # the region is narrower, and is reported as it is
                break
        self._add(self._near, Disc(shift, radius))
        return Neighbourhood(shift, inverted, pairs)

    def _beside(self, shift: complex, count: int) -> tuple[Neighbourhood, float]:
        """An eigenvalue that lies on the shift drowns the others, so the shift may step aside."""
        problem = self._problem
        aside = 1e-4 * (abs(shift) or problem.rates.slow)

        def tried(at: complex) -> tuple[Neighbourhood, float]:
            inverted = problem.inverted(at, _SOLVES_EACH * count)
            pairs, radius = problem.nearest(at, inverted, count, self._adjoint)
            return Neighbourhood(at, inverted, pairs), radius

        with contextlib.suppress(ConvergenceError):
            found, radius = tried(shift)
            if len(found.pairs) >= max(count, 2) or abs(found.pairs.values[0] - shift) > aside / 10:
                return found, radius
            del found  # and its factors
        return tried(shift + aside)

    def growing(self, frequency: float, rough: Eigenproblem | None = None) -> list[Pairs]:
        """Cover the band about a frequency up to the fastest rate, and return what is found.

        `rough` is the same problem with cheaper solves, if what is found need not be accurate.
        """
        width = _STRIP * self.half_width(frequency)
        if not width > 1e-12 * abs(frequency):  # below that, its two edges are one number
            self.doubt = (
                f"The eigenvalues that converged near the frequency {frequency:.4g} do not reach "
                "the imaginary axis. Ask for more, or move the shift."
            )
            return []
        # A far disc can take over only from a band that is not much wider than it is long.
        band = self._extended(Band(frequency - width, frequency + width, 0))
        while band.growth < width / 2:
            width *= _STRIP
            band = self._extended(Band(frequency - width, frequency + width, 0))
        found = []
        while (band := self._extended(band)).growth < self._problem.rates.fastest:
            pole = complex(_OVERLAP * _farthest_pole(band.growth, width), frequency)
            pairs, settled = _outside_the_circle(rough or self._problem, pole, self._adjoint)
            found.append(pairs)
            if not settled:
                self.doubt = (
                    f"The search for growth rates above {band.growth:.3g} near the frequency "
                    f"{frequency:.4g} did not settle. Add shifts there."
                )
                break
            centre, radius = np.array([_RHO**2 + 1, 2 * _RHO]) * pole.real / (_RHO**2 - 1)
            self._add(self._far, Disc(complex(centre, frequency), radius))
        self.bands.append(Band(*map(float, band)))
        return found

    def _add(self, discs: list[Disc], disc: Disc) -> None:
        discs += [disc, Disc(disc.centre.conjugate(), disc.radius)] if self._mirror else [disc]

    def _extended(self, band: Band) -> Band:
        while (growth := max(d.extends(band) for d in self._near + self._far)) > band.growth:
            band = band._replace(growth=growth)
        return band


def _farthest_pole(growth: float, width: float) -> float:
    """Return the largest d whose far disc holds the corners of what is covered: |μ| = ρ there."""
    kappa = (_RHO**2 + 1) / (_RHO**2 - 1)
    return float(kappa * growth + np.sqrt((kappa**2 - 1) * growth**2 - width**2))


def _outside_the_circle(problem: Eigenproblem, pole: complex, adjoint: bool) -> tuple[Pairs, bool]:
    """Return the growing eigenvalues found from a pole, and whether none with |μ| > ρ is left."""
    inverted, d = problem.inverted(pole, 4 * _VECTORS), pole.real
    eps = eigensolver(
        problem.space,
        lambda x: x - 2 * d * inverted(x, adjoint),
        1,
        vectors=_VECTORS,
        tolerance=problem.tolerance,
        restarts=_MOST_RESTARTS,
        prefix=f"{EIGEN_PREFIX}far_",
    )
    settled = False

    def watch(_: SLEPc.EPS, restarts: int, converged: int, ritz: NDArray, errors: NDArray) -> None:
        nonlocal settled
        largest = np.max(np.abs(ritz[converged:]), initial=0)
        patience = _LEAST_RESTARTS if largest < _HINT else _HINT_RESTARTS
        is_exhausted = converged == len(ritz)
        settled = settled or (largest < _RHO and (restarts >= patience or is_exhausted))

    def stop(_: SLEPc.EPS, restarts: int, most: int, converged: int, wanted: int) -> int:
        reasons = SLEPc.EPS.ConvergedReason
        is_full = converged > _VECTORS - 8
        return reasons.CONVERGED_USER if settled or is_full or restarts >= most else 0

    eps.setMonitor(watch)
    eps.setStoppingTest(stop)
    mus, vectors = eigenpairs(eps, 0, problem.start(inverted, adjoint), "growing eigenvalues")
    outside = abs(mus) > 1
    if not outside.any():
        return Pairs(mus[outside], vectors[:, outside], *np.empty((3, 0))), settled
    thetas = (1 - mus[outside]) / (2 * d)
    found = problem.pairs(pole, inverted, thetas, vectors[:, outside], adjoint)
    # A clear find that fails the residual test leaves the disc in doubt.
    confirmed = abs(found.values + pole.conjugate()) > _RHO * abs(found.values - pole)
    settled = settled and bool(confirmed.sum() >= (abs(mus) > _RHO * (1 + 1e-9)).sum())
    return found[abs(found.values - pole) < 1e3 * d], settled  # μ = 1 belongs to the constraints
