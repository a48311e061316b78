"""The resolvent of the Jacobian's mean over a period."""

from __future__ import annotations

from typing import TYPE_CHECKING

from fem_meanres.kinds._gains import GAIN, SVD, GainKind
from fem_meanres.registry import KINDS

if TYPE_CHECKING:
    from fem_meanres.casefile.analysis_keys import Analysis, Offer, Rule
    from fem_meanres.study.frequency import Frequency
    from fem_meanres.transfers.resolvent import Resolvent


class MeanJacobian(GainKind):
    name = "mean-jacobian"
    order = 20
    depends = (*GAIN, *SVD)
    title, prominence = "mean-Jacobian resolvent", 10
    look = {"color": "0.5", "marker": "."}

    def rules_for(self, analysis: Analysis, offer: Offer) -> list[Rule]:
        message = (
            'analysis.kinds: "mean-jacobian" needs the Jacobian along the flow, and a statistical '
            'flow keeps only its mean. Ask for "mean-flow"'
        )
        return [(offer.time_step is not None, message)]

    def also_depends(self, analysis: Analysis) -> object:
        """The mean is over more samples when the other kinds need more harmonics."""
        is_whole = analysis.harmonics == "auto" and analysis.needs_whole_jacobian
        return analysis.harmonics_needed(0), is_whole, analysis.method

    def resolvent(self, at: Frequency) -> Resolvent:
        from fem_meanres.transfers.resolvent import MeanJacobianResolvent

        return MeanJacobianResolvent(at.lin, at.omega, discount=at.analysis.discount)


KINDS.add(MeanJacobian())
