"""Reading the user's .geo and .msh files, and refusing those that cannot be used."""

import pickle

import gmsh
import numpy as np
import pytest

from fem_meanres.errors import InputError
from fem_meanres.mesh import session
from fem_meanres.mesh.reader import read_mesh

# Two unit squares side by side. The right one runs clockwise.
SQUARES = """
DefineConstant[ height = {1, Name "Height, h = 1"}, cells = 2 ];  // DefineConstant[ no = 1 ];
Point(1) = {0, 0, 0};      Point(2) = {1, 0, 0};      Point(3) = {2, 0, 0};
Point(4) = {2, height, 0}; Point(5) = {1, height, 0}; Point(6) = {0, height, 0};
For i In {1:6}
  Line(i) = {i, i % 6 + 1};
EndFor
Line(7) = {2, 5};
Curve Loop(1) = {1, 7, 5, 6};   Plane Surface(1) = {1};
Curve Loop(2) = {7, -4, -3, -2}; Plane Surface(2) = {2};
Transfinite Curve{:} = cells + 1;
Transfinite Surface{:};
Physical Curve("Entrée", 1) = {6};
Physical Curve(2) = {-3};
Physical Curve("side walls", 3) = {1, 2, 4, 5};
Physical Curve("bottom", 4) = {1, 2};
Physical Curve("cut", 5) = {7};
Physical Surface("fluid", 6) = {1, 2};
Physical Surface("left", 7) = {1};
"""

SQUARE = [(0, 0, 0), (1, 0, 0), (1, 1, 0), (0, 1, 0)]


def write(path, text):
    path.write_text(text, encoding="utf-8")
    return path


def write_msh(path, points, cells, lines=((1, 1, 2),)):
    """MSH 2.2 as converters write it, all on entity 0. A line is (group, node, node)."""
    elements = [f"1 2 {group} 0 {a} {b}" for group, a, b in lines]
    elements += [f"{len(cell) - 1} 2 9 0 {' '.join(map(str, cell))}" for cell in cells]
    text = "$MeshFormat\n2.2 0 8\n$EndMeshFormat\n"
    nodes = [" ".join(map(str, point)) for point in points]
    for name, rows in {"Nodes": nodes, "Elements": elements}.items():
        body = "".join(f"{tag} {row}\n" for tag, row in enumerate(rows, 1))
        text += f"${name}\n{len(rows)}\n{body}$End{name}\n"
    return write(path, text)


def save(geo, version=4.1, binary=False, partitions=0, **options):
    """Mesh a .geo file and save it, as a user of gmsh would."""
    gmsh.initialize(readConfigFiles=False, interruptible=False)
    try:
        gmsh.option.setNumber("General.Terminal", 0)
        gmsh.open(str(geo))
        for name, value in options.items():
            gmsh.option.setNumber(f"Mesh.{name}", value)
        gmsh.model.mesh.generate(2)
        if partitions:
            gmsh.model.mesh.partition(partitions)
        gmsh.option.setNumber("Mesh.MshFileVersion", version)
        gmsh.option.setNumber("Mesh.Binary", binary)
        gmsh.write(str(geo.with_suffix(".msh")))
    finally:
        gmsh.finalize()
    return geo.with_suffix(".msh")


def area(data, region):
    """The signed area of a region with straight edges."""
    around = [0, 1, 2] if data.cell_type == "triangle" else [0, 1, 3, 2]
    x, y = data.points[data.cells[data.region(region).members][:, around]].T
    return np.sum(x * np.roll(y, -1, axis=0) - y * np.roll(x, -1, axis=0)) / 2


def length(data, boundary):
    ends = data.points[data.edges[data.boundary(boundary).members]]
    return np.linalg.norm(ends[:, 1] - ends[:, 0], axis=1).sum()


@pytest.fixture
def geo(tmp_path):
    folder = tmp_path / "mes géométries"
    folder.mkdir()
    return write(folder / "deux carrés.geo", SQUARES)


@pytest.fixture(scope="module")
def squares(tmp_path_factory):
    return read_mesh(write(tmp_path_factory.mktemp("mesh") / "a.geo", SQUARES), axisymmetric=True)


@pytest.mark.parametrize("binary", [False, True])
@pytest.mark.parametrize("version", [2.2, 4.1])
def test_every_msh_format_gives_the_same_groups(geo, version, binary):
    data = read_mesh(save(geo, version, binary), axisymmetric=False)
    assert data.cells.shape == (16, 3)
    assert [area(data, "fluid"), area(data, "left")] == pytest.approx([2, 1])
    assert [length(data, group) for group in ("Entrée", 2, 3, 4)] == pytest.approx([1, 1, 4, 2])


@pytest.mark.parametrize(
    ("options", "shape"),
    [
        ("Recombine Surface{:};", (8, 4)),
        ("Recombine Surface{2};", (16, 3)),
        ("Recombine Surface{2}; Mesh.ElementOrder = 2;", (16, 6)),
        ("Recombine Surface{:}; Mesh.ElementOrder = 2; Mesh.SecondOrderIncomplete = 1;", (8, 9)),
    ],
)
def test_cell_types_and_orders(geo, options, shape):
    data = read_mesh(write(geo, f"{SQUARES}{options}\n"), axisymmetric=True)
    assert data.cells.shape == shape
    assert area(data, "fluid") == pytest.approx(2)
    if data.order == 2:
        assert len(np.unique(data.points.round(8), axis=0)) == len(data.points) == 9 * 5
        start, end, middle = data.points[data.edges].transpose(1, 0, 2)
        assert middle == pytest.approx((start + end) / 2)


def test_groups_of_a_converted_file_are_kept_apart(tmp_path):
    lines = [(1, 1, 2), (2, 2, 3), (2, 3, 4), (0, 4, 1)]
    data = read_mesh(
        write_msh(tmp_path / "a.msh", SQUARE, [(1, 2, 3, 4)], lines), axisymmetric=True
    )
    assert [length(data, 1), length(data, 2)] == [1, 2]
    with pytest.raises(InputError, match=r"no boundary group.*from \(0, 0\) to \(0, 1\)"):
        data.check_boundaries([1, 2])


def test_parameters_and_size(geo, squares):
    data = read_mesh(geo, {"height": 3, "size": 0.5}, axisymmetric=True)
    assert area(data, "fluid") == pytest.approx(6)
    assert len(data.cells) >= 4 * len(squares.cells)
    assert data.fingerprint() != squares.fingerprint()


def test_size_multiplies_the_factor_of_a_file_that_meshes_itself(geo):
    free = "".join(line for line in SQUARES.splitlines(True) if "Transfinite" not in line)
    write(geo, f"{free}Mesh.MeshSizeFactor = 0.5; Mesh.MeshSizeMax = 0.2; Mesh 2;")
    assert len(read_mesh(geo, {"size": 0.5}, axisymmetric=True).boundary(1).members) == 20


def test_last_line_needs_no_line_end(geo, squares):
    data = read_mesh(write(geo, SQUARES.strip()), axisymmetric=True)
    assert data.fingerprint() == squares.fingerprint()


@pytest.mark.parametrize(
    ("parameters", "message"),
    [
        ({"width": 2}, r'no parameter "width"\. It has: size, height, cells\.'),
        ({"size": 0}, "positive"),
        ({"height": np.nan}, "finite"),
        ({"size": 1e-9}, "limit is 1,000,000"),
        ({"cells": 2000}, "limit is 1,000,000"),
    ],
)
def test_bad_parameters(geo, parameters, message):
    with pytest.raises(InputError, match=message):
        read_mesh(geo, parameters, axisymmetric=True)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_windows_geometry_that_includes_another(geo, squares, encoding):
    main = geo.with_name("main.GEO")
    main.write_bytes(f'// é\r\nInclude "{geo.name}";'.encode(encoding))
    assert read_mesh(main, {"cells": 2}, axisymmetric=True).fingerprint() == squares.fingerprint()


def test_windows_mesh(geo):
    msh = save(geo)
    msh.write_bytes(msh.read_text(encoding="utf-8").replace("\n", " \r\n").encode("utf-16"))
    assert length(read_mesh(msh, axisymmetric=True), "Entrée") == pytest.approx(1)


def test_reading_is_silent_and_leaves_the_callers_model(geo, squares, capfd):
    gmsh.initialize(readConfigFiles=False, interruptible=False)
    try:
        gmsh.model.add("mine")
        data = read_mesh(geo, axisymmetric=True)
        assert (gmsh.model.getCurrent(), gmsh.model.getEntities()) == ("mine", [])
    finally:
        gmsh.finalize()
    assert capfd.readouterr() == ("", "")
    assert pickle.loads(pickle.dumps(data)).fingerprint() == squares.fingerprint()


def test_a_mesh_file_is_never_run_as_a_script(geo):
    msh, witness = save(geo), geo.with_name("ran")
    script = f'Printf("ran") > "{witness}";\n'
    write(msh.with_suffix(".msh.opt"), script)
    read_mesh(msh, axisymmetric=True)
    with pytest.raises(InputError, match="not a gmsh mesh"):
        read_mesh(write(msh, script), axisymmetric=True)
    assert not witness.exists()


def test_missing_file_and_unknown_kind(tmp_path):
    with pytest.raises(InputError, match=r"no file .*absent\.msh"):
        read_mesh(tmp_path / "absent.msh", axisymmetric=True)
    with pytest.raises(InputError, match="jet, cylinder, channel, sphere"):
        read_mesh("jett", axisymmetric=True)


@pytest.mark.parametrize("binary", [False, True])
def test_damaged_files(geo, binary):
    msh = save(geo, binary=binary)
    content = msh.read_bytes()
    msh.write_bytes(content[:-40])
    with pytest.raises(InputError, match="truncated"):
        read_mesh(msh, axisymmetric=True)
    middle = content.index(b"$EndNodes")
    msh.write_bytes(content[: middle - 150] + content[middle:])
    with pytest.raises(InputError, match="damaged"):
        read_mesh(msh, axisymmetric=True)


@pytest.mark.parametrize(
    ("ending", "message"),
    [
        ("Delete Physicals;", "no physical groups.*Physical Curve"),
        ("Extrude {0, 0, 1} { Surface{1}; }", "three-dimensional"),
        ("Rotate {{1, 0, 0}, {0, 0, 0}, 1} { Surface{:}; }", "plane z = constant"),
        ("Translate {0, -0.5, 0} { Surface{:}; }", r"r < 0, at \(0, -0.5\)"),
        ("Point(9) = {0, 0 0};", "line 20: syntax error"),
        ("Point(9) = {0, 0, é};", "stray character|syntax error"),
        ("height = 5;", "overwrites the parameter height"),
    ],
)
def test_unusable_geometry(geo, ending, message):
    with pytest.raises(InputError, match=message):
        read_mesh(write(geo, f"{SQUARES}{ending}\n"), {"height": 1}, axisymmetric=True)


@pytest.mark.parametrize(
    ("corner", "cells", "message"),
    [
        ((1, "nan", 0), [(1, 2, 3, 4)], "NaN"),
        ((0.2, 0.2, 0), [(1, 2, 3, 4)], "non-convex"),
        ((2, 0, 0), [(1, 2, 3), (1, 2, 4)], "degenerate"),
        ((0.2, 0.2, 0), [(1, 2, 4), (2, 3, 4)], r"inverted cells: 1 in all.*\(0.4, 0.4\)"),
        ((1, 1, 0), [(1, 2, 3), (1, 2, 4)], r"overlapping cells at \(0.5, 0\)"),
        ((1, 1, 0), [], "no triangles or quadrilaterals.*Physical Surface"),
    ],
)
def test_unusable_cells(tmp_path, corner, cells, message):
    msh = write_msh(tmp_path / "a.msh", [*SQUARE[:2], corner, SQUARE[3]], cells)
    with pytest.raises(InputError, match=message):
        read_mesh(msh, axisymmetric=False)


def test_gmsh_is_stopped_when_it_takes_too_long(geo, monkeypatch):
    monkeypatch.setattr(session, "MAX_SECONDS", 0.1)
    with pytest.raises(InputError, match="gmsh needs more than"):
        read_mesh(write(geo, "Sleep 60;\n"), axisymmetric=True)


def test_groups_by_name_or_number(squares):
    spellings = (" ENTRÉE", 1, "1", 2, "Side  Walls")
    assert [squares.boundary(g).name for g in spellings] == [*["Entrée"] * 3, "2", "side walls"]
    assert squares.region("7").name == "left"
    assert squares.group_points(2)[:, 0].tolist() == [2, 2, 2]
    assert squares.group_points("left").max(axis=0) == pytest.approx([1, 1])
    with pytest.raises(InputError, match=r'It has: "Entrée" \(1\), 2, .*"bottom" \(4\)\.$'):
        squares.boundary("fluid")
    with pytest.raises(InputError, match="not a boundary"):
        squares.boundary("cut")
    with pytest.raises(InputError, match=r"empty.*from \(0, 0\) to \(2, 1\)"):
        squares.cells_in_box((3, 4, 0, 1))


def test_ambiguous_and_empty_groups(geo):
    extra = 'Physical Curve("Bottom", 8) = {1}; Physical Surface("void", 9) = {};\n'
    data = read_mesh(write(geo, SQUARES + extra), axisymmetric=True)
    assert length(data, "Bottom") == pytest.approx(1)
    with pytest.raises(InputError, match="Give its number"):
        data.boundary("BOTTOM")
    with pytest.raises(InputError, match="void"):
        data.region("void")


def test_every_boundary_edge_needs_one_condition(squares):
    squares.check_boundaries(["entrée", 2, "side walls"])
    with pytest.raises(InputError, match=r'No condition is given on the boundary "Entrée" \(1\)\.'):
        squares.check_boundaries([2, 3])
    with pytest.raises(InputError, match=r'"side walls" \(3\) and "bottom" \(4\) overlap'):
        squares.check_boundaries([1, 2, 3, 4])
    with pytest.raises(InputError, match="two conditions"):
        squares.check_boundaries([1, 2, 3, "Entrée"])
