"""Keep the ranks in step when work, or a failure, belongs to only some of them."""

import math
import os
import pickle
import sys
import time
import traceback
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from functools import wraps
from typing import Any, NoReturn, cast

import numpy as np
from mpi4py import MPI

from fem_meanres import _launch
from fem_meanres.errors import FAILED, INTERRUPTED, verdict

_GROUPS = MPI.Comm.Create_keyval()
_PATIENCE = 10.0  # seconds that a failed rank waits for the others before it ends the job
_ROLL_CALL = 0.5  # seconds in which the ranks that would end the job hear of each other
_ENDING = 32767  # the tag of that roll call: the largest that every MPI allows


def _completes(request: MPI.Request, patience: float) -> bool:
    start = time.monotonic()
    while not request.Test():
        if (waited := time.monotonic() - start) > patience:
            return False
        time.sleep(min(waited / 10, 0.01))
    return True


def meet(comm: MPI.Comm) -> None:
    """Wait for every rank, leaving the core to those at work."""
    _completes(comm.Ibarrier(), math.inf)


def group_of(comm: MPI.Comm, size: int) -> MPI.Comm:
    """Split the ranks into groups of this size, once for all the runs on `comm`."""
    groups = cast(dict[int, MPI.Comm], comm.Get_attr(_GROUPS) or {})
    if size not in groups:
        groups[size] = comm.Split(comm.rank // size)
        comm.Set_attr(_GROUPS, groups)
    return groups[size]


def portable(error: BaseException) -> BaseException:
    """Return a copy of an exception that other ranks can receive, which says where it arose."""
    try:
        copy = pickle.loads(pickle.dumps(error))
    except Exception:  # it holds a solver, say, or its class takes other arguments
        copy = RuntimeError(f"{type(error).__name__}: {error}")
    if not hasattr(copy, "__notes__"):
        frames = "".join(traceback.format_tb(error.__traceback__)).rstrip()
        copy.add_note(f"It was raised on rank {MPI.COMM_WORLD.rank}:\n{frames}")
    return cast(BaseException, copy)


def on_root[T](comm: MPI.Comm, work: Callable[[], T]) -> T:
    """Run `work` on rank 0, then return its result, or raise its exception, on every rank."""
    if comm.size == 1:
        return work()
    result, failure = None, None
    if comm.rank == 0:
        try:
            result = work()
        except Exception as error:
            failure = error
    meet(comm)
    result, received = comm.bcast((result, None if failure is None else portable(failure)))
    if received is not None:
        raise received if failure is None else failure
    return result  # type: ignore[return-value]


@contextmanager
def in_step(comm: MPI.Comm) -> Iterator[None]:
    """If the block raises on any rank, raise on all.

    The others may be waiting for the failed rank inside the block, in a collective call that
    nothing can cancel. So if they do not come out in time, the job ends with the error shown.
    """
    if comm.size == 1:
        yield
        return
    aside, failure = comm.Dup(), None  # `comm` itself may be left in the middle of a call
    try:
        yield
    except BaseException as error:
        failure = error
    first = np.array([aside.size if failure is None else aside.rank])
    request = aside.Iallreduce(MPI.IN_PLACE, first, MPI.MIN)
    if failure is None:
        _completes(request, math.inf)
    elif not _completes(request, _PATIENCE):
        status, message = verdict(failure)
        end_job(status, message if _launch.IS_COMMAND else _traceback(failure))
    if first[0] < aside.size:
        received = aside.bcast(None if failure is None else portable(failure), int(first[0]))
        failure = received if failure is None else failure
    aside.Free()
    if failure is not None:
        try:
            raise failure
        finally:
            del failure  # its traceback holds this frame, and with it the block's matrices


def together[T](comm: MPI.Comm, work: Callable[[], T]) -> T:
    """Run `work` on every rank. If it raises on any, raise on all, or end the job."""
    with in_step(comm):
        return work()


def collective[**P, T](function: Callable[P, T]) -> Callable[P, T]:
    """Make a function run `in_step` on the ranks of the system or operator that it is given."""

    @wraps(function)
    def guarded(*arguments: P.args, **options: P.kwargs) -> T:
        holders = (getattr(given, "space", given) for given in (*arguments, *options.values()))
        comm = next((holder.comm for holder in holders if hasattr(holder, "comm")), MPI.COMM_SELF)
        with in_step(comm):
            return function(*arguments, **options)

    return guarded if _has_several_ranks() else function


def _has_several_ranks() -> bool:
    return MPI.Is_initialized() and MPI.COMM_WORLD.size > 1


def _traceback(error: BaseException) -> str:
    return "".join(traceback.format_exception(error)).rstrip()


def end_job(status: int, message: str) -> NoReturn:
    """End every rank. Of the ranks that call this at about the same time, the lowest speaks."""
    world = MPI.COMM_WORLD
    calls = [world.isend(None, higher, _ENDING) for higher in range(world.rank + 1, world.size)]
    with suppress(OSError, ValueError, RuntimeError):  # closed, or interrupted while writing
        sys.stdout.flush()
    if _completes(world.irecv(tag=_ENDING), _ROLL_CALL):
        time.sleep(_PATIENCE)  # the lower rank ends the job long before
    MPI.Request.Testall(calls)
    if message:
        os.write(2, f"{message}\n".encode(errors="backslashreplace"))
    time.sleep(_ROLL_CALL / 2)  # for the launcher to pass the message on
    _launch.silence_errors()  # MPI would add that the program called MPI_Abort
    world.Abort(status)
    os._exit(status)


def end_job_on_uncaught_errors() -> None:
    """Keep a rank whose script has died from waiting in MPI's exit while the others wait for it."""
    usual = sys.excepthook

    def show_and_end(kind: type[BaseException], error: BaseException, trace: Any) -> None:
        usual(kind, error, trace)
        is_interactive = sys.flags.inspect or hasattr(sys, "ps1")
        if not (is_interactive or MPI.Is_finalized()):
            sys.stderr.flush()
            end_job(INTERRUPTED if isinstance(error, KeyboardInterrupt) else FAILED, "")

    if _has_several_ranks():
        sys.excepthook = show_and_end
