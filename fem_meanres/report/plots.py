"""Line plots of results.

Each function draws into the Axes that it is given, or into a new figure, and returns the Axes.
Inside `matplotlib.rc_context(STYLE)` they look as they do in the report.
"""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import LogNorm
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator, NullLocator, ScalarFormatter
from numpy.typing import ArrayLike

from fem_meanres.errors import InputError
from fem_meanres.registry import KINDS
from fem_meanres.report.bands import Bands
from fem_meanres.results.bars import bar_of, largest_with_bar
from fem_meanres.results.gain_curves import curve_rows
from fem_meanres.results.results import Results, Row

STYLE: dict[Any, Any] = {
    "font.family": "STIXGeneral",
    "font.size": 11,
    "mathtext.fontset": "stix",
    "text.usetex": False,
    "axes.linewidth": 0.7,
    "axes.titlesize": 11,
    "axes.formatter.use_mathtext": True,
    "axes.formatter.limits": (-3, 4),
    "legend.fontsize": 10,
    "legend.edgecolor": "0.8",
    "legend.fancybox": False,
    "patch.linewidth": 0.5,
    "lines.linewidth": 1.2,
    "lines.markersize": 5,
    "xtick.direction": "in",
    "ytick.direction": "in",
    "xtick.top": True,
    "ytick.right": True,
    "savefig.dpi": 200,
}

_SHOWN_PROBES = 4
LOOKS = {kind.name: dict(kind.look) for kind in KINDS.values() if hasattr(kind, "look")}
SWEPT = {
    "growth_rate": "growth rate",
    "frequency": "frequency",
    "base_omega": "base frequency",
    "largest_gain": "largest gain",
}


def gain_kinds(results: Results) -> list[str]:
    """Return the analyses that have gains, the most prominent first."""
    present = {entry["analysis"] for entry in results.summary["analyses"] if "gains" in entry}
    return sorted(present, key=lambda kind: (-_declared(kind, "prominence", 0), kind))


def name_of(results: Results, kind: str) -> str:
    """Return what to call an analysis. A steady flow's mean-flow resolvent is its resolvent."""
    flow = results.summary["base_flow"]
    steady = not (flow["omega"] or flow.get("statistics"))
    return "resolvent" if steady and _is_reference(kind) else _declared(kind, "title", "") or kind


def _declared(kind: str, attribute: str, default: Any) -> Any:
    """Return what a kind says of itself. Results open without the plugin that wrote them."""
    return getattr(KINDS[kind], attribute, default) if kind in KINDS.names() else default


def _is_reference(kind: str) -> bool:
    return _declared(kind, "is_reference", False)


def peaks(results: Results, kind: str, count: int = 3) -> list[float]:
    """Return the ω of the largest gain and of the next local maxima, highest first."""
    omegas, values = results.curve(kind)
    inside = np.flatnonzero((values[1:-1] > values[:-2]) & (values[1:-1] >= values[2:])) + 1
    found = sorted({values.argmax(), *inside}, key=lambda j: -values[j])
    return omegas[found[:count]].tolist()


def literal(text: object) -> str:
    """Return text that Matplotlib shows as it is, and never reads as a formula."""
    return str(text).replace("$", r"\$")


def gains(results: Results, ax: Axes | None = None) -> Axes:
    """Plot each analysis's leading gain against frequency, with its error bars."""
    base = results.summary["base_flow"]["omega"]
    ax = _axes(ax, r"$\omega/\omega_0$" if base else r"$\omega$", r"gain $\lambda_1$", (5.6, 3.7))
    kinds, bands, outlines = gain_kinds(results), Bands(ax), _outlines(results)
    for kind in sorted(kinds, key=_is_reference, reverse=True):
        omegas, values = results.curve(kind)
        by_omega = {e["omega"]: e for e in results.summary["analyses"] if e["analysis"] == kind}
        bars = [bar_of(by_omega[omega]) for omega in omegas]
        look, label = _look(kind, markevery=1 + len(omegas) // 60), name_of(results, kind)
        is_projected = "gains_by_dimension" in results.entry(kind, omega=omegas[0])
        if not is_projected and (outline := outlines.get(kind)):
            places = np.searchsorted(outline[0], omegas).tolist()
            look |= {"markevery": places, "markersize": 3}
            (line,) = ax.plot(np.divide(outline[0], base or 1), outline[1], label=label, **look)
            bands.add_between(line, dict(zip(places, bars, strict=True)))
            continue
        if not is_projected:
            (line,) = ax.plot(omegas / (base or 1), values, label=label, **look)
            bands.add(line, bars)
            continue
        look["linestyle"] = "none" if "mean" in kinds else "-"
        largest = max(row["dimension"] or 0 for row in results.gains)
        (line,) = ax.plot(omegas / (base or 1), values, label=f"{label}, $d = {largest}$", **look)
        bands.add(line, bars, joined="mean" not in kinds)
        if largest > 1:
            look |= {"color": "#3aa8dc", "marker": "x", "markersize": 6}
            first = results.curve(kind, dimension=1)[1]
            ax.plot(omegas / (base or 1), first, label=f"{label}, $d = 1$", **look)
    return _logarithmic(ax, bands)


def _outlines(results: Results) -> dict[str, tuple[list[float], list[float]]]:
    """Return each kind's ω and leading gain, if the run followed them along a band."""
    outlines: dict[str, tuple[list[float], list[float]]] = {}
    for row in curve_rows(results.summary):
        if row["index"] == 1:
            omegas, values = outlines.setdefault(row["analysis"], ([], []))
            omegas.append(row["omega"])
            values.append(row["gain"])
    return outlines


def suboptimal_gains(results: Results, omega: float, ax: Axes | None = None) -> Axes:
    """Plot each analysis's gains at one frequency against their rank."""
    ax = _counted(_axes(ax, "$j$", r"gain $\lambda_j$"))
    bands = Bands(ax)
    for kind in sorted(gain_kinds(results), key=_is_reference, reverse=True):
        entry = results.entry(kind, omega=omega)
        ranks = range(1, len(entry["gains"]) + 1)
        look = _look(kind, linestyle=":", label=name_of(results, kind))
        (line,) = ax.plot(ranks, entry["gains"], **look)
        bands.add(line, [bar_of(entry, rank) for rank in ranks], joined=False)
    return _logarithmic(ax, bands)


def base_flow_energy(results: Results, ax: Axes | None = None) -> Axes:
    """Plot the energy in each harmonic of the base flow."""
    ax = _counted(_axes(ax, "harmonic $n$", r"energy $\Vert\hat{Q}_n\Vert^2$"))
    ax.plot(results.summary["base_flow"]["energies"], linestyle=":", **LOOKS["mean-flow"])
    return _logarithmic(ax)


def flow_spectra(results: Results, ax: Axes | None = None) -> Axes:
    """Plot a statistical flow's spectrum at its first few probes, of what varies most at each."""
    ax, arrays = _axes(ax, r"$\omega$", "variance density", (5.6, 3.7)), results.arrays("base-flow")
    omegas, names = arrays["spectrum_omegas"], arrays["spectrum_quantities"].tolist()
    among = [j for j, name in enumerate(names) if name not in ("pressure", "density")]
    for probe, spectra in enumerate(arrays["spectra"].transpose(1, 2, 0)[:_SHOWN_PROBES], 1):
        j = among[spectra[among].sum(axis=1).argmax()]
        ax.plot(omegas, spectra[j], linewidth=0.9, label=f"{probe}: {names[j]}")
    pace, top = results.summary["base_flow"]["statistics"]["pace"], ax.dataLim.ymax
    if pace and top > 0:
        ax.set(xlim=(0, min(5 * pace, omegas[-1])), ylim=(1e-8 * top, 3 * top), yscale="log")
    ax.legend()
    return ax


def harmonic_energy(results: Results, omega: float, ax: Axes | None = None) -> Axes:
    """Plot how the harmonic resolvent's optimal modes spread over the frequencies ω + nω₀."""
    ax = _counted(_axes(ax, "harmonic $n$", "share of the energy"))
    entry = results.entry("harmonic", omega=omega)
    for role, energies in entry["energies"].items():
        look = _look("harmonic", mfc="white", ls="--") if role == "forcing" else LOOKS["harmonic"]
        harmonics = np.arange(len(energies)) - len(energies) // 2
        low, high = entry.get("window", harmonics[[0, -1]])
        held = (low <= harmonics) & (harmonics <= high)
        ax.plot(harmonics[held], np.divide(energies, sum(energies) or 1)[held], label=role, **look)
    return _logarithmic(ax)


def projection_convergence(results: Results, omega: float, ax: Axes | None = None) -> Axes:
    """Plot the projection's gain against d, as a share of the mean resolvent's if that was run."""
    by_dimension = results.entry("projection", omega=omega)["gains_by_dimension"]
    kinds = gain_kinds(results)
    exact = results.gain("mean", omega=omega) if "mean" in kinds else 0
    label = r"$\lambda_1^d\,/\,\lambda_{1,MR}$" if exact else r"gain $\lambda_1^d$"
    ax = _counted(_axes(ax, "dimension $d$", label))
    values = np.array([row[0] for row in by_dimension]) / (exact or 1)
    look = _look("projection", markersize=4, label="projection")
    ax.plot(range(1, len(values) + 1), values, **look)
    for kind in ("mean", "mean-flow"):
        if kind in kinds:
            level = results.gain(kind, omega=omega) / (exact or 1)
            ax.axhline(
                level, color=LOOKS[kind]["color"], linestyle="--", label=name_of(results, kind)
            )
    ax.set_ylim(0, 1.08 * ax.dataLim.ymax or 1)
    ax.legend()
    return ax


def projection_coefficients(results: Results, omega: float, ax: Axes | None = None) -> Axes:
    """Show |Γ|, whose column j holds the weights of the basis vectors in forcing mode j."""
    ax = _counted(_axes(ax, "mode $j$", "basis vector $i$"))
    gamma = abs(results.arrays("projection", omega=omega)["gamma"])
    extent = 0.5, gamma.shape[1] + 0.5, len(gamma) + 0.5, 0.5
    image = ax.imshow(
        gamma.clip(1e-3), "Blues", LogNorm(1e-3, 1), extent=extent, interpolation="nearest"
    )
    ax.yaxis.set_major_locator(MaxNLocator("auto", integer=True, min_n_ticks=1))
    ax.figure.colorbar(image, ax.inset_axes((1.04, 0, 0.05, 1)), label=r"$|\gamma_{ij}|$")
    return ax


def eigenvalues(results: Results, kind: str = "eigenvalues", ax: Axes | None = None) -> Axes:
    """Plot the "eigenvalues" or the "floquet" exponents, over a shaded unstable half-plane."""
    entry = results.entry(kind)
    base = results.summary["base_flow"]["omega"] if kind == "floquet" else None
    ax = _axes(ax, r"frequency $\omega/\omega_0$" if base else r"frequency $\omega$", "growth rate")
    growth, frequency = np.reshape(entry["values"], (-1, 2)).T
    neutral = np.arange(len(growth)) == entry["neutral"]
    errors = np.array(entry.get("errors", 0), float)
    for label, chosen, look in (
        ("decaying", ~neutral & (growth < -errors), LOOKS["mean-flow"]),
        ("growing", ~neutral & (growth > errors), LOOKS["mean"] | {"markersize": 5}),
        ("neutral within its error", ~neutral & (abs(growth) <= errors), LOOKS["neumann"]),
        ("phase mode", neutral, LOOKS["projection"]),
    ):
        if chosen.any():
            ax.plot(frequency[chosen] / (base or 1), growth[chosen], ls="", label=label, **look)
    low, high = growth.min(initial=0), growth.max(initial=0)
    margin = 0.15 * (high - low) or 1
    ax.axhspan(0, high + margin, color="0.93", zorder=0)
    ax.axhline(0, color="0.4", linewidth=0.7, zorder=1)
    ax.set_ylim(low - margin, high + margin)
    # Real values differ in frequency by rounding errors alone, which must not set the scale.
    ax.update_datalim([(x, 0) for x in ((-0.5, 0.5) if base else (-margin, margin))])
    ax.autoscale(axis="x")
    ax.legend()
    return ax


def probe_series(
    results: Results, omega: float, probe: int = 1, ax: Axes | None = None, periods: int = 8
) -> Axes:
    """Plot a probe's signal when the mean-flow and the mean optimal forcing drive the flow."""
    ax = _axes(ax, "$t/T_0$", "response")
    for kind, signals in results.signals(omega=omega).items():
        cycles = np.linspace(0, periods, 100 * periods + 1)  # finer than `Signals.series`
        phases = 2j * np.pi * np.outer(cycles, signals.frequencies / signals.base_omega)
        values = 2 * (np.exp(phases) @ _column(signals.amplitudes, probe)).real
        ax.plot(cycles, values, **_forced_by(kind))
    ax.margins(x=0)
    return ax


def probe_spectra(results: Results, omega: float, probe: int = 1, ax: Axes | None = None) -> Axes:
    """Plot the power spectral densities of the signals of `probe_series`."""
    ax = _axes(ax, r"$\omega/\omega_0$", "power density")
    for kind, signals in results.signals(omega=omega).items():
        frequencies, densities = signals.spectrum()
        ax.plot(frequencies / signals.base_omega, _column(densities, probe), **_forced_by(kind))
        ax.set_xlim(0, abs(signals.frequencies).max() / signals.base_omega + 0.5)
    if (top := ax.dataLim.ymax) > 0:
        ax.set(yscale="log", ylim=(1e-9 * top, 1e3 * top))
    ax.legend(loc="upper right", ncols=2, columnspacing=1, handlelength=1.5)
    return ax


def sweep(results: Results, quantity: str = "growth_rate", ax: Axes | None = None) -> Axes:
    """Plot one of the quantities in `SWEPT` against the parameter of a sweep."""
    ax = _axes(ax, literal(results.summary["case"]["sweep"]["key"]), SWEPT[quantity])
    rows: list[Row] = [row for row in results.summary["sweep"] if row[quantity] is not None]
    if all(type(row["value"]) in (int, float) for row in rows):
        rows.sort(key=lambda row: row["value"])
        ax.plot([r["value"] for r in rows], [r[quantity] for r in rows], **LOOKS["mean-flow"])
    else:
        ax.plot([row[quantity] for row in rows], linestyle="", **LOOKS["mean-flow"])
        ax.set_xticks(range(len(rows)), [literal(row["value"])[-24:] for row in rows])
    if quantity == "growth_rate":
        ax.axhline(0, color="0.4", linewidth=0.7, zorder=1)
    if quantity != "largest_gain":
        return ax
    bars = {
        row["folder"]: largest_with_bar(point.summary["analyses"])[1]
        for row, point in zip(results.summary["sweep"], results.points, strict=True)
    }
    (bands := Bands(ax)).add(ax.lines[-1], [bars[row["folder"]] for row in rows], joined=False)
    return _logarithmic(ax, bands)


def _axes(ax: Axes | None, x: str, y: str, size: tuple[float, float] = (4.4, 3.2)) -> Axes:
    ax = ax or Figure(size, layout="constrained").add_subplot()
    ax.set(xlabel=x, ylabel=y)
    return ax


def _look(kind: str, **changes: Any) -> dict[str, Any]:
    return {**_declared(kind, "look", {"marker": "*"}), **changes}


def _counted(ax: Axes) -> Axes:
    ax.xaxis.set_major_locator(MaxNLocator("auto", integer=True, min_n_ticks=1))
    return ax


def _logarithmic(ax: Axes, bands: Bands | None = None) -> Axes:
    if ax.dataLim.ymax > 0:
        ax.set_yscale("log", nonpositive="mask")
        low, high = ax.get_ylim()
        if high < 10 * low:  # too few powers of ten to label
            ax.yaxis.set(major_locator=MaxNLocator(6), minor_locator=NullLocator())
            ax.yaxis.set_major_formatter(ScalarFormatter(useOffset=False))
        ax.grid(color="0.92", linewidth=0.6)
        if bands:
            bands.draw()
    if ax.get_legend_handles_labels()[0]:
        ax.legend()
    return ax


def _forced_by(kind: str) -> dict[str, Any]:
    dashes = "--" if kind == "mean-flow" else "-"
    return {"color": LOOKS[kind]["color"], "ls": dashes, "lw": 1, "label": f"{kind} forcing"}


def _column(table: ArrayLike, probe: int) -> Any:
    columns = np.transpose(table)
    if not 1 <= probe <= len(columns):
        raise InputError(f"`probe` must be from 1 to {len(columns)}.")
    return columns[probe - 1]
