"""The eddy viscosity of a turbulent mean flow, from a formula or from a field of the snapshots."""

import numpy as np
from numpy.typing import NDArray

from fem_meanres.casefile.schema import Case
from fem_meanres.equations.outline import chord_errors
from fem_meanres.equations.prescribed import Formulas, about
from fem_meanres.errors import InputError
from fem_meanres.io.snapshots.index import Snapshot
from fem_meanres.mesh.data import MeshData, coordinates

_KEY = "flow.eddy_viscosity"
_ROUND_OFF = 1e-12
_UNDERSHOOT = 0.05  # of its peak: cell data that is extrapolated to a wall dips this far below 0


class EddyViscosity:
    """It has either a `formula`, or values `at_points` of the mesh, averaged over the snapshots."""

    def __init__(self, case: Case, mesh: MeshData, snapshots: list[Snapshot]) -> None:
        text, self.formula = str(case.flow.eddy_viscosity), None
        if case.flow.has_eddy_field:
            self.at_points = _cut_off(
                _sampled(case, mesh, snapshots, text), mesh.points, _UNDERSHOOT
            )
        else:
            self.formula = Formulas(_KEY, [text], case, mesh.points)
            middles = (mesh.points[nodes].mean(axis=1) for nodes in (mesh.edges, mesh.cells))
            points = np.vstack([mesh.points, *middles])
            _cut_off(self.formula(points, 0.0)[:, 0], points, _ROUND_OFF)


def _cut_off(values: NDArray, points: NDArray, allowed: float) -> NDArray:
    """Return the values with none below zero, or raise if one is by this share of their peak."""
    if values.min() < -allowed * values.max():
        raise InputError(
            f"{_KEY} is {values.min():.3g} at {coordinates(points[values.argmin()])}, and a "
            "negative viscosity is ill-posed. Cut it off at 0, as max(…, 0) does in a formula."
        )
    return np.maximum(values, 0)


def _sampled(case: Case, mesh: MeshData, snapshots: list[Snapshot], name: str) -> NDArray:
    from fem_meanres.io.snapshots.sampler import Sampler  # loads VTK, which is slow

    sampler = Sampler(mesh.points, chord_errors(mesh, mesh.points), case.axisymmetric)
    with about(_KEY):
        return sum(sampler.scalar(snapshot, name) for snapshot in snapshots) / len(snapshots)  # type: ignore[return-value]
