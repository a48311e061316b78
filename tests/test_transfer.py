"""Transfer functions, against dense algebra, closed forms and the nonlinear flow."""

import csv
import json

import numpy as np
import pytest
import scipy.interpolate
import scipy.linalg
from actuated import PULSED, channel
from rectangles import AXIS, OUTFLOW, WALL, case_on, inlet, rectangle
from small_systems import error, random_matrices

import fem_meanres as fm


def steady_transfer(case, omega):
    lin = fm.solve(case).linearise()
    return fm.transfer_function(fm.MeanFlowResolvent(lin, omega))


@pytest.mark.parametrize("real", [True, False])
@pytest.mark.parametrize(("inputs", "outputs"), [(2, 5), (4, 1)])
def test_the_cheaper_route_gives_every_sideband(inputs, outputs, real):
    model = random_matrices(1, inputs=inputs, outputs=outputs, real=real, constraints=1)
    for sideband in (0, -2):
        resolvent = fm.MeanResolvent(model.linearisation(), 0.7, 3, discount=0.1, tolerance=1e-11)
        found = fm.transfer_function(resolvent, sideband)
        assert error(found, model.resolvent(0.1 + 0.7j, 3, sideband)) < 1e-9
        assert resolvent.effort.solves == min(inputs, outputs)


@pytest.mark.parametrize("seed", range(4))
def test_the_window_meets_the_accuracy_and_the_bar_holds(seed, tmp_path):
    model = random_matrices(seed, inputs=2, outputs=3, strength=1.2)
    exact = model.resolvent(0.9j, 30)
    for harmonics, most in (("auto", 1e-3), (2, np.inf)):
        keys = {"kinds": ["transfer"], "omegas": [0.9], "accuracy": 1e-3, "harmonics": harmonics}
        results = fm.analyse(model.linearisation(), tmp_path, keys, report=False)
        rows = results.frame("transfer").query("model == 'mean'")
        found = (rows.real + 1j * rows.imag).to_numpy()
        assert (abs(found - exact.ravel()) <= rows.error * abs(found)).all()
        assert 0 < rows.error.min() < rows.error.median() < most


def test_a_band_follows_the_phase_of_a_delay(tmp_path):
    # A chain of all-pass cells: |H| is that of one lag alone, while the phase turns and turns.
    size = 13
    J = -np.eye(size) + np.tril(2.0 * (-1.0) ** np.add.outer(range(size), range(1, size + 1)), -1)
    J[1:, 0] /= 2
    b, c = np.eye(size)[0], np.r_[J[-1, :-1] * -1, 2]

    def exact(omegas):
        return np.array([c @ np.linalg.solve(1j * w * np.eye(size) - J, b) for w in omegas])

    keys = {"kinds": ["transfer"], "omegas": {"from": 0.01, "to": 2}, "accuracy": 1e-3}
    lin = fm.from_matrices(coefficients=[J])
    results = fm.analyse(lin, tmp_path, keys, actuators={"in": b}, sensors={"out": c}, report=False)
    omegas, values = results.transfer()
    assert error(values, exact(omegas)) < 1e-10
    slopes = [complex(*entry["values"][0]["slope"]) for entry in results.summary["analyses"]]
    assert error(np.array(slopes), (exact(omegas + 1e-6) - exact(omegas - 1e-6)) / 2e-6) < 1e-7
    fine = np.linspace(0.01, 2, 500)
    phase = np.interp(omegas, fine, np.unwrap(np.angle(exact(fine))))
    assert np.ptp(phase) > 20
    between = scipy.interpolate.CubicHermiteSpline(
        omegas, np.log(abs(values)) + 1j * phase, slopes / values
    )
    assert abs(np.exp(between(fine)) / exact(fine) - 1).max() < 3e-3


def test_an_oscillating_wall_gives_stokes_layer_and_its_force():
    length, omega, nu = 21e4, 20.0, 0.1
    mesh = rectangle(21, 24, (0, length, 0, 1), patch=tuple(range(4, 17)))
    case = case_on(mesh, OUTFLOW, OUTFLOW, WALL, WALL) | {"elements": {"grad_div": 0}}
    case["boundaries"]["patch"] = WALL
    case["actuators"] = {"wall": {"boundary": ["bottom", "patch"], "velocity": [1, 0]}}
    middle = length / 2
    case["sensors"] = {
        "speed": {"point": [middle, 0.11], "quantity": "velocity_x"},
        "spin": {"point": [middle, 0.0088], "quantity": "vorticity"},
        "flux": {"region": [middle - 10, middle + 10, 0, 1], "quantity": "momentum_x"},
        "force": {"boundary": "patch", "quantity": "force_x"},
        "moment": {"boundary": "patch", "quantity": "moment", "centre": [middle, 1e4]},
        "shear": {"boundary": ["bottom", "patch"], "quantity": "shear", "region": [6e4, 9e4, 0, 1]},
    }
    k = np.sqrt(1j * omega / nu)
    exact = (
        np.exp(-0.11 * k),
        k * np.exp(-0.0088 * k),
        1 / k,
        -nu * k * 13e4,
        -nu * k * 13e8,
        -nu * k,
    )
    misses = abs(steady_transfer(case, omega)[:, 0] / exact - 1)
    assert (misses < [3e-3, 3e-3, 1e-3, 3e-3, 3e-3, 3e-2]).all(), misses


def test_a_pipes_steady_gains_are_poiseuilles():
    case = case_on(rectangle(12, 2, (0, 6, 0, 1)), inlet(0, 0), OUTFLOW, AXIS, WALL)
    case["flow"]["geometry"] = "axisymmetric"
    case["actuators"] = {"pump": {"boundary": "left", "velocity": ["1 - r^2", 0]}}
    case["sensors"] = {
        "axis": {"point": [2, 0], "quantity": "Velocity Z"},
        "bulk": {"region": "front", "quantity": "velocity_z"},
        "drag": {"boundary": "top", "quantity": "force_z"},
        "inlet": {"boundary": "left", "quantity": "force_z"},
    }
    axis, bulk, drag, thrust = steady_transfer(case, 0.0)[:, 0]
    assert (axis, bulk) == pytest.approx((1, 0.5), rel=1e-4)
    assert drag == pytest.approx(
        2 * np.pi * 6 * 0.2, rel=0.04
    )  # the open end is not quite parallel
    assert drag + thrust == pytest.approx(0, abs=1e-6)


@pytest.mark.parametrize("mach", [0, 0.4])
def test_it_is_the_nonlinear_flows_response_averaged_over_phase(mach):
    solution, steps, size = fm.solve(channel(mach), PULSED), 80, 1e-4
    lin, omega = solution.linearise(5), PULSED["inflow.omega"]
    # Each actuator has its own frequency, and no sideband of one falls on another's.
    count = len(lin.devices.actuators)
    periods = 2 * count + 1
    forced = omega * (1 + np.arange(count)) / periods
    run = fm.simulate(
        solution.system,
        solution.flow.at(0),
        2 * np.pi / omega / steps,
        (periods + 3) * steps,
        lambda t, _: size * np.cos(forced * t),
        tolerance=1e-7,
    )
    times, outputs = run.times[3 * steps :], run.outputs[3 * steps :]
    misses_of_mean_flow = []
    for j, frequency in enumerate(forced):
        resolvent = fm.MeanResolvent(lin, frequency, 5)
        for sideband, allowed in ((1, 0.03), (0, 0.01)):
            marched = (
                np.exp(-1j * (frequency + sideband * omega) * times)
                @ outputs
                * 2
                / size
                / len(times)
            )
            predicted = fm.transfer_function(resolvent, sideband)[:, j]
            assert abs(marched / predicted - 1).max() < allowed
        about_mean = fm.transfer_function(fm.MeanFlowResolvent(lin, frequency))[:, j]
        misses_of_mean_flow.append(abs(marched / about_mean - 1).max())
    assert max(misses_of_mean_flow) > 0.03


@pytest.fixture(scope="module")
def with_bars(tmp_path_factory):
    folder = tmp_path_factory.mktemp("transfer")
    case = channel(cells=(12, 6), sponge={})
    case["sensors"]["=lift $x$ <b>"] = {"boundary": "top", "quantity": "force_y"}
    return case, fm.run(case, folder, PULSED | {"analysis.errors": True})


def test_the_bars_cover_the_error_of_the_mesh(with_bars, tmp_path):
    case, coarse = with_bars
    finer = case | {"mesh": channel(cells=(36, 18))["mesh"]}
    fine = fm.run(finer, tmp_path, PULSED | {"analysis.harmonics": 3}, report=False).frame(
        "transfer"
    )
    rows = coarse.frame("transfer")
    found, exact = (frame.real + 1j * frame.imag for frame in (rows, fine))
    covered = rows.error / abs(exact / found - 1)
    assert covered.min() > 0.8
    assert covered.median() < 4


def test_the_table_and_the_page_keep_a_name_as_text(with_bars):
    results = with_bars[1]
    with (results.folder / "transfer.csv").open(encoding="utf-8") as file:
        rows = list(csv.DictReader(file))
    assert ",".join(rows[0]) == "model,actuator,sensor,omega,omega_ratio,real,imag,error"
    assert {row["model"] for row in rows} == {"mean-flow", "mean"}
    assert {row["sensor"] for row in rows} == {"probe", "drag", "'=lift $x$ <b>"}
    assert len(rows) == 2 * 2 * 3
    page = (results.folder / "report.html").read_text(encoding="utf-8")
    assert "figures/transfer.png" in page
    assert "$x$ <b>" not in page
    with pytest.raises(fm.InputError, match="`actuator` must be one of"):
        results.transfer(sensor="probe")


def test_another_sensor_keeps_the_gains_and_the_base_flow(tmp_path):
    case, settings = channel(), {"analysis.kinds": ["mean-flow", "transfer"]}
    before = fm.run(case, tmp_path, settings, report=False)
    settings["sensors.more"] = {"point": [1, 0.5], "quantity": "pressure"}
    after = fm.run(case, tmp_path, settings, report=False)
    assert after.entry("mean-flow") == before.entry("mean-flow")
    assert len(after.frame("transfer")) == 2 * 3


def test_two_ranks_give_the_same_and_a_run_resumes(with_bars, launch, contents, tmp_path, caplog):
    case, alone = with_bars
    settings = PULSED | {"analysis.errors": True, "analysis.kinds": ["transfer", "sensitivity"]}
    script = "import fem_meanres as fm, json, sys; fm.run(*json.loads(sys.argv[1]), report=False)"
    done = launch(
        2,
        "-c",
        script,
        json.dumps([case, str(tmp_path), settings | {"solver.ranks_per_frequency": 2}]),
    )
    assert done.returncode == 0, done.stderr
    shared = fm.load(tmp_path)
    for column, tolerance in (("real", 1e-6), ("imag", 1e-6), ("error", 2e-2)):
        expected = alone.frame("transfer")[column].to_numpy()
        assert shared.frame("transfer")[column].to_numpy() == pytest.approx(expected, rel=tolerance)
    stored = contents(tmp_path / "data")
    assert (
        fm.run(case, tmp_path, settings, report=False)
        .frame("transfer")
        .equals(shared.frame("transfer"))
    )
    assert contents(tmp_path / "data") == stored
    caplog.set_level("INFO", "fem_meanres")
    again = fm.run(case, tmp_path / "alone", settings | {"analysis.errors": False}, report=False)
    assert "transfer |H| from " in caplog.text  # a line of progress names its number
    derivatives = (each.frame("sensitivity").real.to_numpy() for each in (shared, again))
    assert next(derivatives) == pytest.approx(next(derivatives), rel=1e-3)


@pytest.mark.parametrize("mach", [0, 0.4])
def test_the_best_forcing_of_an_inlet_is_the_best_of_its_actuators(mach):
    # Three cells have five free nodes, and these shapes take any values there.
    shapes = [f"y^{k}*(1 - y)" for k in range(1, 6)]
    case = channel(mach, input={"boundary": "left", "components": ["x"]})
    case["boundaries"]["left"].pop("temperature", None)
    case["actuators"] |= {s: {"boundary": "left", "velocity": [s, 0]} for s in shapes}
    solution = fm.solve(case)
    lin = solution.linearise()
    resolvent = fm.MeanFlowResolvent(lin, 1.2)
    states = resolvent.invert(lin.devices.input[0][:, -5:], False)

    y = np.linspace(0, 1, 7)
    values = np.column_stack([y**k * (1 - y) for k in range(1, 6)])
    edge = (
        np.array([[4, 2, -1], [2, 16, 2], [-1, 2, 4]]) / 90
    )  # the mass matrix of a third of a side
    norm = sum(values[j : j + 3].T @ edge @ values[j : j + 3] for j in (0, 2, 4))
    squares = scipy.linalg.eigvalsh(states.conj().T @ resolvent.weigh_output(states), norm)
    assert fm.svd(resolvent, 2).gains == pytest.approx(np.sqrt(squares[:-3:-1]), rel=1e-6)


def test_the_bar_of_a_boundarys_gain_covers_its_error(tmp_path):
    settings = {"analysis.kinds": ["mean-flow"], "input.boundary": "bottom"}
    case = channel(cells=(12, 6))
    coarse = fm.run(case, tmp_path, settings | {"analysis.errors": True}, report=False)
    assert any("ignore [actuators]" in warning for warning in coarse.summary["warnings"])
    fine = fm.run(channel(cells=(60, 30)), tmp_path, settings, report=False)
    assert (
        0.8
        < coarse.error("mean-flow") / abs(fine.gain("mean-flow") / coarse.gain("mean-flow") - 1)
        < 6
    )


CLOSED = {"boundaries.left": WALL, "boundaries.right": WALL, "boundaries.top.velocity": [1, 0]}


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"actuators.slot.boundary": "floor"}, r"actuators\.slot\.boundary: .*floor.*bottom"),
        ({"actuators.slot.boundary": "right"}, "no velocity to add to"),
        ({"actuators.slot.velocity": [0, "cos(t)"]}, "remove `t`"),
        ({"actuators.slot.velocity": [0, 0]}, "zero at every node"),
        ({"actuators.slot.force": [0, 1]}, "one of `velocity`, `force` and `heat`"),
        ({"actuators.stove": {"heat": 1}}, "density that can vary"),
        ({"actuators.fan": {"forse": [1, 0]}}, "Did you mean.*force"),
        ({"flow.mach": 0.3}, "Give boundaries.bottom a `temperature`"),
        (CLOSED, "net flow into a closed"),
        (CLOSED | {"actuators.slot.velocity": [1, 0], "input.boundary": "top"}, "net flow"),
        ({"sensors.probe.point": [2.5, 0.5]}, r"sensors\.probe\.point: .* not in the mesh"),
        ({"sensors.probe.quantity": "velocity"}, "must be one of velocity_x"),
        ({"sensors.probe.quantity": "density"}, "is constant"),
        ({"sensors.probe.region": "back"}, "either a `point` or a `region`"),
        ({"sensors.drag.boundary": "wing"}, r"sensors\.drag\.boundary"),
        ({"sensors.drag.quantity": "shear", "sensors.drag.region": [5, 6, 0, 1]}, "none of its"),
        ({"sensors.mean": {"region": "wake", "quantity": "pressure"}}, r"sensors\.mean\.region"),
        ({"input": {"boundary": "left", "region": "back"}}, "not both"),
        ({"analysis.kinds": ["phase"]}, "self-sustained"),
        ({"analysis.kinds": ["sensitivity"], "analysis.gradient_of": "floquet"}, "periodic flow"),
    ],
)
def test_bad_devices_are_refused_before_any_solve(settings, message, tmp_path, monkeypatch):
    monkeypatch.setattr("fem_meanres.algebra.lu.LU.__init__", None)
    with pytest.raises(fm.InputError, match=message):
        fm.run(channel(), tmp_path / "out", settings)
    assert not (tmp_path / "out").exists()


def test_a_model_with_no_devices_is_told_what_to_give(tmp_path):
    with pytest.raises(fm.InputError, match=r"both \[actuators\] and \[sensors\]"):
        fm.run(channel(sensors={}), tmp_path)
    lin, keys = fm.from_matrices(coefficients=[-np.eye(60)]), {"kinds": "transfer", "omegas": 1}
    with pytest.raises(fm.InputError, match="pass `actuators`"):
        fm.analyse(lin, tmp_path, keys)
    with pytest.raises(fm.InputError, match="vector of 60 numbers"):
        fm.analyse(lin, tmp_path, keys, actuators={"a": np.ones(3)}, sensors={"b": np.ones(60)})
