"""A base flow from another solver's snapshots."""

import numpy as np
from numpy.typing import NDArray
from scipy.spatial import KDTree

from fem_meanres.baseflow.flow import BaseFlow
from fem_meanres.equations.flow_system import FlowSystem
from fem_meanres.equations.outline import chord_errors
from fem_meanres.equations.prescribed import BoundaryValues, about
from fem_meanres.equations.setting import Setting
from fem_meanres.errors import InputError
from fem_meanres.io.snapshots.index import Snapshot
from fem_meanres.log import say
from fem_meanres.parallel import on_root
from fem_meanres.study.snapshot_series import Series

_SWIRL = 1e-3  # of the largest speed; less is the noise of a solver or of a slice
_VARIABLE_DENSITY = 0.05  # what a flow at Mach 0.3 has, the usual limit of incompressibility
_OTHER_UNITS = 0.15  # a coarse grid misses a boundary's velocity by less
_OTHER_DENSITY = 0.05  # air's 1.2 kg/m³, if not divided by the reference density, is well beyond
_SINGLE_PRECISION = 1e-5  # of the ambient pressure, which files often store to six digits
_TO_AND_FRO = 0.1  # of its peak: a boundary's mean velocity below this says nothing of units
_SAME = 1e-6  # of the way to a cell's middle: nearer unknowns lie on the two faces of a wall
_NUDGE = 1e-3, 0.5  # of that way: clear of a file's rounding, and well inside the cell
_SWING = 2  # times the range of pressure and ρu² together, to be generous


def flow_from_files(system: FlowSystem) -> tuple[BaseFlow, list[str]]:
    """Return the case's snapshots on its elements, as a Fourier series, and any warnings.

    A single snapshot gives a steady flow.
    """
    space, setting, case = system.space, system.setting, system.case
    points, components = (space.gather(array) for array in system.locations())
    if setting.is_slit:
        points = _off_thin_walls(setting, points, components, space.gather(system.inward()))
    snapshots, omega = setting.snapshots, case.inflow.omega

    def read() -> tuple[NDArray, list[Snapshot], list[str]]:
        states = _States(setting, points, components)
        if len(snapshots) == 1:
            coefficients, used, warnings = states(snapshots[0])[None] + 0j, snapshots, []
        else:
            assert omega is not None
            velocities = np.flatnonzero(components < len(setting.components.velocities))
            series = Series(snapshots, states, velocities, omega, case.base_flow.harmonics)
            (coefficients, used), warnings = series.fit(), series.warnings
        return coefficients, used, states.warnings(coefficients[0].real) + warnings

    with about("base_flow.files"):
        coefficients, used, warnings = on_root(space.comm, read)
    if len(used) < len(snapshots):
        say(
            space.comm,
            f"The base flow comes from the last {len(used)} of {len(snapshots)} snapshots, "
            f"at t = {used[0].time:.6g} to {used[-1].time:.6g}",
        )
    mine = np.ascontiguousarray(space.take(coefficients.T).T)
    return BaseFlow(space, mine, omega if len(snapshots) > 1 else None), warnings


def _off_thin_walls(
    setting: Setting, points: NDArray, components: NDArray, inward: NDArray
) -> NDArray:
    """Move the unknowns that coincide a little way into their own cells, to tell the faces apart.

    They must clear the data's chords of a curved wall too.
    """
    reach = np.linalg.norm(inward, axis=1)
    is_twin = np.zeros(len(points), bool)
    for its in (np.flatnonzero(components == number) for number in np.unique(components)):
        is_twin[its] = KDTree(points[its]).query(points[its], 2)[0][:, 1] < _SAME * reach[its]
    shares = np.clip(2 * chord_errors(setting.mesh, points[is_twin]) / reach[is_twin], *_NUDGE)
    moved = points.copy()
    moved[is_twin] += shares[:, None] * inward[is_twin]
    return moved


class _States:
    """Turns snapshots into states, and keeps count of what they hold that a state cannot."""

    def __init__(self, setting: Setting, points: NDArray, components: NDArray) -> None:
        from fem_meanres.io.snapshots.sampler import Sampler  # loads VTK, which is slow

        self._setting, self._points, self._components = setting, points, components
        nodes, self._node = np.unique(points, axis=0, return_inverse=True)
        slack, mean = chord_errors(setting.mesh, nodes), len(setting.snapshots) == 1
        self._sample = Sampler(nodes, slack, setting.case.axisymmetric, mean)
        self._nearest = KDTree(nodes).query
        openings = [b for b in setting.boundaries if b.type.opens]
        self._open = self._nodes_of(openings) if openings else np.arange(len(nodes))
        self._given = max((np.abs(b.type.pressures(b)).max() for b in openings), default=0)
        self._speed = self._swirl = self._density_range = 0.0
        self._pressure_level: float | None = None

    def _nodes_of(self, boundaries: list[BoundaryValues]) -> NDArray:
        return self._nearest(np.vstack([boundary.points for boundary in boundaries]))[1]

    def __call__(self, snapshot: Snapshot) -> NDArray:
        compressible, has_sound = self._setting.compressible, self._setting.case.flow.mach > 0
        needed = ["velocity"] + compressible * ["density"] + has_sound * ["pressure"]
        fields = self._sample(snapshot, needed)
        u, rho = fields["velocity"], fields.get("density", np.ones(1))
        velocities = u.T[: len(self._setting.components.velocities)]
        self._speed = max(self._speed, np.linalg.norm(velocities, axis=0).max())
        self._swirl = max(self._swirl, float(abs(u[:, 2]).max()))
        if not compressible:
            variation = float(np.ptp(rho) / (abs(rho).max() or 1))
            self._density_range = max(self._density_range, variation)
            unknowns = [*velocities, self._relative_pressure(fields)]
        elif rho.min() <= 0:
            raise InputError(
                f"{snapshot} is not in the case's units: its density is not positive. Give the "
                "whole density, divided by that of the reference state."
            )
        else:
            p = self._gauge(fields, snapshot) if has_sound else self._relative_pressure(fields)
            unknowns = [*(rho * velocities), p, rho - 1]
        return np.array(unknowns)[self._components, self._node]

    def _relative_pressure(self, fields: dict[str, NDArray]) -> NDArray:
        """Return the pressure at Mach 0, where only the forces on walls depend on it."""
        p = fields.get("pressure", np.zeros(len(fields["velocity"])))
        if self._pressure_level is None:
            outside = self._outside(p)
            is_absolute = abs(outside) > self._given + _swing(p, fields)
            self._pressure_level = outside if is_absolute else 0
        return p - self._pressure_level

    def _gauge(self, fields: dict[str, NDArray], snapshot: Snapshot) -> NDArray:
        """Return the pressure above ambient, from that, the absolute pressure or the energy."""
        flow = self._setting.case.flow
        ambient = 1 / (flow.gamma * flow.mach**2)
        if "pressure" in fields:
            p = fields["pressure"]
        else:
            kinetic = fields["density"] * (fields["velocity"] ** 2).sum(axis=1) / 2
            p = (flow.gamma - 1) * (fields["energy"] - kinetic)
        where, found, expected, slack = self._known_pressure(p, fields, ambient)
        level = ambient if found - expected > ambient / 2 or "energy" in fields else 0
        if abs(found - expected - level) > min(slack, ambient / 2) + _SINGLE_PRECISION * ambient:
            raise InputError(
                f"{snapshot} is not in the case's units: its pressure is about {found:.6g} on "
                f"{where}. Divide it by ρU² of the reference state, and give the pressure above "
                f"ambient, or the absolute one, which at flow.mach = {flow.mach:g} is near "
                f"{ambient + expected:.6g}."
            )
        return p - level

    def _known_pressure(
        self, p: NDArray, fields: dict[str, NDArray], ambient: float
    ) -> tuple[str, float, float, float]:
        """Return where the case tells the pressure: what the data has, it should, and may miss by.

        A closed domain's is far from ambient if its walls are hot, and there ρT = 1 + γM²p.
        """
        if not self._setting.closed:
            return "the open boundaries", self._outside(p), 0, self._given + _swing(p, fields)
        walls = [b for b in self._setting.boundaries if b.fixes_temperature]
        nodes = self._nodes_of(walls)
        heat = np.concatenate([b.temperature(b.points, b.times).mean(axis=0) for b in walls])
        expected = ambient * (float(np.median(fields["density"][nodes] * heat)) - 1)
        slack = _OTHER_DENSITY * (ambient + expected)
        return "the walls that have a temperature", float(np.median(p[nodes])), expected, slack

    def _outside(self, p: NDArray) -> float:
        """Return the typical pressure on the open boundaries, where it is about ambient."""
        return float(np.median(p[self._open]))

    def warnings(self, mean: NDArray) -> list[str]:
        """Return what was left out of the snapshots read, and where their mean defies the case."""
        warnings = list(self._sample.warnings.values())
        case = self._setting.case
        if case.flow.swirl and not self._swirl:
            warnings.append("flow.swirl is set, but the snapshots have no third velocity.")
        if self._swirl > _SWIRL * self._speed and not case.flow.swirl:
            name, fix = "spanwise velocity", "give your solver's Jacobians to from_matrices"
            if case.axisymmetric:
                name, fix = "swirl", "set flow.swirl = true"
            warnings.append(
                f"The snapshots' {name} is left out. It reaches {self._swirl:.3g}, against "
                f"{self._speed:.3g} in the plane, and the results are those of the flow without "
                f"it. To include it, {fix}."
            )
        if self._density_range > _VARIABLE_DENSITY:
            warnings.append(
                f"The snapshots' density varies by {self._density_range:.0%}, which is left out "
                "of an incompressible case. To include it, set flow.mach or a temperature."
            )
        if self._pressure_level:
            warnings.append(
                f"The snapshots' pressure looks absolute, so {self._pressure_level:.6g} "
                "is taken as ambient. Only the forces on walls depend on that."
            )
        return warnings + self._boundary_warnings(mean)

    def _boundary_warnings(self, mean: NDArray) -> list[str]:
        """Compare the mean flow with what the case prescribes on its boundaries."""

        def at(places: NDArray, component: str) -> NDArray:
            number = self._setting.components.names.index(component)
            unknowns = np.flatnonzero(self._components == number)
            return mean[unknowns[KDTree(self._points[unknowns]).query(places)[1]]]

        warnings, setting, flow = [], self._setting, self._setting.case.flow
        for boundary in setting.boundaries:
            places = boundary.points
            rho = 1 + at(places, "density") if setting.compressible else 1
            velocity = np.column_stack([at(places, m) / rho for m in setting.components.velocities])
            is_wall = boundary.type.fixes_velocity and boundary.type.solid
            is_inlet = boundary.type.fixes_velocity and not boundary.type.solid
            if boundary.moving:
                warnings += _other_speed(boundary, velocity)
            elif is_wall:
                warnings += _moves_on_wall(boundary, velocity, self._speed)
            if setting.compressible and is_inlet:
                compression = 1 + flow.gamma * flow.mach**2 * at(places, "pressure")
                warnings += _other_density(boundary, 1 + at(places, "density"), compression)
        return warnings


def _other_speed(boundary: BoundaryValues, found: NDArray) -> list[str]:
    given = boundary.velocity(boundary.points, boundary.times)
    steady = given.mean(axis=0)
    if np.linalg.norm(steady) <= _TO_AND_FRO * np.linalg.norm(given, axis=(1, 2)).max():
        return []  # it goes to and fro
    speeds = np.linalg.norm(steady, axis=1)
    fast = speeds > speeds.max() / 2
    ratio = np.median((found * steady).sum(axis=1)[fast] / speeds[fast] ** 2)
    if abs(ratio - 1) <= _OTHER_UNITS:
        return []
    return [
        f"On {boundary.key} the snapshots' mean velocity is {ratio:.3g} times the case's. Check "
        "that they have the mesh's unit of length, and the unit of speed that flow.reynolds "
        "refers to."
    ]


def _moves_on_wall(wall: BoundaryValues, found: NDArray, top_speed: float) -> list[str]:
    """Data that covers the mesh may still be shifted or scaled, which shows on a wall at rest."""
    speed = np.median(np.linalg.norm(found, axis=1))
    if speed <= _OTHER_UNITS * top_speed:
        return []
    return [
        f"{wall.key} is a wall at rest, but the snapshots' mean speed on it is about {speed:.3g}, "
        f"against at most {top_speed:.3g} in the flow. Check that they have the mesh's origin and "
        "unit of length, and a wall there."
    ]


def _other_density(inlet: BoundaryValues, density: NDArray, compression: NDArray) -> list[str]:
    """The density should be 1/T, at ambient pressure or at `compression` times that."""
    ratios = density * inlet.temperature(inlet.points, inlet.times).mean(axis=0)
    ratio = np.median(ratios)
    if min(abs(ratio - 1), abs(np.median(ratios / compression) - 1)) <= _OTHER_DENSITY:
        return []
    return [
        f"On {inlet.key} the snapshots' density is {ratio:.3g} times that of the case's "
        "temperature. Divide it by the reference state's, or correct the inlet's `temperature`."
    ]


def _swing(p: NDArray, fields: dict[str, NDArray]) -> float:
    """Return how far from ambient the flow itself can take its pressure."""
    dynamic = fields.get("density", 1) * (fields["velocity"] ** 2).sum(axis=1)
    return float(_SWING * (np.ptp(p) + dynamic.max()))
