"""The package's seams: what can be added from outside, and how the code is laid out."""

from collections import Counter
from contextlib import nullcontext
from pathlib import Path

import numpy as np
import pytest
from small_systems import COMM, error, gaussian, random_matrices

import fem_meanres as fm
from fem_meanres.algebra import lu
from fem_meanres.algebra.space import Space
from fem_meanres.linear.pencils import hill_pencil, mean_flow_pencil

TOY_SOLVER = '''
"""Precondition every harmonic with the central block's factors."""
import numpy as np

from fem_meanres.algebra.lu import LU
from fem_meanres.algebra.memory import lu_bytes
from fem_meanres.registry import SOLVERS
from fem_meanres.solvers.solver import Solver


class Central(Solver):
    name = "central"

    def prepare(self, pencil, s, factors):
        lu = LU(pencil.space.comm, pencil.mean.rows(s), factors.single)
        return lambda b, adjoint: np.concatenate([lu.solve(x, adjoint) for x in pencil.split(b)])

    def memory(self, shape, single):
        return lu_bytes(shape.unknowns, shape.nonzeros, single)


SOLVERS.add(Central())
'''


def test_a_solver_from_one_file_runs_from_a_case(duct, launch, tmp_path):
    (plugin := tmp_path / "central.py").write_text(TOY_SOLVER)
    duct.write_text(duct.read_text(encoding="utf-8") + '\n[solver]\nmethod = "central"\n')
    command = "-m", "fem_meanres", "run", duct, "--out", tmp_path / "toy"
    refused = launch(1, *command)
    assert (refused.returncode, "gauss-seidel" in refused.stderr) == (2, True)
    done = launch(2, *command, "--plugin", plugin, "--set", "analysis.omega_ratios=[0.5]")
    assert done.returncode == 0, done.stderr

    toy = fm.load(tmp_path / "toy")
    direct = fm.run(duct, tmp_path / "direct", {"solver.method": "direct"}, report=False)
    assert toy.entry("mean")["solver"] == "central"
    assert toy.entry("mean")["iterations"] > 3 * direct.entry("mean", 0.5)["iterations"]
    assert toy.gain("mean") == pytest.approx(direct.gain("mean", 0.5), rel=1e-5)


class DenseTransfer:
    """A `Transfer` that inherits nothing, and has no linearisation."""

    comm = COMM

    def __init__(self, R, is_cheap):
        self.R, self.is_cheap = R, is_cheap
        self.outputs, self.inputs = (Space.split(COMM, size) for size in R.shape)

    def apply(self, f):
        return self.outputs.take(self.R @ self.inputs.gather(f))

    def apply_adjoint(self, y):
        return self.inputs.take(self.R.conj().T @ self.outputs.gather(y))

    def weigh_input(self, x):
        return x

    unweigh_input = weigh_output = weigh_input

    def input_scale(self):
        return np.ones((self.inputs.local_size, 1))

    def about_mean_flow(self):
        return DenseTransfer(self.R.real, is_cheap=True)

    def loosened(self, factor):
        return nullcontext()


@pytest.mark.parametrize("is_cheap", [True, False])
def test_the_svd_and_the_projection_take_any_transfer(is_cheap):
    R = gaussian(np.random.default_rng(0), 50, 40)
    transfer, (_, gains, _) = DenseTransfer(R, is_cheap), np.linalg.svd(R)
    assert fm.svd(transfer).gains == pytest.approx(gains[:1], rel=1e-5)
    basis = np.linalg.svd(R.real)[2][:5].T
    assert fm.project(transfer, 5).gains[0] == pytest.approx(np.linalg.norm(R @ basis, 2), rel=1e-5)


@pytest.mark.parametrize("real", [True, False])
def test_a_pencil_is_the_same_at_every_s_however_it_is_asked(real):
    model = random_matrices(0, real=real, constraints=1)
    lin = model.linearisation()
    for harmonics, pencil in ((0, mean_flow_pencil(lin)), (2, hill_pencil(lin, 2))):
        x = pencil.space.random(2, seed=0)
        for s in (0.3 + 0.7j, -2j, 0.3 + 0.7j):
            dense = model.hill(s, harmonics)
            assert error(pencil.rows(s).toarray(), dense) < 1e-14
            assert error(pencil.multiply(s, x), dense @ x) < 1e-13
            assert error(pencil.multiply(s, x, adjoint=True), dense.conj().T @ x) < 1e-13
        with pytest.raises(AttributeError):
            pencil.space = None


def analysed(folder, options):
    lin = random_matrices(0, 400, 30).linearisation()
    analysis = {"kinds": ["mean-flow", "eigenvalues"], "omegas": [1], "eigenvalues": 1}
    return fm.analyse(lin, folder, analysis, solver={"petsc_options": options}, report=False)


def test_a_users_options_reach_mumps_and_are_then_taken_back(tmp_path, monkeypatch, caplog):
    orderings, factorise = [], lu._factorise

    def watched(matrix, options):
        ksp = factorise(matrix, options)
        orderings.append(ksp.getPC().getFactorMatrix().getMumpsIcntl(7))
        return ksp

    monkeypatch.setattr(lu, "_factorise", watched)
    results = analysed(tmp_path / "a", {"lu_mat_mumps_icntl_7": 0, "lu_mat_mumps_incntl_4": 1})
    assert set(orderings) == {0}
    assert "used lu_mat_mumps_incntl_4." in caplog.text
    orderings.clear()
    plain = analysed(tmp_path / "b", {})
    assert plain.gain("mean-flow") == pytest.approx(results.gain("mean-flow"))
    assert set(orderings) == {2}


def test_a_users_options_choose_another_lu_and_reach_slepc(tmp_path):
    log = {name: tmp_path / f"{name}.txt" for name in ("lu_ksp", "svd_eps", "eig_eps")}
    options = {f"{name}_view": f":{path}" for name, path in log.items()}
    options |= {"svd_eps_ncv": 17, "eig_eps_ncv": 41}
    results = analysed(tmp_path / "a", options | {"lu_pc_factor_mat_solver_type": "petsc"})
    assert "package used to perform factorization: petsc" in log["lu_ksp"].read_text()
    assert "(ncv): 17" in log["svd_eps"].read_text()
    assert "(ncv): 41" in log["eig_eps"].read_text()
    expected = analysed(tmp_path / "b", {}).gain("mean-flow")
    assert results.gain("mean-flow") == pytest.approx(expected)


def test_an_error_in_a_product_comes_out_of_slepc_as_it_is():
    class Failing(DenseTransfer):
        def apply_adjoint(self, y):
            raise fm.ConvergenceError("no adjoint today")

    with pytest.raises(fm.ConvergenceError, match="no adjoint today"):
        fm.svd(Failing(np.eye(40), is_cheap=True))


def test_no_two_modules_share_a_name():
    names = Counter(path.name for path in Path(fm.__file__).parent.rglob("*.py"))
    assert [name for name, count in names.items() if count > 1] == ["__init__.py"]
