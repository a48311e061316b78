"""Perturbations with swirl, helical or torsional, against closed forms."""

import numpy as np
import pytest
from rectangles import (
    AXIS,
    OUTFLOW,
    SLIP,
    TINY_JET,
    WALL,
    case_on,
    inlet,
    interpolated,
    rectangle,
    system_of,
)
from scipy.special import jn_zeros, jv

from fem_meanres import BaseFlow, MeanFlowResolvent, eigenvalues, linearise, run, svd
from fem_meanres.equations.discretisation import Discretisation
from fem_meanres.systems.fields import NodalFields


@pytest.mark.parametrize("m", [1, 2])
def test_stokes_modes_of_a_cylinder(m):
    """Between close, slippery ends they are those of a disc: λ = −j²/Re where Jₘ₊₁(j) = 0."""
    mesh = rectangle(1, 24, (0, 0.1, 0, 1))
    case = case_on(mesh, SLIP, SLIP, AXIS, WALL, geometry="axisymmetric")
    system = system_of(case, {"analysis.wavenumber": m})
    rest, helical = system.initial_state(), system.perturbations()
    found = eigenvalues(linearise(helical, BaseFlow(system.space, rest[None] + 0j)), 2)
    assert found.values[:2] == pytest.approx(-(jn_zeros(m + 1, 2) ** 2) / 10, rel=1e-4)

    nodal = NodalFields(helical)
    u = nodal.of_perturbation(rest, found.vectors[:, 0])["velocity"]
    on_axis = u[nodal.grid()["points"][:, 1] < 1e-9] / u.flat[abs(u).argmax()]
    assert abs(on_axis) == pytest.approx(np.tile([0, m == 1, m == 1], (3, 1)), abs=1e-3)
    assert on_axis[:, 1] == pytest.approx(-on_axis[:, 2], abs=1e-3)


def at_rest(case, settings):
    system = system_of(case, settings)
    return linearise(
        system.perturbations(), BaseFlow(system.space, system.initial_state()[None] + 0j)
    )


def slice_of_a_pipe():
    return case_on(
        rectangle(1, 24, (0, 0.1, 0, 1)), SLIP, SLIP, AXIS, WALL, geometry="axisymmetric"
    )


@pytest.mark.parametrize("m", [1, 2, 3])
def test_helical_gains_at_rest(m):
    """Stokes's operator is self-adjoint, so its gains are 1/|iω − λ|."""
    lin = at_rest(slice_of_a_pipe(), {"analysis.wavenumber": m})
    expected = 1 / abs(2j + jn_zeros(m + 1, 2) ** 2 / 10)
    assert svd(MeanFlowResolvent(lin, 2), 2).gains == pytest.approx(expected, rel=1e-4)


@pytest.mark.parametrize("m", [1, 2])
def test_helical_gains_from_swirl_to_radial_velocity(m):
    """Against the disc's modes ψ = Jₘ(jr) − Jₘ(j) rᵐ, with u_r = mψ/r and u_θ = −∂ψ/∂r."""
    places, weights = np.polynomial.legendre.leggauss(300)
    r, j = (places[:, None] + 1) / 2, jn_zeros(m + 1, 40)
    root = np.sqrt(weights[:, None] * r / 2)

    def stream(r):
        return jv(m, j * r) - jv(m, j) * r**m

    radial, swirl = root * m * stream(r) / r, root * (stream(r - 1e-6) - stream(r + 1e-6)) / 2e-6
    energies = (radial**2 + swirl**2).sum(axis=0)
    expected = np.linalg.norm(radial / (energies * (2j + j**2 / 10)) @ swirl.T, 2)
    settings = {"analysis.wavenumber": m, "input.components": "theta", "output.components": "r"}
    gain = svd(MeanFlowResolvent(at_rest(slice_of_a_pipe(), settings), 2)).gains[0]
    assert gain == pytest.approx(expected, rel=1e-4)


def can():
    mesh = rectangle(8, 8, (0, 4, 0, 1))
    return case_on(mesh, WALL, WALL, AXIS, WALL, geometry="axisymmetric", reynolds=1)


def test_the_torsional_modes_of_a_can_are_found_or_named(tmp_path):
    """They are J₁(jr) sin(nπz/4), and decay more slowly than any mode in the plane."""
    torsional = -(jn_zeros(1, 1) ** 2 + (np.pi / 4 * np.array([1, 2])) ** 2)
    without = run(can(), tmp_path / "without", report=False)
    (warning,) = without.summary["warnings"]
    assert "torsional" in warning and 'output.components = ["z", "r", "theta"]' in warning
    assert without.eigenvalues[0]["real"] < torsional[1]

    results = run(
        can(), tmp_path / "with", {"output.components": ["z", "r", "theta"]}, report=False
    )
    assert [row["real"] for row in results.eigenvalues[:2]] == pytest.approx(torsional, rel=1e-3)
    assert not results.summary["warnings"]


def test_the_torsional_gain_of_a_can():
    lin = at_rest(can(), {"input.components": "theta", "output.components": "theta"})
    expected = 1 / abs(9j + jn_zeros(1, 1) ** 2 + (np.pi / 4) ** 2)
    assert svd(MeanFlowResolvent(lin, 9)).gains == pytest.approx(expected, rel=1e-3)


def flow(z, r):
    wave = np.sin(2 * z + 1)
    return 1 + 0.3 * wave * np.cos(2 * r), z * np.sin(2 * r), wave * r**2, 0.3 * z * np.cos(2 * r)


def d_dr(function, z, r):
    return 1e20 * np.imag(function(z, r + 1e-20j))


def bump(z, r):
    return (np.sin(np.pi * z) * np.sin(np.pi * r)) ** 4


@pytest.mark.parametrize("tested", np.eye(5), ids=["z", "r", "theta", "energy", "mass"])
def test_a_sideways_shift_of_the_flow_shifts_its_residual(tested):
    """For any Q, ∂Q/∂x has m = 1 and ⟨J ∂Q/∂x, v⟩ = −⟨r(Q), ∂v/∂x⟩, term by term."""

    def shift(z, r):
        m_z, m_r, p, rho = d_dr(flow, z, r)
        return m_z, m_r, -flow(z, r + 1e-12)[1] / (r + 1e-12), p, rho

    def shifted_test(z, r):
        """The mean of 2 ∂v/∂x over θ."""
        over_r = bump(z, r) / (r + 1e-12)
        parts = np.multiply.outer(tested, d_dr(bump, z, r) + over_r)
        return parts[0], parts[1] + tested[2] * over_r, parts[3], parts[4]

    case = case_on(rectangle(32, 32), inlet(1, 0), OUTFLOW, AXIS, WALL, mach=0.5, reynolds=3)
    system = system_of(case, {"flow.geometry": "axisymmetric", "analysis.wavenumber": 1})
    plain = system.discretisation
    helical, q = (
        Discretisation(system.data, plain, plain.layout.helical(1)),
        interpolated(plain, flow),
    )
    v = interpolated(helical, lambda z, r: np.multiply.outer(tested, bump(z, r)))
    linearised = v @ system.perturbations().jacobian(q, 0) @ interpolated(helical, shift)
    expected = -system.reaction(q, 0) @ interpolated(plain, shifted_test)
    assert linearised == pytest.approx(expected, rel=0.01)


def test_every_analysis_runs_on_a_jet(tmp_path):
    resolvents = [
        "mean-flow",
        "mean",
        "projection",
        "harmonic",
        "cross",
        "mean-jacobian",
        "neumann",
    ]
    settings = TINY_JET | {"analysis.wavenumber": 1, "analysis.dimension": 4}
    settings |= {"analysis.kinds": [*resolvents, "eigenvalues", "floquet"]}
    settings |= {"analysis.eigenvalues": 1, "analysis.probes": [[2, 0.5]]}
    results = run("jet-quick", tmp_path, settings, report=False)
    gains = {kind: results.gain(kind) for kind in resolvents}
    assert gains["cross"] < gains["projection"] <= gains["mean"] <= gains["harmonic"]
    for kind in ("mean-flow", "mean-jacobian", "neumann"):
        assert gains[kind] == pytest.approx(gains["mean"], rel=0.01)
    assert {row["analysis"] for row in results.eigenvalues} == {"eigenvalues", "floquet"}
    assert all(row["real"] < 0 for row in results.eigenvalues)
    assert abs(results.arrays("mean")["field/response/momentum"][..., 2]).max() > 0
