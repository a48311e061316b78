"""Small flows as time steppers, whose mean responses are known."""

import numpy as np
from scipy.integrate import quad
from scipy.signal import lfilter

import fem_meanres as fm


def runge_kutta(rate):
    """Return the step of dq/dt = rate(q, f, t)."""

    def step(q, force, t, dt):
        half = force(t + dt / 2)
        a = rate(q, force(t), t)
        b = rate(q + dt / 2 * a, half, t + dt / 2)
        c = rate(q + dt / 2 * b, half, t + dt / 2)
        d = rate(q + dt * c, force(t + dt), t + dt)
        return q + dt / 6 * (a + 2 * b + 2 * c + d)

    return step


def lorenz(**ports):
    """Its one input is a change of ρ, and its output is z."""

    def rate(q, f, t):
        x, y, z = q.tolist()
        return np.array([10 * (y - x), x * (28 + f[1] - z) - y, x * y - 8 / 3 * z])

    return fm.StepperSystem(
        runge_kutta(rate), [1, 1, 20], input=[0, 1, 0], output=[[0, 0, 1]], **ports
    )


DAMPING, SIGMA, TAU = 1.0, 0.5, 1.0


def random_damping(seed, dt, steps=60_000):
    """Return −a + η in each step, where η has the correlation σ² exp(−|t|/τ)."""
    memory, draws = np.exp(-dt / TAU), np.random.default_rng(seed).standard_normal(steps)
    return lfilter([SIGMA * np.sqrt(1 - memory**2)], [1, -memory], draws) - DAMPING


def randomly_damped(seed, dt, **options):
    """dq/dt = (−a + η) q + f."""
    rates = random_damping(seed, dt)
    halves = np.exp(rates * dt / 2).tolist()

    def step(q, force, t, dt):
        half = halves[round(t / dt)]
        return half * (half * q + dt * force(t + dt / 2))

    return fm.StepperSystem(step, [1.0], **options)


def closed_form(omega):
    """The transform of the mean impulse response."""

    def impulse(t):
        return np.exp(-DAMPING * t + (SIGMA * TAU) ** 2 * (t / TAU - 1 + np.exp(-t / TAU)))

    return quad(lambda t: impulse(t) * np.exp(-1j * omega * t), 0, 60, complex_func=True)[0]


def of_discrete_steps(omega, dt):
    """The same for `randomly_damped`'s own steps, so that no time step's error enters."""
    lags = np.arange(round(60 / dt))
    covariance = SIGMA**2 * np.exp(-abs(lags[:, None] - lags) * dt / TAU)
    weights = dt * ((lags[:, None] > lags) + np.eye(len(lags)) / 2)
    variances = ((weights @ covariance) * weights).sum(axis=1)
    return dt * np.exp(-(DAMPING + 1j * omega) * (lags + 0.5) * dt + variances / 2).sum()
