"""What a kind of analysis declares. An entry subclasses `Kind`, and keeps the defaults that fit."""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Iterable, Mapping, Sequence
from typing import TYPE_CHECKING, Any, Protocol

from pydantic import BaseModel, ConfigDict

from fem_meanres.casefile.values import Section

if TYPE_CHECKING:
    from fem_meanres.casefile.analysis_keys import Analysis, Offer, Rule
    from fem_meanres.curves.sampling import Want
    from fem_meanres.report.sheet import Sheet
    from fem_meanres.results.records import Record
    from fem_meanres.results.results import Results, Row

type Table = tuple[str, list[str], list[list[Any]]]
"""A caption, the columns' heads, and the rows."""


class Keys(Section):
    """Keys of [analysis], with their types, ranges and defaults. `casefile/values.py` has types."""


class Facts(BaseModel):
    """What a record's facts must hold. It is checked when they are written and when loaded."""

    # Facts that are not listed are let through. Checking a case does not wait for these models.
    model_config = ConfigDict(strict=True, defer_build=True)


class Kind(Protocol):
    name: str

    # Its keys.

    keys: type[Keys] = Keys
    """The keys that it adds to [analysis], each with a default."""
    spare_keys: tuple[str, ...] = ()
    """Those of them that a case may keep, with no warning, while it does not ask for this kind."""
    counts: tuple[str, ...] = ()
    """The keys that count forcings, and so cannot exceed the unknowns of the forcing."""

    def rules(self, analysis: Analysis) -> list[Rule]:
        """Return each rule that ties keys together: whether it is broken, and its message."""
        return []

    def rules_for(self, analysis: Analysis, offer: Offer) -> list[Rule]:
        """Return likewise those that tie it to the model."""
        return []

    # Its needs.

    needs_frequency: bool = False
    """Whether it is done at each forcing frequency, and not just once."""
    needs_period: bool = False
    """Whether it needs a periodic flow, and the harmonics of its Jacobian."""
    uses_period: bool = False
    """Whether it takes those if there are any, and suits a steady flow too."""
    uses_devices: bool = False
    """Whether its records depend on the actuators and sensors."""
    uses_equations: bool = False
    """Whether they depend on more of the equations than their linearisation."""
    presumes_stability: bool = True
    """Whether its results at a frequency mean nothing for an unstable flow."""
    needs_adjoint: bool = False
    """Whether it needs more of the periodic flow than a user's time stepper gives."""
    can_march: bool = False
    """Whether analysis.method = "marching", or a stepper, spares it the Hill operator."""
    can_average: bool = False
    """Whether a statistical flow's ensemble answers it, as its context's `averaged`."""

    def is_by_frequency(self, analysis: Analysis) -> bool:
        """Return `needs_frequency`, unless its keys decide that."""
        return self.needs_frequency

    def columns(self, analysis: Analysis) -> int:
        """Return how many forcings it solves for at once, besides those of an SVD."""
        return 0

    def mean_flow_modes(self, analysis: Analysis) -> int:
        """Return how many mean-flow modes it takes. One SVD serves all the kinds."""
        return 0

    # Its work.

    order: int = 100
    """At a frequency the kinds work in this order. Each sees the records of those before it."""

    @abstractmethod
    def work(self, context: Any) -> Record:
        """Compute, on every rank of a group. It is handed a `Frequency`, or else a `Context`."""

    def wants(self, entries: list[Row], accuracy: float, failed: Sequence[float]) -> Iterable[Want]:
        """Return where a band needs more samples, other than for its gains."""
        return ()

    # Its records.

    facts: type[Facts] = Facts
    has_bars: bool = False
    """Whether they hold error bars, for which the gauges are prepared."""
    is_spectrum: bool = False
    """Whether they hold eigenvalues and a verdict, as those of a `SpectrumKind` do."""
    depends: tuple[str, ...] | None = None
    """The common keys of [analysis] whose change outdates its records. None stands for all."""

    def marches(self, analysis: Analysis) -> bool:
        """Return whether it marches with `analysis.steps`, in place of the Hill operator."""
        return self.can_march and analysis.method == "marching"

    def also_depends(self, analysis: Analysis) -> object:
        """Return anything else whose change outdates its records, besides its own keys."""
        return None

    def is_complete(self, record: Record, earlier: Mapping[str, Record]) -> bool:
        """Return whether a stored record will do, beside those of the kinds before it."""
        return True

    def tables(self, analysis: Analysis) -> tuple[str, ...]:
        """Return the CSV files that its records fill, besides those that every run has."""
        return ()

    def quantities(self, entry: Row) -> dict[str, float]:
        """Return the numbers that stand for a record, in the log and in a comparison of meshes."""
        declared = {key: entry.get(key) for key in self.facts.model_fields}
        return {key: value for key, value in declared.items() if isinstance(value, float)}

    def warnings(self, entries: list[Row], case: dict[str, Any]) -> list[str]:
        """Return what the user must know of its records, other than of their gains."""
        return []

    def decides_stability(self, periodic: bool) -> bool:
        """Return whether its record says if the base flow is stable."""
        return False

    # Its figures.

    heading: str = ""
    """Of its section of the report. Without one, its name serves."""
    captions: Mapping[str, str] = {}
    """For each of its figures, by the name of the figure's file."""

    def plot(self, sheet: Sheet) -> None:
        """Draw its line plots, and `keep` each on the sheet."""
        return

    def shown_tables(self, results: Results) -> list[Table]:
        """Return the tables of its section of the report."""
        return []

    def picture(self, sheet: Sheet) -> None:
        """Draw its fields. It is called only for results that have a mesh."""
        return
