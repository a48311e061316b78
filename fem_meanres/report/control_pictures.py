"""Maps of sensitivity."""

import numpy as np
from matplotlib.figure import Figure
from numpy.typing import NDArray

from fem_meanres.report.framing import window_of
from fem_meanres.report.panels import Panel, components_of, compose
from fem_meanres.report.pictures import axis_names, direction_names
from fem_meanres.results.results import Results

_PARTS = {"eigenvalue": ("growth rate", "frequency"), "floquet": ("growth rate", "frequency")}


def sensitivity_maps(results: Results, omega: float | None = None) -> Figure:
    """Draw a quantity's gradient with respect to each component of a force, and its wavemaker."""
    arrays = results.arrays("sensitivity", omega=omega)
    quantity = results.entry("sensitivity", omega=omega)["quantity"]
    force = arrays["field/gradient/force"][0]
    parts = dict(zip(_PARTS.get(quantity, [quantity]), (force.real, force.imag), strict=False))
    wavemaker = {"wavemaker": arrays["field/structural/wavemaker"][0]}
    return _figure(results, _by_component(results, parts) | wavemaker)


def phase_sensitivity(results: Results) -> Figure:
    """Draw its mean, and the real part of its first harmonic."""
    arrays = results.arrays("phase")
    parts = {"mean": arrays["field/phase/mean"][0]}
    parts["harmonic $n = 1$"] = arrays["field/phase/harmonic1"][0].real
    return _figure(results, _by_component(results, parts))


def _by_component(results: Results, parts: dict[str, NDArray]) -> dict[str, NDArray]:
    is_flow, fields = "flow" in results.summary["case"], {}
    for title, values in parts.items():
        columns = components_of(values).T[:3]
        for axis, column in zip(direction_names(results), columns, strict=False):
            push = f"force along ${axis}$" if is_flow or len(columns) > 1 else "source"
            fields[f"{title}: {push}"] = column
    return fields


def _figure(results: Results, fields: dict[str, NDArray]) -> Figure:
    grid = results.base_flow()
    largest = np.max([abs(values) for values in list(fields.values())[:4]], axis=0)
    window = window_of(grid, [largest], 0.9)
    panels = [Panel(title, values, window) for title, values in fields.items()]
    return compose(grid, panels, min(2, len(panels)), axis_names(results))
