"""The force on each wall, from the reactions of the discrete equations."""

from collections.abc import Sequence

import numpy as np
import ufl
from numpy.typing import NDArray

from fem_meanres.equations.components import IN_PLANE
from fem_meanres.equations.discretisation import Discretisation
from fem_meanres.equations.prescribed import BoundaryValues
from fem_meanres.systems.assembly import VectorAssembler


class WallForces:
    """Shares out the reactions that hold the prescribed velocities.

    At a node where two boundaries hold the same unknown, the reaction is the sum of their forces.
    Each takes the integral of its own stress there, and what little is left over is shared in
    proportion to the lengths of their edges. A weak condition, such as slip, leaves no reaction,
    so a type that reports a force and has no given velocity takes the integral of its stress.
    """

    def __init__(self, discretisation: Discretisation, size: int) -> None:
        self._discretisation, data = discretisation, discretisation.data
        self._comm = data.mesh.comm
        boundaries, layout = data.setting.boundaries, discretisation.layout
        holding = [boundary for boundary in boundaries if boundary.type.fixes_velocity]
        reported = [boundary for boundary in boundaries if boundary.type.reports_force]
        self._walls = [boundary.name for boundary in reported]
        self._sliding = {b.name: self._integrals(b)[0] for b in reported if b not in holding}

        def unknowns(boundary: BoundaryValues, components: Sequence[str]) -> NDArray:
            chosen = np.zeros(size, bool)
            for component in components:
                dofs = data.dofs_on(discretisation.sub(component), boundary)
                chosen[dofs[dofs < size]] = True
            return chosen

        self._held = {b.name: unknowns(b, b.type.fixed(b, layout)) for b in holding}
        self._along = {b.name: [unknowns(b, [name]) for name in IN_PLANE] for b in reported}
        holders = sum(self._held.values(), np.zeros(size, int))
        self._stresses: dict[str, VectorAssembler] = {}
        self._lengths: dict[str, NDArray] = {}
        for boundary in holding if self._walls else ():
            shared = self._held[boundary.name] & (holders > 1)
            if self._comm.allreduce(int(shared.sum())):
                stress, length = self._integrals(boundary)
                self._stresses[boundary.name] = stress
                self._lengths[boundary.name] = shared * length()

    def _integrals(self, boundary: BoundaryValues) -> tuple[VectorAssembler, VectorAssembler]:
        """Return ∫ −σn·v r ds and ∫ v ds over one boundary."""
        data, equations = self._discretisation.data, self._discretisation.equations
        coordinates, (ds,) = equations.coordinates, data.ds_on([boundary])
        v = self._discretisation.unknowns(ufl.TestFunction(self._discretisation.space)).momentum
        traction = equations.traction(ufl.FacetNormal(data.mesh))
        forms = ufl.dot(traction, v) * coordinates.weight * ds, (v[0] + v[1]) * ds
        return VectorAssembler(forms[0], np.float64), VectorAssembler(forms[1], np.float64)

    def __call__(self, reaction: NDArray) -> dict[str, NDArray]:
        """Return each wall's force along x and y, for the state that the forms now see."""
        own = {name: (self._lengths[name] != 0) * f() for name, f in self._stresses.items()}
        left_over, length = reaction - sum(own.values()), sum(self._lengths.values())
        forces = {}
        for wall in self._walls:
            nodal = self._sliding[wall]() if wall in self._sliding else reaction.copy()
            if wall in own:
                at = np.flatnonzero(self._lengths[wall])
                share = (self._lengths[wall] / np.where(length, length, 1))[at]
                nodal[at] = own[wall][at] + share * left_over[at]
            local = np.array([nodal[unknowns].sum() for unknowns in self._along[wall]])
            forces[wall] = self._comm.allreduce(local)
        return forces
