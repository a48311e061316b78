"""The memory left under the limits of this process's control groups, as a batch job has."""

import math
import re
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path, PurePosixPath


@dataclass(frozen=True)
class _Version:
    """What one version of the kernel's interface calls things."""

    limits: tuple[str, ...]
    usage: str
    reclaimable: tuple[str, ...]
    """The entries of memory.stat that the kernel frees before it kills: mostly cached files."""


_VERSIONS = {
    "cgroup": _Version(
        ("memory.limit_in_bytes",),
        "memory.usage_in_bytes",
        ("total_active_file", "total_inactive_file"),
    ),
    "cgroup2": _Version(
        ("memory.max", "memory.high"),  # above the second, a process is all but stopped
        "memory.current",
        ("active_file", "inactive_file", "slab_reclaimable"),
    ),
}
_USUAL_MOUNTS = [("cgroup2", "/", "/sys/fs/cgroup"), ("cgroup", "/", "/sys/fs/cgroup/memory")]


def headroom(root: Path = Path("/")) -> float:
    """Return the bytes left in the tightest of our groups and their ancestors, or infinity."""
    return min((_left(group, version) for group, version in _groups(root)), default=math.inf)


def _left(group: Path, version: _Version) -> float:
    lines = (line.partition(" ") for line in _text(group / "memory.stat").splitlines())
    statistics = {key: int(value) for key, _, value in lines if value.isdigit()}
    limits = [int(text) for name in version.limits if (text := _text(group / name)).isdigit()]
    inherited = statistics.get("hierarchical_memory_limit", math.inf)  # also from unseen ancestors
    used = int(text) if (text := _text(group / version.usage)).isdigit() else 0
    reclaimable = sum(statistics.get(key, 0) for key in version.reclaimable)
    return max(min([inherited, *limits]) - max(used - reclaimable, 0), 0)


def _groups(root: Path) -> Iterator[tuple[Path, _Version]]:
    """Yield the folder of each of our groups, and of its ancestors as far as they are mounted."""
    ours = {}
    for line in _text(root / "proc/self/cgroup").splitlines():
        match line.split(":", 2):
            case ["0", "", path]:
                ours["cgroup2"] = PurePosixPath(path)
            case [_, controllers, path] if "memory" in controllers.split(","):
                ours["cgroup"] = PurePosixPath(path)
    for kind, top, mount_point in list(_mounts(root)) or _USUAL_MOUNTS:
        group = ours.get(kind, PurePosixPath(top))
        # A container sees only a subtree, whose top is its own group.
        below = group.relative_to(top) if group.is_relative_to(top) else PurePosixPath()
        for ancestor in (below, *below.parents):
            yield root / mount_point.lstrip("/") / ancestor, _VERSIONS[kind]


def _mounts(root: Path) -> Iterator[tuple[str, str, str]]:
    """Yield the kind, the top group and the mount point of each hierarchy that may limit memory."""
    for line in _text(root / "proc/self/mountinfo").splitlines():
        mount, _, system = line.partition(" - ")
        match mount.split(), system.split():
            case [_, _, _, top, mount_point, *_], [kind, *_, options]:
                if kind == "cgroup2" or (kind == "cgroup" and "memory" in options.split(",")):
                    yield kind, _unescaped(top), _unescaped(mount_point)


def _unescaped(path: str) -> str:
    return re.sub(r"\\([0-7]{3})", lambda octal: chr(int(octal[1], 8)), path)


def _text(path: Path) -> str:
    try:
        return path.read_text(errors="surrogateescape").strip()
    except OSError:
        return ""
