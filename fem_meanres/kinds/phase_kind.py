"""The phase reduction of a self-sustained flow: dθ/dt = ω₀ + z(θ)ᵀ B(θ) u = ω₀ + ζ(θ) u."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from fem_meanres.kinds._adjoints import NEEDS_EQUATIONS, sensitivities_of
from fem_meanres.kinds._kind import Facts, Kind, Table
from fem_meanres.registry import KINDS

if TYPE_CHECKING:
    from numpy.typing import NDArray

    from fem_meanres.casefile.analysis_keys import Analysis, Offer, Rule
    from fem_meanres.control.flow_adjoint import FlowAdjoint
    from fem_meanres.linear.linear_devices import LinearDevices
    from fem_meanres.report.sheet import Sheet
    from fem_meanres.results.records import Record
    from fem_meanres.results.results import Results, Row
    from fem_meanres.study.context import Context

_SHOWN_HARMONICS = 3  # in the report's table of locking ranges


class _Responses(Facts):
    responses: dict[str, list[list[float]]]


class Phase(Kind):
    name = "phase"
    needs_adjoint = uses_devices = uses_equations = True
    order = 75
    facts = _Responses
    depends = ()
    heading = "Phase"
    captions = {
        "phase_responses": "Each actuator’s phase response ζ: an input u makes the phase advance "
        "at the rate ω₀ + ζ(θ) u.",
        "phase_sensitivity": "The phase sensitivity z: a force f makes the phase advance faster by "
        "∫ z·f.",
    }

    def rules_for(self, analysis: Analysis, offer: Offer) -> list[Rule]:
        return [
            (
                not offer.self_sustained,
                'analysis.kinds: "phase" needs a self-sustained flow, such as that of '
                'base_flow.method = "self-sustained"',
            ),
            (not offer.equations, NEEDS_EQUATIONS.format(self.name)),
        ]

    def work(self, context: Context) -> Record:
        from fem_meanres.results.records import Record

        assert context.about is not None
        adjoint = sensitivities_of(context).adjoint
        system, harmonics = adjoint.system, adjoint.flow.harmonics
        # Perturbations of another symmetry have other devices than the flow.
        devices = context.lin.devices if context.about[0] is system else adjoint.lin.devices
        positive = adjoint.phase_sensitivity[harmonics:]
        fields = _fields(adjoint, positive)
        facts = {
            "responses": {} if devices is None else _responses(adjoint, devices),
            "harmonics": harmonics,
            "modes": int(bool(fields)),
        }
        return Record(facts, {"coefficients": system.space.gather(positive.T).T} | fields)

    def tables(self, analysis: Analysis) -> tuple[str, ...]:
        return ("phase.csv", "locking.csv")

    def quantities(self, entry: Row) -> dict[str, float]:
        first = next(iter(entry["responses"].values()), None)
        return {"locking half-width": float(np.hypot(*first[1]))} if first else {}

    def shown_tables(self, results: Results) -> list[Table]:
        from fem_meanres.results.control_tables import locking_rows

        rows = [row for row in locking_rows(results.summary) if row["harmonic"] <= _SHOWN_HARMONICS]
        caption = "A small input ε cos Ωt locks the flow if Ω is within ε half-widths of kω₀."
        heads = ["actuator", "k", "kω₀", "half-width"]
        return [(caption, heads, [list(row.values()) for row in rows])] if rows else []

    def plot(self, sheet: Sheet) -> None:
        from fem_meanres.report.control_plots import phase_responses

        if sheet.results.entry(self.name)["responses"]:
            sheet.keep("phase_responses", phase_responses(sheet.results).figure)

    def picture(self, sheet: Sheet) -> None:
        from fem_meanres.report.control_pictures import phase_sensitivity

        sheet.keep("phase_sensitivity", phase_sensitivity(sheet.results))


def _responses(adjoint: FlowAdjoint, devices: LinearDevices) -> dict[str, list[list[float]]]:
    """Return each actuator's ζ̂ₖ = Σₙ ẑₖ₋ₙᵀ B̂ₙ from k = 0, as real and imaginary parts."""
    from fem_meanres.linear.sidebands import crossed

    z, rows = adjoint.phase_sensitivity, []
    for k in range(adjoint.flow.harmonics + 1):
        # ẑₖ₋ₙ is the conjugate of ẑₙ₋ₖ.
        shifted = {m + k: z[j, :, None] for j, m in enumerate(adjoint.orders)}
        rows.append(crossed(adjoint.system.space.comm, shifted, devices.input))
    return {
        name: np.column_stack([series.real, series.imag]).tolist()
        for name, series in zip(devices.actuators, np.vstack(rows).T, strict=True)
    }


def _fields(adjoint: FlowAdjoint, coefficients: NDArray) -> dict[str, NDArray]:
    """Return those of the ẑₙ from n = 0, if the system has a mesh."""
    from fem_meanres.control.maps import Maps
    from fem_meanres.systems.forms import FormSystem

    if not isinstance(adjoint.system, FormSystem):
        return {}
    maps = Maps(adjoint.system, adjoint.flow.mean)
    mean, *waves = (maps.of_adjoint(z).astype(np.complex64)[None] for z in coefficients)
    harmonics = {f"field/phase/harmonic{n}": wave for n, wave in enumerate(waves, 1)}
    return {"field/phase/mean": mean.real} | harmonics


KINDS.add(Phase())
