"""Floquet exponents of periodic flows, from the eigenvalues of the Hill operator."""

import itertools
from dataclasses import replace
from functools import partial

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy.optimize import linear_sum_assignment

from fem_meanres.algebra.halo import Operator
from fem_meanres.algebra.space import inner
from fem_meanres.analyses.eigenproblem import Eigenproblem, Pairs
from fem_meanres.analyses.families import Candidate, folded
from fem_meanres.analyses.floquet_verdict import Findings, sorted_out, unresolved
from fem_meanres.analyses.search import Search, checked_shifts
from fem_meanres.analyses.spectrum import WHOLE_PLANE, Spectrum
from fem_meanres.analyses.truncation import truncation_errors
from fem_meanres.errors import InputError
from fem_meanres.linear.linearisation import Linearisation
from fem_meanres.linear.pencils import hill_pencil
from fem_meanres.solvers.hill_operator import HillOperator

OFF_THE_AXIS = 0.03  # of ω₀: the real part of the shifts, which keeps them off a phase mode
_HALF_WIDTH = 0.005  # of ω₀: a near disc need only reach the axis, as each eigenvalue is dear
_MOST_LEADS = 4  # growing eigenvalues to follow up, each at the cost of one more shift
_ROUGH = 1e-4  # the tolerance of the search for them, since each is then computed again
_DAMPED = 3  # of ω₀: this far right a sweep converges at once, and one whole LU never pays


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
    return sorted_out(hill.findings())


class _HillSpectrum:
    """The eigenvalues of a Hill operator that have been found, each with its error."""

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

    def findings(self) -> Findings:
        search = self._search
        return Findings(
            self._lin, self.problem, self._candidates, self._exponents, search.bands, search.doubt
        )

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
        leads = [(c.value, c.centre) for c in self._candidates if not c.is_resolved(self._omega)]
        for frequency in dict.fromkeys(shifts.imag):
            for pairs in search.growing(frequency, self._rough):
                leads += zip(pairs.values, self._centres(pairs.vectors), strict=True)
        self._follow(leads)

    def _look_near(self, shift: complex, count: int, half_width: float = 0) -> None:
        near = self._search.near(shift, count, half_width)
        wanted = min(len(near.pairs) + 1, self.problem.space.size - 1)  # one more, to break a tie
        adjoint = self.problem.nearest(near.shift, near.inverted, wanted, adjoint=True)[0]
        direct = near.pairs
        del near  # and any LU of the whole pencil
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
                self._search.doubt = unresolved(value, self._omega, self._harmonics)
                return
            self._look_near(best + OFF_THE_AXIS * self._omega / 3, 2)

    def _is_listed(self, value: complex) -> bool:
        return any(
            abs(folded(value - c.value, self._omega)[0]) < 10 * c.error
            for c in self._candidates
            if c.is_resolved(self._omega) and c.value.real > c.error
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
