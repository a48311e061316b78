"""The demos, coarsely, and behind the `paper` marker at the size of the published results.

The coarse runs are pinned to four digits of the package's own results.
"""

import dataclasses
import importlib
import json
import re
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
from rectangles import UNCHECKED
from test_pinned import FOUR_DIGITS

import fem_meanres as fm
from fem_meanres.results.bars import Bar

ROOT = Path(__file__).parents[1]
DEMOS = ROOT / "demos"
WITHIN = {
    "cylinder_onset": [0.01, 0.01],
    "cylinder_wake": [0.02, 0.02],
    "channel_steady": [0.002, 0.005],
    "channel_shedding": [0.005 / 0.3],
    "sphere_steady": [0.015],
    "sphere_oscillating": [0.015],
    "mathieu": [8e-7, 8e-7],
    "vortex": [0.01, 0.01],
    "orszag": [1e-4, 1e-4],
    "womersley": [1e-4],
    "taylor_couette": [1e-6, 1e-3],
    "half_cylinder": [1e-7] * 5,
}


@pytest.fixture
def demo(monkeypatch):
    """Return a function that imports a module of the demos."""
    for folder in (DEMOS, DEMOS / "paper"):
        monkeypatch.syspath_prepend(folder)
    return importlib.import_module


def printed(process):
    assert process.returncode == 0, process.stderr
    return [float(x) for x in re.findall(r"(?:gain|:) (-?[\d.]+)(?=,|$)", process.stdout, re.M)]


def with_settings(settings):
    """Return what goes before a demo, to run it with these settings too."""
    return Path(__file__).with_name("with_settings.py"), json.dumps(settings)


def assert_published(demo, name, folder, size, slack=1):
    rows = demo("validation").rows_of(name, folder, size)
    for (quantity, reference, ours), within in zip(rows, WITHIN[name], strict=True):
        assert ours == pytest.approx(reference, rel=slack * within), quantity
    return [ours for *_, ours in rows]


@pytest.mark.parametrize(
    ("name", "size", "slack", "pinned"),
    [
        ("cylinder_onset", 1.5, 2, [46.8369, 0.735885]),
        ("sphere_steady", 1.5, 1, [212.377]),
        ("sphere_oscillating", 1.5, 1, [280.524]),
        ("channel_shedding", 1.6, 1, [0.298291]),
        ("vortex", 2, 2.5, [73.2440, 73.3919]),
        ("mathieu", 1, 1, [-1.168698, -0.624971]),
    ],
)
def test_published_values_on_coarse_meshes(name, size, slack, pinned, demo, tmp_path):
    ours = assert_published(demo, name, tmp_path, size, slack)
    assert ours == pytest.approx(pinned, rel=FOUR_DIGITS)


def test_first_analysis_on_two_ranks(launch):
    coarse = with_settings({"mesh.size": 3, "base_flow.harmonics": 2})
    gains = printed(launch(2, *coarse, DEMOS / "first_analysis.py"))
    assert gains == pytest.approx([695, 3286, 3359], rel=FOUR_DIGITS)


def test_cylinder_wake(launch, tmp_path):
    domain = {"upstream": 6, "downstream": 16, "half_width": 6}
    small = with_settings({"mesh.parameters": domain, "base_flow.harmonics": 3})
    done = launch(1, *small, DEMOS / "cylinder_wake.py", tmp_path, 2.5)
    strouhal, exponent, *gains = printed(done)
    assert (strouhal, exponent) == (0.1682, 0)
    assert gains == pytest.approx([85.89, 80.34, 143.74], abs=0.011)


def test_mode_a_grows_well_past_its_onset(demo, tmp_path, monkeypatch):
    mode_a, small = demo("mode_a"), {"upstream": 8, "downstream": 16, "half_width": 8}
    monkeypatch.setattr(mode_a, "WAKE", {"mesh.parameters": small})
    monkeypatch.setattr(mode_a, "OF_FLOW", mode_a.OF_PERTURBATIONS)
    monkeypatch.setattr(mode_a, "HARMONICS", 6)
    monkeypatch.setattr(mode_a, "SETTLED", 1e-2)
    monkeypatch.setattr(mode_a, "MARCHES", [(0.14, 100, 1e-2)])
    monkeypatch.setitem(mode_a.FLOQUET, "steps", 50)
    # Its multiplier passes 1 near Re 190, and rises by about 0.01 for each unit of Re.
    assert 0.01 < mode_a.growth_rate(230, 1.6, 2, tmp_path) < 0.09


def test_helical_jet(launch, tmp_path):
    quicker = with_settings(UNCHECKED | {"analysis.harmonics": 2})
    gains = printed(launch(1, *quicker, DEMOS / "helical_jet.py", tmp_path, 3))
    by_wavenumber = fm.load(tmp_path / "earlier" / "001"), fm.load(tmp_path)
    stored = [
        results.gain(kind, ratio)
        for results in by_wavenumber
        for ratio in (0.1, 0.5)
        for kind in ("mean-flow", "mean")
    ]
    pinned = [26.8319, 26.4089, 542.608, 2492.91, 936.803, 824.426, 256.576, 328.379]
    assert stored == pytest.approx(pinned, rel=FOUR_DIGITS)
    assert gains == pytest.approx(stored, abs=0.06)


def test_mathieu(launch, tmp_path):
    gains = printed(launch(1, DEMOS / "mathieu.py", tmp_path))
    assert gains == pytest.approx([10.000, 13.331, 13.328], rel=FOUR_DIGITS)


def test_own_equations_on_two_ranks(launch, tmp_path):
    gains = printed(launch(2, DEMOS / "own_equations.py", tmp_path))
    assert gains == pytest.approx([6.2729, 1.8090], rel=FOUR_DIGITS)


def test_the_hot_jets_tables_show_the_stored_gains(demo, tiny_jet, tmp_path, monkeypatch):
    hot, options = demo("hot_jet"), SimpleNamespace(out=tmp_path, memory=4)
    easy = tiny_jet | {"analysis.errors": True, "analysis.accuracy": 0.5}
    monkeypatch.setattr(hot, "HOT", hot.HOT | easy)
    monkeypatch.setattr(hot, "SIZES", [8])
    monkeypatch.setattr(hot, "START", {})
    _, row = hot.meshes(options)
    *_, last_level, outcome = hot.adapted(options)
    for line, folder in ((row, "size-8"), (last_level, "adapted")):
        results = fm.load(tmp_path / folder)
        assert f"{results.summary['unknowns']:,} | {results.gain('mean', 0.5):.0f} |" in line
    assert "'met'" in outcome


@pytest.fixture
def tiny_paper(demo, tmp_path):
    sharp = {"mesh.size": 1.4, "analysis.accuracy": 0.1}
    return dataclasses.replace(
        demo("runs").quick(tmp_path),
        size=7,
        steps=100,
        ratios={"weak": [0.5, 1.5], "strong": [0.5, 0.75]},
        harmonics={"weak": [1], "strong": [2]},
        dimensions={"weak": 4, "strong": 4},
        sharp={"weak": sharp, "strong": sharp},
        changes={"flow.reynolds": 100, "base_flow.harmonics": 2},
    )


def test_the_paper_demo_draws_everything_and_resumes(demo, tiny_paper, monkeypatch, contents):
    runs, paper, folder = demo("runs"), tiny_paper, tiny_paper.folder
    monkeypatch.setattr(runs, "VARIATIONS", dict(list(runs.VARIATIONS.items())[::4]))
    jets = {name: paper.jet(name) for name in runs.PEAKS}
    peaks = [jets[name]["projection"].gain("mean", 0.5) for name in ("weak", "strong")]
    assert peaks == pytest.approx([4.28653, 8.41521], rel=FOUR_DIGITS)
    for record in jets["strong"]["marched"].values():
        assert record.facts["marching"] == pytest.approx(record.facts["hill"], rel=0.01)
    for name, figure in demo("figures").figures(jets):
        figure.savefig(folder / f"{name}.png", dpi=30)
    drawn = {path.name for path in folder.glob("*.png")}
    assert drawn == {path.name for path in (ROOT / "docs" / "paper").glob("*.png")}

    records, text = contents(folder / "strong" / "data"), demo("tables").differences(jets)
    assert demo("tables").differences(jets | {"strong": paper.jet("strong")}) == text
    assert contents(folder / "strong" / "data") == records


def test_the_paper_demo_judges_its_numbers_and_damps(demo, tiny_paper, monkeypatch):
    runs, tables = demo("runs"), demo("tables")
    weak = tiny_paper.numbers("weak")
    for ratio in runs.PEAKS["weak"]:
        ours = tables.with_bars(weak, ratio)
        assert ours.keys() == tables.PUBLISHED["weak", ratio].keys()
        assert ours["mean resolvent gain"][1].total == weak["sharp"].error("mean", ratio)
    monkeypatch.setattr(tables, "PUBLISHED", dict(list(tables.PUBLISHED.items())[:2]))
    assert tables.numbers({"weak": weak}).count("±") == 16 + 4

    monkeypatch.setattr(runs, "DAMPINGS", {"in no direction": {"directions": ""}})
    damping = tiny_paper.damping()
    for row in damping["damped"]["in no direction"][::2]:  # those at the paper's N_h
        plain = tables.measured(weak["truncated"], row["ratio"])
        assert row["values"] == pytest.approx({key: plain[key] for key in row["values"]}, rel=5e-3)
    assert tables.damping(damping).count("mean resolvent gain") == 4


@pytest.mark.parametrize(
    ("printed", "value", "bar", "verdict"),
    [
        ("6.1", 6.2, Bar({"mesh": 0.01}), "inside"),  # the paper's may be 6.149
        ("6.10", 6.2, Bar({"mesh": 0.01}), "**real**"),
        ("6.10", 6.0, Bar({"mesh": 0.01, "sidebands": 0.01}), "inside"),
        ("6.10", 9.0, Bar({"mesh": 0.01}, {"mesh": "too coarse"}), "unknown"),
    ],
)
def test_a_difference_from_the_paper_is_judged_by_its_bar(printed, value, bar, verdict, demo):
    assert demo("tables").verdict(printed, value, bar) == verdict


@pytest.mark.parametrize(("axis", "k"), [("z", 12), ("r", 60)])
def test_the_papers_damping_has_the_rate_of_a_sixth_difference(axis, k, demo):
    spacing = demo("damping").SPACINGS[axis]
    x = 1 + spacing / 2 * np.arange(121)
    line, wave = demo("damping").Line(x, 3, axis == "r"), np.exp(1j * k * x)
    window = np.sin(np.linspace(0, np.pi, len(x))) ** 4 * wave.conj()
    rate = (window @ line.sixth_difference(spacing, False) @ wave) / (window @ line.mass() @ wave)
    assert rate.real == pytest.approx((2 * np.sin(k * spacing / 2)) ** 6, rel=0.01)


def test_the_papers_damping_on_a_jet(demo, tiny_jet):
    damping, jet = demo("damping"), fm.solve("jet-weak", tiny_jet | {"mesh.size": 7})
    system, omega = jet.system, jet.flow.omega / 2
    points, components = system.locations()
    z, r = points.T

    # A sixth difference is blind to a parabola, unless the ghost cells put a kink in it.
    parabola = (components == 0) * (z * (60 - z)) * (1 + r)
    assert abs(damping.damping_matrix(system, "zr", ghosts=False) @ parabola).max() < 1e-6
    kinked = abs(damping.damping_matrix(system, "z", ghosts=True) @ parabola)
    assert kinked[z < 1].max() > 0.1

    # D = σM is a discount on the perturbations.
    damped = damping.Damped(system, 0.2 * system.mass)
    ours, plain = (
        fm.linearise(damped, dataclasses.replace(jet.flow, residual=None), 1),
        jet.linearise(1),
    )
    for resolvent, *harmonics in ((fm.MeanFlowResolvent,), (fm.MeanResolvent, 1)):
        gain = fm.svd(resolvent(ours, omega, *harmonics)).gains
        assert gain == pytest.approx(
            fm.svd(resolvent(plain, omega, *harmonics, discount=0.2)).gains, rel=1e-5
        )
    q = jet.flow.mean
    assert damped.residual(q, 0) == pytest.approx(system.residual(q, 0) - 0.2 * (system.mass @ q))


@pytest.mark.paper
@pytest.mark.parametrize("name", WITHIN)
def test_published_values(name, demo, tmp_path):
    assert_published(demo, name, tmp_path, 1.0)


@pytest.fixture
def paper(demo, tmp_path):
    """A new folder each time: one that held records would replay them, and test nothing."""
    return demo("runs").full(tmp_path)


@pytest.mark.paper
def test_the_weak_jet(paper, demo):
    weak = paper.numbers("weak")
    half, three_halves = (
        {quantity: value for quantity, (value, _) in demo("tables").with_bars(weak, ratio).items()}
        for ratio in (0.5, 1.5)
    )
    assert half["mean resolvent gain"] == pytest.approx(13925.4, rel=0.1)
    assert half["mean-flow gain"] == pytest.approx(982.3, rel=0.2)
    assert half["forcing alignment"] == pytest.approx(0.8501, abs=0.02)
    assert half["response alignment"] == pytest.approx(0.9934, abs=0.02)
    assert half["share at d = 1"] == pytest.approx(0.85, abs=0.03)
    assert half["share at the largest d"] > 0.9
    assert three_halves["mean resolvent gain"] > 30 * three_halves["mean-flow gain"]
    assert three_halves["share at the largest d"] > 0.95


@pytest.mark.paper
def test_the_strong_jet(paper):
    curves, ratios = paper.curves("strong"), paper.ratios["strong"]
    gains = {kind: curves.curve(kind)[1] for kind in ("mean-flow", "mean", "projection")}
    assert [ratios[values.argmax()] for values in gains.values()] == [0.75, 0.5, 0.5]
    assert gains["mean-flow"].max() > gains["mean"].max()
    for ratio, forcing, response in ((0.5, 0.4971, 0.9510), (0.75, 0.4699, 0.9911)):
        alignment, marched = curves.entry("mean", ratio)["alignment"], paper.marched(ratio).facts
        assert alignment["forcing"] == pytest.approx(forcing, abs=0.08)
        assert alignment["response"] == pytest.approx(response, abs=0.02)
        assert marched["marching"] == pytest.approx(marched["hill"], rel=0.01)
