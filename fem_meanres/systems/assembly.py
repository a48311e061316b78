"""Assemble UFL forms into NumPy vectors and SciPy rows."""

from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np
import ufl
from dolfinx import fem, la
from mpi4py import MPI
from numpy.typing import NDArray
from scipy import sparse

from fem_meanres.algebra.matrices import Rows
from fem_meanres.algebra.space import Space
from fem_meanres.errors import InputError
from fem_meanres.systems.compiling import compile_form
from fem_meanres.systems.form_checks import MUST_BE_REAL

_ROUND_OFF = 1e-12  # complex powers and roots of real numbers leave a few ulps as imaginary part


def space_of(V: fem.FunctionSpace) -> Space:
    """Label the unknowns by where they first occur in the cells, taken in the mesh file's order."""
    comm, index_map, block = V.mesh.comm, V.dofmap.index_map, V.dofmap.index_map_bs
    cell_dofs = V.dofmap.list
    cells = V.mesh.topology.original_cell_index[: len(cell_dofs), None]
    places = (cells * cell_dofs.shape[1] + np.arange(cell_dofs.shape[1])).ravel()
    nodes = index_map.local_to_global(cell_dofs.ravel())
    first = np.full(index_map.size_global, np.iinfo(np.int64).max)
    for their_nodes, their_places in comm.allgather((nodes, places)):
        np.minimum.at(first, their_nodes, their_places)
    order = np.argsort(np.argsort(first))[slice(*index_map.local_range)]
    return Space(comm, (block * order[:, None] + np.arange(block)).ravel())


def set_values(function: fem.Function, owned: NDArray) -> None:
    function.x.array[: len(owned)] = owned
    function.x.scatter_forward()


def _real_part(
    comm: MPI.Comm, values: NDArray, size_of_terms: Callable[[], float] = lambda: 0.0
) -> NDArray[np.float64]:
    """Drop an imaginary part that is round-off beside the values, or the terms they sum."""
    if np.iscomplexobj(values):
        real, imag = comm.allreduce(np.array([abs(values.real).sum(), abs(values.imag).sum()]))
        if imag > _ROUND_OFF * real and imag > _ROUND_OFF * size_of_terms():
            raise InputError(MUST_BE_REAL)
    return values.real


class VectorAssembler:
    """Assembles one linear form, again and again."""

    def __init__(self, form: ufl.Form, dtype: Any) -> None:
        self._form = compile_form(form, dtype)
        dofmap = form.arguments()[0].ufl_function_space().dofmap
        self._vector = la.vector(dofmap.index_map, dofmap.index_map_bs, dtype)
        self._owned = dofmap.index_map.size_local * dofmap.index_map_bs

    def __call__(self) -> NDArray[np.float64]:
        return _real_part(self._form.mesh.comm, self._assembled(), self._size_of_terms).copy()

    def _assembled(self, coefficients: dict | None = None) -> NDArray:
        self._vector.array[:] = 0
        fem.assemble_vector(self._vector.array, self._form, coeffs=coefficients)
        self._vector.scatter_reverse(la.InsertMode.add)
        return self._vector.array[: self._owned].copy()

    def _size_of_terms(self) -> float:
        """At a solution a residual's terms cancel, so measure it with its functions disturbed."""
        rng = np.random.default_rng(0)
        disturbed = {
            integral: values * rng.uniform(0.9, 1.1, values.shape)
            for integral, values in fem.pack_coefficients(self._form).items()
        }
        return float(self._form.mesh.comm.allreduce(abs(self._assembled(disturbed).real).sum()))


class Functional:
    """A real function of a state, with its gradient. Each is compiled when first used."""

    def __init__(self, form: ufl.Form, state: fem.Function) -> None:
        self._form, self._state = form, state

    def value(self) -> float:
        return _summed(self._compiled)

    def gradient(self) -> NDArray[np.float64]:
        return self._assemble_gradient()

    @cached_property
    def _compiled(self) -> fem.Form:
        return compile_form(self._form, self._state.dtype)

    @cached_property
    def _assemble_gradient(self) -> VectorAssembler:
        test = ufl.TestFunction(self._state.function_space)
        return VectorAssembler(ufl.derivative(self._form, self._state, test), self._state.dtype)


def integral_of(form: ufl.Form) -> float:
    return _summed(compile_form(form, np.float64))


def _summed(form: fem.Form) -> float:
    return float(form.mesh.comm.allreduce(fem.assemble_scalar(form)))


class MatrixAssembler:
    """Assembles one bilinear form, again and again, always on the same sparsity pattern."""

    def __init__(self, form: ufl.Form, dtype: Any) -> None:
        self._form = compile_form(form, dtype)
        self._matrix = fem.create_matrix(self._form, la.BlockMode.expanded)
        rows, columns = self._matrix.index_map(0), self._matrix.index_map(1)
        indptr = self._matrix.indptr[: rows.size_local + 1]
        indices = columns.local_to_global(self._matrix.indices[: indptr[-1]])
        # Global columns are out of order, so each assembly is permuted as this one is.
        self.pattern = sparse.csr_array(
            (
                np.arange(indptr[-1], dtype=np.int32),
                indices.astype(np.int32),
                indptr.astype(np.int32),
            ),
            shape=(rows.size_local, columns.size_global),
        ).sorted_indices()

    def __call__(self) -> Rows:
        self._matrix.data[:] = 0
        fem.assemble_matrix(self._matrix, self._form)
        self._matrix.scatter_reverse()
        places = self.pattern
        values = _real_part(self._form.mesh.comm, self._matrix.data)[places.data]
        return sparse.csr_array((values, places.indices, places.indptr), shape=places.shape)
