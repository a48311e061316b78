"""Every result of Bongarzone, Content, Sipp & Leclercq, arXiv:2503.08401.

    mpirun -n 2 python demos/paper [quick|full] [--out FOLDER]

It writes the figures and tables.md. If it is stopped, the same command resumes it.
"""

import argparse
import logging
from pathlib import Path

import matplotlib
import runs
from figures import figures
from tables import tables

from fem_meanres.report.plots import STYLE


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("setting", nargs="?", choices=["quick", "full"], default="quick")
    parser.add_argument("--out", type=Path, help="by default, build/paper-SETTING")
    options = parser.parse_args()
    logging.basicConfig(level=logging.WARNING, format="%(message)s")
    logging.getLogger("fem_meanres").setLevel(logging.INFO)

    paper = getattr(runs, options.setting)(options.out or Path(f"build/paper-{options.setting}"))
    jets = {name: paper.jet(name) for name in runs.PEAKS}
    if runs.WORLD.rank == 0:
        (paper.folder / "tables.md").write_text(tables(jets), encoding="utf-8")
        with matplotlib.rc_context(STYLE):
            for name, figure in figures(jets):
                figure.savefig(paper.folder / f"{name}.png", dpi=120)
        print(f"The figures and tables.md are in {paper.folder}")


main()
