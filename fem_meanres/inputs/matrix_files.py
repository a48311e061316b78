"""Sparse matrices in the files that other solvers write: SciPy, Matrix Market and PETSc binary."""

import contextlib
import gzip
import io
import itertools
import math
import os
import tokenize
import uuid
import warnings
import zipfile
import zlib
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import IO, Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from petsc4py import PETSc
from scipy import sparse

from fem_meanres.errors import InputError
from fem_meanres.inputs.text import checked_size, evident_encoding

MAX_DIMENSION = 100_000_000
MAX_ENTRIES = 1_000_000_000
MAX_FILE_BYTES = 64 * 2**30

_PETSC_MATRIX = 1211216  # the number that opens the file, as wide as the indices
_MARKET_VALUES = {"real": 1, "double": 1, "integer": 1, "complex": 2, "pattern": 0}
_MARKET_MIRRORS = {"symmetric": np.positive, "skew-symmetric": np.negative, "hermitian": np.conj}
_DAMAGE = (  # what NumPy, SciPy and the decompressors raise on a damaged file
    *(ValueError, TypeError, LookupError, ArithmeticError, AttributeError, RuntimeError),
    *(EOFError, OSError, SyntaxError, tokenize.TokenError, zipfile.BadZipFile, zlib.error),
)


class _Format(NamedTuple):
    read: Callable[[IO[bytes]], Any]
    write: Callable[[IO[bytes], sparse.csr_array], None]


def read_matrix(path: Path) -> sparse.csr_array:
    """Read a matrix of float64 or complex128. The file's suffix gives its format.

    `.npz` is SciPy's sparse format or one dense array, and `.npy` a dense array; `.mtx` and
    `.mtx.gz` are Matrix Market; `.petsc`, `.dat` and `.bin` are PETSc binary, from any build in
    double precision. Entries given twice add up.
    """
    if checked_size(path, MAX_FILE_BYTES) == 0:
        raise InputError(f"{path} is empty. Export the matrix again.")
    try:
        with path.open("rb") as file:
            return _checked(_format_of(path).read(file))
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    except PermissionError as error:
        raise InputError(f"{path} cannot be read: {error.strerror}. Check its access.") from None
    except MemoryError:
        raise InputError(f"{path} does not fit in memory. Use a machine with more.") from None
    except _DAMAGE as error:
        raise InputError(
            f"{path} is damaged, cut short, or not in the format of its suffix ({error}). "
            "Copy or export it again."
        ) from None


def write_matrix(path: Path, matrix: Any) -> None:
    """Write a sparse or dense matrix exactly, in the format of the suffix (see `read_matrix`).

    A failure leaves any earlier file as it was. PETSc files have complex scalars.
    """
    partial = path.with_name(f".{uuid.uuid4().hex}.partial")
    try:
        with partial.open("wb") as file:
            _format_of(path).write(file, _checked(matrix))
            file.flush()
            os.fsync(file.fileno())
        partial.replace(path)
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    except OSError as error:
        raise InputError(
            f"{path} cannot be written: {error.strerror or error}. "
            "Choose a folder that exists, that you may write to and that has room."
        ) from None
    finally:
        with contextlib.suppress(OSError):
            partial.unlink()


def _format_of(path: Path) -> _Format:
    petsc = _Format(_read_petsc, _write_petsc)
    formats = {
        ".npz": _Format(_read_npz, sparse.save_npz),
        ".npy": _Format(_read_npy, _write_npy),
        ".mtx": _Format(_read_market, _write_market),
        ".mtx.gz": _Format(_read_market, _write_compressed_market),
    } | dict.fromkeys([".petsc", ".dat", ".bin"], petsc)
    for suffix, found in formats.items():
        if path.name.lower().endswith(suffix):
            return found
    raise InputError(f"the suffix names no matrix format. Use one of {', '.join(formats)}.")


def _checked(given: Any) -> sparse.csr_array:
    """Return a copy in canonical form, after checking the indices and values."""
    given = given if sparse.issparse(given) else np.asarray(given)
    given = given.reshape(-1, 1) if given.ndim == 1 else given
    if given.ndim != 2 or given.dtype.kind not in "biufc":
        raise InputError(
            f"an array of {given.dtype} with shape {given.shape} is not a matrix. "
            "Give numbers in two dimensions; one column has the shape (n, 1)."
        )
    _check_limits(given.shape, given.size)
    given = given.astype(complex if given.dtype.kind == "c" else float, copy=False)
    matrix = sparse.csr_array(given, copy=True)
    matrix.sum_duplicates()
    if not np.isfinite(matrix.data).all():
        first = np.isfinite(matrix.data).argmin()
        row = np.searchsorted(matrix.indptr, first, side="right")
        raise InputError(
            f"row {row}, column {matrix.indices[first] + 1} (counting from 1) holds "
            f"{matrix.data[first]}. Every entry must be finite: check the code that made it."
        )
    return matrix


def _check_limits(shape: tuple[int, ...], entries: int) -> None:
    size = " × ".join(f"{length:,}" for length in shape)
    if min(*shape, entries + 1) < 1:
        raise InputError(f"a matrix cannot be {size} with {entries:,} entries. Export it again.")
    if max(shape) > MAX_DIMENSION or entries > MAX_ENTRIES:
        raise InputError(
            f"the matrix is {size} with {entries:,} entries, and the limits are {MAX_DIMENSION:,} "
            f"rows or columns and {MAX_ENTRIES:,} entries. If it is dense, use a sparse format."
        )


def _check_indices(indices: NDArray, count: int, first: int, kind: str) -> None:
    outside = (indices < first) | (indices >= first + count) | (indices % 1 != 0)
    if outside.any():
        entry = outside.argmax()
        raise InputError(
            f"entry {entry + 1} has the {kind} index {indices[entry]:.12g}, outside the whole "
            f"numbers {first} to {first + count - 1}. This format counts from {first}: correct "
            "the indices or the size."
        )


def _size_of(file: IO[bytes]) -> int:
    return os.fstat(file.fileno()).st_size


# NumPy and SciPy


def _check_array_header(file: IO[bytes], size: int) -> None:
    old = np.lib.format.read_magic(file) == (1, 0)
    read = np.lib.format.read_array_header_1_0 if old else np.lib.format.read_array_header_2_0
    shape, _, dtype = read(file)
    if dtype.hasobject:
        raise InputError(
            "it holds pickled objects, which are never loaded because they can run code. "
            "Save a sparse matrix with scipy.sparse.save_npz."
        )
    if (entries := math.prod(shape)) > MAX_ENTRIES:
        _check_limits(shape, entries)
    if entries * dtype.itemsize > size - file.tell():
        raise EOFError(f"an array of shape {shape} has only {size - file.tell():,} bytes")


def _read_npy(file: IO[bytes]) -> NDArray:
    _check_array_header(file, _size_of(file))
    file.seek(0)
    return np.load(file, allow_pickle=False)


def _write_npy(file: IO[bytes], matrix: sparse.csr_array) -> None:
    _check_limits(matrix.shape, math.prod(matrix.shape))
    np.save(file, matrix.toarray(), allow_pickle=False)


def _read_npz(file: IO[bytes]) -> Any:
    with zipfile.ZipFile(file) as archive:
        for member in archive.infolist():
            with archive.open(member) as array:
                _check_array_header(array, member.file_size)
    file.seek(0)
    with np.load(file, allow_pickle=False) as arrays:
        if len(arrays) == 1:
            return arrays[arrays.files[0]]
        if not {"format", "shape"} <= set(arrays):
            raise InputError(
                f"it holds the arrays {arrays.files}, not one matrix. "
                "Save each matrix to a file of its own with scipy.sparse.save_npz."
            )
        _check_limits(tuple(arrays["shape"].tolist()), 0)
    file.seek(0)
    matrix = sparse.load_npz(file)
    if hasattr(matrix, "indptr"):  # SciPy's compiled code trusts the indices of these formats
        if (np.diff(matrix.indptr) < 0).any():
            raise ValueError("its index pointers decrease")
        matrix.check_format(full_check=True)
    return matrix


# Matrix Market. SciPy's reader is not used, because it takes 1,5 and 1.5D+02 for 1 and 1.5.


class _Lines:
    """The lines of numbers in a Matrix Market file, which remember the last one given out."""

    def __init__(self, text: IO[str]) -> None:
        self._text, self._number, self._line = text, 1, ""

    def __iter__(self) -> Iterator[str]:
        while line := self._text.readline(2**20):
            self._number, self._line = self._number + 1, line
            if numbers := line.partition("%")[0].strip():
                yield numbers.lower().replace(",", ".").replace("d", "e").replace("−", "-")

    def table(self, rows: int, columns: int, dtype: type) -> NDArray:
        """Read up to `rows` more lines."""
        lines = itertools.islice(self, rows)
        try:
            with warnings.catch_warnings(action="ignore"):  # NumPy warns when there are none
                fields = np.dtype([("numbers", dtype, (columns,))])
                return np.loadtxt(lines, fields, comments=None, ndmin=1)["numbers"]
        except ValueError:
            raise InputError(
                f"line {self._number} is '{self._line.strip():.60}', and should be {columns} "
                "numbers separated by blanks. Correct it; the file may be cut short."
            ) from None


def _read_market(file: IO[bytes]) -> sparse.coo_array:
    compressed = file.read(2) == b"\x1f\x8b"
    file.seek(0)
    stream: Any = gzip.GzipFile(fileobj=file) if compressed else file
    encoding = evident_encoding(stream.read(4096)) or "utf-8"
    stream.seek(0)
    with io.TextIOWrapper(stream, encoding, errors="replace") as text:
        dense, field, symmetry = _read_banner(text.readline(1000))
        lines = _Lines(text)
        sizes = lines.table(1, 2 if dense else 3, int)
        if not sizes.size:
            raise EOFError("it ends before the line with the matrix's size")
        m, n, *stated = sizes[0].tolist()
        count = m * n if dense else stated[0]
        _check_limits((m, n), count)
        if symmetry != "general" and m != n:
            raise InputError(f"a {m} × {n} matrix cannot be {symmetry}. Call it general.")
        skew = symmetry == "skew-symmetric"
        if dense and symmetry != "general":
            count = n * (n - 1 if skew else n + 1) // 2
        table = lines.table(count + 1, _MARKET_VALUES[field] + (0 if dense else 2), float)
    if len(table) != count:
        found = "more" if len(table) > count else f"{len(table):,}, so it may be cut short"
        raise InputError(f"its header promises {count:,} entries. It has {found}. Export it again.")

    if not dense:
        _check_indices(table[:, 0], m, 1, "row")
        _check_indices(table[:, 1], n, 1, "column")
        rows, columns = table[:, :2].T.astype(np.int32) - 1
    elif symmetry == "general":
        columns, rows = np.divmod(np.arange(count), m)
    else:
        columns, rows = np.triu_indices(n, skew)
    values = np.ones(count) if field == "pattern" else table[:, -1]
    if field == "complex":
        values = table[:, -2:].copy().view(complex)[:, 0]
    matrix = sparse.coo_array((values, (rows, columns)), shape=(m, n))
    return matrix if symmetry == "general" else _mirrored(matrix, symmetry)


def _read_banner(line: str) -> tuple[bool, str, str]:
    """Return whether the matrix is dense, the kind of its values, and its symmetry."""
    match line.lower().lstrip("\ufeff% \t").split():
        case ["matrixmarket", "matrix", "coordinate" | "array" as layout, field, symmetry] if (
            field in _MARKET_VALUES and symmetry in ("general", *_MARKET_MIRRORS)
        ):
            return layout == "array", field, symmetry
    raise InputError(
        "line 1 is not a Matrix Market banner. Start the file with a line such as "
        "'%%MatrixMarket matrix coordinate real general'."
    )


def _mirrored(half: sparse.coo_array, symmetry: str) -> sparse.coo_array:
    if (half.row < half.col).any() and (half.row > half.col).any():
        raise InputError(
            f"it is called {symmetry} but has entries on both sides of the diagonal. "
            "Keep the lower triangle, or call it general."
        )
    mirror = (sparse.tril(half, -1) + sparse.triu(half, 1)).T
    mirror.data = _MARKET_MIRRORS[symmetry](mirror.data)
    return sparse.coo_array(half + mirror)


def _write_market(file: Any, matrix: sparse.csr_array) -> None:
    field = "complex" if matrix.dtype.kind == "c" else "real"
    file.write(f"%%MatrixMarket matrix coordinate {field} general\n".encode())
    file.write(f"{matrix.shape[0]} {matrix.shape[1]} {matrix.nnz}\n".encode())
    entries = matrix.tocoo()
    parts = [entries.data.real, entries.data.imag][: _MARKET_VALUES[field]]
    columns, line = [entries.row + 1, entries.col + 1, *parts], "%d %d" + " %r" * len(parts) + "\n"
    for start in range(0, matrix.nnz, 2**16):
        chunk = zip(*(column[start : start + 2**16].tolist() for column in columns), strict=True)
        file.write("".join(line % entry for entry in chunk).encode())


def _write_compressed_market(file: IO[bytes], matrix: sparse.csr_array) -> None:
    with gzip.GzipFile("", "wb", compresslevel=6, fileobj=file, mtime=0) as compressed:
        _write_market(compressed, matrix)


# PETSc binary: big-endian header, row lengths, column indices, values. It does not record whether
# the values are real or complex, so PETSc loads only the files of a build like its own.


def _read_petsc(file: IO[bytes]) -> Any:
    start, size = file.read(32), _size_of(file)
    width = next((w for w in (4, 8) if int.from_bytes(start[:w]) == _PETSC_MATRIX), None)
    if width is None:
        raise InputError(
            "it is not a PETSc binary matrix. Write it with MatView and a binary viewer, "
            "or give it the suffix of its format, such as .mtx or .npz."
        )
    index = f">i{width}"
    _, m, n, count = np.frombuffer(start, index, 4).tolist()
    dense = count == -1
    count = m * n if dense else count
    _check_limits((m, n), count)
    before_values = width * (4 if dense else 4 + m + count)
    real_size, complex_size = before_values + 8 * count, before_values + 16 * count
    if size not in (real_size, complex_size):
        raise InputError(
            f"it has {size:,} bytes, but its matrix takes {real_size:,} if real and "
            f"{complex_size:,} if complex. It is cut short, or holds more than one object: "
            "write one matrix to the file, in double precision."
        )
    file.seek(before_values)
    values = np.fromfile(file, ">f8" if size == real_size else ">c16", count)
    values = values.astype(complex) if values.imag.any() else values.real.astype(float)
    if dense:
        return values.reshape(m, n)
    file.seek(4 * width)
    lengths, columns = np.fromfile(file, index, m), np.fromfile(file, index, count)
    if lengths.min() < 0 or lengths.max() > count or lengths.sum() != count:
        raise ValueError(f"the lengths of its rows do not add up to its {count:,} entries")
    _check_indices(columns, n, 0, "column")
    pointers = np.r_[0, lengths.cumsum()].astype(np.int32)
    return sparse.csr_array((values, columns.astype(np.int32), pointers), shape=(m, n))


def _write_petsc(file: IO[bytes], matrix: sparse.csr_array) -> None:
    index = np.dtype(PETSc.IntType).newbyteorder(">")
    for part in [_PETSC_MATRIX, *matrix.shape, matrix.nnz], np.diff(matrix.indptr), matrix.indices:
        file.write(np.asarray(part, dtype=index).data)
    file.write(matrix.data.astype(">c16").data)
