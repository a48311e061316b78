"""A plugin with two types of boundary that the package lacks."""

from fem_meanres.casefile.values import Expression, Positive
from fem_meanres.equations.boundaries import BoundaryKeys, BoundaryType
from fem_meanres.equations.boundaries.slip import Slip
from fem_meanres.errors import InputError
from fem_meanres.registry import BOUNDARY_TYPES


class HeadKeys(BoundaryKeys):
    head: Expression = "0"


class Reservoir(BoundaryType):
    """A given normal stress, and no flow along the boundary."""

    name = "reservoir"
    keys = HeadKeys
    formula_keys = ("head",)
    opens = True

    def check_mesh(self, boundary, outline):
        if boundary.normal_component is None:
            raise InputError(f"{boundary.key}: a reservoir must lie along a coordinate.")

    def driving_speed(self, boundary, length):
        return (2 * abs(boundary.formulas["head"].over_a_period()).max()) ** 0.5

    def fixed(self, boundary, components):
        return [name for name in components.velocities if name != boundary.normal_component]

    def weak_terms(self, boundary, facet):
        from ufl import dot

        return -facet.given("head") * dot(facet.test.momentum, facet.n)


class NavierKeys(BoundaryKeys):
    slip_length: Positive


class Navier(Slip):
    """A wall whose shear is μu over its slip length."""

    name = "navier"
    keys = NavierKeys
    reports_force = True

    def weak_terms(self, boundary, facet):
        from ufl import dot

        flow, length = facet.equations, facet.constant(boundary.keys.slip_length)
        friction = -flow.mu / length * dot(flow.u, facet.test.momentum)
        return super().weak_terms(boundary, facet) + friction


BOUNDARY_TYPES.add(Reservoir())
BOUNDARY_TYPES.add(Navier())
