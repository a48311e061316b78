"""Fields are read from other solvers' grids, exactly where the cells can represent them."""

import numpy as np
import pytest
import pyvista
from dolfinx import fem, io, mesh
from mpi4py import MPI
from pyvista import CellType

from fem_meanres import InputError
from fem_meanres.io.snapshots.index import Snapshot
from fem_meanres.io.snapshots.sampler import Sampler

RANDOM = np.random.default_rng(0).uniform(size=(200, 2))
SQUARE = np.vstack([RANDOM, [[0, 0], [1, 0], [1, 1], [0, 1], [0.3, 1], [1, 0.6]]])


def linear(points):
    x, y = np.asarray(points, float).T[:2]
    return np.column_stack([1 + 2 * x - y, x + 3 * y, 0 * x])


def box(x=(0, 0.2, 0.5, 1), y=(0, 0.1, 0.4, 0.7, 1), z=(0,)):
    places = np.meshgrid(*(np.array(v, float) for v in (x, y, z)), indexing="ij")
    return pyvista.StructuredGrid(*places).cast_to_unstructured_grid()


def ring(radii, count, turn=0.0):
    """Return a ring of quadrilaterals, with `count` chords on each circle."""
    r, angle = np.meshgrid(radii, np.linspace(0, 2 * np.pi, count + 1) + turn, indexing="ij")
    grid = pyvista.StructuredGrid(r * np.cos(angle), r * np.sin(angle), 0 * r)
    return grid.cast_to_unstructured_grid()


def wedge(half_angle=0.04, middle=0.0, swirl=0.0):
    """Return a wedge about x as OpenFOAM has it, with the flow `linear` in z and r."""
    grid = box(z=(middle - half_angle, middle + half_angle))
    x, r, angle = np.array(grid.points).T
    axial, radial = linear(grid.points).T[:2] * [1 + 0 * r, r > 0]
    place, across = r * np.exp(1j * angle), (radial + 1j * swirl * r) * np.exp(1j * angle)
    grid.points = np.column_stack([x, place.real, place.imag])
    grid["U"] = np.column_stack([axial, across.real, across.imag])
    return grid


def sample_snapshot(path, points, needed):
    sampler = Sampler(np.asarray(points, float), np.zeros(len(points)), axisymmetric=True)
    return sampler(Snapshot((path,)), needed)


@pytest.fixture
def sample(tmp_path):
    def saved_and_sampled(grid, points=SQUARE, name="flow.vtu"):
        if not isinstance(grid, pyvista.MultiBlock) and not grid.array_names:
            grid.point_data["U"] = linear(grid.points)
        grid.save(tmp_path / name)
        return sample_snapshot(tmp_path / name, points, ["velocity"])["velocity"]

    return saved_and_sampled


def polygons():
    points = [[0, 0, 0], [1, 0, 0], [1, 0.5, 0], [0.6, 0.3, 0], [0, 0.5, 0], [1, 1, 0], [0, 1, 0]]
    return pyvista.PolyData(points, [5, 0, 1, 2, 3, 4, 4, 4, 3, 5, 6, 3, 3, 2, 5])


def polyhedra():
    slab = box(z=(0, 0.1))
    cells = []
    for cell in slab.cell:
        faces = [n for face in cell.faces for n in (face.n_points, *face.point_ids)]
        cells += [len(faces) + 1, cell.n_faces, *faces]
    return pyvista.UnstructuredGrid(cells, [CellType.POLYHEDRON] * slab.n_cells, slab.points)


GRIDS = {
    "plane.vtu": lambda: box(z=[-7.5]),
    "triangles.vtk": lambda: box().triangulate(),
    "polygons.vtp": polygons,
    "slice.vtp": lambda: box(z=(0, 1)).slice("z"),
    "slab.vtu": lambda: box(z=(2, 2.001)),
    "thick.vtu": lambda: box(z=(-50, 50)),
    "layers.vtu": lambda: box(z=(-1, 0, 1)),
    "tetrahedra.vtu": lambda: box(z=(0, 0.1)).triangulate(),
    "polyhedra.vtu": polyhedra,
    "pixels.vti": lambda: pyvista.ImageData(dimensions=(4, 4, 1), spacing=(1 / 3, 1 / 3, 1)),
    "voxels.vtr": lambda: pyvista.RectilinearGrid([0, 0.1, 1], [0, 0.7, 1], [0.5, 0.6]),
    "apart.vtu": lambda: pyvista.UnstructuredGrid(*apart()),
}


def apart():
    """Return cells that share no nodes, as discontinuous elements have them."""
    nodes = box().cells_dict[CellType.QUAD]
    return {CellType.QUAD: np.arange(nodes.size).reshape(-1, 4)}, box().points[nodes.ravel()]


@pytest.mark.parametrize("name", GRIDS)
def test_every_kind_of_grid_keeps_a_linear_flow(sample, name):
    assert sample(GRIDS[name](), name=name) == pytest.approx(linear(SQUARE), abs=1e-12)


@pytest.mark.parametrize("name", ["plane.vtu", "slab.vtu", "triangles.vtk", "apart.vtu"])
def test_cell_data_keeps_a_linear_flow_up_to_the_walls(sample, name):
    grid = GRIDS[name]()
    grid.cell_data["U"] = linear(grid.cell_centers().points)
    assert sample(grid) == pytest.approx(linear(SQUARE), abs=1e-11)


def test_point_data_is_preferred(sample):
    grid = box()
    grid.point_data["U"], grid.cell_data["U"] = linear(grid.points), np.ones((grid.n_cells, 3))
    assert sample(grid) == pytest.approx(linear(SQUARE), abs=1e-12)


@pytest.mark.parametrize("angle", [0, 0.7])
@pytest.mark.parametrize("unit", [1e-6, 1, 1e5])
def test_a_boundary_layer_is_interpolated_to_round_off(sample, unit, angle):
    heights = np.append(0, np.geomspace(1e-6, 1, 50))
    grid, profile = box(y=heights), np.cos(np.arange(51))
    grid["U"] = np.outer(np.interp(grid.points[:, 1], heights, profile), [1, 0, 0])
    points = np.vstack([np.column_stack([RANDOM[:, 0], 1e-7 ** RANDOM[:, 1]]), grid.points[:, :2]])
    turn = unit * np.array([[np.cos(angle), np.sin(angle)], [-np.sin(angle), np.cos(angle)]])
    grid.points[:, :2] = grid.points[:, :2] @ turn
    expected = np.interp(points[:, 1], heights, profile)
    assert sample(grid, points @ turn)[:, 0] == pytest.approx(expected, abs=1e-8)


@pytest.mark.parametrize("cell", [mesh.CellType.triangle, mesh.CellType.quadrilateral])
@pytest.mark.parametrize("degree", [2, 5])
def test_dolfinx_output_keeps_its_degree(tmp_path, cell, degree):
    def exact(x):
        return np.array([(x[0] - 2 * x[1]) ** degree, x[0] * x[1]])

    square = mesh.create_unit_square(MPI.COMM_SELF, 2, 3, cell)
    u = fem.Function(fem.functionspace(square, ("P", degree, (2,))), name="u")
    u.interpolate(exact)
    with io.VTKFile(MPI.COMM_SELF, tmp_path / "u.pvd", "w") as file:
        file.write_function(u, 0)
    found = sample_snapshot(tmp_path / "u000000.pvtu", SQUARE, ["velocity"])["velocity"]
    assert found[:, :2] == pytest.approx(exact(SQUARE.T).T, abs=1e-10)


@pytest.mark.parametrize("kind", [CellType.QUADRATIC_QUAD, CellType.BIQUADRATIC_QUAD])
def test_a_thin_curved_cell(sample, kind):
    def bent(s, t):
        return np.column_stack([s, 0.4 * s * (1 - s) + 1e-4 * t, 0 * s])

    count = 8 if kind == CellType.QUADRATIC_QUAD else 9
    s, t = np.array([[0, 2, 2, 0, 1, 2, 1, 0, 1], [0, 0, 2, 2, 0, 1, 2, 1, 1]])[:, :count] / 2
    grid = pyvista.UnstructuredGrid([count, *range(count)], [kind], bent(s, t))
    grid["U"] = np.column_stack([t**2, s * t, 0 * s])
    s, t = SQUARE.T
    expected = np.column_stack([t**2, s * t])
    assert sample(grid, bent(s, t)[:, :2])[:, :2] == pytest.approx(expected, abs=1e-9)


@pytest.mark.parametrize("middle", [0, 0.04, np.pi / 2, np.pi])
def test_a_wedge_gives_cylindrical_components(sample, middle):
    points = SQUARE[SQUARE[:, 1] > 0.1]
    expected = linear(points) + np.outer(points[:, 1], [0, 0, 0.5])
    assert sample(wedge(middle=middle, swirl=0.5), points) == pytest.approx(expected, abs=1e-12)


@pytest.mark.parametrize("unit", [1e-5, 1, 1e4])
def test_coverage_is_judged_in_any_unit(sample, unit):
    size = unit * np.array([np.pi, np.e, 1])
    grid = box()
    grid.points = ((grid.points + 1) * size).astype(np.float32)
    grid["U"], points = linear(box().points), (SQUARE + 1) * size[:2]
    assert sample(grid, points) == pytest.approx(linear(SQUARE), abs=1e-5)
    with pytest.raises(InputError, match="covers only 206 of the mesh's 207 nodes"):
        sample(grid, np.vstack([points, size[:2] * [1.5, 2.001]]))


def test_chords_cover_their_circle_and_no_other(sample):
    def circles(*radii):
        return ring(radii, 97, turn=0.1).points[:, :2]

    assert sample(ring([1, 1.5, 2], 24), circles(1, 2)) == pytest.approx(
        linear(circles(1, 2)), abs=np.hypot(1, 3) * 2 * (1 - np.cos(np.pi / 24))
    )
    for radii in ((1, 2.05), (0.95, 2)):
        with pytest.raises(InputError, match="covers only"):
            sample(ring([1, 1.5, 2], 24), circles(*radii))


def test_the_empty_part_of_a_resampled_grid_covers_nothing(sample):
    source = box(x=(0, 0.5))
    source["U"] = linear(source.points)
    image = pyvista.ImageData(dimensions=(11, 11, 1), spacing=(0.1, 0.1, 1)).sample(source)
    left = SQUARE * [0.5, 1]
    assert sample(image, left, "a.vti") == pytest.approx(linear(left), abs=1e-6)
    with pytest.raises(InputError, match="covers only"):
        sample(image, name="a.vti")


def test_blocks_are_joined_and_boundary_patches_ignored(sample):
    parts = [box(x=(0, 0.4), z=(0, 1)), box(x=(0.4, 1), z=(0, 1)), box(y=[0], z=(0, 1))]
    for part, factor in zip(parts, (1, 1, 9), strict=True):
        part["U"] = factor * linear(part.points)
    assert sample(pyvista.MultiBlock(parts), name="a.vtm") == pytest.approx(linear(SQUARE))
    with pytest.raises(InputError, match="holds U more than once"):
        sample(pyvista.MultiBlock([parts[0], parts[0].copy()]), name="b.vtm")


def varying(at_nodes):
    grid = box(z=(0, 0.5, 1))
    places, data = (
        (grid.points, grid.point_data) if at_nodes else (grid.cell_centers().points, grid.cell_data)
    )
    data["U"] = linear(places) * (1 + 0.1 * places[:, 2:])
    return grid


@pytest.mark.parametrize(
    ("grid", "message"),
    [
        (lambda: varying(True), "three-dimensional flow, which varies with z"),
        (lambda: varying(False), "three-dimensional flow, which varies with z"),
        (lambda: box(z=(0, 0.5, 1)).rotate_x(30), "is three-dimensional"),
        (lambda: box(z=(0, 0.1)).rotate_x(90), "plane of constant y"),
        (lambda: box().rotate_y(90), "plane of constant x"),
        (lambda: wedge().rotate_z(90), "wedge about y"),
        (lambda: pyvista.PolyData(box().points).cast_to_unstructured_grid(), "only points"),
    ],
)
def test_what_is_no_plane_flow_is_refused_by_name(sample, grid, message):
    with pytest.raises(InputError, match=rf"flow\.vtu .*{message}"):
        sample(grid())


@pytest.mark.parametrize(
    "arrays",
    [
        lambda u: {"Velocity": u[:, :2], "Momentum": 7 * u},
        lambda u: {"u_real": u, "u_imag": 1e-12 * u},
        lambda u: {"Momentum": 1.5 * u, "Density": 1.5 + u[:, 2]},
        lambda u: {"Momentum_x": u[:, 0], "Momentum_y": u[:, 1]},
        lambda u: {"u": u[:, 0], "v": u[:, 1]},
        lambda u: {"U:0": u[:, 0], "U:1": u[:, 1], "U:2": u[:, 2]},
        lambda u: {"x-velocity": u[:, 0], "y-velocity": u[:, 1]},
        lambda u: {"u_z": u[:, 0], "u_r": u[:, 1]},
        lambda u: {"U": u, "U_0": 2 * u, "UMean": 3 * u},
    ],
)
def test_names_of_the_velocity(sample, arrays):
    grid = box()
    grid.point_data.update(arrays(linear(grid.points)))
    assert sample(grid) == pytest.approx(linear(SQUARE), abs=1e-12)


@pytest.mark.parametrize("binary", [True, False])
def test_a_legacy_file_that_is_cut_short_is_refused(tmp_path, binary):
    grid, path = box(), tmp_path / "flow.vtk"
    grid["U"] = linear(grid.points)
    grid.save(path, binary=binary)
    path.write_bytes(path.read_bytes()[:-40])
    with pytest.raises(InputError, match="cut short"):
        sample_snapshot(path, SQUARE, ["velocity"])


def test_a_complex_field_is_refused(sample):
    grid = box()
    grid["u_real"] = grid["u_imag"] = linear(grid.points)
    with pytest.raises(InputError, match="u_imag is not zero"):
        sample(grid)
