"""Show in three dimensions a mode that varies around the axis, or along the span."""

import numpy as np
import pyvista
from matplotlib.figure import Figure
from numpy.typing import NDArray
from scipy.interpolate import LinearNDInterpolator

from fem_meanres.report.framing import SIGNED, Window, limits_of, window_of
from fem_meanres.report.panels import components_of
from fem_meanres.report.pictures import first_component, label_of, usual_field
from fem_meanres.report.plots import name_of
from fem_meanres.report.rendering import plotter_for
from fem_meanres.results.records import arrays_under
from fem_meanres.results.results import Results

_ALONG, _ACROSS, _PER_WAVE = 140, 60, 24  # samples
_WAVES, _MOST_WAVES = 2, 12  # shown along the span, and resolved around the axis
_LEVEL = 0.3  # of the limit that a flat picture's colours would have
_PIXELS = 1100, 750


def wavenumber_of(results: Results) -> float:
    analysis = results.summary["case"]["analysis"]
    return analysis.get("wavenumber") or analysis.get("spanwise") or 0


def solid_modes(results: Results, kind: str, omega: float | None) -> Figure:
    """Draw two level surfaces of each part of an analysis's first mode, side by side."""
    grid, arrays = results.base_flow(), results.arrays(kind, omega=omega)
    parts = {
        role: arrays_under(arrays, f"field/{role}") for role in ("forcing", "response", "mode")
    }
    roles = [role for role, fields in parts.items() if fields]
    figure = Figure((5 * len(roles), 3.7), layout="constrained")
    for ax, role in zip(figure.subplots(1, len(roles), squeeze=False)[0], roles, strict=True):
        fields = parts[role]
        name = usual_field(list(fields))
        component = first_component([fields[name][0]])
        amplitude = components_of(fields[name][0])[:, component]
        amplitude = amplitude * np.exp(-1j * np.angle(amplitude[abs(amplitude).argmax()]))
        window = window_of(grid, [amplitude])
        level = _LEVEL * limits_of(grid, amplitude.real, window)[1]
        ax.imshow(_pixels(grid, solid(results, grid, amplitude, window), level))
        subject = role if role == "mode" else f"{name_of(results, kind)}: {role}"
        ax.set_title(f"{subject}, {label_of(results, name, component, True)}", loc="left")
        ax.set_axis_off()
    return figure


def solid(
    results: Results, grid: pyvista.UnstructuredGrid, amplitude: NDArray, window: Window
) -> pyvista.StructuredGrid:
    """Return a wave that stands along the span, or one that winds around the axis."""
    wavenumber = wavenumber_of(results)
    x, y = np.meshgrid(np.linspace(*window[:2], _ALONG), np.linspace(*window[2:], _ACROSS))
    plane = LinearNDInterpolator(np.asarray(grid.points)[:, :2], amplitude, fill_value=0)(x, y)
    x, y, plane = (values[..., None] for values in (x, y, plane))
    if results.summary["case"]["flow"]["geometry"] == "axisymmetric":
        waves = int(np.clip(abs(wavenumber), _WAVES, _MOST_WAVES))
        theta = np.linspace(0, 2 * np.pi, waves * _PER_WAVE + 1)
        places = x, y * np.cos(theta), y * np.sin(theta)
        values = (plane * np.exp(1j * wavenumber * theta)).real
    else:
        z = np.linspace(0, 2 * np.pi * _WAVES / wavenumber, _WAVES * _PER_WAVE + 1)
        places, values = (x, y, z), plane.real * np.cos(wavenumber * z)
    block = pyvista.StructuredGrid(*map(np.array, np.broadcast_arrays(*places)))
    block["values"] = values.ravel(order="F")
    return block


def _pixels(grid: pyvista.UnstructuredGrid, block: pyvista.StructuredGrid, level: float) -> NDArray:
    with plotter_for(grid) as plotter:
        plotter.background_color, plotter.window_size = "white", list(_PIXELS)
        plotter.enable_lightkit()
        for sign, shade in ((-1, 0.17), (1, 0.83)):
            if (surface := block.contour([sign * level])).n_points:
                plotter.add_mesh(surface, color=SIGNED(shade)[:3], smooth_shading=True)
        plotter.add_mesh(block.outline(), color="gray")
        plotter.view_vector((0.35, 0.6, 1), viewup=(0, 1, 0))
        plotter.camera.zoom(1.25)
        return np.array(plotter.screenshot())
