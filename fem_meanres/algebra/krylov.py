"""The space in which flexible block GMRES looks for its solutions.

A convective flow amplifies the same few structures whatever forces it, and GMRES makes no headway
until it has found them. So the columns of a block share one space, which can also be kept for the
next block. Each step expands only the directions in which the residual is still too large (the
inexact breakdown of Robbé and Sadkane).
"""

import numpy as np
import scipy.linalg
from mpi4py import MPI
from numpy.typing import DTypeLike, NDArray

from fem_meanres.algebra.matrices import Action
from fem_meanres.algebra.space import inner
from fem_meanres.errors import ConvergenceError

_ORTHOGONAL = 1e-9  # the largest product of two basis vectors that does not slow GMRES
_ROWS_AT_ONCE = 4096  # of a product with Z, so that its copy in double precision stays in the cache


class KrylovSpace:
    """Orthonormal vectors V and search directions Z, with A Z = V Q R.

    Q is unitary and R triangular. Z came from the first `used` columns of V, and the other `held`
    columns await their turn. Z is rounded to `stored` before A multiplies it, so that costs the
    solution no accuracy.
    """

    def __init__(
        self, comm: MPI.Comm, rows: int, capacity: int, dtype: DTypeLike, stored: DTypeLike
    ) -> None:
        self.comm, self.capacity = comm, capacity
        self._V = np.empty((rows, capacity), dtype, order="F")  # committed only as written
        self._Z = np.empty((rows, capacity), stored, order="F")
        self._Q, self._R = np.empty((0, 0)), np.empty((0, 0))
        self._kept = 0

    @property
    def held(self) -> int:
        return len(self._Q)

    @property
    def used(self) -> int:
        return len(self._R)

    def minimise(
        self, operator: Action, preconditioner: Action, r: NDArray, tolerance: float
    ) -> NDArray:
        """Grow until r − A x can meet the tolerance, or the space is full. Return the best x."""
        g, before = self._absorb(r), np.inf  # r = V g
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
            self._expand(operator, preconditioner, count)
            g = np.pad(g, ((0, self.held - len(g)), (0, 0)))
        return self._solution(self._Q[:, : self.used].conj().T @ g)

    def keep(self, most: int) -> None:
        """Keep only the first so many directions, for which then A Z = V R."""
        old, count = self._kept, min(most, self.used)
        if count > old:
            self._V[:, old:count] = _combine(self._V[:, old : self.held], self._Q[old:, old:count])
        if self.held > 2 * most:  # give back the memory that a long solve has written to
            self._V, self._Z = _first_columns(self._V, count), _first_columns(self._Z, count)
        self._Q, self._R = np.eye(count, dtype=self._V.dtype), self._R[:count, :count]
        self._kept = count

    def _solution(self, coordinates: NDArray) -> NDArray:
        x = np.zeros((len(self._Z), coordinates.shape[1]), self._V.dtype, order="F")
        if not self.used:
            return x
        try:
            weights = scipy.linalg.solve_triangular(self._R, coordinates, check_finite=False)
        except scipy.linalg.LinAlgError:
            raise ConvergenceError("GMRES broke down: the matrix is singular.") from None
        for first in range(0, len(x), _ROWS_AT_ONCE):
            rows = slice(first, first + _ROWS_AT_ONCE)
            x[rows] = _combine(self._Z[rows, : self.used].astype(x.dtype, copy=False), weights)
        return x

    def _bring_forward(self, directions: NDArray, g: NDArray) -> None:
        """Rotate the waiting vectors so that the first ones point along the residual."""
        waiting = slice(self.used, self.held)
        rotation = np.linalg.qr(self._Q[waiting, waiting] @ directions, "complete").Q
        self._V[:, waiting] = _combine(self._V[:, waiting], rotation)
        self._Q[waiting] = rotation.conj().T @ self._Q[waiting]
        g[waiting] = rotation.conj().T @ g[waiting]

    def _expand(self, operator: Action, preconditioner: Action, count: int) -> None:
        """Take one Arnoldi step from the next `count` waiting vectors."""
        used, fresh = self.used, slice(self.used, self.used + count)
        self._Z[:, fresh] = preconditioner(self._V[:, fresh])
        h = self._absorb(operator(self._Z[:, fresh].astype(self._V.dtype, copy=False)))
        if self.held < used + count:
            raise ConvergenceError("GMRES broke down: the matrix is singular.")
        h = self._Q.conj().T @ h
        rotation, h[used:] = np.linalg.qr(h[used:], "complete")
        self._Q[:, used:] = self._Q[:, used:] @ rotation
        self._R = np.hstack([np.pad(self._R, ((0, count), (0, 0))), h[: used + count]])

    def _absorb(self, w: NDArray) -> NDArray:
        """Extend V to span a block, and return the block's coordinates."""
        w = np.array(w, self._V.dtype, order="F")
        old = self._coordinates(w)
        self._subtract(w, old)
        gram = inner(self.comm, w, w)
        sizes = np.sqrt(gram.diagonal().real + (abs(old) ** 2).sum(axis=0))
        if not np.isfinite(sizes).all():
            raise ConvergenceError("GMRES met values that are not finite.")
        fresh, new = _orthonormalised(self.comm, w, gram, 1e-14 * sizes.max())
        # Whatever cancels magnifies V's own round-off, so that this compounds from step to step.
        if new.size and abs(again := self._coordinates(fresh)).max(initial=0) > _ORTHOGONAL:
            self._subtract(fresh, again)
            fresh, factor = _orthonormalised(self.comm, fresh, inner(self.comm, fresh, fresh), 1e-3)
            old, new = old + again @ new, factor @ new
        self._V[:, self.held : self.held + len(new)] = fresh
        self._Q = scipy.linalg.block_diag(self._Q, np.eye(len(new), dtype=w.dtype))
        return np.vstack([old, new])

    def _coordinates(self, w: NDArray) -> NDArray:
        """Return Vᴴ w."""
        V, gemm = self._V[:, : self.held], scipy.linalg.get_blas_funcs("gemm", [w])
        return self.comm.allreduce(gemm(1, V, w, trans_a=2) if V.size else V.T @ w)

    def _subtract(self, w: NDArray, coordinates: NDArray) -> None:
        """Subtract V times some coordinates from a block, in place."""
        V, gemm = self._V[:, : self.held], scipy.linalg.get_blas_funcs("gemm", [w])
        if V.size:
            w[:] = gemm(-1, V, coordinates, 1, w, overwrite_c=True)


def _orthonormalised(
    comm: MPI.Comm, w: NDArray, gram: NDArray, negligible: float
) -> tuple[NDArray, NDArray]:
    """Return U and S with w = U S and UᴴU = I, without directions smaller than `negligible`."""
    squares, vectors = np.linalg.eigh(gram)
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


def _first_columns(vectors: NDArray, count: int) -> NDArray:
    """Return an array of the same shape, of which only these columns have been written."""
    fresh = np.empty_like(vectors)
    fresh[:, :count] = vectors[:, :count]
    return fresh
