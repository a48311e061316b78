"""Write a run's figures, and one self-contained page of them and its tables."""

import json
import warnings
from collections.abc import Callable
from functools import partial
from itertools import pairwise
from typing import TYPE_CHECKING, Any

import matplotlib

from fem_meanres.casefile.analysis_keys import every_kind
from fem_meanres.errors import InputError
from fem_meanres.log import logger
from fem_meanres.report import misses, plots, verdicts
from fem_meanres.report.gain_map import gain_map
from fem_meanres.report.gain_table import gain_table
from fem_meanres.report.page import write_page
from fem_meanres.report.peaks import peak_lines
from fem_meanres.report.sheet import Sheet
from fem_meanres.report.verdicts import region_of, scope_of, shown_frequency, verdict_of
from fem_meanres.results import bars
from fem_meanres.results.results import Results, Row, least_stable
from fem_meanres.results.tables import rows_of, swept_wave

if TYPE_CHECKING:
    from fem_meanres.kinds import Kind


def write_report(results: Results) -> None:
    """Write `gains.png`, `figures/*.png` and `report.html` into the results' folder."""
    present = {entry["analysis"] for entry in results.summary["analyses"]}
    kinds = [kind for kind in every_kind() if kind.name in present]
    sheet, skipped = Sheet(results), None
    with matplotlib.rc_context(plots.STYLE), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing from")  # in a user's names
        _plots(sheet, kinds)
        if results.has_mesh:
            skipped = _pictures(sheet, kinds)
    write_page(
        results.folder,
        "report",
        results=results,
        summary=results.summary,
        case=json.dumps(results.summary["case"], indent=2, ensure_ascii=False),
        names={name: plots.name_of(results, name) for name in sheet.gain_kinds},
        kinds=kinds,
        kinds_captions={key: text for kind in kinds for key, text in kind.captions.items()},
        references=sheet.references,
        peaks=sheet.peaks,
        peak_lines=peak_lines(results.summary),
        bars=bars,
        misses=misses,
        gain_table=gain_table(results.summary),
        stability=_stability(results, kinds),
        searched=_searched(results.summary),
        onsets=_onsets(results.summary),
        in_words=_in_words(results.summary),
        frequency=shown_frequency,
        images=sheet.images,
        skipped=skipped,
    )


def _in_words(summary: dict[str, Any]) -> list[str]:
    """Return what there is to say of a statistical flow."""
    statistics, ensemble = summary["base_flow"].get("statistics"), summary.get("ensemble")
    lines = [" ".join(verdicts.statistics_in_words(statistics))] if statistics else []
    return lines + ([verdicts.ensemble_in_words(ensemble)] if ensemble else [])


def _stability(results: Results, kinds: list[Any]) -> list[Row]:
    """Return the spectra, each with its least stable value besides the phase mode."""
    flow = results.summary["base_flow"]
    periodic = bool(flow["omega"] or flow.get("statistics"))
    return [
        entry
        | {"worst": least_stable(entry), "verdict": verdict_of(entry), "region": region_of(entry)}
        | {"subject": kind.subject(periodic), "noun": kind.noun}
        | {"decides": kind.decides_stability(periodic)}
        for entry in results.summary["analyses"]
        for kind in kinds
        if kind.name == entry["analysis"] and kind.is_spectrum
    ]


def _searched(summary: dict[str, Any]) -> Row | None:
    """Return the verdict of the search of the forced band, if the run made one."""
    check = summary.get("stability_check")
    if not check or check["source"] != "search":
        return None
    check = check | {"stable": {"stable": True, "unstable": False}.get(summary["stability"])}
    return check | {"verdict": summary["stability"], "scope": scope_of(check)}


def _onsets(summary: dict[str, Any]) -> list[float]:
    """Return where a sweep's growth rate changes sign, by linear interpolation."""
    if swept_wave(summary) == "wavenumber":  # there is no m between two whole numbers
        return []
    points = sorted(
        (row["value"], row["growth_rate"])
        for row in summary.get("sweep", ())
        if type(row["value"]) in (int, float) and row["growth_rate"] is not None
    )
    return [x - a * (y - x) / (b - a) for (x, a), (y, b) in pairwise(points) if (a < 0) != (b < 0)]


def _plots(sheet: Sheet, kinds: list["Kind"]) -> None:
    results, summary = sheet.results, sheet.results.summary
    if swept := [q for q in plots.SWEPT if any(r[q] is not None for r in summary.get("sweep", ()))]:
        sheet.keep(
            "sweep", sheet.panels([("", partial(plots.sweep, results, q)) for q in swept], 2)
        )
    if rows_of(results, "map"):
        sheet.keep("map", gain_map(results))
    if sheet.gain_kinds:
        sheet.keep("gains", plots.gains(results).figure)
        if any(row["index"] > 1 for row in results.gains):
            sheet.at_peaks("suboptimal_gains", plots.suboptimal_gains)
    if len(summary["base_flow"].get("energies", ())) > 1:
        sheet.keep("base_flow_energy", plots.base_flow_energy(results).figure)
    if summary["base_flow"].get("statistics") and "spectra" in results.arrays("base-flow"):
        sheet.keep("flow_spectra", plots.flow_spectra(results).figure)
    for kind in kinds:
        _draw(kind, kind.plot, sheet)


def _pictures(sheet: Sheet, kinds: list["Kind"]) -> str | None:
    """Draw the fields, or return why that cannot be done."""
    from fem_meanres.report import pictures  # slow to load, and only a mesh needs it

    try:
        sheet.keep("base_flow", pictures.base_flow(sheet.results))
        for omega in sorted(sheet.peaks):
            sheet.keep("modes", pictures.modes(sheet.results, omega, sheet.compared), omega)
        _solid_picture(sheet, kinds)
        for kind in kinds:
            _draw(kind, kind.picture, sheet)
    except pictures.NoGraphics as error:
        logger.warning(f"The pictures of fields were skipped. {error}")
        return str(error)
    return None


def _solid_picture(sheet: Sheet, kinds: list["Kind"]) -> None:
    """Show in space the optimal mode at the main peak, or else the least stable one."""
    from fem_meanres.report.solid_modes import solid_modes, wavenumber_of

    spectra = [k.name for k in kinds if k.is_spectrum and sheet.results.entry(k.name)["values"]]
    if wavenumber_of(sheet.results) and (shown := sheet.gain_kinds or spectra[::-1]):
        omega = sheet.peaks[0] if sheet.gain_kinds else None
        sheet.keep("modes_3d", solid_modes(sheet.results, shown[0], omega), omega)


def _draw(kind: "Kind", draw: Callable[[Sheet], None], sheet: Sheet) -> None:
    """Let a kind draw. The page has a place only for the figures that it declares."""
    before = len(sheet.images)
    draw(sheet)
    for image in sheet.images[before:]:
        if image.subject not in kind.captions:
            raise InputError(f'The kind "{kind.name}" needs "{image.subject}" in its `captions`.')
