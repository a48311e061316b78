"""Where a flow leaves the range of the equations: supersonic speeds and absurd temperatures."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from fem_meanres.casefile.schema import Case
from fem_meanres.equations.prescribed import BoundaryValues
from fem_meanres.errors import InputError
from fem_meanres.mesh.data import coordinates

_HOT = 10  # times the reference temperature: hotter than a flame
_KELVIN = 100  # no gas is this much hotter than its surroundings, and any in kelvin is
_TRANSONIC = 0.8  # a flow this fast at a boundary is likely to pass Mach 1 inside
_AS_A_RATIO = "Temperatures are ratios to a reference state's: divide kelvin by, say, 293."
SUBSONIC_ONLY = (
    "The equations capture no shocks, and their boundary conditions are for subsonic flow. "
    "Lower the speed, or flow.mach, which is the Mach number of unit speed."
)


def local_mach(mach: float, velocity: NDArray, temperature: NDArray) -> NDArray:
    """Return |u|/c, which is infinite where the temperature is not positive."""
    speed = mach * np.linalg.norm(velocity, axis=-1)
    sound = np.sqrt(np.maximum(temperature, 0))
    return np.divide(speed, sound, out=np.full_like(speed, np.inf), where=sound > 0)


def check_ranges(case: Case, boundaries: Sequence[BoundaryValues]) -> None:
    """Refuse a temperature in kelvin, and a `mach` over 1 that no small unit of speed explains."""
    for boundary in boundaries:
        if boundary.hottest > _KELVIN * max(1, case.flow.temperature_ratio):
            raise InputError(_too_hot(boundary))
    speed = max(boundary.top_speed for boundary in boundaries)
    if case.flow.mach >= 1 and case.flow.mach * speed >= 1:
        raise InputError(
            f"flow.mach: must be less than {max(1, 1 / speed):.3g}, as the boundaries' speed "
            f"reaches {speed:.3g} and the flow must be subsonic (got {case.flow.mach:g})."
        )


def doubtful_temperatures(case: Case, boundaries: Sequence[BoundaryValues]) -> list[str]:
    """Return a warning for each temperature that looks as if it had a unit."""
    if (ratio := case.flow.temperature_ratio) > _HOT:
        return [f"flow.temperature_ratio: the ambient temperature is {ratio:.4g}. {_AS_A_RATIO}"]
    return [_too_hot(boundary) for boundary in boundaries if boundary.hottest > _HOT]


def causes_of_failure(case: Case, boundaries: Sequence[BoundaryValues]) -> list[str]:
    """Return what in a case would explain that no base flow is found."""
    causes = doubtful_temperatures(case, boundaries)
    for boundary in boundaries:
        at = boundary.points, boundary.times
        mach = local_mach(case.flow.mach, boundary.velocity(*at), boundary.temperature(*at))
        if mach.max() > _TRANSONIC:
            place = coordinates(boundary.points[mach.max(axis=0).argmax()])
            regime = "supersonic" if mach.max() >= 1 else "nearly supersonic"
            causes.append(
                f"{boundary.key} is {regime}: it reaches Mach {mach.max():.3g} at {place}. "
                f"{SUBSONIC_ONLY}"
            )
    return causes


def _too_hot(boundary: BoundaryValues) -> str:
    return (
        f"{boundary.temperature_key}: the temperature reaches {boundary.hottest:.4g}. {_AS_A_RATIO}"
    )
