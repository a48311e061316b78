"""How the viscosity follows the temperature. Both are ratios to those of the reference state."""

from collections.abc import Callable

import ufl

from fem_meanres.casefile.schema import Flow
from fem_meanres.equations.coordinates import Expr

type Law = Callable[[Expr], Expr]


def law_of(flow: Flow, constant: Callable[[float], Expr]) -> Law:
    """`constant` makes a UFL constant, so that another value recompiles nothing."""
    if flow.viscosity == "sutherland":
        S = constant(flow.sutherland_temperature)
        return lambda T: T * ufl.sqrt(T) * (1 + S) / (T + S)
    if flow.viscosity == "power":
        exponent = constant(flow.viscosity_exponent)
        return lambda T: ufl.exp(exponent * ufl.ln(T))
    return lambda T: 1
