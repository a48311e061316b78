"""An inlet with a velocity u_b and a temperature T_b, from formulas, a table or the paper's jet.

The momentum is held at m = u_b/T_b. A characteristic inlet holds only its tangential part, and
prescribes the incoming acoustic wave instead of the normal part, so that sound can leave.
"""

from __future__ import annotations

from collections.abc import Sequence
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Self

import numpy as np
from pydantic import model_validator

from fem_meanres.casefile.boundary_keys import BoundaryKeys, Velocity
from fem_meanres.casefile.values import Expression
from fem_meanres.equations.boundaries import BoundaryType
from fem_meanres.equations.prescribed import BoundaryValues, History, about
from fem_meanres.errors import InputError
from fem_meanres.registry import BOUNDARY_TYPES

if TYPE_CHECKING:
    from numpy.typing import NDArray

    from fem_meanres.casefile.schema import Case
    from fem_meanres.equations.components import Components
    from fem_meanres.equations.coordinates import Expr
    from fem_meanres.equations.setting import Setting
    from fem_meanres.equations.weak_terms import Facet

_NEAR_AXIS = 1e-9  # diameters: the jet's profile has 1/r in it, and is 1 long before this radius


class InletKeys(BoundaryKeys):
    velocity: Velocity | None = None
    table: str | None = None
    temperature: Expression | None = None

    takes_jet = True

    @model_validator(mode="after")
    def _has_one_profile(self) -> Self:
        if (self.velocity is None) == (self.table is None):
            raise ValueError("an inlet needs either `velocity` or `table`")
        return self


class InletValues(BoundaryValues):
    """The profile, which g(t) = 1 + A cos ω₀t multiplies."""

    def __init__(self, name: str, case: Case, points: NDArray) -> None:
        from fem_meanres.io.tables.profiles import read_profile  # loads SciPy

        keys, key = case.boundaries[name], f"boundaries.{name}.table"
        with about(key):
            self._table = (
                read_profile(Path(keys.table), points, case.flow.swirl) if keys.table else None
            )
            if self._table:
                self._table.velocity(points)
        super().__init__(name, case, points, temperature=1)
        if self._table:
            self.file_fingerprint = self._table.fingerprint()
            self.warnings += self._table.warnings
            if self._table.has_temperature and keys.temperature:
                self.warnings.append(f"{key}: its column T is ignored, as `temperature` is given.")
            elif self._table.has_temperature:
                self.temperature_key = key

    def velocity(self, points: NDArray, t: float | NDArray) -> NDArray:
        inflow = self.case.inflow
        if self.keys.velocity == "jet":
            profile = jet_velocity(points, inflow.thickness)
        elif self._table:
            profile = self._table.velocity(points)
        else:
            profile = super().velocity(points, t)
        if self.case.flow.swirl and profile.shape[-1] == 2:
            profile = np.pad(profile, ((0, 0), (0, 1)))
        g = 1 + inflow.amplitude * np.cos((inflow.omega or 0) * np.asarray(t))
        return profile * g[..., None]

    def temperature(self, points: NDArray, t: float | NDArray) -> NDArray:
        if self.keys.temperature is None:
            if self._table and self._table.has_temperature:
                return self._table.temperature(points) * np.ones_like(t)
            if self.keys.velocity == "jet":
                return crocco_busemann(self.velocity(points, t)[..., 0], self.case)
        return super().temperature(points, t)

    def histories(self) -> dict[str, History]:
        histories = super().histories()
        if self.case.inflow.amplitude > 0 and f"{self.key}.velocity" not in histories:
            histories[f"{self.key}, by inflow.amplitude,"] = partial(self.velocity, self.points)
        return histories


def jet_velocity(points: NDArray, thickness: float) -> NDArray:
    """The paper's profile, u_z = ½ − ½ tanh((r − 1/(4r)) / (4θ₀)) and u_r = 0."""
    r = np.maximum(abs(points[:, 1]), _NEAR_AXIS)
    axial = 0.5 - 0.5 * np.tanh((r - 1 / (4 * r)) / (4 * thickness))
    return np.column_stack([axial, 0 * axial])


def crocco_busemann(u_z: NDArray, case: Case) -> NDArray:
    """The jet's temperature, T = S + (1 − S) u_z + ½ (γ − 1) M² u_z (1 − u_z)."""
    S, gamma, M = case.flow.temperature_ratio, case.flow.gamma, case.flow.mach
    return S + (1 - S) * u_z + (gamma - 1) / 2 * M**2 * u_z * (1 - u_z)


def _is_characteristic(case: Case) -> bool:
    return case.flow.mach > 0 and case.inflow.condition == "characteristic"


class Inlet(BoundaryType):
    name = "inlet"
    keys = InletKeys
    reads = ("inflow.amplitude",)
    fixes_velocity = True
    precedence = 2  # between the far field's and a wall's

    def values(self, name: str, case: Case, points: NDArray) -> BoundaryValues:
        return InletValues(name, case, points)

    def check_flow(self, boundary: BoundaryValues, setting: Setting) -> None:
        if _is_characteristic(setting.case) and boundary.normal_component is None:
            raise InputError(
                f"{boundary.key}: a characteristic inlet must be straight and along a coordinate. "
                'Set inflow.condition = "velocity".'
            )

    def fixed(self, boundary: BoundaryValues, components: Components) -> Sequence[str]:
        free = boundary.normal_component if _is_characteristic(boundary.case) else None
        return [name for name in components.velocities if name != free]

    def weak_terms(self, boundary: BoundaryValues, facet: Facet) -> Expr | None:
        """The characteristic condition: a normal stress of −ρc (u − u_b)·n, with ρc = 1/(M √T)."""
        from ufl import dot, sqrt

        if not _is_characteristic(boundary.case):
            return None
        flow, n, v = facet.equations, facet.n, facet.test.momentum
        impedance = 1 / (flow.numbers.M * sqrt(facet.mean_temperature))
        return -impedance * dot(flow.u - facet.velocity, n) * dot(v, n)


BOUNDARY_TYPES.add(Inlet())
