"""Vector calculus on a two-dimensional mesh, for vectors with three components."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import ufl
from dolfinx import fem
from numpy.typing import NDArray

type Expr = Any  # a UFL expression

# Weights, with the quarter turns of the trial and the test function that they go with.
_OF_BILINEAR = (0.5, 0, 0), (0.5, 1, 1), (0.5j, 0, 1), (0.5j, 1, 2)
_OF_LINEAR = ((1 - 1j) / 2, 0, 0), ((-1 - 1j) / 2, 1, 0)


class Coordinates:
    """Cartesian (x, y, z) or cylindrical (z, r, θ) coordinates. Below, mθ stands for βz too.

    With a wavenumber m, `wave` makes a perturbation vary like cos mθ, and its third velocity like
    sin mθ, which keeps the matrices real. About a flow without swirl the linearised integrand is
    then a cos² mθ + b sin² mθ, whose mean over θ is its value at mθ = π/4.

    About a `swirling` flow it has terms in cos mθ sin mθ as well, and the matrices for exp(imθ) are
    complex. They are sums of the same real form, taken at the several `phases`.
    """

    def __init__(
        self, mesh: Any, axisymmetric: bool, wavenumber: float = 0, swirling: bool = False
    ) -> None:
        self.axisymmetric, self.wavenumber = axisymmetric, wavenumber
        self.is_complex = swirling and wavenumber != 0
        self.r = ufl.SpatialCoordinate(mesh)[1]
        self.weight = self.r if axisymmetric else 1
        if wavenumber:
            self._m = fem.Constant(mesh, np.float64(wavenumber))
            self._theta = ufl.variable(fem.Constant(mesh, np.float64(np.pi / (4 * wavenumber))))
        self._shifts: list[Any] = [
            fem.Constant(mesh, np.float64(0)) if self.is_complex else 0 for _ in "uv"
        ]

    def wave(self, amplitude: Expr) -> Expr:
        """Return a scalar or vector amplitude as a field of unit mean square in θ."""
        if not self.wavenumber:
            return self.vector(amplitude) if amplitude.ufl_shape == (2,) else amplitude
        is_test = any(a.number() == 0 for a in ufl.algorithms.extract_arguments(amplitude))
        angle = self._m * self._theta + self._shifts[is_test]
        cos, sin = (2**0.5 * f(angle) for f in (ufl.cos, ufl.sin))
        if not amplitude.ufl_shape:
            return amplitude * cos
        return ufl.as_vector([amplitude[0] * cos, amplitude[1] * cos, amplitude[2] * sin])

    def in_phase(self) -> Expr:
        """Return the factor that a product of bare amplitudes needs, to come out whole."""
        return ufl.cos(self._shifts[0] - self._shifts[1]) if self.is_complex else 1

    def phases(self, is_bilinear: bool) -> Iterator[complex]:
        """Yield the weights by which a matrix or a field is summed, each while its phases hold."""
        if not self.is_complex:
            yield 1
            return
        try:
            for weight, *turns in _OF_BILINEAR if is_bilinear else _OF_LINEAR:
                for shift, quarters in zip(self._shifts, turns, strict=True):
                    shift.value = quarters * np.pi / 2
                yield weight
        finally:
            for shift in self._shifts:
                shift.value = 0

    def as_in_state(self, amplitudes: NDArray) -> NDArray:
        """Return vectors, one to a row, as a state holds them: the sine is −i times exp(imθ)."""
        return amplitudes * np.array([1, 1, 1j]) if self.is_complex else amplitudes

    @staticmethod
    def vector(components: Expr) -> Expr:
        """Return a vector of three entries, with 0 for any that is missing."""
        return ufl.as_vector([*components, 0][:3])

    def grad(self, f: Expr) -> Expr:
        """Return the gradient of a scalar, or ∂ⱼfᵢ for a vector."""
        along = ufl.grad(f)
        around = (
            ufl.diff(f, self._theta) / self.weight if self.wavenumber else ufl.zero(*f.ufl_shape)
        )
        if not f.ufl_shape:
            return ufl.as_vector([along[0], along[1], around])
        gradient = ufl.as_matrix([[along[i, 0], along[i, 1], around[i]] for i in range(3)])
        if self.axisymmetric:
            gradient += ufl.as_matrix([[0, 0, 0], [0, 0, -f[2]], [0, 0, f[1]]]) / self.r
        return gradient

    def div(self, f: Expr) -> Expr:
        return ufl.tr(self.grad(f))
