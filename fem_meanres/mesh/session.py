"""Run gmsh in a process of its own.

gmsh keeps global state, can crash on a damaged file and cannot be interrupted. In a child
process it disturbs neither the computation nor a gmsh model that the caller has open.
"""

import errno
import json
import os
import re
import subprocess
import sys
import time
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import psutil

from fem_meanres.errors import InputError
from fem_meanres.mesh.data import Indices, Points

MAX_CELLS = 1_000_000
MAX_MEMORY = 2 * 10**9
MAX_SECONDS = 600

# With these, a gmsh that is linked to MPI would try to join the caller's job.
_LAUNCHER_VARIABLES = ("PMI_", "PMIX_", "OMPI_", "HYDRA_", "HYDI_")


@dataclass(frozen=True)
class Block:
    """The elements of one type on one curve or surface, as node tags in gmsh's order.

    `places` says where each column of `nodes` lies in a cell, as the module `nodes` counts.
    """

    dimension: int
    shape: str
    order: int
    places: list[list[int]]
    groups: list[int]
    nodes: Indices


@dataclass(frozen=True)
class RawMesh:
    """What gmsh holds: tagged nodes in space, elements, and (dimension, number, name) groups.

    `imported` lists the surfaces that came as a finished mesh, `unmeshed` those with no cells, and
    `unstructured` those that were to be transfinite and could not be.
    """

    tags: Indices
    points: Points
    blocks: list[Block]
    groups: list[tuple[int, int, str]]
    imported: list[int]
    unmeshed: list[int]
    unstructured: list[int]


def run_gmsh(paths: Sequence[Path], scratch: Path, constants: Mapping[str, float]) -> RawMesh:
    """Read one .msh file, or run .geo scripts in turn and mesh the geometry."""
    request = {"paths": list(map(str, paths)), "constants": {**constants}, "limit": MAX_CELLS}
    reply = _exchange(request, scratch)
    if "excess" in reply:
        raise too_large(reply["excess"])
    if "refusal" in reply:
        raise InputError(f"{reply['refusal']}.")
    if "error" in reply:
        saved = paths[0].suffix == ".msh"
        fix = "It is damaged: save it again" if saved else "Correct the geometry"
        error = re.sub(rf"{re.escape(str(scratch))}/(\d+/)?", "", reply["error"]).rstrip(".")
        raise InputError(f"gmsh reports: {error}. {fix}.")
    with np.load(scratch / "arrays.npz") as arrays:
        blocks = enumerate(reply["blocks"])
        reply["blocks"] = [Block(**block, nodes=arrays[f"block {i}"]) for i, block in blocks]
        return RawMesh(arrays["tags"], arrays["points"], **reply)


def too_large(cells: float) -> InputError:
    """The error for a mesh with more than `MAX_CELLS` cells."""
    return InputError(
        f"it would have some {cells:.2g} cells or more, and the limit is {MAX_CELLS:,}. "
        "Use larger cells."
    )


def _exchange(request: dict[str, Any], scratch: Path) -> dict[str, Any]:
    reply, log = scratch / "reply.json", scratch / "log.txt"
    reply.unlink(missing_ok=True)
    (scratch / "request.json").write_text(json.dumps(request))
    environment = {k: v for k, v in os.environ.items() if not k.startswith(_LAUNCHER_VARIABLES)}
    environment["PYTHONPATH"] = os.pathsep.join(str(Path(entry).absolute()) for entry in sys.path)
    with log.open("wb") as output:
        process = subprocess.Popen(
            [sys.executable, "-P", Path(__file__).with_name("_gmsh_script.py")],
            cwd=scratch,
            env=environment,
            stdin=subprocess.DEVNULL,
            stdout=output,
            stderr=output,
        )
    try:
        _watch(process)
    finally:
        process.kill()
        process.wait()
    if process.returncode == os.EX_IOERR:
        raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))
    if reply.exists():
        return json.loads(reply.read_bytes())

    text = log.read_text(errors="replace")
    if "Traceback" in text:
        raise RuntimeError(
            f"gmsh could not run: {text.splitlines()[-1]}. "
            "docs/install.md lists the system libraries that it needs."
        )
    if process.returncode:
        return {"error": "a crash"}
    return {"refusal": "it ends gmsh before the mesh can be read. Remove its Exit command"}


def _watch(process: subprocess.Popen[bytes]) -> None:
    """Wait for gmsh, unless it outgrows any mesh that could be used."""
    deadline = time.monotonic() + MAX_SECONDS
    while process.poll() is None:
        memory = 0
        with suppress(psutil.Error):
            memory = psutil.Process(process.pid).memory_info().rss
        if memory > MAX_MEMORY or time.monotonic() > deadline:
            raise InputError(
                f"gmsh needs more than {MAX_MEMORY / 1e9:g} GB or {MAX_SECONDS:g} s for it. "
                f"Check the file and its cell sizes: the limit is {MAX_CELLS:,} cells."
            )
        time.sleep(0.02)
