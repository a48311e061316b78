"""Seeded noise as a function, so that any rank can evaluate it at any time, and again."""

from functools import lru_cache

import numpy as np
from numpy.typing import ArrayLike, NDArray

# Independent numbers stand on a lattice, and each is spread by the kernel exp(−x²).
_SPACING = 0.5  # the variance then ripples by under 1e-8
_REACH = np.arange(-8, 10)  # lattice points around x; beyond them the kernel is below 2e-7
_UNIT_VARIANCE = (2 * _SPACING**2 / np.pi) ** 0.25
_RUN = 1024  # numbers that are drawn at once
_FURTHEST = 1e15  # beyond it, a float cannot tell the lattice's points apart


def noise(seed: int, x: ArrayLike, stream: ArrayLike = 0) -> NDArray:
    """Return a smooth Gaussian process of zero mean, unit variance and correlation exp(−Δx²/2).

    Each whole number `stream` has an independent one. Any other gives NaN.
    """
    x, stream = np.broadcast_arrays(np.asarray(x, float), np.asarray(stream, float))
    is_defined = (abs(x) < _FURTHEST) & (abs(stream) < _FURTHEST) & (stream == np.round(stream))
    values = np.full(x.shape, np.nan)
    for number in np.unique(stream[is_defined]):
        chosen = is_defined & (stream == number)
        places = np.floor(x[chosen] / _SPACING).astype(np.int64)[:, None] + _REACH
        kernel = np.exp(-((x[chosen][:, None] - _SPACING * places) ** 2))
        values[chosen] = _UNIT_VARIANCE * (kernel * _at(seed, int(number), places)).sum(axis=1)
    return values


def _at(seed: int, stream: int, places: NDArray) -> NDArray:
    runs, which = np.unique(places // _RUN, return_inverse=True)
    table = np.array([_run(seed, stream, int(run)) for run in runs])
    return table[which.reshape(places.shape), places % _RUN]


@lru_cache(256)
def _run(seed: int, stream: int, run: int) -> NDArray:
    return np.random.default_rng([seed, stream % 2**64, run % 2**64]).standard_normal(_RUN)
