"""The mean resolvent projected on a few forcings, which needs no adjoint."""

from __future__ import annotations

from collections.abc import Mapping
from typing import TYPE_CHECKING, Annotated, Literal

import numpy as np
from pydantic import Field

from fem_meanres.casefile.values import Word
from fem_meanres.kinds._averaged import averaged_gains
from fem_meanres.kinds._gains import GAIN, HILL, MARCHING, GainKind, Gains
from fem_meanres.kinds._kind import Keys
from fem_meanres.registry import KINDS

if TYPE_CHECKING:
    from numpy.typing import NDArray

    from fem_meanres.analyses.projection import Projection
    from fem_meanres.casefile.analysis_keys import Analysis, Rule
    from fem_meanres.report.sheet import Sheet
    from fem_meanres.results.records import Record
    from fem_meanres.study.frequency import Frequency
    from fem_meanres.transfers.resolvent import Resolvent

_SHOWN_DIMENSIONS = (1, 5, 10, 20, 30)  # at which the optimal forcing is kept


class _Keys(Keys):
    dimension: Annotated[int, Field(ge=1, le=1000)] = 20
    basis: Annotated[Literal["mean-flow", "adaptive"], Word] = "mean-flow"


class _Growing(Gains):
    gains_by_dimension: Annotated[list[list[float]], Field(min_length=1)]


class Projected(GainKind):
    name = "projection"
    keys, spare_keys, counts = _Keys, ("dimension",), ("modes", "dimension")
    needs_period = can_march = can_average = True
    is_optimal, follows_mean = False, True
    order = 40
    facts = _Growing
    depends = (*GAIN, *HILL, *MARCHING)
    title, prominence = "projection", 60
    look = {"color": "#1f4fb4", "marker": "^", "markersize": 8, "mfc": "none"}
    heading = "Projection"
    captions = {
        "projection_convergence": "The projection’s gain against the dimension of its subspace. "
        "It is a lower bound on the mean resolvent’s.",
        "projection_coefficients": "|Γ|: column j holds the weights of the basis vectors in "
        "forcing mode j.",
        "projected_forcings": "The real part of the projection’s optimal forcing as the subspace "
        "grows. Any alignment is with the mean resolvent’s.",
    }

    def rules(self, analysis: Analysis) -> list[Rule]:
        too_many = analysis.modes > analysis.dimension
        return [(too_many, "`modes` cannot exceed the projection's `dimension`")]

    def columns(self, analysis: Analysis) -> int:
        return analysis.dimension

    def mean_flow_modes(self, analysis: Analysis) -> int:
        in_basis = analysis.dimension if analysis.basis == "mean-flow" else 0
        return max(super().mean_flow_modes(analysis), in_basis)

    def is_complete(self, record: Record, earlier: Mapping[str, Record]) -> bool:
        """It is compared with the mean resolvent, which a case may ask for only later."""
        is_compared = "mean" not in earlier or "basis_alignments" in record.facts
        is_compared = is_compared or record.facts.get("solver") == "ensemble"
        return is_compared and super().is_complete(record, earlier)

    def resolvent(self, at: Frequency) -> Resolvent:
        return at.mean_resolvent

    def optimal_modes(self, at: Frequency, resolvent: Resolvent) -> Projection:
        from fem_meanres.analyses.adaptive import project_adaptively
        from fem_meanres.analyses.projection import project

        if at.analysis.basis == "adaptive":
            return project_adaptively(resolvent, at.analysis.dimension)
        return project(resolvent, at.mean_flow_modes(at.analysis.dimension).forcings)

    def work(self, at: Frequency) -> Record:
        from fem_meanres.algebra.space import inner

        if at.averaged:
            return self._of_ensemble(at)
        analysis, (resolvent, found) = at.analysis, self.analysed(at)
        size = len(found.gains)
        shown = _shown_dimensions(size)
        growing = np.column_stack([found.forcing_at(d) for d in shown])

        record = self.record(at, resolvent, found)
        gains = [found.gains_at(d)[: analysis.modes].tolist() for d in range(1, size + 1)]
        record.facts.update(
            basis=analysis.basis, gains_by_dimension=gains, growing_dimensions=shown
        )
        if mean := at.earlier.get("mean"):
            weighted = resolvent.weigh_input(resolvent.inputs.take(mean.arrays["forcings"])[:, 0])
            for name, forcings in (("basis", found.basis), ("growing", growing)):
                alignments = abs(inner(resolvent.comm, forcings, weighted))
                record.facts[f"{name}_alignments"] = alignments.tolist()
        record.arrays.update(gamma=found.gamma, reduced=found.reduced)
        record.arrays.update(_growing(at, growing))
        return record

    def _of_ensemble(self, at: Frequency) -> Record:
        assert at.averaged is not None
        (found, basis), (record, _) = at.averaged.gains(at.omega), averaged_gains(at, False)
        shown = _shown_dimensions(basis.shape[1])
        growing = [basis[:, :d] @ np.linalg.eigh(found.reduced[:d, :d])[1][:, -1] for d in shown]
        record.facts.update(
            basis="mean-flow", gains_by_dimension=found.by_dimension, growing_dimensions=shown
        )
        record.arrays.update(gamma=found.gamma, reduced=found.reduced)
        record.arrays.update(_growing(at, at.lin.inputs.take(np.column_stack(growing))))
        return record

    def plot(self, sheet: Sheet) -> None:
        from fem_meanres.report import plots

        sheet.at_peaks("projection_convergence", plots.projection_convergence)
        sheet.at_peaks("projection_coefficients", plots.projection_coefficients)

    def picture(self, sheet: Sheet) -> None:
        from fem_meanres.report import pictures

        omega = sheet.peaks[0]
        sheet.keep("projected_forcings", pictures.projected_forcings(sheet.results, omega), omega)


def _shown_dimensions(size: int) -> list[int]:
    return [d for d in _SHOWN_DIMENSIONS if d < size] + [size]


def _growing(at: Frequency, forcings: NDArray) -> dict[str, NDArray]:
    fields = at.fields({"forcing": forcings})
    return {key.replace("field/forcing", "growing"): field for key, field in fields.items()}


KINDS.add(Projected())
