"""Windows of sidebands s + inω₀, and the states that a perturbation has in them."""

from collections.abc import Iterable, Mapping

import numpy as np
from mpi4py import MPI
from numpy.typing import NDArray

from fem_meanres.algebra.halo import Operator

type Harmonics = dict[int, NDArray[np.complex128]]
"""A block of this rank's entries for each sideband s + inω₀, with a column for each state."""


def window_of(harmonics: int | range) -> range:
    """Return the sidebands n that a Hill operator keeps. N_h stands for those with |n| ≤ N_h."""
    return harmonics if isinstance(harmonics, range) else range(-harmonics, harmonics + 1)


def farthest(window: range) -> int:
    """Return the largest |n| in a window."""
    return max(abs(window[0]), abs(window[-1]))


def spanning(*sidebands: int) -> range:
    """Return the narrowest window that holds these sidebands."""
    return range(min(sidebands), max(sidebands) + 1)


def with_conjugates(products: Mapping[int, Operator]) -> dict[int, Operator]:
    """Add the negative orders to the products with a real matrix's Fourier coefficients."""

    def conjugated(product: Operator) -> Operator:
        return lambda x, adjoint: product(x.conj(), adjoint).conj()

    return {-n: conjugated(product) for n, product in products.items()} | dict(products)


def scattered(
    couplings: Mapping[int, Operator],
    states: Harmonics,
    targets: Iterable[int],
    adjoint: bool = False,
) -> Harmonics:
    """Return Σₘ Ĵₙ₋ₘ xₘ at each target n, or Σₘ Ĵₘ₋ₙᴴ xₘ. `couplings[k]` multiplies by Ĵₖ."""
    shape = next(iter(states.values())).shape
    totals = {n: np.zeros(shape, complex) for n in targets}
    for order, product in sorted(couplings.items()):
        step = -order if adjoint else order
        if sources := [m for m in states if m + step in totals]:
            products = product(np.hstack([states[m] for m in sources]), adjoint)
            for m, block in zip(sources, np.hsplit(products, len(sources)), strict=True):
                totals[m + step] += block
    return totals


def crossed(comm: MPI.Comm, left: Harmonics, right: Harmonics) -> NDArray[np.complex128]:
    """Return Σₙ leftₙᴴ rightₙ over the sidebands that both have, for every pair of columns."""
    total = np.zeros([next(iter(side.values())).shape[1] for side in (left, right)], complex)
    for n in left.keys() & right.keys():
        total += left[n].conj().T @ right[n]
    return comm.allreduce(total)


def paired(comm: MPI.Comm, left: Harmonics, right: Harmonics) -> NDArray[np.complex128]:
    """Return Σₙ leftₙᴴ rightₙ over the sidebands that both have, column by column."""
    total = np.zeros(next(iter(left.values())).shape[1], complex)
    for n in left.keys() & right.keys():
        total += np.einsum("ij,ij->j", left[n].conj(), right[n])
    return comm.allreduce(total)
