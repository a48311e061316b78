from dataclasses import replace

import numpy as np
import pytest
import scipy.linalg
from scipy import sparse
from small_systems import error, mathieu, plain_matrices, random_matrices

import fem_meanres as fm

OMEGA = 0.7
METHODS = [fm.svd, fm.randomized_svd]


def check(model, R, resolvent, modes, count):
    """Assert that these are the leading singular triplets of R in the model's norms."""
    copies = np.eye(R.shape[1] // len(model.M_f))
    M_f, M_y = np.kron(copies, model.M_f), np.kron(copies, model.M_y)
    psi, phi = resolvent.inputs.gather(modes.forcings), resolvent.outputs.gather(modes.responses)
    expected = model.gains(R)[:count]
    assert modes.gains == pytest.approx(expected, rel=2e-5, abs=1e-7 * expected[0])
    assert error(psi.conj().T @ M_f @ psi, np.eye(count)) < 1e-6
    assert error(phi * modes.gains, R @ psi) < 1e-5
    phi = phi[:, expected > 1e-6 * expected[0]]
    assert error(phi.conj().T @ M_y @ phi, np.eye(phi.shape[1])) < 1e-5


def operator(kind, model):
    lin, s = model.linearisation(), 1j * OMEGA
    if kind == "mean-flow":
        return model.resolvent(s, 0), fm.MeanFlowResolvent(lin, OMEGA)
    if kind == "harmonic":
        return model.harmonic_resolvent(s, 1), fm.HarmonicResolvent(lin, OMEGA, 1)
    return model.resolvent(s, 1), fm.MeanResolvent(lin, OMEGA, 1)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("kind", ["mean-flow", "mean", "harmonic"])
@pytest.mark.parametrize(("inputs", "count"), [(3, 3), (13, 1), (40, 4)])
def test_against_the_dense_weighted_svd(method, kind, inputs, count):
    model = random_matrices(inputs + count, 45, inputs, 30, real=count == 1, strength=0.6)
    R, resolvent = operator(kind, model)
    check(model, R, resolvent, method(resolvent, count), count)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("kind", ["mean-flow", "mean"])
@pytest.mark.parametrize(("rank", "count"), [(1, 1), (2, 2), (2, 4)])
def test_operators_of_low_rank(method, kind, rank, count):
    model = random_matrices(0, 30, 30, rank)
    R, resolvent = operator(kind, model)
    check(model, R, resolvent, method(resolvent, count), count)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("kind", ["mean-flow", "mean"])
@pytest.mark.parametrize("scale", [1e-7, 1e7])
def test_the_size_of_the_gains_does_not_matter(method, kind, scale):
    model = random_matrices(1, 30, 30, 30)
    model = replace(model, C=scale * model.C, M_f=1e-4 * model.M_f)
    R, resolvent = operator(kind, model)
    check(model, R, resolvent, method(resolvent, 2), 2)


@pytest.mark.parametrize("method", METHODS)
def test_an_optimum_that_symmetry_hides_from_the_mean_flow_modes(method):
    """A pumped oscillator beside uncoupled steady modes, many of which beat its mean-flow gain."""
    pumped, steady = mathieu(0.16), -np.diag(np.r_[np.linspace(0.08, 0.095, 8), np.ones(30)])
    steady = np.kron(steady, np.eye(2)) + np.kron(np.eye(38), [[0, 1], [-1, 0]])
    mean = scipy.linalg.block_diag(pumped.J[0], steady + 0.04 * np.eye(76))
    model = plain_matrices(2.0, {0: mean, 1: scipy.linalg.block_diag(pumped.J[1], 0 * steady)})
    lin = model.linearisation()
    resolvent = fm.MeanResolvent(lin, 1.0, 2)
    modes = method(resolvent)
    check(model, model.resolvent(1j, 2), resolvent, modes, 1)
    assert max(fm.alignment(resolvent, modes, fm.svd(fm.MeanFlowResolvent(lin, 1.0)))) < 1e-2


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("kind", ["mean-flow", "mean"])
def test_a_double_gain_is_found_twice(method, kind):
    half = random_matrices(2, 20)
    model = plain_matrices(1.7, {n: np.kron(np.eye(2), half.J[n]) for n in range(3)})
    R, resolvent = operator(kind, model)
    check(model, R, resolvent, method(resolvent, 2), 2)


def test_a_seed_fixes_the_randomized_result():
    resolvent = operator("mean-flow", random_matrices(3, 30, 30, 30))[1]
    first, again, other = (fm.randomized_svd(resolvent, seed=seed) for seed in (1, 1, 2))
    assert np.array_equal(first.forcings, again.forcings)
    assert not np.array_equal(first.forcings, other.forcings)
    assert fm.alignment(resolvent, first, other) == pytest.approx((1, 1), abs=1e-4)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("count", [0, 3])
def test_an_impossible_number_of_modes(method, count):
    with pytest.raises(fm.InputError, match="2 unknowns"):
        method(operator("mean", mathieu())[1], count)


def test_a_double_gain_of_a_large_mean_flow_is_found_twice():
    half = np.random.default_rng(0).normal(size=(60, 60)) / 8 - 2 * np.eye(60)
    lin = fm.from_matrices(coefficients=[np.kron(np.eye(2), half)])
    exact = 1 / np.linalg.svd(0.3j * np.eye(60) - half, compute_uv=False)[-1]
    assert fm.svd(fm.MeanFlowResolvent(lin, 0.3), 2).gains == pytest.approx([exact] * 2, rel=1e-5)


def crowd(size, best, second):
    """Uncoupled modes whose gains at ω = 0 are `second`, `best`, and a crowd of lesser ones."""
    gains = np.r_[second, best, np.linspace(0.05, 0.9 * second, size - 2)]
    return fm.from_matrices(omega=1, coefficients=[sparse.diags_array(-1 / gains)])


@pytest.mark.parametrize("size", [40, 4000])
@pytest.mark.parametrize("second", [0.3, 0.99])
def test_the_start_does_not_choose_the_gain(size, second):
    resolvent = fm.MeanResolvent(crowd(size, 1, second), 0, 1)
    exactly_the_second = resolvent.inputs.take(np.eye(size, 1, dtype=complex))
    start = fm.Modes(np.array([second]), exactly_the_second, exactly_the_second)
    assert fm.svd(resolvent, start=start).gains == pytest.approx([1], rel=1e-5)


@pytest.mark.parametrize("method", METHODS)
def test_one_gain_just_above_a_plateau(method):
    """A random forcing has a tiny residual here, and the plateau's gain."""
    rates = np.r_[-1 / 1.01, -np.ones(4999)]
    lin = fm.from_matrices(omega=1, coefficients=[sparse.diags_array(rates)])
    assert method(fm.MeanResolvent(lin, 0, 0)).gains == pytest.approx([1.01], rel=1e-6)


def test_a_start_that_cannot_be_had_or_does_not_fit_is_done_without():
    model = random_matrices(4, 20, 20, 20)
    lin = model.linearisation()
    coarse = fm.svd(fm.HarmonicResolvent(lin, OMEGA, 1))
    finer = fm.svd(fm.HarmonicResolvent(lin, OMEGA, 2), start=coarse)
    exact = model.gains(model.harmonic_resolvent(1j * OMEGA, 2))[:1]
    assert finer.gains == pytest.approx(exact, rel=1e-5)
    singular = model.linearisation(mean_flow_jacobian=0 * model.M)
    exact = model.gains(model.resolvent(0, 1))[:1]
    assert fm.svd(fm.MeanResolvent(singular, 0, 1)).gains == pytest.approx(exact, rel=1e-5)
