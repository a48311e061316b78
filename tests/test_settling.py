"""The leading gain from loose solves, against dense algebra."""

from dataclasses import replace

import numpy as np
import pytest
import scipy.linalg
from small_systems import plain_matrices, random_matrices, wavy_channel

import fem_meanres as fm
from fem_meanres.analyses import settling
from fem_meanres.solvers import policy

N, OMEGA = 3, 0.4
SWEEPS = {"solver": "gauss-seidel"}  # a patch would make these small systems' solves exact


@pytest.fixture(autouse=True)
def as_if_large(monkeypatch):
    monkeypatch.setattr(policy, "_SMALL", 0)


def miss(modes, model, dense=None):
    dense = model.resolvent(1j * OMEGA, N) if dense is None else dense
    return abs(modes.gains[0] / model.gains(dense)[0] - 1)


@pytest.mark.parametrize("seed", range(8))
def test_the_bound_holds_for_every_block_of_the_operator(seed):
    model = random_matrices(seed, 40, 30, 25, seed % 2 == 0, 0.9, constraints=seed % 3)
    lin, s = model.linearisation(), 1j * OMEGA
    cases = [
        (fm.MeanResolvent(lin, OMEGA, N, **SWEEPS), model.resolvent(s, N)),
        (fm.MeanResolvent(lin, OMEGA, N, **SWEEPS).cross(1), model.resolvent(s, N, 1)),
        (fm.HarmonicResolvent(lin, OMEGA, N, **SWEEPS), model.harmonic_resolvent(s, N)),
    ]
    for resolvent, dense in cases:
        missed = miss(fm.svd(resolvent), model, dense)
        assert missed <= (resolvent.effort.gain_bound or 1e-6) <= 1e-4


def test_stopping_early_saves_steps_and_the_correction_keeps_the_digits():
    lin = (model := wavy_channel()).linearisation()
    free, tight = (fm.MeanResolvent(lin, OMEGA, N, **SWEEPS) for _ in range(2))
    modes, _ = fm.svd(free), fm.randomized_svd(tight, oversampling=3)
    assert free.effort.iterations < 0.7 * tight.effort.iterations
    assert free.effort.residual > 1e-5
    assert miss(modes, model) <= free.effort.gain_bound <= 1e-4


def test_the_correction_is_the_first_order_error_of_the_solve():
    lin = (model := wavy_channel()).linearisation()
    resolvent, f = fm.MeanResolvent(lin, OMEGA, N, **SWEEPS), lin.inputs.random(1, seed=0)
    y, _, correction = resolvent.there_and_back(f, 1e-2)
    y, exact = lin.outputs.gather(y), model.resolvent(1j * OMEGA, N) @ lin.inputs.gather(f)
    assert correction == pytest.approx(np.vdot(y, exact - y), rel=0.1)
    assert abs(correction) > 1e-5 * np.vdot(y, y).real


@pytest.mark.parametrize("given_to", ["resolvent", "svd"])
def test_a_tolerance_that_is_given_keeps_its_meaning(given_to):
    lin = (model := wavy_channel()).linearisation()
    options = {given_to: {"tolerance": 1e-6}}
    resolvent = fm.MeanResolvent(lin, OMEGA, N, **SWEEPS, **options.get("resolvent", {}))
    assert miss(fm.svd(resolvent, **options.get("svd", {})), model) < 1e-5
    assert resolvent.effort.residual <= 1e-6
    assert resolvent.effort.gain_bound is None


def test_later_solves_are_tight_again():
    lin = (model := wavy_channel()).linearisation()
    resolvent, f = fm.MeanResolvent(lin, OMEGA, N, **SWEEPS), lin.inputs.random(1, seed=0)
    fm.svd(resolvent)
    exact = model.resolvent(1j * OMEGA, N) @ lin.inputs.gather(f)
    assert lin.outputs.gather(resolvent.apply(f)) == pytest.approx(
        exact, abs=1e-5 * abs(exact).max()
    )


def test_a_bound_that_is_not_met_falls_back_on_tight_solves(monkeypatch):
    monkeypatch.setattr(settling, "GOAL", 0)
    resolvent = fm.MeanResolvent((model := wavy_channel()).linearisation(), OMEGA, N, **SWEEPS)
    assert miss(fm.svd(resolvent), model) < 1e-5
    assert resolvent.effort.residual <= 1e-6
    assert resolvent.effort.gain_bound is None


@pytest.mark.parametrize("others", [40, 300])
def test_a_gain_that_only_the_fluctuation_makes_is_found(others):
    """An oscillator is near its parametric resonance, beside many with gains of up to 4."""
    mean, first = np.array([[0, 1], [-(OMEGA**2), -1]]), np.array([[0, 0], [0.4, 0]])
    rest = -np.diag(np.linspace(0.05, 3, others))
    J = {0: scipy.linalg.block_diag(mean, rest), 1: scipy.linalg.block_diag(first, 0 * rest)}
    model = plain_matrices(2 * OMEGA, J)
    model = replace(model, M_y=np.diag([0.3, 0.3, *np.full(others, 2.0)]))
    resolvent = fm.MeanResolvent(model.linearisation(), OMEGA, N, **SWEEPS)
    modes = fm.svd(resolvent)
    assert miss(modes, model) < 1e-4
    assert modes.gains[0] > 1.1 * model.gains(model.resolvent(1j * OMEGA, 0))[0]


@pytest.mark.parametrize("second", [1, 1 - 1e-5, 0.99])
def test_two_gains_that_are_all_but_equal(second):
    single = wavy_channel(size=30)
    J = {n: scipy.linalg.block_diag(single.J[n], single.J[n]) for n in (0, 1)}
    model = replace(plain_matrices(single.omega, J), C=np.diag(np.repeat([1, second], 30)))
    assert miss(fm.svd(fm.MeanResolvent(model.linearisation(), OMEGA, N, **SWEEPS)), model) < 1e-4


def test_a_subclass_may_solve_in_its_own_way():
    lin = (model := wavy_channel()).linearisation()
    dense = model.resolvent(1j * OMEGA, N)

    class Dense(fm.MeanResolvent):
        def invert(self, b, adjoint):
            return lin.states.take((dense.conj().T if adjoint else dense) @ lin.states.gather(b))

    assert miss(fm.svd(Dense(lin, OMEGA, N)), model) < 1e-4


def test_an_operator_that_is_zero():
    model = replace(wavy_channel(), C=np.zeros((60, 60)))
    assert fm.svd(fm.MeanResolvent(model.linearisation(), OMEGA, N)).gains[0] == 0
