"""Take charge of a results folder, touching only what runs have written there."""

import errno
import fcntl
import json
import os
import shutil
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from itertools import count
from pathlib import Path
from typing import IO

from mpi4py import MPI

from fem_meanres.disk import is_full
from fem_meanres.errors import InputError
from fem_meanres.log import logger
from fem_meanres.parallel import on_root
from fem_meanres.results.atomic import is_partial, link
from fem_meanres.results.ledger import LEDGER, Ledger, in_the_way
from fem_meanres.results.outputs import RECORD, Outputs
from fem_meanres.results.records import FORMAT_VERSION, check_version
from fem_meanres.results.summaries import stored_summary

_LOCK = "data/.lock"
_MOVING = "earlier/.moving"


def check_free(comm: MPI.Comm, folder: Path, outputs: Outputs) -> None:
    """Refuse a folder in which `outputs` would replace the user's files. Nothing is written."""
    on_root(comm, lambda: _check_free(folder, outputs))


@contextmanager
def claimed(comm: MPI.Comm, folder: Path, identity: str) -> Iterator[None]:
    """Lock a folder for one run, after moving the results of any other case to `earlier`."""

    def claim() -> None:
        ledger = Ledger(folder)  # before the lock's file makes the folder look like a run's
        held.enter_context(_lock(folder))
        ledger.save()
        _remove_partial_files(folder)
        _set_aside(Ledger(folder), identity)

    with ExitStack() as held:
        on_root(comm, claim)
        yield


def _check_free(folder: Path, outputs: Outputs) -> None:
    try:
        summary, ledger = stored_summary(folder), Ledger(folder)
        if isinstance(found := summary.get("format_version"), int):
            check_version(folder / "summary.json", max(found, FORMAT_VERSION))
        names = [path.name for path in _listing(folder)]
        taken = []
        for place in outputs.subfolders:
            inside = [path.name for path in _listing(folder / place) if path.name[0] != "."]
            names += [f"{place}/{name}" for name in inside]
            if inside and ledger.is_new:
                taken.append(f"{place}/")
        taken += [name for name in names if name in outputs and not ledger.may_write(name)]
        needed = ["data", *outputs.subfolders] + ["earlier"] * (not ledger.is_new)
        taken += [name for name in needed if name in names and not (folder / name).is_dir()]
    except OSError as error:
        raise _unwritable(folder, error) from None
    if taken:
        raise in_the_way(folder, sorted(taken))


def _listing(folder: Path) -> list[Path]:
    return sorted(folder.iterdir()) if folder.is_dir() else []


def _unwritable(folder: Path, error: OSError) -> InputError:
    return InputError(f"Cannot write results to {folder}: {error.strerror}. Choose another folder.")


def _lock(folder: Path) -> IO[str]:
    try:
        (folder / "data").mkdir(parents=True, exist_ok=True)
        lock = (folder / _LOCK).open("a")
    except OSError as error:
        raise (error if is_full(error) else _unwritable(folder, error)) from None
    with suppress(OSError):  # some cluster file systems have no locks
        try:
            fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            lock.close()
            raise InputError(
                f"Another run is writing to {folder}. Wait, or choose another folder."
            ) from None
    return lock


def _remove_partial_files(folder: Path) -> None:
    for place in (".", "data", "fields", "figures", f"{_MOVING}/data"):
        for path in filter(is_partial, _listing(folder / place)):
            path.unlink()


def _records(folder: Path) -> list[str]:
    return [
        f"data/{path.name}" for path in _listing(folder / "data") if RECORD.fullmatch(path.name)
    ]


def _set_aside(ledger: Ledger, identity: str) -> None:
    """Move other results to `earlier/NNN`. A move that was cut short is finished first."""
    folder = ledger.folder
    summary, moving = stored_summary(folder), folder / _MOVING
    if summary.get("identity") == identity and not moving.exists():
        return
    files, points = ledger.files(), [Ledger(folder / name) for name in ledger.points()]
    if not (files or moving.exists() or any(point.files() for point in points)):
        return
    moving.mkdir(parents=True, exist_ok=True)
    named = json.dumps(summary)
    for record in _records(folder) if files else ():
        if record in named or not summary:
            link(folder / record, moving / record)  # the new results may need it too
    for point in points:
        _move_point(point, moving / point.folder.relative_to(folder))
    _move(folder, files, moving)
    if points:
        _remove_if_empty(folder / "points")
    target = next(path for n in count(1) if not os.path.lexists(path := moving.parent / f"{n:03}"))
    moving.rename(target)
    logger.warning(f"{folder} held other results, which are now in {target}.")


def _move_point(ledger: Ledger, target: Path) -> None:
    """Move a sweep's point with its records, which the sweep's own `data` also holds."""
    folder = ledger.folder
    ledger.save()
    _remove_partial_files(folder)
    _move(folder, _records(folder) + ledger.files(), target)
    (folder / _LOCK).unlink(missing_ok=True)
    _remove_if_empty(folder / "data")
    if _listing(folder) == [folder / LEDGER]:
        (folder / LEDGER).unlink()
    _remove_if_empty(folder)


def _move(folder: Path, names: list[str], target: Path) -> None:
    for name in names:
        (target / name).parent.mkdir(parents=True, exist_ok=True)
        try:
            (folder / name).rename(target / name)
        except OSError as error:
            if error.errno != errno.EXDEV:
                raise
            shutil.move(folder / name, target / name)  # `fields` is a link to another disk, say
    for place in {name.partition("/")[0] for name in names if "/" in name}:
        _remove_if_empty(folder / place)


def _remove_if_empty(folder: Path) -> None:
    with suppress(OSError):
        folder.rmdir()
