"""PETSc's options database, through which users tune PETSc, SLEPc and MUMPS."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager

from mpi4py import MPI
from petsc4py import PETSc

from fem_meanres.log import logger

PREFIX = "fem_meanres_"
LU_PREFIX = f"{PREFIX}lu_"
SVD_PREFIX = f"{PREFIX}svd_"
EIGEN_PREFIX = f"{PREFIX}eig_"


@contextmanager
def defaults(prefix: str, options: Mapping[str, object]) -> Iterator[None]:
    """Set for a while those of our options that the user has not set."""
    database = PETSc.Options(prefix)
    ours = [key for key in options if not database.hasName(key)]
    for key in ours:
        database[key] = options[key]
    try:
        yield
    finally:
        for key in ours:
            del database[key]


@contextmanager
def users_options(comm: MPI.Comm, options: Mapping[str, object]) -> Iterator[None]:
    """Set a case's `solver.petsc_options` for a while, and name those that nothing read."""
    database = PETSc.Options(PREFIX)
    before = {key: database.getString(key) for key in options if database.hasName(key)}
    for key, value in options.items():
        del database[key]  # so that it counts as unread
        database[key] = value
    try:
        yield
        was_read = PETSc.Options().used
        unread = [key for key in options if not comm.allreduce(was_read(PREFIX + key), MPI.LOR)]
        if unread and comm.rank == 0:
            logger.warning(
                f"solver.petsc_options: nothing that was computed used {', '.join(unread)}. "
                "An option starts with lu_, svd_ or eig_, as in lu_mat_mumps_icntl_14."
            )
    finally:
        for key in options:
            del database[key]
        for key, value in before.items():
            database[key] = value
