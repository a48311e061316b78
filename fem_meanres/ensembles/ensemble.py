"""Force a statistical flow window after window, with the members shared among groups of ranks."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
from mpi4py import MPI
from numpy.typing import NDArray

from fem_meanres.algebra.matrices import whole_matrix
from fem_meanres.baseflow.flow import BaseFlow
from fem_meanres.baseflow.marcher import after
from fem_meanres.baseflow.semi_implicit import Past
from fem_meanres.ensembles.books import (
    FINITE,
    LINEAR,
    Averages,
    Books,
    Goal,
    Order,
)
from fem_meanres.ensembles.copies import copies_of
from fem_meanres.ensembles.experiment import Answers, Experiment, Tones
from fem_meanres.errors import InputError
from fem_meanres.linear.linearisation import Linearisation
from fem_meanres.log import say
from fem_meanres.parallel import in_step, on_root
from fem_meanres.systems.devices import Devices
from fem_meanres.systems.system import System

type Saved = tuple[dict[str, Any], dict[str, NDArray]]
type Save = Callable[[Callable[[], Saved], bool], None]
"""It is handed a function that gives what to save, and whether that is the last."""

# The amplitudes are raised from next to nothing, since the units are unknown.
_FAINTEST, _ROUND_OFF, _FELT, _TRIES = 1e-30, 1e-15, 1e-8, 8
_BRIEF = 4  # steps


@dataclass(frozen=True, eq=False)
class Findings:
    averages: Averages
    facts: dict[str, Any]
    """How they came about, for the summary."""
    nonlinearity: float | None
    """The share by which small forcings may miss the linear response, if they were small."""


class Ensemble:
    """`basis` holds whole forcings, by entry, frequency and column, which `devices` follow."""

    def __init__(
        self,
        world: MPI.Comm,
        about: tuple[System, BaseFlow],
        lin: Linearisation,
        s: NDArray,
        basis: NDArray,
        devices: Devices | None,
    ) -> None:
        system, flow = about
        assert flow.statistics is not None
        self._world, self._space, self._statistics = world, flow.space, flow.statistics
        self._lin, self._s, self._dimension = lin, s, basis.shape[2]
        self._names = ["a mean-flow mode"] * self._dimension + (
            devices.actuators if devices else []
        )

        pushes = np.zeros((system.space.local_size, len(s), len(self._names)), complex)
        for k in range(len(s) if self._dimension else 0):
            pushes[:, k, : self._dimension] = lin.times("input", lin.inputs.take(basis[:, k]))
        if devices and devices.are_additive:
            pushes[:, :, self._dimension :] = devices.derivatives(flow.mean, 0.0).input[:, None]
        leaders = sorted(set(world.allgather(lin.comm.bcast(world.rank))))
        share = slice(leaders.index(lin.comm.bcast(world.rank)), None, len(leaders))
        self._experiment = Experiment(copies_of(system, flow, devices), pushes, share)
        self._is_linear, self._units = system.flow is not None, flow.statistics.units
        if self._is_linear:  # any size will do
            self._units = np.ones(system.space.size)

    def run(self, goal: Goal, saved: Saved | None, save: Save) -> Findings:
        """Go on from what was `saved`. The world's first rank alone has that, and calls `save`."""
        world, statistics = self._world, self._statistics
        start = saved and (saved[1]["states"], saved[0]["t"])
        states, t = world.bcast(start) or (statistics.states, statistics.duration)
        is_new = world.bcast(saved is None)
        amplitudes = self._first_amplitudes(self._past(states, t), goal) if is_new else np.zeros(0)
        lin = self._lin
        output = whole_matrix(lin.output, lin.outputs, lin.states)
        weight = whole_matrix(lin.output_weight, lin.outputs, lin.outputs)
        books = Books(
            statistics, goal, self._s, self._dimension, output, weight, self._units, amplitudes
        )
        if saved:
            books.restore(*saved)

        def state() -> Saved:
            facts, arrays = books.saved()
            return facts | {"t": t}, arrays | {"states": states}

        def review() -> str | None:
            outcome, worst = books.review()
            if books.windows:
                say(MPI.COMM_SELF, _progress(books, worst))
                save(state, outcome is not None)
            return outcome

        while (outcome := on_root(world, review)) is None:
            order = on_root(world, books.order)
            answers, states, t = self._window(self._past(states, t), order)
            on_root(world, partial(books.enter, order, answers))
        return on_root(world, partial(_findings, books, outcome, self._is_linear))

    def _past(self, states: NDArray, t: float) -> Past:
        return Past(tuple(self._space.take(q)[:, None] for q in states), t)

    def _window(self, past: Past, order: Order) -> tuple[Answers, NDArray, float]:
        """Return the whole answers, on the world's first rank, and where the flow has got to."""
        world, gather = self._world, self._space.gather
        with in_step(world):
            past = after(self._experiment.copies.marcher, past, order.gap)
            past, own = self._experiment.answers(
                past, order.tones, order.steps, self._statistics.pace
            )
        is_leader = self._space.comm.rank == 0
        parts = self._lin.states.gather(own.states.swapaxes(0, 1)).swapaxes(0, 1), own.readings
        sums = [np.ascontiguousarray(part * is_leader) for part in parts]
        for total in sums:
            world.Allreduce(MPI.IN_PLACE, total)
        # Round-off would take each group's copy of a chaotic flow its own way.
        states = world.bcast(np.array([gather(states[:, 0]) for states in past.states]))
        return Answers(*sums), states, past.t

    def _first_amplitudes(self, past: Past, goal: Goal) -> NDArray:
        """Return those at which a column's tones move the flow by the amount that is wanted.

        A finite amplitude is judged after a radian of the flow's own oscillation.
        """
        statistics, sizes = self._statistics, np.full(len(self._names), _FAINTEST)
        for _ in range(_TRIES):
            moved = self._moved(past, sizes, _BRIEF)
            sizes = sizes * LINEAR / 100 / np.maximum(moved, _ROUND_OFF)
            if (moved > _FELT).all():
                break
        else:
            raise InputError(
                f"Forcing by {self._names[moved.argmin()]} does not move the flow. Check its "
                "shape, and that a stepper applies its `force`."
            )
        if goal.is_finite:
            pace = statistics.pace or abs(self._s.imag).max() or np.inf
            steps = max(_BRIEF, round(1 / (pace * statistics.time_step)))
            sizes *= (goal.amplitude or FINITE) / self._moved(past, sizes, steps)
        return np.tile(sizes, (len(self._s), 1))

    def _moved(self, past: Past, sizes: NDArray, steps: int) -> NDArray:
        turns = np.random.default_rng(0).random((len(self._s), 1))
        amplitudes, combs = np.exp(2j * np.pi * turns) * sizes, np.zeros(len(self._s), int)
        tones = Tones(1j * self._s.imag, amplitudes, combs, 2)
        with in_step(self._world):
            units = self._lin.states.take(self._units)
            own = self._experiment.departures(past, tones, steps, units)
        return np.max(self._world.allgather(own), axis=0)


def _progress(books: Books, worst: float) -> str:
    dt = books.statistics.time_step
    bar = f"; the worst bar is {100 * worst:.3g} %" if np.isfinite(worst) else ""
    return (
        f"[{books.marched * dt:.4g} of at most {books.goal.budget * dt:.4g}] "
        f"{books.batches.windows} windows of {books.steps * dt:.4g}{bar}"
    )


def _findings(books: Books, outcome: str, is_linear: bool) -> Findings:
    dt = books.statistics.time_step
    facts = {
        "outcome": outcome,
        "windows": books.batches.windows,
        "window": books.steps * dt,
        "duration": books.marched * dt,
        "members": books.tones().members().shape[1],
        "amplitude": books.goal.amplitude or FINITE if books.is_finite else None,
    }
    nonlinearity = 0.0 if is_linear else None if books.is_finite else books.furthest**2
    return Findings(books.averages(), facts, nonlinearity)
