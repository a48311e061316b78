"""The harmonic balance equations, i n ω₀ M Q̂ₙ = r̂ₙ(Q) for n = 0, …, N, and their Newton step."""

import logging
from functools import partial

import numpy as np
from mpi4py import MPI
from numpy.typing import NDArray

from fem_meanres.algebra.dealt import factorised
from fem_meanres.algebra.gmres import Gmres
from fem_meanres.algebra.halo import Operator, multiplier
from fem_meanres.algebra.memory import krylov_capacity
from fem_meanres.algebra.pencil import SteadyPencil
from fem_meanres.algebra.periodic_matrix import PeriodicMatrix, strong_couplings, sweep
from fem_meanres.algebra.space import inner, norms
from fem_meanres.baseflow.flow import BaseFlow
from fem_meanres.baseflow.newton import Root
from fem_meanres.baseflow.steady import term_size
from fem_meanres.errors import ConvergenceError
from fem_meanres.log import say
from fem_meanres.systems.system import System

_STALE = 0.02  # the relative change of the mean flow at which the factors are renewed
_LARGE = 50_000  # unknowns, from which memory is dear enough to try single precision throughout


class Balance:
    """The equations as a real function of one real vector: the coefficients, then ω₀ on rank 0.

    For a driven flow the last equation holds ω₀ at the drive's. For a self-sustained one it holds
    the phase of the first harmonic at that of `start`, and ω₀ is free.
    """

    def __init__(self, system: System, start: BaseFlow, harmonics: int) -> None:
        assert start.omega is not None
        self.system, self.comm = system, system.space.comm
        self._omega, self._free = start.omega, start.self_sustained
        self._orders = np.arange(harmonics + 1)
        self._samples = 4 * harmonics + 1  # free of aliasing up to cubic terms
        self._mass = multiplier(self.comm, system.mass)
        coefficients = start.truncated(harmonics)
        self._phase = coefficients[1] / (norms(self.comm, coefficients[1]) or 1)
        self.start = self._pack(coefficients, start.omega)
        self._factors: dict[int, Operator] = {}
        self._factored_at = start.mean
        self._is_frugal = system.space.size > _LARGE
        self._size = term_size(
            system.space, system.jacobian(start.mean, 0), abs(coefficients).sum(0)
        )

    def _pack(self, coefficients: NDArray, last: float) -> NDArray:
        extra = [last] if self.comm.rank == 0 else []
        return np.concatenate([np.ascontiguousarray(coefficients).view(float).ravel(), extra])

    def _unpack(self, x: NDArray) -> tuple[NDArray, float]:
        x = np.ascontiguousarray(x).ravel()
        last = self.comm.bcast(x[-1] if self.comm.rank == 0 else None)
        numbers = x[:-1] if self.comm.rank == 0 else x
        return numbers.view(complex).reshape(len(self._orders), -1), float(last)

    def _in_time(self, coefficients: NDArray) -> NDArray:
        return np.fft.irfft(coefficients, self._samples, axis=0, norm="forward")

    def _in_frequency(self, samples: NDArray) -> NDArray:
        return np.fft.rfft(samples, axis=0, norm="forward")[: len(self._orders)]

    def _inertia(self, coefficients: NDArray) -> NDArray:
        return 1j * self._orders[:, None] * self._mass(coefficients.T, False).T

    def _states(self, coefficients: NDArray, omega: float) -> list[tuple[NDArray, float]]:
        times = 2 * np.pi * np.arange(self._samples) / (self._samples * omega)
        return list(zip(self._in_time(coefficients), times, strict=True))

    def _condition(self, coefficients: NDArray, omega: float) -> float:
        return float(inner(self.comm, self._phase, coefficients[1]).imag) if self._free else omega

    def flow(self, root: Root) -> BaseFlow:
        coefficients, omega = self._unpack(root.x)
        omega = omega if self._free else self._omega
        return BaseFlow(
            self.system.space, coefficients, omega, root.residual, root.iterations, self._free
        )

    def scale(self, _: NDArray) -> float:
        return self._size

    def residual(self, x: NDArray) -> NDArray:
        coefficients, omega = self._unpack(x)
        r = np.array([self.system.residual(q, t) for q, t in self._states(coefficients, omega)])
        imbalance = omega * self._inertia(coefficients) - self._in_frequency(r)
        return self._pack(imbalance, self._condition(coefficients, omega - self._omega))

    def correction(self, x: NDArray, residual: NDArray, accuracy: float) -> NDArray:
        """Solve for the Newton step by GMRES, with the exact Jacobian at every sample."""
        while (step := self._tried_correction(x, residual, accuracy)) is None:
            say(self.comm, "   again, with the Jacobian in double precision", logging.DEBUG)
        return step

    def _tried_correction(self, x: NDArray, residual: NDArray, accuracy: float) -> NDArray | None:
        coefficients, omega = self._unpack(x)
        states = self._states(coefficients, omega)
        samples = (self.system.jacobian(q, t) for q, t in states)
        jacobian = PeriodicMatrix.from_samples(self.comm, samples, single=self._is_frugal)
        self._renew_factors(jacobian, coefficients[0].real, omega)
        couplings = strong_couplings(jacobian, len(self._orders) - 1, real=True)
        by_omega = self._inertia(coefficients) * self._free

        def operator(v: NDArray) -> NDArray:
            delta, delta_omega = self._unpack(v)
            r = jacobian.multiply(self._in_time(delta)[..., None])[..., 0]
            change = omega * self._inertia(delta) + delta_omega * by_omega - self._in_frequency(r)
            return self._pack(change, self._condition(delta, delta_omega))[:, None]

        def swept(rhs: NDArray) -> NDArray:
            solved = sweep(dict(enumerate(rhs[..., None])), self._factors, couplings, real=True)
            return np.array([solved[n][:, 0] for n in range(len(rhs))], complex)

        border = swept(by_omega) if self._free else by_omega

        def preconditioner(v: NDArray) -> NDArray:
            rhs, last = self._unpack(v)
            delta = swept(rhs)
            delta_omega = (last - self._condition(delta, 0)) / self._condition(-border, 1)
            return self._pack(delta - delta_omega * border, delta_omega)[:, None]

        capacity = krylov_capacity(self.comm, len(self._orders) * self.system.space.size)
        solver = Gmres(self.comm, operator, preconditioner, capacity, single=self._is_frugal)
        try:
            step = solver.solve(-residual[:, None], accuracy)
        except ConvergenceError:
            if not self._is_frugal:
                raise
            self._is_frugal, self._factors = False, {}
            return None
        say(self.comm, f"   {step.iterations} GMRES steps", logging.DEBUG)
        self._size = term_size(self.system.space, jacobian.coefficient(0), abs(coefficients).sum(0))
        return step.x[:, 0]

    def mended(self, unbalanced: NDArray, accuracy: float) -> tuple[NDArray, float]:
        """Return the changes of the start's coefficients and ω₀ that cancel a small imbalance."""
        change, detuning = self._unpack(
            self.correction(self.start, self._pack(unbalanced, 0), accuracy)
        )
        return change, detuning * self._free

    def _renew_factors(self, jacobian: PeriodicMatrix, mean: NDArray, omega: float) -> None:
        change, size = (
            self.comm.allreduce(abs(q).max(initial=0), MPI.MAX)
            for q in (mean - self._factored_at, mean)
        )
        if self._factors and change < _STALE * size:
            return
        self._factors, self._factored_at = {}, mean.copy()
        pencil = SteadyPencil(self.system.space, self.system.mass, jacobian.coefficient(0))
        matrices = [partial(pencil.rows, 1j * n * omega) for n in self._orders]
        in_double = 0 if self._is_frugal else 1  # the mean's block is the worst conditioned
        blocks = factorised(self.comm, matrices[:in_double], False, len(matrices))
        blocks += factorised(self.comm, matrices[in_double:], True, len(matrices), blocks)
        self._factors = dict(enumerate(blocks))


def imbalance(system: System, flow: BaseFlow) -> NDArray:
    """Return i n ω₀ M Q̂ₙ − r̂ₙ(Q), with a row for each of a periodic flow's harmonics."""
    equations = Balance(system, flow, flow.harmonics)
    return equations._unpack(equations.residual(equations.start))[0]
