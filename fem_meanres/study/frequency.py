"""The resolvent analyses at one frequency."""

from dataclasses import asdict, dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from fem_meanres.algebra.space import inner
from fem_meanres.analyses.adaptive import project_adaptively
from fem_meanres.analyses.modes import Modes, alignment
from fem_meanres.analyses.projection import project
from fem_meanres.analyses.svd import randomized_svd, svd
from fem_meanres.casefile.analysis_keys import Analysis
from fem_meanres.casefile.schema import Solver
from fem_meanres.linear.linearisation import Linearisation
from fem_meanres.results.records import Record
from fem_meanres.study.viewer import Viewer
from fem_meanres.transfers.marched import MarchingResolvent, SteppedResolvent, Stepper
from fem_meanres.transfers.resolvent import MeanFlowResolvent, MeanJacobianResolvent, Resolvent
from fem_meanres.transfers.sidebands import HarmonicResolvent, MeanResolvent, NeumannResolvent

_SHOWN_DIMENSIONS = (1, 5, 10, 20, 30)  # at which a projection's optimal forcing is kept


@dataclass
class Frequency:
    """The operators at one frequency, which the kinds of analysis share."""

    lin: Linearisation
    omega: float
    analysis: Analysis
    solver: Solver
    viewer: Viewer | None = None
    stepper: Stepper | None = None

    @cached_property
    def _mean_flow(self) -> tuple[Modes, dict[str, Any]]:
        analysis, lin = self.analysis, self.lin
        resolvent = MeanFlowResolvent(lin, self.omega, discount=analysis.discount)
        count = (
            analysis.modes
            if analysis.kinds == ["mean-flow"]
            else min(analysis.modes + 3, lin.inputs.size)
        )
        if "projection" in analysis.kinds and analysis.basis == "mean-flow":
            count = max(count, analysis.dimension)
        modes = svd(resolvent, max(count, analysis.modes), tolerance=self.solver.tolerance)
        return modes, asdict(resolvent.effort)

    def _leading(self, count: int) -> Modes:
        modes = self._mean_flow[0]
        return Modes(modes.gains[:count], modes.forcings[:, :count], modes.responses[:, :count])

    def _on_hill[R: (MeanResolvent, HarmonicResolvent)](self, kind: type[R], columns: int = 1) -> R:
        analysis, solver = self.analysis, self.solver
        return kind(
            self.lin,
            self.omega,
            analysis.harmonics,
            discount=analysis.discount,
            solver=solver.method,
            tolerance=solver.tolerance,
            columns=columns,
            memory=solver.memory,
            remove_phase_mode=analysis.remove_phase_mode,
        )

    @cached_property
    def _mean(self) -> MeanResolvent | MarchingResolvent | SteppedResolvent:
        analysis, lin = self.analysis, self.lin
        if self.stepper is None and analysis.method == "hill":
            columns = analysis.dimension * ("projection" in analysis.kinds) + 4 * analysis.modes
            return self._on_hill(MeanResolvent, columns)
        options: dict[str, Any] = {"discount": analysis.discount, "steps": analysis.steps}
        options["tolerance"] = min(100 * self.solver.tolerance, 1e-3)  # the time step errs as much
        if self.stepper is not None:
            return SteppedResolvent(lin, self.omega, self.stepper, **options)
        return MarchingResolvent(lin, self.omega, **options)

    def _resolvent(self, kind: str) -> Resolvent:
        analysis, lin, tolerance = self.analysis, self.lin, self.solver.tolerance
        match kind:
            case "mean-flow":
                return MeanFlowResolvent(lin, self.omega, discount=analysis.discount)
            case "mean-jacobian":
                return MeanJacobianResolvent(lin, self.omega, discount=analysis.discount)
            case "harmonic":
                return self._on_hill(HarmonicResolvent)
            case "cross":
                shared = self._mean
                mean = shared if isinstance(shared, MeanResolvent) else self._on_hill(MeanResolvent)
                mean.effort.reset()
                return mean.cross(analysis.sideband)
            case "neumann":
                return NeumannResolvent(
                    lin,
                    self.omega,
                    analysis.harmonics,
                    discount=analysis.discount,
                    tolerance=tolerance,
                )
        self._mean.effort.reset()
        return self._mean

    def record(self, kind: str, mean: Record | None = None) -> Record:
        """Return one kind of analysis. A projection is compared with `mean`, if that is given."""
        analysis, resolvent, tolerance = self.analysis, self._resolvent(kind), self.solver.tolerance
        extra, effort = Record({}), None
        if kind == "projection":
            modes, extra = self._projected(resolvent, mean)
        elif analysis.svd == "randomized":
            modes = randomized_svd(
                resolvent, analysis.modes, seed=analysis.seed, tolerance=tolerance
            )
        elif kind == "mean-flow":
            modes, effort = self._leading(analysis.modes), self._mean_flow[1]
        else:
            modes = svd(
                resolvent,
                analysis.modes,
                start=self._leading(analysis.modes + 3),
                tolerance=tolerance,
            )
        forcings, responses = (
            modes.forcings[:, : analysis.modes],
            modes.responses[:, : analysis.modes],
        )
        shown = {"forcing": forcings, "response": responses}
        if kind == "mean":
            extra = self._compared(modes)
        elif isinstance(resolvent, HarmonicResolvent):
            energies = resolvent.energies(forcings[:, 0], responses[:, 0]).tolist()
            extra = Record({"energies": dict(zip(shown, energies, strict=True))})
            count = len(energies[0])  # harmonics, whose sum is the mode at t = 0
            shown = {role: np.sum(np.split(block, count), 0) for role, block in shown.items()}
        facts = {
            "harmonics": None if isinstance(resolvent, MeanFlowResolvent) else analysis.harmonics,
            "modes": analysis.modes,
            "gains": modes.gains[: analysis.modes].tolist(),
            **(effort or asdict(resolvent.effort)),
        }
        arrays = {
            "forcings": resolvent.inputs.gather(forcings),
            "responses": resolvent.outputs.gather(responses),
        }
        return Record(facts | extra.facts, arrays | self._fields(shown) | extra.arrays)

    def _projected(self, resolvent: Resolvent, mean: Record | None) -> tuple[Modes, Record]:
        analysis = self.analysis
        if analysis.basis == "adaptive":
            found = project_adaptively(resolvent, analysis.dimension)
        else:
            found = project(resolvent, self._leading(analysis.dimension).forcings)
        size = len(found.gains)
        shown = [d for d in _SHOWN_DIMENSIONS if d < size] + [size]
        forcings = np.column_stack([found.forcing_at(d) for d in shown])
        facts = {
            "basis": analysis.basis,
            "gains_by_dimension": [
                found.gains_at(d)[: analysis.modes].tolist() for d in range(1, size + 1)
            ],
            "growing_dimensions": shown,
        }
        arrays = {"gamma": found.gamma, "reduced": found.reduced}
        if mean is not None:
            weighted = resolvent.weigh_input(resolvent.inputs.take(mean.arrays["forcings"])[:, 0])
            facts["basis_alignments"] = abs(inner(resolvent.comm, found.basis, weighted)).tolist()
            facts["growing_alignments"] = abs(inner(resolvent.comm, forcings, weighted)).tolist()
        fields = self._fields({"forcing": forcings})
        return found, Record(
            facts,
            arrays | {key.replace("field/forcing", "growing"): a for key, a in fields.items()},
        )

    def _compared(self, modes: Modes) -> Record:
        """Compare with the mean-flow modes, and probe the unsteady flow's response to both."""
        mean_flow, viewer = self._leading(1), self.viewer
        forcing, response = alignment(self._mean, mean_flow, modes)
        record = Record({"alignment": {"forcing": forcing, "response": response}})
        if viewer is None or not self.analysis.probes:
            return record
        sidebands = self._mean.sidebands(
            np.column_stack([mean_flow.forcings[:, 0], modes.forcings[:, 0]])
        )
        arrays = {
            "sideband_frequencies": self.omega + (self.lin.omega or 0) * np.array(list(sidebands))
        }
        for j, name in enumerate(("mean-flow", "mean")):
            arrays[f"probes/{name}"] = np.array(
                [viewer.probe(block[:, j]) for block in sidebands.values()]
            )
        return replace(record, facts=record.facts | {"probed": True}, arrays=arrays)

    def _fields(self, blocks: dict[str, NDArray]) -> dict[str, NDArray]:
        return self.viewer.modes(self.lin, blocks) if self.viewer else {}
