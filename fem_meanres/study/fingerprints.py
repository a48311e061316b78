"""Name a user's own model by its contents, since no case file describes it."""

import hashlib
from collections.abc import Iterator, Mapping
from dataclasses import fields
from typing import Any

import numpy as np
from petsc4py import PETSc

from fem_meanres.algebra.space import Space
from fem_meanres.linear.linear_devices import LinearDevices
from fem_meanres.linear.linearisation import Linearisation
from fem_meanres.results.records import Record
from fem_meanres.study.viewer import Viewer


def fingerprint(lin: Linearisation, flow: Record | None, viewer: Viewer | None) -> list[str]:
    """Return each rank's digest of all that the model's records depend on."""
    public = [field.name for field in fields(lin) if not field.name.startswith("_")]
    parts = {name: getattr(lin, name) for name in public}
    if flow is not None:
        parts["flow"] = flow.arrays
    if viewer is not None:  # fields can agree on the base flow and differ on its perturbations
        samples = {"forcing": lin.inputs.random(1, 0), "response": lin.states.random(1, 0)}
        parts["fields"] = viewer.modes(lin, samples)
    own = hashlib.sha256()
    for piece in _pieces(parts):
        own.update(piece)
    return lin.comm.allgather(own.hexdigest())


def _pieces(part: Any) -> Iterator[bytes]:
    if isinstance(part, Mapping):
        for key, value in part.items():
            yield repr(key).encode()
            yield from _pieces(value)
    elif isinstance(part, PETSc.Mat):
        yield repr(part.getSize()).encode()
        for array in part.getValuesCSR():
            yield from _pieces(array)
    elif isinstance(part, Space):
        yield from _pieces(part.labels)
    elif isinstance(part, LinearDevices):
        yield from _pieces(vars(part))
    elif isinstance(part, np.ndarray):
        yield f"{part.dtype}{part.shape}".encode()
        yield part.tobytes()
    else:
        yield repr(part).encode()
