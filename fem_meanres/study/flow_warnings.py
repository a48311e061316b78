"""What a base flow, once it is found, shows to be doubtful in its case."""

import numpy as np
from scipy.spatial import KDTree

from fem_meanres.baseflow.flow import BaseFlow
from fem_meanres.equations.flow_system import FlowSystem
from fem_meanres.equations.validity import SUBSONIC_ONLY, local_mach
from fem_meanres.mesh.data import coordinates
from fem_meanres.systems.fields import NodalFields

_MACH_SAMPLES = 8  # for each harmonic: a crest of even the last one is missed by under 8 %
_ROUND_OFF = 1e-12  # of the flow's length: a smaller coordinate is shown as 0
_VISCOUS = 10  # an opening's own Reynolds number, below which what flows in is soon damped


def supersonic(system: FlowSystem, flow: BaseFlow) -> list[str]:
    if (reference := system.case.flow.mach) == 0:
        return []
    nodal, count = NodalFields(system), _MACH_SAMPLES * flow.harmonics + 1
    highest, node, phase = 0.0, 0, 0.0
    for now in np.arange(count) / count:
        t = 2 * np.pi * now / (flow.omega or 1)
        fields = nodal.of_state(flow.at(t), t)
        mach = local_mach(reference, fields["velocity"], fields["temperature"])
        if mach.max() > highest:
            highest, node, phase = mach.max(), int(mach.argmax()), now
    if highest < 1:
        return []
    point, round_off = nodal.grid()["points"][node], _ROUND_OFF * system.setting.scales.length
    place = coordinates(np.where(abs(point) > round_off, point, 0))
    when = f", {phase:.2f} of the way through the period" if flow.harmonics else ""
    return [
        f"The base flow is locally supersonic: it reaches Mach {highest:.3g} at {place}{when}. "
        f"{SUBSONIC_ONLY}"
    ]


def free_intakes(system: FlowSystem, flow: BaseFlow) -> list[str]:
    """Warn where the forcing reaches an opening that drives the flow in, at a free velocity."""
    setting, case = system.setting, system.case
    if not case.analysis.gain_kinds or setting.forced:
        return []
    forced = setting.mesh.cells[setting.cells_in(case.input.region)]
    return [
        f"The flow enters by {boundary.key}, whose velocity is free, and the forcing reaches it. "
        "A perturbation there draws energy from outside, so the gains may be many times too "
        'large. Keep input.region away from it, or make it an "inlet" or "periodic".'
        for boundary in setting.boundaries
        if boundary.type.may_feed
        and np.isin(setting.outline.vertices[setting.outline.edges_of([boundary])], forced).any()
        and _intake(system, flow, boundary.name) * case.flow.reynolds > _VISCOUS
    ]


def _intake(system: FlowSystem, flow: BaseFlow, name: str) -> float:
    """Return about the most that flows in through a boundary, as in a planar flow."""
    points, components, coefficients = map(
        system.space.gather, (*system.locations(), flow.coefficients.T)
    )
    places, n_ds = system.setting.mesh.boundary_quadrature(name)
    outflow = np.zeros(len(flow.coefficients), complex)
    for axis in range(2):
        its = np.flatnonzero(components == axis)
        outflow += n_ds[:, axis] @ coefficients[its[KDTree(points[its]).query(places)[1]]]
    return float(2 * abs(outflow[1:]).sum() - outflow[0].real)
