from dataclasses import replace

import numpy as np
import pytest
from small_systems import error, gaussian, mathieu, plain_matrices, random_matrices

import fem_meanres as fm
from fem_meanres import registry
from fem_meanres.algebra.gmres import BalancedGmres
from fem_meanres.algebra.lu import LU
from fem_meanres.algebra.matrices import multiply
from fem_meanres.linear.pencils import couplings_of
from fem_meanres.solvers import policy

SOLVERS = ["two-stage", "gauss-seidel", "jacobi", "direct"]
S = 0.1 + 0.6j


def block_for(hill):
    return gaussian(np.random.default_rng(0), hill.space.size, 3)


@pytest.mark.parametrize("real", [True, False])
@pytest.mark.parametrize("harmonics", [0, 1, 3])
def test_nest_and_product_equal_the_dense_matrix(harmonics, real):
    model = random_matrices(0, real=real)
    hill, dense = fm.HillOperator(model.linearisation(), S, harmonics), model.hill(S, harmonics)
    x, space = block_for(hill), hill.space
    for adjoint, expected in ((False, dense @ x), (True, dense.conj().T @ x)):
        assert error(space.gather(hill.multiply(space.take(x), adjoint)), expected) < 1e-13
        assert error(space.gather(multiply(hill.matrix, space.take(x), adjoint)), expected) < 1e-13


@pytest.mark.parametrize("real", [True, False])
@pytest.mark.parametrize("is_wide", [False, True])
def test_couplings_equal_the_dense_coefficients(is_wide, real):
    model = random_matrices(0, real=real)
    lin = model.linearisation()
    space, couplings = lin.states, couplings_of(lin)
    x = gaussian(np.random.default_rng(0), space.size, space.size + 1 if is_wide else 2)
    assert couplings.keys() == model.J.keys() - {0}
    for n, times in couplings.items():
        for adjoint, J in ((False, model.J[n]), (True, model.J[n].conj().T)):
            assert error(space.gather(times(space.take(x), adjoint)), J @ x) < 1e-13


def test_blocks_along_a_diagonal_are_one_matrix():
    nest = fm.HillOperator(random_matrices(0).linearisation(), S, 2).matrix
    assert nest.getType() == "nest"
    assert len({nest.getNestSubMatrix(i + 1, i).handle for i in range(4)}) == 1
    assert not nest.getNestSubMatrix(4, 0).handle


@pytest.mark.parametrize("constraints", [0, 2])
@pytest.mark.parametrize("real", [True, False])
@pytest.mark.parametrize("solver", SOLVERS)
def test_solvers_in_both_directions(solver, real, constraints):
    model = random_matrices(1, real=real, constraints=constraints)
    hill = fm.HillOperator(model.linearisation(), S, 2, solver=solver, tolerance=1e-10)
    b, dense = block_for(hill), model.hill(S, 2)
    for adjoint, matrix in ((False, dense), (True, dense.conj().T)):
        assert error(matrix @ hill.space.gather(hill.solve(hill.space.take(b), adjoint)), b) < 1e-10
    assert (hill.effort.solver, hill.effort.solves) == (solver, 6)
    assert hill.effort.residual <= 1e-10


@pytest.mark.parametrize("solver", SOLVERS)
def test_two_unknowns(solver):
    hill = fm.HillOperator(mathieu().linearisation(), S, 2, solver=solver, tolerance=1e-10)
    b = block_for(hill)[:, 0]
    x = hill.space.gather(hill.solve(hill.space.take(b)))
    assert error(mathieu().hill(S, 2) @ x, b) < 1e-10


@pytest.mark.parametrize("real", [True, False])
def test_factors_shared_between_frequencies_are_the_right_ones(real):
    model = random_matrices(2, real=real)
    lin = model.linearisation()
    for ratio in (0.25, 0.75, 1.25, -0.25, 0.5, 0):
        s = 1j * ratio * model.omega
        hill = fm.HillOperator(lin, s, 1, solver="jacobi")
        b, diagonal = block_for(hill), model.hill(s, 1) * np.kron(np.eye(3), np.ones((6, 6)))
        for adjoint, matrix in ((False, diagonal), (True, diagonal.conj().T)):
            x = hill.space.gather(hill.invert_diagonal(hill.space.take(b), adjoint))
            assert error(matrix @ x, b) < 1e-12


@pytest.mark.parametrize("solver", SOLVERS)
def test_a_singular_operator_raises(solver):
    lin = plain_matrices(1.0, {0: np.diag([0.0, -1])}).linearisation()
    hill = fm.HillOperator(lin, 1j, 1, solver=solver)
    with pytest.raises(fm.ConvergenceError, match="discount"):
        hill.solve(hill.space.random(1, seed=0))


@pytest.mark.parametrize(
    ("s", "harmonics", "solver", "message"),
    [(np.nan, 1, "auto", "finite"), (S, -1, "auto", "whole"), (S, 1, "lu", "gauss-seidel")],
)
def test_bad_arguments(s, harmonics, solver, message):
    with pytest.raises(fm.InputError, match=message):
        fm.HillOperator(mathieu().linearisation(), s, harmonics, solver=solver)


def begin_with_sweeps(hill, **changes):
    sweeps = registry.SOLVERS["gauss-seidel"]
    hill._solver.adopt(replace(hill._solver.plan, solver=sweeps, **changes))


def test_slow_sweeps_give_way_to_a_direct_solve(monkeypatch):
    monkeypatch.setattr(policy, "_SMALL", 0)
    model = random_matrices(1, 60, strength=0.8)
    hill = fm.HillOperator(model.linearisation(), S, 2, tolerance=1e-10)
    begin_with_sweeps(hill, patience=3)
    b, solvers = block_for(hill)[:, 0], []
    for _ in range(2):
        assert (
            error(model.hill(S, 2) @ hill.space.gather(hill.solve(hill.space.take(b))), b) < 1e-10
        )
        solvers.append(hill.effort.solver)
    assert solvers == ["gauss-seidel", "direct"]


def failing(times, monkeypatch):
    """Make GMRES fail this many times. Return the list of factors made: (size, single)."""
    solve, factorise, made, left = BalancedGmres.solve, LU.__init__, [], [times]

    def flaky(*arguments):
        solution = solve(*arguments)
        left[0] -= 1
        if left[0] >= 0:
            raise fm.ConvergenceError("GMRES stalled.")
        return solution

    def watched(self, comm, rows, single=False):
        made.append((rows.shape[1], single))
        factorise(self, comm, rows, single)

    monkeypatch.setattr(BalancedGmres, "solve", flaky)
    monkeypatch.setattr(LU, "__init__", watched)
    monkeypatch.setattr(policy, "_SMALL", 0)
    return made


@pytest.mark.parametrize("failures", [0, 1, 2])
def test_a_failed_solve_escalates_to_double_precision_and_then_to_one_lu(failures, monkeypatch):
    made, model = failing(failures, monkeypatch), random_matrices(1, 8)
    hill = fm.HillOperator(model.linearisation(), S, 1, tolerance=1e-10)
    begin_with_sweeps(hill)
    b = block_for(hill)
    assert error(model.hill(S, 1) @ hill.space.gather(hill.solve(hill.space.take(b))), b) < 1e-10
    assert list(dict.fromkeys(made)) == [(8, True), (8, False), (24, False)][: failures + 1]
    assert hill.effort.solver == ("direct" if failures == 2 else "gauss-seidel")


def test_a_solver_that_was_asked_for_is_not_replaced(monkeypatch):
    failing(2, monkeypatch)
    hill = fm.HillOperator(random_matrices(1, 8).linearisation(), S, 1, solver="jacobi")
    with pytest.raises(fm.ConvergenceError, match="not inverted"):
        hill.solve(hill.space.random(1, seed=0))
