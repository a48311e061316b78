"""Prepare .geo and .msh files, however they were saved, for gmsh to read."""

import re
from pathlib import Path

from fem_meanres.errors import InputError
from fem_meanres.mesh.resize import Resizer
from fem_meanres.mesh.script import Script, Span
from fem_meanres.text import read_text

MAX_BYTES = 500 * 10**6

_VERSIONS = (2.0, 2.1, 2.2, 4.1)
OWN_SIZE = "declare DefineConstant[size = 1]; in the .geo file, and apply it there"


def stage_msh(path: Path, scratch: Path) -> Path:
    """Check that a .msh file is a whole mesh, and copy it to `scratch` in a clean form.

    gmsh runs as a script any file that does not start like a mesh, and any .opt file beside it.
    """
    content = path.read_bytes()
    if not re.match(rb"\$MeshFormat\s+\S+[ \t]+1\s", content):
        text = re.sub(r"[ \t]+$", "", read_text(path, MAX_BYTES), flags=re.MULTILINE)
        text = re.sub(r"\A\s*\$Comments\n.*?\$EndComments\n", "", text, flags=re.DOTALL)
        content = text.strip().encode() + b"\n"
    header = re.match(rb"\$MeshFormat\s+(\d+\.?\d*(?:[eE][-+]?\d+)?)(?=\s)", content)
    if not header:
        raise InputError(
            "it is not a gmsh mesh, which starts with $MeshFormat and a version. Save it from gmsh "
            "as version 4.1 or 2.2; if it is a geometry script, give it the suffix .geo."
        )
    version = round(float(header[1]), 5)  # a converter may print it from single precision
    if version not in _VERSIONS:
        raise InputError(f"it has MSH version {version:g}. Save it as version 4.1 or 2.2.")
    if b"$EndElements" not in content:
        raise InputError("it is truncated: $EndElements is missing. Copy it or save it again.")
    staged = scratch / "mesh.msh"
    staged.write_bytes(f"$MeshFormat\n{version:g}".encode() + content[header.end() :])
    return staged


def stage_geo(path: Path, scratch: Path, factor: float) -> list[Path]:
    """The scripts for gmsh to run in turn, to get the geometry with its cell sizes multiplied.

    The first is the file itself if gmsh can read it as it is, or else a clean copy in `scratch`.
    """
    scripts, afterwards = _scripts(path), []
    if factor != 1:
        resizer = Resizer(scripts, factor)
        for script in scripts:
            resizer.rewrite(script)
        afterwards.append(scratch / "size.geo")
        afterwards[0].write_text(resizer.before_meshing() + "\n")
    if all(script.path.read_bytes() == script.edited().encode() for script in scripts):
        return [path, *afterwards]

    copies = {s.path.resolve(): scratch / str(i) / s.path.name for i, s in enumerate(scripts)}
    for script, copy in zip(scripts, copies.values(), strict=True):
        _keep_file_names(script, copies)
        copy.parent.mkdir(exist_ok=True)
        copy.write_bytes(script.edited().encode())
    return [copies[path.resolve()], *afterwards]


def defined_constants(path: Path) -> list[str]:
    """The names that a .geo file, and the files it includes, set with DefineConstant."""
    names = []
    for script in _scripts(path):
        for match in script.find(r"\bDefineConstant\s*[\[(]([^;]*);"):
            names += re.findall(r"(?:^|,)\s*(\w+)\s*=(?!=)", match[1])
    return list(dict.fromkeys(names))


def geo_warnings(path: Path, factor: float) -> list[str]:
    """Name the files that belong to a geometry, and are not read or not resized."""
    warnings = []
    options = path.with_name(f"{path.name}.opt")
    scripts = _scripts(path)
    included = options.resolve() in [script.path.resolve() for script in scripts]
    if options.is_file() and not included and _script(options).find(r"\bMesh\."):
        warnings.append(
            f"the mesh options in {options.name}, which gmsh would read with it, are not used. "
            f'To use them, end the .geo file with Include "{options.name}";'
        )
    for script in scripts if factor != 1 else []:
        for command, span in _file_names(script):
            name = script.source(span)
            is_script = command == "Include" or ".geo" in name.lower()
            if is_script and not _literal_path(script, span):
                warnings.append(
                    f"size does not refine the transfinite curves and the layers in {name}, as "
                    f"that name is computed. Write the name in quotes, or {OWN_SIZE}."
                )
    return warnings


def _scripts(path: Path) -> list[Script]:
    """A .geo file, and after it the scripts that it includes by name."""
    scripts = [_script(path)]
    for script in scripts:
        for command, span in _file_names(script):
            file = _literal_path(script, span)
            if not file or not file.is_file():
                continue
            is_script = command == "Include" or file.suffix.lower() == ".geo"
            if is_script and file.resolve() not in [known.path.resolve() for known in scripts]:
                scripts.append(_script(file))
    return scripts


def _script(path: Path) -> Script:
    """gmsh can skip a last line that has no line end, so it gets one."""
    text = read_text(path, MAX_BYTES).replace("\N{NO-BREAK SPACE}", " ")
    return Script(path, text.removesuffix("\n") + "\n")


def _file_names(script: Script) -> list[tuple[str, Span]]:
    """Each command that reads a file, and where the expression for the file's name is."""
    names = [(m[1], m.span(2)) for m in script.find(r"\b(Include|Merge)\b([^;]+);")]
    shapes = script.find(r"\b(ShapeFromFile)\s*[(\[]")
    return names + [(match[1], script.arguments(match.end())[0]) for match in shapes]


def _literal_path(script: Script, span: Span) -> Path | None:
    literal = re.fullmatch(r"""["']([^"]+)["']""", script.source(span))
    return script.path.parent / literal[1] if literal else None


def _keep_file_names(script: Script, copies: dict[Path, Path]) -> None:
    """Make a script that moves still find the files that it names, or else their copies."""
    folder, own_folder = f'"{script.path.parent}/"', r"\bCurrentDir(?:ectory)?\b"
    for _, span in _file_names(script):
        if file := _literal_path(script, span):
            script.replace(span, f'"{copies.get(file.resolve(), file)}"')
        else:
            name = re.sub(own_folder, lambda _: folder, script.source(span))
            relative = f'StrCmp(StrSub({name}, 0, 1), "/") != 0'
            script.replace(span, f"StrChoice({relative}, StrCat({folder}, {name}), {name})")
    for match in script.find(own_folder):
        script.replace(match.span(), folder)
