"""What a matrix file may claim, checked before memory is set aside for it."""

import os
from typing import IO, Any

import numpy as np
from numpy.typing import NDArray

from fem_meanres.errors import InputError

MAX_DIMENSION = 100_000_000
MAX_ENTRIES = 1_000_000_000
MAX_FILE_BYTES = 64 * 2**30


def check_limits(shape: tuple[int, ...], entries: int) -> None:
    size = " × ".join(f"{length:,}" for length in shape)
    if min(*shape, entries + 1) < 1:
        raise InputError(f"a matrix cannot be {size} with {entries:,} entries. Export it again.")
    if max(shape) > MAX_DIMENSION or entries > MAX_ENTRIES:
        raise InputError(
            f"the matrix is {size} with {entries:,} entries, and the limits are {MAX_DIMENSION:,} "
            f"rows or columns and {MAX_ENTRIES:,} entries. If it is dense, use a sparse format."
        )


def check_indices(indices: NDArray, count: int, first: int, kind: str) -> None:
    outside = (indices < first) | (indices >= first + count) | (indices % 1 != 0)
    if outside.any():
        entry = outside.argmax()
        raise InputError(
            f"entry {entry + 1} has the {kind} index {indices[entry]:.12g}, outside the whole "
            f"numbers {first} to {first + count - 1}. This format counts from {first}: correct "
            "the indices or the size."
        )


def size_of(file: IO[bytes]) -> int:
    return os.fstat(file.fileno()).st_size


def check_structure(matrix: Any) -> None:
    """Check the indices of a compressed sparse matrix, which SciPy's compiled code trusts."""
    if hasattr(matrix, "indptr"):
        if (np.diff(matrix.indptr) < 0).any():
            raise ValueError("its index pointers decrease")
        matrix.check_format(full_check=True)


def chosen_variable(names: list[str], wanted: str | None) -> str:
    """Return the variable to read from a file that holds these."""
    if wanted in names:
        return wanted
    if wanted is None and len(names) == 1:
        return names[0]
    if not names:
        raise InputError("it holds no variables. Save the matrix again.")
    fault = "not one matrix" if wanted is None else f"and no {wanted!r}"
    raise InputError(
        f"it holds the variables {', '.join(names)}, {fault}. Name the one you mean after a "
        f"colon: add ':{names[0]}' to the file's name, say."
    )
