"""A system of ordinary differential equations, given as a Python function."""

import logging
from collections.abc import Callable
from functools import partial

import numpy as np
from mpi4py import MPI
from numpy.typing import ArrayLike, NDArray
from scipy import sparse

from fem_meanres.algebra.matrices import Rows
from fem_meanres.errors import InputError
from fem_meanres.io.given_matrices import Matrix
from fem_meanres.log import say
from fem_meanres.parallel import together
from fem_meanres.systems.differences import Derivative, derivative
from fem_meanres.systems.given import Function, GivenSystem, real_array
from fem_meanres.systems.system import checked_frequency

_PHASES = np.arange(1, 12) * 0.618034 % 1  # of a period; a drive may jump at simple fractions
_PERIODIC = 1e-3  # of the drive's swing; passes a frequency that was rounded to five digits
_AGREEMENT = 1e-5  # between a given Jacobian and finite differences, relative to each entry
_CHECKED_COLUMNS = 20  # at a time, so that checking a large Jacobian stays cheap
_DISPLACEMENT = 1e-3  # relative; enough to step off a kink, or off a state where terms vanish


class OdeSystem(GivenSystem):
    """The real system M dq/dt = rate(q, t) + B f, with the outputs y = C q.

    Under MPI every rank calls the functions, with the whole state.

    Args:
        rate: The right-hand side. It takes the state as a NumPy vector, then the time.
        initial: The state from which the solvers start.
        jacobian: ∂rate/∂q as a function of (q, t), dense or sparse. It is checked against `rate`.
            By default it is found by finite differences.
        omega: The angular frequency of the drive, if `rate` depends on t.
        periodic: False lets `rate` depend on t in any way, for `statistical_flow`.
        mass: M. This and the four matrices B, C, M_f and M_y are as `from_matrices` takes them.
        input: B.
        output: C.
        input_weight: M_f.
        output_weight: M_y.
        comm: The ranks to spread the unknowns over.
    """

    def __init__(
        self,
        rate: Function,
        initial: ArrayLike,
        *,
        jacobian: Function | None = None,
        omega: float | None = None,
        periodic: bool = True,
        mass: Matrix = None,
        input: Matrix = None,
        output: Matrix = None,
        input_weight: Matrix = None,
        output_weight: Matrix = None,
        comm: MPI.Comm = MPI.COMM_WORLD,
    ) -> None:
        self._rate, self.omega, self.periodic = rate, checked_frequency(omega), periodic
        if self.omega and not periodic:
            raise InputError("`omega` says that the drive is periodic. Drop it, or `periodic`.")
        ports = input, output, input_weight, output_weight
        super().__init__(initial, jacobian, mass, ports, comm)
        self._jacobians_taken, self._has_failed = 0, False
        together(comm, self._check_functions)

    def residual(self, q: NDArray, t: float) -> NDArray:
        return self.space.take(self._rate_or_nan(self._whole(q), t))

    def jacobian(self, q: NDArray, t: float) -> Rows:
        whole = self._whole_jacobian(self._whole(q), t)
        return whole if self.space.comm.size == 1 else whole[self.space.labels]

    # Calling the user's functions. Every rank makes the same calls, so all of them fail alike.

    def _rate_at(self, q: NDArray, t: float) -> NDArray:
        rates = real_array("rate", self._rate(q.copy(), t))
        if rates.size != len(q) or rates.squeeze().ndim > 1:
            raise InputError(
                f"`rate` must return {len(q)} numbers, one for each entry of `initial`, and "
                f"returned an array of shape {rates.shape}."
            )
        return rates.ravel()

    def _rate_or_nan(self, q: NDArray, t: float) -> NDArray:
        """A solver may try a state at which `math` raises. Given NaN, it takes a shorter step."""
        try:
            with np.errstate(all="ignore"):
                return self._rate_at(q, t)
        except InputError:
            raise
        except (ArithmeticError, ValueError) as error:
            if not self._has_failed:
                message = f"`rate` raised {error!r} at {_place(q, t)}, which a solver tried."
                say(self.space.comm, message, logging.WARNING)
            self._has_failed = True
            return np.full(len(q), np.nan)

    def _whole_jacobian(self, q: NDArray, t: float) -> sparse.csr_array:
        if self._jacobian is None:
            found = self._differences(q, t, np.arange(len(q)))
            matrix = sparse.csr_array(found.values)
        else:
            matrix = self._given_jacobian(q, t)
            # A mistake may vanish at the start, so calls 1, 2, 4, 8, … are checked where they fall.
            self._jacobians_taken += 1
            if self._jacobians_taken.bit_count() == 1:
                self._check_jacobian(q, t)
        if not np.isfinite(matrix.data).all() and np.isfinite(self._rate_or_nan(q, t)).all():
            name = "The derivative of `rate`" if self._jacobian is None else "`jacobian`"
            raise InputError(
                f"{name} is not finite at {_place(q, t)}. Correct it, or start from another state."
            )
        return matrix

    def _differences(self, q: NDArray, t: float, columns: NDArray) -> Derivative:
        """Return these columns of the Jacobian, by finite differences."""

        def rate_with(j: int, value: float) -> NDArray:
            moved = q.copy()
            moved[j] = value
            try:
                return self._rate_at(moved, t)
            except Exception:  # a step may leave the function's domain, or the range of a table
                return np.full(len(q), np.nan)

        here = self._rate_or_nan(q, t)
        found = [derivative(partial(rate_with, j), q[j], here, self._initial[j]) for j in columns]
        return Derivative(
            np.column_stack([column.values for column in found]),
            np.column_stack([column.errors for column in found]),
        )

    # Checking them

    def _check_functions(self) -> None:
        q = self._initial
        rates = _first_call("rate", self._rate, lambda: self._rate_at(q, 0.0))
        if not np.isfinite(rates).all():
            raise InputError(
                f"`rate` returned NaN or infinity at {_place(q, 0)}. Correct it, or give another "
                "`initial` state."
            )
        if self._jacobian is not None:
            _first_call("jacobian", self._jacobian, lambda: self._given_jacobian(q, 0.0))
            self._check_jacobian(q, 0.0)
        for state in (q, self._displaced(q)) if self.periodic else ():
            self._check_time_dependence(state)

    def _check_time_dependence(self, q: NDArray) -> None:
        if self.omega is None:
            times = [0.0, *(0.773 * 1e3 ** np.arange(-4, 4))]  # the unit of time is unknown
            rates = np.array([self._rate_or_nan(q, t) for t in times])
            if (np.ptp(rates, axis=0) > 1e-12 * abs(rates[0])).any():
                raise InputError(
                    "`rate` depends on t, so give the drive's frequency as `omega`, or set "
                    "periodic=False. If it should not, mind the order of its arguments: "
                    "rate(q, t)."
                )
            return
        period = 2 * np.pi / self.omega
        first, second = (
            np.array([self._rate_or_nan(q, period * (turn + phase)) for phase in _PHASES])
            for turn in (0, 1)
        )
        allowed = _PERIODIC * np.ptp(first, axis=0) + 1e-9 * abs(first)
        if (abs(second - first) > allowed).any():
            raise InputError(
                f"`rate` does not repeat after the period 2π/omega = {period:.6g}. Give as `omega` "
                "the angular frequency of which all those in the drive are whole multiples. Mind "
                "the order of the arguments too: rate(q, t)."
            )

    def _check_jacobian(self, q: NDArray, t: float) -> None:
        """Raise if an entry is wrong both at q and beside it: at a kink, either slope is right."""
        rng = np.random.default_rng(self._jacobians_taken)
        columns = np.sort(rng.permutation(len(q))[:_CHECKED_COLUMNS])
        given, found, wrong = self._compared(q, t, columns)
        if wrong.any():
            wrong &= self._compared(self._displaced(q), t, columns)[2]
        if wrong.any():
            i, k = np.argwhere(wrong)[0]
            j = columns[k]
            raise InputError(
                f"`jacobian` disagrees with `rate`: at {_place(q, t)} its entry [{i}, {j}] is "
                f"{given[i, k]:.7g}, but the derivative of rate[{i}] with respect to q[{j}] is "
                f"{found[i, k]:.7g}. Correct it, or leave `jacobian` out."
            )

    def _compared(self, q: NDArray, t: float, columns: NDArray) -> tuple[NDArray, NDArray, NDArray]:
        """Return some given columns, their finite differences, and where the two disagree."""
        whole, found = self._given_jacobian(q, t), self._differences(q, t, columns)
        given = whole[:, columns].toarray()
        # An entry whose effect is lost among the other terms of its row cannot be checked.
        sizes = np.maximum(abs(q), abs(self._initial))
        hidden = 1e-9 * (abs(whole) @ sizes)[:, None] / np.where(sizes > 0, sizes, 1)[columns]
        allowed = _AGREEMENT * abs(found.values) + 100 * found.errors + hidden
        return given, found.values, abs(given - found.values) > allowed

    def _displaced(self, q: NDArray) -> NDArray:
        sizes = np.maximum(abs(q), abs(self._initial))
        fractions = np.random.default_rng(0).uniform(0.5, 1, len(q))
        return q + _DISPLACEMENT * fractions * np.where(sizes > 0, sizes, 1)


def _first_call[T](name: str, function: object, call: Callable[[], T]) -> T:
    if not callable(function):
        raise InputError(
            f"`{name}` must be a function of (q, t), not a {type(function).__name__}. "
            "For a constant, write `lambda q, t: …`."
        )
    try:
        return call()
    except InputError:
        raise
    except Exception as error:
        raise InputError(
            f"`{name}` raised {error!r} at the `initial` state. It is called as {name}(q, t), with "
            "the state first: SciPy's solve_ivp has the other order."
        ) from error


def _place(q: NDArray, t: float) -> str:
    return f"q = {np.array2string(q, precision=4, threshold=8, separator=', ')} and t = {t:.4g}"
