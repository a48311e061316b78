"""The records of a statistical flow, whose mean response an ensemble has found."""

from __future__ import annotations

from itertools import product
from typing import TYPE_CHECKING, Any

import numpy as np

if TYPE_CHECKING:
    from fem_meanres.analyses.modes import Modes
    from fem_meanres.ensembles.averages import Errors
    from fem_meanres.results.records import Record
    from fem_meanres.results.results import Row
    from fem_meanres.study.frequency import Frequency

_NOT_OVER = 0.2  # a clear change within the window, beyond which what is left may be larger
_NOT_LINEAR = 0.3  # a change at twice the amplitude, beyond which the response may have saturated


def averaged_gains(at: Frequency, is_of_all_forcings: bool) -> tuple[Record, Modes]:
    """Return the gains within the basis. If they stand for the best of all, a bar allows for it."""
    from fem_meanres.analyses.modes import Modes
    from fem_meanres.results.records import Record

    assert at.averaged is not None
    (found, basis), lin, count = at.averaged.gains(at.omega), at.lin, at.analysis.modes
    gains, forcings = np.array(found.by_dimension[-1]), basis @ found.gamma[:, :count]
    facts: dict[str, Any] = {"harmonics": None, "modes": count, "gains": gains.tolist()}
    facts |= {"solver": "ensemble", "solves": at.averaged.findings.facts["windows"]}
    if at.analysis.errors:
        bars, doubts = _bars(at, found.errors, slice(None))
        if is_of_all_forcings and basis.shape[1] < lin.inputs.size:
            bars["subspace"] = _of_subspace(found.by_dimension)
        if "mean-flow" in at.earlier:
            _lend_mesh_bar(at.earlier["mean-flow"].facts, bars, doubts)
        if found.is_bounded_only.any():
            doubts["sampling"] = (
                "a gain cannot be told from zero, and is given as half its upper bound"
            )
        facts |= {"bars": bars, "doubts": doubts}
    modes = Modes(gains, lin.inputs.take(forcings), lin.outputs.take(found.responses))
    arrays = {"forcings": forcings, "responses": found.responses}
    arrays |= at.fields({"forcing": modes.forcings, "response": modes.responses})
    return Record(facts, arrays), modes


def _lend_mesh_bar(of_mean_flow: Row, bars: dict[str, Any], doubts: dict[str, str]) -> None:
    """An ensemble is too dear to repeat on richer elements, so the mean flow's bar stands in."""
    if "mesh" in of_mean_flow.get("bars", {}):
        bars["mesh"] = of_mean_flow["bars"]["mesh"]
        doubts |= {key: doubt for key, doubt in of_mean_flow["doubts"].items() if key == "mesh"}


def _of_subspace(by_dimension: list[list[float]]) -> list[float | None]:
    """What the second half of the basis added stands for what lies beyond it."""
    half = by_dimension[len(by_dimension) // 2 - 1] if len(by_dimension) > 1 else []
    return [
        abs(1 - half[j] / gain) if j < len(half) and gain else None
        for j, gain in enumerate(by_dimension[-1])
    ]


def averaged_values(at: Frequency, of_mean_flow: list[Row]) -> list[Row]:
    """Return a row of the mean transfer function for each sensor and actuator."""
    assert at.averaged is not None and at.lin.devices is not None
    found, k = at.averaged.findings.averages.transfers, at.averaged.omegas.index(at.omega)
    assert found is not None
    rows: list[Row] = []
    names = enumerate(at.lin.devices.sensors), enumerate(at.lin.devices.actuators)
    for (i, sensor), (j, actuator) in product(*names):
        value, size = found.values[k, i, j], float(found.sizes[k, i, j])
        row = {"model": "mean", "actuator": actuator, "sensor": sensor, "size": size}
        row["value"] = [float(value.real), float(value.imag)]
        if at.analysis.errors:
            bars, doubts = _bars(at, found.errors, (k, i, j))
            relative = {s: float(b * size / abs(value)) if value else 0.0 for s, b in bars.items()}
            if of_mean_flow:
                _lend_mesh_bar(of_mean_flow[len(rows)], relative, doubts)
            row |= {"bars": relative, "doubts": doubts}
        rows.append(row)
    return rows


def _bars(at: Frequency, errors: Errors, index: Any) -> tuple[dict[str, Any], dict[str, str]]:
    assert at.averaged is not None and at.about is not None
    sampling, statistics = errors.sampling[index], at.about[1].statistics
    nonlinearity = at.averaged.findings.nonlinearity
    bias = 0 * sampling + nonlinearity if errors.amplitude is None else errors.amplitude[index]
    bars = {"sampling": sampling, "window": errors.window[index], "amplitude": bias}
    doubts = {}
    if statistics is not None and statistics.drifts:
        doubts["sampling"] = "the flow's statistics drift"
    if np.any(errors.window[index] - 2 * errors.window_noise[index] > _NOT_OVER):
        doubts["window"] = "the response has not died out within it"
    if np.any(bias > np.maximum(_NOT_LINEAR, sampling)):
        doubts["amplitude"] = "the response is far from linear"
    return {source: bounds.tolist() for source, bounds in bars.items()}, doubts
