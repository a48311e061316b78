"""What every resolvent shares, and the two that need only one LU."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from functools import cached_property, partial

import numpy as np
from mpi4py import MPI
from numpy.typing import NDArray

from fem_meanres.algebra.lu import LU
from fem_meanres.algebra.matrices import rows_of
from fem_meanres.algebra.pencil import SteadyPencil
from fem_meanres.algebra.space import Space, norms
from fem_meanres.errors import ConvergenceError, InputError
from fem_meanres.linear.linearisation import Linearisation
from fem_meanres.linear.pencils import mean_flow_pencil, mean_jacobian_pencil
from fem_meanres.linear.sidebands import Harmonics
from fem_meanres.solvers.effort import Effort

_CHECKED_SOLVES = 2  # each way; the factors do not change, so the first solves vouch for all
_LARGEST_RESIDUAL = 1e-5  # an LU leaves 1e-12 or so, unless the matrix is all but singular


class Resolvent(ABC):
    """The `Transfer` C (…)⁻¹ B of a linearisation at s = discount + iω."""

    effort: Effort
    is_cheap = False
    forced = observed = range(1)
    """The sidebands n that a forcing has, and those that a response has."""

    def __init__(self, linearisation: Linearisation, omega: float, discount: float = 0.0) -> None:
        if np.iscomplexobj([omega, discount]) or not np.isfinite([omega, discount]).all():
            raise InputError(
                f"`omega` and `discount` must be real numbers, not {omega} and {discount}. "
                "The operator is taken at s = discount + i·omega."
            )
        self.linearisation, self.comm = linearisation, linearisation.comm
        self.omega, self.s = omega, complex(discount, omega)

    def __repr__(self) -> str:
        return f"<{type(self).__name__.lstrip('_')}: {', '.join(self._settings())}>"

    def _settings(self) -> list[str]:
        """Return what a repr shows. It asks nothing of other ranks, as `inputs` does at first."""
        discount = [f"discount {self.s.real:.5g}"] if self.s.real else []
        return [f"ω = {self.omega:.5g}", *discount]

    @cached_property
    def inputs(self) -> Space:
        return self.linearisation.inputs.stacked(len(self.forced))

    @cached_property
    def outputs(self) -> Space:
        return self.linearisation.outputs.stacked(len(self.observed))

    @abstractmethod
    def invert(self, b: NDArray, adjoint: bool) -> NDArray:
        """Apply the operator that stands between C and B."""

    def apply(self, forcings: NDArray) -> NDArray:
        """Return R f for a vector or for each column of a block."""
        return self._through("input", forcings, "output", False)

    def apply_adjoint(self, responses: NDArray) -> NDArray:
        """Return Rᴴ y, the conjugate transpose with no weights."""
        return self._through("output", responses, "input", True)

    def _through(self, first: str, x: NDArray, last: str, adjoint: bool) -> NDArray:
        times = partial(self.linearisation.times, adjoint=adjoint)
        block = self._each(partial(times, first), self._block_of(x, adjoint))
        y = self._each(partial(times, last), self.invert(block, adjoint))
        return y[:, 0] if np.ndim(x) == 1 else y

    def _block_of(self, x: NDArray, adjoint: bool = False) -> NDArray:
        """Check a vector or block of forcings, or of responses, and return it as a block."""
        x, rows = np.asarray(x), (self.outputs if adjoint else self.inputs).local_size
        if self.comm.allreduce(x.ndim not in (1, 2) or len(x) != rows or 0 in x.shape[1:]):
            raise InputError(
                f"Expected {rows} rows on this rank, a column for each vector, and got "
                f"an array of shape {x.shape}."
            )
        return x[:, None] if x.ndim == 1 else x

    def _each(self, action: Callable[[NDArray], NDArray], x: NDArray) -> NDArray:
        parts = [action(part) for part in np.split(x, len(self.forced))]
        return np.concatenate(parts) if len(parts) > 1 else parts[0]

    def loosened(self, factor: float) -> AbstractContextManager[None]:
        """Let iterative solves stop at `factor` times their tolerance, for a while."""
        return nullcontext()

    def keep_states(self) -> None:
        """From now on remember what is solved for, so that `states` need not solve again."""
        return

    def states(self, b: NDArray, adjoint: bool) -> Harmonics | None:
        """Return what `invert` finds, at every sideband. None means that it cannot be had."""
        return None

    @property
    def window(self) -> range:
        """The sidebands that `answers` gives."""
        return range(1)

    def answers(self, b: Harmonics, adjoint: bool) -> Harmonics:
        """Return the states that right-hand sides at any sidebands of the window bring about."""
        raise InputError(f"{self!r} gives no transfer function. Use a `MeanResolvent`.")

    def about_mean_flow(self) -> "MeanFlowResolvent":
        return MeanFlowResolvent(self.linearisation, self.omega, discount=self.s.real)

    def input_scale(self) -> NDArray:
        diagonal = self.linearisation.input_weight.getDiagonal().array.real
        return np.tile(diagonal**0.5, len(self.forced))[:, None]

    def weigh_input(self, forcings: NDArray) -> NDArray:
        """Return M_f f."""
        return self._each(partial(self.linearisation.times, "input_weight"), forcings)

    def weigh_output(self, responses: NDArray) -> NDArray:
        """Return M_y y."""
        return self._each(partial(self.linearisation.times, "output_weight"), responses)

    def unweigh_input(self, forcings: NDArray) -> NDArray:
        """Return M_f⁻¹ f."""
        return self._each(self.input_factors.solve, forcings)

    @property
    def input_factors(self) -> LU:
        """Those of M_f, for one harmonic."""
        lin = self.linearisation
        return lin.remembered("weight", None, lambda: LU(self.comm, rows_of(lin.input_weight)))


class MeanFlowResolvent(Resolvent):
    """C (sM − J(Q̄))⁻¹ B: the resolvent of the equations linearised about the mean flow."""

    is_cheap = True

    def __init__(
        self, linearisation: Linearisation, omega: float, *, discount: float = 0.0
    ) -> None:
        super().__init__(linearisation, omega, discount)
        self.effort, self._checked = Effort("direct"), {False: 0, True: 0}

    @cached_property
    def pencil(self) -> SteadyPencil:
        return mean_flow_pencil(self.linearisation)

    @cached_property
    def _factors(self) -> LU:
        try:
            return LU(self.comm, self.pencil.rows(self.s))
        except ConvergenceError as error:
            raise ConvergenceError(
                f"{error} If s = {self.s:.6g} is an eigenvalue, move it or add a discount."
            ) from None

    def invert(self, b: NDArray, adjoint: bool) -> NDArray:
        x, residual = self._factors.solve(b, adjoint), 0.0
        if self._checked[adjoint] < _CHECKED_SOLVES:
            residual = self._residual(b, x, adjoint)
            if not residual < _LARGEST_RESIDUAL:
                raise ConvergenceError(
                    f"The resolvent at s = {self.s:.6g} is too close to singular: its LU leaves a "
                    f"relative residual of {residual:.1e}. Move the frequency or add a discount."
                )
            self._checked[adjoint] += 1
        self.effort.add(b.shape[1], 0, residual)
        return x

    def states(self, b: NDArray, adjoint: bool) -> Harmonics:
        return {0: self._factors.solve(b, adjoint)}

    def answers(self, b: Harmonics, adjoint: bool) -> Harmonics:
        return {0: self.invert(b[0].astype(complex), adjoint)}

    def _residual(self, b: NDArray, x: NDArray, adjoint: bool) -> float:
        """Return the relative residual: the balanced one, if the plain one may be round-off."""
        left = b - self.pencil.multiply(self.s, x, adjoint)
        if (plain := _largest_ratio(self.comm, left, b)) < _LARGEST_RESIDUAL:
            return plain
        weights = self.pencil.rates.scales.of_equations(adjoint)
        return _largest_ratio(self.comm, weights * left, weights * b)


def _largest_ratio(comm: MPI.Comm, above: NDArray, below: NDArray) -> float:
    return float(np.max(norms(comm, above) / np.maximum(norms(comm, below), 1e-300)))


class MeanJacobianResolvent(MeanFlowResolvent):
    """C (sM − Ĵ₀)⁻¹ B: the resolvent of the mean Jacobian.

    It equals the mean-flow resolvent when the equations are quadratic.
    """

    @cached_property
    def pencil(self) -> SteadyPencil:
        return mean_jacobian_pencil(self.linearisation)


def refuse_pole(self_sustained: bool, ratio: float, discount: float) -> None:
    """Raise if ω/ω₀ lies on a pole of a self-sustained flow's resolvents."""
    if self_sustained and discount == 0 and abs(ratio - round(ratio)) < 1e-6:
        raise InputError(
            f"ω/ω₀ = {ratio:g} is a pole: a self-sustained flow's phase drifts without bound when "
            "forced at a multiple of its frequency. Move the frequency, give a `discount`, or set "
            "`remove_phase_mode`."
        )
