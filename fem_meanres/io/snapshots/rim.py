"""The boundary of a plane mesh as straight segments, and how far the true curve may lie off."""

import numpy as np
from numpy.typing import NDArray

# A sharper turn is a corner. A circle of six chords, about the coarsest in use, turns by 60°.
_CORNER = np.radians(65)


def sagittas(points: NDArray, segments: NDArray) -> NDArray:
    """Bound the distance from each segment, a pair of rows of `points`, to the curve it stands for.

    A chord of length h lies κh²/8 from an arc of curvature κ. The turns at the chord's two ends
    give κ, and the bound is twice the larger estimate, as curvature varies. A straight side has 0.
    """
    chords = points[segments[:, 1]] - points[segments[:, 0]]
    lengths = np.linalg.norm(chords, axis=1)
    tangents = chords / lengths[:, None]

    # At each node, the unit vectors along its two segments cancel but for 2 sin(turn / 2).
    bend, span = np.zeros_like(points), np.zeros(len(points))
    np.add.at(bend, segments[:, 0], tangents)
    np.add.at(bend, segments[:, 1], -tangents)
    np.add.at(span, segments, lengths[:, None] / 2)
    turns = np.linalg.norm(bend, axis=1)
    two_meet = np.bincount(segments.ravel(), minlength=len(points)) == 2
    smooth = two_meet & (turns < 2 * np.sin(_CORNER / 2))
    curvatures = np.divide(turns, span, out=np.zeros(len(points)), where=smooth)
    return 2 * curvatures[segments].max(axis=1) * lengths**2 / 8


def nearest_on_segments(points: NDArray, starts: NDArray, ends: NDArray) -> NDArray:
    """Return, row by row, the place on a segment that is nearest to a point."""
    chords = ends - starts
    along = ((points - starts) * chords).sum(axis=1) / (chords**2).sum(axis=1)
    return starts + np.clip(along, 0, 1)[:, None] * chords
