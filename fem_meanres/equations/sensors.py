"""A case's sensors, each a functional of the state.

A force or a moment is the reaction of the discrete equations, tested with a function φ that is the
body's rigid motion on its surface. That converges faster than an integral of the stress:

    F = r(q; φ) − m(∂q/∂t, φ).
"""

from typing import Any

import numpy as np
import ufl
from dolfinx import fem
from numpy.typing import NDArray

from fem_meanres.casefile.device_keys import FIELDS, LOADS, SWIRL_FIELDS, THERMAL_FIELDS
from fem_meanres.casefile.device_keys import Sensor as SensorKeys
from fem_meanres.equations.components import SWIRL
from fem_meanres.equations.discretisation import Discretisation
from fem_meanres.equations.prescribed import BoundaryValues, about
from fem_meanres.errors import InputError
from fem_meanres.systems.assembly import Functional, MatrixAssembler, integral_of
from fem_meanres.systems.points import places_of


class Sensor:
    """y = `functional` + the reaction tested with `motion`. Either may be None."""

    def __init__(self, name: str, forms: Discretisation) -> None:
        self._forms, self._data, self._key = forms, forms.data, f"sensors.{name}"
        self._keys: SensorKeys = forms.case.sensors[name]
        self._r = forms.coordinates.weight
        self.motion: NDArray | None = None
        if self._keys.quantity not in LOADS:
            form = self._weighted_field()
        else:
            own = self._data.setting.boundaries_named(self._key, self._keys.boundary or [])
            form = self._shear(own) if self._keys.quantity == "shear" else self._load(own)
        self.functional = None if form is None else Functional(form, forms.state)

    def _weighted_field(self) -> ufl.Form:
        """Every field's sensor has one form, so that another compiles nothing."""
        flow, data = self._forms.equations, self._data
        u, m = flow.u, flow.q.momentum
        values = u[0], u[1], m[0], m[1], flow.q.pressure, u[1].dx(0) - u[0].dx(1)
        fields = dict(zip(FIELDS, values, strict=True))
        if SWIRL in self._forms.components:
            fields |= dict(zip(SWIRL_FIELDS, (u[2], m[2]), strict=True))
        if flow.compressible:
            fields |= dict(zip(THERMAL_FIELDS, (flow.rho, flow.T), strict=True))
        chosen = data.constant([name == self._keys.quantity for name in fields])
        space = fem.functionspace(data.mesh, ("DG", self._forms.case.elements.degree))
        weight = self._of_point(space) if self._keys.point else self._of_region(space)
        return weight * ufl.dot(chosen, ufl.as_vector(list(fields.values()))) * self._r * data.dx

    def _of_point(self, space: fem.FunctionSpace) -> fem.Function:
        """Return the polynomial in the point's cell that acts on others as Dirac's δ does."""
        data, weight = self._data, self._data.function(space)
        (place,) = places_of(data.mesh, np.array([self._keys.point]))
        if place is None:
            raise InputError(
                f"{self._key}.point: {self._keys.point} is not in the mesh. Move it into the fluid."
            )
        product = ufl.TrialFunction(space) * ufl.TestFunction(space)
        mass = MatrixAssembler(product * self._r * data.dx, np.float64)()
        if place.cell is not None:
            dofs = space.dofmap.list[place.cell]
            in_cell = mass[dofs][:, space.dofmap.index_map.local_to_global(dofs)].toarray()
            basis = space.element.basix_element.tabulate(0, place.reference).ravel()
            weight.x.array[dofs] = np.linalg.solve(in_cell, basis)
        return weight

    def _of_region(self, space: fem.FunctionSpace) -> fem.Function:
        data, weight = self._data, self._data.function(space)
        with about(f"{self._key}.region"):
            shares = data.setting.shares_in(self._keys.region)
        weight.x.array[space.dofmap.list] = shares[data.mesh.topology.original_cell_index, None]
        weight.x.array[:] /= integral_of(weight * self._r * data.dx)
        return weight

    def _shear(self, own: list[BoundaryValues]) -> ufl.Form:
        """Its mean, along the tangent that has the fluid on its left."""
        data, (ds,) = self._data, self._data.ds_on(own)
        n, x = ufl.FacetNormal(data.mesh), ufl.SpatialCoordinate(data.mesh)
        weight = self._r * data.constant(1)
        if box := self._keys.region:
            margin = 1e-9 * data.setting.scales.length  # a box's side may lie along the wall
            bounds = data.constant(np.array(box, float) + margin * np.array([-1, 1, -1, 1]))
            for axis in (0, 1):
                is_inside = ufl.And(x[axis] > bounds[2 * axis], x[axis] < bounds[2 * axis + 1])
                weight *= ufl.conditional(is_inside, 1, 0)
        if not (area := integral_of(weight * ds)) > 0:
            raise InputError(f"{self._key}: none of its boundary is in its region, off the axis.")
        along = ufl.dot(self._forms.equations.traction(n), ufl.as_vector([-n[1], n[0], 0]))
        return data.constant(1 / area) * weight * along * ds

    def _load(self, own: list[BoundaryValues]) -> ufl.Form | None:
        """Set `motion`, and return what the reaction gets wrong.

        It includes the force on a neighbour that holds the same unknowns, next to their corner.
        It lacks the force on a boundary that holds them weakly, or not at all.
        """
        forms, data = self._forms, self._data
        nodal, motion = self._rigid_motion(own), data.function(forms.space)
        motion.x.array[:] = forms.with_momentum(nodal)
        owned = forms.space.dofmap.index_map.size_local
        self.motion = forms.with_momentum(forms.coordinates.as_in_state(nodal))[:owned]
        outline = data.setting.outline
        touched = np.isin(outline.vertices, outline.vertices[outline.edges_of(own)]).any(axis=1)
        neighbours = [outline.boundaries[owner] for owner in np.unique(outline.owners[touched])]
        traction = forms.equations.traction(ufl.FacetNormal(data.mesh))
        terms: list[tuple[BoundaryValues, Any]] = []
        for boundary in (b for b in neighbours if not (b.type.on_axis or b.type.is_seam)):
            held = boundary.type.fixed(boundary, forms.layout)
            for axis, component in enumerate(forms.layout.velocities):
                if sign := (boundary in own) - (component in held):
                    terms.append((boundary, sign * traction[axis] * motion[axis]))
        if not terms:
            return None
        measures = data.ds_on(*([boundary] for boundary, _ in terms))
        return sum(term * self._r * ds for (_, term), ds in zip(terms, measures, strict=True))

    def _rigid_motion(self, own: list[BoundaryValues]) -> NDArray:
        """Return it at the nodes. It falls linearly across the next cells, alike in any degree."""
        forms, data = self._forms, self._data
        x, y = (data.points - (self._keys.centre or 0)).T
        around = 2 * np.pi if forms.case.axisymmetric else 1
        velocity: dict[str, tuple] = {"force_x": (around, 0), "force_y": (0, 1), "moment": (-y, x)}
        if forms.case.axisymmetric:  # the moment is about the axis
            velocity["moment"] = 0, 0, around * data.points[:, 1]
        nearness = data.nearness(own)
        motion = np.zeros((len(nearness), len(forms.layout.velocities)))
        for column, values in zip(motion.T, velocity[self._keys.quantity], strict=False):
            column[:] = nearness * values
        return motion
