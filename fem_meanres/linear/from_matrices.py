"""Linearisations from another solver's matrices."""

import logging
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np
from mpi4py import MPI
from petsc4py import PETSc
from scipy import sparse

from fem_meanres.algebra.matrices import to_petsc
from fem_meanres.algebra.space import Space
from fem_meanres.errors import InputError
from fem_meanres.io.given_matrices import (
    PENALTY,
    Matrix,
    given_ports,
    is_one_matrix,
    sized,
    square_or_diagonal,
    whole,
)
from fem_meanres.linear.given_jacobians import JacobianSeries, from_coefficients, from_snapshots
from fem_meanres.linear.given_phase_mode import given_phase_mode
from fem_meanres.linear.linearisation import Linearisation
from fem_meanres.log import say


def from_matrices(
    *,
    omega: float | None = None,
    snapshots: Sequence[Matrix] | None = None,
    coefficients: Mapping[int, Matrix] | Sequence[Matrix] | None = None,
    mass: Matrix = None,
    mean_flow_jacobian: Matrix = None,
    input: Matrix = None,
    output: Matrix = None,
    input_weight: Matrix = None,
    output_weight: Matrix = None,
    phase_mode: Any = None,
    comm: MPI.Comm = MPI.COMM_WORLD,
) -> Linearisation:
    """Build M dq/dt = J(t) q + B f, y = C q from matrices, real or complex.

    A vector given as the mass or as a weight is its diagonal. As B it is one column, and as C
    one row.

    Args:
        omega: ω₀ = 2π/T. Leave it out for a steady flow.
        snapshots: J at t = kT/K for k = 0, …, K − 1. N_h harmonics need K ≥ 4N_h + 1, and one
            snapshot is a constant J.
        coefficients: Instead, the Ĵₙ by n, or as a list from n = 0. Those left out are zero,
            except that with no negative n at all, J(t) is taken to be real.
        mass: M. This and the four matrices B, C, M_f and M_y are the identity by default.
        mean_flow_jacobian: The Jacobian of the mean flow. By default, a copy of Ĵ₀.
        input: B.
        output: C.
        input_weight: M_f, Hermitian and positive definite.
        output_weight: M_y, Hermitian and positive semi-definite.
        phase_mode: dQ/dt, if the flow is self-sustained, in the form of the Jacobian: a vector
            for each snapshot, or its Fourier coefficients.
        comm: The ranks to spread the rows over.
    """
    if (snapshots is None) == (coefficients is None):
        raise InputError("Give the Jacobian as either `snapshots` or `coefficients`.")
    if snapshots is not None:
        listed = _several("snapshots", snapshots, omega)
        jacobian, count = from_snapshots(listed, omega, comm), len(listed)
    else:
        if not isinstance(coefficients, Mapping):
            coefficients = _several("coefficients", coefficients, omega)
        jacobian, count = from_coefficients(coefficients, omega, comm), None

    size = jacobian.size
    ports = given_ports(comm, size, input, output, input_weight, output_weight)
    M = square_or_diagonal("mass", mass, size, comm)
    J = jacobian.coefficients[0]
    if mean_flow_jacobian is not None:
        J = whole("mean_flow_jacobian", mean_flow_jacobian, comm)
        J = sized("mean_flow_jacobian", J, size, size)
    if np.iscomplexobj(M):
        jacobian = JacobianSeries(jacobian.two_sided(), False, jacobian.order)
    _warn_of_penalised_mass(comm, M, J)

    sizes = size, ports.input.shape[1], ports.output.shape[0]
    states, inputs, outputs = (Space.split(comm, n) for n in sizes)
    if phase_mode is not None:
        phase_mode = given_phase_mode(phase_mode, count, omega, M, jacobian, comm)[:, states.labels]

    def spread(
        matrix: sparse.csr_array, rows: Space = states, columns: Space = states
    ) -> PETSc.Mat:
        return to_petsc(comm, matrix[rows.labels], columns.local_size)

    return Linearisation(
        omega=omega,
        mass=spread(M),
        jacobians={n: spread(matrix) for n, matrix in jacobian.coefficients.items()},
        mean_flow_jacobian=spread(J),
        input=spread(ports.input, states, inputs),
        output=spread(ports.output, outputs, states),
        input_weight=spread(ports.input_weight, inputs, inputs),
        output_weight=spread(ports.output_weight, outputs, outputs),
        states=states,
        inputs=inputs,
        outputs=outputs,
        real=jacobian.real,
        order=jacobian.order,
        phase_mode=phase_mode,
    )


def _several(name: str, given: Any, omega: float | None) -> list[Matrix]:
    """Return a list of matrices. With no period, a bare matrix can only be a steady Jacobian."""
    if is_one_matrix(given) and omega is None:
        return [given]
    if is_one_matrix(given) or isinstance(given, Mapping) or not isinstance(given, Iterable):
        raise InputError(f"`{name}` must be a list of matrices or files, even if there is one.")
    return list(given)


def _warn_of_penalised_mass(comm: MPI.Comm, M: sparse.csr_array, J: sparse.csr_array) -> None:
    """A penalty in J fixes an unknown. With one in M too, the unknown has a motion of its own."""
    masses = abs(M.diagonal())
    if not masses.any():
        return
    ordinary = np.quantile(masses[masses > 0], 0.25, method="lower")
    rows = np.flatnonzero((masses > PENALTY * ordinary) & (abs(J.diagonal()) == masses))
    if rows.size:
        eigenvalue = J.diagonal()[rows[0]] / M.diagonal()[rows[0]]
        say(
            comm,
            f"`mass` has the Jacobian's penalty of {masses[rows[0]]:g} in {rows.size} of its rows. "
            f"If these are Dirichlet conditions, they add the false eigenvalue {eigenvalue:g}, and "
            "false gains if `input` has the penalty too. Set those rows of both to zero.",
            logging.WARNING,
        )
