"""A case with no sweep, as a model to analyse."""

import gc
import time
from pathlib import Path
from typing import Any

import numpy as np
from mpi4py import MPI

from fem_meanres.casefile.schema import Case
from fem_meanres.curves.sampling import FIRST_PIECES
from fem_meanres.equations.flow_system import FlowSystem
from fem_meanres.equations.setting import Setting
from fem_meanres.errors import InputError
from fem_meanres.estimates.flow_harmonics import FlowHarmonicsGauge
from fem_meanres.estimates.flow_sampling import FlowSamplingGauge
from fem_meanres.estimates.gauge import Gauge
from fem_meanres.estimates.mesh_gauge import MeshGauge
from fem_meanres.kinds import Kind
from fem_meanres.linear.linearisation import Linearisation
from fem_meanres.parallel import group_of, on_root
from fem_meanres.registry import BOUNDARY_TYPES
from fem_meanres.results.paths import without_folders
from fem_meanres.results.records import Record, Store, digest
from fem_meanres.results.results import Results
from fem_meanres.solvers.factors import cache_of
from fem_meanres.study.base_flows import BaseFlows, flow_of, flow_record
from fem_meanres.study.linearising import linearised
from fem_meanres.study.pipeline import Copy, Model, carry_out
from fem_meanres.study.refusals import check_counts, check_offer
from fem_meanres.study.sizing import (
    holds_mesh_estimate,
    mesh_estimate_memory,
    ranks_per_frequency,
    size_of,
)
from fem_meanres.study.tasks import numerics, tasks_of
from fem_meanres.study.viewer import Viewer, describe_flow

_NO_BOUNDARIES = """Only the built-in jet mesh brings its own boundaries, sponge and regions.
For any other, name its groups, as in:
  [boundaries]
  inlet = { type = "inlet", velocity = "jet" }  # or two formulas, such as [1, 0]
  outflow = { type = "outflow" }
and if you want them, set sponge.region, input.region and output.region."""


def admitted(comm: MPI.Comm, case: Case) -> Setting:
    """Make every check that needs no heavy work."""
    check_offer(case.analysis, case.offer)
    try:
        setting = on_root(comm, lambda: Setting(case))
    except InputError as error:
        if case.boundaries or not str(error).startswith("boundaries:"):
            raise
        types = ", ".join(f'"{name}"' for name in BOUNDARY_TYPES.names())
        raise InputError(f"{error}\n{_NO_BOUNDARIES}\nThe types are {types}.") from None
    try:
        ranks_per_frequency(comm, setting, 1)
    except InputError:
        if case.mesh.adapt or not case.analysis.needs_whole_jacobian:
            raise
        setting = setting.without_estimates()
        ranks_per_frequency(comm, setting, 1)
    return setting


def contents_of(setting: Setting) -> list[object]:
    """Return all that decides a case's results, the contents of its files included."""
    keys = setting.case.model_dump() | {"solver": numerics(setting.case.solver)}
    return [without_folders(keys), setting.fingerprint(), setting.snapshots_fingerprint]


def check_discrete(system: FlowSystem) -> None:
    """Make the checks that need the elements."""
    analysis, rest = system.case.analysis, system.initial_state()
    if any(kind.counts for kind in analysis.entries):
        check_counts(analysis, system.perturbations().ports(rest).inputs.size)
    _ = system.devices
    if analysis.probes:
        try:
            Viewer(system, rest, analysis.probes)
        except InputError as error:
            raise InputError(f"analysis.probes: {error} Move it into the fluid.") from None


def run_single(
    world: MPI.Comm,
    setting: Setting,
    folder: Path,
    report: bool,
    nearby: BaseFlows | None = None,
    pool: Path | None = None,
) -> tuple[Results, BaseFlows]:
    """Run one case. A sweep gives it a `nearby` flow to start from, and a `pool` of records."""
    gc.collect()  # an earlier run's forms and matrices may be held by reference cycles
    start, store = time.perf_counter(), Store(world, folder / "data", pool)
    model = CaseModel(setting, store, nearby)
    return carry_out(store, folder, model, start, report), model.flows


class CaseModel(Model):
    stage = "base_flow"

    def __init__(self, setting: Setting, store: Store, nearby: BaseFlows | None) -> None:
        self._world, self._setting, case = store.comm, setting, setting.case
        self.analysis, self.solver, self.case = case.analysis, case.solver, case.model_dump()
        tasks = max(1, len(tasks_of(case.analysis, 1)) + FIRST_PIECES * bool(case.analysis.band))
        if case.statistical and any(kind.can_average for kind in case.analysis.entries):
            tasks = self._world.size  # the groups share the members
        self._group_size = ranks_per_frequency(self._world, setting, tasks)
        self._has_room = holds_mesh_estimate(self._world, setting, self._group_size)
        self.flows = BaseFlows(self._world, setting, store, nearby)
        check_discrete(self.flows.system)
        ports: tuple = self.case["input"], self.case["output"], case.analysis.norm
        ports += case.analysis.wave, case.analysis.parity
        linearised = digest(self.flows.key, ports)
        self.key = digest(linearised, self._of_mesh_estimate())
        self.flow_key = digest(linearised, case.analysis.probes)
        devices = [list(self.case[section].items()) for section in ("actuators", "sensors")]
        self.ensemble_key = self.flows.marching_key, ports, devices

    def _of_mesh_estimate(self) -> list[bool]:
        """Return what changes the mesh's bar in a record, although the gain stays."""
        case = self._setting.case
        is_relative = case.base_flow.method == "self-sustained" and bool(case.analysis.omega_ratios)
        return [case.mesh.adapt, is_relative]

    def further_key(self, kind: Kind) -> object:
        sections = (self.case[section] for section in ("actuators", "sensors"))
        return [list(section.items()) for section in sections] if kind.uses_devices else None

    def described(self) -> Record:
        return _described(self.flows)

    def copy(self) -> Copy:
        flows = self.flows
        group, system, flow = self._world, flows.system, flows.flow
        if self._group_size < self._world.size:
            group = group_of(self._world, self._group_size)
            system = FlowSystem(group, self._setting)
            system.relax_towards(system.space.take(flows.system.space.gather(flows.reference)))
            flow = flow_of(system.space, flow_record(flow))
        linear = (kind for kind in self.analysis.entries if not kind.uses_equations)
        perturbations = system.perturbations(any(kind.uses_devices for kind in linear))
        viewer = Viewer(perturbations, flow.mean, self.analysis.probes)
        gauges: list[Gauge] = [MeshGauge(system, perturbations, flow, self._has_room)]
        if flow.omega:
            is_by_ratio = bool(self.analysis.omega_ratios)
            gauges.insert(0, FlowHarmonicsGauge(system, perturbations, flow, is_by_ratio))
        if flow.statistics:
            gauges.append(FlowSamplingGauge(perturbations, flow))

        def linearise() -> Linearisation:
            lin = linearised(perturbations, flow, self.analysis)
            cache_of(lin).reserved = mesh_estimate_memory(self._setting) * self._has_room
            return lin

        return Copy(group, linearise, viewer, None, gauges, (perturbations, flow))

    def summary(self, flow: dict[str, Any]) -> dict[str, Any]:
        setting = self._setting
        return {
            "unknowns": size_of(setting, setting.case.perturbations_swirl).unknowns,
            "mesh": {"cells": len(setting.mesh.cells), "cell_type": setting.mesh.cell_type},
            "base_flow": flow,
            "warnings": setting.warnings + self.flows.warnings(),
        }


def _described(flows: BaseFlows) -> Record:
    system, rest = flows.system, flows.system.initial_state()
    system.residual(rest, 0), system.jacobian(rest, 0)  # compiled before the clock starts
    start, flow = time.perf_counter(), flows.flow
    seconds = time.perf_counter() - start
    record = describe_flow(system, flow, flows.case.analysis.probes)
    count = 4 * flow.harmonics + 1  # instants: the mean of a quartic in the state is then exact
    times = 2 * np.pi / (flow.omega or 1) * np.arange(count) / count
    samples = [system.wall_forces(flow.at(t), t) for t in times]
    forces = {wall: np.mean([s[wall] for s in samples], axis=0).tolist() for wall in samples[0]}
    if flow.statistics:
        forces = {}  # those of the mean flow lack the fluctuations' stress
    method = flows.case.base_flow.method if flow.omega or flow.statistics else "steady"
    record.facts.update(method=method, seconds=seconds, forces=forces)
    return record
