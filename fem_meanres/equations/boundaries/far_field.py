"""The far field: (τ − pI) n = 0, as at an outflow, and the ambient temperature T = S."""

from __future__ import annotations

from typing import TYPE_CHECKING

from fem_meanres.equations.boundaries import BoundaryType
from fem_meanres.equations.prescribed import BoundaryValues
from fem_meanres.registry import BOUNDARY_TYPES

if TYPE_CHECKING:
    from numpy.typing import NDArray

    from fem_meanres.casefile.schema import Case


class FarField(BoundaryType):
    name = "far-field"
    reads = ("flow.temperature_ratio",)
    opens = True
    precedence = 1  # the surroundings give way to an inlet and to a wall

    def values(self, name: str, case: Case, points: NDArray) -> BoundaryValues:
        return BoundaryValues(name, case, points, temperature=case.flow.temperature_ratio)


BOUNDARY_TYPES.add(FarField())
