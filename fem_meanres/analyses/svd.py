"""The leading singular values of a resolvent, from Rᴴ M_y R ψ = λ² M_f ψ."""

from functools import partial

import numpy as np
from numpy.typing import NDArray

from fem_meanres.algebra.options import SVD_PREFIX
from fem_meanres.algebra.space import inner
from fem_meanres.analyses.block_lanczos import converged_basis, pulled_back, random_witnesses
from fem_meanres.analyses.modes import Modes, beyond, optimal_combinations, sizes
from fem_meanres.analyses.settling import leading_mode
from fem_meanres.analyses.slepc import eigenpairs, eigensolver
from fem_meanres.errors import ConvergenceError, InputError
from fem_meanres.solvers.effort import TOLERANCE
from fem_meanres.transfers.transfer import Correctable, Transfer

_RUNNERS_UP = 0.05  # their weight in a warm start, where the first mode has 1
_STEERING = 100  # how much looser than a forward solve an adjoint one may be


def svd(
    resolvent: Transfer,
    modes: int = 1,
    *,
    start: Modes | None = None,
    tolerance: float | None = None,
) -> Modes:
    """Return the leading gains and modes of any resolvent that has an adjoint.

    Args:
        resolvent: The operator.
        modes: How many.
        start: The modes of a similar operator, from which a periodic one's search for a single
            mode starts, if its solves are tight. By default, or if they are of another size, the
            mean-flow modes. It affects the time, not the result.
        tolerance: The relative accuracy of the gains. The modes have about its square root. By
            default it is 1e-6; but the leading gain alone of a large periodic operator, which
            was given no tolerance either, is found from loose solves and checked to 1e-4.
    """
    check_count(resolvent, modes)
    has_no_tolerance = tolerance is None
    space, tolerance = resolvent.inputs, tolerance or TOLERANCE
    if space.size <= 2 * modes + 10:  # as quick to take every forcing there is
        everything = space.take(np.eye(space.size, dtype=complex))
        return _best(resolvent, beyond(resolvent, everything[:, :0], everything), modes)
    if resolvent.is_cheap:
        found = _best(resolvent, _krylov_schur(resolvent, modes, min(tolerance, 1e-8)), modes)
        if modes == 1 or not _largest_beyond(resolvent, found) > (1 + tolerance) * found.gains[-1]:
            return found
    if modes > 1:  # one vector's Krylov space misses a double gain, and stalls on a zero one
        return randomized_svd(resolvent, modes, oversampling=2, tolerance=tolerance)
    if has_no_tolerance and isinstance(resolvent, Correctable) and resolvent.may_stop_early:
        settled, bound = leading_mode(resolvent) or (None, None)
        resolvent.finish(bound)
        return settled or randomized_svd(resolvent, 1, oversampling=3, tolerance=tolerance)
    if start is None or resolvent.outputs.size % resolvent.comm.allreduce(len(start.responses)):
        try:
            start = _rough_mean_flow_modes(resolvent, 3)
        except ConvergenceError:  # the mean flow has a pole here, which the operator need not
            return randomized_svd(resolvent, 1, oversampling=2, tolerance=tolerance)
    return _warm_started(resolvent, start, tolerance)


def _rough_mean_flow_modes(resolvent: Transfer, modes: int) -> Modes:
    mean_flow = resolvent.about_mean_flow()
    return randomized_svd(
        mean_flow, min(modes, mean_flow.inputs.size), oversampling=2, tolerance=1e-2
    )


def check_count(resolvent: Transfer, modes: int) -> None:
    if not 1 <= modes <= resolvent.inputs.size:
        raise InputError(
            f"Cannot compute {modes} modes: the forcing has {resolvent.inputs.size} unknowns. "
            "Ask for fewer modes, or a smaller dimension."
        )


def _best(resolvent: Transfer, forcings: NDArray, modes: int) -> Modes:
    return optimal_combinations(resolvent, forcings, resolvent.apply(forcings), modes)[0]


def _krylov_schur(resolvent: Transfer, modes: int, tolerance: float) -> NDArray:
    """For an operator that is cheap to apply: converge the modes tightly."""
    space, scale = resolvent.inputs, resolvent.input_scale()  # SLEPc measures in the Euclidean norm
    eps = eigensolver(
        space,
        lambda x: scale * pulled_back(resolvent, resolvent.apply(x / scale)),
        modes,
        vectors=2 * modes + 10,
        tolerance=tolerance,
        restarts=300,
        prefix=SVD_PREFIX,
    )
    _, forcings = eigenpairs(eps, modes, space.random(1, seed=1), "gains")
    return beyond(resolvent, forcings[:, :0], forcings[:, :modes] / scale)


def _largest_beyond(resolvent: Transfer, found: Modes) -> float:
    """Return a lower bound on the largest gain outside some modes, from a few Lanczos steps."""
    basis, f = found.forcings, random_witnesses(resolvent, 1, seed=2)
    responses = [found.responses[:, :0]]
    while len(responses) < 7 and (f := beyond(resolvent, basis, f)).shape[1]:
        basis = np.hstack([basis, f])
        responses.append(resolvent.apply(f))
        f = pulled_back(resolvent, responses[-1])
    fresh = basis[:, len(found.gains) :]
    return float(optimal_combinations(resolvent, fresh, np.hstack(responses), 1)[0].gains[0])


def _warm_started(resolvent: Transfer, start: Modes, tolerance: float) -> Modes:
    """For an operator that is dear: begin at the response, which changes less than the forcing."""
    copies = resolvent.outputs.size // resolvent.comm.allreduce(len(start.responses))
    weights = np.where(np.arange(len(start.gains)) == 0, 1, _RUNNERS_UP)
    response = np.tile(start.responses @ weights, copies)[:, None]
    steer, witness = _Steering(resolvent), random_witnesses(resolvent, 1, seed=1)
    guess = steer(response)
    return converged_basis(resolvent, 1, guess, witness, resolvent.apply, steer, tolerance).modes(1)


class _Steering:
    """The product with M_f⁻¹RᴴM_y, by loose solves.

    The gains are taken from forward responses, so the adjoint solves only steer the iteration.
    Each is for just the part of a response that is new, and as much looser again as that part is
    smaller.
    """

    def __init__(self, resolvent: Transfer) -> None:
        self._resolvent = resolvent
        self._seen = np.empty((resolvent.outputs.local_size, 0), complex)
        self._images = np.empty((resolvent.inputs.local_size, 0), complex)

    def __call__(self, responses: NDArray) -> NDArray:
        resolvent, known, largest_share = self._resolvent, self._seen.shape[1], 0.0
        for response in responses.T:
            rest = response - self._seen @ self._coordinates(response)
            rest -= self._seen @ self._coordinates(rest)
            whole, new = sizes(resolvent, np.column_stack([response, rest]), resolvent.weigh_output)
            if new > 1e-8 * whole:
                self._seen = np.column_stack([self._seen, rest / new])
                largest_share = max(largest_share, new / whole)
        if largest_share:
            with resolvent.loosened(_STEERING / largest_share):
                images = pulled_back(resolvent, self._seen[:, known:])
            self._images = np.hstack([self._images, images])
        return self._images @ self._coordinates(responses)

    def _coordinates(self, responses: NDArray) -> NDArray:
        return inner(self._resolvent.comm, self._seen, self._resolvent.weigh_output(responses))


def randomized_svd(
    resolvent: Transfer,
    modes: int = 1,
    *,
    seed: int = 0,
    oversampling: int = 4,
    tolerance: float = 1e-6,
) -> Modes:
    """Return the leading gains and modes by block Krylov iteration from random forcings.

    It solves for `modes + oversampling` vectors at a time, so it pays when many modes are wanted.
    It iterates until they have converged, and a seed gives one result on any number of ranks.
    """
    check_count(resolvent, modes)
    width = min(modes + max(oversampling, 0), resolvent.inputs.size)
    witnesses, pull_back = random_witnesses(resolvent, width, seed), partial(pulled_back, resolvent)
    return converged_basis(
        resolvent, modes, witnesses[:, :0], witnesses, resolvent.apply, pull_back, tolerance
    ).modes(modes)
