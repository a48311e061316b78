"""The unstable and neutral poles of a run's transfer function, from its spectra and its search."""

from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from fem_meanres.errors import InputError
from fem_meanres.results.records import read_record
from fem_meanres.results.results import Results

_SAME = 1e-3  # of the frequency: what two searches find this near to each other is one pole
_NEUTRAL = 1e-9  # of the frequency: a smaller decay rate is round-off
_BESIDE = 0.1  # of ω₀: a periodic flow's poles repeat for ever, and those beyond this go unkept


def known_poles(
    results: Results, model: str, omegas: NDArray
) -> tuple[list[complex], list[complex]]:
    """Return those with Im ≥ 0 that a model must keep, and those that it keeps if they show."""
    summary, omega = results.summary, results.summary["base_flow"]["omega"]
    kind = "floquet" if model == "mean" else "eigenvalues"
    spectra = [entry for entry in summary["analyses"] if entry["analysis"] == kind]
    scale = float(abs(omegas).max())
    values = [complex(*v) for e in spectra for j, v in enumerate(e["values"]) if j != e["neutral"]]
    is_statistical = "statistics" in summary["base_flow"]
    # The run's verdict is on this very operator, unless that is an unsteady flow's mean.
    has_verdict = model == "mean" or not (omega or is_statistical)
    is_decided = has_verdict and summary.get("stability") in ("stable", "unstable")
    if not (is_decided or any(entry["stable"] is not None for entry in spectra)):
        check = summary.get("stability_check") if has_verdict else None
        doubts = [each["doubt"] for each in (*spectra, check or {}) if each.get("doubt")]
        fix = doubts[0] if doubts else f'Run them with the kind "{kind}" too.'
        if is_statistical and model == "mean":
            fix = "March the flow for longer, until its stability is known."
        raise InputError(
            f'These results do not say whether the "{model}" model has unstable or neutral poles. '
            f"{fix} Or give them as `poles`, such as [0] for an integrator, or [] for none."
        )
    growing = [pole for pole in values if pole.real > -_NEUTRAL * scale]
    poles = growing + (_of_search(results) if has_verdict else [])

    def with_multiples(distinct: list[complex]) -> list[complex]:
        """A pole that a spectrum lists twice is double."""
        counts = (sum(_is_same(pole, other, scale) for other in growing) for pole in distinct)
        return [p for p, count in zip(distinct, counts, strict=True) for _ in range(max(count, 1))]

    if model != "mean":
        return with_multiples(_distinct(poles, scale)), []
    if is_statistical:  # an ensemble finds only a mean response that dies out
        return [], []
    low, high = float(abs(omegas).min()), scale
    kept, copies = [], []
    for pole in poles + [0j] * _has_phase_mode(results):
        reach = np.ceil((high + abs(pole.imag)) / omega) + 1
        family = pole + 1j * omega * np.arange(-reach, reach + 1)
        beyond = np.maximum(low - abs(family.imag), abs(family.imag) - high)
        copies += family[beyond <= _BESIDE * omega].tolist()
        if pole.real > 0 and beyond.min() > _BESIDE * omega:
            kept.append(family[beyond.argmin()])
    return _distinct(kept, scale), _distinct(copies, scale)


def _has_phase_mode(results: Results) -> bool:
    entries = (entry for entry in results.summary["analyses"] if entry["analysis"] == "transfer")
    return bool(next(entries)["phase_poles"])


def _of_search(results: Results) -> list[complex]:
    check = results.summary.get("stability_check") or {}
    if results.summary.get("stability") != "unstable" or check.get("growth_rate") is None:
        return []
    others = []
    if "file" in check:
        others = read_record(results.folder / "data" / Path(check["file"]).name).facts["modes"]
    floor = _SAME * (results.summary["base_flow"]["omega"] or 0)  # the phase mode is not one
    growing = [pole for mode in others if (pole := complex(*mode)).real > 0 and abs(pole) > floor]
    return [complex(check["growth_rate"], check["frequency"]), *growing]


def _distinct(poles: list[complex], scale: float) -> list[complex]:
    kept: list[complex] = []
    for pole in poles:
        upper = complex(pole.real, abs(pole.imag) if abs(pole.imag) > _NEUTRAL * scale else 0)
        if not any(_is_same(upper, other, scale) for other in kept):
            kept.append(upper)
    return kept


def _is_same(pole: complex, other: complex, scale: float) -> bool:
    return abs(pole - other) <= _SAME * max(abs(pole), _SAME * scale)
