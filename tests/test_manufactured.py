"""Swirl, spanwise waves, a viscosity law and the open and periodic boundaries, at design order."""

import numpy as np
import pytest
from cartesian import NUMBERS, rates_at
from rectangles import OUTFLOW, WALL, case_on, component, interpolated, rectangle, steady, system_of
from scipy.sparse.linalg import spsolve


def bump(x, y):
    """It is flat at the sides of the square 0 ≤ x ≤ 1 ≤ y ≤ 2."""
    return (np.sin(np.pi * x) * np.sin(np.pi * y)) ** 4


def flow(swirl):
    def state(x, y, third=0):
        shapes = (
            0.5 + x * y / 2,
            np.cos(2 * x + y) / 2,
            swirl * (1 - x * y / 2),
            x - y,
            0.4 * y - 0.3,
        )
        return np.array(shapes) * bump(x, y)

    return state


def system_on(cells, geometry, **analysis):
    wall, swirl = WALL | {"temperature": 1}, geometry == "axisymmetric"
    mesh = rectangle(cells, cells, (0, 1, 1, 2))
    case = case_on(mesh, wall, OUTFLOW, wall, wall, geometry=geometry, swirl=swirl, **NUMBERS)
    return system_of(case, {f"analysis.{key}": value for key, value in analysis.items()})


def on_elements(system, function):
    kept = [0, 1, 2, 3, 4] if len(system.discretisation.components) == 5 else [0, 1, 3, 4]
    real, imag = (
        interpolated(
            system.discretisation, lambda x, y, part=part: part(flat(function, x, y))[kept]
        )
        for part in (np.real, np.imag)
    )
    return real + 1j * imag


def flat(function, x, y):
    return np.reshape(function(x.ravel(), y.ravel()), (5, *x.shape))


def order_of(errors):
    return np.log2(errors[0] / errors[1])


def error_of_a_step(system, state):
    """Solve 10 M (q − exact) = r(q) − M d(exact)/dt, as an implicit time step would."""
    exact, mass = on_elements(system, state).real, system.mass
    source = mass @ on_elements(system, lambda x, y: rates_at(state, True, x, y, 0)).real
    q = exact
    for _ in range(5):
        left = system.residual(q, 0) - source - 10 * mass @ (q - exact)
        q = q + spsolve((10 * mass - system.jacobian(q, 0)).tocsc(), left)
    assert abs(left).max() < 1e-12
    return np.sqrt(np.mean((q - exact) ** 2))


def test_a_swirling_flow_whose_viscosity_follows_its_temperature():
    errors = [error_of_a_step(system_on(cells, "axisymmetric"), flow(1)) for cells in (8, 16)]
    assert order_of(errors) > 1.8 and errors[1] < 5e-3


@pytest.mark.parametrize(
    ("geometry", "wave"), [("planar", {"spanwise": 2.5}), ("axisymmetric", {"wavenumber": -2})]
)
def test_waves_out_of_the_plane(geometry, wave):
    """The third velocity of a state is i times that of the wave exp(ikz)."""
    (k,), is_round, s, errors = wave.values(), geometry == "axisymmetric", 10 + 3j, []
    base, turn = flow(is_round), np.array([1, 1, 1j, 1, 1])[:, None]

    def amplitude(x, y):
        return np.array([x + 1j * y, 1 - x * y, np.sin(x + y), 1j - x, y / 2 + 0j]) * bump(x, y)

    def rate(x, y):
        def disturbed(size):
            return lambda *at: base(*at) + size * (amplitude(*at[:2]) * np.exp(1j * k * at[2])).real

        real, imag = (
            (
                rates_at(disturbed(1e-3), is_round, x, y, third)
                - rates_at(disturbed(-1e-3), is_round, x, y, third)
            )
            / 2e-3
            for third in (0, -np.pi / (2 * k))
        )
        return real + 1j * imag

    for cells in (8, 16):
        system = system_on(cells, geometry, **wave)
        waves, q = system.perturbations(), on_elements(system, base).real
        exact = on_elements(waves, lambda x, y: turn * amplitude(x, y))
        source = waves.mass @ (s * exact - on_elements(waves, lambda x, y: turn * rate(x, y)))
        found = spsolve((s * waves.mass - waves.jacobian(q, 0)).tocsc(), source)
        errors.append(np.sqrt(np.mean(abs(found - exact) ** 2)))
    assert order_of(errors) > 1.8 and errors[1] < 2e-2


# Taylor and Green's vortices, held steady by a force, at Re 10.
U, V, P = "sin(x)*cos(y)", "-cos(x)*sin(y)", "(cos(2*x) + cos(2*y))/4"
HELD = {"force.value": [f"0.2*{U}", f"0.2*{V}"]}


def error_of(case):
    system, q = steady(case, HELD)
    x, y, u = component(system, q, "x")
    return np.sqrt(np.mean((u - np.sin(x) * np.cos(y)) ** 2))


def test_a_given_pressure_a_given_traction_and_a_plane_of_symmetry():
    left = {"type": "pressure", "pressure": f"{P} - 0.1*cos(y)"}
    right = {"type": "traction", "traction": [f"0.2*cos(x)*cos(y) - {P}", 0]}
    others = {"type": "symmetry"}, WALL | {"velocity": [U, V]}
    errors = [error_of(case_on(rectangle(n, n), left, right, *others)) for n in (4, 8)]
    assert order_of(errors) > 2.7 and errors[1] < 1e-4


@pytest.mark.parametrize("triangles", [False, True])
def test_a_box_that_is_periodic_both_ways(triangles):
    sides = [{"type": "periodic", "partner": name} for name in ("right", "left", "top", "bottom")]
    box = 0.3, 0.3 + 2 * np.pi, 1, 1 + 2 * np.pi
    errors = [error_of(case_on(rectangle(n, n, box, triangles), *sides)) for n in (10, 20)]
    assert order_of(errors) > 2.7 and errors[1] < 5e-3
