"""The figures of one report, to which each kind of analysis adds its own."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

from matplotlib.axes import Axes
from matplotlib.figure import Figure

from fem_meanres.registry import KINDS
from fem_meanres.report import plots
from fem_meanres.report.page import Embedded, save_figure
from fem_meanres.results.results import Results, Row

_MOST_PEAKS = 3  # as many panels as fit side by side


@dataclass(frozen=True)
class Image:
    """A figure as the page holds it. Each `subject` has a caption."""

    subject: str
    path: str
    data: Embedded
    omega: float | None


class Sheet:
    def __init__(self, results: Results) -> None:
        self.results = results
        self.images: list[Image] = []
        self.gain_kinds = plots.gain_kinds(results)
        """The most prominent comes first."""
        self._base = results.summary["base_flow"]["omega"]

    @cached_property
    def references(self) -> list[str]:
        """The kinds that the most prominent one is shown beside."""
        known = [name for name in self.gain_kinds if name in KINDS.names()]
        return [name for name in known if getattr(KINDS[name], "is_reference", False)]

    @property
    def compared(self) -> list[str]:
        """The kinds whose optimal modes the page shows side by side."""
        return list(dict.fromkeys([*self.references, *self.gain_kinds[:1]]))

    @cached_property
    def peaks(self) -> list[float]:
        """The frequencies to show: the peaks of the main gain curve, and its reference's."""
        if not self.gain_kinds:
            return []
        first, *others = plots.peaks(self.results, self.gain_kinds[0])
        beside = [plots.peaks(self.results, name)[0] for name in self.references]
        return list(dict.fromkeys([first, *others[:1], *beside, *others[1:]]))[:_MOST_PEAKS]

    def entries(self, kind: str) -> list[Row]:
        """Return what the summary says of a kind, at each frequency in ascending order."""
        return [entry for entry in self.results.summary["analyses"] if entry["analysis"] == kind]

    def axes(self, **settings: Any) -> Axes:
        """Return the axes of a new figure, with settings such as `xlabel`."""
        return Figure((5.6, 3.7), layout="constrained").add_subplot(**settings)

    def keep(self, subject: str, figure: Any, omega: float | None = None) -> None:
        """Save a figure and put it on the page. Give `omega` if it shows one frequency."""
        unit, scale = ("ratio", self._base) if self._base else ("omega", 1)
        where = "" if omega is None else f"_{unit}{omega / scale:.8g}"
        path = "gains.png" if subject == "gains" else f"figures/{subject}{where}.png"
        data = save_figure(figure, self.results.folder / path)
        self.images.append(Image(subject, path, data, omega))

    def at_peaks(self, subject: str, plot: Callable[..., Axes]) -> None:
        """Keep a figure with a panel for each peak, drawn by `plot(results, omega, ax=...)`."""
        panels = [(self._title(at), partial(plot, self.results, at)) for at in sorted(self.peaks)]
        self.keep(subject, self.panels(panels, len(panels)))

    def panels(
        self,
        panels: Sequence[tuple[str, Callable[..., Axes]]],
        columns: int,
        size: tuple[float, float] = (4.2, 3.2),
    ) -> Figure:
        """Return a figure of lettered panels, each given by its title and its `plot(ax=...)`."""
        columns = min(columns, len(panels))
        rows = -(-len(panels) // columns)
        figure = Figure((columns * size[0], rows * size[1]), layout="constrained")
        for j, (title, plot) in enumerate(panels):
            letter = f"({chr(ord('a') + j)}) " if len(panels) > 1 else ""
            plot(ax=figure.add_subplot(rows, columns, j + 1)).set_title(letter + title, loc="left")
        return figure

    def _title(self, omega: float) -> str:
        if self._base:
            return rf"$\omega/\omega_0 = {omega / self._base:.4g}$"
        return rf"$\omega = {omega:.4g}$"
