"""Adjoint states as fields. Each is a density, whose integral with a force gives its effect."""

import numpy as np
from numpy.typing import NDArray

from fem_meanres.equations.flow_forms import FlowForms
from fem_meanres.systems.fields import NodalFields
from fem_meanres.systems.forms import FormSystem


class Maps:
    def __init__(self, system: FormSystem, mean: NDArray) -> None:
        self._system, self._mean, self._fields = system, mean, NodalFields(system)
        is_flow = isinstance(system, FlowForms)
        self._name = "momentum" if is_flow else next(iter(system.fields))

    def of_state(self, x: NDArray) -> NDArray:
        """Return a flow's momentum, or a user's first field, at the nodes."""
        return self._fields.of_perturbation(self._mean, x)[self._name]

    def of_adjoint(self, w: NDArray) -> NDArray:
        """Where a Dirichlet condition holds, w has reactions, which are no part of a function."""
        return self.of_state(w * ~self._system.fixed)

    def wavemaker(self, adjoint: NDArray, direct: NDArray) -> NDArray:
        """Return the norm of the mean in time of w̄ ⊗ x. The states are by sideband and entry.

        No local feedback of unit size, from the momentum to a force, has more effect.
        """
        tensor = np.zeros(1)
        for w, x in zip(adjoint, direct, strict=True):
            left, right = (f.reshape(len(f), -1) for f in (self.of_adjoint(w), self.of_state(x)))
            tensor = tensor + left.conj()[:, :, None] * right[:, None, :]
        return np.linalg.norm(tensor, axis=(1, 2))
