"""The Hill pencil at one s, together with its solver."""

from dataclasses import replace
from functools import cached_property, partial
from typing import Any

import numpy as np
from numpy.typing import NDArray
from petsc4py import PETSc

from fem_meanres.algebra.gmres import Solution
from fem_meanres.algebra.halo import Operator
from fem_meanres.algebra.periodic_matrix import stacked_sweep
from fem_meanres.algebra.space import inner
from fem_meanres.errors import InputError
from fem_meanres.linear.linearisation import Linearisation
from fem_meanres.linear.pencils import hill_pencil
from fem_meanres.linear.phase import PhaseModes, centred
from fem_meanres.linear.sidebands import farthest, window_of
from fem_meanres.solvers.checked import CheckedSolver
from fem_meanres.solvers.effort import TOLERANCE
from fem_meanres.solvers.factors import Factors, cache_of
from fem_meanres.solvers.policy import Plan, has_room, plan
from fem_meanres.solvers.solver import Shape

_BESIDE_THE_POLE = 0.01  # of ω₀: near enough to precondition well, and far enough to factorise
_MARGIN = 3  # sidebands beyond a window whose factors, once made, serve the next window too


class HillOperator:
    """s𝓜 − 𝓗, whose block (n, m) is δₙₘ (s + i n ω₀) M − Ĵₙ₋ₘ for |n|, |m| ≤ N_h.

    A vector holds this rank's entries of each harmonic end to end, from n = −N_h up.

    Args:
        linearisation: The matrices.
        s: The Laplace variable, iω on the imaginary axis.
        harmonics: N_h, or a range of n to keep in place of |n| ≤ N_h.
        solver: "two-stage", "gauss-seidel" or "jacobi", the preconditioner of GMRES; "direct", an
            LU of the whole operator; or "auto".
        tolerance: On the true relative residual of each solve; by default 1e-6.
        columns: How many right-hand sides to expect, which guides "auto".
        memory: The gigabytes that each rank may use, if not its share of what is free.
        remove_phase_mode: About a self-sustained flow, solve in the complement of the phase mode.
    """

    def __init__(
        self,
        linearisation: Linearisation,
        s: complex,
        harmonics: int | range,
        *,
        solver: str = "auto",
        tolerance: float | None = None,
        columns: int = 1,
        memory: float | None = None,
        remove_phase_mode: bool = False,
    ) -> None:
        lin, self.pencil = linearisation, hill_pencil(linearisation, harmonics)
        if not np.isfinite(s):
            raise InputError(f"The frequency must be a finite number, and s is {s}.")
        self.linearisation, self.s, self.given_tolerance = lin, complex(s), tolerance
        self.tolerance = TOLERANCE if tolerance is None else tolerance
        self.method, self.columns, self.memory = solver, columns, memory
        self.comm, self.space, self.split = lin.comm, self.pencil.space, self.pencil.split
        self.window, self.orders = self.pencil.window, self.pencil.orders
        self.harmonics = farthest(self.window)
        self.shape = Shape(lin.states.size, lin.jacobians[0].getInfo()["nz_used"], len(self.orders))
        self._cache = cache_of(lin)
        chosen = plan(self.comm, self.shape, solver, columns, memory)
        self._solver = CheckedSolver(self.pencil, self.s, chosen, self._cache)
        self.effort = self._solver.effort
        self.phase = None
        if remove_phase_mode:
            build = partial(_phase_modes, lin, self.window, self.tolerance, solver, memory)
            self.phase = lin.remembered("phase", (self.window, self.tolerance), build)

    def __repr__(self) -> str:
        return f"<HillOperator: s = {self.s:.5g}, {self.extent}, {self.space.size:,} unknowns>"

    @property
    def extent(self) -> str:
        first, last = self.window[0], self.window[-1]
        return f"N_h = {last}" if first == -last else f"n = {first} to {last}"

    @property
    def plan(self) -> Plan:
        return self._solver.plan

    def has_room(self, more: int) -> bool:
        """Return whether there is the memory for so many more sidebands."""
        wider = replace(self.shape, blocks=len(self.window) + more)
        return has_room(self.comm, wider, self.memory, self._cache)

    def on(self, window: range, **changes: Any) -> "HillOperator":
        """Return the operator at the same s on another window, with any keywords changed."""
        options: dict[str, Any] = {
            "solver": self.method,
            "tolerance": self.given_tolerance,
            "columns": self.columns,
            "memory": self.memory,
            "remove_phase_mode": self.phase is not None,
        }
        return HillOperator(self.linearisation, self.s, window, **options | changes)

    def block(self, n: int, single: bool) -> Operator:
        """Return the solve with sideband n's diagonal block, which may lie outside the window."""
        self._cache.margin = _MARGIN
        return Factors(self.pencil, single, self._cache).of_block(self.s, n)

    @cached_property
    def matrix(self) -> PETSc.Mat:
        """The operator as a nest matrix, whose blocks along each diagonal are one matrix."""
        return self.pencil.matrix(self.s)

    def multiply(self, x: NDArray, adjoint: bool = False) -> NDArray:
        """Return the product with a block, or that of the conjugate transpose."""
        return self.pencil.multiply(self.s, x, adjoint)

    def solve(self, b: NDArray, adjoint: bool = False) -> NDArray:
        """Solve with the operator, or with its conjugate transpose, for each column of a block."""
        if b.ndim == 1:
            return self.solve(b[:, None], adjoint)[:, 0]
        if not b.shape[1]:
            return b.astype(complex)
        return np.hstack(
            [self._solve(batch.astype(complex, copy=False), adjoint) for batch in self.batches(b)]
        )

    @property
    def last_solution(self) -> Solution | None:
        """That of the latest solve for one column, before any phase mode was taken from it."""
        return self._solver.last

    def forget(self) -> None:
        """Free what the solves so far have kept for later ones."""
        self._solver.forget()

    def batches(self, block: NDArray) -> list[NDArray]:
        """Split a block into as many columns as there is room to solve at once."""
        return np.array_split(block, -(-block.shape[1] // self._solver.plan.batch), axis=1)

    def _solve(self, b: NDArray, adjoint: bool) -> NDArray:
        if (phase := self.phase) is None:
            return self._solver.solve(self._solved_with, b, adjoint, self.tolerance)
        b = phase.clean_forcing(b, adjoint)
        x = self._solver.solve(self._solved_with, b, adjoint, self.tolerance)
        return phase.clean_response(x, adjoint)

    @cached_property
    def _solved_with(self) -> Operator:
        """The product, with any phase mode's poles moved. It must not keep this object alive."""
        multiply, phase = partial(self.pencil.multiply, self.s), self.phase
        if phase is None:
            return multiply
        return lambda x, adjoint: multiply(x, adjoint) + phase.shift(x, adjoint)

    def invert_diagonal(self, b: NDArray, adjoint: bool = False) -> NDArray:
        """Apply the resolvent of the mean Jacobian to each sideband."""
        blocks = Factors(self.pencil, single=False, cache=self._cache).of_blocks(self.s)
        return stacked_sweep(blocks, {}, b, adjoint)


def _phase_modes(
    lin: Linearisation, window: range, tolerance: float, solver: str, memory: float | None
) -> PhaseModes:
    """The adjoint mode is kept for each width of window, since its solve has factors of its own."""
    if len(window) < 3:
        raise InputError("Removing the phase mode needs `harmonics` of at least 1.")
    known: dict[int, NDArray] = lin.remembered("adjoint phase", tolerance, dict)
    if (harmonics := len(window) // 2) not in known:
        known[harmonics] = _adjoint_phase_mode(lin, harmonics, tolerance, solver, memory)
    return PhaseModes(lin, window, known[harmonics])


def _adjoint_phase_mode(
    lin: Linearisation, harmonics: int, tolerance: float, solver: str, memory: float | None
) -> NDArray:
    about_zero, mode = window_of(harmonics), centred(lin, harmonics).reshape(-1, 1)
    options: dict[str, Any] = {"tolerance": tolerance, "solver": solver, "memory": memory}
    pencil = hill_pencil(lin, about_zero)
    u = pencil.times_mass(mode, adjoint=True)
    w = PoleAdjoint(lin, 0, about_zero, mode, u, **options).solve(0 * u, np.ones(1))
    return pencil.split(w)[..., 0]


class PoleAdjoint:
    """Solves with (λ𝓜 − 𝓗)ᴴ at a simple eigenvalue λ, whose mode is x.

    A right-hand side must be orthogonal to x, and uᴴw then picks one of its solutions. The term
    u uᴴ that says so makes the operator regular. The keywords are those of `HillOperator`.
    """

    def __init__(
        self,
        lin: Linearisation,
        pole: complex,
        window: range,
        x: NDArray,
        u: NDArray,
        **options: Any,
    ) -> None:
        omega = lin.require(window)
        self._near = HillOperator(lin, pole + _BESIDE_THE_POLE * omega, window, **options)
        comm, pencil = lin.comm, self._near.pencil
        weight = omega / abs(inner(comm, u, x))  # moves the zero eigenvalue to about ω₀
        self._border = border = weight * u

        def regular(w: NDArray, adjoint: bool) -> NDArray:
            return pencil.multiply(pole, w, adjoint) + border @ inner(comm, u, w)

        self._regular = regular

    def solve(self, b: NDArray, products: NDArray) -> NDArray:
        """Return the solution for each column of b whose uᴴw is that entry of `products`."""
        near = self._near
        return near._solver.solve(self._regular, b + self._border * products, True, near.tolerance)
