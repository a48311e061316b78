"""Tell a flow's regime from its spectrum, and from what becomes of neighbouring states."""

from typing import Literal

from numpy.typing import NDArray

from fem_meanres.baseflow import spectral_lines

type Neighbours = Literal["close in", "stay", "may part", "part", "have long parted"]

_GROWTH = 5  # e-foldings of the twin's distance; a neutral flow's grows only as a power of t
_LONG_GROWTH = 40  # e-foldings, in which even round-off would have left an unstable cycle
_NEUTRAL = 0.01  # of the pace: neighbours then part by under 7 % in a cycle


def neighbours_of(lyapunov: float, margin: float, duration: float, pace: float) -> Neighbours:
    """`margin` is half the width of the exponent's interval."""
    if lyapunov > margin and lyapunov * duration > _GROWTH:
        return "have long parted" if lyapunov * duration > _LONG_GROWTH else "part"
    if lyapunov < -margin:
        return "close in"
    return "may part" if pace and lyapunov + margin > _NEUTRAL * pace else "stay"


def regime_of(
    signals: NDArray | None, dt: float, neighbours: Neighbours, drifts: bool, is_long: bool
) -> tuple[str, list[float]]:
    """Return the regime and its frequencies. A flow at rest has no `signals`.

    A steady or periodic flow whose neighbours part is unstable, and has yet to be left. If they
    have long done so, its lines are those of weak chaos.
    """
    may_stay = neighbours in ("close in", "stay")
    if signals is None:
        return "steady" if may_stay and not drifts else "unknown", []
    lines = spectral_lines.lines_of(signals, dt)
    if neighbours == "have long parted" or (neighbours == "part" and not lines):
        return "chaotic", []
    if lines and may_stay:
        fundamental = spectral_lines.fundamental_of(lines, len(signals) * dt)
        return ("periodic", [fundamental]) if fundamental else ("quasi-periodic", lines)
    is_random = neighbours == "close in" and is_long and spectral_lines.is_broad(signals)
    return "random" if is_random and not drifts else "unknown", []
