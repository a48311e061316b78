"""A name for the code that computes results, so that other code's records are never reused."""

import hashlib
from importlib.metadata import PackageNotFoundError, version
from pathlib import Path

import basix
import dolfinx
import ffcx
import numpy as np
import scipy
import ufl
from petsc4py import PETSc
from slepc4py import SLEPc


def source_digest(package: Path) -> str:
    """Return a digest of a package's Python files, which does not depend on where it is."""
    source = hashlib.sha256()
    for path in sorted(package.rglob("[!.]*.py")):  # an editor's hidden files aside
        source.update(f"{path.relative_to(package)}\0".encode() + path.read_bytes() + b"\0")
    return source.hexdigest()


def _library_versions() -> list[object]:
    found: list[object] = [module.__version__ for module in (dolfinx, basix, ffcx, ufl, np, scipy)]
    found += [library.Sys.getVersion() for library in (PETSc, SLEPc)]
    try:
        return [*found, version("vtk")]  # it samples snapshots, and is slow to load
    except PackageNotFoundError:
        return found


# Taken on import: the files may be edited while a run goes on with what it has loaded.
CODE = [source_digest(Path(__file__).parents[1]), *_library_versions()]
