"""Matrices in the files of NumPy and SciPy."""

import math
import zipfile
from typing import IO, Any

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from fem_meanres.errors import InputError
from fem_meanres.io.matrix_files.limits import (
    MAX_ENTRIES,
    check_limits,
    check_structure,
    chosen_variable,
    size_of,
)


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
        check_limits(shape, entries)
    if entries * dtype.itemsize > size - file.tell():
        raise EOFError(f"an array of shape {shape} has only {size - file.tell():,} bytes")


def read_npy(file: IO[bytes]) -> NDArray:
    _check_array_header(file, size_of(file))
    file.seek(0)
    return np.load(file, allow_pickle=False)


def write_npy(file: IO[bytes], matrix: sparse.csr_array) -> None:
    check_limits(matrix.shape, math.prod(matrix.shape))
    np.save(file, matrix.toarray(), allow_pickle=False)


def read_npz(file: IO[bytes], variable: str | None = None) -> Any:
    with zipfile.ZipFile(file) as archive:
        for member in archive.infolist():
            with archive.open(member) as array:
                _check_array_header(array, member.file_size)
    file.seek(0)
    with np.load(file, allow_pickle=False) as arrays:
        if variable is not None or not {"format", "shape"} <= set(arrays):
            return arrays[chosen_variable(arrays.files, variable)]
        check_limits(tuple(arrays["shape"].tolist()), 0)
    file.seek(0)
    matrix = sparse.load_npz(file)
    check_structure(matrix)
    return matrix
