"""The figures of a run's fields: its base flow and its modes."""

from collections.abc import Sequence

import numpy as np
import pyvista
from matplotlib.figure import Figure
from numpy.typing import NDArray

from fem_meanres.report.framing import Window, dimension_of, window_of
from fem_meanres.report.panels import Panel, components_of, compose
from fem_meanres.report.plots import literal, name_of
from fem_meanres.report.rendering import NoGraphics
from fem_meanres.results.records import arrays_under
from fem_meanres.results.results import Results

__all__ = [
    "NoGraphics",
    "Panel",
    "axis_names",
    "base_flow",
    "compose",
    "modes",
    "projected_forcings",
    "stability_modes",
    "window_of",
]

_VANISHING = 1e-6  # of a field's largest value: less is round-off
_JET_PHASE_POINT = (0.1, 0.5, 0.0)  # where the paper's modes have zero phase


def base_flow(results: Results, window: Window | None = None) -> Figure:
    """Draw the vorticity, or else the first field: a snapshot, the mean and the harmonics.

    Any swirl, and the fluctuation of a statistical flow, come after them.
    """
    grid, fields = results.base_flow(), arrays_under(results.arrays("base-flow"), "field")
    names = [key.removeprefix("mean_") for key in fields if key.startswith("mean_")]
    name = base_field(results, names)
    titles = {"snapshot": "snapshot", "mean": "mean" if f"snapshot_{name}" in fields else "steady"}
    titles |= {f"harmonic{n}": f"harmonic $n = {n}$, real part" for n in (1, 2, 3)}
    parts = {t: fields[f"{key}_{name}"] for key, t in titles.items() if f"{key}_{name}" in fields}
    component = first_component(list(parts.values()))
    parts = {title: components_of(values)[:, component] for title, values in parts.items()}
    if window is None:
        mean, first = parts[titles["mean"]], parts.get(titles["harmonic1"], np.zeros(1))
        if "variance_momentum" in fields:
            first = np.sqrt(abs(fields["variance_momentum"]).sum(axis=1))
        unsteady = abs(first).max() > _VANISHING * abs(mean).max()
        window = window_of(grid, [first], 0.98) if unsteady else window_of(grid, [mean], 0.9)
    label = label_of(results, name, component, fields[f"mean_{name}"].ndim > 1)
    panels = [Panel(f"{label}: {title}", values.real, window) for title, values in parts.items()]
    if results.summary["case"].get("flow", {}).get("swirl") and name == "vorticity":
        swirl = label_of(results, "velocity", 2, vector=True)
        panels.append(Panel(f"{swirl}: {titles['mean']}", fields["mean_velocity"][:, 2], window))
    if "variance_momentum" in fields:
        spread = np.sqrt(np.maximum(fields["variance_momentum"].sum(axis=1), 0))
        panels.append(Panel("momentum: root-mean-square fluctuation", spread, window))
    slender = window[1] - window[0] > 4 * (window[3] - window[2]) and dimension_of(grid) > 1
    return compose(grid, panels, 1 if slender else min(2, len(panels)), axis_names(results))


def modes(results: Results, omega: float, kinds: Sequence[str] = ("mean-flow", "mean")) -> Figure:
    """Draw the forcing above the response at one frequency, with a column for each analysis."""
    grid, panels = results.base_flow(), []
    arrays = [results.arrays(kind, omega=omega) for kind in kinds]
    for role in ("forcing", "response"):
        name, blocks = _shown(arrays, f"field/{role}")
        titles = [f"{name_of(results, kind)}: {role}" for kind in kinds]
        panels += _aligned(results, grid, name, titles, [block[0] for block in blocks])
    return compose(grid, panels, 2, axis_names(results))


def projected_forcings(results: Results, omega: float) -> Figure:
    """Draw the projection's optimal forcing as the dimension of its subspace grows."""
    grid, entry = results.base_flow(), results.entry("projection", omega=omega)
    name, (block,) = _shown([results.arrays("projection", omega=omega)], "growing")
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
    roles = [role for role in ("mode", "adjoint") if arrays_under(arrays, f"field/{role}")]
    for j in distinct[:count]:
        value = f"${values[j].real:.4f} {round(values[j].imag, 4) + 0:+.4f}\\,\\mathrm{{i}}$"
        for role in roles:
            name, (block,) = _shown([arrays], f"field/{role}")
            title = f"{'phase mode' if j == entry['neutral'] else role} at {value}"
            panels += _aligned(results, grid, name, [title], [block[j]])
    return compose(grid, panels, min(2, len(panels)), axis_names(results))


def axis_names(results: Results) -> tuple[str, str]:
    """Return the names of the coordinates."""
    geometry = results.summary["case"].get("flow", {}).get("geometry")
    return ("z", "r") if geometry == "axisymmetric" else ("x", "y")


def direction_names(results: Results) -> tuple[str, str, str]:
    """Return those of a vector's components, of which the third is out of the plane."""
    names = axis_names(results)
    return (*names, r"\theta" if names == ("z", "r") else "z")


def _shown(records: list[dict[str, NDArray]], prefix: str) -> tuple[str, list[NDArray]]:
    """Return the usual field's name, and that field from each record."""
    name = usual_field(list(arrays_under(records[0], prefix)))
    return name, [arrays[f"{prefix}/{name}"] for arrays in records]


def usual_field(names: list[str]) -> str:
    """Return the velocity, or else the first field."""
    return "velocity" if "velocity" in names else names[0]


def base_field(results: Results, names: list[str]) -> str:
    """Return the vorticity, unless that is round-off, as in a flow that only swirls."""
    if "vorticity" not in names:
        return names[0]
    grid = results.base_flow()
    vorticity, speed = (
        max((abs(grid[key]).max() for key in grid.point_data if name in key), default=0)
        for name in ("vorticity", "velocity")
    )
    return "vorticity" if vorticity * grid.length >= _VANISHING * speed else usual_field(names)


def first_component(fields: list[NDArray]) -> int:
    """Return the first component that does not vanish."""
    largest = np.max([abs(components_of(values)).max(axis=0) for values in fields], axis=0)
    return int(np.argmax(largest > _VANISHING * largest.max()))


def label_of(results: Results, name: str, component: int, vector: bool) -> str:
    """Return what to call one component of a field."""
    if not vector:
        return literal(name)
    if "flow" not in results.summary["case"]:
        return f"{literal(name)}[{component}]"
    return f"${direction_names(results)[component]}$-{name}"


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
    component = first_component(fields)
    label = label_of(results, name, component, fields[0].ndim > 1)
    fields = [components_of(values)[:, component] for values in fields]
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
