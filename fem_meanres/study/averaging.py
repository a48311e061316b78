"""Run the ensemble that a statistical flow's analyses need, before their frequencies are shared."""

import hashlib
import math
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.linalg
from mpi4py import MPI
from numpy.typing import NDArray

from fem_meanres.algebra.matrices import whole_matrix
from fem_meanres.analyses.svd import svd
from fem_meanres.baseflow.flow_statistics import Statistics
from fem_meanres.casefile.analysis_keys import Analysis
from fem_meanres.casefile.values import LEAST_BUDGET, USUAL_BUDGET
from fem_meanres.ensembles.averages import Gains
from fem_meanres.ensembles.books import Goal, needs_finite_amplitude
from fem_meanres.ensembles.ensemble import Ensemble, Findings
from fem_meanres.linear.linearisation import Linearisation
from fem_meanres.log import say
from fem_meanres.report.verdicts import ensemble_in_words
from fem_meanres.results.records import Record, Store, digest
from fem_meanres.study.checkpoints import Checkpoint
from fem_meanres.study.sharing import share
from fem_meanres.systems.devices import Devices, VectorDevices, devices_of
from fem_meanres.systems.system import System
from fem_meanres.transfers.resolvent import MeanFlowResolvent

_STEPS_IN_A_CYCLE = 25  # with fewer, a second-order scheme feels a frequency over 1 % too high


@dataclass(frozen=True, eq=False)
class Averaged:
    """An ensemble's findings, by frequency."""

    findings: Findings
    omegas: list[float]
    basis: NDArray
    key: str

    def gains(self, omega: float) -> tuple[Gains, NDArray]:
        """Return those at a frequency, with the whole forcings that they combine."""
        k = self.omegas.index(omega)
        return self.findings.averages.gains[k], self.basis[:, k]

    def warnings(self, dt: float) -> list[str]:
        fastest = max(map(abs, self.omegas))
        if fastest * dt * _STEPS_IN_A_CYCLE <= 2 * np.pi:
            return []
        return [
            f"A period of ω = {fastest:.4g} has only {2 * np.pi / (fastest * dt):.1f} time steps, "
            f"and the bars leave out the step's error. For {_STEPS_IN_A_CYCLE}, shorten it to "
            f"{2 * np.pi / (_STEPS_IN_A_CYCLE * fastest):.2g}."
        ]


def averaged(
    store: Store,
    key: object,
    about: Any,
    lin: Linearisation,
    analysis: Analysis,
    omegas: list[float],
) -> Averaged:
    """`store` is the whole world's, and `key` names the flow, however long it was marched.

    A run with another accuracy or budget goes on from the same windows, and keeps their basis.
    """
    world, (system, flow), omegas = store.comm, about, sorted(omegas)
    s = analysis.discount + 1j * np.array(omegas)
    goal = _goal(system, flow.statistics, analysis, s)
    has_gains = any(
        kind.can_average and kind.name in analysis.gain_kinds for kind in analysis.entries
    )
    dimension = min(max(analysis.dimension, analysis.modes), lin.inputs.size) * has_gains
    uses_devices = any(kind.can_average and kind.uses_devices for kind in analysis.entries)
    forcing = omegas, analysis.discount, dimension, uses_devices
    name = digest(key, forcing, goal.window, goal.amplitude, goal.seed, goal.is_finite)

    while (stored := store.get(f"basis-{name}")) and not _still_holds(stored, flow.statistics):
        name = digest(name, "anew")
    if stored is None:
        start = {"since": flow.statistics.duration, "is_settled": flow.statistics.is_settled}
        arrays = {"basis": _basis(world, system, lin, s, dimension)}
        stored = store.put(f"basis-{name}", Record(start, arrays))
    basis, devices = stored.arrays["basis"], _devices(system, lin) if uses_devices else None
    name = digest(name, hashlib.sha256(basis.tobytes()).hexdigest())
    checkpoint = Checkpoint(Store(MPI.COMM_SELF, store.folder), f"ensemble-{name}")
    saved = checkpoint.get() if world.rank == 0 else None
    say(world, "Averaging the response over windows of forcing" + ", going on" * bool(saved))
    findings = Ensemble(world, about, lin, s, basis, devices).run(
        goal,
        (saved.facts, saved.arrays) if saved else None,
        lambda state, is_last: checkpoint.offer(lambda: Record(*state()), is_last),
    )
    say(world, ensemble_in_words(findings.facts))
    return Averaged(findings, omegas, basis, digest(name, findings.facts))


def _goal(system: System, statistics: Statistics, analysis: Analysis, s: NDArray) -> Goal:
    dt, is_whole_flow = statistics.time_step, system.flow is None
    window = round(analysis.window / dt) if analysis.window else None
    usual = max(USUAL_BUDGET, math.ceil(LEAST_BUDGET * (window or 0)))
    decays = is_whole_flow and statistics.lyapunov < -statistics.lyapunov_error
    return Goal(
        accuracy=analysis.accuracy,
        budget=round(analysis.budget / dt) if analysis.budget else usual,
        window=window,
        amplitude=analysis.amplitude,
        is_finite=is_whole_flow and needs_finite_amplitude(statistics, s, analysis.amplitude),
        modes=analysis.modes,
        seed=analysis.seed,
        decay=analysis.discount - statistics.lyapunov if decays else None,
    )


def _still_holds(begun: Record, statistics: Statistics) -> bool:
    """Return whether an ensemble began after the transient, as a longer run now sees that."""
    since = begun.facts["since"]
    is_past_transient = begun.facts["is_settled"] and since >= statistics.transient
    return since == statistics.duration or is_past_transient


def _basis(
    world: MPI.Comm, system: System, lin: Linearisation, s: NDArray, dimension: int
) -> NDArray:
    """Return orthonormal forcings by entry, frequency and column: all, or the mean flow's best."""
    if not dimension:
        return np.zeros((0, len(s), 0))
    if not system.has_jacobian:
        weight = whole_matrix(lin.input_weight, lin.inputs, lin.inputs).toarray()
        return np.repeat(np.linalg.inv(scipy.linalg.cholesky(weight))[:, None], len(s), axis=1)

    def leading(rate: complex) -> NDArray:
        resolvent = MeanFlowResolvent(lin, rate.imag, discount=rate.real)
        return lin.inputs.gather(svd(resolvent, dimension).forcings)

    found = share(world, lin.comm, s.tolist(), leading, lambda at, _: f"ω = {at.imag:.6g}: basis")
    for outcome in found:
        if isinstance(outcome, Exception):
            raise outcome
    return np.stack(found, axis=1)  # type: ignore[arg-type]


def _devices(system: System, lin: Linearisation) -> Devices:
    """Return the system's own if the linearisation has those, and else its vectors."""
    own, linear = devices_of(system), lin.devices
    assert linear is not None
    if own is not None and not linear.are_vectors:
        return own
    actuators, sensors = (
        dict(zip(names, lin.states.gather(block).T.real, strict=True))
        for names, block in (
            (linear.actuators, linear.input[0]),
            (linear.sensors, linear.output[0]),
        )
    )
    return VectorDevices(system, actuators, sensors)
