"""Paths as users type them, and disks that are full."""

import errno
import os
import tempfile
from pathlib import Path

_NO_ROOM = (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)
_TRIAL_BYTES = 16 * 2**20  # more than the scratch files of a large form or mesh


def expanded(path: str | Path) -> Path:
    """Return a path with its leading ~ or ~user expanded, as a shell does."""
    return Path(os.path.expanduser(path))  # noqa: PTH111 - Path's method raises on "~no-user"


def is_full(error: BaseException) -> bool:
    """Return whether an exception says that a disk or a quota is used up."""
    return isinstance(error, OSError) and error.errno in _NO_ROOM


def require_room(folder: str | Path) -> None:
    """Raise the system's error if a folder is full. It explains why another program failed."""
    try:
        with tempfile.TemporaryFile(dir=folder) as trial:
            trial.write(os.urandom(_TRIAL_BYTES))  # zeros may take no space
    except OSError as error:
        if is_full(error):
            raise OSError(error.errno, error.strerror, str(folder)) from None
