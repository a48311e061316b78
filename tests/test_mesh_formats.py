"""Meshes in the forms that gmsh and converters save: partitioned, curved, scaled and displaced."""

import resource

import numpy as np
import pytest
from mpi4py import MPI
from rectangles import WALL, component, steady
from scipy.spatial import KDTree
from test_mesh_domain import measure
from test_mesh_reader import SQUARE, SQUARES, length, save, write, write_msh

from fem_meanres.errors import InputError
from fem_meanres.mesh.domain import Domain
from fem_meanres.mesh.reader import read_mesh

# The ring between the radii 1 and 2, in four blocks, of which two run clockwise.
RING = """
Point(9) = {0, 0, 0};
For i In {1:4}
  Point(i) = {Cos(i*Pi/2), Sin(i*Pi/2), 0};  Point(4 + i) = {2*Cos(i*Pi/2), 2*Sin(i*Pi/2), 0};
  Line(8 + i) = {i, 4 + i};
EndFor
For i In {1:4}
  j = i % 4 + 1;
  Circle(i) = {i, 9, j};  Circle(4 + i) = {4 + i, 9, 4 + j};
  Curve Loop(i) = {8 + i, 4 + i, -(8 + j), -i};  Plane Surface(i) = {i};
EndFor
Transfinite Curve{1:8} = 5;  Transfinite Curve{9:12} = 3;  Transfinite Surface{:};
ReverseMesh Surface{2, 3};
Physical Curve("inner", 1) = {1:4};  Physical Curve("outer", 2) = {5:8};
Physical Surface("ring", 1) = {1:4};
"""


def read(path):
    return read_mesh(path, axisymmetric=False)


def middles(data):
    """The midpoints of each group's edges or cells, which do not depend on their numbering."""
    tables = {1: data.edges, 2: data.cells}
    return {
        (g.dimension, g.number, g.name): data.points[tables[g.dimension][g.members]].mean(axis=1)
        for g in data.groups
    }


def assert_same(data, expected):
    assert (data.cells.shape, data.points.shape) == (expected.cells.shape, expected.points.shape)
    found, wanted = middles(data), middles(expected)
    assert found.keys() == wanted.keys()
    for key, points in wanted.items():
        assert len(found[key]) == len(points)
        assert KDTree(found[key]).query(points)[0].max() < 1e-9 * np.ptp(expected.points)


@pytest.fixture(scope="module")
def ring(tmp_path_factory):
    geo = write(tmp_path_factory.mktemp("ring") / "ring.geo", RING + "Mesh.ElementOrder = 2;\n")
    return geo, read(geo)


@pytest.mark.parametrize("version", ["2.200000", "2.20000005", "2", "4.10", "4.0999999"])
def test_spellings_of_the_version(ring, version):
    geo, whole = ring
    plain = b"4.1" if version.startswith("4") else b"2.2"
    msh = save(geo, float(plain), binary=version in ("2.200000", "4.10"))
    msh.write_bytes(msh.read_bytes().replace(plain, version.encode(), 1))
    assert_same(read(msh), whole)


def test_other_versions_are_named(tmp_path):
    msh = write_msh(tmp_path / "a.msh", SQUARE, [(1, 2, 3, 4)])
    text = "$Comments\nfrom a converter\n$EndComments\n" + msh.read_text().replace("2.2", "3.00")
    with pytest.raises(InputError, match=r"MSH version 3\. "):
        read(write(msh, text))


@pytest.mark.parametrize("version", [2.2, 4.1])
@pytest.mark.parametrize(
    "options",
    [
        {"PartitionCreateGhostCells": 1},
        {"PartitionCreateGhostCells": 1, "binary": True},
        {"PartitionOldStyleMsh2": 0},
    ],
)
def test_partitions_make_no_difference(ring, version, options):
    geo, whole = ring
    assert_same(read(save(geo, version, partitions=3, **options)), whole)


def test_files_that_lack_a_part_say_why(ring):
    geo, _ = ring
    save(geo, partitions=3, PartitionSplitMeshFiles=1, PartitionCreateGhostCells=1)
    with pytest.raises(InputError, match="one of the 3 partitions"):
        read(geo.with_name("ring_2.msh"))
    with pytest.raises(InputError, match=r"Mesh\.SaveAll"):
        read(save(geo, 2.2, SaveAll=1))


@pytest.mark.parametrize(
    ("order", "incomplete", "recombined", "nodes", "error"),
    [
        (3, 0, "", 10, 1e-5),
        (3, 1, "", 10, 1e-5),
        (3, 0, ":", 16, 1e-5),
        (3, 1, ":", 16, 1e-5),
        (3, 1, "1, 2", 10, 1e-5),
        (4, 1, "1, 2", 15, 1e-7),
        (5, 0, ":", 36, 1e-7),
    ],
)
def test_curved_cells_keep_their_order(tmp_path, order, incomplete, recombined, nodes, error):
    """Second order misses the ring's area by 5e-5."""
    options = f"Mesh.ElementOrder = {order}; Mesh.SecondOrderIncomplete = {incomplete};"
    data = read(write(tmp_path / "a.geo", f"{RING}{options} Recombine Surface{{{recombined}}};\n"))
    assert (data.order, data.cells.shape[1]) == (order, nodes)
    assert len(data.points) == 16 * order * (2 * order + 1)
    assert measure(Domain(MPI.COMM_SELF, data), "ring") == pytest.approx(3 * np.pi, rel=error)

    path = data.points[data.edges[data.boundary("inner").members][:, [0, *range(2, order + 1), 1]]]
    steps = np.linalg.norm(np.diff(path, axis=1), axis=2)
    assert steps == pytest.approx(2 * np.sin(np.pi / 16 / order), rel=1e-6)


def test_couette_flow_between_third_order_circles(tmp_path):
    """With straight edges the error is 0.04."""
    text = f"{RING}Recombine Surface{{1, 2}}; Mesh.ElementOrder = 3;\n"
    case = {
        "flow": {"geometry": "planar", "reynolds": 1, "mach": 0},
        "mesh": {"file": str(save(write(tmp_path / "a.geo", text)))},
        "boundaries": {"inner": WALL | {"velocity": ["-y", "x"]}, "outer": WALL},
        "analysis": {"kinds": []},
    }
    x, y, v = component(*steady(case), "y")
    assert v == pytest.approx(x * (4 / (x**2 + y**2) - 1) / 3, abs=0.01)


@pytest.mark.parametrize(
    "ending",
    [
        "Mesh.ScalingFactor = 1e-6;",
        "Mesh.ScalingFactor = 1000; Mesh.SubdivisionAlgorithm = 1; Mesh.ElementOrder = 2;",
        "Dilate {{0, 0, 0}, 1e-5} { Surface{:}; }",
        "Dilate {{0, 0, 0}, 1e4} { Surface{:}; }",
    ],
)
def test_a_geometry_gives_the_mesh_that_gmsh_saves(tmp_path, ending):
    free = "".join(line for line in SQUARES.splitlines(True) if "Transfinite" not in line)
    geo = write(tmp_path / "a.geo", f"{free}{ending}\n")
    assert_same(read(geo), read(save(geo)))


def test_options_beside_a_geometry_are_named(tmp_path):
    write(tmp_path / "a.geo.opt", "Mesh.ElementOrder = 2;\n")
    (warning,) = read(write(tmp_path / "a.geo", SQUARES)).warnings
    data = read(write(tmp_path / "a.geo", SQUARES + warning[warning.index("Include") :]))
    assert (data.order, data.warnings) == (2, ())


def test_surfaces_drawn_after_meshing_are_named(tmp_path):
    late = """Mesh 2; Point(7) = {3, 0, 0}; Line(8) = {3, 7}; Line(9) = {7, 4};
    Curve Loop(3) = {8, 9, -3}; Plane Surface(3) = {3}; Physical Surface(8) = {3};"""
    (warning,) = read(write(tmp_path / "a.geo", SQUARES + late)).warnings
    assert "surfaces [3] have no cells" in warning


def test_a_wall_that_is_not_embedded_is_named(tmp_path):
    plate = """Point(7) = {0.2, 0.3, 0}; Point(8) = {0.6, 0.3, 0}; Line(8) = {7, 8};
    Transfinite Curve{8} = 3; Physical Curve(3) += {8};"""
    (warning,) = read(write(tmp_path / "a.geo", SQUARES + plate)).warnings
    assert '"side walls" (3)' in warning and "2 in all, the first at (0.3, 0.3)" in warning


@pytest.mark.parametrize(("side", "origin"), [(1e-9, 0), (1e6, 0), (1e-3, 1e6)])
def test_round_off_is_judged_in_the_units_and_place_of_the_mesh(tmp_path, side, origin):
    def square(bend):
        points = origin + side * np.array(SQUARE, float)
        points[2, 2] += bend
        return read(write_msh(tmp_path / "a.msh", points, [(1, 2, 3, 4)]))

    data = square(np.spacing(origin + side))
    assert length(data, 1) / side == pytest.approx(1)
    with pytest.raises(InputError, match="plane z = constant"):
        square(1e-3 * side)


@pytest.mark.parametrize("room", [100, 3000], ids=["for the request", "for gmsh's reply"])
def test_no_room_for_scratch_files(tmp_path, room):
    geo = write(tmp_path / "a.geo", RING + "Mesh.ElementOrder = 2;\n")
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (room, limits[1]))
    try:
        with pytest.raises(OSError, match=r"no room in .* set TMPDIR"):
            read(geo)
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
