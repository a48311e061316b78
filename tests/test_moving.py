"""A results folder names none of its machine's paths, and works wherever it is moved."""

import json
import shutil
import zipfile
from pathlib import Path

import pytest

import fem_meanres as fm
from fem_meanres.casefile.loading import read_case
from fem_meanres.results.paths import located, portable

ONE = {"analysis.kinds": ["mean-flow"], "analysis.omega_ratios": [0.5]}


def files_naming(place, folder):
    """Return the files under a folder, and the members of its records, that spell out a path."""
    contents = {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}
    for record in folder.rglob("*.npz"):
        with zipfile.ZipFile(record) as archive:
            contents |= {record / name: archive.read(name) for name in archive.namelist()}
    spellings = [str(place).encode(encoding) for encoding in ("utf-8", "utf-32-le")]
    return [path for path, text in contents.items() if any(s in text for s in spellings)]


def records(folder):
    return {path.relative_to(folder): path.stat().st_mtime_ns for path in folder.rglob("*.npz")}


def test_a_run_moves_with_its_inputs_or_without(duct, tmp_path):
    results = fm.run(duct, duct.parent / "out", ONE)
    assert not files_naming(tmp_path, results.folder)
    stored = json.loads((results.folder / "summary.json").read_text(encoding="utf-8"))
    assert stored["case"]["mesh"]["file"] == "../duct.geo"
    before = records(results.folder)

    project = duct.parent.rename(tmp_path / "elsewhere")
    case = read_case(fm.load(project / "out").summary["case"])
    assert case.mesh.file == str(project / "duct.geo")
    assert fm.run(case, project / "out", report=False).gains == results.gains

    alone = shutil.move(project / "out", tmp_path / "shared")
    assert fm.load(alone).mode("mean-flow").n_points
    fm.run(project / "duct.toml", alone, ONE, report=False)
    assert records(alone) == before
    assert (alone / "report.html").exists() and not (alone / "earlier").exists()

    fm.run(project / "duct.toml", alone, ONE | {"analysis.omega_ratios": [0.25]}, report=False)
    assert fm.load(alone / "earlier" / "001").summary["case"]["mesh"]["file"] == case.mesh.file


def test_a_sweep_over_files_names_them_from_its_folder(duct, tmp_path):
    tables = [duct.with_name("inlet.csv"), duct.with_name("other.csv")]
    shutil.copy(*tables)
    sweep = {"sweep.key": "boundaries.inlet.table", "sweep.values": [str(t) for t in tables]}
    results = fm.run(duct, duct.parent / "out", ONE | sweep, report=False)
    assert not files_naming(tmp_path, results.folder)
    assert "\n../other.csv,points/002," in (results.folder / "sweep.csv").read_text("utf-8")
    assert results.points[1].summary["case"]["boundaries"]["inlet"]["table"] == str(tables[1])


@pytest.mark.parametrize(
    ("given", "stored", "loaded"),
    [
        ("/project/my jet/out/jet", "./jet", None),
        ("/project/my jet/out/.hidden/a.msh", "./.hidden/a.msh", None),
        ("/project/my jet/VTK/step_*/u.vtu", "../VTK/step_*/u.vtu", None),
        ("/far/alice/step_*/u.vtu", "./step_*/u.vtu", "/project/my jet/out/step_*/u.vtu"),
        ("jet", "jet", None),
    ],
)
def test_paths_count_from_the_folder(given, stored, loaded):
    folder = Path("/project/my jet/out")
    summary = portable({"case": {"files": given, "input": {"region": "/a/b"}}}, folder)
    assert summary["case"] == {"files": stored, "input": {"region": "/a/b"}}
    assert located(summary, folder)["case"]["files"] == (loaded or given)


@pytest.mark.parametrize(
    ("message", "stored"),
    [
        ("/project/my jet/VTK/u_3.vtu is left out.", "../VTK/u_3.vtu is left out."),
        ("No room: '/project/my jet/out/data/a.npz'", "No room: './data/a.npz'"),
        ('Cannot load "/far/alice/.cache/form.so".', 'Cannot load "…/form.so".'),
        ("ω/ω₀ = 1/2/3, (a)/b/c and 1 / 2 stay.", "ω/ω₀ = 1/2/3, (a)/b/c and 1 / 2 stay."),
    ],
)
def test_messages_lose_their_paths(message, stored):
    summary = {"case": {"files": "/project/my jet/VTK/*.vtu"}}
    summary |= {"warnings": [message], "failures": [message]}
    written = portable(summary, Path("/project/my jet/out"))
    assert written["warnings"] == written["failures"] == [stored]


def test_the_absolute_paths_of_a_released_summary_stay():
    summary = {"case": {"mesh": {"file": "/far/alice/duct.geo"}}}
    assert located(summary, Path("/project/out")) == summary


@pytest.mark.parametrize("is_sweep", [True, False])
def test_a_moved_sweep_or_comparison_resumes(duct, tmp_path, is_sweep):
    geometry = duct.with_suffix(".geo")
    geometry.write_text("DefineConstant[quadrilaterals = 1];\n" + geometry.read_text())

    def study(project):
        case, out = project / duct.name, project / "out"
        if is_sweep:
            sweep = {"sweep.key": "mesh.file", "sweep.values": [str(project / geometry.name)]}
            fm.run(case, out, ONE | sweep, report=False)
        else:
            fm.compare(case, out, ONE, sizes=[1], elements=["Q2"])
        assert not files_naming(tmp_path, out)
        return records(out)

    before = study(duct.parent)
    assert study(duct.parent.rename(tmp_path / "elsewhere")) == before
    assert not list(tmp_path.rglob("earlier"))
