"""The normal of the curve that a slip boundary's straight edges stand for.

No flow through either of two edges means no flow at all at the vertex between them, so a polygon
drags like a no-slip wall however fine it is (Babuška's paradox). The slip condition therefore takes
one normal at each vertex of a curve, and the edges' own normals only at true corners.
"""

import numpy as np
from numpy.typing import NDArray

from fem_meanres.equations.outline import Outline, angle, unit

_GENTLE = np.radians(30)  # a turn up to this is a curve's if one neighbour turns likewise
_SHARP = np.radians(65)  # and up to this if both do: gmsh may give a circle as few as six edges
_LIKEWISE = 1 / 4  # of a vertex's turn; refining a mesh takes a true corner's neighbours below it


def curve_normals(outline: Outline, slip: NDArray[np.bool_]) -> NDArray:
    """Return a unit normal for each mesh point on a curve of straight `slip` edges, and else 0."""
    normals = np.zeros_like(outline.mesh.points)
    edges = np.flatnonzero(slip & outline.straight)
    start, end = outline.vertices[edges].T
    normal, length = outline.normals[edges, 0], outline.lengths[edges]

    # The joints: vertices at which one of these edges arrives and one leaves.
    arriving, leaving = np.full((2, len(normals)), -1)
    arriving[end] = leaving[start] = np.arange(len(edges))
    count = np.bincount(np.r_[start, end], minlength=len(normals))
    joints = np.flatnonzero((arriving >= 0) & (leaving >= 0) & (count == 2))
    before, after = arriving[joints], leaving[joints]

    turns = np.full(len(normals), np.nan)  # stays so at a stretch's end and at a sharp corner
    turn = abs(angle(normal[before], normal[after]))
    turns[joints] = np.where(turn < _SHARP, turn, np.nan)
    beside = turns[start[before]], turns[end[after]]
    evidence = np.where(turn < _GENTLE, np.fmax(*beside), np.fmin(*beside))
    on_curve = (turn < _SHARP) & (evidence >= _LIKEWISE * turn)

    # These weights give the normal of the circle through a joint and its two neighbours.
    weighted = normal / length[:, None]
    normals[joints[on_curve]] = unit((weighted[before] + weighted[after])[on_curve])

    # Where a curve ends on another kind of boundary, continue that circle.
    is_smooth = normals.any(axis=1)
    slip_edges = np.bincount(outline.vertices[slip].ravel(), minlength=len(normals))
    for last, inner in ((start, end), (end, start)):
        ending = (slip_edges[last] == 1) & is_smooth[inner]
        known, chord = normals[inner[ending]], normal[ending]
        normals[last[ending]] = 2 * (known * chord).sum(axis=1, keepdims=True) * chord - known
    return normals
