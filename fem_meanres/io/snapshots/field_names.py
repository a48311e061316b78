"""The names that solvers give to the fields of a flow."""

import re
from collections.abc import Iterator, Mapping
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from fem_meanres.errors import InputError

LIKELY_VELOCITY = "likely velocity"  # a last resort, as its names may mean something else
NAMES = {
    "velocity": ("velocity", "u", "uh", "vel"),
    "momentum": ("momentum", "rhou"),
    LIKELY_VELOCITY: ("v", "un", "f"),  # DOLFINx's tutorials have u_n, and its default name is f
    "pressure": ("pressure", "p", "ph"),
    "density": ("density", "rho"),
    "energy": ("energy", "rhoe", "energystagnationdensity"),  # total, per unit volume
    "swirl": ("swirl", "swirlvelocity", "utheta", "velocitytheta"),
}
_UNIT = r"[\[(][^\])]*(?:/|\^)[^\])]*[\])]"  # as in Velocity [m/s], unlike U[0]
VECTORS = ("velocity", "momentum")
_AXES = (
    ("x", "y", "z"),
    ("z", "r", "theta"),
    ("x", "r", "theta"),
    ("0", "1", "2"),
    ("1", "2", "3"),
    ("axial", "radial", "tangential"),
)
_LETTERS = {"velocity": ("u", "v", "w"), "momentum": ("rhou", "rhov", "rhow")}
_IMAGINARY = 1e-6  # of the real part; a real flow from a complex solver has its tolerance there


class Found(NamedTuple):
    """A field's name in the file, and its values. A vector has three columns."""

    name: str
    values: NDArray


def find_field(arrays: Mapping[str, NDArray], field: str, mean: bool = False) -> Found | None:
    """Look for a field, or its time average, whatever the letter case and punctuation."""
    scalars, vectors = {}, {}
    for name in arrays:
        key = _plain(name)
        if ("mean" in key) == mean and np.issubdtype(arrays[name].dtype, np.number):
            shape = arrays[name].shape[1:]
            if shape in ((), (1,)):
                scalars[key.replace("mean", "")] = name
            elif shape in ((2,), (3,)):
                vectors[key.replace("mean", "")] = name

    is_vector = field in (*VECTORS, LIKELY_VELOCITY)
    whole = vectors if is_vector else scalars
    names = next(([whole[key]] for key in NAMES[field] if key in whole), [])
    if not names and field in VECTORS:
        for keys in _component_names(field):
            if keys[0] in scalars and keys[1] in scalars:
                names = [scalars[key] for key in keys if key in scalars]
                break
    if not names:
        return None
    values = np.column_stack([np.asarray(arrays[name]) for name in names]).astype(float)
    _check_real(arrays, names, values)
    if is_vector:
        return Found(", ".join(names), np.pad(values, ((0, 0), (0, 3 - values.shape[1]))))
    return Found(names[0], values[:, 0])


def find_scalar(arrays: Mapping[str, NDArray], name: str) -> Found | None:
    """Look for the scalar of this very name, or else of one that is spelt nearly so."""
    for found in sorted(arrays, key=lambda found: found != name):
        values = np.asarray(arrays[found])
        is_scalar = np.issubdtype(values.dtype, np.number) and values.size == len(values)
        if is_scalar and _plain(found) == _plain(name):
            return Found(found, values.astype(float).ravel())
    return None


def _plain(name: str) -> str:
    return re.sub(rf"{_UNIT}|[\W_]", "", name.lower()).removesuffix("real")


def _component_names(field: str) -> Iterator[tuple[str, ...]]:
    for stem in NAMES[field]:
        for axes in _AXES:
            yield tuple(stem + axis for axis in axes)
            yield tuple(axis + stem for axis in axes)
    yield _LETTERS[field]


def _check_real(arrays: Mapping[str, NDArray], names: list[str], values: NDArray) -> None:
    for name in names:
        partner = name.removesuffix("real") + "imag"
        if partner in arrays and abs(arrays[partner]).max() > _IMAGINARY * abs(values).max():
            raise InputError(
                f"has a complex field: {partner} is not zero. A base flow is real, so export "
                "the flow at instants, not a mode or a harmonic of it."
            )
