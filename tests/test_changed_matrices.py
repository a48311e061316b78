"""Nothing that is remembered outlives the matrices or the system that it came from."""

import numpy as np
import pytest
from mpi4py import MPI
from small_systems import Driven, VanDerPol, random_matrices

import fem_meanres as fm
from fem_meanres.systems.ode import OdeSystem


def gain(lin):
    return fm.svd(fm.MeanResolvent(lin, 0.7, 2, tolerance=1e-10), tolerance=1e-10).gains[0]


def exact_gain(model):
    return model.gains(model.resolvent(0.7j, 2))[0]


def test_each_matrix_changed_in_place():
    model = random_matrices(0)
    lin = model.linearisation()
    pairs = [(getattr(lin, name), [dense]) for name, dense in model.ports.items()]
    pairs += [(lin.jacobians[0], [model.J[0]]), (lin.jacobians[1], [model.J[1], model.J[-1]])]
    gain(lin)
    for matrix, copies in pairs:
        matrix.scale(1.5)
        for dense in copies:
            dense *= 1.5
        assert gain(lin) == pytest.approx(exact_gain(model), rel=1e-7)


def test_a_replaced_coefficient():
    model, other = random_matrices(0), random_matrices(1)
    lin = model.linearisation()
    gain(lin)
    lin.jacobians[1] = other.linearisation().jacobians[1]
    model.J |= {n: other.J[n] for n in (-1, 1)}
    assert gain(lin) == pytest.approx(exact_gain(model), rel=1e-7)
    del lin.jacobians[2], model.J[2], model.J[-2]
    assert gain(lin) == pytest.approx(exact_gain(model), rel=1e-7)


def test_what_has_not_changed_is_kept():
    lin = random_matrices(0).linearisation()
    kept = lin.remembered("marker", None, object)
    gain(lin)
    assert lin.remembered("marker", None, object) is kept


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda lin: lin.jacobians[0].shift(1j), "was real"),
        (lambda lin: lin.mass.setValue(0, 0, 2), "`mass` must be an assembled"),
        (lambda lin: lin.jacobians.update({1: np.eye(6)}), "PETSc matrix"),
        (lambda lin: lin.jacobians.update({1: lin.input}), "6 × 6"),
    ],
)
def test_changes_that_cannot_be_followed(change, message):
    gain(lin := random_matrices(0).linearisation())
    change(lin)
    with pytest.raises(fm.InputError, match=message):
        gain(lin)


def test_the_flow_of_another_system_is_refused():
    system, faster = Driven(), Driven()
    faster.omega = 3.0
    flow = fm.harmonic_balance(system, fm.steady_state(system), 2)
    for arguments, message in [
        ((VanDerPol(), flow), "3 unknowns and the system 2"),
        ((faster, flow), "driven at 3"),
        ((flow, system), "a system and then its base flow"),
    ]:
        with pytest.raises(fm.InputError, match=message):
            fm.linearise(*arguments)


@pytest.mark.parametrize("periodic", [False, True])
def test_a_flow_that_no_longer_solves_its_system_is_named(caplog, periodic):
    def rate(q, t):
        return 1 - damping * q - q**3 + np.cos(t)

    damping = 1.0
    system = OdeSystem(rate, 0, omega=1, comm=MPI.COMM_SELF)
    flow = fm.steady_state(system)
    flow = fm.harmonic_balance(system, flow, 2) if periodic else flow
    fm.linearise(system, flow)
    assert not caplog.messages
    damping = 1.01
    fm.linearise(system, flow)
    assert "does not solve this system" in caplog.text


def test_a_state_of_rest_is_not_doubted(caplog):
    system = OdeSystem(lambda q, t: [q[1], (1 - q[0] ** 2) * q[1] - np.sin(q[0])], [0.3, 0.1])
    fm.linearise(system, fm.steady_state(system))
    assert not caplog.messages
