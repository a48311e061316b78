"""Run a case's analyses on a user's own equations or matrices."""

import time
import uuid
from collections.abc import Mapping
from pathlib import Path
from types import NoneType
from typing import Any

from mpi4py import MPI

from fem_meanres.algebra.options import users_options
from fem_meanres.baseflow.flow import BaseFlow
from fem_meanres.casefile.analysis_keys import STEADY_KINDS, Analysis
from fem_meanres.casefile.loading import checked
from fem_meanres.casefile.schema import Solver
from fem_meanres.disk import expanded
from fem_meanres.errors import InputError
from fem_meanres.linear.linearisation import Linearisation, linearise
from fem_meanres.parallel import in_step
from fem_meanres.results import outputs
from fem_meanres.results.folder import check_free, claimed
from fem_meanres.results.records import Record, Store, digest
from fem_meanres.results.results import Results
from fem_meanres.study.conclude import conclude
from fem_meanres.study.fingerprints import fingerprint
from fem_meanres.study.refusals import check_counts, check_poles
from fem_meanres.study.tasks import Worker, harmonics_needed, numerics
from fem_meanres.study.viewer import Viewer, describe_flow
from fem_meanres.systems.forms import FormSystem
from fem_meanres.systems.system import System
from fem_meanres.transfers.marched import Stepper


def analyse(
    model: System | Linearisation,
    out: str | Path,
    analysis: Mapping[str, Any],
    *,
    flow: BaseFlow | None = None,
    solver: Mapping[str, Any] | None = None,
    stepper: Stepper | None = None,
    comm: MPI.Comm | None = None,
    report: bool = True,
) -> Results:
    """Run a case's analyses on your own equations or matrices, and write the same results.

    Args:
        model: A system, together with `flow`, or a linearisation.
        out: The results folder.
        analysis: The keys of a case's [analysis] section, except `norm` and `wavenumber`.
        flow: The system's base flow.
        solver: The keys of a case's [solver] section, except `ranks_per_frequency`.
        stepper: Your time stepper, as for `SteppedResolvent`, to serve the projection method.
        comm: If groups of ranks each hold a copy of the model, all of their ranks. The groups
            then share the frequencies.
        report: Whether to write the fields, figures and page as well as the tables.
    """
    start, folder = time.perf_counter(), expanded(out)
    group = _comm_of(model)
    world = group if comm is None else comm
    with in_step(world):
        options = checked(Analysis, analysis, "analysis.")
        settings = checked(Solver, solver or {}, "solver.")
        if not isinstance(flow, NoneType if isinstance(model, Linearisation) else BaseFlow):
            raise InputError("Give a system with its `flow`, or a linearisation without one.")
        _check_options(options, settings, model, flow, stepper)
    check_free(world, folder, outputs.of_analysis(options, isinstance(model, FormSystem), report))
    with in_step(world):
        lin, described, viewer = _prepared(model, flow, options)
        _check_against(lin, options, stepper)
        # What a stepper computes cannot be told from outside, so its results are never reused.
        salt = None if stepper is None else str(uuid.uuid4())
        key = digest(fingerprint(lin, described, viewer), salt)
    key = world.bcast(key)
    case = {
        "analysis": options.model_dump(exclude={"norm", "wavenumber"}),
        "solver": settings.model_dump(),
    }
    identity = digest(key, case["analysis"], numerics(settings))
    with (
        in_step(world),
        claimed(world, folder, identity),
        users_options(world, settings.petsc_options),
    ):
        facts: dict[str, Any] = {"omega": lin.omega}
        if described is not None:
            name = world.bcast(f"flow-{digest(key, described.facts)}")
            Store(world, folder / "data").put(name, described)
            facts = described.facts | {"file": f"data/{name}.npz"}
        summary = {
            "identity": identity,
            "case": case,
            "unknowns": lin.states.size,
            "base_flow": facts,
        }
        store = Store(group, folder / "data")
        worker = Worker(key, options, settings, store, lambda: lin, viewer, stepper)
        times = {"preparation": time.perf_counter() - start}
        return conclude(world, folder, worker, summary, times, report)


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
    lin = linearise(model, flow, harmonics_needed(options, flow.harmonics))
    described = describe_flow(model, flow, options.probes)
    viewer = Viewer(model, flow.mean, options.probes) if isinstance(model, FormSystem) else None
    return lin, described, viewer


def _check_options(
    options: Analysis,
    solver: Solver,
    model: System | Linearisation,
    flow: BaseFlow | None,
    stepper: Stepper | None,
) -> None:
    omega = model.omega if flow is None else flow.omega
    if given := options.model_fields_set & {"norm", "wavenumber"}:
        raise InputError(
            f"analysis.{min(given)} belongs to case files. Your own model brings its own."
        )
    if solver.ranks_per_frequency is not None:
        raise InputError("solver.ranks_per_frequency belongs to case files. Pass `comm` instead.")
    if omega is None and (options.omega_ratios or set(options.kinds) - set(STEADY_KINDS)):
        raise InputError(f"analysis: a steady flow has only the kinds {STEADY_KINDS}, at `omegas`.")
    if options.probes and not isinstance(model, FormSystem):
        raise InputError("analysis.probes needs a mesh, and this model has none.")
    if stepper is not None and set(options.kinds) - {"projection", *STEADY_KINDS}:
        raise InputError('analysis.kinds: a stepper has no adjoint. Ask for "projection".')


def _check_against(lin: Linearisation, options: Analysis, stepper: Stepper | None) -> None:
    lin.check_assembled()
    check_counts(options, lin.inputs.size)
    check_poles(options, lin.phase_mode is not None, lin.omega)
    if options.remove_phase_mode and lin.phase_mode is None:
        raise InputError("analysis.remove_phase_mode: only a self-sustained flow has a phase mode.")
    on_hill = set(options.kinds) - set(STEADY_KINDS)
    if on_hill - {"projection", "mean"} or (on_hill and options.method == "hill" and not stepper):
        try:
            lin.require(options.harmonics)
        except InputError as error:
            raise InputError(f"analysis.harmonics: {error}") from None
