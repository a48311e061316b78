"""Another solver's flow fields, as files that VTK reads: over a period, or one mean field."""

import hashlib

import numpy as np

from fem_meanres.casefile.schema import Case
from fem_meanres.errors import InputError
from fem_meanres.io.snapshots.index import Snapshot, find_snapshots, with_pieces
from fem_meanres.io.snapshots.times import last_period, may_be_steps


def snapshot_files(case: Case) -> tuple[list[Snapshot], str]:
    """Return the snapshots of `base_flow.files` in order, and a digest of their times and data."""
    if (pattern := case.base_flow.files) is None:
        return [], ""
    try:
        snapshots = find_snapshots(pattern)
        _check_enough(case, snapshots)
        return snapshots, _fingerprint(snapshots)
    except InputError as error:
        raise InputError(f"base_flow.files: {error}") from None
    except OSError as error:
        raise InputError(
            f"base_flow.files: {error.filename} cannot be read: {error.strerror}. Check the path."
        ) from None


def _check_enough(case: Case, snapshots: list[Snapshot]) -> None:
    """Raise unless the snapshots can give the base flow that the case's analyses need."""
    pattern, harmonics, count = case.base_flow.files, case.base_flow.harmonics, len(snapshots)
    if count == 1:
        if unsteady := case.analysis.periodic_kinds:
            raise InputError(
                f"{pattern} holds one instant, which is taken as a mean flow, and analysis.kinds "
                f'has {unsteady}, which need a period. Set analysis.kinds = ["mean-flow"], or '
                "give the snapshots of a period, each with its own time."
            )
        return
    if case.inflow.omega is None:
        raise InputError(
            f"{pattern} holds {count} snapshots, which need the flow's frequency. Set "
            "inflow.omega to 2π over the period, or name the one file of a steady or mean flow."
        )
    if count < 2 * harmonics + 1:
        raise InputError(
            f"{pattern} matches {count} instants, too few snapshots for base_flow.harmonics = "
            f"{harmonics}, which needs {2 * harmonics + 1} in a period. Give more, or lower it."
        )
    times = np.array([snapshot.time for snapshot in snapshots])
    if snapshots[0].time is not None and not may_be_steps(times):
        last_period(times, case.inflow.omega, harmonics)


def _fingerprint(snapshots: list[Snapshot]) -> str:
    contents = hashlib.sha256()
    for snapshot in snapshots:
        contents.update(f"t = {snapshot.time}".encode())
        for path in (piece for file in snapshot.files for piece in with_pieces(file)):
            with path.open("rb") as file:
                contents.update(hashlib.file_digest(file, "sha256").digest())
    return contents.hexdigest()
