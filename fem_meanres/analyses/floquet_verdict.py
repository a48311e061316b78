"""From the eigenvalues of a Hill operator to Floquet exponents, and a verdict on stability."""

from dataclasses import dataclass, replace

import numpy as np

from fem_meanres.algebra.space import norms
from fem_meanres.analyses.eigenproblem import Eigenproblem
from fem_meanres.analyses.families import Candidate, Families, folded, share_in_span
from fem_meanres.analyses.spectrum import Band, Spectrum, ranking
from fem_meanres.linear.linearisation import Linearisation
from fem_meanres.linear.phase import centred

_NEAR_ZERO = 0.1  # of ω₀: how far a poor truncation may move the phase mode's exponent
_LIKE_THE_PHASE = 0.8  # the share of a mode's energy along dQ/dt
_WHOLE = 0.999  # of a mode's length, which must survive the move to another copy


@dataclass(frozen=True, eq=False)
class Findings:
    lin: Linearisation
    problem: Eigenproblem
    candidates: list[Candidate]
    exponents: int | None
    """How many there are, if that is known."""
    searched: list[Band]
    doubt: str | None

    @property
    def omega(self) -> float:
        return self.lin.omega or 0.0

    @property
    def harmonics(self) -> int:
        return self.problem.space.size // self.lin.states.size // 2


def sorted_out(found: Findings) -> Spectrum:
    """Keep the best copy of each exponent that is resolved, and weigh those that are not."""
    omega, phase = found.omega, _phase_mode(found)
    families = Families(found.lin.comm, omega)
    others = [candidate for candidate in found.candidates if candidate is not phase]
    if phase is not None:  # its distance from zero is an error that has been measured
        phase = replace(phase, error=max(phase.error, abs(folded(phase.value, omega)[0])))
        families.add(phase)
    floor = 2 * found.problem.tolerance * omega  # below it, the most central copy is the best
    for candidate in sorted(others, key=lambda c: (max(c.error, floor), abs(c.centre))):
        if candidate.is_resolved(omega):
            families.add(candidate)
    rest = [candidate for candidate in others if not candidate.is_resolved(omega)]
    doubt = found.doubt or _doubt(found, families, rest)
    return _listed(found, families.members[: found.exponents], phase, doubt)


def unresolved(value: complex, omega: float, harmonics: int) -> str:
    return (
        f"A Floquet mode near {folded(value, omega)[0]:.3g} may grow, and N_h = {harmonics} does "
        "not resolve it. Raise `harmonics`."
    )


def _phase_mode(found: Findings) -> Candidate | None:
    """Return the best copy of the exponent that is known to be zero, resolved or not."""
    lin, matches = found.lin, []
    if lin.phase_mode is None:
        return None
    rate = centred(lin, found.harmonics).ravel() / found.problem.rates.scales.columns
    for candidate in found.candidates:
        value, turns = folded(candidate.value, found.omega)
        if abs(value) >= _NEAR_ZERO * found.omega:
            continue
        if share_in_span(lin.comm, candidate.moved(-turns), rate[:, None]) > _LIKE_THE_PHASE:
            matches.append((abs(turns), abs(value), candidate))
    # In a non-normal flow, the modes of other small exponents can resemble it too.
    return min(matches, key=lambda match: match[:2])[2] if matches else None


def _doubt(found: Findings, families: Families, rest: list[Candidate]) -> str | None:
    """An exponent that is not resolved is known only by its most central copy. May it grow?"""
    missing = 0 if found.exponents is None else found.exponents - len(families.members)
    if found.exponents is not None and missing <= 0:
        return None
    by_centre = sorted(rest, key=lambda c: abs(c.centre))
    for place, candidate in enumerate(c for c in by_centre if not families.claims(c)):
        if place >= missing and not candidate.is_central:
            break
        if candidate.value.real + candidate.error >= 0:
            return unresolved(candidate.value, found.omega, found.harmonics)
    if not families.members:
        return f"No Floquet mode is resolved by N_h = {found.harmonics}. Raise `harmonics`."
    return None


def _listed(
    found: Findings, members: list[Candidate], phase: Candidate | None, doubt: str | None
) -> Spectrum:
    values = np.array([folded(member.value, found.omega)[0] for member in members], complex)
    members, values = [members[j] for j in ranking(values)], values[ranking(values)]
    vectors = np.empty((found.problem.space.local_size, len(members)), complex)
    centres = np.zeros(len(members), np.int64)
    for j, member in enumerate(members):
        turns = folded(member.value, found.omega)[1]
        vectors[:, j] = member.moved(-turns)
        if norms(found.lin.comm, vectors[:, j]) < _WHOLE:
            vectors[:, j], centres[j] = member.moved(0), turns
    return Spectrum(
        values,
        found.problem.modes(vectors),
        np.array([member.residual for member in members]),
        neutral=next((j for j, member in enumerate(members) if member is phase), None),
        centres=centres,
        errors=np.array([member.error for member in members]),
        searched=tuple(found.searched),
        _gap=doubt,
    )
