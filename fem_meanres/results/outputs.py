"""The names that a run may write in its folder, known before it has computed anything."""

import re
from dataclasses import dataclass

from fem_meanres.casefile.analysis_keys import Analysis, every_kind

RECORD = re.compile(r"[a-z][a-z0-9-]*-[0-9a-f]{16}\.(npz|damaged)")  # in `data`
ADAPTED = MESH_FILE, CASE_FILE = "adapted.msh", "adapted.toml"
_FREQUENCY = r"(_(ratio|omega)-?[0-9.]+(e[-+][0-9]+)?)?"
# The figures that belong to no one kind.
_PLOTS = ("suboptimal_gains", "base_flow_energy", "flow_spectra")
_PICTURES = ("base_flow", "modes", "modes_3d")


def _figures(*subjects: str) -> str:
    return rf"figures/({'|'.join(map(re.escape, subjects))}){_FREQUENCY}\.png"


_OF_KINDS = [subject for kind in every_kind() for subject in kind.captions]
FIGURE = re.compile(
    r"gains\.png|" + _figures(*_PLOTS, *_PICTURES, *_OF_KINDS, "sweep", "map", "errors")
)


@dataclass(frozen=True)
class Outputs:
    """Regular expressions for paths within a results folder."""

    patterns: tuple[str, ...] = ()

    def __contains__(self, name: str) -> bool:
        return any(re.fullmatch(pattern, name) for pattern in (r"summary\.json", *self.patterns))

    @property
    def subfolders(self) -> list[str]:
        return sorted({pattern.partition("/")[0] for pattern in self.patterns if "/" in pattern})


def of_analysis(analysis: Analysis, has_mesh: bool, report: bool) -> Outputs:
    patterns = [r"(gains|alignments|eigenvalues|flow_spectra)\.csv"]
    patterns += [re.escape(table) for kind in analysis.entries for table in kind.tables(analysis)]
    if analysis.errors and analysis.frequency_kinds:
        patterns += [r"errors\.csv"]
    if analysis.band:
        patterns += [r"curves\.csv"]
    if report:
        of_kinds = [subject for kind in analysis.entries for subject in kind.captions]
        patterns += [r"report\.html", _figures(*_PLOTS, *of_kinds)]
    if report and analysis.frequency_kinds:
        patterns += [r"gains\.png"]
    if report and has_mesh:
        modes = rf"({'|'.join(analysis.kinds)}){_FREQUENCY}_mode[0-9]+"
        patterns += [_figures(*_PICTURES), rf"fields/(base_flow|{modes})\.vtu"]
    return Outputs(tuple(patterns))


def of_sweep(report: bool) -> Outputs:
    return Outputs((r"(sweep|map)\.csv",) + (r"report\.html", r"figures/(sweep|map)\.png") * report)


def of_comparison() -> Outputs:
    return Outputs((r"compare\.csv", r"report\.html", r"figures/errors\.png"))


def field_name(entry: dict, index: int) -> str:
    """Return the path of a mode's fields, for an entry of the summary."""
    ratio, omega = entry["omega_ratio"], entry["omega"]
    where = "" if omega is None else f"_omega{omega:.8g}" if ratio is None else f"_ratio{ratio:.8g}"
    return f"fields/{entry['analysis']}{where}_mode{index}.vtu"
