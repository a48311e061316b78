"""An opening at a given pressure p_b: μ ∂u/∂n − p n = −p_b n, as in a developed flow."""

from __future__ import annotations

from typing import TYPE_CHECKING

from fem_meanres.casefile.values import Expression
from fem_meanres.equations.boundaries import BoundaryKeys, BoundaryType
from fem_meanres.registry import BOUNDARY_TYPES

if TYPE_CHECKING:
    from numpy.typing import NDArray

    from fem_meanres.equations.coordinates import Expr
    from fem_meanres.equations.prescribed import BoundaryValues
    from fem_meanres.equations.weak_terms import Facet


class PressureKeys(BoundaryKeys):
    pressure: Expression = "0.0"
    temperature: Expression | None = None


class Pressure(BoundaryType):
    name = "pressure"
    keys = PressureKeys
    formula_keys = ("pressure",)
    opens = may_feed = True
    precedence = 1  # as the far field's

    def pressures(self, boundary: BoundaryValues) -> NDArray:
        return boundary.formulas["pressure"].over_a_period()

    def weak_terms(self, boundary: BoundaryValues, facet: Facet) -> Expr:
        from ufl import dot

        flow, n = facet.equations, facet.n
        rest_of_stress = flow.stress(flow.mu) - flow.mu * flow.coordinates.grad(flow.u)
        return dot(dot(rest_of_stress, n) - facet.given("pressure") * n, facet.test.momentum)


BOUNDARY_TYPES.add(Pressure())
