"""The conservation laws in three Cartesian dimensions, by finite differences of given functions."""

import numpy as np

RE, MACH, PRANDTL, GAMMA, SUTHERLAND = 20, 0.5, 0.7, 1.3, 0.4
NUMBERS = {"reynolds": RE, "mach": MACH, "prandtl": PRANDTL, "gamma": GAMMA}
NUMBERS |= {"viscosity": "sutherland", "sutherland_temperature": SUTHERLAND}
_STEP = 1e-3


def gradient(function, x):
    """Its last index but one is the direction, and its last the point."""
    steps = _STEP * np.eye(3)[..., None]
    return np.stack([(function(x + h) - function(x - h)) / (2 * _STEP) for h in steps], axis=-2)


def rates(state, x):
    """Return the rates of change of m, p and ρ, for a function that gives m, p − p₀ and ρ − 1."""

    def primitive(x):
        *m, gauge, excess = state(x)
        rho, p = 1 + excess, 1 / (GAMMA * MACH**2) + gauge
        return np.array([*(np.array(m) / rho), GAMMA * MACH**2 * p / rho, rho, p])

    def fluxes(x):
        (*u, T, rho, p), slopes = primitive(x), gradient(primitive, x)
        u, strain, identity = np.array(u), slopes[:3], np.eye(3)[..., None]
        mu = T**1.5 * (1 + SUTHERLAND) / (T + SUTHERLAND) / RE
        tau = mu * (strain + strain.swapaxes(0, 1) - 2 / 3 * np.trace(strain) * identity)
        heat = mu / (PRANDTL * (GAMMA - 1) * MACH**2) * slopes[3]
        enthalpy = GAMMA / (GAMMA - 1) * p + rho * (u**2).sum(axis=0) / 2
        momentum = rho * u[:, None] * u + p * identity - tau
        return np.array([*momentum, enthalpy * u - (tau * u).sum(axis=1) - heat, rho * u])

    *dm, energy, drho = -np.trace(gradient(fluxes, x), axis1=1, axis2=2)
    u = primitive(x)[:3]
    dp = (GAMMA - 1) * (energy - (u * dm).sum(axis=0) + (u**2).sum(axis=0) / 2 * drho)
    return np.array([*dm, dp, drho])


def in_space(function, axisymmetric):
    """Turn a function of (x, y, z), or of (z, r, θ), into a Cartesian one."""

    def state(x):
        if not axisymmetric:
            return function(*x)
        theta = np.arctan2(x[2], x[1])
        return turned(function(x[0], np.hypot(x[1], x[2]), theta), theta)

    return state


def turned(values, theta):
    along, out, around, *scalars = values
    sideways = (out + 1j * around) * np.exp(1j * theta)
    return np.array([along, sideways.real, sideways.imag, *scalars])


def rates_at(function, axisymmetric, x, y, third):
    """Return `rates` for a function of the flow's own coordinates, in its own components."""
    if not axisymmetric:
        return rates(in_space(function, False), np.array([x, y, third + 0 * x]))
    points = np.array([x, y * np.cos(third), y * np.sin(third)])
    return turned(rates(in_space(function, True), points), -third)
