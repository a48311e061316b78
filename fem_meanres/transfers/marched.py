"""The mean resolvent by marching in time, with no Hill operator."""

import itertools
from collections.abc import Callable, Iterator, Mapping
from functools import cached_property, partial
from types import MappingProxyType

import numpy as np
from mpi4py import MPI
from numpy.typing import NDArray

from fem_meanres.algebra.lu import LU
from fem_meanres.algebra.matrices import multiply
from fem_meanres.algebra.space import norms
from fem_meanres.errors import ConvergenceError, InputError
from fem_meanres.linear.fluctuation import Fluctuation
from fem_meanres.linear.linearisation import Linearisation
from fem_meanres.linear.pencils import mean_jacobian_pencil
from fem_meanres.linear.sidebands import Harmonics, spanning
from fem_meanres.parallel import together
from fem_meanres.solvers.effort import Effort
from fem_meanres.transfers.history import History
from fem_meanres.transfers.resolvent import Resolvent, refuse_pole

type Stepper = Callable[[NDArray, Callable[[float], NDArray], float, float], NDArray]

_BATCH = 10  # steps whose states are added to the harmonics in one matrix product
_KEPT = 8  # sidebands each side of ω, and of zero frequency, in the states behind a mode
_ROOM = 8  # marches each way whose states are kept: about what an SVD of one mode makes


def checked_step(
    comm: MPI.Comm,
    stepper: Stepper,
    q: NDArray,
    force: Callable[[float], NDArray],
    t: float,
    dt: float,
) -> NDArray:
    """Call a user's stepper on a copy of q. If it fails on one rank, all raise."""
    new = together(comm, partial(stepper, q.copy(), force, t, dt))
    if comm.allreduce(np.shape(new) != q.shape):
        raise InputError(f"The stepper must return the new state, an array of shape {q.shape}.")
    return np.asarray(new)


class _Averaged(Resolvent):
    """A resolvent that averages the envelope z(t) = q(t) exp(−st) of a marched response.

    The forcing is the complex f exp(st), so z repeats with the base flow once the transient has
    gone, and one period's average is exact. A real forcing would not do: at ω = kω₀/2 the
    sidebands of its conjugate half fall on ω.
    """

    def __init__(
        self,
        linearisation: Linearisation,
        omega: float,
        *,
        discount: float = 0.0,
        steps: int = 200,
        periods: int = 500,
        tolerance: float = 1e-4,
    ) -> None:
        super().__init__(linearisation, omega, discount)
        if linearisation.omega is None:
            raise InputError("Marching needs a periodic flow. Use the mean-flow resolvent.")
        if steps < 4 or periods < 3:
            raise InputError("Marching needs at least 4 `steps` in a period, and 3 `periods`.")
        refuse_pole(linearisation.phase_mode is not None, omega / linearisation.omega, discount)
        self.steps, self.periods, self.tolerance = steps, periods, tolerance
        self.dt = 2 * np.pi / (linearisation.omega * steps)
        self.effort, self._pencil = Effort("marching"), mean_jacobian_pencil(linearisation)

    def _settings(self) -> list[str]:
        return [*super()._settings(), f"{self.steps} steps a period"]

    def _envelopes(self, b: NDArray, adjoint: bool) -> Iterator[NDArray]:
        """Yield z after each step, from rest."""
        raise NotImplementedError

    def invert(self, b: NDArray, adjoint: bool) -> NDArray:
        return self._settled(b, adjoint, np.array([0]))[0]

    def sidebands(self, forcings: NDArray, harmonics: int = 8) -> dict[int, NDArray]:
        """Return, for a block of forcings, the state's response at each frequency ω + nω₀."""
        orders = np.arange(-(top := min(harmonics, (self.steps - 1) // 2)), top + 1)
        b = multiply(self.linearisation.input, self._block_of(forcings))
        series = self._settled(b, False, orders)
        return dict(zip(orders.tolist(), series, strict=True))

    def _settled(self, b: NDArray, adjoint: bool, orders: NDArray) -> NDArray:
        """March period after period, and return the envelope's harmonics once it repeats."""
        envelopes = self._envelopes(b, adjoint)
        units = self._pencil.rates.scales.of_equations(not adjoint)  # of the unknowns
        last, changes = np.zeros_like(b), []
        for period in range(1, self.periods + 1):
            series = np.zeros((len(orders), *b.shape), complex)
            for steps in itertools.batched(range(1, self.steps + 1), min(len(orders), _BATCH)):
                states = [next(envelopes) for _ in steps]
                waves = np.exp(-2j * np.pi * np.outer(orders, steps) / self.steps)
                series += np.tensordot(waves, states, 1)
            z = states[-1]
            series /= self.steps
            moved, size = norms(self.comm, (z - last) / units), norms(self.comm, z / units)
            changes.append(moved)
            last = z
            if not np.isfinite(size).all() or size.max() > 1e14 * changes[0].max():
                raise ConvergenceError(
                    f"The marched response blew up in period {period}. Either the steps are too "
                    "long (raise `steps`) or the flow is unstable (add a discount)."
                )
            # What remains of a transient that shrinks by ρ each period is its change / (1 − ρ).
            shrinking = (moved / np.maximum(changes[max(0, period - 3)], 1e-300)) ** 0.5
            remaining = moved / np.maximum(size, 1e-300) / np.clip(1 - shrinking, 1e-2, 1)
            if period > 2 and remaining.max() <= self.tolerance:
                self.effort.add(
                    b.shape[1], b.shape[1] * period * self.steps, float(remaining.max())
                )
                return series
        raise ConvergenceError(
            f"After {self.periods} periods, {remaining.max():.1e} of the response is still "
            "transient. The flow is unstable or nearly so: add a discount."
        )


class MarchingResolvent(_Averaged):
    """The mean resolvent, by marching the linearised equations and averaging on the fly.

    The scheme is second-order BDF with Ĵ₀ implicit and J′(t) = J(t) − Ĵ₀ extrapolated, so one LU
    serves every step. The adjoint is the exact transpose of that scheme. Every Ĵₙ that the
    linearisation holds takes part.

    Args:
        linearisation: The matrices.
        omega: The forcing's frequency.
        discount: The real part of s.
        steps: Time steps in a period of the base flow.
        periods: The most periods to march.
        tolerance: On what is left of the transient, relative to the response.
    """

    _histories: Mapping[bool, History] = MappingProxyType({})

    def invert(self, b: NDArray, adjoint: bool) -> NDArray:
        history = self._histories.get(adjoint)
        if history is None or not history.has_room(b):
            return super().invert(b, adjoint)
        series = self._harmonics(b, adjoint)
        history.add(b, np.concatenate(series))
        return series[self._window.index(0)].copy()

    def keep_states(self) -> None:
        weights = self._pencil.rates.scales.of_equations
        self._histories = {way: History(self.comm, weights(way), _ROOM) for way in (False, True)}

    def states(self, b: NDArray, adjoint: bool) -> Harmonics:
        histories = dict(self._histories)
        history, self._histories = histories.pop(adjoint, None), histories
        x = history.recall(b, self.tolerance) if history else None
        series = self._harmonics(b, adjoint) if x is None else np.split(x, len(self._window))
        return dict(zip(self._window, series, strict=True))

    @property
    def _window(self) -> range:
        at_rest = int(np.clip(-round(self.omega / (self.linearisation.omega or 1)), -_KEPT, _KEPT))
        window, top = spanning(0, at_rest), (self.steps - 1) // 2
        return range(max(window.start - _KEPT, -top), min(window.stop + _KEPT, top + 1))

    def _harmonics(self, b: NDArray, adjoint: bool) -> NDArray:
        """The adjoint runs backwards, and its state after step k belongs to step −(k + 1)."""
        orders = np.array(self._window)
        if not adjoint:
            return self._settled(b, False, orders)
        delays = np.exp(2j * np.pi * orders / self.steps)
        return delays[:, None, None] * self._settled(b, True, -orders)

    @cached_property
    def _fluctuation(self) -> Fluctuation:
        return Fluctuation(self.linearisation)

    @cached_property
    def _factors(self) -> LU:
        return LU(self.comm, self._pencil.rows(1.5 / self.dt + self.s))

    def _envelopes(self, b: NDArray, adjoint: bool) -> Iterator[NDArray]:
        mass = self._pencil.times_mass
        times = np.arange(1, self.steps + 1) / self.steps * (-1 if adjoint else 1)
        periods = (self._fluctuation.products(times) for _ in itertools.count())
        z = older = scattered = np.zeros_like(b)
        for fluctuation in itertools.chain.from_iterable(periods):
            rhs = b + mass((2 * z - older / 2) / self.dt, adjoint)
            if adjoint:  # backwards in time, with the product and the extrapolation exchanged
                before, scattered = scattered, fluctuation(z, True)
                rhs += 2 * scattered - before
            else:
                rhs += fluctuation(2 * z - older, False)
            older, z = z, self._factors.solve(rhs, adjoint)
            yield z


class SteppedResolvent(_Averaged):
    """The mean resolvent of your own time stepper, for the projection method. It has no adjoint.

    `stepper(q, force, t, dt)` returns the perturbation at t + dt, given that at t, under
    M dq/dt = J(t) q + force(t). It must be linear and keep no history. For a real linearisation
    it only ever sees real vectors. The other arguments are those of `MarchingResolvent`, and the
    linearisation needs only ω₀ and the mean flow's matrices.
    """

    def __init__(
        self,
        linearisation: Linearisation,
        omega: float,
        stepper: Stepper,
        *,
        discount: float = 0.0,
        steps: int = 200,
        periods: int = 500,
        tolerance: float = 1e-4,
    ) -> None:
        super().__init__(
            linearisation,
            omega,
            discount=discount,
            steps=steps,
            periods=periods,
            tolerance=tolerance,
        )
        self._stepper, self.effort.solver = stepper, "stepper"

    def _advance(self, q: NDArray, b: NDArray, t: float) -> NDArray:
        parts: list[tuple[Callable[[NDArray], NDArray], complex]] = (
            [(np.real, 1), (np.imag, 1j)] if self.linearisation.real else [(np.asarray, 1)]
        )
        total = np.zeros_like(q)

        def force(part: Callable[[NDArray], NDArray], time: float) -> NDArray:
            # It is scaled by exp(−st) as q is, so that a discount cannot overflow.
            return part(b * np.exp(self.s * (time - t)))

        for part, unit in parts:
            new = checked_step(self.comm, self._stepper, part(q), partial(force, part), t, self.dt)
            total += unit * new
        return total

    def _envelopes(self, b: NDArray, adjoint: bool) -> Iterator[NDArray]:
        if adjoint:
            raise InputError(
                "A time stepper has no adjoint, so it serves the projection method only."
            )
        z = np.zeros_like(b)
        for step in itertools.count():
            columns = [self._advance(q, f, step * self.dt) for q, f in zip(z.T, b.T, strict=True)]
            z = np.column_stack(columns) * np.exp(-self.s * self.dt)
            yield z
