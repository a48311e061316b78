"""The sponge, which absorbs what would reflect from the open boundaries.

It adds the viscosity ν χ, and relaxes the flow towards a steady one at the rate σ χ. The ramp χ
rises from 0 to 1 across it. `NavierStokes` has the terms.
"""

import numpy as np
from dolfinx import fem
from scipy.spatial import KDTree

from fem_meanres.equations.setting import Setting
from fem_meanres.errors import InputError
from fem_meanres.mesh.seams import seams_of

_NO_DEPTH = 1e-6  # of the mesh's size; less is the rounding of a mesh file's coordinates


def sponge_ramp(space: fem.FunctionSpace, setting: Setting) -> fem.Function:
    """Return χ: the squared distance from the rest of the mesh, scaled to reach 1."""
    ramp = fem.Function(space, dtype=np.float64)
    data, region = setting.mesh, setting.case.sponge.region
    if region is not None:
        points = data.points[np.unique(data.cells[~setting.cells_in(region)])]
        for seam in seams_of(data):  # the rest begins again beyond it
            points = np.vstack([points - seam.shift, points, points + seam.shift])
        rest = KDTree(points)
        depth = rest.query(data.points)[0].max()
        if not depth > _NO_DEPTH * np.ptp(data.points, axis=0).max():
            raise InputError("sponge.region is one cell wide, with no room to rise. Widen it.")
        distance = rest.query(space.tabulate_dof_coordinates()[:, :2])[0]
        ramp.x.array[:] = (distance / depth) ** 2
    return ramp
