"""What a case gives and the run cannot use is named, as is a flow beyond the equations' range."""

import re

import numpy as np
import pytest
from rectangles import (
    AXIS,
    OUTFLOW,
    SLIP,
    WALL,
    case_on,
    component,
    inlet,
    rectangle,
    setting_of,
    steady,
)

import fem_meanres as fm
from fem_meanres.built_in import built_in_names

PULSED = {"inflow.omega": 3}


def duct(left=None, top=WALL, **flow):
    return case_on(rectangle(4, 4), left or inlet("4*y*(1 - y)", 0), OUTFLOW, WALL, top, **flow)


def warnings(case, settings=None):
    return " ".join(setting_of(case, settings).warnings)


@pytest.mark.parametrize("order", [5, 8, 16, 17, 64, 100])
@pytest.mark.parametrize(
    "key", ["boundaries.top.velocity", "boundaries.top.temperature", "force.value"]
)
def test_a_harmonic_above_the_base_flow_is_named(key, order):
    formula = f"1 + 0.2*cos(omega*t) + 0.1*sin({order}*omega*t)"
    settings = PULSED | {key: formula if "temperature" in key else [formula, 0]}
    text = warnings(duct(), settings)
    assert text.startswith(f"{key} has 20 % of its oscillation's energy in harmonic {order},")
    assert f"Set base_flow.harmonics to {order} " in text
    assert ("mistakes" in text) == (order > 12)
    assert not warnings(duct(), settings | {"base_flow.harmonics": order})


@pytest.mark.parametrize(
    "wave", ["cos(499*omega*t)", "cos(500*omega*t)", "sin(4096*omega*t)", "sign(sin(omega*t))"]
)
def test_harmonics_beyond_any_base_flow_are_named(wave):
    assert "beyond the limit of 100" in warnings(duct(inlet(f"1 + 0.1*{wave}", 0)), PULSED)


def test_the_amplitude_adds_a_harmonic_to_a_formula():
    case = duct(inlet("1 + 0.5*cos(4*omega*t)", 0))
    assert not warnings(case, PULSED)
    assert "in harmonic 5," in warnings(case, PULSED | {"inflow.amplitude": 0.5})


def test_a_small_actuator_on_a_large_mesh_is_seen():
    case = case_on(rectangle(50, 50), inlet(1, 0), OUTFLOW, WALL, WALL)
    force = ["(abs(x - 0.3) + abs(y - 0.62) < 0.01)*sin(7*omega*t)", 1]
    assert "in harmonic 7," in warnings(case, PULSED | {"force.value": force})


def test_a_fast_drive_is_not_taken_for_rest_or_for_the_mean():
    with pytest.raises(fm.InputError, match="a moving wall needs a `temperature`"):
        setting_of(duct(top=WALL | {"velocity": ["sin(4*omega*t)", 0]}, mach=0.1), PULSED)
    assert setting_of(duct(top=WALL | {"temperature": "1 + sin(8*omega*t)/9"}), PULSED).compressible
    x, y, u = component(*steady(duct(inlet("y*(1 - y)*(4 + cos(16*omega*t))", 0)), PULSED), "x")
    assert u[x < 1e-9] == pytest.approx((4 * y * (1 - y))[x < 1e-9])


@pytest.mark.parametrize(
    ("settings", "named"),
    [
        (
            PULSED | {"inflow.amplitude": 0.1, "boundaries.left": WALL},
            "inflow.amplitude is ignored",
        ),
        (PULSED | {"inflow.amplitude": 0.1, "base_flow.method": "steady"}, "takes only its mean"),
        (PULSED | {"base_flow.method": "self-sustained"}, "inflow.omega is ignored"),
        ({"inflow.thickness": 0.1}, "inflow.thickness is ignored"),
        ({"sponge.relaxation": 5}, "sponge.relaxation is ignored: it needs sponge.region"),
        ({"flow.prandtl": 0.7}, "flow.prandtl is ignored"),
        ({"flow.temperature_ratio": 0.5}, "flow.temperature_ratio is ignored"),
        ({"base_flow.omega_guess": 2}, "base_flow.omega_guess is ignored"),
        ({"analysis.seed": 2}, "analysis.seed is ignored"),
        ({"boundaries.top.temperature": 20}, "top.temperature: the temperature reaches 20"),
    ],
)
def test_one_warning_names_the_key(settings, named):
    (warning,) = setting_of(duct(), settings).warnings
    assert named in warning


@pytest.mark.parametrize("name", built_in_names())
def test_the_built_in_cases_have_nothing_to_warn_of(name):
    assert not warnings(name, {"mesh.size": 4})


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"flow.geometry": "planar", "boundaries.bottom": WALL}, 'needs flow.geometry = "axisym'),
        ({"output.components": "r"}, "every gain would be 0"),
        ({"base_flow.method": "self-sustained"}, "with a self-sustained flow"),
    ],
)
def test_swirl_that_cannot_be_had_is_refused(settings, message):
    case = case_on(rectangle(4, 4), inlet(1, 0), OUTFLOW, AXIS, WALL, geometry="axisymmetric")
    with pytest.raises(fm.InputError, match=message):
        setting_of(case, {"input.components": "theta"} | settings)


@pytest.mark.parametrize("condition", [WALL, SLIP, OUTFLOW])
def test_one_edge_on_the_axis_is_refused(condition):
    def lifted(points):
        return points + 1j * np.maximum(points.real - 0.25, 0)

    mesh = rectangle(4, 4, warp=lifted)
    case = case_on(mesh, inlet(1, 0), OUTFLOW, condition, WALL, geometry="axisymmetric")
    with pytest.raises(fm.InputError, match=r"partly on r = 0, between \(0, 0\) and \(0.25, 0\)"):
        setting_of(case)


def test_a_table_in_kelvin_is_refused(tmp_path):
    (path := tmp_path / "inlet.csv").write_text("y,u,T\n0,0,288\n0.5,1,300\n1,0,288\n")
    with pytest.raises(fm.InputError, match=r"left\.table: the temperature reaches 300.*kelvin"):
        setting_of(duct({"type": "inlet", "table": str(path)}))


def stream(speed):
    """A uniform stream, so short that it follows its inlet at once."""
    mesh = rectangle(2, 1, (0, 0.01, 0, 0.01), triangles=True)
    return case_on(mesh, inlet(speed, 0), OUTFLOW, SLIP, SLIP, mach=0.5, reynolds=100)


@pytest.mark.parametrize(("amplitude", "expected"), [(0.1, None), (0.4, 1.1)])
def test_a_supersonic_part_of_the_period_is_named(amplitude, expected, tmp_path):
    settings = {"inflow": {"omega": 0.1, "condition": "velocity"}, "analysis.kinds": []}
    settings |= {"analysis.stability": False}
    case = stream(f"1.8 - {amplitude}*cos(omega*t)")
    text = " ".join(fm.run(case, tmp_path, settings, report=False).summary["warnings"])
    found = re.search(r"supersonic: it reaches Mach (\S+) at \(.*\), (\S+) of the way", text)
    assert bool(found) == bool(expected)
    if found:
        assert float(found[1]) == pytest.approx(expected, abs=0.01)
        assert float(found[2]) == pytest.approx(0.5, abs=0.05)


def test_a_failure_names_the_supersonic_inlet():
    case = duct(inlet("40*y*(1 - y)", 0), mach=0.9, reynolds=1000)
    with pytest.raises(fm.ConvergenceError, match=r"left is supersonic: .* Mach 9 at \(0, 0.5\)"):
        fm.solve(case, {"inflow.condition": "velocity"})
