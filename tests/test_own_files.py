"""A run touches only what runs wrote, whatever else its folder holds and whenever it is killed."""

import errno
import os
import resource
import shutil
from pathlib import Path

import pytest
import pyvista
from mpi4py import MPI

import fem_meanres as fm
from fem_meanres.casefile.analysis_keys import Analysis
from fem_meanres.cli import main
from fem_meanres.report import publish
from fem_meanres.results import outputs
from fem_meanres.results.folder import check_free
from fem_meanres.results.ledger import LEDGER
from fem_meanres.study import base_flows
from fem_meanres.study.frequency import Frequency

DATA = Path(__file__).parent / "data"
SWEEP = {"sweep.key": "flow.reynolds", "sweep.values": [20, 30], "analysis.kinds": "mean-flow"}


def plant(folder, *names):
    """Write a user's files, and return a function that says whether they are all as they were."""
    for name in names:
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        (folder / name).write_text(f'{{"my": "{name}"}}')
    return lambda: all((folder / name).read_text() == f'{{"my": "{name}"}}' for name in names)


@pytest.fixture(scope="module")
def reported(tmp_path_factory):
    """A results folder with fields, figures and a page."""
    settings = {"analysis.kinds": "mean-flow", "analysis.omega_ratios": [0.5]}
    return fm.run(DATA / "duct/duct.toml", tmp_path_factory.mktemp("out"), settings).folder


@pytest.fixture
def nothing_is_solved(monkeypatch):
    monkeypatch.setattr(base_flows.BaseFlows, "__init__", lambda *_: pytest.fail("heavy work"))


@pytest.mark.parametrize(
    "name",
    ["figures/thesis.pdf", "fields/mine.vtu", "gains.csv", "summary.json", "report.html", "data"],
)
def test_a_run_that_would_take_over_a_users_file_is_refused(
    name, duct, contents, capsys, monkeypatch, nothing_is_solved
):
    plant(duct.parent, name)
    before = contents(duct.parent)
    monkeypatch.chdir(duct.parent)
    assert main(["run", "duct.toml", "--out", "."]) == 2
    assert f"it holds {name.partition('/')[0]}" in capsys.readouterr().err
    assert contents(duct.parent) == before


@pytest.mark.parametrize("has_ledger", [True, False])
def test_an_edited_result_is_kept_and_stops_no_run(has_ledger, oscillator, tmp_path, caplog):
    oscillator(tmp_path)
    for number, drive in enumerate([0.1, 0.2], 1):  # the same case, then another
        (tmp_path / "gains.csv").write_text(f"saved by a spreadsheet {number}")
        if not has_ledger:
            (tmp_path / LEDGER).unlink()
        gain = oscillator(tmp_path, drive).gain("mean", 0.5)
        assert str(gain) in (tmp_path / "gains.csv").read_text()
        assert f"kept as gains.edited-{number}.csv" in caplog.text
    kept = [path.read_text() for path in sorted(tmp_path.glob("gains.edited-*.csv"))]
    assert kept == ["saved by a spreadsheet 1", "saved by a spreadsheet 2"]


def test_every_table_is_known_without_the_hidden_files(oscillator, tmp_path):
    oscillator(tmp_path, kinds="transfer")
    (tmp_path / LEDGER).unlink()
    oscillator(tmp_path, drive=0.2, kinds="transfer")
    assert (tmp_path / "earlier/001/transfer.csv").exists()
    (tmp_path / "transfer.csv").write_text("saved by a spreadsheet")
    (tmp_path / LEDGER).unlink()
    oscillator(tmp_path, drive=0.2, kinds="transfer")
    assert (tmp_path / "transfer.edited-1.csv").read_text() == "saved by a spreadsheet"


def test_figures_without_their_page_and_hidden_files_are_not_in_the_way(reported, tmp_path):
    out = shutil.copytree(reported, tmp_path / "out")
    for name in (LEDGER, "report.html"):
        (out / name).unlink()
    intact = plant(tmp_path, "new/figures/.gitkeep")
    written = outputs.of_analysis(Analysis(omega_ratios=[0.5]), has_mesh=True, report=True)
    for folder in (out, tmp_path / "new"):
        check_free(MPI.COMM_SELF, folder, written)
    assert intact()


@pytest.mark.parametrize("name", ["fields/mean_ratio0.25_mode1.vtu", "figures/modes_ratio0.25.png"])
def test_a_file_added_later_is_the_users(
    name, reported, duct, tmp_path, contents, nothing_is_solved
):
    plant(out := shutil.copytree(reported, tmp_path / "out"), name)
    before = contents(out)
    with pytest.raises(fm.InputError, match=f"it holds {name}, which"):
        fm.run(duct, out)
    assert contents(out) == before


def test_sweeps_and_comparisons_check_every_folder_first(duct, tmp_path, nothing_is_solved):
    plant(tmp_path, "points/002/gains.csv", "runs/Q2_1/summary.json")
    with pytest.raises(fm.InputError, match=r"002: it holds gains\.csv"):
        fm.run(duct, tmp_path, SWEEP)
    with pytest.raises(fm.InputError, match=r"Q2_1: it holds summary\.json"):
        fm.compare(duct, tmp_path, sizes=[2, 1], elements=["Q2"])
    assert not (tmp_path / "data").exists()


def test_a_file_that_appears_during_the_run_is_not_overwritten(oscillator, tmp_path, monkeypatch):
    record, planted = Frequency.record, []

    def planting(*arguments):
        planted.append(plant(tmp_path, "gains.csv"))
        return record(*arguments)

    monkeypatch.setattr(Frequency, "record", planting)
    with pytest.raises(fm.InputError, match=r"it holds gains\.csv"):
        oscillator(tmp_path)
    assert planted[0]()


def test_files_that_are_not_in_the_way_stay_where_they_are(oscillator, tmp_path, contents):
    names = "report.html probes.csv sweep.csv figures/mine.png data/mine.npz .partial-1-notes"
    intact = plant(tmp_path, *names.split(), "earlier/001/draft.tex", "points/001/cloud.txt")
    (leftover := tmp_path / "data/.partial-1-mean.npz").touch()
    first = oscillator(tmp_path)
    (tmp_path / "summary.json").write_text("")
    oscillator(tmp_path, drive=0.2)
    assert intact()
    assert not leftover.exists()
    moved = contents(tmp_path / "earlier/002")
    assert not any(b'"my"' in text for text in moved.values())
    assert {"gains.csv", first.entry("mean", 0.5)["file"]} < set(moved)


@pytest.mark.parametrize("has_ledger", [True, False])
def test_only_a_runs_files_move_to_earlier(has_ledger, reported, oscillator, tmp_path, contents):
    out = shutil.copytree(reported, tmp_path / "out")
    if not has_ledger:
        (out / LEDGER).unlink()
    published = {name for name in contents(out) if not name.startswith((".", "data"))}
    intact = plant(out, "figures/thesis.png", "fields/slice.vtu", "spectra.csv")
    shutil.copy(out / "gains.png", out / "figures/for the talk.png")
    oscillator(out)
    assert intact()
    assert {name for name in contents(out / "earlier/001") if "data" not in name} == published
    assert {path.name for path in out.glob("fi*/*")} == {
        "thesis.png",
        "slice.vtu",
        "for the talk.png",
    }
    assert fm.load(out / "earlier/001").mode("mean-flow").n_cells == 6


def test_a_folder_of_the_first_release_is_set_aside_whole(oscillator, tmp_path, contents):
    out = shutil.copytree(DATA / "format-1/matrices", tmp_path / "out")
    before, intact = contents(out), plant(out, "report.html", "gains.png", "figures/floquet.png")
    oscillator(out)
    assert intact()
    assert contents(out / "earlier/001") == before


@pytest.mark.parametrize("has_ledgers", [True, False])
def test_a_sweep_leaves_a_users_files_in_its_points(has_ledgers, duct, oscillator, contents):
    out = duct.parent
    gains = [point.gains for point in fm.run(duct, out, SWEEP, report=False).points]
    for ledger in [] if has_ledgers else list(out.rglob(LEDGER)):
        ledger.unlink()
    intact = plant(out, "points/001/notes.txt", "points/mine/gains.csv")
    oscillator(out)
    assert intact()
    assert set(contents(out / "points")) == {"001/notes.txt", f"001/{LEDGER}", "mine/gains.csv"}
    earlier = fm.load(out / "earlier/001").points
    assert [point.gains for point in earlier] == gains
    assert earlier[1].mode("mean-flow", 0.5).n_cells == 6


class Killed(BaseException):
    pass


def test_a_kill_at_any_step_loses_nothing_and_blocks_nothing(oscillator, tmp_path, monkeypatch):
    def run(out, drive):
        return oscillator(out, drive, kinds="mean", omega_ratios=[0.5])

    def dying(call):
        def step(*arguments, **options):
            steps.append(call)
            if len(steps) > allowed:  # and so does all that would tidy up
                raise Killed
            return call(*arguments, **options)

        return step

    old, new = run(tmp_path / "old", 0.1), run(tmp_path / "new", 0.2)
    (old.folder / LEDGER).unlink()
    for allowed in range(100):
        out, steps = shutil.copytree(old.folder, tmp_path / str(allowed)), []
        intact = plant(out, "report.html", "figures/mine.png")
        with monkeypatch.context() as patch:
            for name in ("replace", "rename", "unlink"):
                patch.setattr(os, name, dying(getattr(os, name)))
            try:
                run(out, 0.2)
                break
            except Killed:
                pass
        assert run(out, 0.2).gain("mean") == pytest.approx(new.gain("mean"))
        assert intact()
        assert not list(out.rglob(".partial-*"))
        (earlier,) = (out / "earlier").iterdir()
        assert fm.load(earlier).gains == old.gains
        assert fm.load(earlier).arrays("mean")
    assert 10 < allowed < 99


def test_a_page_does_not_outlive_the_summary_it_shows(reported, tmp_path):
    out = shutil.copytree(reported, tmp_path / "out")
    summary = fm.load(out).summary
    publish.publish(out, summary, report=False)
    assert (out / "report.html").exists()
    summary["analyses"].append(summary["analyses"][0] | {"omega": 9.0, "omega_ratio": 2.0})
    publish.publish(out, summary, report=False)
    assert not [*out.glob("report.html"), *out.rglob("*.png")]


def test_a_disk_that_fills_under_the_fields_loses_nothing(reported, tmp_path, contents):
    out = shutil.copytree(reported, tmp_path / "out")
    before, results = contents(out), fm.load(out)
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (len(before["fields/base_flow.vtu"]) - 1, limits[1]))
    try:
        with pytest.raises(OSError, match=r"base_flow\.vtu") as caught:
            publish.publish(out, results.summary)
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert caught.value.errno == errno.EFBIG
    assert contents(out) == before
    written = pyvista.read(out / "fields/base_flow.vtu")
    assert (written["mean_velocity"] == results.base_flow()["mean_velocity"]).all()


@pytest.mark.parametrize(("owner", "call"), [(Path, "mkdir"), (os, "fsync")])
def test_a_full_disk_is_a_failure_and_not_bad_input(owner, call, duct, monkeypatch, capsys):
    usual = getattr(owner, call)

    def full(target, *arguments, **options):
        if call == "fsync" or target.is_relative_to(duct.parent):
            raise OSError(errno.ENOSPC, "No space left on device")
        return usual(target, *arguments, **options)

    monkeypatch.setattr(owner, call, full)
    assert main(["run", str(duct), "--out", str(duct.with_name("out"))]) == 1
    assert "No space left on device" in capsys.readouterr().err
