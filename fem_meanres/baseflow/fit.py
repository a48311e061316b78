"""Check that a base flow belongs to the system that is linearised about it."""

import logging

import numpy as np

from fem_meanres.algebra.space import joined, norms
from fem_meanres.baseflow.flow import BaseFlow
from fem_meanres.errors import InputError
from fem_meanres.log import say
from fem_meanres.systems.system import System

_SAME_FREQUENCY = 1e-3  # relative; passes a period that was measured from snapshots
_SOLVED = 1e-9  # the residual that Newton's method reaches, and marching seldom does
_UNSOLVED = 1e-6  # of the terms: far above what Newton's method leaves, in any measure


def check_fit(system: System, flow: BaseFlow) -> None:
    """Raise if the flow cannot be the system's, and warn if it does not solve it (any longer)."""
    if not isinstance(system, System) or not isinstance(flow, BaseFlow):
        raise InputError(
            f"Give a system and then its base flow, not a {type(system).__name__} and a "
            f"{type(flow).__name__}. `steady_state` and `harmonic_balance` return such flows."
        )
    solved = system.flow or system
    flow.check_on(solved.space)
    if flow.omega and system.omega:
        cycles = system.omega / flow.omega  # a subharmonic flow lasts several periods of the drive
        if abs(cycles - round(cycles)) > _SAME_FREQUENCY * cycles:
            raise InputError(
                f"The flow has ω₀ = {flow.omega:g}, and the system is driven at {system.omega:g}. "
                "Compute the flow with this system."
            )
    was_solved = flow.residual is not None and flow.residual < _SOLVED
    if was_solved and solved is system and (imbalance := _imbalance(system, flow)) > _UNSOLVED:
        say(
            system.space.comm,
            f"The flow does not solve this system: its residual is {imbalance:.1e} of the terms. "
            "If it is another system's, or a parameter has changed, compute it again.",
            logging.WARNING,
        )


def _imbalance(system: System, flow: BaseFlow) -> float:
    """Return the mean of r over a period, which a solution makes zero, relative to its terms."""
    if flow.omega:
        count = 4 * flow.harmonics + 1  # the times at which harmonic balance solved it
        times = 2 * np.pi / flow.omega * np.arange(count) / count
        samples = np.array([system.residual(flow.at(t), t) for t in times])
        mean = samples.mean(axis=0)
    else:
        mean = system.mean_residual(flow.mean)
        samples = np.array([system.residual(flow.mean, t / (system.omega or 1)) for t in (0, 1)])
    comm, entries = system.space.comm, abs(system.jacobian(flow.mean, 0.0))
    amplitudes = joined(comm, abs(flow.coefficients).sum(axis=0))
    # Each equation is divided by the size of its entries, so that none hides the others.
    sizes = entries.sum(axis=1)
    weights = np.divide(1, sizes, out=np.zeros(len(sizes)), where=sizes > 0)
    terms = float(norms(comm, weights * (entries @ amplitudes + abs(samples).max(axis=0))))
    if not flow.omega and terms < _SOLVED * norms(comm, system.initial_state()):
        return 0.0  # a state of rest, which Newton's method leaves at its guess's round-off
    return float(norms(comm, weights * mean)) / (terms or 1)
