"""The LU factors of a pencil's patches, each of which serves a band of frequencies."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

from numpy.typing import NDArray

from fem_meanres.algebra.halo import Operator
from fem_meanres.algebra.lu import LU
from fem_meanres.linear.hill import HillPencil
from fem_meanres.solvers.patch import Patch

_BAND = 0.13  # of ω₀: factors made this far away add a step or two to a solve
_MOST = 4  # a run takes θ, ω₀ − θ, ω₀ + θ and 2ω₀ − θ in turn, and then moves θ a little
_FOR_EARLIER = 0.25  # of the room: what the factors made for other frequencies may hold

type Stage = Callable[[NDArray, bool], tuple[NDArray, NDArray]]
"""For a block b, or for the adjoint: the solution x on the patch, and what it leaves of b."""


@dataclass(frozen=True, eq=False)
class _Factorised:
    patch: Patch
    lowest: complex
    single: bool
    factors: LU


class PatchFactors:
    """The latest few, with the one last used at the end."""

    def __init__(self) -> None:
        self._held: list[_Factorised] = []
        self._quiet: set[int] = set()  # the widths of window that need no patch

    @property
    def bytes(self) -> float:
        return sum(held.patch.bytes for held in self._held)

    def clear(self) -> None:
        self._held.clear()

    def near(self, pencil: HillPencil, s: complex, single: bool, room: float) -> Stage | None:
        """Return the solve on the pencil's patch at s or near it, unless the patch is empty."""
        if len(pencil.window) in self._quiet:
            return None
        lowest, highest = pencil.sidebands(s)[[0, -1]]
        # A real system's pencil is the conjugate of that on the mirrored sidebands.
        is_mirrored = pencil.real and (lowest + highest).imag < 0
        lowest = highest.conjugate() if is_mirrored else lowest
        alike = [
            held
            for held in self._held
            if held.patch.blocks == len(pencil.window) and held.single == single
        ]
        nearest = min(alike, key=lambda held: abs(held.lowest - lowest), default=None)
        if nearest and abs(nearest.lowest - lowest) <= _BAND * pencil.omega:
            self._held.remove(nearest)
        else:
            patch = nearest.patch if nearest else Patch(pencil, room, single)
            if patch.is_quiet:
                self._quiet.add(patch.blocks)
            if not patch.size:
                return None
            del alike, nearest
            self._make_room(room)
            nearest = _Factorised(patch, lowest, single, patch.factorised(lowest, single))
        self._held.append(nearest)
        solve = partial(nearest.patch.solve, nearest.factors)
        solve = partial(_mirrored, pencil, solve) if is_mirrored else solve
        return partial(_with_leftover, solve, nearest.patch, pencil.sidebands(s)[0])

    def _make_room(self, room: float) -> None:
        while len(self._held) >= _MOST or self.bytes > _FOR_EARLIER * room:
            del self._held[0]


def _with_leftover(
    solve: Operator, patch: Patch, lowest: complex, b: NDArray, adjoint: bool
) -> tuple[NDArray, NDArray]:
    x = solve(b, adjoint)
    return x, patch.leftover(lowest, b, x, adjoint)


def _mirrored(pencil: HillPencil, solve: Operator, b: NDArray, adjoint: bool) -> NDArray:
    def mirror(x: NDArray) -> NDArray:
        return pencil.split(x)[::-1].conj().reshape(x.shape)

    return mirror(solve(mirror(b), adjoint))
