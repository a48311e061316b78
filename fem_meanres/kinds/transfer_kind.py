"""The transfer functions from every actuator to every sensor."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from itertools import product
from typing import TYPE_CHECKING, Annotated, Any

import numpy as np
from pydantic import Field

from fem_meanres.kinds._averaged import averaged_values
from fem_meanres.kinds._gains import extent_of
from fem_meanres.kinds._kind import Facts, Kind
from fem_meanres.registry import KINDS

if TYPE_CHECKING:
    from fem_meanres.casefile.analysis_keys import Analysis, Offer, Rule
    from fem_meanres.curves.sampling import Want
    from fem_meanres.report.sheet import Sheet
    from fem_meanres.results.records import Record
    from fem_meanres.results.results import Row
    from fem_meanres.study.frequency import Frequency
    from fem_meanres.transfers.transfer_function import Response


class _Value(Facts):
    model: str
    actuator: str
    sensor: str
    value: Annotated[list[float], Field(min_length=2, max_length=2)]


class _Values(Facts):
    omega: float
    values: Annotated[list[_Value], Field(min_length=1)]


class Transfer(Kind):
    name = "transfer"
    needs_frequency = needs_adjoint = uses_period = uses_devices = has_bars = can_average = True
    presumes_stability = False  # a controller is designed on an unstable flow's too
    order = 60
    facts = _Values
    depends = ("discount", "errors", "harmonics", "accuracy")
    heading = "Transfer functions"
    captions = {
        "transfer": "The size and phase of each sensor’s answer y = H exp(iωt) to an input "
        "u = exp(iωt). Vertical lines show the error bars."
    }

    def rules(self, analysis: Analysis) -> list[Rule]:
        message = (
            '"transfer" keeps the poles that a controller would meet: drop `remove_phase_mode`'
        )
        return [(analysis.remove_phase_mode, message)]

    def rules_for(self, analysis: Analysis, offer: Offer) -> list[Rule]:
        message = 'analysis.kinds: "transfer" needs both [actuators] and [sensors]'
        return [(not offer.devices, message)]

    def also_depends(self, analysis: Analysis) -> object:
        return analysis.needs_states

    def work(self, at: Frequency) -> Record:
        from dataclasses import asdict

        from mpi4py import MPI

        from fem_meanres.results.records import Record
        from fem_meanres.transfers.hill_resolvents import MeanResolvent
        from fem_meanres.transfers.resolvent import MeanFlowResolvent
        from fem_meanres.transfers.transfer_function import Response

        lin, analysis, devices = at.lin, at.analysis, at.lin.devices
        assert devices is not None
        facts: dict[str, Any] = {}
        values: list[Row] = []
        if at.has_mean_flow:
            mean_flow = MeanFlowResolvent(lin, at.omega, discount=analysis.discount)
            values, last = self._values(at, "mean-flow", Response(mean_flow, devices))
            facts = asdict(last.resolvent.effort)
            del mean_flow, last  # and their factors, to make room for the Hill operator's
        if at.averaged:
            values += averaged_values(at, values)
            facts = {"solver": "ensemble"}
        if lin.omega:
            columns = len(devices.actuators) + len(devices.sensors)
            mean = at.on_window(MeanResolvent, at.windows.of_mean or at.windows.first(), columns)
            more, last = self._values(at, "mean", Response(mean, devices))
            values += more
            facts = asdict(last.resolvent.effort) | extent_of(last.resolvent)
        is_complex = not lin.comm.allreduce(lin.real and devices.are_real, MPI.LAND)
        facts |= {"phase_poles": lin.phase_mode is not None, "complex": is_complex}
        return Record(facts | {"values": values})

    def _values(self, at: Frequency, model: str, response: Response) -> tuple[list[Row], Response]:
        """Return a row for each sensor and actuator, and the response in its last window."""
        from fem_meanres.estimates.gauge import as_facts
        from fem_meanres.estimates.transfer_errors import examined

        analysis, devices = at.analysis, response.devices
        rows: list[Row] = [
            {"model": model, "actuator": actuator, "sensor": sensor}
            for sensor, actuator in product(devices.sensors, devices.actuators)
        ]
        is_widening = model == "mean" and analysis.harmonics == "auto"
        if analysis.needs_states or is_widening:
            found = examined(response, at.windows.goal, is_widening, analysis.errors)
            response = found.states.response
            for row, slope, size in zip(
                rows, response.slopes().flat, found.states.gains, strict=True
            ):
                row |= {"slope": [slope.real, slope.imag], "size": float(size)}
            if analysis.errors:
                facts = as_facts(found.estimates(at.gauges))
                for j, row in enumerate(rows):
                    bars = {source: bounds[j] for source, bounds in facts["bars"].items()}
                    row |= {"bars": bars, "doubts": facts["doubts"]}
        for row, value in zip(rows, response.by_cheaper_route().flat, strict=True):
            row["value"] = [float(value.real), float(value.imag)]
        return rows, response

    def wants(self, entries: list[Row], accuracy: float, failed: Sequence[float]) -> Iterator[Want]:
        from fem_meanres.curves.complex_pieces import ComplexSample, complex_wants

        entries = sorted(entries, key=lambda entry: entry["omega"])
        for values in zip(*(entry["values"] for entry in entries), strict=True):
            samples = [
                ComplexSample(e["omega"], complex(*v["value"]), complex(*v["slope"]), v["size"])
                for e, v in zip(entries, values, strict=True)
            ]
            yield from complex_wants(samples, accuracy, failed)

    def tables(self, analysis: Analysis) -> tuple[str, ...]:
        return ("transfer.csv",)

    def quantities(self, entry: Row) -> dict[str, float]:
        """The first actuator and sensor stand for all, in the best model."""
        best = entry["values"][-1]["model"]
        first = next(value for value in entry["values"] if value["model"] == best)
        return {
            f"|H| from {first['actuator']} to {first['sensor']}": float(np.hypot(*first["value"]))
        }

    def warnings(self, entries: list[Row], case: dict[str, Any]) -> list[str]:
        from fem_meanres.report.transfer_misses import transfer_notices

        return transfer_notices(entries, case)

    def plot(self, sheet: Sheet) -> None:
        from fem_meanres.report.control_plots import bode

        sheet.keep("transfer", bode(sheet.results))


KINDS.add(Transfer())
