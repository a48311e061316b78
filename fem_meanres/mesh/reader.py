"""Read a mesh: a built-in geometry, or the user's .geo or .msh file."""

import math
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from tempfile import TemporaryDirectory, gettempdir

from fem_meanres.built_in import MESHES
from fem_meanres.disk import is_full
from fem_meanres.errors import InputError
from fem_meanres.mesh import staging
from fem_meanres.mesh.convert import convert
from fem_meanres.mesh.data import MeshData
from fem_meanres.mesh.partitions import with_whole_groups
from fem_meanres.mesh.session import MAX_CELLS, RawMesh, run_gmsh, too_large

# Below this size, a mesh at size 1 first shows whether the cell count will be within the limit.
_TRIAL_BELOW = 0.2


def read_mesh(
    source: str | Path, parameters: Mapping[str, float] = {}, *, axisymmetric: bool
) -> MeshData:
    """Read and check a plane mesh, on the calling process alone.

    Args:
        source: One of `MESHES`, or the path of a .msh or .geo file. A .geo file is a program
            that can run any command, so read only those you trust.
        parameters: Values for a .geo file's DefineConstant numbers. Every .geo file takes
            `size`, a factor on all its cell sizes.
        axisymmetric: Whether x and y stand for the axial and radial coordinates.

    Raises:
        InputError: If the file, the parameters or the mesh cannot be used.
        OSError: If the folder for temporary files has no room for gmsh's.
    """
    built_in = isinstance(source, str) and source in MESHES
    path = built_in_path(str(source)) if built_in else Path(source).absolute()
    try:
        _check_file(path)
        load = _mesh_geo if path.suffix.lower() == ".geo" else _read_msh
        with TemporaryDirectory(prefix="fem-meanres-") as scratch:
            raw, warnings = load(path, parameters, Path(scratch))
        data = convert(with_whole_groups(raw), axisymmetric)
    except InputError as error:
        raise InputError(f'Cannot use the mesh "{source}": {error}') from None
    except OSError as error:
        if not is_full(error):
            raise
        raise OSError(
            f"{error.strerror}: there is no room in {gettempdir()} for the scratch files of "
            f"the mesh {path.name}. Free some space, or set TMPDIR to a folder on another disk."
        ) from None
    warnings += data.warnings
    return replace(data, warnings=tuple(f"The mesh {path.name}: {text}" for text in warnings))


def built_in_path(name: str) -> Path:
    """The .geo file of a built-in mesh, in an installed package or in a checkout."""
    package = Path(__file__).resolve().parents[1]
    installed = package / "meshes" / f"{name}.geo"
    return installed if installed.exists() else package.parent / "meshes" / f"{name}.geo"


def _check_file(path: Path) -> None:
    if path.suffix.lower() not in (".geo", ".msh"):
        raise InputError(
            "it is neither a gmsh file, ending in .msh or .geo, nor one of the built-in meshes: "
            f"{', '.join(MESHES)}. gmsh can convert many other formats to .msh."
        )
    try:
        if not path.is_file():
            raise InputError(f"there is no file {path}. Check the path.")
        path.open("rb").close()
    except OSError as error:
        raise InputError(f"{error.strerror}. Check the path and its permissions.") from None
    if path.stat().st_size > staging.MAX_BYTES:
        raise InputError(
            f"the file is over the limit of {staging.MAX_BYTES // 10**6} MB. Use a coarser mesh."
        )


def _read_msh(
    path: Path, parameters: Mapping[str, float], scratch: Path
) -> tuple[RawMesh, list[str]]:
    if given := [name for name, value in parameters.items() if (name, value) != ("size", 1)]:
        raise InputError(
            f"a .msh file is already meshed, so {', '.join(given)} cannot be set. "
            "Leave the parameters out, or give the .geo file."
        )
    return run_gmsh([staging.stage_msh(path, scratch)], scratch, {}), []


def _mesh_geo(
    path: Path, parameters: Mapping[str, float], scratch: Path
) -> tuple[RawMesh, list[str]]:
    defined = staging.defined_constants(path)
    known = dict.fromkeys(["size", *defined])
    for name, value in parameters.items():
        if name not in known:
            raise InputError(
                f'it has no parameter "{name}". It has: {", ".join(known)}. '
                f"A .geo file declares one as DefineConstant[{name} = {value:g}];"
            )
        if not math.isfinite(value):
            raise InputError(f"the parameter {name} is {value}. Give a finite number.")
    values = {name: float(value) for name, value in parameters.items()}
    if values.get("size", 1) <= 0:
        raise InputError(f"size is {values['size']:g}. Give a positive factor on the cell sizes.")
    own_size = "size" in defined

    def mesh(constants: dict[str, float]) -> RawMesh:
        factor = 1 if own_size else constants.pop("size", 1)
        try:
            return run_gmsh(staging.stage_geo(path, scratch, factor), scratch, constants)
        except InputError as error:
            if factor != 1 and ", line " in str(error):
                mesh(constants)  # resizing can add lines, so quote those of the file as it is
            raise

    if (size := values.get("size", 1)) < _TRIAL_BELOW:
        trial = mesh(values | {"size": 1})
        cells = sum(len(block.nodes) for block in trial.blocks if block.dimension == 2)
        if cells > MAX_CELLS * size**2:
            raise too_large(cells / size / size)
    raw, factor = mesh(values), 1 if own_size else size

    warnings = staging.geo_warnings(path, factor)
    if raw.imported and factor != 1:
        warnings.append(
            f"size does not refine the surfaces {raw.imported}, which are merged as a finished "
            "mesh. Make that mesh finer, or add RefineMesh; to halve its cells."
        )
    if raw.unstructured:
        cause = "Give opposite sides the same number of cells."
        if factor != 1:
            cause += f" As size rounds each curve's, take 1/2 or 1/3, or {staging.OWN_SIZE}."
        warnings.append(
            f"the transfinite surfaces {raw.unstructured} got unstructured cells instead. {cause}"
        )
    if raw.unmeshed:
        warnings.append(
            f"the surfaces {raw.unmeshed} have no cells, and are left out. If the file has a Mesh "
            "command, move it to the end; if not, see gmsh's warnings on these surfaces."
        )
    return raw, warnings
