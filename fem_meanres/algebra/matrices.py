"""Move between PETSc matrices and *rows*: a SciPy array of a rank's rows, with global columns."""

from collections.abc import Callable, Sequence
from copy import copy

import numpy as np
from mpi4py import MPI
from numpy.typing import NDArray
from petsc4py import PETSc
from scipy import sparse

from fem_meanres.algebra.space import Space, joined, offset

type Rows = sparse.csr_array
type Action = Callable[[NDArray], NDArray]


def to_petsc(comm: MPI.Comm, rows: Rows, local_columns: int | None = None) -> PETSc.Mat:
    """Copy rows into a PETSc matrix, square unless `local_columns` is given."""
    height, width = rows.shape
    rows = rows if rows.has_sorted_indices else rows.sorted_indices()
    sizes = (height, None), (height if local_columns is None else local_columns, width)
    csr = rows.indptr.astype(PETSc.IntType), rows.indices.astype(PETSc.IntType), rows.data
    matrix = PETSc.Mat().create(comm)
    matrix.setSizes(sizes)
    matrix.setType(PETSc.Mat.Type.AIJ)
    matrix.setPreallocationCSR(csr)
    matrix.assemble()
    return matrix


def rows_of(matrix: PETSc.Mat) -> Rows:
    """Copy this rank's rows out of a PETSc matrix, as real numbers if they all are."""
    indptr, indices, values = matrix.getValuesCSR()
    if not matrix.comm.tompi4py().allreduce(bool(values.imag.any()), MPI.LOR):
        values = values.real.copy()
    shape = matrix.getLocalSize()[0], matrix.getSize()[1]
    return sparse.csr_array((values, indices, indptr), shape=shape)


def whole_matrix(matrix: PETSc.Mat, rows: Space, columns: Space) -> sparse.csr_array:
    """Return all of a matrix on every rank, in the order of the spaces' labels."""
    stacked = sparse.vstack(rows.comm.allgather(rows_of(matrix)), format="coo")
    places = rows.labels_of(stacked.row), columns.labels_of(stacked.col)
    return sparse.csr_array((stacked.data, places), shape=stacked.shape)


def identity_rows(comm: MPI.Comm, diagonal: NDArray) -> Rows:
    """Return the rows of the diagonal matrix with these local entries, zeros left out."""
    first, size = offset(comm, len(diagonal)), comm.allreduce(len(diagonal))
    local = np.flatnonzero(diagonal)
    entries = diagonal[local].astype(float), (local, first + local)
    return sparse.csr_array(entries, shape=(len(diagonal), size))


def on_one_pattern(matrices: Sequence[Rows]) -> list[Rows]:
    """Return the same matrices stored on the union of their sparsity patterns."""
    first = matrices[0]
    if all(_same_pattern(first, other) for other in matrices[1:]):
        return [with_values(first, matrix.data) for matrix in matrices]
    union: Rows = sum(with_values(matrix, np.ones(matrix.nnz)) for matrix in matrices)
    union.sort_indices()
    keys = _keys(union)
    aligned = []
    for matrix in matrices:
        values = np.zeros(len(keys), matrix.dtype)
        values[np.searchsorted(keys, _keys(matrix))] = matrix.data
        aligned.append(with_values(union, values))
    return aligned


def with_values(pattern: Rows, values: NDArray) -> Rows:
    """Return a matrix with these values that shares the index arrays of `pattern`."""
    matrix = copy(pattern)  # SciPy's constructor would copy values that are part of a larger array
    matrix.data = values
    return matrix


def restricted(comm: MPI.Comm, matrix: Rows, kept: NDArray[np.bool_]) -> Rows:
    """Return the part of a square matrix that links the entries where `kept` holds."""
    return matrix[kept][:, joined(comm, kept)]


def _same_pattern(a: Rows, b: Rows) -> bool:
    return np.array_equal(a.indptr, b.indptr) and np.array_equal(a.indices, b.indices)


def _keys(rows: Rows) -> NDArray[np.int64]:
    starts = np.arange(rows.shape[0], dtype=np.int64) * rows.shape[1]
    return np.repeat(starts, np.diff(rows.indptr)) + rows.indices


def multiply(matrix: PETSc.Mat, block: NDArray, adjoint: bool = False) -> NDArray[np.complex128]:
    """Return the product of a matrix, or of its conjugate transpose, with a vector or block."""
    x, y = matrix.createVecs()[:: -1 if adjoint else 1]
    columns = block[:, None] if block.ndim == 1 else block
    result = np.empty((y.getLocalSize(), columns.shape[1]), complex, order="F")
    for j, column in enumerate(columns.T):
        x.array[:] = column
        (matrix.multHermitian if adjoint else matrix.mult)(x, y)
        result[:, j] = y.array_r
    x.destroy()
    y.destroy()
    return result[:, 0] if block.ndim == 1 else result


class _Context:
    """A linear function of blocks, as the context of a PETSc matrix."""

    def __init__(self, action: Action) -> None:
        self._action = action

    def mult(self, _: object, x: PETSc.Vec, y: PETSc.Vec) -> None:
        y.array[:] = self._action(x.array_r[:, None])[:, 0]


def shell(space: Space, action: Action) -> PETSc.Mat:
    """Present a linear function of blocks as a square PETSc matrix."""
    sizes = space.local_size, space.size
    return PETSc.Mat().createPython((sizes, sizes), _Context(action), comm=space.comm).setUp()
