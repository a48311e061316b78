"""Bode plots and phase responses."""

from itertools import islice, product
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from numpy.typing import NDArray

from fem_meanres.report.plots import LOOKS, literal, name_of
from fem_meanres.results.bars import bar_of_value
from fem_meanres.results.control_tables import phase_rows, transfer_names, transfer_series
from fem_meanres.results.results import Results, Row

_MOST_PAIRS = 8  # a row of panels each; the table has them all
_WIDE = 20  # a band of so large a ratio gets a logarithmic axis
_WIDEST_BAR = 0.9  # of |H|, downwards, since a logarithmic axis cannot show zero


def bode(results: Results) -> Figure:
    """Draw the size beside the phase, with a row for each of the first few pairs of devices."""
    names, base = transfer_names(results.summary), results.summary["base_flow"]["omega"]
    pairs = list(islice(product(names["actuator"], names["sensor"]), _MOST_PAIRS))
    figure = Figure((9, 0.5 + 2.4 * len(pairs)), layout="constrained")
    for (size, phase), pair in zip(
        figure.subplots(len(pairs), 2, squeeze=False), pairs, strict=True
    ):
        across = r"$\omega/\omega_0$" if base else r"$\omega$"
        size.set(xlabel=across, ylabel="$|H|$")
        phase.set(xlabel=across, ylabel="phase (degrees)")
        size.set_title(" to ".join(map(literal, pair)), loc="left")
        for model in names["model"]:
            omegas, values = transfer_series(results.summary, *pair, model)
            _draw(size, phase, omegas / (base or 1), omegas, values, model, name_of(results, model))
        if len(names["model"]) > 1:
            size.legend()
    return figure


def _draw(
    size: Axes, phase: Axes, x: NDArray, omegas: NDArray, values: list[Row], model: str, label: str
) -> None:
    H = np.array([complex(*value["value"]) for value in values])
    errors = np.array([bar.total if (bar := bar_of_value(v)) else np.nan for v in values])
    reach = np.array([np.minimum(errors, _WIDEST_BAR), errors]) * abs(H)
    turn = np.where(errors >= 1, np.pi, np.arcsin(np.minimum(errors, 1)))  # a disc round 0 has any
    look: dict[str, Any] = LOOKS[model] | {"markersize": 3, "elinewidth": 0.7}
    size.errorbar(x, abs(H), reach, label=label, **look)
    phase.errorbar(x, np.degrees(_unwrapped(omegas, H, values)), np.degrees(turn), **look)
    if abs(H).max() > 0:
        size.set_yscale("log")
    if 0 < _WIDE * x[0] < x[-1]:
        size.set_xscale("log")
        phase.set_xscale("log")


def _unwrapped(omegas: NDArray, H: NDArray, values: list[Row]) -> NDArray:
    """Return the phase, with as many turns between two samples as their slopes call for."""
    slopes = np.array([complex(*value.get("slope", (0, 0))) for value in values])
    rates = np.divide(slopes, H, out=np.zeros_like(H), where=H != 0).imag
    foreseen = np.diff(omegas) * (rates[1:] + rates[:-1]) / 2
    # Beside a zero or a pole the slopes disagree, and tell nothing.
    foreseen[np.diff(omegas) * abs(np.diff(rates)) > np.pi] = 0
    steps = np.diff(np.angle(H))
    steps += 2 * np.pi * np.round((foreseen - steps) / (2 * np.pi))
    return np.angle(H[0]) + np.r_[0, np.cumsum(steps)]


def phase_responses(results: Results) -> Axes:
    ax = Figure((5.6, 3.7), layout="constrained").add_subplot()
    rows, lines = phase_rows(results.summary), {}
    for name in dict.fromkeys(row["actuator"] for row in rows):
        responses = [row["response"] for row in rows if row["actuator"] == name]
        turns = np.linspace(0, 1, len(responses) + 1)
        (lines[literal(name)],) = ax.plot(turns, [*responses, responses[0]])
    ax.set(xlabel=r"$\theta/2\pi$", ylabel=r"phase response $\zeta$", xlim=(0, 1))
    ax.legend(lines.values(), lines.keys())
    return ax
