"""A case's actuators: each adds its shape, times an input u(t), to what the case prescribes."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import NDArray

from fem_meanres.equations.prescribed import BoundaryValues, Formulas, as_vector
from fem_meanres.errors import InputError

if TYPE_CHECKING:
    from fem_meanres.equations.setting import Setting


class Actuator:
    """One entry of [actuators], checked against the mesh.

    Attributes:
        kind: "velocity", "force" or "heat".
        boundaries: Those on which a velocity acts.
        shape: Its formulas.
        objection: Why it cannot act on the flow itself, if it can only on the perturbations.
    """

    def __init__(self, name: str, setting: Setting) -> None:
        keys, self.name, self.key = setting.case.actuators[name], name, f"actuators.{name}"
        self.kind = "velocity" if keys.velocity else "force" if keys.force else "heat"
        self.boundaries = moving_boundaries(setting, f"{self.key}.boundary", keys.boundary or [])
        points = [boundary.points for boundary in self.boundaries] or [setting.mesh.points]
        case, vector = setting.case, keys.velocity or keys.force
        has_third = case.flow.swirl or case.perturbations_swirl
        texts = as_vector(vector, has_third) if vector else [str(keys.heat)]
        self.shape = Formulas(f"{self.key}.{self.kind}", texts, case, np.vstack(points))
        if self.kind == "heat" and not setting.compressible:
            raise InputError(
                f"{self.key}: heat needs a density that can vary. Set flow.mach above 0."
            )
        for boundary in self.boundaries:
            if setting.compressible and not boundary.fixes_temperature:
                raise InputError(
                    f"{self.key}: where density varies, it takes a temperature to turn a velocity "
                    f"into momentum. Give {boundary.key} a `temperature`, such as 1."
                )
        self.objection = self._net_flow(setting) if self.boundaries and setting.closed else None
        # A wave carries no net flow, and nor does an odd pair.
        if self.objection and (case.analysis.keeps_symmetry or case.analysis.varies_flow):
            raise InputError(self.objection)

    def _net_flow(self, setting: Setting) -> str | None:
        def velocity(_: BoundaryValues, points: NDArray) -> NDArray:
            return self.shape(points, np.zeros((1, 1)))

        speed = float(abs(self.shape(self.shape.points, 0.0)).max())
        direction = setting.net_flow(self.boundaries, velocity, speed)
        return direction and (
            f"{self.key}: its velocity carries a net flow {direction} a closed domain. Let it suck "
            "as much as it blows, or open a boundary."
        )


def moving_boundaries(setting: Setting, key: str, names: list[str]) -> list[BoundaryValues]:
    """Return the boundaries of these names, if a velocity can be imposed on them."""
    boundaries = setting.boundaries_named(key, names)
    for boundary in boundaries:
        if not boundary.type.fixes_velocity:
            raise InputError(
                f'{key}: "{boundary.name}" is of type "{boundary.keys.type}", which has no '
                "velocity to add to. Name a wall or an inlet."
            )
    return boundaries
