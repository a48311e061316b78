"""The files in a result's `data` folder: one finished piece of work each."""

import hashlib
import json
import tokenize
import zipfile
import zlib
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
from mpi4py import MPI
from numpy.typing import NDArray

from fem_meanres.errors import InputError
from fem_meanres.log import logger
from fem_meanres.parallel import on_root
from fem_meanres.registry import plugin_sources
from fem_meanres.results.atomic import link, replacing
from fem_meanres.results.provenance import CODE

FORMAT_VERSION = 1
_DAMAGE = (  # what NumPy, zipfile and json raise on a damaged record
    OSError,
    ValueError,
    KeyError,
    EOFError,
    TypeError,
    AttributeError,
    RuntimeError,
    SyntaxError,
    tokenize.TokenError,
    zipfile.BadZipFile,
    zlib.error,
)


class DamagedFile(InputError):
    """A stored file cannot be read."""


@dataclass(frozen=True, eq=False)
class Record:
    """Facts that fit in JSON, and whole arrays in an order that no number of ranks affects."""

    facts: dict[str, Any]
    arrays: dict[str, NDArray] = field(default_factory=dict)

    def group(self, prefix: str) -> dict[str, NDArray]:
        return arrays_under(self.arrays, prefix)


def arrays_under(arrays: dict[str, NDArray], prefix: str) -> dict[str, NDArray]:
    """Return the arrays named `prefix/name`, by name."""
    start = f"{prefix}/"
    return {key.removeprefix(start): a for key, a in arrays.items() if key.startswith(start)}


def _contents(record: Record) -> list[str]:
    return [*record.facts, *(f"the array {name}" for name in record.arrays)]


def write_record(path: Path, record: Record) -> None:
    listed = {"format_version": FORMAT_VERSION, "contents": _contents(record)}
    header = json.dumps(listed | record.facts, allow_nan=False)
    with replacing(path) as temporary:
        np.savez(temporary, allow_pickle=False, facts=np.array(header), **record.arrays)


def read_record(path: Path) -> Record:
    try:
        with path.open("rb") as stream, np.load(stream, allow_pickle=False) as file:
            arrays = dict(file)
        facts = json.loads(str(arrays.pop("facts")))
        found, listed = facts.pop("format_version"), facts.pop("contents", [])
        if not isinstance(found, int):
            raise ValueError("it has no format")
        if missing := set(listed) - set(_contents(Record(facts, arrays))):
            raise ValueError(f"it lacks {min(missing)}")
    except _DAMAGE as error:
        raise DamagedFile(
            f"{path} is missing or damaged ({error}). Run the case again into the same folder, "
            "which recomputes only this file."
        ) from None
    check_version(path, found)
    return Record(facts, arrays)


def check_version(path: Path, found: object) -> None:
    if found != FORMAT_VERSION:
        raise InputError(
            f"{path} has format {found}, and this fem_meanres reads format {FORMAT_VERSION}. "
            "Upgrade the package."
        )


def digest(*parts: object) -> str:
    """Return a name for everything that a piece of work depends on, the code included."""
    text = json.dumps([CODE, plugin_sources(), *parts], sort_keys=True)
    return hashlib.sha256(text.encode()).hexdigest()[:16]


@dataclass(frozen=True)
class Store:
    """Records by name, for the ranks of `comm` together. With no folder, nothing is kept.

    `pool` is a second folder, through which several stores share their records.
    """

    comm: MPI.Comm
    folder: Path | None
    pool: Path | None = None

    def get(self, name: str) -> Record | None:
        return on_root(self.comm, lambda: self._read(f"{name}.npz"))

    def put(self, name: str, record: Record) -> Record:
        on_root(self.comm, lambda: self._write(f"{name}.npz", record))
        return record

    def _read(self, file: str) -> Record | None:
        if self.folder is None:
            return None
        record = _if_whole(self.folder / file)
        if record is None and self.pool and (record := _if_whole(self.pool / file)):
            link(self.pool / file, self.folder / file)
        return record

    def _write(self, file: str, record: Record) -> None:
        if self.folder is not None:
            write_record(self.folder / file, record)
            if self.pool is not None:
                link(self.folder / file, self.pool / file)


def _if_whole(path: Path) -> Record | None:
    try:
        return read_record(path) if path.exists() else None
    except DamagedFile:
        logger.warning(f"{path} is damaged, so it is set aside.")
        path.replace(path.with_suffix(".damaged"))
        return None
