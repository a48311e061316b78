"""A system given by UFL forms."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import cached_property, partial

import numpy as np
import ufl
from dolfinx import fem
from numpy.typing import NDArray

from fem_meanres.algebra.halo import multiplier
from fem_meanres.algebra.matrices import Rows, identity_rows, with_values
from fem_meanres.algebra.space import joined, offset
from fem_meanres.errors import InputError
from fem_meanres.parallel import together
from fem_meanres.systems.assembly import MatrixAssembler, VectorAssembler, set_values, space_of
from fem_meanres.systems.form_checks import (
    MUST_BE_REAL,
    check_drive,
    check_forms,
    checked_bcs,
    checked_fields,
)
from fem_meanres.systems.ports import StatePorts
from fem_meanres.systems.system import System, checked_frequency

_MOST_ACTIONS = 4  # columns; for more, it is quicker to assemble the matrix
_ROUND_OFF = 1e-14  # of a row's largest entry


class FormSystem(System):
    """The system m(∂q/∂t, v) = r(q, t; v) for all test functions v.

    Args:
        residual: The linear form r, which depends on `state`.
        mass: The bilinear form m, which does not.
        state: The function q. The values that it has now are the solvers' starting guess.
        bcs: Dirichlet conditions on q.
        omega: The angular frequency of the drive, if there is one.
        time: A constant in the forms, which is set to t.
        update: Called with t before each assembly, to refresh boundary values and the like.
        input_norm: The bilinear form that measures a forcing. The forcing has the components
            and the support that this form sees. By default, `mass`.
        output_norm: The bilinear form that measures a response. By default, `mass`.
        forcing: The bilinear form by which a forcing enters r. By default, `input_norm`.
        fields: The UFL expressions of `state` to write to result files, by name.
    """

    wraps = False
    """Whether the mesh is closed up periodically, so that a node may lie in several places."""

    def __init__(
        self,
        residual: ufl.Form,
        mass: ufl.Form,
        state: fem.Function,
        bcs: Sequence[fem.DirichletBC] = (),
        *,
        omega: float | None = None,
        time: fem.Constant | None = None,
        update: Callable[[float], None] | None = None,
        input_norm: ufl.Form | None = None,
        output_norm: ufl.Form | None = None,
        forcing: ufl.Form | None = None,
        fields: Mapping[str, ufl.core.expr.Expr] | None = None,
    ) -> None:
        bilinear = {"input_norm": input_norm, "output_norm": output_norm, "forcing": forcing}
        given = {name: form for name, form in bilinear.items() if form is not None}
        check_forms(state, {"residual": residual, "mass": mass} | given)
        self.state, self.omega = state, checked_frequency(omega)
        check_drive(mass, self.omega, time, update)
        self.space = space_of(state.function_space)
        self.fields = checked_fields(state, fields)
        self.forcing_fields = list(self.fields)
        self.residual_form, self._mass_form = residual, mass
        self._bcs, self._time, self._update = checked_bcs(state, bcs), time, update
        self._input_norm = mass if input_norm is None else input_norm
        self._output_norm = mass if output_norm is None else output_norm
        self._forcing = self._input_norm if forcing is None else forcing
        self._initial = state.x.array[: self.space.local_size].real.copy()
        self._is_mass_checked = False
        self._mass: Rows | None = None
        self._mass_values: list[NDArray] = []
        self._boundary_values = np.zeros_like(state.x.array)
        self.fixed = np.zeros(self.space.local_size, bool)
        for bc in self._bcs:
            dofs, owned = bc.dof_indices()
            self.fixed[dofs[:owned]] = True

    def load(self, q: NDArray, t: float) -> None:
        """Make the forms see the state q at time t."""
        if not self._is_mass_checked:
            self._check_constant_mass(t)
            self._is_mass_checked = True
        set_values(self.state, q)
        if self._time is not None:
            self._time.value = t
        if self._update is not None:
            together(self.space.comm, partial(self._update, t))

    def phases(self, is_bilinear: bool = True) -> Iterator[complex]:
        """Yield the weights by which a matrix or a field is summed, if it is complex."""
        yield 1

    def _summed(self, assemble: Callable[[], Rows]) -> Rows:
        """Sum a matrix over the `phases`. A weight of 1 comes alone, and its matrix stays real."""
        total = None
        for weight in self.phases():
            rows = assemble()
            if weight != 1:
                rows = with_values(rows, weight * rows.data + (0 if total is None else total.data))
            total = rows
        assert total is not None
        return total

    def initial_state(self) -> NDArray:
        return self._initial.copy()

    def _check_constant_mass(self, t: float) -> None:
        if self._update is None or self.omega is None:
            return
        together(self.space.comm, partial(self._update, t))
        before = [values.copy() for values in _values_in(self._mass_form)]
        together(self.space.comm, partial(self._update, t + 1 / self.omega))
        if self._mass_differs_from(before):
            raise InputError("`update` changes `mass`. Choose variables that make it constant.")

    def _mass_differs_from(self, values: list[NDArray]) -> bool:
        same = all(map(np.array_equal, _values_in(self._mass_form), values))
        return bool(self.space.comm.allreduce(not same))

    # A Dirichlet condition replaces its equations by the constraint 0 = g(t) − q.

    def residual(self, q: NDArray, t: float) -> NDArray:
        r = self.reaction(q, t)
        for bc in self._bcs:
            bc.set(self._boundary_values)
        if np.iscomplexobj(values := self._boundary_values):
            is_complex = abs(values.imag) > 1e-12 * abs(values).max(initial=0)
            if self.space.comm.allreduce(bool(is_complex.any())):
                raise InputError(f"A condition in `bcs` has a complex value. {MUST_BE_REAL}")
        r[self.fixed] = (self._boundary_values[: len(q)].real - q)[self.fixed]
        return r

    def jacobian(self, q: NDArray, t: float) -> Rows:
        self.load(q, t)
        rows = self._summed(self._assemble_jacobian)
        in_fixed_rows, on_their_diagonal = self._fixed_entries
        rows.data[in_fixed_rows] = 0
        rows.data[on_their_diagonal] = -1
        return rows

    def times_jacobian(self, q: NDArray, t: float, block: NDArray, adjoint: bool) -> NDArray:
        """Multiply a complex block by the derivative of `reaction`, or by its transpose."""
        self.load(q, t)
        if block.shape[1] > _MOST_ACTIONS:
            multiply = multiplier(self.space.comm, self._summed(self._assemble_jacobian))
            return multiply(block, adjoint)
        direction, (direct, transposed) = self._actions
        assemble = transposed if adjoint else direct
        product = np.zeros(block.shape, complex)
        for column, result in zip(block.T, product.T, strict=True):
            for part, unit in ((column.real, 1), (column.imag, 1j)):
                set_values(direction, part)
                for weight in self.phases():
                    result += unit * (np.conj(weight) if adjoint else weight) * assemble()
        return product

    def reaction(self, q: NDArray, t: float) -> NDArray:
        """Return r(q, t) as it is before the Dirichlet conditions replace their equations."""
        self.load(q, t)
        return self._assemble_residual()

    @property
    def mass(self) -> Rows:  # type: ignore[override]
        """M, assembled again whenever a Constant or a Function in its form has changed."""
        if self._mass is None or self._mass_differs_from(self._mass_values):
            self._mass = self._assemble_once(self._mass_form, dropping=self.fixed)
            self._mass_values = [values.copy() for values in _values_in(self._mass_form)]
        return self._mass

    def ports(self, mean: NDArray) -> StatePorts:
        self.load(mean, 0.0)
        comm = self.space.comm
        input_weight = self._assemble_once(self._input_norm)
        driven, pushes = self._forced(input_weight)
        if not comm.allreduce(int(driven.sum())):
            raise InputError("The input norm is zero everywhere, so nothing can be forced.")
        columns = np.flatnonzero(joined(comm, driven))
        return StatePorts(
            self.space,
            driven,
            pushes[:, columns],
            input_weight[np.flatnonzero(driven)][:, columns],
            self._assemble_once(self._output_norm),
        )

    def _forced(self, input_weight: Rows) -> tuple[NDArray[np.bool_], Rows]:
        """Return which of a state's entries a forcing has, and the matrix by which it enters r."""
        diagonal = input_weight.multiply(identity_rows(self.space.comm, np.ones(len(self.fixed))))
        driven = diagonal.sum(axis=1).real > 0
        return driven, self._assemble_once(self._forcing, dropping=self.fixed)

    def unconstrained_mass(self) -> Rows:
        """Return M as it is before the Dirichlet conditions replace their equations."""
        return self._assemble_once(self._mass_form)

    def norm_forms(self) -> tuple[ufl.Form, ufl.Form]:
        """Return those that measure a forcing and a response."""
        return self._input_norm, self._output_norm

    @cached_property
    def _assemble_residual(self) -> VectorAssembler:
        return VectorAssembler(self.residual_form, self.state.dtype)

    @cached_property
    def _assemble_jacobian(self) -> MatrixAssembler:
        return MatrixAssembler(ufl.derivative(self.residual_form, self.state), self.state.dtype)

    @cached_property
    def _actions(self) -> tuple[fem.Function, list[VectorAssembler]]:
        """A function v, and what assembles J v and Jᵀv without forming J."""
        form, state = self.residual_form, self.state
        direction, test = fem.Function(state.function_space, dtype=state.dtype), form.arguments()[0]
        direct = ufl.derivative(form, state, direction)
        transposed = ufl.derivative(ufl.action(form, direction), state, test)
        return direction, [VectorAssembler(each, state.dtype) for each in (direct, transposed)]

    @cached_property
    def _fixed_entries(self) -> tuple[NDArray, NDArray]:
        pattern = self._assemble_jacobian.pattern
        row = np.repeat(np.arange(pattern.shape[0]), np.diff(pattern.indptr))
        entries = np.flatnonzero(self.fixed[row])
        first = offset(self.space.comm, self.space.local_size)
        return entries, entries[pattern.indices[entries] == first + row[entries]]

    def _assemble_once(self, form: ufl.Form, dropping: NDArray | None = None) -> Rows:
        rows = self._summed(MatrixAssembler(form, self.state.dtype))
        if np.iscomplexobj(rows):  # drop what the phases leave by round-off
            largest = np.repeat(abs(rows).max(axis=1).toarray(), np.diff(rows.indptr))
            for part in (rows.data.real, rows.data.imag):
                part[abs(part) < _ROUND_OFF * largest] = 0
            if not self.space.comm.allreduce(bool(rows.data.imag.any())):
                rows = with_values(rows, rows.data.real.copy())
        if dropping is not None:
            rows.data[np.repeat(dropping, np.diff(rows.indptr))] = 0
        rows.eliminate_zeros()
        return rows


def _values_in(form: ufl.Form) -> list[NDArray]:
    """Return the arrays on which a form's matrix depends."""
    arrays = [constant.value for constant in form.constants()]
    arrays += [function.x.array for function in form.coefficients()]
    return arrays + [domain.ufl_cargo().geometry.x for domain in form.ufl_domains()]
