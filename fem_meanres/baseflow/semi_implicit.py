"""March a whole ensemble with one set of factors, and one residual for each member and step.

The time derivative is the mean of the backward differences of second and of third order, which is
A-stable, and has half the error of the former; it is known as BDF2OPT. Each step
extrapolates the last three states to q*, and takes one Newton step from there,

    (a M − J̄) (q − q*) = r(q*, t) − M dq*/dt,

with a Jacobian J̄ that is kept. So J̄ is implicit, and only the departure from it limits the step.
"""

import itertools
from collections import deque
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import reduce

import numpy as np
from numpy.typing import NDArray

from fem_meanres.algebra.halo import multiplier
from fem_meanres.algebra.lu import LU
from fem_meanres.algebra.pencil import SteadyPencil
from fem_meanres.algebra.space import norms
from fem_meanres.errors import ConvergenceError
from fem_meanres.systems.system import System

_DIFFERENCE = 5 / 3, -5 / 2, 1, -1 / 6  # the weights of the states in dt · dq/dt, the newest first
_EXTRAPOLATION = 3, -3, 1
_ROUGH = 0.5  # of a step's change: a correction this large means a period of under nine steps
_SPELL = 20  # steps in a row that may be rough, as after a sudden start
_FADING = 0.5  # of the last spell's largest correction: less is a fast mode that is dying out
_NOISE = 1e-12  # of the equations' terms: a correction this small is round-off
_HALVINGS = 6  # of a step that is too long, in search of one that is not

type Residuals = Callable[[NDArray, float], NDArray]
"""Those of a block of states at one time."""


@dataclass(frozen=True, eq=False)
class Past:
    """The latest states, the newest first, each a block with a column for each member."""

    states: tuple[NDArray, ...]
    t: float


class _UnstableError(ConvergenceError):
    def __init__(self, t: float, member: int) -> None:
        super().__init__(t, member)
        self.t, self.member = t, member


class SemiImplicit:
    """J̄ is taken at the state `about`, and serves best if that is the members' mean in time.

    Single-precision factors will do, unless the members' small differences are wanted: `precise`.
    """

    def __init__(self, system: System, about: NDArray, dt: float, precise: bool = False) -> None:
        self.system, self.about, self.dt, self._comm = system, about, dt, system.space.comm
        jacobian = system.mean_jacobian(about) if system.periodic else system.jacobian(about, 0.0)
        pencil, single = SteadyPencil(system.space, system.mass, jacobian), not system.small
        self._factors = LU(self._comm, pencil.rows(_DIFFERENCE[0] / dt), single and not precise)
        self._times_mass = multiplier(self._comm, system.mass)
        self._is_complex = np.iscomplexobj(jacobian) or np.iscomplexobj(system.mass)
        sizes = np.zeros(system.space.local_size) if system.flow else abs(about)
        self._terms = multiplier(self._comm, abs(jacobian))(sizes[:, None], False)

    def march(self, past: Past, residuals: Residuals | None = None) -> Iterator[Past]:
        """Yield one step after another. If they go unstable, raise with a step that does not.

        `residuals` take the place of the system's own, for members that are forced.
        """
        recent = deque([past], maxlen=4)  # the first of which lies before any trouble
        try:
            for step, now in enumerate(self._watched(past, residuals or self.residuals), 1):
                if step % _SPELL == 0:
                    recent.append(now)
                yield now
        except _UnstableError as trouble:
            raise ConvergenceError(self._advice(recent[0], trouble)) from None

    def march_linear(self, past: Past, residuals: Residuals) -> Iterator[Past]:
        """Likewise for perturbations of another symmetry than the flow's, which may be complex."""
        try:
            yield from self._watched(past, residuals)
        except _UnstableError as trouble:
            raise ConvergenceError(
                f"The time step {self.dt:.4g} is too long for these perturbations: they are "
                f"unstable by t = {trouble.t:.4g}. Try half of it."
            ) from None

    def _watched(self, past: Past, residuals: Residuals) -> Iterator[Past]:
        """Raise after a whole spell of rough steps, unless their corrections are fading."""
        start, floor = past.t, _NOISE * self.dt * self._sizes(self._terms)
        is_rough, peak, last_peak = np.True_, np.zeros(1), np.full(1, np.inf)
        for step in itertools.count(1):
            t = start + step * self.dt
            with np.errstate(all="ignore"):
                q, correction = self._next(past.states, t, residuals)
                # M weighs out the pressure of an incompressible flow, which jumps at any start.
                parts = self._times_mass(np.hstack([correction, q - past.states[0]]), False)
                mended, changed = np.hsplit(self._sizes(parts), 2)
            is_lost = ~np.isfinite(mended + changed)
            is_rough = is_rough & (mended > _ROUGH * changed + floor)
            peak = np.maximum(peak, mended)
            if step % _SPELL == 0:
                is_lost |= is_rough & (peak > _FADING * last_peak)
                is_rough, peak, last_peak = np.True_, np.zeros(1), peak
            if is_lost.any():
                raise _UnstableError(t, int(is_lost.any(axis=0).argmax()))
            yield (past := Past((q, *past.states[:2]), t))

    def _sizes(self, block: NDArray) -> NDArray:
        """Return a field's norm as one row. A small system's variables have units of their own."""
        space = self.system.space
        return space.gather(abs(block)) if self.system.small else norms(self._comm, block)[None]

    def _next(
        self, states: tuple[NDArray, ...], t: float, residuals: Residuals
    ) -> tuple[NDArray, NDArray]:
        """Return the states at t, and the correction that they took."""
        if len(states) < len(_EXTRAPOLATION):
            # The factors suit backward Euler over this share of a step. Carried on to the step's
            # end, that is a θ-method, whose two steps err at second order too.
            share = 1 / _DIFFERENCE[0]
            change = self._solve(residuals(states[0], t - (1 - share) * self.dt)) / share
            return states[0] + change, 0 * change
        guess = _combined(_EXTRAPOLATION, states)
        rate = _combined(_DIFFERENCE, (guess, *states))
        inertia = self._times_mass(rate / self.dt, False)
        correction = self._solve(residuals(guess, t) - inertia)
        return guess + correction, correction

    def residuals(self, states: NDArray, t: float) -> NDArray:
        return np.column_stack([self.system.residual(member, t) for member in states.T])

    def _solve(self, b: NDArray) -> NDArray:
        """If the matrix is real, two members share each of PETSc's complex columns."""
        if self._is_complex:
            return self._factors.solve(b)
        sizes = norms(self._comm, b)  # lest the round-off of one drown the other
        sizes[~(sizes > 0)] = 1
        padded = np.zeros((len(b), b.shape[1] + b.shape[1] % 2))
        padded[:, : b.shape[1]] = b / sizes
        solved = np.ascontiguousarray(self._factors.solve(padded.view(complex)))
        return solved.view(float)[:, : b.shape[1]] * sizes

    def _advice(self, before: Past, trouble: _UnstableError) -> str:
        """March the member that failed through that time again, with ever shorter steps."""
        start = replace(before, states=(before.states[0][:, [trouble.member]],))
        problem = f"The time step {self.dt:.4g} is too long: it is unstable by t = {trouble.t:.4g}."
        for halvings in range(1, _HALVINGS + 1):
            shorter = SemiImplicit(self.system, self.about, self.dt / 2**halvings)
            steps = 2 * round((trouble.t - start.t) / shorter.dt)  # and as long again
            try:
                deque(itertools.islice(shorter._watched(start, shorter.residuals), steps), maxlen=0)
            except _UnstableError:
                continue
            return f"{problem} Use {shorter.dt:.4g}, which was stable there, or less."
        return (
            f"{problem} So is {shorter.dt:.4g}, from shortly before. Try a shorter step from the "
            "start. Failing that, the equations blow up, or a constraint or a stiff term is too "
            'nonlinear for one Jacobian, and needs the scheme "implicit" of `trajectory`.'
        )


def _combined(weights: tuple[float, ...], states: tuple[NDArray, ...]) -> NDArray:
    return reduce(np.add, (weight * q for weight, q in zip(weights, states, strict=True)))
