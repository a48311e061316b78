"""Guess the limit cycle of a small ODE, by integrating it until a state nearly recurs.

The integrator chooses its own steps and each variable is measured by its own range, so neither the
period nor any unit need be known.
"""

from collections.abc import Iterator
from typing import Any

import numpy as np
import scipy.linalg
from numpy.typing import NDArray
from scipy.integrate import solve_ivp
from scipy.optimize import brentq

from fem_meanres.algebra.space import joined
from fem_meanres.baseflow.flow import BaseFlow
from fem_meanres.errors import ConvergenceError
from fem_meanres.systems.system import System

_ACCURACY = 1e-7  # of the integration, which only serves as Newton's guess
_FIRST_STRETCH = 30  # times the fastest time scale at the start; each later one is twice as long
_MOST_CALLS = 300_000  # of the rate: thousands of periods, after which nothing is going to settle
_MOST_STRETCHES = 40
_NEAR = 0.02  # of each variable's range: how closely a state must recur
_FAR = 0.4  # in the same measure: another part of the loop
_SETTLED = 1e-3  # how much better several loops must close than fewer, to count as one period
_AT_REST = 1e-5  # a range this small, relative to the variable's size, is the integrator's noise
_LINEAR = 0.01  # the share of the nonlinear terms in a kick that counts as small


def can_integrate(system: System) -> bool:
    """Tell whether a system is small and free of constraints."""
    if not system.small:
        return False
    mass = system.space.gather(system.mass.toarray())
    for axis in (1, 0):  # the rank must not depend on the units of the rows or of the columns
        largest = abs(mass).max(axis=axis, keepdims=True)
        mass = mass / np.where(largest > 0, largest, 1)
    return bool(np.linalg.matrix_rank(mass) == len(mass))


def kicked(system: System, steady: NDArray, shape: NDArray) -> NDArray:
    """Return a steady state displaced along `shape`, by nearly the most that is still linear."""
    space = system.space
    at_rest, jacobian = system.residual(steady, 0.0), system.jacobian(steady, 0.0)
    whole = joined(space.comm, shape)
    slope, terms = jacobian @ whole, abs(jacobian) @ abs(whole)
    # Start from a tenth of the steady state, or of 1 if that is at the origin.
    size = 0.1 * abs(space.gather(steady)).max(initial=1) / abs(whole).max()
    for _ in range(20):
        excess = abs(system.residual(steady + size * shape, 0.0) - at_rest - size * slope)
        if space.gather((excess <= _LINEAR * size * terms) | (terms == 0)).all():
            break
        size /= 10
    return steady + size * shape


def off_rest(system: System, q: NDArray) -> NDArray:
    """Return q, or if nothing moves there, a state beside it along the least stable mode."""
    if system.space.gather(system.residual(q, 0.0)).any():
        return q
    values, vectors = np.linalg.eig(_Explicit(system).jacobian(0, system.space.gather(q)))
    mode = vectors[:, values.real.argmax()]
    return kicked(system, q, system.space.take(mode.real + mode.imag))


def recurrences(system: System, start: NDArray, harmonics: int) -> Iterator[BaseFlow]:
    """Integrate from a state, and yield the last loop each time the trajectory nearly closes."""
    ode, q = _Explicit(system), system.space.gather(start)
    fastest = abs(np.linalg.eigvals(ode.jacobian(0, q))).max() or 1
    duration = _FIRST_STRETCH / fastest
    sizes = abs(q) + abs(ode.rate(0, q)) / fastest
    for _ in range(_MOST_STRETCHES):
        if not sizes.any():
            break
        sizes = np.where(sizes > 0, sizes, sizes[sizes > 0].min())
        path = ode.integrate(q, duration, sizes)
        late = path.y[:, path.t >= duration / 2]
        ranges, q = np.ptp(late, axis=1), path.y[:, -1]
        sizes = np.maximum(abs(late).max(axis=1), _ACCURACY * sizes)
        is_moving = ranges > _AT_REST * sizes
        if not is_moving.any() and np.linalg.eigvals(ode.jacobian(0, q)).real.max() < 0:
            break
        weights = np.divide(1, ranges, out=np.zeros(len(q)), where=is_moving)
        if (period := _return_time(path, weights, ode.rate(0, q))) is not None:
            count = 8 * harmonics + 32
            loop = path.sol(duration + period * (np.arange(count) / count - 1))
            series = np.fft.rfft(system.space.take(loop).T, axis=0, norm="forward")
            coefficients = np.ascontiguousarray(series[: harmonics + 1])
            yield BaseFlow(system.space, coefficients, 2 * np.pi / period, self_sustained=True)
        duration *= 2
    raise ConvergenceError("The trajectory came to rest, or drifts without oscillating.")


def _return_time(path: Any, weights: NDArray, velocity: NDArray) -> float | None:
    """Return how long ago the path last passed close to its end, heading the same way."""
    end, normal = path.y[:, -1], weights**2 * velocity

    def height(t: float) -> float:
        return float(normal @ (path.sol(t) - end))

    nearest_miss = np.inf
    heights = normal @ (path.y[:, :-1] - end[:, None])
    for step in np.flatnonzero((heights[:-1] < 0) & (heights[1:] >= 0))[::-1]:
        before, after = path.t[step : step + 2]
        if not height(before) < 0 <= height(after):  # the interpolant differs by round-off
            continue
        t = brentq(height, before, after, xtol=1e-6 * (after - before))
        if abs(weights[:, None] * (path.y[:, step:] - end[:, None])).max() < _FAR:
            continue  # it has not been round yet
        distance = abs(weights * (path.sol(t) - end)).max()
        if distance < _NEAR:
            # A transient that alternates from loop to loop looks for long like a doubled period.
            return float(path.t[-1] - t) if distance < _SETTLED * nearest_miss else None
        if distance < _FAR:
            nearest_miss = min(nearest_miss, distance)
    return None


class _Explicit:
    """dq/dt = M⁻¹ r(q) on whole vectors, which every rank integrates alike."""

    def __init__(self, system: System) -> None:
        self._system, self._space, self._calls = system, system.space, 0
        self._inverse_mass = scipy.linalg.inv(system.space.gather(system.mass.toarray()))

    def rate(self, t: float, q: NDArray) -> NDArray:
        self._calls += 1
        if self._calls > _MOST_CALLS:
            raise ConvergenceError("The trajectory did not settle on a periodic orbit.")
        residual = self._space.gather(self._system.residual(self._space.take(q), 0.0))
        if not (abs(residual) < 1e150).all():
            raise ConvergenceError("The trajectory blew up, or left the domain of `rate`.")
        return self._inverse_mass @ residual

    def jacobian(self, t: float, q: NDArray) -> NDArray:
        rows = self._system.jacobian(self._space.take(q), 0.0)
        return self._inverse_mass @ self._space.gather(rows.toarray())

    def integrate(self, q: NDArray, duration: float, sizes: NDArray) -> Any:
        tolerances = {"rtol": _ACCURACY, "atol": 0.01 * _ACCURACY * sizes}
        path = solve_ivp(self.rate, (0, duration), q, "LSODA", dense_output=True, **tolerances)
        if not path.success:
            raise ConvergenceError("The trajectory blew up, or is too rough to integrate.")
        return path
