"""The states behind a transfer function, in the form that the gauges take.

Each entry of H stands where a gain would, row by row. Its error is complex, and all of it counts.
"""

from dataclasses import dataclass

import numpy as np
from mpi4py import MPI
from numpy.typing import NDArray

from fem_meanres.estimates.solutions import Solutions, operator_of
from fem_meanres.linear.linear_devices import LinearDevices
from fem_meanres.linear.sidebands import Harmonics, crossed
from fem_meanres.transfers.transfer_function import Response

_CANCELLED = 1e-2  # of the terms that an entry sums: less may be zero, by symmetry or by chance


@dataclass(frozen=True, eq=False, kw_only=True)
class TransferStates(Solutions):
    """`gains` are the sizes that errors are measured by: |H|, but no less than its floor."""

    response: Response
    values: NDArray[np.complex128]

    @property
    def counted(self) -> NDArray[np.bool_]:
        return self.gains > 0

    def paired(self, comm: MPI.Comm, left: Harmonics, right: Harmonics) -> NDArray:
        return crossed(comm, left, right).ravel()

    def product(self, left: NDArray, right: NDArray) -> NDArray:
        return np.outer(left, right).ravel()

    def felt(self, changes: NDArray) -> NDArray:
        return abs(changes) + 0j

    def beside_the_window(self, adjoint: bool) -> Harmonics:
        pushes, pulls, _ = self.response.own_terms
        return {n: b for n, b in (pulls if adjoint else pushes).items() if n not in self.direct}

    def change_with(self, devices: LinearDevices) -> NDArray:
        """Return that of H, to first order, if these devices took the place of its own."""
        comm, response = self.response.resolvent.comm, self.response
        new, old = (
            crossed(comm, self.adjoint, pushes) + crossed(comm, pulls, self.direct) + feedthrough
            for pushes, pulls, feedthrough in (response.terms(devices, self.s), response.own_terms)
        )
        return (new - old).ravel()


def states_of(response: Response) -> TransferStates:
    """Solve both ways."""
    resolvent, values = response.resolvent, response.by_cheaper_route().ravel()
    pushes, pulls, _ = response.own_terms

    def uncancelled(left: Harmonics, right: Harmonics) -> NDArray:
        sizes: list[dict] = [{n: abs(block) for n, block in side.items()} for side in (left, right)]
        return crossed(resolvent.comm, *sizes).real.ravel()

    terms = np.maximum(uncancelled(pulls, response.direct), uncancelled(response.adjoint, pushes))
    return TransferStates(
        operator_of(resolvent),
        resolvent.s,
        np.maximum(abs(values), _CANCELLED * terms),
        {},
        (response.sideband,),
        response.direct,
        response.adjoint,
        response=response,
        values=values,
    )
