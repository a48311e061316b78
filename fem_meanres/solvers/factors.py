"""The LU factors of a Hill pencil's diagonal blocks, kept from one frequency to the next."""

from dataclasses import dataclass, field, replace
from functools import partial

from fem_meanres.algebra.dealt import Block, factorised
from fem_meanres.algebra.halo import Operator
from fem_meanres.algebra.lu import LU
from fem_meanres.algebra.memory import lu_bytes
from fem_meanres.algebra.periodic_matrix import strong_couplings
from fem_meanres.errors import ConvergenceError
from fem_meanres.linear.hill import HillPencil
from fem_meanres.linear.linearisation import Linearisation
from fem_meanres.solvers.patch_factors import PatchFactors, Stage

_FAMILY = 2  # blocks each side of a window that the next of θ + kω₀ and kω₀ − θ is likely to need


@dataclass
class Cache:
    """What the solvers of one pencil share."""

    blocks: dict[tuple[str, bool], Block] = field(default_factory=dict)
    patches: PatchFactors = field(default_factory=PatchFactors)
    couplings: dict[int, Operator] = field(default_factory=dict)
    reach: int = 0
    """The order up to which `couplings` is complete."""
    reserved: float = 0
    """The bytes that factors which only save time must leave for other work."""
    margin: int = 0
    """How many sidebands beyond a window keep their factors, for an estimate or a wider window."""


def cache_of(lin: Linearisation) -> Cache:
    return lin.remembered("factors", None, Cache)


@dataclass(frozen=True)
class Factors:
    """Makes a pencil's factors in one precision, unless the cache has them."""

    pencil: HillPencil
    single: bool
    cache: Cache
    room: float = 0
    """The bytes that are to spare, beyond the factors of the window's own blocks."""

    def of_whole(self, s: complex) -> Operator:
        """Return the solve with an LU of the whole pencil. The blocks' factors make room for it."""
        self.cache.blocks.clear()
        self.cache.patches.clear()
        return LU(self.pencil.space.comm, self.pencil.rows(s), self.single).solve

    def of_patch(self, s: complex) -> Stage | None:
        """Return the solve on the patch, or None if there is none to be had."""
        try:
            return self.cache.patches.near(self.pencil, s, self.single, self.room)
        except ConvergenceError:  # a part of a regular matrix may be singular
            return None

    def of_blocks(self, s: complex) -> dict[int, Operator]:
        """Return the solve with each harmonic's diagonal block, and drop those far from it."""
        window, margin, held = self.pencil.window, self.cache.margin, self.cache.blocks
        one_block = lu_bytes(self.pencil.mean.space.size, self._nonzeros, self.single)
        if 2 * _FAMILY * one_block < self.room:
            margin = max(margin, _FAMILY)
        near = range(window.start - margin, window.stop + margin)
        for key in set(held) - {self._key(s, n) for n in near}:
            del held[key]
        self._factorise(s, sorted(window, key=abs))  # in turn, so that each pair lies apart
        return {n: self.of_block(s, n) for n in window}

    def of_block(self, s: complex, n: int) -> Operator:
        """Return the solve with (s + inω₀) M − Ĵ₀, in the window or outside it.

        A real system's block at −ω is the conjugate of that at ω. So the frequencies ω + kω₀ and
        kω₀ − ω have most of their factors in common.
        """
        self._factorise(s, [n])
        return replace(self.cache.blocks[self._key(s, n)], is_conjugate=self._rate(s, n)[1])

    def _factorise(self, s: complex, orders: list[int]) -> None:
        pencil, held = self.pencil, self.cache.blocks
        rates = {key: self._rate(s, n)[0] for n in orders if (key := self._key(s, n)) not in held}
        matrices = [partial(pencil.mean.rows, rate) for rate in rates.values()]
        among = len({self._key(s, n) for n in pencil.window})
        blocks = factorised(pencil.space.comm, matrices, self.single, among, held.values())
        held.update(zip(rates, blocks, strict=True))

    @property
    def _nonzeros(self) -> int:
        return int(self.pencil.space.comm.allreduce(self.pencil.mean.jacobian.nnz))

    def _rate(self, s: complex, n: int) -> tuple[complex, bool]:
        rate = s + 1j * self.pencil.omega * n
        is_mirrored = self.pencil.real and rate.imag < 0
        return rate.conjugate() if is_mirrored else rate, is_mirrored

    def _key(self, s: complex, n: int) -> tuple[str, bool]:
        # Twelve digits let two sums that differ by round-off share a key; adding 0 turns −0 to 0.
        return f"{self._rate(s, n)[0] + 0:.11e}", self.single

    def couplings(self) -> dict[int, Operator]:
        """Return the products with the Ĵₙ, n ≠ 0, less the entries too small to precondition."""
        pencil, cache = self.pencil, self.cache
        if cache.reach < pencil.reach:
            cache.couplings = strong_couplings(pencil.jacobian, pencil.reach, pencil.real)
            cache.reach = pencil.reach
        return cache.couplings
