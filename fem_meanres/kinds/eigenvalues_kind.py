"""The eigenvalues of a steady flow, or of a periodic flow's mean."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from fem_meanres.kinds._spectra import SpectrumKeys, SpectrumKind
from fem_meanres.registry import KINDS

if TYPE_CHECKING:
    from fem_meanres.analyses.spectrum import Spectrum
    from fem_meanres.results.records import Record
    from fem_meanres.study.context import Context


class _Keys(SpectrumKeys):
    adjoint: bool = False


class Eigenvalues(SpectrumKind):
    name = "eigenvalues"
    keys = _Keys
    order = 80
    depends = ("discount",)
    heading, noun = "Eigenvalues", "eigenvalue"
    captions = {
        "eigenvalues": "Eigenvalues of the mean or steady flow. The shaded half-plane is unstable.",
        "eigenvalues_modes": "The real parts of the least stable eigenmodes.",
    }

    def decides_stability(self, periodic: bool) -> bool:
        return not periodic

    def subject(self, periodic: bool) -> str:
        return "mean flow" if periodic else "steady flow"

    def spectrum(self, context: Context) -> Spectrum:
        from fem_meanres.analyses.eigenvalues import eigenvalues

        shifts = context.analysis.discount + 1j * np.array(context.analysis.shifts or [0])
        return eigenvalues(context.lin, context.analysis.eigenvalues, shifts)

    def work(self, context: Context) -> Record:
        from fem_meanres.analyses.eigenvalues import adjoint_modes

        analysis, lin, found = context.analysis, context.lin, self.spectrum(context)
        vectors, shown = {"vectors": lin.states.gather(found.vectors)}, {"mode": found.vectors}
        if analysis.adjoint:
            shown["adjoint"] = adjoint_modes(lin, found.values)
            vectors["adjoint_vectors"] = lin.states.gather(shown["adjoint"])
        return self.record(context, found, vectors, shown)


KINDS.add(Eigenvalues())
