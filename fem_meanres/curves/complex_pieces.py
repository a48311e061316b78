"""Where a complex function of ω needs more samples. Its phase counts, as a delay hides in |H|."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.interpolate import KroghInterpolator

from fem_meanres.curves.sampling import Want, obstacle_between

_PROBES = np.linspace(0, 1, 9)[1:-1]
_SAFETY = 2  # the quintic has an error too


class ComplexSample(NamedTuple):
    omega: float
    value: complex
    slope: complex
    size: float
    """What its error is measured by: its modulus, or more if it is near a zero."""


def complex_wants(
    samples: Sequence[ComplexSample], accuracy: float, failed: Sequence[float]
) -> Iterator[Want]:
    """Yield the pieces whose cubic is not within `accuracy`. The samples ascend."""
    band = samples[-1].omega - samples[0].omega
    for index in range(len(samples) - 1):
        if (error := _error(samples, index)) > accuracy:
            low, high = samples[index].omega, samples[index + 1].omega
            yield Want(
                low, high, error, (low + high) / 2, obstacle_between(low, high, band, failed)
            )


def _error(samples: Sequence[ComplexSample], index: int) -> float:
    """Return a piece's distance from the quintics that take in a neighbour, in its best form.

    H itself suits a zero, 1/H a pole, and log H a delay.
    """
    ends = list(samples[index : index + 2])
    neighbours = [*samples[max(index - 1, 0) : index], *samples[index + 2 : index + 3]]
    if not (size := min(end.size for end in ends) or max(end.size for end in ends)):
        return 0.0
    errors = [np.inf]
    for power in (1, -1, 0) if neighbours else ():
        with np.errstate(all="ignore"):  # a form that does not suit gives no number, and loses
            cubic = _between(ends, power)
            gaps = np.array([abs(_between([*ends, other], power) - cubic) for other in neighbours])
            errors.append((gaps / np.maximum(abs(cubic), size)).max())
    return _SAFETY * float(np.nanmin(errors))


def _between(samples: list[ComplexSample], power: int) -> NDArray:
    """Interpolate a power of H, or with 0 its logarithm, between the first two samples."""
    omegas, values, slopes, _ = (np.array(part) for part in zip(*samples, strict=True))
    width = omegas[1] - omegas[0]
    t, slopes = (omegas - omegas[0]) / width, slopes * width
    if power:
        values, slopes = values**power, power * values ** (power - 1) * slopes
    else:
        slopes, values = slopes / values, np.log(values / values[0])
        foreseen = (t * (slopes + slopes[0]) / 2).imag  # tells how many turns the phase has made
        values += 2j * np.pi * np.round((foreseen - values.imag) / (2 * np.pi))
    found = KroghInterpolator(np.repeat(t, 2), np.column_stack([values, slopes]).ravel())(_PROBES)
    return found**power if power else samples[0].value * np.exp(found)
