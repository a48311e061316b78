"""The Hill pencil s𝓜 − 𝓗, which couples the sidebands s + i n ω₀ of a perturbation.

Put q = Σ q̂ₙ exp((s + inω₀)t) into M dq/dt = J(t) q + f. Each harmonic then obeys

    (s + inω₀) M q̂ₙ − Σₘ Ĵₙ₋ₘ q̂ₘ = f̂ₙ,

and the pencil is these equations for n and m in a window, such as |n|, |m| ≤ N_h.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from numpy.typing import NDArray
from petsc4py import PETSc

from fem_meanres.algebra.matrices import Rows, rows_of, to_petsc
from fem_meanres.algebra.pencil import SteadyPencil
from fem_meanres.algebra.periodic_matrix import PeriodicMatrix
from fem_meanres.algebra.scaling import Rates, rates_of
from fem_meanres.algebra.space import Space

_CACHED_COLUMNS = 4  # multiplied at once; more would no longer stay in the processor's cache


@dataclass(frozen=True, eq=False)
class HillPencil:
    """A vector holds this rank's entries of each harmonic end to end, from the lowest n up."""

    mean: SteadyPencil
    """sM − Ĵ₀, which at each sideband's s is a diagonal block."""
    coefficients: Mapping[int, PETSc.Mat]
    """The Ĵₙ that link two of its sidebands. If `real`, Ĵ₋ₙ = conj(Ĵₙ) is not held."""
    real: bool
    omega: float
    window: range

    @property
    def orders(self) -> list[int]:
        return list(self.window)

    @property
    def reach(self) -> int:
        """The highest order that couples two harmonics."""
        return max(map(abs, self.coefficients))

    @cached_property
    def space(self) -> Space:
        return self.mean.space.stacked(len(self.orders))

    def sidebands(self, s: complex) -> NDArray[np.complex128]:
        return s + 1j * self.omega * np.array(self.orders)

    def split(self, x: NDArray) -> NDArray:
        """View a block as an array indexed by harmonic, entry and column."""
        return x.reshape(len(self.orders), self.mean.space.local_size, x.shape[1])

    def matrix(self, s: complex) -> PETSc.Mat:
        """Return a nest matrix, in which the blocks along an off-diagonal are one matrix."""
        comm, couplings = self.space.comm, {}
        for n, matrix in self.coefficients.items():
            if n:
                couplings[n] = to_petsc(comm, rows := -rows_of(matrix))
                couplings |= {-n: to_petsc(comm, rows.conj())} if self.real else {}
        diagonal = dict(zip(self.orders, map(self.mean.matrix, self.sidebands(s)), strict=True))
        blocks = [
            [diagonal[n] if n == m else couplings.get(n - m) for m in self.orders]
            for n in self.orders
        ]
        return PETSc.Mat().createNest(blocks, comm=comm)

    def rows(self, s: complex) -> Rows:
        return rows_of(self.matrix(s).convert("aij", PETSc.Mat()))

    def times_mass(self, x: NDArray, adjoint: bool = False) -> NDArray:
        return np.concatenate([self.mean.times_mass(block, adjoint) for block in self.split(x)])

    def multiply(self, s: complex, x: NDArray, adjoint: bool = False) -> NDArray:
        """Return the product with `matrix(s)`, but taken in the time domain, which is quicker."""
        y = np.empty(x.shape, complex, order="F")
        rates = self.sidebands(s).conj() if adjoint else self.sidebands(s)
        for first in range(0, x.shape[1], _CACHED_COLUMNS):
            columns = slice(first, first + _CACHED_COLUMNS)
            harmonics = self.split(np.ascontiguousarray(x[:, columns], complex))
            totals = self._minus_convolved(harmonics, adjoint)
            for total, rate, block in zip(totals, rates, harmonics, strict=True):
                total += rate * self.mean.times_mass(block, adjoint)
            y[:, columns] = totals.reshape(len(y), harmonics.shape[2])
        return y

    def _minus_convolved(self, harmonics: NDArray, adjoint: bool) -> NDArray:
        """Return −Σ Ĵₙ₋ₘ q̂ₘ: sample q in time, multiply by J(t), and transform back."""
        waves, entries = self._waves, harmonics[0].size
        samples = self._scratch[: len(waves) * entries].reshape(len(waves), entries)
        np.matmul(waves, harmonics.reshape(len(harmonics), entries), out=samples)
        self.jacobian.multiply(samples.reshape(len(waves), *harmonics.shape[1:]), adjoint)
        return (-waves.conj().T / len(waves) @ samples).reshape(harmonics.shape)

    @cached_property
    def jacobian(self) -> PeriodicMatrix:
        """J(t), at just enough times that no product with it aliases."""
        count = len(self.window) + self.reach
        series = {n: rows_of(matrix) for n, matrix in self.coefficients.items()}
        return PeriodicMatrix.from_coefficients(self.space.comm, series, count, self.real)

    @cached_property
    def _waves(self) -> NDArray:
        count = self.jacobian.count
        return np.exp(2j * np.pi * np.outer(np.arange(count), self.orders) / count)

    @cached_property
    def _scratch(self) -> NDArray:
        return np.empty(len(self._waves) * self.mean.space.local_size * _CACHED_COLUMNS, complex)

    @cached_property
    def rates(self) -> Rates:
        sizes = self.omega * abs(self.mean.mass)
        for n, matrix in self.coefficients.items():
            sizes = sizes + (2 if n and self.real else 1) * abs(rows_of(matrix))
        rates = rates_of(self.space.comm, self.mean.mass, sizes)
        return replace(rates, scales=rates.scales.stacked(len(self.orders)))
