"""The Navier–Stokes system of a case."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from functools import cached_property

import numpy as np
from dolfinx import fem
from mpi4py import MPI
from numpy.typing import NDArray

from fem_meanres.equations.coefficients import MEAN_DRIVE, Coefficients
from fem_meanres.equations.discretisation import Discretisation
from fem_meanres.equations.flow_forms import FlowForms
from fem_meanres.equations.forces import WallForces
from fem_meanres.equations.setting import Setting
from fem_meanres.systems.assembly import set_values
from fem_meanres.systems.forms import FormSystem

# Of the domain's width. Curved boundaries differ between meshes, so a node may lie just outside.
_PADDING = 1e-3


class FlowSystem(FlowForms):
    """A flow as a system M dq/dt = r(q, t)."""

    def __init__(self, comm: MPI.Comm, setting: Setting) -> None:
        self.discretisation = Discretisation(Coefficients(comm, setting))
        if setting.compressible:
            ambient = 1 / setting.case.flow.temperature_ratio - 1
            self.discretisation.state.x.array[self._dofs("density")] = ambient
        super().__init__(self.discretisation)
        is_free = self.case.base_flow.method in ("self-sustained", "statistical")
        self.omega = None if is_free else self.case.inflow.omega
        # For each component of momentum, its unknown at each node of the prescribed data.
        velocities = setting.components.velocities
        self._momentum = np.empty((len(velocities), len(self.data.points)), np.int32)
        for dofs, component in zip(self._momentum, velocities, strict=True):
            dofs[self.data.nodal.dofmap.list] = self._dofs(component)
        self._loaded_time: float | None = None
        self._eddy_stress: NDArray | float = 0.0

    def _dofs(self, component: str) -> NDArray[np.int32]:
        return self.discretisation.sub(component).dofmap.list

    def load(self, q: NDArray, t: float) -> None:
        super().load(q, t)
        t = t if self.setting.is_driven else 0.0
        if t == self._loaded_time:
            return
        self._loaded_time = t
        self.data.update(t)
        values = self.discretisation.boundary_values.x.array
        for boundary in self.setting.boundaries:
            if boundary.type.fixes_velocity:  # as a momentum, at the ambient pressure's density 1/T
                nodes = self.data.nodes[boundary.name]
                T = self.data.temperature.x.array[nodes]
                for dofs, velocity in zip(self._momentum, self.data.velocity, strict=True):
                    values[dofs[nodes]] = velocity.x.array[nodes] / T

    def reload(self) -> None:
        self._loaded_time = None

    def drive_times(self) -> list[float]:
        if self.case.statistical:
            return [MEAN_DRIVE]
        return [0.0] if self.omega is None else self.data.times

    def scale_reynolds(self, factor: float) -> None:
        """Set the Reynolds number to this multiple of the case's."""
        self.data.numbers.Re.value = factor * self.case.flow.reynolds

    def relax_towards(self, steady: NDArray) -> None:
        """Switch on the sponge's relaxation and any eddy viscosity, which leave this flow as it is.

        The eddies' own stress on it is part of what made it, and so is taken away again.
        """
        set_values(self.discretisation.reference, steady)
        self.data.relaxation.value = self.case.sponge.relaxation or 0
        if self.setting.eddy_viscosity is not None:
            self._eddy_stress, self.data.eddies.value = 0.0, 0
            without = self.mean_residual(steady)
            self.data.eddies.value = 1
            self._eddy_stress = self.mean_residual(steady) - without

    @property
    def is_relaxed(self) -> bool:
        """Whether the equations depend on the flow that they were told to relax towards."""
        return bool(self.data.relaxation.value or self.data.eddies.value)

    @contextmanager
    def unrelaxed(self) -> Iterator[None]:
        """Go back for a while to the equations that the steady flow was found with."""
        data = self.data
        before = float(data.relaxation.value), float(data.eddies.value), self._eddy_stress
        try:
            data.relaxation.value, data.eddies.value, self._eddy_stress = 0, 0, 0.0
            yield
        finally:
            data.relaxation.value, data.eddies.value, self._eddy_stress = before

    def reaction(self, q: NDArray, t: float) -> NDArray:
        return super().reaction(q, t) - self._eddy_stress

    @property
    def sponge_target(self) -> NDArray:
        return self.discretisation.reference.x.array[: self.space.local_size]

    def wall_forces(self, q: NDArray, t: float) -> dict[str, list[float]]:
        """Return the force on each wall, per unit span or, if axisymmetric, along the axis.

        It is the reaction that the no-slip condition exerts in the discrete equations, which
        converges faster than an integral of the stress. The fluid's inertia is left out,
        so it holds for a steady flow, or as an average over a period.
        """
        scale = np.array([2 * np.pi, 0] if self.case.axisymmetric else [1, 1])
        forces = self._wall_forces(self.reaction(q, t))
        return {wall: (scale * force).tolist() for wall, force in forces.items()}

    @cached_property
    def _wall_forces(self) -> WallForces:
        return WallForces(self.discretisation, self.space.local_size)

    def momentum_of(self, states: NDArray) -> NDArray:
        """Return states, one to a row, with every other component set to zero."""
        return states * np.isin(np.arange(self.space.local_size), self._momentum)

    def locations(self) -> tuple[NDArray, NDArray]:
        """Return where each of this rank's unknowns sits, and which component it is."""
        size = len(self.state.x.array)
        points, components = np.empty((size, 2)), np.empty(size, int)
        for number, name in enumerate(self.discretisation.components):
            V = self.discretisation.sub(name).collapse()[0]
            points[self._dofs(name)] = V.tabulate_dof_coordinates()[V.dofmap.list, :2]
            components[self._dofs(name)] = number
        return points[: self.space.local_size], components[: self.space.local_size]

    def inward(self) -> NDArray:
        """Return for each of this rank's unknowns the way to the middle of one of its cells."""
        ways = np.empty((len(self.state.x.array), 2))
        for name in self.discretisation.components:
            V = self.discretisation.sub(name).collapse()[0]
            places = V.tabulate_dof_coordinates()[V.dofmap.list, :2]
            ways[self._dofs(name)] = places.mean(axis=1, keepdims=True) - places
        return ways[: self.space.local_size]

    def interpolate(self, other: "FlowSystem", states: NDArray) -> NDArray:
        """Carry states, one to a row, over from another mesh of the same domain."""
        same_mesh = self.setting.mesh.fingerprint() == other.setting.mesh.fingerprint()
        if same_mesh and self.space.size == other.space.size:
            return self.space.take(other.space.gather(states.T)).T
        mesh, mine, theirs = self.data.mesh, self.discretisation, other.discretisation
        cells = np.arange(len(mesh.topology.original_cell_index), dtype=np.int32)
        result = np.zeros((len(states), len(self.state.x.array)))
        padding = _PADDING * np.ptp(self.setting.mesh.points, axis=0).min()
        for component in mine.components:
            target = self.data.function(mine.sub(component).collapse()[0])
            source = self.data.function(theirs.sub(component).collapse()[0])
            spaces = target.function_space, source.function_space
            search = fem.create_interpolation_data(*spaces, cells, padding=padding)
            for row, state in zip(result, states, strict=True):
                set_values(other.state, state)
                source.x.array[spaces[1].dofmap.list] = other.state.x.array[other._dofs(component)]
                target.interpolate_nonmatching(source, cells, search)
                row[self._dofs(component)] = target.x.array[spaces[0].dofmap.list]
        return result[:, : self.space.local_size]

    def perturbations(self, needs_devices: bool = True) -> FormSystem:
        """Return the system whose Jacobian governs the perturbations that the case asks for."""
        is_own = self.case.analysis.keeps_symmetry and not self.case.perturbations_swirl
        return self if is_own else Perturbations(self, needs_devices)


class Perturbations(FlowForms):
    """Those of another symmetry, or with a third velocity. Its methods take states of the flow."""

    flow: FlowSystem

    def __init__(self, flow: FlowSystem, needs_devices: bool) -> None:
        own, analysis = flow.discretisation, flow.case.analysis
        if flow.case.perturbations_swirl:
            layout = replace(own.layout.helical(analysis.wave), odd=analysis.parity == "odd")
            super().__init__(Discretisation(flow.data, own, layout))
        else:
            super().__init__(own.odd())
        self.flow, self.omega = flow, flow.omega
        if not needs_devices:  # which spares their forms
            self.devices = None

    def load(self, q: NDArray, t: float) -> None:
        self.flow.load(q, t)

    def reload(self) -> None:
        self.flow.reload()

    def drive_times(self) -> list[float]:
        return self.flow.drive_times()
