"""Mean resolvent analysis of unsteady flows. `_interface.py` lists the public names.

Importing the package loads the numerical libraries, in the order they need. That takes seconds,
so the `fem-meanres` command puts it off until it has read its arguments and can answer Ctrl-C.
"""

import importlib
from typing import TYPE_CHECKING

from fem_meanres import _launch

__version__ = "0.2.0"

if TYPE_CHECKING or not _launch.IS_COMMAND:
    from fem_meanres._interface import *  # noqa: F403
    from fem_meanres._interface import __all__ as __all__
else:
    _launch.interrupts.listen()

    def __getattr__(name: str) -> object:
        if name.startswith("_") and name != "__all__":  # a submodule that is about to be imported
            raise AttributeError(name)
        return getattr(importlib.import_module("fem_meanres._interface"), name)
