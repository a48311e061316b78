"""What a results folder holds of a base flow or a mode through one period."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from fem_meanres.errors import InputError
from fem_meanres.results.records import arrays_under
from fem_meanres.results.results import Results, Row

_ROUND_OFF = 1e-6  # of an eigenvalue's size, or of ω₀: a frequency below it is zero

type Series = dict[int, NDArray]


@dataclass(frozen=True, eq=False)
class Cycle:
    """Periodic fields. Each is a series {n: cₙ} at the nodes, worth Re Σ cₙ exp(2πi n t/T)."""

    parts: dict[str, dict[str, Series]]
    """The series by role, such as "forcing", and then by the field's name."""
    caption: str
    """What the series stand for, and what they leave out."""
    clock: str = "$t/T$"
    """The name of the fraction of the cycle that has passed."""


def instants(series: Series, count: int) -> NDArray:
    """Return a field at t/T = 0, 1/count, …, a row each. The next would repeat the first."""
    phases = np.exp(2j * np.pi * np.outer(np.arange(count) / count, list(series)))
    return np.tensordot(phases, np.array(list(series.values())), 1).real


def base_flow_cycle(results: Results) -> Cycle:
    """Return Q̂₀ + 2 Re Σ Q̂ₙ exp(i n ω₀ t), over the harmonics whose fields are stored."""
    flow, arrays = results.summary["base_flow"], results.arrays("base-flow")
    stored = arrays_under(arrays, "field") | arrays_under(arrays, "higher")
    fields: dict[str, Series] = {}
    for key, values in stored.items():
        part, _, name = key.partition("_")
        if part == "mean":
            fields.setdefault(name, {})[0] = values
        elif part.startswith("harmonic"):
            fields.setdefault(name, {})[int(part.removeprefix("harmonic"))] = 2 * values
    kept = max(max(series) for series in fields.values())
    if not kept:
        sort = "statistical" if "statistics" in flow else "steady"
        raise InputError(
            f"The base flow is {sort}, so it has no period. Name an analysis, such as "
            '"mean-flow" or "eigenvalues", to animate one of its modes.'
        )
    caption = f"The base flow's mean and its harmonics up to $n = {kept}$"
    if kept < flow["harmonics"]:
        caption += f". The fields of the others, up to $n = {flow['harmonics']}$, are not stored"
    return Cycle({"base flow": fields}, f"{caption}.")


def mode_cycle(results: Results, entry: Row, index: int) -> Cycle:
    """Return a mode through one turn of its phase, in the direction in which time turns it."""
    if not (entry["modes"] and ("gains" in entry or "values" in entry)):
        raise InputError(
            f"'{entry['analysis']}' has no mode to animate. Name a kind with gains or a spectrum."
        )
    if not isinstance(index, int | np.integer) or not 1 <= index <= entry["modes"]:
        raise InputError(f"`index` must be from 1 to {entry['modes']}, the modes that were kept.")
    arrays = results.arrays(entry["analysis"], omega=entry["omega"])
    describe = _eigenmode if "values" in entry else _resolvent_mode
    frequencies, caption = describe(results, entry, index)
    if not any(frequencies.values()):
        raise InputError(
            f"Mode {index} of '{entry['analysis']}' has no phase that turns, so its stored fields "
            "are all that there is to see. `mode` returns them. Or choose another mode."
        )
    parts = {
        role: {
            name: {int(np.sign(frequency)): modes[index - 1]}
            for name, modes in arrays_under(arrays, f"field/{role}").items()
        }
        for role, frequency in frequencies.items()
    }
    if entry["analysis"] not in ("harmonic", "floquet"):
        return Cycle(parts, caption)
    # These modes have many harmonics, and the records hold only the fields of their sum at t = 0.
    caption += "\nIt is seen at the start of the base flow's period only, as its own phase turns."
    return Cycle(parts, caption, r"phase$\,/\,2\pi$")


def _eigenmode(results: Results, entry: Row, index: int) -> tuple[dict[str, float], str]:
    """Return the frequency at which a mode's phase turns, and the mode in words."""
    value = complex(*entry["values"][index - 1])
    name, turning, scale = "eigenmode", value.imag, abs(value)
    if entry["analysis"] == "floquet":
        # Seen once a period, a mode with a real multiplier only grows or changes its sign.
        base = results.summary["base_flow"]["omega"]
        name, turning, scale = "Floquet mode", np.sin(2 * np.pi * value.imag / base), 1
    where = rf"$\lambda = {value.real:.4g} {value.imag:+.4g}\,\mathrm{{i}}$"
    frequency = turning if abs(turning) > _ROUND_OFF * scale else 0
    return {"mode": frequency}, f"The {name} at {where}, with its growth or decay left out."


def _resolvent_mode(results: Results, entry: Row, index: int) -> tuple[dict[str, float], str]:
    """Return the frequencies of the forcing and of the response, and the mode in words."""
    omega, ratio = entry["omega"], entry["omega_ratio"]
    options = results.summary["case"]["analysis"]
    frequencies = {"forcing": omega, "response": omega}
    where = rf"$\omega = {omega:.4g}$" if ratio is None else rf"$\omega/\omega_0 = {ratio:.4g}$"
    caption = f"Mode {index} of “{entry['analysis']}” at {where}, with gain "
    caption += f"{entry['gains'][index - 1]:.4g}."
    if entry["analysis"] == "cross":
        sideband, base = options["sideband"], results.summary["base_flow"]["omega"]
        shifted = omega + sideband * base
        frequencies["response"] = shifted if abs(shifted) > _ROUND_OFF * base else 0
        caption += "\n" + rf"The response, at $\omega {sideband:+}\,\omega_0$, has its own period."
    elif entry["analysis"] in ("mean", "projection", "neumann"):
        caption += "\nThe response is the part at the forcing's frequency, with no sidebands."
    if options.get("discount"):
        caption += "\nThe growth at the discount rate is left out."
    return frequencies, caption
