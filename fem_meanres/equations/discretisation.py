"""The forms of a case on Taylor–Hood elements, for the flow or for perturbations with swirl."""

from typing import Any

import basix.ufl
import numpy as np
import ufl
from dolfinx import fem
from numpy.typing import NDArray

from fem_meanres.casefile.schema import Port
from fem_meanres.equations.coefficients import AXIS, CHARACTERISTIC, ISOTHERMAL, SLIP, Coefficients
from fem_meanres.equations.coordinates import Coordinates, Expr
from fem_meanres.equations.navier_stokes import NavierStokes, Unknowns
from fem_meanres.equations.prescribed import BoundaryValues
from fem_meanres.equations.weak_terms import FacetTerms

_ALIASES = {"z": "x", "r": "y"}


class Discretisation:
    """A state and its forms.

    Given `about` and a wavenumber, the state is the amplitude of a perturbation of that flow,
    with swirl, and the same forms are written for their sum.
    """

    def __init__(
        self, data: Coefficients, about: "Discretisation | None" = None, wavenumber: int = 0
    ) -> None:
        self.data, self.case = data, data.setting.case
        self.coordinates = Coordinates(data.mesh, self.case.axisymmetric, wavenumber)
        self.velocities = ["x", "y"] if about is None else ["x", "y", "theta"]
        self.scalars = ["pressure", "density"] if data.setting.compressible else ["pressure"]
        self.components = self.velocities + self.scalars
        degrees = [self.case.elements.degree - (name in self.scalars) for name in self.components]
        elements = [basix.ufl.element("Lagrange", data.mesh.basix_cell(), k) for k in degrees]
        self.space = fem.functionspace(data.mesh, basix.ufl.mixed_element(elements))
        self.state = data.function(self.space)
        self.reference = data.function(self.space)  # what the sponge relaxes towards
        self.boundary_values = data.function(self.space)

        q = self.unknowns(self.state)
        if about is not None:
            base = about.unknowns(about.state)
            q = Unknowns(*(a + b for a, b in zip(base, q, strict=True) if a is not None))
        self.equations = NavierStokes(q, data.numbers, self.coordinates)
        self._trial, self._test = ufl.TrialFunction(self.space), ufl.TestFunction(self.space)

    def unknowns(self, function: Expr) -> Unknowns:
        n = len(self.velocities)
        momentum = ufl.as_vector([function[i] for i in range(n)])
        parts = [momentum, *(function[i] for i in range(n, len(self.components)))]
        return Unknowns(*map(self.coordinates.wave, parts))

    def sub(self, component: str) -> fem.FunctionSpace:
        return self.space.sub(self.components.index(component))

    def forms(self) -> dict[str, Any]:
        """Return the arguments of a FormSystem."""
        equations, dx, r = self.equations, self.data.dx, self.coordinates.weight
        trial, test = self.unknowns(self._trial), self.unknowns(self._test)
        forcing = equations.mass(self._chosen(self._trial, self.case.input), test)
        u = equations.u
        fields = {"momentum": equations.q.momentum, "velocity": u, "pressure": equations.q.pressure}
        if equations.compressible:
            fields |= {"density": equations.rho, "temperature": equations.T}
        return {
            "residual": self._residual(test),
            "mass": equations.mass(trial, test) * r * dx,
            "state": self.state,
            "bcs": [fem.dirichletbc(self.boundary_values, self._fixed_dofs())],
            "input_norm": self._norm(self.case.input),
            "output_norm": self._norm(self.case.output),
            "forcing": self.data.indicator(self.case.input.region) * forcing * r * dx,
            "fields": fields | {"vorticity": u[1].dx(0) - u[0].dx(1)},
        }

    def forcing_fields(self) -> list[str]:
        """Return the names of the fields that a forcing has."""
        thermal = self.case.analysis.norm == "chu" and self.equations.compressible
        return ["momentum", *self.scalars] if thermal else ["momentum"]

    def _residual(self, test: Unknowns) -> ufl.Form:
        data, equations, r = self.data, self.equations, self.coordinates.weight
        added_viscosity = data.viscosity * data.ramp
        departure = self.unknowns(self.state - self.reference)
        integrand = equations.residual(test, added_viscosity)
        integrand -= data.relaxation * data.ramp * equations.mass(departure, test)
        if data.setting.force is not None:
            integrand += ufl.inner(self.coordinates.vector(data.force), test.momentum)
        if data.setting.closed:
            integrand += data.expansion * test.pressure
        residual = integrand * r * data.dx

        terms = FacetTerms(equations, test, data.mesh, self.case.elements.degree, data.speed)
        for tag, _ in data.weak:
            if tag == CHARACTERISTIC:
                velocity = self.coordinates.vector(data.velocity)
                residual += (
                    terms.characteristic_inlet(velocity, data.mean_temperature) * r * data.ds(tag)
                )
            elif tag == ISOTHERMAL:
                residual += terms.temperature(data.temperature, added_viscosity) * r * data.ds(tag)
            elif tag == SLIP:
                residual += terms.slip(data.slip_normal, added_viscosity) * r * data.ds(tag)
            elif tag == AXIS and self.coordinates.wavenumber == 1:
                residual += terms.single_valued_on_axis(self.state, self._test) * data.ds(tag)
        if self.case.elements.interior_penalty > 0:
            strength = data.constant(self.case.elements.interior_penalty)
            residual += terms.interior_penalty(strength) * ufl.avg(ufl.as_ufl(r)) * data.dS
        return residual

    def _chosen(self, function: Expr, port: Port) -> Unknowns:
        """Return a function with the components that a port leaves out set to zero."""
        default = self.components if self.case.analysis.norm == "chu" else self.velocities
        names = {_ALIASES.get(name, name) for name in port.components or default}
        if names == {"theta"} and "theta" not in self.components:
            names = set(default)  # for the base flow, which has no swirl to measure
        mask = self.data.constant([name in names for name in self.components])
        return self.unknowns(ufl.elem_mult(mask, function))

    def _norm(self, port: Port) -> ufl.Form:
        a, b = self._chosen(self._trial, port), self._chosen(self._test, port)
        norm = self.case.analysis.norm
        energy = (
            self.equations.chu_energy(a, b) if norm == "chu" else ufl.inner(a.momentum, b.momentum)
        )
        weight = 1 if norm == "area" else self.coordinates.weight
        return self.data.indicator(port.region) * energy * weight * self.data.dx

    def fixed_on(self, boundary: BoundaryValues) -> list[str]:
        """Return the components that a boundary's Dirichlet conditions hold."""
        if boundary.type == "axis":
            regular = {0: self.velocities[1:], 1: ["x", *self.scalars]}
            return regular.get(self.coordinates.wavenumber, self.components)
        if boundary.type == "inlet" and self.data.setting.characteristic:
            return [
                name for name in self.velocities if name != "xy"[boundary.normal_direction or 0]
            ]
        return self.velocities if boundary.fixes_velocity else []

    def _fixed_dofs(self) -> NDArray[np.int32]:
        data, setting = self.data, self.data.setting
        dofs: list[NDArray] = [np.zeros(0, np.int32)]
        for boundary in setting.boundaries:
            dofs += [data.dofs_on(self.sub(name), boundary) for name in self.fixed_on(boundary)]
        if setting.closed and self.coordinates.wavenumber == 0:
            # Nothing else sets the level of the pressure, so it is 0 at the lower left. No side
            # of a domain is likely to face in this direction, so one vertex is the furthest.
            outline = setting.outline
            vertex = outline.vertices.flat[(outline.ends @ [np.e, 1]).argmin()]
            dofs.append(data.dofs_at(self.sub("pressure"), vertex))
        return np.unique(np.concatenate(dofs)).astype(np.int32)
