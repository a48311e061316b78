"""A solve on the patch where the flow fluctuates most, then a Gauss–Seidel sweep for the rest."""

from numpy.typing import NDArray

from fem_meanres.algebra.halo import Operator
from fem_meanres.linear.hill import HillPencil
from fem_meanres.registry import SOLVERS
from fem_meanres.solvers.factors import Factors
from fem_meanres.solvers.patch import largest_share
from fem_meanres.solvers.solver import LONE_COLUMN, Shape, Solver

_BLOCK_LU = 130  # passes to factorise one block
_LONE_SOLVES = 6  # an SVD's solves come a few at a time, and it takes about so many
_THINNESS = 0.4  # a patch is narrow, so an unknown costs its LU this share of the whole's
_TYPICAL_SHARE = 0.5  # of the largest that a patch may be
_STEPS = 6  # of GMRES, whatever the number of sidebands
_PASSES_PER_BLOCK = 4  # in a step, for a column among many: patch, sweep, product and Gram–Schmidt


class TwoStage(Solver):
    name = "two-stage"

    def prepare(self, pencil: HillPencil, s: complex, factors: Factors) -> Operator:
        sweep = SOLVERS["gauss-seidel"].prepare(pencil, s, factors)
        if (on_patch := factors.of_patch(s)) is None:
            return sweep

        def solve(b: NDArray, adjoint: bool) -> NDArray:
            x, leftover = on_patch(b, adjoint)
            x += sweep(leftover, adjoint)
            return x

        return solve

    def memory(self, shape: Shape, single: bool) -> float:
        """That of the sweep: the patch takes only what room is left."""
        return SOLVERS["gauss-seidel"].memory(shape, single)

    def cost(self, shape: Shape, columns: int) -> float:
        share = _TYPICAL_SHARE * largest_share(shape.blocks)
        patch_lu = share * _THINNESS * SOLVERS["direct"].cost(shape, columns=0)
        factorising = shape.blocks * _BLOCK_LU + patch_lu
        lone_solve = _STEPS * shape.blocks * LONE_COLUMN
        shared_solve = _STEPS * shape.blocks * _PASSES_PER_BLOCK
        return factorising + min(columns, _LONE_SOLVES) * lone_solve + columns * shared_solve


SOLVERS.add(TwoStage())
