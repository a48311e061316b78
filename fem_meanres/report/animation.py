"""Save one period of a base flow or a mode as a looping image."""

from pathlib import Path

import matplotlib
import numpy as np
import pyvista
from matplotlib.backends.backend_agg import FigureCanvasAgg
from PIL import Image

from fem_meanres.disk import expanded, is_full
from fem_meanres.errors import InputError
from fem_meanres.report.cycles import Cycle, Series, base_flow_cycle, instants, mode_cycle
from fem_meanres.report.framing import Window, window_of
from fem_meanres.report.panels import Panel, components_of, draw_instants, laid_out
from fem_meanres.report.pictures import (
    axis_names,
    base_field,
    first_component,
    label_of,
    usual_field,
)
from fem_meanres.report.plots import STYLE
from fem_meanres.report.rendering import plotter_for
from fem_meanres.results.atomic import replacing
from fem_meanres.results.results import Results

_SUFFIXES = (".gif", ".png")
_PERIOD = 2400  # ms on the screen: slow enough to follow one vortex
_MOST_FRAMES = 120  # browsers slow down a GIF whose frames last less than 20 ms
_DPI = 140  # which gives a width of about 950 pixels, for a slide or a notebook
_LINE = 0.2  # inches for each line of the caption


def animate(
    results: Results,
    path: str | Path,
    analysis: str,
    omega_ratio: float | None,
    *,
    omega: float | None,
    index: int,
    field: str | None,
    component: int | None,
    frames: int,
    window: Window | None,
) -> Path:
    """Write a loop with a panel for the flow, or for each part of a mode, and return its path."""
    path = expanded(path)
    if path.suffix.lower() not in _SUFFIXES:
        raise InputError(f"Cannot animate to {path}. Give a name that ends in .gif or .png.")
    if not isinstance(frames, int | np.integer) or not 2 <= frames <= _MOST_FRAMES:
        raise InputError(f"`frames` must be from 2 to {_MOST_FRAMES}, and is {frames!r}.")
    grid = results.base_flow()
    if analysis != "base-flow":
        cycle = mode_cycle(results, results.entry(analysis, omega_ratio, omega=omega), index)
    elif (omega_ratio, omega, index) == (None, None, 1):
        cycle = base_flow_cycle(results)
    else:
        raise InputError("A frequency or an index belongs to a mode. Name its `analysis`.")
    chosen = _chosen(results, cycle, field, component)
    if window is None:
        window = window_of(grid, [_fundamental(series) for series in chosen.values()], 0.98)
    panels = [Panel(title, instants(series, frames), window) for title, series in chosen.items()]
    with matplotlib.rc_context(STYLE):
        images = _drawn(grid, panels, cycle, axis_names(results))
    _write(path, _on_one_palette(images))
    return path


def _chosen(
    results: Results, cycle: Cycle, field: str | None, component: int | None
) -> dict[str, Series]:
    """Return one component of one field of each part, by its title.

    A part that lacks the field, as a forcing lacks vorticity, shows its usual one.
    """
    choices = sorted({name for fields in cycle.parts.values() for name in fields})
    if field is not None and field not in choices:
        raise InputError(f"There is no field {field!r} here. Choose from {', '.join(choices)}.")
    chosen = {}
    for role, fields in cycle.parts.items():
        names = list(fields)
        usual = base_field(results, names) if role == "base flow" else usual_field(names)
        name = field if field in fields else usual
        terms = list(fields[name].values())
        count, column = components_of(terms[0]).shape[1], first_component(terms)
        if component is not None and field in (None, name):
            if not isinstance(component, int | np.integer) or not 0 <= component < count:
                raise InputError(
                    f"`component` must be from 0 to {count - 1} for {name}, and is {component!r}. "
                    f"`field` chooses from {', '.join(choices)}."
                )
            column = component
        title = f"{role}, {label_of(results, name, column, terms[0].ndim > 1)}"
        chosen[title] = {n: components_of(c)[:, column] for n, c in fields[name].items()}
    return chosen


def _fundamental(series: Series) -> np.ndarray:
    """Return the term that shows where a field moves, or the mean if it stands still."""
    moving = series.get(1, series.get(-1, np.zeros(1)))
    is_still = 0 in series and abs(moving).max() <= 1e-6 * abs(series[0]).max()  # single precision
    return series[0] if is_still else moving


def _drawn(
    grid: pyvista.UnstructuredGrid, panels: list[Panel], cycle: Cycle, names: tuple[str, str]
) -> list[Image.Image]:
    """Return a frame for each row of the panels' values."""
    footer = _LINE * (cycle.caption.count("\n") + 1.5)
    figure = laid_out(grid, [panel.window for panel in panels], 1, footer)
    figure.set_dpi(_DPI)
    canvas, axes = FigureCanvasAgg(figure), figure.axes
    corner = axes[-1].get_position().x0, footer / figure.get_figheight()
    figure.text(*corner, cycle.caption, va="top", size="small", color="0.3")
    images, count = [], len(panels[0].values)
    with plotter_for(grid) as plotter:
        showers = []
        for ax, panel in zip(axes, panels, strict=True):
            showers.append(
                draw_instants(plotter, ax, grid, panel.values, panel.window, None, names)
            )
            ax.set_title(panel.title, loc="left", y=1)
        for frame in range(count):
            for show in showers:
                show(frame)
            axes[0].set_title(f"{cycle.clock} = {frame / count:.2f}", loc="right", y=1)
            canvas.draw()
            images.append(Image.fromarray(np.asarray(canvas.buffer_rgba())).convert("RGB"))
    return images


def _on_one_palette(images: list[Image.Image]) -> list[Image.Image]:
    """Reduce all frames to the same 256 colours, so that what stands still does not flicker."""
    width, height = images[0].size
    pixels = np.vstack([np.asarray(image) for image in images])
    strip = Image.fromarray(pixels).quantize(method=Image.Quantize.MAXCOVERAGE)
    return [strip.crop((0, top, width, top + height)) for top in range(0, strip.height, height)]


def _write(path: Path, images: list[Image.Image]) -> None:
    duration = round(_PERIOD / len(images), -1)  # a GIF counts in steps of 10 ms
    try:
        with replacing(path) as file:
            images[0].save(file, save_all=True, append_images=images[1:], duration=duration, loop=0)
    except OSError as error:
        if is_full(error):
            raise
        raise InputError(f"Cannot write {path}: {error.strerror}. Choose another path.") from None
