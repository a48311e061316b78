"""Solves that end on a true residual, and turn to a sturdier solver if they cannot."""

import logging
from functools import cached_property, partial

from numpy.typing import NDArray

from fem_meanres.algebra.gmres import balanced_gmres
from fem_meanres.algebra.halo import Operator
from fem_meanres.errors import ConvergenceError
from fem_meanres.linear.hill import HillPencil
from fem_meanres.log import say
from fem_meanres.solvers.effort import Effort
from fem_meanres.solvers.factors import Cache, Factors
from fem_meanres.solvers.policy import Plan


class CheckedSolver:
    """GMRES, preconditioned by whichever solver the plan names, prepared at s."""

    def __init__(self, pencil: HillPencil, s: complex, plan: Plan, cache: Cache) -> None:
        self._pencil, self._s, self._cache, self.plan = pencil, s, cache, plan
        self.effort = Effort(plan.solver.name)

    def solve(self, operator: Operator, b: NDArray, adjoint: bool, tolerance: float) -> NDArray:
        """Solve with an operator that is the pencil at s, or close to it."""
        steps_so_far = self.effort.iterations / max(self.effort.solves, 1)
        if quicker := self.plan.quicker(steps_so_far):
            self.adopt(quicker)
        while True:
            try:
                solution = balanced_gmres(
                    self._pencil.space.comm,
                    lambda x: operator(x, adjoint),
                    partial(self._precondition, adjoint=adjoint),
                    b,
                    tolerance,
                    self.plan.capacity,
                    self._pencil.rates.scales.of_equations(adjoint),
                )
            except ConvergenceError as error:
                self._escalate(error)
            else:
                self.effort.add(b.shape[1], solution.iterations, solution.residual)
                return solution.x

    def adopt(self, plan: Plan) -> None:
        self.plan, self.effort.solver = plan, plan.solver.name
        self.__dict__.pop("_prepared", None)

    def _escalate(self, error: ConvergenceError) -> None:
        if (sturdier := self.plan.sturdier()) is None:
            raise ConvergenceError(
                f"The Hill operator was not inverted at s = {self._s:.6g}. "
                f"{error} If s is close to a Floquet exponent, add a discount; otherwise loosen "
                "the tolerance or free some memory."
            ) from None
        say(self._pencil.space.comm, f"{error} Trying {sturdier}.", logging.WARNING)
        self.adopt(sturdier)

    def _precondition(self, b: NDArray, adjoint: bool) -> NDArray:
        return self._prepared(b, adjoint)

    @cached_property
    def _prepared(self) -> Operator:
        factors = Factors(self._pencil, self.plan.single, self._cache)
        return self.plan.solver.prepare(self._pencil, self._s, factors)
