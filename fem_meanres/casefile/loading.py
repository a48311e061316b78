"""Read a case from a TOML file, a built-in name or a mapping, and check it."""

import copy
import re
import tomllib
import typing
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from pydantic import BaseModel, ValidationError

from fem_meanres.built_in import MESHES, built_in_text, suggestion
from fem_meanres.casefile.analysis_keys import Analysis, analysis_model
from fem_meanres.casefile.schema import CASE_VERSION, Case
from fem_meanres.casefile.values import WAVE_KEYS, as_word
from fem_meanres.disk import expanded
from fem_meanres.errors import InputError
from fem_meanres.text import read_text

type CaseSource = str | Path | Mapping[str, Any] | Case

_NAMED_BY_USER = ("boundaries", "actuators", "sensors", "mesh.parameters")  # keep letter case
# A section takes one key of each pair, so giving one drops the other.
_ALTERNATIVES = {"analysis": ("omegas", "omega_ratios"), "boundaries": ("table", "velocity")}
_PATH_KEY = re.compile(r"mesh\.(file)|base[_-]flow\.(files)|boundaries\..+\.(table)")
_TYPOGRAPHY = str.maketrans("“”„‘’−\N{NO-BREAK SPACE}", '"""\'\'- ')
_BOOLEAN = re.compile(r"=\s*(true|false)\b", re.IGNORECASE)

# What a case on the built-in jet mesh has unless it says otherwise.
_JET = {
    "inflow": {"amplitude": 0.05, "omega": "6*pi/5", "condition": "characteristic"},
    "boundaries": {
        "inlet": {"type": "inlet", "velocity": "jet"},
        "axis": {"type": "axis"},
        "outflow": {"type": "outflow"},
        "far-field": {"type": "far-field"},
    },
    "sponge": {"region": "sponge"},
    "input": {"region": "region"},
    "output": {"region": "region"},
    "analysis": {"omega_ratios": [0.5]},
}


def read_case(source: CaseSource, settings: Mapping[str, Any] | None = None) -> Case:
    """Return the checked case, with `settings` such as {"flow.mach": 0.3} applied."""
    table, folder = _load(source)
    table = _with_absolute_paths(_normalised(table), folder)
    table = _merged(table, _with_absolute_paths(_as_one_table(settings or {}), Path.cwd()))
    if isinstance(table.get("version"), int) and table["version"] > CASE_VERSION:
        raise InputError(
            f"version: this case has format {table['version']}, and this fem_meanres reads up to "
            f"{CASE_VERSION}. Upgrade the package."
        )
    mesh = table.get("mesh", {})
    on_jet = isinstance(mesh, dict) and mesh.get("file", "jet") == "jet"
    table = _with_wavenumbers_swept(table)
    analysis_model()  # a fault in a plugin's keys is not to be told as one of the case
    case = checked(Case, _merged(_JET if on_jet else {"analysis": {}}, table))
    if case.sweep is not None:
        sweep_points(case)
    return case


def _with_wavenumbers_swept(table: dict[str, Any]) -> dict[str, Any]:
    """A list of wavenumbers stands for a sweep over them."""
    analysis = table.get("analysis")
    if not isinstance(analysis, dict):
        return table
    for key in WAVE_KEYS:
        if not isinstance(values := analysis.get(key), list | tuple | range):
            continue
        if not values or table.get("sweep") is not None:
            raise InputError(
                f"analysis.{key}: a list is a sweep, so it needs a value or more, and no [sweep] "
                "or other list of wavenumbers."
            )
        if any(isinstance(value, list | tuple) for value in values):
            raise InputError(f"analysis.{key}: give one list of numbers, with no lists in it.")
        analysis[key] = values[0]
        if len(values) > 1:
            table["sweep"] = {"key": f"analysis.{key}", "values": list(values)}
    return table


def sweep_points(case: Case) -> list[Case]:
    """Return the cases that a case's [sweep] stands for."""
    assert case.sweep is not None
    single = case.model_copy(update={"sweep": None})
    if case.sweep.key.strip().lower().split(".")[0] == "sweep":
        raise InputError("sweep.key: a sweep cannot vary itself. Name a key such as flow.reynolds.")
    try:
        return [read_case(single, {case.sweep.key: value}) for value in case.sweep.values]
    except InputError as error:
        raise InputError(f"sweep.key and sweep.values give a bad case: {error}") from None


def parse_setting(text: str) -> tuple[str, Any]:
    """Split `section.key=VALUE`. VALUE is TOML, but a word may have lost its quotes to a shell."""
    key, equals, value = (part.strip() for part in text.partition("="))
    if not (equals and value and all(key.split("."))):
        raise InputError(f"--set {text}: write section.key=VALUE, such as flow.reynolds=500.")
    try:
        return key, _toml(f"value = {value}")["value"]
    except (ValueError, RecursionError) as error:
        if value[0] in "[{\"'":
            raise InputError(
                f"{key}: {value} is not TOML ({error}). Put the whole setting in single quotes, "
                "as in --set 'analysis.kinds=[\"mean\"]'."
            ) from None
        return key, value


def checked[T: BaseModel](model: type[T], table: Mapping[str, Any], prefix: str = "") -> T:
    """Validate a table, or raise one InputError that names every bad key."""
    try:
        return model.model_validate(dict(table))
    except ValidationError as error:
        lines = [_explain(model, problem, prefix) for problem in error.errors()]
        raise InputError("\n".join(dict.fromkeys(lines))) from None


def _load(source: CaseSource) -> tuple[Mapping[str, Any], Path]:
    if isinstance(source, Case):
        return source.model_dump(), Path.cwd()
    if isinstance(source, Mapping):
        return source, Path.cwd()
    path = expanded(source)
    is_name = isinstance(source, str) and not path.suffix and path.name == source
    text = built_in_text(str(source)) if is_name and not path.is_file() else read_text(path)
    try:
        table = _toml(text)
    except (ValueError, RecursionError) as error:
        raise InputError(
            f"{source} is not valid TOML: {error}. Text needs quotes, numbers a decimal "
            "point, and a Windows path 'single quotes' or forward slashes."
        ) from None
    if not table:
        raise InputError(f"{source} is empty. `fem-meanres init jet-quick` prints a case to edit.")
    return table, path.absolute().parent


def _toml(text: str) -> dict[str, Any]:
    """Parse TOML, or failing that, TOML with a word processor's quotes and capitals."""
    try:
        return tomllib.loads(text)
    except tomllib.TOMLDecodeError:
        plain = text.translate(_TYPOGRAPHY)
        return tomllib.loads(_BOOLEAN.sub(lambda match: match[0].lower(), plain))


def _normalised(table: Mapping[str, Any], place: str = "") -> dict[str, Any]:
    """Copy a table with its keys in lower case and free of stray spaces."""
    result: dict[str, Any] = {}
    for typed, value in table.items():
        key = str(typed).strip()
        if place not in _NAMED_BY_USER:
            key = key.lower().replace("-", "_")
        inside = f"{place}.{key}".lstrip(".")
        if key in result:
            raise InputError(f"{inside} is given twice, in different spellings. Keep one.")
        value = value.tolist() if hasattr(value, "tolist") else value  # from NumPy
        result[key] = _normalised(value, inside) if isinstance(value, Mapping) else value
    return result


def _as_one_table(settings: Mapping[str, Any]) -> dict[str, Any]:
    """Nest dotted keys. Whatever their order, a key overrides a whole section that holds it."""
    table: dict[str, Any] = {}
    for key in sorted(settings, key=lambda key: key.count(".")):
        value = settings[key]
        for name in reversed(key.split(".")):
            value = {name: value}
        table = _merged(table, _normalised(value), displacing=False)
    return table


def _merged(
    base: Mapping[str, Any],
    changes: Mapping[str, Any],
    place: tuple[str, ...] = (),
    displacing: bool = True,
) -> dict[str, Any]:
    """Lay `changes` over the table at `place`. `displacing` drops the keys that they rule out."""
    result = copy.deepcopy(_compatible(base, changes, place) if displacing else dict(base))
    spelling = {key.lower(): key for key in result if isinstance(result[key], Mapping)}
    for typed, value in changes.items():
        key = typed if typed in result else spelling.get(typed.lower(), typed)
        if isinstance(value, Mapping) and isinstance(result.get(key), Mapping):
            value = _merged(result[key], value, (*place, key), displacing)
        result[key] = value
    return result


def _compatible(
    base: Mapping[str, Any], changes: Mapping[str, Any], place: tuple[str, ...]
) -> dict[str, Any]:
    """Return the keys of a section that can stay beside `changes`."""
    if place[:1] == ("analysis",) and len(place) == 2 and {"from", "to"} <= set(changes):
        return {}  # a whole range of frequencies does not take the old one's `count`
    if place == ("input",) and (changes.get("boundary") or changes.get("region")):
        return {key: value for key, value in base.items() if key == "components"}
    is_boundary = len(place) == 2 and place[0] == "boundaries"
    if not is_boundary and place != ("analysis",):
        return dict(base)
    if is_boundary and "type" in changes and as_word(changes["type"]) != as_word(base.get("type")):
        return {}  # another kind of boundary keeps nothing of the old one
    pair = _ALTERNATIVES[place[0]]
    is_chosen = any(changes.get(key) not in (None, [], ()) for key in pair)
    # A table may change one key of the table that is there.
    tables = [key for key in pair if isinstance(changes.get(key), Mapping)]
    dropped = [key for key in pair if is_chosen and key not in tables]
    return {key: value for key, value in base.items() if key not in dropped}


def _with_absolute_paths(table: dict[str, Any], folder: Path) -> dict[str, Any]:
    boundaries = table.get("boundaries")
    places = [(table.get("mesh"), "file"), (table.get("base_flow"), "files")]
    if isinstance(boundaries, dict):
        places += [(boundary, "table") for boundary in boundaries.values()]
    for section, key in places:
        if isinstance(section, dict) and key in section:
            section[key] = _located(section[key], key, folder)
    match table.get("sweep"):
        case {"key": str(swept), "values": list(values)}:
            if found := _PATH_KEY.fullmatch(swept.strip().lower()):
                key = found[found.lastindex or 0]
                table["sweep"]["values"] = [_located(value, key, folder) for value in values]
    return table


def _located(value: Any, key: str, folder: Path) -> Any:
    """Return the absolute path that a key's value stands for, or a built-in mesh's name."""
    if not isinstance(value, str | Path):
        return value
    name = str(value).strip().replace("\\", "/")
    if key == "file" and name.lower() in MESHES:
        return name.lower()
    return str(folder / expanded(name))


def _explain(model: type[BaseModel], problem: Any, prefix: str) -> str:
    place = [part for part in problem["loc"] if isinstance(part, str)]
    key = (prefix + ".".join(place)).rstrip(".")
    if problem["type"] == "extra_forbidden":
        known = _keys_at(model, place[:-1])
        what = "section" if isinstance(problem["input"], dict) and len(place) == 1 else "key"
        homes = [name for name in model.model_fields if place[-1] in _keys_at(model, [name])]
        hint = f" It belongs in [{homes[0]}]." if homes else suggestion(place[-1], known)
        return f"{key}: unknown {what}.{hint} The {what}s here are {', '.join(known)}."
    if problem["type"] == "missing":
        return f"{key}: this key is required."
    if problem["type"] in ("model_type", "dict_type"):
        return f"{key}: must be a section, headed [{key}]."
    message = problem["msg"].removeprefix("Value error, ").replace("Input should", "must")
    given = "" if isinstance(problem["input"], dict) else f" (got {problem['input']!r:.80})"
    return f"{key}: {message.rstrip('.')}{given}.".removeprefix(": ")


def _keys_at(model: Any, place: list[str]) -> list[str]:
    """Return the keys of the section at `place`."""
    for name in place[:1]:
        annotation = model.model_fields[name].annotation
        options = (annotation, *typing.get_args(annotation))
        model = next((option for option in options if hasattr(option, "model_fields")), None)
    model = analysis_model() if model is Analysis else model
    return list(model.model_fields) if model else []
