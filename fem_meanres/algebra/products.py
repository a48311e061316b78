"""Products of one rank's sparse matrix with a block of vectors.

A large matrix uses products.c, which each process compiles for its own processor when it first
needs it, with the compiler that FFCx uses. SciPy serves for the others, and if that fails.
"""

import ctypes
import os
import shlex
import subprocess
import tempfile
from collections.abc import Callable
from functools import cache
from pathlib import Path

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from fem_meanres.log import logger

_WORTH_COMPILING = 100_000  # entries; below this, a whole SVD saves less than the compiler takes
_WORTH_SPLITTING = 10_000  # entries; below this, a second call costs more than it saves
_C_TYPES = {"float64": "double", "complex128": "double", "float32": "float", "complex64": "float"}
_FLAGS = ["-O2", "-fopenmp-simd", "-shared", "-fPIC"]
_TUNINGS = ("-march=native", "")  # in the order tried, as not every compiler knows the first


def product(matrix: sparse.csr_array, x: NDArray, adjoint: bool) -> NDArray:
    """Multiply a block by a matrix, or by its conjugate transpose."""
    is_real_vector = x.dtype == float and x.shape[1] == 1 and not np.iscomplexobj(matrix)
    value = _C_TYPES.get(matrix.dtype.name)
    suits = (
        matrix.nnz >= _WORTH_COMPILING
        and (x.dtype == complex or is_real_vector)
        and matrix.indices.dtype == matrix.indptr.dtype == np.int32
    )
    kernel = _kernel(value) if suits and value else None
    return _by_scipy(matrix, x, adjoint) if kernel is None else _by(kernel, matrix, x, adjoint)


def _by(kernel: Callable, matrix: sparse.csr_array, x: NDArray, adjoint: bool) -> NDArray:
    height, width = matrix.shape[:: -1 if adjoint else 1]
    if len(x) != width:
        raise ValueError(f"A block of {len(x)} rows does not fit a matrix of {width} columns.")
    y = np.zeros((height, x.shape[1]), x.dtype)
    arrays = [np.ascontiguousarray(a) for a in (matrix.indptr, matrix.indices, matrix.data, x)]
    pointers = [array.ctypes.data for array in (*arrays, y)]
    doubles = x.shape[1] * x.itemsize // 8
    kernel(matrix.shape[0], *pointers, doubles, np.iscomplexobj(matrix), adjoint)
    return y


def _by_scipy(matrix: sparse.csr_array, x: NDArray, adjoint: bool) -> NDArray:
    if np.iscomplexobj(matrix):
        return (matrix.T @ x.conj()).conj() if adjoint else matrix @ x
    matrix = matrix.T if adjoint else matrix
    if not np.iscomplexobj(x):
        return matrix @ x
    if x.shape[1] == 1 and matrix.nnz >= _WORTH_SPLITTING:  # SciPy's loop over two columns is slow
        return matrix @ x.real + 1j * (matrix @ x.imag)
    return (matrix @ np.ascontiguousarray(x).view(x.real.dtype)).view(x.dtype)


@cache
def _kernel(value: str) -> Callable | None:
    for tuning in _TUNINGS:
        try:
            kernel = _compiled([f"-DVALUE={value}", *tuning.split()]).product
        except (OSError, ValueError, subprocess.SubprocessError) as error:
            failure = error
        else:
            whole, pointer = ctypes.c_int, ctypes.c_void_p
            kernel.argtypes = [whole, *5 * [pointer], ctypes.c_size_t, whole, whole]
            kernel.restype = None
            return kernel
    logger.warning(
        f"Sparse products will be slower, since a C file could not be compiled and loaded "
        f"({failure}). Set CC to a C compiler, and TMPDIR to a folder where programs may run."
    )
    return None


def _compiled(flags: list[str]) -> ctypes.CDLL:
    compiler, source = shlex.split(os.environ.get("CC") or "cc"), Path(__file__).with_suffix(".c")
    with tempfile.TemporaryDirectory() as folder:
        library = Path(folder, "products.so")
        command = [*compiler, *_FLAGS, *flags, str(source), "-o", str(library)]
        subprocess.run(command, check=True, capture_output=True)
        return ctypes.CDLL(str(library))
