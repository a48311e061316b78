"""A case's data as DOLFINx constants and functions, for the forms to refer to."""

from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np
import ufl
from dolfinx import fem, mesh
from mpi4py import MPI
from numpy.typing import NDArray

from fem_meanres.equations.actuators import Actuator
from fem_meanres.equations.components import IN_PLANE, SWIRL, Components
from fem_meanres.equations.coordinates import Coordinates, Expr
from fem_meanres.equations.eddy_viscosity import EddyViscosity
from fem_meanres.equations.navier_stokes import Numbers
from fem_meanres.equations.prescribed import BoundaryValues, drive_times
from fem_meanres.equations.setting import Setting
from fem_meanres.equations.slip_normal import curve_normals
from fem_meanres.equations.sponge import sponge_ramp
from fem_meanres.equations.viscosity import law_of
from fem_meanres.mesh.domain import Domain
from fem_meanres.systems.assembly import VectorAssembler

MEAN_DRIVE = -np.inf  # in place of a time, it stands for the means of all that is prescribed


class Shape(NamedTuple):
    """What an actuator adds, for a unit input, to the values of some functions at some nodes.

    `values` has one more column than there are functions if only the perturbations have a third
    velocity.
    """

    functions: list[fem.Function]
    nodes: NDArray | slice
    values: NDArray


class _Prescription:
    """The values of some functions at some nodes. Steady ones are evaluated only once."""

    def __init__(
        self,
        functions: list[fem.Function],
        nodes: NDArray | slice,
        values_at: Callable[[float], NDArray | float],
        unsteady: bool,
    ) -> None:
        self._functions, self._nodes, self._values_at = functions, nodes, values_at
        self._steady = None if unsteady else self._columns(0.0)

    def impose(self, t: float) -> None:
        columns = self._columns(t) if self._steady is None else self._steady
        for function, values in zip(self._functions, columns, strict=True):
            function.x.array[self._nodes] = values

    def _columns(self, t: float) -> NDArray:
        rows = np.atleast_1d(self._values_at(t))
        return np.broadcast_to(rows.T, (len(self._functions), len(rows)))


class Coefficients:
    """Parameters, boundary values, the force, the sponge and the measures.

    Attributes:
        inputs: Those of the actuators, which `update` applies.
        swing: A factor on the oscillation of all that is prescribed.
    """

    def __init__(self, comm: MPI.Comm, setting: Setting) -> None:
        self.setting, case = setting, setting.case
        self.domain = Domain(comm, setting.mesh, ghosted=case.elements.interior_penalty > 0)
        self.mesh, flow = self.domain.mesh, case.flow
        numbers = flow.reynolds, flow.mach, flow.prandtl, flow.gamma, case.elements.grad_div
        self.numbers = Numbers(*map(self.constant, numbers))
        self.viscosity_law = law_of(flow, self.constant)
        self.speed = self.constant(setting.scales.speed)

        self.nodal = fem.functionspace(self.mesh, ("Lagrange", case.elements.degree))
        self.points = self.domain.coordinates_of(self.nodal)
        self.facets = {b.name: self.domain.facets(b.name) for b in setting.boundaries}
        self.nodes = {b.name: self.dofs_on(self.nodal, b) for b in setting.boundaries}
        self.velocity = self.functions(len(setting.components.velocities))
        self.force = self.functions(len(setting.components.velocities))
        self.given = {  # the formulas under the types' own keys
            (boundary.condition, key): self.functions(len(formulas))
            for boundary in setting.boundaries
            for key, formulas in boundary.formulas.items()
        }
        self.heat = self.function(self.nodal)
        self.shapes = self.shapes_for(setting.components)
        self.inputs, self.swing = np.zeros(len(self.shapes)), 1.0
        self.temperature = self.function(self.nodal)
        self.temperature.x.array[:] = 1
        self.mean_temperature = self.function(self.nodal)
        quadrature = {"quadrature_degree": 2 * case.elements.degree + 1}
        self.dx = ufl.Measure("dx", self.mesh, metadata=quadrature)
        self.dS = ufl.Measure("dS", self.mesh, metadata=quadrature)
        self._ds = ufl.Measure("ds", self.mesh, metadata=quadrature)

        self.expansion = self.constant(0)  # the uniform ∇·m of a closed domain
        self._outflow = self._outflow_weights() if setting.closed else None
        period = 2 * np.pi / (case.inflow.omega or 1)
        self.times = [period * k / setting.drive_samples for k in range(setting.drive_samples)]
        if case.statistical:
            self.times = drive_times(case)[: None if setting.is_driven else 1, 0].tolist()
        self._prescriptions = list(self._all_prescriptions())
        self.average()

        self._linear = fem.functionspace(self.mesh, ("Lagrange", 1))
        self.ramp = sponge_ramp(self._linear, setting)
        # These two are off until there is a steady flow, on whose departures they act.
        self.relaxation, self.eddies = self.constant(0), self.constant(0)
        self.added_viscosity = self.constant(case.sponge.viscosity or 0) * self.ramp
        if setting.eddy_viscosity is not None:
            self.added_viscosity += self.eddies * self._eddy_viscosity(setting.eddy_viscosity)

    def _eddy_viscosity(self, given: EddyViscosity) -> fem.Function:
        """A field is linear between the vertices, so that it cannot dip below zero."""
        if given.formula is None:
            function = self.function(self._linear)
            function.x.array[self._linear.dofmap.list] = given.at_points[self._vertices()]
        else:
            function = self.function(self.nodal)
            function.x.array[:] = np.maximum(given.formula(self.points, 0.0)[:, 0], 0)
        return function

    def constant(self, value: object) -> fem.Constant:
        return fem.Constant(self.mesh, np.asarray(value, np.float64))

    @staticmethod
    def function(space: fem.FunctionSpace) -> fem.Function:
        return fem.Function(space, dtype=np.float64)

    def functions(self, count: int) -> list[fem.Function]:
        return [self.function(self.nodal) for _ in range(count)]

    def dofs_on(self, space: fem.FunctionSpace, boundary: BoundaryValues) -> NDArray[np.int32]:
        return fem.locate_dofs_topological(space, 1, self.facets[boundary.name])

    def dofs_at(self, space: fem.FunctionSpace, vertex: int) -> NDArray[np.int32]:
        """Return a scalar space's unknown at a vertex of the mesh file, if this rank has it."""
        vertices = self._vertices()
        return np.unique(
            space.dofmap.list[:, : vertices.shape[1]][vertices == self.domain.same_nodes[vertex]]
        )

    def _vertices(self) -> NDArray:
        """The rows in the mesh file's points of each cell's vertices, which hold its first dofs."""
        data = self.setting.mesh
        cells = data.cells[self.mesh.topology.original_cell_index, : data.cell_edges.shape[1]]
        return self.domain.same_nodes[cells]

    def ds_on(self, *groups: Sequence[BoundaryValues]) -> list[ufl.Measure]:
        """Return a measure for each group of boundaries. Those of one call can share a form."""
        tagged = [(tag, self._entities(group)) for tag, group in enumerate(groups, 1)]
        return [self._ds(tag, subdomain_data=tagged) for tag, _ in tagged]

    def average(self) -> None:
        """Find the means in time of what is prescribed."""
        given = [function for functions in self.given.values() for function in functions]
        self._prescribed = [self.temperature, *self.velocity, *self.force, *given]
        self._means = np.zeros((len(self._prescribed), len(self.points)))
        for t in self.times:
            self._prescribe(t)
            self._means += np.array([f.x.array for f in self._prescribed]) / len(self.times)
        self.mean_temperature.x.array[:] = self._means[0]
        self._net_force = self._unresisted_force()

    def _unresisted_force(self) -> list[tuple[fem.Function, float]]:
        """Return what the elements leave of the mean of a force that no wall balances."""
        names = self.setting.components.velocities
        free = [j for j, name in enumerate(names) if name in self.setting.totals]
        if not (free and self.setting.force):
            return []
        volumes, total = self._volumes(), self.mesh.comm.allreduce
        means = self._means[1 + len(self.velocity) :, : len(volumes)]
        arms = self.points[: len(volumes), 1]
        weights = {j: volumes * arms if names[j] == SWIRL else volumes for j in free}
        return [(self.force[j], total(w @ means[j]) / total(w.sum())) for j, w in weights.items()]

    def _volumes(self) -> NDArray:
        r = Coordinates(self.mesh, self.setting.case.axisymmetric).weight
        return VectorAssembler(ufl.TestFunction(self.nodal) * r * self.dx, np.float64)()

    def update(self, t: float) -> None:
        """Evaluate what is prescribed at time t, and add what the actuators do."""
        t, swing = (0.0, 0.0) if t == MEAN_DRIVE else (t, self.swing)
        self._prescribe(t)
        if swing != 1:
            for function, mean in zip(self._prescribed, self._means, strict=True):
                function.x.array[:] = mean + swing * (function.x.array - mean)
        for function, net in self._net_force:
            function.x.array[:] -= net
        for u, shape in zip(self.inputs, self.shapes, strict=True):
            for function, values in zip(shape.functions, shape.values.T, strict=False):
                function.x.array[shape.nodes] += u * values
        self.expansion.value = self.expansion_by(self.velocity)

    def expansion_by(self, velocity: list[fem.Function]) -> float:
        """Return the net outflow per unit volume that the boundaries give a closed domain."""
        if self._outflow is None:
            return 0.0
        momenta = (u.x.array / self.temperature.x.array for u in velocity)
        outflow = sum(w @ m[: len(w)] for w, m in zip(self._outflow, momenta, strict=False))
        return float(self.mesh.comm.allreduce(outflow))

    def _prescribe(self, t: float) -> None:
        for function in (*self.force, self.heat):
            function.x.array[:] = 0
        for prescription in self._prescriptions:
            prescription.impose(t)

    def _all_prescriptions(self) -> Iterator[_Prescription]:
        """Corners come after their boundaries, which they overrule."""
        setting, temperature = self.setting, [self.temperature]
        for boundary in setting.boundaries:
            nodes = self.nodes[boundary.name]
            if not len(nodes):
                continue
            held: list[tuple[list[fem.Function], Callable[..., NDArray]]] = [
                (self.given[boundary.condition, key], f) for key, f in boundary.formulas.items()
            ]
            if boundary.type.fixes_velocity:
                held.append((self.velocity, boundary.velocity))
            if boundary.fixes_temperature:
                held.append((temperature, boundary.temperature))
            for functions, values in held:
                values_at = partial(values, self.points[nodes])
                yield _Prescription(functions, nodes, values_at, boundary.unsteady)
        for corner in setting.corners:
            if len(nodes := self.dofs_at(self.nodal, corner.vertex)):
                yield _Prescription(self.velocity, nodes, corner.velocity, corner.unsteady)
                yield _Prescription(temperature, nodes, corner.temperature, corner.unsteady)
        if (force := setting.force) is not None:
            values_at = partial(force, self.points)
            yield _Prescription(self.force, slice(None), values_at, force.unsteady)

    def shapes_for(self, layout: Components) -> list[Shape]:
        """Return the actuators', for the flow or for its perturbations."""
        return [self._shape(actuator, layout) for actuator in self.setting.actuators]

    def _shape(self, actuator: Actuator, layout: Components) -> Shape:
        """A velocity leaves alone what another boundary holds at a corner."""
        if actuator.kind != "velocity":
            functions = self.force if actuator.kind == "force" else [self.heat]
            return Shape(functions, slice(None), actuator.shape(self.points, 0.0))
        own = np.concatenate([self.nodes[boundary.name] for boundary in actuator.boundaries])
        nodes = np.unique(own)
        values = actuator.shape(self.points[nodes], 0.0)
        names = (*IN_PLANE, SWIRL)
        for other in (b for b in self.setting.boundaries if b not in actuator.boundaries):
            is_shared = np.isin(nodes, self.nodes[other.name])
            held = names if other.type.fixes_velocity else other.type.fixed(other, layout)
            for name, column in zip(names, values.T, strict=False):
                if name in held:
                    column[is_shared] = 0
        return Shape(self.velocity, nodes, values)

    def nearness(self, boundaries: Sequence[BoundaryValues]) -> NDArray:
        """Return at each node the linear function that is 1 at these boundaries' vertices only."""
        outline, linear, nodal = self.setting.outline, self._linear, self.function(self.nodal)
        on_vertices = self.function(linear)
        theirs = self.domain.same_nodes[outline.vertices[outline.edges_of(boundaries)]]
        on_vertices.x.array[linear.dofmap.list] = np.isin(self._vertices(), theirs)
        nodal.interpolate(on_vertices)
        return nodal.x.array.copy()

    def _outflow_weights(self) -> list[NDArray] | None:
        """Return the weights of the nodal velocities in the net outflow per unit volume.

        Flow rates that balance as formulas need not on the elements, as when a wall stops the
        corner of a uniform inflow. Unless it is spread over a closed domain, the difference
        all leaves through the vertex that fixes the pressure.
        """
        holding = [b for b in self.setting.boundaries if b.type.fixes_velocity]
        is_actuated = any(actuator.boundaries for actuator in self.setting.actuators)
        if not (is_actuated or any(boundary.moving for boundary in holding)):
            return None
        r = Coordinates(self.mesh, self.setting.case.axisymmetric, 0).weight
        test, normal = ufl.TestFunction(self.nodal), ufl.FacetNormal(self.mesh)
        (ds,) = self.ds_on(holding)
        weights = [VectorAssembler(test * n * r * ds, np.float64)() for n in normal]
        volume = self.mesh.comm.allreduce(self._volumes().sum())
        return [weight / volume for weight in weights]

    def indicator(self, region: str | list[float] | None) -> fem.Function:
        """Return the function that is 1 in a region and 0 outside."""
        function = self.function(fem.functionspace(self.mesh, ("DG", 0)))
        inside = self.setting.shares_in(region)[self.mesh.topology.original_cell_index]
        function.x.array[function.function_space.dofmap.list[:, 0]] = inside
        return function

    def curve_normal(self, type_name: str) -> Expr:
        """The curve's normal where a type's straight edges stand for one, or else the edge's."""
        linear, outline = self._linear, self.setting.outline
        normals = curve_normals(outline, outline.of_type(type_name))[self._vertices()]
        n_x, n_y, own = (self.function(linear) for _ in range(3))
        n_x.x.array[linear.dofmap.list] = normals[..., 0]
        n_y.x.array[linear.dofmap.list] = normals[..., 1]
        own.x.array[linear.dofmap.list] = ~normals.any(axis=-1)
        return ufl.as_vector([n_x, n_y]) + own * ufl.FacetNormal(self.mesh)

    def _entities(self, boundaries: Sequence[BoundaryValues]) -> NDArray[np.int32]:
        facets = np.concatenate([self.facets[boundary.name] for boundary in boundaries])
        topology, kind = self.mesh.topology, fem.IntegralType.exterior_facet
        owned = np.intersect1d(facets, mesh.exterior_facet_indices(topology)).astype(np.int32)
        return fem.compute_integration_domains(kind, topology, owned)
