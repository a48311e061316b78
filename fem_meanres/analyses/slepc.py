"""Run a SLEPc eigensolver on NumPy vectors."""

from contextlib import suppress

import numpy as np
from numpy.typing import NDArray
from petsc4py import PETSc
from slepc4py import SLEPc

from fem_meanres.algebra.matrices import Action, shell
from fem_meanres.algebra.space import Space
from fem_meanres.errors import ConvergenceError


def eigensolver(
    space: Space,
    action: Action,
    count: int,
    *,
    vectors: int,
    tolerance: float,
    restarts: int,
    prefix: str,
) -> SLEPc.EPS:
    """Set up Krylov–Schur for `count` eigenvalues of a linear function of blocks.

    It holds at most so many `vectors`, and reads the user's options under `prefix`.
    """
    eps = SLEPc.EPS().create(space.comm)
    eps.setOperators(shell(space, action))
    eps.setProblemType(SLEPc.EPS.ProblemType.NHEP)
    eps.setDimensions(count, min(vectors, space.size))
    eps.setTolerances(tolerance, restarts)
    eps.setOptionsPrefix(prefix)
    return eps


def eigenpairs(eps: SLEPc.EPS, count: int, start: NDArray, what: str) -> tuple[NDArray, NDArray]:
    """Return the eigenvalues of largest magnitude, at least `count`.

    The solver is freed and its operators are emptied. On several ranks petsc4py destroys them
    late, and they would keep alive the factors behind their products.
    """
    operators = eps.getOperators()
    vector = operators[0].createVecRight()
    vector.array[:] = start[:, 0]
    eps.setInitialSpace(vector.copy())
    eps.setWhichEigenpairs(SLEPc.EPS.Which.LARGEST_MAGNITUDE)
    try:
        eps.setFromOptions()
        _solve(eps)
        found = eps.getConverged()
        if found < count:
            raise ConvergenceError(
                f"SLEPc converged {found} of {count} {what} in {eps.getIterationNumber()} "
                "iterations. Ask for fewer, or loosen the tolerance."
            )
        values, vectors = np.empty(found, complex), np.empty((len(start), found), complex)
        for j in range(found):
            values[j] = eps.getEigenpair(j, vector)
            vectors[:, j] = vector.array_r
        return values, vectors
    finally:
        for holder in operators:
            if holder and holder.getType() == "python":
                holder.setPythonContext(None)
        with suppress(PETSc.Error, SystemError):  # as it does after a product has failed
            eps.destroy()


def _solve(eps: SLEPc.EPS) -> None:
    """Solve. What one of our products raises comes out as it is, not wrapped in PETSc's errors."""
    try:
        eps.solve()
    except (PETSc.Error, SystemError) as wrapped:
        cause: BaseException = wrapped
        while isinstance(cause, PETSc.Error | SystemError) and cause.__cause__ is not None:
            cause = cause.__cause__
        raise cause from None
