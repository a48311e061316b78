"""The phase reduction of a self-sustained flow: dθ/dt = ω₀ + z(θ)ᵀ B(θ) u = ω₀ + ζ(θ) u."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from fem_meanres.kinds._adjoints import NEEDS_EQUATIONS, sensitivities_of
from fem_meanres.kinds._kind import Facts, Kind, Table
from fem_meanres.registry import KINDS

if TYPE_CHECKING:
    from fem_meanres.casefile.analysis_keys import Analysis, Offer, Rule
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
        from fem_meanres.control.maps import Maps
        from fem_meanres.linear.sidebands import crossed
        from fem_meanres.results.records import Record
        from fem_meanres.systems.forms import FormSystem

        adjoint = sensitivities_of(context).adjoint
        system, flow, z = adjoint.system, adjoint.flow, adjoint.phase_sensitivity
        responses = {}
        # Perturbations of another symmetry have other devices than the flow, or none.
        assert context.about is not None
        devices = context.lin.devices if context.about[0] is system else adjoint.lin.devices
        if devices is not None:
            # ζ̂ₖ = Σₙ ẑₖ₋ₙᵀ B̂ₙ, and ẑₖ₋ₙ is the conjugate of ẑₙ₋ₖ.
            shifted = (
                {m + k: z[j, :, None] for j, m in enumerate(adjoint.orders)}
                for k in range(flow.harmonics + 1)
            )
            series = np.vstack(
                [crossed(system.space.comm, each, devices.input) for each in shifted]
            )
            for name, column in zip(devices.actuators, series.T, strict=True):
                responses[name] = np.column_stack([column.real, column.imag]).tolist()

        positive = z[flow.harmonics :]
        arrays = {"coefficients": system.space.gather(positive.T).T}
        if isinstance(system, FormSystem):
            maps = Maps(system, flow.mean)
            for n, coefficient in enumerate(positive):
                field = maps.of_adjoint(coefficient).astype(np.complex64)
                arrays[f"field/phase/{f'harmonic{n}' if n else 'mean'}"] = (
                    field if n else field.real
                )[None]
        facts = {"responses": responses, "harmonics": flow.harmonics, "modes": int(len(arrays) > 1)}
        return Record(facts, arrays)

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


KINDS.add(Phase())
