"""Seeded properties of random small systems, against dense algebra and the monodromy matrix."""

from dataclasses import replace
from unittest import mock

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from rectangles import TINY_JET
from small_systems import Matrices, VanDerPol, distances, gaussian, orbit_of, random_matrices

import fem_meanres as fm
from fem_meanres.analyses import eigenproblem
from fem_meanres.solvers import policy

seeds = st.integers(0, 10**6)
OMEGA, N = 0.7, 2


def quick(examples):
    return settings(max_examples=examples, derandomize=True, deadline=None, database=None)


def near_its_onset(seed, real):
    """Return a strongly modulated system that just grows or just decays, and its exponents."""
    rng = np.random.default_rng(seed)
    size, omega, depth = rng.integers(2, 6), 10 ** rng.uniform(-0.3, 0.5), rng.uniform(0.1, 1.5)
    J = {n: depth / abs(n) * gaussian(rng, size, size) / size**0.5 for n in (-2, -1, 1, 2)}
    J |= {-n: J[n].conj() for n in (1, 2) if real}
    J[0], identity = gaussian(rng, size, size, real=real), np.eye(size)
    model = Matrices(omega, J, *[identity] * 5, real)
    exponents = np.log(model.multipliers()) * omega / (2 * np.pi)
    damping = exponents.real.max() - rng.choice([-1, 1]) * 10 ** rng.uniform(-2.5, -0.5)
    J[0] = J[0] - damping * identity
    return model, exponents - damping


def gaps(values, exponents, omega):
    """Return the distance from each value to each exponent, up to multiples of iω₀."""
    differences = values[:, None] - exponents
    return abs(differences - 1j * omega * np.round(differences.imag / omega))


@quick(60)
@given(seeds, st.booleans(), st.sampled_from([1, 2, 3, 5, 8]))
def test_floquet_is_right_or_says_that_it_does_not_know(seed, real, harmonics):
    model, exact = near_its_onset(seed, real)
    found = fm.floquet(model.linearisation(), harmonics)
    assert found.stable in (None, exact.real.max() < 0)
    assert (found.doubt is None) == (found.stable is not None)
    assert len(found.values) <= len(exact)
    trusted = found.values.real > -3 * model.omega  # the monodromy matrix loses the rest
    apart = gaps(found.values[trusted], exact, model.omega)
    assert (apart.min(axis=1) < 2 * found.errors[trusted]).all()
    assert len(set(apart.argmin(axis=1))) == trusted.sum()


@quick(10)
@given(seeds, st.booleans())
def test_enough_harmonics_give_every_exponent_and_a_verdict(seed, real):
    model, exact = near_its_onset(seed, real)
    found = fm.floquet(model.linearisation(), 24)
    assert (len(found.values), found.stable) == (len(exact), exact.real.max() < 0)
    assert gaps(found.values[:1], exact, model.omega).min() < 1e-5


def disguised(model, seed, decades):
    """Return the same system with other units for its time, rows and unknowns, in another order."""
    rng = np.random.default_rng(seed)

    def change(size):
        return np.diag(10 ** rng.uniform(-decades, decades, size))[rng.permutation(size)]

    L, R, F, Y = (change(len(m)) for m in (model.M, model.M, model.M_f, model.M_y))
    clock, back = 10 ** rng.uniform(-decades, decades), np.linalg.inv(Y)
    other = replace(
        model,
        omega=clock * model.omega,
        J={n: L @ J @ R for n, J in model.J.items()},
        M=L @ model.M @ R / clock,
        B=L @ model.B @ F,
        C=Y @ model.C @ R,
        M_f=F.T @ model.M_f @ F,
        M_y=back.T @ model.M_y @ back,
    )
    return other, clock


def operators(lin, omega, solver="auto", tolerance=1e-6):
    mean = fm.MeanResolvent(lin, omega, N, solver=solver, tolerance=tolerance)
    return {
        "mean-flow": fm.MeanFlowResolvent(lin, omega),
        "mean": mean,
        "cross": mean.cross(1),
        "harmonic": fm.HarmonicResolvent(lin, omega, N, solver=solver),
        "neumann": fm.NeumannResolvent(lin, omega, N),
    }


@quick(20)
@given(
    seeds,
    st.booleans(),
    st.sampled_from([0, 3]),
    st.sampled_from([0, 2, 8]),
    st.sampled_from(["two-stage", "gauss-seidel", "jacobi", "direct"]),
)
def test_gains_are_those_of_dense_algebra_in_any_units(seed, real, constraints, decades, solver):
    model = random_matrices(seed, 16, 14, 9, real, constraints=constraints)
    s, (other, clock) = 1j * OMEGA, disguised(model, seed, decades)
    dense = {
        "mean-flow": model.resolvent(s, 0),
        "mean": model.resolvent(s, N),
        "cross": model.resolvent(s, N, 1),
        "harmonic": model.harmonic_resolvent(s, N),
        "neumann": model.resolvent(s, N),
    }
    given = 1e-6 if seed % 2 else None  # without a tolerance, the solves stop early
    with mock.patch.object(policy, "_SMALL", 0):  # single-precision factors, as for a large flow
        for kind, resolvent in operators(
            other.linearisation(), clock * OMEGA, solver, given
        ).items():
            expected = model.gains(dense[kind])[0]
            assert fm.svd(resolvent).gains[0] == pytest.approx(expected, rel=1e-4), kind


@quick(12)
@given(seeds, st.booleans(), st.sampled_from([0, 2]), st.sampled_from([0, 300]))
def test_spectra_do_not_depend_on_units_or_order(seed, real, constraints, dense):
    model = random_matrices(seed, 8, real=real, constraints=constraints)
    model.J[0] = model.J[0] + (seed % 3) * 0.4 * model.M  # some of them grow
    other, clock = disguised(model, seed, 8)
    plain, lin = model.linearisation(), other.linearisation()
    everything = fm.floquet(plain, 4)
    with mock.patch.object(eigenproblem, "DENSE", dense):
        exponents = fm.floquet(lin, 4, count=2)
    assert exponents.stable == everything.stable
    assert gaps(exponents.values / clock, everything.values, model.omega).min(axis=1).max() < 1e-3
    expected, found = fm.eigenvalues(plain, 8), fm.eigenvalues(lin, 8)
    assert (len(found.values), found.stable) == (8 - 2 * constraints, expected.stable)
    assert distances(found.values / clock, expected.values).max() < 1e-8


@quick(4)
@given(seeds, st.booleans(), st.sampled_from([0, 2]))
def test_every_operator_has_its_adjoint(seed, real, constraints):
    lin = random_matrices(seed, 8, real=real, constraints=constraints).linearisation()
    every = operators(lin, OMEGA) | {
        "mean-jacobian": fm.MeanJacobianResolvent(lin, OMEGA, discount=0.1),
        "partial sum": fm.NeumannResolvent(lin, OMEGA, N, terms=3),
        "marching": fm.MarchingResolvent(lin, OMEGA, steps=16, tolerance=1e-8),
    }
    for kind, resolvent in every.items():
        assert_adjoint(resolvent, kind)


def assert_adjoint(resolvent, kind):
    f, y = resolvent.inputs.random(2, seed=1), resolvent.outputs.random(2, seed=2)
    forward = resolvent.comm.allreduce(y.conj().T @ resolvent.apply(f))
    backward = resolvent.comm.allreduce(resolvent.apply_adjoint(y).conj().T @ f)
    assert abs(forward - backward).max() < 1e-5 * abs(forward).max(), kind


@pytest.mark.parametrize("kind", [fm.MeanResolvent, fm.HarmonicResolvent])
def test_removing_the_phase_mode_keeps_the_adjoint(kind):
    system = VanDerPol(0.5)
    lin = fm.linearise(system, orbit_of(system, 9), 6)
    assert_adjoint(kind(lin, lin.omega, 6, remove_phase_mode=True), kind)


@pytest.mark.parametrize("wavenumber", [0, 1])
def test_the_jets_operators_have_their_adjoints(wavenumber):
    changes = {"analysis.wavenumber": wavenumber, "analysis.norm": "chu", "inflow.amplitude": 0.2}
    lin = fm.solve("jet-quick", TINY_JET | changes).linearise(N)
    for kind, resolvent in operators(lin, OMEGA, "gauss-seidel", 1e-9).items():
        assert_adjoint(resolvent, kind)


def test_the_case_keys_choose_the_randomized_svd_and_its_seed(tmp_path):
    model = random_matrices(5, 60, 50, 40)
    lin, found = model.linearisation(), {}
    analysis = {"kinds": ["mean"], "omegas": [OMEGA], "svd": "randomized", "harmonics": N}
    for seed in (3, 4):
        results = fm.analyse(lin, tmp_path, analysis | {"seed": seed}, report=False)
        found[seed] = results.arrays("mean")["forcings"]
        direct = fm.randomized_svd(fm.MeanResolvent(lin, OMEGA, N), seed=seed)
        assert abs(found[seed] - lin.inputs.gather(direct.forcings)).max() < 1e-10
        assert results.gain("mean") == pytest.approx(
            model.gains(model.resolvent(1j * OMEGA, N))[0], rel=1e-5
        )
    assert abs(found[3] - found[4]).max() > 1e-7
