"""A case checked against its mesh, before anything is distributed, compiled or solved."""

import copy
import hashlib
import json
from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np

from fem_meanres.casefile.device_keys import THERMAL_FIELDS
from fem_meanres.casefile.schema import Case
from fem_meanres.casefile.values import MOST_HARMONICS
from fem_meanres.equations.actuators import Actuator, moving_boundaries
from fem_meanres.equations.components import IN_PLANE, Components
from fem_meanres.equations.corners import corners_of
from fem_meanres.equations.drive import Drive
from fem_meanres.equations.eddy_viscosity import EddyViscosity
from fem_meanres.equations.outline import Outline
from fem_meanres.equations.prescribed import BoundaryValues, Formulas, History, about, as_vector
from fem_meanres.equations.scales import scales_of
from fem_meanres.equations.totals import check_totals, free_totals
from fem_meanres.equations.unused import torsional_modes, unused_keys
from fem_meanres.equations.validity import check_ranges, doubtful_temperatures
from fem_meanres.errors import InputError
from fem_meanres.io.snapshots.selection import snapshot_files
from fem_meanres.mesh.bending import curved
from fem_meanres.mesh.data import MeshData, coordinates
from fem_meanres.mesh.marking import refined_along
from fem_meanres.mesh.nodes import shares_in_box
from fem_meanres.mesh.reader import read_mesh
from fem_meanres.mesh.slits import sealed_cell
from fem_meanres.registry import BOUNDARY_TYPES
from fem_meanres.systems.system import DRIVE_SAMPLES

_IMBALANCE = 0.02  # the share of a closed domain's through-flow that may go missing
_ROUND_OFF = 1e-9  # of top speed times area: walls that only slide still show such a flow


def _first_mesh(case: Case) -> MeshData:
    """Read a case's mesh. If it is to be adapted, settle what all its levels stand for."""
    parameters = {"size": case.mesh.size} if case.mesh.size != 1 else {}
    if case.mesh.cells is not None:
        parameters["quadrilaterals"] = case.mesh.cells == "quadrilateral"
    with about("mesh"):
        mesh = read_mesh(
            case.mesh_source, parameters | case.mesh.parameters, axisymmetric=case.axisymmetric
        )
    if not case.mesh.adapt:
        return mesh
    mesh = curved(_reshaped(case, mesh)[1])
    for key in ("sponge", "input", "output"):
        if isinstance(box := getattr(case, key).region, list):
            with about(f"{key}.region"):
                mesh = mesh.with_box(box)
            if key != "sponge":
                # No bar sees where in a cell a box cuts it. For cells h in a box of width ℓ, that
                # moves a gain by about (h/ℓ)²/20, which this makes a tenth of the accuracy.
                mesh = refined_along(mesh, box, np.sqrt(2 * case.analysis.accuracy))
    return mesh


def _reshaped(case: Case, mesh: MeshData) -> tuple[Case, MeshData]:
    """Let the boundaries cut the mesh open, and then close it up, and add what they imply."""
    entries = dict(case.boundaries)
    types = {name: BOUNDARY_TYPES[keys.type] for name, keys in entries.items()}
    with about("boundaries"):
        for name in sorted(types, key=lambda name: (types[name].is_seam, name)):
            mesh = types[name].reshape(name, mesh, entries)
    return case.model_copy(update={"boundaries": entries}), mesh


class Setting:
    """Everything that a case reads from files. Rank 0 builds it and hands it to the others.

    Its `case` has the defaults that depend on the flow's own length and speed filled in.
    A `mesh` that is given takes the place of the case's own, of which it is a refinement.
    """

    def __init__(self, case: Case, mesh: MeshData | None = None) -> None:
        self.is_refined, self._cuts_boxes = mesh is not None, False
        case, self.mesh = _reshaped(case, _first_mesh(case) if mesh is None else mesh)
        self.case = self._given = case
        with about("boundaries"):
            self.mesh.check_boundaries(list(case.boundaries))
        self.boundaries: list[BoundaryValues] = [
            BOUNDARY_TYPES[keys.type].values(name, case, self.mesh.group_points(name))
            for name, keys in case.boundaries.items()
        ]
        self.outline = Outline(self.mesh, self.boundaries)
        self.force = None
        if case.force.value is not None:
            texts = as_vector(case.force.value, case.flow.swirl)
            self.force = Formulas("force.value", texts, case, self.mesh.points)

        flow = case.flow
        heated = flow.temperature_ratio != 1 or any(b.heated for b in self.boundaries)
        self.compressible = flow.mach > 0 or heated
        self.components = Components.of_flow(self.compressible, flow.swirl)
        self.closed = not any(boundary.type.opens for boundary in self.boundaries)
        self.snapshots, self.snapshots_fingerprint = snapshot_files(case)
        self.eddy_viscosity = None
        if flow.eddy_viscosity is not None:
            self.eddy_viscosity = EddyViscosity(case, self.mesh, self.snapshots)
        check_ranges(case, self.boundaries)
        for boundary in self.boundaries:
            if case.axisymmetric and not boundary.type.on_axis:
                self._check_off_axis(boundary)
            boundary.type.check_mesh(boundary, self.outline)
        # The faces of a thin wall have vertices in the same places.
        vertices = self.mesh.points[np.unique(self.outline.vertices)]
        self.is_slit = len(np.unique(vertices, axis=0)) < len(vertices)
        self._check_chambers()
        self._check_physics()
        for boundary in self.boundaries:
            boundary.type.check_flow(boundary, self)
        if self.closed:
            self._check_through_flow()
        self.totals = free_totals(self)
        check_totals(self)
        self._check_regions()
        self.actuators = [Actuator(name, self) for name in case.actuators]
        self.forced = moving_boundaries(self, "input.boundary", case.input.boundary or [])
        self._check_forced_boundary()
        self._check_sensors()

        self.corners = corners_of(self.outline)
        self.scales = scales_of(case, self.outline, self.force)
        self.case = case.in_units(self.scales.length, self.scales.speed)
        self.is_driven = bool(self._histories())
        histories = {} if case.statistical else self._histories()
        drives = [Drive(key, self.case, histories[key]) for key in sorted(histories)]
        orders = [MOST_HARMONICS if drive.order is None else drive.order for drive in drives]
        self.drive_samples = max(DRIVE_SAMPLES, 1 + max(orders, default=0))  # for an exact mean
        self.warnings = self._warnings(drives)

    def refined(self, mesh: MeshData) -> "Setting":
        """Return the same case on a refinement of this mesh."""
        return Setting(self._given, replace(mesh, warnings=self.mesh.warnings))

    def enriched(self) -> "Setting":
        """Return the case with elements of one degree more, for an estimate of the mesh's error.

        What these cells get wrong in any degree is mended too: polygons are bent onto their curves,
        and a cell that a region's box cuts counts in part.
        """
        richer, elements = copy.copy(self), self.case.elements
        elements = elements.model_copy(update={"degree": elements.degree + 1})
        richer.case = self.case.model_copy(update={"elements": elements})
        richer.mesh = curved(self.mesh)
        richer.outline = Outline(richer.mesh, self.boundaries)
        richer._cuts_boxes = True
        return richer

    def without_estimates(self) -> "Setting":
        """Return the case with a fixed window and no error bars, which takes less memory."""
        frugal, harmonics = copy.copy(self), self.case.analysis.fixed_harmonics
        analysis = self.case.analysis.model_copy(update={"errors": False, "harmonics": harmonics})
        frugal.case = self.case.model_copy(update={"analysis": analysis})
        warning = (
            "There is no memory to estimate errors or choose sidebands, so the analyses run with "
            f"analysis.errors = false and analysis.harmonics = {harmonics}."
        )
        frugal.warnings = [*self.warnings, warning]
        return frugal

    def _histories(self) -> dict[str, History]:
        histories = {key: f for b in self.boundaries for key, f in b.histories().items()}
        if self.force is not None and self.force.unsteady:
            histories[self.force.key] = partial(self.force, self.force.points)
        return histories

    def _warnings(self, drives: list[Drive]) -> list[str]:
        warnings = list(self.mesh.warnings)
        warnings += (
            f"The group {group} runs inside the mesh and is not in [boundaries], so the flow "
            'passes through it. If it is a thin wall, give it type = "wall" or "slip".'
            for group in self.mesh.inner_curves
        )
        for boundary in self.boundaries:
            warnings += boundary.warnings
        warnings += filter(None, (drive.warning() for drive in drives))
        warnings += doubtful_temperatures(self.case, self.boundaries)
        return warnings + unused_keys(self.case, self.compressible) + torsional_modes(self.case)

    def fingerprint(self) -> str:
        """Return a digest of the contents of the mesh and the tables."""
        by_name = sorted(self.boundaries, key=lambda boundary: boundary.name)
        tables = [boundary.file_fingerprint for boundary in by_name if boundary.file_fingerprint]
        return hashlib.sha256(json.dumps([self.mesh.fingerprint(), tables]).encode()).hexdigest()

    def _check_chambers(self) -> None:
        mesh = self.mesh
        openings = [mesh.boundary(b.name) for b in self.boundaries if b.type.opens]
        if self.is_slit and (cell := sealed_cell(mesh, openings)) is not None:
            place = coordinates(mesh.points[mesh.cells[cell]].mean(axis=0))
            raise InputError(
                f"boundaries: a thin wall seals off the fluid around {place}, where nothing then "
                "sets the pressure. Leave that part out of the mesh, or give it an opening."
            )

    def _check_physics(self) -> None:
        case = self.case
        is_cooled = any(boundary.fixes_temperature for boundary in self.boundaries)
        if self.closed and self.compressible and not (case.flow.mach > 0 and is_cooled):
            raise InputError(
                'boundaries: a flow of variable density needs an "outflow" or another opening to '
                "fix its pressure. In a closed domain its mass does that, given flow.mach above 0 "
                "and a wall with a `temperature`. Or set flow.mach = 0, with no heating."
            )
        if case.analysis.norm == "chu" and self.compressible and case.flow.mach == 0:
            raise InputError("analysis.norm: Chu's energy of a heated flow needs flow.mach > 0.")
        for key, port in (("input", case.input), ("output", case.output)):
            if not self.compressible and {"pressure", "density"} & set(port.components or ()):
                raise InputError(f"{key}.components: an incompressible flow has only velocities.")

    def _check_off_axis(self, boundary: BoundaryValues) -> None:
        outline, key = self.outline, boundary.key
        its, along_axis = outline.edges_of([boundary]), outline.on_axis().all(axis=1)
        if along_axis[its].all():
            raise InputError(
                f'{key} lies on r = 0: give it type = "axis", or set flow.geometry = "planar".'
            )
        if along_axis[its].any():
            points = outline.ends[its & along_axis].reshape(-1, 2)
            first, last = (coordinates(p) for p in (points.min(axis=0), points.max(axis=0)))
            raise InputError(
                f"{key} lies partly on r = 0, between {first} and {last}, where an "
                'axisymmetric flow has its axis. Set flow.geometry = "planar", or put that '
                'part in a group of its own with type = "axis".'
            )

    def _check_through_flow(self) -> None:
        def velocity(boundary: BoundaryValues, points: np.ndarray) -> np.ndarray:
            temperature = boundary.temperature(points, boundary.times)
            return boundary.velocity(points, boundary.times) / temperature[..., None]

        speed = max(boundary.top_speed for boundary in self.boundaries)
        if direction := self.net_flow(self.boundaries, velocity, speed):
            raise InputError(
                f"boundaries: the velocities given carry a net flow {direction} a closed domain. "
                'Give one boundary type = "outflow", or make the flow rates balance.'
            )

    def net_flow(
        self,
        boundaries: list[BoundaryValues],
        velocity: Callable[[BoundaryValues, np.ndarray], np.ndarray],
        top_speed: float,
    ) -> str | None:
        """Return "into" or "out of" if velocities, by time and point, do not balance."""
        net, gross = np.zeros(1), np.zeros(1)  # at each time
        for boundary in boundaries:
            x, n_ds = self.mesh.boundary_quadrature(boundary.name)
            weight = x[:, 1:] if self.case.axisymmetric else 1
            terms = velocity(boundary, x)[..., :2] * n_ds * weight
            net, gross = net + terms.sum(axis=(1, 2)), gross + abs(terms).sum(axis=(1, 2))
        round_off = _ROUND_OFF * top_speed * self._boundary_area()
        if not abs(net).max() > _IMBALANCE * gross.max() + round_off:
            return None
        return "out of" if net[abs(net).argmax()] > 0 else "into"

    def boundaries_named(self, key: str, names: list[str]) -> list[BoundaryValues]:
        """Return the entries of [boundaries] for some of the mesh's groups, however spelt."""
        entries = {self.mesh.boundary(b.name): b for b in self.boundaries}
        with about(key):
            groups = [self.mesh.boundary(name) for name in names]
        if strays := [group for group in groups if group not in entries]:
            known = ", ".join(boundary.name for boundary in self.boundaries)
            raise InputError(f"{key}: {strays[0]} is not in [boundaries]. Name one of {known}.")
        return list(dict.fromkeys(entries[group] for group in groups))

    def _check_sensors(self) -> None:
        for name, sensor in self.case.sensors.items():
            own = self.boundaries_named(f"sensors.{name}.boundary", sensor.boundary or [])
            if any(boundary.type.is_seam for boundary in own):
                raise InputError(f"sensors.{name}: a periodic boundary bears no load. Name a wall.")
            if sensor.quantity in THERMAL_FIELDS and not self.compressible:
                raise InputError(
                    f"sensors.{name}: this flow's {sensor.quantity} is constant. Ask for another "
                    "quantity, or set flow.mach above 0."
                )

    def _check_forced_boundary(self) -> None:
        """No forcing of a closed domain's boundary may carry a net flow."""
        chosen = self.case.input.chosen or set(IN_PLANE)
        for boundary in self.forced if self.closed and self.case.analysis.keeps_symmetry else ():
            if chosen & set(boundary.normal_component or IN_PLANE):
                raise InputError(
                    f'input.boundary: a forcing across "{boundary.name}" would carry a net flow '
                    "into a closed domain. Give input.components along a straight boundary."
                )

    def _boundary_area(self) -> float:
        radii = self.outline.ends[..., 1].mean(axis=1) if self.case.axisymmetric else 1
        return float((self.outline.lengths * radii).sum())

    def _check_regions(self) -> None:
        for key in ("sponge", "input", "output"):
            region = getattr(self.case, key).region
            if region is None:
                continue
            with about(f"{key}.region"):
                inside = self.cells_in(region)
                if key == "sponge" and inside.all():
                    raise InputError("the sponge covers the whole mesh. Name its outer part only.")
        low, high = self.mesh.points.min(axis=0), self.mesh.points.max(axis=0)
        for point in self.case.analysis.probes:
            if (point < low).any() or (point > high).any():
                raise InputError(
                    f"analysis.probes: {point} is outside the mesh, which reaches from "
                    f"{low.tolist()} to {high.tolist()}."
                )

    def shares_in(self, region: str | list[float] | None) -> np.ndarray:
        """Return how much of each cell of the mesh file counts as part of a region.

        On an adapted mesh a box counts the cells that it cuts in part. By their midpoints alone,
        the region would jump from level to level.
        """
        if isinstance(region, list) and (self._cuts_boxes or self.mesh.kept_box(region)):
            return shares_in_box(self.mesh, region)
        return self.cells_in(region)

    def cells_in(self, region: str | list[float] | None) -> np.ndarray:
        """Return, for each cell of the mesh file, whether it lies in a group or a box."""
        inside = np.full(len(self.mesh.cells), region is None)
        if isinstance(region, str):
            inside[self.mesh.region(region).members] = True
        elif region is not None:
            inside[self.mesh.cells_in_box(region)] = True
        return inside
