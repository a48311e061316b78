"""The names that a run may write in its folder, known before it has computed anything."""

import re
from dataclasses import dataclass

from fem_meanres.casefile.analysis_keys import Analysis

RECORD = re.compile(r"[a-z-]+-[0-9a-f]{16}\.(npz|damaged)")  # in `data`
_FREQUENCY = r"(_(ratio|omega)-?[0-9.]+(e[-+][0-9]+)?)?"
_PLOTS = (
    "suboptimal_gains|harmonic_energy|projection_convergence|projection_coefficients|"
    "base_flow_energy|eigenvalues|floquet|probes"
)
_PICTURES = "base_flow|(harmonic_|eigenvalues_|floquet_)?modes|projected_forcings"
FIGURE = re.compile(rf"gains\.png|figures/({_PLOTS}|{_PICTURES}|sweep|errors){_FREQUENCY}\.png")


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
    patterns = [r"(gains|alignments|eigenvalues)\.csv"]
    if analysis.probes and "mean" in analysis.kinds:
        patterns += [r"(probes|spectra)\.csv"]
    if report:
        patterns += [r"report\.html", rf"figures/({_PLOTS}){_FREQUENCY}\.png"]
    if report and analysis.resolvent_kinds:
        patterns += [r"gains\.png"]
    if report and has_mesh:
        modes = rf"({'|'.join(analysis.kinds)}){_FREQUENCY}_mode[0-9]+"
        patterns += [
            rf"figures/({_PICTURES}){_FREQUENCY}\.png",
            rf"fields/(base_flow|{modes})\.vtu",
        ]
    return Outputs(tuple(patterns))


def of_sweep(report: bool) -> Outputs:
    return Outputs((r"sweep\.csv",) + (r"report\.html", r"figures/sweep\.png") * report)


def of_comparison() -> Outputs:
    return Outputs((r"compare\.csv", r"report\.html", r"figures/errors\.png"))


def field_name(entry: dict, index: int) -> str:
    """Return the path of a mode's fields, for an entry of the summary."""
    ratio, omega = entry["omega_ratio"], entry["omega"]
    where = "" if omega is None else f"_omega{omega:.8g}" if ratio is None else f"_ratio{ratio:.8g}"
    return f"fields/{entry['analysis']}{where}_mode{index}.vtu"
