"""Run one case on several elements and meshes, and estimate each one's error."""

import logging
import re
from collections.abc import Mapping, Sequence
from functools import partial
from pathlib import Path
from typing import Any

from mpi4py import MPI

from fem_meanres.casefile.loading import CaseSource, read_case
from fem_meanres.casefile.schema import Case
from fem_meanres.disk import expanded
from fem_meanres.equations.setting import Setting
from fem_meanres.errors import ConvergenceError, InputError
from fem_meanres.log import say
from fem_meanres.parallel import in_step, on_root
from fem_meanres.registry import KINDS
from fem_meanres.results import outputs
from fem_meanres.results.folder import check_free, claimed
from fem_meanres.results.records import digest
from fem_meanres.results.results import Results, Row
from fem_meanres.study.case_model import admitted, contents_of
from fem_meanres.study.conclude import header
from fem_meanres.study.richardson import with_errors
from fem_meanres.study.run import run

_ELEMENTS = ("Q2", "Q3", "P2", "P3", "Q2+ip")
_SIZES = (1.5, 1.2, 1.0)  # times the case's own: three give an order, and none costs more than it
_PENALTY = 1e-3  # of the flow's speed: that of "+ip", if the case gives none
# Richardson's fit needs meshes that differ only in scale, and `seconds` times the analyses alone.
_SWITCHED_OFF = ("mesh.adapt", "analysis.errors", "analysis.stability")


def compare(
    case: CaseSource,
    out: str | Path,
    settings: Mapping[str, Any] | None = None,
    *,
    sizes: Sequence[float] | None = None,
    elements: Sequence[str] | None = None,
    comm: MPI.Comm = MPI.COMM_WORLD,
) -> list[Row]:
    """Return, and write to `out`, each discretisation's results with their errors and cost.

    Args:
        case: As for `run`. Its mesh must be built in or a .geo file.
        out: The folder, which holds a results folder for each run and resumes like one.
        settings: As for `run`.
        sizes: Values of `mesh.size` for the case's own degree. They are scaled with the degree,
            so that every element has about the same numbers of unknowns.
        elements: Q for quadrilaterals or P for triangles, the degree of momentum, and "+ip" for
            the interior penalty: "Q2", "P3", "Q2+ip" and so on.
        comm: The ranks that take part.
    """
    with in_step(comm):
        base = on_root(comm, lambda: read_case(case, settings))
        return _compare(comm, base, expanded(out), sizes, elements)


def _compare(
    comm: MPI.Comm,
    base: Case,
    folder: Path,
    sizes: Sequence[float] | None,
    elements: Sequence[str] | None,
) -> list[Row]:
    if base.sweep is not None or not base.analysis.kinds:
        raise InputError("A comparison needs a case with analysis.kinds and no [sweep].")
    if base.analysis.band:
        raise InputError(
            "A comparison needs the same frequencies on every mesh. List them, or give the "
            "range a `count`."
        )
    sizes = sorted(set(sizes or [round(f * base.mesh.size, 6) for f in _SIZES]), reverse=True)
    names = dict.fromkeys(map(_spelt, elements or _ELEMENTS))
    coarsest = on_root(comm, lambda: Setting(read_case(base, {"mesh.size": sizes[0]})))
    penalty = base.elements.interior_penalty or _PENALTY * coarsest.scales.speed
    own_cells = coarsest.mesh.cell_type
    variants = {
        (name, size): on_root(comm, partial(_variant, base, name, size, penalty, own_cells))
        for name in names
        for size in sizes
    }
    places = {(name, size): folder / "runs" / f"{name}_{size:g}" for name, size in variants}
    check_free(comm, folder, outputs.of_comparison())
    for key, place in places.items():
        check_free(comm, place, outputs.of_analysis(variants[key].analysis, True, report=False))
    identity = digest([contents_of(admitted(comm, variant)) for variant in variants.values()])
    rows: list[Row] = []
    failures = []
    for ignored in _asked_in_vain(base):
        say(comm, f"{ignored} = true is ignored in a comparison.", logging.WARNING)
    with claimed(comm, folder, identity):
        for (name, size), variant in variants.items():
            say(comm, f"{name} at size {size:g}")
            try:
                results = run(variant, places[name, size], comm=comm, report=False)
            except ConvergenceError as error:
                failures.append(f"{name} at size {size:g}: {error}")
                continue
            rows += _rows(name, variant, results)
        rows = with_errors(rows)
        on_root(comm, lambda: _publish(folder, identity, base, rows, failures))
    if failures:
        raise ConvergenceError("\n".join(["The other runs are in the report, but:", *failures]))
    return rows


def _asked_in_vain(case: Case) -> list[str]:
    given = case.model_dump(exclude_unset=True)
    places = {key: key.split(".") for key in _SWITCHED_OFF}
    return [key for key, (section, name) in places.items() if given.get(section, {}).get(name)]


def _spelt(name: str) -> str:
    if not (match := re.fullmatch(r"([qp][2-5])(\+ip)?", name.strip().lower())):
        raise InputError(
            f"elements: '{name}' is not an element. Write Q or P, a degree from 2 to 5, and "
            f"+ip if stabilised, as in {', '.join(_ELEMENTS)}."
        )
    return match[1].upper() + (match[2] or "")


def _variant(base: Case, name: str, size: float, penalty: float, own_cells: str) -> Case:
    """The case's own type of cell is not asked for, since a .geo file need not offer a choice."""
    degree, cells = int(name[1]), "quadrilateral" if name[0] == "Q" else "triangle"
    # A cell of degree k holds 2k² + 2(k − 1)² unknowns of a compressible flow.
    new, old = (k**2 + (k - 1) ** 2 for k in (degree, base.elements.degree))
    changes = {
        "mesh.cells": base.mesh.cells if cells == own_cells else cells,
        "mesh.size": round(size * (new / old) ** 0.5, 4),
        "elements.degree": degree,
        "elements.interior_penalty": penalty * ("+" in name),
    }
    return read_case(base, changes | dict.fromkeys(_SWITCHED_OFF, False))


def _rows(name: str, case: Case, results: Results) -> list[Row]:
    summary, quantities = results.summary, {}
    for entry in summary["analyses"]:
        kind, omega, ratio = entry["analysis"], entry["omega"], entry["omega_ratio"]
        for quantity, value in KINDS[kind].quantities(entry).items():
            if omega is None:
                quantities[f"{kind}: {quantity}"] = value
            else:
                place = f"ω = {omega:g}" if case.analysis.omegas else f"ω/ω₀ = {ratio:g}"
                quantities[f"{kind} {quantity} at {place}"] = value
    seconds = summary["base_flow"]["seconds"] + sum(e["seconds"] for e in summary["analyses"])
    seconds += summary["times"].get("ensemble", 0)
    run = {
        "element": name,
        "size": case.mesh.size,
        "unknowns": summary["unknowns"],
        "seconds": seconds,
    }
    return [run | {"quantity": quantity, "value": value} for quantity, value in quantities.items()]


def _publish(folder: Path, identity: str, case: Case, rows: list[Row], failures: list[str]) -> None:
    from fem_meanres.report.comparison import write_comparison  # slow to load, so on one rank

    summary = {"identity": identity, "case": case.model_dump(), "failures": failures}
    write_comparison(folder, header() | summary | {"comparison": rows, "analyses": []})
