"""The direct and adjoint states behind some gains, from which every estimate starts.

With H x = B ψ and Hᴴ w = Cᴴ M_y φ, a small change of the operator moves the gain λ by

    δλ = −Re wᴴ δH x.
"""

from dataclasses import dataclass, field, replace
from typing import Literal

import numpy as np
from mpi4py import MPI
from numpy.typing import NDArray

from fem_meanres.algebra.matrices import multiply
from fem_meanres.analyses.modes import Modes, sizes
from fem_meanres.linear.sidebands import Harmonics, paired
from fem_meanres.transfers.hill_resolvents import HillResolvent
from fem_meanres.transfers.resolvent import MeanFlowResolvent, MeanJacobianResolvent, Resolvent

_FAINT = 1e-6  # of the largest gain: a smaller one is round-off, which no window mends
_AGREEMENT = 1e-2  # of the largest gain: no solve leaves C x as far from λ φ as this


@dataclass(frozen=True, eq=False)
class Solutions:
    operator: Literal["mean flow", "mean jacobian", "hill"]
    """Whether H holds J(Q̄), Ĵ₀ alone, or every Ĵₙ. Only the last has sidebands other than 0."""
    s: complex
    gains: NDArray[np.float64]
    forcings: Harmonics
    """ψ, of unit norm, at the sidebands that are forced."""
    observed: tuple[int, ...]
    """The sidebands at which the response φ = C x / λ is measured."""
    direct: Harmonics
    """x."""
    adjoint: Harmonics
    """w, at the same sidebands."""
    is_optimal: bool = True
    """Whether ψ is the best of all forcings, and not just of a subspace."""
    direct_removed: Harmonics = field(default_factory=dict)
    """With the phase mode removed, the u of H x = B ψ − M u, at the sidebands of x. Else empty."""
    adjoint_removed: Harmonics = field(default_factory=dict)
    """Likewise the v of Hᴴ w = Cᴴ M_y φ − Mᴴ v."""

    @property
    def counted(self) -> NDArray[np.bool_]:
        """Which gains stand clear of round-off."""
        return counted(self.gains)

    def paired(self, comm: MPI.Comm, left: Harmonics, right: Harmonics) -> NDArray:
        """Return Σₙ leftₙᴴ rightₙ for each gain, from blocks like w and like x."""
        return paired(comm, left, right)

    def product(self, left: NDArray, right: NDArray) -> NDArray:
        """Return for each gain the product of a number of its w and a number of its x."""
        return left * right

    def felt(self, changes: NDArray) -> NDArray:
        """Return changes of wᴴHx with the part that the gains feel as their real part."""
        return changes

    def beside_the_window(self, adjoint: bool) -> Harmonics:
        """Return the right-hand side at the sidebands that were left out."""
        return {}


def counted(gains: NDArray) -> NDArray[np.bool_]:
    return gains > _FAINT * gains[0]


def solutions_of(resolvent: Resolvent, modes: Modes, is_optimal: bool = True) -> Solutions | None:
    """Return the states behind some modes, or None if the resolvent does not give them.

    They are recombined from the solves made since `keep_states`, if those suffice. Any other solve
    is left out of the resolvent's `effort`.
    """
    effort = replace(resolvent.effort)
    pushes = pushes_of(resolvent, modes.forcings)
    pulls = pushes_of(resolvent, modes.responses, adjoint=True)
    try:
        direct, adjoint = resolvent.states(pushes, False), resolvent.states(pulls, True)
    finally:
        vars(resolvent.effort).update(vars(effort))
    if direct is None or adjoint is None or not _explains(resolvent, modes, direct):
        return None
    removed: list[Harmonics] = [{}, {}]
    if isinstance(resolvent, HillResolvent) and (phase := resolvent.hill.phase):
        removed = [
            resolvent.by_sideband(phase.removed(resolvent.placed(b, way), way))
            for b, way in ((pushes, False), (pulls, True))
        ]
    forcings = np.split(modes.forcings, len(resolvent.forced))
    return Solutions(
        operator_of(resolvent),
        resolvent.s,
        modes.gains,
        dict(zip(resolvent.forced, forcings, strict=True)),
        tuple(resolvent.observed),
        direct,
        adjoint,
        is_optimal,
        *removed,
    )


def pushes_of(resolvent: Resolvent, block: NDArray, adjoint: bool = False) -> NDArray:
    """Return B ψ for a block of forcings, or Cᴴ M_y φ for one of responses."""
    lin = resolvent.linearisation
    port, block = (lin.output, resolvent.weigh_output(block)) if adjoint else (lin.input, block)
    parts = np.split(block, len(resolvent.forced))
    return np.concatenate([multiply(port, part, adjoint) for part in parts])


def _explains(resolvent: Resolvent, modes: Modes, direct: Harmonics) -> bool:
    """A subclass may have changed the operator, and kept the `states` of its parent."""
    output = resolvent.linearisation.output
    responses = np.concatenate([multiply(output, direct[n]) for n in resolvent.observed])
    misfits = sizes(resolvent, responses - modes.responses * modes.gains, resolvent.weigh_output)
    return bool(misfits.max() <= _AGREEMENT * modes.gains[0])


def operator_of(resolvent: Resolvent) -> Literal["mean flow", "mean jacobian", "hill"]:
    if isinstance(resolvent, MeanJacobianResolvent):
        return "mean jacobian"
    return "mean flow" if isinstance(resolvent, MeanFlowResolvent) else "hill"
