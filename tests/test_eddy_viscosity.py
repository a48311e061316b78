"""An eddy viscosity, which acts on perturbations and leaves the base flow as it is."""

import numpy as np
import pytest
import pyvista
from rectangles import OUTFLOW, SLIP, UNCHECKED, WALL, case_on, inlet, rectangle

import fem_meanres as fm

CHANNEL = case_on(rectangle(6, 3, (0, 2, 0, 1)), inlet("y*(2 - y)", 0), OUTFLOW, WALL, SLIP)
CHANNEL["analysis"] = {"kinds": ["mean-flow"], "omegas": [1.0]}


def gain(folder, settings):
    return fm.run(CHANNEL, folder, UNCHECKED | settings, report=False).gain("mean-flow")


@pytest.fixture
def from_file(tmp_path):
    """Settings for the same channel, from a mean flow with a field of eddy viscosity."""
    grid = pyvista.RectilinearGrid(np.linspace(0, 2, 13), np.linspace(0, 1, 7), [0.0])
    x, y, _ = grid.points.T
    grid["U"] = np.column_stack([y * (2 - y), 0 * x, 0 * x])
    grid["Nu_T"], grid["dip"] = 0.1 * x + 0.2 * y, y - 0.5
    grid.cast_to_unstructured_grid().save(path := tmp_path / "mean.vtu")
    return {"base_flow.method": "snapshots", "base_flow.files": str(path)}


def test_a_uniform_one_lowers_the_perturbations_reynolds_number(from_file, tmp_path):
    added = gain(tmp_path / "a", from_file | {"flow.eddy_viscosity": 0.15})
    assert added == pytest.approx(gain(tmp_path / "b", from_file | {"flow.reynolds": 4}), rel=1e-3)
    assert added < 0.7 * gain(tmp_path / "c", from_file)


def test_a_field_is_the_formula_that_made_it(from_file, tmp_path):
    by_formula = gain(tmp_path / "a", from_file | {"flow.eddy_viscosity": "0.1*x + 0.2*y"})
    assert gain(tmp_path / "b", from_file | {"flow.eddy_viscosity": "nut"}) == pytest.approx(
        by_formula
    )


def test_a_steady_flow_stays_as_it_is_and_stays_a_solution():
    plain, mixed = (fm.solve(CHANNEL, s) for s in ({}, {"flow.eddy_viscosity": "0.3*x*y"}))
    assert mixed.flow.mean == pytest.approx(plain.flow.mean, abs=1e-10)
    assert abs(mixed.system.residual(mixed.flow.mean, 0.0)).max() < 1e-10


def test_a_gradient_holds_it_fixed(tmp_path):
    settings = UNCHECKED | {"flow.eddy_viscosity": "0.3*x*y", "analysis.kinds": ["sensitivity"]}
    slope = fm.run(CHANNEL, tmp_path, settings, report=False).entry("sensitivity")["derivatives"]
    ahead, behind = (
        gain(tmp_path, {"flow.eddy_viscosity": "0.3*x*y", "flow.reynolds": 10 + h})
        for h in (0.01, -0.01)
    )
    assert slope["flow.reynolds"][0] == pytest.approx((ahead - behind) / 0.02, rel=1e-5)


@pytest.mark.parametrize(
    ("value", "has_file", "message"),
    [
        ("nut", False, 'needs base_flow.method = "snapshots"'),
        ("mut", True, "no scalar called mut. It has .*Nu_T"),
        ("dip", True, "negative viscosity"),
        ("x - 1", False, r"is -1 at \(0, "),
        ("0.3*cos(6*pi*x)", False, "negative viscosity"),
        ("0.1*cos(t)", False, "cannot change in time"),
        ("0.1*(x", False, "formula"),
    ],
)
def test_a_bad_one_is_refused(value, has_file, message, from_file, tmp_path):
    with pytest.raises(fm.InputError, match=f"flow.eddy_viscosity.*{message}"):
        gain(tmp_path / "out", (from_file if has_file else {}) | {"flow.eddy_viscosity": value})
