"""How far the sidebands outside a Hill operator's window would move its gains.

In a wider window, x leaves the residual rₙ = Σ Ĵₙ₋ₘ xₘ at each outer sideband, and w leaves lₙ. The
outer sidebands answer r with a state ξ and scatter it back, which moves the gain by

    δλ = Re Σ lₙᴴ ξₙ.

This is exact for a fixed ψ and φ if ξ solves the whole wider operator. Here each side is solved by
itself, together with the nearest sidebands inside the window. That is cheap, and is right as long
as δλ is small.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np
from numpy.typing import NDArray

from fem_meanres.algebra.gmres import gmres
from fem_meanres.algebra.matrices import multiply
from fem_meanres.algebra.periodic_matrix import stacked_sweep
from fem_meanres.algebra.space import norms
from fem_meanres.analyses.eigenproblem import DENSE
from fem_meanres.analyses.modes import sizes
from fem_meanres.errors import ConvergenceError
from fem_meanres.estimates.gauge import bound, relative
from fem_meanres.estimates.solutions import Solutions
from fem_meanres.linear.pencils import couplings_of
from fem_meanres.linear.sidebands import Harmonics, scattered, spanning
from fem_meanres.transfers.hill_resolvents import HillResolvent

_DEEPEST = 12  # outer sidebands on a side; each costs an LU
_SLIGHT = 0.15  # of the terms so far: smaller ones are extrapolated, and get no LU
_SLIGHT_IF_SMALL = 1e-4  # an LU is then free, and a lightly damped mode may lie at any sideband
_ROUGHLY = 0.02  # the relative residual to which ξ is solved for
_STEPS = 30  # of GMRES for each column; a side that needs more has a resonance of its own
_NEAREST_RIVAL = 0.9  # an outer block's gain over λ, beyond which it is no longer a perturbation


@dataclass(frozen=True, eq=False)
class Side:
    """The sidebands beyond one end of the window. Each array has an entry for each gain."""

    change: NDArray[np.complex128]
    """Σ lₙᴴ ξₙ / λ."""
    slack: NDArray[np.float64]
    """How wrong that may be, for all that the estimate itself leaves out."""
    beyond: NDArray[np.float64]
    """Row k is about what would be left of the bound with k + 1 more sidebands."""

    @property
    def errors(self) -> NDArray[np.float64]:
        return bound(self.change) + self.slack


@dataclass(frozen=True, eq=False)
class Spill:
    below: Side
    above: Side
    counted: NDArray[np.bool_]
    """Which gains stand clear of round-off."""

    @property
    def errors(self) -> NDArray[np.float64]:
        """The bound on each gain's relative error."""
        return self.below.errors + self.above.errors

    def worst(self, errors: NDArray | None = None) -> float:
        """Return the largest of the bounds, or of some other errors, among the gains that count."""
        return float((self.errors if errors is None else errors)[self.counted].max(initial=0))

    def promises(self, window: range, wider: range) -> float:
        """Return about what the worst bound would be in a wider window."""
        return self._left(-1, window.start - wider.start) + self._left(1, wider.stop - window.stop)

    def widened(self, window: range, goal: float) -> range:
        """Return the narrowest window that promises to meet a goal which this one misses.

        It reaches no farther than the sidebands that were looked at.
        """
        added, deepest = {-1: 0, 1: 0}, {-1: len(self.below.beyond), 1: len(self.above.beyond)}
        while ways := [way for way in added if added[way] < deepest[way]]:
            left = {way: self._left(way, added[way]) for way in added}
            way = max(ways, key=left.__getitem__)
            if any(added.values()) and (sum(left.values()) <= goal or left[way] < goal / 2):
                break
            added[way] += 1
        return range(window.start - added[-1], window.stop + added[1])

    def _left(self, way: int, added: int) -> float:
        side = self.below if way < 0 else self.above
        return self.worst(side.beyond[added - 1] if added else side.errors)


def spill_of(resolvent: HillResolvent, solutions: Solutions, goal: float = 1.0) -> Spill:
    """Estimate both sides. If the window is to be widened, look as far out as the `goal` takes."""
    below, above = (_Margin(resolvent, solutions, way).side(goal) for way in (-1, 1))
    return Spill(below, above, solutions.counted)


class _Margin:
    """One side of a window: that of the lower n if `way` is −1, or of the higher if it is 1."""

    def __init__(self, resolvent: HillResolvent, solutions: Solutions, way: int) -> None:
        self._resolvent, self._solutions, self._way = resolvent, solutions, way
        self._lin, self._hill, self._comm = resolvent.linearisation, resolvent.hill, resolvent.comm
        self._couplings = couplings_of(self._lin)
        self._edge = self._hill.window[-1 if way > 0 else 0]
        self._reach = max(map(abs, self._couplings), default=1)
        self._scales = self._hill.pencil.rates.scales
        outer = self._past(self._edge)
        self._r = scattered(self._couplings, solutions.direct, outer)
        self._l = scattered(self._couplings, solutions.adjoint, outer, adjoint=True)
        for residual, adjoint in ((self._r, False), (self._l, True)):
            given = solutions.beside_the_window(adjoint)
            residual |= {n: residual[n] + given[n] for n in outer if n in given}
        self._paired = partial(solutions.paired, self._comm)

    def side(self, goal: float) -> Side:
        gains = self._solutions.gains
        xi, eta, terms, tail = self._walk(goal)
        leaks = np.array([self._leak(n, xi[n], eta[n]) for n in xi])
        swept = self._paired(self._l, xi)
        try:
            coupled = self._paired(self._l, self._coupled(list(xi)))
        except ConvergenceError:
            coupled, tail = swept, tail + gains
        # The inner sidebands that are left out feed back less than those that are taken in.
        slack = abs(coupled - swept) / 2 + tail + leaks.sum(axis=0)
        later = np.cumsum((terms + leaks)[::-1], axis=0)[::-1] - (terms + leaks)
        share = partial(relative, gains=gains)
        change = self._solutions.felt(share(coupled))
        return Side(change, share(slack), share(bound(later) + tail))

    def _past(self, n: int) -> list[int]:
        return [n + self._way * k for k in range(1, self._reach + 1)]

    def _walk(self, goal: float) -> tuple[Harmonics, Harmonics, NDArray, NDArray]:
        """Go outwards, each sideband answering all those before it, until the rest is slight.

        Return the direct and adjoint answers, each sideband's |δλ|, and a guess at all the rest.
        """
        gains, is_small = self._solutions.gains, self._lin.states.size <= DENSE
        right, left, xi, eta, terms = dict(self._r), dict(self._l), {}, {}, []
        amplification = np.zeros(len(gains))
        for depth in range(1, _DEEPEST + 1):
            n = self._edge + self._way * depth
            solve, strength = self._block(n), self._strength(left[n], right[n])
            xi[n], eta[n] = solve(right.pop(n), False), solve(pulled := left.pop(n), True)
            terms.append(abs(self._paired({n: pulled}, xi)))
            for pending, answer, adjoint in ((right, xi, False), (left, eta, True)):
                onward = scattered(self._couplings, {n: answer[n]}, self._past(n), adjoint)
                pending |= {m: pending.get(m, 0) + block for m, block in onward.items()}
            # The sidebands to come are taken to amplify as much as the strongest so far.
            amplification = np.fmax(amplification, relative(terms[-1], strength))
            to_come = sum(self._strength(left[m], right[m]) for m in right)
            tail = amplification * to_come
            slight = (_SLIGHT_IF_SMALL if is_small else _SLIGHT) * np.sum(terms, axis=0)
            is_open = (tail > np.minimum(slight, goal / 4 * gains)) | (to_come > strength)
            if not ((is_open & self._solutions.counted).any() and self._hill.has_room(2 * depth)):
                break
        return xi, eta, np.array(terms), tail

    def _block(self, n: int) -> Callable[[NDArray, bool], NDArray]:
        return self._hill.block(n, self._resolvent.has_single_factors)

    def _strength(self, left: NDArray, right: NDArray) -> NDArray:
        """Return ‖lₙ‖ ‖rₙ‖, in units that balance the equations."""
        size, scales = len(left), self._scales
        rows, columns = scales.rows[:size, None], scales.columns[:size, None]
        sizes = norms(self._comm, columns * left), norms(self._comm, rows * right)
        return self._solutions.product(*sizes)

    def _coupled(self, outer: list[int]) -> Harmonics:
        """Return ξ, with the outer sidebands and as many inner ones all acting on each other."""
        hill, mean = self._hill, self._hill.pencil.mean
        inside = min(len(hill.window), max(2, len(outer)))
        band = spanning(self._edge - self._way * (inside - 1), outer[-1])
        zero = np.zeros_like(self._r[outer[0]])
        weights = np.tile(self._scales.rows[: len(zero)], len(band))[:, None]

        def by_sideband(x: NDArray) -> Harmonics:
            return dict(zip(band, np.split(x, len(band)), strict=True))

        def operator(x: NDArray) -> NDArray:
            states = by_sideband(x)
            pushes, rates = scattered(self._couplings, states, band), 1j * hill.pencil.omega
            rows = [mean.multiply(hill.s + n * rates, states[n]) - pushes[n] for n in band]
            return weights * np.concatenate(rows)

        def sweep(v: NDArray) -> NDArray:
            return stacked_sweep(blocks, self._couplings, v / weights, False)

        blocks = {n: self._block(n) for n in band}
        b = weights * np.concatenate([self._r.get(n, zero) for n in band])
        return by_sideband(gmres(self._comm, operator, sweep, b, _ROUGHLY, _STEPS * b.shape[1]).x)

    def _leak(self, n: int, xi: NDArray, eta: NDArray) -> NDArray:
        """Return what the harmonic resolvent gains by observing and forcing one more sideband.

        With y = Cξ and f = M_f⁻¹Bᴴη that is (‖y‖² + ‖f‖²) / 2λ. It grows by up to 1/(1 − ρ) if the
        sideband has a gain ρλ of its own, and a sideband with ρ > 1 takes over.
        """
        resolvent, lin, gains = self._resolvent, self._lin, self._solutions.gains
        if not resolvent.is_harmonic:
            return np.zeros(len(gains))
        weigh_input, weigh_output = (
            partial(multiply, weight) for weight in (lin.input_weight, lin.output_weight)
        )

        def response(state: NDArray) -> NDArray:
            return sizes(resolvent, multiply(lin.output, state), weigh_output)

        def forcing(state: NDArray) -> tuple[NDArray, NDArray]:
            f = resolvent.input_factors.solve(multiply(lin.input, state, adjoint=True))
            return f, sizes(resolvent, f, weigh_input)

        # One step of the power method, from a random response, finds about the sideband's own gain.
        solve, random = self._block(n), weigh_output(lin.outputs.random(1, seed=3))
        trials, trial_sizes = forcing(
            np.hstack([eta, solve(multiply(lin.output, random, True), True)])
        )
        own = np.nanmax(relative(response(solve(multiply(lin.input, trials), False)), trial_sizes))
        rivalry = np.minimum(
            np.nan_to_num(relative(np.full(len(gains), own), gains)), _NEAREST_RIVAL
        )
        energy = response(xi) ** 2 + trial_sizes[:-1] ** 2
        added = np.nan_to_num(relative(energy, 2 * gains * (1 - rivalry)))
        taken_over = np.maximum(own - gains, 0)
        return added + taken_over
