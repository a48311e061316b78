"""The mean resolvent: the periodic flow's response at the frequency of the forcing."""

from __future__ import annotations

from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
from pydantic import model_validator

from fem_meanres.kinds._averaged import averaged_gains
from fem_meanres.kinds._gains import GAIN, HILL, MARCHING, SVD, GainKind, Gains
from fem_meanres.kinds._kind import Facts
from fem_meanres.registry import KINDS

if TYPE_CHECKING:
    from numpy.typing import NDArray

    from fem_meanres.analyses.modes import Modes
    from fem_meanres.casefile.analysis_keys import Analysis
    from fem_meanres.report.sheet import Sheet
    from fem_meanres.results.records import Record
    from fem_meanres.study.frequency import Frequency
    from fem_meanres.transfers.resolvent import Resolvent

_SHOWN_PROBES = 4  # a row of panels each; the tables have them all


class _Alignment(Facts):
    forcing: float
    response: float


class _Aligned(Gains):
    alignment: _Alignment | None = None

    @model_validator(mode="before")
    @classmethod
    def _has_it(cls, facts: dict[str, Any]) -> dict[str, Any]:
        """Only an ensemble may have had no mean flow to compare with."""
        return facts if facts.get("solver") == "ensemble" else {"alignment": {}} | facts


class Mean(GainKind):
    name = "mean"
    needs_period = needs_adjoint = can_march = can_average = True
    order = 30
    facts = _Aligned
    depends = (*GAIN, *SVD, *HILL, *MARCHING, "probes")
    title, prominence = "mean resolvent", 70
    look = {"color": "#c9252b", "marker": "s", "markersize": 4}
    heading = "Probes"
    captions = {
        "probes": "The unsteady flow’s response at the probes to the optimal forcings of the "
        "mean-flow and mean resolvents, and its Hann-window spectrum. It is the first component "
        "of the first field."
    }

    def resolvent(self, at: Frequency) -> Resolvent:
        return at.mean_resolvent

    def work(self, at: Frequency) -> Record:
        from fem_meanres.analyses.modes import alignment

        if at.averaged:
            return self._of_ensemble(at)
        (resolvent, modes), mean_flow = self.analysed(at), at.mean_flow_modes(1)
        forcing, response = alignment(resolvent, mean_flow, modes)
        probed = _probed(at, {"mean-flow": mean_flow, "mean": modes})
        record = self.record(at, resolvent, modes)
        record.facts["alignment"] = {"forcing": forcing, "response": response}
        if probed:
            record.facts["probed"] = True
            record.arrays.update(probed)
        return record

    def _of_ensemble(self, at: Frequency) -> Record:
        from fem_meanres.analyses.modes import alignment
        from fem_meanres.transfers.resolvent import MeanFlowResolvent

        record, modes = averaged_gains(at, is_of_all_forcings=True)
        if at.has_mean_flow:
            norms = MeanFlowResolvent(at.lin, at.omega)
            forcing, response = alignment(norms, at.mean_flow_modes(1), modes)
            record.facts["alignment"] = {"forcing": forcing, "response": response}
        return record

    def tables(self, analysis: Analysis) -> tuple[str, ...]:
        return ("probes.csv", "spectra.csv") if analysis.probes else ()

    def plot(self, sheet: Sheet) -> None:
        from fem_meanres.report import plots

        results, omega = sheet.results, sheet.peaks[0]
        if not any(entry.get("probed") for entry in sheet.entries(self.name)):
            return
        points = results.summary["case"]["analysis"]["probes"][:_SHOWN_PROBES]
        panels = [
            (f"probe at {tuple(point)}", partial(plot, results, omega, probe))
            for probe, point in enumerate(points, 1)
            for plot in (plots.probe_series, plots.probe_spectra)
        ]
        sheet.keep("probes", sheet.panels(panels, 2, (4.8, 2.3)), omega)


def _probed(at: Frequency, modes: dict[str, Modes]) -> dict[str, NDArray]:
    """Return the unsteady flow's response at the probes to each optimal forcing, by sideband."""
    if at.viewer is None or not at.analysis.probes:
        return {}
    forcings = np.column_stack([each.forcings[:, 0] for each in modes.values()])
    sidebands = at.mean_resolvent.sidebands(forcings)
    arrays = {"sideband_frequencies": at.omega + (at.lin.omega or 0) * np.array(list(sidebands))}
    for j, name in enumerate(modes):
        seen = [at.viewer.probe(block[:, j]) for block in sidebands.values()]
        arrays[f"probes/{name}"] = np.array(seen)
    return arrays


KINDS.add(Mean())
