"""Say in one line what a results folder holds."""

from typing import Any


def gist_of(summary: dict[str, Any]) -> str:
    if "comparison" in summary:
        runs = {(row["element"], row["size"]) for row in summary["comparison"]}
        parts = [f"a comparison of {_counted(len(runs), 'run')}"]
    elif "sweep" in summary:
        key, points = summary["case"]["sweep"]["key"], len(summary["sweep"])
        parts = [f"a sweep of {key} over {_counted(points, 'value')}"]
    else:
        parts = _of_one_run(summary)
    if misses := summary.get("misses"):
        parts.append(f"{_counted(len(misses), 'gain')} inaccurate or in doubt")
    for noun in ("warning", "failure"):
        if messages := summary.get(f"{noun}s"):
            parts.append(_counted(len(messages), noun))
    return "; ".join(parts)


def _of_one_run(summary: dict[str, Any]) -> list[str]:
    base, entries = summary["base_flow"]["omega"], summary["analyses"]
    flow = f"ω₀ = {base:.5g}" if base else "steady"
    flow = summary["base_flow"].get("statistics", {}).get("regime", flow)
    parts = [f"{flow}, {summary['unknowns']:,} unknowns" if "unknowns" in summary else flow]
    if swept := [entry for entry in entries if entry["omega"] is not None]:
        kinds = ", ".join(dict.fromkeys(entry["analysis"] for entry in swept))
        omegas = sorted({entry["omega"] / (base or 1) for entry in swept})
        where = f"{'ω/ω₀' if base else 'ω'} = {omegas[0]:.4g}"
        if len(omegas) > 1:
            where = f"{len(omegas)} frequencies, {where} to {omegas[-1]:.4g}"
        parts.append(f"{kinds} at {where}")
    verdicts = {True: ": stable", False: ": unstable", None: ": stability unknown"}
    for entry in entries:
        if entry["omega"] is None:
            parts.append(
                entry["analysis"] + (verdicts[entry["stable"]] if "stable" in entry else "")
            )
    return parts


def _counted(count: int, noun: str) -> str:
    return f"{count} {noun}{'s' * (count != 1)}"
