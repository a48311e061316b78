"""Undo the groups that gmsh makes for the partitions of a mesh."""

import re
from dataclasses import replace

from fem_meanres.mesh.session import RawMesh

_PART_OF_GROUP = re.compile(r"_part\{([\d,]+)\}_physical\{(\d+)\}_dim\{\d\}")


def with_whole_groups(raw: RawMesh) -> RawMesh:
    """Join the parts, named like _part{2}_physical{7}_dim{1}, into which gmsh may cut a group.

    A part in several partitions is the cut between them, and belongs to no group.
    """
    wholes: dict[tuple[int, int], list[int]] = {}
    for dimension, number, name in raw.groups:
        if part := _PART_OF_GROUP.fullmatch(name):
            whole = int(part[2])
            wholes[dimension, number] = [whole] if whole and "," not in part[1] else []

    names = {(dimension, n): "" for (dimension, _), numbers in wholes.items() for n in numbers}
    names |= {(d, number): name for d, number, name in raw.groups if (d, number) not in wholes}
    blocks = [
        replace(b, groups=[n for own in b.groups for n in wholes.get((b.dimension, own), [own])])
        for b in raw.blocks
    ]
    return replace(raw, blocks=blocks, groups=[(*key, name) for key, name in names.items()])
