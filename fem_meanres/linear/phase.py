"""The phase mode dQ/dt of a self-sustained flow, which puts poles at every ω = kω₀."""

import numpy as np
from numpy.typing import NDArray

from fem_meanres.algebra.space import inner
from fem_meanres.errors import InputError
from fem_meanres.linear.linearisation import Linearisation
from fem_meanres.linear.pencils import hill_pencil


class PhaseModes:
    """The oblique projection off the copies of the phase mode that a Hill operator holds.

    With direct modes V and adjoint modes W, scaled so that Wᴴ𝓜V = I, the projected resolvent is
    (I − V Wᴴ𝓜) (s𝓜 − 𝓗 + ω₀ 𝓜V Wᴴ𝓜)⁻¹ (I − 𝓜V Wᴴ). The added term moves the poles off the axis.
    """

    def __init__(self, linearisation: Linearisation, harmonics: int, adjoint_mode: NDArray) -> None:
        self.comm, self._omega = linearisation.comm, linearisation.require(harmonics)
        V = _copies(centred(linearisation, 2 * harmonics), harmonics)
        W = _copies(adjoint_mode, harmonics)
        pencil = hill_pencil(linearisation, harmonics)
        MV, MW = pencil.times_mass(V), pencil.times_mass(W, adjoint=True)
        scaling = np.linalg.inv(inner(self.comm, W, MV))
        self._sides = {
            False: (V @ scaling, MV @ scaling, W, MW),
            True: (W, MW, V @ scaling, MV @ scaling),
        }

    def shift(self, x: NDArray, adjoint: bool) -> NDArray:
        _, MV, _, MW = self._sides[adjoint]
        return self._omega * MV @ inner(self.comm, MW, x)

    def clean_forcing(self, b: NDArray, adjoint: bool) -> NDArray:
        _, MV, W, _ = self._sides[adjoint]
        return b - MV @ inner(self.comm, W, b)

    def clean_response(self, x: NDArray, adjoint: bool) -> NDArray:
        V, _, _, MW = self._sides[adjoint]
        return x - V @ inner(self.comm, MW, x)


def centred(linearisation: Linearisation, order: int) -> NDArray:
    """Return the phase mode's coefficients for |n| ≤ order, one to a row."""
    if (mode := linearisation.phase_mode) is None:
        raise InputError(
            "There is no phase mode to remove: only a self-sustained flow has one, at m = 0."
        )
    mode = np.pad(mode[: order + 1], ((0, max(0, order + 1 - len(mode))), (0, 0)))
    return np.concatenate([mode[:0:-1].conj(), mode])


def _copies(series: NDArray, harmonics: int) -> NDArray:
    """Return the series shifted by j harmonics and cut to |n| ≤ N_h, for each |j| < N_h."""
    series = np.pad(series, ((harmonics, harmonics), (0, 0)))
    middle = len(series) // 2
    windows = [
        series[middle + j - harmonics : middle + j + harmonics + 1]
        for j in range(1 - harmonics, harmonics)
    ]
    return np.column_stack([window.ravel() for window in windows])
