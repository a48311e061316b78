"""What a case prescribes, as functions of position and time: boundary values and the force."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from functools import partial
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from fem_meanres.casefile.formulas import Formula
from fem_meanres.casefile.schema import Case
from fem_meanres.casefile.values import FORMULA_VARIABLES
from fem_meanres.errors import InputError
from fem_meanres.io.tables.profiles import read_profile

_SAMPLES = 499  # of a period: a prime, and well over twice the most harmonics of a base flow
_MOST_POINTS = 1000  # at which a formula is followed through the whole period


@contextmanager
def about(key: str) -> Iterator[None]:
    """Name a case's key in any InputError."""
    try:
        yield
    except InputError as error:
        raise InputError(f"{key}: {error}") from None


def drive_times(case: Case) -> NDArray:
    """Return a column of evenly spaced times in a period, none at a zero of any sin(n ω t)."""
    phases = (np.arange(_SAMPLES)[:, None] + 1 / np.pi) / _SAMPLES
    return 2 * np.pi / (case.inflow.omega or 1) * phases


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
        if self.omega is None and names & {"t", "omega"}:
            raise InputError(f"{key} depends on time, so set its frequency as inflow.omega.")
        self.unsteady = "t" in names
        self.times = drive_times(case)[: None if self.unsteady else 1]
        self.points = self._telling(points)

        period = 2 * np.pi / (self.omega or 1)
        now, later = self.over_a_period(), self(self.points, self.times + period)
        if abs(now - later).max() > 1e-6 * abs(now).max():
            raise InputError(
                f"{key} does not repeat with the period 2π/inflow.omega = {period:.6g}. "
                "Write its frequencies as multiples of `omega`, as in cos(omega*t)."
            )

    def __call__(self, points: NDArray, t: float | NDArray) -> NDArray:
        """Return one column for each formula. A column of times adds a first index."""
        x, y = points.T
        with about(self.key):
            values = [f(x=x, z=x, y=y, r=y, t=t, omega=self.omega or 0) for f in self._formulas]
        return np.stack(values, axis=-1)

    def over_a_period(self) -> NDArray:
        return self(self.points, self.times)

    def _telling(self, points: NDArray) -> NDArray:
        """Thin out the points of a large mesh, keeping those where the formulas act most."""
        if not self.unsteady or len(points) <= _MOST_POINTS:
            return points
        glimpses = self(points, self.times[::31])
        size, change = abs(glimpses).max(axis=(0, 2)), np.ptp(glimpses, axis=0).max(axis=1)
        varying = np.flatnonzero(change >= 1e-3 * change.max())
        return points[np.r_[size.argmax(), varying[:: 1 + len(varying) // _MOST_POINTS]]]


class BoundaryValues:
    """The velocity and temperature on one boundary, checked at its `points`."""

    def __init__(self, name: str, case: Case, points: NDArray) -> None:
        given, self.key = case.boundaries[name], f"boundaries.{name}"
        self.name, self.type, self.points = name, given.type, points
        self._case, self._given = case, given
        with about(f"{self.key}.table"):
            self.table = read_profile(Path(given.table), points) if given.table else None
            if self.table:
                self.table.velocity(points)
        velocity = given.velocity if isinstance(given.velocity, list) else ["0", "0"]
        ambient = case.flow.temperature_ratio if self.type == "far-field" else 1
        temperature = [given.temperature or str(ambient)]
        self._velocity = Formulas(f"{self.key}.velocity", velocity, case, points)
        self._temperature = Formulas(f"{self.key}.temperature", temperature, case, points)

        self._pulsed = self.type == "inlet" and case.inflow.amplitude > 0
        unsteady = self._pulsed or self._velocity.unsteady or self._temperature.unsteady
        self.times = drive_times(case)[: None if unsteady else 1]
        tabulated = self.table and self.table.has_temperature and given.temperature is None
        self.temperature_key = f"{self.key}.{'table' if tabulated else 'temperature'}"

        temperatures = self.temperature(points, self.times)
        if temperatures.min() <= 0:
            raise InputError(
                f"{self.key}: the temperature must stay positive. It is absolute, "
                "in units of the reference temperature."
            )
        self.heated = not np.allclose(temperatures, 1, rtol=0, atol=1e-12)
        self.hottest = float(temperatures.max())
        self.top_speed = float(np.linalg.norm(self.velocity(points, self.times), axis=-1).max())
        self.moving = self.top_speed > 0
        self.fixes_velocity = self.type in ("inlet", "wall")
        self.fixes_temperature = self.type in ("inlet", "far-field") or bool(given.temperature)

    @property
    def normal_direction(self) -> int | None:
        """The coordinate that is constant on the boundary, if one is."""
        extent = np.ptp(self.points, axis=0)
        return int(extent.argmin()) if extent.min() <= 1e-9 * extent.max() else None

    def velocity(self, points: NDArray, t: float | NDArray) -> NDArray:
        """Return a row for each point. A column of times adds a first index."""
        inflow = self._case.inflow
        if self._given.velocity == "jet":
            r = np.maximum(abs(points[:, 1]), 1e-9)
            axial = 0.5 - 0.5 * np.tanh((r - 1 / (4 * r)) / (4 * inflow.thickness))
            profile = np.column_stack([axial, 0 * axial])
        else:
            profile = self.table.velocity(points) if self.table else self._velocity(points, t)
        pulse = self._pulsed * inflow.amplitude * np.cos((inflow.omega or 0) * np.asarray(t))
        return profile * (1 + pulse)[..., None]

    def temperature(self, points: NDArray, t: float | NDArray) -> NDArray:
        if self._given.temperature is None:
            if self.table and self.table.has_temperature:
                return self.table.temperature(points) * np.ones_like(t)
            if self._given.velocity == "jet":  # the Crocco–Busemann relation
                flow, u = self._case.flow, self.velocity(points, t)[..., 0]
                S = flow.temperature_ratio
                return S + (1 - S) * u + (flow.gamma - 1) / 2 * flow.mach**2 * u * (1 - u)
        return self._temperature(points, t)[..., 0]

    def histories(self) -> dict[str, Callable[[NDArray], NDArray]]:
        """Return, by key, what the case makes vary here, as functions of a column of times."""
        histories: dict[str, Callable[[NDArray], NDArray]] = {}
        if self._velocity.unsteady or self._pulsed:
            key = (
                self._velocity.key
                if self._velocity.unsteady
                else f"{self.key}, by inflow.amplitude,"
            )
            histories[key] = partial(self.velocity, self._velocity.points)
        if self._temperature.unsteady:
            histories[self._temperature.key] = partial(self._temperature, self._temperature.points)
        return histories
