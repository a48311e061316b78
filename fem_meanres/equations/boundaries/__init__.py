"""One module for each `type` of boundary. `_boundary_type.py` says what each declares.

A case is checked before the numerical libraries load, so these import UFL only where they use it.
"""

from fem_meanres.casefile.boundary_keys import BoundaryKeys
from fem_meanres.equations.boundaries._boundary_type import BoundaryType

__all__ = ["BoundaryKeys", "BoundaryType"]
