"""Draw fields into Matplotlib's Axes, with their scales, and lay several out as a figure."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
import pyvista
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator, StrMethodFormatter
from numpy.typing import NDArray

from fem_meanres.report.framing import (
    Window,
    colours_between,
    dimension_of,
    limits_of,
    seen_in,
)
from fem_meanres.report.rendering import plotter_for, render, surface_of


@dataclass(frozen=True, eq=False)
class Panel:
    """A real field at the nodes, with its title and the part of the plane to show."""

    title: str
    values: NDArray
    window: Window


def compose(
    grid: pyvista.UnstructuredGrid,
    panels: Sequence[Panel],
    columns: int = 2,
    names: tuple[str, str] = ("x", "y"),
) -> Figure:
    """Lay out lettered panels, row by row."""
    figure = laid_out(grid, [panel.window for panel in panels], columns)
    with plotter_for(grid) as plotter:
        for j, (ax, panel) in enumerate(zip(figure.axes, panels, strict=True)):
            draw_instants(plotter, ax, grid, panel.values[None], panel.window, None, names)
            letter = f"({chr(ord('a') + j % 26)}) " if len(panels) > 1 else ""
            ax.set_title(letter + panel.title, loc="left", y=1)
    return figure


def laid_out(
    grid: pyvista.UnstructuredGrid, windows: Sequence[Window], columns: int, footer: float = 0
) -> Figure:
    """Return a figure with an empty Axes in the shape of each window, above `footer` inches."""
    left, width, right, above, below = 0.6, 3.9 if columns > 1 else 5.4, 0.8, 0.34, 0.46  # inches
    shapes = [
        0.5 if dimension_of(grid) == 1 else min(1, (y1 - y0) / (x1 - x0))
        for x0, x1, y0, y1 in windows
    ]
    heights = [width * max(shapes[j : j + columns]) for j in range(0, len(windows), columns)]
    tops = np.cumsum([0, *(above + height + below for height in heights)])
    size = columns * (left + width + right), tops[-1] + footer
    figure = Figure(size)
    for j in range(len(windows)):
        row, column = divmod(j, columns)
        corner = left + column * (left + width + right), size[1] - tops[row + 1] + below
        figure.add_axes(tuple(np.array([*corner, width, heights[row]]) / (*size, *size)))
    return figure


def components_of(values: NDArray) -> NDArray:
    """Return a field with a column for each component, even if it is a scalar."""
    return values.reshape(len(values), -1)


def draw_instants(
    plotter: pyvista.Plotter,
    ax: Axes,
    grid: pyvista.UnstructuredGrid,
    instants: NDArray,
    window: Window,
    limits: tuple[float, float] | None,
    names: tuple[str, str],
) -> Callable[[int], None]:
    """Draw the first row of `instants`, on scales that suit all. Return how to show another."""
    points = np.asarray(grid.points)
    ax.set_xlabel(f"${names[0]}$", labelpad=1)
    if dimension_of(grid) == 1:
        order = points[:, 0].argsort()
        (line,) = ax.plot(points[order, 0], instants[0, order], color="black")
        ax.update_datalim([(window[0], instants.min()), (window[0], instants.max())])
        ax.set_xlim(window[:2])
        return lambda row: line.set_ydata(instants[row, order])
    _, nodes = seen_in(grid, window)
    colours = colours_between(*(limits or limits_of(grid, instants, window)))
    depth = None
    if dimension_of(grid) == 3:
        depth = points[nodes[abs(instants[:, nodes]).max(axis=0).argmax()], 2]
        ax.text(0.98, 0.95, f"$z = {depth:.3g}$", transform=ax.transAxes, ha="right", va="top")

    def pixels(row: int) -> NDArray:
        return render(plotter, surface_of(grid, instants[row], window, depth), window, colours)

    image = ax.imshow(pixels(0), extent=window, aspect="equal")
    ax.set_ylabel(f"${names[1]}$", rotation=0, labelpad=8, va="center")
    ax.tick_params(direction="out", top=False, right=False, length=2.5)
    _colour_bar(ax, colours, instants[:, nodes])
    return lambda row: image.set_data(pixels(row))


def _colour_bar(ax: Axes, colours: ScalarMappable, shown: NDArray) -> None:
    """Add a colour bar, with pointed ends if the field goes visibly beyond them."""
    low, high = colours.get_clim()
    saturates = shown.min() < 1.02 * low < 0 or shown.max() > 1.02 * high > 0
    bar = ax.figure.colorbar(
        colours,
        ax.inset_axes((1.02, 0, 0.022, 1)),
        ticks=MaxNLocator(4, steps=[1, 2, 3, 4, 5, 10]),
        format=StrMethodFormatter("{x:.5g}"),
        extend="both" if saturates else "neither",
    )
    bar.ax.tick_params(direction="out", length=2.5, labelsize="small")
