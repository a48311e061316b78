import numpy as np
import pytest
from small_systems import COMM, as_dense, error, mathieu, plain_matrices, random_matrices

import fem_meanres as fm
from fem_meanres.analyses.multipliers import Orbit
from fem_meanres.analyses.orbit_check import check_stepper


def trapezoidal(model, space):
    """Return a stepper that a user might have written."""

    def stepper(q, force, t, dt):
        assert np.isrealobj(q) == np.isrealobj(force(t)) == model.real
        J, f = model.at(t + dt / 2), space.gather(force(t + dt / 2))
        rhs = (model.M + dt / 2 * J) @ space.gather(q) + dt * f
        return space.take(np.linalg.solve(model.M - dt / 2 * J, rhs))

    return stepper


@pytest.mark.parametrize(
    ("ratio", "real", "constraints", "discount"),
    [(0.5, True, 0, 0), (0.75, False, 0, 0.2), (1, True, 2, 0)],
)
def test_marching_converges_to_the_hill_result_at_second_order(ratio, real, constraints, discount):
    model = random_matrices(0, real=real, constraints=constraints, strength=0.6)
    lin, omega = model.linearisation(), ratio * model.omega
    exact = model.resolvent(discount + 1j * omega, 10)
    coarse, fine = (
        as_dense(fm.MarchingResolvent(lin, omega, discount=discount, steps=steps, tolerance=1e-7))
        for steps in (48, 96)
    )
    assert error(fine, exact) < 2e-3
    assert np.log2(error(coarse, exact) / error(fine, exact)) == pytest.approx(2, abs=0.15)


@pytest.mark.parametrize("real", [True, False])
def test_the_adjoint_is_exact_even_with_long_steps(real):
    lin = random_matrices(1, real=real, constraints=1).linearisation()
    resolvent = fm.MarchingResolvent(lin, 0.6, discount=0.1, steps=13, tolerance=1e-12)
    assert error(as_dense(resolvent, adjoint=True), as_dense(resolvent).conj().T) < 1e-11


def test_svd_and_sidebands_by_marching():
    model = random_matrices(2)
    lin = model.linearisation()
    marched, hill = fm.MarchingResolvent(lin, 0.85, steps=80), fm.MeanResolvent(lin, 0.85, 6)
    modes = fm.svd(marched, 2)
    assert modes.gains == pytest.approx(model.gains(model.resolvent(0.85j, 6))[:2], rel=1e-3)
    found, expected = marched.sidebands(modes.forcings), hill.sidebands(modes.forcings)
    for n in (-1, 0, 2):
        assert error(lin.states.gather(found[n]), lin.states.gather(expected[n])) < 2e-2


def test_a_constant_jacobian_and_a_zero_forcing():
    model = plain_matrices(1.0, {0: random_matrices(3).J[0]})
    resolvent = fm.MarchingResolvent(model.linearisation(), 0.3, steps=8, tolerance=1e-10)
    assert error(as_dense(resolvent), model.resolvent(0.3j, 0)) < 1e-9
    assert not resolvent.apply(resolvent.inputs.take(np.zeros(6))).any()


def test_a_slow_transient_is_waited_out():
    lin = mathieu(0.15).linearisation()
    rough, settled = (
        as_dense(fm.MarchingResolvent(lin, 1.0, steps=12, tolerance=tolerance))
        for tolerance in (1e-3, 1e-6)
    )
    assert error(rough, settled) < 2e-3


def test_an_unstable_flow_raises_and_a_discount_cures_it():
    model = mathieu(1.5)
    lin = model.linearisation()
    for periods, message in ((5, "still transient"), (500, "blew up")):
        with pytest.raises(fm.ConvergenceError, match=message):
            as_dense(fm.MarchingResolvent(lin, 1.0, steps=20, periods=periods))
    discounted = fm.MarchingResolvent(lin, 1.0, discount=1.0, steps=60)
    assert error(as_dense(discounted), model.resolvent(1 + 1j, 8)) < 5e-3


@pytest.mark.parametrize(("real", "discount"), [(True, 0), (False, 0.3)])
def test_a_stepper_serves_the_projection(real, discount):
    model = random_matrices(4, inputs=2, real=real, strength=0.8)
    lin, omega = model.linearisation(), model.omega / 2
    stepper = trapezoidal(model, lin.states)
    resolvent = fm.SteppedResolvent(lin, omega, stepper, discount=discount, steps=60)
    expected = model.gains(model.resolvent(discount + 1j * omega, 8))
    assert fm.project(resolvent, 2).gains == pytest.approx(expected, rel=2e-3)
    with pytest.raises(fm.InputError, match="no adjoint"):
        as_dense(resolvent, adjoint=True)


def test_a_stepper_serves_analyse_with_only_the_mean_matrices(tmp_path):
    model = random_matrices(4, inputs=2, strength=0.8)
    lin = fm.from_matrices(omega=model.omega, coefficients=[model.J[0]], **model.ports)
    analysis = {"kinds": ["projection"], "omega_ratios": [0.5], "dimension": 2, "steps": 60}
    stepper = trapezoidal(model, lin.states)
    results = fm.analyse(lin, COMM.bcast(tmp_path), analysis, stepper=stepper, report=False)
    expected = model.gains(model.resolvent(0.5j * model.omega, 8))[0]
    assert results.gain("projection", 0.5) == pytest.approx(expected, rel=2e-3)


def test_the_search_for_growing_modes_names_a_stepper_that_blows_up():
    lin = fm.from_matrices(omega=1.0, coefficients=[-np.eye(130)])
    with pytest.raises(fm.ConvergenceError, match="stepper blew up with 40 steps"):
        check_stepper(Orbit(lin, 0), 0, 1, lambda q, *_: -1e3 * q, 40)


def test_bad_arguments():
    lin, steady = mathieu().linearisation(), fm.from_matrices(coefficients=[-np.eye(2)])
    for call, message in [
        (lambda: fm.MarchingResolvent(steady, 1), "periodic flow"),
        (lambda: fm.MarchingResolvent(lin, 1, steps=2), "at least 4"),
        (lambda: as_dense(fm.SteppedResolvent(lin, 1, lambda *_: None)), "must return"),
    ]:
        with pytest.raises(fm.InputError, match=message):
            call()
