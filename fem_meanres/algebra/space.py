"""Vectors whose entries are shared out among MPI ranks.

A vector is a NumPy array of the entries this rank owns; a block has one such vector per column.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np
from mpi4py import MPI
from numpy.typing import ArrayLike, NDArray


def inner(comm: MPI.Comm, a: NDArray, b: NDArray) -> NDArray:
    """Return aᴴb for two vectors or blocks. Pass the wider block as `a`: it is not copied."""
    return _summed_over_ranks(comm, (b.conj().T @ a).conj().T)


def norms(comm: MPI.Comm, block: NDArray) -> NDArray:
    """Return the Euclidean norm of a vector, or of each column of a block."""
    squares = np.einsum("i...,i...->...", block.conj(), block).real
    return np.sqrt(_summed_over_ranks(comm, squares, float))


def _summed_over_ranks(comm: MPI.Comm, own: NDArray, dtype: type | None = None) -> NDArray:
    total = np.array(own, dtype, order="C")
    if comm.size > 1:
        comm.Allreduce(MPI.IN_PLACE, total)
    return total


def joined(comm: MPI.Comm, local: NDArray) -> NDArray:
    """Return a new array of every rank's rows, rank after rank: the order of a matrix's columns."""
    return np.concatenate(comm.allgather(local) if comm.size > 1 else [local])


def offset(comm: MPI.Comm, count: int) -> int:
    """Return how many entries the ranks before this one own, if this one owns `count`."""
    return sum(comm.allgather(count)[: comm.rank])


@dataclass(frozen=True, eq=False)
class Space:
    """The layout of a distributed vector.

    `labels` gives each local entry its place in the whole vector. That order does not depend
    on the number of ranks, so stored and random vectors do not either.
    """

    comm: MPI.Comm
    labels: NDArray[np.int64]

    @classmethod
    def split(cls, comm: MPI.Comm, size: int) -> Self:
        """Share `size` entries out in contiguous runs, as PETSc does."""
        return cls(comm, np.array_split(np.arange(size), comm.size)[comm.rank])

    @property
    def local_size(self) -> int:
        return len(self.labels)

    @cached_property
    def _all_labels(self) -> NDArray[np.int64]:
        return joined(self.comm, self.labels)

    def __post_init__(self) -> None:
        self._all_labels  # noqa: B018 - gathered now, so that reading `size` is not collective

    @property
    def size(self) -> int:
        return len(self._all_labels)

    def gather(self, local: NDArray) -> NDArray:
        """Return the whole vector or block, on every rank."""
        pieces = joined(self.comm, local)
        whole = np.empty_like(pieces)
        whole[self._all_labels] = pieces
        return whole

    def take(self, whole: ArrayLike) -> NDArray:
        """Return this rank's entries of a whole vector or block."""
        return np.asarray(whole)[self.labels]

    def labels_of(self, indices: NDArray) -> NDArray[np.int64]:
        """Translate PETSc's global indices, which run rank by rank, into labels."""
        return self._all_labels[indices]

    def subspace(self, kept: NDArray[np.bool_]) -> "Space":
        """Return the space of the entries where `kept` holds."""
        places = np.cumsum(self.gather(kept)) - 1
        return Space(self.comm, self.take(places)[kept])

    def stacked(self, copies: int) -> "Space":
        """Return the space of `copies` vectors, each rank holding its pieces end to end."""
        return Space(self.comm, (self.size * np.arange(copies)[:, None] + self.labels).ravel())

    def random(self, columns: int, seed: int) -> NDArray[np.complex128]:
        """Return a block of complex Gaussian vectors."""
        rng = np.random.default_rng(seed)
        draws = [self.take(rng.standard_normal((self.size, 2)) @ [1, 1j]) for _ in range(columns)]
        return np.column_stack(draws)
