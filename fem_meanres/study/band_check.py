"""Search the forced band for growing modes, and keep the answer as a record."""

import math
import time
from dataclasses import dataclass
from functools import cached_property

from fem_meanres.analyses.coverage import Verdict
from fem_meanres.analyses.multipliers import Orbit
from fem_meanres.analyses.orbit_check import check_orbit, check_stepper
from fem_meanres.analyses.steady_check import check_steady
from fem_meanres.linear.linearisation import Linearisation, linearise_whole
from fem_meanres.linear.pencils import mean_flow_pencil, mean_jacobian_pencil
from fem_meanres.parallel import in_step
from fem_meanres.results.records import Record, digest
from fem_meanres.results.results import Row
from fem_meanres.study.fingerprints import fingerprint
from fem_meanres.study.tasks import Worker

_MARGIN = 1.25  # the factor by which the band reaches beyond the forced frequencies
_NEGLIGIBLE = 1e-3  # of J(t)'s largest harmonic: a smaller Ĵₙ matters far less than the time step
# Of ω₀: how far from zero the phase mode of an orbit may be that is not declared self-sustained.
_SLACK_OF_MATRICES, _SLACK_OF_SNAPSHOTS = 1e-3, 0.02
_ONLY_THE_MEAN = "Only the mean of its Jacobian is known. Linearise with more harmonics."


@dataclass
class BandCheck:
    """The check of one group of ranks. `origin` is "solved", "snapshots" or "own"."""

    worker: Worker
    omegas: list[float]
    origin: str

    @property
    def band(self) -> list[float]:
        ends = [factor * omega for omega in self.omegas for factor in (_MARGIN, 1 / _MARGIN)]
        return [min(ends), max(ends)]

    def __call__(self) -> Row:
        """Return the facts of the verdict. A failure is an unknown one, and is not kept."""
        store, start = self.worker.store, time.perf_counter()
        try:
            with in_step(store.comm):
                name = self._name()
                record = store.get(name)
                if record is not None and self._serves(record.facts):
                    return record.facts | {"file": f"data/{name}.npz"}
                facts = self._facts(self._verdict()) | {"seconds": time.perf_counter() - start}
        except Exception as error:
            doubt = f"The search failed: {str(error).rstrip('.') or type(error).__name__}."
            return facts_of(Verdict(None, (0, 0), None, math.inf, doubt)) | {"band": []}
        return store.put(name, Record(facts)).facts | {"file": f"data/{name}.npz"}

    def _name(self) -> str:
        # The key of a user's system covers only the harmonics that the gains take.
        is_covered = self.origin != "own" or self.worker.about is None
        contents = None if is_covered else fingerprint(self._lin, None, None)
        return f"stability-{digest(self.worker.key, contents)}"

    def _serves(self, facts: Row) -> bool:
        (low, high), (lowest, highest) = self.band, facts["asked"]
        if facts["stable"] is False and facts["growth_rate"] >= self.worker.analysis.discount:
            return True
        if facts["band"] is None or (low, high) == (lowest, highest):
            return True
        return facts["stable"] is not None and lowest <= low and high <= highest

    @cached_property
    def _lin(self) -> Linearisation:
        """The linearisation with all of J(t), of which the gains may need only the mean."""
        worker = self.worker
        if worker.about is None or not worker.about[1].omega:
            return worker.lin
        if worker.analysis.needs_whole_jacobian and worker.analysis.accuracy <= 0.01:
            return worker.lin
        return linearise_whole(*worker.about, _NEGLIGIBLE)

    @cached_property
    def _is_periodic(self) -> bool:
        lin = self._lin
        may_vary = lin.order == 0 or any(J.norm() for n, J in lin.jacobians.items() if n)
        return bool(lin.omega and (may_vary or self.worker.stepper is not None))

    def _verdict(self) -> Verdict:
        lin, (low, high), stepper = self._lin, self.band, self.worker.stepper
        if not self._is_periodic:
            pencil = mean_jacobian_pencil(lin) if lin.omega else mean_flow_pencil(lin)
            return check_steady(pencil, *_folded(low, high, pencil.is_real))
        low, high = _folded(low, high, lin.real)
        slacks = {"snapshots": _SLACK_OF_SNAPSHOTS, "own": _SLACK_OF_MATRICES}
        is_solved = self.worker.about is not None and self.origin == "own"
        orbit = Orbit(lin, 0 if is_solved else slacks.get(self.origin, 0))
        if stepper is not None:
            return check_stepper(orbit, low, high, stepper, self.worker.analysis.steps)
        if lin.order == 0:
            return Verdict(None, (low, high), missed=math.inf, doubt=_ONLY_THE_MEAN)
        return check_orbit(orbit, low, high)

    def _facts(self, verdict: Verdict) -> Row:
        return facts_of(verdict) | {"asked": self.band, "periodic": self._is_periodic}


def _folded(low: float, high: float, is_real: bool) -> tuple[float, float]:
    """A real operator's spectrum is its own mirror image, so one side of it is enough."""
    return (max(low, -high, 0), max(high, -low)) if is_real else (low, high)


def facts_of(verdict: Verdict) -> Row:
    """JSON has no infinity, so a band or a rate with no bound is null."""
    mode = verdict.mode
    return {
        "stable": verdict.stable,
        "band": list(map(float, verdict.band)) if math.isfinite(verdict.band[1]) else None,
        "growth_rate": None if mode is None else mode.real,
        "frequency": None if mode is None else mode.imag,
        "missed": float(verdict.missed) if math.isfinite(verdict.missed) else None,
        "missed_at_top": verdict.missed_at_top,
        "doubt": verdict.doubt,
        "modes": [[each.real, each.imag] for each in verdict.modes],
    }
