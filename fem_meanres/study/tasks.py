"""The analyses of a run, each kept as a record so that it is never computed twice."""

import time
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

from fem_meanres.casefile.analysis_keys import STEADY_KINDS, Analysis
from fem_meanres.casefile.schema import Solver
from fem_meanres.errors import ConvergenceError
from fem_meanres.linear.linearisation import Linearisation
from fem_meanres.results.records import Store, digest
from fem_meanres.study.frequency import Frequency
from fem_meanres.study.spectra import spectrum_record
from fem_meanres.study.viewer import Viewer
from fem_meanres.transfers.marched import Stepper

# The keys of [analysis] on which each kind depends. A change to any other keeps its records.
_GAIN = ("modes", "discount")
_SVD = ("svd", "seed")
_PERIODIC = ("harmonics", "remove_phase_mode")
_MEAN = (*_GAIN, *_PERIODIC, "method", "steps")
_DEPENDS = {
    "mean-flow": (*_GAIN, *_SVD),
    "mean-jacobian": (*_GAIN, *_SVD),
    "mean": (*_MEAN, *_SVD, "probes"),
    "projection": (*_MEAN, "dimension", "basis"),
    "harmonic": (*_GAIN, *_SVD, *_PERIODIC),
    "cross": (*_GAIN, *_SVD, *_PERIODIC, "sideband"),
    "neumann": (*_GAIN, *_SVD, "harmonics"),
    "eigenvalues": ("eigenvalues", "shifts", "discount", "adjoint"),
    "floquet": ("eigenvalues", "shifts", "harmonics"),
}
# These only list the work. Every kind depends on a key that is named neither here nor above.
_LISTING = ("kinds", "omegas", "omega_ratios")
_UNASSIGNED = set(Analysis.model_fields).difference(_LISTING, *_DEPENDS.values())


@dataclass(frozen=True)
class Task:
    """Some kinds of analysis at one frequency, or a stability analysis at none."""

    kinds: tuple[str, ...]
    omega: float | None = None
    omega_ratio: float | None = None


def tasks_of(analysis: Analysis, base_omega: float | None) -> list[Task]:
    """List the work, with the frequencies that can share LU factors next to each other."""
    tasks = [Task((kind,)) for kind in analysis.kinds if kind not in analysis.resolvent_kinds]
    if kinds := tuple(kind for kind in _DEPENDS if kind in analysis.resolvent_kinds):
        unit = base_omega or 0
        gains = [Task(kinds, ratio * unit, ratio) for ratio in analysis.omega_ratios]
        gains += [Task(kinds, omega, omega / unit if unit else None) for omega in analysis.omegas]
        tasks += sorted(gains, key=_order)
    return tasks


def harmonics_needed(analysis: Analysis, flow_harmonics: int) -> int:
    """Return the N_h to linearise for. Marching takes J(t) at least to the flow's own order."""
    if not set(analysis.kinds) - set(STEADY_KINDS):
        return 0
    return max(analysis.harmonics, (flow_harmonics + 1) // 2 * (analysis.method == "marching"))


def numerics(solver: Solver) -> dict[str, Any]:
    """Return the keys of [solver] that results depend on. The others only lay the work out."""
    return solver.model_dump(exclude={"memory", "ranks_per_frequency"})


def _order(task: Task) -> tuple[float, float]:
    ratio = task.omega_ratio or 0
    return -round(abs(ratio - round(ratio)), 9), task.omega or 0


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

    @cached_property
    def lin(self) -> Linearisation:
        return self.linearise()

    def name(self, kind: str, task: Task) -> str:
        settings = self.analysis.model_dump(include={*_DEPENDS[kind], *_UNASSIGNED})
        if kind == "mean-jacobian":  # the mean is over more samples when more harmonics are needed
            settings["sampling"] = harmonics_needed(self.analysis, 0), self.analysis.method
        return f"{kind}-{digest(self.key, settings, numerics(self.solver), task.omega)}"

    def __call__(self, task: Task) -> list[dict[str, Any]]:
        """Return the task's entries for the summary. One that did not converge has a `failure`."""
        entries, frequency, mean = [], None, None
        for kind in task.kinds:
            name = self.name(kind, task)
            place = {"analysis": kind, "omega": task.omega, "omega_ratio": task.omega_ratio}
            record = self.store.get(name)
            is_compared = kind == "projection" and mean is not None
            if record is None or (is_compared and "basis_alignments" not in record.facts):
                lin, start = self.lin, time.perf_counter()
                options = self.analysis, self.solver, self.viewer
                if task.omega is None:
                    record = spectrum_record(kind, lin, *options)
                else:
                    frequency = frequency or Frequency(lin, task.omega, *options, self.stepper)
                    try:
                        record = frequency.record(kind, mean)
                    except ConvergenceError as error:
                        entries.append(place | {"failure": str(error)})
                        continue
                record.facts["seconds"] = time.perf_counter() - start
                self.store.put(name, record)
            mean = record if kind == "mean" else mean
            entries.append(place | record.facts | {"file": f"data/{name}.npz"})
        return entries
