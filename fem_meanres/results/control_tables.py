"""The tables of transfer functions, sensitivities and phase responses, from a run's summary."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from fem_meanres.errors import InputError
from fem_meanres.results.bars import bar_of_value

type Row = dict[str, Any]

_PHASES = 64  # rows for each actuator, at least


def _entries(summary: Row, kind: str) -> list[Row]:
    return [entry for entry in summary["analyses"] if entry["analysis"] == kind]


def transfer_rows(summary: Row) -> list[Row]:
    """They ascend in frequency for each model, actuator and sensor in turn."""
    entries = _entries(summary, "transfer")
    rows = []
    for values in zip(*(entry["values"] for entry in entries), strict=True):
        for entry, value in zip(entries, values, strict=True):
            bar, (real, imag) = bar_of_value(value), value["value"]
            rows.append(
                {key: value[key] for key in ("model", "actuator", "sensor")}
                | {key: entry[key] for key in ("omega", "omega_ratio")}
                | {"real": real, "imag": imag, "error": bar and bar.total}
            )
    return rows


def transfer_names(summary: Row) -> dict[str, list[str]]:
    """Return the names that "model", "actuator" and "sensor" take."""
    if not (entries := _entries(summary, "transfer")):
        raise InputError('These results have no transfer function. Run the kind "transfer".')
    keys, values = ("model", "actuator", "sensor"), entries[0]["values"]
    return {key: list(dict.fromkeys(value[key] for value in values)) for key in keys}


def transfer_series(
    summary: Row, actuator: str | None, sensor: str | None, model: str | None
) -> tuple[NDArray, list[Row]]:
    """Return the frequencies, and what the entries say of one transfer function at each."""
    names, entries = transfer_names(summary), _entries(summary, "transfer")
    wanted = {"model": model or names["model"][-1], "actuator": actuator, "sensor": sensor}
    for key, name in wanted.items():
        if name is None and len(names[key]) == 1:
            wanted[key] = names[key][0]
        elif name not in names[key]:
            raise InputError(f"`{key}` must be one of {names[key]}, not {name!r}.")
    index = next(j for j, v in enumerate(entries[0]["values"]) if wanted.items() <= v.items())
    return np.array([e["omega"] for e in entries]), [e["values"][index] for e in entries]


def sensitivity_rows(summary: Row) -> list[Row]:
    """Each quantity's own value comes first, with no parameter."""
    return [
        {key: entry[key] for key in ("quantity", "omega", "omega_ratio")}
        | {"parameter": parameter, "real": real, "imag": imag}
        for entry in _entries(summary, "sensitivity")
        for parameter, (real, imag) in [(None, entry["value"]), *entry["derivatives"].items()]
    ]


def _phase_series(summary: Row) -> dict[str, NDArray]:
    entries = _entries(summary, "phase")
    responses = entries[0]["responses"] if entries else {}
    return {name: np.array(pairs) @ [1, 1j] for name, pairs in responses.items()}


def phase_rows(summary: Row) -> list[Row]:
    rows = []
    for name, series in _phase_series(summary).items():
        count = max(_PHASES, 4 * len(series))
        responses = np.fft.irfft(series, count, norm="forward").tolist()
        rows += [
            {"actuator": name, "phase": 2 * np.pi * k / count, "response": response}
            for k, response in enumerate(responses)
        ]
    return rows


def locking_rows(summary: Row) -> list[Row]:
    """An input ε cos Ωt locks the flow if |Ω − kω₀| ≤ ε k |ζ̂ₖ|."""
    omega = summary["base_flow"]["omega"]
    return [
        {"actuator": name, "harmonic": k, "omega": k * omega, "half_width": k * abs(coefficient)}
        for name, series in _phase_series(summary).items()
        for k, coefficient in enumerate(series.tolist()[1:], 1)
    ]


TABLES = {
    "transfer": transfer_rows,
    "sensitivity": sensitivity_rows,
    "phase": phase_rows,
    "locking": locking_rows,
}
