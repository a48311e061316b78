"""The mesh's error in a gain, from what the gain would be with elements of one degree more."""

from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from fem_meanres.baseflow.flow import BaseFlow
from fem_meanres.equations.flow_system import FlowSystem
from fem_meanres.errors import ConvergenceError, InputError
from fem_meanres.estimates.enriched import Enriched
from fem_meanres.estimates.gauge import Estimate, Gauge, failure, relative, unknown
from fem_meanres.estimates.indicators import Indicators
from fem_meanres.estimates.richer_gains import Comparison, RicherGains
from fem_meanres.estimates.richer_transfers import RicherTransfers
from fem_meanres.estimates.solutions import Solutions
from fem_meanres.estimates.transfer_states import TransferStates
from fem_meanres.parallel import in_step
from fem_meanres.systems.forms import FormSystem

# The richer elements have errors too, so the bar is more than the change that they bring.
_OF_CHANGE = 1.5  # they keep a third of the error where a layer or a corner is not resolved
_OF_PHASE = 0.25  # a change may cancel in the gain by chance, but seldom in the phase as well
_OF_MISALIGNMENT = 0.5  # wiggles in a forcing count towards its gain, and they keep half of them

# The comparison is off by about the square of each of these, which is a tenth at these limits.
_LARGEST_CHANGE, _LARGEST_MISALIGNMENT = 0.35, 0.12
_LARGEST_UNSETTLED = 0.1  # and by about this itself
_NO_ROOM = "there is not enough memory for its estimate"
_TOO_COARSE = "the mesh is too coarse for the estimate to hold"


class MeshGauge(Gauge):
    """The richer system is made when first needed, and serves every frequency."""

    source = "mesh"

    def __init__(
        self, system: FlowSystem, perturbations: FormSystem, flow: BaseFlow, has_room: bool
    ) -> None:
        self._model, self._case = (system, perturbations, flow), system.case
        self._has_room = has_room

    def __call__(self, solutions: Solutions) -> Estimate:
        if not solutions.gains.any():  # nothing links the ports, as with no drive, on any mesh
            return Estimate(np.zeros(len(solutions.gains)))
        if isinstance(richer := self._richer, str):
            return unknown(len(solutions.gains), richer)
        if isinstance(solutions, TransferStates):
            return self._of_transfer(solutions)
        with np.errstate(divide="ignore", invalid="ignore"):  # a zero gain has no relative error
            comparison = richer(solutions)
        errors = bars(comparison.ratios, comparison.misalignments, comparison.unsettled)
        arrays = {}
        if self._case.mesh.adapt:
            arrays["mesh_indicators"] = self._indicators(comparison).astype(np.float32)
        return Estimate(errors, _doubt(comparison), arrays)

    def _of_transfer(self, states: TransferStates) -> Estimate:
        change, unsettled = (relative(abs(part), states.gains) for part in self._transfers(states))
        is_rough = ((change > _LARGEST_CHANGE) | (unsettled > _LARGEST_UNSETTLED)).any()
        return Estimate(_OF_CHANGE * (change + unsettled), _TOO_COARSE if is_rough else None)

    @cached_property
    def _transfers(self) -> RicherTransfers:
        assert isinstance(self._richer, RicherGains)
        return RicherTransfers(self._richer.enriched)

    def prepare(self) -> None:
        _ = self._richer

    def can_lift(self, doubt: str | None) -> bool:
        """Return whether it has the room that an earlier run, which left this doubt, had not."""
        return self._has_room and doubt == _NO_ROOM

    @cached_property
    def _indicators(self) -> Indicators:
        assert isinstance(self._richer, RicherGains)
        return Indicators(self._richer.enriched)

    @cached_property
    def _richer(self) -> RicherGains | str:
        """Or else why there is none, so that no frequency tries again."""
        if not self._has_room:
            return _NO_ROOM
        try:
            with in_step(self._model[0].space.comm):
                return RicherGains(Enriched(*self._model))
        except (ConvergenceError, InputError, MemoryError) as error:
            return failure(error)


def bars(ratios: NDArray, misalignments: NDArray, unsettled: NDArray) -> NDArray[np.float64]:
    """Return the bounds, each of which holds as a share of the true gain and of ours."""
    size = abs(ratios)
    change = np.maximum(size, 1 / size) - 1 + unsettled
    phase = abs(np.angle(ratios))
    return _OF_CHANGE * change + _OF_PHASE * phase + _OF_MISALIGNMENT * misalignments


def _doubt(comparison: Comparison) -> str | None:
    holds = abs(comparison.ratios - 1) <= _LARGEST_CHANGE
    holds &= comparison.misalignments <= _LARGEST_MISALIGNMENT
    holds &= comparison.unsettled <= _LARGEST_UNSETTLED
    if holds.all():
        return None
    return f"{_TOO_COARSE}, from gain {holds.argmin() + 1} on" if holds[0] else _TOO_COARSE
