"""What a way of inverting a Hill pencil offers."""

import math
from dataclasses import dataclass
from typing import Protocol

from fem_meanres.algebra.halo import Operator
from fem_meanres.linear.hill import HillPencil
from fem_meanres.solvers.factors import Factors

# Costs are rough times on the jet, counted in *passes*: one column's share of a solve for many
# columns with one block's factors.
LONE_COLUMN = 7  # passes; reading the factors takes most of the time, however few the columns
_WIDEST = 20  # columns; more no longer fit the cache, and later ones reuse what these have found


@dataclass(frozen=True)
class Shape:
    """The size of a Hill pencil, which is known before it is assembled."""

    unknowns: int
    """Of one harmonic."""
    nonzeros: float
    """Of one block."""
    blocks: int
    """The sidebands in its window, such as 2N_h + 1."""


class Solver(Protocol):
    """An inverse that may be rough: GMRES mends it, and checks the residual of every solve."""

    name: str

    def prepare(self, pencil: HillPencil, s: complex, factors: Factors) -> Operator:
        """Return the function that solves with the pencil at s, or its adjoint, for a block."""

    def memory(self, shape: Shape, single: bool) -> float:
        """Estimate the bytes of its factors, in single or double precision."""

    def cost(self, shape: Shape, columns: int) -> float:
        """Estimate the passes to prepare and solve for so many columns. "auto" takes the least."""
        return math.inf

    def batch(self, shape: Shape, capacity: int) -> int:
        """Return how many columns to solve at once, with room for so many Krylov vectors."""
        first, each_further = 9, 2.5  # the vectors that a column takes for each harmonic
        return min(int((capacity / shape.blocks - first) / each_further), _WIDEST)
