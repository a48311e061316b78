"""The Floquet exponents of a periodic flow, from its Hill pencil or its map over a period."""

from __future__ import annotations

from typing import TYPE_CHECKING, Annotated, Literal

import numpy as np

from fem_meanres.casefile.values import Word
from fem_meanres.kinds._adjoints import hill_options
from fem_meanres.kinds._spectra import SpectrumKeys, SpectrumKind
from fem_meanres.registry import KINDS

if TYPE_CHECKING:
    from fem_meanres.analyses.spectrum import Spectrum
    from fem_meanres.casefile.analysis_keys import Analysis, Rule
    from fem_meanres.results.records import Record
    from fem_meanres.study.context import Context


class FloquetKeys(SpectrumKeys):
    floquet_method: Annotated[Literal["hill", "marching"], Word] = "hill"


class Floquet(SpectrumKind):
    name, keys = "floquet", FloquetKeys
    needs_period = needs_adjoint = True
    order = 90
    depends = ("harmonics",)
    heading, noun = "Floquet exponents", "exponent"
    captions = {
        "floquet": "Floquet exponents. The shaded half-plane is unstable.",
        "floquet_modes": "The real parts of the least stable Floquet modes at t = 0.",
    }

    def rules(self, analysis: Analysis) -> list[Rule]:
        return [(analysis.fixed_harmonics < 1, "Floquet exponents need `harmonics` of at least 1")]

    def marches(self, analysis: Analysis) -> bool:
        return analysis.floquet_method == "marching"

    def also_depends(self, analysis: Analysis) -> object:
        return analysis.steps if self.marches(analysis) else None

    def decides_stability(self, periodic: bool) -> bool:
        return periodic

    def subject(self, periodic: bool) -> str:
        return "orbit"

    def spectrum(self, context: Context) -> Spectrum:
        from fem_meanres.analyses.floquet import OFF_THE_AXIS, floquet

        analysis, lin = context.analysis, context.lin
        shifts = OFF_THE_AXIS * (lin.omega or 0) + 1j * np.array(analysis.shifts)
        return floquet(
            lin,
            analysis.fixed_harmonics,
            analysis.eigenvalues,
            shifts if analysis.shifts else None,
            **hill_options(context),
        )

    def work(self, context: Context) -> Record:
        from fem_meanres.analyses.marched_floquet import marched_floquet

        analysis, harmonics = context.analysis, context.analysis.fixed_harmonics
        if self.marches(analysis):
            found = marched_floquet(context.lin, harmonics, analysis.eigenvalues, analysis.steps)
        else:
            found = self.spectrum(context)
        blocks = 2 * harmonics + 1
        vectors = context.lin.states.stacked(blocks).gather(found.vectors)
        at_time_zero = np.sum(np.split(found.vectors, blocks), axis=0)
        return self.record(context, found, {"vectors": vectors}, {"mode": at_time_zero})


KINDS.add(Floquet())
