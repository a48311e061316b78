import csv
import json
import os
import signal
import subprocess
import time

import pytest
import pyvista

import fem_meanres as fm
from fem_meanres.built_in import built_in_names
from fem_meanres.casefile.loading import read_case
from fem_meanres.cli import main
from fem_meanres.study.frequency import Frequency

SNIPPET = """
[flow]
reynolds = 1000
mach = 0.1

[inflow]
amplitude = 0.05
omega = 3.7699111843

[analysis]
kinds = ["mean-flow", "mean", "projection"]  # also "harmonic", "eigenvalues", "floquet"
omega_ratios = [0.5, 1.5]                    # ω/ω₀; `omegas` gives ω itself
harmonics = 2                                # N_h of the Hill operator
dimension = 60                               # d of the projection
modes = 1
norm = "area"                                # or "volume", the default for new cases
"""


def command(case, out, *settings):
    return main(["run", str(case), "--out", str(out), *(f"--set={text}" for text in settings)])


@pytest.fixture
def no_page(monkeypatch):
    monkeypatch.setitem(fm.run.__kwdefaults__, "report", False)


@pytest.mark.parametrize("name", built_in_names())
def test_init_prints_the_built_in_case(name, tmp_path, capsys):
    assert main(["init", name]) == 0
    (path := tmp_path / "case.toml").write_text(capsys.readouterr().out, encoding="utf-8")
    assert read_case(path) == read_case(name)


def test_a_short_case_file_gives_the_promised_files(tmp_path, tiny_jet):
    (case := tmp_path / "case.toml").write_text(SNIPPET, encoding="utf-8")
    out = tmp_path / "out"
    assert command(case, out, *(f"{key}={value}" for key, value in tiny_jet.items())) == 0

    tables = {path.stem: path.read_text().splitlines() for path in out.glob("*.csv")}
    assert {name: lines[0] for name, lines in tables.items()} == {
        "gains": "analysis,omega,omega_ratio,harmonics,dimension,index,gain",
        "alignments": "omega_ratio,forcing,response",
        "eigenvalues": "analysis,real,imag,residual",
    }
    rows, results = list(csv.DictReader(tables["gains"])), fm.load(out)
    assert [float(row["gain"]) for row in rows] == [row["gain"] for row in results.gains]
    assert [row["dimension"] for row in rows] == [""] * 4 + ["1", "2", "3"] * 2
    assert {row["index"] for row in rows} == {"1"}
    summary = json.loads((out / "summary.json").read_text(encoding="utf-8"))
    assert summary["format_version"] == 1
    assert summary["base_flow"]["omega"] == 3.7699111843
    assert read_case(summary["case"]) == read_case(case, tiny_jet)
    assert {"versions", "unknowns", "times"} <= set(summary)
    assert "<html" in (out / "report.html").read_text(encoding="utf-8")

    for name in ("base_flow", "mean_ratio0.5_mode1", "projection_ratio1.5_mode1"):
        grid = pyvista.read(out / "fields" / f"{name}.vtu")
        assert grid.n_cells == summary["mesh"]["cells"]
        assert grid.get_cell(0).n_points == 9
    assert abs(grid["response_velocity_real"]).max() > 0


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        (["flow.reynold=3"], "Did you mean 'reynolds'"),
        (["analysis.modes=400"], "analysis.modes: 400 is more than the"),
        (["analysis.kinds=projection", "analysis.dimension=900"], "analysis.dimension: 900"),
        (["sweep={key='analysis.modes',values=[1,400]}"], "analysis.modes: 400"),
        (["analysis.probes=[[9,9]]"], "analysis.probes: [9.0, 9.0] is outside"),
        (["solver.memory=0.01"], "GB is available. Raise mesh.size"),
        (["solver.ranks_per_frequency=2"], "solver.ranks_per_frequency: 2 does not divide"),
        (["mesh.file=absent.geo"], "there is no file"),
    ],
)
def test_bad_input_writes_and_moves_nothing(
    settings, message, duct, tmp_path, oscillator, contents, capsys
):
    before = contents(oscillator(tmp_path / "out").folder)
    assert command(duct, tmp_path / "out", *settings) == 2
    assert message in capsys.readouterr().err
    assert contents(tmp_path / "out") == before


@pytest.mark.parametrize(
    ("case", "settings", "message"),
    [
        ("jet-quik", [], "Did you mean 'jet-quick'"),
        ("absent.toml", [], "absent.toml does not exist"),
        ("cylinder-wake", ["analysis.omega_ratios=[0.5,2]"], "omega_ratios: ω/ω₀ = 2 is a pole"),
        ("cylinder-wake", ["analysis.omegas=[0]"], "analysis.omegas: ω/ω₀ = 0 is a pole"),
        ("cylinder-steady", ["mesh.size=4", "analysis.probes=[[0,0]]"], "analysis.probes: "),
        ("jet-quick", ["mesh.file=channel", "flow.geometry=planar"], "[boundaries]"),
    ],
)
def test_bad_input_makes_no_folder(case, settings, message, tmp_path, capsys):
    assert command(case, tmp_path / "out", *settings) == 2
    assert message in capsys.readouterr().err
    assert not (tmp_path / "out").exists()


def test_a_folder_that_cannot_be_written(duct, capsys):
    assert command(duct, duct / "out") == 2
    assert "Cannot write results to" in capsys.readouterr().err


def test_a_failing_frequency_exits_1_and_keeps_the_others(
    duct, tmp_path, monkeypatch, capsys, no_page
):
    record = Frequency.record

    def failing(self, *arguments):
        if self.omega > 1.5:
            raise fm.ConvergenceError("GMRES stalled.")
        return record(self, *arguments)

    monkeypatch.setattr(Frequency, "record", failing)
    assert command(duct, tmp_path / "out") == 1
    assert "ω/ω₀ = 0.5: GMRES stalled." in capsys.readouterr().err
    results = fm.load(tmp_path / "out")
    assert [row["omega_ratio"] for row in results.gains] == [0.25, 0.25]
    assert len(results.summary["failures"]) == 2


@pytest.mark.parametrize(
    ("module", "text", "fix"),
    [
        ("petsc4py/PETSc.py", "ScalarType = float", "conda-forge 'petsc=*=complex*'"),
        ("dolfinx/__init__.py", "raise ModuleNotFoundError('dolfinx')", "fenics-dolfinx=0.11"),
    ],
)
def test_an_unsuitable_stack_gets_the_fix_and_no_traceback(module, text, fix, tmp_path, launch):
    (path := tmp_path / module).parent.mkdir()
    path.with_name("__init__.py").touch()
    path.write_text(text)
    if "petsc" in module:
        (tmp_path / "dolfinx_solver.py").touch()
    env = {"PYTHONPATH": str(tmp_path)}
    command = "-m", "fem_meanres", "run", "jet-quick", "--out", tmp_path / "out"
    for arguments in (command, ("-c", "import fem_meanres")):
        done = launch(1, *arguments, env=env)
        assert done.returncode == 1
        assert fix in done.stderr
        assert (
            "pip uninstall dolfinx-solver-real && "
            "pip install --force-reinstall 'dolfinx-solver-complex==0.11.*'"
        ) in done.stderr
        assert "Traceback" not in done.stderr
    for arguments in (["init", "jet-quick"], ["--help"], ["--version"]):
        done = launch(1, "-m", "fem_meanres", *arguments, env=env)
        assert (done.returncode, done.stderr) == (0, "")


# Python runs this at its start. It holds each rank at one point until Ctrl-C has come.
HOLD = """
import os, pathlib, signal, sys, time
signal.signal(signal.SIGINT, signal.default_int_handler)
def hold(event, arguments):
    if event == {event!r} and str(arguments[0]).endswith({ending!r}):
        pathlib.Path({folder!r}, f"held-{{os.getpid()}}").touch()
        while not pathlib.Path({folder!r}, "interrupted").exists():
            time.sleep(0.01)
sys.addaudithook(hold)
"""


@pytest.mark.parametrize("ranks", [1, 2])
@pytest.mark.parametrize(("event", "ending"), [("import", "numpy"), ("open", "inlet.csv")])
def test_ctrl_c_gives_one_line_at_the_start_and_later(ranks, event, ending, duct, python_on):
    folder = duct.parent
    hold = HOLD.format(event=event, ending=ending, folder=str(folder))
    (folder / "sitecustomize.py").write_text(hold, encoding="utf-8")
    env = os.environ | {"PYTHONPATH": os.pathsep.join([str(folder), os.getenv("PYTHONPATH", "")])}
    command = [*python_on(ranks), "-m", "fem_meanres", "run", duct, "--out", folder / "out"]
    with subprocess.Popen(command, env=env, stderr=subprocess.PIPE, text=True) as process:
        while len(list(folder.glob("held-*"))) < (ranks if event == "import" else 1):
            assert process.poll() is None
            time.sleep(0.01)
        process.send_signal(signal.SIGINT)
        if event == "import":
            (folder / "interrupted").touch()
        _, errors = process.communicate(timeout=200)
    assert errors == "fem-meanres: interrupted. The same command resumes the run.\n"
    assert process.returncode == 130


def test_a_script_may_import_dolfinx_after_any_part_of_the_package(launch):
    script = """
from fem_meanres.errors import InputError
from petsc4py import PETSc
from dolfinx import fem
import threadpoolctl
assert {pool["num_threads"] for pool in threadpoolctl.threadpool_info()} == {1}
"""
    unset = "import os\nfor lib in 'OMP', 'OPENBLAS': os.environ.pop(f'{lib}_NUM_THREADS', 0)"
    done = launch(1, "-c", unset + script)
    assert done.returncode == 0, done.stderr


# Python runs this at its start. It notes which of the slow libraries a process has loaded.
LOADED = """
import atexit, os, pathlib, sys
slow = {{"petsc4py", "dolfinx", "mpi4py", "scipy", "matplotlib", "pandas", "vtkmodules", "gmsh"}}
note = pathlib.Path({folder!r}, f"loaded-{{os.getpid()}}")
atexit.register(lambda: note.write_text(" ".join(slow & set(sys.modules))))
"""


@pytest.mark.parametrize(
    ("ranks", "line", "settings", "message"),
    [
        (1, "dimensoin = 3", [], "Did you mean 'dimension'"),
        (1, "", ["analysis.kinds=projektion"], "analysis.kinds: must be one of"),
        (1, "", ["solver.method=lu"], "solver.method: must be one of"),
        (1, "", ["sweep={key='analysis.sideband',values=[1,0.5]}"], "give a bad case"),
        (2, "", ["flow.reynold=3"], "Did you mean 'reynolds'"),
    ],
)
def test_a_misspelling_is_refused_before_the_libraries_load(
    ranks, line, settings, message, duct, launch
):
    folder = duct.parent
    duct.write_text(f"{duct.read_text()}{line}\n")
    (folder / "sitecustomize.py").write_text(LOADED.format(folder=str(folder)), encoding="utf-8")
    env = {"PYTHONPATH": os.pathsep.join([str(folder), os.getenv("PYTHONPATH", "")])}
    arguments = "run", duct, "--out", folder / "out", *(f"--set={text}" for text in settings)
    done = launch(ranks, "-m", "fem_meanres", *arguments, env=env)
    assert (done.returncode, done.stderr.count(message), done.stdout) == (2, 1, "")
    assert [note.read_text() for note in folder.glob("loaded-*")] == [""] * ranks
