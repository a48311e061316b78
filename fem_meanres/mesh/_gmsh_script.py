"""The script that `session` runs: read or mesh one file with gmsh, and save what it holds.

It works in a directory that holds `request.json`, and leaves `reply.json` and `arrays.npz`
there. It imports nothing from the package, so it starts quickly and without MPI.
"""

import json
import os
import re
import sys
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from typing import Any

import gmsh
import numpy as np


class Refusal(Exception):
    """gmsh read the file without complaint, but it cannot be used."""


def open_geometry(paths: list[str], constants: dict[str, float]) -> None:
    """Run .geo scripts with their constants set."""
    for name, value in constants.items():
        gmsh.parser.setNumber(name, [value])
    for path in paths:
        gmsh.parser.parse(path)
    for kernel in (gmsh.model.occ, gmsh.model.geo):
        kernel.synchronize()

    for name, value in constants.items():
        if list(gmsh.parser.getNumber(name)) != [value]:
            raise Refusal(f"it overwrites the parameter {name}. Remove that assignment")


def fewest_cells() -> float:
    """Estimate the cell count from the meshed curves alone, on the low side."""
    total = 0.0
    for surface in gmsh.model.getEntities(2):
        area, longest = 0.0, 0.0
        origin = gmsh.model.getBoundingBox(*surface)[:3]  # far from it, products lose their digits
        for _, curve in gmsh.model.getBoundary([surface], oriented=True):
            for kind in gmsh.model.mesh.getElementTypes(1, abs(curve)):
                nodes = gmsh.model.mesh.getNodesByElementType(kind, abs(curve), False)[1]
                width = gmsh.model.mesh.getElementProperties(kind)[3]
                start, end = nodes.reshape(-1, width, 3)[:, :2].transpose(1, 0, 2) - origin
                area += np.sign(curve) * np.cross(start, end)[:, 2].sum() / 2
                longest = max(longest, np.linalg.norm(end - start, axis=1).max())
        total += abs(area) / longest**2 if longest else 0
    return total


def log() -> list[str]:
    """gmsh's messages so far, unless one quotes something that is not text."""
    with suppress(UnicodeDecodeError):
        return gmsh.logger.get()
    return []


def count(dimension: int) -> int:
    """The number of elements of one dimension."""
    return sum(len(tags) for tags in gmsh.model.mesh.getElements(dimension)[1])


def open_mesh(path: str) -> dict[int, int]:
    """Read a .msh file. For version 2, return the group of each element, 0 if it has none.

    That version tags each element, but gmsh gives all the elements of a curve or surface the
    same groups. This is wrong for the files of converters that put every element on entity 0.
    """
    with Path(path).open("rb") as file:
        version = file.read(100).split()[1]
    group_of: dict[int, int] = {}
    gmsh.option.setNumber("Mesh.PartitionConvertMsh2", 0)  # which would renumber the entities
    if version.startswith(b"2"):
        gmsh.option.setNumber("Mesh.SwitchElementTags", 1)
        gmsh.merge(path)
        for dimension, number in gmsh.model.getEntities():
            for tags in gmsh.model.mesh.getElements(dimension, number)[1]:
                group_of |= dict.fromkeys(tags.tolist(), abs(number))
        gmsh.clear()
        gmsh.option.setNumber("Mesh.SwitchElementTags", 0)
    gmsh.merge(path)
    meshed = [key for key in own_entities(2) if len(gmsh.model.mesh.getElementTypes(*key))]
    partitions = {number for key in meshed for number in gmsh.model.getPartitions(*key)}
    if len(partitions) == 1 < gmsh.model.getNumberOfPartitions():
        raise Refusal(
            f"it holds one of the {gmsh.model.getNumberOfPartitions()} partitions of a mesh. "
            "Save them all in one file, with Mesh.PartitionSplitMeshFiles = 0"
        )
    return group_of


def own_entities(dimension: int) -> list[tuple[int, int]]:
    """The entities, less those that repeat the cells next to a partition as its ghosts."""
    entities = gmsh.model.getEntities(dimension)
    return [key for key in entities if not gmsh.model.getType(*key).startswith("Ghost")]


def group_names(path: str) -> list[tuple[int, int, str]]:
    """Each group's dimension, number and name. Of a .msh file, gmsh may list only those in use."""
    names = {key: gmsh.model.getPhysicalName(*key) for key in gmsh.model.getPhysicalGroups()}
    if path.endswith(".msh"):
        section = Path(path).read_bytes().partition(b"$EndPhysicalNames")
        for row in re.findall(rb'^([12]) (\d+) "(.*)"', section[0] if section[1] else b"", re.M):
            key = int(row[0]), int(row[1])
            names[key] = names.get(key) or row[2].decode()
    return [(*key, name) for key, name in names.items()]


def element_type(kind: int) -> dict[str, Any]:
    """The shape and order of a type of element, and its nodes' places on a lattice."""
    name, dimension, order, width, reference, _ = gmsh.model.mesh.getElementProperties(kind)
    shape, reference = name.split()[0].lower(), reference.reshape(width, dimension)
    if shape not in ("line", "triangle", "quadrilateral"):
        raise Refusal(f"it has cells of the type {name}. Mesh it with triangles or quadrilaterals")
    if shape != "triangle":
        reference = (reference + 1) / 2
    places = np.rint(order * reference).astype(int).tolist()
    return {"dimension": dimension, "shape": shape, "order": order, "places": places}


def elements(group_of: dict[int, int]) -> Iterator[tuple[dict[str, Any], np.ndarray]]:
    """Blocks of elements that share a type, an entity and their groups, with their nodes."""
    for dimension, entity in own_entities(1) + own_entities(2):
        # A group that holds the entity reversed has its number negated.
        groups = abs(gmsh.model.getPhysicalGroupsForEntity(dimension, entity)).tolist()
        for kind, tags, nodes in zip(*gmsh.model.mesh.getElements(dimension, entity), strict=True):
            block = element_type(kind)
            nodes = nodes.astype(np.int64).reshape(len(tags), -1)
            if not group_of:
                yield block | {"groups": groups}, nodes
                continue
            numbers = np.array([group_of[tag] for tag in tags.tolist()])
            for number in np.unique(numbers).tolist():
                yield block | {"groups": [number] if number else []}, nodes[numbers == number]


def odd_surfaces() -> dict[str, list[int]]:
    """The surfaces that were not meshed as the file or `size` would have it."""
    imported, unmeshed = [], []
    for _, surface in gmsh.model.getEntities(2):
        if len(gmsh.model.mesh.getElementTypes(2, surface)):
            if gmsh.model.getType(2, surface) == "Discrete surface":
                imported.append(surface)
        elif len(gmsh.model.getPhysicalGroupsForEntity(2, surface)):
            unmeshed.append(surface)
    if gmsh.model.getNumberOfPartitions():  # partitioning moves the cells to surfaces of its own
        unmeshed = []
    failures = re.findall(r"Warning.*Surface (\d+) .*transfinite", "\n".join(log()))
    unstructured = sorted(set(map(int, failures)))
    return {"imported": imported, "unmeshed": unmeshed, "unstructured": unstructured}


def serve(paths: list[str], constants: dict[str, float], limit: int) -> dict[str, Any]:
    """Answer the request, and save the arrays if there is a mesh."""
    geometry = paths[0].lower().endswith(".geo")
    group_of = {}
    if geometry:
        open_geometry(paths, constants)
    else:
        group_of = open_mesh(paths[0])
    if gmsh.model.getEntities(3):
        raise Refusal(
            "it is three-dimensional. Mesh one plane section, or the half plane r ≥ 0 of a body "
            "of revolution, in the x-y plane"
        )
    if geometry and not count(2):
        gmsh.model.mesh.generate(1)
        # Even a slender mesh of this size has ten cells for each edge on its curves.
        if (cells := max(fewest_cells(), 10 * count(1))) > limit:
            return {"excess": cells}
        gmsh.model.mesh.generate(2)
    if count(2) > limit:
        return {"excess": count(2)}

    blocks = list(elements(group_of))
    if geometry and gmsh.model.getPhysicalGroups(2) and not gmsh.option.getNumber("Mesh.SaveAll"):
        blocks = [(block, nodes) for block, nodes in blocks if block["groups"]]  # as gmsh saves
    tags, points, _ = gmsh.model.mesh.getNodes()
    points = points * gmsh.option.getNumber("Mesh.ScalingFactor")  # gmsh applies it as it saves
    arrays: dict[str, Any] = {f"block {index}": nodes for index, (_, nodes) in enumerate(blocks)}
    arrays |= {"tags": tags.astype(np.int64), "points": points.reshape(-1, 3)}
    np.savez("arrays.npz", **arrays)
    groups = group_names(paths[0])
    return {"groups": groups, "blocks": [block for block, _ in blocks], **odd_surfaces()}


def main() -> None:
    gmsh.initialize(readConfigFiles=False)
    gmsh.option.setNumber("General.Terminal", 0)
    gmsh.option.setNumber("General.NumThreads", 1)
    gmsh.logger.start()
    try:
        reply = serve(**json.loads(Path("request.json").read_bytes()))
    except Refusal as refusal:
        reply = {"refusal": str(refusal)}
    except OSError:
        raise
    except UnicodeDecodeError:
        reply = {"error": "a stray character, or a group name that is not UTF-8 text"}
    except Exception as error:
        reply = {"error": str(error) or "unreadable data"}
    if errors := [line for line in log() if line.startswith("Error")]:
        reply = {"error": errors[0].partition(":")[2].strip() or "unreadable data"}
    Path("reply.json").write_text(json.dumps(reply))


if __name__ == "__main__":
    try:
        main()
    except OSError:  # on a full disk, the exit status is the only way to say so
        sys.exit(os.EX_IOERR)
