"""A boundary that pulls on the fluid with a given force per unit area: (τ − pI) n = t."""

from __future__ import annotations

from typing import TYPE_CHECKING

from fem_meanres.casefile.values import Expression, Vector, swirl_rule
from fem_meanres.equations.boundaries import BoundaryKeys, BoundaryType
from fem_meanres.registry import BOUNDARY_TYPES

if TYPE_CHECKING:
    from numpy.typing import NDArray

    from fem_meanres.casefile.schema import Case
    from fem_meanres.equations.coordinates import Expr
    from fem_meanres.equations.prescribed import BoundaryValues
    from fem_meanres.equations.weak_terms import Facet


class TractionKeys(BoundaryKeys):
    traction: Vector
    temperature: Expression | None = None

    def rules(self, case: Case) -> list[tuple[bool, str]]:
        return [swirl_rule("boundaries: a traction", self.traction, case.flow.swirl)]


class Traction(BoundaryType):
    name = "traction"
    keys = TractionKeys
    formula_keys = ("traction",)
    opens = may_feed = True
    precedence = 1  # as the far field's

    def pressures(self, boundary: BoundaryValues) -> NDArray:
        """Its components drive the flow about as much as pressures of their size would."""
        return boundary.formulas["traction"].over_a_period()

    def weak_terms(self, boundary: BoundaryValues, facet: Facet) -> Expr:
        from ufl import dot

        return dot(facet.given("traction"), facet.test.momentum)


BOUNDARY_TYPES.add(Traction())
