"""Small systems with dense references. All of them work on any number of ranks."""

import os
import subprocess
import sys
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import scipy.linalg
from mpi4py import MPI
from scipy import sparse
from scipy.integrate import solve_ivp

import fem_meanres as fm
from fem_meanres.algebra.space import Space
from fem_meanres.systems.system import System

COMM = MPI.COMM_WORLD
ROOT = Path(__file__).parents[1]


def gaussian(rng, *shape, real=False):
    return rng.normal(size=shape) + (0 if real else 1j * rng.normal(size=shape))


def error(found, expected):
    assert np.shape(found) == np.shape(expected)
    return np.linalg.norm(np.subtract(found, expected)) / np.linalg.norm(expected)


def distances(values, others):
    """Return how far each value is from the nearest of the others."""
    return abs(np.subtract.outer(values, others)).min(axis=1)


def as_dense(resolvent, adjoint=False):
    source, target = (resolvent.inputs, resolvent.outputs)[:: -1 if adjoint else 1]
    action = resolvent.apply_adjoint if adjoint else resolvent.apply
    return target.gather(action(source.take(np.eye(source.size))))


def integrate(rate, start, times):
    """Return the solution of dq/dt = rate(t, q) at these times, from an array at t = 0."""
    solution = solve_ivp(
        lambda t, q: rate(t, q.reshape(start.shape)).ravel(),
        (0, times[-1]),
        start.ravel(),
        "DOP853",
        times,
        rtol=1e-10,
        atol=1e-12,
    )
    return solution.y.T.reshape(len(times), *start.shape)


def on_two_ranks(*arguments):
    command = [Path(sys.executable).with_name("mpirun"), "-n", "2", sys.executable, *arguments]
    environment = os.environ | {"MPIEXEC_TIMEOUT": "240"}
    done = subprocess.run(command, cwd=ROOT, env=environment, capture_output=True, text=True)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


@dataclass
class Matrices:
    """M dq/dt = Σ Ĵₙ exp(inω₀t) q + B f and y = C q, in dense algebra."""

    omega: float
    J: dict
    M: np.ndarray
    B: np.ndarray
    C: np.ndarray
    M_f: np.ndarray
    M_y: np.ndarray
    real: bool = True

    @property
    def ports(self):
        names = "mass", "input", "output", "input_weight", "output_weight"
        return dict(zip(names, (self.M, self.B, self.C, self.M_f, self.M_y), strict=True))

    def linearisation(self, **changes):
        held = {n: J for n, J in self.J.items() if n >= 0 or not self.real}
        return fm.from_matrices(omega=self.omega, coefficients=held, **self.ports | changes)

    def at(self, t):
        J = sum(J * np.exp(1j * n * self.omega * t) for n, J in self.J.items())
        return J.real if self.real else J

    def hill(self, s, harmonics):
        orders, zero = range(-harmonics, harmonics + 1), 0 * self.M
        inertia = np.kron(np.diag(s + 1j * self.omega * np.array(orders)), self.M)
        return inertia - np.block([[self.J.get(n - m, zero) for m in orders] for n in orders])

    def harmonic_resolvent(self, s, harmonics):
        B, C = (np.kron(np.eye(2 * harmonics + 1), port) for port in (self.B, self.C))
        return C @ np.linalg.solve(self.hill(s, harmonics), B)

    def resolvent(self, s, harmonics, sideband=0):
        blocks = 2 * harmonics + 1
        rows = np.vsplit(self.harmonic_resolvent(s, harmonics), blocks)[harmonics + sideband]
        return np.hsplit(rows, blocks)[harmonics]

    def gains(self, R):
        copies = np.eye(R.shape[1] // len(self.M_f))
        M_f, M_y = np.kron(copies, self.M_f), np.kron(copies, self.M_y)
        squares = scipy.linalg.eigvalsh(R.conj().T @ M_y @ R, M_f)
        return np.sqrt(np.maximum(squares[::-1], 0))

    def multipliers(self):
        def rate(t, Q):
            return np.linalg.solve(self.M, self.at(t) @ Q)

        start = np.eye(len(self.M), dtype=complex)
        return np.linalg.eigvals(integrate(rate, start, [2 * np.pi / self.omega])[0])


def random_matrices(seed, size=6, inputs=4, outputs=5, real=True, strength=0.3, constraints=0):
    """Return a stable system, whose last unknowns may be the multipliers of index-2 constraints."""
    rng = np.random.default_rng(seed)

    def draw(rows=size, columns=size, real=real):
        return gaussian(rng, rows, columns, real=real) / np.sqrt(2 * columns)

    def weight(n):
        root = draw(n, n)
        return root @ root.conj().T + np.diag(rng.uniform(0.3, 2, n))

    J = {n: strength / abs(n) * draw(real=False) for n in (-2, -1, 1, 2)}
    if real:
        J |= {-n: J[n].conj() for n in (1, 2)}
    J[0], M = draw() - 1.5 * np.eye(size), weight(size)
    if constraints:
        free = size - constraints
        for matrix in (M, *J.values()):
            matrix[free:] = matrix[:, free:] = 0
        J[0][free:, :free] = draw(constraints, free)
        J[0][:free, free:] = -J[0][free:, :free].conj().T
    B, C = draw(size, inputs), draw(outputs, size)
    return Matrices(1.7, J, M, B, C, weight(inputs), weight(outputs), real)


def plain_matrices(omega, J):
    """Return the real system with these Ĵₙ for n ≥ 0, and identities for all else."""
    J = J | {-n: matrix.conj() for n, matrix in J.items()}
    return Matrices(omega, J, *[np.eye(len(J[0]))] * 5)


def wavy_channel(size=60, depth=1.5, real=True):
    """Return advection and diffusion along a line, at a speed that pulses over a short stretch."""
    slope = (np.eye(size, k=1) - np.eye(size, k=-1)) / 2
    curvature = np.eye(size, k=1) - 2 * np.eye(size) + np.eye(size, k=-1)
    place = np.arange(size) / size
    pulse = (depth * place * (abs(place - 0.5) < 0.095))[:, None] * slope
    model = plain_matrices(0.5, {0: 0.3 * curvature - slope, 1: pulse * np.exp(0.3j)})
    if not real:
        model.J[-1], model.real = 0.8j * pulse, False
    return model


def mathieu(depth=0.4):
    """Return ẍ + 0.1ẋ + (1 − depth · cos 2t) x = 0."""
    mean, first = np.array([[0, 1], [-1, -0.1]]), np.array([[0, 0], [depth / 2, 0]])
    return plain_matrices(2.0, {0: mean, 1: first})


class Ode(System):
    """A system given by `force(q, t)` on whole vectors, differentiated by a complex step."""

    def __init__(self, M, omega=None):
        self.M, self.omega, self.space = M, omega, Space.split(COMM, len(M))
        self.mass = sparse.csr_array(self.space.take(M))

    def residual(self, q, t):
        return self.space.take(self.force(self.space.gather(q), t))

    def jacobian(self, q, t):
        return sparse.csr_array(self.space.take(self.derivative(self.space.gather(q), t)))

    def derivative(self, q, t):
        return self.force(q[:, None] + 1e-30j * np.eye(len(q)), t).imag / 1e-30

    def rate(self, t, q):
        return np.linalg.solve(self.M, self.force(q, t))


class Driven(Ode):
    """A cubic oscillator with a slaved third variable, driven additively and parametrically."""

    def __init__(self, amplitude=0.8, phase=0.0):
        super().__init__(np.array([[1, 0.2, 0], [0.2, 1.5, 0], [0, 0, 0.7]]), omega=2.0)
        self.amplitude, self.phase = amplitude, phase

    def force(self, q, t):
        (x, y, z), drive = q, self.amplitude * np.cos(self.omega * t + self.phase)
        return np.array(
            [y - 0.8 * x, 0.5 + drive * (1 + 0.3 * z) - x - x**3 - y - x * z, x * y + x - z]
        )


class VanDerPol(Ode):
    def __init__(self, mu=1.0):
        super().__init__(np.eye(2))
        self.mu = mu

    def force(self, q, t):
        return np.array([q[1], self.mu * (1 - q[0] ** 2) * q[1] - q[0]])


class StuartLandau(Ode):
    """dA/dt = (0.3 + 2i) A − (1 + 0.5i) |A|² A: the orbit has |A|² = 0.3 and ω₀ = 1.85."""

    def __init__(self):
        super().__init__(np.eye(2))

    def force(self, q, t):
        x, y = q
        growth, turning = 0.3 - x**2 - y**2, 2 - 0.5 * (x**2 + y**2)
        return np.array([growth * x - turning * y, growth * y + turning * x])


def orbit_of(system, harmonics):
    steady = fm.steady_state(system)
    spectrum = fm.eigenvalues(fm.linearise(system, steady))
    mode = spectrum.values[0], spectrum.vectors[:, 0]
    return fm.limit_cycle(system, steady, harmonics, mode=mode)


def jacobians_along(system, flow, order, samples=256):
    """Return the Ĵₙ for 0 ≤ n ≤ order, from far more samples than they need."""
    times = 2 * np.pi * np.arange(samples) / (samples * flow.omega)
    J = [system.derivative(system.space.gather(flow.at(t)), t) for t in times]
    return dict(enumerate(np.fft.rfft(J, axis=0, norm="forward")[: order + 1]))
