"""Pictures of fields, rendered off-screen by PyVista and framed by Matplotlib.

The functions that take results return a whole figure. `draw_field` fills one Axes of your own.
"""

import os
import subprocess
import sys
from collections.abc import Iterator, Sequence
from contextlib import closing, contextmanager, suppress
from dataclasses import dataclass
from functools import cache

import numpy as np
import pyvista
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.colors import LinearSegmentedColormap, Normalize
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator, StrMethodFormatter
from numpy.typing import NDArray

from fem_meanres.errors import InputError
from fem_meanres.report.plots import literal, name_of
from fem_meanres.results.results import Results

type Window = tuple[float, float, float, float]

_WINDOW_CLASS = "VTK_DEFAULT_OPENGL_WINDOW"
_TRIAL = """
import vtkmodules.vtkRenderingOpenGL2
from vtkmodules.vtkRenderingCore import vtkRenderer, vtkRenderWindow
window = vtkRenderWindow()
window.SetOffScreenRendering(True)
window.AddRenderer(vtkRenderer())
window.Render()
raise SystemExit(not window.SupportsOpenGL())
"""
_SIGNED = LinearSegmentedColormap.from_list(
    "signed", ["#053061", "#2f79b5", "#a2cde3", "white", "#f7b799", "#c43c3c", "#67001f"], 255
)
_FAINT = 0.05  # of a field's peak: what is weaker does not widen its window
_JET_PHASE_POINT = (0.1, 0.5, 0.0)
# From 0.47, PyVista warns unless it is told which filter to use.
_SURFACE = {"algorithm": "dataset_surface"} if pyvista.version_info >= (0, 47) else {}


class NoGraphics(RuntimeError):
    """VTK cannot render on this machine."""


@dataclass(frozen=True, eq=False)
class Panel:
    """A real field at the nodes, with its title and the part of the plane to show."""

    title: str
    values: NDArray
    window: Window


def base_flow(results: Results, window: Window | None = None) -> Figure:
    """Draw the vorticity, or else the first field: a snapshot, the mean and the harmonics."""
    grid, fields = results.base_flow(), _group(results.arrays("base-flow"), "field/")
    names = [key.removeprefix("mean_") for key in fields if key.startswith("mean_")]
    name = "vorticity" if "vorticity" in names else names[0]
    titles = {"snapshot": "snapshot", "mean": "mean" if f"snapshot_{name}" in fields else "steady"}
    titles |= {f"harmonic{n}": f"harmonic $n = {n}$, real part" for n in (1, 2, 3)}
    parts = {t: fields[f"{key}_{name}"] for key, t in titles.items() if f"{key}_{name}" in fields}
    component = _component(list(parts.values()))
    parts = {title: _columns(values)[:, component] for title, values in parts.items()}
    if window is None:
        mean, first = parts[titles["mean"]], parts.get(titles["harmonic1"], np.zeros(1))
        unsteady = abs(first).max() > 1e-6 * abs(mean).max()
        window = window_of(grid, [first], 0.98) if unsteady else window_of(grid, [mean], 0.9)
    label = _label(results, name, component, fields[f"mean_{name}"].ndim > 1)
    panels = [Panel(f"{label}: {title}", values.real, window) for title, values in parts.items()]
    slender = window[1] - window[0] > 4 * (window[3] - window[2]) and _dimension(grid) > 1
    return compose(grid, panels, 1 if slender else min(2, len(panels)), axis_names(results))


def modes(
    results: Results, omega: float, kinds: Sequence[str] = ("mean-flow", "mean"), index: int = 1
) -> Figure:
    """Draw the forcing above the response at one frequency, with a column for each analysis."""
    grid, panels = results.base_flow(), []
    arrays = [results.arrays(kind, omega=omega) for kind in kinds]
    for role in ("forcing", "response"):
        name, blocks = _shown(arrays, f"field/{role}/")
        titles = [f"{name_of(results, kind)}: {role}" for kind in kinds]
        panels += _aligned(results, grid, name, titles, [block[index - 1] for block in blocks])
    return compose(grid, panels, 2, axis_names(results))


def projected_forcings(results: Results, omega: float) -> Figure:
    """Draw the projection's optimal forcing as the dimension of its subspace grows."""
    grid, entry = results.base_flow(), results.entry("projection", omega=omega)
    name, (block,) = _shown([results.arrays("projection", omega=omega)], "growing/")
    titles = [f"$d = {d}$" for d in entry["growing_dimensions"]]
    for j, alignment in enumerate(entry.get("growing_alignments", ())):
        titles[j] += f" (alignment {alignment:.3f})"
    panels = _aligned(results, grid, name, titles, list(block))
    return compose(grid, panels, min(2, len(panels)), axis_names(results))


def stability_modes(results: Results, kind: str = "eigenvalues", count: int = 2) -> Figure:
    """Draw the least stable modes of "eigenvalues" or "floquet", beside their adjoints if any."""
    grid, arrays, panels = results.base_flow(), results.arrays(kind), []
    entry = results.entry(kind)
    values = [complex(*pair) for pair in entry["values"]]
    distinct = [
        j for j, value in enumerate(values) if not np.isclose(value.conjugate(), values[:j]).any()
    ]
    roles = [role for role in ("mode", "adjoint") if _group(arrays, f"field/{role}/")]
    for j in distinct[:count]:
        value = f"${values[j].real:.4f} {round(values[j].imag, 4) + 0:+.4f}\\,\\mathrm{{i}}$"
        for role in roles:
            name, (block,) = _shown([arrays], f"field/{role}/")
            title = f"{'phase mode' if j == entry['neutral'] else role} at {value}"
            panels += _aligned(results, grid, name, [title], [block[j]])
    return compose(grid, panels, min(2, len(panels)), axis_names(results))


def axis_names(results: Results) -> tuple[str, str]:
    """Return the names of the coordinates."""
    geometry = results.summary["case"].get("flow", {}).get("geometry")
    return ("z", "r") if geometry == "axisymmetric" else ("x", "y")


def compose(
    grid: pyvista.UnstructuredGrid,
    panels: Sequence[Panel],
    columns: int = 2,
    names: tuple[str, str] = ("x", "y"),
) -> Figure:
    """Lay out lettered panels, row by row."""
    left, width, right, above, below = 0.6, 3.9 if columns > 1 else 5.4, 0.8, 0.34, 0.46  # inches
    shapes = [
        0.5 if _dimension(grid) == 1 else min(1, (y1 - y0) / (x1 - x0))
        for x0, x1, y0, y1 in (panel.window for panel in panels)
    ]
    heights = [width * max(shapes[j : j + columns]) for j in range(0, len(panels), columns)]
    tops = np.cumsum([0, *(above + height + below for height in heights)])
    size = columns * (left + width + right), tops[-1]
    figure = Figure(size)
    with _plotter(_dimension(grid) > 1) as plotter:
        for j, panel in enumerate(panels):
            row, column = divmod(j, columns)
            corner = left + column * (left + width + right), size[1] - tops[row + 1] + below
            ax = figure.add_axes(tuple(np.array([*corner, width, heights[row]]) / (*size, *size)))
            _draw(plotter, ax, grid, panel.values, panel.window, None, names)
            letter = f"({chr(ord('a') + j % 26)}) " if len(panels) > 1 else ""
            ax.set_title(letter + panel.title, loc="left", y=1)
    return figure


def draw_field(
    ax: Axes,
    grid: pyvista.UnstructuredGrid,
    field: str | NDArray,
    window: Window | None = None,
    *,
    component: int = 0,
    limits: tuple[float, float] | None = None,
    names: tuple[str, str] = ("x", "y"),
) -> None:
    """Draw a field to scale, with a colour bar. A 1-D field is a line; a 3-D one is sliced.

    Args:
        ax: Where to draw.
        grid: From `Results.base_flow` or `Results.mode`.
        field: The name of one of the grid's arrays, or values at its nodes.
        window: (x0, x1, y0, y1). By default, where the field lives.
        component: Which of a vector's components.
        limits: Those of the colours. By default they saturate narrow peaks, as at a wall.
        names: Those of the coordinates.

    Raises:
        NoGraphics: If the machine has no OpenGL that works.
    """
    values = _columns(np.asarray(grid[field] if isinstance(field, str) else field))
    values = values[:, component].real
    with _plotter(_dimension(grid) > 1) as plotter:
        _draw(plotter, ax, grid, values, window or window_of(grid, [values]), limits, names)


def window_of(
    grid: pyvista.UnstructuredGrid, fields: Sequence[NDArray], share: float = 0.99
) -> Window:
    """Return a window around `share` of each field's energy along each axis, with a margin."""
    points, sizes = np.asarray(grid.points)[:, :2], _node_sizes(grid)
    first, last = points.min(axis=0), points.max(axis=0)
    tails = [(1 - share) / 2, (1 + share) / 2]
    spans = [
        np.quantile(points, tails, axis=0, weights=weights, method="inverted_cdf")
        for size in (abs(values).astype(float) for values in fields)
        if (weights := sizes * size**2 * (size > _FAINT * size.max())).any()
    ]
    corners = np.vstack(spans or [first, last])
    low, high = corners.min(axis=0), corners.max(axis=0)
    extent = (high - low) * (1.15, 1.7) if (high > low).any() else last - first
    extent = np.minimum(extent, last - first)
    extent = np.minimum(np.maximum(extent, (2.5 * extent[1], extent[0] / 6)), last - first)
    start = np.clip((low + high - extent) / 2, first, last - extent)
    start = np.where(start - first < 0.25 * extent, first, start)
    end = np.maximum(start + extent, np.minimum((low + high + extent) / 2, last))
    end = np.where(last - end < 0.1 * extent, last, end)
    return float(start[0]), float(end[0]), float(start[1]), float(end[1])


def _group(arrays: dict[str, NDArray], prefix: str) -> dict[str, NDArray]:
    return {key.removeprefix(prefix): a for key, a in arrays.items() if key.startswith(prefix)}


def _shown(records: list[dict[str, NDArray]], prefix: str) -> tuple[str, list[NDArray]]:
    """Return the velocity, or else the first field, from each record."""
    names = list(_group(records[0], prefix))
    name = "velocity" if "velocity" in names else names[0]
    return name, [arrays[prefix + name] for arrays in records]


def _columns(values: NDArray) -> NDArray:
    return values.reshape(len(values), -1)


def _component(fields: list[NDArray]) -> int:
    """Return the first component that does not vanish."""
    largest = np.max([abs(_columns(values)).max(axis=0) for values in fields], axis=0)
    return int(np.argmax(largest > 1e-6 * largest.max()))


def _label(results: Results, name: str, component: int, vector: bool) -> str:
    if not vector:
        return literal(name)
    if "flow" not in results.summary["case"]:
        return f"{literal(name)}[{component}]"
    direction = (*axis_names(results), r"\theta")[component]
    return f"${direction}$-{name}"


def _aligned(
    results: Results,
    grid: pyvista.UnstructuredGrid,
    name: str,
    titles: list[str],
    fields: list[NDArray],
) -> list[Panel]:
    """Return the real parts of complex fields, with zero phase at one node.

    They share a window, except for any that would be lost in it.
    """
    component = _component(fields)
    label = _label(results, name, component, fields[0].ndim > 1)
    fields = [_columns(values)[:, component] for values in fields]
    node = np.prod([abs(f) / (abs(f).max() or 1) for f in fields], axis=0).argmax()
    if results.summary["case"].get("mesh", {}).get("file") == "jet":
        node = np.linalg.norm(np.asarray(grid.points) - _JET_PHASE_POINT, axis=1).argmin()
    shared, panels = window_of(grid, fields), []
    for title, values in zip(titles, fields, strict=True):
        own = window_of(grid, [values])
        window = own if 3 * (own[1] - own[0]) < shared[1] - shared[0] else shared
        turned = values * np.exp(-1j * np.angle(values[node]))
        panels.append(Panel(f"{title}, {label}", turned.real, window))
    return panels


def _dimension(grid: pyvista.UnstructuredGrid) -> int:
    return int(grid.get_cell(0).dimension)


def _cell_boxes(grid: pyvista.UnstructuredGrid) -> tuple[NDArray, NDArray]:
    nodes = np.asarray(grid.points)[grid.cell_connectivity.reshape(grid.n_cells, -1)]
    return nodes.min(axis=1), nodes.max(axis=1)


def _node_sizes(grid: pyvista.UnstructuredGrid) -> NDArray:
    """Return weights in rough proportion to the length, area or volume around each node."""
    low, high = _cell_boxes(grid)
    sizes = np.sort(high - low)[:, -_dimension(grid) :].prod(axis=1)
    nodes = grid.cell_connectivity
    return np.bincount(nodes, np.repeat(sizes, len(nodes) // grid.n_cells), grid.n_points)


def _limits(values: NDArray, sizes: NDArray) -> tuple[float, float]:
    """Return limits about zero, or the range of a field that stays well away from zero."""
    magnitudes = abs(values).astype(float)
    if not magnitudes.any():
        return -1, 1
    if values.min() * values.max() > 0 and magnitudes.min() > 0.1 * magnitudes.max():
        margin = 0 if np.ptp(values) > 1e-5 * magnitudes.max() else 0.05 * magnitudes.max()
        return float(values.min() - margin), float(values.max() + margin)
    typical = np.quantile(magnitudes, 0.7, weights=sizes * magnitudes, method="inverted_cdf")
    limit = float(magnitudes.max() if magnitudes.max() < 3 * typical else 2 * typical)
    return -limit, limit


def _draw(
    plotter: pyvista.Plotter,
    ax: Axes,
    grid: pyvista.UnstructuredGrid,
    values: NDArray,
    window: Window,
    limits: tuple[float, float] | None,
    names: tuple[str, str],
) -> None:
    points, (x0, x1, y0, y1) = np.asarray(grid.points), window
    ax.set_xlabel(f"${names[0]}$", labelpad=1)
    if _dimension(grid) == 1:
        order = points[:, 0].argsort()
        ax.plot(points[order, 0], values[order], color="black")
        ax.set_xlim(x0, x1)
        return
    low, high = _cell_boxes(grid)
    seen = ((high[:, :2] > (x0, y0)) & (low[:, :2] < (x1, y1))).all(axis=1)
    if not (x0 < x1 and y0 < y1 and seen.any()):
        raise InputError(f"The window (x0, x1, y0, y1) = {window} holds none of the mesh.")
    nodes = np.unique(grid.cell_connectivity.reshape(grid.n_cells, -1)[seen])
    limits = limits or _limits(values[nodes], _node_sizes(grid)[nodes])
    colours = ScalarMappable(
        Normalize(*limits), _SIGNED if limits[0] < 0 < limits[1] else "viridis"
    )

    part = grid.copy(deep=False)
    part.clear_data()
    part.point_data["values"] = values
    part = part.extract_cells(seen)
    if _dimension(grid) == 3:
        peak, margin = points[nodes[abs(values[nodes]).argmax()], 2], 1e-4 * np.ptp(points[:, 2])
        depth = np.clip(peak + margin, None, points[:, 2].max() - margin)
        surface = part.slice("z", origin=(x0, y0, depth))
        ax.text(0.98, 0.95, f"$z = {peak:.3g}$", transform=ax.transAxes, ha="right", va="top")
    else:
        # Level 1 joins the nodes. Each further one halves the edges, by the cells' own polynomials.
        level = 1 + int(np.clip(np.log(6e4 / len(nodes)) / np.log(4), 0, 2))
        surface = part.extract_surface(nonlinear_subdivision=level, **_SURFACE)
    ax.imshow(_render(plotter, surface, window, colours), extent=window, aspect="equal")
    ax.set_ylabel(f"${names[1]}$", rotation=0, labelpad=8, va="center")
    ax.tick_params(direction="out", top=False, right=False, length=2.5)
    clipped = values[nodes].min() < 1.02 * limits[0] < 0, values[nodes].max() > 1.02 * limits[1] > 0
    bar = ax.figure.colorbar(
        colours,
        ax.inset_axes((1.02, 0, 0.022, 1)),
        ticks=MaxNLocator(4, steps=[1, 2, 3, 4, 5, 10]),
        format=StrMethodFormatter("{x:.5g}"),
        extend="both" if any(clipped) else "neither",
    )
    bar.ax.tick_params(direction="out", length=2.5, labelsize="small")


def _render(
    plotter: pyvista.Plotter, surface: pyvista.PolyData, window: Window, colours: ScalarMappable
) -> NDArray:
    x0, x1, y0, y1 = window
    sides = np.array([x1 - x0, y1 - y0])
    plotter.window_size = np.ceil(1100 * sides / sides.max()).clip(2).astype(int).tolist()
    plotter.add_mesh(
        surface,
        scalars="values",
        name="field",
        cmap=colours.get_cmap(),
        clim=colours.get_clim(),
        lighting=False,
        show_scalar_bar=False,
        render=False,
    )
    x, y, z = (x0 + x1) / 2, (y0 + y1) / 2, surface.center[2]
    plotter.camera_position = [(x, y, z + surface.length), (x, y, z), (0, 1, 0)]
    plotter.camera.parallel_projection, plotter.camera.parallel_scale = True, sides[1] / 2
    plotter.reset_camera_clipping_range()
    plotter.render()
    return np.array(plotter.screenshot())


@contextmanager
def _plotter(needed: bool) -> Iterator[pyvista.Plotter]:
    if not needed:
        yield None
        return
    settings = _graphics(os.environ.get(_WINDOW_CLASS))
    if settings is None:
        raise NoGraphics(
            "VTK found no OpenGL that works off-screen. Install OSMesa (libosmesa6 on Debian and "
            f"Ubuntu) or EGL, check {_WINDOW_CLASS} if you set it, and run the case again into "
            "the same folder, which only redraws."
        )
    theme = pyvista.themes.Theme()
    theme.background, theme.multi_samples, theme.anti_aliasing = "#b8b8b8", 0, None
    os.environ.update(settings)
    try:
        with closing(pyvista.Plotter(off_screen=True, lighting="none", theme=theme)) as plotter:
            yield plotter
    finally:
        for name in settings:
            del os.environ[name]


@cache
def _graphics(chosen: str | None) -> dict[str, str] | None:
    """Return the environment variables under which VTK renders, or None if it cannot.

    Without OpenGL, VTK may crash the whole process, so each trial runs in a process of its own.
    """
    classes = ["vtkOSOpenGLRenderWindow", "vtkEGLRenderWindow"] if sys.platform == "linux" else []
    trials = [{_WINDOW_CLASS: name} for name in classes if chosen is None]
    for settings in [*trials, {}]:
        with suppress(OSError, subprocess.SubprocessError):
            command, environment = [sys.executable, "-c", _TRIAL], os.environ | settings
            subprocess.run(command, env=environment, capture_output=True, timeout=60, check=True)
            return settings
    return None
