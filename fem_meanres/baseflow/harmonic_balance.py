"""Periodic solutions by Newton–Krylov harmonic balance."""

import itertools
import logging
from dataclasses import replace

from numpy.typing import NDArray

from fem_meanres.baseflow.balance import Balance
from fem_meanres.baseflow.drive_content import warn_of_dropped_drive
from fem_meanres.baseflow.flow import BaseFlow
from fem_meanres.baseflow.newton import Root, continuation, newton
from fem_meanres.baseflow.rescaled import rescaled
from fem_meanres.baseflow.stepping import drive_frequency, periods_of
from fem_meanres.errors import ConvergenceError, InputError
from fem_meanres.log import say
from fem_meanres.systems.system import System

_ON_THE_WAY = 1e-6  # the tolerance of solutions that only serve as the next guess
_GUESS_STEPS, _GUESS_PERIODS, _GUESS_CHANGE = 48, 30, 0.05
_FEW = 4  # harmonics; a flow that needs more is reached sooner by marching than by continuation


def harmonic_balance(
    system: System, start: BaseFlow, harmonics: int = 4, *, tolerance: float = 1e-11
) -> BaseFlow:
    """Find the flow that repeats with the system's drive.

    Newton's guess comes from a steady `start` either by turning the drive up with few harmonics
    and then adding more, or by marching in time; if one way fails, the other is tried. A periodic
    `start`, from another mesh or other parameters, is corrected directly.

    Args:
        system: The equations, with their drive.
        start: The steady flow, or a periodic flow close to the one sought.
        harmonics: How many harmonics to solve for.
        tolerance: On the residual, relative to the size of the equations' terms.
    """
    flow = driven_flow(system, start, harmonics, tolerance)
    warn_of_dropped_drive(system, flow)
    return flow


def driven_flow(system: System, start: BaseFlow, harmonics: int, tolerance: float) -> BaseFlow:
    """Do the same for a caller that checks the drive itself, as a case does key by key."""
    if harmonics < 1:
        raise InputError(f"Harmonic balance needs `harmonics` of at least 1, not {harmonics}.")
    start.check_on(system.space)
    start = replace(start, omega=drive_frequency(system), self_sustained=False)
    ways = [_by_continuation, _by_marching]
    if not start.harmonics and harmonics > _FEW:
        ways.reverse()
    try:
        flow = ways[0](system, start, harmonics, tolerance)
    except ConvergenceError as error:
        say(system.space.comm, f"Harmonic balance starts again from another guess. {error}")
        try:
            flow = ways[1](system, start, harmonics, tolerance)
        except ConvergenceError as error:
            raise ConvergenceError(
                f"No periodic flow was found. {error} "
                "Try more harmonics, a finer mesh or a weaker drive."
            ) from None
    return flow


def _by_continuation(system: System, flow: BaseFlow, harmonics: int, tolerance: float) -> BaseFlow:
    count = max(1, flow.harmonics)
    while (count := 2 * count) < harmonics:
        flow = balance(system, flow, count, max(tolerance, _ON_THE_WAY))
    return balance(system, flow, harmonics, tolerance)


def _by_marching(system: System, start: BaseFlow, harmonics: int, tolerance: float) -> BaseFlow:
    periods = periods_of(system, start.at(0), harmonics, max(_GUESS_STEPS, 4 * harmonics), 1e-2)
    for flow in itertools.islice(periods, _GUESS_PERIODS):
        if (flow.residual or 0) < _GUESS_CHANGE:
            break
    del periods  # and the factors that it holds
    return balance(system, flow, harmonics, tolerance)


def balance(
    system: System, start: BaseFlow, harmonics: int, tolerance: float, continued: bool = True
) -> BaseFlow:
    """Solve the balance F(Q) = 0, by way of F(Q) = (1 − λ) F(start) if `continued`.

    From the steady flow, F(start) is the drive, so that λ scales its amplitude.
    """
    if system.small and not start.harmonics:  # the variables' sizes show only once they move
        start = _balance(system, start, harmonics, max(tolerance, _ON_THE_WAY), continued)
    scaled = rescaled(system, start)
    if scaled is None:
        return _balance(system, start, harmonics, tolerance, continued)
    return scaled.outward(_balance(scaled, scaled.inward(start), harmonics, tolerance, continued))


def _balance(
    system: System, start: BaseFlow, harmonics: int, tolerance: float, continued: bool
) -> BaseFlow:
    equations = Balance(system, start, harmonics)
    initial = equations.residual(equations.start)

    def solve(way: float, x: NDArray) -> Root:
        say(equations.comm, f" {harmonics} harmonics, {way:.0%} of the way", logging.DEBUG)
        return newton(
            equations.comm,
            lambda x: equations.residual(x) - (1 - way) * initial,
            equations.correction,
            equations.scale,
            x,
            tolerance if way == 1 else max(tolerance, _ON_THE_WAY),
            iterations=15,
        )

    if not continued:
        return equations.flow(solve(1, equations.start))
    return equations.flow(continuation(solve, equations.start, 1 if start.harmonics else 0.2))
