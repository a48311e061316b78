"""Curving and refining meshes, against the shapes that they stand for."""

from dataclasses import replace

import basix
import numpy as np
import pytest
from rectangles import polar

from fem_meanres.mesh import cell_checks
from fem_meanres.mesh.bending import bent, curved
from fem_meanres.mesh.curves import angle
from fem_meanres.mesh.data import Group, MeshData
from fem_meanres.mesh.marking import refined
from fem_meanres.mesh.nodes import geometry_element, halved, raised
from fem_meanres.mesh.reader import read_mesh
from fem_meanres.mesh.seams import seams_of, tied, twin_edges
from fem_meanres.mesh.splitting import halved_everywhere, split
from fem_meanres.mesh.writer import msh_text

both_shapes = pytest.mark.parametrize("triangles", [False, True], ids=["quads", "triangles"])


def grid(xs, ys, triangles=False, warp=lambda z: z):
    """A mesh with the boundaries left and rest, and the region front, its first column of cells."""
    z = warp(np.add.outer(np.asarray(xs), 1j * np.asarray(ys)))
    node = np.arange(z.size).reshape(z.shape)
    cells = np.stack([node[:-1, :-1], node[1:, :-1], node[:-1, 1:], node[1:, 1:]], -1)
    cells = halved(cells.reshape(-1, 4), 1) if triangles else cells.reshape(-1, 4)
    shape = "triangle" if triangles else "quadrilateral"
    bare = MeshData(np.column_stack([z.real.ravel(), z.imag.ravel()]), cells, shape, 1, ())
    left = np.isin(bare.edges, node[0]).all(axis=1)
    groups = (
        Group(1, 1, "left", np.flatnonzero(left)),
        Group(1, 2, "rest", np.flatnonzero(bare.exterior & ~left)),
        Group(2, 3, "front", np.flatnonzero(np.isin(cells, node[:2]).all(axis=1))),
    )
    return MeshData(bare.points, cells, shape, 1, groups)


def areas(mesh):
    at, weights = basix.make_quadrature(basix.CellType[mesh.cell_type], 2 * mesh.order)
    gradients = geometry_element(mesh.cell_type, mesh.order).tabulate(1, at)[1:, :, :, 0]
    return np.linalg.det(np.einsum("dqn,cnx->cqdx", gradients, mesh.points[mesh.cells])) @ weights


def check_valid(mesh):
    assert not cell_checks.clockwise(mesh.points, mesh.cells, mesh.cell_type, mesh.order)
    cell_checks.check_overlap(mesh)
    mesh.check_boundaries(["left", "rest"])  # a hanging node would leave edges in neither


ANGLES = np.pi * np.linspace(0, 1, 11) ** 1.2
LAYERS = 1 + np.r_[0, np.geomspace(1e-5, 1, 20)]  # the first is 2000 times thinner than its bulge


@both_shapes
@pytest.mark.parametrize("radii", [[1, 1.5, 2], LAYERS], ids=["plain", "boundary layer"])
def test_a_polygon_bulges_onto_its_circle(radii, triangles):
    mesh = grid(radii, ANGLES, triangles, polar)
    smooth = curved(mesh)
    check_valid(smooth)
    assert not smooth.warnings
    assert np.array_equal(smooth.edges[:, :2], mesh.edges)
    assert np.array_equal(smooth.points[: len(mesh.points)], mesh.points)
    assert np.hypot(*smooth.group_points("left").T) == pytest.approx(1, abs=1e-12)
    assert areas(smooth).sum() == pytest.approx(1.5 * np.pi, rel=1e-4)


@pytest.mark.parametrize("slope", [0.05, 0.4, 1.5])
@pytest.mark.parametrize("length", [1, 2])
def test_a_ramp_is_no_curve(slope, length):
    mesh = grid(range(7), range(3), warp=lambda z: z + 1j * slope * np.clip(z.real - 2, 0, length))
    assert curved(mesh) is mesh


def test_a_line_stays_straight_up_to_the_arc_that_it_meets():
    def bend(z):
        return np.where(z.imag < 0, z, polar(z))

    smooth = curved(grid([1, 2], [-2, -1, -0.5, 0, 0.3, 0.6, 0.9], warp=bend))
    x, y = smooth.group_points("left").T
    assert np.hypot(x, y.clip(min=0)) == pytest.approx(1, abs=1e-12)


def test_a_cell_that_a_curve_would_flatten_is_named():
    def disc(z):  # the cells at the square's corners get two edges on the circle
        return z * np.maximum(abs(z.real), abs(z.imag)) / np.maximum(abs(z), 1e-9)

    smooth = curved(grid(*[np.linspace(-1, 1, 5)] * 2, warp=disc))
    check_valid(smooth)
    assert "8 of its edges" in smooth.warnings[0]


def of_order(order, triangles):
    """Half a ring, with every node where the polar map puts it."""
    flat = grid([1, 1.4, 2], ANGLES[::2], triangles)
    nodes = geometry_element(flat.cell_type, order).points
    blend = geometry_element(flat.cell_type, 1).tabulate(0, nodes)[0, :, :, 0]
    cells = raised(flat, order)
    z = np.empty(cells.max() + 1, complex)
    z[cells] = polar(blend @ flat.points[flat.cells] @ [1, 1j])
    return replace(flat, points=np.column_stack([z.real, z.imag]), cells=cells, order=order)


def split_at_random(mesh, times, share=0.1):
    random = np.random.default_rng(0)
    for _ in range(times):
        mesh = split(mesh, random.random(len(mesh.edges)) < share).mesh
    return mesh


def middles(mesh):
    return mesh.points[mesh.cells].mean(axis=1)


@both_shapes
@pytest.mark.parametrize("order", [1, 3, 4])
def test_children_fill_their_parents_and_inherit_their_groups(order, triangles):
    mesh = split_at_random(of_order(order, triangles), 2)
    fine, parents = split(mesh, np.arange(len(mesh.edges)) % 7 == 0)
    check_valid(fine)
    assert len(fine.cells) > len(mesh.cells)
    assert np.bincount(parents, areas(fine)) == pytest.approx(areas(mesh), rel=1e-9)
    front = [areas(m)[m.region("front").members].sum() for m in (of_order(order, triangles), fine)]
    assert front[1] == pytest.approx(front[0])
    assert np.hypot(*fine.group_points("left").T).max() < 1.001


@both_shapes
@pytest.mark.parametrize("radii", [[1, 1.5, 2], LAYERS[::2]], ids=["plain", "boundary layer"])
def test_a_refined_polygon_converges_to_its_circle(radii, triangles):
    mesh = curved(grid(radii, ANGLES, triangles, polar))
    before = abs(areas(mesh).sum() - 1.5 * np.pi)
    mesh = split_at_random(halved_everywhere(mesh), 3)
    check_valid(mesh)
    needles = triangles and len(radii) > 3  # which cannot bend, and stay near the first parabolas
    distance = abs(np.hypot(*mesh.group_points("left").T) - 1).max()
    assert distance < (5e-5 if needles else 1e-12)
    assert abs(areas(mesh).sum() - 1.5 * np.pi) < before / (1 if needles else 15)


def test_straight_sides_stay_exactly_where_they_are():
    mesh = grid([0.1, 0.4, 1], [0, 0.3, 0.7])
    cells = raised(mesh, 2)
    points = np.vstack([mesh.points, mesh.points[mesh.edges].mean(axis=1), middles(mesh)])
    mesh = split_at_random(replace(mesh, points=points, cells=cells, order=2), 4, 0.3)
    assert set(mesh.group_points("left")[:, 0]) == {0.1}
    assert all(x == 1 or y in (0, 0.7) for x, y in mesh.group_points("rest"))


@both_shapes
def test_the_curved_sides_of_a_seam_bend_alike(triangles):
    """One side meets a wall at so flat an angle that it seems to run on into it."""
    mesh = grid(
        range(4), np.linspace(0, 1, 6), triangles, lambda z: z + z.imag + np.sin(np.pi * z.imag)
    )
    right = Group(1, 4, "right", np.flatnonzero((mesh.edges >= 3 * 6).all(axis=1)))
    mesh = tied(replace(mesh, groups=(*mesh.groups, right)), mesh.boundary("left"), right)
    smooth = curved(mesh)
    steps = np.zeros((len(mesh.edges), 2))
    steps[twin_edges(smooth)] = [0.2, 0]  # too much for the cells on the left, which it squeezes
    for shape in (smooth, bent(smooth, steps, least=0.9)):
        here, there = shape.points[seams_of(shape)[0].nodes]
        assert shape.order == 2 and there == pytest.approx(here + np.array([3, 0]))


def least_angle(mesh):
    sides = np.roll(mesh.points[mesh.cells], 1, axis=1) - mesh.points[mesh.cells]
    return abs(angle(sides, -np.roll(sides, 1, axis=1))).min()


def test_triangles_keep_their_shape_over_many_levels():
    mesh = first = grid(range(4), range(4), True, lambda z: z + 0.2 * np.sin(3 * z.real * z.imag))
    for _ in range(25):
        distance = np.linalg.norm(mesh.points[mesh.edges].mean(axis=1) - [1.3, 1.7], axis=1)
        mesh = split(mesh, distance <= np.sort(distance)[3]).mesh
    check_valid(mesh)
    assert areas(mesh).min() < 1e-8 and len(mesh.cells) < 1000
    assert least_angle(mesh) >= least_angle(first) / 2


def test_a_box_keeps_its_cells():
    mesh, box = grid(range(4), range(4), True), [0, 1.4, 0, 3]
    area = areas(mesh)[mesh.cells_in_box(box)].sum()
    fine = split_at_random(mesh.with_box(box).with_box(box), 3)
    assert areas(fine)[fine.cells_in_box(box)].sum() == pytest.approx(area)
    assert area != pytest.approx(1.4 * 3)


def test_quadrilaterals_are_split_only_across_the_direction_that_errs():
    mesh = grid(range(9), range(9))
    errors = np.full((1, 64, 2), 1e-6)
    errors[0, middles(mesh)[:, 0] < 1, 0] = 100 / 8  # which two halvings bring to 100/16² < 1
    fine = refined(mesh, errors, 4, 0, 1000)
    assert np.unique(fine.points[:, 0]).tolist() == [0, 0.25, 0.5, 0.75, *range(1, 9)]
    assert np.unique(fine.points[:, 1]).tolist() == list(range(9))


@both_shapes
def test_marking_keeps_to_its_bounds_whatever_the_round_off(triangles):
    mesh = grid(range(-10, 11), range(-10, 11), triangles)
    count, peak = len(mesh.cells), 1 / (1 + (middles(mesh) ** 2).sum(axis=1)) ** 2  # with many ties
    errors = np.tile(peak[None, :, None], 2)
    noise = 1 + 1e-7 * np.random.default_rng(0).standard_normal(errors.shape)
    for scale, growth in ((1e-6, 1.2), (1e6, 2)):
        one, other = (
            refined(mesh, scale * errors * f, 4, 1.2 * count, 2 * count) for f in (1, noise)
        )
        assert one.fingerprint() == other.fingerprint()
        assert growth <= len(one.cells) / count < 1.25 * growth


@pytest.mark.parametrize(("order", "triangles"), [(1, False), (2, True), (4, False), (5, True)])
def test_a_written_mesh_is_read_back(order, triangles, tmp_path):
    mesh = split_at_random(of_order(order, triangles).with_box([0, 2, 0, 2]), 1)
    (path := tmp_path / "ring.msh").write_text(msh_text(mesh))
    read = read_mesh(path, axisymmetric=False)
    assert np.array_equal(read.points, mesh.points)
    assert sorted(read.cells.tolist()) == sorted(mesh.cells.tolist())
    assert list(map(str, read.groups)) == list(map(str, mesh.groups))
    for group in mesh.groups:
        assert np.array_equal(read.group_points(group.name), mesh.group_points(group.name))
