"""The forms of a case on Taylor–Hood elements, for the flow or for its perturbations."""

import copy
from dataclasses import replace
from itertools import groupby
from operator import attrgetter
from typing import Any

import basix.ufl
import numpy as np
import ufl
from dolfinx import fem
from numpy.typing import NDArray

from fem_meanres.casefile.schema import Port
from fem_meanres.equations.coefficients import Coefficients
from fem_meanres.equations.components import SWIRL, Components
from fem_meanres.equations.coordinates import Coordinates, Expr
from fem_meanres.equations.navier_stokes import NavierStokes, Unknowns
from fem_meanres.equations.prescribed import BoundaryValues
from fem_meanres.equations.weak_terms import Facet

# No side of a domain is likely to face this way, so one vertex is the furthest against it.
_SKEW = (np.e, 1)


class Discretisation:
    """A state and its forms.

    Given `about` and a `layout`, the state is the amplitude of a perturbation of that flow, and the
    same forms are written for their sum.
    """

    layout: Components
    equations: NavierStokes
    state: fem.Function
    test: Expr

    def __init__(
        self,
        data: Coefficients,
        about: "Discretisation | None" = None,
        layout: Components | None = None,
    ) -> None:
        self.data, self.case = data, data.setting.case
        self.layout = layout or data.setting.components
        self.coordinates = Coordinates(
            data.mesh, self.case.axisymmetric, self.layout.wavenumber, self.case.flow.swirl
        )
        self.components, scalars = self.layout.names, self.layout.scalars
        degrees = [self.case.elements.degree - (name in scalars) for name in self.components]
        elements = [basix.ufl.element("Lagrange", data.mesh.basix_cell(), k) for k in degrees]
        self.space = fem.functionspace(data.mesh, basix.ufl.mixed_element(elements))
        self.state = data.function(self.space)
        self.reference = data.function(self.space)  # what the sponge relaxes towards
        self.boundary_values = data.function(self.space)

        q = self.unknowns(self.state)
        if about is not None:
            base = about.unknowns(about.state)
            q = Unknowns(*(a + b for a, b in zip(base, q, strict=True) if a is not None))
        self.equations = NavierStokes(
            q, data.numbers, self.coordinates, data.added_viscosity, data.viscosity_law
        )
        self._trial, self.test = ufl.TrialFunction(self.space), ufl.TestFunction(self.space)

    def odd(self) -> "Discretisation":
        """Return the same state and forms, with the unknowns held that odd perturbations lack."""
        other = copy.copy(self)
        other.layout = replace(self.layout, odd=True)
        return other

    def amplitudes(self, function: Expr) -> Unknowns:
        """Split a function of the mixed space."""
        n = len(self.layout.velocities)
        momentum = ufl.as_vector([function[i] for i in range(n)])
        return Unknowns(momentum, *(function[i] for i in range(n, len(self.components))))

    def unknowns(self, function: Expr) -> Unknowns:
        """Return the fields in space that a function of the mixed space stands for."""
        parts = (part for part in self.amplitudes(function) if part is not None)
        return Unknowns(*map(self.coordinates.wave, parts))

    def sub(self, component: str) -> fem.FunctionSpace:
        return self.space.sub(self.components.index(component))

    def with_momentum(self, nodal: NDArray) -> NDArray:
        """Return the state, ghosts included, that has a momentum at each node and nothing else."""
        state = np.zeros(len(self.state.x.array), nodal.dtype)
        for name, values in zip(self.layout.velocities, nodal.T, strict=True):
            state[self.sub(name).dofmap.list] = values[self.data.nodal.dofmap.list]
        return state

    def forms(self) -> dict[str, Any]:
        """Return the arguments of a FormSystem."""
        equations, dx, r = self.equations, self.data.dx, self.coordinates.weight
        trial, test = self.unknowns(self._trial), self.unknowns(self.test)
        residual = self._residual(test)
        u = equations.u
        fields = {"momentum": equations.q.momentum, "velocity": u, "pressure": equations.q.pressure}
        if equations.compressible:
            fields |= {"density": equations.rho, "temperature": equations.T}
        return {
            "residual": residual,
            "mass": equations.mass(trial, test) * r * dx,
            "state": self.state,
            "bcs": [fem.dirichletbc(self.boundary_values, self._fixed_dofs())],
            "output_norm": self._norm(self.case.output),
            **(self._on_boundary(residual) if self.data.setting.forced else self._in_volume()),
            "fields": fields | {"vorticity": u[1].dx(0) - u[0].dx(1)},
        }

    def _in_volume(self) -> dict[str, ufl.Form]:
        port, r = self.case.input, self.coordinates.weight
        forcing = self.equations.mass(self._chosen(self._trial, port), self.unknowns(self.test))
        inside = self.data.indicator(port.region)
        return {"input_norm": self._norm(port), "forcing": inside * forcing * r * self.data.dx}

    def _on_boundary(self, residual: ufl.Form) -> dict[str, ufl.Form]:
        """A forcing is the boundary's momentum. This is its part in any weak condition."""
        data, (ds,) = self.data, self.data.ds_on(self.data.setting.forced)
        a, b = (self._chosen(f, self.case.input).momentum for f in (self._trial, self.test))
        weight = 1 if self.case.analysis.norm == "area" else self.coordinates.weight
        forcing = data.constant(0) * ufl.inner(a, b) * data.dx  # a form may not be empty
        for axis, velocity in enumerate(data.velocity):
            forcing += ufl.derivative(residual, velocity, data.mean_temperature * a[axis])
        return {"input_norm": ufl.inner(a, b) * weight * ds, "forcing": forcing}

    def forced_dofs(self) -> NDArray[np.int32]:
        """Return the unknowns of input.boundary that a forcing has: those that no other holds."""
        data, forced, dofs = self.data, self.data.setting.forced, []
        for name in self._names(self.case.input) & set(self.layout.velocities):
            holding = [b for b in data.setting.boundaries if name in b.type.fixed(b, self.layout)]
            own, others = (
                np.concatenate([[], *(data.dofs_on(self.sub(name), b) for b in boundaries)])
                for boundaries in (forced, [b for b in holding if b not in forced])
            )
            dofs.append(np.setdiff1d(own, others))
        return np.concatenate(dofs).astype(np.int32)

    def forcing_fields(self) -> list[str]:
        """Return the names of the fields that a forcing has."""
        thermal = self.case.analysis.norm == "chu" and self.equations.compressible
        thermal = thermal and not self.data.setting.forced
        return ["momentum", *self.layout.scalars] if thermal else ["momentum"]

    def _residual(self, test: Unknowns) -> ufl.Form:
        data, equations, r = self.data, self.equations, self.coordinates.weight
        departure = self.unknowns(self.state - self.reference)
        integrand = equations.residual(test)
        integrand += equations.sponge_relaxation(data.relaxation * data.ramp, departure, test)
        acting = {actuator.kind for actuator in data.setting.actuators}
        if data.setting.force is not None or "force" in acting:
            integrand += equations.body_force(data.force, test)
        if "heat" in acting:
            integrand += equations.heating(data.heat, test)
        if data.setting.closed:
            integrand += equations.expansion(data.expansion, test)
        residual = integrand * r * data.dx

        terms = self._boundary_terms()
        measures = data.ds_on(*(boundaries for boundaries, _ in terms))
        for (boundaries, term), ds in zip(terms, measures, strict=True):
            residual += term * (1 if all(b.type.on_axis for b in boundaries) else r) * ds
        if self.case.elements.interior_penalty > 0:
            strength = data.constant(self.case.elements.interior_penalty)
            residual += Facet(self).interior_penalty(strength) * ufl.avg(ufl.as_ufl(r)) * data.dS
        return residual

    def _boundary_terms(self) -> list[tuple[list[BoundaryValues], Expr]]:
        """Return each integrand with its boundaries.

        Neither their names nor their number changes the form, so it need not be compiled again.
        """
        setting, condition = self.data.setting, attrgetter("condition")
        terms = []
        for _, alike in groupby(sorted(setting.boundaries, key=condition), condition):
            group = list(alike)
            terms.append((group, group[0].type.weak_terms(group[0], Facet(self, group))))
        isothermal = [boundary for boundary in setting.boundaries if boundary.fixes_temperature]
        if isothermal and setting.compressible:
            terms.append((isothermal, Facet(self, isothermal).isothermal()))
        return [(group, term) for group, term in terms if term is not None]

    def _names(self, port: Port) -> set[str]:
        default = self.components if self.case.analysis.norm == "chu" else self.layout.velocities
        names = port.chosen or set(default)
        if names == {SWIRL} and SWIRL not in self.components:
            names = set(default)  # for the base flow, which has no swirl to measure
        return names

    def _chosen(self, function: Expr, port: Port) -> Unknowns:
        """Return a function with the components that a port leaves out set to zero."""
        names = self._names(port)
        mask = self.data.constant([name in names for name in self.components])
        return self.unknowns(ufl.elem_mult(mask, function))

    def _norm(self, port: Port) -> ufl.Form:
        a, b = self._chosen(self._trial, port), self._chosen(self.test, port)
        norm = self.case.analysis.norm
        energy = (
            self.equations.chu_energy(a, b) if norm == "chu" else ufl.inner(a.momentum, b.momentum)
        )
        weight = 1 if norm == "area" else self.coordinates.weight
        return self.data.indicator(port.region) * energy * weight * self.data.dx

    def _fixed_dofs(self) -> NDArray[np.int32]:
        data, setting = self.data, self.data.setting
        dofs: list[NDArray] = [np.zeros(0, np.int32)]
        for boundary in setting.boundaries:
            fixed = boundary.type.fixed(boundary, self.layout)
            dofs += [data.dofs_on(self.sub(name), boundary) for name in fixed]
        if setting.closed and self.layout.keeps_symmetry and not setting.compressible:
            # Nothing else sets the level of the pressure, so it is 0 at the lower left.
            outline = setting.outline
            vertex = outline.vertices.flat[(outline.ends @ _SKEW).argmin()]
            dofs.append(data.dofs_at(self.sub("pressure"), int(vertex)))
        return np.unique(np.concatenate(dofs)).astype(np.int32)
