"""The diagonal blocks alone: the preconditioner of the paper, which "auto" never takes."""

from functools import partial

from fem_meanres.algebra.halo import Operator
from fem_meanres.algebra.memory import lu_bytes
from fem_meanres.algebra.periodic_matrix import stacked_sweep
from fem_meanres.linear.hill import HillPencil
from fem_meanres.registry import SOLVERS
from fem_meanres.solvers.factors import Factors
from fem_meanres.solvers.solver import Shape, Solver


class Jacobi(Solver):
    name = "jacobi"

    def prepare(self, pencil: HillPencil, s: complex, factors: Factors) -> Operator:
        return partial(stacked_sweep, factors.of_blocks(s), {})

    def memory(self, shape: Shape, single: bool) -> float:
        return shape.blocks * lu_bytes(shape.unknowns, shape.nonzeros, single)


SOLVERS.add(Jacobi())
