"""Write a linearisation's matrices to a folder, for another solver or to read back."""

import contextlib
import json
import os
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from mpi4py import MPI
from petsc4py import PETSc
from scipy import sparse

from fem_meanres.algebra.matrices import whole_matrix
from fem_meanres.algebra.space import Space
from fem_meanres.disk import expanded
from fem_meanres.errors import InputError
from fem_meanres.io.given_matrices import whole
from fem_meanres.io.matrix_files.formats import read_matrix, write_matrix, write_whole
from fem_meanres.io.matrix_files.petsc_binary import INDEX_BITS, SCALARS
from fem_meanres.linear.from_matrices import from_matrices
from fem_meanres.linear.linearisation import NAMED_MATRICES, Linearisation
from fem_meanres.parallel import on_root, together
from fem_meanres.text import read_text

MATRICES_VERSION = 2
"""Format 1 has a file in double precision for each matrix, and is written whenever that serves.

Format 2 adds single precision, and pairs of files for the real and the imaginary part.
"""

_SUFFIXES = {"npz": ".npz", "matrix-market": ".mtx", "petsc": ".petsc"}
_INDEX = "matrices.json"

type _Entry = str | dict[str, str]
"""A matrix in the index: its file, or the files of its "real" and "imag" parts."""


def export_matrices(
    linearisation: Linearisation,
    folder: str | Path,
    format: str = "npz",
    *,
    scalars: str | None = None,
    index_bits: int | None = None,
) -> None:
    """Write each matrix to a file, with a `matrices.json` that `import_matrices` reads.

    The files do not depend on the number of ranks. A failed export takes its files away again.

    Args:
        linearisation: The matrices.
        folder: Where to write them.
        format: "npz", "matrix-market" or "petsc".
        scalars: Those of the PETSc that is to read the files: "float64", "complex128", "float32"
            or "complex64". For real ones, a complex matrix is written as its two parts. By
            default complex128, as this PETSc has.
        index_bits: The width of that PETSc's indices, 32 or 64. By default, that of this one's.
    """
    if not isinstance(lin := linearisation, Linearisation):
        raise InputError("`linearisation` must come from `linearise` or `from_matrices`.")
    writer = _Writer(_folder(folder), format, scalars, index_bits)

    def save(name: str, matrix: Any) -> _Entry:
        return on_root(lin.comm, lambda: writer.write(name, matrix))

    def write(
        name: str, matrix: PETSc.Mat, rows: Space = lin.states, columns: Space = lin.states
    ) -> _Entry:
        return save(name, whole_matrix(matrix, rows, columns))

    lin.check_assembled()
    on_root(lin.comm, writer.prepare)
    try:
        contents = {
            "omega": None if lin.omega is None else float(lin.omega),
            "order": None if lin.order is None else int(lin.order),
            "coefficients": {n: write(f"jacobian_{n}", J) for n, J in lin.jacobians.items()},
            "mass": write("mass", lin.mass),
            "mean_flow_jacobian": write("mean_flow_jacobian", lin.mean_flow_jacobian),
            "input": write("input", lin.input, lin.states, lin.inputs),
            "output": write("output", lin.output, lin.outputs, lin.states),
            "input_weight": write("input_weight", lin.input_weight, lin.inputs, lin.inputs),
            "output_weight": write("output_weight", lin.output_weight, lin.outputs, lin.outputs),
        }
        if lin.phase_mode is not None:  # a column for each harmonic
            contents["phase_mode"] = save("phase_mode", lin.states.gather(lin.phase_mode.T))
        on_root(lin.comm, lambda: writer.finish(contents))
    except BaseException:
        writer.take_back()
        raise


class _Writer:
    """The files of one export, as rank 0 writes them."""

    def __init__(
        self, folder: Path, format: str, scalars: str | None, index_bits: int | None
    ) -> None:
        for name, value, choices in (
            ("format", format, list(_SUFFIXES)),
            ("scalars", scalars, [None, *SCALARS]),
            ("index_bits", index_bits, [None, 32, 64]),
        ):
            if value not in choices:
                listed = ", ".join(str(choice) for choice in choices if choice)
                raise InputError(f"`{name}` must be one of {listed}, not {value!r}.")
        if format != "petsc" and (scalars or index_bits):
            raise InputError('`scalars` and `index_bits` describe a PETSc. Add format="petsc".')
        self._folder, self._format = folder, format
        self._scalars, self._index_bits = scalars, int(index_bits or INDEX_BITS)
        self._created: list[Path] = []
        self._scalars_by_file: dict[str, str] = {}
        self._version = 2 if scalars in ("float32", "complex64") else 1

    def prepare(self) -> None:
        try:
            if (self._folder / _INDEX).exists():
                raise InputError(
                    f"{self._folder} already holds matrices. Choose another folder, or empty it."
                )
            self._folder.mkdir(parents=True, exist_ok=True)
        except OSError as error:
            raise InputError(f"{self._folder} cannot be written: {error.strerror}.") from None

    def write(self, name: str, matrix: Any) -> _Entry:
        matrix = sparse.csr_array(matrix)
        if self._scalars in ("float32", "float64") and matrix.data.imag.any():
            self._version = 2
            return {
                "real": self._file(f"{name}_real", matrix.real),
                "imag": self._file(f"{name}_imag", matrix.imag),
            }
        return self._file(name, matrix)

    def _file(self, stem: str, matrix: sparse.csr_array) -> str:
        path, options = self._folder / (stem + _SUFFIXES[self._format]), {}
        if self._format == "petsc":
            scalars = self._scalars_by_file[path.name] = self._scalars or "complex128"
            options = {"scalars": scalars, "index_bits": self._index_bits}
        if not path.exists():
            self._created.append(path)
        elif not _holds(path, matrix):  # as it does after an export that was killed
            raise InputError(
                f"{path} already exists, with other contents. Move it, or choose another folder."
            )
        write_matrix(path, matrix, **options)
        return path.name

    def finish(self, contents: dict[str, Any]) -> None:
        """Write the index, whose presence says that the export is whole."""
        contents = {"version": self._version} | contents
        if self._format == "petsc":
            contents |= {"scalars": self._scalars_by_file, "index_bits": self._index_bits}
        text = json.dumps(contents, indent=2)
        write_whole(self._folder / _INDEX, lambda file: file.write(text.encode()))

    def take_back(self) -> None:
        for path in self._created:
            with contextlib.suppress(OSError):
                path.unlink()


def _holds(path: Path, matrix: sparse.csr_array) -> bool:
    try:
        stored = read_matrix(path)
    except InputError:
        return False
    return stored.shape == matrix.shape and not (stored != matrix).nnz


def import_matrices(folder: str | Path, comm: MPI.Comm = MPI.COMM_WORLD) -> Linearisation:
    """Read back the folder that `export_matrices` wrote."""
    index = _folder(folder) / _INDEX
    text = on_root(comm, lambda: read_text(index))

    def path_of(file: str) -> Path:
        scalars = contents.get("scalars", {}).get(file)
        return index.parent / (f"{file}:{scalars}" if scalars else file)

    def source(entry: _Entry) -> Path | sparse.csr_array:
        if isinstance(entry, str):
            return path_of(entry)
        real, imag = path_of(entry["real"]), path_of(entry["imag"])
        return together(comm, lambda: read_matrix(real) + 1j * read_matrix(imag))

    try:
        contents = json.loads(text)
        if contents["version"] > MATRICES_VERSION:
            raise InputError(f"{index} was written by a newer fem_meanres. Upgrade the package.")
        omega = contents["omega"]
        order = None if contents["order"] is None else int(contents["order"])
        named: dict[str, Any] = {name: source(contents[name]) for name in NAMED_MATRICES}
        coefficients = {int(n): source(entry) for n, entry in contents["coefficients"].items()}
        phase = source(contents["phase_mode"]) if "phase_mode" in contents else None
    except InputError:
        raise
    except (ValueError, KeyError, TypeError, AttributeError) as error:
        raise InputError(f"{index} is damaged ({error!r}). Export the matrices again.") from None
    lin = replace(
        from_matrices(omega=omega, coefficients=coefficients, comm=comm, **named), order=order
    )
    if phase is None:
        return lin
    mode = whole("phase_mode", phase, comm).toarray().astype(np.complex128)
    if len(mode) != lin.states.size:
        raise InputError(f"The phase mode in {index.parent} does not fit. Export it again.")
    return replace(lin, phase_mode=lin.states.take(mode).T)


def _folder(given: str | Path) -> Path:
    if not isinstance(given, str | os.PathLike):
        raise InputError(f"`folder` must be a path, not {given!r}.")
    return expanded(given)
