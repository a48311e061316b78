"""Second derivatives: how a system's Jacobian, or a norm, changes with the state."""

from collections.abc import Callable
from functools import partial

import numpy as np
import ufl
from dolfinx import fem
from numpy.typing import NDArray

from fem_meanres.algebra.halo import multiplier
from fem_meanres.systems.assembly import VectorAssembler, set_values
from fem_meanres.systems.forms import FormSystem
from fem_meanres.systems.system import System

type Curvature = Callable[[NDArray, float, NDArray, NDArray], NDArray]
"""For q, t, w and x: the gradient of Re wᴴ J(q, t) x with respect to q."""

_STEP = 1e-4  # of the state: a Jacobian that comes from differences itself has ten digits


class FormGradient:
    """The gradient of Re a(x, w) with respect to a function `base`, for a form of `system`."""

    def __init__(self, form: ufl.Form, base: fem.Function, system: FormSystem) -> None:
        self._phases = system.phases
        space, dofs = form.arguments()[0].ufl_function_space(), base.function_space.dofmap
        self._left, self._right = (fem.Function(space, dtype=base.dtype) for _ in "wx")
        self._size = dofs.index_map.size_local * dofs.index_map_bs
        form = ufl.algorithms.expand_derivatives(form)
        number = ufl.action(ufl.action(form, self._right), self._left)
        gradient = ufl.derivative(number, base, ufl.TestFunction(base.function_space))
        is_constant = ufl.algorithms.expand_derivatives(gradient).empty()
        self._assemble = None if is_constant else VectorAssembler(gradient, base.dtype)

    def __call__(self, w: NDArray, x: NDArray) -> NDArray:
        total = np.zeros(self._size)
        if self._assemble is None:
            return total
        for weight in self._phases():
            for part in (np.real, np.imag):
                set_values(self._left, part(w))
                set_values(self._right, part(weight * x))
                total += self._assemble()
        return total


def curvature_of(system: System, perturbations: System) -> Curvature:
    """Return that of the perturbations' Jacobian: exact for real forms, and else by differences."""
    if not isinstance(system, FormSystem) or np.iscomplexobj(system.state.x.array):
        return partial(_by_differences, system)
    assert isinstance(perturbations, FormSystem)
    jacobian = ufl.derivative(perturbations.residual_form, perturbations.state)
    gradient = FormGradient(jacobian, system.state, perturbations)

    def curvature(q: NDArray, t: float, w: NDArray, x: NDArray) -> NDArray:
        perturbations.load(q, t)
        return gradient(w * ~perturbations.fixed, x)  # a Dirichlet condition's row is constant

    return curvature


def _by_differences(system: System, q: NDArray, t: float, w: NDArray, x: NDArray) -> NDArray:
    """Second derivatives are symmetric, so the gradient is the change of Jᵀw along x."""
    comm, total = system.space.comm, np.zeros(len(q))
    # The step keeps each variable's change below a share of its size, or of its mode's at rest.
    largest, of_mode = (max(comm.allgather(abs(v).max(initial=0))) for v in (q, x))
    sizes = np.maximum(abs(q), abs(x) * (largest or of_mode) / (of_mode or 1))
    reach = max(comm.allgather((abs(x) / np.where(sizes > 0, sizes, 1)).max(initial=0)))
    step = _STEP / (reach or 1)
    for part in (np.real, np.imag):
        ahead, behind = (system.jacobian(q + way * step * part(x), t) for way in (1, -1))
        total += multiplier(comm, ahead - behind)(part(w)[:, None], True)[:, 0] / (2 * step)
    return total
