"""Products of sparse matrices with blocks of vectors, in the matrices' own precision.

Complex PETSc stores a real matrix as complex, which doubles its memory and the work of a
product. The products that the iterative solvers repeat are therefore taken on each rank's rows,
after an exchange of the entries that other ranks own, which PETSc's star forest carries out.
"""

from collections.abc import Callable
from functools import cache, partial

import numpy as np
from mpi4py import MPI
from numpy.typing import NDArray
from petsc4py import PETSc
from scipy import sparse

from fem_meanres.algebra.matrices import Rows, with_values
from fem_meanres.algebra.products import product

type Operator = Callable[[NDArray, bool], NDArray]
"""A linear function of a block. Its second argument asks for the adjoint."""


class Halo:
    """The exchange that products with matrices of one sparsity pattern need.

    They are square, unless `local_columns` says how many of the columns this rank owns.
    """

    def __init__(self, comm: MPI.Comm, pattern: Rows, local_columns: int | None = None) -> None:
        self.comm, self._owned = comm, pattern.shape[0] if local_columns is None else local_columns
        starts = np.cumsum([0, *comm.allgather(self._owned)])
        columns = pattern.indices - starts[comm.rank]
        foreign = (columns < 0) | (columns >= self._owned)
        ghosts, places = np.unique(pattern.indices[foreign], return_inverse=True)
        columns[foreign] = self._owned + places
        self._forest = None if comm.size == 1 else _star_forest(comm, starts, ghosts)
        indices = pattern.indices if comm.size == 1 else columns.astype(pattern.indices.dtype)
        shape = pattern.shape[0], self._owned + len(ghosts)
        self._pattern = sparse.csr_array((pattern.data, indices, pattern.indptr), shape=shape)

    def matrix(self, values: NDArray) -> sparse.csr_array:
        """Return the local matrix that has these values on the pattern."""
        return with_values(self._pattern, values)

    def multiply(self, matrix: sparse.csr_array, x: NDArray, adjoint: bool = False) -> NDArray:
        """Multiply a block by a matrix from `matrix`, or by its conjugate transpose."""
        if not x.shape[1]:
            return np.zeros((self._owned if adjoint else matrix.shape[0], 0), x.dtype)
        if self._forest is None:
            return product(matrix, x, adjoint)
        if adjoint:
            y = np.ascontiguousarray(product(matrix, x, True))
            own, ghosts = y[: self._owned], y[self._owned :]
            self._forest.reduceBegin(unit := _row_type(y), ghosts, own, MPI.SUM)
            self._forest.reduceEnd(unit, ghosts, own, MPI.SUM)
            return own
        whole = np.empty((matrix.shape[1], x.shape[1]), np.result_type(x, float))
        own, ghosts = whole[: self._owned], whole[self._owned :]
        own[:] = x
        self._forest.bcastBegin(unit := _row_type(whole), own, ghosts, MPI.REPLACE)
        self._forest.bcastEnd(unit, own, ghosts, MPI.REPLACE)
        return product(matrix, whole, False)


def _star_forest(comm: MPI.Comm, starts: NDArray, ghosts: NDArray) -> PETSc.SF:
    """Link each ghost, given by its global index, to its place on the rank that owns it."""
    owners = np.searchsorted(starts, ghosts, side="right") - 1
    places = np.column_stack([owners, ghosts - starts[owners]]).astype(PETSc.IntType)
    forest = PETSc.SF().create(comm)
    forest.setGraph(starts[comm.rank + 1] - starts[comm.rank], None, places.ravel())
    forest.setUp()
    return forest


def _row_type(block: NDArray) -> MPI.Datatype:
    """Return the MPI type of one row, so that all the columns travel in one message."""
    return _doubles(block.shape[1] * block.itemsize // 8)


@cache
def _doubles(count: int) -> MPI.Datatype:
    """PETSc can add up a run of doubles, but does not know a run of one as such."""
    return MPI.DOUBLE if count == 1 else MPI.DOUBLE.Create_contiguous(count).Commit()


def multiplier(comm: MPI.Comm, rows: Rows, local_columns: int | None = None) -> Operator:
    """Return the function that multiplies a block by a matrix, or by its adjoint."""
    halo = Halo(comm, rows, local_columns)
    return partial(halo.multiply, halo.matrix(rows.data))
