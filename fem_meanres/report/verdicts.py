"""Put a stability analysis's verdict, and the region that it rests on, into words."""

from fem_meanres.results.results import Row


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
