"""The space in which flexible block GMRES looks for its solutions.

A convective flow amplifies the same few structures whatever forces it, and GMRES makes no headway
until it has found them. So the columns of a block share one space, which can also be kept for the
next block. Each step expands only the directions in which the residual is still too large (the
inexact breakdown of Robbé and Sadkane).
"""

from typing import NamedTuple

import numpy as np
import scipy.linalg
from mpi4py import MPI
from numpy.typing import DTypeLike, NDArray

from fem_meanres.algebra.matrices import Action
from fem_meanres.algebra.space import inner, norms
from fem_meanres.errors import ConvergenceError

_ROWS_AT_ONCE = 4096  # of a product with Z, so that its copy in double precision stays in the cache


class _RoundOff(NamedTuple):
    """What one precision can tell apart, each as a share of the largest vector at hand."""

    nothing: float
    """A direction that is no more than round-off."""
    by_gram: float
    """The squared size down to which a Gram matrix gives directions accurately."""
    orthogonal: float
    """The largest product of two basis vectors that does not slow GMRES."""
    reach: float
    """The least residual that A Z = V Q R can be trusted to tell."""


_DOUBLE, _SINGLE = _RoundOff(1e-14, 1e-8, 1e-9, 0), _RoundOff(1e-6, 1e-4, 1e-5, 1e-5)


class KrylovSpace:
    """Orthonormal vectors V and search directions Z, with A Z = V Q R.

    Q is unitary and R triangular. Z came from the first `used` columns of V, and the other `held`
    columns await their turn. A and the preconditioner work in `dtype`, and `stored` has the types
    of V and Z. Z is rounded before A multiplies it, so that costs the solution no accuracy.
    """

    def __init__(
        self,
        comm: MPI.Comm,
        rows: int,
        capacity: int,
        dtype: DTypeLike,
        stored: tuple[DTypeLike, DTypeLike],
    ) -> None:
        self.comm, self.capacity, self._dtype = comm, capacity, dtype
        # Their memory is committed only as it is written.
        self._V, self._Z = (np.empty((rows, capacity), kind, order="F") for kind in stored)
        self._round_off = _DOUBLE if np.finfo(self._V.dtype).bits == 64 else _SINGLE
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
        tolerance = max(tolerance, self._round_off.reach * np.linalg.norm(g, axis=0).max(initial=0))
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
        self._Q, self._R = np.eye(count, dtype=self._dtype), self._R[:count, :count]
        self._kept = count

    def _solution(self, coordinates: NDArray) -> NDArray:
        x = np.zeros((len(self._Z), coordinates.shape[1]), self._dtype, order="F")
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
        self._Z[:, fresh] = preconditioner(self._V[:, fresh].astype(self._dtype, copy=False))
        h = self._absorb(operator(self._Z[:, fresh].astype(self._dtype, copy=False)))
        if self.held < used + count:
            raise ConvergenceError("GMRES broke down: the matrix is singular.")
        h = self._Q.conj().T @ h
        rotation, h[used:] = np.linalg.qr(h[used:], "complete")
        self._Q[:, used:] = self._Q[:, used:] @ rotation
        self._R = np.hstack([np.pad(self._R, ((0, count), (0, 0))), h[: used + count]])

    def _absorb(self, w: NDArray) -> NDArray:
        """Extend V to span a block, and return the block's coordinates."""
        unit = norms(self.comm, w).max() or 1  # single precision has a narrow range, too
        if not np.isfinite(unit):
            raise ConvergenceError("GMRES met values that are not finite.")
        w = np.divide(w, unit, out=np.empty(w.shape, self._V.dtype, order="F"))
        old = self._coordinates(w)
        self._subtract(w, old)
        fresh, new = self._orthonormalised(w, self._round_off.nothing)
        # Whatever cancels magnifies V's own round-off, so that this compounds from step to step.
        again = self._coordinates(fresh) if new.size else new
        if abs(again).max(initial=0) > self._round_off.orthogonal:
            self._subtract(fresh, again)
            fresh, factor = self._orthonormalised(fresh, 1e-3)
            old, new = old + again @ new, factor @ new
        self._V[:, self.held : self.held + len(new)] = fresh
        self._Q = scipy.linalg.block_diag(self._Q, np.eye(len(new), dtype=self._dtype))
        return unit * np.vstack([old, new], dtype=self._dtype)

    def _coordinates(self, w: NDArray) -> NDArray:
        """Return Vᴴ w."""
        V, gemm = self._V[:, : self.held], scipy.linalg.get_blas_funcs("gemm", [w])
        return self.comm.allreduce(gemm(1, V, w, trans_a=2) if V.size else V.T @ w)

    def _subtract(self, w: NDArray, coordinates: NDArray) -> None:
        """Subtract V times some coordinates from a block, in place."""
        V, gemm = self._V[:, : self.held], scipy.linalg.get_blas_funcs("gemm", [w])
        if V.size:
            w[:] = gemm(-1, V, coordinates, 1, w, overwrite_c=True)

    def _orthonormalised(self, w: NDArray, negligible: float) -> tuple[NDArray, NDArray]:
        """Return U and S with w = U S and UᴴU = I, without directions smaller than `negligible`."""
        comm = self.comm
        squares, vectors = np.linalg.eigh(inner(comm, w, w))
        if squares[0] > max(self._round_off.by_gram * squares[-1], negligible**2):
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
    return (weights.T.astype(vectors.dtype) @ vectors.T).T


def _first_columns(vectors: NDArray, count: int) -> NDArray:
    """Return an array of the same shape, of which only these columns have been written."""
    fresh = np.empty_like(vectors)
    fresh[:, :count] = vectors[:, :count]
    return fresh
