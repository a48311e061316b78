"""The stability analyses of a run."""

import numpy as np
from numpy.typing import NDArray

from fem_meanres.analyses.eigenvalues import adjoint_modes, eigenvalues
from fem_meanres.analyses.floquet import OFF_THE_AXIS, floquet
from fem_meanres.analyses.spectrum import Band
from fem_meanres.casefile.analysis_keys import Analysis
from fem_meanres.casefile.schema import Solver
from fem_meanres.linear.linearisation import Linearisation
from fem_meanres.results.records import Record
from fem_meanres.study.viewer import Viewer


def spectrum_record(
    kind: str, lin: Linearisation, analysis: Analysis, solver: Solver, viewer: Viewer | None
) -> Record:
    """Return the "eigenvalues" of the mean flow, or the "floquet" exponents, with their modes."""
    count = analysis.eigenvalues
    frequencies, vectors = 1j * np.array(analysis.shifts), {}
    shown: dict[str, NDArray]
    if kind == "floquet":
        shifts = OFF_THE_AXIS * (lin.omega or 0) + frequencies if analysis.shifts else None
        found = floquet(
            lin,
            analysis.harmonics,
            count,
            shifts,
            solver=solver.method,
            tolerance=solver.tolerance,
            memory=solver.memory,
        )
        space = lin.states.stacked(blocks := 2 * analysis.harmonics + 1)
        shown = {"mode": np.sum(np.split(found.vectors, blocks), axis=0)}  # at t = 0
    else:
        shifts = analysis.discount + (frequencies if analysis.shifts else np.zeros(1))
        found, space = eigenvalues(lin, count, shifts), lin.states
        shown = {"mode": found.vectors}
        if analysis.adjoint:
            shown["adjoint"] = adjoint_modes(lin, found.values)
            vectors["adjoint_vectors"] = space.gather(shown["adjoint"])
    facts = {
        "harmonics": analysis.harmonics if kind == "floquet" else None,
        "modes": len(found.values),
        "values": [[value.real, value.imag] for value in found.values.tolist()],
        "residuals": found.residuals.tolist(),
        "neutral": found.neutral,
        "centres": None if found.centres is None else found.centres.tolist(),
        "stable": found.stable,
        "errors": np.asarray(found.errors).tolist(),
        "searched": [_finite(band) for band in found.searched],
        "near": [j for j in range(len(found.values)) if j not in found.far],
        "doubt": found.doubt,
    }
    fields = viewer.modes(lin, shown) if viewer and len(found.values) else {}
    return Record(facts, {"vectors": space.gather(found.vectors), **vectors, **fields})


def _finite(band: Band) -> dict[str, float | None]:
    """JSON has no infinity, so a side with no bound is null."""
    return {side: bound if np.isfinite(bound) else None for side, bound in band._asdict().items()}
