"""A wall without slip: m = u_b/T_b, held strongly. It has the temperature T_b, or is adiabatic."""

from __future__ import annotations

from typing import TYPE_CHECKING

from fem_meanres.casefile.boundary_keys import BoundaryKeys, Velocity
from fem_meanres.casefile.values import Expression
from fem_meanres.equations.boundaries import BoundaryType
from fem_meanres.errors import InputError
from fem_meanres.registry import BOUNDARY_TYPES

if TYPE_CHECKING:
    from fem_meanres.equations.prescribed import BoundaryValues
    from fem_meanres.equations.setting import Setting


class WallKeys(BoundaryKeys):
    velocity: Velocity | None = None
    temperature: Expression | None = None


class Wall(BoundaryType):
    name = "wall"
    keys = WallKeys
    fixes_velocity = True
    solid = can_be_thin = True
    precedence = 3  # above an inlet's, so that nothing leaks through the wall's last edge
    reports_force = True

    def check_flow(self, boundary: BoundaryValues, setting: Setting) -> None:
        if setting.compressible and boundary.moving and not boundary.fixes_temperature:
            raise InputError(
                f"{boundary.key}: where density varies, a moving wall needs a `temperature`, which "
                "turns its velocity into momentum. Give it one, such as 1."
            )


BOUNDARY_TYPES.add(Wall())
