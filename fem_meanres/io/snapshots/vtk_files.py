"""Read one VTK file, and refuse it if it is damaged."""

import contextlib
import logging
import re
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any
from urllib.parse import unquote

from fem_meanres.errors import InputError

_HEADING = re.compile(  # of an array in a legacy file: "VECTORS U float", or "U 3 121 float"
    rb"^(?:(?:SCALARS|VECTORS) +(?P<attribute>\S+).*(?:\s+LOOKUP_TABLE.*)?"
    rb"|(?P<field>\S+) +\d+ +\d+ +(?:float|double))",
    re.MULTILINE,
)


def read_grid(path: Path) -> Any:
    """Return a file's PyVista data set."""
    import pyvista  # slow to load, and only one rank reads

    try:
        with pyvista.vtk_verbosity("off"), warnings.catch_warnings(), _vtk_output() as output:
            warnings.filterwarnings("error", "The VTK reader")
            grid = pyvista.read(path)
    except (OSError, ValueError, RuntimeError, TypeError, UserWarning):
        raise damaged(path) from None
    # A legacy file that is cut short gives arrays of stray memory, with a remark at most.
    if re.search(r"Error reading|Cannot read|Premature EOF|Unexpected EOF", output.GetOutput()):
        raise damaged(path)
    if path.suffix.lower() == ".vtk" and _text_ends_early(path.read_bytes(), grid):
        raise damaged(path)
    return grid


def _text_ends_early(contents: bytes, grid: Any) -> bool:
    """Whether a legacy text file has fewer numbers after its last heading than its array needs."""
    if not re.match(rb"(.*\n){2}\s*ASCII", contents, re.IGNORECASE):
        return False
    *_, last = None, *_HEADING.finditer(contents)
    if last is None:
        return False
    name = unquote(last["attribute"] or last["field"])
    sizes = [data[name].size for data in (grid.point_data, grid.cell_data) if name in data]
    return len(contents[last.end() :].split()) < min(sizes, default=0)


@contextlib.contextmanager
def _vtk_output() -> Iterator[Any]:
    """Collect what VTK would print, and keep PyVista from logging it."""
    from vtkmodules.vtkCommonCore import vtkOutputWindow, vtkStringOutputWindow

    def drop(record: logging.LogRecord) -> bool:
        return False

    usual, window = vtkOutputWindow.GetInstance(), vtkStringOutputWindow()
    vtkOutputWindow.SetInstance(window)
    logging.root.addFilter(drop)
    try:
        yield window
    finally:
        logging.root.removeFilter(drop)
        vtkOutputWindow.SetInstance(usual)


def damaged(source: object) -> InputError:
    return InputError(f"{source} is empty, cut short or damaged. Export it again.")
