"""Refuse, before anything is written, an analysis that its model cannot have."""

from fem_meanres.casefile.analysis_keys import STEADY_KINDS, Analysis
from fem_meanres.errors import InputError
from fem_meanres.transfers.resolvent import refuse_pole


def check_poles(analysis: Analysis, self_sustained: bool, base_omega: float | None = None) -> None:
    """Refuse a frequency that is a pole of any of the periodic resolvents asked for."""
    if analysis.remove_phase_mode or not set(analysis.resolvent_kinds) - set(STEADY_KINDS):
        return
    key = "omegas" if analysis.omegas else "omega_ratios"
    known = [omega / (base_omega or 1) for omega in analysis.omegas if base_omega or omega == 0]
    for ratio in analysis.omega_ratios + known:
        try:
            refuse_pole(self_sustained, ratio, analysis.discount)
        except InputError as error:
            raise InputError(f"analysis.{key}: {error}") from None


def check_counts(analysis: Analysis, inputs: int) -> None:
    """Refuse more modes, or a larger projection, than the forcing has unknowns."""
    used = {"modes": bool(analysis.resolvent_kinds), "dimension": "projection" in analysis.kinds}
    for key, is_used in used.items():
        if is_used and (count := getattr(analysis, key)) > inputs:
            raise InputError(
                f"analysis.{key}: {count} is more than the {inputs} unknowns of the forcing. "
                f"Set it to at most {inputs}, or widen the input."
            )
