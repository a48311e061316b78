"""Another code's flow, of which only a nonlinear time step is at hand."""

from collections.abc import Callable
from typing import Any

from mpi4py import MPI
from numpy.typing import ArrayLike, NDArray

from fem_meanres.algebra.matrices import Rows
from fem_meanres.errors import InputError
from fem_meanres.io.given_matrices import Matrix
from fem_meanres.systems.given import Function, GivenSystem, real_array

type Force = Callable[[float], NDArray]
type Step = Callable[[NDArray, Force, float, float], Any]


class StepperSystem(GivenSystem):
    """The real system M dq/dt = r(q, t) + force(t), for `statistical_flow` and its analyses.

    Every rank of `comm` calls the functions, with the whole state.

    Args:
        step: `step(q, force, t, dt)` returns the state at t + dt. `force` is a function of time,
            whose value is B f. The step must depend on nothing but these arguments.
        initial: The state at t = 0.
        jacobian: ∂r/∂q as a function of (q, t), dense or sparse. It gives the mean-flow resolvent,
            whose modes are the forcings that are tried. Without it, every input is tried.
        mass, input, output, input_weight, output_weight, comm: As for `OdeSystem`.
    """

    periodic = False

    def __init__(
        self,
        step: Step,
        initial: ArrayLike,
        *,
        jacobian: Function | None = None,
        mass: Matrix = None,
        input: Matrix = None,
        output: Matrix = None,
        input_weight: Matrix = None,
        output_weight: Matrix = None,
        comm: MPI.Comm = MPI.COMM_WORLD,
    ) -> None:
        if not callable(step):
            raise InputError("`step` must be a function of (q, force, t, dt).")
        if not (jacobian is None or callable(jacobian)):
            raise InputError("`jacobian` must be a function of (q, t).")
        ports = input, output, input_weight, output_weight
        super().__init__(initial, jacobian, mass, ports, comm)
        self._step, self.has_jacobian = step, jacobian is not None

    def advance(self, q: NDArray, force: Force, t: float, dt: float) -> NDArray:
        """Return the whole state at t + dt, from the whole state at t."""
        after = real_array("step", self._step(q.copy(), force, t, dt))
        if after.size != len(q):
            raise InputError(
                f"`step` must return the new state, {len(q)} numbers, and returned an array of "
                f"shape {after.shape}."
            )
        return after.ravel()

    def residual(self, q: NDArray, t: float) -> NDArray:
        raise InputError("A stepper has no residual. Find its base flow with `statistical_flow`.")

    def jacobian(self, q: NDArray, t: float) -> Rows:
        if not self.has_jacobian:
            raise InputError("This needs the stepper's `jacobian`. Give it one.")
        return self._given_jacobian(self._whole(q), t)[self.space.labels]
