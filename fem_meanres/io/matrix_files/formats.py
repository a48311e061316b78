"""Read and write a matrix in the format that its file's suffix names."""

import contextlib
import os
import tokenize
import uuid
import zipfile
import zlib
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse
from scipy.io.matlab import MatReadError

from fem_meanres.disk import expanded
from fem_meanres.errors import InputError
from fem_meanres.io.matrix_files.limits import MAX_FILE_BYTES, check_limits
from fem_meanres.io.matrix_files.matlab import read_matlab, write_matlab
from fem_meanres.io.matrix_files.matrix_market import (
    read_market,
    write_compressed_market,
    write_market,
)
from fem_meanres.io.matrix_files.numpy_files import read_npy, read_npz, write_npy
from fem_meanres.io.matrix_files.petsc_binary import read_petsc, write_petsc
from fem_meanres.text import checked_size

_DAMAGE = (  # what NumPy, SciPy and the decompressors raise on a damaged file
    *(ValueError, TypeError, LookupError, ArithmeticError, AttributeError, RuntimeError),
    *(EOFError, OSError, SyntaxError, NameError, MatReadError),
    *(tokenize.TokenError, zipfile.BadZipFile, zlib.error),
)


class _Format(NamedTuple):
    read: Callable[..., Any]
    write: Callable[..., None]
    takes_choice: bool = False
    """Whether `read` takes what follows a colon in the file's name."""


_FORMATS = {
    ".npz": _Format(read_npz, sparse.save_npz, True),
    ".npy": _Format(read_npy, write_npy),
    ".mtx": _Format(read_market, write_market),
    ".mtx.gz": _Format(read_market, write_compressed_market),
    ".mat": _Format(read_matlab, write_matlab, True),
} | dict.fromkeys([".petsc", ".dat", ".bin"], _Format(read_petsc, write_petsc, True))


def read_matrix(path: Path) -> sparse.csr_array:
    """Read a matrix of float64 or complex128. A vector becomes a column.

    `.npz` is SciPy's sparse format or dense arrays, and `.npy` a dense array; `.mtx` and `.mtx.gz`
    are Matrix Market; `.mat` is MATLAB's; `.petsc`, `.dat` and `.bin` are PETSc binary. A colon
    after the suffix chooses a variable, as in `flow.mat:A`, or says what PETSc's scalars are, as
    in `A.petsc:complex64`. Entries given twice add up.
    """
    path, choice = _without_choice(expanded(path))
    if checked_size(path, MAX_FILE_BYTES) == 0:
        raise InputError(f"{path} is empty. Export the matrix again.")
    try:
        format = _format_of(path)
        if choice and not format.takes_choice:
            raise InputError(f"its format leaves nothing to choose. Remove ':{choice[0]}'.")
        with path.open("rb") as file:
            return _checked(format.read(file, *choice))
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


def write_matrix(path: Path, matrix: Any, **options: Any) -> None:
    """Write a sparse or dense matrix, in the format of the suffix (see `read_matrix`).

    `options` are those of `write_petsc`. A failure leaves any earlier file as it was.
    """
    write_whole(path, lambda file: _format_of(path).write(file, _checked(matrix), **options))


def write_whole(path: Path, write: Callable[[Any], object]) -> None:
    """Let `write` fill a binary file, which takes this name only once all of it is on the disk."""
    path = expanded(path)
    partial = path.with_name(f".{uuid.uuid4().hex}.partial")
    try:
        with partial.open("wb") as file:
            write(file)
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


def _without_choice(path: Path) -> tuple[Path, list[str]]:
    """Split off what follows a suffix and a colon. Other colons belong to the name."""
    name, _, choice = path.name.rpartition(":")
    if name.lower().endswith(tuple(_FORMATS)) and not choice.lower().endswith(tuple(_FORMATS)):
        return path.with_name(name), [choice]
    return path, []


def _format_of(path: Path) -> _Format:
    for suffix, found in _FORMATS.items():
        if path.name.lower().endswith(suffix):
            return found
    raise InputError(f"the suffix names no matrix format. Use one of {', '.join(_FORMATS)}.")


def _checked(given: Any) -> sparse.csr_array:
    """Return a copy in canonical form, after checking the indices and values."""
    given = given if sparse.issparse(given) else np.asarray(given)
    given = given.reshape(-1, 1) if given.ndim == 1 else given
    if given.ndim != 2 or given.dtype.kind not in "biufc":
        raise InputError(
            f"an array of {given.dtype} with shape {given.shape} is not a matrix. "
            "Give numbers in one or two dimensions."
        )
    check_limits(given.shape, given.size)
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
