"""Block Lanczos iteration for the leading gains, with a check that none is hidden from it.

A small residual shows that a gain is a gain, not that it is the largest: an iteration never finds a
mode of which its start has nothing. So the start includes random forcings, the *witnesses*, which
have something of every mode. With A = M_f⁻¹RᴴM_yR, an orthonormal basis V, A V = V H + E and a
witness v = V c, any mode A u = t u that lies outside the basis obeys

    ⟨u, v⟩ = ⟨u, E (t − H)⁻¹ c⟩,    so that    |⟨u, v⟩| ≤ ‖E (t − H)⁻¹ c‖.

The iteration ends when that bound is smaller than a random ⟨u, v⟩ can plausibly be.
"""

import numpy as np
from numpy.typing import NDArray
from scipy.special import gammaincinv

from fem_meanres.algebra.matrices import Action
from fem_meanres.algebra.space import inner
from fem_meanres.analyses.modes import Modes, beyond, optimal_combinations, sizes
from fem_meanres.errors import ConvergenceError
from fem_meanres.transfers.transfer import Transfer

_MOST_ROUNDS = 150
_MISSING = 1e-4  # the chance that the witnesses have too little of a mode to show it
_ZERO = 1e-13  # a squared gain below this share of the largest is round-off
_LEVELS = (1, 1.1, 2, 10)  # the bound falls as t rises, but need not do so steadily


def random_witnesses(resolvent: Transfer, count: int, seed: int) -> NDArray:
    """Return random forcings whose product with any unit forcing has a variance of about 1.

    They are M_f⁻¹ D^½ g, where D is the diagonal of M_f, so the unknowns' units do not matter.
    """
    return resolvent.unweigh_input(resolvent.input_scale() * resolvent.inputs.random(count, seed))


def pulled_back(resolvent: Transfer, responses: NDArray) -> NDArray:
    """Multiply by M_f⁻¹RᴴM_y, the adjoint of R in the two norms."""
    return resolvent.unweigh_input(resolvent.apply_adjoint(resolvent.weigh_output(responses)))


def converged_basis(
    resolvent: Transfer,
    count: int,
    guesses: NDArray,
    witnesses: NDArray,
    apply: Action,
    pull_back: Action,
    tolerance: float,
) -> "Basis":
    """Grow a basis from the guesses and the witnesses until the leading modes are certain.

    `apply` multiplies a block of forcings by R, and `pull_back` one of responses by M_f⁻¹RᴴM_y.
    """
    space, fresh = Basis(resolvent, apply, pull_back), [guesses, witnesses]
    followed = max(count, witnesses.shape[1])
    for _ in range(_MOST_ROUNDS):
        if not space.extend(fresh):
            break
        residuals, unconverged = space.residuals(followed, tolerance)
        doubts = space.doubts(witnesses, count, tolerance)
        if not unconverged[:count].any() and not doubts.shape[1]:
            return space
        # With several witnesses, the residuals that are followed already carry them all on.
        is_carried = followed > 1 and unconverged[:count].any()
        fresh = [residuals[:, unconverged]] + ([] if is_carried else [doubts])
    raise ConvergenceError(
        f"The SVD did not converge in a basis of {space.size} forcings, as happens when many gains "
        "are nearly equal. Ask for more modes, or loosen the tolerance."
    )


class Basis:
    """Orthonormal forcings V with their responses, their images A V and their Ritz pairs."""

    def __init__(self, resolvent: Transfer, apply: Action, pull_back: Action) -> None:
        self._resolvent, self._apply, self._pull_back = resolvent, apply, pull_back
        self._forcings = self._images = np.empty((resolvent.inputs.local_size, 0), complex)
        self._responses = np.empty((resolvent.outputs.local_size, 0), complex)
        self._reduced = np.empty((0, 0), complex)

    @property
    def size(self) -> int:
        return self._forcings.shape[1]

    def extend(self, blocks: list[NDArray]) -> bool:
        """Add what is new in some forcings, and return whether anything was.

        The blocks are kept apart, lest a large response drown a witness's in a loose solve.
        """
        resolvent, before = self._resolvent, self.size
        for block in blocks:
            self._forcings = np.hstack([self._forcings, beyond(resolvent, self._forcings, block)])
        if not (added := self.size - before):
            return False
        answered = self._apply(self._forcings[:, before:])
        self._responses = np.hstack([self._responses, answered])
        self._images = np.hstack([self._images, self._pull_back(answered)])
        self._reduced = np.pad(self._reduced, (0, added))
        self._reduced[:, -added:] = inner(
            resolvent.comm, self._responses, resolvent.weigh_output(answered)
        )
        squares, gamma = np.linalg.eigh(self._reduced, UPLO="U")
        self._squares, self._gamma = np.maximum(squares[::-1], 0), gamma[:, ::-1]
        return True

    def modes(self, count: int) -> Modes:
        return optimal_combinations(self._resolvent, self._forcings, self._responses, count)[0]

    def leading_image(self) -> NDArray:
        """Return A times the best forcing, which is better still."""
        return self._images @ self._gamma[:, :1]

    def residuals(self, count: int, tolerance: float) -> tuple[NDArray, NDArray[np.bool_]]:
        """Return the residuals of the leading Ritz pairs, and which of them are too large."""
        residuals = self._leftover(self._gamma[:, :count])
        goal = np.maximum(tolerance**0.5 * self._squares[:count], _ZERO * self._squares[0])
        return residuals, self._sizes(residuals) > goal

    def doubts(self, witnesses: NDArray, count: int, tolerance: float) -> NDArray:
        """Return the directions in which a gain above the last one wanted may still hide."""
        resolvent, squares = self._resolvent, self._squares
        level = max((1 + tolerance**0.5) * squares[count - 1], _ZERO * squares[0])
        if level == 0:  # random forcings get no response, so none does
            return witnesses[:, :0]
        weighted = resolvent.weigh_input(witnesses)
        c = self._gamma.conj().T @ inner(resolvent.comm, self._forcings, weighted)
        least_plausible = gammaincinv(witnesses.shape[1], _MISSING)  # of Σ|⟨u, v⟩|²
        # The bound has a pole at each gain that is known. It is blunted, just so far that a
        # converged mode passes unless the witnesses have far more of it than of any one mode.
        near = max(count, int((squares > level / 2).sum()))
        is_known = np.pad(~self.residuals(near, tolerance)[1], (0, self.size - near))
        is_known[:count] = True
        bluntness = (tolerance * witnesses.shape[1] / least_plausible) ** 0.5
        least_gaps = is_known * bluntness * np.maximum(squares, level)
        for t in level * np.array(_LEVELS):
            gaps = np.maximum(abs(t - squares), least_gaps)
            bound = self._leftover(self._gamma @ (c / gaps[:, None]))
            gram = inner(resolvent.comm, bound, resolvent.weigh_input(bound))
            weights, directions = np.linalg.eigh(gram)
            if weights[-1] > least_plausible:
                return bound @ directions[:, weights > least_plausible]
        return witnesses[:, :0]

    def _leftover(self, weights: NDArray) -> NDArray:
        """Return E times some weights: the part of their image that lies outside the basis."""
        image, resolvent = self._images @ weights, self._resolvent
        inside = inner(resolvent.comm, self._forcings, resolvent.weigh_input(image))
        return image - self._forcings @ inside

    def _sizes(self, forcings: NDArray) -> NDArray:
        return sizes(self._resolvent, forcings, self._resolvent.weigh_input)
