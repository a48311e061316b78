"""Tell the files that runs wrote in a folder from the user's own.

A hidden file lists each published file's checksum and path. A line is on disk before its file is,
so the list is complete after a kill at any moment. A file that has since been edited or replaced
no longer matches its line, and is the user's: it takes another name if a run needs this one.
"""

import hashlib
import os
from itertools import count
from pathlib import Path

from fem_meanres.errors import InputError
from fem_meanres.log import logger
from fem_meanres.results.atomic import write_bytes
from fem_meanres.results.summaries import is_ours, stored_summary
from fem_meanres.results.unlisted import presumed, recognised

LEDGER = ".fem-meanres-files"
_POINT = "point"  # stands for the checksum of a sweep's point, which has a ledger of its own
_UNKNOWN = "unknown"  # and for that of a result which may have been edited before it was listed


class Ledger:
    """What runs have written in one results folder."""

    def __init__(self, folder: Path) -> None:
        self.folder, self._path = folder, folder / LEDGER
        if self._path.exists():
            lines = self._path.read_text(encoding="utf-8", errors="replace").splitlines()
        else:
            files, points = recognised(folder)
            lines = [_line(_checksum(folder / name), name) for name in files]
            lines += [_line(_UNKNOWN, name) for name in presumed(folder) if name not in files]
            lines += [_line(_POINT, name) for name in points]
        self._lines = set(filter(None, lines))

    @property
    def is_new(self) -> bool:
        """Whether no run has published here."""
        return not self._lines

    def wrote(self, name: str) -> bool:
        """Return whether a file is there, and as a run left it."""
        path = self.folder / name
        if path.is_symlink() or not path.is_file():
            return False
        if _line(_checksum(path), name) in self._lines:
            return True
        if name not in self._names():
            return False
        if name == "summary.json":  # damaged or not, unless it is plainly something else
            summary = stored_summary(self.folder)
            return not summary or is_ours(summary)
        return path.stat().st_size == 0  # as a crash of the machine may leave it

    def may_write(self, name: str) -> bool:
        """Return whether a name is free, or is that of a result, edited or not."""
        path = self.folder / name
        if not os.path.lexists(path) or self.wrote(name):
            return True
        return name in self._names() and name != "summary.json" and not path.is_dir()

    def files(self) -> list[str]:
        """Return the files that are there as runs left them, the summary last."""
        names = sorted(self._names(), key=lambda name: (name == "summary.json", name))
        return [name for name in names if self.wrote(name)]

    def points(self) -> list[str]:
        """Return the folders in which sweeps have run their points."""
        return sorted(n for n in self._names(points=True) if (self.folder / n).is_dir())

    def add_point(self, name: str) -> None:
        self._add(_line(_POINT, name))

    def write(self, name: str, contents: bytes) -> None:
        """Publish a file, without ever overwriting one of the user's."""
        path = self.folder / name
        if not self.may_write(name):
            raise in_the_way(self.folder, [name])
        if os.path.lexists(path) and not self.wrote(name):
            _keep_edited(path)
        self._add(_line(hashlib.sha256(contents).hexdigest(), name))
        write_bytes(path, contents)

    def save(self) -> None:
        """Begin the ledger of a folder that has none, with the files that were recognised."""
        if not self._path.exists():
            write_bytes(self._path, "\n".join(sorted(self._lines)).encode())

    def _add(self, line: str) -> None:
        is_listed = line in self._lines
        self._lines.add(line)
        if not self._path.exists():
            self.save()
        elif not is_listed:
            with self._path.open("ab") as file:
                file.write(f"\n{line}".encode())  # the line before may have been cut short
                file.flush()
                os.fsync(file)

    def _names(self, points: bool = False) -> set[str]:
        entries = (line.partition("  ") for line in self._lines)
        names = {name for mark, _, name in entries if name and (mark == _POINT) == points}
        return {name for name in names if not name.startswith("/") and ".." not in name}


def in_the_way(folder: Path, names: list[str]) -> InputError:
    """The error for the user's own files where a run would write."""
    listed = ", ".join(names[:5]) + (f" and {len(names) - 5} more" if names[5:] else "")
    return InputError(
        f"Cannot write results to {folder}: it holds {listed}, which no run wrote, where this "
        "run would write. Move that away, or choose another folder."
    )


def _keep_edited(path: Path) -> None:
    names = (path.with_stem(f"{path.stem}.edited-{n}") for n in count(1))
    kept = path.rename(next(name for name in names if not os.path.lexists(name)))
    logger.warning(f"{path} may have been edited, so it is kept as {kept.name}.")


def _line(mark: str, name: str) -> str:
    return f"{mark}  {name}"


def _checksum(path: Path) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()
