"""Turn a field into pixels, off-screen, with PyVista."""

import os
import subprocess
import sys
from collections.abc import Iterator
from contextlib import closing, contextmanager, suppress
from functools import cache

import numpy as np
import pyvista
from matplotlib.cm import ScalarMappable
from numpy.typing import NDArray

from fem_meanres.report.framing import Window, dimension_of, seen_in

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
_PIXELS = 1100  # along a picture's longer side: about those of a panel at 200 dots per inch
_MOST_POINTS = 6e4  # in a subdivided surface: more would be finer than the pixels
# From 0.47, PyVista warns unless it is told which filter to use.
_SURFACE = {"algorithm": "dataset_surface"} if pyvista.version_info >= (0, 47) else {}


class NoGraphics(RuntimeError):
    """VTK cannot render on this machine."""


def surface_of(
    grid: pyvista.UnstructuredGrid, values: NDArray, window: Window, depth: float | None
) -> pyvista.PolyData:
    """Return the flat faces to colour: the cells in a window, or a solid's slice at z = `depth`."""
    cells, nodes = seen_in(grid, window)
    part = grid.copy(deep=False)
    part.clear_data()
    part.point_data["values"] = values
    part = part.extract_cells(cells)
    if depth is not None:
        heights = np.asarray(grid.points)[:, 2]
        margin = 1e-4 * np.ptp(heights)  # a slice along the cells' faces has holes
        inside = min(depth + margin, heights.max() - margin)
        return part.slice("z", origin=(window[0], window[2], inside))
    # Level 1 joins the nodes. Each further one halves the edges, by the cells' own polynomials.
    halvings = int(np.clip(np.log(_MOST_POINTS / len(nodes)) / np.log(4), 0, 2))
    return part.extract_surface(nonlinear_subdivision=1 + halvings, **_SURFACE)


def render(
    plotter: pyvista.Plotter, surface: pyvista.PolyData, window: Window, colours: ScalarMappable
) -> NDArray:
    """Return the pixels of a window, seen from above."""
    x0, x1, y0, y1 = window
    sides = np.array([x1 - x0, y1 - y0])
    plotter.window_size = np.ceil(_PIXELS * sides / sides.max()).clip(2).astype(int).tolist()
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
def plotter_for(grid: pyvista.UnstructuredGrid) -> Iterator[pyvista.Plotter]:
    """Yield a plotter, or None for a 1-D grid, whose lines need no graphics."""
    if dimension_of(grid) == 1:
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
