"""Run a case, from its file to its results folder."""

import gc
import logging
import time
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from mpi4py import MPI

from fem_meanres.algebra.options import users_options
from fem_meanres.baseflow.flow import BaseFlow
from fem_meanres.casefile.loading import CaseSource, read_case, sweep_points
from fem_meanres.casefile.schema import Case
from fem_meanres.disk import expanded
from fem_meanres.equations.flow_system import FlowSystem
from fem_meanres.equations.setting import Setting
from fem_meanres.errors import ConvergenceError, InputError
from fem_meanres.linear.linearisation import Linearisation, linearise
from fem_meanres.log import say
from fem_meanres.parallel import group_of, in_step, on_root
from fem_meanres.report.publish import publish
from fem_meanres.results import outputs
from fem_meanres.results.folder import check_free, claimed
from fem_meanres.results.ledger import Ledger
from fem_meanres.results.records import Record, Store, digest
from fem_meanres.results.results import Results, followed, load
from fem_meanres.study.base_flows import BaseFlows, flow_of, flow_record
from fem_meanres.study.conclude import conclude, header
from fem_meanres.study.refusals import check_counts, check_poles
from fem_meanres.study.sizing import ranks_per_frequency, size_of
from fem_meanres.study.tasks import Worker, harmonics_needed, numerics, tasks_of
from fem_meanres.study.viewer import Viewer, describe_flow
from fem_meanres.systems.system import System

_NO_BOUNDARIES = """Only the built-in jet mesh brings its own boundaries, sponge and regions.
For any other, name its groups, as in:
  [boundaries]
  inlet = { type = "inlet", velocity = "jet" }  # or two formulas, such as [1, 0]
  outflow = { type = "outflow" }                # also "axis", "far-field", "wall" and "slip"
and if you want them, set sponge.region, input.region and output.region."""


def run(
    case: CaseSource,
    out: str | Path,
    settings: Mapping[str, Any] | None = None,
    *,
    comm: MPI.Comm = MPI.COMM_WORLD,
    report: bool = True,
) -> Results:
    """Run a case and return its results. Work that `out` already holds is not done again.

    Args:
        case: A built-in name, the path of a TOML file, or its contents as a mapping.
        out: The results folder.
        settings: Changes to the case, such as {"flow.reynolds": 500}.
        comm: The ranks that take part.
        report: Whether to write the fields, figures and page as well as the tables.
    """
    with in_step(comm):
        checked, folder = on_root(comm, lambda: read_case(case, settings)), expanded(out)
        if checked.sweep is not None:
            return _sweep(comm, checked, folder, report)
        check_free(comm, folder, outputs.of_analysis(checked.analysis, True, report))
        return _run(comm, admitted(comm, checked), folder, report)[0]


@dataclass(frozen=True, eq=False)
class Solution:
    """A case's equations and base flow."""

    system: System
    flow: BaseFlow
    _perturbations: System

    def linearise(self, harmonics: int = 2) -> Linearisation:
        """Linearise with the case's norms, regions and azimuthal wavenumber."""
        return linearise(self._perturbations, self.flow, harmonics)


def solve(
    case: CaseSource,
    settings: Mapping[str, Any] | None = None,
    *,
    out: str | Path | None = None,
    comm: MPI.Comm = MPI.COMM_WORLD,
) -> Solution:
    """Find a case's base flow and stop there. With `out`, keep and reuse it as `run` does."""
    with in_step(comm):
        setting = admitted(comm, on_root(comm, lambda: read_case(case, settings)))
        store = Store(comm, None if out is None else expanded(out) / "data")
        flows = BaseFlows(comm, setting, store)
        with users_options(comm, setting.case.solver.petsc_options):
            solution = Solution(flows.system, flows.flow, flows.system.perturbations())
    for warning in setting.warnings + flows.warnings():
        say(comm, warning, logging.WARNING)
    return solution


def admitted(comm: MPI.Comm, case: Case) -> Setting:
    """Make every check that needs no heavy work."""
    has_phase = case.base_flow.method == "self-sustained" and case.analysis.wavenumber == 0
    check_poles(case.analysis, has_phase)
    try:
        setting = on_root(comm, lambda: Setting(case))
    except InputError as error:
        if case.boundaries or not str(error).startswith("boundaries:"):
            raise
        raise InputError(f"{error}\n{_NO_BOUNDARIES}") from None
    ranks_per_frequency(comm, setting, 1)
    return setting


def contents_of(setting: Setting) -> list[object]:
    """Return all that decides a case's results, the contents of its files included."""
    keys = setting.case.model_dump() | {"solver": numerics(setting.case.solver)}
    return [keys, setting.fingerprint(), setting.snapshots_fingerprint]


def _check_discrete(system: FlowSystem) -> None:
    """Make the checks that need the elements."""
    analysis, rest = system.case.analysis, system.initial_state()
    if analysis.resolvent_kinds:
        check_counts(analysis, system.perturbations().ports(rest).inputs.size)
    if analysis.probes:
        try:
            Viewer(system, rest, analysis.probes)
        except InputError as error:
            raise InputError(f"analysis.probes: {error} Move it into the fluid.") from None


def _run(
    world: MPI.Comm,
    setting: Setting,
    folder: Path,
    report: bool,
    nearby: BaseFlows | None = None,
    pool: Path | None = None,
) -> tuple[Results, BaseFlows]:
    gc.collect()  # an earlier run's forms and matrices may be held by reference cycles
    start, case, store = time.perf_counter(), setting.case, Store(world, folder / "data", pool)
    analysis, resolved = case.analysis, case.model_dump()
    group_size = ranks_per_frequency(world, setting, max(1, len(tasks_of(analysis, 1))))
    flows = BaseFlows(world, setting, store, nearby)
    _check_discrete(flows.system)
    ports = [resolved["input"], resolved["output"], analysis.norm, analysis.wavenumber]
    key = digest(flows.key, ports)
    identity = digest(key, resolved["analysis"], numerics(case.solver))
    with claimed(world, folder, identity), users_options(world, case.solver.petsc_options):
        name = f"flow-{digest(key, analysis.probes)}"
        described = store.get(name) or store.put(name, _described(flows))
        _announce(world, described.facts)
        times = {"base_flow": time.perf_counter() - start}

        group, system, flow = world, flows.system, flows.flow
        if group_size < world.size:
            group = group_of(world, group_size)
            system = FlowSystem(group, setting)
            system.relax_towards(system.space.take(flows.system.space.gather(flows.reference)))
            flow = flow_of(system.space, flow_record(flow))
        perturbations = system.perturbations()
        harmonics = harmonics_needed(analysis, flow.harmonics)
        worker = Worker(
            key,
            analysis,
            case.solver,
            replace(store, comm=group),
            lambda: linearise(perturbations, flow, harmonics),
            Viewer(perturbations, flow.mean, analysis.probes),
        )
        summary = {
            "identity": identity,
            "case": resolved,
            "unknowns": size_of(setting, case.perturbations_swirl).unknowns,
            "mesh": {"cells": len(setting.mesh.cells), "cell_type": setting.mesh.cell_type},
            "base_flow": described.facts | {"file": f"data/{name}.npz"},
            "warnings": setting.warnings + flows.warnings(),
        }
        return conclude(world, folder, worker, summary, times, report), flows


def _described(flows: BaseFlows) -> Record:
    system, rest = flows.system, flows.system.initial_state()
    system.residual(rest, 0), system.jacobian(rest, 0)  # compiled before the clock starts
    start, flow = time.perf_counter(), flows.flow
    seconds = time.perf_counter() - start
    record = describe_flow(system, flow, flows.case.analysis.probes)
    count = 4 * flow.harmonics + 1
    times = 2 * np.pi / (flow.omega or 1) * np.arange(count) / count
    samples = [system.wall_forces(flow.at(t), t) for t in times]
    forces = {wall: np.mean([s[wall] for s in samples], axis=0).tolist() for wall in samples[0]}
    method = flows.case.base_flow.method if flow.omega else "steady"
    record.facts.update(method=method, seconds=seconds, forces=forces)
    return record


def _announce(comm: MPI.Comm, flow: dict[str, Any]) -> None:
    if flow["omega"]:
        energies = ", ".join(f"{energy:.2e}" for energy in flow["energies"])
        say(comm, f"The base flow has ω₀ = {flow['omega']:.6g}; energy by harmonic: {energies}")


def _sweep(comm: MPI.Comm, case: Case, folder: Path, report: bool) -> Results:
    assert case.sweep is not None
    points = {f"points/{n:03}": point for n, point in enumerate(sweep_points(case), 1)}
    check_free(comm, folder, outputs.of_sweep(report))
    for place, point in points.items():
        check_free(comm, folder / place, outputs.of_analysis(point.analysis, True, report))
    settings = [admitted(comm, point) for point in points.values()]
    for setting in {_discrete_part(setting): setting for setting in settings}.values():
        _check_discrete(FlowSystem(comm, setting))
    identity = digest(case.sweep.model_dump(), [contents_of(setting) for setting in settings])
    rows: list[dict[str, Any]] = []
    failures: list[str] = []
    with claimed(comm, folder, identity):
        flows, summary = None, None
        for place, value, setting in zip(points, case.sweep.values, settings, strict=True):
            say(comm, f"{case.sweep.key} = {value}")
            on_root(comm, partial(_note_point, folder, place))
            try:
                with in_step(comm):
                    pool = folder / "data"
                    results, flows = _run(comm, setting, folder / place, report, flows, pool)
            except ConvergenceError as error:
                failures.append(f"{case.sweep.key} = {value}: {error}")
                continue
            rows.append({"value": value, "folder": place} | _in_brief(results))
            summary = header() | {"identity": identity, "case": case.model_dump(), "sweep": rows}
            summary |= {
                "unknowns": results.summary["unknowns"],
                "base_flow": {"omega": None},
                "failures": failures,
                "analyses": [],
            }
            on_root(comm, partial(publish, folder, summary, False))
        if summary is not None:
            on_root(comm, partial(publish, folder, summary, report))
    if failures:
        raise ConvergenceError("\n".join([f"The other points are in {folder}, but:", *failures]))
    return load(folder)


def _note_point(folder: Path, place: str) -> None:
    Ledger(folder).add_point(place)


def _in_brief(results: Results) -> dict[str, Any]:
    """Return a sweep's row. Floquet exponents, if there are any, decide the stability."""
    spectra = {e["analysis"]: followed(e) for e in results.summary["analyses"] if "values" in e}
    growth, frequency = spectra.get("floquet", spectra.get("eigenvalues")) or (None, None)
    return {
        "base_omega": results.summary["base_flow"]["omega"],
        "growth_rate": growth,
        "frequency": frequency,
        "largest_gain": max((row["gain"] for row in results.gains), default=None),
    }


def _discrete_part(setting: Setting) -> str:
    """Return a digest of what `_check_discrete` looks at."""
    sections = setting.case.model_dump(include={"elements", "input", "analysis"})
    return digest(setting.fingerprint(), setting.compressible, sections)
