"""Matrix Market files.

SciPy's reader is not used, because it takes 1,5 and 1.5D+02 for 1 and 1.5.
"""

import gzip
import io
import itertools
import warnings
from collections.abc import Iterator
from typing import IO, Any

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from fem_meanres.errors import InputError
from fem_meanres.io.matrix_files.limits import check_indices, check_limits
from fem_meanres.text import evident_encoding

_MARKET_VALUES = {"real": 1, "double": 1, "integer": 1, "complex": 2, "pattern": 0}
_MARKET_MIRRORS = {"symmetric": np.positive, "skew-symmetric": np.negative, "hermitian": np.conj}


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


def read_market(file: IO[bytes]) -> sparse.coo_array:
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
        check_limits((m, n), count)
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
        check_indices(table[:, 0], m, 1, "row")
        check_indices(table[:, 1], n, 1, "column")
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


def write_market(file: Any, matrix: sparse.csr_array) -> None:
    field = "complex" if matrix.dtype.kind == "c" else "real"
    file.write(f"%%MatrixMarket matrix coordinate {field} general\n".encode())
    file.write(f"{matrix.shape[0]} {matrix.shape[1]} {matrix.nnz}\n".encode())
    entries = matrix.tocoo()
    parts = [entries.data.real, entries.data.imag][: _MARKET_VALUES[field]]
    columns, line = [entries.row + 1, entries.col + 1, *parts], "%d %d" + " %r" * len(parts) + "\n"
    for start in range(0, matrix.nnz, 2**16):
        chunk = zip(*(column[start : start + 2**16].tolist() for column in columns), strict=True)
        file.write("".join(line % entry for entry in chunk).encode())


def write_compressed_market(file: IO[bytes], matrix: sparse.csr_array) -> None:
    with gzip.GzipFile("", "wb", compresslevel=6, fileobj=file, mtime=0) as compressed:
        write_market(compressed, matrix)
