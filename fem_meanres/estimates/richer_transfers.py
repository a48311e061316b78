"""What a transfer function would be on richer elements, without solving for it there.

For any x that has the right boundary values, and any w that is zero there,

    G = cᴴ x + D + wᴴ (b − H x)

is off by the product of their errors. So it is enough to carry the states over, and mend their
small scales.
"""

from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from fem_meanres.estimates.enriched import Enriched, hill_product
from fem_meanres.estimates.transfer_states import TransferStates
from fem_meanres.linear.linear_devices import LinearDevices, linear_devices
from fem_meanres.linear.sidebands import Harmonics


class RicherTransfers:
    def __init__(self, enriched: Enriched) -> None:
        self._enriched = enriched

    def __call__(self, found: TransferStates) -> tuple[NDArray, NDArray]:
        """Return G − H, and how far a second correction of the base flow would move G."""
        enriched, orders = self._enriched, sorted(found.direct)
        system = enriched.perturbations
        flow, rates = enriched.operator(enriched.flow, found)
        pushes, pulls, feedthrough = found.response.terms(self._devices, rates[orders.index(0)])
        push, pull = _stacked(pushes, orders), _stacked(pulls, orders)

        w = enriched.lifted(found.adjoint)
        enriched.mend(flow, rates, w, pull, adjoint=True)

        x = enriched.lifted(found.direct, with_boundary_values=True)
        x[:, system.fixed] = push[:, system.fixed]
        enriched.mend(flow, rates, x, push)

        image = hill_product(system, flow, rates, x)
        richer = self._crossed(pull, x) + feedthrough.ravel() + self._crossed(w, push - image)
        unsettled = np.zeros(len(richer))
        if (again := enriched.corrected_again) is not None:
            other = hill_product(system, *enriched.operator(again, found), x)
            unsettled = abs(self._crossed(w, image - other))
        return richer - found.values, unsettled

    @cached_property
    def _devices(self) -> LinearDevices:
        devices = linear_devices(self._enriched.perturbations, self._enriched.flow)
        assert devices is not None
        return devices

    def _crossed(self, left: NDArray, right: NDArray) -> NDArray:
        return self._enriched.comm.allreduce(np.einsum("nip,nim->pm", left.conj(), right)).ravel()


def _stacked(blocks: Harmonics, orders: list[int]) -> NDArray:
    return np.array([blocks.get(n, 0 * blocks[0]) for n in orders], complex)
