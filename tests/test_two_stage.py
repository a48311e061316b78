from dataclasses import replace

import numpy as np
import pytest
from small_systems import COMM, error, gaussian, random_matrices, wavy_channel

import fem_meanres as fm
from fem_meanres.algebra.lu import LU
from fem_meanres.solvers import policy
from fem_meanres.solvers.patch import Patch

N = 4


@pytest.fixture(autouse=True)
def as_if_large(monkeypatch):
    monkeypatch.setattr(policy, "_SMALL", 0)


def solved(model, lin, s, adjoint=False, harmonics=N, **options):
    """Check one solve against dense algebra, and return its operator."""
    hill = fm.HillOperator(lin, s, harmonics, tolerance=1e-8, **options)
    b = gaussian(np.random.default_rng(0), hill.space.size, 1)
    middle = (hill.window[0] + hill.window[-1]) // 2
    dense = model.hill(s + 1j * middle * model.omega, len(hill.window) // 2)
    x = hill.space.gather(hill.solve(hill.space.take(b), adjoint))
    assert error((dense.conj().T if adjoint else dense) @ x, b) < 1.1e-8
    return hill


def members(lin, room=1e9):
    patch = Patch(fm.HillOperator(lin, 0, N).pencil, room, single=True)
    return np.flatnonzero(lin.states.gather(patch._inside))


def counted_patches(monkeypatch):
    made, factorise = [], Patch.factorised
    monkeypatch.setattr(Patch, "factorised", lambda *a: made.append(a[1]) or factorise(*a))
    return made


@pytest.mark.parametrize("adjoint", [False, True])
@pytest.mark.parametrize("real", [True, False])
def test_the_patch_saves_most_of_the_steps(real, adjoint):
    lin = (model := wavy_channel(real=real)).linearisation()
    patched, swept = (solved(model, lin, 0.4j, adjoint, solver=s) for s in ("auto", "gauss-seidel"))
    assert patched.effort.solver == "two-stage"
    assert patched.effort.iterations < swept.effort.iterations / 2


def test_the_patch_is_where_the_flow_fluctuates_in_any_units():
    model = wavy_channel()
    rows, columns = 10 ** np.random.default_rng(0).uniform(-5, 5, (2, len(model.M)))
    J = {n: 1e3 * rows[:, None] * J * columns for n, J in model.J.items()}
    other = replace(model, omega=1e3 * model.omega, J=J, M=rows[:, None] * model.M * columns)
    unsteady = np.flatnonzero(abs(model.J[1]).sum(axis=1))
    with_neighbours = list(range(unsteady[0] - 1, unsteady[-1] + 2))
    assert members(model.linearisation()).tolist() == with_neighbours
    assert members(other.linearisation()).tolist() == with_neighbours


def test_the_patch_shrinks_to_fit_its_room():
    lin = wavy_channel().linearisation()
    sizes = [len(members(lin, room)) for room in (1e9, 1e5, 0)]
    assert sizes[0] > sizes[1] > sizes[2] == 0


def test_a_faint_fluctuation_gets_no_patch(monkeypatch):
    made, model = counted_patches(monkeypatch), wavy_channel(depth=0.01)
    solved(model, model.linearisation(), 0.4j)
    assert not made


@pytest.mark.parametrize(("real", "factorisations"), [(True, 2), (False, 3)])
def test_one_factorisation_serves_a_band_and_its_mirror_image(real, factorisations, monkeypatch):
    made, model = counted_patches(monkeypatch), wavy_channel(real=real)
    lin, about_zero = model.linearisation(), range(-N - 1, N)
    for ratio, window in ((0.3, N), (0.35, N), (1.3, about_zero), (-0.3, N), (0.7, N), (0.3, N)):
        hill = solved(model, lin, 1j * ratio * model.omega, harmonics=window)
        assert hill.effort.iterations <= 10
    assert len(made) == factorisations


def test_a_singular_patch_is_done_without(monkeypatch):
    def singular(*_):
        return LU(COMM, 0 * fm.HillOperator(lin, 0, 0).pencil.rows(0))

    monkeypatch.setattr(Patch, "factorised", singular)
    lin = (model := wavy_channel()).linearisation()
    assert solved(model, lin, 0.4j).effort.iterations > 12


def test_a_patch_that_stalls_gives_way_to_the_sweep(monkeypatch):
    monkeypatch.setattr(Patch, "solve", lambda self, factors, b, adjoint: np.nan * b)
    lin = (model := wavy_channel()).linearisation()
    assert solved(model, lin, 0.4j).effort.solver == "gauss-seidel"
    with pytest.raises(fm.ConvergenceError, match="not inverted"):
        solved(model, lin, 0.4j, solver="two-stage")


@pytest.mark.parametrize("constraints", [0, 3])
def test_dense_matrices_with_no_locality(constraints):
    model = random_matrices(3, 20, strength=0.8, constraints=constraints)
    solved(model, model.linearisation(), 0.1 + 0.6j, solver="two-stage")
