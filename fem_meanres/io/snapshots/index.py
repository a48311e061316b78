"""Which files a pattern, a folder or an index names, at what times and in what order."""

import contextlib
import glob
import json
import re
from dataclasses import dataclass
from itertools import pairwise
from pathlib import Path
from xml.etree import ElementTree

import numpy as np

from fem_meanres.errors import InputError
from fem_meanres.io.snapshots.vtk_files import damaged, read_grid
from fem_meanres.text import MAX_TEXT_BYTES, checked_size, read_text

_INDEXES = (".series", ".pvd")  # list files with their times
_CONTAINERS = (".vtm", ".pvtu", ".pvtp", ".pvts", ".pvtr", ".pvti")  # list one instant's pieces
_GRIDS = (".vtu", ".vtp", ".vtk", ".vts", ".vtr", ".vti")
_SUFFIXES = _GRIDS + _CONTAINERS + _INDEXES
_TIME_NAMES = ("timevalue", "time", "t")
_NUMBER = re.compile(r"(?:(?<=[_=/])-)?\d+(?:\.\d+)?(?:[eE][-+]?\d+)?")


@dataclass(frozen=True)
class Snapshot:
    """The files that hold the flow at one instant, and its time if they give it."""

    files: tuple[Path, ...]
    time: float | None = None

    def __str__(self) -> str:
        return " + ".join(map(str, self.files))

    def grids(self) -> list[Path]:
        """Return the files that hold cells and data."""
        return [p for file in self.files for p in with_pieces(file) if _suffix(p) in _GRIDS]


def find_snapshots(pattern: str) -> list[Snapshot]:
    """Return the snapshots in order of time or, failing that, of the numbers in their paths."""
    paths = _matches(Path(pattern))
    if indexes := [path for path in paths if _suffix(path) in _INDEXES]:
        return _by_time([entry for index in indexes for entry in _entries(index)])
    pieces = {piece for path in paths for piece in with_pieces(path)[1:]}
    paths = [path for path in paths if path not in pieces]
    times = {path: time for path in paths if (time := _own_time(path)) is not None}
    if len(paths) > 1 and not times:
        times = _times_from_index_nearby(paths)
    if len(set(times.values())) <= 1:  # files made from one template all carry its time
        return _by_number(paths)
    if untimed := [path for path in paths if path not in times]:
        raise InputError(
            f"{untimed[0]} has no time, and {next(iter(times))} has one. "
            "Narrow the pattern to one series, or give every file its TimeValue."
        )
    return _by_time(list(times.items()))


def numbers_in(paths: list[Path]) -> list[list[float]]:
    """Return the numbers in each path of a series, such as a step or a time.

    A dot is a decimal point, unless the series counts evenly only without it, as ParaView's
    Re100.9.vtu and Re100.10.vtu do.
    """
    decimal, whole = (
        [[float(number) for number in pattern.findall(path.as_posix())] for path in paths]
        for pattern in (_NUMBER, re.compile(r"\d+"))
    )
    return whole if _count_evenly(whole) and not _count_evenly(decimal) else decimal


def _count_evenly(numbers: list[list[float]]) -> bool:
    if len(numbers) < 3 or len({len(row) for row in numbers}) > 1:
        return False
    steps = np.diff(sorted(numbers), axis=0)
    return bool(steps.any() and np.allclose(steps, steps[0], rtol=0.01, atol=0))


def with_pieces(path: Path, within: tuple[Path, ...] = ()) -> list[Path]:
    """Return a file, then all those that it refers to, but for OpenFOAM's boundary patches."""
    if _suffix(path) not in _CONTAINERS:
        return [path]
    if path.resolve() in within:
        raise InputError(f"{path} lists itself as one of its pieces. Export it again.")
    root = _xml(path)
    patches = set(root.iterfind(".//Block[@name='boundary']//DataSet"))
    elements = [*root.iter("DataSet"), *root.iter("Piece")]
    elements = [element for element in elements if element not in patches] or elements
    names = [element.get("file") or element.get("Source") for element in elements]
    pieces = [_listed(path, name) for name in names if name]
    return [path, *(p for piece in pieces for p in with_pieces(piece, (*within, path.resolve())))]


def _suffix(path: Path) -> str:
    return path.suffix.lower()


def _matches(pattern: Path) -> list[Path]:
    # What exists is taken literally, so that a folder may have brackets in its name.
    root = next(path for path in (pattern, *pattern.parents) if path.exists())
    names = glob.glob(str(pattern.relative_to(root)), root_dir=root, recursive=True)  # noqa: PTH207
    found = [root] if root == pattern else sorted(root / name for name in names)
    paths = [path for path in found if not path.is_dir()]
    paths = paths or [path for folder in found for path in _in_folder(folder)]
    if not paths:
        raise InputError(
            f"{pattern} matches 0 files that VTK reads. Give a pattern such as flow_*.vtu, a .pvd "
            "or .series file, or the folder that foamToVTK writes."
        )
    for path in paths:
        if _suffix(path) not in _SUFFIXES or not path.is_file():
            raise InputError(f"{path} is not one of {', '.join(_SUFFIXES)}.")
    return paths


def _in_folder(folder: Path) -> list[Path]:
    """Return the files of a folder, or else those that foamToVTK or sampling puts beneath it."""
    for pattern in ("internal.vtu", "[!.]*", "*/internal.vtu", "VTK/[!.]*", "[0-9]*/[!.]*"):
        if paths := [path for path in folder.glob(pattern) if _suffix(path) in _SUFFIXES]:
            return sorted(paths)
    return []


def _listed(index: Path, name: str) -> Path:
    path = index.parent / name.replace("\\", "/")
    if not path.is_file():
        raise InputError(f"{index} needs {path}, which is missing. Copy it too.")
    if _suffix(path) not in _GRIDS + _CONTAINERS:
        raise InputError(f"{index} lists {path}, not one of {', '.join(_GRIDS + _CONTAINERS)}.")
    return path


def _xml(path: Path) -> ElementTree.Element:
    checked_size(path, MAX_TEXT_BYTES)
    try:
        head, binary, _ = path.read_bytes().partition(b"<AppendedData")
        return ElementTree.fromstring(head.lstrip() + (b"</VTKFile>" if binary else b""))
    except (OSError, ElementTree.ParseError, ValueError, LookupError):
        raise damaged(path) from None


def _entries(index: Path) -> list[tuple[Path, float]]:
    """Return the files that a .pvd or .series file lists, with their times."""
    try:
        if _suffix(index) == ".pvd":
            sets = [element.attrib for element in _xml(index).iter("DataSet")]
            rows = [(row["file"], float(row.get("timestep", 0))) for row in sets]
        else:
            files = json.loads(read_text(index))["files"]
            rows = [(_whole_name(index, str(row["name"])), float(row["time"])) for row in files]
    except (KeyError, TypeError, ValueError):
        raise damaged(index) from None
    if not rows or not np.isfinite([time for _, time in rows]).all():
        raise damaged(index)
    return [(_listed(index, name), time) for name, time in dict.fromkeys(rows)]


def _whole_name(index: Path, name: str) -> str:
    """`foamToVTK -legacy` lists case_20.vtk in case.vtk.series as just "_20"."""
    series = Path(index.stem)
    return series.stem + name + series.suffix if re.fullmatch(r"_\d+", name) else name


def _own_time(path: Path) -> float | None:
    """Return the time in the field data of a file's first piece, or else of the file."""
    first = next(iter(Snapshot((path,)).grids()), path)
    time = _time_in(first)
    if time is None and first != path and _xml(path).find(".//FieldData") is not None:
        return _time_in(path)
    return time


def _time_in(path: Path) -> float | None:
    data = read_grid(path).field_data
    arrays = {name.strip().lower(): np.ravel(data[name]) for name in data}
    for name in _TIME_NAMES:
        if name in arrays and arrays[name].size == 1 and arrays[name].dtype.kind in "fiu":
            if not np.isfinite(arrays[name][0]):
                raise InputError(f"the time in {path} is {arrays[name][0]}. Export it again.")
            return float(arrays[name][0])
    return None


def _times_from_index_nearby(paths: list[Path]) -> dict[Path, float]:
    """Return the times from an index that lists all these files, beside them or a folder up."""
    folders = paths[0].parents[:2]
    for index in sorted(p for folder in folders for s in _INDEXES for p in folder.glob(f"*{s}")):
        with contextlib.suppress(InputError):
            times = {piece: time for file, time in _entries(index) for piece in with_pieces(file)}
            if all(path in times for path in paths):
                return {path: times[path] for path in paths}
    return {}


def _by_time(entries: list[tuple[Path, float]]) -> list[Snapshot]:
    """Files of one time are pieces of the domain, or hold different fields."""
    files: dict[float, list[Path]] = {}
    for path, time in entries:
        files.setdefault(time, []).append(path)
    return [Snapshot(tuple(files[time]), time) for time in sorted(files)]


def _by_number(paths: list[Path]) -> list[Snapshot]:
    numbers = dict(zip(paths, numbers_in(paths), strict=True))
    paths = sorted(paths, key=numbers.__getitem__)
    for before, after in pairwise(paths):
        if numbers[before] == numbers[after]:
            raise InputError(
                f"neither a time nor a number tells the order of {before} and {after}. "
                "Narrow the pattern to one series, or number the files."
            )
    return [Snapshot((path,)) for path in paths]
