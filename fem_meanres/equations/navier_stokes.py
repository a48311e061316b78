"""The compressible Navier–Stokes equations, in variables that suit any Mach number.

The unknowns are the momentum m = ρu, the pressure p above its ambient value 1/(γM²), and ρ − 1.
With the energy equation written for p and multiplied by M², the mass matrix is constant and
M = 0 is not singular:

    continuity   ∂ρ/∂t + ∇·m = 0
    momentum     ∂m/∂t + ∇·(m ⊗ u) + ∇p − ∇·τ = f
    energy       M² Dp/Dt + (1 + γM²p) ∇·u = (γ − 1) M² τ:∇u + ∇·(μ∇T) / Pr
    state        ρT = 1 + γM²p

They are those of Bongarzone et al., whose p is the absolute pressure. Their equation for ρE, less
u times the momentum equation and multiplied by (γ − 1)M², is the third. docs/method.md has the
weak form, and `boundaries/` the terms of each type of boundary.

Where ρ = 1 throughout, the first equation goes and the third is ∇·u = 0. The second keeps its terms
in ∇·u, which elements do not make vanish, so that on any mesh this is the limit of small M.
"""

from typing import NamedTuple

import ufl
from ufl import dot, inner

from fem_meanres.equations.coordinates import Coordinates, Expr
from fem_meanres.equations.viscosity import Law


class Numbers(NamedTuple):
    """The parameters, as UFL constants: changing one recompiles nothing."""

    Re: Expr
    M: Expr
    Pr: Expr
    gamma: Expr
    grad_div: Expr


class Unknowns(NamedTuple):
    """A state, a perturbation or a test function. `density` is ρ − 1, or None if that is 0."""

    momentum: Expr
    pressure: Expr
    density: Expr | None = None


class NavierStokes:
    """The integrands of the weak form at the state q, before the weight r.

    The momentum equation is tested with v, energy with w, and continuity with φ, or with w where
    the density is constant. Left alone, a boundary is free of traction and of heat flux.
    `added_viscosity` is that of the sponge and of any eddies, and `law` gives the fluid's own at T.
    """

    def __init__(
        self,
        q: Unknowns,
        numbers: Numbers,
        coordinates: Coordinates,
        added_viscosity: Expr,
        law: Law,
    ) -> None:
        self.q, self.numbers, self.coordinates = q, numbers, coordinates
        self.compressible = q.density is not None
        self.rho = 1 if q.density is None else 1 + q.density
        self.u = q.momentum / self.rho
        self.T = (1 + numbers.gamma * numbers.M**2 * q.pressure) / self.rho  # the equation of state
        self.added_viscosity = added_viscosity
        self.molecular = (law(self.T) if self.compressible else 1) / numbers.Re
        self.mu = self.molecular + added_viscosity
        self.kappa = self.mu / numbers.Pr

    def stress(self, viscosity: Expr) -> Expr:
        """τ = μ (∇u + ∇uᵀ − ⅔ (∇·u) I)."""
        grad_u = self.coordinates.grad(self.u)
        return viscosity * (grad_u + grad_u.T - 2 / 3 * ufl.tr(grad_u) * ufl.Identity(3))

    def traction(self, n: Expr) -> Expr:
        """p n − τ n: the force of the fluid on a unit of boundary, whose outward normal is n."""
        n = self.coordinates.vector(n)
        return self.q.pressure * n - dot(self.stress(self.mu), n)

    def mass(self, rate: Unknowns, test: Unknowns) -> Expr:
        """The left-hand side, for the time derivative `rate`."""
        total = inner(rate.momentum, test.momentum)
        if self.compressible:
            total += rate.density * self._with_grad_div(test)
            total += self.numbers.M**2 * rate.pressure * test.pressure
        return total

    def residual(self, test: Unknowns) -> Expr:
        """The right-hand side, without the sources below."""
        total = self.continuity(test) + self.momentum(test.momentum)
        return total + self.energy(test.pressure) if self.compressible else total

    def continuity(self, test: Unknowns) -> Expr:
        """−∇·m φ, with the grad-div stabilisation."""
        return -self.coordinates.div(self.q.momentum) * self._with_grad_div(test)

    def momentum(self, v: Expr) -> Expr:
        """−∇·(m ⊗ u)·v + p ∇·v − τ:∇v."""
        grad, div = self.coordinates.grad, self.coordinates.div
        m, p, u = self.q.momentum, self.q.pressure, self.u
        convection = inner(dot(grad(u), m) + div(m) * u, v)
        pressure = p * div(v)
        viscous = inner(self.stress(self.mu), grad(v))
        return -convection + pressure - viscous

    def energy(self, w: Expr) -> Expr:
        """((γ − 1) M² τ:∇u − M² u·∇p − (1 + γM²p) ∇·u) w − κ ∇T·∇w."""
        grad, div = self.coordinates.grad, self.coordinates.div
        M, gamma = self.numbers.M, self.numbers.gamma
        p, u = self.q.pressure, self.u
        dissipation = (gamma - 1) * M**2 * inner(self.stress(self.molecular), grad(u))
        convection = M**2 * dot(u, grad(p))
        compression = (1 + gamma * M**2 * p) * div(u)
        conduction = self.kappa * inner(grad(self.T), grad(w))
        return (dissipation - convection - compression) * w - conduction

    def body_force(self, f: Expr, test: Unknowns) -> Expr:
        """f·v."""
        return inner(self.coordinates.vector(f), test.momentum)

    def heating(self, Q: Expr, test: Unknowns) -> Expr:
        """Q w, where Q is the rate at which the heat alone would raise ρT at constant pressure."""
        return Q * test.pressure

    def expansion(self, e: Expr, test: Unknowns) -> Expr:
        """e φ, where e is the mass that is added to a unit of volume."""
        return e * (test.density if self.compressible else test.pressure)

    def sponge_relaxation(self, rate: Expr, departure: Unknowns, test: Unknowns) -> Expr:
        """Add −rate (q − q_ref) to ∂q/∂t, where `departure` is q − q_ref."""
        return -rate * self.mass(departure, test)

    def _with_grad_div(self, test: Unknowns) -> Expr:
        """φ + γ_gd ∇·v. On the whole continuity equation, it leaves the exact solution one."""
        phi = test.density if self.compressible else test.pressure
        return phi + self.numbers.grad_div * self.coordinates.div(test.momentum)

    def chu_energy(self, a: Unknowns, b: Unknowns) -> Expr:
        """Chu's inner product of two perturbations about this state.

        It is ρ u'·u' + T ρ'² / (γM²ρ) + ρ T'² / (γ(γ − 1)M²T), and u'·u' at constant density.
        """
        if not self.compressible:
            return inner(a.momentum, b.momentum)
        rho, T, M, gamma = self.rho, self.T, self.numbers.M, self.numbers.gamma
        u_a, u_b = ((x.momentum - self.u * x.density) / rho for x in (a, b))
        T_a, T_b = ((gamma * M**2 * x.pressure - T * x.density) / rho for x in (a, b))
        thermal = T / rho * a.density * b.density + rho / ((gamma - 1) * T) * T_a * T_b
        return rho * inner(u_a, u_b) + thermal / (gamma * M**2)
