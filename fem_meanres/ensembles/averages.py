"""Gains and transfer functions from batches of noisy responses, with their errors.

Noise adds its own energy to YᴴM_yY, and so raises every gain. Only products between different
batches are summed here, which leaves none of it. The largest eigenvalue of a noisy matrix is still
too large on average, and the jackknife takes that away.
"""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from fem_meanres.algebra.matrices import Rows
from fem_meanres.baseflow.flow_statistics import disc_radius, half_width
from fem_meanres.ensembles.batches import Batches

_NEAR_ZERO = 1e-2  # of a transfer function's peak: a smaller value's error is measured by this
_FAINT = 1e-6  # of the leading gain: a smaller one is round-off


@dataclass(frozen=True, eq=False)
class Errors:
    """Bounds on the errors of some values, each as a share of its size."""

    sampling: NDArray
    window: NDArray
    """How far the earlier average lies from the one that counts."""
    window_noise: NDArray
    """How far chance alone may put it."""
    amplitude: NDArray | None
    """The change at twice the amplitude, if tried. It bounds a bias that grows in proportion."""


@dataclass(frozen=True, eq=False)
class Gains:
    """Those at one frequency."""

    by_dimension: list[list[float]]
    errors: Errors
    is_bounded_only: NDArray
    """Whether a gain cannot be told from zero. It is then given as half its upper bound."""
    reduced: NDArray
    gamma: NDArray
    responses: NDArray
    """The mean response to each optimal forcing, of unit norm."""


@dataclass(frozen=True, eq=False)
class Transfers:
    """Indexed by frequency, sensor and actuator."""

    values: NDArray
    sizes: NDArray
    errors: Errors


def gains_of(batches: Batches, doubled: Batches, weight: Rows, k: int, modes: int) -> Gains:
    """Return the gains at frequency number k. `weight` is the whole of M_y."""
    counts = np.array(batches.counts)
    sums = np.array([responses[:, :, k] for responses in batches.responses])
    late, early = (_reduced(sums[:, span], counts, weight) for span in range(2))
    size = late.shape[-1]
    by_dimension = [_gains(_squares(late[:, :d, :d], modes))[0] for d in range(1, size + 1)]
    squares = _squares(late, modes)
    gains, sampling, is_bounded_only = _gains(squares)
    units = np.maximum(gains, _FAINT * gains[0]) + 1e-150
    change, noise = _jackknife(_squares(early, modes) - squares)

    gamma = np.linalg.eigh(late[0]).eigenvectors[:, ::-1]
    responses = sums[:, 0].sum(axis=0) @ gamma[:, :modes] / counts.sum()
    weighted, amplitude = (weight @ responses).conj(), None
    if doubled.windows:
        harder = doubled.responses[0][0, :, k] @ gamma[:, :modes] / doubled.windows
        amplitude = abs((weighted * harder).sum(axis=0).real - squares[0]) / units**2
    norms = np.maximum((weighted * responses).sum(axis=0).real, 0) ** 0.5
    errors = Errors(
        sampling / units, abs(change) / (2 * units**2), noise / (2 * units**2), amplitude
    )
    return Gains(
        [each.tolist() for each in by_dimension],
        errors,
        is_bounded_only,
        late[0],
        gamma,
        responses / np.where(norms > 0, norms, 1),
    )


def _reduced(sums: NDArray, counts: NDArray, weight: Rows) -> NDArray:
    """Return the unbiased YᴴM_yY of all the batches, and then of all but each in turn."""
    total = sums.sum(axis=0)
    weighted = [(weight @ each).conj().T for each in sums]
    with_others = np.array([w @ (total - each) for w, each in zip(weighted, sums, strict=True)])
    pairs = counts * (counts.sum() - counts)
    whole = with_others.sum(axis=0)
    without = whole - with_others - with_others.conj().transpose(0, 2, 1)
    shares = np.r_[pairs.sum(), pairs.sum() - 2 * pairs]
    return np.concatenate([whole[None], without]) / shares[:, None, None]


def _squares(reduced: NDArray, modes: int) -> NDArray:
    return np.linalg.eigvalsh(reduced)[:, ::-1][:, :modes]


def _jackknife(values: NDArray) -> tuple[NDArray, NDArray]:
    """Return an estimate less its bias, and its interval's half width, from rows as above."""
    whole, without, count = values[0], values[1:], len(values) - 1
    unbiased = whole + (count - 1) * (whole - without.mean(axis=0))
    return unbiased, half_width((count - 1) * without.var(axis=0), count)


def _gains(squares: NDArray) -> tuple[NDArray, NDArray, NDArray]:
    """Return the gains, how far their intervals reach, and which of those reach zero."""
    square, width = _jackknife(squares)
    square, is_bounded_only = np.maximum(square, 0), square < width
    gains = np.where(is_bounded_only, np.sqrt(square + width) / 2, np.sqrt(square))
    return gains, gains - np.sqrt(np.maximum(square - width, 0)), is_bounded_only


def transfers_of(batches: Batches, doubled: Batches) -> Transfers:
    counts = np.reshape(batches.counts, (-1, 1, 1, 1))
    late, early = np.transpose(batches.readings, (1, 0, 3, 2, 4))

    def mean_and_radius(sums: NDArray) -> tuple[NDArray, NDArray]:
        mean = sums.sum(axis=0) / counts.sum()
        return mean, disc_radius(sums / counts - mean, counts / counts.mean())

    values, radius = mean_and_radius(late)
    change, noise = mean_and_radius(early - late)
    sizes = np.maximum(abs(values), _NEAR_ZERO * abs(values).max(axis=0)) + 1e-300
    amplitude = None
    if doubled.windows:
        harder = doubled.readings[0][0].transpose(1, 0, 2) / doubled.windows
        amplitude = abs(harder - values) / sizes
    return Transfers(
        values, sizes, Errors(radius / sizes, abs(change) / sizes, noise / sizes, amplitude)
    )
