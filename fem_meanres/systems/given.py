"""What the systems share that a user gives as Python functions of the whole state."""

from collections.abc import Callable
from typing import Any

import numpy as np
from mpi4py import MPI
from numpy.typing import ArrayLike, NDArray
from scipy import sparse

from fem_meanres.algebra.space import Space, joined
from fem_meanres.errors import InputError
from fem_meanres.io.given_matrices import Matrix, given_ports, square_or_diagonal
from fem_meanres.parallel import together
from fem_meanres.systems.ports import MatrixPorts
from fem_meanres.systems.system import System

type Function = Callable[[NDArray, float], Any]

_FEW = 500  # unknowns, whose dense matrices still cost next to nothing


class GivenSystem(System):
    """`ports` are the matrices B, C, M_f and M_y."""

    def __init__(
        self,
        initial: ArrayLike,
        jacobian: Function | None,
        mass: Matrix,
        ports: tuple[Matrix, Matrix, Matrix, Matrix],
        comm: MPI.Comm,
    ) -> None:
        self._jacobian = jacobian
        self._initial = together(comm, lambda: _initial_state(initial))
        self.space = Space.split(comm, size := len(self._initial))
        self.small = size <= _FEW
        M = square_or_diagonal("mass", mass, size, comm)
        if np.iscomplexobj(M):
            raise InputError(_must_be_real("mass"))
        self.mass = M[self.space.labels]
        self._ports = given_ports(comm, size, *ports)

    def initial_state(self) -> NDArray:
        return self.space.take(self._initial)

    def ports(self, mean: NDArray) -> MatrixPorts:
        given, comm, own = self._ports, self.space.comm, self.space.labels
        C, M_y = given.output, given.output_weight
        inputs, outputs = Space.split(comm, given.input.shape[1]), Space.split(comm, C.shape[0])
        return MatrixPorts(
            inputs,
            outputs,
            input=given.input[own],
            output=C[outputs.labels],
            input_weight=given.input_weight[inputs.labels],
            output_weight=M_y[outputs.labels],
        )

    def _whole(self, q: ArrayLike) -> NDArray:
        state = joined(self.space.comm, np.atleast_1d(q))
        if state.shape != self._initial.shape or np.iscomplexobj(state):
            raise InputError(
                f"A state must hold {self.space.size} real numbers, shared among the ranks. "
                "Get this rank's part of a whole state with `system.space.take`."
            )
        return state.astype(float)

    def _given_jacobian(self, q: NDArray, t: float) -> sparse.csr_array:
        assert self._jacobian is not None
        found = self._jacobian(q.copy(), t)
        if not sparse.issparse(found):
            found = real_array("jacobian", found)
            found = found.reshape(1, 1) if found.size == 1 else found
        elif np.iscomplexobj(found):
            raise InputError(_must_be_real("jacobian"))
        if found.shape != (len(q), len(q)):
            raise InputError(
                f"`jacobian` must return a {len(q)} × {len(q)} matrix, whose row i holds the "
                f"derivatives of rate i, and returned an array of shape {found.shape}."
            )
        matrix = sparse.csr_array(found, dtype=float, copy=True)
        matrix.sum_duplicates()
        return matrix


def _initial_state(initial: ArrayLike) -> NDArray:
    try:
        state = np.atleast_1d(np.squeeze(initial))
    except ValueError:
        state = np.empty(0)
    if state.dtype.kind == "c":
        raise InputError(_must_be_real("initial"))
    if state.dtype.kind not in "iuf" or state.ndim != 1 or not state.size:
        raise InputError("`initial` must be a list of numbers, one for each unknown.")
    if not np.isfinite(state).all():
        raise InputError("`initial` holds NaN or infinite values. Give a finite state.")
    return state.astype(float)


def real_array(name: str, returned: Any) -> NDArray:
    try:
        array = np.array(returned)
    except ValueError:  # rows of different lengths
        array = np.array(None)
    if array.dtype.kind == "c":
        if array.imag.any():
            raise InputError(_must_be_real(name))
        array = array.real
    if array.dtype.kind not in "iuf":
        raise InputError(f"`{name}` must return an array of numbers, not {returned!r:.80}.")
    if array.dtype.kind == "f" and array.dtype.itemsize < 8:
        raise InputError(
            f"`{name}` returned {array.dtype} numbers, which are too coarse for Newton's method. "
            "Compute it in float64."
        )
    return array.astype(float, copy=False)


def _must_be_real(name: str) -> str:
    return f"`{name}` must be real. Write a complex variable as its real and imaginary parts."
