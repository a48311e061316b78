"""One module for each entry of `analysis.kinds`. `_kind.py` says what an entry declares.

A case is checked before the numerical libraries load, and that reads every entry. So the modules
here import those libraries inside their functions.
"""

from fem_meanres.kinds._gains import GainKind
from fem_meanres.kinds._kind import Facts, Keys, Kind

__all__ = ["Facts", "GainKind", "Keys", "Kind"]
