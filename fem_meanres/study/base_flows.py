"""The base flow of a case: from the store, a nearby case, a coarser mesh, or from rest."""

import contextlib
import gc
from collections.abc import Callable
from functools import cached_property

import numpy as np
from mpi4py import MPI
from numpy.typing import NDArray

from fem_meanres.algebra.memory import give_back
from fem_meanres.algebra.space import Space
from fem_meanres.analyses.eigenvalues import eigenvalues
from fem_meanres.baseflow.flow import BaseFlow
from fem_meanres.baseflow.flow_statistics import Statistics
from fem_meanres.baseflow.harmonic_balance import driven_flow
from fem_meanres.baseflow.limit_cycle import limit_cycle
from fem_meanres.baseflow.statistical import Gathering
from fem_meanres.baseflow.steady import steady_state
from fem_meanres.baseflow.stepping import march_to_periodic
from fem_meanres.casefile.loading import read_case
from fem_meanres.equations.flow_system import FlowSystem
from fem_meanres.equations.probes import Probes
from fem_meanres.equations.setting import Setting
from fem_meanres.equations.validity import causes_of_failure
from fem_meanres.errors import ConvergenceError, InputError
from fem_meanres.linear.linearisation import linearise
from fem_meanres.log import say
from fem_meanres.parallel import on_root
from fem_meanres.results.records import Record, Store, digest
from fem_meanres.study.checkpoints import Checkpoint
from fem_meanres.study.flow_warnings import free_intakes, supersonic
from fem_meanres.study.sizing import size_of
from fem_meanres.study.snapshot_flow import flow_from_files

_COARSENING = 1.7  # of the cells' size, so about a third of the unknowns
_COARSE_ENOUGH = 18_000  # unknowns; a coarser mesh than this one's would resolve too little
_FREQUENCIES_TRIED = (1, 0.5, 2, 4, 0.25, 8, 16, 32, 0.125)  # times the guess, or speed/length
_WORTHWHILE = 0.7  # of the unknowns: a mesh that coarsens less costs more than its guess saves
_COARSE_HARMONICS = 8  # a coarse mesh does not resolve the short waves of higher ones
_TOLERANCE = 1e-11  # of the periodic flow's residual, which is about as low as round-off allows
_GUESS_TOLERANCE = 1e-6  # far below the error of the coarse mesh or the linear mode that guesses
_SHIFT = 0.2 + 1j  # times a frequency: to the right of the axis, so that growing modes are nearest
_KICK = 1e-2  # of the steady flow: an unstable one is then soon left


def flow_record(flow: BaseFlow) -> Record:
    facts = {
        key: getattr(flow, key) for key in ("omega", "residual", "iterations", "self_sustained")
    }
    arrays = {"coefficients": flow.space.gather(flow.coefficients.T).T}
    if flow.statistics is not None:
        facts["statistics"], own = flow.statistics.parts()
        arrays |= {f"statistics/{name}": array for name, array in own.items()}
    return Record(facts, arrays)


def flow_of(space: Space, record: Record) -> BaseFlow:
    facts = {
        key: record.facts[key] for key in ("omega", "residual", "iterations", "self_sustained")
    }
    if "statistics" in record.facts:
        facts["statistics"] = Statistics(**record.facts["statistics"] | record.group("statistics"))
    return BaseFlow(
        space, np.ascontiguousarray(space.take(record.arrays["coefficients"].T).T), **facts
    )


class BaseFlows:
    """A case's system with its steady flow and base flow, each found when first asked for.

    `nearby` is the previous point of a sweep, or level of an adapted mesh. A `rough` flow only
    serves as another's guess.
    """

    def __init__(
        self,
        comm: MPI.Comm,
        setting: Setting,
        store: Store,
        nearby: "BaseFlows | None" = None,
        rough: bool = False,
    ) -> None:
        self.comm, self.setting, self.case, self.store = comm, setting, setting.case, store
        self.system = FlowSystem(comm, setting)
        self._nearby, self._rough = nearby, rough
        self._file_warnings: list[str] = []
        physics = self.case.model_dump(
            include={"flow", "elements", "inflow", "boundaries", "force", "sponge"}
        )
        for boundary in physics["boundaries"].values():
            boundary["table"] = bool(boundary["table"])  # its contents count, not its path
        options, analysis = self.case.base_flow, self.case.analysis
        # A statistical flow's mean drive is sampled in time.
        sampled = [options.time_step, options.seed] * self.case.statistical
        self._steady_key = digest(physics, setting.fingerprint(), *sampled)
        self.marching_key = digest(self._steady_key, analysis.probes)
        self.key = digest(
            self._steady_key,
            self.case.base_flow.model_dump(exclude={"files"}),
            setting.snapshots_fingerprint,
            rough,
            *[analysis.accuracy, analysis.probes] * self.case.statistical,
        )

    def _stored(self, name: str, solve: Callable[[], BaseFlow]) -> BaseFlow:
        if (record := self.store.get(name)) is not None:
            return flow_of(self.system.space, record)
        try:
            flow = solve()
        except ConvergenceError as error:
            if causes := causes_of_failure(self.case, self.setting.boundaries):
                raise ConvergenceError(" ".join(["No base flow was found.", *causes])) from error
            raise
        gc.collect()  # the error of a failed attempt can hold its frames, and so its factors
        give_back(self.system.space.comm)  # each mesh has its own, on which no LU may follow
        self.store.put(name, flow_record(flow))
        return flow

    @cached_property
    def steady(self) -> BaseFlow:
        """The steady flow under the mean drive. Finding it switches the sponge's relaxation on."""
        flow = self._stored(f"steady-{self._steady_key}", self._solve_steady)
        self.system.relax_towards(flow.mean)
        return flow

    @cached_property
    def flow(self) -> BaseFlow:
        if self.case.base_flow.method == "snapshots":
            flow, self._file_warnings = flow_from_files(self.system)
            self.system.relax_towards(flow.mean)
            return flow
        flow = self.steady
        if self.case.periodic:
            flow = self._stored(f"periodic-{self.key}", self._solve_periodic)
        elif self.case.statistical:
            flow = self._stored(f"statistical-{self.key}", self._gather_statistics)
        self._nearby = None
        self.__dict__.pop("_source", None)
        return flow

    def warnings(self) -> list[str]:
        """Return what the user must know of the base flow that was found."""
        statistics = self.flow.statistics
        drift = statistics.warnings("base_flow.budget") if statistics else []
        doubts = supersonic(self.system, self.flow) + free_intakes(self.system, self.flow)
        return self._file_warnings + drift + doubts

    @property
    def reference(self) -> NDArray:
        """The state that the sponge relaxes towards."""
        return (self.flow if self.case.base_flow.method == "snapshots" else self.steady).mean

    @cached_property
    def _source(self) -> "BaseFlows | None":
        """The flows that give this case its guesses."""
        if self._nearby is not None:
            same = self._nearby.setting.components == self.setting.components
            return self._nearby if same else None
        unknowns = size_of(self.setting).unknowns
        is_finished = self.setting.is_refined or self.case.mesh.file.lower().endswith(".msh")
        if unknowns <= _COARSE_ENOUGH or is_finished:
            return None
        harmonics = self.case.base_flow.harmonics
        changes = {
            "mesh.size": _COARSENING * self.case.mesh.size,
            "base_flow.harmonics": min(harmonics, _COARSE_HARMONICS),
        }
        try:
            coarse = on_root(self.comm, lambda: Setting(read_case(self.case, changes)))
        except InputError:
            return None
        if size_of(coarse).unknowns > _WORTHWHILE * unknowns:
            return None
        return BaseFlows(self.comm, coarse, self.store, rough=True)

    def _guess(self, stage: str) -> BaseFlow | None:
        if (source := self._source) is None:
            return None
        try:
            flow: BaseFlow = getattr(source, stage)
        except ConvergenceError:
            return None
        parts = self.system.interpolate(
            source.system, np.vstack([flow.coefficients.real, flow.coefficients.imag])
        )
        real, imag = np.split(parts, 2)
        return BaseFlow(self.system.space, real + 1j * imag, flow.omega)

    def _announce(self, what: str) -> None:
        purpose = ", as a guess" if self._rough else ""
        say(self.comm, f"Solving for {what} with {self.system.space.size:,} unknowns{purpose}")

    def _solve_steady(self) -> BaseFlow:
        guess = self._guess("steady")
        self._announce("the steady flow")
        return steady_state(
            self.system, None if guess is None else guess.mean, ease=self.system.scale_reynolds
        )

    def _gather_statistics(self) -> BaseFlow:
        system, options, points = self.system, self.case.base_flow, self.case.analysis.probes
        assert options.time_step is not None
        probes = Probes(system.discretisation, points) if points else None
        gathering = Gathering(system, self.steady.mean, options.time_step, probes, _KICK)
        checkpoint = Checkpoint(self.store, f"marching-{self.marching_key}")
        if (saved := checkpoint.get()) is not None:
            gathering.restore(saved.arrays)
        self._announce("the flow's statistics, by marching" + " on" * bool(saved))

        def save(is_last: bool = False) -> None:
            checkpoint.offer(lambda: Record({}, gathering.saved()), is_last)

        flow = gathering.until(self.case.analysis.accuracy, options.budget, save)
        save(is_last=True)
        return flow

    def _solve_periodic(self) -> BaseFlow:
        system, options = self.system, self.case.base_flow
        if options.method == "time-marching":
            self._announce("the periodic flow, by marching")
            return march_to_periodic(
                system, self.steady, options.harmonics, steps=options.steps, periods=options.periods
            )
        guess, tolerance = self._guess("flow"), _GUESS_TOLERANCE if self._rough else _TOLERANCE
        self._announce(f"{options.harmonics} harmonics of the periodic flow")
        if options.method == "harmonic-balance":
            return driven_flow(system, guess or self.steady, options.harmonics, tolerance)
        if guess is not None and guess.omega is not None:
            with contextlib.suppress(ConvergenceError):
                return limit_cycle(system, guess, options.harmonics, tolerance=tolerance)
        return limit_cycle(
            system, self.steady, options.harmonics, mode=self._unstable_mode(), tolerance=tolerance
        )

    def _unstable_mode(self) -> tuple[complex, NDArray]:
        linearisation, guess = linearise(self.system, self.steady), self.case.base_flow.omega_guess
        scales = self.setting.scales
        for omega in (guess or scales.speed / scales.length) * np.array(_FREQUENCIES_TRIED):
            with contextlib.suppress(ConvergenceError):
                found = eigenvalues(linearisation, 2, omega * _SHIFT, tolerance=_GUESS_TOLERANCE)
                for value, vector in zip(found.values, found.vectors.T, strict=True):
                    if value.real > 0 and abs(value.imag) > _GUESS_TOLERANCE * omega:
                        say(self.comm, f"The steady flow has the unstable eigenvalue {value:.5g}")
                        return value, vector
        raise ConvergenceError(
            "No growing oscillation of the steady flow was found, so there is no self-sustained "
            "flow to start. Raise flow.reynolds past the onset, or set base_flow.omega_guess."
            + " Or lower flow.eddy_viscosity, which damps it."
            * bool(self.case.flow.eddy_viscosity)
        )
