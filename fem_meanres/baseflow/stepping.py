"""Time marching, and the periodic flow that it settles on."""

import itertools
import logging
from collections.abc import Iterator, Sequence

import numpy as np
from numpy.typing import NDArray

from fem_meanres.algebra.lu import LU
from fem_meanres.algebra.pencil import SteadyPencil
from fem_meanres.algebra.space import inner, joined, norms
from fem_meanres.baseflow.drive_content import warn_of_dropped_drive
from fem_meanres.baseflow.flow import BaseFlow
from fem_meanres.baseflow.rescaled import in_natural_units
from fem_meanres.baseflow.semi_implicit import Past, SemiImplicit
from fem_meanres.errors import ConvergenceError, InputError
from fem_meanres.log import say
from fem_meanres.systems.system import System

_ITERATIONS = 12  # on one set of factors, before they are renewed
_RENEWALS = 8


def trajectory(
    system: System, q: NDArray, dt: float, *, tolerance: float = 1e-6, scheme: str = "implicit"
) -> Iterator[NDArray]:
    """Yield the states at t = dt, 2 dt, … that follow from q at t = 0, to second order.

    Args:
        system: The equations.
        q: This rank's entries of a state. The semi-implicit scheme also takes an ensemble, as a
            block with a column for each member, and then yields blocks.
        dt: The time step.
        tolerance: An implicit step is solved until its last correction is below this share of
            its change.
        scheme: "implicit", which is BDF2; or "semi-implicit", which keeps the Jacobian at the mean
            of q and is much quicker, but is unstable for a long step.
    """
    if scheme not in ("implicit", "semi-implicit"):
        raise InputError(f'`scheme` must be "implicit" or "semi-implicit", not {scheme!r}.')
    if scheme == "implicit":
        return _implicit(system, q, dt, tolerance)
    q = np.asarray(q)
    is_unfit = q.ndim not in (1, 2) or len(q) != system.space.local_size or 0 in q.shape[1:]
    if system.space.comm.allreduce(is_unfit or np.iscomplexobj(q) or not np.isfinite(q).all()):
        raise InputError(
            "`q` must be this rank's entries of a real, finite state, or one in each column."
        )
    if not 0 < dt < np.inf:
        raise InputError(f"`dt` must be a positive number, not {dt}.")
    members = (q[:, None] if q.ndim == 1 else q).astype(float)
    steps = SemiImplicit(system, members.mean(axis=1), dt).march(Past((members,), 0.0))
    return (past.states[0].reshape(q.shape) for past in steps)


def rate_of(history: Sequence[NDArray], dt: float) -> NDArray:
    """Return dq/dt at the newest of two or three states, which comes first, as `_implicit` does."""
    weights = [1.5, -2, 0.5] if len(history) == 3 else [1, -1]
    return np.tensordot(weights, history, 1) / dt


def _implicit(system: System, q: NDArray, dt: float, tolerance: float) -> Iterator[NDArray]:
    solver = _ImplicitSolver(system, tolerance)
    q = np.asarray(q)
    history = [q]
    for step in itertools.count(1):
        if step == 1:  # backward Euler, whose one step errs at second order too
            rate, known, guess = 1 / dt, q, q
        else:
            rate, known = 1.5 / dt, (4 * history[0] - history[1]) / 3
            guess = np.array([2, -1] if step == 2 else [3, -3, 1]) @ history
        history = [solver.solve(rate, known, guess, step * dt), *history[:2]]
        yield history[0]


class _ImplicitSolver:
    """Solves rate · M (q − known) = r(q, t), keeping one LU for as long as it serves.

    Anderson acceleration makes up for the factors being out of date.
    """

    def __init__(self, system: System, tolerance: float) -> None:
        self.system, self.comm, self.tolerance = system, system.space.comm, tolerance
        self._rate = 0.0
        self._factors: LU | None = None

    def solve(self, rate: float, known: NDArray, q: NDArray, t: float) -> NDArray:
        system, comm, mass = self.system, self.comm, self.system.mass
        for attempt in range(_RENEWALS):
            if attempt or rate != self._rate:
                pencil = SteadyPencil(system.space, mass, system.jacobian(q, t))
                self._rate, self._factors = rate, LU(comm, pencil.rows(rate), single=attempt < 2)
            assert self._factors is not None
            states, corrections, least = [], [], np.inf
            trial = q
            for _ in range(_ITERATIONS):
                inertia = mass @ joined(comm, trial - known)
                correction = self._factors.solve(system.residual(trial, t) - rate * inertia).real
                size, change, whole = norms(
                    comm, np.column_stack([correction, trial - known, trial])
                )
                if size <= self.tolerance * change + 1e-11 * whole:
                    return trial + correction
                if not size < 10 * least:
                    break
                if size < least:
                    q, least = trial, size
                states.append(trial + correction)
                corrections.append(correction)
                differences = np.diff(corrections, axis=0).T
                gram, pull = (
                    inner(comm, differences, differences),
                    inner(comm, differences, correction),
                )
                trial = states[-1] - np.linalg.lstsq(gram, pull)[0] @ np.diff(states, axis=0)
        raise ConvergenceError(f"The time step to t = {t:.4g} did not converge. Take more steps.")


def periods_of(
    system: System, q: NDArray, harmonics: int, steps: int, tolerance: float = 1e-6
) -> Iterator[BaseFlow]:
    """Yield the Fourier series of each period marched.

    Its `residual` is the change since the period before, relative to the fluctuation.
    """
    comm, omega = system.space.comm, drive_frequency(system)
    states = trajectory(system, q, 2 * np.pi / (omega * steps), tolerance=tolerance)
    previous = np.zeros((harmonics + 1, len(q)), complex)
    for period in itertools.count(1):
        series, start = np.zeros_like(previous), q
        for step, q in zip(range(1, steps + 1), states, strict=False):
            series += np.outer(
                np.exp(-2j * np.pi * np.arange(harmonics + 1) * step / steps), q / steps
            )
        change = max(norms(comm, (series - previous).ravel()), norms(comm, q - start))
        if not change < 1e100:
            raise ConvergenceError(f"The marched flow blew up in period {period}.")
        fluctuation = norms(comm, series[1:].ravel()) + 1e-6 * norms(comm, series[0]) + 1e-300
        say(comm, f"  period {period}: change {change / fluctuation:.2e}", logging.DEBUG)
        yield BaseFlow(system.space, series, omega, float(change / fluctuation), period * steps)
        previous = series


def march_to_periodic(
    system: System,
    start: BaseFlow,
    harmonics: int,
    *,
    steps: int = 200,
    periods: int = 200,
    tolerance: float = 1e-4,
) -> BaseFlow:
    """March a driven system until one period repeats the last. Only a stable flow is found.

    Args:
        system: The equations, with their drive.
        start: A steady or periodic flow, whose state at t = 0 is the initial condition.
        harmonics: How many harmonics to keep.
        steps: Time steps in a period.
        periods: The most periods to march.
        tolerance: On the change over a period, relative to the fluctuation.
    """
    if steps <= 2 * harmonics:
        raise InputError(f"{harmonics} harmonics need more than {2 * harmonics} steps in a period.")
    if periods < 1:
        raise InputError(f"`periods` must be at least 1, not {periods}.")
    start.check_on(system.space)
    scaled = None
    if system.small:  # a trial period shows the size of each variable
        scaled = in_natural_units(system, next(periods_of(system, start.at(0), harmonics, steps)))
        start = scaled.inward(start)
    flows = periods_of(scaled or system, start.at(0), harmonics, steps, tolerance / 10)
    for flow in itertools.islice(flows, periods):
        if (change := flow.residual) is not None and change <= tolerance:
            flow = flow if scaled is None else scaled.outward(flow)
            warn_of_dropped_drive(system, flow)
            return flow
    raise ConvergenceError(
        f"The flow still changed by {change:.1e} in period {periods}. March more periods, or use "
        "harmonic balance, which finds unstable periodic flows too."
    )


def drive_frequency(system: System) -> float:
    if system.omega is None:
        raise InputError(
            "The system has no drive. Give it `omega`, or find its own period with `limit_cycle`."
        )
    return system.omega
