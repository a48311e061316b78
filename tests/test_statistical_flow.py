"""A flow's statistics, regime and Lyapunov exponent."""

import numpy as np
import pytest
from mpi4py import MPI
from steppers import lorenz, runge_kutta

import fem_meanres as fm
from fem_meanres.baseflow.moments import Moments
from fem_meanres.baseflow.statistical import Gathering
from fem_meanres.casefile.formulas import SEED, Formula
from fem_meanres.casefile.noise import noise


def lag(drive, unit=1.0, tick=1.0):
    """dq/dt = −q + drive(t), beside a second variable in another unit that follows the first."""

    def rate(q, f, t):
        return np.array([drive(t / tick) - q[0], 2 * (unit * q[0] - q[1])]) / tick + f

    return fm.StepperSystem(runge_kutta(rate), [5.0, 0.0])


@pytest.mark.parametrize(("unit", "tick"), [(1, 1), (1e-7, 1e3), (1e6, 1e-4)])
@pytest.mark.parametrize(
    ("drive", "regime", "omegas", "variance"),
    [
        (lambda t: 2.0, "steady", [], 0),
        (lambda t: 2 + np.cos(2 * t) + np.cos(3 * t), "periodic", [1], 1 / 10 + 1 / 20),
        (
            lambda t: 2 + np.cos(t) + np.cos(2**0.5 * t),
            "quasi-periodic",
            [1, 2**0.5],
            1 / 4 + 1 / 6,
        ),
    ],
)
def test_a_driven_lag_in_any_units(drive, regime, omegas, variance, unit, tick):
    flow = fm.statistical_flow(lag(drive, unit, tick), 0.2 * tick)
    found = flow.statistics
    assert (found.regime, found.outcome, found.drifts) == (regime, "accuracy", False)
    assert np.multiply(found.frequencies, tick) == pytest.approx(omegas, rel=1e-3)
    assert flow.mean == pytest.approx([2, 2 * unit], rel=3e-3)
    assert found.variance[0] == pytest.approx(variance, rel=0.02, abs=1e-9)
    assert found.lyapunov * tick == pytest.approx(-1, rel=3e-3)
    assert found.transient < found.duration / 2 + tick
    assert found.transient > 0 or variance  # beside a swing, the first block's taper hides it
    area = np.trapezoid(found.spectra[:, 0], found.spectrum_omegas)
    assert area == pytest.approx(variance, rel=0.03, abs=1e-9)


def test_the_lorenz_system_is_chaotic():
    flow = fm.statistical_flow(lorenz(), 0.03, budget=300)
    found = flow.statistics
    assert (found.regime, found.outcome) == ("chaotic", "budget")
    assert abs(found.lyapunov - 0.906) < found.lyapunov_error < 0.15  # the usual published value
    assert flow.mean[2] == pytest.approx(23.55, abs=0.2)


def test_an_unstable_rest_is_left_for_the_cycle_around_it():
    def rate(q, f, t):
        return (0.1 - q @ q) * q + [-q[1], q[0]]

    flow = fm.statistical_flow(fm.StepperSystem(runge_kutta(rate), [0, 0]), 0.25)
    found = flow.statistics
    assert found.regime == "periodic" and found.frequencies == pytest.approx([1], rel=1e-3)
    assert found.variance == pytest.approx([0.05, 0.05], rel=0.02)
    assert abs(found.lyapunov) < 1e-3 and found.transient > 100


def test_a_slow_beat_is_not_taken_for_noise():
    found = fm.statistical_flow(lag(lambda t: np.cos(t) + np.cos(1.03 * t)), 0.4).statistics
    assert found.regime == "quasi-periodic"
    assert found.variance[0] == pytest.approx(1 / 4 + 0.5 / (1 + 1.03**2), rel=0.1)


def test_weak_chaos_is_not_taken_for_the_cycle_that_it_follows():
    def rossler(q, f, t):
        return np.array([-q[1] - q[2], q[0] + 0.2 * q[1], 0.2 + q[2] * (q[0] - 4.3)])

    system = fm.StepperSystem(runge_kutta(rossler), [1, 1, 0])
    assert fm.statistical_flow(system, 0.2).statistics.regime == "chaotic"


def test_a_noisy_drive_is_not_taken_for_chaos():
    table = noise(3, np.arange(8002) / 8)
    found = fm.statistical_flow(lag(lambda t: table[round(8 * t)]), 0.25, budget=1000).statistics
    assert (found.regime, found.drifts) == ("random", False)
    assert found.variance[0] == pytest.approx(0.6557, rel=0.2)  # ∫ exp(−t − t²/2) dt


@pytest.mark.parametrize(
    "drive", [lambda t: 0.01 * t + np.cos(t), lambda t: (1 + 0.005 * t) * np.cos(t)]
)
def test_a_drift_of_the_mean_or_of_the_swing_is_warned_of(drive, caplog):
    assert fm.statistical_flow(lag(drive), 0.25, budget=400).statistics.drifts
    assert "still drift" in caplog.text and "`budget`" in caplog.text


def test_a_restored_run_goes_on_as_if_it_had_never_stopped():
    system = lorenz(comm=MPI.COMM_SELF)
    whole, first, second = (Gathering(system, system.initial_state(), 0.03) for _ in range(3))
    first.until(0.01, 10)
    second.restore(first.saved())
    assert second.until(0.01, 20).mean == pytest.approx(whole.until(0.01, 20).mean, rel=1e-9)


def test_the_moments_of_any_run_fit_in_a_few_blocks():
    samples, moments = np.random.default_rng(0).normal(size=2000), Moments(2)
    while moments.samples + moments.length <= len(samples):
        block = samples[moments.samples :][: moments.length]
        moments.add(block.sum(keepdims=True), np.array([moments.ramp() @ block]))
    hat = np.r_[moments.ramp(), 1 - moments.ramp()] / moments.length
    assert len(moments.blocks) < 32
    assert moments.hats()[3] == pytest.approx(hat @ samples[3 * moments.length :][: len(hat)])


def test_noise_has_its_correlation_and_follows_its_seed_and_stream():
    x = np.arange(-20_000, 20_000) / 4
    first = noise(1, x)
    for shift in (0, 2, 4, 12):
        product = (first * np.roll(first, shift)).mean()
        assert product == pytest.approx(np.exp(-((shift / 4) ** 2) / 2), abs=0.05)
    assert max(abs((first * other).mean()) for other in (noise(2, x), noise(1, x, 1))) < 0.05
    assert Formula("noise(t/2, 3)", ["t"])(t=7, **{SEED: 1}) == noise(1, [0, 3.5], 3)[1]
    with pytest.raises(fm.InputError, match="gives nan"):
        Formula("noise(t, 0.5)", ["t"])(t=1)


@pytest.mark.parametrize(
    ("step", "error", "message"),
    [
        (lambda q, f, t, dt: q + np.random.default_rng().normal(), fm.InputError, "seed any noise"),
        (lambda q, f, t, dt: [1, 2], fm.InputError, "must return the new state"),
        (lambda q, f, t, dt: q if t < 1 else q * np.nan, fm.ConvergenceError, "NaN or infinity"),
    ],
)
def test_a_bad_stepper_is_named(step, error, message):
    with pytest.raises(error, match=message):
        fm.statistical_flow(fm.StepperSystem(step, [1.0]), 0.1)


def test_a_system_with_no_period_has_no_steady_state_to_find():
    for system in (lorenz(), fm.OdeSystem(lambda q, t: t - q, [0.0], periodic=False)):
        with pytest.raises(fm.InputError, match="statistical_flow"):
            fm.steady_state(system)
    with pytest.raises(fm.InputError, match="`budget` is a time"):
        fm.statistical_flow(lorenz(), 0.1, budget=5)
