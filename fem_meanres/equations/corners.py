"""What holds at a node where two boundaries meet. docs/case-files.md states the rule."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy.linalg import block_diag

from fem_meanres.equations.outline import Outline
from fem_meanres.equations.prescribed import BoundaryValues
from fem_meanres.mesh.curves import angle

_SHARP = np.radians(10)  # a smaller turn may be only that between two edges of a curve
_FASTEST = 2  # times its boundaries' speed: a corner faster than that has nearly parallel sides
_AT_REST = 1e-12  # of a wall's top speed: a formula's round-off, where it should give 0

type Side = tuple[BoundaryValues, NDArray]  # a boundary, and its normal at the corner


@dataclass(frozen=True, eq=False)
class Corner:
    """A node of several boundaries, whose values are a fixed combination of theirs."""

    vertex: int
    """Its row in the mesh's points."""
    point: NDArray
    velocities: list[tuple[BoundaryValues, NDArray]]
    """The boundaries that move it, each with the matrix that multiplies its velocity."""
    temperatures: list[BoundaryValues]
    """The boundaries whose temperatures are averaged."""

    @property
    def unsteady(self) -> bool:
        moving = [boundary for boundary, _ in self.velocities]
        return any(boundary.unsteady for boundary in (*moving, *self.temperatures))

    def velocity(self, t: float | NDArray) -> NDArray:
        parts = (b.velocity(self.point, t) @ matrix.T for b, matrix in self.velocities)
        return sum(parts, np.zeros((1, 1)))  # a corner at rest has one column, for every component

    def temperature(self, t: float) -> float:
        return float(np.mean([b.temperature(self.point, t) for b in self.temperatures] or 1))


def corners_of(outline: Outline) -> list[Corner]:
    """Return the nodes at which a boundary that prescribes something meets another."""
    owners = np.column_stack([outline.owners, outline.owners])
    pairs = np.unique(np.column_stack([outline.vertices.ravel(), owners.ravel()]), axis=0)
    vertices, counts = np.unique(pairs[:, 0], return_counts=True)
    corners = []
    for vertex in vertices[counts > 1]:
        here, point = outline.vertices == vertex, outline.mesh.points[[vertex]]
        boundaries = [outline.boundaries[owner] for owner in owners[here]]
        sides = list(zip(boundaries, outline.normals[here], strict=True))
        heating = _foremost([side for side in sides if side[0].fixes_temperature])
        velocities = _velocity_rule(vertex, point, sides)
        corners.append(Corner(vertex, point, velocities, [boundary for boundary, _ in heating]))
    return corners


def _foremost(sides: list[Side]) -> list[Side]:
    highest = max((boundary.type.precedence for boundary, _ in sides), default=0)
    return [side for side in sides if side[0].type.precedence == highest]


def _velocity_rule(vertex: int, point: NDArray, sides: list[Side]) -> list[Side]:
    driving = _foremost([side for side in sides if side[0].type.fixes_velocity])
    speeds = [np.linalg.norm(b.velocity(point, b.times), axis=-1).max() for b, _ in driving]
    resting = [
        boundary.type.solid and speed <= _AT_REST * boundary.top_speed
        for (boundary, _), speed in zip(driving, speeds, strict=True)
    ]
    if not driving or any(resting):
        return []
    closed = [normal for boundary, normal in sides if boundary.type.impermeable]

    # At a true corner, one velocity gives each side its own flow rate.
    normals = np.array([normal for _, normal in driving] + closed)
    if abs(angle(normals[0], normals)).max() > _SHARP:
        inverse = np.linalg.pinv(normals)
        rule = [(b, np.outer(inverse[:, k], normal)) for k, (b, normal) in enumerate(driving)]
        rule = _with_swirl(rule, sides)
        times = max((boundary.times for boundary, _ in driving), key=len)
        result = Corner(vertex, point, rule, []).velocity(times)
        if np.linalg.norm(result, axis=-1).max() <= _FASTEST * max(speeds):
            return rule

    # Along a smooth boundary: the mean, less what would cross an impermeable side.
    along = np.eye(2) - np.outer(closed[0], closed[0]) if closed else np.eye(2)
    return _with_swirl([(boundary, along / len(driving)) for boundary, _ in driving], sides)


def _with_swirl(rule: list[Side], sides: list[Side]) -> list[Side]:
    """Swirl crosses no side, so it is the mean; but none on the axis."""
    if not sides[0][0].case.flow.swirl:
        return rule
    share = 0 if any(boundary.type.on_axis for boundary, _ in sides) else 1 / len(rule)
    return [(boundary, block_diag(matrix, share)) for boundary, matrix in rule]
