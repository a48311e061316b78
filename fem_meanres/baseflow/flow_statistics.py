"""What is known of a flow that was marched until its statistics settled."""

from dataclasses import dataclass, fields
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import special

from fem_meanres.algebra.matrices import Rows
from fem_meanres.systems.system import System

CONFIDENCE = 0.95
_DRIVE_SAMPLES = 64  # of each batch, for a drive that has no period and enters the Jacobian
_GOLDEN = (5**0.5 - 1) / 2


@dataclass(frozen=True, eq=False, kw_only=True)
class Statistics:
    """Its arrays are whole, and the same on every rank."""

    regime: str
    """One of "steady", "periodic", "quasi-periodic", "chaotic", "random" or "unknown"."""
    frequencies: list[float]
    """The fundamental of a periodic flow, or the lines of a quasi-periodic one, strongest first."""
    lyapunov: float
    lyapunov_error: float
    """Half the width of the exponent's confidence interval."""
    mean_error: float
    """Likewise for the mean, as a share of the fluctuation."""
    drifts: bool
    outcome: str
    """Whether it stopped at the "accuracy" or at the "budget"."""
    transient: float
    duration: float
    """The time that was marched, the transient included."""
    time_step: float
    pace: float
    """The fluctuation's root-mean-square frequency, or 0 if there is none."""
    overlap: float
    """The factor by which the batches' overlap raises the variance of their mean."""

    variance: NDArray
    batch_means: NDArray
    """A row for each of a few stretches of time."""
    units: NDArray
    """For each unknown, a change that would be a large one. It is infinite for a constraint's."""
    states: NDArray
    """The last few, the newest first, from which to march on."""
    spectrum_omegas: NDArray
    spectra: NDArray
    """A column for each probe's signal, whose integral over ω > 0 is its variance."""
    signal_variances: NDArray

    def __repr__(self) -> str:
        exponent = f"{self.lyapunov:.3g} ± {self.lyapunov_error:.2g}"
        return f"<Statistics: {self.regime}, Lyapunov exponent {exponent}>"

    @property
    def is_settled(self) -> bool:
        return not self.drifts and self.regime != "unknown"

    def warnings(self, key: str) -> list[str]:
        """`key` names the budget."""
        if self.drifts:
            return [
                f"The flow's statistics still drift at t = {self.duration:.5g}, so its mean, and "
                f"all that rests on it, may be a transient's. Raise {key}."
            ]
        if self.regime == "unknown":
            return [f"By t = {self.duration:.5g} the flow's regime could not be told. Raise {key}."]
        return []

    def parts(self) -> tuple[dict[str, Any], dict[str, NDArray]]:
        """Return the facts and the arrays."""
        values = {field.name: getattr(self, field.name) for field in fields(self)}
        arrays = {name: value for name, value in values.items() if isinstance(value, np.ndarray)}
        return {name: value for name, value in values.items() if name not in arrays}, arrays

    def jacobian(self, system: System, q: NDArray, batch: int | None = None) -> Rows:
        """Return ∂r/∂q under the mean drive, which with no period is that of a batch, or of all."""
        if not system.has_jacobian:  # only the ports of such a linearisation may be used
            return 0 * system.mass
        if system.periodic:
            return system.mean_jacobian(q)
        count = _DRIVE_SAMPLES * len(self.batch_means)
        places = np.arange(count) + _GOLDEN * np.arange(count) ** 2 % 1  # uneven, lest they alias
        times = self.transient + (self.duration - self.transient) * places / count
        first, *others = (system.jacobian(q, t) for t in times[:: count // 4])
        if not system.space.comm.allreduce(sum((first != other).nnz for other in others)):
            return first
        chosen = times if batch is None else times.reshape(-1, _DRIVE_SAMPLES)[batch]
        return system.jacobian_over(q, chosen.tolist())


def half_width(variance_of_mean: Any, samples: int) -> Any:
    """Return that of the confidence interval of a mean, by Student's t."""
    return special.stdtrit(samples - 1, (1 + CONFIDENCE) / 2) * np.sqrt(variance_of_mean)


def disc_radius(deviations: NDArray, weights: NDArray | float = 1.0) -> NDArray:
    """Return the radius of the confidence disc of the mean of complex samples, a row for each.

    The scatter has between one and two degrees of freedom, as it lies along a line or is round.
    Satterthwaite's rule says how many.
    """
    samples = len(deviations)
    variance = (weights * abs(deviations) ** 2).sum(axis=0) / (samples * (samples - 1))
    lopsided = abs((weights * deviations**2).sum(axis=0)) / (samples * (samples - 1))
    freedom = 2 / (1 + (lopsided / np.where(variance > 0, variance, 1)) ** 2)
    return np.sqrt(variance * special.fdtri(freedom, freedom * (samples - 1), CONFIDENCE))
