"""Base flows with swirl, and their helical perturbations."""

import numpy as np
import pytest
import pyvista
from rectangles import (
    AXIS,
    PERIODIC,
    SLIP,
    SWIRLING,
    UNCHECKED,
    WALL,
    case_on,
    component,
    disc,
    rectangle,
    steady,
    turning,
)
from scipy.special import jn_zeros, jv

import fem_meanres as fm
from fem_meanres.report.pictures import base_field


def couette(reynolds):
    mesh = rectangle(8, 8, (0, 2 * np.pi / 3.162, 1, 2))
    case = case_on(mesh, PERIODIC, None, turning(1), WALL, reynolds=reynolds, **SWIRLING)
    del case["boundaries"]["right"]
    return case


def test_couette_flow_its_torque_and_the_onset_of_taylor_vortices():
    sensors = {"sensors.torque": {"boundary": "bottom", "quantity": "moment"}}
    sensors["sensors.swirl"] = {"point": [1, 1.5], "quantity": "velocity_theta"}
    solution = fm.solve(couette(60), sensors)
    system, q = solution.system, solution.flow.mean
    _, r, swirl = component(system, q, "theta")
    assert swirl == pytest.approx((4 / r - r) / 3, abs=3e-4)
    torque = -4 * np.pi / 60 * 4 / 3 * 2 * np.pi / 3.162
    readings = system.devices.readings(q, 0 * q, 0, np.zeros(0))
    assert readings == pytest.approx([torque, 7 / 18], rel=1e-3)
    below, above = (
        fm.eigenvalues(fm.solve(couette(68.19 * factor)).linearise(), 1).values[0].real
        for factor in (0.99, 1.01)
    )
    assert below < 0 < above


def test_a_flow_that_only_swirls_is_shown_by_its_swirl(tmp_path):
    results = fm.run(couette(60), tmp_path, {"analysis.kinds": []}, report=False)
    assert base_field(results, ["momentum", "velocity", "vorticity"]) == "velocity"
    results = fm.run(couette(60), tmp_path, {"force.value": [1e-3, 0]}, report=False)
    assert base_field(results, ["momentum", "velocity", "vorticity"]) == "vorticity"


@pytest.mark.parametrize("m", [1, -1, -2])
def test_a_turning_pipe_carries_its_modes_round(m, tmp_path):
    results = fm.run(disc(3), tmp_path, {"analysis.wavenumber": m}, report=False)
    stokes, (first, *_) = -(jn_zeros(abs(m) + 1, 1)[0] ** 2) / 10, results.eigenvalues
    assert complex(first["real"], first["imag"]) == pytest.approx(stokes - 3j * m, rel=1e-3)
    grid = results.mode("eigenvalues")
    u = grid["mode_velocity_real"] + 1j * grid["mode_velocity_imag"]
    on_axis = u[grid.points[:, 1] == 0] / abs(u).max()
    assert on_axis[:, 2] == pytest.approx(1j * m * on_axis[:, 1], abs=1e-3)  # for exp(imθ)
    assert abs(on_axis[:, 1]) == pytest.approx(float(abs(m) == 1), abs=1e-3)


def test_the_mean_resolvent_of_a_pipe_that_turns_unevenly(tmp_path):
    """At Ω(t) = 1 + 2 cos 3t each mode is spread over sidebands, by Bessel's Jₙ(2m/3)."""
    settings = {"force.value": [0, 0, "-6*r*sin(omega*t)"], "inflow.omega": 3}
    settings |= {"analysis.wavenumber": -1, "analysis.omegas": [1.5], "base_flow.harmonics": 2}
    settings |= {"analysis.kinds": ["mean", "floquet", "sensitivity"], "analysis.eigenvalues": 1}
    results = fm.run(disc("1 + 2*cos(omega*t)"), tmp_path, settings, report=False)

    def gain(reynolds):
        n, stokes = np.arange(-9, 10), -(jn_zeros(2, 1)[0] ** 2) / reynolds
        return abs((jv(n, 2 / 3) ** 2 / (1.5j - stokes - 1j + 3j * n)).sum())

    assert abs(results.gain("mean") / gain(10) - 1) < results.error("mean") < 0.01
    assert results.eigenvalues[0]["real"] == pytest.approx(-(jn_zeros(2, 1)[0] ** 2) / 10, rel=0.01)
    assert (results.eigenvalues[0]["imag"] - 1 + 1.5) % 3 == pytest.approx(1.5, abs=0.01)
    slope = results.entry("sensitivity")["derivatives"]["flow.reynolds"][0]
    assert slope == pytest.approx((gain(10.01) - gain(9.99)) / 0.02, rel=0.01)
    assert results.summary["stability"] == "stable"


def test_the_sensitivity_of_a_helical_mode_to_the_swirl(tmp_path):
    settings = {
        "analysis.wavenumber": 2,
        "analysis.kinds": ["sensitivity"],
        "analysis.shifts": [-6],
    }
    settings["actuators.spin"] = {"boundary": "top", "velocity": [0, 0, 1]}
    entry = fm.run(disc(3), tmp_path, settings, report=False).entry("sensitivity")
    assert entry["derivatives"]["actuators.spin"] == pytest.approx([0, -2], abs=2e-3)


def test_an_inlets_table_and_a_snapshot_bring_their_swirl(tmp_path):
    r = np.linspace(0, 1, 41)
    np.savetxt(table := tmp_path / "inlet.csv", np.c_[r, 1 - r**2, 2 * r], header="r u u_theta")
    left, right = {"type": "inlet", "table": str(table)}, {"type": "pressure", "pressure": "2*r^2"}
    case = case_on(rectangle(3, 8), left, right, AXIS, turning(2), **SWIRLING)
    system, q = steady(case)
    _, radii, swirl = component(system, q, "theta")
    assert swirl == pytest.approx(2 * radii, abs=1e-3) and not system.setting.warnings

    grid = pyvista.ImageData(dimensions=(3, 201, 1), spacing=(0.5, 0.005, 1))
    radii = grid.points[:, 1]
    grid["U"] = np.c_[1 - radii**2, 0 * radii, 2 * radii]
    grid.save(file := tmp_path / "mean.vti")
    settings = UNCHECKED | {"analysis.wavenumber": -1, "analysis.omegas": [1]}
    settings["analysis.kinds"] = ["mean-flow"]
    given = {"base_flow": {"method": "snapshots", "files": str(file)}}
    solved, read = (
        fm.run(case, tmp_path / name, settings | more, report=False)
        for name, more in (("solved", {}), ("read", given))
    )
    assert read.gain("mean-flow") == pytest.approx(solved.gain("mean-flow"), rel=1e-3)
    assert not read.summary["warnings"]


def test_a_slippery_pipe_keeps_its_angular_momentum():
    """Its swirl decays as J₁(kr), where J₂(k) = 0, but for the rigid turning that is held."""
    case = case_on(rectangle(3, 4), PERIODIC, None, AXIS, SLIP, **SWIRLING)
    del case["boundaries"]["right"]
    solution = fm.solve(case, {"force.value": ["1e-3*(1 - 2*r^2)", 0, "1e-3*r*(1 - 1.5*r^2)"]})
    rates = fm.eigenvalues(solution.linearise(), 2).values.real
    assert rates == pytest.approx([-(jn_zeros(n, 1)[0] ** 2) / 10 for n in (1, 2)], rel=5e-3)
    with pytest.raises(fm.InputError, match="round the axis"):
        fm.solve(case, {"force.value": [0, 0, "r"]})


def test_forcing_at_an_opening_that_feeds_the_flow_is_warned_of(tmp_path):
    ends = ({"type": "pressure", "pressure": p} for p in (0.32, 0))
    case = case_on(rectangle(8, 4, (0, 4, 0, 1)), *ends, WALL, WALL, reynolds=100)
    settings = UNCHECKED | {"analysis.kinds": ["mean-flow"], "analysis.omegas": [0.5]}
    (warning,) = fm.run(case, tmp_path / "all", settings, report=False).summary["warnings"]
    assert "enters by boundaries.left" in warning
    settings["input.region"] = [1, 4, 0, 1]
    assert not fm.run(case, tmp_path / "clear", settings, report=False).summary["warnings"]


def test_womersleys_flow_is_driven_by_pressure():
    left = {"type": "pressure", "pressure": "5 + cos(omega*t)"}
    right = {"type": "pressure", "pressure": 5}
    case = case_on(rectangle(2, 16), left, right, AXIS, WALL, geometry="axisymmetric", reynolds=25)
    solution = fm.solve(case, {"inflow.omega": 1, "base_flow.harmonics": 1})
    _, r, speed = component(solution.system, 2 * solution.flow.coefficients[1], "x")
    exact = -1j * (1 - jv(0, 5 * 1j**1.5 * r) / jv(0, 5 * 1j**1.5))
    assert speed == pytest.approx(exact, abs=2e-4)
    assert solution.system.setting.scales.speed == pytest.approx(2**0.5, rel=1e-3)


@pytest.mark.parametrize(
    ("law", "mu"),
    [
        ({"viscosity": "power", "viscosity_exponent": 1.5}, 2**1.5),
        ({"viscosity": "sutherland"}, 1.6415),
    ],
)
def test_a_hot_gas_is_more_viscous(law, mu):
    hot = WALL | {"temperature": 2}
    left = {"type": "pressure", "pressure": 0.01, "temperature": 2}
    case = case_on(rectangle(2, 2), left, {"type": "pressure"}, hot, hot, reynolds=1, **law)
    system, q = steady(case)
    _, y, momentum = component(system, q, "x")
    assert 2 * momentum == pytest.approx(0.01 / (2 * mu) * y * (1 - y), rel=1e-3, abs=1e-9)
