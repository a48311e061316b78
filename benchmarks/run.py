"""Measure the package against the published method and resolvent4py: `make bench [KEY=…]`.

Each measurement is a process of its own, one at a time, on the same matrices. The ratios go to
build/bench.json, and the times, memory and gains behind them to build/bench-details.json.
"""

import argparse
import json
import subprocess
import sys
from functools import cache
from pathlib import Path

HERE = Path(__file__).parent
BUILD = HERE.parent / "build"
AGREEMENT = 1e-4

# The work, the baseline's method and ranks, our ranks, what is compared, and the target ratio.
ROWS = {
    "curve_vs_published": ("curve", "published", 2, 2, "seconds", 15),
    "sweep_vs_published": ("sweep", "published", 2, 2, "seconds", 10),
    "strong_vs_published": ("strong", "published", 2, 2, "seconds", 12),
    "projection_vs_published": ("projection", "published", 2, 2, "seconds", 12),
    "time_vs_resolvent4py": ("weak", "resolvent4py", 1, 1, "seconds", 7),
    "memory_vs_resolvent4py": ("weak", "resolvent4py", 1, 1, "gigabytes", 5),
    "two_ranks_vs_one": ("sweep", "ours", 1, 2, "seconds", 1.8),
}
# The baseline shares nothing between frequencies, so it is timed on some of them, and scaled.
SUBSETS = {"curve": "sweep"}


@cache
def measure(work, method, ranks, size):
    print(f"  {work}: {method} on {ranks} rank(s)", file=sys.stderr, flush=True)
    launcher = [Path(sys.executable).with_name("mpirun"), "-n", str(ranks), sys.executable]
    command = [*launcher, "-m", "mpi4py", HERE / "measure.py", work, method, str(size)]
    output = subprocess.run(command, check=True, stdout=subprocess.PIPE, text=True).stdout
    return json.loads(output.splitlines()[-1])


def update(path, key, value):
    contents = json.loads(path.read_text()) if path.exists() else {}
    path.write_text(json.dumps(contents | {key: value}, indent=2) + "\n")


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("keys", nargs="*", metavar="KEY", help=f"any of {', '.join(ROWS)}")
    parser.add_argument("--size", type=float, default=1.0, help="mesh.size, for a quick trial")
    options = parser.parse_args()
    if unknown := set(options.keys) - set(ROWS):
        parser.error(f"unknown key {min(unknown)}; choose from {', '.join(ROWS)}")
    BUILD.mkdir(exist_ok=True)
    name = "bench" if options.size == 1 else f"bench-size-{options.size:g}"

    table = [f"{'key':26}{'baseline':>12}{'ours':>12}{'ratio':>8}{'target':>8}"]
    faults = []
    for key in options.keys or ROWS:
        work, method, their_ranks, our_ranks, quantity, target = ROWS[key]
        measure("strong" if work == "strong" else "weak", "prepare", 2, options.size)
        ours = measure(work, "ours", our_ranks, options.size)
        theirs = measure(SUBSETS.get(work, work), method, their_ranks, options.size)
        theirs = theirs | {"seconds": theirs["seconds"] * len(ours["gains"]) / len(theirs["gains"])}
        difference = max(abs(ours["gains"][at] / gain - 1) for at, gain in theirs["gains"].items())
        if not difference < AGREEMENT:
            faults.append(f"{key}: the gains differ by {difference:.1e}: {ours} against {theirs}")
            continue
        ratio, unit = theirs[quantity] / ours[quantity], "s" if quantity == "seconds" else "GB"
        update(BUILD / f"{name}.json", key, ratio)
        update(BUILD / f"{name}-details.json", key, {"baseline": theirs, "ours": ours})
        table.append(
            f"{key:26}{theirs[quantity]:9.1f} {unit:2}{ours[quantity]:9.1f} {unit:2}"
            f"{ratio:8.1f}{target:8}{'' if ratio >= target else '  missed'}"
        )
    print("\n".join(table))
    if faults:
        sys.exit("\n".join(faults))


if __name__ == "__main__":
    main()
