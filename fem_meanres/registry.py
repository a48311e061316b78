"""The three lists that a new idea joins: analysis kinds, boundary types and solvers.

An entry is one module that calls `add`. Those of the package are found by their file names, and a
user's are loaded with `--plugin` or simply imported.
"""

import importlib
import importlib.util
import inspect
import pkgutil
import re
import sys
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Protocol

from fem_meanres.errors import InputError

if TYPE_CHECKING:
    from fem_meanres.equations.boundaries import BoundaryType
    from fem_meanres.kinds import Kind
    from fem_meanres.solvers.solver import Solver


class Named(Protocol):
    @property
    def name(self) -> str: ...


class Registry[T: Named]:
    """Entries by name. The built-in "gauss-seidel" is `gauss_seidel{suffix}.py` in `package`.

    A module there whose name starts with an underscore is no entry, but serves them.
    """

    def __init__(self, package: str, suffix: str = "") -> None:
        self._package, self._suffix = package, suffix
        self._entries: dict[str, T] = {}
        self.plugin_sources: list[str] = []
        """The text of the users' own entries, on which stored records depend too."""

    def add(self, entry: T) -> T:
        caller = sys._getframe(1)
        if not caller.f_globals["__name__"].startswith(f"{self._package}."):
            if entry.name in self._built_in:
                raise InputError(f'"{entry.name}" is built in. Give your entry another name.')
            if not re.fullmatch("[a-z][a-z0-9]*(-[a-z0-9]+)*", entry.name):
                raise InputError(
                    f'No case could ask for "{entry.name}". Name your entry in lower-case words '
                    'joined by hyphens, such as "my-idea".'
                )
            path = Path(inspect.getfile(caller))  # a notebook's cell is no file
            source = path.read_bytes() if path.is_file() else caller.f_code.co_code
            self.plugin_sources.append(source.hex())
        self._entries[entry.name] = entry
        return entry

    def names(self) -> list[str]:
        """Return every name, without loading any entry."""
        return list(dict.fromkeys([*self._built_in, *self._entries]))

    def __getitem__(self, name: str) -> T:
        if name not in self._entries and name in self._built_in:
            importlib.import_module(f"{self._package}.{name.replace('-', '_')}{self._suffix}")
        return self._entries[name]

    def values(self) -> list[T]:
        return [self[name] for name in self.names()]

    @cached_property
    def _built_in(self) -> list[str]:
        folder = Path(__file__).parent.joinpath(*self._package.split(".")[1:])
        modules = (module.name for module in pkgutil.iter_modules([str(folder)]))
        names = (name.removesuffix(self._suffix) for name in modules if not name.startswith("_"))
        return [name.replace("_", "-") for name in names]


KINDS: "Registry[Kind]" = Registry("fem_meanres.kinds", suffix="_kind")
BOUNDARY_TYPES: "Registry[BoundaryType]" = Registry("fem_meanres.equations.boundaries")
SOLVERS: "Registry[Solver]" = Registry("fem_meanres.solvers.methods")


def load_plugin(path: Path) -> None:
    """Run a user's Python file, which adds entries."""
    name = f"fem_meanres_plugin_{path.stem}"
    spec = importlib.util.spec_from_file_location(name, path) if path.is_file() else None
    if spec is None or spec.loader is None:
        raise InputError(f"--plugin: {path} is not a Python file. Check its name and its folder.")
    sys.modules[name] = importlib.util.module_from_spec(spec)
    spec.loader.exec_module(sys.modules[name])


def plugin_sources() -> list[str]:
    return sorted({*KINDS.plugin_sources, *BOUNDARY_TYPES.plugin_sources, *SOLVERS.plugin_sources})
