"""The mean resolvent as a Neumann series in the unsteady part of the Jacobian."""

from __future__ import annotations

from typing import TYPE_CHECKING

from fem_meanres.kinds._gains import GAIN, SVD, GainKind
from fem_meanres.registry import KINDS

if TYPE_CHECKING:
    from fem_meanres.casefile.analysis_keys import Analysis, Rule
    from fem_meanres.study.frequency import Frequency
    from fem_meanres.transfers.resolvent import Resolvent


class Neumann(GainKind):
    name = "neumann"
    needs_period = needs_adjoint = True
    follows_mean = True
    order = 70
    depends = (*GAIN, *SVD, "harmonics", "accuracy")
    title, prominence = "Neumann series", 50
    look = {"color": "#d98200", "marker": "+", "markersize": 8}

    def rules(self, analysis: Analysis) -> list[Rule]:
        message = '"neumann" cannot `remove_phase_mode`; give a `discount` instead'
        return [(analysis.remove_phase_mode, message)]

    def resolvent(self, at: Frequency) -> Resolvent:
        from fem_meanres.transfers.hill_resolvents import NeumannResolvent

        analysis, tolerance = at.analysis, at.solver.fixed_tolerance
        window = at.windows.of_mean or at.windows.first()
        series = NeumannResolvent(
            at.lin, at.omega, window, discount=analysis.discount, tolerance=tolerance
        )
        return series if at.windows.of_mean else at.windows.fitted(series)


KINDS.add(Neumann())
