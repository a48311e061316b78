"""The LU factors of a Hill pencil's diagonal blocks, kept from one frequency to the next."""

from dataclasses import dataclass, field
from functools import partial

from numpy.typing import NDArray

from fem_meanres.algebra.halo import Operator
from fem_meanres.algebra.lu import LU
from fem_meanres.algebra.periodic_matrix import strong_couplings
from fem_meanres.linear.hill import HillPencil


@dataclass
class Cache:
    """What the solvers of one pencil share."""

    blocks: dict[tuple[str, bool], LU] = field(default_factory=dict)
    couplings: dict[int, Operator] | None = None


@dataclass(frozen=True)
class Factors:
    """Makes a pencil's factors in one precision, unless the cache has them."""

    pencil: HillPencil
    single: bool
    cache: Cache

    def of_whole(self, s: complex) -> Operator:
        """Return the solve with an LU of the whole pencil. The blocks' factors make room for it."""
        self.cache.blocks.clear()
        return LU(self.pencil.space.comm, self.pencil.rows(s), self.single).solve

    def of_blocks(self, s: complex) -> dict[int, Operator]:
        """Return the solve with each harmonic's diagonal block, and drop all other factors.

        A real system's block at −ω is the conjugate of that at ω. So the frequencies ω + kω₀ and
        kω₀ − ω have most of their factors in common.
        """
        pencil, held = self.pencil, self.cache.blocks
        sidebands = dict(zip(pencil.orders, pencil.sidebands(s), strict=True))
        mirrored = {n for n, rate in sidebands.items() if pencil.real and rate.imag < 0}
        rates = {n: rate.conjugate() if n in mirrored else rate for n, rate in sidebands.items()}
        # Twelve digits let two sums that differ by round-off share a key; adding 0 turns −0 to 0.
        keys = {n: (f"{rate + 0:.11e}", self.single) for n, rate in rates.items()}
        for key in set(held) - set(keys.values()):
            del held[key]
        for n, key in keys.items():
            if key not in held:
                held[key] = LU(pencil.space.comm, pencil.mean.rows(rates[n]), self.single)
        return {
            n: partial(_conjugated, held[key]) if n in mirrored else held[key].solve
            for n, key in keys.items()
        }

    def couplings(self) -> dict[int, Operator]:
        """Return the products with the Ĵₙ, n ≠ 0, less the entries too small to precondition."""
        if self.cache.couplings is None:
            pencil = self.pencil
            self.cache.couplings = strong_couplings(pencil.jacobian, pencil.reach, pencil.real)
        return self.cache.couplings


def _conjugated(factors: LU, b: NDArray, adjoint: bool) -> NDArray:
    return factors.solve(b.conj(), adjoint).conj()
