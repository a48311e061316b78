"""Several LUs, dealt out whole among the ranks.

MUMPS can split one LU among ranks. On a two-dimensional mesh that takes half as much memory again,
and its solves gain nothing. Whole LUs are made, and used, side by side instead.
"""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np
from mpi4py import MPI
from numpy.typing import NDArray
from scipy import sparse

from fem_meanres.algebra.halo import Operator
from fem_meanres.algebra.lu import LU
from fem_meanres.algebra.matrices import Rows
from fem_meanres.parallel import together


@dataclass(frozen=True, eq=False)
class Block:
    """The solve with one matrix, as an `Operator`."""

    comm: MPI.Comm
    home: int | None
    """The rank that holds the factors, or None if all share them."""
    factors: LU | None
    counts: NDArray[np.int64]
    """How many rows each rank owns, if one holds the factors."""
    is_conjugate: bool = False
    """Whether it stands for the conjugate of the matrix that was factorised."""

    def __call__(self, b: NDArray, adjoint: bool) -> NDArray:
        return self.scattered(self.solved(self.gathered(b), adjoint))

    def gathered(self, b: NDArray) -> NDArray:
        return b if self.home is None else _gathered(self.comm, b, self.counts, self.home)

    def solved(self, b: NDArray, adjoint: bool) -> NDArray:
        if self.factors is None:
            return b
        if self.is_conjugate:
            return self.factors.solve(b.conj(), adjoint).conj()
        return self.factors.solve(b, adjoint)

    def scattered(self, x: NDArray) -> NDArray:
        if self.home is None:
            return x
        mine = np.empty((self.counts[self.comm.rank], x.shape[1]), complex)
        sent = np.ascontiguousarray(x, complex), self.counts * x.shape[1]
        self.comm.Scatterv(sent, mine, self.home)
        return mine


def factorised(
    comm: MPI.Comm,
    matrices: Sequence[Callable[[], Rows]],
    single: bool,
    among: int,
    held: Iterable[Block] = (),
) -> list[Block]:
    """Factorise some matrices, each on the rank that has the fewest, counting those `held`.

    They are some of `among` that serve together. If the ranks outnumber those, they were joined for
    their memory, and so each LU is split among them all.
    """
    if not 1 < comm.size <= among:
        return [Block(comm, None, LU(comm, make(), single), np.zeros(0, int)) for make in matrices]
    loads = np.bincount([b.home for b in held if b.home is not None], minlength=comm.size)
    blocks: list[Block] = []
    while waiting := matrices[len(blocks) :]:
        homes = np.flatnonzero(loads == loads.min())[: len(waiting)].tolist()
        loads[homes] += 1
        blocks += _one_round(comm, dict(zip(homes, waiting, strict=False)), single)
    return blocks


def side_by_side(
    solvers: Mapping[int, Operator], blocks: Mapping[int, NDArray], adjoint: bool
) -> dict[int, NDArray]:
    """Solve for each block with the solver of its key, on several ranks at once if they differ."""
    apart = {n: solver for n in blocks if isinstance(solver := solvers[n], Block)}
    gathered = {n: solver.gathered(blocks[n]) for n, solver in apart.items()}
    solved = {n: solver.solved(gathered[n], adjoint) for n, solver in apart.items()}
    return {
        n: apart[n].scattered(solved[n]) if n in apart else solvers[n](b, adjoint)
        for n, b in blocks.items()
    }


def _one_round(
    comm: MPI.Comm, matrices: Mapping[int, Callable[[], Rows]], single: bool
) -> list[Block]:
    """Send each matrix to the rank of its key, and let those factorise at the same time."""
    mine: list[Rows] = []
    for home, make in matrices.items():
        counts = np.array(comm.allgather((rows := make()).shape[0]))
        mine += _whole(comm, rows, counts, home)
        del rows
    factors = together(comm, partial(_of_own, mine, single))
    return [Block(comm, home, factors if home == comm.rank else None, counts) for home in matrices]


def _of_own(matrices: list[Rows], single: bool) -> LU | None:
    return LU(MPI.COMM_SELF, matrices.pop(), single) if matrices else None


def _whole(comm: MPI.Comm, rows: Rows, counts: NDArray, home: int) -> list[Rows]:
    """Return the whole matrix on one rank, and nothing on the others."""
    entries = np.array(comm.allgather(rows.nnz))
    lengths = _gathered(comm, np.diff(rows.indptr), counts, home, np.int32)
    indices = _gathered(comm, rows.indices, entries, home, np.int32)
    values = _gathered(comm, rows.data, entries, home)
    if comm.rank != home:
        return []
    starts = np.concatenate([[0], np.cumsum(lengths)]).astype(np.int32)
    return [sparse.csr_array((values, indices, starts), shape=(rows.shape[1],) * 2)]


def _gathered(
    comm: MPI.Comm, part: NDArray, counts: NDArray, home: int, dtype: type = complex
) -> NDArray:
    """Return every rank's rows end to end on one rank, and no rows on the others."""
    whole: NDArray = np.empty((counts.sum() * (comm.rank == home), *part.shape[1:]), dtype)
    width = int(np.prod(part.shape[1:]))
    comm.Gatherv(np.ascontiguousarray(part, dtype), (whole, counts * width), home)
    return whole
