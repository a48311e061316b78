"""What a kind of analysis is handed for its work."""

from dataclasses import dataclass, field

from numpy.typing import NDArray

from fem_meanres.baseflow.flow import BaseFlow
from fem_meanres.casefile.analysis_keys import Analysis
from fem_meanres.casefile.schema import Solver
from fem_meanres.kinds import Kind
from fem_meanres.linear.linearisation import Linearisation
from fem_meanres.results.records import Record
from fem_meanres.study.averaging import Averaged
from fem_meanres.study.viewer import Viewer
from fem_meanres.systems.system import System
from fem_meanres.transfers.marched import Stepper


@dataclass
class Context:
    lin: Linearisation
    analysis: Analysis
    solver: Solver
    viewer: Viewer | None
    stepper: Stepper | None
    earlier: dict[str, Record]
    """The records of the kinds that have worked in this context, by name."""
    about: tuple[System, BaseFlow] | None = field(default=None, kw_only=True)
    """What was linearised, unless the model is only matrices."""
    averaged: Averaged | None = field(default=None, kw_only=True)
    """The mean response, if the flow is statistical and a kind asks for it."""

    @property
    def has_mean_flow(self) -> bool:
        """Whether `lin` has a Jacobian, and not only ports."""
        return self.about is None or self.about[0].has_jacobian

    def record(self, kind: Kind) -> Record:
        return kind.work(self)

    def fields(self, blocks: dict[str, NDArray]) -> dict[str, NDArray]:
        """Return a record's arrays that show blocks of vectors, by role, if there is a mesh."""
        return self.viewer.modes(self.lin, blocks) if self.viewer else {}
