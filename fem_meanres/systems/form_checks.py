"""Check the arguments of a `FormSystem`, whose faults DOLFINx and UFL report obscurely."""

from collections.abc import Iterable
from typing import Any

import numpy as np
import ufl
from dolfinx import fem
from numpy.typing import NDArray
from ufl.algorithms import compute_form_data, expand_derivatives, extract_type
from ufl.algorithms.check_arities import ArityMismatch, check_form_arity
from ufl.algorithms.comparison_checker import ComplexComparisonError
from ufl.algorithms.remove_complex_nodes import remove_complex_nodes
from ufl.constantvalue import ComplexValue

from fem_meanres.errors import InputError

MUST_BE_REAL = "The equations must be real. Write a complex field as its real and imaginary parts."


def check_forms(state: fem.Function, forms: dict[str, ufl.Form]) -> None:
    """Check the residual and the bilinear forms, by name."""
    if not isinstance(state, fem.Function):
        raise InputError(
            f"`state` must be the dolfinx.fem.Function that `residual` is written with, not a "
            f"{type(state).__name__}. The order is FormSystem(residual, mass, state, bcs)."
        )
    for name, form in forms.items():
        _check_form(name, form, state)
    if state not in forms["residual"].coefficients():
        raise InputError("`residual` does not depend on `state`. Write it with that function.")
    if state in forms["mass"].coefficients():
        raise InputError("`mass` depends on `state`. Choose variables that make it constant.")
    if np.iscomplexobj(state.x.array):
        try:
            for form in (*forms.values(), ufl.derivative(forms["residual"], state)):
                compute_form_data(form, complex_mode=True)
        except (ArityMismatch, ComplexComparisonError):
            raise InputError(
                "`state` is complex, so UFL needs the test function second in `inner`, and no "
                "conjugate or comparison of the state. It is simplest to make `state` real: "
                "fem.Function(V, dtype=np.float64)."
            ) from None


def _check_form(name: str, form: ufl.Form, state: fem.Function) -> None:
    needed = ["test"] if name == "residual" else ["test", "trial"]
    functions = f"a {' and a '.join(needed)} function"
    try:
        arguments = form.arguments() if isinstance(form, ufl.Form) else ()
    except ValueError:  # test functions of two spaces
        arguments = ()
    if [a.ufl_function_space() for a in arguments] != [state.function_space] * len(needed):
        raise InputError(
            f"`{name}` must be a UFL form with just {functions}, on the space of `state`."
        )
    dtypes = [getattr(f, "dtype", None) for f in (*form.coefficients(), *form.constants())]
    if any(dtype is None for dtype in dtypes):
        raise InputError(
            f"`{name}` holds a UFL symbol that has no value. Use fem.Function and fem.Constant."
        )
    if any(dtype != state.dtype for dtype in dtypes):
        raise InputError(
            f"`{name}` mixes number types. Give every Function and Constant in it the dtype "
            f"of `state`, {np.dtype(state.dtype)}."
        )
    if not np.iscomplexobj(state.x.array) and extract_type(form, ComplexValue):
        raise InputError(f"`{name}` holds a complex number. {MUST_BE_REAL}")
    if np.iscomplexobj(state.x.array):
        return  # conjugates matter then, and `check_forms` looks at them too
    try:
        check_form_arity(remove_complex_nodes(expand_derivatives(form)), arguments)
    except ArityMismatch:
        raise InputError(f"Each term of `{name}` must be linear in {functions}.") from None


def checked_bcs(state: fem.Function, bcs: Any) -> list[fem.DirichletBC]:
    """Return the Dirichlet conditions as a list, though there be one or none."""
    if not isinstance(bcs, Iterable):
        bcs = [] if bcs is None else [bcs]
    listed = list(bcs)
    for k, bc in enumerate(listed):
        if not isinstance(bc, fem.DirichletBC):
            raise InputError(
                f"`bcs[{k}]` is a {type(bc).__name__}. Make each condition with fem.dirichletbc."
            )
        dtype = np.asarray(bc.g.x.array if hasattr(bc.g, "x") else bc.g.value).dtype
        if dtype != state.dtype:
            raise InputError(
                f"`bcs[{k}]` mixes number types: its value is {dtype}. Give it the "
                f"dtype of `state`, {np.dtype(state.dtype)}."
            )
        V = state.function_space
        if V.mesh.comm.allreduce(not _numbers_alike(bc.function_space.dofmap, V.dofmap)):
            raise InputError(
                f"`bcs[{k}]` is not on the space of `state`, so it would fix the wrong unknowns. "
                "Give fem.dirichletbc that space, or for one component V.sub(i), not collapsed."
            )
    return listed


def _numbers_alike(part: Any, whole: fem.DofMap) -> bool:
    """Tell whether, cell by cell, the unknowns of a condition's space are among the state's."""
    theirs, ours = _unrolled(part.map(), part.bs), _unrolled(whole.list, whole.bs)
    if len(theirs) != len(ours) or part.index_map.size_global != whole.index_map.size_global:
        return False
    cells = slice(None, None, 1 + len(ours) // 1000)
    return bool((theirs[cells, :, None] == ours[cells, None, :]).any(axis=2).all())


def _unrolled(nodes: NDArray, block: int) -> NDArray:
    unknowns = block * nodes[..., None] + np.arange(block, dtype=nodes.dtype)
    return unknowns.reshape(len(nodes), block * nodes.shape[1])


def check_drive(mass: ufl.Form, omega: float | None, time: Any, update: Any) -> None:
    """Check how time enters the forms."""
    if time is not None and not (isinstance(time, fem.Constant) and time.ufl_shape == ()):
        raise InputError("`time` must be the scalar fem.Constant that stands for t in the forms.")
    if update is not None and not callable(update):
        raise InputError("`update` must be a function of t.")
    if time is not None and time in mass.constants():
        raise InputError("`mass` depends on `time`. Choose variables that make it constant.")
    if omega is None and (time is not None or update is not None):
        raise InputError("The forms depend on time, so give the drive's frequency as `omega`.")


def checked_fields(state: fem.Function, fields: Any) -> dict[str, ufl.core.expr.Expr]:
    """Return the expressions to write, by name: by default, the state."""
    advice = '`fields` must map names to UFL expressions of `state`, as {"speed": abs(u)} does.'
    if isinstance(fields, ufl.core.expr.Expr):
        raise InputError(advice)
    try:
        named = dict(fields or {"state": state})
    except (TypeError, ValueError, NotImplementedError):
        raise InputError(advice) from None
    for name, field in named.items():
        if not isinstance(name, str) or not isinstance(field, ufl.core.expr.Expr):
            raise InputError(advice)
        if extract_type(field, ufl.Argument):
            raise InputError(f"The field {name!r} holds a test or trial function. {advice}")
        if extract_type(field, ComplexValue) and not np.iscomplexobj(state.x.array):
            raise InputError(f"The field {name!r} holds a complex number. Make it real.")
    return named
