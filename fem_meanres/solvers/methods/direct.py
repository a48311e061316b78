"""An LU of the whole Hill pencil."""

from fem_meanres.algebra.halo import Operator
from fem_meanres.algebra.memory import lu_bytes
from fem_meanres.linear.hill import HillPencil
from fem_meanres.registry import SOLVERS
from fem_meanres.solvers.factors import Factors
from fem_meanres.solvers.solver import Shape, Solver

_STEPS = 3  # of GMRES, to mend single-precision factors
_NEST_BYTES = 24  # for each entry: the nest is copied into one matrix before it is factorised


class Direct(Solver):
    name = "direct"

    def prepare(self, pencil: HillPencil, s: complex, factors: Factors) -> Operator:
        return factors.of_whole(s)

    def memory(self, shape: Shape, single: bool) -> float:
        """Each entry of one block's factors becomes a dense square of entries."""
        one_block = lu_bytes(shape.unknowns, shape.nonzeros, single) + _NEST_BYTES * shape.nonzeros
        return shape.blocks**2 * one_block

    def cost(self, shape: Shape, columns: int) -> float:
        # 70 passes were measured at 36,600 unknowns. An LU grows faster with them than a pass.
        one_block = 70 * (shape.unknowns / 36_600) ** 0.4
        factorising = shape.blocks**3 * one_block
        return factorising + columns * _STEPS * shape.blocks**2

    def batch(self, shape: Shape, capacity: int) -> int:
        return capacity // (4 * _STEPS)  # leaves room for a solve four times as long as usual


SOLVERS.add(Direct())
