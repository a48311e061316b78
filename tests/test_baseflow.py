import itertools

import numpy as np
import pytest
import scipy.optimize
from small_systems import (
    COMM,
    Driven,
    Ode,
    StuartLandau,
    VanDerPol,
    error,
    integrate,
    jacobians_along,
    orbit_of,
)

import fem_meanres as fm
from fem_meanres.algebra.lu import LU
from fem_meanres.algebra.space import Space
from fem_meanres.baseflow import balance


class Scalar(Ode):
    def __init__(self, force, omega=None):
        super().__init__(np.eye(1), omega)
        self.force = force


def whole(flow):
    return flow.space.gather(flow.coefficients.T).T


@pytest.fixture(scope="module")
def settled():
    """The Fourier coefficients of the driven oscillator, long after its transient."""
    states = integrate(Driven().rate, np.zeros(3), np.pi * (14 + np.arange(64) / 64))
    return np.fft.rfft(states, axis=0, norm="forward")


def test_steady_state_averages_the_drive():
    flow = fm.steady_state(Driven())
    expected = scipy.optimize.fsolve(Driven(0).force, np.zeros(3), args=(0,), xtol=1e-13)
    assert error(flow.space.gather(flow.mean), expected) < 1e-10
    assert (flow.omega, flow.harmonics) == (None, 0)


def test_steady_state_by_continuation():
    factors = []
    system = Scalar(lambda q, t: np.arctan(40 * factors[-1] - q))
    flow = fm.steady_state(system, ease=factors.append)
    assert flow.space.gather(flow.mean) == pytest.approx([40])
    assert factors[0] < factors[-1] == 1


def test_a_start_that_no_easing_helps_is_brought_in_by_degrees():
    system = Scalar(lambda q, t: 100 - np.exp(q))  # Newton's first step from 0 is 99
    flow = fm.steady_state(system, ease=lambda factor: None)
    assert flow.space.gather(flow.mean) == pytest.approx([np.log(100)])


def test_no_steady_state_raises():
    with pytest.raises(fm.ConvergenceError, match="No steady state"):
        fm.steady_state(Scalar(lambda q, t: 1 + q + q**2))


@pytest.mark.parametrize(("harmonics", "accuracy"), [(3, 1e-3), (12, 1e-8)])
def test_harmonic_balance_equals_time_integration(settled, harmonics, accuracy):
    system = Driven()
    flow = fm.harmonic_balance(system, fm.steady_state(system), harmonics)
    assert error(whole(flow), settled[: harmonics + 1]) < accuracy
    assert flow.residual <= 1e-11
    assert fm.harmonic_balance(system, flow, harmonics).iterations <= 1


def test_harmonic_balance_and_linearisation_do_not_alias():
    system = Driven(amplitude=3)
    flow = fm.harmonic_balance(system, fm.steady_state(system), 2)
    times = np.pi * np.arange(64) / 64
    forces = [system.force(flow.space.gather(flow.at(t)), t) for t in times]
    inertia = 2j * np.arange(3)[:, None] * whole(flow) @ system.M.T
    assert error(np.fft.rfft(forces, axis=0, norm="forward")[:3], inertia) < 1e-9
    for parametric, harmonics in itertools.product((True, False), (0, 1, 3)):
        system.parametric = parametric
        lin = fm.linearise(system, flow, harmonics)
        for n, J in jacobians_along(system, flow, 2 * harmonics).items():
            assert abs(flow.space.gather(lin.coefficient(n).toarray()) - J).max() < 1e-13


@pytest.mark.parametrize("harmonics", [1, 6])
def test_harmonic_balance_finds_an_unstable_flow(harmonics):
    system = Scalar(lambda q, t: 3 * q + np.cos(t), omega=1.0)
    flow = fm.harmonic_balance(system, fm.steady_state(system), harmonics)
    assert whole(flow)[1] == pytest.approx([0.5 / (1j - 3)])


@pytest.mark.parametrize("is_sound", [True, False])
def test_a_large_balance_tries_single_precision_and_can_do_without(is_sound, monkeypatch):
    solve, factorise, singles = LU.solve, LU.__init__, set()

    def marked(self, comm, rows, single=False):
        self.is_spoilt = single and not rows.data.imag.any() and not is_sound
        singles.add((single, bool(rows.data.imag.any())))
        factorise(self, comm, rows, single)

    system = Scalar(lambda q, t: 3 * q + np.cos(t), omega=1.0)
    steady = fm.steady_state(system)
    monkeypatch.setattr(balance, "_LARGE", 0)
    monkeypatch.setattr(LU, "__init__", marked)
    monkeypatch.setattr(LU, "solve", lambda lu, *b: solve(lu, *b) * (np.nan if lu.is_spoilt else 1))
    assert whole(fm.harmonic_balance(system, steady, 2))[1] == pytest.approx([0.5 / (1j - 3)])
    assert {single for single, is_complex in singles if not is_complex} == {True, is_sound}


def test_harmonic_balance_with_no_drive_keeps_the_steady_flow():
    steady = fm.steady_state(Driven(0))
    flow = fm.harmonic_balance(Driven(0), steady, 5)
    assert abs(flow.coefficients - steady.truncated(5)).max(initial=0) < 1e-10


def test_no_periodic_flow_raises():
    system = Scalar(lambda q, t: q**2 - 1 + 5 * np.cos(0.1 * t), omega=0.1)
    with pytest.raises(fm.ConvergenceError, match="No periodic flow"):
        fm.harmonic_balance(system, fm.steady_state(system, system.space.take([-1.0])), 2)


def test_marching_is_second_order():
    system, start = Driven(), np.array([0.5, -0.3, 0.2])
    exact, errors = integrate(system.rate, start, [2.0])[0], []
    for steps in (40, 80):
        states = fm.trajectory(system, system.space.take(start), 2 / steps)
        *_, last = itertools.islice(states, steps)
        errors.append(error(system.space.gather(last), exact))
    assert np.log2(errors[0] / errors[1]) == pytest.approx(2, abs=0.15)


def test_march_to_periodic(settled):
    system = Driven()
    steady = fm.steady_state(system)
    flow = fm.march_to_periodic(system, steady, 4, steps=64, tolerance=1e-3)
    assert error(whole(flow), settled[:5]) < 5e-3
    with pytest.raises(fm.ConvergenceError, match="March more periods"):
        fm.march_to_periodic(system, steady, 4, steps=20, periods=2)


def test_marching_a_flow_that_blows_up_raises():
    system = Scalar(lambda q, t: 1 + q**2 + np.cos(t), omega=1.0)
    rest = fm.BaseFlow(system.space, np.zeros((1, system.space.local_size), complex))
    with pytest.raises(fm.ConvergenceError):
        fm.march_to_periodic(system, rest, 2, steps=40)


def test_van_der_pol_period():
    flow = orbit_of(VanDerPol(), 25)
    assert 2 * np.pi / flow.omega == pytest.approx(6.6632868593, rel=1e-7)
    assert flow.self_sustained


def test_stuart_landau_orbit_from_its_mode_and_from_a_rough_orbit():
    system = StuartLandau()
    flow = orbit_of(system, 1)
    rough = fm.BaseFlow(flow.space, 1.2 * flow.coefficients, 2.0)
    for found in (flow, fm.limit_cycle(system, rough, 3)):
        assert found.omega == pytest.approx(1.85, rel=1e-9)
        assert np.sum(found.space.gather(found.at(0.4)) ** 2) == pytest.approx(0.3, rel=1e-9)


def test_a_stable_flow_has_no_limit_cycle():
    with pytest.raises(fm.ConvergenceError, match="not a growing oscillation"):
        orbit_of(VanDerPol(-0.5), 3)


def test_solvers_refuse_the_wrong_kind_of_problem():
    driven, free = Driven(), VanDerPol()
    steady, rest = fm.steady_state(driven), fm.steady_state(free)
    for call, message in [
        (lambda: fm.harmonic_balance(free, rest), "no drive"),
        (lambda: fm.harmonic_balance(driven, steady, 0), "at least 1"),
        (lambda: fm.harmonic_balance(driven, rest), "2 unknowns"),
        (lambda: fm.limit_cycle(driven, steady), "has a drive"),
        (lambda: fm.limit_cycle(free, rest), "needs `mode`"),
        (lambda: fm.march_to_periodic(driven, steady, 4, steps=8), "more than 8 steps"),
        (lambda: fm.march_to_periodic(driven, steady, 4, periods=0), "`periods`"),
    ]:
        with pytest.raises(fm.InputError, match=message):
            call()


def wave(t):
    return np.array([1 + np.cos(3 * t), np.sin(6 * t + 1), 2])


def from_samples(times, harmonics=None, omega=3.0, state=wave):
    space = Space.split(COMM, 3)
    return fm.BaseFlow.from_snapshots(
        space, [space.take(state(t)) for t in times], omega, harmonics
    )


@pytest.mark.parametrize("count", [5, 6, 12])
def test_a_flow_from_snapshots_interpolates(count):
    flow = from_samples(np.linspace(0, 2 * np.pi / 3, count, endpoint=False))
    assert error(flow.space.gather(flow.at(0.123)), wave(0.123)) < 1e-13


def test_bad_snapshots():
    times = np.linspace(0, 2 * np.pi / 3, 8)
    for call, message in [
        (lambda: from_samples(times), "given twice"),
        (lambda: from_samples(times[:-1], harmonics=4), "7 snapshots are too few"),
        (lambda: from_samples([]), "0 snapshots are too few"),
        (lambda: from_samples(times[:-1], harmonics=-1), "`harmonics`"),
        (lambda: from_samples(times[:-1], omega=0), "positive"),
        (lambda: from_samples(times[:-1], state=lambda t: wave(t) * [1, 1, np.nan]), "NaN"),
        (lambda: from_samples(times[:-1], state=lambda t: np.ones((3, 2))), "3 unknowns"),
    ]:
        with pytest.raises(fm.InputError, match=message):
            call()
