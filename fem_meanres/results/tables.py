"""The tables of a results folder, by the names of their CSV files."""

from typing import TYPE_CHECKING, Any

from fem_meanres.casefile.values import WAVE_KEYS
from fem_meanres.errors import InputError
from fem_meanres.results import control_tables
from fem_meanres.results.bars import bar_of
from fem_meanres.results.gain_curves import curve_rows

if TYPE_CHECKING:
    import pandas as pd

    from fem_meanres.results.results import Results, Row

COLUMNS = {
    "gains": "analysis omega omega_ratio harmonics dimension index gain",
    "errors": "analysis omega omega_ratio index truncation mesh sampling total",
    "curves": "analysis omega omega_ratio index gain",
    "alignments": "omega_ratio forcing response",
    "eigenvalues": "analysis real imag residual",
    "probes": "forcing omega probe time value",
    "spectra": "forcing omega probe frequency density",
    "flow_spectra": "probe quantity omega density",
    "transfer": "model actuator sensor omega omega_ratio real imag error",
    "sensitivity": "quantity omega omega_ratio parameter real imag",
    "phase": "actuator phase response",
    "locking": "actuator harmonic omega half_width",
    "sweep": "value folder base_omega growth_rate frequency largest_gain",
    "map": "analysis wavenumber omega omega_ratio index gain error",
    "compare": "element size unknowns seconds quantity value extrapolated order uncertainty "
    "reference error",
}


def rows_of(results: "Results", name: str) -> "list[Row]":
    """Return a table's rows. There are none if these results have no such file."""
    match name:
        case "gains" | "errors" | "alignments" | "eigenvalues":
            return getattr(results, name)
        case "curves":
            return curve_rows(results.summary)
        case "probes" | "spectra":
            return _probed(results, name)
        case "flow_spectra":
            return _flow_spectra(results)
        case _ if name in control_tables.TABLES:
            return control_tables.TABLES[name](results.summary)
        case "sweep":
            return results.summary.get("sweep", [])
        case "map":
            return _mapped(results)
        case "compare":
            return results.summary.get("comparison", [])
    raise InputError(f"There is no table {name!r}. Choose from {', '.join(COLUMNS)}.")


def frame_of(results: "Results", name: str) -> "pd.DataFrame":
    import pandas as pd  # slow to load

    rows = rows_of(results, name)
    frame = pd.DataFrame(rows, columns=list(rows[0]) if rows else COLUMNS[name].split())
    blank = frame.columns[frame.isna().all()] if rows else []
    return frame.astype(dict.fromkeys(blank, float))  # NaN, as when the file is read


def swept_wave(summary: dict[str, Any]) -> str | None:
    """Return "wavenumber" or "spanwise", if these results are a sweep over that."""
    swept = (summary["case"].get("sweep") or {}).get("key", "")
    key = swept.strip().lower().removeprefix("analysis.")
    return key if key in WAVE_KEYS else None


def _mapped(results: "Results") -> "list[Row]":
    """Return the gains of a sweep over the wavenumber."""
    if (key := swept_wave(results.summary)) is None:
        return []
    return [
        {"analysis": entry["analysis"], "wavenumber": point.summary["case"]["analysis"][key]}
        | {name: entry[name] for name in ("omega", "omega_ratio")}
        | {"index": index, "gain": gain, "error": (bar := bar_of(entry, index)) and bar.total}
        for point in results.points
        for entry in point.summary["analyses"]
        for index, gain in enumerate(entry.get("gains", ()), 1)
    ]


def _flow_spectra(results: "Results") -> "list[Row]":
    is_statistical = results.summary.get("base_flow", {}).get("statistics")
    if "spectra" not in (arrays := results.arrays("base-flow") if is_statistical else {}):
        return []
    omegas, names = arrays["spectrum_omegas"].tolist(), arrays["spectrum_quantities"].tolist()
    return [
        {"probe": probe, "quantity": name, "omega": omega, "density": density}
        for probe, spectra in enumerate(arrays["spectra"].transpose(1, 2, 0).tolist(), 1)
        for name, densities in zip(names, spectra, strict=True)
        for omega, density in zip(omegas, densities, strict=True)
    ]


def _probed(results: "Results", name: str) -> "list[Row]":
    """Return each probe's signal, or its spectrum, with a row for each sample."""
    columns = COLUMNS[name].split()
    rows: list[tuple[Any, ...]] = []
    for omega in (entry["omega"] for entry in results.summary["analyses"] if entry.get("probed")):
        for forcing, signals in results.signals(omega=omega).items():
            abscissas, values = signals.series() if name == "probes" else signals.spectrum()
            for probe, column in enumerate(values.T, 1):
                samples = zip(abscissas.tolist(), column.tolist(), strict=True)
                rows += [(forcing, omega, probe, x, y) for x, y in samples]
    return [dict(zip(columns, row, strict=True)) for row in rows]
