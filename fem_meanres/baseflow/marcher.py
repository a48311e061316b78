"""March forced members side by side, be it with our scheme or with a user's stepper."""

import itertools
from collections.abc import Callable, Iterator
from functools import lru_cache, partial
from typing import Protocol

import numpy as np
from numpy.typing import NDArray

from fem_meanres.baseflow.semi_implicit import Past, SemiImplicit
from fem_meanres.errors import ConvergenceError, InputError
from fem_meanres.systems.devices import Devices
from fem_meanres.systems.stepper import StepperSystem
from fem_meanres.systems.system import System

type Push = Callable[[float], tuple[NDArray, NDArray]]
"""At a time, what is added to r and the actuators' inputs, each with a column for each member."""

_STAGES = 8  # times in a step at which a stepper may ask for the force, and find it remembered


class Marcher(Protocol):
    def march(self, past: Past, push: Push | None = None) -> Iterator[Past]:
        """Yield one step after another. A change to the states that it yields carries on."""


def marcher_of(
    system: System, about: NDArray, dt: float, devices: Devices | None = None
) -> Marcher:
    """`about` is a state near the members' own. `devices` take the inputs of a push."""
    if isinstance(system, StepperSystem):
        return _Theirs(system, dt)
    return _Ours(SemiImplicit(system, about, dt, precise=True), devices)


def after(marcher: Marcher, past: Past, steps: int) -> Past:
    return next(itertools.islice(marcher.march(past), steps - 1, None)) if steps else past


class _Ours(Marcher):
    def __init__(self, scheme: SemiImplicit, devices: Devices | None) -> None:
        self._scheme, self._devices = scheme, devices

    def march(self, past: Past, push: Push | None = None) -> Iterator[Past]:
        return self._scheme.march(past, None if push is None else partial(self._residuals, push))

    def _residuals(self, push: Push, states: NDArray, t: float) -> NDArray:
        forces, inputs = push(t)
        if self._devices is None or self._devices.are_additive:
            return forces + self._scheme.residuals(states, t)
        devices, system = self._devices, self._scheme.system
        return forces + np.column_stack(
            [
                devices.residual(q, t, u) if u.any() else system.residual(q, t)
                for q, u in zip(states.T, inputs.T, strict=True)
            ]
        )


class _Theirs(Marcher):
    def __init__(self, system: StepperSystem, dt: float) -> None:
        self._system, self._dt, space = system, dt, system.space
        self._whole = space.gather if space.comm.size > 1 else np.asarray
        start = space.gather(system.initial_state())
        first, second = (system.advance(start, lambda _: 0 * start, 0.0, dt) for _ in range(2))
        if not np.array_equal(first, second, equal_nan=True):
            raise InputError(
                "`step` gave two answers to the same arguments, so forced members cannot be "
                "compared. Keep any history in q, and seed any noise by the time, as in "
                "np.random.default_rng([seed, round(t / dt)])."
            )

    def march(self, past: Past, push: Push | None = None) -> Iterator[Past]:
        system, dt, states = self._system, self._dt, past.states[0]
        none = np.zeros((system.space.size, states.shape[1]))

        @lru_cache(_STAGES)
        def forces(t: float) -> NDArray:
            return none if push is None else self._whole(push(t)[0])

        def force_on(member: int, t: float) -> NDArray:
            return forces(t)[:, member].copy()

        pushes = [partial(force_on, member) for member in range(states.shape[1])]
        for step in itertools.count():
            t, members = past.t + step * dt, self._whole(states).T
            whole = np.array(
                [system.advance(q, force, t, dt) for q, force in zip(members, pushes, strict=True)]
            )
            if not np.isfinite(whole).all():
                raise ConvergenceError(
                    f"`step` returned NaN or infinity at t = {t:.5g}. Shorten the time step."
                )
            states = system.space.take(whole.T)
            yield Past((states,), past.t + (step + 1) * dt)
