"""Floquet exponents of periodic flows, from the eigenvalues of the Hill operator."""

import itertools
from dataclasses import replace
from functools import partial

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy.optimize import linear_sum_assignment

from fem_meanres.algebra.halo import Operator
from fem_meanres.algebra.space import inner, norms
from fem_meanres.analyses.eigenproblem import Eigenproblem, Pairs
from fem_meanres.analyses.families import Candidate, Families, share_in_span
from fem_meanres.analyses.search import Search, checked_shifts
from fem_meanres.analyses.spectrum import WHOLE_PLANE, Spectrum, ranking
from fem_meanres.analyses.truncation import truncation_errors
from fem_meanres.errors import InputError
from fem_meanres.linear.linearisation import Linearisation
from fem_meanres.linear.pencils import hill_pencil
from fem_meanres.linear.phase import centred
from fem_meanres.solvers.hill_operator import HillOperator

OFF_THE_AXIS = 0.03  # of ω₀: the real part of the shifts, which keeps them off a phase mode
_HALF_WIDTH = 0.005  # of ω₀: a near disc need only reach the axis, as each eigenvalue is dear
_MOST_LEADS = 4  # growing eigenvalues to follow up, each at the cost of one more shift
_ROUGH = 1e-4  # the tolerance of the search for them, since each is then computed again
_DAMPED = 3  # of ω₀: this far right a sweep converges at once, and one whole LU never pays
_CENTRAL = 0.6  # the largest centre of a family's best copy: ½, and a margin for its error
# The largest error of a listed exponent, as a share of ω₀: its multiplier is then good to about
# 10 %. Artefacts lie off the centre, and so there the error must be ten times smaller.
_RESOLVED = 0.05
_LIKE_THE_PHASE = 0.8  # the share of a mode's energy along dQ/dt


def floquet(
    linearisation: Linearisation,
    harmonics: int = 2,
    count: int = 4,
    shifts: ArrayLike | None = None,
    *,
    solver: str = "auto",
    tolerance: float = 1e-6,
    memory: float | None = None,
) -> Spectrum:
    """Return Floquet exponents, with imaginary parts in (−ω₀/2, ω₀/2], and their modes.

    Each exponent is listed once, if the truncation resolves it. If one that it does not resolve
    may grow, the verdict is unknown.

    Args:
        linearisation: The matrices.
        harmonics: N_h.
        count: How many eigenvalues of the Hill operator to find near each shift.
        shifts: Where to look. By default, just right of 0, iω₀/4 and iω₀/2, and for a complex
            system of −iω₀/4 too. A real system's exponents come with their conjugates.
        solver: As for `HillOperator`.
        tolerance: On the residuals.
        memory: As for `HillOperator`.
    """
    lin, omega = linearisation, linearisation.require(harmonics)
    if harmonics < 1:
        raise InputError("Floquet exponents need a periodic flow and `harmonics` of at least 1.")
    if shifts is None:
        ratios = [0, 0.25, 0.5] if lin.real else [0, 0.25, 0.5, -0.25]
        shifts = [omega * (OFF_THE_AXIS + 1j * ratio) for ratio in ratios]
    centres = checked_shifts(shifts, count)
    hill = _HillSpectrum(lin, harmonics, solver, tolerance, memory)
    if hill.problem.is_small(count):
        hill.find_everything()
    else:
        hill.search(centres, count)
    return hill.spectrum()


class _HillSpectrum:
    """The eigenvalues of a Hill operator that have been found, and what they say of the flow."""

    def __init__(
        self,
        lin: Linearisation,
        harmonics: int,
        solver: str,
        tolerance: float,
        memory: float | None,
    ) -> None:
        self._lin, self._harmonics, self._omega = lin, harmonics, lin.require(harmonics)
        self._orders = np.arange(-harmonics, harmonics + 1)
        hill = partial(HillOperator, lin, harmonics=harmonics, solver=solver, memory=memory)

        def factorise(shift: complex, solves: int, accuracy: float = tolerance / 10) -> Operator:
            is_damped = shift.real > _DAMPED * self._omega
            return hill(shift, columns=1 if is_damped else solves, tolerance=accuracy).solve

        self.problem = Eigenproblem(hill_pencil(lin, harmonics), factorise, tolerance)
        rough = max(tolerance, _ROUGH)
        self._rough = replace(
            self.problem, factorise=partial(factorise, accuracy=rough), tolerance=rough
        )
        self._search, self._sources = Search(self.problem, lin.real), itertools.count()
        self._candidates: list[Candidate] = []
        self._exponents: int | None = None  # how many there are, if that is known

    # Finding eigenvalues

    def find_everything(self) -> None:
        direct, adjoint = self.problem.everything()
        self._candidates = self._judged(direct, adjoint)
        self._exponents = round(len(direct) / len(self._orders))
        self._search.bands = [WHOLE_PLANE]

    def search(self, shifts: NDArray, count: int) -> None:
        """Look near each shift and on its growing side, then follow up whatever grows."""
        search, half_width = self._search, _HALF_WIDTH * self._omega
        for shift in shifts:
            is_near_the_axis = abs(shift.real) <= 2 * OFF_THE_AXIS * self._omega
            self._look_near(shift, count, half_width if is_near_the_axis else 0)
            if not is_near_the_axis and not search.half_width(shift.imag):
                self._look_near(OFF_THE_AXIS * self._omega + 1j * shift.imag, 2, half_width)
        leads = [(c.value, c.centre) for c in self._candidates if not self._is_resolved(c)]
        for frequency in dict.fromkeys(shifts.imag):
            for pairs in search.growing(frequency, self._rough):
                leads += zip(pairs.values, self._centres(pairs.vectors), strict=True)
        self._follow(leads)

    def _look_near(self, shift: complex, count: int, half_width: float = 0) -> None:
        near = self._search.near(shift, count, half_width)
        wanted = min(len(near.pairs) + 1, self.problem.space.size - 1)  # one more, to break a tie
        adjoint = self.problem.nearest(near.shift, near.inverted, wanted, adjoint=True)[0]
        direct = near.pairs
        del near  # and its factors
        gaps = abs(direct.values[:, None] - adjoint.values)
        partners = gaps.argmin(axis=1)
        rows, columns = linear_sum_assignment(gaps)
        partners[rows] = columns
        found = self._judged(direct, adjoint[partners])
        self._candidates += found + [c.mirrored() for c in found if self._lin.real]

    def _follow(self, leads: list[tuple[complex, float]]) -> None:
        """Look where each growing eigenvalue would have its best copy, if it were no artefact."""
        followed = 0
        for value, centre in sorted(leads, key=lambda lead: -lead[0].real):
            best = value + 1j * self._omega * round(centre)
            if value.real <= 0 or self._search.knows(best) or self._is_listed(value):
                continue
            if (followed := followed + 1) > _MOST_LEADS:
                self._search.doubt = self._unresolved(value)
                return
            self._look_near(best + OFF_THE_AXIS * self._omega / 3, 2)

    def _is_listed(self, value: complex) -> bool:
        return any(
            abs(self._folded(value - c.value)[0]) < 10 * c.error
            for c in self._candidates
            if self._is_resolved(c) and c.value.real > c.error
        )

    # Judging them

    def _judged(self, direct: Pairs, adjoint: Pairs) -> list[Candidate]:
        problem, source = self.problem, next(self._sources)
        left = self._dual(direct, adjoint.vectors)
        errors = truncation_errors(
            self._lin,
            self._harmonics,
            direct.values,
            problem.unbalanced(direct.vectors),
            problem.unbalanced(left, adjoint=True),
        )
        errors += direct.errors + abs(direct.values - adjoint.values)
        errors += problem.tolerance * self._omega  # the matrices are no better than this either
        shape = len(self._orders), self._lin.states.local_size
        return [
            Candidate(complex(value), vector.reshape(shape), residual, error, centre, source)
            for value, vector, residual, error, centre in zip(
                direct.values,
                direct.vectors.T,
                direct.residuals,
                errors,
                self._centres(direct.vectors),
                strict=True,
            )
        ]

    def _dual(self, direct: Pairs, left: NDArray) -> NDArray:
        """Recombine the left vectors of each multiple eigenvalue so that each has one partner."""
        overlaps = inner(self._lin.comm, left, self.problem.mass(direct.vectors))
        equal = abs(direct.values[:, None] - direct.values) <= 1e-9 * direct.scales
        left = left.copy()
        for group in {tuple(np.flatnonzero(row)) for row in equal if row.sum() > 1}:
            within = overlaps[np.ix_(group, group)]
            if np.linalg.cond(within) < 1e8:
                left[:, group] = left[:, group] @ np.linalg.inv(within).conj().T
        return left

    def _centres(self, vectors: NDArray) -> NDArray:
        inertia = self.problem.mass(vectors)
        blocks = inertia.reshape(len(self._orders), self._lin.states.local_size, vectors.shape[1])
        energies = self._lin.comm.allreduce((abs(blocks) ** 2).sum(axis=1))
        return self._orders @ energies / energies.sum(axis=0)

    def _is_resolved(self, candidate: Candidate) -> bool:
        is_central = abs(candidate.centre) < _CENTRAL
        return candidate.error < (_RESOLVED if is_central else _RESOLVED / 10) * self._omega

    def _folded(self, value: complex) -> tuple[complex, int]:
        """Return the copy with −ω₀/2 < Im λ ≤ ω₀/2, and how many times iω₀ was taken off."""
        turns = int(np.ceil(value.imag / self._omega - 0.5 - 1e-3))  # ω₀/2 stays, despite its error
        return value - 1j * self._omega * turns, turns

    def _phase_mode(self) -> Candidate | None:
        """Return the best copy of the exponent that is known to be zero, resolved or not."""
        lin, matches = self._lin, []
        if lin.phase_mode is None:
            return None
        rate = centred(lin, self._harmonics).ravel() / self.problem.rates.scales.columns
        for candidate in self._candidates:
            value, turns = self._folded(candidate.value)
            if abs(value) < 2 * _RESOLVED * self._omega:
                share = share_in_span(lin.comm, candidate.moved(-turns), rate.reshape(-1, 1))
                # In a non-normal flow, the modes of other small exponents can resemble it too.
                matches += [(abs(turns), abs(value), candidate)] * (share > _LIKE_THE_PHASE)
        return min(matches, key=lambda match: match[:2])[2] if matches else None

    # The verdict

    def spectrum(self) -> Spectrum:
        families, phase = Families(self._lin.comm, self._omega), self._phase_mode()
        others = [c for c in self._candidates if c is not phase]
        if phase is not None:
            phase = replace(phase, error=max(phase.error, abs(self._folded(phase.value)[0])))
            families.add(phase)
        floor = 2 * self.problem.tolerance * self._omega  # below it, the most central is the best
        for candidate in sorted(others, key=lambda c: (max(c.error, floor), abs(c.centre))):
            if self._is_resolved(candidate):
                families.add(candidate)
        rest = [c for c in others if not self._is_resolved(c)]
        doubt = self._search.doubt or self._doubt(families, rest)
        return self._listed(families.members[: self._exponents], phase, doubt)

    def _doubt(self, families: Families, unresolved: list[Candidate]) -> str | None:
        """An exponent that is not resolved is known only by its most central copy. May it grow?"""
        missing = 0 if self._exponents is None else self._exponents - len(families.members)
        if self._exponents is not None and missing <= 0:
            return None
        by_centre = sorted(unresolved, key=lambda c: abs(c.centre))
        for place, candidate in enumerate(c for c in by_centre if not families.claims(c)):
            if place >= missing and abs(candidate.centre) >= _CENTRAL:
                break
            if candidate.value.real + candidate.error >= 0:
                return self._unresolved(candidate.value)
        if not families.members:
            return f"No Floquet mode is resolved by {self._harmonics} harmonics. Raise `harmonics`."
        return None

    def _unresolved(self, value: complex) -> str:
        return (
            f"A Floquet mode near {self._folded(value)[0]:.3g} may grow, and {self._harmonics} "
            "harmonics do not resolve it. Raise `harmonics`."
        )

    def _listed(
        self, members: list[Candidate], phase: Candidate | None, doubt: str | None
    ) -> Spectrum:
        values = np.array([self._folded(member.value)[0] for member in members], complex)
        members, values = [members[j] for j in ranking(values)], values[ranking(values)]
        vectors = np.empty((self.problem.space.local_size, len(members)), complex)
        centres = np.zeros(len(members), np.int64)
        for j, member in enumerate(members):
            turns = self._folded(member.value)[1]
            vectors[:, j] = member.moved(-turns)
            if norms(self._lin.comm, vectors[:, j]) < 0.999:  # the move would cut off harmonics
                vectors[:, j], centres[j] = member.moved(0), turns
        return Spectrum(
            values,
            self.problem.modes(vectors),
            np.array([member.residual for member in members]),
            neutral=next((j for j, member in enumerate(members) if member is phase), None),
            centres=centres,
            errors=np.array([member.error for member in members]),
            searched=tuple(self._search.bands),
            _gap=doubt,
        )
