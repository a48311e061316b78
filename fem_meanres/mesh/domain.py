"""A mesh distributed over the ranks of a communicator."""

from typing import Any

import basix.ufl
import dolfinx
import numpy as np
import ufl
from mpi4py import MPI
from numpy.typing import NDArray
from scipy.spatial import KDTree

from fem_meanres.mesh.data import MeshData
from fem_meanres.mesh.seams import identified, seams_of


class Domain:
    """The DOLFINx mesh of `data`, which every rank of `comm` holds, and its groups.

    `mesh.topology.original_cell_index` gives each cell's row in `data.cells`, and a cell keeps
    that row's vertex order on any number of ranks. With `ghosted`, each rank also holds the
    cells across its facets, as interior facet integrals require.

    Across a seam the cells are neighbours, and every function is continuous. Only their coordinates
    jump. `same_nodes` gives each of the mesh file's nodes the first that it is one with.
    """

    def __init__(self, comm: MPI.Comm, data: MeshData, ghosted: bool = False) -> None:
        self.data, self.same_nodes = data, identified(data)
        ghosts = dolfinx.mesh.GhostMode.shared_facet if ghosted else dolfinx.mesh.GhostMode.none
        if data.ties:
            self.mesh = self._closed_up(comm, ghosts)
        else:
            self.mesh = _distributed(
                comm, data.cells, data.points, _shape(data, data.order), ghosts
            )
        topology = self.mesh.topology
        topology.create_connectivity(1, 2)
        topology.create_connectivity(2, 1)

        facets = topology.index_map(1)
        cell_edges = data.cell_edges[topology.original_cell_index]
        self._edge_rows = np.empty(facets.size_local + facets.num_ghosts, dtype=np.int64)
        self._edge_rows[topology.connectivity(2, 1).array] = cell_edges.flat

    def facets(self, group: str | int) -> NDArray[np.int32]:
        """This rank's facets on a boundary, given by name or number: sorted, ghosts included."""
        members = self.data.boundary(group).members
        return np.flatnonzero(np.isin(self._edge_rows, members)).astype(np.int32)

    def coordinates_of(self, space: dolfinx.fem.FunctionSpace) -> NDArray:
        """Return where a space's unknowns are. Those on a seam are all on its first side."""
        points = space.tabulate_dof_coordinates()[:, :2]
        for seam in seams_of(self.data):
            facets = np.flatnonzero(np.isin(self._edge_rows, seam.edges)).astype(np.int32)
            dofs = dolfinx.fem.locate_dofs_topological(space, 1, facets)
            first, second = (KDTree(self.data.points[n]).query(points[dofs])[0] for n in seam.nodes)
            points[dofs[second < first]] -= seam.shift
        return points

    def _closed_up(self, comm: MPI.Comm, ghosts: Any) -> dolfinx.mesh.Mesh:
        """Join the topology of the identified vertices to the geometry of the file's nodes."""
        data = self.data
        corners = self.same_nodes[data.cells[:, : data.cell_edges.shape[1]]]
        vertices, cells = np.unique(corners, return_inverse=True)
        topology = _distributed(
            comm, cells, data.points[vertices], _shape(data, 1), ghosts
        ).topology

        shape = _shape(data, data.order)
        nodes, dofmap = np.unique(data.cells[topology.original_cell_index], return_inverse=True)
        geometry = dolfinx.mesh.create_geometry(
            dolfinx.common.IndexMap(comm, len(nodes)),
            dofmap.astype(np.int32),
            dolfinx.fem.coordinate_element(shape.ufl_coordinate_element().basix_element),
            data.points[nodes],
            nodes,
        )
        joined = dolfinx.cpp.mesh.Mesh_float64(comm, topology._cpp_object, geometry._cpp_object)
        return dolfinx.mesh.Mesh(joined, shape)


def _shape(data: MeshData, order: int) -> ufl.Mesh:
    even = basix.LagrangeVariant.equispaced  # as gmsh spaces its nodes
    return ufl.Mesh(basix.ufl.element("Lagrange", data.cell_type, order, even, shape=(2,)))


def _distributed(
    comm: MPI.Comm, cells: NDArray, points: NDArray, shape: ufl.Mesh, ghosts: Any
) -> dolfinx.mesh.Mesh:
    rows = slice(None if comm.rank == 0 else 0)
    partitioner = dolfinx.mesh.create_cell_partitioner(ghosts, 2)
    return dolfinx.mesh.create_mesh(comm, cells[rows], shape, points[rows], partitioner=partitioner)
