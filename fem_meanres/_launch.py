"""How this process was started, and how the command answers Ctrl-C. It loads no large library."""

import os
import signal
import sys
from collections.abc import Callable

from fem_meanres.errors import INTERRUPTED, verdict

_RANK_VARIABLES = ("PMI_RANK", "PMIX_RANK", "OMPI_COMM_WORLD_RANK")
_UNWINDING = 3  # seconds to clean up after Ctrl-C; a library may also swallow the interrupt


def _is_command() -> bool:
    if sys.argv[:1] == ["-m"]:  # Python is still looking for the module that it was told to run
        return sys.orig_argv[-len(sys.argv)].removeprefix("-m") == "fem_meanres"
    return any(program.rpartition(os.sep)[2] == "fem-meanres" for program in sys.argv[:1])


IS_COMMAND = _is_command()


def _launcher_rank() -> int | None:
    return next((int(os.environ[key]) for key in _RANK_VARIABLES if key in os.environ), None)


def rank() -> int:
    """Return this process's rank in the job, without starting MPI for it."""
    if mpi := sys.modules.get("mpi4py.MPI"):
        return int(mpi.COMM_WORLD.rank)
    return _launcher_rank() or 0


def silence_errors() -> None:
    """Discard whatever Python or a library still writes to the standard error."""
    os.dup2(os.open(os.devnull, os.O_WRONLY), 2)


class _Interrupts:
    """Ends the command with one line and status 130, whenever Ctrl-C comes.

    An exception inside the import of a compiled library can crash it, so until the libraries are
    `loaded` a lone process simply leaves. Ranks wait for that moment, since some may be inside
    MPI's start, and then end the job together.
    """

    def __init__(self) -> None:
        self._came = self._is_loaded = False
        self._end_job: Callable[[int, str], None] | None = None

    def listen(self) -> None:
        if signal.getsignal(signal.SIGINT) != signal.SIG_IGN:  # as in a script's background job
            signal.signal(signal.SIGINT, self._answer)

    def loaded(self, end_job: Callable[[int, str], None] | None) -> None:
        """Note that the libraries are loaded, with the way to end a job of several ranks."""
        self._is_loaded, self._end_job = True, end_job
        if self._came:
            self._answer()

    def finish(self) -> bool:
        """Return whether the command was interrupted. From now on there is nothing to interrupt."""
        if IS_COMMAND:
            signal.signal(signal.SIGINT, signal.SIG_IGN)
        return self._came

    def _answer(self, *_: object) -> None:
        self._came = True
        if not self._is_loaded and _launcher_rank() is not None:
            return
        signal.signal(signal.SIGINT, signal.SIG_IGN)
        status, message = verdict(KeyboardInterrupt())
        if self._end_job is not None:
            self._end_job(status, message)
        os.write(2, f"{message}\n".encode())
        if not self._is_loaded:
            os._exit(INTERRUPTED)
        silence_errors()
        signal.signal(signal.SIGALRM, lambda *_: os._exit(INTERRUPTED))
        signal.alarm(_UNWINDING)
        raise SystemExit(INTERRUPTED)


interrupts = _Interrupts()
