"""What a periodic flow would be with more harmonics."""

from dataclasses import replace

from fem_meanres.algebra.space import norms
from fem_meanres.baseflow.balance import Balance
from fem_meanres.baseflow.flow import BaseFlow
from fem_meanres.baseflow.newton import Root
from fem_meanres.baseflow.rescaled import rescaled
from fem_meanres.systems.system import System

_MORE = 2  # harmonics, since a symmetric flow lacks every other one
_ROUGHLY = 0.02  # the relative residual of each Newton step, whose size is all that is wanted
_SOLVED = 1e-8  # a relative residual that only a solution of these very equations has
_CONVERGED = 1e-14  # and one that is round-off
_SLIGHT = 3e-4  # of the first harmonic: a step whose square no gain would show
_TINY, _STEPS_IF_TINY = 300, 4  # with so few unknowns, steps and harmonics cost nothing


def is_tiny(system: System) -> bool:
    return system.small or system.space.size <= _TINY


def with_more_harmonics(system: System, flow: BaseFlow) -> BaseFlow:
    """Return the flow after a few Newton steps of harmonic balance with more harmonics.

    One step finds the new harmonics. It takes a second to find their Reynolds stresses, which move
    the mean and ω₀ as much as all else does.
    """
    scaled, tiny = rescaled(system, flow), is_tiny(system)
    start = scaled.inward(flow) if scaled else flow
    more = max(_MORE, flow.harmonics) if tiny else _MORE
    equations = Balance(scaled or system, start, flow.harmonics + more)
    comm, x = equations.comm, equations.start
    slight = 0 if tiny else _SLIGHT * norms(comm, start.truncated(1)[1])
    for _ in range(_STEPS_IF_TINY if tiny else 2):
        residual = equations.residual(x)
        if norms(comm, residual) <= _CONVERGED * equations.scale(x):
            break
        x = x + (step := equations.correction(x, residual, _ROUGHLY))
        if norms(comm, step) < slight:
            break
    refined = equations.flow(Root(x, 0, 1))
    return replace(scaled.outward(refined) if scaled else refined, residual=None)


def is_computed(system: System, flow: BaseFlow) -> bool:
    """Return whether a flow comes from this system's equations, rather than from snapshots."""
    if flow.residual is not None:
        return True
    if system.omega is None and not flow.self_sustained:
        return False
    scaled = rescaled(system, flow)
    start = scaled.inward(flow) if scaled else flow
    equations = Balance(scaled or system, start, max(flow.harmonics, 1))
    left = norms(equations.comm, equations.residual(equations.start))
    return bool(left <= _SOLVED * equations.scale(equations.start))
