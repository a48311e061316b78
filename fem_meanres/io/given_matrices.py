"""Take a user's matrices and vectors in any form, check them, and hold each whole on every rank."""

import os
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from mpi4py import MPI
from petsc4py import PETSc
from scipy import sparse

from fem_meanres.algebra.matrices import rows_of, with_values
from fem_meanres.algebra.space import joined
from fem_meanres.errors import InputError
from fem_meanres.io.matrix_files.formats import read_matrix
from fem_meanres.parallel import together

type Matrix = Any
"""A SciPy or NumPy array that every rank holds whole, a PETSc Mat or Vec, or a file's path."""

_ASYMMETRY = 1e-6  # what assembly in single precision leaves, with a margin
_ROUND_OFF = 1e-14  # of the largest entry that is no penalty
PENALTY = 1e20  # no graded mesh spreads a mass matrix so far, and FreeFEM's 1e30 is well beyond


@dataclass(frozen=True)
class GivenPorts:
    """B, C, M_f and M_y, of sizes that fit one another."""

    input: sparse.csr_array
    output: sparse.csr_array
    input_weight: sparse.csr_array
    output_weight: sparse.csr_array


def given_ports(
    comm: MPI.Comm,
    size: int,
    input: Matrix,
    output: Matrix,
    input_weight: Matrix,
    output_weight: Matrix,
) -> GivenPorts:
    """Check the ports of a system with `size` unknowns. Those that are None are the identity."""
    B = C = sparse.eye_array(size, format="csr")
    if input is not None:
        B = whole("input", input, comm)
        B = sized("input", B.T.tocsr() if B.shape == (1, size) else B, size, None)
    if output is not None:
        C = whole("output", output, comm)
        C = sized("output", C.T.tocsr() if C.shape == (size, 1) else C, None, size)
    M_f = square_or_diagonal("input_weight", input_weight, B.shape[1], comm)
    M_y = square_or_diagonal("output_weight", output_weight, C.shape[0], comm)
    _check_weight("input_weight", M_f, definite=True)
    _check_weight("output_weight", M_y, definite=False)
    return GivenPorts(B, C, M_f, M_y)


def square_or_diagonal(name: str, given: Matrix, size: int, comm: MPI.Comm) -> sparse.csr_array:
    """Return a mass or a weight: the identity for None, and a diagonal matrix for a vector."""
    if given is None:
        return sparse.eye_array(size, format="csr")
    matrix = whole(name, given, comm)
    if matrix.shape in ((size, 1), (1, size)):
        return sparse.diags_array(matrix.toarray().ravel(), format="csr")
    return sized(name, matrix, size, size)


def whole(name: str, given: Matrix, comm: MPI.Comm) -> sparse.csr_array:
    """Return a copy that is real if all its entries are. A vector becomes a column."""
    if isinstance(given, PETSc.Mat | PETSc.Vec):
        given = _gathered(name, given)

    def converted() -> sparse.csr_array:
        if isinstance(given, str | os.PathLike):
            matrix = read_matrix(Path(given))
        else:
            matrix = _from_array(name, given)
        if not np.isfinite(matrix.data).all():
            raise InputError(f"`{name}` holds NaN or infinite values. Export it again.")
        matrix.sum_duplicates()
        return matrix if matrix.data.imag.any() else with_values(matrix, matrix.data.real.copy())

    return together(comm, converted)


def is_one_matrix(given: Any) -> bool:
    """Tell a matrix, or its file, from a list of matrices."""
    if isinstance(given, str | os.PathLike | PETSc.Mat) or sparse.issparse(given):
        return True
    if isinstance(given, list | tuple) and given:  # a matrix is a list of rows of numbers
        row = given[0]
        is_row = isinstance(row, list | tuple) or (isinstance(row, np.ndarray) and row.ndim == 1)
        return is_row and all(isinstance(entry, int | float | complex | np.number) for entry in row)
    return isinstance(given, np.ndarray) and given.ndim == 2


def sized(
    name: str, matrix: sparse.csr_array, rows: int | None, columns: int | None
) -> sparse.csr_array:
    """Return the matrix if it has these rows and columns; None stands for any number."""
    expected = rows or matrix.shape[0], columns or matrix.shape[1]
    if matrix.shape != expected:
        raise InputError(
            f"`{name}` is {matrix.shape[0]} × {matrix.shape[1]}, but the other matrices need it to "
            f"be {expected[0]} × {expected[1]}. Export them all from one discretisation."
        )
    return matrix


def _gathered(name: str, given: PETSc.Mat | PETSc.Vec) -> Any:
    if not given or not given.getType() or not getattr(given, "assembled", True):
        raise InputError(f"`{name}` is a PETSc object with no entries yet. Assemble it first.")
    comm = given.comm.tompi4py()
    if isinstance(given, PETSc.Vec):
        return joined(comm, given.array_r)
    return sparse.vstack(comm.allgather(rows_of(given.convert("aij", PETSc.Mat()))))


def _from_array(name: str, given: Any) -> sparse.csr_array:
    try:
        array = given if sparse.issparse(given) else np.asarray(given)
        if array.ndim in (1, 2) and 0 not in array.shape:
            columns = array.reshape(-1, 1) if array.ndim == 1 else array
            number = complex if array.dtype.kind in "cO" else float
            return sparse.csr_array(columns.astype(number), copy=True)
    except (TypeError, ValueError):
        pass
    raise InputError(
        f"`{name}` must be a two-dimensional matrix of numbers, a vector, or a file's path."
    )


def _check_weight(name: str, matrix: sparse.csr_array, definite: bool) -> None:
    """Check the symmetry, the diagonal and the 2 × 2 minors: a full proof would take factors.

    Entry (i, j) is measured by √(aᵢᵢ aⱼⱼ), so neither units nor a huge entry elsewhere matter.
    But a row that the norm leaves out may hold the round-off of the others.
    """

    def refuse(fault: str) -> InputError:
        kind = "definite" if definite else "semi-definite"
        return InputError(
            f"`{name}` defines a norm, so it must be Hermitian and positive {kind}, but {fault} "
            "(counting from 0)."
        )

    diagonal = matrix.diagonal().real
    if (wrong := diagonal <= 0 if definite else diagonal < 0).any():
        raise refuse(f"entry {wrong.argmax()} of its diagonal is {diagonal[wrong.argmax()]:g}")
    positive = diagonal[diagonal > 0]
    typical = np.quantile(positive, 0.5, method="higher") if positive.size else 0
    largest = positive[positive < PENALTY * typical].max(initial=0)
    for part, limit, fault in (
        (matrix - matrix.conj().T, _ASYMMETRY, "differs from its mirror image"),
        (matrix, 1.0005, "is too large for the diagonal"),
    ):
        sizes = abs(part).tocoo()
        first, second = diagonal[sizes.row], diagonal[sizes.col]
        round_off = _ROUND_OFF * np.maximum(largest, np.maximum(first, second))
        if (wrong := sizes.data > limit * np.sqrt(first) * np.sqrt(second) + round_off).any():
            raise refuse(f"entry ({sizes.row[wrong][0]}, {sizes.col[wrong][0]}) {fault}")
