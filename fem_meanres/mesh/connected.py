"""Sort nodes, edges or cells into the pieces that hang together."""

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from fem_meanres.mesh.data import Indices


def pieces(count: int, one: Indices, other: Indices) -> Indices:
    """Return the piece that each of `count` things is in, if `one[k]` is joined to `other[k]`."""
    links = sparse.coo_array((np.ones(len(one)), (one, other)), shape=(count, count))
    return connected_components(links, directed=False)[1]
