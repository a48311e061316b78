"""A basis for the projection method that grows from the responses already computed."""

import numpy as np
from numpy.typing import NDArray

from fem_meanres.algebra.matrices import multiply
from fem_meanres.analyses.block_lanczos import random_witnesses
from fem_meanres.analyses.modes import beyond
from fem_meanres.analyses.projection import Projection, reduce
from fem_meanres.analyses.svd import check_count, svd
from fem_meanres.errors import InputError
from fem_meanres.transfers.resolvent import MeanFlowResolvent, Resolvent


def project_adaptively(resolvent: Resolvent, dimension: int) -> Projection:
    """Project on a basis that each response enlarges, with no adjoint of the unsteady flow.

    The first forcing is the mean flow's optimal one. With L = sM − J(Q̄), the mean response q to a
    forcing f then offers three more, each to be multiplied by M_f⁻¹Bᴴ:

    - L⁻ᴴ (Lq − Bf), where Lq − Bf is the force that the unsteady flow scatters back to ω;
    - L⁻ᴴ CᴴM_yCq, with which the mean flow would best produce that response;
    - q itself, which has the wavelength that the unsteady flow supports.

    Args:
        resolvent: The operator, whose adjoint is not used.
        dimension: How many responses to compute.
    """
    lin = resolvent.linearisation
    if resolvent.inputs.size != lin.inputs.size:
        raise InputError("An adaptive basis has one harmonic. Give `project` a block of forcings.")
    check_count(resolvent, dimension)
    mean_flow = resolvent.about_mean_flow()
    basis = fresh = svd(mean_flow).forcings
    responses = []
    while True:
        pushes = multiply(lin.input, fresh)
        states = resolvent.invert(pushes, adjoint=False)
        responses.append(multiply(lin.output, states))
        if (known := basis.shape[1]) == dimension:
            return reduce(resolvent, basis, np.hstack(responses))
        for offer in _offers(mean_flow, pushes, states, responses[-1]).T:
            if basis.shape[1] < dimension:
                basis = np.hstack([basis, beyond(resolvent, basis, offer[:, None])])
        if basis.shape[1] == known:  # the offers are spent, as they can be in a small system
            basis = np.hstack(
                [basis, beyond(resolvent, basis, random_witnesses(resolvent, 1, known))]
            )
        fresh = basis[:, known:]


def _offers(mean_flow: MeanFlowResolvent, Bf: NDArray, q: NDArray, y: NDArray) -> NDArray:
    """Return the three forcings from the first response, then those from the second, and so on."""
    lin = mean_flow.linearisation
    scattered = mean_flow.pencil.multiply(mean_flow.s, q) - Bf
    observed = multiply(lin.output, mean_flow.weigh_output(y), adjoint=True)
    states = [mean_flow.invert(scattered, True), mean_flow.invert(observed, True), q]
    interleaved = np.stack(states, axis=2).reshape(len(q), 3 * q.shape[1])
    return mean_flow.unweigh_input(multiply(lin.input, interleaved, adjoint=True))
