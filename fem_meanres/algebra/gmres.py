"""Flexible block GMRES.

PETSc's GMRES takes one right-hand side at a time. A convective flow amplifies the same few
structures whatever forces it, so here the columns of a block share one Krylov space, and each step
expands only the directions in which the residual is still too large (the inexact breakdown of
Robbé and Sadkane). The preconditioner may be inexact, as single-precision factors are.
"""

from dataclasses import dataclass, replace

import numpy as np
import scipy.linalg
from mpi4py import MPI
from numpy.typing import NDArray

from fem_meanres.algebra.matrices import Action
from fem_meanres.algebra.space import inner, norms
from fem_meanres.errors import ConvergenceError

_MAX_CYCLES = 20
_SPREAD = 1e6  # of the rows' sizes, beyond which round-off in the largest drowns the smallest
_HIDDEN = 10  # how much larger the balanced residual may be than the plain one's tolerance


@dataclass(frozen=True)
class Solution:
    x: NDArray
    residual: float
    """The largest ‖b − A x‖ / ‖b‖ of any column, computed afresh from x."""
    iterations: int
    """How many vectors were preconditioned."""
    left: NDArray
    """b − A x."""


def gmres(
    comm: MPI.Comm,
    operator: Action,
    preconditioner: Action,
    b: NDArray,
    tolerance: float,
    capacity: int,
) -> Solution:
    """Solve A x = b for a block, restarting whenever `capacity` Krylov vectors are held."""
    sizes = norms(comm, b)
    if not np.isfinite(sizes).all():
        raise ConvergenceError("A right-hand side holds values that are not finite.")
    sizes[sizes == 0] = 1
    b = b / sizes
    x, r, left, iterations = np.zeros_like(b), b, np.inf, 0
    for _ in range(_MAX_CYCLES):
        space = _KrylovSpace(comm, operator, preconditioner, r, max(capacity, 4 * b.shape[1]))
        x += space.minimise(0.9 * tolerance)
        iterations += space.used
        del space
        r = b - operator(x)
        before, left = left, float(norms(comm, r).max())
        if left <= tolerance:
            return Solution(x * sizes, left, iterations, r * sizes)
        if not left < 0.9 * before:
            break
    raise ConvergenceError(
        f"GMRES stopped at a relative residual of {left:.1e}, above {tolerance:.1e}, after "
        f"{iterations} steps with room for {capacity} vectors."
    )


def balanced_gmres(
    comm: MPI.Comm,
    operator: Action,
    preconditioner: Action,
    b: NDArray,
    tolerance: float,
    capacity: int,
    weights: NDArray,
) -> Solution:
    """Solve A x = b such that large rows cannot hide the residual of small ones.

    `weights` is a column of factors that balance the rows. The plain residual decides where it
    can be trusted, and otherwise the weighted one does.
    """
    largest = comm.allreduce(weights.max(initial=0), MPI.MAX)
    smallest, spent = comm.allreduce(weights.min(initial=np.inf), MPI.MIN), 0
    if largest < _SPREAD * smallest:
        plain = gmres(comm, operator, preconditioner, b, tolerance, capacity)
        allowed = _HIDDEN * tolerance * norms(comm, weights * b)
        if (norms(comm, weights * plain.left) <= allowed).all():
            return plain
        spent = plain.iterations
    weighted = gmres(
        comm,
        lambda x: weights * operator(x),
        lambda v: preconditioner(v / weights),
        weights * b,
        tolerance,
        capacity,
    )
    return replace(weighted, iterations=spent + weighted.iterations, left=weighted.left / weights)


class _KrylovSpace:
    """Orthonormal vectors V and search directions Z, with A Z = V Q R and r = V g.

    Q is unitary and R triangular. Z came from the first `used` columns of V, and the other `held`
    columns await their turn.
    """

    def __init__(
        self, comm: MPI.Comm, operator: Action, preconditioner: Action, r: NDArray, capacity: int
    ) -> None:
        self.comm, self.capacity = comm, capacity
        self._operator, self._preconditioner = operator, preconditioner
        self._V = np.empty((len(r), capacity), r.dtype, order="F")  # committed only as written
        self._Z = np.empty_like(self._V)
        self._Q, self._R = np.empty((0, 0)), np.empty((0, 0))
        self._g = self._absorb(r)

    @property
    def held(self) -> int:
        return len(self._Q)

    @property
    def used(self) -> int:
        return len(self._R)

    def minimise(self, tolerance: float) -> NDArray:
        """Grow until the tolerance can be met, or the space is full. Return the best x."""
        g, before = self._g, np.inf
        while True:
            unmet = self._Q[:, self.used :].conj().T @ g
            if not np.linalg.norm(unmet, axis=0).max() > tolerance:
                break
            directions, sizes, _ = np.linalg.svd(unmet, full_matrices=False)
            # Following the residual alone can stall for good, so a stall expands everything.
            count = len(unmet) if sizes[0] > 0.9 * before else int((sizes > tolerance).sum())
            count, before = min(count, self.capacity - self.held), sizes[0]
            if count < 1:
                break
            if count < len(unmet):
                self._bring_forward(directions[:, :count], g)
            self._expand(count)
            g = np.pad(g, ((0, self.held - len(g)), (0, 0)))
        if not self.used:
            return np.zeros((len(self._V), g.shape[1]), g.dtype)
        weights = self._Q[:, : self.used].conj().T @ g
        try:
            weights = scipy.linalg.solve_triangular(self._R, weights, check_finite=False)
        except scipy.linalg.LinAlgError:
            raise ConvergenceError("GMRES broke down: the matrix is singular.") from None
        return self._Z[:, : self.used] @ weights

    def _bring_forward(self, directions: NDArray, g: NDArray) -> None:
        """Rotate the waiting vectors so that the first ones point along the residual."""
        waiting = slice(self.used, self.held)
        rotation = np.linalg.qr(self._Q[waiting, waiting] @ directions, "complete").Q
        self._V[:, waiting] = _combine(self._V[:, waiting], rotation)
        self._Q[waiting] = rotation.conj().T @ self._Q[waiting]
        g[waiting] = rotation.conj().T @ g[waiting]

    def _expand(self, count: int) -> None:
        """Take one Arnoldi step from the next `count` waiting vectors."""
        used = self.used
        z = self._preconditioner(self._V[:, used : used + count])
        self._Z[:, used : used + count] = z
        h = self._absorb(self._operator(z))
        if self.held < used + count:
            raise ConvergenceError("GMRES broke down: the matrix is singular.")
        h = self._Q.conj().T @ h
        rotation, h[used:] = np.linalg.qr(h[used:], "complete")
        self._Q[:, used:] = self._Q[:, used:] @ rotation
        self._R = np.hstack([np.pad(self._R, ((0, count), (0, 0))), h[: used + count]])

    def _absorb(self, w: NDArray) -> NDArray:
        """Extend V to span a block, and return the block's coordinates."""
        V, sizes = self._V[:, : self.held], norms(self.comm, w)
        if not np.isfinite(sizes).all():
            raise ConvergenceError("GMRES met values that are not finite.")
        old = inner(self.comm, V, w)
        fresh, new = orthonormalise(self.comm, w - _combine(V, old), 1e-14 * sizes.max())
        if new.size and np.linalg.svd(new / np.maximum(sizes, 1e-300), compute_uv=False)[-1] < 1e-4:
            # So much cancelled that round-off has spoilt the orthogonality: go again.
            again = inner(self.comm, V, fresh)
            fresh, factor = orthonormalise(self.comm, fresh - _combine(V, again), 1e-3)
            old, new = old + again @ new, factor @ new
        self._V[:, self.held : self.held + len(new)] = fresh
        self._Q = scipy.linalg.block_diag(self._Q, np.eye(len(new), dtype=w.dtype))
        return np.vstack([old, new])


def orthonormalise(comm: MPI.Comm, w: NDArray, negligible: float) -> tuple[NDArray, NDArray]:
    """Return U and S with w = U S and UᴴU = I, without directions smaller than `negligible`."""
    squares, vectors = np.linalg.eigh(inner(comm, w, w))
    if squares[0] > max(1e-8 * squares[-1], negligible**2):  # the Gram matrix is accurate enough
        sizes = np.sqrt(squares)
        return _combine(w, vectors / sizes), sizes[:, None] * vectors.conj().T
    local, triangle = scipy.linalg.qr(w, mode="economic", check_finite=False)
    triangles = comm.allgather(triangle)
    left, sizes, right = np.linalg.svd(np.vstack(triangles), full_matrices=False)
    first, kept = sum(map(len, triangles[: comm.rank])), sizes > negligible
    mine = left[first : first + len(triangle), kept]
    return _combine(local, mine), sizes[kept, None] * right[kept]


def _combine(vectors: NDArray, weights: NDArray) -> NDArray:
    """Return vectors @ weights, stored column by column as V is."""
    return (weights.T @ vectors.T).T
