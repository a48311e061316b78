"""A system's fields as values at the nodes of Lagrange cells, which is how VTK holds them."""

from functools import cached_property

import basix
import basix.ufl
import numpy as np
import ufl
from dolfinx import fem, la, plot
from numpy.typing import ArrayLike, NDArray

from fem_meanres.algebra.space import joined
from fem_meanres.errors import InputError
from fem_meanres.systems.assembly import set_values, space_of
from fem_meanres.systems.compiling import compile_expression
from fem_meanres.systems.forms import FormSystem
from fem_meanres.systems.points import places_of

type Fields = dict[str, NDArray]


class NodalFields:
    """Evaluates `system.fields` at the elements' full degree.

    Results are whole arrays, the same on every rank and for any number of ranks. A field that
    jumps between cells, as vorticity does, is averaged over the cells around each node.
    """

    def __init__(self, system: FormSystem) -> None:
        self.system, V = system, system.state.function_space
        self.mesh, self.comm = V.mesh, V.mesh.comm
        degree = max(V.ufl_element().embedded_superdegree, self.mesh.geometry.cmaps[0].degree, 1)
        element = basix.ufl.element(
            "Lagrange", self.mesh.basix_cell(), degree, basix.LagrangeVariant.equispaced
        )
        self._nodal = fem.functionspace(self.mesh, element)
        self._space = space_of(self._nodal)
        owned_cells = self.mesh.topology.index_map(self.mesh.topology.dim).size_local
        self._cells = np.arange(owned_cells, dtype=np.int32)
        self._direction = fem.Function(V, dtype=system.state.dtype)
        self._sizes = {name: int(np.prod(f.ufl_shape)) for name, f in system.fields.items()}
        parts = [f[i] if i else f for f in system.fields.values() for i in np.ndindex(f.ufl_shape)]
        self._stacked = ufl.as_vector(parts)
        self._copied = np.zeros(0, int)  # the nodes that the grid has again, after all the others
        if system.wraps:
            self.grid()  # which finds those nodes

    def grid(self) -> dict[str, NDArray]:
        """Return `points`, `cells` (a row of point numbers for each) and the VTK `cell_type`."""
        topology, types, points = plot.vtk_mesh(self._nodal, self._cells)
        nodes = topology.reshape(len(self._cells), self._nodal.dofmap.list.shape[1] + 1)[:, 1:]
        indices = self._nodal.dofmap.index_map.local_to_global(nodes.ravel().astype(np.int32))
        cells = joined(self.comm, self._space.labels_of(indices).reshape(nodes.shape))
        order = joined(self.comm, self.mesh.topology.original_cell_index[self._cells])
        points, as_in_file = self._space.gather(points[: self._space.local_size]), np.argsort(order)
        cells = cells[as_in_file]
        if self.system.wraps:
            places = joined(self.comm, self._places(nodes))[as_in_file]
            points, cells, self._copied = _unwrapped(cells, places)
        return {
            "points": points,
            "cells": cells.astype(np.int32),
            "cell_type": joined(self.comm, types[:1])[0],
        }

    def _places(self, nodes: NDArray) -> NDArray:
        """Return where some nodes of each cell lie, as that cell sees them."""
        shape = self.mesh.ufl_domain().ufl_coordinate_element().basix_element
        basis = shape.tabulate(0, self._nodal.element.interpolation_points)[0, ..., 0]
        places = basis @ self.mesh.geometry.x[self.mesh.geometry.dofmaps[0][self._cells]]
        columns = (self._nodal.dofmap.list[self._cells, None, :] == nodes[..., None]).argmax(axis=2)
        return np.take_along_axis(places, columns[..., None], axis=1)

    def of_state(self, q: NDArray, t: float = 0.0) -> Fields:
        """Return the fields of a state."""
        self.system.load(q, t)
        return self._named(self._at_nodes(self._values))

    def of_perturbation(self, mean: NDArray, perturbation: NDArray) -> Fields:
        """Return the change of the fields, to first order, under a complex perturbation."""
        self.system.load(mean, 0.0)
        parts = []
        for part, unit in ((perturbation.real, 1 + 0j), (perturbation.imag, 1j)):
            set_values(self._direction, part)
            parts += [unit * w * self._at_nodes(self._changes) for w in self.system.phases(False)]
        return self._named(np.sum(parts, axis=0))

    def sampler(self, points: ArrayLike) -> NDArray:
        """Return the matrix that takes a field's values at the nodes to those at the points."""
        given = np.atleast_2d(np.asarray(points, float))
        weights, dofmap = np.zeros((len(given), self._space.size)), self._nodal.dofmap
        for row, point, place in zip(weights, given, places_of(self.mesh, given), strict=True):
            if place is None:
                raise InputError(f"The probe at {point.tolist()} is not in the mesh.")
            if place.cell is not None:
                basis = self._nodal.element.basix_element.tabulate(0, place.reference).ravel()
                nodes = dofmap.index_map.local_to_global(dofmap.list[place.cell])
                row[self._space.labels_of(nodes)] = basis
        return np.pad(self.comm.allreduce(weights), ((0, 0), (0, len(self._copied))))

    @cached_property
    def _values(self) -> fem.Expression:
        return self._compiled(self._stacked)

    @cached_property
    def _changes(self) -> fem.Expression:
        derivative = ufl.derivative(self._stacked, self.system.state, self._direction)
        return self._compiled(ufl.algorithms.expand_derivatives(derivative))

    def _compiled(self, expression: ufl.core.expr.Expr) -> fem.Expression:
        points = self._nodal.element.interpolation_points
        return compile_expression(self.comm, expression, points, self.system.state.dtype)

    def _at_nodes(self, expression: fem.Expression) -> NDArray:
        width = sum(self._sizes.values())
        values = expression.eval(self.mesh, self._cells).real.reshape(-1, width)
        sums = la.vector(self._nodal.dofmap.index_map, width + 1)
        table = sums.array.reshape(-1, width + 1)
        counted = np.column_stack([values, np.ones(len(values))])
        np.add.at(table, self._nodal.dofmap.list[self._cells].ravel(), counted)
        sums.scatter_reverse(la.InsertMode.add)
        owned = table[: self._space.local_size]
        whole = self._space.gather(owned[:, :-1] / owned[:, -1:])
        return np.vstack([whole, whole[self._copied]]) if self.system.wraps else whole

    def _named(self, values: NDArray) -> Fields:
        parts = np.split(values, np.cumsum(list(self._sizes.values()))[:-1], axis=1)
        return {
            name: p[:, 0] if p.shape[1] == 1 else p
            for name, p in zip(self._sizes, parts, strict=True)
        }


def _unwrapped(cells: NDArray, places: NDArray) -> tuple[NDArray, NDArray, NDArray]:
    """Give a node a copy for each further place. Return the points, cells, and those nodes."""
    apart = np.ptp(places, axis=1).max(axis=1).min() / 2
    nodes, places = cells.flatten(), places.reshape(-1, 3)
    points = places[np.unique(nodes, return_index=True)[1]]
    jumps = np.round((places - points[nodes]) / apart).astype(int)
    moved = np.flatnonzero(jumps.any(axis=1))
    keys = np.column_stack([nodes, jumps])[moved]
    copies, first, which = np.unique(keys, axis=0, return_index=True, return_inverse=True)
    nodes[moved] = len(points) + which.ravel()
    return np.vstack([points, places[moved[first]]]), nodes.reshape(cells.shape), copies[:, 0]
