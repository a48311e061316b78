"""The analyses of a run, each kept as a record so that it is never computed twice."""

import math
import time
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

from fem_meanres.algebra.memory import GB, available
from fem_meanres.baseflow.flow import BaseFlow
from fem_meanres.casefile.analysis_keys import Analysis, every_kind
from fem_meanres.casefile.schema import Solver
from fem_meanres.errors import ConvergenceError, InputError
from fem_meanres.estimates.gauge import Gauge
from fem_meanres.estimates.mesh_gauge import MeshGauge
from fem_meanres.kinds import Kind
from fem_meanres.linear.linearisation import Linearisation, has_phase_mode
from fem_meanres.registry import KINDS
from fem_meanres.results.records import Record, Store, digest
from fem_meanres.results.summaries import check_entry
from fem_meanres.study.averaging import Averaged
from fem_meanres.study.context import Context
from fem_meanres.study.frequency import Frequency
from fem_meanres.study.viewer import Viewer
from fem_meanres.systems.system import System
from fem_meanres.transfers.marched import Stepper

_LISTING = {"kinds", "omegas", "omega_ratios", "stability"}  # keys that only list the work
_MORE_MEMORY = 1.2  # what is free varies by less than this from one run to the next
_RATIO_DIGITS = 9  # ratios that differ by a whole number, to round-off, share their factors


@dataclass(frozen=True)
class Task:
    """Some kinds of analysis at one frequency, or one kind that needs none."""

    kinds: tuple[str, ...]
    omega: float | None = None
    omega_ratio: float | None = None


def tasks_of(analysis: Analysis, base_omega: float | None) -> list[Task]:
    """List the work, but for the frequencies of a band."""
    tasks = [Task((kind,)) for kind in analysis.kinds if kind not in analysis.frequency_kinds]
    if analysis.frequency_kinds:
        tasks += tasks_at(analysis.listed, analysis, base_omega)
    return tasks


def tasks_at(frequencies: list[float], analysis: Analysis, base_omega: float | None) -> list[Task]:
    """They are in the case's unit. Those that can share LU factors come next to each other."""
    kinds, unit = tuple(analysis.frequency_kinds), base_omega or 0
    if analysis.omega_ratios:
        tasks = [Task(kinds, ratio * unit, ratio) for ratio in frequencies]
    else:
        tasks = [Task(kinds, omega, omega / unit if unit else None) for omega in frequencies]
    return sorted(tasks, key=_order)


def numerics(solver: Solver) -> dict[str, Any]:
    """Return the keys of [solver] that results depend on. The others only lay the work out."""
    return solver.model_dump(exclude={"memory", "ranks_per_frequency"})


def family(ratio: float) -> float:
    """Return a key that sorts together the values of ω/ω₀ which share their LU factors."""
    return -round(abs(ratio - round(ratio)), _RATIO_DIGITS)


def _order(task: Task) -> tuple[float, float]:
    return family(task.omega_ratio or 0), task.omega or 0


def _keys_of(kind: Kind) -> set[str]:
    """Return the keys on which a kind's records depend. A change to any other keeps them."""
    common = set(Analysis.model_fields) - _LISTING
    unclaimed = common.difference(*(other.depends or () for other in every_kind()))
    return {
        *(common if kind.depends is None else kind.depends),
        *unclaimed,
        *kind.keys.model_fields,
    }


@dataclass
class Worker:
    """Carries out tasks on one group of ranks. `key` names the linearisation."""

    key: str
    analysis: Analysis
    solver: Solver
    store: Store
    linearise: Callable[[], Linearisation]
    viewer: Viewer | None = None
    stepper: Stepper | None = None
    gauges: Sequence[Gauge] = ()
    about: tuple[System, BaseFlow] | None = None
    further_keys: Mapping[str, object] = field(default_factory=dict)
    """What else the records of a kind depend on, by its name."""
    averaged: Averaged | None = None

    def __post_init__(self) -> None:
        comm = self.store.comm
        self._memory = comm.size * (self.solver.memory or available(comm) / GB)

    @cached_property
    def lin(self) -> Linearisation:
        return self.linearise()

    @property
    def has_phase_mode(self) -> bool:
        """As the linearisation would say, which need not be made for it."""
        if self.about is None:
            return self.lin.phase_mode is not None
        return has_phase_mode(*self.about)

    def name(self, kind: Kind, task: Task) -> str:
        keys = self.analysis.model_dump(include=_keys_of(kind)), kind.also_depends(self.analysis)
        key = self.key, self.further_keys.get(kind.name)
        if self.averaged and kind.can_average:
            key = self.key, [self.averaged.key, "mean-flow" in self.analysis.kinds]
        return f"{kind.name}-{digest(key, keys, numerics(self.solver), task.omega)}"

    def __call__(self, task: Task) -> list[dict[str, Any]]:
        """Return the task's entries for the summary. One that did not converge has a `failure`."""
        entries, context = [], None
        earlier: dict[str, Record] = {}
        for kind in (KINDS[name] for name in task.kinds):
            name = self.name(kind, task)
            place = {"analysis": kind.name, "omega": task.omega, "omega_ratio": task.omega_ratio}
            file = {"file": f"data/{name}.npz"}
            record = self.store.get(name)
            if (
                record is None
                or self._has_more_room(record)
                or not kind.is_complete(record, earlier)
            ):
                context = context or self._context(task, earlier)
                try:
                    record = _computed(kind, context)
                except ConvergenceError as error:
                    if task.omega is None:  # the task has no other kind to go on with
                        raise
                    entries.append(place | {"failure": str(error)})
                    continue
                if any("memory" in doubt for doubt in record.facts.get("doubts", {}).values()):
                    record.facts["short_of_memory"] = self._memory
                _check_shape(place | record.facts | file)
                self.store.put(name, record)
            earlier[kind.name] = record
            entries.append(place | record.facts | file)
        return entries

    def _has_more_room(self, record: Record) -> bool:
        """Return whether a record was cut short by memory, and the group now has more."""
        doubt = record.facts.get("doubts", {}).get(MeshGauge.source)
        if any(isinstance(gauge, MeshGauge) and gauge.can_lift(doubt) for gauge in self.gauges):
            return True
        margin = 1 if self.solver.memory else _MORE_MEMORY
        return self._memory > margin * record.facts.get("short_of_memory", math.inf)

    def _prepare_gauges(self) -> None:
        """They take Newton steps on the base flow, which would not fit beside a Hill operator."""
        analysis = self.analysis
        is_gauged = not self.averaged or {"mean-flow", "transfer"} & set(analysis.kinds)
        if analysis.errors and analysis.barred_kinds and self.stepper is None and is_gauged:
            for gauge in self.gauges:
                gauge.prepare()

    def _context(self, task: Task, earlier: dict[str, Record]) -> Context:
        if task.omega is not None:
            self._prepare_gauges()
        parts = self.lin, self.analysis, self.solver, self.viewer, self.stepper, earlier
        if task.omega is None:
            return Context(*parts, about=self.about)
        return Frequency(*parts, task.omega, self.gauges, about=self.about, averaged=self.averaged)


def _computed(kind: Kind, context: Context) -> Record:
    start, record = time.perf_counter(), context.record(kind)
    usual = {
        "harmonics": context.analysis.fixed_harmonics if kind.needs_period else None,
        "modes": 0,
    }
    return Record(usual | record.facts | {"seconds": time.perf_counter() - start}, record.arrays)


def _check_shape(entry: dict[str, Any]) -> None:
    """Keep a record out of the folder if it would stop the folder from loading."""
    try:
        check_entry(entry, entry["analysis"])
    except ValueError as error:
        raise InputError(f"A record lacks the `facts` that its kind declares: {error}.") from None
