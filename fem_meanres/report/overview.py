"""Write a run's figures, and one self-contained page of them and its tables."""

import json
import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from itertools import pairwise

import matplotlib
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from fem_meanres.log import logger
from fem_meanres.report import plots
from fem_meanres.report.page import Embedded, save_figure, write_page
from fem_meanres.report.verdicts import region_of, verdict_of
from fem_meanres.results.results import Results, Row, least_stable


@dataclass(frozen=True)
class Image:
    """A figure as the page holds it. The template has a caption for each `subject`."""

    subject: str
    path: str
    data: Embedded
    omega: float | None


def write_report(results: Results) -> None:
    """Write `gains.png`, `figures/*.png` and `report.html` into the results' folder."""
    images: list[Image] = []

    def keep(subject: str, figure: Figure, omega: float | None = None) -> None:
        images.append(_saved(results, subject, figure, omega))

    skipped = None
    with matplotlib.rc_context(plots.STYLE), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing from")  # in a user's names
        _plots(results, keep)
        if results.has_mesh:
            skipped = _pictures(results, keep)
    write_page(
        results.folder,
        "report",
        results=results,
        summary=results.summary,
        case=json.dumps(results.summary["case"], indent=2, ensure_ascii=False),
        names={kind: plots.name_of(results, kind) for kind in plots.gain_kinds(results)},
        peaks=_peaks(results),
        stability=_stability(results),
        onsets=_onsets(results.summary.get("sweep", [])),
        frequency=_frequency,
        images=images,
        skipped=skipped,
    )


def _peaks(results: Results) -> list[float]:
    """Return up to three frequencies: the peaks of the main gain curve, and the mean flow's."""
    kinds = plots.gain_kinds(results)
    if not kinds:
        return []
    first, *others = plots.peaks(results, kinds[0])
    mean_flow = plots.peaks(results, "mean-flow", 1) if "mean-flow" in kinds else []
    return list(dict.fromkeys([first, *others[:1], *mean_flow, *others[1:]]))[:3]


def _stability(results: Results) -> list[Row]:
    """Return the stability analyses, each with its least stable value besides the phase mode."""
    entries = results.summary["analyses"]
    return [
        entry
        | {"worst": least_stable(entry), "verdict": verdict_of(entry), "region": region_of(entry)}
        for entry in entries
        if "values" in entry
    ]


def _frequency(growth: float, frequency: float) -> float:
    """Return an eigenvalue's frequency, as 0 if it is only round-off."""
    return frequency if abs(frequency) > 1e-6 * abs(growth) else 0.0


def _onsets(sweep: list[Row]) -> list[float]:
    """Return where a sweep's growth rate changes sign, by linear interpolation."""
    points = sorted(
        (row["value"], row["growth_rate"])
        for row in sweep
        if type(row["value"]) in (int, float) and row["growth_rate"] is not None
    )
    return [x - a * (y - x) / (b - a) for (x, a), (y, b) in pairwise(points) if (a < 0) != (b < 0)]


def _plots(results: Results, keep: Callable[..., None]) -> None:
    summary, kinds, peaks = results.summary, plots.gain_kinds(results), sorted(_peaks(results))

    def at_peaks(subject: str, plot: Callable[..., Axes]) -> None:
        panels = [(_where(results, omega), partial(plot, results, omega)) for omega in peaks]
        keep(subject, _panels(panels, len(panels)))

    if swept := [q for q in plots.SWEPT if any(r[q] is not None for r in summary.get("sweep", ()))]:
        keep("sweep", _panels([("", partial(plots.sweep, results, q)) for q in swept], 2))
    if kinds:
        keep("gains", plots.gains(results).figure)
    if any(row["index"] > 1 for row in results.gains):
        at_peaks("suboptimal_gains", plots.suboptimal_gains)
    if "harmonic" in kinds:
        at_peaks("harmonic_energy", plots.harmonic_energy)
    if "projection" in kinds:
        at_peaks("projection_convergence", plots.projection_convergence)
        at_peaks("projection_coefficients", plots.projection_coefficients)
    if len(summary["base_flow"].get("energies", ())) > 1:
        keep("base_flow_energy", plots.base_flow_energy(results).figure)
    for entry in _stability(results):
        if entry["values"]:
            keep(entry["analysis"], plots.eigenvalues(results, entry["analysis"]).figure)
    if any(entry.get("probed") for entry in summary["analyses"]):
        omega = _peaks(results)[0]
        panels = [
            (f"probe at {tuple(point)}", partial(plot, results, omega, probe))
            for probe, point in enumerate(summary["case"]["analysis"]["probes"][:4], 1)
            for plot in (plots.probe_series, plots.probe_spectra)
        ]
        keep("probes", _panels(panels, 2, (4.8, 2.3)), omega)


def _pictures(results: Results, keep: Callable[..., None]) -> str | None:
    """Draw the fields, or return why that cannot be done."""
    from fem_meanres.report import pictures  # slow to load, and only a mesh needs it

    kinds, peaks = plots.gain_kinds(results), _peaks(results)
    compared = list(dict.fromkeys(kind for kind in ("mean-flow", *kinds[:1]) if kind in kinds))
    try:
        keep("base_flow", pictures.base_flow(results))
        for omega in sorted(peaks):
            keep("modes", pictures.modes(results, omega, compared), omega)
        if "harmonic" in kinds and "harmonic" not in compared:
            omega = plots.peaks(results, "harmonic")[0]
            keep("harmonic_modes", pictures.modes(results, omega, ["harmonic"]), omega)
        if "projection" in kinds:
            keep("projected_forcings", pictures.projected_forcings(results, peaks[0]), peaks[0])
        for entry in _stability(results):
            if entry["values"]:
                kind = entry["analysis"]
                keep(f"{kind}_modes", pictures.stability_modes(results, kind))
    except pictures.NoGraphics as error:
        logger.warning(f"The pictures of fields were skipped. {error}")
        return str(error)
    return None


def _panels(
    panels: Sequence[tuple[str, Callable[..., Axes]]],
    columns: int,
    size: tuple[float, float] = (4.2, 3.2),
) -> Figure:
    columns = min(columns, len(panels))
    rows = -(-len(panels) // columns)
    figure = Figure((columns * size[0], rows * size[1]), layout="constrained")
    for j, (title, plot) in enumerate(panels):
        letter = f"({chr(ord('a') + j)}) " if len(panels) > 1 else ""
        plot(ax=figure.add_subplot(rows, columns, j + 1)).set_title(letter + title, loc="left")
    return figure


def _where(results: Results, omega: float) -> str:
    base = results.summary["base_flow"]["omega"]
    return rf"$\omega/\omega_0 = {omega / base:.4g}$" if base else rf"$\omega = {omega:.4g}$"


def _saved(results: Results, subject: str, figure: Figure, omega: float | None) -> Image:
    base = results.summary["base_flow"]["omega"]
    where = "" if omega is None else f"_{'ratio' if base else 'omega'}{omega / (base or 1):.8g}"
    path = "gains.png" if subject == "gains" else f"figures/{subject}{where}.png"
    data = save_figure(figure, results.folder / path)
    return Image(subject, path, data, omega)
