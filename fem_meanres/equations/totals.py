"""Totals that nothing in a closed domain sets: its mass, and its momentum along a free direction.

Each would leave the steady equations singular. So one equation gets a source −κ times the total,
which vanishes at the solution, and gives the neutral mode the eigenvalue −κ.
"""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from fem_meanres.algebra.matrices import Rows
from fem_meanres.algebra.space import Space
from fem_meanres.equations.components import IN_PLANE
from fem_meanres.errors import InputError
from fem_meanres.systems.assembly import VectorAssembler

if TYPE_CHECKING:
    from fem_meanres.equations.discretisation import Discretisation
    from fem_meanres.equations.setting import Setting

# κ, over the flow's speed/length. It is fast, to keep its mode out of the spectrum, unless
# something may add to the total, which must then be free to vary.
_FAST, _SLOW = 1e2, 1e-4
_ASKEW = 1e-6  # radians; less is the rounding of a mesh file's coordinates
_IMBALANCE = 0.02  # of a force's magnitude: less is what the cells make of one that balances


def free_totals(setting: Setting) -> list[str]:
    """Return the components whose integrals the equations conserve."""
    if not setting.closed:
        return []
    outline, totals = setting.outline, ["density"] * setting.compressible
    sides = [boundary for boundary in setting.boundaries if not boundary.type.is_seam]
    if all(boundary.type.takes_no_shear for boundary in sides):
        normals = abs(outline.normals[outline.edges_of(sides)]).max(axis=(0, 1), initial=0)
        totals += [name for name, part in zip(IN_PLANE, normals, strict=True) if part < _ASKEW]
    return totals


def check_force_balances(setting: Setting) -> None:
    if setting.force is None:
        return
    mesh = setting.mesh
    corners = mesh.points[mesh.cells[:, : mesh.cell_edges.shape[1]]]
    # The cross product of two sides of a triangle, or of a quadrilateral's diagonals.
    (a, b), (c, d) = (corners[:, -1] - corners[:, 0]).T, (corners[:, 2] - corners[:, 1]).T
    centres = corners.mean(axis=1)
    volumes = abs(a * d - b * c) * (centres[:, 1] if setting.case.axisymmetric else 1)
    forces = [setting.force(centres, t) for t in setting.force.times[:: 1 + len(centres) // 5000]]
    net, gross = (volumes @ np.mean(f, axis=0) for f in (forces, np.abs(forces)))
    for axis, name in enumerate(IN_PLANE):
        if name in setting.totals and abs(net[axis]) > _IMBALANCE * gross[axis]:
            raise InputError(
                f"force.value pushes the fluid along {name}, and no wall holds it back, so it "
                "would speed up for ever. Add a wall, or make the force's mean zero."
            )


def restoring_rows(forms: Discretisation, space: Space, fixed: NDArray[np.bool_]) -> Rows | None:
    """Return the matrix of those sources, if the state can change any of the totals."""
    setting = forms.data.setting
    if not (setting.totals and forms.layout.keeps_symmetry):
        return None
    each = sum(forms.test[j] for j in range(len(forms.components)))
    volumes = VectorAssembler(each * forms.coordinates.weight * forms.data.dx, np.float64)()
    rows = sparse.csr_array((space.local_size, space.size))
    for name in setting.totals:
        weights = volumes * np.isin(np.arange(len(volumes)), forms.sub(name).dofmap.list)
        whole = space.gather(weights * ~fixed)
        is_chosen = space.labels == (whole > whole.max() / 2).argmax()
        row = -_rate(setting, name) * np.concatenate(space.comm.allgather(weights))
        rows = rows + sparse.csr_array(is_chosen[:, None] * 1.0) @ sparse.csr_array(row[None])
    return rows.sorted_indices()


def _rate(setting: Setting, name: str) -> float:
    case = setting.case
    is_forced = bool(case.analysis.frequency_kinds)
    if name == "density":
        is_fed = is_forced and case.analysis.norm == "chu"
    else:
        is_fed = is_forced or setting.is_driven or bool(case.actuators)
    is_fed = is_fed or case.sponge.region is not None
    return (_SLOW if is_fed else _FAST) * setting.scales.speed / setting.scales.length
