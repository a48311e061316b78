"""A periodic boundary, which is the same as its `partner`. The mesh itself is closed up there."""

from __future__ import annotations

from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import numpy as np

from fem_meanres.casefile.values import Name
from fem_meanres.equations.boundaries import BoundaryKeys, BoundaryType
from fem_meanres.errors import InputError
from fem_meanres.registry import BOUNDARY_TYPES

if TYPE_CHECKING:
    from numpy.typing import NDArray

    from fem_meanres.equations.prescribed import BoundaryValues
    from fem_meanres.equations.setting import Setting
    from fem_meanres.mesh.data import MeshData

_ASKEW = 1e-6  # radians; less is the rounding of a mesh file's coordinates
_JUMP = 1e-3  # of a formula's size: less is the tail of something that acts elsewhere


class PeriodicKeys(BoundaryKeys):
    partner: Name


class Periodic(BoundaryType):
    name = "periodic"
    keys = PeriodicKeys
    is_seam = True

    def reshape(self, name: str, mesh: MeshData, entries: dict[str, Any]) -> MeshData:
        from fem_meanres.mesh.seams import tied  # loads SciPy

        own, partner = mesh.boundary(name), mesh.boundary(entries[name].partner)
        if partner is own:
            raise InputError(f"{own} cannot be its own partner. Give each side a group of its own.")
        theirs = [keys for other, keys in entries.items() if mesh.curves(other) is partner]
        if not theirs:
            entries[partner.name] = PeriodicKeys(type=self.name, partner=name)
        elif theirs[0].type != self.name or mesh.curves(theirs[0].partner) is not own:
            raise InputError(f"{partner} is the partner of {own}, so remove its own entry.")
        return tied(mesh, own, partner)

    def check_flow(self, boundary: BoundaryValues, setting: Setting) -> None:
        """Refuse a shift that is no symmetry. Warn of what differs between the two sides."""
        from fem_meanres.mesh.seams import seams_of

        mesh, outline = setting.mesh, setting.outline
        for tie, seam in zip(mesh.ties, seams_of(mesh), strict=True):
            if tie[0] != mesh.boundary(boundary.name).number:
                continue
            along, across = abs(seam.shift)
            if setting.case.axisymmetric and across > _ASKEW * along:
                raise InputError(
                    f"{boundary.key}: its partner lies {across:.3g} away in r, and an axisymmetric "
                    'flow can repeat only along the axis. Or set flow.geometry = "planar".'
                )
            if (force := setting.force) is not None:
                size, twins = float(abs(force.over_a_period()).max()), mesh.points[seam.nodes]
                _compare(boundary, force.key, force, force.times, twins, size)
            for wall in setting.boundaries:
                is_its = np.isin(seam.nodes, outline.vertices[outline.edges_of([wall])])
                ends, key = mesh.points[seam.nodes[:, is_its.all(axis=0)]], wall.key
                _compare(boundary, key, wall.velocity, wall.times, ends, wall.top_speed)
                _compare(boundary, key, wall.temperature, wall.times, ends, wall.hottest)


def _compare(
    boundary: BoundaryValues,
    key: str,
    values: Callable,
    times: NDArray,
    twins: NDArray,
    size: float,
) -> None:
    from fem_meanres.mesh.data import coordinates

    if not twins.size:
        return
    jumps = abs(values(twins[0], times) - values(twins[1], times)).swapaxes(0, 1)
    jumps = jumps.reshape(len(jumps), -1).max(axis=1)
    if jumps.max() > _JUMP * size:
        here, there = map(coordinates, twins[:, jumps.argmax()])
        boundary.warnings.append(
            f"{key} is not periodic: it differs by {jumps.max():.3g} between {here} and {there}, "
            "which are one point. Only one of the two values is used there."
        )


BOUNDARY_TYPES.add(Periodic())
