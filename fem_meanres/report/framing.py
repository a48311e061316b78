"""Choose the part of the plane that a picture shows, and the scale of its colours."""

from collections.abc import Sequence

import numpy as np
import pyvista
from matplotlib.cm import ScalarMappable
from matplotlib.colors import LinearSegmentedColormap, Normalize
from numpy.typing import NDArray

from fem_meanres.errors import InputError

type Window = tuple[float, float, float, float]  # x0, x1, y0, y1

SIGNED = LinearSegmentedColormap.from_list(
    "signed", ["#053061", "#2f79b5", "#a2cde3", "white", "#f7b799", "#c43c3c", "#67001f"], 255
)
_FAINT = 0.05  # of a field's peak: what is weaker does not widen its window
_MARGINS = (1.15, 1.7)  # factors on the width and height: a thin layer needs more room across it
_FLATTEST, _TALLEST = 6, 2.5  # width over height: a colour bar needs height, and a page has little
_NEAR_START = 0.25  # of the window: an inlet or an axis as near as this helps to place the field
_NEAR_END = 0.1  # and a strip as thin as this is not worth cutting off
_AWAY_FROM_ZERO = 0.1  # least over largest magnitude: above it, as for a density, zero is left out
_UNIFORM = 1e-5  # relative range of a field that is constant but for single-precision round-off
_BULK = 0.7  # the share of the integral of |field| that lies below its typical magnitude
_NARROW_PEAK = 3  # times that: a peak as high, as at a wall's corner, would wash out the rest


def window_of(
    grid: pyvista.UnstructuredGrid, fields: Sequence[NDArray], share: float = 0.99
) -> Window:
    """Return a window around `share` of each field's energy along each axis, with a margin."""
    points, sizes = np.asarray(grid.points)[:, :2], _node_sizes(grid)
    first, last = points.min(axis=0), points.max(axis=0)
    spans = [span for values in fields if (span := _span(points, sizes, values, share)) is not None]
    corners = np.vstack(spans or [first, last])
    low, high = corners.min(axis=0), corners.max(axis=0)

    with_margins = (high - low) * _MARGINS if (high > low).any() else last - first
    width, height = np.minimum(with_margins, last - first)
    in_proportion = max(width, _TALLEST * height), max(height, width / _FLATTEST)
    extent = np.minimum(in_proportion, last - first)

    start = np.clip((low + high - extent) / 2, first, last - extent)
    start = np.where(start - first < _NEAR_START * extent, first, start)
    end = np.maximum(start + extent, np.minimum((low + high + extent) / 2, last))
    end = np.where(last - end < _NEAR_END * extent, last, end)
    return float(start[0]), float(end[0]), float(start[1]), float(end[1])


def seen_in(grid: pyvista.UnstructuredGrid, window: Window) -> tuple[NDArray, NDArray]:
    """Return a mask of the cells that reach into a window, and the numbers of their nodes."""
    (x0, x1, y0, y1), (low, high) = window, _cell_boxes(grid)
    cells = ((high[:, :2] > (x0, y0)) & (low[:, :2] < (x1, y1))).all(axis=1)
    if not (x0 < x1 and y0 < y1 and cells.any()):
        raise InputError(f"The window (x0, x1, y0, y1) = {window} holds none of the mesh.")
    return cells, np.unique(grid.cell_connectivity.reshape(grid.n_cells, -1)[cells])


def limits_of(
    grid: pyvista.UnstructuredGrid, values: NDArray, window: Window
) -> tuple[float, float]:
    """Return limits about zero, or the range of a field that stays well away from zero.

    `values` may have a row for each of several instants, which then share the limits.
    """
    _, nodes = seen_in(grid, window)
    values = values[..., nodes]
    magnitudes = abs(values).astype(float)
    low, high, peak = float(values.min()), float(values.max()), float(magnitudes.max())
    if not peak:
        return -1, 1
    if low * high > 0 and magnitudes.min() > _AWAY_FROM_ZERO * peak:
        margin = 0 if high - low > _UNIFORM * peak else _FAINT * peak
        return low - margin, high + margin
    weights = _node_sizes(grid)[nodes] * magnitudes
    typical = float(np.quantile(magnitudes, _BULK, weights=weights, method="inverted_cdf"))
    limit = peak if peak < _NARROW_PEAK * typical else 2 * typical
    return -limit, limit


def colours_between(low: float, high: float) -> ScalarMappable:
    """Return a scale that is white at zero, if that lies between the limits."""
    return ScalarMappable(Normalize(low, high), SIGNED if low < 0 < high else "viridis")


def dimension_of(grid: pyvista.UnstructuredGrid) -> int:
    return int(grid.get_cell(0).dimension)


def _span(points: NDArray, sizes: NDArray, values: NDArray, share: float) -> NDArray | None:
    """Return two corners of the box around `share` of a field's energy, if it has any."""
    magnitudes = abs(values).astype(float)
    energies = sizes * magnitudes**2 * (magnitudes > _FAINT * magnitudes.max())
    if not energies.any():
        return None
    tails = [(1 - share) / 2, (1 + share) / 2]
    return np.quantile(points, tails, axis=0, weights=energies, method="inverted_cdf")


def _cell_boxes(grid: pyvista.UnstructuredGrid) -> tuple[NDArray, NDArray]:
    nodes = np.asarray(grid.points)[grid.cell_connectivity.reshape(grid.n_cells, -1)]
    return nodes.min(axis=1), nodes.max(axis=1)


def _node_sizes(grid: pyvista.UnstructuredGrid) -> NDArray:
    """Return weights in rough proportion to the length, area or volume around each node."""
    low, high = _cell_boxes(grid)
    sizes = np.sort(high - low)[:, -dimension_of(grid) :].prod(axis=1)
    nodes = grid.cell_connectivity
    return np.bincount(nodes, np.repeat(sizes, len(nodes) // grid.n_cells), grid.n_points)
