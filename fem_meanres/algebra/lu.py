"""Sparse LU factors by MUMPS."""

import numpy as np
from mpi4py import MPI
from numpy.typing import NDArray
from petsc4py import PETSc

from fem_meanres.algebra.matrices import Rows, to_petsc
from fem_meanres.algebra.memory import give_back
from fem_meanres.algebra.options import LU_PREFIX, defaults
from fem_meanres.errors import ConvergenceError

# MUMPS's INFOG(1) when pivoting outgrew the workspace it had estimated.
_WORKSPACE_ERRORS = frozenset({-8, -9, -11, -12, -14, -15, -17, -20})
_ALLOCATION_ERRORS = frozenset({-5, -7, -13, -19})
_WORKSPACE_MARGINS = (25, 100, 400, 1600)  # percent, in the order tried
_LARGE = 2_000_000  # entries on a rank; below this, taking memory anew costs more than it frees
_AMF = 2  # on two-dimensional meshes this ordering leaves less fill than METIS, and is quicker
_AMD = 0  # as good for degree 3 and more, where AMF can leave three times the fill on triangles


class LU:
    """The factors of one matrix, which serve both A x = b and Aᴴ x = b.

    With `single`, the factors take half the memory and are good enough to precondition.
    A PETSc built without single-precision MUMPS makes them in double. With `runs`, the unknowns
    are ordered in runs of that many, which is quicker if those of a run have the same neighbours.
    """

    def __init__(
        self,
        comm: MPI.Comm,
        rows: Rows,
        single: bool = False,
        high_degree: bool = False,
        runs: int = 1,
    ) -> None:
        self.comm = comm
        give_back(comm, wholly=rows.nnz > _LARGE)
        matrix = to_petsc(comm, rows)
        self._sizes = matrix.getSizes()[0]
        options: dict[str, object] = {"mat_mumps_icntl_7": _AMD if high_degree else _AMF}
        if single:
            options["pc_precision"] = "single"
        if runs > 1:
            options["mat_mumps_icntl_15"] = -runs
        for margin in _WORKSPACE_MARGINS:
            self._ksp = _factorise(matrix, {"mat_mumps_icntl_14": margin, **options})
            status = self._status()
            if status not in _WORKSPACE_ERRORS:
                break
            self._ksp.destroy()
        if status in _ALLOCATION_ERRORS:
            raise MemoryError("MUMPS ran out of memory. Use a coarser mesh or fewer harmonics.")
        if status < 0:
            cause = "is singular" if status in (-2, -6, -10) else "could not be factorised"
            raise ConvergenceError(f"A matrix {cause} (MUMPS error {status}).")
        if single and self._is_by_mumps and self._ksp.getType() == "preonly":
            self._let_go_of(matrix)

    @property
    def _is_by_mumps(self) -> bool:
        """The user's options may have chosen another package."""
        pc = self._ksp.getPC()
        return bool(pc.getType() == "lu" and pc.getFactorSolverType() == "mumps")

    def _let_go_of(self, matrix: PETSc.Mat) -> None:
        """MUMPS has made its own copy in single precision, and PETSc's is a third of the memory."""
        stand_in = PETSc.Mat().createConstantDiagonal(matrix.getSizes(), 1, comm=self.comm)
        self._ksp.getPC().setReusePreconditioner(True)
        self._ksp.setOperators(stand_in)
        matrix.destroy()

    def _status(self) -> int:
        """Return MUMPS's INFOG(1)."""
        pc = self._ksp.getPC()
        if self._is_by_mumps:
            return int(pc.getFactorMatrix().getMumpsInfog(1))
        if pc.getFailedReason():
            raise ConvergenceError(f"A matrix could not be factorised by PETSc's {pc.getType()}.")
        return 0

    def solve(self, rhs: NDArray, adjoint: bool = False) -> NDArray[np.complex128]:
        """Solve for a vector, or for all the columns of a block in one pass over the factors."""
        block = rhs[:, None] if rhs.ndim == 1 else rhs
        b = np.array(block, complex, order="F")
        if adjoint:
            np.conjugate(b, out=b)
        x = np.empty_like(b)
        sizes = self._sizes, (None, b.shape[1])
        dense = [PETSc.Mat().createDense(sizes, array=a, comm=self.comm) for a in (b, x)]
        (self._ksp.matSolveTranspose if adjoint else self._ksp.matSolve)(*dense)
        for wrapper in dense:
            wrapper.destroy()
        if adjoint:
            np.conjugate(x, out=x)
        return x.reshape(rhs.shape)


def _factorise(matrix: PETSc.Mat, options: dict[str, object]) -> PETSc.KSP:
    ksp = PETSc.KSP().create(matrix.comm)
    ksp.setOptionsPrefix(LU_PREFIX)
    ksp.setOperators(matrix)
    ksp.setType("preonly")
    ksp.getPC().setType("lu")
    ksp.getPC().setFactorSolverType("mumps")
    with defaults(LU_PREFIX, options):
        ksp.setFromOptions()
        ksp.setUp()
    return ksp
