"""The actuators and sensors of perturbations that have another symmetry than their flow.

An actuator's shape is the amplitude of a wave like theirs, and a sensor reads the amplitude of one.
No flow of the case's own can feel such an input, so these devices have only their `derivatives`.
"""

from __future__ import annotations

from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np
import ufl
from numpy.typing import NDArray

from fem_meanres.algebra.space import inner
from fem_meanres.equations.flow_devices import FlowDevices
from fem_meanres.systems.assembly import VectorAssembler

if TYPE_CHECKING:
    from fem_meanres.equations.flow_forms import FlowForms


class PerturbationDevices(FlowDevices):
    def __init__(self, system: FlowForms) -> None:
        super().__init__(system)
        self._forms, self._data = system.discretisation, system.data
        self._shapes = self._data.shapes_for(self._forms.layout)
        count = len(self._forms.layout.velocities)
        self._amplitudes = {
            kind: self._data.functions(size)
            for kind, size in (("velocity", count), ("force", count), ("heat", 1))
        }
        self._expansion = self._data.constant(0)

    def _by_input(self, q: NDArray, t: float, j: int) -> tuple[NDArray, NDArray]:
        system, data = self._system, self._data
        kind, shape = system.setting.actuators[j].kind, self._shapes[j]
        values = np.zeros((len(data.points), shape.values.shape[1]))
        values[shape.nodes] = shape.values
        if kind != "heat":
            values = self._forms.coordinates.as_in_state(values)

        system.load(q, t)
        push = self._reaction_to(kind, values.real)
        if self._dtype is complex:
            push = push + 1j * self._reaction_to(kind, values.imag)
        of_loads = inner(self._comm, self._motions, push)

        held = np.zeros_like(push)
        if kind == "velocity":  # as a momentum, with the density 1/T of ambient pressure
            held = self._forms.with_momentum(values / data.temperature.x.array[:, None])
        return np.where(system.fixed, held[: len(push)], push), of_loads

    def _reaction_to(self, kind: str, values: NDArray) -> NDArray:
        """Return what real amplitudes add to r, before the Dirichlet conditions replace it."""
        for name, functions in self._amplitudes.items():
            for axis, function in enumerate(functions):
                function.x.array[:] = values[:, axis] if name == kind else 0
        if self._forms.layout.keeps_symmetry:  # or else the net flow is zero
            self._expansion.value = self._data.expansion_by(self._amplitudes["velocity"])
        return np.sum([weight * self._assemble() for weight in self._system.phases()], axis=0)

    @cached_property
    def _assemble(self) -> VectorAssembler:
        forms, data, wave = self._forms, self._data, self._forms.coordinates.wave
        equations, test = forms.equations, forms.unknowns(forms.test)
        velocity, force = (ufl.as_vector(self._amplitudes[kind]) for kind in ("velocity", "force"))
        sources = equations.body_force(wave(force), test)
        sources += equations.heating(wave(*self._amplitudes["heat"]), test)
        sources += equations.expansion(self._expansion, test)
        form = sources * forms.coordinates.weight * data.dx
        for given, change in zip(data.velocity, wave(velocity), strict=False):
            form += ufl.derivative(self._system.residual_form, given, change)  # in weak conditions
        return VectorAssembler(form, np.float64)
