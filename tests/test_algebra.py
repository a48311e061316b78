from functools import partial

import numpy as np
import pytest
from mpi4py import MPI
from scipy import sparse
from small_systems import COMM, error, gaussian

from fem_meanres import ConvergenceError
from fem_meanres.algebra import lu, products
from fem_meanres.algebra.dealt import factorised, side_by_side
from fem_meanres.algebra.gmres import Gmres, gmres
from fem_meanres.algebra.halo import multiplier
from fem_meanres.algebra.lu import LU, PETSc
from fem_meanres.algebra.matrices import on_one_pattern
from fem_meanres.algebra.space import Space


def problem(seed, size=40, columns=3, real=False):
    rng = np.random.default_rng(seed)
    A = 2 * np.eye(size) + gaussian(rng, size, size, real=real) / np.sqrt(2 * size)
    return A, gaussian(rng, size, columns, real=real)


def solved(A, b, capacity=200, inverse=None, tolerance=1e-10):
    space = Space.split(COMM, len(A))

    def times(matrix):
        return lambda x: space.take(matrix @ space.gather(x))

    inverse = np.eye(len(A)) if inverse is None else inverse
    found = gmres(COMM, times(A), times(inverse), space.take(b), tolerance, capacity)
    return space.gather(found.x), found


def factors(A, single=False):
    space = Space.split(COMM, A.shape[0])
    return space, LU(COMM, sparse.csr_array(A)[space.labels], single)


@pytest.mark.parametrize("real", [True, False])
@pytest.mark.parametrize(("size", "columns"), [(1, 1), (2, 5), (7, 3), (40, 1), (40, 6)])
def test_gmres_solves_and_reports_the_true_residual(size, columns, real):
    A, b = problem(size, size, columns, real)
    x, found = solved(A, b)
    assert error(x, np.linalg.solve(A, b)) < 1e-9
    residuals = np.linalg.norm(b - A @ x, axis=0) / np.linalg.norm(b, axis=0)
    assert found.residual == pytest.approx(residuals.max(), abs=1e-14)


def test_gmres_pays_nothing_for_dependent_or_zero_columns():
    A, b = problem(0, 120, columns=1)
    block = b * [1, 0, 1e-12j, -1e9]
    x, found = solved(A, block)
    assert not x[:, 1].any()
    assert all(error(A @ x[:, j], block[:, j]) < 1e-10 for j in (0, 2, 3))
    assert found.iterations <= solved(A, b)[1].iterations + 2
    assert not solved(A, 0 * block)[0].any()


def test_gmres_restarts():
    A, b = problem(1, columns=2)
    x, found = solved(A, b, capacity=12)
    assert found.iterations > 24
    assert error(A @ x, b) < 1e-10


def test_gmres_remembers_the_few_directions_that_held_it_up():
    rng, space = np.random.default_rng(0), Space.split(COMM, 200)
    A = (
        np.eye(200)
        + gaussian(rng, 200, 12) @ gaussian(rng, 12, 200)
        + 1e-5 * gaussian(rng, 200, 200)
    )
    steps = {}
    for recycled in (0, 40):
        solver = Gmres(
            COMM, lambda x: space.take(A @ space.gather(x)), np.copy, 100, recycled, True
        )
        for b in gaussian(rng, 3, 200, 1):
            found = solver.solve(space.take(b), 1e-8)
            assert error(A @ space.gather(found.x), b) < 1e-8
        steps[recycled] = found.iterations
    assert steps[40] < steps[0] / 3


def test_a_long_memory_does_not_slow_gmres():
    rng, space = np.random.default_rng(0), Space.split(COMM, 300)
    spectrum = 1 + 0.1 * gaussian(rng, 300, 1) * 0.97 ** np.arange(300)[:, None]
    solver = Gmres(COMM, lambda x: space.take(spectrum) * x, np.copy, 400, recycled=100)
    steps = [solver.solve(space.take(b), 1e-8).iterations for b in gaussian(rng, 15, 300, 1)]
    assert max(steps) <= steps[0] + 2


@pytest.mark.parametrize("adjoint", [False, True])
@pytest.mark.parametrize("real", [True, False])
def test_compiled_products(real, adjoint, monkeypatch):
    monkeypatch.setattr(products, "_WORTH_COMPILING", 0)
    monkeypatch.setattr(products, "_by_scipy", None)
    rng, space = np.random.default_rng(0), Space.split(COMM, 31)
    A = gaussian(rng, 31, 31, real=real) * (rng.random((31, 31)) < 0.1)
    times = multiplier(COMM, sparse.csr_array(A)[space.labels])
    for columns in range(1, 10):
        x = np.asfortranarray(gaussian(rng, 31, columns))
        found = space.gather(times(space.take(x), adjoint))
        assert error(found, (A.conj().T if adjoint else A) @ x) < 1e-14


def test_products_do_without_a_compiler(monkeypatch, caplog):
    monkeypatch.setattr(products, "_WORTH_COMPILING", 0)
    monkeypatch.setattr(products, "_kernel", products._kernel.__wrapped__)
    monkeypatch.setenv("CC", "no-such-compiler")
    A, x = problem(0)
    assert error(products.product(sparse.csr_array(A), x, False), A @ x) < 1e-14
    assert "Set CC" in caplog.text


def test_gmres_takes_one_step_with_the_exact_inverse():
    A, b = problem(2)
    assert solved(A, b, inverse=np.linalg.inv(A))[1].iterations == 3


def test_gmres_raises_rather_than_return_a_wrong_answer():
    cycle, first = np.roll(np.eye(30), 1, axis=0), np.eye(30)[:, :1]
    assert error(cycle @ solved(cycle, first)[0], first) < 1e-10
    with pytest.raises(ConvergenceError, match="residual"):
        solved(cycle, first, capacity=10)
    with pytest.raises(ConvergenceError):
        solved(np.diag([1.0, 2, 0]), np.ones((3, 1)))
    with pytest.raises(ConvergenceError, match="not finite"):
        solved(cycle, np.nan * first)


@pytest.mark.parametrize("real", [True, False])
@pytest.mark.parametrize("size", [1, 2, 40])
def test_lu_solves_in_both_directions(size, real):
    A, b = problem(3, size)
    A = A.real if real else A
    space, inverse = factors(A)
    for adjoint, matrix in ((False, A), (True, A.conj().T), (False, A)):
        for rhs in (b, b[:, 0], b.real):
            x = space.gather(inverse.solve(space.take(rhs), adjoint))
            assert error(matrix @ x, rhs) < 1e-13


def test_single_precision_factors_precondition_to_double_precision():
    A, b = problem(4)
    space, inverse = factors(A, single=True)
    for adjoint, matrix in ((False, A), (True, A.conj().T)):
        rough = space.gather(inverse.solve(space.take(np.eye(len(A))), adjoint))
        assert error(matrix @ rough, np.eye(len(A))) < 1e-5
        assert solved(matrix, b, inverse=rough, tolerance=1e-12)[1].iterations <= 9


def test_lu_retries_when_pivoting_outgrows_the_workspace(monkeypatch):
    rng, side = np.random.default_rng(0), 40
    line = sparse.diags_array([1.0, 1.0], offsets=[-1, 1], shape=(side, side))
    A = sparse.csr_array(sparse.kronsum(line, line))
    A.data = rng.normal(size=A.nnz)
    A += 1e-9 * sparse.eye_array(side**2)
    margins, factorise = [], lu._factorise

    def without_static_pivot_order(matrix, options):
        margins.append(options["mat_mumps_icntl_14"])
        return factorise(matrix, options | {"mat_mumps_icntl_6": 0, "mat_mumps_cntl_1": 1.0})

    monkeypatch.setattr(lu, "_factorise", without_static_pivot_order)
    space, inverse = factors(A)
    b = A @ rng.normal(size=side**2)
    assert len(margins) > 1
    assert error(A @ space.gather(inverse.solve(space.take(b))), b) < 1e-10


@pytest.mark.parametrize("A", [np.ones((2, 2)), np.diag([1.0, 0, 1]), np.zeros((2, 2))])
def test_lu_refuses_a_singular_matrix(A):
    before = PETSc.Options().getAll()
    with pytest.raises(ConvergenceError, match="singular"):
        factors(A)
    assert PETSc.Options().getAll() == before


@pytest.mark.parametrize("real", [True, False])
@pytest.mark.parametrize(("columns", "is_split"), [(1, True), *((k, False) for k in (1, 2, 3, 8))])
def test_local_products(real, columns, is_split, monkeypatch):
    monkeypatch.setattr(products, "_WORTH_SPLITTING", 0 if is_split else np.inf)
    A, x = problem(5, 9, columns)
    A = (A.real if real else A) * (abs(A) > 0.3)
    space = Space.split(COMM, len(A))
    times = multiplier(COMM, sparse.csr_array(space.take(A)))
    for block in (x, x.real):
        assert error(space.gather(times(space.take(block), False)), A @ block) < 1e-14
        assert error(space.gather(times(space.take(block), True)), A.conj().T @ block) < 1e-14


def test_a_common_pattern_keeps_the_values():
    matrices = [sparse.random_array((5, 8), density=0.1 * k, format="csr", rng=k) for k in range(4)]
    aligned = on_one_pattern(matrices)
    for before, after in zip(matrices, aligned, strict=True):
        assert np.array_equal(before.toarray(), after.toarray())
        assert np.array_equal(after.indices, aligned[0].indices)


@pytest.mark.parametrize("adjoint", [False, True])
@pytest.mark.parametrize("kind", [np.float32, np.complex64, np.float64])
def test_a_rounded_or_oblong_matrix_is_multiplied_in_double(kind, adjoint, monkeypatch):
    monkeypatch.setattr(products, "_WORTH_COMPILING", 0)
    rng, spaces = np.random.default_rng(0), (Space.split(COMM, 31), Space.split(COMM, 12))
    A = gaussian(rng, 31, 12, real=kind is not np.complex64).astype(kind)
    times = multiplier(COMM, sparse.csr_array(A)[spaces[0].labels], spaces[1].local_size)
    to, of = spaces[:: -1 if adjoint else 1]
    for x in (gaussian(rng, of.size, 3), gaussian(rng, of.size, 1, real=True)):
        found = to.gather(times(of.take(x), adjoint))
        assert error(found, (A.conj().T if adjoint else A) @ x) < 1e-14


@pytest.mark.parametrize("among", [1, 3])
def test_whole_factors_are_dealt_evenly_and_solve_side_by_side(among):
    rng, space = np.random.default_rng(0), Space.split(COMM, 9)
    matrices, b = gaussian(rng, 3, 9, 9), gaussian(rng, 3, 9, 2)
    blocks = factorised(
        COMM, [partial(sparse.csr_array, A[space.labels]) for A in matrices], False, among
    )
    is_dealt = 1 < COMM.size <= among
    assert [block.home for block in blocks] == ([0, 1, 0] if is_dealt else [None] * 3)
    x = side_by_side(dict(enumerate(blocks)), dict(enumerate(map(space.take, b))), adjoint=True)
    for n, A in enumerate(matrices):
        assert error(A.conj().T @ space.gather(x[n]), b[n]) < 1e-12
    with pytest.raises(ConvergenceError, match="singular"):
        rows = [partial(sparse.csr_array, A[space.labels]) for A in (np.eye(9), 0 * np.eye(9))]
        factorised(COMM, rows, False, among)


@pytest.mark.parametrize("unit", [1e-30, 1.0, 1e30])
def test_a_single_precision_basis_serves_tight_solves_too(unit):
    A, b = problem(1)
    rough = np.linalg.inv(A + 0.1 * np.diag(A.diagonal()))
    solver = Gmres(MPI.COMM_SELF, lambda x: unit * A @ x, lambda v: rough @ v, 200, 20, True)
    for tolerance in (1e-2, 1e-11):
        x = solver.solve(b, tolerance).x
        assert (
            np.linalg.norm(unit * A @ x - b, axis=0) < tolerance * np.linalg.norm(b, axis=0)
        ).all()
