"""The patch: the unknowns at which the flow fluctuates most, with all their sidebands together.

A sweep over the sidebands converges slowly only where they are strongly coupled, which in a jet or
a wake is a small part of the domain. There the whole Hill pencil is cheap to factorise.
"""

import numpy as np
from mpi4py import MPI
from numpy.typing import NDArray
from scipy import sparse

from fem_meanres.algebra.lu import LU
from fem_meanres.algebra.matrices import Rows, restricted, rows_of, to_petsc
from fem_meanres.algebra.memory import lu_bytes
from fem_meanres.algebra.pencil import SteadyPencil
from fem_meanres.algebra.space import joined
from fem_meanres.linear.hill import HillPencil

_UNSTEADY = 0.03  # of an equation's mean terms: a sweep copes with a smaller fluctuation
# A patch's LU takes a time that grows as its share of the unknowns times the cube of the sidebands.
# The sweeps that it saves grow as their square, so the share that pays falls as they grow.
_SHARE_TIMES_SIDEBANDS = 2.8
_NEGLIGIBLE = 1e-4  # of a balanced row: smaller entries slow an LU's set-up, and save no step


def largest_share(blocks: int) -> float:
    """Return the share of the unknowns beyond which a patch costs more than it saves."""
    return min(1.0, _SHARE_TIMES_SIDEBANDS / blocks)


def patch_bytes(unknowns: float, nonzeros: float, blocks: int, single: bool) -> float:
    """Estimate the memory of a patch's LU, given the patch's size in one sideband."""
    return blocks**2 * lu_bytes(unknowns, nonzeros, single)


class Patch:
    """That of a pencil, if its LU may take `room` bytes. It suits every window of the same width.

    So a frequency is given by `lowest`, the s of the window's first sideband.
    """

    def __init__(self, pencil: HillPencil, room: float, single: bool) -> None:
        self._comm, self.blocks = pencil.space.comm, len(pencil.window)
        links = abs(pencil.mean.mass) + abs(pencil.mean.jacobian)
        size, nonzeros = pencil.mean.space.size, self._comm.allreduce(links.nnz)
        share = largest_share(self.blocks)
        while (
            share * size >= 1
            and patch_bytes(share * size, share * nonzeros, self.blocks, single) > room
        ):
            share *= 0.9
        strength = _largest_nearby(self._comm, links, _fluctuations(pencil))
        self.is_quiet = not self._comm.allreduce((strength > _UNSTEADY).sum())
        """Whether it would be empty in any room."""
        self._inside = _strongest(self._comm, strength, share)
        self.size = int(self._comm.allreduce(self._inside.sum()))
        self.bytes = patch_bytes(self.size, nonzeros * self.size / size, self.blocks, single)
        if self.size:
            self._near = _with_neighbours(self._comm, links, self._inside)
            self._pencil = _restricted_pencil(pencil, self._near)
            self._couplings = _couplings_within(pencil, self._inside)

    def factorised(self, lowest: complex, single: bool) -> LU:
        """The pencil on the patch is ordered with each unknown's sidebands next to each other."""
        pencil, inside, blocks = self._pencil, self._inside[self._near], self.blocks
        mass = restricted(self._comm, pencil.mean.mass, inside)
        mean = restricted(self._comm, pencil.mean.jacobian, inside)
        terms = [sparse.kron(mass, sparse.diags_array(pencil.sidebands(lowest)), "coo")]
        for n, J in ({0: mean} | self._couplings).items():
            terms.append(sparse.kron(-J, sparse.eye_array(blocks, k=-n), "coo"))
        return LU(self._comm, _summed(terms), single, runs=blocks)

    def solve(self, factors: LU, b: NDArray, adjoint: bool) -> NDArray:
        """Solve the patch's equations, with the state held at zero outside it."""
        by_unknown = self._split(b)[:, self._inside].swapaxes(0, 1)
        solved = factors.solve(by_unknown.reshape(-1, b.shape[1]), adjoint)
        x = np.zeros(b.shape, complex)
        self._split(x)[:, self._inside] = solved.reshape(by_unknown.shape).swapaxes(0, 1)
        return x

    def leftover(self, lowest: complex, b: NDArray, x: NDArray, adjoint: bool) -> NDArray:
        """Return b − (s𝓜 − 𝓗) x for an x that is zero outside the patch."""
        nearby = self._split(x)[:, self._near].reshape(-1, x.shape[1])
        left = np.array(b, complex, order="C")
        self._split(left)[:, self._near] -= self._pencil.split(
            self._pencil.multiply(lowest, nearby, adjoint)
        )
        return left

    def _split(self, x: NDArray) -> NDArray:
        return x.reshape(self.blocks, len(self._inside), x.shape[1])


def _strongest(comm: MPI.Comm, strength: NDArray, share: float) -> NDArray[np.bool_]:
    """Mark the unknowns at which the flow fluctuates enough, up to a share of them all."""
    ranked = np.sort(joined(comm, strength))[::-1]
    first_left_out = ranked[int(share * len(ranked)) :].max(initial=0)
    return strength > max(_UNSTEADY, first_left_out)


def _fluctuations(pencil: HillPencil) -> NDArray:
    """Return the size of each equation's Ĵₙ, n > 0, over that of ω₀M and Ĵ₀. It has no units."""
    size = pencil.mean.space.local_size
    units = joined(pencil.space.comm, pencil.rates.scales.columns[:size])
    steady = pencil.omega * (abs(pencil.mean.mass) @ units) + abs(pencil.mean.jacobian) @ units
    unsteady = np.zeros(size)
    for n, J in pencil.coefficients.items():
        if n:
            unsteady += abs(rows_of(J)) @ units * (1 if pencil.real else 0.5)
    return unsteady / np.maximum(steady, 1e-300)


def _largest_nearby(comm: MPI.Comm, links: Rows, values: NDArray) -> NDArray:
    """Return for each unknown the largest of some values at itself and at those in its equation."""
    largest, everywhere = values.copy(), joined(comm, values)
    is_linked = np.diff(links.indptr) > 0
    nearby = np.maximum.reduceat(everywhere[links.indices], links.indptr[:-1][is_linked])
    largest[is_linked] = np.maximum(largest[is_linked], nearby)
    return largest


def _with_neighbours(comm: MPI.Comm, links: Rows, marked: NDArray[np.bool_]) -> NDArray[np.bool_]:
    """Add the unknowns that appear in the marked equations, and those in whose they appear."""
    counts = comm.allgather(len(marked))
    appears = comm.allreduce(links.T @ marked.astype(float)) > 0
    mine = np.split(appears, np.cumsum(counts))[comm.rank]
    return mine | (_largest_nearby(comm, links, marked.astype(float)) > 0)


def _restricted_pencil(whole: HillPencil, kept: NDArray[np.bool_]) -> HillPencil:
    """Its window starts at n = 0."""
    comm = whole.space.comm
    matrices = (restricted(comm, A, kept) for A in (whole.mean.mass, whole.mean.jacobian))
    mean = SteadyPencil(whole.mean.space.subspace(kept), *matrices)
    coefficients = {
        n: to_petsc(comm, restricted(comm, rows_of(J), kept)) for n, J in whole.coefficients.items()
    }
    return HillPencil(mean, coefficients, whole.real, whole.omega, range(len(whole.window)))


def _couplings_within(pencil: HillPencil, kept: NDArray[np.bool_]) -> dict[int, Rows]:
    """Return the Ĵₙ, n ≠ 0, between some unknowns, less their negligible entries."""
    comm, scales, couplings = pencil.space.comm, pencil.rates.scales, {}
    rows = scales.rows[: len(kept)][kept]
    columns = joined(comm, scales.columns[: len(kept)][kept])
    for n, J in pencil.coefficients.items():
        if n:
            couplings[n] = matrix = restricted(comm, rows_of(J), kept)
            units = np.repeat(rows, np.diff(matrix.indptr)) * columns[matrix.indices]
            matrix.data[units * abs(matrix.data) < _NEGLIGIBLE] = 0
            matrix.eliminate_zeros()
            couplings |= {-n: matrix.conj()} if pencil.real else {}
    return couplings


def _summed(matrices: list[sparse.coo_array]) -> Rows:
    values, rows, columns = (
        np.concatenate([getattr(matrix, part) for matrix in matrices])
        for part in ("data", "row", "col")
    )
    return sparse.csr_array((values, (rows, columns)), shape=matrices[0].shape)
