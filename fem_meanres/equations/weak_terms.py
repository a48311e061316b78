"""Integrands on facets: what a boundary type writes its terms with, and those that all share."""

from collections.abc import Sequence
from typing import TYPE_CHECKING

import ufl
from ufl import dot, inner

from fem_meanres.equations.coordinates import Expr
from fem_meanres.equations.prescribed import BoundaryValues

if TYPE_CHECKING:
    from fem_meanres.equations.discretisation import Discretisation

_NITSCHE = 10  # times the squared degree: enough for coercivity, and the result hardly feels it


class Facet:
    """The fields on the facets of `boundaries`, or on interior ones. Vectors have three entries.

    Attributes:
        equations: The flow, with its unknowns `q`, and `u`, `T`, `rho`, `mu` and `numbers`.
        test: The test functions, one for each of the unknowns.
        components: The unknowns' names and their wavenumber.
        amplitude, test_amplitude: The state and the test functions, with no dependence on θ.
        n: The outward unit normal.
        h: The cell's height over the facet.
        penalty: Nitsche's penalty, a speed, which outweighs both convection and viscosity.
        velocity: That of a type that `fixes_velocity`.
        temperature, mean_temperature: The given one, and its mean in time.
    """

    def __init__(self, forms: "Discretisation", boundaries: Sequence[BoundaryValues] = ()) -> None:
        self._data, self._boundaries = forms.data, boundaries
        data, degree = forms.data, forms.case.elements.degree
        self.equations, self.components = forms.equations, forms.layout
        self.test = forms.unknowns(forms.test)
        self.amplitude = forms.amplitudes(forms.state)
        self.test_amplitude = forms.amplitudes(forms.coordinates.in_phase() * forms.test)
        self._vector = forms.coordinates.vector
        self.velocity = self._vector(data.velocity)
        self.temperature, self.mean_temperature = data.temperature, data.mean_temperature

        normal = ufl.FacetNormal(data.mesh)
        self.n = self._vector(normal)
        across = dot(ufl.JacobianInverse(data.mesh), normal)
        self.h = 1 / ufl.sqrt(dot(across, across))
        self.penalty = _NITSCHE * degree**2 * (data.speed + 1 / (data.numbers.Re * self.h))

    def constant(self, value: float) -> Expr:
        """Return a number as a constant, so that another value of it recompiles nothing."""
        return self._data.constant(value)

    def given(self, key: str) -> Expr:
        """Return one of the type's `formula_keys` as a scalar or a vector that follows time."""
        functions = self._data.given[self._boundaries[0].condition, key]
        return functions[0] if len(functions) == 1 else self._vector(functions)

    def curve_normal(self) -> Expr:
        """Return the normal of the curve that straight edges stand for; see `slip_normal.py`."""
        return self._vector(self._data.curve_normal(self._boundaries[0].keys.type))

    def nitsche(self, diffusivity: Expr) -> Expr:
        """Return the penalty for a diffusivity that `penalty` does not allow for."""
        return _NITSCHE * diffusivity / self.h

    def isothermal(self) -> Expr:
        """Fix T, by Nitsche's method."""
        flow = self.equations
        heat_flux = flow.kappa * dot(flow.coordinates.grad(flow.T), self.n)
        penalty = self.penalty + self.nitsche(flow.kappa)
        return (heat_flux - penalty * (flow.T - self.temperature)) * self.test.pressure

    def interior_penalty(self, strength: Expr) -> Expr:
        """Damp jumps of the normal derivative of momentum, which a smooth flow does not have."""
        grad = self.equations.coordinates.grad

        def jump(vector: Expr) -> Expr:  # the sum over both sides, whose normals are opposite
            return 2 * ufl.avg(dot(grad(vector), self.n))

        m, v = self.equations.q.momentum, self.test.momentum
        return -strength * ufl.avg(self.h) ** 2 * inner(jump(m), jump(v))
