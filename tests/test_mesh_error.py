"""The mesh's share of a gain's error bar, against closed forms and finer meshes."""

import sys
import tempfile

import numpy as np
import pytest
from mpi4py import MPI
from rectangles import (
    OUTFLOW,
    SLIP,
    WALL,
    case_on,
    inlet,
    interpolated,
    on_two_ranks,
    polar,
    rectangle,
    system_of,
)

import fem_meanres as fm
from fem_meanres.baseflow.balance import Balance
from fem_meanres.equations.flow_system import FlowSystem
from fem_meanres.estimates.enriched import Enriched, hill_product
from fem_meanres.estimates.mesh_gauge import bars
from fem_meanres.estimates.prolongation import Prolongation

EVERY_GAIN = ["mean-flow", "mean-jacobian", "mean", "projection", "harmonic", "cross"]


def duct(nx, ny, L=1, U=1, **analysis):
    """A pulsed duct, with a profile that the walls reshape."""
    mesh = rectangle(nx, ny, (0, 2 * L, 0, L))
    profile = inlet(f"{U}*sin(pi*y/{L})^2*(1 + y/{L})", 0)
    case = case_on(mesh, profile, OUTFLOW, WALL, WALL, reynolds=40 / (L * U))
    analysis = {"kinds": ["mean"], "omega_ratios": [0.6], "harmonics": 1} | analysis
    return case | {
        "inflow": {"omega": 2 * U / L, "amplitude": 0.4},
        "base_flow": {"harmonics": 2},
        "analysis": analysis | {"stability": False},
    }


def results_of(case, settings=None, comm=MPI.COMM_SELF):
    with tempfile.TemporaryDirectory() as folder:
        return fm.run(case, comm.bcast(folder), settings, comm=comm, report=False)


def gains_and_bars(results):
    entries = results.summary["analyses"]
    return np.hstack([e["gains"] for e in entries]), np.hstack([e["bars"]["mesh"] for e in entries])


def assert_tight(results, exact, most=3):
    gains, bounds = gains_and_bars(results)
    assert ((errors := abs(gains / exact - 1)) < bounds).all(), (errors, bounds)
    assert np.median(bounds / errors) < most, (errors, bounds)


def test_prolongation_keeps_functions_and_restriction_is_its_transpose():
    poor = system_of(duct(3, 2))
    rich = FlowSystem(MPI.COMM_SELF, poor.setting.enriched())
    lift = Prolongation(poor, rich)

    def fields(x, y):
        return x**2 * y - y**2, x**2 * y**2, 1 + x * y

    carried = lift(interpolated(poor.discretisation, fields))
    assert carried == pytest.approx(interpolated(rich.discretisation, fields), abs=1e-12)
    x, r = poor.space.random(1, 0), rich.space.random(1, 1)
    assert np.vdot(r, lift(x)) == pytest.approx(np.vdot(lift.restricted(r), x))


@pytest.mark.parametrize("adjoint", [False, True])
@pytest.mark.parametrize("columns", [1, 6])
def test_the_product_without_matrices_is_the_hill_operators(adjoint, columns):
    solution = fm.solve(duct(3, 2), comm=MPI.COMM_SELF)
    system, hill = solution.system, fm.HillOperator(solution.linearise(1), 0.1 + 0.7j, 1)
    x = hill.split(hill.space.random(columns, seed=0)) * ~system.fixed[:, None]
    expected = hill.split(hill.multiply(np.concatenate(x), adjoint)) * ~system.fixed[:, None]
    product = hill_product(system, solution.flow, hill.pencil.sidebands(hill.s), x, adjoint)
    product[:, system.fixed] = 0
    assert abs(product - expected).max() < 1e-12 * abs(expected).max()


@pytest.mark.parametrize("cells", [2, 4])
def test_the_bar_covers_the_closed_form_of_a_fluid_at_rest(cells):
    """Between slip walls the modes are sin(jπx/a) sin(kπy/b), with gains 1/|iω + νκ²|."""
    case = case_on(rectangle(2 * cells, cells, (0, 2, 0, 1)), SLIP, SLIP, SLIP, SLIP)
    analysis = {"kinds": ["mean-flow"], "omegas": [0.5], "modes": 2, "stability": False}
    exact = [1 / abs(0.5j + np.pi**2 * (j**2 / 4 + 1) / 10) for j in (1, 2)]
    assert_tight(results_of(case | {"analysis": analysis}), exact)


@pytest.fixture(scope="module")
def converged():
    fine = results_of(
        duct(12, 8, kinds=EVERY_GAIN, dimension=3, errors=False), {"elements.degree": 3}
    )
    return np.hstack([entry["gains"] for entry in fine.summary["analyses"]])


@pytest.mark.parametrize("cells", [(4, 3), (6, 4)])
def test_the_bars_of_every_kind_of_gain_cover_its_error(cells, converged):
    """Errors of both signs nearly cancel in this duct, so its bars are wide."""
    assert_tight(results_of(duct(*cells, kinds=EVERY_GAIN, dimension=3)), converged, most=10)


@pytest.mark.parametrize("method", ["steady", "harmonic-balance"])
def test_the_corrected_base_flow_is_that_of_the_richer_elements(method):
    settings = {"base_flow.method": method, "analysis.kinds": ["mean-flow"]}
    poor, rich = (fm.solve(duct(6, 4), settings | {"elements.degree": k}) for k in (2, 3))
    enriched = Enriched(poor.system, poor.system, poor.flow)
    before, after = (
        np.linalg.norm(flow.coefficients - rich.flow.coefficients, axis=1)
        for flow in (enriched.carried, enriched.flow)
    )
    # The last harmonic is small, and keeps products of the others' errors.
    assert (after[:2] < 0.25 * before[:2]).all() and (after < before).all()


def pulsed_jets_bar(monkeypatch, cells, reynolds, omega, small_change=None):
    """Return the bar, with the base flow corrected again if it changes by over `small_change`."""
    case = duct(cells, 10, omega_ratios=[0.5])
    case["boundaries"]["left"]["velocity"] = ["sin(pi*y)^6", 0]
    if small_change is not None:
        monkeypatch.setattr("fem_meanres.estimates.enriched._SMALL_CHANGE", small_change)
    return results_of(case, {"flow.reynolds": reynolds, "inflow.omega": omega}).error("mean")


def test_waves_that_the_mesh_cannot_carry_widen_the_bar(monkeypatch):
    usual, once = (pulsed_jets_bar(monkeypatch, 6, 300, 8, limit) for limit in (None, np.inf))
    assert usual > 1.1 * once


def test_a_resolved_flow_needs_no_second_correction(monkeypatch):
    usual, twice = (pulsed_jets_bar(monkeypatch, 12, 40, 2, limit) for limit in (None, 0))
    assert usual < twice < 1.25 * usual


@pytest.mark.paper
def test_the_bars_of_a_hot_jet_next_to_a_pole_span_the_gap_between_two_meshes():
    analysis = {"kinds": ["mean"], "omega_ratios": [0.5], "norm": "chu", "stability": False}
    hot = {"flow": {"mach": 0.5, "temperature_ratio": 0.5}, "analysis": analysis}
    coarse, fine = (results_of("jet-weak", hot | {"mesh.size": size}) for size in (1, 0.8))
    gap = abs(fine.gain("mean") / coarse.gain("mean") - 1)
    assert gap > 0.3 and coarse.error("mean") > 2 / 3 * gap


def test_a_box_that_cuts_cells_is_counted():
    settings = {"input.region": [0, 0.6, 0, 1], "analysis.kinds": ["mean-flow"]}
    exact = results_of(duct(10, 8, errors=False), settings | {"elements.degree": 3})
    cut = results_of(duct(9, 8), settings)
    assert abs(cut.gain("mean-flow") / exact.gain("mean-flow") - 1) > 0.02
    assert_tight(cut, exact.gain("mean-flow"))


def test_a_polygon_is_measured_against_its_curve():
    """Straight edges are then the larger error, and no degree of element mends that."""

    def bend(cells, **analysis):
        mesh = rectangle(4, cells, (1, 2, 0, 2), warp=polar)
        case = case_on(mesh, WALL, WALL, inlet(0, "(x - 1)*(2 - x)"), OUTFLOW)
        keys = {"kinds": ["mean-flow"], "omegas": [0.5], "stability": False}
        return case | {"analysis": keys | analysis}

    cubic = {"elements.degree": 3}
    exact = results_of(bend(60, errors=False), cubic).gain("mean-flow")
    assert abs(results_of(bend(5, errors=False), cubic).gain("mean-flow") / exact - 1) > 0.01
    assert_tight(results_of(bend(5)), exact)


def test_the_bar_is_the_same_in_any_units():
    bounds = [gains_and_bars(results_of(duct(4, 3, L, U)))[1] for L, U in ((1, 1), (1e-3, 40))]
    assert bounds[1] == pytest.approx(bounds[0], rel=0.02)


def test_a_mesh_that_is_too_coarse_says_so():
    results = results_of(duct(2, 2, kinds=["mean-flow"]), {"flow.reynolds": 300})
    assert "too coarse" in results.entry("mean-flow")["doubts"]["mesh"]
    assert "mesh" not in results_of(duct(5, 3)).entry("mean")["doubts"]


def test_without_memory_the_bar_is_unknown_until_a_run_has_it(tmp_path, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr("fem_meanres.study.sizing.mesh_estimate_memory", lambda _: 1e15)
        short = fm.run(duct(3, 2), tmp_path, report=False)
    assert np.isnan(short.error("mean"))
    assert "memory" in short.entry("mean")["doubts"]["mesh"]
    again = fm.run(duct(3, 2), tmp_path, report=False)
    assert again.gain("mean") == pytest.approx(short.gain("mean"))
    assert 0 < again.error("mean") < 10


def test_the_flow_is_corrected_before_a_hill_operator_takes_up_the_memory(monkeypatch):
    made = []

    def note(cls):
        make = cls.__init__
        monkeypatch.setattr(cls, "__init__", lambda *a, **k: (made.append(cls), make(*a, **k))[1])

    note(Balance), note(fm.HillOperator)
    results_of(duct(3, 2))
    assert made[0] is Balance and Balance not in made[made.index(fm.HillOperator) :]


def test_a_bar_holds_as_a_share_of_either_gain():
    ratios = np.exp(np.random.default_rng(0).normal(0, 1, (100, 2)) @ [1, 1j])
    bounds = bars(ratios, np.zeros(100), np.zeros(100))
    assert (bounds > abs(abs(ratios) - 1)).all() and (bounds > abs(1 / abs(ratios) - 1)).all()


@pytest.mark.parametrize(("cells", "direction"), [((2, 12), 0), ((24, 2), 1)])
def test_the_indicators_blame_the_direction_in_which_cells_are_long(cells, direction):
    settings = {"mesh.adapt": True, "analysis.accuracy": 0.5, "analysis.harmonics": "auto"}
    with tempfile.TemporaryDirectory() as folder:
        results = fm.run(duct(*cells), folder, settings, report=False)
        (indicators,) = results.arrays("mean")["mesh_indicators"]
    assert indicators.min() >= 0
    assert indicators[:, direction].sum() > 3 * indicators[:, 1 - direction].sum()


def test_two_ranks_give_the_same_bars():
    on_two_ranks(__file__)


if __name__ == "__main__":
    world = MPI.COMM_WORLD
    case = world.bcast(duct(4, 3, kinds=["mean-flow", "mean", "projection"], dimension=2))
    alone, together = (gains_and_bars(results_of(case, comm=c))[1] for c in (MPI.COMM_SELF, world))
    sys.exit(not np.allclose(together, alone, rtol=1e-2))
