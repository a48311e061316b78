"""The Hill operator, which couples the sidebands s + i n ω₀ of a perturbation."""

import logging
from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np
from numpy.typing import NDArray
from petsc4py import PETSc

from fem_meanres.algebra.gmres import balanced_gmres
from fem_meanres.algebra.local import Operator, multiplier
from fem_meanres.algebra.lu import LU
from fem_meanres.algebra.matrices import rows_of, to_petsc
from fem_meanres.algebra.periodic import PeriodicMatrix, strong_couplings, sweep
from fem_meanres.algebra.scaling import Scales, rates_of
from fem_meanres.algebra.space import inner
from fem_meanres.errors import ConvergenceError, InputError
from fem_meanres.linearisation import Linearisation
from fem_meanres.log import say
from fem_meanres.operators.phase import PhaseModes, centred, times_mass
from fem_meanres.operators.planning import Plan, plan

_CACHED_COLUMNS = 8  # multiplied at once; more would no longer stay in the processor's cache


@dataclass
class Effort:
    """What an operator's solves have taken so far."""

    solver: str
    solves: int = 0
    iterations: int = 0
    residual: float = 0.0
    """The largest true relative residual."""

    def reset(self) -> None:
        self.solves, self.iterations, self.residual = 0, 0, 0.0

    def add(self, solves: int, iterations: int, residual: float) -> None:
        self.solves += solves
        self.iterations += iterations
        self.residual = max(self.residual, residual)


def scales_of(lin: Linearisation) -> Scales:
    """Return the units that balance a linearisation's equations and unknowns."""
    return lin.remembered(
        "scales",
        None,
        lambda: rates_of(lin.comm, rows_of(lin.mass), rows_of(lin.jacobians[0])).scales,
    )


class HillOperator:
    """s𝓜 − 𝓗, whose block (n, m) is δₙₘ (s + i n ω₀) M − Ĵₙ₋ₘ for |n|, |m| ≤ N_h.

    A vector holds this rank's entries of each harmonic end to end, from n = −N_h up.

    Args:
        linearisation: The matrices.
        s: The Laplace variable, iω on the imaginary axis.
        harmonics: N_h.
        solver: "gauss-seidel" or "jacobi", the preconditioner of GMRES; "direct", an LU of the
            whole operator; or "auto".
        tolerance: On the true relative residual of each solve.
        columns: How many right-hand sides to expect, which guides "auto".
        memory: The gigabytes that each rank may use, if not its share of what is free.
        remove_phase_mode: About a self-sustained flow, solve in the complement of the phase mode.
    """

    def __init__(
        self,
        linearisation: Linearisation,
        s: complex,
        harmonics: int,
        *,
        solver: str = "auto",
        tolerance: float = 1e-6,
        columns: int = 1,
        memory: float | None = None,
        remove_phase_mode: bool = False,
    ) -> None:
        omega = linearisation.require(harmonics)
        if not np.isfinite(s):
            raise InputError(f"The frequency must be a finite number, and s is {s}.")
        self.linearisation, self.harmonics, self.tolerance = linearisation, harmonics, tolerance
        self.comm, self.orders = linearisation.comm, list(range(-harmonics, harmonics + 1))
        self.shifts = s + 1j * omega * np.array(self.orders)
        self.space = linearisation.states.stacked(len(self.orders))
        nonzeros = linearisation.jacobians[0].getInfo()["nz_used"]
        self._plan: Plan = plan(
            self.comm, linearisation.states.size, nonzeros, harmonics, solver, columns, memory
        )
        self.effort = Effort(self._plan.solver)
        self._phase = None
        if remove_phase_mode:
            build = partial(_phase_modes, linearisation, harmonics, tolerance)
            self._phase = linearisation.remembered("phase", (harmonics, tolerance), build)

    @cached_property
    def matrix(self) -> PETSc.Mat:
        """The operator as a nest matrix, whose blocks along each diagonal are one matrix."""
        shared = {}
        for n in range(-2 * self.harmonics, 2 * self.harmonics + 1):
            if n and (rows := self.linearisation.coefficient(n)) is not None:
                shared[n] = to_petsc(self.comm, -rows)
        mass, mean = rows_of(self.linearisation.mass), rows_of(self.linearisation.jacobians[0])
        diagonal = [to_petsc(self.comm, shift * mass - mean) for shift in self.shifts]
        indices = range(len(self.orders))
        blocks = [
            [shared.get(i - j, diagonal[i] if i == j else None) for j in indices] for i in indices
        ]
        return PETSc.Mat().createNest(blocks, comm=self.comm)

    @cached_property
    def _parts(self) -> "_Parts":
        build = partial(_Parts, self.linearisation, self.harmonics)
        return self.linearisation.remembered("hill", self.harmonics, build)

    def split(self, x: NDArray) -> NDArray:
        """View a block as an array indexed by harmonic, entry and column."""
        return x.reshape(len(self.orders), self.linearisation.states.local_size, x.shape[1])

    def multiply(self, x: NDArray, adjoint: bool = False) -> NDArray:
        """Return the product with a block: that of `matrix`, but taken in the time domain."""
        y = np.empty(x.shape, complex, order="F")
        for first in range(0, x.shape[1], _CACHED_COLUMNS):
            columns = slice(first, first + _CACHED_COLUMNS)
            y[:, columns] = self._multiply(np.ascontiguousarray(x[:, columns], complex), adjoint)
        return y

    def _multiply(self, x: NDArray, adjoint: bool) -> NDArray:
        parts, harmonics = self._parts, self.split(x)
        count, shape = len(parts.waves), harmonics.shape[1:]
        samples = parts.workspace[: count * harmonics[0].size].reshape(count, harmonics[0].size)
        np.matmul(parts.waves, harmonics.reshape(len(self.orders), harmonics[0].size), out=samples)
        parts.jacobian.multiply(samples.reshape(count, *shape), adjoint)
        y = (-parts.waves.conj().T / count @ samples).reshape(harmonics.shape)
        for total, shift, block in zip(y, self.shifts, harmonics, strict=True):
            total += (shift.conjugate() if adjoint else shift) * parts.times_mass(block, adjoint)
        return y.reshape(x.shape)

    def solve(self, b: NDArray, adjoint: bool = False) -> NDArray:
        """Solve with the operator, or with its conjugate transpose, for each column of a block."""
        if b.ndim == 1:
            return self.solve(b[:, None], adjoint)[:, 0]
        return np.hstack(
            [self._solve(batch.astype(complex, copy=False), adjoint) for batch in self.batches(b)]
        )

    def weights(self, adjoint: bool) -> NDArray:
        """Return a column of factors that balance the equations of the operator or its adjoint."""
        return scales_of(self.linearisation).stacked(len(self.orders)).of_equations(adjoint)

    def batches(self, block: NDArray) -> list[NDArray]:
        """Split a block into as many columns as there is room to solve at once."""
        return np.array_split(block, -(-block.shape[1] // self._plan.batch), axis=1)

    def _solve(self, b: NDArray, adjoint: bool) -> NDArray:
        phase = self._phase

        def operator(x: NDArray) -> NDArray:
            y = self.multiply(x, adjoint)
            return y if phase is None else y + phase.shift(x, adjoint)

        if quicker := self._plan.quicker(self.effort.iterations / max(self.effort.solves, 1)):
            self._adopt(quicker)
        rhs = b if phase is None else phase.clean_forcing(b, adjoint)
        while True:
            try:
                precondition = partial(self._precondition, adjoint=adjoint)
                solution = balanced_gmres(
                    self.comm,
                    operator,
                    precondition,
                    rhs,
                    self.tolerance,
                    self._plan.capacity,
                    self.weights(adjoint),
                )
                break
            except ConvergenceError as error:
                self._escalate(error)
        self.effort.add(b.shape[1], solution.iterations, solution.residual)
        return solution.x if phase is None else phase.clean_response(solution.x, adjoint)

    def _escalate(self, error: ConvergenceError) -> None:
        if (sturdier := self._plan.sturdier()) is None:
            raise ConvergenceError(
                f"The Hill operator was not inverted at s = {self.shifts[self.harmonics]:.6g}. "
                f"{error} If s is close to a Floquet exponent, add a discount; otherwise loosen "
                "the tolerance or free some memory."
            ) from None
        say(self.comm, f"{error} Trying {sturdier}.", logging.WARNING)
        self._adopt(sturdier)

    def _adopt(self, plan: Plan) -> None:
        self._plan, self.effort.solver = plan, plan.solver
        self.__dict__.pop("_preconditioner", None)

    def _precondition(self, b: NDArray, adjoint: bool) -> NDArray:
        return self._preconditioner(b, adjoint)

    @cached_property
    def _preconditioner(self) -> Operator:
        if self._plan.solver == "direct":
            self._parts.factors.clear()
            return LU(
                self.comm, rows_of(self.matrix.convert("aij", PETSc.Mat())), self._plan.single
            ).solve
        solvers = dict(
            zip(self.orders, self._parts.inverses(self.shifts, self._plan.single), strict=True)
        )
        couplings = self._parts.couplings if self._plan.solver == "gauss-seidel" else {}
        return partial(_swept, solvers, couplings)

    def invert_diagonal(self, b: NDArray, adjoint: bool = False) -> NDArray:
        """Apply the resolvent of the mean Jacobian to each sideband."""
        solvers = dict(
            zip(self.orders, self._parts.inverses(self.shifts, single=False), strict=True)
        )
        return _swept(solvers, {}, b, adjoint)


def _phase_modes(linearisation: Linearisation, harmonics: int, tolerance: float) -> PhaseModes:
    """Find the adjoint phase mode w from (𝓗ᴴ + u uᴴ) w = u, where u is 𝓜ᴴ times the direct one."""
    if harmonics < 1:
        raise InputError("Removing the phase mode needs `harmonics` of at least 1.")
    comm, mode = linearisation.comm, centred(linearisation, harmonics).reshape(-1, 1)
    u = times_mass(linearisation, mode, adjoint=True)
    weight = linearisation.require(harmonics) / abs(inner(comm, u, mode))
    # The operator is singular at s = 0, so one just beside it preconditions.
    near = HillOperator(linearisation, 0.01 * linearisation.require(harmonics), harmonics)
    offset = near.shifts[harmonics]

    def operator(w: NDArray) -> NDArray:
        singular = near.multiply(w, True) - offset * times_mass(linearisation, w, True)
        return singular + weight * u @ inner(comm, u, w)

    precondition = partial(near._precondition, adjoint=True)
    capacity, weights = near._plan.capacity, near.weights(adjoint=True)
    w = balanced_gmres(comm, operator, precondition, u, tolerance, capacity, weights).x
    return PhaseModes(linearisation, harmonics, near.split(w)[..., 0])


def _swept(
    solvers: dict[int, Operator], couplings: dict[int, Operator], b: NDArray, adjoint: bool
) -> NDArray:
    blocks = dict(zip(solvers, np.split(b, len(solvers)), strict=True))
    solved = sweep(blocks, solvers, couplings, adjoint)
    return np.concatenate([solved[n] for n in solvers])


class _Parts:
    """What the Hill operators of one linearisation share from one frequency to the next."""

    def __init__(self, linearisation: Linearisation, harmonics: int) -> None:
        self.comm, self.real, self._order = linearisation.comm, linearisation.real, 2 * harmonics
        held = [n for n in linearisation.jacobians if abs(n) <= self._order]
        count = 2 * harmonics + max(map(abs, held)) + 1  # so that no product aliases
        coefficients = ((n, rows_of(linearisation.jacobians[n])) for n in held)
        self.jacobian = PeriodicMatrix.from_coefficients(
            self.comm, dict(coefficients), count, self.real
        )
        self._order = min(self._order, max(map(abs, held)))
        phases = np.outer(np.arange(count), np.arange(-harmonics, harmonics + 1))
        self.waves = np.exp(2j * np.pi * phases / count)
        self.workspace = np.empty(
            count * linearisation.states.local_size * _CACHED_COLUMNS, complex
        )
        self._mass, self._mean = rows_of(linearisation.mass), rows_of(linearisation.jacobians[0])
        self.times_mass = multiplier(self.comm, self._mass)
        self.factors: dict[tuple[str, bool], LU] = {}

    @cached_property
    def couplings(self) -> dict[int, Operator]:
        return strong_couplings(self.jacobian, self._order, self.real)

    def inverses(self, shifts: NDArray, single: bool) -> list[Operator]:
        """Return a solver for each diagonal block, and drop the factors of all other blocks.

        A real system's block at −ω is the conjugate of that at ω. So the frequencies ω + kω₀ and
        kω₀ − ω have most of their factors in common.
        """
        mirrored = [self.real and shift.imag < 0 for shift in shifts]
        upper = np.where(mirrored, shifts.conj(), shifts)
        keys = [(f"{shift + 0:.11e}", single) for shift in upper]
        self.factors = {key: self.factors[key] for key in keys if key in self.factors}
        for key, shift in zip(keys, upper, strict=True):
            if key not in self.factors:
                self.factors[key] = LU(self.comm, shift * self._mass - self._mean, single)
        return [
            partial(_conjugated, self.factors[key]) if mirror else self.factors[key].solve
            for key, mirror in zip(keys, mirrored, strict=True)
        ]


def _conjugated(factors: LU, b: NDArray, adjoint: bool) -> NDArray:
    return factors.solve(b.conj(), adjoint).conj()
