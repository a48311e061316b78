"""Matrices in the .mat files of MATLAB and Octave, up to version 7."""

from inspect import signature
from typing import IO, Any

import scipy.io
from scipy import sparse

from fem_meanres.errors import InputError
from fem_meanres.io.matrix_files.limits import check_limits, check_structure, chosen_variable
from fem_meanres.io.matrix_files.petsc_binary import is_petsc, read_petsc

# From SciPy 1.15 on, a warning asks which sparse class is wanted.
_AS_ARRAYS = {"spmatrix": False} if "spmatrix" in signature(scipy.io.loadmat).parameters else {}
_HDF5 = b"\x89HDF"
_NOT_NUMBERS = ("struct", "cell", "char", "object", "function", "opaque")


def read_matlab(file: IO[bytes], variable: str | None = None) -> Any:
    """Read the one variable of a file, or the one that is named."""
    start = file.read(520)
    file.seek(0)
    if is_petsc(start):  # PETSc's users give its files this suffix too
        return read_petsc(file, variable)
    is_hdf5 = start.startswith((b"MATLAB 7.3", _HDF5)) or start[512:].startswith(_HDF5)
    if is_hdf5 or start.startswith(b"# Created by Octave"):
        kind = "MATLAB's format 7.3, which is HDF5" if is_hdf5 else "Octave's text format"
        raise InputError(
            f"it is in {kind}, and cannot be read. Save it again with save('A.mat', 'A', '-v7'), "
            "or if it is over 2 GB, as Matrix Market."
        )
    held = {name: (shape, kind) for name, shape, kind in scipy.io.whosmat(file)}
    name = chosen_variable([name for name in held if not name.startswith("__")], variable)
    shape, kind = held[name]
    if kind in _NOT_NUMBERS:
        raise InputError(
            f"its variable {name} is a {kind}, not a matrix. Save each matrix as a variable."
        )
    check_limits(shape, 0)
    matrix = scipy.io.loadmat(file, variable_names=[name], **_AS_ARRAYS)[name]
    check_structure(matrix)
    return matrix


def write_matlab(file: IO[bytes], matrix: sparse.csr_array) -> None:
    scipy.io.savemat(file, {"A": matrix})
