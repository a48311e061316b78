"""The table, figure and page of a comparison of discretisations."""

from pathlib import Path
from typing import Any

import matplotlib
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator, NullLocator, StrMethodFormatter

from fem_meanres.report.page import save_figure, write_page
from fem_meanres.report.plots import STYLE
from fem_meanres.report.publish import write_summary, write_table
from fem_meanres.results.results import Row

_COLOURS = {"2": "#1f4fb4", "3": "#c9252b", "4": "#13866a", "5": "#8a4bab"}
_MOST_PANELS = 8  # quantities in the figure; the tables have them all


def write_comparison(folder: Path, summary: dict[str, Any]) -> None:
    """Write `summary.json`, `compare.csv`, `figures/errors.png` and `report.html`."""
    summary = write_summary(folder, summary)
    rows, image = summary["comparison"], None
    if rows:
        write_table(folder / "compare.csv", rows[0], rows)
    if plotted := _grouped([row for row in rows if row["error"]], "quantity"):
        with matplotlib.rc_context(STYLE):
            image = save_figure(_errors(plotted), folder / "figures" / "errors.png")
    write_page(
        folder, "comparison", summary=summary, tables=_grouped(rows, "quantity"), image=image
    )


def _grouped(rows: list[Row], key: str) -> dict[str, list[Row]]:
    groups: dict[str, list[Row]] = {}
    for row in rows:
        groups.setdefault(row[key], []).append(row)
    return groups


def _errors(quantities: dict[str, list[Row]]) -> Figure:
    count = min(len(quantities), _MOST_PANELS)
    figure = Figure((8.4, 0.6 + 2.4 * count), layout="constrained")
    axes = figure.subplots(count, 2, sharey="row", squeeze=False)
    for pair, (quantity, rows) in zip(axes, quantities.items(), strict=False):
        for ax, cost in zip(pair, ("unknowns", "seconds"), strict=True):
            _against(ax, rows, cost)
            ax.set_title(quantity.replace("₀", "$_0$"), loc="left")
    figure.legend(*axes[0, 0].get_legend_handles_labels(), loc="outside upper center", ncols=3)
    return figure


def _against(ax: Axes, rows: list[Row], cost: str) -> None:
    for name, family in _grouped(rows, "element").items():
        ax.loglog(
            [row[cost] for row in family],
            [row["error"] for row in family],
            label=name,
            color=_COLOURS[name[1]],
            marker="s" if name[0] == "Q" else "^",
            linestyle=":" if "+" in name else "-" if name[0] == "Q" else "--",
            mfc="white" if "+" in name else None,
        )
    ax.set(xlabel=cost, ylabel="relative error")
    ax.tick_params(axis="y", which="both", labelleft=True)  # on a phone, each panel stands alone
    ax.xaxis.set(major_locator=MaxNLocator(4, steps=[1, 2, 5, 10]), minor_locator=NullLocator())
    ax.xaxis.set_major_formatter(StrMethodFormatter("{x:,g}"))
    ax.grid(color="0.92", linewidth=0.6)
