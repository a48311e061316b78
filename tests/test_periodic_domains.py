"""Periodic boundaries, driven by a force, with spanwise waves."""

import numpy as np
import pytest
from rectangles import SLIP, UNCHECKED, WALL, channel, component, setting_of

import fem_meanres as fm
from fem_meanres.casefile.writing import toml_text
from fem_meanres.mesh.seams import seams_of
from fem_meanres.mesh.splitting import split

RIGHT = {"type": "periodic", "partner": "left"}


def crowded(points):
    return points.real + 1j * np.sin(np.pi / 2 * points.imag)


def least_stable(case, settings, shift):
    lin = fm.solve(case, settings).linearise()
    return fm.eigenvalues(lin, 1, 1j * shift).values[0]


def test_orszags_eigenvalue_and_squires_theorem():
    """A wave (α, β) at Re has the speed of the wave √(α² + β²) at Re α/√(α² + β²)."""
    fine, exact = {"elements.grad_div": 0, "elements.degree": 3}, 0.00373967 + 0.23752649j
    plane = least_stable(channel((8, 26), warp=crowded, reynolds=1e4), fine, 0.24)
    assert plane == pytest.approx(exact, abs=1e-4)
    oblique = channel((8, 26), 2 * np.pi / 0.8, warp=crowded, reynolds=1e4 / 0.8)
    assert least_stable(oblique, fine | {"analysis.spanwise": 0.6}, 0.19) == pytest.approx(
        0.8 * exact, abs=1e-4
    )


def test_an_oscillating_force_gives_stokes_layers_on_a_whole_grid(tmp_path):
    settings = {"force.value": ["cos(omega*t)", 0], "inflow.omega": 2, "base_flow.harmonics": 1}
    settings |= {"analysis.kinds": [], "analysis.probes": [[2 * np.pi, 0], [0, 0]]}
    grid = fm.run(channel((3, 16)), tmp_path, settings, report=False).base_flow()
    speed = 2 * (grid["harmonic1_velocity_real"] + 1j * grid["harmonic1_velocity_imag"])[:, 0]
    k = np.sqrt(20j)
    assert speed == pytest.approx((1 - np.cosh(k * grid.points[:, 1]) / np.cosh(k)) / 2j, abs=2e-4)
    assert grid.n_points == 7 * 33
    assert grid.compute_cell_sizes()["Area"] == pytest.approx(4 * np.pi / 48)


def test_a_compressible_channel_keeps_its_mass_and_has_no_neutral_mode():
    case = channel(walls=WALL | {"temperature": 1.5}, mach=0.5)
    solution = fm.solve(case)
    system, q = solution.system, solution.flow.mean
    _, y, excess = component(system, q, "density")
    assert np.average(excess, weights=1 - (abs(y) == 1) / 2) == pytest.approx(0, abs=1e-12)
    pressure = component(system, q, "pressure")[2]
    assert 1 + 1.4 * 0.25 * pressure == pytest.approx(1.5, rel=0.03)  # ρT, and friction's heat
    assert fm.eigenvalues(solution.linearise(), 1).values[0].real < -0.1


def test_a_free_channel_answers_a_uniform_force_as_a_mass_does():
    settings = {"force.value": None, "analysis.kinds": ["mean-flow"], "analysis.omegas": [0.5]}
    lin = fm.solve(channel(walls=SLIP), settings).linearise()
    assert fm.svd(fm.MeanFlowResolvent(lin, 0.5)).gains[0] == pytest.approx(2, rel=1e-4)
    with pytest.raises(fm.InputError, match="speed up for ever"):
        setting_of(channel(walls=SLIP))


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"force.value": ["0.01 + cos(omega*t)", 0]}, "speed up for ever"),
        ({"base_flow.method": "time-marching"}, 'Use base_flow.method = "harmonic-balance"'),
        ({"analysis.kinds": ["mean"], "analysis.method": "marching"}, 'Use "hill"'),
    ],
)
def test_a_free_total_that_would_never_settle_is_refused(settings, message):
    swung = {"force.value": ["sin(omega*t)", 0], "inflow.omega": 1, "analysis.omegas": [0.5]}
    assert setting_of(channel(walls=SLIP), swung).totals == ["x"]
    with pytest.raises(fm.InputError, match=message):
        setting_of(channel(walls=SLIP), swung | settings)


def test_where_the_seam_lies_makes_no_difference_on_any_ranks(tmp_path, launch):
    def case(shift):
        keys = channel((6, 4), 6, triangles=True, reynolds=30)
        keys["force"]["value"][1] = f"0.3*cos(pi*(x - {shift})/3)"
        keys["elements"] = {"interior_penalty": 0.01, "grad_div": 0.05}
        keys["sensors"] = {"drag": {"boundary": "top", "quantity": "force_x"}}
        keys["actuators"] = {"push": {"force": [f"1 + sin(pi*(x - {shift})/3)", 0]}}
        keys["analysis"] = {"kinds": ["mean-flow", "transfer"], "omegas": [0.7], "errors": False}
        return keys

    (path := tmp_path / "case.toml").write_text(toml_text(case(2)))
    script = "import sys, fem_meanres as fm; fm.run(*sys.argv[1:], report=False)"
    done = launch(2, "-c", script, path, tmp_path / "two")
    assert done.returncode == 0, done.stderr
    one, two = fm.run(case(0), tmp_path / "one", report=False), fm.load(tmp_path / "two")
    assert two.gain("mean-flow") == pytest.approx(one.gain("mean-flow"), rel=1e-7)
    assert two.transfer()[1] == pytest.approx(one.transfer()[1], rel=1e-7)
    assert np.array_equal(one.base_flow().points, two.base_flow().points)
    forces = one.summary["base_flow"]["forces"]
    assert forces["top"][0] + forces["bottom"][0] == pytest.approx(12 * 2 / 30)


def test_a_list_of_wavenumbers_gives_a_map_with_bars_from_one_base_flow(tmp_path):
    """At rest the least damped wave is uniform along x: u = cos(πy/2) cos βz."""
    betas, omegas = [0.5, 1.5], [0, 1]
    settings = {"analysis.kinds": ["mean-flow"], "analysis.spanwise": betas, "force.value": None}
    settings |= {"analysis.omegas": omegas, "analysis.stability": False}
    results = fm.run(channel((3, 4)), tmp_path, settings)
    rows = results.frame("map")
    exact = 1 / abs(1j * rows["omega"] + (rows["wavenumber"] ** 2 + np.pi**2 / 4) / 10)
    assert len(rows) == 4 and (abs(rows["gain"] / exact - 1) < rows["error"]).all()
    assert rows["error"].max() < 0.01 and len(list(tmp_path.glob("data/steady-*"))) == 1
    assert (tmp_path / "map.csv").exists() and (tmp_path / "figures" / "map.png").exists()
    assert list(tmp_path.glob("points/002/figures/modes_3d_*.png"))


@pytest.mark.parametrize("triangles", [False, True])
def test_refinement_keeps_the_two_sides_alike(triangles):
    mesh = setting_of(channel(triangles=triangles)).mesh
    for _ in range(3):
        marks = np.isin(np.arange(len(mesh.edges)), mesh.boundary("left").members[0])
        mesh = split(mesh, marks).mesh
    assert seams_of(mesh)[0].edges.shape[1] >= 7


def slanted(points):
    return points + 2j + 0.1j * points.real


def skewed(points):
    return points + 0.01j * points.real * (1 - points.imag**2)


@pytest.mark.parametrize(
    ("case", "settings", "message"),
    [
        (channel(warp=skewed), {}, r'node of "right" \(2\) at \(6.28319, 0.0628319\) has no twin'),
        (channel(warp=slanted), {"flow.geometry": "axisymmetric"}, "only along the axis"),
        (channel((2, 4)), {}, "at least three cells"),
        (channel(), {"boundaries.right.type": "outflow"}, "remove its own entry"),
        (channel(), {"boundaries.left.partner": "left"}, "its own partner"),
        (channel(), {"boundaries.left.partner": "top"}, "remove its own entry"),
        (channel(), {"boundaries.left.partner": "rihgt"}, 'no boundary "rihgt"'),
        (channel(mach=0.3), {}, "a wall with a `temperature`"),
        (channel(), {"analysis.spanwise": [1, 2], "sweep": {"key": "a", "values": 1}}, "no .sweep"),
        (channel(), {"analysis.spanwise": [1, [2, 3]]}, "no lists in it"),
        (channel(), {"analysis.wavenumber": 1}, "A planar flow has analysis.spanwise"),
        (channel(), {"analysis.parity": "odd"}, 'type "symmetry"'),
        (channel(), {"flow.swirl": True}, "flow.swirl needs"),
        (channel(), {"force.value": [0, 0, 1]}, "needs flow.swirl"),
    ],
)
def test_what_makes_no_sense_is_refused(case, settings, message):
    with pytest.raises(fm.InputError, match=message):
        setting_of(case, settings)


def test_a_sponge_with_no_room_to_rise_is_refused():
    with pytest.raises(fm.InputError, match="one cell wide"):
        fm.solve(channel(), {"sponge.region": [4.7, 7, -1, 1]})


def test_a_force_that_is_not_periodic_is_named():
    (warning,) = setting_of(channel(), {"force.value": ["x*(1 - y^2)", 0]}).warnings
    assert "force.value is not periodic" in warning and "(6.28319, 0)" in warning
    assert not setting_of(channel(), {"boundaries.2": RIGHT}).warnings


def test_spanwise_waves_on_a_statistical_flow_agree_with_the_hill_operator(tmp_path):
    pulsed = {"force.value": ["0.4 + 12*y*sin(x)*cos(omega*t)", 0], "inflow.omega": 2} | UNCHECKED
    pulsed |= {"analysis.kinds": ["mean-flow", "projection"], "analysis.omegas": [0.7]}
    pulsed |= {"analysis.spanwise": 1, "analysis.dimension": 2, "analysis.accuracy": 0.03}
    case = channel((4, 3), reynolds=5)
    hill = fm.run(case, tmp_path / "hill", pulsed | {"analysis.harmonics": 4}, report=False)
    marched = {"base_flow.method": "statistical", "base_flow.time_step": 0.1, "analysis.window": 19}
    found = fm.run(case, tmp_path / "marched", pulsed | marched, report=False)
    assert found.gain("projection") == pytest.approx(hill.gain("projection"), rel=0.005)
    assert hill.gain("mean-flow") != pytest.approx(hill.gain("projection"), rel=0.02)
