"""PETSc's binary files of matrices and vectors, from and for any build.

A file is big-endian: a header, a sparse matrix's row lengths and column indices, then the values.
It does not record their type, so PETSc itself loads only the files of a build like its own.
"""

from typing import IO, Any

import numpy as np
from mpi4py import MPI
from numpy.typing import NDArray
from petsc4py import PETSc
from scipy import sparse

from fem_meanres.errors import InputError
from fem_meanres.io.matrix_files.limits import check_indices, check_limits, size_of
from fem_meanres.io.matrix_files.petsc_scalars import (
    are_round_doubles,
    has_many_imaginary_parts,
    looks_quadruple,
    odds_of_single_complex,
)
from fem_meanres.log import logger

SCALARS = {"float64": ">f8", "complex128": ">c16", "float32": ">f4", "complex64": ">c8"}
INDEX_BITS = 8 * np.dtype(PETSc.IntType).itemsize

_MATRIX, _VECTOR = 1211216, 1211214  # the number that opens the file, as wide as the indices
# Odds, in bits, that values of eight bytes are complex singles. Real doubles are far commoner, so
# they are presumed, with a warning, until the odds against them are 2000 to 1.
_POSSIBLE, _LIKELY, _CERTAIN = 2, 11, 40


def is_petsc(start: bytes) -> bool:
    """Tell whether a file that starts so is a PETSc matrix or vector."""
    return _index_width(start) is not None


def read_petsc(file: IO[bytes], scalars: str | None = None) -> Any:
    """Read a matrix or a vector. Without `scalars`, tell their type from the size and the bytes."""
    start = file.read(32)
    if (width := _index_width(start)) is None:
        raise InputError(
            "it is not a PETSc binary matrix or vector. Write it with MatView or VecView and a "
            "binary viewer, or give it the suffix of its format, such as .mtx or .npz."
        )
    index = f">i{width}"
    if int.from_bytes(start[:width]) == _VECTOR:
        header, m, n, count = 2, int(np.frombuffer(start, index, 2)[1]), 1, -1
    else:
        header, (_, m, n, count) = 4, np.frombuffer(start, index, 4).tolist()
    dense = count == -1
    count = m * n if dense else count
    check_limits((m, n), count)
    values = _values(file, width * (header if dense else header + m + count), count, scalars)
    if dense:
        return values.reshape(m, n)
    file.seek(header * width)
    lengths, columns = np.fromfile(file, index, m), np.fromfile(file, index, count)
    if lengths.min() < 0 or lengths.max() > count or lengths.sum() != count:
        raise ValueError(f"the lengths of its rows do not add up to its {count:,} entries")
    check_indices(columns, n, 0, "column")
    pointers = np.r_[0, lengths.cumsum()].astype(np.int32)
    return sparse.csr_array((values, columns.astype(np.int32), pointers), shape=(m, n))


def write_petsc(
    file: IO[bytes],
    matrix: sparse.csr_array,
    scalars: str | None = None,
    index_bits: int = INDEX_BITS,
) -> None:
    """Write for a build with these scalars: by default doubles, real if the matrix is."""
    dtype = np.dtype(SCALARS[scalars or _natural_scalars(matrix)])
    if dtype.kind == "f" and matrix.data.imag.any():
        raise InputError(f"the matrix is complex, and cannot be written as {scalars}.")
    with np.errstate(over="ignore"):
        values = (matrix.data.real if dtype.kind == "f" else matrix.data).astype(dtype)
    if not np.isfinite(values).all():
        raise InputError(
            f"an entry of {abs(matrix.data).max():g} is too large for {scalars}. Use double "
            "precision, or other units."
        )
    for part in [_MATRIX, *matrix.shape, matrix.nnz], np.diff(matrix.indptr), matrix.indices:
        file.write(np.asarray(part, dtype=f">i{index_bits // 8}").data)
    file.write(values.data)


def _natural_scalars(matrix: sparse.csr_array) -> str:
    """Return the narrowest scalars that hold a matrix exactly."""
    return "complex128" if matrix.data.imag.any() else "float64"


def _index_width(start: bytes) -> int | None:
    return next((w for w in (4, 8) if int.from_bytes(start[:w]) in (_MATRIX, _VECTOR)), None)


def _values(file: IO[bytes], first: int, count: int, scalars: str | None) -> NDArray:
    """Read the `count` values that start at byte `first` and end the file."""
    if scalars is not None and scalars not in SCALARS:
        raise InputError(f"after the colon must come one of {', '.join(SCALARS)}, not {scalars!r}.")
    length = size_of(file) - first
    sizes = {name: count * np.dtype(SCALARS[name]).itemsize for name in SCALARS}
    for size in sizes.values():  # a matrix and its right-hand side can add up to another's size
        file.seek(first + size)
        if size < length and is_petsc(file.read(8)):
            raise InputError("it holds more than one object. Write each to a file of its own.")
    allowed = [scalars] if scalars else list(SCALARS)
    fitting = [name for name in allowed if sizes[name] == length]
    if not fitting:
        needs = ", ".join(f"{first + sizes[name]:,} as {name}" for name in allowed)
        raise InputError(
            f"it has {first + length:,} bytes, but its matrix takes {needs}. It is cut short, or "
            "has other scalars: export it again."
        )
    file.seek(first)
    data = file.read(length)
    if scalars is None and count:
        scalars = _evident_scalars(file.name, data, fitting)
    values = np.frombuffer(data, SCALARS[scalars or fitting[0]])
    with np.errstate(invalid="ignore"):  # NaN is reported later, with its place
        return values.astype(complex) if values.imag.any() else values.real.astype(float)


def _evident_scalars(name: str, data: bytes, fitting: list[str]) -> str:
    if fitting == ["complex128"] and looks_quadruple(data):
        raise InputError(
            "its values seem to be of quadruple precision, which cannot be read. Export it in "
            "double precision, or if it is complex, add ':complex128' to the file's name."
        )
    if len(fitting) == 1:
        return fitting[0]
    odds = odds_of_single_complex(data)
    if odds > _CERTAIN and has_many_imaginary_parts(data):
        return "complex64"
    if odds > _POSSIBLE:
        doubles, singles = (
            ", ".join(f"{value:.4g}" for value in np.frombuffer(data[:32], SCALARS[scalars]))
            for scalars in ("float64", "complex64")
        )
        doubt = (
            f"PETSc does not record its scalars, and the values begin {doubles} if real doubles, "
            f"or {singles} if complex singles. Say which: add ':float64' or ':complex64' to the "
            "file's name."
        )
        if odds > _LIKELY and not are_round_doubles(data):
            raise InputError(doubt)
        if MPI.COMM_WORLD.rank == 0:
            logger.warning(f"{name} is read as real doubles. {doubt}")
    return "float64"
