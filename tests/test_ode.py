"""A plain ODE as a system, against closed forms and SciPy's time integration."""

import logging
import math

import numpy as np
import pytest
from mpi4py import MPI
from scipy import sparse
from small_systems import COMM, distances, error, integrate

import fem_meanres as fm
from fem_meanres.systems.ode import OdeSystem

MIXED = (1e6, 1e-6, 1e-3)


def van_der_pol(mu):
    return lambda q, t: [q[1], mu * (1 - q[0] ** 2) * q[1] - q[0]]


def van_der_pol_jacobian(q, t):
    return [[0, 1], [-2 * q[0] * q[1] - 1, 1 - q[0] ** 2]]


def stuart_landau(q, t):
    rate = (0.3 + 2j - (1 + 0.5j) * abs(complex(*q)) ** 2) * complex(*q)
    return rate.real, rate.imag


def rossler(q, t):
    return np.array([-q[1] - q[2], q[0] + 0.1 * q[1], 0.1 + q[2] * (q[0] - 5.3)])


def lorenz(q, t):
    return [10 * (q[1] - q[0]), q[0] * (350 - q[2]) - q[1], q[0] * q[1] - 8 / 3 * q[2]]


def duffing(q, t):
    return [q[1], -0.6 * q[1] - q[0] - q[0] ** 3 + 0.8 * math.cos(1.2 * t)]


def in_units(rate, initial, units, **options):
    units = np.array(units[: len(initial)], float)
    return OdeSystem(lambda q, t: units * rate(q / units, t), units * initial, **options), units


def whole(flow):
    return flow.space.gather(flow.coefficients.T).T


@pytest.mark.parametrize(
    ("rate", "initial", "harmonics", "units"),
    [
        (van_der_pol(1), [0, 0], 21, (1e-9, 1e-9)),
        (van_der_pol(1), [2, 0], 21, MIXED),
        (van_der_pol(2.1), [0.1, 0], 45, (1, 1)),  # its steady state has real eigenvalues
        (rossler, [1, 1, 0], 20, MIXED),
        (lorenz, [30, 30, 349], 20, (1, 1, 1)),
    ],
)
def test_an_orbit_is_a_trajectory(rate, initial, harmonics, units):
    system, units = in_units(rate, initial, units)
    flow = fm.limit_cycle(system, fm.steady_state(system), harmonics)
    times = 2 * np.pi / flow.omega * np.array([0, 0.5, 1])
    start, *later = (system.space.gather(flow.at(t)) / units for t in times)
    assert error(later, integrate(lambda t, q: np.array(rate(q, t)), start, times[1:])) < 2e-5
    assert error(later[0], start) > 0.05


def test_stuart_landau_from_its_mode_to_its_exponents():
    system = OdeSystem(stuart_landau, [0, 0])
    steady = fm.steady_state(system)
    spectrum = fm.eigenvalues(fm.linearise(system, steady))
    flow = fm.limit_cycle(system, steady, 2, mode=(spectrum.values[0], spectrum.vectors[:, 0]))
    assert flow.omega == pytest.approx(1.85, rel=1e-9)
    exponents = fm.floquet(fm.linearise(system, flow, 4), 4, 2)
    assert exponents.stable
    assert distances([0, -0.6], exponents.values.real).max() < 1e-7


@pytest.mark.parametrize("units", [(1, 1), MIXED])
def test_a_driven_oscillator(units):
    system, units = in_units(duffing, [0, 0], units, omega=1.2)
    times = 2 * np.pi / 1.2 * (14 + np.arange(64) / 64)
    states = integrate(lambda t, q: np.array(duffing(q, t)), np.zeros(2), times)
    exact, steady = np.fft.rfft(states, axis=0, norm="forward"), fm.steady_state(system)
    assert error(whole(fm.harmonic_balance(system, steady, 15)) / units, exact[:16]) < 1e-7
    marched = fm.march_to_periodic(system, steady, 5, steps=64, tolerance=1e-3)
    assert error(whole(marched) / units, exact[:6]) < 2e-2


def test_marching_waits_for_a_slow_variable_in_small_units():
    def rate(q, t):
        return [-5 * q[0] + math.cos(t), 0.1 * (q[0] ** 2 - q[1])]

    system, units = in_units(rate, [0, 0], MIXED, omega=1)
    flow = fm.march_to_periodic(system, fm.steady_state(system), 2, steps=24, tolerance=1e-3)
    assert whole(flow)[0, 1] / units[1] == pytest.approx(1 / 52, rel=0.02)


@pytest.mark.parametrize(
    ("rate", "initial", "exact"),
    [
        (lambda q, t: [1e9 - q[0], 1e-9 * (1 - np.exp(1e9 * q[1] - 2))], [0, 1e-9], [1e9, 2e-9]),
        (lambda q, t: [1e30 * (1 - q[0]), q[0] - q[1] ** 3], [0, 3], [1, 1]),
        (lambda q, t: [q[1] + 2, 1 - np.exp(q[0]) - q[0]], [0.3, 0], [0, -2]),
        (lambda q, t: [q[1], np.sin(q[0] + np.pi) - q[1]], [0.3, 0.1], [0, 0]),
    ],
)
def test_every_equation_of_a_steady_state_is_solved(rate, initial, exact):
    flow = fm.steady_state(OdeSystem(rate, initial))
    assert flow.space.gather(flow.mean) == pytest.approx(exact, rel=1e-9, abs=1e-15)


def test_gains_with_a_mass_and_ports(tmp_path):
    rng = np.random.default_rng(0)
    A, B, C = rng.normal(size=(3, 3)) - 3 * np.eye(3), rng.normal(size=(3, 2)), rng.normal(size=3)
    M, weights = np.array([2, 1, 0]), np.array([4, 9])
    system = OdeSystem(
        lambda q, t: A @ q + 1, np.zeros(3), mass=M, input=B, output=C, input_weight=weights
    )
    analysis = {"kinds": ["mean-flow"], "omegas": [0.7], "modes": 1}
    folder = COMM.bcast(tmp_path)
    results = fm.analyse(system, folder, analysis, flow=fm.steady_state(system), report=False)
    exact = C @ np.linalg.solve(0.7j * np.diag(M) - A, B) / np.sqrt(weights)
    assert results.gain("mean-flow") == pytest.approx(np.linalg.norm(exact), rel=1e-9)


@pytest.mark.parametrize("unit", [1e-9, 1, 1e9])
@pytest.mark.parametrize(
    ("function", "slope"),
    [
        (lambda x: math.exp(x) - 1 + x, lambda x: math.exp(x) + 1),
        (lambda x: x + math.sin(x), lambda x: 1 + math.cos(x)),
        (lambda x: 1 + x * abs(x) - x, lambda x: 2 * abs(x) - 1),
        (lambda x: math.log(x + 1e-3), lambda x: 1 / (x + 1e-3)),
        (lambda x: math.sqrt(x) ** 3 + x, lambda x: 1.5 * math.sqrt(x) + 1),
        (lambda x: max(x - 1, 0), lambda x: float(x > 1)),
        (lambda x: 1 + 1e-9 * x, lambda x: 1e-9),
    ],
)
def test_finite_differences_in_any_unit(function, slope, unit):
    system = OdeSystem(lambda q, t: function(q[0] / unit), unit, comm=MPI.COMM_SELF)
    for x in (0, 1e-17, 1e-3, 0.99, 30):
        found = system.jacobian(np.array([x * unit]), 0).toarray().item() * unit
        assert found == pytest.approx(slope(x), rel=1e-6, abs=0)


def test_a_given_jacobian_is_used_and_checked():
    def orbit(jacobian):
        system = OdeSystem(van_der_pol(1), [0, 0], jacobian=jacobian)
        return fm.limit_cycle(system, fm.steady_state(system), 15)

    right = orbit(lambda q, t: sparse.coo_array(van_der_pol_jacobian(q, t)))
    assert 2 * np.pi / right.omega == pytest.approx(6.6632868593, rel=1e-7)
    with pytest.raises(fm.InputError, match=r"entry \[0, 1\] is -1, but .* is 1\."):
        orbit(lambda q, t: np.transpose(van_der_pol_jacobian(q, t)))
    with pytest.raises(fm.InputError, match=r"disagrees with `rate`.*entry \[1, 0\]"):
        orbit(lambda q, t: [[0, 1], [-q[0] * q[1] - 1, 1 - q[0] ** 2]])  # right at the origin
    kink = OdeSystem(lambda q, t: -abs(q), 0, jacobian=lambda q, t: -1 if q[0] >= 0 else 1)
    assert kink.space.gather(kink.jacobian(kink.initial_state(), 0).toarray()) == -1


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"rate": np.eye(2)}, "`rate` must be a function"),
        ({"rate": lambda t, q: [q[1], -q[0]]}, "state first"),
        ({"rate": lambda q: -q}, r"rate\(q, t\)"),
        ({"rate": lambda q, t: None}, "array of numbers, not None"),
        ({"rate": lambda q, t: [q[0], q]}, "array of numbers"),
        ({"rate": lambda q, t: [0, 0, 0]}, "must return 2 numbers"),
        ({"rate": lambda q, t: 1j * q}, "`rate` must be real"),
        ({"rate": lambda q, t: np.nan * q}, "NaN"),
        ({"rate": lambda q, t: q.astype("f4")}, "float64"),
        ({"rate": duffing}, "give the drive's frequency"),
        ({"rate": duffing, "omega": 1}, "does not repeat"),
        ({"omega": "2"}, "`omega` must be a positive number"),
        ({"initial": [1j, 0]}, "`initial` must be real"),
        ({"initial": np.eye(2)}, "list of numbers"),
        ({"initial": [np.inf, 0]}, "infinite"),
        ({"jacobian": np.eye(2)}, "`jacobian` must be a function"),
        ({"jacobian": lambda q, t: np.ones(2)}, "2 × 2 matrix"),
        ({"mass": [1j, 1]}, "`mass` must be real"),
        ({"input": np.ones(3)}, "`input` is 3 × 1"),
    ],
)
def test_messages(changes, message):
    with pytest.raises(fm.InputError, match=message):
        OdeSystem(**{"rate": van_der_pol(1), "initial": [1, 0]} | changes)


@pytest.mark.parametrize(
    ("rate", "message"),
    [(van_der_pol(-0.5), "came to rest"), (lambda q, t: [q[0], -q[1]], "blew up")],
)
def test_no_limit_cycle(rate, message):
    system = OdeSystem(rate, [0.1, 0])
    with pytest.raises(fm.ConvergenceError, match=message):
        fm.limit_cycle(system, fm.steady_state(system))


@pytest.mark.parametrize(
    ("solver", "options"), [(fm.harmonic_balance, {}), (fm.march_to_periodic, {"steps": 24})]
)
def test_a_drive_above_the_truncation_is_named(caplog, solver, options):
    def rate(q, t):
        return [-3 * q[0] + math.cos(t), -3 * q[1] + 1e-9 * (math.sin(t) + 0.3 * math.cos(5 * t))]

    system = OdeSystem(rate, [0, 0], omega=1, comm=MPI.COMM_SELF)
    with caplog.at_level(logging.WARNING, "fem_meanres"):
        solver(system, fm.steady_state(system), 5, **options)
        assert not caplog.messages
        solver(system, fm.steady_state(system), 4, **options)
    (message,) = caplog.messages
    assert "harmonic 5, at 30%" in message
