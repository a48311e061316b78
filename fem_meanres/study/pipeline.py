"""The one path from a model to its results folder, for a case and for a user's own equations."""

import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, Protocol

from mpi4py import MPI

from fem_meanres.algebra.options import users_options
from fem_meanres.baseflow.flow import BaseFlow
from fem_meanres.casefile.analysis_keys import Analysis
from fem_meanres.casefile.schema import Solver
from fem_meanres.estimates.gauge import Gauge
from fem_meanres.kinds import Kind
from fem_meanres.linear.linearisation import Linearisation
from fem_meanres.log import say
from fem_meanres.report.verdicts import statistics_in_words
from fem_meanres.results.folder import claimed
from fem_meanres.results.records import Record, Store, digest
from fem_meanres.results.results import Results
from fem_meanres.study.averaging import averaged
from fem_meanres.study.conclude import conclude
from fem_meanres.study.tasks import Worker, numerics, tasks_of
from fem_meanres.study.viewer import Viewer
from fem_meanres.systems.system import System
from fem_meanres.transfers.marched import Stepper


@dataclass(frozen=True)
class Copy:
    """A model as one group of ranks holds it. It is linearised only if a record is missing."""

    group: MPI.Comm
    linearise: Callable[[], Linearisation]
    viewer: Viewer | None
    stepper: Stepper | None = None
    gauges: Sequence[Gauge] = ()
    """For the errors that the linearisation cannot show: those of its mesh and base flow."""
    about: tuple[System, BaseFlow] | None = None
    """What it linearises, unless it is only matrices."""


class Model(Protocol):
    """What is analysed. Making one raises every refusal, and writes nothing."""

    analysis: Analysis
    solver: Solver
    case: dict[str, Any]
    """Its keys, as the summary holds them."""
    key: str
    """Names its linearisation."""
    flow_key: str | None
    """Names the description of its base flow, if it has one."""
    ensemble_key: object = None
    """Names a statistical flow with its ports and devices, however long it was marched."""
    stage: str
    """What the summary calls the time before the analyses."""

    def described(self) -> Record:
        """Return its base flow, for people to look at."""

    def copy(self) -> Copy: ...

    def further_key(self, kind: Kind) -> object:
        """Return what a kind's records depend on, besides the linearisation and its keys."""

    def summary(self, flow: dict[str, Any]) -> dict[str, Any]:
        """Return its part of the summary, around the facts of its base flow."""


def carry_out(store: Store, folder: Path, model: Model, start: float, report: bool) -> Results:
    """Claim the folder, record the base flow, analyse and publish. `start` began the clock."""
    world = store.comm
    identity = identity_of(model)
    with claimed(world, folder, identity), users_options(world, model.solver.petsc_options):
        flow = recorded_flow(store, model)
        times = {model.stage: time.perf_counter() - start}
        worker = worker_of(store, model)
        summary = {"identity": identity, "case": model.case} | model.summary(flow)
        if flow.get("statistics") and any(kind.can_average for kind in model.analysis.entries):
            start = time.perf_counter()
            summary = _with_ensemble(store, model, worker, summary)
            times["ensemble"] = time.perf_counter() - start
        return conclude(world, folder, worker, summary, times, report)


def _with_ensemble(
    store: Store, model: Model, worker: Worker, summary: dict[str, Any]
) -> dict[str, Any]:
    """Give the worker the mean response at every frequency, and note how it was found."""
    unit = model.case.get("inflow", {}).get("omega")
    omegas = [task.omega for task in tasks_of(model.analysis, unit) if task.omega is not None]
    found = averaged(store, model.ensemble_key, worker.about, worker.lin, model.analysis, omegas)
    warnings = found.warnings(summary["base_flow"]["statistics"]["time_step"])
    worker.averaged = found
    return summary | {
        "ensemble": found.findings.facts,
        "warnings": summary.get("warnings", []) + warnings,
    }


def identity_of(model: Model) -> str:
    devices = [model.case[key] for key in ("actuators", "sensors") if model.case.get(key)]
    return digest(model.key, model.case["analysis"], numerics(model.solver), *devices)


def worker_of(store: Store, model: Model) -> Worker:
    copy = model.copy()
    return Worker(
        model.key,
        model.analysis,
        model.solver,
        replace(store, comm=copy.group),
        copy.linearise,
        copy.viewer,
        copy.stepper,
        copy.gauges,
        copy.about,
        {kind.name: model.further_key(kind) for kind in model.analysis.entries},
    )


def recorded_flow(store: Store, model: Model) -> dict[str, Any]:
    if model.flow_key is None:
        return {}
    name = f"flow-{model.flow_key}"
    flow = (store.get(name) or store.put(name, model.described())).facts
    if omega := flow["omega"]:
        energies = ", ".join(f"{energy:.2e}" for energy in flow["energies"])
        say(store.comm, f"The base flow has ω₀ = {omega:.6g}; energy by harmonic: {energies}")
    if statistics := flow.get("statistics"):
        say(store.comm, " ".join(statistics_in_words(statistics)))
    return flow | {"file": f"data/{name}.npz"}
