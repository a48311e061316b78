"""Fit a real state-space model to samples of a transfer function, around poles that are known.

SciPy's AAA proposes the other poles, and least squares moves them, but never out of the left
half-plane. Balanced truncation then drops the states that the samples do not need.
"""

import warnings
from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import scipy.linalg
from numpy.typing import NDArray
from scipy.interpolate import AAA
from scipy.optimize import least_squares

_MOST_POLES = 60
_MOVES = 30  # of the poles, in one fit; they settle within about ten
# A fit that is near the samples, and gains so little from so many more poles, fits their noise.
_NEAR, _PATIENCE, _PROGRESS = 0.1, 6, 0.85
_DAMPING = -0.1  # of its frequency: where a new pair of poles starts
_REAL = 1e-6  # of a pole's modulus: a smaller imaginary part is AAA's round-off
_SLOWEST = 1e-4  # of the samples' finest spacing: a pole that decays less looks neutral from them
_FASTEST = 10  # times the highest frequency: a faster pole only cancels most of a large D
_RIDGE = 1e-9  # of the largest singular value: a fit may not lean on weaker combinations of poles


class StateSpace(NamedTuple):
    A: NDArray
    B: NDArray
    C: NDArray
    D: NDArray

    def at(self, s: NDArray) -> NDArray:
        """Return C (sI − A)⁻¹ B + D, by s, sensor and actuator."""
        return self.C @ self.states(s) + self.D

    def states(self, s: NDArray) -> NDArray:
        return np.linalg.solve(s[:, None, None] * np.eye(len(self.A)) - self.A, self.B[None])


@dataclass(frozen=True, eq=False)
class Samples:
    s: NDArray
    values: NDArray
    """By s, sensor and actuator."""
    sizes: NDArray
    """What the error of each value is measured by."""

    def __getitem__(self, chosen: NDArray) -> "Samples":
        return Samples(self.s[chosen], self.values[chosen], self.sizes[chosen])

    def error(self, model: StateSpace) -> float:
        return float((abs(model.at(self.s) - self.values) / self.sizes).max())


def candidates(samples: Samples, kept: NDArray, goal: float) -> Iterator[StateSpace]:
    """Yield ever better models, and of those that meet the goal, the smallest first.

    `kept` are the known poles, with Im ≥ 0. A pole's residue has a rank for each time it is listed.
    """
    kept, ranks = np.unique(kept, return_counts=True)
    for poles in _ever_more_poles(samples, kept):
        residues = _residues(samples, np.concatenate([kept, poles]))[0]
        known = _realised(kept, residues[: len(kept)], samples, ranks)
        stable = _realised(poles, residues[len(kept) :], samples)
        if samples.error(whole := _refitted(samples, known, stable)) <= goal:
            for smaller in _truncations(stable, samples):
                if samples.error(model := _refitted(samples, known, smaller)) <= goal:
                    yield model
        yield whole


def _ever_more_poles(samples: Samples, kept: NDArray) -> Iterator[NDArray]:
    """Yield the best 0, 1, 2, … stable poles, by those with Im ≥ 0.

    A fit has local minima, so it starts from AAA's poles and from the last ones with some added.
    """

    def misfit(poles: NDArray) -> float:
        return float(np.linalg.norm(_residues(samples, np.r_[kept, poles])[1]))

    def worst_frequency(poles: NDArray) -> float:
        left = _residues(samples, np.r_[kept, poles])[1].reshape(-1, len(samples.s))
        return float(abs(samples.s.imag[(left**2).sum(axis=0).argmax()]) or reach)

    found, reach = [np.zeros(0, complex)], abs(samples.s).max()
    misfits = [misfit(found[0])]
    yield found[0]
    for count in range(1, min(_MOST_POLES, len(samples.s) - 2 * len(kept)) + 1):
        starts = [_proposed(samples, kept, count), np.r_[found[-1], -reach]]
        if count > 1:
            starts.append(np.r_[found[-2], (_DAMPING + 1j) * worst_frequency(found[-2])])
        found.append(min((_moved(samples, kept, start) for start in starts), key=misfit))
        yield found[-1]
        misfits.append(misfit(found[-1]))
        is_near = misfits[-1] < _NEAR * misfits[0]
        if is_near and count > _PATIENCE and misfits[-1] > _PROGRESS * misfits[-1 - _PATIENCE]:
            return


def _proposed(samples: Samples, kept: NDArray, count: int) -> NDArray:
    """Return about `count` stable poles, by those with Im ≥ 0. Unstable ones are mirrored."""
    s, typical = samples.s, np.median(samples.sizes, axis=0)
    # Any mixture of the entries has all their poles. The known ones are moved out of the way.
    mixture = np.random.default_rng(0).uniform(0.5, 1.5, typical.shape) / typical
    values, reach = (samples.values * mixture).sum(axis=(1, 2)), abs(s).max()
    for pole in {*kept, *kept.conj()}:
        values = values * (s - pole) / (s + reach)
    places, unique = np.unique(np.r_[s, s.conj()], return_index=True)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # that so few terms do not converge
        found = AAA(places, np.r_[values, values.conj()][unique], max_terms=count + 1).poles()
    # AAA knows nothing of conjugates, so a pole nearer to the axis than to a partner is real.
    poles = []
    for j, pole in enumerate(found):
        partner = abs(np.delete(found, j) - pole.conjugate()).min(initial=np.inf)
        if abs(pole.imag) < max(partner / 2, _REAL * abs(pole)):
            poles.append(complex(-abs(pole) if pole.imag**2 > pole.real**2 else -abs(pole.real)))
        elif pole.imag > 0:
            poles.append(complex(-abs(pole.real), pole.imag))
    return np.array(poles, complex)


def _moved(samples: Samples, kept: NDArray, poles: NDArray) -> NDArray:
    """Return the poles that fit best, by variable projection."""
    if not len(poles):
        return poles
    is_pair, reach = poles.imag > 0, abs(samples.s).max()
    least, most = np.log(_SLOWEST * np.diff(samples.s.imag).min() / reach), np.log(_FASTEST)

    def poles_of(x: NDArray) -> NDArray:
        moved = -np.exp(x[: len(poles)]) + 0j
        moved[is_pair] += 1j * np.exp(x[len(poles) :])
        return reach * moved

    def misfit(x: NDArray) -> NDArray:
        return _residues(samples, np.concatenate([kept, poles_of(x)]))[1]

    sizes = np.r_[-poles.real, poles.imag[is_pair]] / reach
    start = np.clip(np.log(np.maximum(sizes, 1e-300)), least + 1e-9, most - 1e-9)
    return poles_of(least_squares(misfit, start, bounds=(least, most), max_nfev=_MOVES).x)


def _residues(samples: Samples, poles: NDArray) -> tuple[NDArray, NDArray]:
    """Return the best residues, by pole, sensor and actuator, and the misfit that they leave."""
    s, is_pair = samples.s[:, None], poles.imag > 0
    upper, lower = 1 / (s - poles), is_pair / (s - poles.conj())
    basis = np.hstack([upper + lower, 1j * (upper - lower)[:, is_pair], np.ones_like(s)])
    residues = np.zeros((len(poles), *samples.values.shape[1:]), complex)
    misfits = []
    for entry in np.ndindex(samples.values.shape[1:]):
        weights = 1 / samples.sizes[:, *entry]
        found, misfit = _real_fit(weights[:, None] * basis, weights * samples.values[:, *entry])
        residues[:, *entry] = found[: len(poles)]
        residues[is_pair, *entry] += 1j * found[len(poles) : -1]
        misfits.append(misfit)
    return residues, np.concatenate(misfits)


def _real_fit(matrix: NDArray, target: NDArray) -> tuple[NDArray, NDArray]:
    """Return the real x for which matrix @ x is nearest to a complex target, and the misfit."""
    matrix, target = np.vstack([matrix.real, matrix.imag]), np.r_[target.real, target.imag]
    units = np.linalg.norm(matrix, axis=0)
    units[units == 0] = 1
    x = np.linalg.lstsq(matrix / units, target, _RIDGE)[0] / units
    return x, matrix @ x - target


def _units(samples: Samples) -> tuple[NDArray, NDArray]:
    """Return sizes for the sensors, as a column, and for the actuators, that make H about 1."""
    logarithms = np.log(np.median(samples.sizes, axis=0))
    of_sensors = logarithms.mean(axis=1, keepdims=True)
    return np.exp(of_sensors), np.exp((logarithms - of_sensors).mean(axis=0))


def _realised(
    poles: NDArray, residues: NDArray, samples: Samples, ranks: NDArray | None = None
) -> StateSpace:
    """Return the real form of Σ R/(s − p) and its conjugate, with each R cut to its rank."""
    of_sensors, of_actuators = _units(samples)
    blocks, rows, columns = (
        [np.zeros((0, 0))],
        [np.zeros((0, len(of_actuators)))],
        [0 * of_sensors[:, :0]],
    )
    for j, (pole, residue) in enumerate(
        zip(poles, residues / of_sensors / of_actuators, strict=True)
    ):
        rank = None if ranks is None else ranks[j]
        left, sizes, right = np.linalg.svd(
            residue if pole.imag else residue.real, full_matrices=False
        )
        for c, size, b in list(zip(left.T, sizes**0.5, right, strict=True))[:rank]:
            if pole.imag:
                blocks.append(np.array([[pole.real, -pole.imag], [pole.imag, pole.real]]))
                rows.append(size * np.array([b.real, b.imag]))
                columns.append(2 * size * np.column_stack([c.real, -c.imag]))
            else:
                blocks.append(np.array([[pole.real]]))
                rows.append(size * b[None])
                columns.append(size * c[:, None])
    B, C = np.vstack(rows) * of_actuators, np.hstack(columns) * of_sensors
    A = scipy.linalg.block_diag(*blocks[1:]) if len(B) else blocks[0]
    return StateSpace(A, B, C, np.zeros(samples.values.shape[1:]))


def _truncations(stable: StateSpace, samples: Samples) -> Iterator[StateSpace]:
    """Yield the stable ones of a model's balanced truncations, from order 0 up."""
    A, B, C, D = stable
    if not len(A):
        return
    of_sensors, of_actuators = _units(samples)
    reached, seen = (
        _root(scipy.linalg.solve_continuous_lyapunov(a, -b @ b.T))
        for a, b in ((A, B / of_actuators), (A.T, (C / of_sensors).T))
    )
    left, hankel, right = np.linalg.svd(seen.T @ reached)
    for order in range(min(len(A), int((hankel > 1e-12 * hankel[0]).sum()) + 1)):
        test = seen @ left[:, :order] / hankel[:order] ** 0.5
        trial = reached @ right[:order].T / hankel[:order] ** 0.5
        if (np.linalg.eigvals(smaller := test.T @ A @ trial).real < 0).all():
            yield StateSpace(smaller, test.T @ B, C @ trial, D)


def _root(gramian: NDArray) -> NDArray:
    squares, vectors = np.linalg.eigh((gramian + gramian.T) / 2)
    return vectors * np.sqrt(np.maximum(squares, 0))


def _refitted(samples: Samples, known: StateSpace, stable: StateSpace) -> StateSpace:
    """Join two models, and give them the best C and D."""
    B, actuators = np.vstack([known.B, stable.B]), samples.values.shape[2]
    A = np.zeros((len(B), len(B)))
    A[: len(known.A), : len(known.A)], A[len(known.A) :, len(known.A) :] = known.A, stable.A
    states = StateSpace(A, B, B.T, known.D).states(samples.s)
    passed = np.broadcast_to(np.eye(actuators), (len(states), actuators, actuators))
    basis = np.concatenate([states, passed], axis=1).swapaxes(1, 2).reshape(-1, len(A) + actuators)
    rows = []
    for values, sizes in zip(
        samples.values.swapaxes(0, 1), samples.sizes.swapaxes(0, 1), strict=True
    ):
        rows.append(_real_fit(basis / sizes.reshape(-1, 1), (values / sizes).ravel())[0])
    C, D = np.hsplit(np.array(rows), [len(A)])
    return StateSpace(A, B, C, D)
