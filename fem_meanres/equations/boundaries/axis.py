"""The axis r = 0, on which every field must be single-valued. The wavenumber m says what vanishes.

m = 0:      u_r = u_θ = 0
m = ±1:     u_z = p = ρ − 1 = 0, and weakly u_r ± u_θ = 0
any other:  everything
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING

from fem_meanres.equations.boundaries import BoundaryKeys, BoundaryType
from fem_meanres.errors import InputError
from fem_meanres.registry import BOUNDARY_TYPES

if TYPE_CHECKING:
    from fem_meanres.casefile.schema import Case
    from fem_meanres.equations.components import Components
    from fem_meanres.equations.coordinates import Expr
    from fem_meanres.equations.outline import Outline
    from fem_meanres.equations.prescribed import BoundaryValues
    from fem_meanres.equations.weak_terms import Facet


class AxisKeys(BoundaryKeys):
    def rules(self, case: Case) -> list[tuple[bool, str]]:
        message = 'flow.geometry = "planar" has no axis: give that boundary type = "slip"'
        return [(not case.axisymmetric, message)]


class Axis(BoundaryType):
    name = "axis"
    keys = AxisKeys
    impermeable = takes_no_shear = True
    on_axis = True

    def check_mesh(self, boundary: BoundaryValues, outline: Outline) -> None:
        if not outline.on_axis()[outline.edges_of([boundary])].all():
            raise InputError(f'{boundary.key} does not lie on r = 0, so it is no axis. Try "slip".')

    def fixed(self, boundary: BoundaryValues, components: Components) -> Sequence[str]:
        axial, *transverse = components.velocities
        if components.wavenumber == 0:
            return transverse
        if abs(components.wavenumber) == 1:
            return [axial, *components.scalars]
        return components.names

    def weak_terms(self, boundary: BoundaryValues, facet: Facet) -> Expr | None:
        if abs(m := facet.components.wavenumber) != 1:
            return None
        _, m_r, m_theta = facet.amplitude.momentum
        _, v_r, v_theta = facet.test_amplitude.momentum
        sign = facet.constant(m)
        # The cell's height stands in for the weight r.
        return -facet.penalty * facet.h * (m_r + sign * m_theta) * (v_r + sign * v_theta)


BOUNDARY_TYPES.add(Axis())
