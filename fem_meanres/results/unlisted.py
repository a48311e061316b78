"""Recognise a run's files by their contents, in a results folder that has no ledger.

Release 0.1.0 kept none, and copying a folder can lose its hidden files.
"""

import base64
from contextlib import suppress
from pathlib import Path
from typing import Any

from fem_meanres.results.outputs import ADAPTED, FIGURE, field_name
from fem_meanres.results.summaries import is_ours, stored_summary
from fem_meanres.results.tables import COLUMNS

_BEGINNINGS = {
    **{f"{name}.csv": ",".join(heads.split()).encode() + b"\n" for name, heads in COLUMNS.items()},
    # These two take their columns from the summary's rows, which may have more.
    "sweep.csv": b"value,folder,base_omega,growth_rate,frequency,largest_gain",
    "compare.csv": b"element,size,unknowns,seconds,quantity,value,",
}
_TITLE = " · fem_meanres</title>".encode()


def recognised(folder: Path) -> tuple[list[str], list[str]]:
    """Return the files that a run published, and the folders of a sweep's points."""
    summary = stored_summary(folder)
    has_summary = is_ours(summary)
    if not has_summary and not (folder / "data" / ".lock").exists():
        return [], []
    files = [name for name, text in _BEGINNINGS.items() if _read(folder / name).startswith(text)]
    if has_summary:  # a table that its run did not write is the user's, whatever it holds
        files = [name for name in files if _optional_tables(summary).get(name, True)]
    if has_summary or (files and not summary):  # a damaged summary lies beside its tables
        files.append("summary.json")
    if _TITLE in (page := _read(folder / "report.html")):
        figures = [folder / "gains.png", *folder.glob("figures/*.png")]
        files.append("report.html")
        files += [str(path.relative_to(folder)) for path in figures if _shows(page, path)]
    if has_summary:
        files += [name for name in _fields(summary) if b"<VTKFile" in _read(folder / name, 200)]
    is_sweep = "sweep.csv" in files or (has_summary and "sweep" in summary)
    points = [f"points/{lock.parts[-3]}" for lock in folder.glob("points/[0-9]*/data/.lock")]
    if is_sweep:
        points += [f"points/{path.parent.name}" for path in folder.glob("points/[0-9]*/gains.csv")]
    return [name for name in files if (folder / name).is_file()], points * is_sweep


def presumed(folder: Path) -> list[str]:
    """Return the files that the folder's run must have written, whatever they hold by now."""
    summary = stored_summary(folder)
    if not is_ours(summary):
        return []
    names = ["gains.csv", "alignments.csv", "eigenvalues.csv", *_fields(summary)]
    if "sweep" in summary or "comparison" in summary:
        names = ["sweep.csv" if "sweep" in summary else "compare.csv"]
    with suppress(KeyError, TypeError, AttributeError):
        if any(entry.get("probed") for entry in summary["analyses"]):
            names += ["probes.csv", "spectra.csv"]
    names += [name for name, is_written in _optional_tables(summary).items() if is_written]
    names += ADAPTED * ("adaptation" in summary)
    # Figures are optional, and without the page that shows them only their names and type tell.
    for path in [folder / "gains.png", *folder.glob("figures/*.png")]:
        name = str(path.relative_to(folder))
        if FIGURE.fullmatch(name) and _read(path, 4) == b"\x89PNG":
            names.append(name)
    return [name for name in names if (folder / name).is_file()]


def _optional_tables(summary: dict[str, Any]) -> dict[str, bool]:
    """Return whether a summary's run writes each. The summary may be damaged in any way."""
    has_bars, kinds, is_statistical = False, set(), False
    with suppress(KeyError, TypeError):
        has_bars = any("bars" in entry for entry in summary["analyses"])
        kinds = {entry["analysis"] for entry in summary["analyses"]}
        is_statistical = "statistics" in summary["base_flow"]
    return {
        "errors.csv": has_bars,
        "curves.csv": "curves" in summary,
        "flow_spectra.csv": is_statistical,
        "transfer.csv": "transfer" in kinds,
        "sensitivity.csv": "sensitivity" in kinds,
        "phase.csv": "phase" in kinds,
        "locking.csv": "phase" in kinds,
        "map.csv": "sweep" in summary,
    }


def _shows(page: bytes, figure: Path) -> bool:
    """Return whether the page embeds this very figure, and not merely a copy's original."""
    name = "gains.png" if figure.parent.name != "figures" else f"figures/{figure.name}"
    is_named = f"<code>{name}</code>".encode() in page or figure.name in ("gains.png", "errors.png")
    return is_named and b'base64,%b"' % base64.b64encode(_read(figure)) in page


def _fields(summary: dict[str, Any]) -> list[str]:
    names = []
    with suppress(KeyError, TypeError, ValueError):
        if "file" in summary["base_flow"]:
            names.append("fields/base_flow.vtu")
            for entry in summary["analyses"]:
                names += [field_name(entry, index + 1) for index in range(entry["modes"])]
    return names


def _read(path: Path, size: int = -1) -> bytes:
    try:
        with path.open("rb") as file:
            return file.read(size)
    except OSError:
        return b""
