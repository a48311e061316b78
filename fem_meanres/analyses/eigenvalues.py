"""Eigenvalues of steady and mean flows."""

from dataclasses import replace

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy.optimize import linear_sum_assignment

from fem_meanres.algebra.halo import Operator
from fem_meanres.algebra.lu import LU
from fem_meanres.algebra.pencil import SteadyPencil
from fem_meanres.analyses.eigenproblem import Eigenproblem, Pairs
from fem_meanres.analyses.search import Search, checked_shifts
from fem_meanres.analyses.spectrum import WHOLE_PLANE, Spectrum, ranking
from fem_meanres.errors import ConvergenceError
from fem_meanres.linear.linearisation import Linearisation
from fem_meanres.linear.pencils import mean_flow_pencil

_GUESS = 0.1  # of a shift's frequency: how far off a good guess of an oscillation's may be


def eigenvalues(
    linearisation: Linearisation,
    count: int = 6,
    shifts: ArrayLike = 0,
    *,
    adjoint: bool = False,
    tolerance: float = 1e-10,
) -> Spectrum:
    """Return the `count` eigenvalues nearest each shift, and any found on its growing side.

    They are those of the steady or the mean flow. With `adjoint`, the vectors are the left ones:
    Jᴴ w = λ* Mᴴ w, listed under the same λ.
    """
    pencil, centres = mean_flow_pencil(linearisation), checked_shifts(shifts, count)
    problem = problem_of(pencil, tolerance)
    search = Search(problem, pencil.is_real, adjoint)
    if problem.is_small(count):
        everything = problem.everything()[adjoint]
        nearest = [everything[np.argsort(abs(everything.values - s))[:count]] for s in centres]
        others, search.bands = [everything], [WHOLE_PLANE]
    else:
        nearest, others = _searched(search, centres, count)
    growing = [part[part.values.real >= -part.errors] for part in others]
    if pencil.is_real:
        growing = [_beside_the_shifts(part, centres) for part in growing]
    found = _without_repeats(nearest + growing, tolerance)
    if not len(found):
        raise ConvergenceError("No eigenvalue is finite: every equation is a constraint.")
    found = found[ranking(found.values)]
    asked = np.concatenate([part.values for part in nearest])
    is_near = [
        value in asked or any(band.low <= value.imag <= band.high for band in search.bands)
        for value in found.values
    ]
    return Spectrum(
        found.values,
        problem.modes(found.vectors, adjoint),
        found.residuals,
        errors=found.errors,
        searched=tuple(search.bands),
        far=tuple(j for j, near in enumerate(is_near) if not near),
        _gap=search.doubt,
    )


def adjoint_modes(linearisation: Linearisation, values: NDArray) -> NDArray:
    """Return a left eigenvector for each of these eigenvalues."""
    problem = problem_of(mean_flow_pencil(linearisation), 1e-10)
    if problem.is_small(len(values)):
        found = problem.everything()[1]
        chosen = linear_sum_assignment(abs(values[:, None] - found.values))[1]
        return problem.modes(found.vectors[:, chosen], adjoint=True)
    search = Search(problem, mirror=False, adjoint=True)
    vectors = np.empty((problem.space.local_size, len(values)), complex)
    equal = abs(values[:, None] - values) <= 1e-7 * abs(values)
    for group in sorted({tuple(np.flatnonzero(row)) for row in equal}):  # a multiple one at once
        found = search.near(values[group[0]], len(group)).pairs
        vectors[:, group] = found.vectors[:, np.arange(len(group)) % len(found)]
    return problem.modes(vectors, adjoint=True)


def problem_of(pencil: SteadyPencil, tolerance: float) -> Eigenproblem:
    def factorise(shift: complex, _: int) -> Operator:
        return LU(pencil.space.comm, pencil.rows(shift)).solve

    return Eigenproblem(pencil, factorise, tolerance)


def _searched(search: Search, shifts: NDArray, count: int) -> tuple[list[Pairs], list[Pairs]]:
    """Return the eigenvalues nearest each shift, and all that the search of its side turns up."""
    nearest, others = [], []
    for shift in shifts:
        wanted = _GUESS * abs(shift.imag)
        is_on_the_axis = abs(shift.real) <= wanted
        others.append(search.near(shift, count, wanted if is_on_the_axis else 0).pairs)
        nearest.append(others[-1][:count])
        if search.half_width(shift.imag) <= (0 if is_on_the_axis else wanted):
            others.append(search.near(1j * shift.imag, 2, wanted).pairs)
    for frequency in dict.fromkeys(shifts.imag):
        others += search.growing(frequency)
    return nearest, others


def _beside_the_shifts(pairs: Pairs, shifts: NDArray) -> Pairs:
    """Of a real problem's conjugate pairs, keep the half on the side where the shifts are."""
    signs = set(np.sign(shifts.imag))
    if signs not in ({1}, {-1}):
        return pairs
    across = pairs.values.imag * signs.pop() < -pairs.errors
    mirrored = replace(pairs, values=pairs.values.conj(), vectors=pairs.vectors.conj())
    return _without_repeats([pairs[~across], mirrored[across]], 0)


def _without_repeats(parts: list[Pairs], tolerance: float) -> Pairs:
    """Join some searches' eigenvalues, each as often as any one search found it."""
    pairs = Pairs.joined(parts)
    source = np.repeat(np.arange(len(parts)), [len(part) for part in parts])
    # Two searches agree less well than either's residual suggests, if the flow is not normal.
    slack = np.maximum(max(1e-7, 100 * tolerance) * abs(pairs.values), 100 * pairs.errors)
    equal = abs(pairs.values[:, None] - pairs.values) <= slack[:, None] + slack
    grows = pairs.values.real > pairs.errors
    equal &= grows[:, None] == grows  # a damped neighbour never stands in for one that grows
    kept: list[int] = []
    for j in range(len(pairs)):
        if equal[j, kept].sum() < equal[j, source == source[j]].sum():
            kept.append(j)
    return pairs[kept]
