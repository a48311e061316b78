"""What a type of boundary declares. With every default, it is free of traction and of heat flux."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, Protocol

from fem_meanres.casefile.boundary_keys import BoundaryKeys
from fem_meanres.equations.prescribed import BoundaryValues

if TYPE_CHECKING:
    from numpy.typing import NDArray

    from fem_meanres.casefile.schema import Case
    from fem_meanres.equations.components import Components
    from fem_meanres.equations.coordinates import Expr
    from fem_meanres.equations.outline import Outline
    from fem_meanres.equations.setting import Setting
    from fem_meanres.equations.weak_terms import Facet
    from fem_meanres.mesh.data import MeshData


class BoundaryType(Protocol):
    """An entry of `BOUNDARY_TYPES`. Subclass it, and state only what differs."""

    name: str

    keys: type[BoundaryKeys] = BoundaryKeys
    """Its keys, with their types, defaults and rules."""
    formula_keys: tuple[str, ...] = ()
    """Those of its own keys that hold formulas in x, y and t, for `Facet.given`."""
    reads: tuple[str, ...] = ()
    """The keys of other sections that would be reported as ignored, were it not there."""

    opens: bool = False
    """The flow through it is free, and it sets the level of the pressure."""
    may_feed: bool = False
    """It opens, and is meant to drive a flow in as well as to let one out."""
    fixes_velocity: bool = False
    """It has a given velocity, whose speed and extent count in the flow's scales."""
    impermeable: bool = False
    """It has no given velocity, but lets nothing through, not even at a neighbour's corner."""
    solid: bool = False
    """It is a body's surface: its size counts in the scales, and at rest it stops its corners."""
    on_axis: bool = False
    """It lies on r = 0, as no other may. Its weak terms then take no weight r."""
    precedence: int = 0
    """At a corner, the highest of those with a velocity, or a temperature, gives theirs."""
    reports_force: bool = False
    takes_no_shear: bool = False
    """It exerts no force along itself."""
    can_be_thin: bool = False
    """Its curves may run inside the mesh, which is then cut open along them."""
    is_seam: bool = False
    """The flow goes on through it, into another part of the mesh."""
    is_mirror: bool = False
    """What it holds follows `Components.odd`."""

    def reshape(self, name: str, mesh: MeshData, entries: dict[str, Any]) -> MeshData:
        """Return the mesh that it needs, again if it has it. It may add to the case's `entries`."""
        from fem_meanres.mesh.slits import slit  # loads SciPy

        return slit(mesh, mesh.curves(name)) if self.can_be_thin else mesh

    def values(self, name: str, case: Case, points: NDArray) -> BoundaryValues:
        """Return what is prescribed on the boundary of this name, checked at its points."""
        return BoundaryValues(name, case, points)

    def check_mesh(self, boundary: BoundaryValues, outline: Outline) -> None:
        """Raise an InputError if the boundary's shape or place does not suit the type."""
        return None

    def check_flow(self, boundary: BoundaryValues, setting: Setting) -> None:
        """Raise an InputError if the flow's physics does not suit the type."""
        return None

    def driving_speed(self, boundary: BoundaryValues, length: float) -> float:
        """Return the speed that it drives, other than by a velocity, in a flow of this size."""
        return 0.0

    def pressures(self, boundary: BoundaryValues) -> NDArray | float:
        """Return samples of the pressure outside, if it `opens`. Their differences drive a flow."""
        return 0.0

    def fixed(self, boundary: BoundaryValues, components: Components) -> Sequence[str]:
        """Return the components that are held: at the given velocity, or else at 0."""
        return components.velocities if self.fixes_velocity else ()

    def weak_terms(self, boundary: BoundaryValues, facet: Facet) -> Expr | None:
        """Return the integrand that it adds to the right-hand side, before the weight r.

        Boundaries whose own keys are equal share one integral, and `boundary` is any of them.
        A given temperature needs no term here: `Facet.isothermal` imposes it for every type.
        """
        return None
