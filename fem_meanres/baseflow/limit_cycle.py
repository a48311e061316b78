"""Periodic solutions of systems that have no drive and choose their own period."""

import contextlib
import logging
from collections.abc import Iterator

import numpy as np
from mpi4py import MPI
from numpy.typing import NDArray

from fem_meanres.algebra.space import inner, norms
from fem_meanres.baseflow.flow import BaseFlow
from fem_meanres.baseflow.harmonic_balance import balance
from fem_meanres.baseflow.recurrence import can_integrate, kicked, off_rest, recurrences
from fem_meanres.baseflow.stepping import trajectory
from fem_meanres.errors import ConvergenceError, InputError
from fem_meanres.log import say
from fem_meanres.systems.system import System

_STEPS = 48  # in a period of the linear mode
_KICK = 0.2  # the mode's first amplitude, relative to the steady state
_BY_FREQUENCY = 2 * np.pi  # a change of frequency counts by the phase that it slips in a period
_MOST_PERIODS = 500
_MOST_GUESSES = 5  # each from twice as long an integration as the last


class _FellError(ConvergenceError):
    """Newton's method found the steady flow, as it does from an oscillation that still grows."""


def limit_cycle(
    system: System,
    start: BaseFlow,
    harmonics: int = 4,
    *,
    mode: tuple[complex, NDArray] | None = None,
    tolerance: float = 1e-11,
) -> BaseFlow:
    """Find a self-sustained oscillation and its frequency, by harmonic balance.

    Args:
        system: The equations, which must not depend on time.
        start: A periodic flow close to the orbit, or else the steady flow.
        harmonics: How many harmonics to solve for.
        mode: With a steady start, its unstable eigenvalue and eigenvector. The mode is marched
            until it saturates, and Newton's method takes over from there. A small
            `OdeSystem` needs none: it is integrated from its initial state.
        tolerance: On the residual, relative to the size of the equations' terms.
    """
    if system.omega is not None:
        raise InputError("This system has a drive, which sets its period. Use `harmonic_balance`.")
    if harmonics < 1:
        raise InputError(f"A limit cycle needs `harmonics` of at least 1, not {harmonics}.")
    start.check_on(system.space)
    if start.omega is not None:
        guess = BaseFlow(start.space, start.coefficients, start.omega, self_sustained=True)
        return _corrected(system, guess, harmonics, tolerance)
    if can_integrate(system):
        return _by_integration(system, start.mean, mode, harmonics, tolerance)
    if mode is None:
        raise InputError("A steady start needs `mode`, its unstable eigenvalue and eigenvector.")
    if not (mode[0].real > 0 and abs(mode[0].imag) > 1e-6 * abs(mode[0])):
        raise ConvergenceError(
            f"The least stable eigenvalue found, {mode[0]:.4g}, is not a growing oscillation, so "
            "no limit cycle starts from it. Look near other frequencies, or go past the onset."
        )
    for guess in _saturating(system, start.mean, *mode, harmonics):
        with contextlib.suppress(ConvergenceError):
            return _corrected(system, guess, harmonics, tolerance)
    raise ConvergenceError("The oscillation did not settle on a periodic flow. Try more harmonics.")


def _by_integration(
    system: System,
    steady: NDArray,
    mode: tuple[complex, NDArray] | None,
    harmonics: int,
    tolerance: float,
) -> BaseFlow:
    """Follow a small ODE from its growing mode if one is given, or else from its initial state."""
    if mode is not None and mode[0].real > 0:
        q = kicked(system, steady, _real_shape(system.space.comm, mode[1]))
    else:
        q = off_rest(system, system.initial_state())
    failures = 0
    try:
        for guess in recurrences(system, q, harmonics):
            try:
                return _corrected(system, guess, harmonics, tolerance)
            except _FellError:
                continue
            except ConvergenceError:
                failures += 1
                if failures == _MOST_GUESSES:
                    raise
    except ConvergenceError as error:
        cause = error
    raise ConvergenceError(
        f"No limit cycle was found. {cause} Try more harmonics, or another `initial` state."
    )


def _real_shape(comm: MPI.Comm, vector: NDArray) -> NDArray:
    """Turn a mode's phase so that its real part is as large as it can be, and return that."""
    return (vector * np.exp(-0.5j * np.angle(inner(comm, vector.conj(), vector)))).real


def _corrected(system: System, guess: BaseFlow, harmonics: int, tolerance: float) -> BaseFlow:
    flow = balance(system, guess, harmonics, tolerance, continued=False)
    before, after = (norms(system.space.comm, f.coefficients[1]) for f in (guess, flow))
    if after < 1e-2 * before or not (flow.omega or 0) > 0:
        raise _FellError("Newton's method fell from the orbit onto the steady flow.")
    return flow


def _saturating(
    system: System, steady: NDArray, eigenvalue: complex, vector: NDArray, harmonics: int
) -> Iterator[BaseFlow]:
    """March from the mode, and yield a period's Fourier series each time it has settled further."""
    comm, steps = system.space.comm, max(_STEPS, 4 * harmonics)
    dt = 2 * np.pi / (steps * abs(eigenvalue.imag))
    shape = _real_shape(comm, vector)
    peak, scale = (comm.allreduce(abs(q).max(initial=0), MPI.MAX) for q in (shape, steady))
    start = steady + _KICK * scale * shape / peak if scale else kicked(system, steady, shape)
    states = trajectory(system, start, dt, tolerance=1e-2)

    settled = 0.1 * min(eigenvalue.real * steps * dt, 0.3)  # a tenth of the growth in a period
    signal: list[float] = []
    cycle: list[NDArray] = []
    last_crest, last_size, last_omega = 0.0, np.inf, np.inf
    for step, q in zip(range(_MOST_PERIODS * steps), states, strict=False):
        signal = [*signal[-2:], float(inner(comm, shape, q))]
        cycle.append(q)
        if len(cycle) > 20 * steps:
            raise ConvergenceError("The oscillation died out, on another steady state.")
        if len(cycle) < steps // 2 or not signal[0] < signal[1] >= signal[2]:
            continue
        a, b, c = signal
        crest = dt * (step + (a - c) / (2 * (a - 2 * b + c)))
        omega = 2 * np.pi / (crest - last_crest)
        series = _fitted(np.array(cycle), omega * dt, min(harmonics, len(cycle) // 4))
        size = float(norms(comm, series[1]))
        say(comm, f"  t = {crest:.4g}: ω = {omega:.4g}, amplitude {size:.4g}", logging.DEBUG)
        # Far past its onset, a wake's frequency goes on rising after its amplitude has settled.
        if max(abs(1 - last_size / size), _BY_FREQUENCY * abs(1 - last_omega / omega)) < settled:
            yield BaseFlow(system.space, series, omega, self_sustained=True)
            settled /= 4
            if settled < 1e-5:
                return
        cycle, last_crest, last_size, last_omega = [], crest, size, omega


def _fitted(states: NDArray, angle: float, harmonics: int) -> NDArray:
    """Fit a Fourier series to states that lie `angle` apart in phase."""
    waves = np.exp(
        1j * angle * np.outer(np.arange(len(states)), np.arange(-harmonics, harmonics + 1))
    )
    series = np.linalg.pinv(waves)[harmonics:] @ states
    series[0] = series[0].real
    return series
