"""`size` multiplies every cell size, however a .geo file sets it."""

import numpy as np
import pytest
from test_mesh_reader import save, write

from fem_meanres.errors import InputError
from fem_meanres.mesh.reader import read_mesh

BOX = """
Point(1) = {0, 0, 0}; Point(2) = {2, 0, 0}; Point(3) = {2, 1, 0}; Point(4) = {0, 1, 0};
Line(1) = {1, 2}; Line(2) = {2, 3}; Line(3) = {4, 3}; Line(4) = {1, 4};
Curve Loop(1) = {1, 2, -3, -4}; Plane Surface(1) = {1};
Physical Curve("left") = {4}; Physical Curve("bottom") = {1}; Physical Surface("fluid") = {1};
"""
BLOCK = "Transfinite Curve{1, 3} = 3; Transfinite Surface{1}; Recombine Surface{1};\n"
LAYER = """Mesh.MeshSizeMax = 0.25; Field[1] = BoundaryLayer; BoundaryLayer Field = 1;
Field[1].CurvesList = {1}; Field[1].PointsList = {1, 2}; Field[1].Quads = 1;
"""


@pytest.fixture
def mesh(tmp_path):
    def mesh(text, size):
        return read_mesh(write(tmp_path / "a.geo", text + "\n"), {"size": size}, axisymmetric=False)

    return mesh


def heights(data):
    return np.sort(data.group_points("left")[:, 1])


def extruded(statement):
    return f"""Point(1) = {{0, 0, 0}}; Point(2) = {{2, 0, 0}}; Line(1) = {{1, 2}};
    Transfinite Line{{1}} = 3;  {statement}
    Physical Curve("left") = Curve In BoundingBox{{-0.1, -0.1, -1, 0.1, 9, 1}};
    Physical Surface("fluid") = Surface{{:}};"""


@pytest.mark.parametrize(
    "law", ["", "Using Progression 1.5", "Using Power 1 / 1.5 /* ; */", "Using Bump 0.2"]
)
def test_half_the_size_halves_each_cell_of_a_transfinite_curve(mesh, law):
    text = f"{BOX}n = 3; Transfinite Curve{{2, 4}} = 2 * // twice\n n {law};{BLOCK}"
    coarse, fine = mesh(text, 1), mesh(text, 0.5)
    assert (len(fine.cells), fine.warnings) == (4 * len(coarse.cells), ())
    assert heights(fine)[::2] == pytest.approx(heights(coarse), abs=1e-5)


@pytest.mark.parametrize(("size", "cells"), [(0.3, 10), (0.9, 4), (50, 1)])
def test_counts_are_rounded_up(mesh, size, cells):
    assert len(heights(mesh(f"{BOX}Transfinite Curve{{2, 4}} = 4;{BLOCK}", size))) == cells + 1


def test_a_file_s_own_factor_keeps_its_meaning(mesh):
    text = f"{BOX}Transfinite Curve{{2, 4}} = 6; Mesh.MeshSizeFactor = 0.5;{BLOCK}"
    assert len(heights(mesh(text, 0.5))) == 11
    assert len(heights(mesh(text + "Mesh.FlexibleTransfinite = 1;", 0.5))) == 25


def test_full_quadrilateral_meshes_keep_even_counts(mesh):
    options = "Mesh.RecombineAll = 1; Mesh.RecombinationAlgorithm = 3;"
    assert mesh(f"{BOX}Transfinite Curve{{:}} = 7;{options}", 0.7).cell_type == "quadrilateral"


def test_a_side_of_two_curves(mesh):
    text = BOX.replace(
        "Line(2) = {2, 3}", "Point(5) = {2, .5, 0}; Line(2) = {2, 5}; Line(5) = {5, 3}"
    )
    text = text.replace("2, -3", "2, 5, -3") + "Transfinite Surface{1} = {1, 2, 3, 4};"
    text += "Transfinite Curve{1, 3, 2, 5} = 4; Transfinite Curve{4} = 7;"
    assert len(heights(mesh(text, 0.5))) == 13
    (warning,) = mesh(text, 0.9).warnings
    assert "surfaces [1] got unstructured cells" in warning and "take 1/2" in warning


UNEVEN = [0, 0.05, 0.1, 0.15, 0.2, 0.6, 1]


@pytest.mark.parametrize(
    ("statement", "expected"),
    [
        ("Extrude {0, 1, 0} { Curve{1}; Layers{1 + 1}; Recombine; }", [0, 0.25, 0.5, 0.75, 1]),
        ("e[] = Extrude {0, 1, 0} { Curve{1}; Layers{{2, 1}, {0.2, 1}}; };", UNEVEN),
        (
            """n[] = {2, 1}; h[] = {0.2, 1};
            Macro Grow
              If (n[0] > 5) Extrude {0, 1, 0} { Curve{1}; Layers{n[], h[]}; }
              Else Extrude {0, 1, 0} { Curve{1}; Layers{n[], h[]}; } EndIf
            Return
            Call Grow;
            """,
            UNEVEN,
        ),
        (
            """c = 1;
            For i In {1:2}
              e[] = Extrude {0, 1, 0} { Curve{c}; Layers{{i}, {1}}; };  c = e[0];
            EndFor""",
            [0, 0.5, 1, 1.25, 1.5, 1.75, 2],
        ),
    ],
)
def test_extruded_layers(mesh, statement, expected):
    text = extruded(statement)
    if "e[]" in statement:
        text = 'SetFactory("OpenCASCADE");' + text
    assert heights(mesh(text, 0.5)) == pytest.approx(expected)


@pytest.mark.parametrize(
    "options",
    [
        "Field[1].Size = 0.01; Field[1].Ratio = 1.3; Field[1].Thickness = 0.2;",
        "Field[1].hwall_n = 0.01; Field[1].thickness = 0.2; Mesh 2;",
        "Field[1].Size = 0.01; Field[1].SizesList = {0.02, 0.02}; Field[1].Thickness = 0.2;",
        "Field[1].Size = 0.005; Field[1].BetaLaw = 1; Field[1].Beta = 1.1;",
    ],
)
def test_boundary_layers(mesh, options):
    coarse, fine = (heights(mesh(BOX + LAYER + options, size)) for size in (1, 0.5))
    assert fine[1] == pytest.approx(coarse[1] / 2)
    assert fine[:11:2] == pytest.approx(coarse[:6], rel=0.08)


@pytest.mark.parametrize(
    "sizes",
    [
        "MeshSize{:} = 0.01; Mesh.MeshSizeMin = 0.25;",
        'Field[1] = MathEval; Field[1].F = "0.125"; Background Field = 1; Mesh.MeshSizeFactor = 2;',
        "MeshSize{:} = 9; Mesh.MinimumLineNodes = 5;",
        "MeshSize{:} = 1; Mesh.MeshSizeFactor = 0.5; Mesh 2; RefineMesh;",
    ],
)
def test_sizes_from_points_fields_and_options(mesh, sizes):
    assert np.diff(heights(mesh(BOX + sizes, 0.5))) == pytest.approx(0.125)


def test_a_small_circle_is_refined_too(mesh):
    text = """SetFactory("OpenCASCADE"); Disk(1) = {0, 0, 0, 1}; Mesh.MinimumCircleNodes = 13;
    MeshSize{:} = 9; Physical Curve("left") = {1}; Physical Surface(1) = {1};"""
    assert len(heights(mesh(text, 0.5))) == pytest.approx(2 * len(heights(mesh(text, 1))), abs=1)


def test_included_files_are_refined_or_named(mesh, tmp_path):
    (tmp_path / "parts").mkdir()
    write(tmp_path / "parts" / "box.geo", BOX)
    write(tmp_path / "parts" / "all.geo", 'Include "box.geo";\nTransfinite Curve{2, 4} = 4;\n')
    data = mesh(f'Include "parts/all.geo";{BLOCK}', 0.5)
    assert (len(heights(data)), data.warnings) == (7, ())
    for folder in ('"parts/"', 'CurrentDirectory, "parts/"'):
        (warning,) = mesh(f'Include StrCat({folder}, "all.geo");{BLOCK}', 0.5).warnings
        assert "all.geo" in warning and "DefineConstant[size = 1]" in warning


def test_a_merged_mesh_is_named(mesh, tmp_path):
    save(write(tmp_path / "ready.geo", BOX))
    (warning,) = mesh('Merge "ready.msh";', 0.5).warnings
    assert "size does not refine the surfaces [1]" in warning


def test_a_file_s_own_size_is_left_to_it(mesh):
    text = f"DefineConstant[size = 1];{BOX}Transfinite Curve{{2, 4}} = 10 * size;{BLOCK}"
    data = mesh(text, 0.5)
    assert (len(heights(data)), len(data.cells)) == (5, 8)


def test_errors_keep_their_file_and_line(mesh):
    with pytest.raises(InputError, match=r"a\.geo', line 8: syntax error"):
        mesh(BOX + "Extrude {1, 0, 0} {Curve{2}; Layers{{1},\n {1}};}\nPoint(9) = {0 0};", 0.5)
