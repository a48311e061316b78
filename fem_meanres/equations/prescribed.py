"""What a case prescribes, as functions of position and time: boundary values and the force."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

from fem_meanres.casefile.formulas import SEED, Formula
from fem_meanres.casefile.values import FORMULA_VARIABLES
from fem_meanres.equations.components import IN_PLANE
from fem_meanres.errors import InputError
from fem_meanres.registry import BOUNDARY_TYPES

if TYPE_CHECKING:
    from fem_meanres.casefile.schema import Case
    from fem_meanres.equations.boundaries import BoundaryType

_SAMPLES = 499  # of a period: a prime, and well over twice the most harmonics of a base flow
_MOST_POINTS = 1000  # at which a formula is followed through the whole period
_GLIMPSE = 31  # every so many samples, which are 17 in all, show where a formula acts
_ACTIVE = 1e-3  # of the largest change in time: where it is less, a formula adds next to nothing
_REPEATS = 1e-6  # of a formula's size: a frequency typed to eight digits passes for `omega`
_UNHEATED = 1e-12  # a temperature this near to 1 differs by a formula's round-off
_FLAT = 1e-9  # of a boundary's length: less is the rounding of a mesh file's coordinates

type History = Callable[[NDArray], NDArray]  # values at a column of times


@contextmanager
def about(key: str) -> Iterator[None]:
    """Name a case's key in any InputError."""
    try:
        yield
    except InputError as error:
        raise InputError(f"{key}: {error}") from None


def drive_times(case: Case) -> NDArray:
    """Return a column of evenly spaced times in a period, none at a zero of any sin(n ω t).

    Those of a statistical flow span some two thousand time steps instead.
    """
    if case.statistical:
        return np.pi * np.sqrt(2) * (case.base_flow.time_step or 1) * np.arange(_SAMPLES)[:, None]
    phases = (np.arange(_SAMPLES)[:, None] + 1 / np.pi) / _SAMPLES
    return 2 * np.pi / (case.inflow.omega or 1) * phases


def as_vector(texts: list[str], has_third: bool) -> list[str]:
    """Return a formula for each velocity, with 0 for those that are left out."""
    return [*texts, "0", "0", "0"][: len(IN_PLANE) + has_third]


class Formulas:
    """The formulas under one key, checked to be finite at `points` and to repeat with the drive.

    `times` samples a period, or is a single time if the formulas are constant. `points` keeps
    enough of the points to stand for all.
    """

    def __init__(self, key: str, texts: Sequence[str], case: Case, points: NDArray) -> None:
        self.key, self.omega = key, case.inflow.omega
        self._formulas = [Formula(text, FORMULA_VARIABLES) for text in texts]
        names = {name for formula in self._formulas for name in formula.names}
        if "t" in names and case.base_flow.method == "self-sustained":
            raise InputError(f"{key} depends on time, and a self-sustained flow takes no drive.")
        self.unsteady, self._seed = "t" in names, {SEED: case.base_flow.seed}
        if self.unsteady and any(f.is_noisy for f in self._formulas) and not case.statistical:
            raise InputError(f'{key} has noise, which needs base_flow.method = "statistical".')
        if self.omega is None and ("omega" in names or (self.unsteady and not case.statistical)):
            raise InputError(f"{key} depends on time, so set its frequency as inflow.omega.")
        self.times = drive_times(case)[: None if self.unsteady else 1]
        self.points = self._telling(points)

        period = 2 * np.pi / (self.omega or 1)
        now, later = self.over_a_period(), self(self.points, self.times + period)
        if not case.statistical and abs(now - later).max() > _REPEATS * abs(now).max():
            raise InputError(
                f"{key} does not repeat with the period 2π/inflow.omega = {period:.6g}. "
                "Write its frequencies as multiples of `omega`, as in cos(omega*t), or set "
                'base_flow.method = "statistical".'
            )

    def __len__(self) -> int:
        return len(self._formulas)

    def __call__(self, points: NDArray, t: float | NDArray) -> NDArray:
        """Return one column for each formula. A column of times adds a first index."""
        x, y = points.T
        given = {"x": x, "z": x, "y": y, "r": y, "t": t, "omega": self.omega or 0} | self._seed
        with about(self.key):
            values = [formula(**given) for formula in self._formulas]
        return np.stack(values, axis=-1)

    def over_a_period(self) -> NDArray:
        return self(self.points, self.times)

    def _telling(self, points: NDArray) -> NDArray:
        """Thin out the points of a large mesh, keeping those where the formulas act most."""
        if not self.unsteady or len(points) <= _MOST_POINTS:
            return points
        glimpses = self(points, self.times[::_GLIMPSE])
        size, change = abs(glimpses).max(axis=(0, 2)), np.ptp(glimpses, axis=0).max(axis=1)
        varying = np.flatnonzero(change >= _ACTIVE * change.max())
        return points[np.r_[size.argmax(), varying[:: 1 + len(varying) // _MOST_POINTS]]]


class BoundaryValues:
    """What one boundary's keys prescribe, checked at its `points`.

    `temperature` is what it has if its keys give none. Without either, its temperature is free.

    Attributes:
        keys: Its entry in the case, and `key` that entry's name in messages.
        formulas: Those under its type's `formula_keys`.
        condition: What it has in common with the boundaries that share its weak terms.
        file_fingerprint: A digest of any file that it reads.
    """

    def __init__(
        self, name: str, case: Case, points: NDArray, temperature: float | None = None
    ) -> None:
        self.name, self.case, self.points = name, case, points
        self.keys: Any = case.boundaries[name]
        self.key = f"boundaries.{name}"
        self.temperature_key = f"{self.key}.temperature"
        self.condition = self.keys.type, repr(self.keys.own())
        self.file_fingerprint: str | None = None
        self.warnings: list[str] = []
        self.fixes_temperature = bool(self.keys.temperature or temperature)

        velocity = self.keys.velocity if isinstance(self.keys.velocity, list) else []
        self._velocity = self._read("velocity", as_vector(velocity, case.flow.swirl))
        self._temperature = self._read(
            "temperature", self.keys.temperature or str(temperature or 1)
        )
        self.formulas = {
            key: self._read(key, texts)
            for key in self.type.formula_keys
            if (texts := getattr(self.keys, key)) is not None
        }
        self.unsteady = bool(self.histories())
        self.times = drive_times(case)[: None if self.unsteady else 1]

        temperatures = self.temperature(points, self.times)
        if temperatures.min() <= 0:
            raise InputError(
                f"{self.key}: the temperature must stay positive. It is absolute, "
                "in units of the reference temperature."
            )
        self.heated = not np.allclose(temperatures, 1, rtol=0, atol=_UNHEATED)
        self.hottest = float(temperatures.max())
        self.top_speed = float(np.linalg.norm(self.velocity(points, self.times), axis=-1).max())
        self.moving = self.top_speed > 0

    def _read(self, key: str, texts: str | list[str]) -> Formulas:
        texts = [texts] if isinstance(texts, str) else texts
        return Formulas(f"{self.key}.{key}", texts, self.case, self.points)

    @property
    def type(self) -> BoundaryType:
        return BOUNDARY_TYPES[self.keys.type]

    @property
    def normal_component(self) -> str | None:
        """The component of velocity that is normal to the whole boundary, if one is."""
        extent = np.ptp(self.points, axis=0)
        return IN_PLANE[extent.argmin()] if extent.min() <= _FLAT * extent.max() else None

    def velocity(self, points: NDArray, t: float | NDArray) -> NDArray:
        """Return a row for each point. A column of times adds a first index."""
        return self._velocity(points, t)

    def temperature(self, points: NDArray, t: float | NDArray) -> NDArray:
        return self._temperature(points, t)[..., 0]

    def histories(self) -> dict[str, History]:
        """Return, by key, what the case makes vary here."""
        others = self._temperature, *self.formulas.values()
        histories: dict[str, History] = {f.key: partial(f, f.points) for f in others if f.unsteady}
        if self._velocity.unsteady:
            histories[self._velocity.key] = partial(self.velocity, self._velocity.points)
        return histories
