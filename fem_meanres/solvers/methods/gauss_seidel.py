"""One block Gauss–Seidel sweep over the harmonics, outwards from n = 0."""

from functools import partial

from fem_meanres.algebra.halo import Operator
from fem_meanres.algebra.memory import lu_bytes
from fem_meanres.algebra.periodic_matrix import stacked_sweep
from fem_meanres.linear.hill import HillPencil
from fem_meanres.registry import SOLVERS
from fem_meanres.solvers.factors import Factors
from fem_meanres.solvers.solver import Shape, Solver


class GaussSeidel(Solver):
    name = "gauss-seidel"

    def prepare(self, pencil: HillPencil, s: complex, factors: Factors) -> Operator:
        return partial(stacked_sweep, factors.of_blocks(s), factors.couplings())

    def memory(self, shape: Shape, single: bool) -> float:
        return shape.blocks * lu_bytes(shape.unknowns, shape.nonzeros, single)


SOLVERS.add(GaussSeidel())
