"""Carry out a run's tasks, sum them up and publish them."""

import logging
import platform
import time
from functools import partial
from importlib.metadata import PackageNotFoundError, version
from pathlib import Path
from typing import Any

import dolfinx
from mpi4py import MPI
from petsc4py import PETSc
from slepc4py import SLEPc

from fem_meanres.errors import ConvergenceError
from fem_meanres.log import say
from fem_meanres.parallel import on_root
from fem_meanres.registry import KINDS
from fem_meanres.report import misses
from fem_meanres.report.digits import with_bar
from fem_meanres.report.gain_table import for_terminal
from fem_meanres.report.peaks import peak_lines
from fem_meanres.report.publish import publish
from fem_meanres.report.verdicts import region_of, verdict_of
from fem_meanres.results.bars import bar_of
from fem_meanres.results.records import FORMAT_VERSION
from fem_meanres.results.results import Results, least_stable, load
from fem_meanres.study.following import Sampling
from fem_meanres.study.sharing import share
from fem_meanres.study.stability import Stability
from fem_meanres.study.tasks import Task, Worker, tasks_of

_SMALL_ENERGY = 1e-3  # of the base flow's last harmonic, over its largest: 3 % in amplitude
_ROUND_OFF_ENERGY = 1e-20  # relative to the mean's: the square of what Newton's method leaves
_PACKAGES = "fem-meanres fenics-ufl fenics-basix mpi4py gmsh numpy scipy pyvista"


def conclude(
    world: MPI.Comm,
    folder: Path,
    worker: Worker,
    summary: dict[str, Any],
    times: dict[str, float],
    report: bool,
) -> Results:
    """Carry out the tasks and publish them. If some fail, publish the rest and then raise."""
    start, group, flow = time.perf_counter(), worker.store.comm, summary["base_flow"]
    omega = flow["omega"]
    if omega is None and worker.analysis.omega_ratios:  # the steady flow of a driven case
        omega = summary["case"]["inflow"]["omega"]
    tasks = tasks_of(worker.analysis, omega)
    sampling = worker.analysis.band and Sampling(worker, omega, bool(flow["omega"]))
    tasks += sampling.first_tasks() if sampling else []
    stability = Stability(worker, summary)
    done = list(zip(tasks, stability.beside(world, tasks, progress), strict=True))
    if sampling:
        carry_out = partial(share, world, group, work=worker, describe=progress)
        done = sampling.completed(world, done, stability.modes, carry_out)
    failures, entries = [], []
    for task, outcome in done:
        if isinstance(outcome, Exception):
            failures.append(f"{_label(task)}: {str(outcome) or type(outcome).__name__}")
            continue
        entries += [entry for entry in outcome if "failure" not in entry]
        failures += [
            f"{e['analysis']} at {_label(task)}: {e['failure']}" for e in outcome if "failure" in e
        ]
    entries.sort(
        key=lambda entry: (worker.analysis.kinds.index(entry["analysis"]), entry["omega"] or 0)
    )
    warnings = summary.get("warnings", []) + _warnings(flow) + stability.warnings(entries)
    for kind in worker.analysis.entries:
        warnings += kind.warnings(
            [e for e in entries if e["analysis"] == kind.name], summary["case"]
        )
    if sampling:
        summary = summary | {"curves": sampling.summary(entries)}
        warnings += sampling.warnings()
    times = times | {"analyses": time.perf_counter() - start}
    summary = header() | summary
    summary |= {
        "ranks": {"total": world.size, "per_frequency": group.size},
        "times": times | {"total": sum(times.values())},
        **stability.summary(entries),
        "warnings": warnings,
        "failures": failures,
        "analyses": entries,
    }
    summary["misses"] = misses.lines_of(summary)
    if table := for_terminal(summary):
        say(world, table)
    for line in peak_lines(summary):
        say(world, line)
    for warning in misses.notices_of(summary) + warnings:
        say(world, warning, logging.WARNING)
    on_root(world, lambda: publish(folder, summary, report))
    if failures:
        raise ConvergenceError(
            f"{len(failures)} of the analyses failed. The others are in {folder}, and a new "
            f"run there repeats only these. The first is {failures[0]}"
        )
    return load(folder)


def header() -> dict[str, Any]:
    """Return what every summary starts with."""
    versions = {"python": platform.python_version(), "dolfinx": dolfinx.__version__}
    for name, library in (("petsc", PETSc), ("slepc", SLEPc)):
        versions[name] = ".".join(map(str, library.Sys.getVersion()))
    for name in _PACKAGES.split():
        try:
            versions[name] = version(name)
        except PackageNotFoundError:
            versions[name] = "unknown"
    return {"format_version": FORMAT_VERSION, "versions": versions}


def _label(task: Task) -> str:
    if task.omega is None:
        return task.kinds[0]
    return f"ω = {task.omega:.6g}" if task.omega_ratio is None else f"ω/ω₀ = {task.omega_ratio:.6g}"


def progress(task: Task, entries: list[dict[str, Any]]) -> str:
    if KINDS[task.kinds[0]].is_spectrum:
        worst = least_stable(entry := entries[0])
        found = f"least stable {complex(*worst):.5g}" if worst else "no other mode found"
        return f"{_label(task)}: {verdict_of(entry)}, {found}; {region_of(entry)}"
    return f"{_label(task)}: {', '.join(map(_in_brief, entries))}"


def _in_brief(entry: dict[str, Any]) -> str:
    name = entry["analysis"]
    if "failure" in entry:
        return f"{name} failed"
    numbers = [
        with_bar(value, bar_of(entry)) if key == "gain" else f"{key} = {with_bar(value, None)}"
        for key, value in KINDS[name].quantities(entry).items()
    ]
    has_choice = entry["harmonics"] is not None and "solver" in entry
    solver = f" ({entry['solver']})" if has_choice else ""
    return f"{name} {' and '.join(numbers) or 'done'}{solver}"


def _warnings(flow: dict[str, Any]) -> list[str]:
    warnings, energies = [], flow.get("energies", [])
    largest = max(energies[1:], default=0)
    if largest and energies[-1] > max(_SMALL_ENERGY * largest, _ROUND_OFF_ENERGY * energies[0]):
        warnings.append(
            f"The base flow's last harmonic has {energies[-1] / largest:.1e} of the energy of its "
            "largest, so the series is cut short. Raise base_flow.harmonics."
        )
    return warnings
