"""Vector calculus on a two-dimensional mesh, for vectors with three components."""

from typing import Any

import numpy as np
import ufl
from dolfinx import fem

type Expr = Any  # a UFL expression


class Coordinates:
    """Cartesian (x, y, ·) or cylindrical (z, r, θ) coordinates.

    With an azimuthal wavenumber m, `wave` makes a perturbation vary like cos mθ, and its swirl
    like sin mθ, which keeps the matrices real. About a flow without swirl the linearised
    integrand is then a cos² mθ + b sin² mθ, whose mean over θ is its value at mθ = π/4.
    """

    def __init__(self, mesh: Any, axisymmetric: bool, wavenumber: int = 0) -> None:
        self.axisymmetric, self.wavenumber = axisymmetric, wavenumber
        self.r = ufl.SpatialCoordinate(mesh)[1]
        self.weight = self.r if axisymmetric else 1
        if wavenumber:
            self._m = fem.Constant(mesh, np.float64(wavenumber))
            self._theta = ufl.variable(fem.Constant(mesh, np.float64(np.pi / (4 * wavenumber))))

    def wave(self, amplitude: Expr) -> Expr:
        """Return a scalar or vector amplitude as a field of unit mean square in θ."""
        if not self.wavenumber:
            return self.vector(amplitude) if amplitude.ufl_shape == (2,) else amplitude
        cos, sin = (2**0.5 * f(self._m * self._theta) for f in (ufl.cos, ufl.sin))
        if not amplitude.ufl_shape:
            return amplitude * cos
        return ufl.as_vector([amplitude[0] * cos, amplitude[1] * cos, amplitude[2] * sin])

    @staticmethod
    def vector(components: Expr) -> Expr:
        """Return a vector of three entries, with 0 for any that is missing."""
        return ufl.as_vector([*components, 0][:3])

    def grad(self, f: Expr) -> Expr:
        """Return the gradient of a scalar, or ∂ⱼfᵢ for a vector."""
        along = ufl.grad(f)
        around = ufl.diff(f, self._theta) / self.r if self.wavenumber else ufl.zero(*f.ufl_shape)
        if not f.ufl_shape:
            return ufl.as_vector([along[0], along[1], around])
        gradient = ufl.as_matrix([[along[i, 0], along[i, 1], around[i]] for i in range(3)])
        if self.axisymmetric:
            gradient += ufl.as_matrix([[0, 0, 0], [0, 0, -f[2]], [0, 0, f[1]]]) / self.r
        return gradient

    def div(self, f: Expr) -> Expr:
        return ufl.tr(self.grad(f))
