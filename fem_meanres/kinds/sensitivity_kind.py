"""The gradient of a gain, an eigenvalue, a Floquet exponent or a limit cycle's frequency."""

from __future__ import annotations

from typing import TYPE_CHECKING, Annotated, Any, Literal

import numpy as np

from fem_meanres.casefile.values import Word
from fem_meanres.kinds._adjoints import NEEDS_EQUATIONS, hill_options, sensitivities_of
from fem_meanres.kinds._kind import Facts, Kind, Table
from fem_meanres.kinds._spectra import SpectrumKeys
from fem_meanres.kinds.eigenvalues_kind import Eigenvalues
from fem_meanres.kinds.floquet_kind import Floquet
from fem_meanres.registry import KINDS

if TYPE_CHECKING:
    from numpy.typing import NDArray

    from fem_meanres.casefile.analysis_keys import Analysis, Offer, Rule
    from fem_meanres.control.quantities import Quantity
    from fem_meanres.report.sheet import Sheet
    from fem_meanres.results.records import Record
    from fem_meanres.results.results import Results, Row
    from fem_meanres.study.context import Context
    from fem_meanres.study.frequency import Frequency

_GAIN_TOLERANCE = 1e-8  # a gradient is only as good as the modes, which have about its square root


class _Keys(SpectrumKeys):
    gradient_of: Annotated[Literal["gain", "eigenvalue", "floquet", "frequency"], Word] | None = (
        None
    )


class _Gradient(Facts):
    quantity: str
    value: list[float]
    derivatives: dict[str, list[float]]


class Sensitivity(Kind):
    name = "sensitivity"
    keys, spare_keys = _Keys, ("eigenvalues",)
    needs_adjoint = uses_period = uses_devices = uses_equations = True
    order = 70
    facts = _Gradient
    depends = ("discount", "harmonics", "accuracy")
    captions = {
        "sensitivity": "The gradient with respect to a steady force, with the base flow’s own "
        "change included; and the wavemaker, where a local feedback has the most effect."
    }

    def is_by_frequency(self, analysis: Analysis) -> bool:
        has_frequencies = bool(analysis.omegas or analysis.omega_ratios)
        return analysis.gradient_of == "gain" or (not analysis.gradient_of and has_frequencies)

    def rules(self, analysis: Analysis) -> list[Rule]:
        is_other = analysis.remove_phase_mode or analysis.method == "marching"
        return [
            (
                is_other and self.is_by_frequency(analysis),
                'the "sensitivity" of a gain needs method = "hill", and no `remove_phase_mode`',
            ),
            (
                analysis.gradient_of == "floquet" and analysis.fixed_harmonics < 1,
                "Floquet exponents need `harmonics` of at least 1",
            ),
        ]

    def rules_for(self, analysis: Analysis, offer: Offer) -> list[Rule]:
        quantity, key = analysis.gradient_of, f'analysis.gradient_of = "{analysis.gradient_of}"'
        return [
            (not offer.equations, NEEDS_EQUATIONS.format(self.name)),
            (
                quantity == "eigenvalue" and offer.period,
                f'{key} needs a steady flow: set base_flow.method = "steady", or ask for "floquet"',
            ),
            (
                quantity == "floquet" and not offer.period,
                f'{key} needs a periodic flow: ask for "eigenvalue", or {offer.for_a_period}',
            ),
            (
                quantity == "frequency" and not offer.self_sustained,
                f"{key} needs a self-sustained flow",
            ),
        ]

    def also_depends(self, analysis: Analysis) -> object:
        return bool(analysis.omega_ratios)

    def work(self, context: Context) -> Record:
        from fem_meanres.results.records import Record

        shared, name = sensitivities_of(context), self._subject(context)
        adjoint = shared.adjoint
        if name == "frequency":
            value, found = adjoint.flow.omega or 0j, shared.of_frequency()
            states = adjoint.phase_sensitivity, adjoint.phase_mode
        else:
            quantity = self._quantity(context, name)
            value, found = quantity.value, shared.of(quantity)
            states = quantity.adjoint, quantity.direct
        fields = self._fields(context, name, found.gradient, states)
        facts = {
            "quantity": name,
            "value": _pair(value),
            "derivatives": {key: _pair(slope) for key, slope in found.derivatives.items()},
            "modes": int(bool(fields)),
        }
        return Record(facts, {"gradient": adjoint.system.space.gather(found.gradient)} | fields)

    def _subject(self, context: Context) -> str:
        if self.is_by_frequency(context.analysis):
            return "gain"
        if context.analysis.gradient_of:
            return context.analysis.gradient_of
        assert context.about is not None
        flow = context.about[1]
        if flow.self_sustained:
            return "frequency"
        return "floquet" if flow.omega else "eigenvalue"

    def _quantity(self, context: Any, name: str) -> Quantity:
        from fem_meanres.control.quantities import eigenvalue_of, exponent_of

        if name == "gain":
            return self._gain(context)
        lin, harmonics = context.lin, context.analysis.fixed_harmonics
        if name == "eigenvalue":
            return eigenvalue_of(lin, Eigenvalues().spectrum(context))
        spectrum = Floquet().spectrum(context)
        return exponent_of(lin, spectrum, harmonics, **hill_options(context))

    def _gain(self, at: Frequency) -> Quantity:
        """That of the mean resolvent, or of a steady flow's own."""
        from fem_meanres.analyses.svd import svd
        from fem_meanres.control.quantities import gain_of
        from fem_meanres.transfers.resolvent import MeanFlowResolvent

        lin, analysis = at.lin, at.analysis
        steady = MeanFlowResolvent(lin, at.omega, discount=analysis.discount)
        resolvent = at.mean_resolvent if lin.omega else steady
        resolvent.keep_states()
        modes = svd(resolvent, tolerance=min(at.solver.fixed_tolerance, _GAIN_TOLERANCE))
        ratio = at.omega / lin.omega if lin.omega and analysis.omega_ratios else 0
        return gain_of(resolvent, modes, ratio)

    def _fields(
        self, context: Context, name: str, gradient: NDArray, states: tuple[NDArray, NDArray]
    ) -> dict[str, NDArray]:
        from fem_meanres.control.maps import Maps
        from fem_meanres.systems.forms import FormSystem

        assert context.about is not None
        system, (perturbations, flow) = sensitivities_of(context).adjoint.system, context.about
        if not (isinstance(system, FormSystem) and isinstance(perturbations, FormSystem)):
            return {}
        of_flow = Maps(system, flow.mean)
        is_own = name == "frequency" or perturbations is system
        wavemaker = (of_flow if is_own else Maps(perturbations, flow.mean)).wavemaker(*states)
        force = of_flow.of_adjoint(gradient)
        force = (
            force.astype(np.complex64)
            if np.iscomplexobj(gradient)
            else force.real.astype(np.float32)
        )
        return {
            "field/gradient/force": force[None],
            "field/structural/wavemaker": wavemaker.astype(np.float32)[None],
        }

    def tables(self, analysis: Analysis) -> tuple[str, ...]:
        return ("sensitivity.csv",)

    def quantities(self, entry: Row) -> dict[str, float]:
        by_reynolds = entry["derivatives"].get("flow.reynolds")
        return {f"{entry['quantity']} by Reynolds number": by_reynolds[0]} if by_reynolds else {}

    def shown_tables(self, results: Results) -> list[Table]:
        rows = [
            [
                row["quantity"],
                row["omega"],
                row["parameter"] or "(its value)",
                row["real"],
                row["imag"],
            ]
            for row in results.frame("sensitivity").replace(np.nan, None).to_dict("records")
        ]
        heads = ["quantity", "ω", "derivative by", "real part", "imaginary part"]
        return [("Each includes the base flow’s own change.", heads, rows)]

    def picture(self, sheet: Sheet) -> None:
        from fem_meanres.report.control_pictures import sensitivity_maps

        omega = max(sheet.entries(self.name), key=lambda entry: entry["value"][0])["omega"]
        sheet.keep("sensitivity", sensitivity_maps(sheet.results, omega), omega)


def _pair(number: complex) -> list[float]:
    return [float(number.real), float(number.imag)]


KINDS.add(Sensitivity())
