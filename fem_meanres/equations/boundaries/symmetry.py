"""A plane of symmetry. The base flow is even about it, and perturbations have `analysis.parity`.

even:  the normal velocity vanishes
odd:   everything else does
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np

from fem_meanres.equations.boundaries import BoundaryType
from fem_meanres.equations.components import IN_PLANE
from fem_meanres.errors import InputError
from fem_meanres.registry import BOUNDARY_TYPES

if TYPE_CHECKING:
    from fem_meanres.equations.components import Components
    from fem_meanres.equations.outline import Outline
    from fem_meanres.equations.prescribed import BoundaryValues

_ASKEW = 1e-6  # radians; less is the rounding of a mesh file's coordinates


class Symmetry(BoundaryType):
    name = "symmetry"
    impermeable = takes_no_shear = is_mirror = True

    def check_mesh(self, boundary: BoundaryValues, outline: Outline) -> None:
        axis = _normal_axis(boundary)
        if abs(outline.normals[outline.edges_of([boundary]), :, 1 - axis]).max() > _ASKEW:
            raise InputError(
                f"{boundary.key}: a plane of symmetry must be straight, and along x or along y. "
                'Give each plane a group of its own, or use "slip", which holds the even flow.'
            )
        if boundary.case.axisymmetric and axis == 1:
            raise InputError(f'{boundary.key}: a cylinder is no plane of symmetry. Try "slip".')

    def fixed(self, boundary: BoundaryValues, components: Components) -> Sequence[str]:
        normal = IN_PLANE[_normal_axis(boundary)]
        return [name for name in components.names if (name == normal) != components.odd]


def _normal_axis(boundary: BoundaryValues) -> int:
    """Return the coordinate that takes fewer values, since the group may hold parallel planes."""
    gaps = np.diff(np.sort(boundary.points, axis=0), axis=0)
    return int((gaps > _ASKEW * np.ptp(boundary.points, axis=0).max()).sum(axis=0).argmin())


BOUNDARY_TYPES.add(Symmetry())
