"""Flexible block GMRES, which ends on a true residual and remembers its earlier solves.

PETSc's GMRES takes one right-hand side at a time, and begins each from nothing. The preconditioner
may be inexact, as single-precision factors are.
"""

from dataclasses import dataclass, replace

import numpy as np
from mpi4py import MPI
from numpy.typing import NDArray

from fem_meanres.algebra.krylov import KrylovSpace
from fem_meanres.algebra.matrices import Action
from fem_meanres.algebra.space import norms
from fem_meanres.errors import ConvergenceError

_MAX_CYCLES = 20
_LOOSE = 5e-5  # a tolerance above this leaves room for the round-off of a single-precision basis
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


class Gmres:
    """Solves with one operator. It restarts whenever `capacity` Krylov vectors are held.

    The first `recycled` directions that it finds serve all its later solves. With `single` it
    holds them in single precision, and their basis too if the first solve is loose.
    """

    def __init__(
        self,
        comm: MPI.Comm,
        operator: Action,
        preconditioner: Action,
        capacity: int,
        recycled: int = 0,
        single: bool = False,
    ) -> None:
        self._comm, self._operator, self._preconditioner = comm, operator, preconditioner
        self._capacity, self._recycled, self._single = capacity, recycled, single
        self._space: KrylovSpace | None = None

    def solve(self, b: NDArray, tolerance: float) -> Solution:
        """Solve A x = b for a block."""
        sizes = norms(self._comm, b)
        if not np.isfinite(sizes).all():
            raise ConvergenceError("A right-hand side holds values that are not finite.")
        sizes[sizes == 0] = 1
        b = b / sizes
        x, r, left, iterations = np.zeros_like(b), b, np.inf, 0
        for _ in range(_MAX_CYCLES):
            correction, steps = self._cycle(r, 0.9 * tolerance)
            x += correction
            iterations += steps
            r = b - self._operator(x)
            before, left = left, float(norms(self._comm, r).max())
            if left <= tolerance:
                return Solution(x * sizes, left, iterations, r * sizes)
            if not left < 0.9 * before:
                if not self._recycled:
                    break
                self._space, self._recycled = None, 0  # they may be what stands in the way
        raise ConvergenceError(
            f"GMRES stopped at a relative residual of {left:.1e}, above {tolerance:.1e}, after "
            f"{iterations} steps with room for {self._capacity} vectors."
        )

    def _cycle(self, r: NDArray, tolerance: float) -> tuple[NDArray, int]:
        space, self._space = self._space, None  # a cycle that raises leaves no space half built
        least = self._recycled + 4 * r.shape[1]
        if space is None or space.capacity < least:
            single = np.complex64 if np.iscomplexobj(r) else np.float32
            directions = single if self._single else r.dtype
            stored = directions if tolerance > _LOOSE else r.dtype, directions
            space = KrylovSpace(self._comm, len(r), max(self._capacity, least), r.dtype, stored)
        before = space.used
        x = space.minimise(self._operator, self._preconditioner, r, tolerance)
        steps = space.used - before
        if self._recycled:
            space.keep(self._recycled)
            self._space = space
        return x, steps


def gmres(
    comm: MPI.Comm,
    operator: Action,
    preconditioner: Action,
    b: NDArray,
    tolerance: float,
    capacity: int,
) -> Solution:
    """Solve A x = b for one block."""
    return Gmres(comm, operator, preconditioner, capacity).solve(b, tolerance)


class BalancedGmres:
    """A `Gmres` in which large rows cannot hide the residual of small ones.

    `weights` is a column of factors that balance the rows. The plain residual decides for as long
    as it can be trusted, and from then on the weighted one does.
    """

    def __init__(
        self,
        comm: MPI.Comm,
        operator: Action,
        preconditioner: Action,
        weights: NDArray,
        capacity: int,
        recycled: int = 0,
        single: bool = False,
    ) -> None:
        self._comm, self._weights, sizes = comm, weights, (capacity, recycled, single)
        largest = comm.allreduce(weights.max(initial=0), MPI.MAX)
        is_even = largest < _SPREAD * comm.allreduce(weights.min(initial=np.inf), MPI.MIN)
        self._plain = Gmres(comm, operator, preconditioner, *sizes) if is_even else None
        self._weighted = Gmres(
            comm, lambda x: weights * operator(x), lambda v: preconditioner(v / weights), *sizes
        )

    def solve(self, b: NDArray, tolerance: float) -> Solution:
        comm, weights, spent = self._comm, self._weights, 0
        if self._plain is not None:
            plain = self._plain.solve(b, tolerance)
            allowed = _HIDDEN * tolerance * norms(comm, weights * b)
            if (norms(comm, weights * plain.left) <= allowed).all():
                return plain
            self._plain, spent = None, plain.iterations
        found = self._weighted.solve(weights * b, tolerance)
        return replace(found, iterations=spent + found.iterations, left=found.left / weights)
