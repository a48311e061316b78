import contextlib
import errno
import os
import re

import numpy as np
import pytest
import scipy.io
from scipy import sparse

from fem_meanres.errors import InputError
from fem_meanres.io.matrix_files.formats import read_matrix, write_matrix
from fem_meanres.io.matrix_files.petsc_binary import PETSc

SUFFIXES = [".npz", ".npy", ".mtx", ".mtx.gz", ".petsc", ".dat", ".BIN", ".mat"]
SMALL = np.array([[1.5, 0, -2], [0, 0, 300]])
BANNER = "%%MatrixMarket matrix coordinate real general\n"


def random_matrix(rng, shape, dtype):
    values = rng.normal(size=shape) * 10.0 ** rng.integers(-300, 300, shape)
    values = values * np.exp(1j * rng.normal(size=shape)) if dtype is complex else values
    return values * (rng.random(shape) < 0.4)


def petsc_bytes(index=">i4", scalar=">f8", size=(2, 3, 3), lengths=(2, 1), columns=(0, 2, 2)):
    integers = np.array([1211216, *size, *lengths, *columns], index)
    return integers.tobytes() + np.array([1.5, -2, 300], scalar).tobytes()


def vector_bytes(values, index=">i4", scalar=">f8"):
    return np.array([1211214, len(values)], index).tobytes() + np.array(values, scalar).tobytes()


@pytest.mark.parametrize("suffix", SUFFIXES)
@pytest.mark.parametrize("dtype", [float, complex])
def test_random_matrices_come_back_exactly(tmp_path, suffix, dtype):
    rng, path = np.random.default_rng(0), tmp_path / f"matrice é{suffix}"
    shapes = [(1, 9), (9, 1), *rng.integers(4, 12, (5, 2))]
    for dense in [np.zeros((2, 2)), *(random_matrix(rng, shape, dtype) for shape in shapes)]:
        write_matrix(path, sparse.csc_array(dense))
        matrix = read_matrix(path)
        assert isinstance(matrix, sparse.csr_array)
        assert matrix.dtype == (dtype if dense.any() else float)
        np.testing.assert_array_equal(matrix.toarray(), dense)
    assert list(tmp_path.iterdir()) == [path]


@pytest.mark.parametrize("layout", ["csr", "csc", "coo", "bsr", "dia"])
def test_scipy_layouts(tmp_path, layout):
    sparse.save_npz(tmp_path / "a.npz", sparse.coo_matrix(SMALL, dtype="f4").asformat(layout))
    matrix = read_matrix(tmp_path / "a.npz")
    assert matrix.dtype == float
    np.testing.assert_array_equal(matrix.toarray(), SMALL)


def test_archive_of_one_dense_array(tmp_path):
    np.savez(tmp_path / "a.npz", mass=np.eye(2, dtype=int))
    assert read_matrix(tmp_path / "a.npz").toarray().tolist() == [[1, 0], [0, 1]]


@pytest.mark.parametrize("layout", [np.asarray, sparse.coo_array])
@pytest.mark.parametrize("symmetry", ["general", "symmetric", "skew-symmetric", "hermitian"])
def test_market_files_that_scipy_writes(tmp_path, layout, symmetry):
    a = np.random.default_rng(1).normal(size=(4, 8)).view(complex)
    kinds = {"symmetric": a + a.T, "skew-symmetric": (a - a.T).real, "hermitian": a + a.conj().T}
    dense = kinds.get(symmetry, a[:3])
    scipy.io.mmwrite(tmp_path / "a.mtx", layout(dense), symmetry=symmetry)
    np.testing.assert_array_equal(read_matrix(tmp_path / "a.mtx").toarray(), dense)


def test_scipy_reads_our_market_files(tmp_path):
    write_matrix(tmp_path / "a.mtx.gz", SMALL * (1 + 2j))
    dense = scipy.io.mmread(tmp_path / "a.mtx.gz", spmatrix=False).toarray()
    np.testing.assert_array_equal(dense, SMALL * (1 + 2j))


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
def test_market_file_as_people_save_it(tmp_path, encoding):
    text = BANNER.upper() + "% écrit\n\n 2 3 4\n1\t1 1,5\n1 3 -1\n1 3 -1 \n\n2 3 3.0D+02"
    (tmp_path / "a.mtx").write_text(text, encoding, newline="\r\n")
    np.testing.assert_array_equal(read_matrix(tmp_path / "a.mtx").toarray(), SMALL)


@pytest.mark.parametrize("index", [">i4", ">i8"])
@pytest.mark.parametrize(
    ("scalar", "name"), [(">f8", ""), (">c16", ""), (">f4", ""), (">c8", ":complex64")]
)
def test_petsc_files_of_every_build(tmp_path, index, scalar, name):
    (tmp_path / "a.dat").write_bytes(petsc_bytes(index, scalar))
    matrix = read_matrix(tmp_path / f"a.dat{name}")
    assert matrix.dtype == float
    np.testing.assert_array_equal(matrix.toarray(), SMALL)
    (tmp_path / "v.mat").write_bytes(vector_bytes([1, 0, -3], index, scalar))
    assert read_matrix(tmp_path / f"v.mat{name}").toarray().tolist() == [[1], [0], [-3]]

    options = {"scalars": np.dtype(scalar).name, "index_bits": 8 * int(index[-1])}
    write_matrix(tmp_path / "b.dat", SMALL, **options)
    assert (tmp_path / "b.dat").read_bytes() == petsc_bytes(index, scalar)


def test_a_real_matrix_is_written_for_a_real_petsc(tmp_path):
    write_matrix(tmp_path / "a.petsc", SMALL + 0j, index_bits=32)
    assert (tmp_path / "a.petsc").read_bytes() == petsc_bytes()
    with pytest.raises(InputError, match="too large for float32"):
        write_matrix(tmp_path / "a.petsc", 1e40 * SMALL, scalars="float32")


def kinds_of_values(rng, count):
    normal = rng.normal(size=count)
    yield from (normal, 1e-9 * normal, normal.round(2), normal.astype("f4"))
    yield from (rng.integers(1, top, count) for top in (10, 10**3, 10**6))
    yield rng.integers(1, 5, count) * 4096.0 + rng.integers(-1, 2, count) * 32  # a stencil
    yield np.r_[1e30, normal * rng.choice([1, 1e-3, 1e-17], count)]


@pytest.mark.parametrize("count", [6, 300])
def test_real_doubles_and_complex_singles_are_not_confused(tmp_path, caplog, count):
    rng, path = np.random.default_rng(3), tmp_path / "v.petsc"
    for values in kinds_of_values(rng, count):
        path.write_bytes(vector_bytes(values))
        np.testing.assert_array_equal(read_matrix(path).toarray()[:, 0], values)
        assert not caplog.messages
    for values in kinds_of_values(rng, count):
        for singles in (values.astype("c8"), (values * (1 - 0.3j)).astype("c8")):
            path.write_bytes(vector_bytes(singles, scalar=">c8"))
            caplog.clear()
            try:
                is_right = np.array_equal(read_matrix(path).toarray()[:, 0], singles)
            except InputError as error:
                assert "':complex64'" in str(error)
            else:
                assert is_right or "':complex64'" in caplog.text


def test_widened_singles_and_round_doubles_are_not_refused(tmp_path):
    rng, path = np.random.default_rng(5), tmp_path / "v.petsc"
    widened = (rng.normal(size=(60, 4)) * 10.0 ** rng.integers(-12, 12, (60, 4))).astype("f4")
    for values in [*widened, [2, 32, 512, 2048, 8192, 32768]]:
        path.write_bytes(vector_bytes(values))
        np.testing.assert_array_equal(read_matrix(path).toarray()[:, 0], values)


def test_what_the_bytes_of_a_petsc_file_decide(tmp_path, caplog):
    path = tmp_path / "v.petsc"
    evident = np.random.default_rng(4).normal(size=80).astype("f4").view("c8")
    path.write_bytes(vector_bytes(evident, scalar=">c8"))
    np.testing.assert_array_equal(read_matrix(path).toarray()[:, 0], evident)

    path.write_bytes(vector_bytes([1, 2, 3, 4], scalar=">c8"))
    with pytest.raises(InputError, match=r"0.007812, 2, 32, 512 if real doubles, or 1\+0j, 2"):
        read_matrix(path)
    assert read_matrix(tmp_path / "v.petsc:complex64").data.tolist() == [1, 2, 3, 4]
    assert read_matrix(tmp_path / "v.petsc:float64").data.tolist() == [2**-7, 2, 32, 512]
    for choice, message in [("float32", "other scalars"), ("single", "one of float64")]:
        with pytest.raises(InputError, match=message):
            read_matrix(tmp_path / f"v.petsc:{choice}")

    path.write_bytes(vector_bytes([2**-7]))  # the same bytes as a complex single 1
    assert read_matrix(path).data == 2**-7
    assert "is read as real doubles" in caplog.text

    third = bytes.fromhex("3ffd" + 14 * "55")  # in quadruple precision
    path.write_bytes(vector_bytes([0])[:8] + third)
    with pytest.raises(InputError, match="quadruple"):
        read_matrix(path)


@pytest.mark.parametrize("options", [{"format": "4"}, {}, {"do_compression": True}])
@pytest.mark.parametrize("layout", [np.asarray, sparse.csc_array])
def test_matlab_files(tmp_path, layout, options):
    scipy.io.savemat(tmp_path / "a.mat", {"L": layout(SMALL * 1j)}, **options)
    np.testing.assert_array_equal(read_matrix(tmp_path / "a.mat").toarray(), SMALL * 1j)


def test_a_variable_is_chosen_after_a_colon(tmp_path):
    variables = {"A": SMALL, "mask": np.eye(2, dtype=bool), "info": {"Re": 100}}
    scipy.io.savemat(tmp_path / "t=0:1.mat", variables)
    np.savez(tmp_path / "b.npz", A=SMALL, M=np.eye(2))
    np.save(tmp_path / "c.npy", SMALL)
    for name in ("t=0:1.mat:A", "b.npz:A"):
        np.testing.assert_array_equal(read_matrix(tmp_path / name).toarray(), SMALL)
    assert read_matrix(tmp_path / "t=0:1.mat:mask").toarray().tolist() == [[1, 0], [0, 1]]
    for name, message in [
        ("t=0:1.mat", "variables A, mask, info, not one matrix.*':A'"),
        ("t=0:1.mat:B", "A, mask, info, and no 'B'"),
        ("t=0:1.mat:info", "info is a struct"),
        ("c.npy:A", "nothing to choose"),
    ]:
        with pytest.raises(InputError, match=message):
            read_matrix(tmp_path / name)


@pytest.mark.parametrize("dense", [SMALL, SMALL * (1 + 2j)])
@pytest.mark.parametrize("layout", ["aij", "dense"])
def test_exchange_with_petsc(tmp_path, dense, layout):
    ours, theirs, comm = tmp_path / "ours.petsc", tmp_path / "theirs.petsc", PETSc.COMM_SELF
    write_matrix(ours, dense, scalars="complex128")
    matrix = PETSc.Mat().create(comm).load(PETSc.Viewer().createBinary(str(ours), "r", comm))
    np.testing.assert_array_equal(matrix[:, :], dense)
    viewer = PETSc.Viewer().createBinary(str(theirs), "w", comm)
    viewer.pushFormat(PETSc.Viewer.Format.NATIVE)
    matrix.convert(layout).view(viewer)
    viewer.destroy()
    np.testing.assert_array_equal(read_matrix(theirs).toarray(), dense)


@pytest.mark.parametrize(
    ("name", "content", "message"),
    [
        ("a.txt", "1", "Use one of .npz"),
        ("a.mat", "1 2\n3 4\n", "not in the format of its suffix"),
        ("a.mat", b"MATLAB 7.3 MAT-file".ljust(512) + b"\x89HDF", "format 7.3"),
        ("a.mat", "# Created by Octave 9.2.0\n# name: A\n", "'-v7'"),
        ("a.dat", petsc_bytes() + vector_bytes([1, 2]), "more than one object"),
        ("a.mtx", "", "is empty"),
        ("a.mtx", "1 1 1.5\n", "banner"),
        ("a.mtx", BANNER, "ends before"),
        ("a.mtx", BANNER + "2 2 2\n1 1 1\n", "promises 2 entries. It has 1"),
        ("a.mtx", BANNER + "2 2 1\n1 1 1\n2 2 1\n", "It has more"),
        ("a.mtx", BANNER + "2 2 3\n1 1 1\n2 2\n2 1 1\n", "line 4 is '2 2'"),
        ("a.mtx", BANNER + "2 2 1\n1 1 1 5\n", "line 3 is '1 1 1 5'"),
        ("a.mtx", BANNER + "2 2 1\n0 1 1\n", "row index 0"),
        ("a.mtx", BANNER + "2 2 1\n1 3 1\n", "column index 3"),
        ("a.mtx", BANNER + "2 2 1\n2 1 NaN\n", "row 2, column 1 (counting from 1) holds nan"),
        ("a.mtx", BANNER + "2 2 1000000000000\n", "the limits are"),
        ("a.mtx", BANNER + "1000000000000 2 0\n", "the limits are"),
        ("a.mtx", BANNER.replace("general", "symmetric") + "2 2 2\n1 2 1\n2 1 1", "both sides"),
        ("a.dat", "1 1 1.5\n", "not a PETSc binary matrix"),
        ("a.dat", petsc_bytes()[:-1], "cut short"),
        ("a.dat", petsc_bytes(columns=(0, 3, 2)), "column index 3"),
        ("a.dat", petsc_bytes(lengths=(2, 2)), "do not add up"),
        ("a.dat", petsc_bytes(size=(2**30, 3, 3)), "the limits are"),
    ],
)
def test_bad_files_are_explained(tmp_path, name, content, message):
    (tmp_path / name).write_bytes(content.encode() if isinstance(content, str) else content)
    with pytest.raises(InputError, match=f"{name}.*{re.escape(message)}"):
        read_matrix(tmp_path / name)


@pytest.mark.parametrize(
    ("arrays", "message"),
    [
        ({"a": np.array([{}])}, "pickled"),
        ({"a": np.ones((3, 2, 2))}, "not a matrix"),
        ({"a": SMALL, "b": SMALL}, "not one matrix"),
        ({"format": "coo", "shape": [10**12, 2]}, "the limits are"),
        (
            {"format": "csr", "shape": [1, 2], "data": [1], "indices": [5], "indptr": [0, 1]},
            "indices",
        ),
        (
            {"format": "csr", "shape": [2, 2], "data": [1], "indices": [0], "indptr": [0, 9, 0]},
            "decrease",
        ),
    ],
)
def test_bad_archives_are_explained(tmp_path, arrays, message):
    np.savez(tmp_path / "a.npz", **arrays)
    with pytest.raises(InputError, match=message):
        read_matrix(tmp_path / "a.npz")


@pytest.mark.parametrize("suffix", SUFFIXES[:5])
def test_random_damage_gives_a_valid_matrix_or_an_input_error(tmp_path, suffix):
    rng, path = np.random.default_rng(2), tmp_path / f"a{suffix}"
    write_matrix(path, SMALL)
    whole = path.read_bytes()
    for length in rng.integers(len(whole) - 30, size=30):
        path.write_bytes(whole[:length])
        with pytest.raises(InputError):
            read_matrix(path)
    for _ in range(200):
        damaged = bytearray(whole)
        damaged[rng.integers(len(whole))] = rng.integers(256)
        path.write_bytes(damaged)
        with contextlib.suppress(InputError):
            read_matrix(path).check_format(full_check=True)


def test_a_failed_write_keeps_the_earlier_file(tmp_path, monkeypatch):
    def full_disk(descriptor):
        raise OSError(errno.ENOSPC, "No space left on device")

    path = tmp_path / "a.npz"
    write_matrix(path, SMALL)
    with pytest.raises(InputError, match="holds inf"):
        write_matrix(path, [[np.inf]])
    monkeypatch.setattr(os, "fsync", full_disk)
    with pytest.raises(InputError, match="No space left"):
        write_matrix(path, 2 * SMALL)
    np.testing.assert_array_equal(read_matrix(path).toarray(), SMALL)
    assert list(tmp_path.iterdir()) == [path]
