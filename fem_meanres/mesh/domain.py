"""A mesh distributed over the ranks of a communicator."""

import basix.ufl
import dolfinx
import numpy as np
import ufl
from mpi4py import MPI
from numpy.typing import NDArray

from fem_meanres.mesh.data import MeshData


class Domain:
    """The DOLFINx mesh of `data`, which every rank of `comm` holds, and its groups.

    `mesh.topology.original_cell_index` gives each cell's row in `data.cells`, and a cell keeps
    that row's vertex order on any number of ranks. With `ghosted`, each rank also holds the
    cells across its facets, as interior facet integrals require.
    """

    def __init__(self, comm: MPI.Comm, data: MeshData, ghosted: bool = False) -> None:
        even = basix.LagrangeVariant.equispaced  # as gmsh spaces its nodes
        element = basix.ufl.element("Lagrange", data.cell_type, data.order, even, shape=(2,))
        ghosts = dolfinx.mesh.GhostMode.shared_facet if ghosted else dolfinx.mesh.GhostMode.none
        rows = slice(None if comm.rank == 0 else 0)
        self.data = data
        self.mesh = dolfinx.mesh.create_mesh(
            comm,
            data.cells[rows],
            ufl.Mesh(element),
            data.points[rows],
            partitioner=dolfinx.mesh.create_cell_partitioner(ghosts, 2),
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
