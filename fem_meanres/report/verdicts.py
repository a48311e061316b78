"""Put a stability analysis's verdict, and the region that it rests on, into words."""

from fem_meanres.results.results import Row

_NAMED_LINES = 4


def verdict_of(entry: Row | None) -> str:
    stable = None if entry is None else entry["stable"]
    return "unknown" if stable is None else "stable" if stable else "unstable"


def region_of(entry: Row) -> str:
    """Say where growing modes were looked for."""
    if not (bands := entry.get("searched")):
        return "searched only near the shifts"
    if bands[0]["growth"] is None:
        return "searched everywhere"
    spans = ", ".join(f"{band['low']:.3g} to {band['high']:.3g}" for band in bands)
    growth = min(band["growth"] for band in bands)
    return f"searched at frequencies {spans}, for growth rates up to {growth:.2g}"


def shown_frequency(growth: float, frequency: float) -> float:
    """Return an eigenvalue's frequency, as 0 if it is only round-off."""
    return frequency if abs(frequency) > 1e-6 * abs(growth) else 0.0


def mode_of(check: Row) -> str:
    growth = check["growth_rate"]
    frequency = shown_frequency(growth, check["frequency"])
    return f"growth rate {growth:.4g} at the frequency {frequency:.4g}"


def scope_of(check: Row) -> str:
    """Say what a run's verdict rests on: its `stability_check`, with `stable`."""
    if (band := check["band"]) is None:
        parts = ["searched at all frequencies"]
    else:
        parts = [f"searched at frequencies {band[0]:.3g} to {band[1]:.3g}"] if band else []
    if check["stable"] is False:
        parts.insert(0, mode_of(check))
    elif check["missed"]:
        top = check["missed_at_top"]
        more = f", or {top:.2g} at the highest frequency" if top else ""
        parts.append(f"a growth rate under {check['missed']:.2g} could be missed{more}")
    return "; ".join(parts) or "not searched"


def line_of(check: Row) -> str:
    """Return a run's verdict, with the band, in one line."""
    subject = check["subject"] + "’s stability" * (check["stable"] is None)
    return f"The {subject} is {verdict_of(check)}: {scope_of(check)}."


def statistics_in_words(facts: Row) -> list[str]:
    """Return what a statistical flow looks like, and how long it was marched."""
    lines = ", ".join(f"{omega:.5g}" for omega in facts["frequencies"][:_NAMED_LINES])
    looks = f"looks {facts['regime']}" + (f", with ω = {lines}" if lines else "")
    looks = "is of a kind not yet known" if facts["regime"] == "unknown" else looks
    exponent = f"{facts['lyapunov']:.3g} ± {facts['lyapunov_error']:.2g}"
    end = "it met the accuracy" if facts["outcome"] == "accuracy" else "its budget was spent"
    return [
        f"The flow {looks}.",
        f"Its leading Lyapunov exponent is {exponent}.",
        f"The statistics run from t = {facts['transient']:.5g} to {facts['duration']:.5g}, where "
        f"{end}: the mean is known to {100 * facts['mean_error']:.2g} % of the fluctuation.",
    ]


def ensemble_in_words(facts: Row) -> str:
    ends = {
        "accuracy": "met the accuracy",
        "budget": "spent its budget",
        "bias": "stopped, since more windows would not lessen its bias",
    }
    size = f"an amplitude of {facts['amplitude']:g}" if facts["amplitude"] else "small amplitudes"
    return (
        f"The ensemble {ends[facts['outcome']]}. It has {facts['windows']} windows of length "
        f"{facts['window']:.4g}, each with {facts['members']} members forced at {size}."
    )
