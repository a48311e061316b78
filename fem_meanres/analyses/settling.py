"""The leading gain from loose solves, which end on a bound on the gain and not on a residual.

With H x = B ψ − r and Hᴴ w = Cᴴ M_y C x, the squared gain of a unit forcing ψ is

    λ² = ‖C x‖² + 2 Re wᴴ r,

but for terms of second order in the errors of x and w. The bound on λ's relative error adds up:

- |wᴴ r| / λ², the correction itself, which is far more than the correction leaves;
- τ²/2, where τ is the angle by which the response turned when it was solved for more tightly;
- ρ²/(2g), where ρ is the angle from ψ to M_f⁻¹Bᴴw, and g is the relative gap to the next λ².
"""

from dataclasses import dataclass, replace

import numpy as np
from mpi4py import MPI
from numpy.typing import NDArray

from fem_meanres.algebra.matrices import Action
from fem_meanres.algebra.space import inner
from fem_meanres.analyses.block_lanczos import converged_basis, pulled_back, random_witnesses
from fem_meanres.analyses.modes import Modes, optimal_combinations, sizes
from fem_meanres.errors import ConvergenceError
from fem_meanres.transfers.transfer import Correctable

GOAL = 1e-4  # of the gain: a hundredth of what a good mesh leaves in it
_COLUMNS = 4  # an LU solves for four in little more time than for one
_SEARCHING = 3e-2  # the residual of the solves that find the mode, whose errors count squared
_SEARCH_GOAL = 10 * GOAL  # the half step that follows the search gains this factor, and is checked
_UNSEEN = 0.2  # of one mode's part in a random forcing: what its first solve may leave out
_SETTLING = (1e-3, 1e-4, 1e-5)  # the residuals at which the gain is taken, in the order tried


@dataclass(frozen=True, eq=False)
class _Guess:
    forcing: NDArray
    response: NDArray
    gap: float


def leading_mode(resolvent: Correctable) -> tuple[Modes, float] | None:
    """Return it with the bound on its gain's error, or None if that stays above the goal."""
    if (guess := _searched(resolvent)) is None:
        return None
    for tolerance in _SETTLING:
        modes, bound, guess = _power_step(resolvent, guess, tolerance)
        if bound <= GOAL:
            return modes, bound
    return None


def _searched(resolvent: Correctable) -> _Guess | None:
    """Iterate from random forcings. A better start saves no round: they must converge too."""
    witnesses = random_witnesses(resolvent, _COLUMNS, seed=1)
    # A random forcing shares itself among all the modes, and any of them may be the one.
    first = iter([min(_UNSEEN / resolvent.inputs.size**0.5, _SEARCHING)])

    def apply(forcings: NDArray) -> NDArray:
        with resolvent.solving_to(next(first, _SEARCHING)):
            return resolvent.apply(forcings)

    def pull_back(responses: NDArray) -> NDArray:
        with resolvent.solving_to(_SEARCHING):
            return pulled_back(resolvent, responses)

    none = witnesses[:, :0]
    try:
        basis = converged_basis(resolvent, 1, none, witnesses, apply, pull_back, _SEARCH_GOAL)
    except ConvergenceError:  # tight solves will tell whether the loose ones were at fault
        return None
    best = basis.modes(2)
    if not best.gains[0] > best.gains[1]:
        return None
    gap = 1 - (best.gains[1] / best.gains[0]) ** 2
    return _Guess(basis.leading_image(), best.responses[:, :1], gap)


def _power_step(
    resolvent: Correctable, guess: _Guess, tolerance: float
) -> tuple[Modes, float, _Guess]:
    """Return a guess's mode with its corrected gain, the bound, and a better guess."""
    forcing = guess.forcing / sizes(resolvent, guess.forcing, resolvent.weigh_input)
    response, pulled, correction = resolvent.there_and_back(forcing, tolerance)
    better = resolvent.unweigh_input(pulled)
    modes, _ = optimal_combinations(resolvent, forcing, response, 1)
    square = modes.gains[0] ** 2
    turned = _squared_sine(resolvent.comm, response, guess.response, resolvent.weigh_output)
    missed = _squared_sine(resolvent.comm, forcing, better, resolvent.weigh_input)
    # Between gains that are all but equal, the forcing does not matter: ρ/2 bounds the loss.
    shortfall = min(missed / guess.gap, missed**0.5) / 2
    bound = abs(correction) / square + turned / 2 + shortfall
    corrected = replace(modes, gains=np.sqrt([abs(square + 2 * correction.real)]))
    return corrected, float(bound), _Guess(better, response, guess.gap)


def _squared_sine(comm: MPI.Comm, a: NDArray, b: NDArray, weigh: Action) -> float:
    """Return that of the angle between two columns."""
    both = np.hstack([a, b])
    gram = inner(comm, both, weigh(both))
    return abs(1 - abs(gram[0, 1]) ** 2 / (gram[0, 0] * gram[1, 1]).real)
