"""Actuators and sensors of spanwise and helical waves."""

import numpy as np
import pytest
from rectangles import (
    OUTFLOW,
    UNCHECKED,
    WALL,
    case_on,
    channel,
    disc,
    inlet,
    rectangle,
    setting_of,
)
from scipy.special import jv

import fem_meanres as fm

BETA, OMEGA = 1.5, 0.7
AT_REST = {"force.value": None, "analysis.kinds": ["transfer"], "analysis.omegas": [OMEGA]}


def at(x, y, quantity):
    return {"point": [x, y], "quantity": quantity}


def steady_transfers(case, settings, omega=OMEGA):
    return fm.transfer_function(fm.MeanFlowResolvent(fm.solve(case, settings).linearise(), omega))


def test_a_wall_that_slides_in_spanwise_waves_drags_a_stokes_layer(tmp_path):
    settings = AT_REST | {"analysis.spanwise": BETA, "analysis.stability": False}
    settings["actuators.slide"] = {"boundary": "top", "velocity": [1, 0]}
    settings["sensors.u"] = at(1, 0.25, "velocity_x")
    settings["sensors.drag"] = {"boundary": "top", "quantity": "force_x"}
    rows = fm.run(channel((3, 8)), tmp_path, settings, report=False).frame("transfer")
    k = np.sqrt(BETA**2 + 10j * OMEGA)
    exact = np.array([np.sinh(1.25 * k) / np.sinh(2 * k), -2 * np.pi * k / np.tanh(2 * k) / 10])
    errors = abs((rows["real"] + 1j * rows["imag"]) / exact - 1)
    assert (errors < rows["error"]).all() and rows["error"].max() < 0.01


def test_a_wave_along_the_span_of_a_gas_at_rest_is_like_one_along_x():
    case = channel((16, 4), 2 * np.pi / BETA, WALL | {"temperature": 1.2}, mach=0.5)

    def transfers(cos, sin, lateral):
        """`lateral` is the velocity that goes with the sine."""
        axis = {"x": 0, "spanwise": 2}[lateral]
        settings = AT_REST | {"analysis.spanwise": BETA * (axis == 2)}
        settings["actuators"] = {
            "blow": {"boundary": "top", "velocity": [0, cos]},
            "slide": {"boundary": "top", "velocity": [0, 0, sin] if axis else [sin, 0]},
            "push": {"force": [0, f"y*{cos}"]},
            "warm": {"heat": f"(1 + y)*{cos}"},
        }
        settings["sensors"] = {name: at(0, 0.5, name) for name in ("velocity_y", "pressure")}
        settings["sensors"]["lateral"] = at(np.pi / (2 * BETA), 0.5, f"velocity_{lateral}")
        return steady_transfers(case, settings)

    along_x = transfers(f"cos({BETA}*x)", f"sin({BETA}*x)", "x")
    assert transfers("1", "1", "spanwise") == pytest.approx(along_x, rel=0.02)


def test_a_pipe_that_turns_unevenly_spreads_the_answers_of_one_at_rest():
    """At Ω(t) = 1 + 2 cos 3t a wave m feels ω + m + 3n, with the weight Jₙ(2m/3)²."""
    m, settings = -2, {"analysis.kinds": ["transfer"], "analysis.omegas": [OMEGA]}
    settings["analysis.wavenumber"] = abs(m)
    settings["actuators"] = {
        "push": {"force": [0, "r^3", 0]},
        "spin": {"boundary": "top", "velocity": [0, 0, 1]},
    }
    settings["sensors"] = {
        "u": at(0.05, 0.5, "velocity_r"),
        "swirl": at(0.05, 0.5, "velocity_theta"),
        "torque": {"boundary": "top", "quantity": "moment"},
    }
    still = disc(0) | {"flow": disc(0)["flow"] | {"swirl": False}}
    still["boundaries"]["top"] = WALL
    lin = fm.solve(still, settings).linearise()
    standing = sum(
        jv(n, 2 * m / 3) ** 2 * fm.transfer_function(fm.MeanFlowResolvent(lin, OMEGA + m + 3 * n))
        for n in range(-5, 6)
    )
    sine = np.array([1, -1j * np.sign(m)])  # the amplitude of exp(imθ) in sin |m|θ

    settings |= {"force.value": [0, 0, "-6*r*sin(omega*t)"], "inflow.omega": 3}
    settings |= {"analysis.wavenumber": m, "base_flow.harmonics": 2}
    lin = fm.solve(disc("1 + 2*cos(omega*t)"), settings).linearise(5)
    turning = fm.transfer_function(fm.MeanResolvent(lin, OMEGA, 5))
    assert turning == pytest.approx(sine[[0, 1, 1], None] * standing / sine, rel=2e-3)


def test_the_torque_of_a_helical_wave_is_that_of_its_stress(tmp_path):
    """With ψ = a r² + b J₂(kr) in the frame that turns, where k² = −i (ω + mΩ) Re."""
    settings = UNCHECKED | {"analysis.kinds": ["transfer"], "analysis.omegas": [OMEGA]}
    settings["actuators.spin"] = {"boundary": "top", "velocity": [0, 0, 1]}
    settings["sensors.torque"] = {"boundary": "top", "quantity": "moment"}
    results = fm.run(disc(1), tmp_path, settings | {"analysis.wavenumber": 2}, report=False)
    k = np.sqrt(-10j * (OMEGA + 2))
    vorticity = k * jv(2, k) / jv(3, k)
    assert results.transfer()[1] == pytest.approx(-0.2 * np.pi * (vorticity - 2) / 10, rel=2e-3)
    with pytest.raises(fm.InputError, match="complex"):
        fm.fit_model(results, 0.01)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({}, "actuators.side needs a third velocity. Set flow.swirl"),
        ({"analysis.spanwise": 1, "analysis.kinds": ["sensitivity"]}, "the base flow lacks"),
    ],
)
def test_a_third_velocity_that_nothing_could_feel_is_refused(settings, message):
    with pytest.raises(fm.InputError, match=message):
        setting_of(channel(), settings | {"actuators.side": {"force": [0, 0, 1]}})


@pytest.mark.parametrize(
    ("actuator", "message"),
    [
        ({"force": [0, 0, 1]}, "needs a third velocity"),
        ({"boundary": "top", "velocity": [0, -1]}, "net flow into"),
    ],
)
def test_a_simulation_refuses_what_suits_only_a_wave(actuator, message):
    settings = AT_REST | {"analysis.spanwise": 1, "actuators.side": actuator}
    solution = fm.solve(channel(), settings | {"sensors.u": at(1, 0, "velocity_x")})
    with pytest.raises(fm.InputError, match=message):
        fm.simulate(solution.system, solution.flow.mean, 0.1, 2, lambda t, y: [1])


@pytest.mark.parametrize(("parity", "read"), [("even", [1, 0]), ("odd", [0, 1])])
def test_an_actuator_leaves_alone_what_a_plane_of_symmetry_holds(parity, read):
    case = case_on(rectangle(4, 4), inlet("1 - y^2", 0), OUTFLOW, {"type": "symmetry"}, WALL)
    settings = AT_REST | {"analysis.parity": parity}
    settings["actuators.gust"] = {"boundary": "left", "velocity": ["1 - y^2", "1 - y^2"]}
    settings["sensors"] = {name: at(0, 0, f"velocity_{name}") for name in "xy"}
    assert steady_transfers(case, settings)[:, 0] == pytest.approx(read, abs=1e-10)
