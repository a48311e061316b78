"""A map of the leading gains against frequency and wavenumber."""

import numpy as np
from matplotlib.colors import LogNorm
from matplotlib.figure import Figure

from fem_meanres.report.plots import name_of
from fem_meanres.results.results import Results


def gain_map(results: Results) -> Figure:
    """Draw a panel for each analysis, on one scale of colours. A ring marks each largest gain."""
    rows, point = results.frame("map").query("index == 1"), results.points[0]
    across = "omega_ratio" if rows["omega_ratio"].notna().all() else "omega"
    is_planar = results.summary["case"]["flow"]["geometry"] == "planar"
    kinds, positive = list(dict.fromkeys(rows["analysis"])), rows["gain"][rows["gain"] > 0]
    scale = LogNorm(positive.min(), positive.max()) if len(positive) else None
    figure = Figure((1 + 3.9 * len(kinds), 3.6), layout="constrained")
    axes = figure.subplots(1, len(kinds), sharey=True, squeeze=False)[0]
    for ax, kind in zip(axes, kinds, strict=True):
        own = rows[rows["analysis"] == kind]
        table = own.pivot_table("gain", across, "wavenumber")  # a band has samples of its own
        table = table.interpolate("index", limit_area="inside")
        image = ax.pcolormesh(table.index, table.columns, table.T, norm=scale, shading="nearest")
        top = own.iloc[np.argmax(own["gain"])]
        ax.plot(top[across], top["wavenumber"], "o", color="white", mfc="none")
        ax.set_title(f"{name_of(point, kind)}: up to {top['gain']:.3g}", loc="left")
        ax.set_xlabel(r"$\omega/\omega_0$" if across == "omega_ratio" else r"$\omega$")
    axes[0].set_ylabel(r"$\beta$" if is_planar else "$m$")
    if not is_planar:
        axes[0].set_yticks(sorted(set(rows["wavenumber"])))
    figure.colorbar(image, ax=axes, label=r"gain $\lambda_1$")
    return figure
