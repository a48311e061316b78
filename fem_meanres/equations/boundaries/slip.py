"""A slip boundary: no flow through it, by Nitsche's method, with no shear and no heat flux."""

from __future__ import annotations

from typing import TYPE_CHECKING

from fem_meanres.equations.boundaries import BoundaryType
from fem_meanres.registry import BOUNDARY_TYPES

if TYPE_CHECKING:
    from fem_meanres.equations.coordinates import Expr
    from fem_meanres.equations.prescribed import BoundaryValues
    from fem_meanres.equations.weak_terms import Facet

# The normal stress is 2μ ∂uₙ/∂n, and Nitsche's bound has its square. This stands in for the squared
# degree in the part of the penalty that matches the added viscosity.
_STRESS_SQUARED = 4


class Slip(BoundaryType):
    name = "slip"
    impermeable = can_be_thin = True

    @property
    def takes_no_shear(self) -> bool:  # type: ignore[override]
        """A subclass may add friction."""
        return type(self).weak_terms is Slip.weak_terms

    def weak_terms(self, boundary: BoundaryValues, facet: Facet) -> Expr:
        from ufl import dot

        flow, test, n, n_curve = facet.equations, facet.test, facet.n, facet.curve_normal()
        m, p, v = flow.q.momentum, flow.q.pressure, test.momentum

        normal_stress = dot(n_curve, dot(flow.stress(flow.mu), n_curve))
        penalty = facet.penalty + _STRESS_SQUARED * facet.nitsche(flow.added_viscosity)
        holding = (normal_stress - penalty * dot(m, n_curve)) * dot(v, n_curve)

        # The rest takes the facet's own normal. Then a uniform pressure moves nothing, and
        # taking the leak out of the balances of mass and volume keeps them exact.
        pressure = -p * dot(v, n)
        leak = dot(flow.u, n) * test.pressure
        if flow.compressible:
            leak += dot(m, n) * test.density
        return holding + pressure + leak


BOUNDARY_TYPES.add(Slip())
