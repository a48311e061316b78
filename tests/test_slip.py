"""Curved slip boundaries made of straight edges, against closed forms."""

import numpy as np
import pytest
from rectangles import (
    AXIS,
    OUTFLOW,
    SLIP,
    WALL,
    case_on,
    component,
    inlet,
    polar,
    rectangle,
    setting_of,
    steady,
    system_of,
)

import fem_meanres as fm
from fem_meanres.equations.slip_normal import curve_normals

RING = """SetFactory("OpenCASCADE");
Disk(1) = {{0, 0, 0, 1}}; Disk(2) = {{0, 0, 0, 0.5}};
BooleanDifference(3) = {{Surface{{1}}; Delete;}}{{Surface{{2}}; Delete;}};
hub[] = Curve In BoundingBox{{-0.6, -0.6, -1, 0.6, 0.6, 1}};
rim[] = Curve{{:}}; rim[] -= hub[];
Physical Curve("hub") = {{hub[]}}; Physical Curve("rim") = {{rim[]}};
Physical Surface("gap") = {{3}};
Mesh.MeshSizeMax = 0.2; Mesh.ElementOrder = {};
"""


@pytest.mark.parametrize("order", [1, 2])
def test_a_turning_hub_brings_a_ring_to_solid_rotation(order, tmp_path):
    (path := tmp_path / "ring.geo").write_text(RING.format(order))
    case = case_on(str(path), *[WALL] * 4)
    case["boundaries"] = {"hub": WALL | {"velocity": ["-y", "x"]}, "rim": SLIP}
    system, q = steady(case)
    x, _, v = component(system, q, "y")
    assert v == pytest.approx(x, abs=2e-3)
    # Not even the equation that the pressure's level replaces is left with a source of mass.
    assert component(system, system.reaction(q, 0), "pressure")[2] == pytest.approx(0, abs=1e-10)


def uneven_shell(points):
    return polar(points + 0.15j * np.sin(2 * points.imag))


def shell(n):
    return rectangle(n, 3 * n, (1, 2, 0, np.pi), warp=uneven_shell)


def test_creeping_flow_past_a_bubble_converges():
    """Hadamard's solution, whose surface moves at half the stream's speed."""
    radius = "sqrt(z^2 + r^2)"
    outer = inlet(f"1 - (1 + z^2/{radius}^2)/(2*{radius})", f"-z*r/(2*{radius}^3)")
    errors = []
    for n in (3, 6):
        case = case_on(shell(n), SLIP, outer, AXIS, AXIS, geometry="axisymmetric", reynolds=1e-4)
        z, r, u = component(*steady(case), "x")
        exact = 1 - (1 + z**2 / (z**2 + r**2)) / (2 * np.hypot(z, r))
        errors.append(np.sqrt(np.mean((u - exact) ** 2)))
    assert errors[1] < errors[0] / 3 < 0.01


@pytest.mark.parametrize(
    "settings", [{"analysis.wavenumber": 1}, {"output.components": "theta"}], ids=["tilt", "spin"]
)
def test_fluid_between_slippery_spheres_turns_freely(settings):
    system = system_of(case_on(shell(3), SLIP, SLIP, AXIS, AXIS, geometry="axisymmetric"), settings)
    rest = fm.BaseFlow(system.space, system.initial_state()[None] + 0j)
    values = fm.eigenvalues(fm.linearise(system.perturbations(), rest), 2, 0.1).values
    assert abs(values[0]) < 1e-2 * abs(values[1])


@pytest.mark.parametrize("slope", [0.05, 0.4, 1.5])
def test_the_corners_of_a_ramp_stay_sharp(slope):
    def ramp(points):
        return points + 1j * slope * np.clip(points.real - 2, 0, 2)

    case = case_on(rectangle(6, 2, (0, 6, 0, 4), warp=ramp), inlet(1, 0), OUTFLOW, SLIP, WALL)
    outline = setting_of(case).outline
    slip = outline.of_type("slip")
    smoothed = curve_normals(outline, slip)[outline.vertices[slip]]
    used = np.where(smoothed.any(axis=-1, keepdims=True), smoothed, outline.normals[slip])
    assert used == pytest.approx(outline.normals[slip])
