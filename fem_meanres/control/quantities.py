"""The quantities that have a sensitivity, each with the states through which it feels a change.

At a fixed s, a change of the operator moves each by δZ = wᴴ δ𝓗 x, or by the real part of that.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from fem_meanres.algebra.space import inner
from fem_meanres.analyses.eigenvalues import adjoint_modes
from fem_meanres.analyses.modes import Modes
from fem_meanres.analyses.spectrum import Spectrum
from fem_meanres.errors import ConvergenceError
from fem_meanres.estimates.solutions import solutions_of
from fem_meanres.linear.linearisation import Linearisation
from fem_meanres.linear.pencils import hill_pencil
from fem_meanres.solvers.hill_operator import PoleAdjoint
from fem_meanres.transfers.resolvent import Resolvent

_MULTIPLE = 1e-6  # of an eigenvalue: another that is this near cannot be told from it


@dataclass(frozen=True, eq=False)
class Quantity:
    value: complex | float
    adjoint: NDArray
    """w, by sideband and entry."""
    direct: NDArray
    """x."""
    rates: NDArray
    """How fast each sideband's frequency moves with ω₀."""
    ports: tuple[NDArray, NDArray] | None = None
    """A gain's unit forcing and response, as states."""


def gain_of(resolvent: Resolvent, modes: Modes, ratio: float) -> Quantity:
    """`ratio` is ω/ω₀ if the frequency is given as that, and else 0."""
    found, lin = solutions_of(resolvent, modes.leading(1)), resolvent.linearisation
    if found is None:
        raise ConvergenceError("The solves behind the gain do not repeat themselves.")
    orders, gain = sorted(found.direct), float(found.gains[0])
    w, x = (np.array([states[n][:, 0] for n in orders]) for states in (found.adjoint, found.direct))
    ports = None
    if lin.driven is not None:
        forcing = np.zeros(lin.states.local_size, complex)
        forcing[lin.driven] = modes.forcings[:, 0]
        ports = forcing, modes.responses[:, 0]
    return Quantity(gain, w, x, ratio + np.array(orders), ports)


def eigenvalue_of(lin: Linearisation, spectrum: Spectrum) -> Quantity:
    index = _least_stable(spectrum)
    value, x = complex(spectrum.values[index]), spectrum.vectors[:, index]
    w = adjoint_modes(lin, np.array([value]))[:, 0]
    w = w / inner(lin.comm, lin.times("mass", x), w)
    return Quantity(value, w[None], x[None], np.zeros(1))


def exponent_of(lin: Linearisation, spectrum: Spectrum, harmonics: int, **options: Any) -> Quantity:
    """The keywords are those of `HillOperator`."""
    index = _least_stable(spectrum)
    value, x = complex(spectrum.values[index]), spectrum.vectors[:, [index]]
    centre = 0 if spectrum.centres is None else int(spectrum.centres[index])
    window = range(centre - harmonics, centre + harmonics + 1)
    pencil = hill_pencil(lin, window)
    adjoint = PoleAdjoint(lin, value, window, x, pencil.times_mass(x), **options)
    w = adjoint.solve(0 * x, np.ones(1))
    return Quantity(value, pencil.split(w)[..., 0], pencil.split(x)[..., 0], np.array(window))


def _least_stable(spectrum: Spectrum) -> int:
    """Leave out the phase mode, and those met by chance. Of a conjugate pair, take the upper."""
    values = spectrum.values
    near = [j for j in range(len(values)) if j != spectrum.neutral and j not in spectrum.far]
    if not near:
        raise ConvergenceError("No mode was found to take a sensitivity of. Set analysis.shifts.")

    def at(place: complex) -> list[int]:
        return [j for j in near if abs(values[j] - place) <= _MULTIPLE * abs(place)]

    first = values[near[0]]
    if len(at(first)) > 1:
        raise ConvergenceError(
            f"The least stable value, {first:.6g}, is multiple, and so has no gradient. Set "
            "analysis.shifts near another, with analysis.eigenvalues = 1."
        )
    return (at(complex(first.real, abs(first.imag))) or near)[0]
