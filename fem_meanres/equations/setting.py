"""A case checked against its mesh, before anything is distributed, compiled or solved."""

import hashlib
import json

import numpy as np

from fem_meanres.equations.prescribed import BoundaryValues, Formulas, about, drive_times
from fem_meanres.errors import InputError
from fem_meanres.inputs.schema import Case
from fem_meanres.inputs.snapshots import snapshot_files
from fem_meanres.mesh.reader import read_mesh

_IMBALANCE = 0.02  # the share of a closed domain's through-flow that may go missing


class Setting:
    """Everything that a case reads from files. Rank 0 builds it and hands it to the others."""

    def __init__(self, case: Case) -> None:
        self.case = case
        parameters = {"size": case.mesh.size} if case.mesh.size != 1 else {}
        if case.mesh.cells is not None:
            parameters["quadrilaterals"] = case.mesh.cells == "quadrilateral"
        with about("mesh"):
            self.mesh = read_mesh(
                case.mesh_source, parameters | case.mesh.parameters, axisymmetric=case.axisymmetric
            )
        with about("boundaries"):
            self.mesh.check_boundaries(list(case.boundaries))
        # Where boundaries meet, the last one's values hold, and no slip must win.
        order = sorted(
            case.boundaries, key=lambda name: (case.boundaries[name].type == "wall", name)
        )
        self.boundaries = [
            BoundaryValues(name, case, self.mesh.group_points(name)) for name in order
        ]
        self.force = None
        if case.force.value is not None:
            self.force = Formulas("force.value", case.force.value, case, self.mesh.points)

        flow, types = case.flow, {boundary.type for boundary in self.boundaries}
        heated = flow.temperature_ratio != 1 or any(b.heated for b in self.boundaries)
        self.compressible = flow.mach > 0 or heated
        self.characteristic = flow.mach > 0 and case.inflow.condition == "characteristic"
        self.closed = not (types & {"outflow", "far-field"})
        self.snapshots, self.snapshots_fingerprint = snapshot_files(case)
        self._check_physics()
        self._check_boundaries()
        if self.closed:
            self._check_through_flow()
        self._check_regions()
        tables = [boundary.table for boundary in self.boundaries if boundary.table]
        self.warnings = [*self.mesh.warnings, *(text for t in tables for text in t.warnings)]

    def fingerprint(self) -> str:
        """Return a digest of the contents of the mesh and the tables."""
        tables = [boundary.table.fingerprint() for boundary in self.boundaries if boundary.table]
        return hashlib.sha256(json.dumps([self.mesh.fingerprint(), tables]).encode()).hexdigest()

    def _check_physics(self) -> None:
        case = self.case
        if self.closed and self.compressible:
            raise InputError(
                'boundaries: a flow of variable density needs an "outflow" or "far-field" '
                "boundary to fix its pressure. Add one, or set flow.mach = 0 with no heating."
            )
        if case.analysis.norm == "chu" and self.compressible and case.flow.mach == 0:
            raise InputError("analysis.norm: Chu's energy of a heated flow needs flow.mach > 0.")
        for key, port in (("input", case.input), ("output", case.output)):
            if not self.compressible and {"pressure", "density"} & set(port.components or ()):
                raise InputError(f"{key}.components: an incompressible flow has only velocities.")

    def _check_boundaries(self) -> None:
        tolerance = 1e-9 * np.ptp(self.mesh.points)
        for boundary in self.boundaries:
            key, points = boundary.key, boundary.points
            on_axis = self.case.axisymmetric and abs(points[:, 1]).max() <= tolerance
            if on_axis and boundary.type != "axis":
                raise InputError(
                    f'{key} lies on r = 0: give it type = "axis", or set flow.geometry = "planar".'
                )
            if boundary.type == "axis" and not on_axis:
                raise InputError(f'{key} does not lie on r = 0, so it is no axis. Try "slip".')
            is_characteristic = boundary.type == "inlet" and self.characteristic
            if is_characteristic and boundary.normal_direction is None:
                raise InputError(
                    f"{key}: a characteristic inlet must be straight and along a coordinate. "
                    'Set inflow.condition = "velocity".'
                )
            if self.compressible and boundary.moving and not boundary.fixes_temperature:
                raise InputError(
                    f"{key}: where density varies, a moving wall needs a `temperature`, which "
                    "turns its velocity into momentum. Give it one, such as 1."
                )

    def _check_through_flow(self) -> None:
        rules = [(b, *self.mesh.boundary_quadrature(b.name)) for b in self.boundaries]
        for t in drive_times(self.case):
            terms = np.vstack(
                [
                    boundary.velocity(x, t) * n_ds * (x[:, 1:] if self.case.axisymmetric else 1)
                    for boundary, x, n_ds in rules
                ]
            )
            if abs(terms.sum()) > _IMBALANCE * abs(terms).sum() + 1e-12:
                raise InputError(
                    "boundaries: the velocities given carry a net flow "
                    f"{'out of' if terms.sum() > 0 else 'into'} a closed domain. "
                    'Give one boundary type = "outflow", or make the flow rates balance.'
                )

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

    def cells_in(self, region: str | list[float] | None) -> np.ndarray:
        """Return, for each cell of the mesh file, whether it lies in a group or a box."""
        inside = np.full(len(self.mesh.cells), region is None)
        if isinstance(region, str):
            inside[self.mesh.region(region).members] = True
        elif region is not None:
            inside[self.mesh.cells_in_box(region)] = True
        return inside
