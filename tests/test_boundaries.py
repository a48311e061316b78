"""Boundaries, drives, regions and norms against closed forms, and the messages for bad ones."""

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
from scipy.integrate import dblquad

from fem_meanres import InputError, harmonic_balance, steady_state

UNFORCED = {"force.value": [0, 0]}  # so that these cases share their compiled forms


def square(**options):
    return rectangle(8, 8, triangles=True, **options)


def test_pipe_flow():
    ends = inlet("1 - r^2", 0)
    system, q = steady(case_on(rectangle(8, 8), ends, ends, AXIS, WALL, geometry="axisymmetric"))
    _, r, u = component(system, q, "x")
    z, _, p = component(system, q, "pressure")
    assert u == pytest.approx(1 - r**2, abs=1e-10)
    assert np.ptp(p + 4 * z / 10) < 1e-9


def test_a_body_force_drives_poiseuille_flow_and_the_walls_bear_it():
    ends = inlet("4*y*(1 - y)", 0)
    system, q = steady(case_on(square(), ends, ends, WALL, WALL), {"force.value": [0.8, 0]})
    _, y, u = component(system, q, "x")
    assert u == pytest.approx(4 * y * (1 - y), abs=1e-10)
    assert component(system, q, "pressure")[2] == pytest.approx(0, abs=1e-9)
    forces = system.wall_forces(q, 0)
    assert [forces[wall][0] for wall in ("bottom", "top")] == pytest.approx([0.4, 0.4])


def test_couette_flow():
    ends, lid = inlet("y", 0), WALL | {"velocity": [1, 0]}
    system, q = steady(case_on(square(), ends, ends, WALL, lid), UNFORCED)
    _, y, u = component(system, q, "x")
    assert u == pytest.approx(y, abs=1e-10)


@pytest.mark.parametrize("adiabatic", [False, True])
def test_friction_heats_couette_flow(adiabatic):
    """The gap of an annulus of radius 1000 is as good as planar."""
    mach, prandtl, mesh = 0.1, 0.7, rectangle(24, 8, (0, 16, 1000, 1001))
    bottom = WALL if adiabatic else WALL | {"temperature": 1}
    top = WALL | {"velocity": [1, 0], "temperature": 1}
    flow = {"geometry": "axisymmetric", "mach": mach, "prandtl": prandtl}
    system, q = steady(case_on(mesh, inlet("r - 1000", 0), OUTFLOW, bottom, top, **flow))
    z, r, p = component(system, q, "pressure")
    T = (1 + 1.4 * mach**2 * p) / (1 + component(system, q, "density")[2])
    y, rise = r - 1000, (T - 1) / (0.2 * mach**2 * prandtl)
    expected, middle = 1 - y**2 if adiabatic else y * (1 - y), abs(z - 8) < 0.1
    assert rise[middle] == pytest.approx(expected[middle], abs=0.03 * expected.max())


def test_slip_at_an_angle_is_a_plane_of_symmetry():
    cos, sin = np.cos(0.5), np.sin(0.5)
    speed = f"(1 - (y*{cos} - x*{sin})^2)"
    ends = inlet(f"{cos}*{speed}", f"{sin}*{speed}")
    system, q = steady(case_on(square(angle=0.5), ends, ends, SLIP, WALL), UNFORCED)
    for name, share in (("x", cos), ("y", sin)):
        x, y, u = component(system, q, name)
        assert u == pytest.approx(share * (1 - (y * cos - x * sin) ** 2), abs=1e-10)


def test_a_closed_cavity_has_no_leak_where_its_pressure_is_fixed():
    lid = WALL | {"velocity": ["16*x^2*(1 - x)^2", 0]}
    system, q = steady(case_on(square(), WALL, WALL, WALL, lid), UNFORCED)
    assert component(system, q, "x")[2].min() < -0.1
    assert component(system, system.reaction(q, 0), "pressure")[2] == pytest.approx(0, abs=1e-11)


def test_the_characteristic_inlet_absorbs_sound():
    """At its quarter-wave resonance, an open duct returns the inlet's velocity unamplified."""
    mach, mesh = 0.5, rectangle(24, 1, (0, 1, 0, 0.1), triangles=True)
    case = case_on(mesh, inlet("1e-4*cos(omega*t)", 0), OUTFLOW, SLIP, SLIP, mach=mach)
    system = system_of(case, {"flow.reynolds": 1000, "inflow.omega": np.pi / 2 / mach})
    flow = harmonic_balance(system, steady_state(system), 1)
    x, _, u = component(system, 2e4 * flow.coefficients[1], "x")
    assert u == pytest.approx(-1j * np.sin(np.pi * x / 2), abs=0.03)


def test_formulas_in_time_drive_the_inlet_and_the_force():
    ends = inlet("sin(pi*y)*cos(omega*t)", 0)
    force = ["sin(pi*y)*(pi^2/10*cos(omega*t) - omega*sin(omega*t))", 0]
    case = case_on(square(), ends, ends, WALL, WALL)
    system = system_of(case, {"force.value": force, "inflow.omega": 3})
    first = 2 * harmonic_balance(system, steady_state(system), 2).coefficients[1]
    _, y, u = component(system, first, "x")
    assert u == pytest.approx(np.sin(np.pi * y), abs=1e-3)
    assert component(system, first, "pressure")[2] == pytest.approx(0, abs=2e-3)


def pipe(left=None, right=OUTFLOW, bottom=AXIS, top=WALL):
    left = left or inlet("1 - r^2", 0)
    return case_on(rectangle(8, 8), left, right, bottom, top, geometry="axisymmetric", mach=0.5)


def test_a_table_equals_its_formula(tmp_path):
    r = np.linspace(0, 1, 17)
    table = np.column_stack([r, 1 - r**2, 0.1 * r, 1 + r])
    np.savetxt(tmp_path / "inlet.csv", table, delimiter=",", header="r,u,v,T", comments="")
    tabulated = {"type": "inlet", "table": str(tmp_path / "inlet.csv")}
    drive = {"inflow.omega": 2, "inflow.amplitude": 0.3}
    first, second = (
        system_of(pipe(left), drive)
        for left in (tabulated, inlet("1 - r^2", "0.1*r", temperature="1 + r"))
    )
    q = first.initial_state()
    assert first.residual(q, 0.4) == pytest.approx(second.residual(q, 0.4), abs=1e-12)
    x, y, m = component(first, first.residual(q, 0.4), "y")
    inside = (x < 1e-9) & (y < 0.99)
    assert m[inside] == pytest.approx((0.1 * y / (1 + y) * (1 + 0.3 * np.cos(0.8)))[inside])


def mean_flow(z, r):
    return 1 - r**2, 0.1 * r, 0.3 * z, 0.2 * r


def perturbation(z, r):
    return z * r**2, 1 + z**2, z - r, z * r


def energy(norm, z, r, kept=(1, 1, 1, 1)):
    """The integrand of a norm, with Chu's from a complex-step derivative of ρ, u and T."""
    change = np.multiply(kept, perturbation(z, r))
    if norm != "chu":
        return (change[0] ** 2 + change[1] ** 2) * (r if norm == "volume" else 1)
    m_z, m_r, p, excess = mean_flow(z, r) + 1e-20j * change
    gamma, M2 = 1.4, 0.25
    primitive = np.array([(1 + excess) ** 2, m_z, m_r, 1 + gamma * M2 * p]) / (1 + excess)
    (rho, _, _, T), (d_rho, d_u, d_v, d_T) = primitive.real, 1e20 * primitive.imag
    thermal = T * d_rho**2 / (gamma * M2 * rho) + rho * d_T**2 / (gamma * (gamma - 1) * M2 * T)
    return (rho * (d_u**2 + d_v**2) + thermal) * r


@pytest.mark.parametrize("norm", ["area", "volume", "chu"])
def test_norms_regions_and_components(norm):
    settings = {"analysis.norm": norm, "output.region": "back"}
    settings |= {"input.region": [0, 0.5, 0.25, 1], "input.components": ["r"]}
    system = system_of(pipe(), settings)
    mean, q = (interpolated(system.discretisation, f) for f in (mean_flow, perturbation))
    ports = system.ports(mean)
    output = dblquad(lambda r, z: energy(norm, z, r), 0.5, 1, 0, 1)[0]
    assert q @ ports.output_weight @ q == pytest.approx(output, rel=1e-7)

    f, (points, components) = q[ports.driven], system.locations()
    size = dblquad(lambda r, z: energy(norm, z, r, (0, 1, 0, 0)), 0, 0.5, 0.25, 1)[0]
    assert f @ ports.input_weight @ f == pytest.approx(size, rel=1e-7)
    in_box = (points[:, 0] < 0.501) & (points[:, 1] > 0.249)
    assert np.array_equal(ports.driven, in_box & (components == 1))

    # In every norm the forcing enters the momentum equation with the weight r.
    v = interpolated(system.discretisation, lambda z, r: (0, z * (1 - r), 0, 0))
    work = dblquad(lambda r, z: (1 + z**2) * z * (1 - r) * r, 0, 0.5, 0.25, 1)[0]
    assert v @ ports.input @ f == pytest.approx(work)


def test_the_sponge_damps_perturbations_and_keeps_the_steady_flow():
    system, q = steady("jet-quick", TINY_JET)
    before = system.jacobian(q, 0)
    system.relax_towards(q)
    assert system.mean_residual(q) == pytest.approx(0, abs=1e-8)
    damping, (z, r) = (system.jacobian(q, 0) - before).diagonal(), system.locations()[0].T
    assert damping[(z < 19.9) & (r < 2.4)] == pytest.approx(0)
    assert (damping[(z > 20.1) & (r > 0)] < 0).all()


def test_a_temperature_of_one_leaves_a_flow_incompressible():
    for temperature, heated in (("1", False), ("1 + y", True)):
        case = pipe(top=WALL | {"temperature": temperature})
        assert setting_of(case, {"flow.mach": 0}).compressible == heated


DRIVEN = {"inflow.omega": 2}


@pytest.mark.parametrize(
    ("changes", "settings", "message"),
    [
        ({}, {"boundaries.lid": WALL}, 'boundaries: The mesh has no boundary "lid". It has: "left'),
        ({}, {"boundaries.4": WALL}, "has two conditions"),
        ({"bottom": WALL}, {}, 'boundaries.bottom lies on r = 0: give it type = "axis"'),
        ({"top": WALL | {"temperature": 293}}, {}, "top.temperature: .* 293. .* divide kelvin"),
        ({}, {"flow.mach": 1.2}, "flow.mach: must be less than 1, as the boundaries' speed"),
        ({"top": AXIS}, {}, "boundaries.top does not lie on r = 0"),
        ({"right": WALL}, {"flow.mach": 0, "flow.temperature_ratio": 2}, 'needs an "outflow"'),
        ({"right": WALL}, {"flow.mach": 0}, "net flow into a closed domain"),
        ({"right": inlet("1 - r", 0)}, {"flow.mach": 0}, "net flow into a closed domain"),
        ({"right": inlet(1, 0)}, {"flow.mach": 0}, "net flow out of a closed domain"),
        ({"top": WALL | {"velocity": [1, 0]}}, {}, "top: where density varies, a moving wall"),
        ({"top": WALL | {"temperature": "z - 0.5"}}, {}, "top: the temperature must stay positive"),
        ({"left": inlet("1/r", 0)}, {}, "boundaries.left.velocity: "),
        ({"left": inlet("cos(t)", 0)}, {}, "left.velocity depends on time, so set its frequency"),
        ({"left": inlet("cos(3*t)", 0)}, DRIVEN, "left.velocity does not repeat"),
        ({"left": {"type": "inlet", "table": "absent.csv"}}, {}, "left.table: .*absent.csv"),
        ({}, {"force.value": ["t", 0]} | DRIVEN, "force.value does not repeat"),
        (
            {},
            {"force.value": ["sin(omega*t)", 0], "base_flow.method": "self-sustained"} | DRIVEN,
            "force.value depends on time, and a self-sustained flow",
        ),
        ({}, {"sponge.region": [-1, 2, -1, 2]}, "sponge.region: the sponge covers the whole mesh"),
        ({}, {"input.region": [2, 3, 0, 1]}, "input.region: The box .* is empty"),
        ({}, {"output.region": "wake"}, 'output.region: The mesh has no region "wake"'),
        ({}, {"analysis.probes": [[2, 0]]}, "analysis.probes: .* is outside the mesh"),
        (
            {},
            {"flow.mach": 0, "analysis.norm": "chu", "input.components": ["density"]},
            "input.components: an incompressible flow has only velocities",
        ),
        (
            {"top": WALL | {"temperature": 2}},
            {"flow.mach": 0, "analysis.norm": "chu"},
            "Chu's energy of a heated flow needs flow.mach > 0",
        ),
    ],
)
def test_messages(changes, settings, message):
    with pytest.raises(InputError, match=message):
        setting_of(pipe(**changes), settings)


def test_a_boundary_needs_a_condition():
    case = pipe()
    del case["boundaries"]["top"]
    with pytest.raises(InputError, match='No condition is given on the boundary "top"'):
        setting_of(case)


def test_a_characteristic_inlet_must_be_along_a_coordinate():
    with pytest.raises(InputError, match=r'Set inflow\.condition = "velocity"'):
        setting_of(case_on(square(angle=0.5), inlet(1, 0), OUTFLOW, WALL, WALL, mach=0.5))
