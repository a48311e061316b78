"""Differentiate a function by finite differences, without knowing the units of its variables.

No single step suits every function, so each derivative is taken on a ladder of steps. Large steps
err by truncation and small ones by round-off; between them the estimates level off, and that is
where each entry is read. A complex step would be cheaper, but is silently wrong for `abs`.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

_RATIO = 3.7  # between steps; with a power of two, their round-off could agree by chance
_FEWEST_STEPS = 6  # down to 1/700 of the first, where the error of order h⁴ meets round-off
_REACH = 1e15  # a step this much smaller than a number is nearly lost in adding the two
_ACCURATE = 1e-9  # the relative error at which no better step is sought
_DOUBTFUL = 1e-7  # the least error granted to estimates that round-off may have levelled
_LEVEL = 1e-3  # the relative error beyond which the estimates have not levelled off at all


@dataclass(frozen=True)
class Derivative:
    """The derivatives of a function's entries with respect to one variable."""

    values: NDArray
    errors: NDArray
    """An estimate of each absolute error."""

    @property
    def relative_errors(self) -> NDArray:
        return _relative(self.errors, self.values)

    def replaced(self, where: NDArray, other: "Derivative") -> "Derivative":
        return Derivative(
            np.where(where, other.values, self.values), np.where(where, other.errors, self.errors)
        )


def derivative(
    function: Callable[[float], NDArray], x: float, at_x: NDArray, typical: float
) -> Derivative:
    """Differentiate at x. The function returns NaN outside its domain.

    `typical` is a magnitude that the variable takes, or 0 if none is known. It only decides where
    the search for a step begins.
    """
    largest = max(abs(x), abs(typical) or 1) / 8
    # The function may vary on the scale of x itself, however small, as log x does.
    smallest = max(2e-4 * abs(x), max(1, largest) / _REACH)
    with np.errstate(all="ignore"):
        found, wants_larger, wants_smaller = _ladder(function, x, at_x, largest, smallest)
        if wants_smaller.any():
            start = _RATIO**2 * min(smallest, largest / _RATIO**_FEWEST_STEPS)
            finer, *_ = _ladder(function, x, at_x, start, max(start, 100 * abs(x)) / _REACH)
            is_better = finer.relative_errors < np.minimum(found.relative_errors, _LEVEL)
            found = found.replaced(wants_smaller & (is_better | np.isnan(found.values)), finer)
        # If nothing changed at all, every step may have been lost in the function's other terms.
        if wants_larger.any() or not found.values.any():
            coarser, *_ = _ladder(function, x, at_x, _REACH * largest, largest / _RATIO**2)
            is_better = coarser.relative_errors < np.minimum(found.relative_errors, _LEVEL)
            agrees = abs(coarser.values - found.values) <= 10 * found.errors
            found = found.replaced(is_better & agrees, coarser)
    return found


def _ladder(
    function: Callable[[float], NDArray], x: float, at_x: NDArray, largest: float, smallest: float
) -> tuple[Derivative, NDArray, NDArray]:
    """Return the best estimates on these steps, and which want a larger or a smaller step."""
    count = max(_FEWEST_STEPS, int(np.log(largest / smallest) / np.log(_RATIO)) + 2)
    steps = largest / _RATIO ** np.arange(count)
    steps = (abs(x) + steps) - abs(x)  # so that x ± step is exact
    ahead = np.array([function(x + step) for step in steps])
    behind = np.array([function(x - step) for step in steps])
    # At the edge of the domain, the one side that exists stands for both.
    ahead = np.where(np.isfinite(ahead), ahead, 2 * at_x - behind)
    behind = np.where(np.isfinite(behind), behind, 2 * at_x - ahead)
    central = (ahead - behind) / (2 * steps[:, None])
    round_off = np.finfo(float).eps * (abs(ahead) + abs(behind)) / steps[:, None]

    # Richardson's extrapolation removes the error of order h², and its changes measure the rest.
    extrapolated = central[1:] + np.diff(central, axis=0) / (_RATIO**2 - 1)
    values = extrapolated[1:]
    errors = abs(np.diff(extrapolated, axis=0)) + round_off[2:]
    errors[np.isnan(errors)] = np.inf
    relative = _relative(errors, values)
    # Tiny steps see exp(x) − 1 + x as exactly x, so an exact line at tiny steps proves little.
    is_straight = abs(np.diff(central[1:], axis=0)) <= round_off[2:]
    is_doubtful = is_straight & (steps[2:, None] < 1e-6 * largest)
    relative[is_doubtful] = np.maximum(relative[is_doubtful], _DOUBTFUL)

    # A derivative of zero never levels off in relative terms, so the absolute error decides.
    has_level = relative.min(axis=0) < _LEVEL
    best = np.where(has_level, relative.argmin(axis=0), errors.argmin(axis=0))
    # A function that is constant near x may well vary farther away, beyond any round-off.
    is_faint = central.any(axis=0) & (_LEVEL**2 * abs(central) <= round_off).all(axis=0)
    is_flat = ~has_level & ~is_faint & (central[-2:] == 0).all(axis=0)
    entries = np.arange(len(at_x))
    found = Derivative(np.where(is_flat, 0, values[best, entries]), errors[best, entries])

    is_rough = ~is_flat & ~(found.relative_errors < _ACCURATE)
    wants_larger = is_rough & (round_off[2:][best, entries] > 0.01 * found.errors)
    wants_smaller = is_rough & ~is_faint & (~has_level | (best == len(values) - 1))
    return found, wants_larger, wants_smaller


def _relative(errors: NDArray, values: NDArray) -> NDArray:
    return np.divide(errors, abs(values), out=np.full(errors.shape, np.inf), where=abs(values) > 0)
