"""A case's own length and speed, in which every default that has a unit is stated.

They come from the shape of the boundary and from what moves on it. So they change with the units,
and not with a rotation, with the groups' names or with how the boundary is split into groups.
"""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy.spatial import ConvexHull

from fem_meanres.casefile.schema import Case
from fem_meanres.equations.outline import Outline
from fem_meanres.equations.prescribed import Formulas

_MINOR = 0.3  # of the largest ∫|u|² ds: less is an actuator, which leaves the scales alone
_NARROW = 1 / 3  # of an inlet's width: pipe and channel profiles are wider at half their height
_DIGITS = 9  # kept, so that a unit length or speed is exactly 1
_AT_REST = 1e-12  # of the top speed: a formula's round-off, where it should give 0
_SAMPLES = 4  # on each edge, which is enough to weigh one drive against another
_ZOOM = 4  # each round of the search for an edge's fastest point narrows it so many times
_PEAK_REACH = 1e-5  # of an edge: the speed is flat at its peak, so this gives it to `_DIGITS`
_BISECTIONS = 40  # which place a point to 10⁻¹² of an edge, beyond `_DIGITS`


@dataclass(frozen=True)
class Scales:
    length: float
    speed: float


def scales_of(case: Case, outline: Outline, force: Formulas | None) -> Scales:
    """Return the smallest size of a main inlet, a body or the domain, and the driving speed."""
    if case.has_jet:
        return Scales(1.0, 1.0)
    shape = _Shape(outline, case.axisymmetric)
    sized = [b for b in outline.boundaries if b.type.solid or b.type.fixes_velocity]
    solid = outline.stretches(outline.edges_of(sized))
    lengths = [shape.width(), *(shape.diameter(outline.ends[edges]) for edges in solid)]
    speed = 0.0
    for edges in _main_drives(outline):
        peak = _peak_speed(outline, edges)
        whole = shape.diameter(outline.ends[edges])
        core = shape.diameter(_faster_than(peak / 2, outline, edges))
        lengths.append(core if 0 < core < _NARROW * whole else whole)
        speed = max(speed, peak)

    length, viscosity = min(lengths), 1 / case.flow.reynolds
    speed = max(speed, *(b.type.driving_speed(b, length) for b in outline.boundaries))
    openings = [b.type.pressures(b) for b in outline.boundaries if b.type.opens]
    drop = np.ptp(np.concatenate([np.ravel(each) for each in openings or [0]]))
    strength = drop / np.ptp(outline.ends, axis=(0, 1)).max()
    if force is not None:
        strength = max(strength, _magnitude(force.over_a_period()).max())
    free_fall = np.sqrt(strength * length)
    poiseuille = strength * length**2 / (8 * viscosity)  # on a channel's centre line
    speed = max(speed, min(free_fall, poiseuille))
    if speed == 0:  # in a fluid at rest, only sound and diffusion travel
        speed = 1 / case.flow.mach if case.flow.mach else viscosity / length
    return Scales(*(float(f"{value:.{_DIGITS}g}") for value in (length, speed)))


class _Shape:
    """Measures sets of points. One that touches the axis is measured with its mirror image."""

    def __init__(self, outline: Outline, axisymmetric: bool) -> None:
        self._all = outline.ends
        on_axis = abs(outline.ends[outline.on_axis()][:, 1])
        self._axis = on_axis.max() if axisymmetric and len(on_axis) else -np.inf

    def diameter(self, points: NDArray) -> float:
        points = self._whole(points)
        return max((np.linalg.norm(points - point, axis=1).max() for point in points), default=0)

    def width(self) -> float:
        """Return the narrowest gap between two parallel lines that holds the domain."""
        points = self._whole(self._all)
        hull = ConvexHull(points)
        return min(np.ptp(points[hull.vertices] @ side[:2]) for side in hull.equations)

    def _whole(self, points: NDArray) -> NDArray:
        points = np.unique(points.reshape(-1, 2), axis=0)
        touches = (abs(points[:, 1]) <= self._axis).any()
        return np.vstack([points, points * [1, -1]]) if touches else points


def _magnitude(history: NDArray) -> NDArray:
    """Return the size of a vector's mean in time or, if that is larger, of its oscillation."""
    mean = np.linalg.norm(history.mean(axis=0), axis=-1)
    amplitude = np.sqrt(2 * history.var(axis=0).sum(axis=-1))
    return np.maximum(mean, amplitude)


def _points(outline: Outline, edges: NDArray, places: NDArray) -> NDArray:
    """Return points on edges. Each edge has a row of `places`, from 0 at its start to 1."""
    start, end = outline.ends[edges, :1], outline.ends[edges, 1:]
    return (1 - places[..., None]) * start + places[..., None] * end


def _speeds(outline: Outline, edges: NDArray, places: NDArray) -> NDArray:
    points = _points(outline, edges, places)
    speeds = np.zeros(points.shape[:2])
    for index, boundary in enumerate(outline.boundaries):
        its = outline.owners[edges] == index
        if boundary.moving and its.any():
            history = boundary.velocity(points[its].reshape(-1, 2), boundary.times)
            speeds[its] = _magnitude(history).reshape(its.sum(), -1)
    return speeds


def _main_drives(outline: Outline) -> list[NDArray]:
    """Return the connected stretches, each of one type of boundary, that drive the flow."""
    midpoints = (np.arange(_SAMPLES)[None] + 0.5) / _SAMPLES
    speeds = _speeds(outline, np.arange(len(outline.lengths)), midpoints)
    thrust = outline.lengths * (speeds**2).mean(axis=1)
    moving = speeds.max(axis=1) > _AT_REST * speeds.max()
    types = {boundary.keys.type for boundary in outline.boundaries}
    drives = [
        edges for name in types for edges in outline.stretches(moving & outline.of_type(name))
    ]
    largest = max((thrust[edges].sum() for edges in drives), default=0)
    return [edges for edges in drives if thrust[edges].sum() > _MINOR * largest]


def _peak_speed(outline: Outline, edges: NDArray) -> float:
    """Close in on each edge's fastest point, which need not be a node."""
    best, reach = np.full(len(edges), 0.5), 0.5
    while reach > _PEAK_REACH:
        places = np.clip(best[:, None] + reach * np.linspace(-1, 1, 2 * _ZOOM + 1), 0, 1)
        speeds = _speeds(outline, edges, places)
        best, reach = places[np.arange(len(edges)), speeds.argmax(axis=1)], reach / _ZOOM
    return speeds.max()


def _faster_than(level: float, outline: Outline, edges: NDArray) -> NDArray:
    """Return the vertices above a speed, and by bisection the points where it is crossed."""
    fast = _speeds(outline, edges, np.array([[0.0, 1.0]])) > level
    is_cut = fast[:, 0] != fast[:, 1]
    cut, inside, outside = edges[is_cut], 1.0 * fast[is_cut, 1:], 1.0 * fast[is_cut, :1]
    for _ in range(_BISECTIONS):
        middle = (inside + outside) / 2
        above = _speeds(outline, cut, middle) > level
        inside, outside = np.where(above, middle, inside), np.where(above, outside, middle)
    return np.vstack([outline.ends[edges][fast], _points(outline, cut, inside)[:, 0]])
