"""How much memory there is, and how much the solvers need."""

import ctypes
import os
import re

import numpy as np
import psutil
from mpi4py import MPI
from petsc4py import PETSc

from fem_meanres.algebra.cgroups import headroom

GB = 1e9
_FEWEST_VECTORS = 30  # with fewer, restarts stall on a convective flow
_MOST_VECTORS = 800  # beyond this, orthogonalising costs more than a larger space saves
_LOCAL_SIZES = ("MPI_LOCALNRANKS", "OMPI_COMM_WORLD_LOCAL_SIZE")  # from MPICH and Open MPI
_NEIGHBOURS = MPI.Comm.Create_keyval()


def available(comm: MPI.Comm) -> float:
    """Return the bytes that each rank may still take, if the job's ranks share their machine."""
    free = min(float(psutil.virtual_memory().available), headroom())
    return float(comm.allreduce(free / _ranks_on_this_machine(comm), MPI.MIN))


def give_back(comm: MPI.Comm, wholly: bool = True) -> None:
    """Free the PETSc objects that were dropped: on several ranks they live until this is called.

    `wholly` also returns the memory to the system. glibc keeps it, in holes too small for an LU.
    """
    PETSc.garbage_cleanup(comm)
    if wholly and (trim := getattr(ctypes.CDLL(None), "malloc_trim", None)):
        trim(0)


def _ranks_on_this_machine(comm: MPI.Comm) -> int:
    """Count them if the whole job is here to be asked, or has been. Else trust the launcher."""
    world = MPI.COMM_WORLD
    if comm.size == world.size and comm.Get_attr(_NEIGHBOURS) is None:
        machine = comm.Split_type(MPI.COMM_TYPE_SHARED)
        for holder in (comm, world):
            holder.Set_attr(_NEIGHBOURS, machine.size)
        machine.Free()
    if isinstance(counted := world.Get_attr(_NEIGHBOURS), int):
        return counted
    return min(world.size, _launched_here() or os.cpu_count() or 1)


def _launched_here() -> int | None:
    for name in _LOCAL_SIZES:
        if os.environ.get(name, "").isdigit():
            return int(os.environ[name])
    by_machine = os.environ.get("SLURM_STEP_TASKS_PER_NODE", "")  # such as "4(x2),3"
    return max(map(int, re.findall(r"(?:^|,)(\d+)", by_machine)), default=None)


def factor_entries(unknowns: float, nonzeros: float) -> float:
    """Estimate the entries in the LU factors of a matrix from a two-dimensional mesh.

    The fit is to the jet, from 9,000 to 240,000 unknowns.
    """
    fill = max(2.0, 4.6 * (unknowns / 36_600) ** 0.2)  # entries of the factors for each of A's
    return float(min(nonzeros * fill, unknowns**2))


def lu_bytes(unknowns: float, nonzeros: float, single: bool) -> float:
    """Estimate the memory of one LU."""
    per_entry = 10 if single else 20  # a complex number, and a quarter more for MUMPS's workspace
    # The matrix is kept with its indices, for MUMPS; in double precision for PETSc too.
    copies = (24 if single else 36) * nonzeros
    return factor_entries(unknowns, nonzeros) * per_entry + copies


def krylov_capacity(comm: MPI.Comm, entries: int, memory: float | None = None) -> int:
    """Return how many Krylov vectors of this many complex entries to hold at most."""
    half = 0.5 * (available(comm) if memory is None else memory) * comm.size
    one_step = 2 * 16 * entries  # bytes of a basis vector and its preconditioned twin
    return int(np.clip(half / one_step, _FEWEST_VECTORS, _MOST_VECTORS))
