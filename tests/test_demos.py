"""The demos, coarsely, and behind the `paper` marker at the size of the published results.

The coarse runs are pinned to four digits of the package's own results.
"""

import dataclasses
import importlib
import re
from pathlib import Path

import pytest
from test_pinned import FOUR_DIGITS

import fem_meanres as fm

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
        ("mathieu", 1, 1, [-1.168698, -0.624971]),
    ],
)
def test_published_values_on_coarse_meshes(name, size, slack, pinned, demo, tmp_path):
    ours = assert_published(demo, name, tmp_path, size, slack)
    assert ours == pytest.approx(pinned, rel=FOUR_DIGITS)


def test_first_analysis_on_two_ranks(launch):
    gains = printed(launch(2, DEMOS / "first_analysis.py"))
    assert gains == pytest.approx([1016, 10399, 12014], rel=FOUR_DIGITS)


def test_cylinder_wake(launch, tmp_path):
    strouhal, exponent, *gains = printed(launch(1, DEMOS / "cylinder_wake.py", tmp_path, 1.8))
    assert (strouhal, exponent) == (0.1617, -0.0013)
    assert gains == pytest.approx([67.90, 89.67, 121.78], abs=0.011)


def test_helical_jet(launch, tmp_path):
    gains = printed(launch(1, DEMOS / "helical_jet.py", tmp_path, 3))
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


def test_own_equations(launch, tmp_path):
    gains = printed(launch(1, DEMOS / "own_equations.py", tmp_path))
    assert gains == pytest.approx([6.2729, 1.8090], rel=FOUR_DIGITS)


def test_the_paper_demo_draws_everything_and_resumes(demo, tmp_path, monkeypatch, contents):
    runs = demo("runs")
    monkeypatch.setattr(runs, "VARIATIONS", dict(list(runs.VARIATIONS.items())[::4]))
    paper = dataclasses.replace(
        runs.quick(tmp_path),
        size=5,
        ratios={"weak": [0.5, 1.5], "strong": [0.5, 0.75]},
        harmonics={"weak": [1], "strong": [2]},
        dimensions={"weak": 4, "strong": 4},
        changes={"flow.reynolds": 100, "base_flow.harmonics": 2},
    )
    jets = {name: paper.jet(name) for name in runs.PEAKS}
    peaks = [jets[name]["projection"].gain("mean", 0.5) for name in ("weak", "strong")]
    assert peaks == pytest.approx([4.17619, 7.96187], rel=FOUR_DIGITS)
    for record in jets["strong"]["marched"].values():
        assert record.facts["marching"] == pytest.approx(record.facts["hill"], rel=0.01)
    for name, figure in demo("figures").figures(jets):
        figure.savefig(tmp_path / f"{name}.png", dpi=30)
    drawn = {path.name for path in tmp_path.glob("*.png")}
    assert drawn == {path.name for path in (ROOT / "docs" / "paper").glob("*.png")}

    records, text = contents(tmp_path / "strong" / "data"), demo("tables").tables(jets)
    assert demo("tables").tables(jets | {"strong": paper.jet("strong")}) == text
    assert contents(tmp_path / "strong" / "data") == records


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
    half, three_halves = (demo("tables").measured(paper.projection("weak"), r) for r in (0.5, 1.5))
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
