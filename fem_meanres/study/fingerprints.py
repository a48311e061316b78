"""Name a user's own model by its contents, since no case file describes it."""

import hashlib
import itertools
from collections.abc import Iterator, Mapping
from dataclasses import fields
from typing import Any

import numpy as np
from petsc4py import PETSc

from fem_meanres.algebra.space import Space
from fem_meanres.baseflow.flow import BaseFlow
from fem_meanres.baseflow.marcher import marcher_of
from fem_meanres.baseflow.semi_implicit import Past
from fem_meanres.linear.linear_devices import LinearDevices
from fem_meanres.linear.linearisation import Linearisation
from fem_meanres.results.records import Record
from fem_meanres.study.viewer import Viewer
from fem_meanres.systems.system import System

_FORCED_STEPS, _FAINT = 4, 1e-6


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


def when_forced(system: System, flow: BaseFlow) -> list[str]:
    """Return each rank's digest of a statistical flow's end, and of a few forced steps from there.

    With the statistics, which took every step before, this stands for the equations.
    """
    assert flow.statistics is not None
    statistics, take = flow.statistics, system.space.take
    force = system.space.random(1, seed=0).real * _FAINT * take(statistics.units).min(initial=1)
    marcher = marcher_of(system, flow.mean, statistics.time_step)
    past = Past(tuple(take(q)[:, None] for q in statistics.states), statistics.duration)
    steps = marcher.march(past, lambda t: (force * np.cos(t), np.zeros((0, 1))))
    states = [now.states[0] for now in itertools.islice(steps, _FORCED_STEPS)]
    return system.space.comm.allgather(hashlib.sha256(np.array(states).tobytes()).hexdigest())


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
