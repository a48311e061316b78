"""Totals that nothing in a closed domain sets: its mass, and its momentum where that is free.

The momentum of a swirling flow is also the angular one.

Each would leave the steady equations singular. So one equation gets a source −κ times the total,
which vanishes at the solution, and gives the neutral mode the eigenvalue −κ.
"""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from fem_meanres.algebra.matrices import Rows
from fem_meanres.algebra.space import Space, joined
from fem_meanres.equations.components import IN_PLANE, SWIRL
from fem_meanres.errors import InputError
from fem_meanres.systems.assembly import VectorAssembler

if TYPE_CHECKING:
    from fem_meanres.casefile.schema import Case
    from fem_meanres.equations.discretisation import Discretisation
    from fem_meanres.equations.setting import Setting

# κ, over the flow's speed/length. It is fast, to keep its mode out of the spectrum, unless
# something may add to the total, which must then be free to vary.
_FAST, _SLOW = 1e2, 1e-4
_ASKEW = 1e-6  # radians; less is the rounding of a mesh file's coordinates
_IMBALANCE = 0.02  # of a force's magnitude: less is what the cells make of one that balances
_ROUND_OFF = 1e-9  # of its magnitude: what the mean of an oscillation may leave


def free_totals(setting: Setting) -> list[str]:
    """Return the components whose integrals the equations conserve."""
    if not setting.closed:
        return []
    outline, totals = setting.outline, ["density"] * setting.compressible
    sides = [boundary for boundary in setting.boundaries if not boundary.type.is_seam]
    if all(boundary.type.takes_no_shear for boundary in sides):
        normals = abs(outline.normals[outline.edges_of(sides)]).max(axis=(0, 1), initial=0)
        totals += [name for name, part in zip(IN_PLANE, normals, strict=True) if part < _ASKEW]
        totals += [SWIRL] * setting.case.flow.swirl
    return totals


def check_totals(setting: Setting) -> None:
    """Refuse what would make a total grow for ever, or never let it settle."""
    case = setting.case
    is_marched = case.analysis.method == "marching" and case.analysis.keeps_symmetry
    for name in setting.totals:
        if is_marched and _is_forced(case, name):
            raise InputError(
                f"analysis.method: a forcing changes the closed domain's total "
                f"{'mass' if name == 'density' else 'momentum'}, which nothing restores, so a "
                'marched response never settles. Use "hill".'
            )
    if setting.force is None or not set(setting.totals) - {"density"}:
        return
    points, volumes = _quadrature(setting)
    forces = np.array([setting.force(points, t) for t in setting.force.times])
    for axis, name in enumerate(setting.components.velocities):
        if name in setting.totals:
            weights = volumes * points[:, 1] if name == SWIRL else volumes
            _check_force(case, name, forces[..., axis] * weights)


def _check_force(case: Case, name: str, pushes: NDArray) -> None:
    """`pushes` has what each point adds to a total, a row for each time."""
    mean, gross = pushes.mean(axis=0), abs(pushes).sum(axis=1).mean()
    size = gross if case.statistical else abs(mean).sum()  # with no period, the mean is rough
    way = "round the axis" if name == SWIRL else f"along {name}"
    if abs(mean.sum()) > _IMBALANCE * size + _ROUND_OFF * gross:
        raise InputError(
            f"force.value pushes the fluid {way}, and no wall holds it back, so it would speed up "
            "for ever. Add a wall, or make the force's mean zero."
        )
    swings = abs(pushes.sum(axis=1)).max() > _IMBALANCE * gross
    if swings and case.periodic and case.base_flow.method == "time-marching":
        raise InputError(
            f"force.value swings the whole fluid {way}, and no wall holds it back, so marching "
            'never loses the drift of its start. Use base_flow.method = "harmonic-balance".'
        )


def _quadrature(setting: Setting) -> tuple[NDArray, NDArray]:
    """Return the middles of the sides of triangles that tile the cells, and their volumes."""
    mesh = setting.mesh
    corners = mesh.points[mesh.cells[:, : mesh.cell_edges.shape[1]]]
    triangles = np.vstack([corners[:, k : k + 3] for k in range(corners.shape[1] - 2)])
    points = (triangles + np.roll(triangles, 1, axis=1)).reshape(-1, 2) / 2
    volumes = np.repeat(abs(np.linalg.det(triangles[:, 1:] - triangles[:, :1])) / 6, 3)
    return points, volumes * (points[:, 1] if setting.case.axisymmetric else 1)


def restoring_rows(forms: Discretisation, space: Space, fixed: NDArray[np.bool_]) -> Rows | None:
    """Return the matrix of those sources, if the state can change any of the totals."""
    setting = forms.data.setting
    if not (setting.totals and forms.layout.keeps_symmetry):
        return None
    r = forms.coordinates.weight
    arms = (r if name == SWIRL else 1 for name in forms.components)
    each = sum(arm * forms.test[j] for j, arm in enumerate(arms))
    volumes = VectorAssembler(each * r * forms.data.dx, np.float64)()
    rows = sparse.csr_array((space.local_size, space.size))
    for name in setting.totals:
        weights = volumes * np.isin(np.arange(len(volumes)), forms.sub(name).dofmap.list)
        whole = space.gather(weights * ~fixed)
        is_chosen = space.labels == (whole > whole.max() / 2).argmax()
        row = -_rate(setting, name) * joined(space.comm, weights)
        rows = rows + sparse.csr_array(is_chosen[:, None] * 1.0) @ sparse.csr_array(row[None])
    return rows.sorted_indices()


def _is_forced(case: Case, name: str) -> bool:
    """Return whether the forcing of an analysis may add to a total."""
    return bool(case.analysis.frequency_kinds) and (
        name != "density" or case.analysis.norm == "chu"
    )


def _rate(setting: Setting, name: str) -> float:
    case = setting.case
    is_pushed = name != "density" and (setting.is_driven or bool(case.actuators))
    is_fed = _is_forced(case, name) or is_pushed or case.sponge.region is not None
    speed, length = setting.scales.speed, setting.scales.length
    of_viscosity = 1 / (case.flow.reynolds * length)  # the speed at which it spreads
    return (_SLOW * speed if is_fed else _FAST * max(speed, of_viscosity)) / length
