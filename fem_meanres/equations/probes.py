"""Read the unknowns at a few points, quickly enough to do it after every time step."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from fem_meanres.equations.discretisation import Discretisation
from fem_meanres.systems.assembly import set_values
from fem_meanres.systems.points import places_of


class Probes:
    """It gives every component at the first point, then at the second, and so on."""

    def __init__(self, forms: Discretisation, points: Sequence[Sequence[float]]) -> None:
        self._function, self._comm = forms.data.function(forms.space), forms.data.mesh.comm
        count = len(forms.components)
        weights = sparse.lil_array((len(points) * count, len(self._function.x.array)))
        for number, place in enumerate(places_of(forms.data.mesh, np.array(points, float))):
            if place is None or place.cell is None:
                continue
            for row, space in enumerate(map(forms.sub, forms.components), number * count):
                basis = space.element.basix_element.tabulate(0, place.reference).ravel()
                weights[row, space.dofmap.list[place.cell]] = basis
        self._weights = weights.tocsr()

    def __call__(self, q: NDArray) -> NDArray:
        set_values(self._function, q)
        return self._comm.allreduce(self._weights @ self._function.x.array)
