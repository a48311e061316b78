"""A base flow from another solver's snapshots."""

from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from fem_meanres.baseflow.flow import BaseFlow
from fem_meanres.equations.flow_system import FlowSystem
from fem_meanres.equations.prescribed import about
from fem_meanres.equations.setting import Setting
from fem_meanres.errors import InputError
from fem_meanres.inputs.snapshots import sample_snapshot
from fem_meanres.parallel import on_root


def flow_from_files(system: FlowSystem) -> tuple[BaseFlow, list[str]]:
    """Return the Fourier series of the case's snapshots on its elements, and any warnings."""
    space, setting, case = system.space, system.setting, system.case
    points, components = (space.gather(array) for array in system.locations())

    def read() -> list[NDArray]:
        return [
            np.choose(components, _unknowns(path, points, setting)) for path in setting.snapshots
        ]

    states = [space.take(state) for state in on_root(space.comm, read)]
    assert case.inflow.omega is not None
    with about("base_flow.files"):
        flow = BaseFlow.from_snapshots(space, states, case.inflow.omega, case.base_flow.harmonics)
    return flow, []


def _unknowns(path: Path, points: NDArray, setting: Setting) -> list[NDArray]:
    """Return each component of the state at the points."""
    if not setting.compressible:  # the Jacobian does not depend on the pressure
        fields = sample_snapshot(path, points, ["velocity"])
        return [*fields["velocity"].T[:2], fields.get("pressure", np.zeros(len(points)))]
    fields, flow = (
        sample_snapshot(path, points, ["velocity", "pressure", "density"]),
        setting.case.flow,
    )
    u, p, rho = fields["velocity"], fields["pressure"], fields["density"]
    if rho.min() <= 0 or abs(flow.gamma * flow.mach**2 * np.median(p)) > 0.5:
        raise InputError(
            f"base_flow.files: {path} is not in the case's units. Divide the density by ρ of the "
            "reference state, and give the pressure above ambient, divided by ρU²."
        )
    return [rho * u[:, 0], rho * u[:, 1], p, rho - 1]
