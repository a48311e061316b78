"""Choose how to invert a Hill pencil, from its size, its right-hand sides and the memory."""

from dataclasses import dataclass, replace

from mpi4py import MPI

from fem_meanres.algebra.memory import GB, available, krylov_capacity
from fem_meanres.errors import InputError
from fem_meanres.registry import SOLVERS
from fem_meanres.solvers.factors import Cache
from fem_meanres.solvers.solver import LONE_COLUMN, Shape, Solver

FRUGAL, STURDY = "gauss-seidel", "direct"  # the solvers of last resort, for memory and for failure
PATCHED = "two-stage"
_SMALL = 20_000  # unknowns of a Hill pencil that a double-precision LU dispatches at once
_FOR_FACTORS = 0.7  # of the memory; the rest is for the Krylov vectors
_FOR_PATCHES = 0.5  # of that; the rest is for the factors of error estimates and wider windows
_SOLVES_TO_COME = 5  # after an SVD's first, typically
_MOST_RECYCLED = 100  # vectors; orthogonalising against these takes as long as a sweep
_SAMPLE_BYTES = 16  # for each entry and block: a product takes J(t) at two instants a sideband
_KRYLOV_BYTES = 32  # for each entry: a basis vector and its preconditioned twin


@dataclass(frozen=True)
class Plan:
    solver: Solver
    single: bool
    """Whether the factors are in single precision."""
    capacity: int
    """The Krylov vectors to hold."""
    batch: int
    """The right-hand sides to solve at once."""
    room: float
    """The bytes that more factors may take than the solver needs at the least."""
    is_automatic: bool
    may_go_direct: bool
    patience: float
    """The GMRES steps of one solve beyond which an LU of the whole pencil would be cheaper."""

    @property
    def recycled(self) -> int:
        """The Krylov vectors to keep for later solves, each way. An LU of the whole needs none."""
        return 0 if self.solver.name == STURDY else min(self.capacity // 4, _MOST_RECYCLED)

    def sturdier(self) -> "Plan | None":
        """Return what to try if this plan fails."""
        if not self.single:
            return self._direct()
        is_patched = self.is_automatic and self.solver.name == PATCHED  # the patch may be at fault
        return replace(self, solver=SOLVERS[FRUGAL] if is_patched else self.solver, single=False)

    def quicker(self, steps: float) -> "Plan | None":
        """Return what to go on with, if a solve that took this many steps was too slow."""
        return self._direct() if steps > self.patience else None

    def _direct(self) -> "Plan | None":
        if self.solver.name == STURDY or not self.may_go_direct:
            return None
        return replace(self, solver=SOLVERS[STURDY])

    def __str__(self) -> str:
        return f"{self.solver.name} with {'single' if self.single else 'double'}-precision factors"


def plan(comm: MPI.Comm, shape: Shape, method: str, columns: int, memory: float | None) -> Plan:
    """Return the plan for about `columns` solves, with `memory` gigabytes on each rank."""
    if method not in (known := ["auto", *SOLVERS.names()]):
        raise InputError(f"`solver` must be one of {', '.join(known)}, not {method!r}.")
    budget = available(comm) if memory is None else memory * GB

    def fits(solver: Solver) -> bool:
        """Even in double precision, to which a failure would turn."""
        return solver.memory(shape, single=False) < _FOR_FACTORS * budget * comm.size

    if method != "auto":
        solver = SOLVERS[method]
    elif is_small(shape):
        solver = SOLVERS[STURDY]
    else:
        candidates = [SOLVERS[PATCHED], *filter(fits, SOLVERS.values())]
        solver = min(candidates, key=lambda candidate: candidate.cost(shape, columns))
    capacity = krylov_capacity(comm, shape.blocks * shape.unknowns, budget)
    single = not is_small(shape)
    spare = _FOR_FACTORS * budget * comm.size - solver.memory(shape, single)
    return Plan(
        solver,
        single,
        capacity=capacity,
        batch=max(solver.batch(shape, capacity), 1),
        room=_FOR_PATCHES * max(spare, 0),
        is_automatic=method == "auto",
        may_go_direct=method == "auto" and fits(SOLVERS[STURDY]),
        patience=_patience(shape),
    )


def is_small(shape: Shape) -> bool:
    return shape.blocks * shape.unknowns <= _SMALL


def has_room(comm: MPI.Comm, shape: Shape, memory: float | None, cache: Cache) -> bool:
    """Return whether the frugal solver fits, in place of the factors that are held."""
    one_block = SOLVERS[FRUGAL].memory(replace(shape, blocks=1), single=True)
    # The blocks just outside the window are factorised too, to estimate its error.
    needed = (shape.blocks + 2) * one_block + shape.blocks * _SAMPLE_BYTES * shape.nonzeros
    entries = shape.blocks * shape.unknowns
    needed += krylov_capacity(comm, entries, memory=0) * _KRYLOV_BYTES * entries
    if memory is not None:
        return needed <= memory * GB * comm.size
    held = len(cache.blocks) * one_block + cache.patches.bytes
    return needed - held <= available(comm) * comm.size


def _patience(shape: Shape) -> float:
    """Return the steps at which the solves still to come would cost as much as one whole LU."""
    whole_lu, one_step = SOLVERS[STURDY].cost(shape, columns=0), LONE_COLUMN * shape.blocks
    return whole_lu / (_SOLVES_TO_COME * one_step)
