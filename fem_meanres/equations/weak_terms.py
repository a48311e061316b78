"""Integrands on facets: the boundary conditions imposed weakly, and the interior penalty."""

from typing import Any

import ufl
from ufl import dot, inner

from fem_meanres.equations.coordinates import Expr
from fem_meanres.equations.navier_stokes import NavierStokes, Unknowns

_NITSCHE = 10  # times the squared degree: enough for coercivity, and the result hardly feels it


class FacetTerms:
    """Terms to add to the right-hand side of `equations`, before the weight r."""

    def __init__(
        self, equations: NavierStokes, test: Unknowns, mesh: Any, degree: int, speed: Expr
    ) -> None:
        self.equations, self.test = equations, test
        normal = ufl.FacetNormal(mesh)
        self.n = equations.coordinates.vector(normal)
        across = dot(ufl.JacobianInverse(mesh), normal)
        self.h = 1 / ufl.sqrt(dot(across, across))  # the cell's height over this facet
        self.penalty = _NITSCHE * degree**2 * (speed + 1 / (equations.numbers.Re * self.h))

    def characteristic_inlet(self, velocity: Expr, temperature: Expr) -> Expr:
        """Fix the incoming acoustic wave, p − ρc u·n, and let the outgoing one leave."""
        impedance = 1 / (self.equations.numbers.M * ufl.sqrt(temperature))
        excess = dot(self.equations.u - velocity, self.n)
        return -impedance * excess * dot(self.test.momentum, self.n)

    def temperature(self, value: Expr, added_viscosity: Expr = 0) -> Expr:
        """Fix T, by Nitsche's method."""
        e = self.equations
        conductivity = (1 / e.numbers.Re + added_viscosity) / e.numbers.Pr
        flux = conductivity * dot(e.coordinates.grad(e.T), self.n)
        penalty = self.penalty + _NITSCHE * conductivity / self.h
        return (flux - penalty * (e.T - value)) * self.test.pressure

    def slip(self, normal: Expr, added_viscosity: Expr = 0) -> Expr:
        """Stop the flow along `normal`, that of the boundary's curve, by Nitsche's method."""
        e, test, n = self.equations, self.test, self.equations.coordinates.vector(normal)
        viscous = dot(n, dot(e.stress(1 / e.numbers.Re + added_viscosity), n))
        penalty = self.penalty + 4 * _NITSCHE * added_viscosity / self.h
        holding = (viscous - penalty * dot(e.q.momentum, n)) * dot(test.momentum, n)
        # The rest takes the facet's own normal. Then a uniform pressure moves nothing, and
        # taking the leak out of the balances of mass and volume keeps them exact.
        pressure = -e.q.pressure * dot(test.momentum, self.n)
        leak = dot(e.u, self.n) * test.pressure
        if e.compressible:
            leak += dot(e.q.momentum, self.n) * test.density
        return holding + pressure + leak

    def single_valued_on_axis(self, amplitude: Expr, test_amplitude: Expr) -> Expr:
        """For m = 1, make u_r + u_θ vanish on the axis. This term takes no weight r."""
        mismatch = amplitude[1] + amplitude[2]
        return -self.penalty * self.h * mismatch * (test_amplitude[1] + test_amplitude[2])

    def interior_penalty(self, strength: Expr) -> Expr:
        """Damp jumps of the normal derivative of momentum, which a smooth flow does not have."""
        grad = self.equations.coordinates.grad

        def jump(vector: Expr) -> Expr:
            return 2 * ufl.avg(dot(grad(vector), self.n))

        m, v = self.equations.q.momentum, self.test.momentum
        return -strength * ufl.avg(self.h) ** 2 * inner(jump(m), jump(v))
