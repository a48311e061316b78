"""Write the files that people open, from a run's summary and records."""

import csv
import io
import json
from collections.abc import Iterable
from pathlib import Path
from typing import Any

from fem_meanres.results.ledger import Ledger
from fem_meanres.results.outputs import field_name
from fem_meanres.results.paths import portable
from fem_meanres.results.results import Results, Row
from fem_meanres.results.summaries import stored_summary
from fem_meanres.results.tables import COLUMNS, rows_of


def publish(folder: Path, summary: dict[str, Any], report: bool = True) -> None:
    """Write the summary and the tables, then, with `report`, the fields, figures and page."""
    summary = write_summary(folder, summary)
    results = Results(folder, summary)
    if "sweep" in summary:
        write_table(folder / "sweep.csv", summary["sweep"][0], summary["sweep"])
        if mapped := rows_of(results, "map"):
            write_table(folder / "map.csv", COLUMNS["map"].split(), mapped)
    else:
        _tables(results)
    if not report:
        return
    if results.has_mesh:
        _fields(results)
    from fem_meanres.report.overview import write_report  # slow to load, so only on this rank

    write_report(results)


def write_summary(folder: Path, summary: dict[str, Any]) -> dict[str, Any]:
    """Write the summary, and remove what was made from one that had less in it.

    Returns:
        The summary as it was written, with no absolute path, from which to make the other files.
    """
    summary = portable(summary, folder)
    ledger, text = Ledger(folder), json.dumps(summary, indent=2, ensure_ascii=False) + "\n"
    if _adds_to(stored_summary(folder), summary):
        for name in ledger.files():
            if name == "report.html" or name.endswith(".png"):
                (folder / name).unlink()
    ledger.write("summary.json", text.encode())
    return summary


def _adds_to(old: dict[str, Any], new: dict[str, Any]) -> bool:
    """Return whether a case that is run again has results which it lacked, as after a failure."""
    if not old or old.get("identity") != new.get("identity"):
        return False
    return not _rows(new) <= _rows(old)


def _rows(summary: dict[str, Any]) -> set[str]:
    tables = [summary.get(key) for key in ("analyses", "sweep", "comparison")]
    rows = [row for table in tables if isinstance(table, list) for row in table]
    # A sweep's value may be a path, which changes when the folder moves.
    return {
        json.dumps(row | {"value": None} if isinstance(row, dict) and "folder" in row else row)
        for row in rows
    }


def _tables(results: Results) -> None:
    for name in (name for name in COLUMNS if name not in ("sweep", "map", "compare")):
        rows = rows_of(results, name)
        if rows or name in ("gains", "alignments", "eigenvalues"):
            write_table(results.folder / f"{name}.csv", COLUMNS[name].split(), rows)


def write_table(path: Path, columns: Iterable[str], rows: list[Row]) -> None:
    text = io.StringIO()
    writer = csv.DictWriter(text, list(columns), lineterminator="\n")
    writer.writeheader()
    writer.writerows({key: _cell(value) for key, value in row.items()} for row in rows)
    Ledger(path.parent).write(path.name, text.getvalue().encode())


def _cell(value: Any) -> Any:
    """Keep a spreadsheet from reading a user's text as a formula."""
    return f"'{value}" if isinstance(value, str) and value.startswith(tuple("=+-@\t\r")) else value


def _fields(results: Results) -> None:
    ledger = Ledger(results.folder)
    ledger.write("fields/base_flow.vtu", _as_vtu(results.base_flow()))
    for entry in results.summary["analyses"]:
        for index in range(1, entry["modes"] + 1):
            grid = results.mode(entry["analysis"], omega=entry["omega"], index=index)
            ledger.write(field_name(entry, index), _as_vtu(grid))


def _as_vtu(grid: Any) -> bytes:
    """Return a grid's file. VTK must not write it, for it can crash on a full disk."""
    from vtkmodules.vtkIOXML import vtkXMLUnstructuredGridWriter  # slow to load

    writer = vtkXMLUnstructuredGridWriter()
    writer.SetInputData(grid)
    writer.SetDataModeToBinary()  # compressed, then in base 64
    writer.WriteToOutputStringOn()
    if not writer.Write():
        raise MemoryError("VTK ran out of memory for a file of fields")
    return writer.GetOutputString().encode()
