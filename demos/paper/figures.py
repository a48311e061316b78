"""The paper's figures, from the results of `Paper.jet` by the jet's name."""

import numpy as np
from matplotlib.figure import Figure
from runs import PEAKS, PROBES

from fem_meanres.report import pictures, plots
from fem_meanres.results.signals import Signals

WINDOW = 0, 14, 0, 1.6
STATIONS = {"weak": 1, "strong": 2}  # the z of the radial profiles


def figures(jets):
    """Yield each figure with its name."""
    for name, jet in jets.items():
        yield f"base-flow-{name}", pictures.base_flow(jet["curves"], WINDOW)
        for ratio in PEAKS[name]:
            yield f"modes-{name}-{ratio}", pictures.modes(jet["curves"], _omega(jet, ratio))
    weak, omega = jets["weak"], _omega(jets["weak"], 1.5)
    yield "profiles", profiles(jets)
    yield "gains", gains(jets)
    yield "harmonic", harmonic(weak)
    yield "projection", at_the_peaks(jets, plots.projection_convergence)
    yield "gamma", at_the_peaks(jets, plots.projection_coefficients)
    yield "suboptimal", at_the_peaks({"weak": weak}, plots.suboptimal_gains)
    yield "projected-forcings", pictures.projected_forcings(weak["projection"], omega)
    yield "basis", basis(weak["projection"], omega)
    yield "adaptive", adaptive(jets["strong"])
    yield "probes", probes(jets["strong"])


def _base_omega(jet):
    return jet["curves"].summary["base_flow"]["omega"]


def _omega(jet, ratio):
    return ratio * _base_omega(jet)


def _axes(rows, columns, width=4.4, height=3.2):
    figure = Figure((width * columns, height * rows), layout="constrained")
    return figure, figure.subplots(rows, columns, squeeze=False)


def profiles(jets):
    figure, ((*sections, energy),) = _axes(1, 3, 3.4)
    for ax, marker, (name, jet) in zip(sections, "xo", jets.items(), strict=True):
        z, grid = STATIONS[name], jet["curves"].base_flow()
        line = grid.sample_over_line((z, 0, 0), (z, 1, 0), resolution=300)
        ax.plot(line.points[:, 1], abs(line["mean_vorticity"]), "k", label="mean")
        for n in (1, 2, 3):
            if f"harmonic{n}_vorticity_real" in line.point_data:
                parts = (line[f"harmonic{n}_vorticity_{part}"] for part in ("real", "imag"))
                ax.plot(line.points[:, 1], np.hypot(*parts), label=f"$n = {n}$")
        ax.set(xlabel="$r$", ylabel="|vorticity|", title=f"{name}, $z = {z}$", xlim=(0, 1))
        ax.legend()
        energies = jet["curves"].summary["base_flow"]["energies"]
        energy.semilogy(energies, f"k:{marker}", mfc="white", label=name)
    energy.set(xlabel="harmonic $n$", ylabel=r"energy $\Vert\hat{Q}_n\Vert^2$")
    energy.locator_params("x", integer=True)
    energy.legend()
    return figure


def gains(jets):
    figure, (axes,) = _axes(1, 2, 5.2, 4)
    for ax, (name, jet) in zip(axes, jets.items(), strict=True):
        plots.gains(jet["curves"], ax).set_title(f"{name}ly unsteady")
        for marker, (n, results) in zip("+x1234", jet["truncations"].items(), strict=False):
            values = results.curve("mean")[1]
            ax.plot(PEAKS[name], values, marker, color="#d98200", label=f"$N_h = {n}$")
        ax.legend(fontsize=8)
    return figure


def harmonic(weak):
    figure, ((curve, shares),) = _axes(1, 2)
    plots.gains(weak["harmonic"], curve)
    plots.harmonic_energy(weak["harmonic"], _omega(weak, 0.5), shares)
    shares.set_title(r"$\omega/\omega_0 = 0.5$")
    return figure


def at_the_peaks(jets, plot):
    figure, axes = _axes(len(jets), 2)
    for row, (name, jet) in zip(axes, jets.items(), strict=True):
        for ax, ratio in zip(row, PEAKS[name], strict=True):
            plot(jet["projection"], _omega(jet, ratio), ax)
            ax.set_title(rf"{name}, $\omega/\omega_0 = {ratio}$")
    return figure


def basis(results, omega):
    """The leading mean-flow forcings, each with its alignment with the mean resolvent's."""
    entry, panels = results.entry("projection", omega=omega), []
    for j, alignment in enumerate(entry["basis_alignments"][: entry["modes"]], 1):
        grid = results.mode("mean-flow", omega=omega, index=j, phase_at=(0.1, 0.5))
        title = f"$j = {j}$ (alignment {alignment:.3f})"
        panels.append(pictures.Panel(title, grid["forcing_momentum_real"][:, 0], (0, 20, 0, 2.5)))
    return pictures.compose(grid, panels, 2, ("z", "r"))


def adaptive(strong):
    figure, ((ax,),) = _axes(1, 1, 5.2, 3.4)
    for label, key in {"mean-flow basis": "projection", "adaptive basis": "adaptive"}.items():
        leading = np.array(strong[key].entry("projection", 0.5)["gains_by_dimension"])[:, 0]
        ax.plot(1 + np.arange(len(leading)), leading / strong[key].gain("mean", 0.5), label=label)
    ax.axhline(0.95, color="0.5", linestyle=":")
    ax.set(xlabel="responses $d$", ylabel="share of the mean resolvent gain", ylim=(0.5, 1))
    ax.legend(loc="lower right")
    return figure


def probes(strong):
    """The marched responses at 3ω₀/4 as lines, and the Hill operator's as dots."""
    figure, axes = _axes(len(PROBES), 2, 4.8, 2.2)
    arrays, base = strong["marched"][0.75].arrays, _base_omega(strong)
    for forcing, kind in enumerate(("mean-flow", "mean")):
        colour = plots.LOOKS[kind]["color"]
        for method, style in {"marching": "-", "hill": "."}.items():
            frequencies, amplitudes = (
                arrays[f"{method}/{k}"] for k in ("frequencies", "amplitudes")
            )
            signals = Signals(base, frequencies, amplitudes[:, forcing])
            (times, values), (omegas, densities) = signals.series(4), signals.spectrum()
            label = f"optimal forcing of the {kind} resolvent" if method == "marching" else None
            for probe, (series, spectrum) in enumerate(axes):
                look = {"color": colour, "lw": 0.9, "ms": 2.5, "label": label}
                series.plot(times * base / (2 * np.pi), values[:, probe], style, **look)
                spectrum.semilogy(omegas / base, densities[:, probe], style, **look)
    for (z, r), (series, spectrum) in zip(PROBES, axes, strict=True):
        series.set(xlabel="$t/T_0$", ylabel=r"$\rho u_z$", title=f"$r = {r}$, $z = {z}$")
        top = spectrum.dataLim.ymax
        spectrum.set(xlabel=r"$\omega/\omega_0$", ylabel="power density", xlim=(0, 4))
        spectrum.set_ylim(1e-7 * top, 10 * top)
    figure.legend(*axes[0, 0].get_legend_handles_labels(), loc="outside upper center", ncols=2)
    return figure
