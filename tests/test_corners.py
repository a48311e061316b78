"""Nodes that boundaries share: their velocity, their temperature and their part of a force."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from rectangles import (
    AXIS,
    OUTFLOW,
    SIDES,
    SLIP,
    WALL,
    case_on,
    component,
    inlet,
    rectangle,
    steady,
    system_of,
)


def moving(*velocity, **more):
    return WALL | {"velocity": list(velocity), **more}


def lower_left(left, bottom, **flow):
    """Return the momentum and the temperature that are imposed at the origin, at t = 1."""
    case = case_on(rectangle(2, 2), left, OUTFLOW, bottom, OUTFLOW, **flow)
    system = system_of(case, {"inflow.omega": 1, "inflow.condition": "velocity"})
    system.load(system.initial_state(), 1.0)
    imposed = [component(system, system.discretisation.boundary_values.x.array, c) for c in "xy"]
    momentum = [values[np.hypot(x, y).argmin()] for x, y, values in imposed]
    return momentum, system.data.temperature.x.array[np.hypot(*system.data.points.T).argmin()]


@pytest.mark.parametrize(
    ("left", "bottom", "expected"),
    [
        (WALL, moving(1, 0), [0, 0]),
        (WALL, moving("sin(4*omega*t)", 0), [0, 0]),
        (moving(0, "sin(4*omega*t)"), WALL, [0, 0]),
        (inlet(1, 0), WALL, [0, 0]),
        (moving(0, 2), moving(1, 0), [0, 0]),
        (moving(1, 2), moving(1, 2), [1, 2]),
        (inlet(1, 0.5), moving(2, 0), [2, 0]),
        (inlet(1, 0), inlet(0, 3), [1, 3]),
        (inlet(1, 0), inlet(0, "3*cos(omega*t)"), [1, 3 * np.cos(1)]),
        (inlet(1, 0.5), SLIP, [1, 0]),
        (moving(0, 1), SLIP, [0, 0]),
        (inlet(1, 0.5), OUTFLOW, [1, 0.5]),
    ],
)
def test_the_velocity_of_a_corner(left, bottom, expected):
    assert lower_left(left, bottom)[0] == pytest.approx(expected)


def test_nothing_crosses_the_axis_at_an_inlet():
    assert lower_left(inlet(1, 0.5), AXIS, geometry="axisymmetric")[0] == pytest.approx([1, 0])


@pytest.mark.parametrize(
    ("left", "bottom", "expected"),
    [
        (WALL | {"temperature": 2}, WALL | {"temperature": 1}, 1.5),
        (WALL | {"temperature": 2}, WALL | {"temperature": "4 - 2*cos(omega*t - 1)"}, 2),
        (WALL, WALL | {"temperature": 2}, 2),
        (inlet(1, 0, temperature=3), WALL, 3),
        (inlet(1, 0, temperature=3), WALL | {"temperature": 2}, 2),
        (inlet(1, 0, temperature=3), {"type": "far-field"}, 3),
    ],
)
def test_the_temperature_of_a_corner(left, bottom, expected):
    assert lower_left(left, bottom)[1] == expected


def test_two_belts_in_line_share_their_joint():
    case = case_on(rectangle(2, 2, patch=(1,)), OUTFLOW, OUTFLOW, moving(1, 0), WALL)
    system = system_of(case, {"boundaries.patch": moving(3, 0)})
    x, y, u = component(system, system.residual(system.initial_state(), 0), "x")
    assert u[np.hypot(x - 0.5, y) < 1e-9] == pytest.approx([2])


CLOSED = moving(0, -0.5), SLIP, WALL, moving(1, 0)
HEATED = inlet(1, 0.2), OUTFLOW, WALL | {"temperature": 1.3}, moving(0.5, 0, temperature=0.9)


@pytest.mark.parametrize("sides", [CLOSED, HEATED], ids=["closed", "heated"])
def test_nothing_depends_on_the_names_or_the_order_of_groups(sides):
    def solved(names, order):
        case = case_on(rectangle(4, 4, names=names), *sides)
        case["boundaries"] = {names[k]: sides[k] for k in order}
        system, q = steady(case)
        forces = system.wall_forces(q, 0)
        return np.concatenate([q, *(forces[name] for name in names if name in forces)])

    expected = solved(SIDES, range(4))

    @settings(max_examples=5, derandomize=True, database=None, deadline=None)
    @given(st.permutations(["a", "lid", "Walls", "z 9"]), st.permutations(range(4)))
    def check(names, order):
        assert solved(tuple(names), order) == pytest.approx(expected, abs=1e-10)

    check()


def stretched(points):
    return points.real**2 + 1j * points.imag


@pytest.mark.parametrize(("triangles", "degree"), [(False, 2), (True, 2), (True, 3)])
def test_each_wall_of_a_duct_bears_its_own_force(triangles, degree):
    """The shear is 0.4 and the pressure −0.8 x, and the patch reaches from 0.04 to 0.36."""
    ends = inlet("4*y*(1 - y)", 0)
    mesh = rectangle(5, 3, triangles=triangles, warp=stretched, patch=(1, 2))
    changes = {"boundaries.patch": WALL, "elements.degree": degree}
    system, q = steady(case_on(mesh, ends, ends, WALL, WALL), changes)
    forces, lift = system.wall_forces(q, 0), 0.4 * (0.36**2 - 0.04**2)
    assert forces["patch"] == pytest.approx([0.4 * 0.32, lift])
    assert forces["bottom"] == pytest.approx([0.4 * 0.68, 0.4 - lift])
    assert forces["top"] == pytest.approx([0.4, -0.4])


def test_the_wall_of_a_pipe_bears_none_of_the_pressure_on_its_ends():
    ends = inlet("1 - r^2", 0)
    system, q = steady(case_on(rectangle(8, 8), ends, ends, AXIS, WALL, geometry="axisymmetric"))
    assert system.wall_forces(q, 0)["top"] == pytest.approx([2 * np.pi * 0.2, 0])


def test_the_forces_on_the_parts_of_a_wall_add_up():
    def forces(patch):
        case = case_on(rectangle(5, 4, warp=stretched, patch=patch), *CLOSED)
        system, q = steady(case, {"boundaries.patch": WALL} if patch else {})
        return system.wall_forces(q, 0)

    whole, parts = forces(()), forces((0, 3))
    assert np.add(parts["bottom"], parts["patch"]) == pytest.approx(whole["bottom"], abs=1e-12)


def test_flow_lost_at_the_corners_of_a_closed_duct_leaves_it_symmetric():
    ends = inlet(1, 0), inlet("6*y*(1 - y)", 0)
    system, q = steady(case_on(rectangle(8, 4, (0, 2, 0, 1)), *ends, WALL, WALL))
    x, y, u = component(system, q, "x")
    upwards, downwards = (np.lexsort([side * y, x.round(9)]) for side in (1, -1))
    assert u[upwards] == pytest.approx(u[downwards], abs=1e-9)
