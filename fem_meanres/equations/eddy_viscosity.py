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
_UNDERSHOOT = 0.05  # of its peak: cell data that is extrapolated to a wall dips this far below 0


class EddyViscosity:
    """It has either a `formula`, or values `at_points` of the mesh, averaged over the snapshots."""

    def __init__(self, case: Case, mesh: MeshData, snapshots: list[Snapshot]) -> None:
        text, self.formula = str(case.flow.eddy_viscosity), None
        if case.flow.has_eddy_field:
            values = _sampled(case, mesh, snapshots, text)
        else:
            self.formula = Formulas(_KEY, [text], case, mesh.points)
            values = self.formula(mesh.points, 0.0)[:, 0]
        if values.min() < -_UNDERSHOOT * case.flow.has_eddy_field * values.max():
            place = coordinates(mesh.points[values.argmin()])
            raise InputError(
                f"{_KEY} is {values.min():.3g} at {place}, and a negative viscosity is ill-posed. "
                "Cut it off at 0, as max(…, 0) does in a formula."
            )
        self.at_points = np.maximum(values, 0)


def _sampled(case: Case, mesh: MeshData, snapshots: list[Snapshot], name: str) -> NDArray:
    from fem_meanres.io.snapshots.sampler import Sampler  # loads VTK, which is slow

    sampler = Sampler(mesh.points, chord_errors(mesh, mesh.points), case.axisymmetric)
    with about(_KEY):
        return sum(sampler.scalar(snapshot, name) for snapshot in snapshots) / len(snapshots)  # type: ignore[return-value]
