"""How much memory there is, and how much the solvers need."""

import os
import re

import numpy as np
import psutil
from mpi4py import MPI

from fem_meanres.algebra.cgroups import headroom

GB = 1e9
_MOST_VECTORS = 800  # beyond this, orthogonalising costs more than a larger space saves
_LOCAL_SIZES = ("MPI_LOCALNRANKS", "OMPI_COMM_WORLD_LOCAL_SIZE")  # from MPICH and Open MPI
_NEIGHBOURS = MPI.Comm.Create_keyval()


def available(comm: MPI.Comm) -> float:
    """Return the bytes that each rank may still take, if the job's ranks share their machine."""
    free = min(float(psutil.virtual_memory().available), headroom())
    return float(comm.allreduce(free / _ranks_on_this_machine(comm), MPI.MIN))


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


def factor_entries(unknowns: int, nonzeros: float) -> float:
    """Estimate the entries in the LU factors of a matrix from a two-dimensional mesh.

    The fit is to the jet, from 9,000 to 240,000 unknowns.
    """
    return float(min(nonzeros * max(2.0, 4.6 * (unknowns / 36_600) ** 0.2), unknowns**2))


def krylov_capacity(comm: MPI.Comm, entries: int, memory: float | None = None) -> int:
    """Return how many Krylov vectors of this many complex entries to hold at most."""
    share = 0.5 * (available(comm) if memory is None else memory) * comm.size
    return int(np.clip(share / (2 * 16 * entries), 30, _MOST_VECTORS))
