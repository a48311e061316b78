"""One block Gauss–Seidel sweep over the harmonics, outwards from n = 0."""

from functools import partial

from fem_meanres.algebra.halo import Operator
from fem_meanres.algebra.memory import lu_bytes
from fem_meanres.algebra.periodic_matrix import stacked_sweep
from fem_meanres.linear.hill import HillPencil
from fem_meanres.registry import SOLVERS
from fem_meanres.solvers.factors import Factors
from fem_meanres.solvers.solver import LONE_COLUMN, LONE_SOLVES, Shape, Solver

_BLOCK_LU = 130  # passes to factorise one block
_STEPS_PER_BLOCK = 5  # of GMRES: a flow that needs more harmonics also couples them more strongly
_SHARED_STEPS_PER_BLOCK = 8  # with their orthogonalisation, for a column among many


class GaussSeidel(Solver):
    name = "gauss-seidel"

    def prepare(self, pencil: HillPencil, s: complex, factors: Factors) -> Operator:
        return partial(stacked_sweep, factors.of_blocks(s), factors.couplings())

    def memory(self, shape: Shape, single: bool) -> float:
        return shape.blocks * lu_bytes(shape.unknowns, shape.nonzeros, single)

    def cost(self, shape: Shape, columns: int) -> float:
        one_sweep = shape.blocks  # passes
        factorising = shape.blocks * _BLOCK_LU
        lone_solve = _STEPS_PER_BLOCK * shape.blocks * one_sweep * LONE_COLUMN
        shared_solve = _SHARED_STEPS_PER_BLOCK * shape.blocks * one_sweep
        return factorising + min(columns, LONE_SOLVES) * lone_solve + columns * shared_solve


SOLVERS.add(GaussSeidel())
