import errno
import json
import os

import numpy as np
import pytest
import scipy.io
from mpi4py import MPI
from scipy import sparse
from scipy.linalg import block_diag
from small_systems import (
    COMM,
    ROOT,
    Driven,
    StuartLandau,
    as_dense,
    error,
    mathieu,
    on_two_ranks,
    orbit_of,
    plain_matrices,
    random_matrices,
)

import fem_meanres as fm
from fem_meanres.algebra.matrices import PETSc, to_petsc
from fem_meanres.algebra.space import Space
from fem_meanres.io.matrix_files.formats import write_matrix
from fem_meanres.parallel import on_root

OMEGA = 0.7
EYE = np.eye(2)


@pytest.fixture
def folder(tmp_path):
    return COMM.bcast(tmp_path)


def mean_resolvent(lin, harmonics=1):
    return fm.MeanResolvent(lin, OMEGA, harmonics, tolerance=1e-12)


def snapshots_of(model, count, endpoint=False):
    return [model.at(t) for t in np.linspace(0, 2 * np.pi / model.omega, count, endpoint=endpoint)]


def converted(matrix, form, stem):
    if form.startswith("."):
        on_root(COMM, lambda: write_matrix(stem.with_suffix(form), matrix))
        return str(stem.with_suffix(form))
    if form == "petsc":
        rows, columns = (Space.split(COMM, n) for n in matrix.shape)
        return to_petsc(COMM, sparse.csr_array(rows.take(matrix)), columns.local_size)
    if form == "petsc-dense":
        return PETSc.Mat().createDense(matrix.shape, array=matrix + 0j, comm=PETSc.COMM_SELF)
    return {"list": np.ndarray.tolist, "coo": sparse.coo_matrix, "csc": sparse.csc_array}[form](
        matrix
    )


@pytest.mark.parametrize("real", [True, False])
@pytest.mark.parametrize(
    "form", ["list", "coo", "csc", "petsc", "petsc-dense", ".npz", ".mtx", ".petsc", ".mat"]
)
def test_snapshots_in_every_form(folder, form, real):
    model = random_matrices(0, real=real)
    samples = snapshots_of(model, 5 + real)
    snapshots = [converted(J, form, folder / f"J{k}") for k, J in enumerate(samples)]
    ports = {name: converted(matrix, form, folder / name) for name, matrix in model.ports.items()}
    lin = fm.from_matrices(omega=model.omega, snapshots=snapshots, **ports)
    R = model.resolvent(1j * OMEGA, 1)
    assert lin.real == real
    assert error(as_dense(mean_resolvent(lin)), R) < 1e-11
    assert fm.svd(mean_resolvent(lin), 4).gains == pytest.approx(model.gains(R), rel=1e-9)


def test_snapshots_whose_patterns_differ():
    model = mathieu(1.0)
    lin = fm.from_matrices(omega=2, snapshots=np.array(snapshots_of(model, 9)))
    assert error(as_dense(mean_resolvent(lin, 2)), model.resolvent(1j * OMEGA, 2)) < 1e-11


def test_a_real_jacobian_with_a_complex_mass():
    model = random_matrices(1)
    model.M = random_matrices(1, real=False).M
    resolvent = fm.MeanResolvent(model.linearisation(), OMEGA, solver="jacobi", tolerance=1e-11)
    assert error(as_dense(resolvent), model.resolvent(1j * OMEGA, 2)) < 1e-10


def gain(lin, omega=OMEGA):
    return fm.svd(fm.MeanFlowResolvent(lin, omega)).gains[0]


def test_one_steady_jacobian():
    A = np.array([[-1.0, 5], [0, -2]])
    exact = np.linalg.norm(np.linalg.inv(1j * OMEGA * EYE - A), 2)
    for name in ("snapshots", "coefficients"):
        for given in ([A], A[None], A, A.tolist(), list(A), sparse.csr_array(A)):
            assert gain(fm.from_matrices(**{name: given})) == pytest.approx(exact, rel=1e-9)
        constant = fm.from_matrices(omega=2, **{name: [A]})
        assert fm.svd(mean_resolvent(constant, 3)).gains[0] == pytest.approx(exact, rel=1e-9)
        with pytest.raises(fm.InputError, match="must be a list"):
            fm.from_matrices(omega=2, **{name: np.eye(3)})


@pytest.mark.parametrize("form", ["array", "list", "row", "vec", ".npy", ".mat", ".mtx", ".dat"])
def test_vectors_as_diagonals_and_single_ports(folder, form):
    def written(vector, path):
        if form == ".dat":
            viewer = PETSc.Viewer().createBinary(str(path), "w", PETSc.COMM_SELF)
            PETSc.Vec().createWithArray(vector + 0j, comm=PETSc.COMM_SELF).view(viewer)
            viewer.destroy()
        else:
            {
                ".npy": lambda: np.save(path, vector),
                ".mat": lambda: scipy.io.savemat(path, {"v": vector}),
                ".mtx": lambda: scipy.io.mmwrite(path, vector[:, None]),
            }[form]()

    def given(vector):
        if form == "vec":
            return PETSc.Vec().createWithArray(Space.split(COMM, 3).take(vector + 0j), comm=COMM)
        if form.startswith("."):
            path = folder / f"{vector[0]}{form}"
            on_root(COMM, lambda: written(vector, path))
            return path
        return {"array": vector, "list": vector.tolist(), "row": vector[None]}[form]

    A, (m, w, b) = random_matrices(4, 3).J[0], np.array([[1.0, 2, 0], [2, 5, 3], [3, -1, 2]])
    c, R = np.array([1j, 2, 0]), np.linalg.inv(1j * OMEGA * np.diag(m) - A)
    for ports, exact in [
        ({"input": b, "output_weight": w}, np.sqrt(w) * (R @ b)),
        ({"output": c, "input_weight": w}, c @ R / np.sqrt(w)),
    ]:
        vectors = {name: given(vector) for name, vector in (ports | {"mass": m}).items()}
        lin = fm.from_matrices(snapshots=[A], **vectors)
        assert gain(lin) == pytest.approx(np.linalg.norm(exact), rel=1e-9)


@pytest.mark.parametrize("penalty", [1, 1e15, 1e30])
def test_a_penalty_does_not_hide_an_imaginary_part(penalty):
    J, ports = np.diag([-0.1 + 1j, -penalty]), {"mass": [1, 0], "input": [1, 0], "output": [1, 0]}
    assert gain(fm.from_matrices(coefficients=[J], **ports), 1) == pytest.approx(10)
    with pytest.raises(fm.InputError, match="negative orders"):
        fm.from_matrices(omega=2, coefficients=[J, EYE], **ports)


def test_round_off_in_a_real_mean_is_forgiven():
    mean = np.array([[1e-17j, 1], [-1, -0.1 + 1e-17j]])
    assert fm.from_matrices(omega=2, coefficients=[mean, EYE]).real


def test_a_penalty_stays_out_of_the_harmonics_and_of_the_end_point():
    def penalised(count, endpoint=False):
        samples = snapshots_of(mathieu(), count, endpoint)
        jitter = 1 + 2e-16 * np.random.default_rng(0).integers(2, size=count)
        return np.array([block_diag(J, -1e30 * f) for J, f in zip(samples, jitter, strict=True)])

    series = np.fft.rfft(penalised(13), axis=0, norm="forward")
    assert abs(series[1:]).max() > 1e10
    for given in ({"snapshots": penalised(13)}, {"coefficients": series}):
        lin = fm.from_matrices(omega=2, **given)
        assert [lin.jacobians[n].norm() for n in (1, 2, 3)] == pytest.approx([0.2, 0, 0])
    with pytest.raises(fm.InputError, match="given twice"):
        fm.from_matrices(omega=2, snapshots=penalised(14, endpoint=True))


def test_a_large_row_does_not_fake_a_repeated_end_point():
    angles = 2 * np.pi * np.arange(5) / 5
    snapshots = [np.diag([1e9 * np.cos(a + np.pi / 5), np.sin(a)]) for a in angles]
    assert fm.from_matrices(omega=1, snapshots=snapshots).order == 2


@pytest.mark.parametrize("scales", [[1, 1, 1e15], [1e-6, 1e6, 1]])
def test_weights_are_judged_in_any_units(scales):
    def model(block):
        weight = np.outer(scales, scales) * block_diag(block, 1)
        return fm.from_matrices(snapshots=[-np.eye(3)], input_weight=weight, output_weight=weight)

    assert model([[2, 1 + 1e-12], [1, 1]]).inputs.size == 3
    for block, message in [([[2, 1], [0, 1]], "mirror"), ([[1, 2], [2, 1]], "too large")]:
        with pytest.raises(fm.InputError, match=message):
            model(block)


def test_a_penalty_in_the_mass_too_is_named(caplog):
    fm.from_matrices(snapshots=[np.diag([-1, 1e30])], mass=[1, 0], comm=MPI.COMM_SELF)
    assert not caplog.messages
    fm.from_matrices(snapshots=[np.diag([-1, 1e30])], mass=[1, 1e30], comm=MPI.COMM_SELF)
    assert "false eigenvalue 1," in caplog.text


def test_fewer_rows_than_ranks():
    model = random_matrices(2, 1, 1, 1)
    lin, expected = model.linearisation(), model.gains(model.resolvent(1j * OMEGA, 2))
    for solver in ("direct", "gauss-seidel"):
        resolvent = fm.MeanResolvent(lin, OMEGA, solver=solver, tolerance=1e-10)
        assert fm.svd(resolvent).gains == pytest.approx(expected, rel=1e-8)
    assert fm.project(resolvent, 1).gains == pytest.approx(expected, rel=1e-8)
    assert fm.floquet(lin, 4).values == pytest.approx((model.J[0] / model.M)[0])


def linearised_ode():
    system = Driven()
    return fm.linearise(system, fm.harmonic_balance(system, fm.steady_state(system), 2), 1)


@pytest.mark.parametrize("format", ["npz", "matrix-market", "petsc"])
@pytest.mark.parametrize(
    "build",
    [
        linearised_ode,
        lambda: random_matrices(3, real=False, constraints=1).linearisation(),
        lambda: fm.from_matrices(coefficients=[random_matrices(3, real=False).J[0]]),
    ],
    ids=["ode", "complex", "steady"],
)
def test_round_trip(folder, build, format):
    lin = build()
    fm.export_matrices(lin, folder / "é x", format)
    back = fm.import_matrices(folder / "é x")
    assert (back.omega, back.real, back.order) == (lin.omega, lin.real, lin.order)
    for make in (
        lambda lin: mean_resolvent(lin, 1 if lin.omega else 0),
        lambda lin: fm.MeanFlowResolvent(lin, OMEGA),
    ):
        assert error(as_dense(make(back)), as_dense(make(lin))) < 1e-10
        assert fm.svd(make(back), 2).gains == pytest.approx(fm.svd(make(lin), 2).gains, rel=1e-10)


def test_an_export_overwrites_no_other_matrix(folder):
    lin = fm.from_matrices(coefficients=[-EYE])
    on_root(COMM, lambda: write_matrix(folder / "output.npz", 3 * EYE))
    with pytest.raises(fm.InputError, match=r"output\.npz already exists"):
        fm.export_matrices(lin, folder)
    assert (sparse.load_npz(folder / "output.npz").diagonal() == 3).all()
    COMM.Barrier()
    on_root(COMM, lambda: write_matrix(folder / "output.npz", EYE))  # as a killed export leaves
    fm.export_matrices(lin, folder)


def test_this_petsc_loads_every_file_of_a_default_export(folder):
    J = {0: np.array([[-1.0, 2], [-3, -4]]), 1: 0.25j * EYE}
    fm.export_matrices(plain_matrices(2.0, J).linearisation(), folder, "petsc")
    for name, expected in {"mass": EYE, "jacobian_0": J[0], "jacobian_1": J[1]}.items():
        viewer = PETSc.Viewer().createBinary(str(folder / f"{name}.petsc"), "r", PETSc.COMM_SELF)
        loaded = PETSc.Mat().create(PETSc.COMM_SELF).load(viewer)
        np.testing.assert_array_equal(loaded[:, :], expected)


@pytest.mark.parametrize("faint", [0, 1e-40])
@pytest.mark.parametrize("mirrored", [0, 1])
def test_a_weight_may_have_rows_of_round_off(faint, mirrored):
    weight = np.diag([4, 1, 1e-30, faint])
    weight[[0, 2], 3] = 1e-16
    weight[3, [0, 2]] = 1e-16 * mirrored
    lin = fm.from_matrices(coefficients=[-np.eye(4)], output_weight=weight)
    assert fm.svd(fm.MeanFlowResolvent(lin, 0)).gains[0] == pytest.approx(2)


@pytest.mark.parametrize("index_bits", [32, 64])
@pytest.mark.parametrize("scalars", [None, "float64", "complex128", "float32", "complex64"])
def test_an_export_for_each_build_of_petsc(folder, scalars, index_bits):
    model = plain_matrices(2.0, {0: np.array([[-1.0, 2], [-3, -4]]), 1: 0.25j * EYE})
    fm.export_matrices(
        model.linearisation(), folder, "petsc", scalars=scalars, index_bits=index_bits
    )
    index = json.loads((folder / "matrices.json").read_text())
    assert index["version"] == (1 if scalars in (None, "complex128") else 2)
    assert index["index_bits"] == index_bits
    scalars = scalars or "complex128"
    assert index["scalars"]["jacobian_0.petsc"] == scalars
    # A PETSc reads the values after the header, two row lengths and four columns.
    values = (folder / "jacobian_0.petsc").read_bytes()[10 * index_bits // 8 :]
    assert np.frombuffer(values, np.dtype(scalars).newbyteorder(">")).tolist() == [-1, 2, -3, -4]
    back = fm.import_matrices(folder)
    assert error(as_dense(mean_resolvent(back)), model.resolvent(1j * OMEGA, 1)) < 1e-10


@pytest.mark.parametrize("format", ["npz", "matrix-market", "petsc"])
def test_exports_of_the_first_release_open_whole(format):
    """They hold Stuart–Landau's orbit, linearised with one harmonic."""
    stored = fm.import_matrices(ROOT / "tests" / "data" / "exports-format-1" / format)
    assert (stored.omega, stored.order, stored.real) == (pytest.approx(1.85), 2, True)
    assert np.linalg.norm(stored.states.gather(stored.phase_mode[1])) ** 2 == pytest.approx(
        0.15 * 1.85**2
    )
    fresh = fm.linearise(system := StuartLandau(), orbit_of(system, 1), 1)
    assert error(as_dense(mean_resolvent(stored)), as_dense(mean_resolvent(fresh))) < 1e-8


@pytest.mark.parametrize("room", [3, 8])  # the ninth file is the index
def test_an_export_to_a_full_disk_can_be_repeated(folder, monkeypatch, room):
    def fill(descriptor):
        if next(files) == room:
            raise OSError(errno.ENOSPC, "No space left on device")

    lin, files = mathieu().linearisation(), iter(range(100))
    monkeypatch.setenv("HOME", str(folder))
    monkeypatch.setattr(os, "fsync", fill)
    with pytest.raises(fm.InputError, match="No space left"):
        fm.export_matrices(lin, "~/out")
    assert not on_root(COMM, lambda: list((folder / "out").iterdir()))
    fm.export_matrices(lin, "~/out")
    assert gain(fm.import_matrices("~/out")) == pytest.approx(gain(lin))
    assert gain(fm.from_matrices(snapshots=["~/out/jacobian_0.npz"])) == pytest.approx(gain(lin))


def test_the_jet_keeps_its_gains_through_its_files(folder, tiny_jet):
    lin = fm.solve("jet-quick", tiny_jet | {"mesh.size": 6, "flow.reynolds": 100}).linearise(1)
    fm.export_matrices(lin, folder / "jet")
    ours, theirs = (
        fm.svd(fm.MeanResolvent(model, lin.omega / 2, 1, tolerance=1e-11), 3, tolerance=1e-11).gains
        for model in (lin, fm.import_matrices(folder / "jet"))
    )
    assert theirs == pytest.approx(ours, rel=1e-8)


def test_a_round_trip_keeps_the_poles_of_a_limit_cycle(folder):
    lin = fm.linearise(system := StuartLandau(), orbit_of(system, 1), 3)
    fm.export_matrices(lin, folder)
    back = fm.import_matrices(folder)
    with pytest.raises(fm.InputError, match="is a pole"):
        fm.MeanResolvent(back, back.omega)
    before, after = (fm.MeanResolvent(x, x.omega, 3, remove_phase_mode=True) for x in (lin, back))
    assert error(as_dense(after), as_dense(before)) < 1e-10


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({}, "either"),
        ({"snapshots": [EYE] * 3, "coefficients": [EYE]}, "either"),
        ({"snapshots": [EYE, EYE, np.eye(3)]}, r"`snapshots\[2\]` is 3 × 3.* 2 × 2"),
        ({"snapshots": [EYE, np.nan * EYE, EYE]}, r"`snapshots\[1\]` holds NaN"),
        ({"snapshots": [EYE, EYE]}, "2 snapshots are too few"),
        ({"snapshots": snapshots_of(mathieu(), 9, endpoint=True)}, "given twice"),
        ({"snapshots": [EYE] * 3, "omega": None}, "`omega`"),
        ({"snapshots": "J.npz"}, "must be a list"),
        ({"coefficients": "J.npz"}, "must be a list"),
        ({"coefficients": sparse.csr_array(EYE)}, "must be a list"),
        ({"coefficients": ["missing.npz"]}, "missing.npz"),
        ({"coefficients": [np.ones((2, 3))]}, "2 × 3"),
        ({"coefficients": [[["a"]]]}, "matrix of numbers"),
        ({"coefficients": {1: EYE}}, "include n = 0"),
        ({"coefficients": [1j * EYE, EYE]}, "negative orders"),
        ({"coefficients": [EYE], "mass": np.eye(3)}, "`mass` is 3 × 3"),
        ({"coefficients": [EYE], "input": np.ones((3, 1))}, "`input` is 3 × 1"),
        ({"coefficients": [EYE], "output": np.ones((2, 2, 2))}, "two-dimensional"),
        ({"coefficients": [EYE], "input_weight": np.diag([1, 0])}, "positive definite"),
        ({"coefficients": [EYE], "input_weight": [[1, 2], [2, 1]]}, "positive definite"),
        ({"coefficients": [EYE], "output_weight": [[1, 1], [0, 1]]}, "Hermitian"),
    ],
)
def test_bad_matrices(arguments, message):
    with pytest.raises(fm.InputError, match=message):
        fm.from_matrices(**{"omega": 2.0} | arguments)


def test_too_few_snapshots_for_the_harmonics():
    lin = fm.from_matrices(omega=2, snapshots=snapshots_of(mathieu(), 8))
    with pytest.raises(fm.InputError, match="at least 9 snapshots"):
        fm.MeanResolvent(lin, OMEGA, 2)


def test_bad_folders(folder):
    lin, index = mathieu().linearisation(), folder / "matrices.json"
    with pytest.raises(fm.InputError, match=r"matrices\.json"):
        fm.import_matrices(folder)
    with pytest.raises(fm.InputError, match="matrix-market"):
        fm.export_matrices(lin, folder, "csv")
    with pytest.raises(fm.InputError, match="`scalars` must be one of float64"):
        fm.export_matrices(lin, folder, "petsc", scalars="real")
    with pytest.raises(fm.InputError, match='Add format="petsc"'):
        fm.export_matrices(lin, folder, index_bits=64)
    fm.export_matrices(lin, folder)
    with pytest.raises(fm.InputError, match="already holds"):
        fm.export_matrices(lin, folder)
    with pytest.raises(fm.InputError, match="cannot be written"):
        fm.export_matrices(lin, index / "below a file")
    good = on_root(COMM, lambda: json.loads(index.read_text()))
    for change, message in [
        ({"version": 99}, "newer"),
        ({"mass": None}, "damaged"),
        ({"order": "two"}, "damaged"),
        ({"omega": "fast"}, "`omega`"),
    ]:
        on_root(COMM, lambda change=change: index.write_text(json.dumps(good | change)))
        with pytest.raises(fm.InputError, match=message):
            fm.import_matrices(folder)


def test_the_mathieu_demo_on_two_ranks(tmp_path):
    printed = on_two_ranks("demos/mathieu.py", tmp_path)
    assert "[-1.168698 -0.624971]" in printed
    assert "mean-flow gain: 10.000" in printed
    exact = abs(mathieu(0.1).resolvent(1j, 4)[0, 1])
    assert fm.load(tmp_path / "hill").gain("mean", 0.5) == pytest.approx(exact, rel=1e-6)
    assert fm.load(tmp_path / "stepper").gain("projection", 0.5) == pytest.approx(exact, rel=5e-3)


def test_two_ranks_meet_the_same_references():
    chosen = [
        "algebra.py::test_gmres_solves_and_reports_the_true_residual[2-5-False]",
        "algebra.py::test_lu_solves_in_both_directions[2-False]",
        "algebra.py::test_local_products",
        "algebra.py::test_whole_factors_are_dealt_evenly_and_solve_side_by_side",
        "algebra.py::test_a_rounded_or_oblong_matrix_is_multiplied_in_double",
        "hill.py::test_nest_and_product_equal_the_dense_matrix[1-False]",
        "hill.py::test_couplings_equal_the_dense_coefficients[True-False]",
        "hill.py::test_two_unknowns[gauss-seidel]",
        "hill.py::test_two_unknowns[two-stage]",
        "algebra.py::test_compiled_products[True-False]",
        "two_stage.py::test_the_patch_saves_most_of_the_steps[False-True]",
        "two_stage.py::test_one_factorisation_serves_a_band_and_its_mirror_image[True-2]",
        "settling.py::test_the_bound_holds_for_every_block_of_the_operator[1]",
        "baseflow.py::test_harmonic_balance_finds_an_unstable_flow[1]",
        "resolvents.py::test_partial_neumann_sums",
        "svd.py::test_against_the_dense_weighted_svd[13-1-mean-svd]",
        "projection.py::test_any_basis_serves_and_keeps_its_order",
        "marching.py::test_a_constant_jacobian_and_a_zero_forcing",
        "stability.py::test_eigenvalues_nearest_a_shift[dense-True-15-True]",
        "stability.py::test_a_growing_mode_behind_a_crowd_of_damped_ones[(3+1j)-1]",
        "stability.py::test_a_strongly_modulated_growing_mode_is_never_called_stable[80-1]",
        "stability.py::test_a_strongly_modulated_growing_mode_is_never_called_stable[2-3]",
        "svd.py::test_the_start_does_not_choose_the_gain[0.99-40]",
        "stability.py::test_mathieu_multipliers[dense-4]",
        "band_check.py::test_a_mode_planted_in_a_steady_crowd[2-0.004-True]",
        "band_check.py::test_a_mode_planted_in_a_periodic_crowd[3-0.05-False]",
        "band_check.py::test_the_phase_mode_is_no_fault[4]",
        "exchange.py::test_fewer_rows_than_ranks",
        "exchange.py::test_snapshots_in_every_form[petsc-False]",
        "exchange.py::test_round_trip[ode-petsc]",
        "exchange.py::test_vectors_as_diagonals_and_single_ports[vec]",
        "exchange.py::test_an_export_to_a_full_disk_can_be_repeated[3]",
        "phase_mode.py::test_every_form_gives_the_same_mode",
        "changed_matrices.py::test_a_replaced_coefficient",
        "ode.py::test_stuart_landau_from_its_mode_to_its_exponents",
        "ode.py::test_gains_with_a_mass_and_ports",
    ]
    options = "-qx", "-p", "no:cacheprovider"
    on_two_ranks("-m", "pytest", *options, *(f"tests/test_{name}" for name in chosen))
