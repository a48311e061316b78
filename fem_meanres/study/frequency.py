"""The operators at one frequency, which the kinds of analysis share."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

from fem_meanres.analyses.modes import Modes
from fem_meanres.analyses.svd import svd
from fem_meanres.estimates.gauge import Gauge
from fem_meanres.estimates.solutions import Solutions, solutions_of
from fem_meanres.kinds import Kind
from fem_meanres.results.records import Record
from fem_meanres.solvers.effort import Effort
from fem_meanres.study.context import Context
from fem_meanres.study.windows import Windows
from fem_meanres.transfers.hill_resolvents import HarmonicResolvent, HillResolvent, MeanResolvent
from fem_meanres.transfers.marched import MarchingResolvent, SteppedResolvent
from fem_meanres.transfers.resolvent import MeanFlowResolvent, Resolvent

_COLUMNS_PER_MODE = 4  # about what an SVD solves for, when it starts from the mean flow's modes
# The time step errs by more than the solver's tolerance, so marching may stop sooner.
_MARCHING_SLACK, _LOOSEST_MARCHING = 100, 1e-3


@dataclass
class Frequency(Context):
    omega: float
    gauges: Sequence[Gauge] = ()

    def record(self, kind: Kind) -> Record:
        if "mean_resolvent" in vars(self):  # each record counts only its own solves
            self.mean_resolvent.effort.reset()
        try:
            return super().record(kind)
        finally:
            vars(self).pop("windows", None)  # and the resolvents and states that it holds

    @cached_property
    def windows(self) -> Windows:
        """The choice of sidebands for the kind at work."""
        ratio, mean = self.omega / (self.lin.omega or 1), self.earlier.get("mean")
        return Windows(self.analysis, ratio, mean, self.mean_flow_modes, self.gauges)

    def mean_flow_modes(self, count: int) -> Modes:
        """Return the leading modes of the mean-flow resolvent, as far as it has so many."""
        is_foreseen = min(count, self.lin.inputs.size) <= self._foreseen_modes
        modes, *_ = self._mean_flow if is_foreseen else self._mean_flow_svd(count)
        return modes.leading(count)

    @property
    def mean_flow_effort(self) -> Effort:
        return self._mean_flow[1]

    @property
    def mean_flow_solutions(self) -> Solutions | None:
        """The states behind the `analysis.modes` leading mean-flow modes, if they are wanted."""
        return self._mean_flow[2]

    @cached_property
    def mean_resolvent(self) -> MeanResolvent | MarchingResolvent | SteppedResolvent:
        """The mean resolvent, by the method that the case asks for."""
        analysis, lin = self.analysis, self.lin
        if self.stepper is None and analysis.method == "hill":
            columns = sum(kind.columns(analysis) for kind in analysis.entries)
            columns += _COLUMNS_PER_MODE * analysis.modes
            if window := self.windows.of_mean:
                return self.on_window(MeanResolvent, window, columns)
            return self.on_hill(MeanResolvent, columns)
        options: dict[str, Any] = {"discount": analysis.discount, "steps": analysis.steps}
        options["tolerance"] = min(_MARCHING_SLACK * self.solver.fixed_tolerance, _LOOSEST_MARCHING)
        if self.stepper is not None:
            return SteppedResolvent(lin, self.omega, self.stepper, **options)
        return MarchingResolvent(lin, self.omega, **options)

    def cross_resolvent(self, sideband: int) -> HillResolvent:
        """Return the block from ω to this sideband. A window that is chosen is chosen for it."""
        if self.analysis.harmonics == "auto":
            first = self.on_window(MeanResolvent, self.windows.first(sideband))
            return self.windows.fitted(first.cross(sideband))
        shared = self.mean_resolvent
        mean = shared if isinstance(shared, MeanResolvent) else self.on_hill(MeanResolvent)
        return mean.cross(sideband)

    def on_hill[R: (MeanResolvent, HarmonicResolvent)](self, cls: type[R], columns: int = 1) -> R:
        """Return a new resolvent on the Hill operator, with the case's solver and `harmonics`."""
        return self.windows.fitted(
            self.on_window(cls, self.windows.first(0, cls.is_harmonic), columns)
        )

    def on_window[R: HillResolvent](
        self, cls: type[R], harmonics: int | range, columns: int = 1
    ) -> R:
        """Return a new resolvent on these sidebands, with the case's solver."""
        analysis, solver = self.analysis, self.solver
        return cls(
            self.lin,
            self.omega,
            harmonics,
            discount=analysis.discount,
            solver=solver.method,
            tolerance=solver.tolerance,
            columns=columns,
            memory=solver.memory,
            remove_phase_mode=analysis.remove_phase_mode,
        )

    def adopt(self, wider: Resolvent, narrower: Resolvent) -> Resolvent:
        """Let a resolvent take the place of another, for the kinds that share it."""
        if vars(self).get("mean_resolvent") is narrower:
            vars(self)["mean_resolvent"] = wider
        return wider

    @property
    def _foreseen_modes(self) -> int:
        if self.averaged:  # which has its own basis
            return self.analysis.modes
        return max(kind.mean_flow_modes(self.analysis) for kind in self.analysis.entries)

    @cached_property
    def _mean_flow(self) -> tuple[Modes, Effort, Solutions | None]:
        return self._mean_flow_svd(self._foreseen_modes)

    def _mean_flow_svd(self, count: int) -> tuple[Modes, Effort, Solutions | None]:
        """The resolvent is not kept, for its factors would take room from the Hill operator's."""
        resolvent = MeanFlowResolvent(self.lin, self.omega, discount=self.analysis.discount)
        modes = svd(resolvent, min(count, self.lin.inputs.size), tolerance=self.solver.tolerance)
        wanted = modes.leading(self.analysis.modes)
        solutions = solutions_of(resolvent, wanted) if self.analysis.needs_states else None
        return modes, resolvent.effort, solutions
