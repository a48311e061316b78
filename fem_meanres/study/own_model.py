"""Run a case's analyses on a user's own equations or matrices."""

import logging
import time
import uuid
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from types import NoneType
from typing import Any

import numpy as np
from mpi4py import MPI

from fem_meanres.algebra.matrices import rows_of
from fem_meanres.baseflow.flow import BaseFlow
from fem_meanres.casefile.analysis_keys import Analysis, Offer, analysis_model
from fem_meanres.casefile.loading import checked
from fem_meanres.casefile.schema import Solver
from fem_meanres.disk import expanded
from fem_meanres.errors import InputError
from fem_meanres.estimates.flow_harmonics import FlowHarmonicsGauge
from fem_meanres.estimates.flow_sampling import FlowSamplingGauge
from fem_meanres.estimates.gauge import Gauge
from fem_meanres.kinds import Kind
from fem_meanres.linear.linearisation import Linearisation, has_phase_mode
from fem_meanres.log import say
from fem_meanres.parallel import in_step
from fem_meanres.results import outputs
from fem_meanres.results.folder import check_free
from fem_meanres.results.records import Record, Store, digest
from fem_meanres.results.results import Results
from fem_meanres.study.fingerprints import fingerprint, when_forced
from fem_meanres.study.linearising import linearised
from fem_meanres.study.pipeline import Copy, Model, carry_out
from fem_meanres.study.refusals import check_counts, check_offer
from fem_meanres.study.viewer import Viewer, describe_flow
from fem_meanres.systems.devices import Vectors
from fem_meanres.systems.forms import FormSystem
from fem_meanres.systems.system import System
from fem_meanres.transfers.marched import Stepper
from fem_meanres.transfers.transfer_function import devices_for, require_both

_OF_CASE_FILES = {"norm", "wavenumber", "spanwise", "parity"}


def analyse(
    model: System | Linearisation,
    out: str | Path,
    analysis: Mapping[str, Any],
    *,
    flow: BaseFlow | None = None,
    solver: Mapping[str, Any] | None = None,
    stepper: Stepper | None = None,
    actuators: Vectors | None = None,
    sensors: Vectors | None = None,
    comm: MPI.Comm | None = None,
    report: bool = True,
) -> Results:
    """Run a case's analyses on your own equations or matrices, and write the same results.

    Args:
        model: A system, together with `flow`, or a linearisation.
        out: The results folder.
        analysis: The keys of a case's [analysis] section, except `norm` and those of symmetry.
        flow: The system's base flow.
        solver: The keys of a case's [solver] section, except `ranks_per_frequency`.
        stepper: Your time stepper, as for `SteppedResolvent`, to serve the projection method.
        actuators, sensors: Whole vectors by name, as for `transfer_function`.
        comm: If groups of ranks each hold a copy of the model, all of their ranks. The groups
            then share the frequencies.
        report: Whether to write the fields, figures and page as well as the tables.
    """
    start, folder = time.perf_counter(), expanded(out)
    group = _comm_of(model)
    world = group if comm is None else comm
    with in_step(world):
        options = checked(analysis_model(), analysis, "analysis.")
        settings = checked(Solver, solver or {}, "solver.")
        if not isinstance(flow, NoneType if isinstance(model, Linearisation) else BaseFlow):
            raise InputError("Give a system with its `flow`, or a linearisation without one.")
        _check_keys(options, settings)
        _check_offer(options, model, flow, stepper)
    check_free(world, folder, outputs.of_analysis(options, isinstance(model, FormSystem), report))
    with in_step(world):
        own = _OwnModel(model, flow, options, settings, stepper, (actuators, sensors))
    # Groups may differ in round-off.
    own.key, own.flow_key, own.salt = world.bcast((own.key, own.flow_key, own.salt))
    own.ensemble_key = world.bcast(own.ensemble_key)
    with in_step(world):
        return carry_out(Store(world, folder / "data"), folder, own, start, report)


class _OwnModel(Model):
    stage = "preparation"

    def __init__(
        self,
        model: System | Linearisation,
        flow: BaseFlow | None,
        analysis: Analysis,
        solver: Solver,
        stepper: Stepper | None,
        devices: tuple[Vectors | None, Vectors | None],
    ) -> None:
        self.analysis, self.solver, self._stepper = analysis, solver, stepper
        self.case = {
            "analysis": analysis.model_dump(exclude=_OF_CASE_FILES),
            "solver": solver.model_dump(),
        }
        self._group = _comm_of(model)
        self._lin, self._flow, self._viewer = _prepared(model, flow, analysis)
        self._lin = _with_devices(self._lin, analysis, *devices)
        self._about = None if isinstance(model, Linearisation) or not flow else (model, flow)
        _check_against(self._lin, analysis, stepper)
        if self._about and self._about[1].statistics:
            _check_averaged(self._about[0], self._lin, analysis, stepper)
        self._gauges: list[Gauge] = []
        if flow is not None and flow.omega and not isinstance(model, Linearisation):
            self._gauges = [FlowHarmonicsGauge(model, model, flow, bool(analysis.omega_ratios))]
        self._warnings: list[str] = []
        if self._about and (statistics := self._about[1].statistics):
            self._gauges = [FlowSamplingGauge(*self._about)]
            self._warnings = statistics.warnings("its `budget`")
        # What a stepper computes cannot be told from outside, so its results are never reused.
        self.salt = str(uuid.uuid4())
        salt = None if stepper is None else self.salt
        # A ratio to a self-sustained ω₀ errs with it, so its bar is not that of the same ω.
        is_relative = bool(flow and flow.self_sustained and analysis.omega_ratios)
        self.key = digest(fingerprint(self._lin, self._flow, self._viewer), salt, is_relative)
        self.flow_key = None if self._flow is None else digest(self.key, self._flow.facts)
        if self._about and self._about[1].statistics:
            self.ensemble_key = self.key, when_forced(*self._about)

    def further_key(self, kind: Kind) -> object:
        """Nor can the equations' second derivatives."""
        return self.salt if kind.uses_equations else None

    def described(self) -> Record:
        assert self._flow is not None
        return self._flow

    def copy(self) -> Copy:
        parts = self._viewer, self._stepper, self._gauges, self._about
        return Copy(self._group, lambda: self._lin, *parts)

    def summary(self, flow: dict[str, Any]) -> dict[str, Any]:
        flow = flow or {"omega": self._lin.omega}
        return {"unknowns": self._lin.states.size, "base_flow": flow, "warnings": self._warnings}


def _comm_of(model: System | Linearisation) -> MPI.Comm:
    if isinstance(model, Linearisation):
        return model.comm
    if not hasattr(model, "space"):
        raise InputError(
            f"`model` must be a system or a linearisation, and is a {type(model).__name__}. "
            "`from_matrices` makes a linearisation, and `run` takes a case."
        )
    return model.space.comm


def _prepared(
    model: System | Linearisation, flow: BaseFlow | None, options: Analysis
) -> tuple[Linearisation, Record | None, Viewer | None]:
    """Return the linearisation and, as far as the model has them, its base flow and fields."""
    if isinstance(model, Linearisation):
        return model, None, None
    assert flow is not None
    lin = linearised(model, flow, options)
    described = describe_flow(model, flow, options.probes)
    viewer = Viewer(model, flow.mean, options.probes) if isinstance(model, FormSystem) else None
    return lin, described, viewer


def _with_devices(
    lin: Linearisation, analysis: Analysis, actuators: Vectors | None, sensors: Vectors | None
) -> Linearisation:
    if not any(kind.uses_devices for kind in analysis.entries):
        if actuators is not None or sensors is not None:
            ignored = (
                'These analyses ignore `actuators` and `sensors`, which need the kind "transfer".'
            )
            say(lin.comm, ignored, logging.WARNING)
        return lin
    devices = devices_for(lin, actuators, sensors)
    if "transfer" in analysis.kinds:
        require_both(devices)
    return replace(lin, devices=devices)


def _check_keys(options: Analysis, solver: Solver) -> None:
    if given := options.model_fields_set & _OF_CASE_FILES:
        raise InputError(
            f"analysis.{min(given)} belongs to case files. Your own model brings its own."
        )
    if solver.ranks_per_frequency is not None:
        raise InputError("solver.ranks_per_frequency belongs to case files. Pass `comm` instead.")


def _check_offer(
    options: Analysis, model: System | Linearisation, flow: BaseFlow | None, stepper: Stepper | None
) -> None:
    if isinstance(model, Linearisation):
        omega, has_phase = model.omega, model.phase_mode is not None
    else:
        assert flow is not None
        omega, has_phase = flow.omega, has_phase_mode(model, flow)
    offer = Offer(
        period=omega is not None,
        phase_mode=has_phase,
        mesh=isinstance(model, FormSystem),
        adjoint=stepper is None,
        equations=flow is not None and flow.residual is not None,
        self_sustained=has_phase,
        time_step=flow.statistics.time_step if flow and flow.statistics else None,
        jacobian=isinstance(model, Linearisation) or model.has_jacobian,
        for_a_period="give a periodic flow, or one from `statistical_flow`",
    )
    check_offer(options, offer, omega)


def _check_against(lin: Linearisation, options: Analysis, stepper: Stepper | None) -> None:
    lin.check_assembled()
    check_counts(options, lin.inputs.size)
    has_spectrum = any(kind.needs_period and not kind.needs_frequency for kind in options.entries)
    is_fixed = options.harmonics != "auto" or has_spectrum
    if lin.omega and options.needs_hill(has_stepper=stepper is not None):
        try:
            lin.require(options.fixed_harmonics if is_fixed else 0)
        except InputError as error:
            raise InputError(f"analysis.harmonics: {error}") from None


def _check_averaged(
    system: System, lin: Linearisation, options: Analysis, stepper: Stepper | None
) -> None:
    if stepper is not None:
        raise InputError("A statistical flow is marched by its own system. Drop `stepper`.")
    are_real = lin.devices is None or lin.devices.are_real
    if lin.comm.allreduce(np.iscomplexobj(rows_of(lin.input)) or not are_real):
        raise InputError("A flow that is marched takes a real `input`, `actuators` and `sensors`.")
    if options.gain_kinds and not system.has_jacobian and lin.inputs.size > options.dimension:
        raise InputError(
            f"With no `jacobian` to choose forcings by, each of the {lin.inputs.size} inputs is "
            "tried. Raise analysis.dimension to that, or give a `jacobian`, or a narrower `input`."
        )
