"""Fitted models and closed loops."""

import control
import numpy as np
import pytest
import scipy.io
import scipy.linalg
import scipy.signal
from small_systems import error, random_matrices

import fem_meanres as fm

BAND = {"kinds": ["transfer"], "omegas": {"from": 0.05, "to": 4, "count": 80}}


def plant(seed, poles, inputs=2, outputs=2, unit=1.0):
    """Return A, B and C with these poles and their conjugates, in a random basis."""
    rng = np.random.default_rng(seed)
    blocks = [
        [[p.real, -p.imag], [p.imag, p.real]] if p.imag else [[p.real]] for p in map(complex, poles)
    ]
    A = scipy.linalg.block_diag(*blocks)
    T = np.eye(len(A)) + 0.3 * rng.standard_normal(A.shape)
    B, C = rng.standard_normal((len(A), inputs)), rng.standard_normal((outputs, len(A)))
    return (
        T @ A @ np.linalg.inv(T),
        B * unit ** np.arange(inputs),
        C / unit ** np.arange(outputs)[:, None],
    )


def analysed(A, B, C, folder, **keys):
    lin = fm.from_matrices(coefficients=[A], input=B, output=C)
    return fm.analyse(lin, folder, BAND | keys, report=False)


def worst(model, A, B, C, omegas):
    exact, found = (
        control.ss(*parts)(1j * omegas, squeeze=False)
        for parts in ((A, B, C, 0), (model.to_control(),))
    )
    return (
        abs(found - exact) / np.maximum(abs(exact), np.median(abs(exact), axis=2)[..., None])
    ).max()


@pytest.mark.parametrize(("seed", "unit"), [(0, 1.0), (1, 1e6), (2, 1.0)])
def test_a_fit_finds_the_order_and_keeps_the_unstable_poles(seed, unit, tmp_path):
    matrices = plant(seed, [0.1 + 1.02j, 0.2, -0.1 + 2j, -0.4 + 3j, -1], unit=unit)
    model = fm.fit_model(analysed(*matrices, tmp_path), 1e-3)
    poles = np.linalg.eigvals(model.A)
    assert np.sort_complex(poles[poles.real >= 0].round(6)).tolist() == [
        0.1 - 1.02j,
        0.1 + 1.02j,
        0.2,
    ]
    assert len(poles) == 8
    assert model.error < 1e-3
    assert worst(model, *matrices, np.linspace(0.05, 4, 1001)) < 1e-3


def test_the_order_grows_as_the_error_falls_and_no_pole_is_invented(tmp_path):
    size = 60  # a convected and diffused wave, which has no small model that is exact
    A = 20 * (np.eye(size, k=-1) - np.eye(size))
    B, C = 20 * np.eye(size)[:, :1], np.eye(size)[-1:]
    results, orders = analysed(A, B, C, tmp_path), []
    for goal in (0.1, 1e-2, 1e-4):
        model = fm.fit_model(results, goal)
        assert np.linalg.eigvals(model.A).real.max() < 0
        assert model.error <= goal
        assert worst(model, A, B, C, np.linspace(0.05, 4, 1001)) < 1.3 * goal
        orders.append(len(model.A))
    assert orders[0] < orders[1] < orders[2] < size / 3


def test_a_missing_pole_or_verdict_is_not_papered_over(tmp_path):
    matrices = plant(0, [0.05 + 1.02j, -1], 1, 1)
    results = analysed(
        *matrices, tmp_path, stability=False, omegas={"from": 0.5, "to": 2, "count": 16}
    )
    with pytest.raises(fm.InputError, match="do not say whether"):
        fm.fit_model(results)
    with pytest.raises(fm.ConvergenceError, match="no unstable pole is missing"):
        fm.fit_model(results, 1e-3, poles=[])
    assert len(fm.fit_model(results, 1e-3, poles=[0.05 - 1.02j]).A) == 3


def test_a_limit_cycles_model_has_the_neutral_poles_that_show(tmp_path):
    def rate(q, t):
        change = (0.3 + 2j - (1 + 0.5j) * abs(complex(*q)) ** 2) * complex(*q)
        return change.real, change.imag

    system = fm.OdeSystem(rate, [0.0, 0.0])
    flow = fm.limit_cycle(system, fm.steady_state(system), 2)
    keys = {"kinds": ["transfer"], "omega_ratios": {"from": 0.2, "to": 1.8}, "harmonics": 2}
    devices = {"actuators": {"x": [1, 0]}, "sensors": {"y": [0, 1]}}
    model = fm.fit_model(
        fm.analyse(system, tmp_path, keys, flow=flow, report=False, **devices), 1e-3
    )
    expected = [-0.6 - 1.85j, -0.6 + 1.85j, -1.85j, 1.85j]
    assert np.sort_complex(np.linalg.eigvals(model.A).round(3)) == pytest.approx(expected, abs=2e-3)


def test_a_statistical_flows_verdict_is_not_that_of_its_mean_flow(tmp_path):
    """The drive holds the flow stable, although it swings about a mean that is unstable."""
    system = fm.OdeSystem(lambda q, t: q - q**3 + 6 * np.cos(np.pi * t), [0.0], periodic=False)
    flow = fm.statistical_flow(system, 0.05, budget=80)
    keys = {"omegas": {"from": 0.5, "to": 4, "count": 8}, "window": 4, "budget": 100}
    keys |= {"kinds": ["transfer", "eigenvalues"], "errors": False}
    results = fm.analyse(system, tmp_path, keys, flow=flow, report=False)
    assert results.summary["stability"] == "stable"
    assert fm.fit_model(results, 1e-3, model="mean-flow").A.item() == pytest.approx(1, abs=0.01)
    results.summary["analyses"].pop()
    with pytest.raises(fm.InputError, match='with the kind "eigenvalues"'):
        fm.fit_model(results, model="mean-flow")
    results.summary["stability"] = "unknown"
    with pytest.raises(fm.InputError, match="March the flow for longer"):
        fm.fit_model(results)


def test_a_periodic_systems_model_is_saved_for_matlab(tmp_path):
    matrices = random_matrices(0, inputs=2, outputs=2)
    results = fm.analyse(
        matrices.linearisation(),
        tmp_path,
        BAND | {"omegas": {"from": 0.1, "to": 3, "count": 24}},
        report=False,
    )
    model = fm.fit_model(results, 0.02, sensors="y2")
    saved = scipy.io.loadmat(model.save(tmp_path / "model.mat"), simplify_cells=True)
    assert (saved["format_version"], list(saved["actuators"]), saved["error"]) == (
        1,
        ["u1", "u2"],
        model.error,
    )
    found = (
        saved["C"] @ np.linalg.solve(1.3j * np.eye(len(saved["A"])) - saved["A"], saved["B"])
        + saved["D"]
    )
    assert error(found, matrices.resolvent(1.3j, 10)[1]) < 0.03


def closed(controller, dt, **options):
    system = fm.OdeSystem(lambda q, t: [q[1], 0.2 * q[1] - q[0]], [0.0, 0.0])
    devices = {"actuators": {"push": [0, 1]}, "sensors": {"place": [1, 0]}}
    return fm.simulate(
        system, np.array([1.0, 0]), dt, round(4 / dt), controller, **devices | options
    )


@pytest.mark.parametrize(
    "controller",
    [control.ss(-3, 1, 5, -2), control.tf([-2, -1], [1, 3]), scipy.signal.lti([-2, -1], [1, 3])],
    ids=["state space", "transfer function", "scipy"],
)
def test_a_closed_loop_converges_at_second_order(controller):
    exact = scipy.linalg.expm(4 * np.array([[0, 1, 0], [-3, 0.2, 5], [1, 0, -3]]))[:2, 0]
    coarse, fine = (error(closed(controller, dt).state, exact) for dt in (0.04, 0.02))
    assert coarse / fine == pytest.approx(4, rel=0.15)
    assert fine < 5e-3


def test_a_function_is_called_once_a_step_with_what_is_left_of_the_reference():
    calls = []
    run = closed(lambda t, y: calls.append((t, y[0])) or -y, 0.01, reference=0.5)
    times, seen = np.transpose(calls)
    assert times.tolist() == run.times.tolist()
    assert seen == pytest.approx(run.outputs[:, 0] - 0.5, abs=1e-3)
    assert run.inputs[:, 0].tolist() == (-seen).tolist()


@pytest.mark.parametrize(
    ("controller", "message"),
    [
        (lambda t, y: [1, 2], "a real number for each"),
        (lambda t, y: None, "a real number for each"),
        (control.ss(0.5, 1, 1, 0, 0.1), "discrete time"),
        (control.ss(-1, [[1, 1]], 1, [[0, 0]]), "has 2 inputs"),
        (3.0, "must be a function"),
        (control.tf([1, 1], [1]), "roll-off"),
    ],
)
def test_a_controller_that_does_not_fit_is_refused(controller, message):
    with pytest.raises(fm.InputError, match=message):
        closed(controller, 0.1)


def test_a_controllers_signals_go_by_their_names():
    devices = {"sensors": {"x": [1, 0], "v": [0, 1]}}
    by_place = closed(control.ss([], [], [], [[-1, -2]]), 0.1, **devices)
    by_name = closed(control.ss([], [], [], [[-2, -1]], inputs=["v", "x"]), 0.1, **devices)
    assert by_name.inputs.tolist() == by_place.inputs.tolist()


@pytest.mark.parametrize(
    ("poles", "omegas"),
    [([-1e-3 + 1j], {"from": 0.1, "to": 30}), ([-1e-3, -1, -100], np.logspace(-4, 3, 60).tolist())],
)
def test_a_fit_takes_a_light_damping_and_many_decades(poles, omegas, tmp_path):
    A, B, C = plant(0, poles, 1, 1)
    model = fm.fit_model(analysed(A, B, C, tmp_path, omegas=omegas), 1e-7)
    assert np.sort_complex(np.linalg.eigvals(model.A)) == pytest.approx(
        np.sort_complex(np.linalg.eigvals(A)), rel=1e-4
    )


def test_a_double_pole_is_kept_twice(tmp_path):
    results = analysed(
        0.2 * np.eye(2), np.eye(2), np.eye(2), tmp_path, kinds=["transfer", "eigenvalues"]
    )
    for poles in (None, [0.2, 0.2]):
        assert np.linalg.eigvals(fm.fit_model(results, 1e-6, poles=poles).A) == pytest.approx(
            [0.2, 0.2]
        )


def test_a_pole_in_the_band_fails_alone_and_can_be_given_to_the_fit(tmp_path):
    integrator = np.array([[0, 1], [0, -1.0]]), np.eye(2)[:, 1:], np.eye(2)[:1]
    with pytest.raises(fm.ConvergenceError, match="1 of the analyses failed"):
        analysed(*integrator, tmp_path, omegas={"from": 0, "to": 3})
    with pytest.raises(fm.InputError, match="for an integrator"):
        fm.fit_model(fm.load(tmp_path))
    assert len(fm.fit_model(fm.load(tmp_path), 1e-4, poles=[0]).A) == 2


def test_a_fit_sees_through_noise_and_gives_up_within_it(tmp_path):
    matrices, rng = plant(0, [-0.1 + 2j, -1], 2, 2), np.random.default_rng(0)
    results = analysed(*matrices, tmp_path)
    for value in (value for entry in results.summary["analyses"] for value in entry["values"]):
        value["value"] = list(value["value"] * (1 + 3e-3 * rng.standard_normal(2)))
    model = fm.fit_model(results, 0.02)
    assert len(model.A) == 3
    assert worst(model, *matrices, np.linspace(0.05, 4, 200)) < 3e-3
    with pytest.raises(fm.ConvergenceError, match="No model came within"):
        fm.fit_model(results, 1e-3)
