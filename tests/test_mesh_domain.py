"""The built-in meshes as DOLFINx sees them. Run as a script, this checks a parallel mesh."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from scipy.spatial import KDTree

import fem_meanres  # noqa: F401 - loads DOLFINx's libraries

# isort: split
import basix
import dolfinx
from mpi4py import MPI

from fem_meanres.errors import InputError
from fem_meanres.mesh.domain import Domain
from fem_meanres.mesh.reader import read_mesh
from fem_meanres.parallel import on_root


def measure(domain, group):
    """The length of a boundary or the area of a region, over all ranks."""
    mesh = domain.mesh
    on_boundary = group in [boundary.name for boundary in domain.data.boundaries]
    if on_boundary:
        dimension, entities = 1, domain.facets(group)
    else:
        inside = np.isin(mesh.topology.original_cell_index, domain.data.region(group).members)
        dimension, entities = 2, np.flatnonzero(inside).astype(np.int32)
    owned = entities[entities < mesh.topology.index_map(dimension).size_local]
    if on_boundary:
        nodes = mesh.geometry.x[dolfinx.mesh.entities_to_geometry(mesh, 1, owned)]
        path = nodes[:, [0, -1, 1]]
        return mesh.comm.allreduce(np.linalg.norm(np.diff(path, axis=1), axis=2).sum())
    element = mesh.ufl_domain().ufl_coordinate_element().sub_elements[0]
    points, weights = basix.make_quadrature(element.cell_type, 2 * domain.data.order)
    nodes = mesh.geometry.x[dolfinx.mesh.entities_to_geometry(mesh, 2, owned), :2]
    jacobians = np.einsum("iqn,cnj->cqij", element.tabulate(1, points)[1:], nodes)
    return mesh.comm.allreduce((np.linalg.det(jacobians) @ weights).sum())


def check(data, expected, comm=MPI.COMM_SELF, ghosted=False):
    data.check_boundaries(boundary.name for boundary in data.boundaries)
    domain = Domain(comm, data, ghosted)
    assert {g.name: measure(domain, g.name) for g in data.groups} == pytest.approx(expected, 1e-3)
    return domain


JET = {"inlet": 10, "axis": 30, "outflow": 10, "far-field": 30, "region": 50, "sponge": 250}


def test_jet():
    data = read_mesh("jet", axisymmetric=True)
    check(data, JET)
    assert data.cells.shape == (119 * 30, 4)
    assert (
        2 * len(data.points) + 2 * (len(data.points) + len(data.edges) + len(data.cells)) == 36598
    )
    assert np.array_equal(data.region("region").members, data.cells_in_box((0, 20, 0, 2.5)))

    z, r = np.sort(data.group_points("axis")[:, 0]), np.sort(data.group_points("inlet")[:, 1])
    assert np.diff(z[z <= 8])[[0, -1]] == pytest.approx([0.13, 0.16], abs=0.002)
    assert np.diff(r[(r >= 0.25) & (r <= 0.8)]) == pytest.approx(0.045, abs=0.001)

    fine = read_mesh("jet", {"size": 0.5}, axisymmetric=True).group_points("axis")[:, 0]
    fine = np.sort(fine[(fine >= 8) & (fine <= 20)])
    assert fine[::2] == pytest.approx(z[(z >= 8) & (z <= 20)], abs=1e-6)


def test_jet_parameters():
    sizes = {"size": 4, "axial_size": 2, "quadrilaterals": 0}
    data = read_mesh("jet", sizes | {"sponge_length": 5, "sponge_width": 2.5}, axisymmetric=True)
    check(data, JET | {"inlet": 5, "outflow": 5, "axis": 25, "far-field": 25, "sponge": 75})
    assert (data.cell_type, len(data.group_points("axis"))) == ("triangle", 15)
    with pytest.raises(InputError, match="sponge_width must be positive"):
        read_mesh("jet", {"sponge_width": 0}, axisymmetric=True)


@pytest.mark.parametrize(("quadrilaterals", "shape"), [(0, (3500, 6)), (1, (2000, 9))])
def test_cylinder(quadrilaterals, shape):
    data = read_mesh("cylinder", {"quadrilaterals": quadrilaterals}, axisymmetric=False)
    lengths = {"inlet": 80, "sides": 240, "outflow": 80, "cylinder": np.pi}
    check(data, lengths | {"region": 102 - np.pi / 4, "outer": 9600 - 102})
    assert data.cells.shape == pytest.approx(shape, rel=0.1)
    assert KDTree(data.points).query(data.points * [1, -1])[0].max() < 1e-6


def test_channel():
    data = read_mesh("channel", axisymmetric=False)
    area = 2.2 * 0.41 - np.pi * 0.05**2
    lengths = {"inlet": 0.41, "walls": 4.4, "outflow": 0.41, "cylinder": np.pi / 10}
    domain = check(data, lengths | {"fluid": area})
    assert measure(domain, "fluid") == pytest.approx(area, abs=1e-7)
    assert data.cells.shape == pytest.approx((2000, 6), rel=0.1)
    assert KDTree(data.points).query([(0.15, 0.2), (0.25, 0.2)])[0].max() == 0


def test_sphere():
    data = read_mesh("sphere", axisymmetric=True)
    lengths = {"inlet": 15, "sides": 75, "outflow": 15, "axis": 74, "sphere": np.pi / 2}
    check(data, lengths | {"region": 24 - np.pi / 8, "outer": 75 * 15 - 24})
    assert data.cells.shape == pytest.approx((3500, 6), rel=0.1)
    assert not data.group_points("axis")[:, 1].any()


def test_two_ranks():
    search = os.pathsep.join([str(Path(sys.executable).parent), os.environ["PATH"]])
    command = [shutil.which("mpirun", path=search), "-n", "2", sys.executable, "-m", "mpi4py"]
    subprocess.run([*command, __file__], check=True, timeout=120)


def check_in_parallel(world):
    data = on_root(world, lambda: read_mesh("jet", {"size": 3}, axisymmetric=True))
    for comm, ghosted in [(world, False), (world, True), (world.Split(world.rank), True)]:
        domain = check(data, JET, comm, ghosted)
        topology = domain.mesh.topology
        assert (topology.index_map(2).num_ghosts > 0) == (ghosted and comm.size > 1)

        rows = topology.original_cell_index
        nodes = dolfinx.mesh.entities_to_geometry(domain.mesh, 2, np.arange(len(rows)))
        assert np.array_equal(domain.mesh.geometry.x[nodes, :2], data.points[data.cells[rows]])

        facets = np.arange(topology.connectivity(1, 2).num_nodes, dtype=np.int32)
        radii = dolfinx.mesh.compute_midpoints(domain.mesh, 1, facets)[:, 1]
        assert np.array_equal(domain.facets("axis"), facets[radii == 0])


if __name__ == "__main__":
    check_in_parallel(MPI.COMM_WORLD)
