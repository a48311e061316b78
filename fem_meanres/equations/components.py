"""The one list of the scalar unknowns, in the order in which a state holds them."""

from dataclasses import dataclass, replace
from typing import Self

IN_PLANE = ("x", "y")  # or z and r
SWIRL = "theta"  # or the velocity along the span


@dataclass(frozen=True)
class Components:
    """Those of a base flow, or of perturbations that need a space of their own."""

    scalars: tuple[str, ...]
    velocities: tuple[str, ...] = IN_PLANE
    """Each stands for a component of momentum."""
    wavenumber: float = 0
    """Out of the plane: m, or β."""
    odd: bool = False
    """About every plane of symmetry."""

    @classmethod
    def of_flow(cls, compressible: bool, swirl: bool = False) -> Self:
        scalars = ("pressure", "density") if compressible else ("pressure",)
        return cls(scalars, (*IN_PLANE, SWIRL) if swirl else IN_PLANE)

    def helical(self, wavenumber: float) -> Self:
        """Return the components of this flow's perturbations with three velocities."""
        velocities = (*IN_PLANE, SWIRL)
        return replace(self, velocities=velocities, wavenumber=wavenumber)

    @property
    def keeps_symmetry(self) -> bool:
        return not (self.wavenumber or self.odd)

    @property
    def names(self) -> tuple[str, ...]:
        return self.velocities + self.scalars

    @property
    def quantities(self) -> tuple[str, ...]:
        """The same, as results call them."""
        return (*(f"momentum_{name}" for name in self.velocities), *self.scalars)
