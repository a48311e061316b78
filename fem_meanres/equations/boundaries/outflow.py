"""An outflow: (τ − pI) n = 0 and ∇T·n = 0, which the weak form gives with no term of its own."""

from fem_meanres.equations.boundaries import BoundaryType
from fem_meanres.registry import BOUNDARY_TYPES


class Outflow(BoundaryType):
    name = "outflow"
    opens = True


BOUNDARY_TYPES.add(Outflow())
