"""Small state-space models of a run's transfer functions, to design controllers on."""

import io
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import product
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from fem_meanres.control.known_poles import known_poles
from fem_meanres.disk import expanded
from fem_meanres.errors import ConvergenceError, InputError
from fem_meanres.results.atomic import write_bytes
from fem_meanres.results.control_tables import transfer_names, transfer_series
from fem_meanres.results.results import Results

if TYPE_CHECKING:
    import control

    from fem_meanres.control.rational import Samples, StateSpace

MODEL_VERSION = 1
_HELD_OUT = 4  # every so many frequencies are kept from the fit, to measure its error
_FEWEST = 8  # frequencies
_SHOWS = 0.1  # of the error: a copy of a pole that adds less to the samples is not in them


@dataclass(frozen=True, eq=False)
class Model:
    """dx/dt = A x + B u and y = C x + D u, all real."""

    A: NDArray[np.float64]
    B: NDArray[np.float64]
    C: NDArray[np.float64]
    D: NDArray[np.float64]
    actuators: list[str]
    sensors: list[str]
    error: float
    """The largest relative error at the frequencies that the fit did not see."""
    band: tuple[float, float]
    """The frequencies between which it was fitted."""

    def __repr__(self) -> str:
        band = f"{self.band[0]:.4g} ≤ ω ≤ {self.band[1]:.4g}"
        return f"<Model of order {len(self.A)}: error {100 * self.error:.2g} % for {band}>"

    def to_control(self) -> "control.StateSpace":
        """Return it as a python-control system. That allows no dot in a signal's name."""
        import control  # slow to load

        inputs, outputs = (
            [name.replace(".", "_") for name in names] for names in (self.actuators, self.sensors)
        )
        return control.ss(self.A, self.B, self.C, self.D, inputs=inputs, outputs=outputs)

    def save(self, path: str | Path) -> Path:
        """Write a .mat file of its attributes, from which MATLAB's `ss(A, B, C, D)` makes it."""
        from scipy.io import savemat  # slow to load

        contents: dict[str, Any] = vars(self) | {"format_version": MODEL_VERSION}
        contents |= {key: np.array(contents[key], object) for key in ("actuators", "sensors")}
        savemat(file := io.BytesIO(), contents)
        write_bytes(path := expanded(path), file.getvalue())
        return path


def fit_model(
    results: Results,
    error: float = 0.02,
    *,
    model: str | None = None,
    actuators: str | Sequence[str] | None = None,
    sensors: str | Sequence[str] | None = None,
    poles: ArrayLike | None = None,
) -> Model:
    """Return the smallest model that is found to be within `error` of a run's transfer functions.

    Args:
        results: Those of a run with the kind "transfer".
        error: The most that it may be off at any frequency, relative to |H| or, where that is
            larger, to the median of |H|.
        model: "mean-flow" or "mean"; by default the latter if the flow is periodic.
        actuators, sensors: The names of those to keep; by default all.
        poles: The unstable and neutral poles, if not those that the run has found.
    """
    from fem_meanres.control.rational import candidates  # slow to load

    if not isinstance(results, Results):
        raise InputError("`results` must be those that `run`, `analyse` or `load` returns.")
    if not 0 < error < 1:
        raise InputError(f"`error` is relative, and must lie between 0 and 1, not {error}.")
    names = transfer_names(results.summary)
    model = model or names["model"][-1]
    inputs = _chosen(actuators, names["actuator"], "actuators")
    outputs = _chosen(sensors, names["sensor"], "sensors")
    samples = _samples(results, model, inputs, outputs)
    is_held = np.arange(len(samples.s)) % _HELD_OUT == _HELD_OUT // 2
    is_held[-1] = False  # the ends are fitted, so that nothing is extrapolated
    seen, unseen = samples[~is_held], samples[is_held]
    kept, copies = (
        (_given(poles), []) if poles is not None else known_poles(results, model, samples.s.imag)
    )
    if any((samples.s == pole).any() for pole in kept + copies):
        raise InputError("A pole lies on one of the frequencies. Leave that frequency out.")

    best, band = np.inf, (float(samples.s.imag[0]), float(samples.s.imag[-1]))
    while True:
        for found in candidates(seen, np.array(kept + copies, complex), error):
            best = min(best, samples.error(found))
            if samples.error(found) <= error:
                break
        else:
            raise ConvergenceError(
                f"No model came within {100 * error:g} %; the best is off by {100 * best:.2g} %. "
                "Allow a larger `error`, or check that no unstable pole is missing. Or sample a "
                'band with analysis.harmonics = "auto" and an `accuracy` below that error.'
            )
        shown = [pole for pole in copies if _share(found, pole, samples) > _SHOWS * error]
        if shown == copies:
            return Model(*found, inputs, outputs, unseen.error(found), band)
        copies = shown  # a symmetric flow's transfer functions have only every other copy


def _chosen(given: str | Sequence[str] | None, names: list[str], what: str) -> list[str]:
    chosen = names if given is None else [given] if isinstance(given, str) else list(given)
    if not chosen or not set(chosen) <= set(names):
        raise InputError(f"`{what}` must name some of {names}, and is {given!r}.")
    return chosen


def _given(poles: ArrayLike) -> list[complex]:
    """Either of a conjugate pair stands for both, and a multiple pole is listed so many times."""
    values = np.ravel(np.asarray(poles, complex)).tolist()
    if not np.isfinite(values).all():
        raise InputError("`poles` must be finite numbers.")
    upper = Counter(pole for pole in values if pole.imag >= 0)
    mirrored = Counter(pole.conjugate() for pole in values if pole.imag < 0)
    return list((upper | mirrored).elements())


def _samples(results: Results, model: str, actuators: list[str], sensors: list[str]) -> "Samples":
    from fem_meanres.control.rational import Samples

    summary = results.summary
    if any(entry.get("complex") for entry in summary["analyses"]):
        raise InputError(
            "These matrices are complex, so no real model has their transfer function."
        )
    omegas, _ = transfer_series(summary, actuators[0], sensors[0], model)
    if len(omegas) < _FEWEST:
        raise InputError(
            f"A fit needs at least {_FEWEST} frequencies, and these results have {len(omegas)}. "
            "Run them on a band, such as analysis.omegas = { from = 0.1, to = 2 }."
        )
    values = np.empty((len(omegas), len(sensors), len(actuators)), complex)
    sizes = np.empty(values.shape)
    for (i, sensor), (j, actuator) in product(enumerate(sensors), enumerate(actuators)):
        _, rows = transfer_series(summary, actuator, sensor, model)
        values[:, i, j] = [complex(*row["value"]) for row in rows]
        sizes[:, i, j] = [row.get("size", np.hypot(*row["value"])) for row in rows]
    sizes = np.maximum(sizes, np.median(sizes, axis=0))
    sizes[sizes == 0] = sizes.max() or 1
    return Samples(summary["case"]["analysis"]["discount"] + 1j * omegas, values, sizes)


def _share(model: "StateSpace", pole: complex, samples: "Samples") -> float:
    """Return the most that one of a model's poles adds to the samples, relative to their sizes."""
    values, vectors = np.linalg.eig(model.A)
    j = abs(values - pole).argmin()
    residue = np.outer(model.C @ vectors[:, j], (np.linalg.pinv(vectors) @ model.B)[j])
    distances = np.minimum(abs(samples.s - pole), abs(samples.s - pole.conjugate()))
    return float((abs(residue) / distances[:, None, None] / samples.sizes).max())
