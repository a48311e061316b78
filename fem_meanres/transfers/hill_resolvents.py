"""The mean, cross, harmonic and Neumann resolvents: blocks of the inverse Hill operator."""

from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager
from copy import copy
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from fem_meanres.algebra.matrices import multiply
from fem_meanres.algebra.space import inner, norms
from fem_meanres.errors import ConvergenceError, InputError
from fem_meanres.linear.linearisation import Linearisation
from fem_meanres.linear.sidebands import Harmonics
from fem_meanres.solvers.hill_operator import HillOperator
from fem_meanres.solvers.policy import STURDY, is_small
from fem_meanres.transfers.history import History
from fem_meanres.transfers.resolvent import Resolvent, refuse_pole

_MOST_TERMS = 300
_FOR_ESTIMATES = 100  # times the tolerance: an adjoint state only weighs errors, to a digit or two
_LOOSEST = 1e-3  # of that tolerance
_FOR_CORRECTIONS = 3  # times the direct solve's residual, whose effect is wanted to a digit or two


class HillResolvent(Resolvent):
    """A block of the inverse Hill operator, from the `forced` sidebands to the `observed` ones."""

    is_harmonic = False
    """Whether those are all the sidebands of its window."""

    def __init__(
        self,
        linearisation: Linearisation,
        omega: float,
        harmonics: int | range = 2,
        *,
        discount: float = 0.0,
        solver: str = "auto",
        tolerance: float | None = None,
        columns: int = 1,
        memory: float | None = None,
        remove_phase_mode: bool = False,
    ) -> None:
        super().__init__(linearisation, omega, discount)
        has_poles = linearisation.phase_mode is not None and not remove_phase_mode
        refuse_pole(has_poles, omega / (linearisation.omega or 1), discount)
        self.hill = HillOperator(
            linearisation,
            self.s,
            harmonics,
            solver=solver,
            tolerance=tolerance,
            columns=columns,
            memory=memory,
            remove_phase_mode=remove_phase_mode,
        )
        self.effort = self.hill.effort
        self._histories: dict[bool, History] = {}

    def _settings(self) -> list[str]:
        return [*super()._settings(), self.hill.extent]

    def on(self, window: range, **changes: Any) -> Self:
        """Return the same resolvent on another window, with any keywords of `HillOperator`."""
        other = copy(self)
        for name in ("inputs", "outputs"):
            vars(other).pop(name, None)
        other.hill = self.hill.on(window, **changes)
        other.effort, other._histories = other.hill.effort, {}
        return other

    def rough(self, window: range, tolerance: float) -> Self:
        """Return it on another window for a few loose solves, which are not worth a whole LU."""
        solver = "auto" if self.hill.method == STURDY else self.hill.method
        return self.on(window, tolerance=tolerance, solver=solver, columns=1)

    @property
    def has_single_factors(self) -> bool:
        return self.hill.plan.single

    @property
    def may_stop_early(self) -> bool:
        return self.hill.given_tolerance is None and not is_small(self.hill.shape)

    def loosened(self, factor: float) -> AbstractContextManager[None]:
        tolerance = self.hill.tolerance
        return self.solving_to(max(tolerance, min(factor * tolerance, 1e-2)))

    @contextmanager
    def solving_to(self, tolerance: float) -> Iterator[None]:
        before, residual = self.hill.tolerance, self.effort.residual
        self.hill.tolerance = tolerance
        try:
            yield
        finally:  # no result rests on these solves, so their residuals are not reported
            self.hill.tolerance, self.effort.residual = before, residual

    def there_and_back(
        self, forcing: NDArray, tolerance: float
    ) -> tuple[NDArray, NDArray, complex]:
        self._forget_states()
        with self.solving_to(tolerance):
            response = self.apply(forcing)
        direct = self.hill.last_solution
        with self.solving_to(_FOR_CORRECTIONS * tolerance):
            pulled = self.apply_adjoint(self.weigh_output(response))
        adjoint = self.hill.last_solution
        if direct is None or adjoint is None:  # a subclass solves in its own way, and not loosely
            return response, pulled, 0
        self.effort.residual = direct.residual
        return response, pulled, complex(inner(self.comm, adjoint.x, direct.left)[0, 0])

    def finish(self, bound: float | None) -> None:
        self.effort.gain_bound = bound
        if bound is not None:
            self.hill.forget()
        else:
            self.effort.residual = 0.0
            self._forget_states()

    def _forget_states(self) -> None:
        """Those of looser solves must not be mixed with the ones to come."""
        if self._histories:
            self.keep_states()

    def invert(self, b: NDArray, adjoint: bool) -> NDArray:
        rows = self._rows(self.forced if adjoint else self.observed)
        parts = [self._answer(batch, adjoint)[rows].copy() for batch in self.hill.batches(b)]
        return np.hstack(parts)

    def keep_states(self) -> None:
        """Each way, they may take an eighth of the memory that GMRES may."""
        scales, room = self.hill.pencil.rates.scales, self.hill.plan.capacity // 4
        for adjoint, sidebands in ((False, self.forced), (True, self.observed)):
            weights = scales.of_equations(adjoint)[self._rows(sidebands)]
            self._histories[adjoint] = History(self.comm, weights, room)

    def states(self, b: NDArray, adjoint: bool) -> Harmonics:
        slack = min(_FOR_ESTIMATES, _LOOSEST / self.hill.tolerance) if adjoint else 1
        with self.loosened(slack):
            history = self._histories.pop(adjoint, None)
            x = history.recall(b, self.hill.tolerance) if history else None
            x = self._solve(self.placed(b, adjoint), adjoint) if x is None else x
        self.hill.forget()  # the estimates that ask for states need the memory
        return self.by_sideband(x)

    @property
    def window(self) -> range:
        return self.hill.window

    def answers(self, b: Harmonics, adjoint: bool) -> Harmonics:
        none = 0 * next(iter(b.values()))
        stacked = np.concatenate([b.get(n, none) for n in self.window], dtype=complex)
        return self.by_sideband(self._solve(stacked, adjoint))

    def by_sideband(self, x: NDArray) -> Harmonics:
        return dict(zip(self.hill.orders, self.hill.split(x), strict=True))

    def placed(self, b: NDArray, adjoint: bool) -> NDArray:
        """Return the Hill vectors that are b at the forced sidebands, or at the observed ones."""
        whole = np.zeros((self.hill.space.local_size, b.shape[1]), complex)
        whole[self._rows(self.observed if adjoint else self.forced)] = b
        return whole

    def _rows(self, sidebands: range) -> slice:
        window, size = self.hill.window, self.linearisation.states.local_size
        if outside := [n for n in sidebands if n not in window]:
            raise InputError(f"Sideband {outside[0]} lies outside the Hill operator's {window}.")
        return slice(
            (sidebands.start - window.start) * size, (sidebands.stop - window.start) * size
        )

    def _answer(self, b: NDArray, adjoint: bool) -> NDArray:
        x = self._solve(self.placed(b, adjoint), adjoint)
        if history := self._histories.get(adjoint):
            history.add(b, x)
        return x

    def _solve(self, b: NDArray, adjoint: bool) -> NDArray:
        return self.hill.solve(b, adjoint)


class MeanResolvent(HillResolvent):
    """R₀(s) = C 𝓟₀ᵀ (s𝓜 − 𝓗)⁻¹ 𝓟₀ B: the response at the forcing's frequency, averaged over phase.

    `harmonics` is N_h. The keywords after `discount` are those of `HillOperator`.
    """

    def sidebands(self, forcings: NDArray) -> dict[int, NDArray]:
        """Return, for a block of forcings, the state's response at each frequency ω + nω₀."""
        b = multiply(self.linearisation.input, self._block_of(forcings))
        return self.by_sideband(self.hill.solve(self.placed(b, False)))

    def cross(self, sideband: int) -> HillResolvent:
        """Return Rₙ(s + i n ω₀), which maps a forcing at ω to the response at ω + nω₀."""
        if sideband not in self.hill.window:
            raise InputError(f"Sideband {sideband} needs `harmonics` of at least {abs(sideband)}.")
        return _CrossResolvent(self, sideband)


class _CrossResolvent(HillResolvent):
    def __init__(self, mean: MeanResolvent, sideband: int) -> None:
        Resolvent.__init__(self, mean.linearisation, mean.omega, mean.s.real)
        self.hill, self.effort, self._histories = mean.hill, mean.effort, {}
        self.observed = range(sideband, sideband + 1)

    def _settings(self) -> list[str]:
        return [*super()._settings(), f"sideband {self.observed[0]}"]


class HarmonicResolvent(HillResolvent):
    """𝓒 (s𝓜 − 𝓗)⁻¹ 𝓑: from forcings at all of ω + nω₀ to the responses at all of them.

    A vector holds its harmonics end to end, from n = −N_h up. The arguments are those of
    `MeanResolvent`.
    """

    is_harmonic = True

    @property
    def forced(self) -> range:  # type: ignore[override]
        return self.hill.window

    @property
    def observed(self) -> range:  # type: ignore[override]
        return self.hill.window

    def energies(self, forcing: NDArray, response: NDArray) -> NDArray:
        """Return the energy in each harmonic: a row for the forcing and a row for the response."""
        products = (
            forcing.conj() * self.weigh_input(forcing),
            response.conj() * self.weigh_output(response),
        )
        local = [[part.sum().real for part in np.split(p, len(self.forced))] for p in products]
        return self.comm.allreduce(np.array(local))


class NeumannResolvent(HillResolvent):
    """The mean resolvent as the series Σ (R_J̄ 𝓙′)ᵏ R_J̄ about that of the mean Jacobian.

    𝓙′ holds the Ĵₙ with n ≠ 0, so term k is what has been scattered k times by the unsteady flow.
    The series is summed to `tolerance`, and raises if it diverges. With `terms`, it is the partial
    sum of that many terms, converged or not.
    """

    def __init__(
        self,
        linearisation: Linearisation,
        omega: float,
        harmonics: int | range = 2,
        *,
        discount: float = 0.0,
        tolerance: float = 1e-6,
        terms: int | None = None,
    ) -> None:
        if terms is not None and terms < 1:
            raise InputError(f"`terms` must be at least 1, not {terms}.")
        super().__init__(linearisation, omega, harmonics, discount=discount, tolerance=tolerance)
        self.effort.solver, self._terms = "neumann", terms

    def on(self, window: range, **changes: Any) -> Self:
        other = super().on(window, **changes)
        other.effort.solver = "neumann"
        return other

    @property
    def has_single_factors(self) -> bool:
        return False

    def _solve(self, b: NDArray, adjoint: bool) -> NDArray:
        hill = self.hill
        weights = hill.pencil.rates.scales.of_equations(adjoint)
        sizes = np.maximum(norms(self.comm, weights * b), 1e-300)
        x, remainder = np.zeros_like(b), b
        history: list[float] = []
        while len(history) != self._terms:
            x += hill.invert_diagonal(remainder, adjoint)
            remainder = b - hill.multiply(x, adjoint)
            history.append(float(np.max(norms(self.comm, weights * remainder) / sizes)))
            if self._terms is not None:
                continue
            if history[-1] <= hill.tolerance:
                break
            # Convection lets the terms of a convergent series grow for a while, but not like this.
            if not history[-1] < 1e8 * history[0] or len(history) == _MOST_TERMS:
                ratio = (history[-1] / history[len(history) // 2 - 1]) ** (2 / len(history))
                verdict = "diverges" if not ratio < 1 else "converges too slowly"
                raise ConvergenceError(
                    f"The Neumann series {verdict} at s = {self.s:.6g}: after {len(history)} "
                    f"terms, each is {ratio:.3g} times the last. Add a discount, or use the mean "
                    "resolvent."
                )
        self.effort.add(b.shape[1], b.shape[1] * len(history), history[-1])
        return x
