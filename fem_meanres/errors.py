"""The exceptions the package raises on purpose, and what the command makes of any exception."""

import traceback

FAILED, BAD_INPUT, INTERRUPTED = 1, 2, 130


class InputError(ValueError):
    """Something the user gave is wrong. The message names the cause and the fix."""


class ConvergenceError(RuntimeError):
    """A solver did not reach its tolerance, so it has no result to return."""


def verdict(error: BaseException) -> tuple[int, str]:
    """Return the exit status for an exception, and what to tell the user."""
    match error:
        case InputError():
            return BAD_INPUT, f"fem-meanres: error: {error}"
        case ConvergenceError():
            return FAILED, f"fem-meanres: error: {error}"
        case OSError() | MemoryError():
            cause = str(error).rstrip(".") or "Out of memory"
            return FAILED, f"fem-meanres: error: {cause}. Finished work is kept for the next run."
        case KeyboardInterrupt():
            return INTERRUPTED, "fem-meanres: interrupted. The same command resumes the run."
    return FAILED, "".join(traceback.format_exception(error))
