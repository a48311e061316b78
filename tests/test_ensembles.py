"""The mean response of a statistical flow, against closed forms and the Hill operator."""

import csv
import logging

import numpy as np
import pytest
from actuated import PULSED, channel
from scipy import sparse
from steppers import closed_form, lorenz, of_discrete_steps, randomly_damped, runge_kutta

import fem_meanres as fm
from fem_meanres.casefile.loading import read_case
from fem_meanres.casefile.writing import toml_text
from fem_meanres.ensembles.averages import gains_of, transfers_of
from fem_meanres.ensembles.batches import Batches
from fem_meanres.ensembles.experiment import combs_of


def transfers(results, model="mean"):
    rows = results.frame("transfer").query("model == @model")
    return (rows["real"] + 1j * rows["imag"]).to_numpy(), rows["error"].to_numpy()


def test_the_randomly_damped_oscillator_has_its_closed_form(tmp_path):
    omegas, system = [0, 1.5], randomly_damped(0, 0.2)
    flow = fm.statistical_flow(system, 0.2, budget=100)
    analysis = {"kinds": ["mean", "transfer"], "omegas": omegas, "accuracy": 0.05, "window": 40}
    results = fm.analyse(system, tmp_path, analysis, flow=flow, report=False)
    exact, (found, errors) = np.array([closed_form(omega) for omega in omegas]), transfers(results)
    assert (abs(found / exact - 1) < errors).all() and errors.max() < 0.08
    assert abs(found[0] - 1) > 2 * errors[0]  # which the mean damping alone would give
    assert results.curve("mean")[1] == pytest.approx(abs(exact), rel=errors.max())
    assert all(0 < row["sampling"] < row["total"] for row in results.errors)


def coverage(seeds, folder):
    """Count the seeds whose intervals hold the truth, for the gain and the transfer function."""
    dt, omega = 0.5, 0.5
    exact, covered = of_discrete_steps(omega, dt), np.zeros(2, int)
    analysis = {"kinds": ["mean", "transfer"], "omegas": [omega], "window": 24, "budget": 450}
    for seed in range(seeds):
        system = randomly_damped(seed, dt)
        flow, out = fm.statistical_flow(system, dt, budget=130), folder / str(seed)
        results = fm.analyse(system, out, analysis | {"seed": seed}, flow=flow, report=False)
        gain, (value,) = results.gain("mean"), results.entry("transfer")["values"]
        H = complex(*value["value"])
        covered += [
            abs(abs(exact) / gain - 1) <= results.errors[0]["sampling"],
            abs(exact / H - 1) <= value["bars"]["sampling"],
        ]
    return covered


def test_the_intervals_cover_the_truth_95_times_in_100(tmp_path):
    covered = coverage(100, tmp_path)
    assert ((covered >= 89) & (covered <= 99)).all(), covered


def batches_of(samples):
    batches = Batches()
    for sample in samples:
        both = np.array([sample, sample])[:, :, None]
        batches.add(both, both)
    return batches


@pytest.mark.parametrize("windows", [8, 27])
def test_noise_does_not_raise_the_largest_gain(windows):
    random, weight = np.random.default_rng(windows), sparse.eye_array(60)
    truth = np.eye(60, 4) * [1, 0.9, 0.6, 0.2]
    plain, corrected, covered = [], [], np.zeros(2)
    for _ in range(200):
        samples = truth + 0.07 * windows**0.5 * random.normal(size=(windows, 60, 4, 2)) @ [1, 1j]
        batches = batches_of(samples)
        found, values = gains_of(batches, Batches(), weight, 0, 1), transfers_of(batches, Batches())
        plain.append(np.linalg.norm(samples.mean(axis=0), 2))
        corrected.append(gain := found.by_dimension[-1][0])
        discs = abs(values.values[0] - truth) <= (values.errors.sampling * values.sizes)[0]
        covered += abs(1 / gain - 1) <= found.errors.sampling[0], discs.mean()
    assert np.mean(plain) > 1.25 and np.mean(corrected) == pytest.approx(1, abs=0.025)
    assert covered[0] / 200 > 0.92 and covered[1] / 200 == pytest.approx(0.95, abs=0.015)
    assert len(batches.counts) <= 16 and batches.windows == windows


def test_a_gain_that_is_lost_in_noise_is_given_as_a_bound():
    samples = np.random.default_rng(0).normal(size=(8, 50, 1)) + 0j
    found = gains_of(batches_of(samples), Batches(), sparse.eye_array(50), 0, 1)
    assert found.is_bounded_only[0] and found.errors.sampling[0] == pytest.approx(1)


def test_the_lorenz_systems_mean_height_follows_rho(tmp_path):
    flow = fm.statistical_flow(system := lorenz(), 0.04, budget=100)
    analysis = {"kinds": ["transfer"], "omegas": [0.01], "window": 16, "budget": 800}
    results = fm.analyse(system, tmp_path, analysis, flow=flow, report=False)
    (H,), (error,) = transfers(results)
    assert abs(H - 1) < 0.1 and abs(H - 1) < error < 0.3
    assert results.summary["stability"] == "unstable"
    assert results.summary["ensemble"]["outcome"] == "budget"
    assert results.entry("transfer")["values"][0]["bars"].keys() == {
        "sampling",
        "window",
        "amplitude",
    }


def test_the_bias_of_a_finite_amplitude_and_of_a_short_window_is_reported(tmp_path):
    system = fm.StepperSystem(runge_kutta(lambda q, f, t: 2 - q - q**3 + f), [1.0])
    flow, exact = fm.statistical_flow(system, 0.1), 1 / (4 + 1j)
    for name, keys in (("amplitude", {"amplitude": 10, "window": 25}), ("window", {"window": 3.2})):
        analysis = {"kinds": ["transfer"], "omegas": [1], "accuracy": 1e-4, "budget": 400} | keys
        results = fm.analyse(system, tmp_path / name, analysis, flow=flow, report=False)
        (value,) = results.entry("transfer")["values"]
        error, bar = abs(complex(*value["value"]) / exact - 1), value["bars"][name]
        assert 1e-4 < error < bar == max(value["bars"].values())
        assert name == "window" or bar == pytest.approx(3 * error, rel=0.2)  # as it is cubic
        assert f"analysis.{name}" in " ".join(results.summary["warnings"])


def test_an_ode_that_is_told_nothing_of_its_period_agrees_with_the_hill_operator(tmp_path):
    def rate(q, t):
        return q[1], 3 * np.cos(2.3 * t) - q[1] - (1 + np.cos(2.3 * t)) * q[0] - 0.3 * q[0] ** 3

    analysis = {"kinds": ["mean-flow", "mean"], "omegas": [1.15], "accuracy": 0.02}
    periodic, free = (
        fm.OdeSystem(rate, [0, 0], **k) for k in ({"omega": 2.3}, {"periodic": False})
    )
    orbit = fm.harmonic_balance(periodic, fm.steady_state(periodic), 8)
    hill = fm.analyse(periodic, tmp_path / "hill", analysis, flow=orbit, report=False)
    flow = fm.statistical_flow(free, 0.1, accuracy=0.03)
    found = fm.analyse(free, tmp_path / "free", analysis, flow=flow, report=False)
    assert found.gain("mean") == pytest.approx(hill.gain("mean"), rel=0.02)
    assert found.gain("mean-flow") == pytest.approx(
        hill.gain("mean-flow"), found.error("mean-flow")
    )
    assert hill.gain("mean") > 1.1 * hill.gain("mean-flow")
    assert found.summary["ensemble"]["outcome"] == "accuracy"


def test_a_finished_run_is_extended_and_not_repeated(tmp_path):
    calls, system = [], randomly_damped(1, 0.5)
    step, system._step = system._step, lambda *arguments: calls.append(1) or step(*arguments)
    flow, found = fm.statistical_flow(system, 0.5, budget=130), []
    for folder, budget in (("a", 300), ("a", 600), ("b", 600)):
        calls.clear()
        analysis = {"kinds": ["mean"], "omegas": [0.5], "window": 24, "budget": budget}
        results = fm.analyse(system, tmp_path / folder, analysis, flow=flow, report=False)
        found.append((results.gain("mean"), len(calls)))
    assert found[1][0] == found[2][0] != found[0][0] and found[1][1] < 0.6 * found[2][1]


def test_windows_that_fell_in_the_transient_are_dropped_when_the_flow_is_extended(tmp_path):
    def rate(q, f, t):  # its damping goes from 1 to 3
        return 1 + np.cos(3 * t) - (2 + np.tanh((t - 150) / 30)) * q + f

    system = fm.StepperSystem(runge_kutta(rate), [1.0])
    analysis = {"kinds": ["transfer"], "omegas": [0], "window": 8, "budget": 100}
    for budget in (60, 600):
        flow = fm.statistical_flow(system, 0.2, budget=budget)
        results = fm.analyse(system, tmp_path, analysis, flow=flow, report=False)
    assert transfers(results)[0] == pytest.approx(1 / 3, rel=0.01)


@pytest.mark.parametrize("slow", [2e-2, 2e-4])
def test_the_bar_covers_a_response_that_outlasts_the_window(slow, tmp_path):
    def rate(q, f, t):
        return np.array([np.cos(3 * t) - q[0] + f[0], slow * (1 - q[1] + f[1])])

    system = fm.StepperSystem(runge_kutta(rate), [0, 1], input=[1, 1], output=[[1, 1]])
    analysis = {"kinds": ["transfer"], "omegas": [0], "budget": 700}
    flow = fm.statistical_flow(system, 0.2)
    results = fm.analyse(system, tmp_path, analysis, flow=flow, report=False)
    (value,), (bar,) = transfers(results)
    assert 0.1 < abs(2 / value - 1) < 1.01 * bar
    assert results.summary["ensemble"]["outcome"] == "budget"


def test_frequencies_that_would_leak_into_each_other_get_members_of_their_own():
    assert combs_of(np.array([0.5, 0.55, 1, 1.5, 2.2]), [1], 0.1).tolist() == [0, 1, 0, 2, 0]


# Flows

STATISTICAL = {"base_flow.method": "statistical", "base_flow.time_step": 0.07}
BOTH = {"analysis.kinds": ["mean-flow", "projection", "transfer"], "analysis.dimension": 2}


def pulsed():
    """The channel, with its drive written as a formula in t."""
    case = channel(cells=(4, 2))
    case["boundaries"]["left"]["velocity"][0] += "*(1 + 0.6*cos(3*t))"
    return case


def test_a_pulsed_channel_agrees_with_the_hill_operator(tmp_path, caplog):
    harmonics = {"analysis.harmonics": 4}
    hill = fm.run(channel(cells=(4, 2)), tmp_path / "hill", PULSED | BOTH | harmonics, report=False)
    settings = {"analysis.accuracy": 0.03, "analysis.window": 8.4, "analysis.errors": True}
    settings |= STATISTICAL | BOTH | {"analysis.probes": [[1, 0.5]]}
    with caplog.at_level(logging.INFO):
        found = fm.run(pulsed(), tmp_path / "free", settings)
    assert "looks periodic, with ω = 3." in caplog.text and "met the accuracy" in caplog.text
    assert found.gain("projection") == pytest.approx(hill.gain("projection"), rel=0.01)
    assert transfers(found)[0] == pytest.approx(transfers(hill)[0], rel=0.015)
    assert transfers(hill, "mean-flow")[0] != pytest.approx(transfers(hill)[0], rel=0.04)
    assert found.summary["stability"] == "stable"

    swing = (
        hill.base_flow()["harmonic1_momentum_real"]
        + 1j * hill.base_flow()["harmonic1_momentum_imag"]
    )
    variance = found.base_flow()["variance_momentum"]
    assert variance == pytest.approx(2 * abs(swing) ** 2, abs=0.02 * variance.max())
    spectrum = found.frame("flow_spectra").query("quantity == 'momentum_x'")
    assert spectrum["omega"][spectrum["density"].idxmax()] == pytest.approx(3, abs=0.2)
    (probe,) = found.summary["base_flow"]["probes"]
    node = np.linalg.norm(found.base_flow().points[:, :2] - [1, 0.5], axis=1).argmin()
    assert probe["variance_momentum_x"] == pytest.approx(variance[node, 0], rel=0.02)
    with (found.folder / "errors.csv").open() as file:
        assert all(float(row["sampling"]) > 0 for row in csv.DictReader(file))
    assert "Lyapunov" in (found.folder / "report.html").read_text()


def test_a_noisy_case_follows_its_seed_resumes_and_shares_its_members(tmp_path, launch):
    case = channel(cells=(4, 2))
    case["boundaries"]["left"]["velocity"][0] += "*(1 + 0.3*noise(2*t))"
    case["base_flow"] = {"method": "statistical", "time_step": 0.07, "budget": 18}
    case["analysis"] |= {"window": 2.3, "budget": 29, "accuracy": 1e-4}
    (path := tmp_path / "noisy.toml").write_text(toml_text(case))
    first = fm.run(path, tmp_path / "a", report=False)
    more = {"analysis.budget": 35}
    alone = fm.run(path, tmp_path / "b", more, report=False)
    script = f"import sys, fem_meanres as fm; fm.run(*sys.argv[1:], {more}, report=False)"
    done = launch(2, "-c", script, path, first.folder)
    assert done.returncode == 0, done.stderr
    shared = fm.load(first.folder)
    assert shared.summary["ensemble"]["windows"] > first.summary["ensemble"]["windows"]
    assert transfers(shared)[0] == pytest.approx(transfers(alone)[0], rel=1e-5)
    other = fm.solve(path, {"base_flow.seed": 1}).flow
    assert abs(other.mean - fm.solve(path, out=alone.folder).flow.mean).max() > 1e-3


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"base_flow.time_step": None}, "needs base_flow.time_step"),
        ({"base_flow.budget": 1}, "at least 256 time steps"),
        ({"analysis.kinds": ["floquet"]}, "which need a period"),
        ({"analysis.kinds": ["sensitivity"]}, "sensitivity"),
        ({"analysis.omegas": {"from": 1, "to": 2}}, "give the range a `count`"),
        ({"analysis.omega_ratios": [1]}, "use analysis.omegas"),
        ({"analysis.window": 0.1}, "at least 32 time steps"),
        ({"analysis.window": 10, "analysis.budget": 90}, "at least 8 windows"),
        ({"analysis.window": 10, "analysis.discount": 5}, "round-off. Shorten analysis.window"),
        ({"mesh.adapt": True}, "cannot refine"),
    ],
)
def test_what_a_statistical_flow_cannot_have_is_refused(settings, message):
    with pytest.raises(fm.InputError, match=message):
        read_case(pulsed(), STATISTICAL | settings)


def test_a_stepper_with_no_jacobian_has_no_mean_flow_operator(tmp_path):
    flow = fm.statistical_flow(system := randomly_damped(0, 0.5), 0.5, budget=130)
    with pytest.raises(fm.InputError, match="`jacobian`"):
        fm.analyse(system, tmp_path, {"omegas": [1]}, flow=flow)
    deaf = fm.StepperSystem(lambda q, force, t, dt: q / 2 + 1, [1.0])
    with pytest.raises(fm.InputError, match="applies its `force`"):
        analysis = {"kinds": ["mean"], "omegas": [1]}
        fm.analyse(deaf, tmp_path, analysis, flow=fm.statistical_flow(deaf, 0.1))
