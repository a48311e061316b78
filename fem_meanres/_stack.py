"""Load the numerical libraries in the order they need, and check that they suit us."""

import contextlib
import os
import sys
from typing import Any, NoReturn

import numpy as np
import scipy.linalg  # noqa: F401 - its BLAS must be loaded before threads are limited
import threadpoolctl

# pip lays our complex build over a real one, and then neither loads until the real one is removed.
_PIP_FIX = (
    "pip uninstall dolfinx-solver-real && "
    "pip install --force-reinstall 'dolfinx-solver-complex==0.11.*'"
)


def _refuse(message: str) -> NoReturn:
    """Raise an ImportError that, if nothing catches it, is shown without a traceback."""
    refusal, usual = ImportError(message), sys.excepthook

    def show(kind: type[BaseException], error: BaseException, trace: Any) -> None:
        if error is refusal:
            print(message, file=sys.stderr)
        else:
            usual(kind, error, trace)

    sys.excepthook = show
    raise refusal


try:
    with contextlib.suppress(ModuleNotFoundError):
        import dolfinx_solver  # noqa: F401 - the PyPI build must precede petsc4py; others lack it

    from petsc4py import PETSc

    is_complex = np.issubdtype(PETSc.ScalarType, np.complexfloating)
    if is_complex:
        import dolfinx  # noqa: F401
        from slepc4py import SLEPc  # noqa: F401
except (ImportError, OSError) as cause:
    _refuse(
        f"fem_meanres needs DOLFINx 0.11 with PETSc and SLEPc, and cannot load them ({cause}). "
        f"On x86-64 Linux: `{_PIP_FIX}`. "
        "Elsewhere: `conda install -c conda-forge fenics-dolfinx=0.11 slepc4py 'petsc=*=complex*'`."
    )

if not is_complex:
    _refuse(
        "fem_meanres needs PETSc with complex scalars, and this one is real. "
        f"With pip: `{_PIP_FIX}`. With conda: `conda install -c conda-forge 'petsc=*=complex*'`."
    )

# The parallelism is MPI's: a BLAS thread per core in every rank would fight over the cores.
if not {"OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS"} & set(os.environ):
    threadpoolctl.threadpool_limits(1)

from fem_meanres.parallel import end_job_on_uncaught_errors  # noqa: E402 - MPI follows DOLFINx

end_job_on_uncaught_errors()
