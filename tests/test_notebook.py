"""What a person sees in a notebook: reprs, frames and the version."""

import re
import subprocess
import sys
import tomllib
from pathlib import Path

import pandas as pd
import pytest

import fem_meanres as fm
from fem_meanres.report.comparison import write_comparison
from fem_meanres.study.richardson import with_errors

RELEASED = Path(__file__).parent / "data" / "format-1"


def assert_like_the_file(results, table):
    file = pd.read_csv(results.folder / f"{table}.csv")
    pd.testing.assert_frame_equal(
        results.frame(table), file, check_index_type=False, rtol=1e-12, atol=0
    )


@pytest.mark.parametrize("folder", ["matrices", "mesh"])
@pytest.mark.parametrize("table", ["gains", "alignments", "eigenvalues"])
def test_frames_are_the_released_files(folder, table):
    results = fm.load(RELEASED / folder)
    assert_like_the_file(results, table)
    assert type(getattr(results, table)) is list


def test_a_sweep_and_its_probes(duct, tmp_path):
    settings = {"sweep.key": "flow.reynolds", "sweep.values": [10, 20]}
    settings |= {"analysis.omega_ratios": [0.5], "analysis.probes": [[1, 0.3]]}
    results = fm.run(duct, tmp_path / "out", settings, report=False)
    assert_like_the_file(results, "sweep")
    assert repr(results).endswith("out': a sweep of flow.reynolds over 2 values>")
    point = results.points[0]
    assert_like_the_file(point, "probes")
    assert_like_the_file(point, "spectra")
    assert point.frame("sweep").empty
    assert list(point.frame("sweep")) == list(results.frame("sweep"))


def test_a_comparison(tmp_path):
    run = {"element": "Q2", "size": 1.0, "unknowns": 9, "seconds": 1.0}
    rows = with_errors([run | {"quantity": "gain", "value": 2.0}])
    summary = {"format_version": 1, "case": {}, "analyses": [], "failures": ["P2: no luck"]}
    write_comparison(tmp_path, summary | {"comparison": rows})
    results = fm.load(tmp_path)
    assert_like_the_file(results, "compare")
    assert repr(results).endswith(": a comparison of 1 run; 1 failure>")
    assert list(fm.load(RELEASED / "mesh").frame("compare")) == list(results.frame("compare"))
    with pytest.raises(fm.InputError, match=r"Choose from gains, .*compare"):
        results.frame("gain")


def test_results_say_what_they_hold(oscillator, tmp_path):
    results = oscillator(tmp_path, kinds=["mean-flow", "mean", "floquet"], harmonics=4)
    assert repr(results) == (
        f"<Results in '{tmp_path}': ω₀ = 2, 2 unknowns; "
        "mean-flow, mean at 2 frequencies, ω/ω₀ = 0.25 to 0.5; floquet: stable>"
    )


def test_the_version_is_known_without_loading_the_libraries():
    project = tomllib.loads((Path(__file__).parents[1] / "pyproject.toml").read_text("utf-8"))
    assert fm.__version__ == project["project"]["version"]
    as_command = "import sys; sys.argv = ['fem-meanres']; import fem_meanres as fm\n"
    as_command += "print(fm.__version__, 'numpy' in sys.modules)"
    shown = subprocess.check_output([sys.executable, "-c", as_command], text=True, timeout=60)
    assert shown.split() == [fm.__version__, "False"]


def test_importing_the_package_leaves_the_slowest_libraries_until_they_are_needed():
    script = "import sys, fem_meanres; print(*sys.modules)"
    loaded = subprocess.check_output([sys.executable, "-c", script], text=True, timeout=60).split()
    slow = {"scipy.signal", "scipy.stats", "matplotlib", "pandas", "pyvista", "gmsh"}
    assert "dolfinx" in loaded and not slow.intersection(loaded)


OBJECTS = """
import numpy as np
from mpi4py import MPI
import fem_meanres as fm

def rate(q, t):
    return np.array([-q[0] + np.cos(2 * t), -3 * q[1], -7 * q[2], -9 * q[3]])

system = fm.OdeSystem(rate, np.zeros(4), omega=2, comm=MPI.COMM_WORLD)
steady = fm.steady_state(system)
flow = fm.harmonic_balance(system, steady, 2)
lin = fm.linearise(system, flow, 1)
mean = fm.MeanResolvent(lin, 0, 1)
objects = [system, steady, flow, lin, mean, mean.cross(1), fm.HillOperator(lin, 1j, 1)]
objects += [fm.HarmonicResolvent(lin, 0.5, 1), fm.MarchingResolvent(lin, 0.5, discount=0.1)]
objects += [fm.svd(mean, 4), fm.project(mean, 2), fm.eigenvalues(lin, 1, [0])]
if MPI.COMM_WORLD.rank == 0:  # alone, so that a collective call would never return
    print(*map(repr, objects), sep="\\n")
MPI.COMM_WORLD.barrier()
"""


def test_one_rank_alone_can_show_any_object(launch):
    done = launch(2, "-c", OBJECTS)
    assert done.returncode == 0, done.stderr
    assert re.sub(r", residual [^>]+|(?<=-1)[-+][-+.e0-9]+j", "", done.stdout).splitlines() == [
        "<OdeSystem: 4 unknowns, driven at ω₀ = 2>",
        "<BaseFlow: steady, 4 unknowns>",
        "<BaseFlow: periodic, ω₀ = 2, N = 2, 4 unknowns>",
        "<Linearisation: ω₀ = 2, Ĵₙ up to n = 2, 4 states, 4 inputs, 4 outputs>",
        "<MeanResolvent: ω = 0, N_h = 1>",
        "<CrossResolvent: ω = 0, N_h = 1, sideband 1>",
        "<HillOperator: s = 0+1j, N_h = 1, 12 unknowns>",
        "<HarmonicResolvent: ω = 0.5, N_h = 1>",
        "<MarchingResolvent: ω = 0.5, discount 0.1, 200 steps a period>",
        "<Modes: gains 1, 0.33333, 0.14286, … (4 in all)>",
        "<Projection of dimension 2: gains 1, 0.33333>",
        "<Spectrum of 1: stable, least stable -1>",
    ]


def test_a_solution_shows_its_system_and_flow(duct):
    shown = repr(fm.solve(duct))
    assert shown.startswith("<Solution: system <FlowSystem: 82 unknowns, driven at ω₀ = 3.7699>, ")
    assert "flow <BaseFlow: periodic, ω₀ = 3.7699, N = 2, 82 unknowns, residual " in shown
