"""Solves that end on a true residual, and turn to a sturdier solver if they cannot."""

import logging

from numpy.typing import NDArray

from fem_meanres.algebra.gmres import BalancedGmres, Solution
from fem_meanres.algebra.halo import Operator
from fem_meanres.algebra.matrices import Action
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
        self._prepared: Operator | None = None
        self._solvers: dict[tuple[Operator, bool], BalancedGmres] = {}
        self.last: Solution | None = None

    def solve(self, operator: Operator, b: NDArray, adjoint: bool, tolerance: float) -> NDArray:
        """Solve with an operator that is the pencil at s, or close to it."""
        steps_so_far = self.effort.iterations / max(self.effort.solves, 1)
        if quicker := self.plan.quicker(steps_so_far):
            self.adopt(quicker)
        while True:
            try:
                solution = self._gmres(operator, adjoint).solve(b, tolerance)
            except ConvergenceError as error:
                self._escalate(error)
            else:
                self.effort.add(b.shape[1], solution.iterations, solution.residual)
                self.last = solution if b.shape[1] == 1 else None
                return solution.x

    def adopt(self, plan: Plan) -> None:
        self.plan, self.effort.solver, self._prepared = plan, plan.solver.name, None
        self.forget()

    def forget(self) -> None:
        """Free the Krylov vectors that later solves would have begun with."""
        self._solvers, self.last = {}, None

    def _gmres(self, operator: Operator, adjoint: bool) -> BalancedGmres:
        pencil, plan = self._pencil, self.plan
        if self._prepared is None:
            room = max(plan.room - self._cache.reserved, 0)
            factors = Factors(pencil, plan.single, self._cache, room)
            self._prepared = plan.solver.prepare(pencil, self._s, factors)
        if (operator, adjoint) not in self._solvers:
            self._solvers[operator, adjoint] = BalancedGmres(
                pencil.space.comm,
                _one_way(operator, adjoint),
                _one_way(self._prepared, adjoint),
                pencil.rates.scales.of_equations(adjoint),
                plan.capacity,
                plan.recycled,
                plan.single,
            )
        return self._solvers[operator, adjoint]

    def _escalate(self, error: ConvergenceError) -> None:
        if (sturdier := self.plan.sturdier()) is None:
            raise ConvergenceError(
                f"The Hill operator was not inverted at s = {self._s:.6g}. "
                f"{error} If s is close to a Floquet exponent, add a discount; otherwise loosen "
                "the tolerance or free some memory."
            ) from None
        say(self._pencil.space.comm, f"{error} Trying {sturdier}.", logging.WARNING)
        self.adopt(sturdier)


def _one_way(operator: Operator, adjoint: bool) -> Action:
    return lambda block: operator(block, adjoint)
