"""How far the harmonics that a Hill operator leaves out would move its eigenvalues.

In a larger truncation, a mode x leaves the residual rₙ = Σ Ĵₙ₋ₘ xₘ in each harmonic |n| > N_h, and
its adjoint w leaves lₙ. That harmonic answers, and scatters back, which moves λ by

    δλₙ = lₙᴴ ((λ + inω₀) M − Ĵ₀)⁻¹ rₙ / (wᴴ 𝓜 x)

to second order. No norm enters, so neither do the units of the rows and the unknowns. An artefact
of the truncation has a δλ of the order of ω₀ itself.
"""

from collections.abc import Callable

import numpy as np
from numpy.typing import NDArray

from fem_meanres.algebra.local import multiplier
from fem_meanres.algebra.lu import LU
from fem_meanres.algebra.matrices import rows_of, whole_matrix
from fem_meanres.algebra.scaling import Scales
from fem_meanres.algebra.space import inner, norms
from fem_meanres.analyses.eigenproblem import DENSE
from fem_meanres.errors import ConvergenceError
from fem_meanres.linearisation import Linearisation
from fem_meanres.operators.phase import times_mass

_SAFETY = 3  # for the higher orders, in which the outer harmonics scatter into each other
_SLIGHT = 0.02  # a harmonic with less than this share of the largest ‖lₙ‖ ‖rₙ‖ is not worth an LU
_DETUNING = 1e-11  # of ω₀: keeps a block regular when λ is also an eigenvalue of the mean


def truncation_errors(
    lin: Linearisation,
    harmonics: int,
    values: NDArray,
    direct: NDArray,
    adjoint: NDArray,
    scales: Scales,
) -> NDArray[np.float64]:
    """Return a few times Σ |δλₙ| for each eigenvalue. `scales` balance one harmonic's block."""
    orders, spilt = _spilt(lin, harmonics, direct, adjoint=False)
    if not len(orders):
        return np.zeros(len(values))
    gathered = _spilt(lin, harmonics, adjoint, adjoint=True)[1]
    overlaps = lin.comm.allreduce(np.einsum("ik,ik->k", adjoint.conj(), times_mass(lin, direct)))
    scatter = (_dense if lin.states.size <= DENSE else _sparse)(lin, scales)
    omega, moves = lin.require(harmonics), np.empty(len(values))
    for j, value in enumerate(values):
        shifts = value + omega * (_DETUNING + 1j * orders)
        try:
            moves[j] = scatter(shifts, gathered[..., j], spilt[..., j])
        except (ConvergenceError, np.linalg.LinAlgError):
            moves[j] = np.inf
    return _SAFETY * moves / np.maximum(abs(overlaps), 1e-290)


def _spilt(
    lin: Linearisation, harmonics: int, vectors: NDArray, adjoint: bool
) -> tuple[NDArray, NDArray]:
    """Return the outer harmonics' orders, and the residuals there by harmonic, entry and mode."""
    reach, inner_orders = max(map(abs, lin.jacobians)), np.arange(-harmonics, harmonics + 1)
    blocks = vectors.reshape(len(inner_orders), lin.states.local_size, vectors.shape[1])
    residuals = np.zeros((2 * (harmonics + reach) + 1, *blocks.shape[1:]), complex)
    for k in range(-reach, reach + 1):
        if not k or (rows := lin.coefficient(k)) is None:
            continue
        targets = inner_orders - k if adjoint else inner_orders + k
        leaving = abs(targets) > harmonics
        products = multiplier(lin.comm, rows)(np.hstack([*blocks[leaving]]), adjoint)
        residuals[targets[leaving] + harmonics + reach] += np.hsplit(products, leaving.sum())
    orders = np.arange(-harmonics - reach, harmonics + reach + 1)
    return orders[abs(orders) > harmonics], residuals[abs(orders) > harmonics]


type _Scatter = Callable[[NDArray, NDArray, NDArray], float]
"""Σ |lₙᴴ (sₙM − Ĵ₀)⁻¹ rₙ|, from the sₙ and a row of lₙ and of rₙ for each."""


def _dense(lin: Linearisation, scales: Scales) -> _Scatter:
    space = lin.states
    balance = space.gather(scales.rows)
    mass, mean = (
        balance[:, None] * whole_matrix(matrix, space, space).toarray()
        for matrix in (lin.mass, lin.jacobians[0])
    )

    def scatter(shifts: NDArray, left: NDArray, right: NDArray) -> float:
        left, right = space.gather(left.T).T, balance * space.gather(right.T).T
        answers = np.linalg.solve(shifts[:, None, None] * mass - mean, right[..., None])[..., 0]
        return float(abs((left.conj() * answers).sum(axis=1)).sum())

    return scatter


def _sparse(lin: Linearisation, scales: Scales) -> _Scatter:
    comm, mass, mean = lin.comm, rows_of(lin.mass), rows_of(lin.jacobians[0])

    def scatter(shifts: NDArray, left: NDArray, right: NDArray) -> float:
        sizes = norms(comm, (scales.columns * left).T) * norms(comm, (scales.rows * right).T)
        total = 0.0
        for n in np.flatnonzero(sizes > _SLIGHT * sizes.max()):
            answer = LU(comm, shifts[n] * mass - mean).solve(right[n])
            total += float(abs(inner(comm, left[n], answer)))
        return total

    return scatter
