"""The discrete Navier–Stokes equations against manufactured and exact solutions."""

import numpy as np
import pytest
from rectangles import (
    AXIS,
    OUTFLOW,
    SLIP,
    TINY_JET,
    WALL,
    case_on,
    component,
    inlet,
    interpolated,
    rectangle,
    setting_of,
    steady,
    system_of,
)

from fem_meanres import MeanFlowResolvent, linearise, steady_state, svd
from fem_meanres.study.sizing import size_of
from fem_meanres.systems.assembly import VectorAssembler

# isort: split
import ufl
from dolfinx import fem

RE, MACH, PR, GAMMA = 100, 0.5, 0.7, 1.3

# ρu_x, ρu_y, p − p₀ and ρ − 1, symmetric about y = 0, and their rates of change.
STATE = [
    "0.5 + 0.3*sin(2*x + 1)*cos(2*y)",
    "0.3*cos(2*x)*sin(2*y)",
    "0.4*(cos(2*x + 1)*cos(2*y) - cos(1)*cos(2))",  # 0 where the inlet meets the moving wall
    "0.2*sin(2*x)*cos(2*y)",
]
RATE = ["x - y*y", "x*y", "1 + x*y*y", "0.5*x - 0.3*y*y"]
TEMPERATURE = f"(1 + {GAMMA * MACH**2}*{STATE[2]})/(1 + {STATE[3]})"


def evaluated(texts, library, x, y):
    return [eval(text, {"sin": library.sin, "cos": library.cos, "x": x, "y": y}) for text in texts]


def manufactured_case(n, geometry, triangles):
    """Every kind of boundary, with the values that STATE has there."""
    m_x, m_y = (f"({m})*{TEMPERATURE}" for m in STATE[:2])
    left = inlet(f"({STATE[0]})/(1 + {STATE[3]})", m_y, temperature=TEMPERATURE)
    top = WALL | {"velocity": [m_x, m_y], "temperature": TEMPERATURE}
    bottom = SLIP if geometry == "planar" else AXIS
    numbers = {"reynolds": RE, "mach": MACH, "prandtl": PR, "gamma": GAMMA}
    mesh = rectangle(n, n, triangles=triangles)
    return case_on(mesh, left, OUTFLOW, bottom, top, geometry=geometry, **numbers)


def manufactured_source(system):
    """What STATE + t RATE leaves over in the conservation laws for ρ, ρu and ρE, at t = 0."""
    mesh, axisymmetric = system.data.mesh, system.case.axisymmetric
    x, y = ufl.SpatialCoordinate(mesh)
    t = ufl.variable(fem.Constant(mesh, np.float64(0)))
    state, rate = evaluated(STATE, ufl, x, y), evaluated(RATE, ufl, x, y)
    m_x, m_y, gauge, excess = (q + t * dq for q, dq in zip(state, rate, strict=True))
    r = y if axisymmetric else 1

    def div(flux):
        return flux[0].dx(0) + (r * flux[1]).dx(1) / r

    rho, p = 1 + excess, 1 / (GAMMA * MACH**2) + gauge
    u, T = ufl.as_vector([m_x, m_y]) / rho, GAMMA * MACH**2 * p / rho
    E = T / (GAMMA * (GAMMA - 1) * MACH**2) + ufl.dot(u, u) / 2
    tau = (2 * ufl.sym(ufl.grad(u)) - 2 / 3 * div(u) * ufl.Identity(2)) / RE
    hoop = (2 * u[1] / y - 2 / 3 * div(u)) / RE / y if axisymmetric else 0
    heat = ufl.grad(T) / (RE * PR * (GAMMA - 1) * MACH**2)
    flux = rho * ufl.outer(u, u) - tau
    mass = ufl.diff(rho, t) + div(rho * u)
    momentum = ufl.diff(rho * u, t) + ufl.grad(p)
    momentum += ufl.as_vector([div(flux[0, :]), div(flux[1, :]) + hoop])
    energy = ufl.diff(rho * E, t) + div((rho * E + p) * u - tau * u - heat)

    # The pressure equation is (γ − 1)M² times that of internal energy.
    internal = energy - ufl.dot(u, momentum) + ufl.dot(u, u) / 2 * mass
    v_x, v_y, w, s = ufl.TestFunction(system.state.function_space)
    v, n, scale = ufl.as_vector([v_x, v_y]), ufl.FacetNormal(mesh), (GAMMA - 1) * MACH**2
    inside = mass * (s + system.case.elements.grad_div * div(v))
    inside += ufl.dot(momentum, v) + scale * internal * w
    traction = ufl.conditional(abs(n[0]) > 0.5, ufl.dot(tau * n - gauge * n, v), 0)
    edge = traction + ufl.conditional(n[0] > 0.5, scale * ufl.dot(heat, n) * w, 0)
    ds = ufl.ds(degree=system.data.dx.metadata()["quadrature_degree"])
    return VectorAssembler(inside * r * system.data.dx + edge * r * ds, np.float64)()


def manufactured_errors(system):
    exact, rate = (
        interpolated(system.discretisation, lambda x, y, texts=texts: evaluated(texts, np, x, y))
        for texts in (STATE, RATE)
    )
    free = np.diff(system.mass.indptr) > 0
    source, residual = free * manufactured_source(system) - system.mass @ rate, system.residual
    system.residual = lambda q, t: residual(q, t) + source
    error = steady_state(system, exact).mean - exact
    names = system.discretisation.components
    return np.array([np.sqrt(np.mean(component(system, error, name)[2] ** 2)) for name in names])


VARIANTS = [
    ("axisymmetric", False, {}),
    ("planar", True, {}),
    ("axisymmetric", True, {"elements.degree": 3}),
    ("planar", False, {"elements.interior_penalty": 0.01}),
]


@pytest.mark.parametrize(("geometry", "triangles", "settings"), VARIANTS)
def test_manufactured_solution_converges(geometry, triangles, settings):
    """Velocity is momentum over density, so the density's degree sets the order of all."""
    coarse, fine = (
        manufactured_errors(system_of(manufactured_case(n, geometry, triangles), settings))
        for n in (8, 16)
    )
    assert np.log2(coarse / fine).min() > settings.get("elements.degree", 2) - 0.25
    assert fine.max() < 3e-3


def test_kovasznay_flow_converges():
    rate = 5 - np.sqrt(25 + 4 * np.pi**2)
    wave = [f"1 - exp({rate}*x)*cos(2*pi*y)", f"{rate}/(2*pi)*exp({rate}*x)*sin(2*pi*y)"]
    errors = []
    for n in (8, 16):
        ends = inlet(*wave)
        case = case_on(rectangle(n, n, triangles=True), ends, ends, SLIP, ends)
        system, q = steady(case, {"force.value": [0, 0]})
        x, y, u = component(system, q, "x")
        x_p, _, p = component(system, q, "pressure")
        u_error = u - 1 + np.exp(rate * x) * np.cos(2 * np.pi * y)
        errors.append([np.sqrt(np.mean(u_error**2)), np.std(p + np.exp(2 * rate * x_p) / 2)])
    orders = np.log2(np.divide(*errors))
    assert (orders > [2.8, 1.8]).all()


def taylor_orders(system):
    rng = np.random.default_rng(0)
    q, direction = 0.1 * rng.standard_normal((2, system.space.size))
    system.relax_towards(0 * q)
    r, slope = system.residual(q, 0.3), system.jacobian(q, 0.3) @ direction
    steps = [1e-2, 1e-3, 1e-4]
    left = [np.linalg.norm(system.residual(q + h * direction, 0.3) - r - h * slope) for h in steps]
    return -np.diff(np.log10(left))


@pytest.mark.parametrize(("geometry", "triangles", "settings"), VARIANTS)
def test_jacobian_is_exact(geometry, triangles, settings):
    system = system_of(manufactured_case(8, geometry, triangles), settings)
    assert taylor_orders(system) == pytest.approx(2, abs=0.02)


@pytest.mark.parametrize("mach", [0, 0.5])
def test_jacobian_is_exact_with_far_field_and_sponge(mach):
    system = system_of("jet-quick", TINY_JET | {"flow.mach": mach})
    assert taylor_orders(system) == pytest.approx(2, abs=0.02)


@pytest.mark.parametrize(
    "key", ["reynolds", "mach", "prandtl", "gamma", "temperature_ratio", "all the rest"]
)
def test_each_number_acts_and_recompiles_nothing(key):
    changes = {f"flow.{key}": 1.2 if key == "gamma" else 0.6}
    if key == "all the rest":
        changes = {"elements.grad_div": 0, "sponge.viscosity": 1, "inflow.amplitude": 0.3}
        changes |= {"input.components": ["r"], "output.region": [0, 5, 0, 1], "inflow.omega": 2}
    first, second = (system_of("jet-quick", TINY_JET | more) for more in ({}, changes))
    q = 0.1 * np.random.default_rng(0).standard_normal(first.space.size)
    assert abs(first.residual(q, 0) - second.residual(q, 0)).max() > 1e-4
    forms = first.discretisation.forms(), second.discretisation.forms()
    for name in ("residual", "mass", "input_norm", "output_norm", "forcing"):
        assert forms[0][name].signature() == forms[1][name].signature()


def test_small_mach_numbers_approach_the_incompressible_jet():
    def gain(mach):
        system = system_of("jet-quick", TINY_JET | {"flow.mach": mach})
        flow = steady_state(system, ease=system.scale_reynolds)
        return svd(MeanFlowResolvent(linearise(system, flow), 0.5)).gains[0]

    limit = gain(0)
    errors = [abs(gain(mach) / limit - 1) for mach in (1e-2, 1e-3)]
    assert errors[1] < errors[0] / 8 < 1e-3


@pytest.mark.parametrize("triangles", [False, True])
@pytest.mark.parametrize(("degree", "mach"), [(2, 0.5), (3, 0), (5, 0.5)])
def test_unknowns_are_counted_before_assembly(triangles, degree, mach):
    settings = {"elements.degree": degree, "flow.mach": mach, "analysis.wavenumber": 1}
    mesh = rectangle(8, 8, triangles=triangles)
    case = case_on(mesh, inlet(1, 0), OUTFLOW, AXIS, WALL, geometry="axisymmetric")
    system, setting = system_of(case, settings), setting_of(case, settings)
    assert size_of(setting).unknowns == system.space.size
    assert size_of(setting, swirling=True).unknowns == system.perturbations().space.size
