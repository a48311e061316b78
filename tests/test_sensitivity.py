"""Gradients, by Taylor tests and closed forms; and the phase of a limit cycle."""

from functools import cache

import numpy as np
import pytest
import pyvista
from actuated import BUMP, PULSED, channel
from rectangles import AXIS, OUTFLOW, WALL, case_on, inlet, rectangle
from scipy.integrate import solve_ivp

import fem_meanres as fm
from fem_meanres.casefile.schema import Solver
from fem_meanres.control.flow_adjoint import FlowAdjoint
from fem_meanres.registry import KINDS
from fem_meanres.study.context import Context


def assert_second_order(value_at, slope, step):
    """What the slope leaves falls fourfold as the step halves, and is well below the change."""
    start = value_at(0)
    changes = np.array([value_at(h) - start for h in (step, step / 2, -step / 2)])
    left = abs(changes[:2] - slope * np.array([step, step / 2]))
    assert left[0] / left[1] == pytest.approx(4, rel=0.15)
    assert (changes[1] - changes[2]) / step == pytest.approx(slope, rel=1e-3)


def value_of(results, quantity):
    if quantity == "gain":
        return results.summary["analyses"][0]["gains"][0]
    entry = results.summary["analyses"][0]
    real, imag = entry["values"][1 if entry["neutral"] == 0 else 0]
    return complex(real, abs(imag))


KIND = {"eigenvalue": "eigenvalues", "floquet": "floquet", "gain": "mean"}
TIGHT = {"analysis.harmonics": 2, "solver.tolerance": 1e-10, "analysis.eigenvalues": 2}
KEYS = {
    "push": "actuators.push",
    "slot": "actuators.slot",
    "reynolds": "flow.reynolds",
    "amplitude": "inflow.amplitude",
}


def changed(parameter, by):
    """Return the settings of a case in which it is that much larger."""
    return {
        "push": {"force.value": [f"{by}*{BUMP}", f"{by / 2}*{BUMP}"]},
        "slot": {"boundaries.bottom.velocity": [0, f"{by}*exp(-((x - 0.7)/0.25)^2)*(x > 0)"]},
        "reynolds": {"flow.reynolds": 20 + by},
        "amplitude": {"inflow.amplitude": 0.6 + by},
    }[parameter]


@pytest.mark.parametrize(
    ("quantity", "mach", "settings", "parameters"),
    [
        ("eigenvalue", 0, {"analysis.shifts": 3}, ["push", "slot", "reynolds"]),
        ("gain", 0, {}, ["push", "reynolds"]),
        ("floquet", 0, PULSED | {"analysis.shifts": 0}, ["push", "reynolds", "amplitude"]),
        ("gain", 0.4, PULSED | {"analysis.norm": "chu"}, ["push", "reynolds", "amplitude"]),
    ],
)
def test_a_flows_gradients_pass_a_taylor_test(quantity, mach, settings, parameters, tmp_path):
    case, settings = channel(mach), settings | TIGHT
    asked = {"analysis.kinds": ["sensitivity"], "analysis.gradient_of": quantity}
    derivatives = fm.run(case, tmp_path, settings | asked, report=False).entry("sensitivity")[
        "derivatives"
    ]
    kind = KIND[quantity] if quantity != "gain" or "inflow.omega" in settings else "mean-flow"
    # All the parameters move at once, each so far that it alone changes the quantity by h.
    rates = {name: 1 / abs(complex(*derivatives[KEYS[name]])) for name in parameters}
    slope = sum(rates[name] * complex(*derivatives[KEYS[name]]) for name in parameters)

    def value_at(h):
        keys = settings | {"analysis.kinds": [kind]}
        for name, rate in rates.items():
            keys |= changed(name, h * rate)
        return value_of(fm.run(case, tmp_path, keys, report=False), quantity)

    assert_second_order(value_at, slope, 1e-2 / max(rates.values()))
    if "amplitude" in parameters and not mach:  # the inlet's pulse is then the whole drive
        assert derivatives["drive"] == pytest.approx(
            0.6 * np.array(derivatives["inflow.amplitude"])
        )


def test_a_helical_modes_map_is_the_density_of_its_gradient(tmp_path):
    case = case_on(rectangle(6, 3, (0, 2, 0, 1)), inlet("1 - r^2", 0), OUTFLOW, AXIS, WALL)
    case["flow"]["geometry"], case["elements"] = "axisymmetric", {"grad_div": 0.05}
    case["analysis"] |= {"wavenumber": 1, "shifts": 2, "eigenvalues": 1}
    results = fm.run(
        case, tmp_path / "map", {"analysis.kinds": ["sensitivity"], "force.value": [0, 0]}
    )
    grid = results.mode("sensitivity")
    assert grid["structural_wavemaker"].min() >= 0 < grid["structural_wavemaker"].max()
    assert "figures/sensitivity.png" in (results.folder / "report.html").read_text(encoding="utf-8")
    # Gauss's rule on the grid's own cells integrates the density times a force r², by r dr dz.
    gauss, weights = np.polynomial.legendre.leggauss(3)
    z, r = (((np.arange(n)[:, None] + (1 + gauss) / 2) / 3).ravel() for n in (6, 3))
    points = np.array([(a, b, 0) for a in z for b in r])
    seen = pyvista.PolyData(points).sample(grid)
    density = (seen["gradient_force_real"] + 1j * seen["gradient_force_imag"])[:, 0]
    slope = (
        density
        * points[:, 1] ** 3
        @ np.outer(np.tile(weights, 6), np.tile(weights, 3)).ravel()
        / 36
    )

    def value_at(h):
        keys = {"force.value": [f"{h}*r^2", 0]}
        return value_of(fm.run(case, tmp_path / "run", keys, report=False), "eigenvalue")

    assert_second_order(value_at, slope, 0.02)


@cache
def van_der_pol(push=(0, 0), unit=1.0):
    def rate(q, t):
        x, v = q[0], q[1] / unit
        return v + push[0], unit * ((1 - x**2) * v - x + 0.3 * x**2 + push[1])

    system = fm.OdeSystem(rate, [0.1, 0])
    return system, fm.limit_cycle(system, fm.steady_state(system), 24)


@pytest.mark.parametrize("unit", [1.0, 1e4])
@pytest.mark.parametrize("quantity", ["frequency", "floquet", "gain"])
def test_a_limit_cycles_gradients_pass_a_taylor_test(quantity, unit, tmp_path):
    keys = {"harmonics": 20, "omega_ratios": [0.4], "errors": False, "stability": False}

    def analysed(h, **more):
        system, flow = van_der_pol((0.5 * h, h), unit)
        return fm.analyse(system, tmp_path, keys | more, flow=flow, report=False)

    def value_at(h):
        if quantity == "frequency":
            return van_der_pol((0.5 * h, h), unit)[1].omega
        return value_of(analysed(h, kinds=KIND[quantity]), quantity)

    gradient = analysed(0, kinds="sensitivity", gradient_of=quantity).arrays("sensitivity")[
        "gradient"
    ]
    assert_second_order(value_at, gradient @ [0.5, unit], 0.004)


def test_stuart_landaus_phase_response(tmp_path):
    growth, rotation, shear = 0.3, 2.0, 0.5

    def rate(q, t):
        change = (growth + 1j * rotation - (1 + 1j * shear) * abs(complex(*q)) ** 2) * complex(*q)
        return change.real, change.imag

    system = fm.OdeSystem(rate, [0.0, 0.0])
    flow = fm.limit_cycle(system, fm.steady_state(system), 3)
    results = fm.analyse(system, tmp_path, {"kinds": "phase"}, flow=flow, actuators={"_x": [1, 0]})
    rows = results.frame("phase")
    angle = rows.phase + np.angle(complex(*flow.at(0)))
    # The isochrons are θ = φ − shear · ln r.
    exact = -(np.sin(angle) + shear * np.cos(angle)) / growth**0.5
    assert rows.response.to_numpy() == pytest.approx(exact.to_numpy(), abs=1e-5)
    widths = results.frame("locking").half_width.to_numpy()
    assert widths == pytest.approx([np.hypot(1, shear) / 2 / growth**0.5, 0, 0], abs=1e-5)
    assert (tmp_path / "figures" / "phase_responses.png").exists()


def test_a_phase_response_does_not_depend_on_the_perturbations_parity(monkeypatch):
    """The phase is the flow's own, and so even. Any z shows which devices it is paired with."""
    case = case_on(rectangle(3, 2), inlet("1 - y^2", 0), OUTFLOW, {"type": "symmetry"}, WALL)
    case["actuators"] = {"push": {"force": [1, 0]}}

    def responses(parity):
        solved = fm.solve(case, {"analysis.parity": parity})
        z = np.ones((1, solved.system.space.local_size))
        monkeypatch.setattr(FlowAdjoint, "phase_sensitivity", z)
        about = solved.system.perturbations(), solved.flow
        context = Context(solved.linearise(0), None, Solver(), None, None, {}, about=about)
        return context.record(KINDS["phase"]).facts["responses"]["push"]

    np.testing.assert_allclose(responses("odd"), responses("even"))


@pytest.mark.parametrize("harmonic", [1, 2])
def test_the_locking_range_agrees_with_marched_runs(harmonic, tmp_path):
    (system, flow), size = van_der_pol(), 0.06
    results = fm.analyse(
        system, tmp_path, {"kinds": "phase"}, flow=flow, actuators={"v": [0, 1]}, report=False
    )
    width = size * results.frame("locking").half_width[harmonic - 1]

    def slips(detuning):
        omega = harmonic * flow.omega + detuning

        def rate(t, q):
            return q[1], (1 - q[0] ** 2) * q[1] - q[0] + 0.3 * q[0] ** 2 + size * np.cos(omega * t)

        times = np.arange(0, 14 / width, 2 * np.pi * harmonic / omega)
        x, v = solve_ivp(rate, times[[0, -1]], flow.at(0), t_eval=times, rtol=1e-6, atol=1e-8).y
        return np.ptp(np.unwrap(np.arctan2(v, x))) * harmonic > 2 * np.pi

    assert [slips(share * width) for share in (-1.25, -0.85, 0.85, 1.25)] == [
        True,
        False,
        False,
        True,
    ]


def test_what_has_no_gradient_is_refused(tmp_path):
    with pytest.raises(fm.InputError, match="Snapshots and matrices"):
        fm.analyse(fm.from_matrices(coefficients=[-np.eye(2)]), tmp_path, {"kinds": "sensitivity"})
    twins = fm.OdeSystem(lambda q, t: -q + q**2, [0.0, 0.0])
    with pytest.raises(fm.ConvergenceError, match="multiple"):
        fm.analyse(
            twins, tmp_path, {"kinds": "sensitivity"}, flow=fm.steady_state(twins), report=False
        )
