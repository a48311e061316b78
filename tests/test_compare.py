import csv

import numpy as np
import pytest

import fem_meanres as fm
from fem_meanres.casefile.loading import read_case
from fem_meanres.cli import main
from fem_meanres.study.compare import _asked_in_vain, _rows, _variant
from fem_meanres.study.richardson import extrapolate, with_errors

SQUARE = """
DefineConstant[size = 1, quadrilaterals = 1];
Point(1) = {0, 0, 0}; Point(2) = {1, 0, 0}; Point(3) = {1, 1, 0}; Point(4) = {0, 1, 0};
Line(1) = {1, 2}; Line(2) = {2, 3}; Line(3) = {3, 4}; Line(4) = {4, 1};
Curve Loop(1) = {1:4}; Plane Surface(1) = {1};
Transfinite Curve{1:4} = Round(8 / size) + 1; Transfinite Surface{1};
If (quadrilaterals) Recombine Surface{1}; EndIf
Physical Curve("walls") = {1:4}; Physical Surface("fluid") = {1};
"""
CASE = """
flow = { geometry = "planar", mach = 0, reynolds = 1 }
mesh.file = "box.geo"
boundaries.walls.type = "wall"
analysis = { kinds = ["eigenvalues", "mean-flow"], omegas = [0], eigenvalues = 1 }
"""


@pytest.mark.parametrize("seed", range(5))
def test_extrapolation_recovers_a_power_law_on_uneven_meshes(seed):
    rng = np.random.default_rng(seed)
    h, order, limit = rng.uniform(0.1, 1, 4), rng.uniform(1.5, 6), rng.normal()
    found = extrapolate(h, limit + 3 * h**order)
    assert (found.limit, found.order) == pytest.approx((limit, order))
    assert found.uncertainty == pytest.approx(3 * h.min() ** order)


def test_values_that_follow_no_power_are_not_extrapolated():
    found = extrapolate([1, 2, 4], [5.0, 5.2, 4.9])
    assert (found.limit, found.order, found.uncertainty) == (5.0, None, pytest.approx(0.3))
    row = {"quantity": "gain", "element": "Q2", "unknowns": 9, "value": 1.0}
    assert with_errors([row])[0]["error"] is None


def test_every_element_tends_to_the_stokes_eigenvalue_of_a_square(tmp_path):
    (tmp_path / "box.geo").write_text(SQUARE)
    (tmp_path / "box.toml").write_text(CASE)
    arguments = ["compare", str(tmp_path / "box.toml"), "--out", str(tmp_path / "out")]
    assert main([*arguments, "--sizes", "1.34", "1", "0.67", "--elements", "q2", "P2"]) == 0
    with (tmp_path / "out" / "compare.csv").open(encoding="utf-8") as file:
        rows = [row for row in csv.DictReader(file) if "growth" in row["quantity"]]
    exact = -52.344691  # the first buckling load of a clamped unit square
    assert [row["element"] for row in rows] == ["Q2"] * 3 + ["P2"] * 3
    for finest in rows[2::3]:
        value, limit, order = (float(finest[key]) for key in ("value", "extrapolated", "order"))
        assert abs(limit - exact) < 0.3 * abs(value - exact)
        assert order == pytest.approx(4, abs=0.7)
    assert "data:image/png" in (tmp_path / "out" / "report.html").read_text(encoding="utf-8")
    assert not fm.load(tmp_path / "out").has_mesh
    (tmp_path / "out" / ".fem-meanres-files").unlink()
    fm.compare(tmp_path / "box.toml", tmp_path / "out", sizes=[1], elements=["Q2"])
    moved = {path.name for path in (tmp_path / "out" / "earlier" / "001").rglob("*.*")}
    assert moved == {"summary.json", "compare.csv", "report.html", "errors.png"}


def test_a_mesh_with_no_choice_of_cells_is_compared_on_its_own(tmp_path):
    fixed = SQUARE.replace(", quadrilaterals = 1", "").replace("(quadrilaterals)", "(0)")
    (tmp_path / "box.geo").write_text(fixed)
    (case := tmp_path / "box.toml").write_text(CASE)
    rows = fm.compare(case, tmp_path / "out", sizes=[2], elements=["P2"])
    assert rows[0]["value"] == pytest.approx(-52.344691, rel=0.05)
    with pytest.raises(fm.InputError, match="quadrilaterals"):
        fm.compare(case, tmp_path / "other", sizes=[2], elements=["Q2"])


def test_a_comparison_pays_for_no_estimates_and_says_so_if_asked():
    asking = read_case("jet-quick", {"mesh.adapt": True, "analysis.errors": True})
    case = _variant(asking, "Q3", 1.0, 0.0, "quadrilateral")
    assert not (case.mesh.adapt or case.analysis.errors or case.analysis.stability)
    assert _asked_in_vain(asking) == ["mesh.adapt", "analysis.errors"]
    assert _asked_in_vain(read_case("jet-quick")) == []


def test_an_empty_spectrum_has_no_rows(tmp_path):
    empty = {"analysis": "floquet", "omega": None, "omega_ratio": None, "values": [], "seconds": 1}
    summary = {"analyses": [empty], "base_flow": {"seconds": 1}, "unknowns": 9, "times": {}}
    assert _rows("Q2", read_case("jet-quick"), fm.Results(tmp_path, summary)) == []


@pytest.mark.parametrize(
    ("options", "message"),
    [({"elements": ["R2"]}, "not an element"), ({"sizes": [-1]}, "mesh.size")],
)
def test_bad_choices_are_refused_before_any_run(options, message, tmp_path):
    with pytest.raises(fm.InputError, match=message):
        fm.compare("jet-quick", tmp_path / "out", **options)
    assert not (tmp_path / "out").exists()
