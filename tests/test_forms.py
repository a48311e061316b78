"""A user's own forms, against closed forms. Run as a script, this compares one and two ranks."""

import sys

import numpy as np
import pytest
from rectangles import on_two_ranks
from scipy.integrate import quad
from scipy.special import i0

from fem_meanres import (
    FormSystem,
    InputError,
    analyse,
    harmonic_balance,
    linearise,
    steady_state,
)
from fem_meanres.systems.fields import NodalFields

# isort: split
import basix.ufl
import ufl
from dolfinx import fem, mesh
from mpi4py import MPI

NU, OMEGA = 0.1, 2.0


def pumped(domain, mixed, dtype):
    """∂s/∂t = ν∇²s + a'(t) and ∂u/∂t = ν∇²u − su, with s = a = 1 + 2 cos ω₀t and u = 0 outside."""
    cell = domain.basix_cell()
    element = basix.ufl.element("Lagrange", cell, 2, shape=(2,))
    if mixed:
        element = basix.ufl.mixed_element([basix.ufl.element("Lagrange", cell, k) for k in (1, 2)])
    V = fem.functionspace(domain, element)
    q, trial, v = fem.Function(V, dtype=dtype), ufl.TrialFunction(V), ufl.TestFunction(V)
    t, pump = (fem.Constant(domain, dtype(0)) for _ in range(2))
    rates = ufl.as_vector([-2 * OMEGA * ufl.sin(OMEGA * t), -q[0] * q[1]])
    residual = (ufl.inner(rates, v) - NU * ufl.inner(ufl.grad(q), ufl.grad(v))) * ufl.dx

    dimension = domain.topology.dim - 1
    domain.topology.create_connectivity(dimension, dimension + 1)
    facets = mesh.exterior_facet_indices(domain.topology)
    bcs = [
        fem.dirichletbc(value, fem.locate_dofs_topological(V.sub(i), dimension, facets), V.sub(i))
        for i, value in enumerate([pump, dtype(0)])
    ]

    def update(time):
        pump.value = 1 + 2 * np.cos(OMEGA * time)

    mass, norm = ufl.inner(trial, v) * ufl.dx, ufl.inner(trial[1], v[1]) * ufl.dx
    options = {"input_norm": norm, "output_norm": norm, "fields": {"u": q[1], "s": q[0]}}
    return FormSystem(residual, mass, q, bcs, omega=OMEGA, time=t, update=update, **options)


def interval(comm):
    return mesh.create_unit_interval(comm, 12)


def square(comm):
    return mesh.create_unit_square(comm, 8, 8, mesh.CellType.quadrilateral)


def analysed(system, folder):
    analysis = {"kinds": ["mean-flow", "mean", "eigenvalues"], "omegas": [0.7], "harmonics": 4}
    analysis |= {"eigenvalues": 1, "probes": [[0.5, 0], [0.3, 0]]}
    analysis |= {"errors": False, "stability": False}
    flow = harmonic_balance(system, steady_state(system), 2)
    return analyse(system, folder, analysis, flow=flow, report=False)


@pytest.mark.parametrize(
    ("domain", "mixed", "dtype"),
    [
        (interval, True, np.complex128),
        (square, False, np.float64),
        (interval, False, np.complex128),
    ],
)
def test_pumped_diffusion(tmp_path, domain, mixed, dtype):
    system = pumped(domain(MPI.COMM_SELF), mixed, dtype)
    results = analysed(system, tmp_path)
    fields = results.arrays("base-flow")
    for name, value in {"mean_s": 1, "harmonic1_s": 1, "harmonic2_s": 0, "mean_u": 0}.items():
        assert fields[f"field/{name}"] == pytest.approx(value, abs=1e-6)
    assert results.summary["base_flow"]["probes"][1]["s"] == pytest.approx(1)

    diffusion = NU * np.pi**2 * system.state.function_space.mesh.topology.dim
    pole = 1 + diffusion + 0.7j

    def mean_impulse_response(t):
        return np.exp(-pole * t) * i0(4 / OMEGA * np.sin(OMEGA * t / 2))

    exact = quad(mean_impulse_response, 0, 15, complex_func=True)[0]
    assert results.gain("mean") == pytest.approx(abs(exact), rel=1e-4)
    assert results.gain("mean-flow") == pytest.approx(1 / abs(pole), rel=1e-4)
    assert results.eigenvalues[0]["real"] == pytest.approx(-diffusion, rel=0.02)


def test_fields_and_probes_are_exact_for_the_elements_polynomials(comm=MPI.COMM_SELF):
    system = pumped(square(comm), False, np.float64)
    system.state.interpolate(lambda x: [x[0] ** 2, x[0] * x[1]])
    nodal, q = NodalFields(system), system.state.x.array[: system.space.local_size].copy()
    (x, y, _), fields = nodal.grid()["points"].T, nodal.of_state(q)
    assert fields["s"] == pytest.approx(x**2)
    assert nodal.of_perturbation(q, 2j * q)["u"] == pytest.approx(2j * x * y)
    probes = np.array([[0.5, 0.5], [0.31, 0.77], [1, 0.2], [0.5, 0.1], [0.1, 0.5]])
    assert nodal.sampler(probes) @ fields["u"] == pytest.approx(probes.prod(axis=1))
    with pytest.raises(InputError, match=r"probe at \[2.0, 0.0\] is not in the mesh"):
        nodal.sampler([[0.5, 0.5], [2, 0]])


def test_messages():
    domain = interval(MPI.COMM_SELF)
    V, t = fem.functionspace(domain, ("Lagrange", 1)), fem.Constant(domain, 0j)
    q, trial, v = fem.Function(V, dtype=complex), ufl.TrialFunction(V), ufl.TestFunction(V)
    real, dx = fem.Function(V, dtype=float), ufl.dx
    good = {"residual": ufl.inner(q, v) * dx, "mass": ufl.inner(trial, v) * dx, "state": q}
    for changes, message in [
        ({"residual": good["mass"]}, "`residual` must be a UFL form with just a test function"),
        ({"mass": good["residual"]}, "`mass` must be a UFL form with just a test and a trial"),
        ({"output_norm": ufl.inner(trial, v)}, "`output_norm` must be a UFL form"),
        ({"residual": ufl.inner(t, v) * dx}, "does not depend on `state`"),
        ({"mass": q * ufl.inner(trial, v) * dx}, "`mass` depends on `state`"),
        ({"mass": t * ufl.inner(trial, v) * dx, "time": t, "omega": 1}, "`mass` depends on `time`"),
        ({"residual": ufl.inner(real * q, v) * dx}, "mixes number types"),
        ({"residual": q * v * dx}, "make `state` real"),
        ({"residual": ufl.inner(ufl.inner(q, q), v) * dx}, "make `state` real"),
        ({"time": t}, "give the drive's frequency"),
        ({"omega": -1}, "must be a positive number"),
        ({"residual": ufl.inner(q + 1j, v) * dx}, "equations must be real"),
    ]:
        with pytest.raises(InputError, match=message):
            steady_state(FormSystem(**good | changes))


def decay(dtype=np.float64):
    """Return the arguments of c ∂u/∂t = u'' + 1 − u, the Constant c and the left end's dofs."""
    V = fem.functionspace(interval(MPI.COMM_SELF), ("Lagrange", 1))
    u, trial, v = fem.Function(V, dtype=dtype), ufl.TrialFunction(V), ufl.TestFunction(V)
    capacity = fem.Constant(V.mesh, dtype(1))
    residual = (ufl.inner(1 - u, v) - ufl.inner(u.dx(0), v.dx(0))) * ufl.dx
    forms = {"residual": residual, "mass": capacity * ufl.inner(trial, v) * ufl.dx, "state": u}
    return forms, capacity, fem.locate_dofs_geometrical(V, lambda x: x[0] < 1e-9)


def test_messages_about_a_real_state():
    good, capacity, left = decay()
    u, V, dx = good["state"], good["state"].function_space, ufl.dx
    trial, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    finer = fem.functionspace(V.mesh, ("Lagrange", 2))
    for changes, message in [
        ({"bcs": [fem.dirichletbc(fem.Function(V, dtype=complex), left)]}, "mixes number types"),
        ({"bcs": [fem.dirichletbc(np.float64(0), left, finer)]}, "not on the space of `state`"),
        ({"bcs": [left]}, "fem.dirichletbc"),
        ({"residual": (1 - 1j) * u * v * dx}, "`residual` holds a complex number"),
        ({"forcing": 1j * trial * v * dx}, "`forcing` holds a complex number"),
        ({"residual": (u * v + u) * dx}, "Each term of `residual` must be linear"),
        ({"mass": trial * v * dx + v * dx}, "Each term of `mass` must be linear"),
        ({"residual": u * (v + ufl.TestFunction(finer)) * dx}, "on the space of `state`"),
        ({"residual": ufl.Coefficient(V) * u * v * dx}, "has no value"),
        ({"state": V}, "`state` must be"),
        ({"time": 0.0, "omega": 1}, "`time` must be"),
        ({"update": 1, "omega": 1}, "`update` must be"),
        ({"omega": "2"}, "`omega` must be"),
        ({"fields": u}, "`fields` must map"),
        ({"fields": [u]}, "`fields` must map"),
        ({"fields": {"u": trial}}, "trial function"),
        ({"update": lambda t: capacity.value.fill(2 + np.cos(t)), "omega": 1}, "changes `mass`"),
    ]:
        with pytest.raises(InputError, match=message):
            steady_state(FormSystem(**good | changes))


def test_conditions_on_a_twin_space_and_with_complex_values():
    forms, _, left = decay()
    twin = fem.functionspace(forms["state"].function_space.mesh, ("Lagrange", 1))
    flow = steady_state(FormSystem(**forms, bcs=fem.dirichletbc(np.float64(0), left, twin)))
    assert flow.mean.max() == pytest.approx(1 - 1 / np.cosh(1), rel=2e-3)
    forms, _, left = decay(np.complex128)
    bc = fem.dirichletbc(np.complex128(1j), left, forms["state"].function_space)
    with pytest.raises(InputError, match="complex value"):
        steady_state(FormSystem(**forms, bcs=[bc]))


def test_systems_that_share_a_state_keep_their_own_guesses():
    forms, systems = decay()[0], []
    u = forms["state"]
    forms["residual"] = (u - u**3) * ufl.TestFunction(u.function_space) * ufl.dx
    for u.x.array[:] in (2, -2):
        systems.append(FormSystem(**forms))
    assert [steady_state(system).mean.mean() for system in systems] == pytest.approx([1, -1])


def test_a_system_follows_its_constants():
    forms, capacity, _ = decay()
    system = FormSystem(**forms)
    flow = steady_state(system)
    for capacity.value in (1, 3):
        mass = linearise(system, flow).mass
        assert mass.getValuesCSR()[2].sum() == pytest.approx(capacity.value)


def test_a_penalised_boundary_does_not_end_harmonic_balance_early():
    flows = []
    for penalty in (1e9, 1e30):
        forms, _, _ = decay()
        u, V = forms["state"], forms["state"].function_space
        t, v = fem.Constant(V.mesh, 0.0), ufl.TestFunction(V)
        forms["residual"] += (20 * ufl.cos(t) - u**3) * v * ufl.dx
        forms["residual"] += fem.Constant(V.mesh, penalty) * (1 - u) * v * ufl.ds
        system = FormSystem(**forms, time=t, omega=1)
        flows.append(harmonic_balance(system, steady_state(system), 3))
    assert abs(flows[0].coefficients[1]).max() > 0.5
    assert flows[1].coefficients == pytest.approx(flows[0].coefficients, abs=1e-6)
    assert linearise(system, flows[1], 1).jacobians[1].norm() < 10


def test_two_ranks_agree_with_one(tmp_path):
    on_two_ranks(__file__, tmp_path)


def compare_ranks(folder):
    world = MPI.COMM_WORLD
    test_fields_and_probes_are_exact_for_the_elements_polynomials(world)
    for domain, mixed, dtype in [(interval, True, np.complex128), (square, False, np.float64)]:
        both, alone = (
            analysed(pumped(domain(comm), mixed, dtype), f"{folder}/{mixed}-{name}")
            for comm, name in ((world, "both"), (MPI.COMM_SELF, world.rank))
        )
        assert both.gain("mean") == pytest.approx(alone.gain("mean"), rel=1e-6)
        for name, values in alone.arrays("base-flow").items():
            assert both.arrays("base-flow")[name] == pytest.approx(values, abs=1e-6), name
        modes = [abs(results.arrays("mean")["field/response/u"]) for results in (both, alone)]
        assert modes[0] == pytest.approx(modes[1], abs=1e-4)


if __name__ == "__main__":
    compare_ranks(sys.argv[1])
