"""The gradient of Re wᴴ𝓗x with respect to the base flow, which sets the Ĵₙ of 𝓗."""

from collections.abc import Iterator, Sequence

import numpy as np
from numpy.typing import NDArray

from fem_meanres.baseflow.flow import BaseFlow
from fem_meanres.systems.curvature import Curvature


def instants(
    flow: BaseFlow, w: NDArray, x: NDArray, count: int
) -> Iterator[tuple[float, NDArray, NDArray]]:
    """Yield t, w(t) and x(t) at `count` times of a period. Both are indexed first by sideband.

    A steady flow has one instant.
    """
    for angle in 2 * np.pi * np.arange(count if flow.omega else 1) / count:
        wave = np.exp(1j * angle * np.arange(len(x)))
        yield angle / (flow.omega or 1), np.tensordot(wave, w, 1), np.tensordot(wave, x, 1)


def gradient_by_order(
    curvature: Curvature, flow: BaseFlow, w: NDArray, x: NDArray, orders: Sequence[int], count: int
) -> NDArray:
    """Return its harmonics, by order, entry and column. w and x are indexed likewise."""
    samples = [
        (t, np.transpose([curvature(flow.at(t), t, *pair) for pair in zip(a.T, b.T, strict=True)]))
        for t, a, b in instants(flow, w, x, count)
    ]
    times, values = (np.array(part) for part in zip(*samples, strict=True))
    phases = np.exp(-1j * (flow.omega or 0) * np.outer(orders, times)) / len(times)
    if not flow.omega:
        phases[np.not_equal(orders, 0)] = 0
    return np.tensordot(phases, values, 1)
