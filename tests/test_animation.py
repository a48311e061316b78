"""Animations, read back from their files and compared with fields that are known exactly."""

from pathlib import Path

import numpy as np
import pytest
from PIL import Image, ImageSequence
from test_report import skip_without_graphics, strip

import fem_meanres as fm
from fem_meanres.report import animation, cycles
from fem_meanres.report.framing import SIGNED
from fem_meanres.results.records import Record, write_record

RELEASED = Path(__file__).parent / "data" / "format-1"
MESH = strip(40)
X = MESH["grid/points"][:, 0]
WHOLE = (0, 20, 0, 4)
WAVE = np.exp(-0.5j * X)


def stored(folder, flow=None, harmonics=2, mesh=MESH, **entry):
    """Return results with ω₀ = 2, and with one mode, WAVE, of the analysis in `entry`."""
    write_record(folder / "data" / "flow.npz", Record({}, mesh | (flow or {"field/mean_u": X})))
    modes = {f"field/{role}/u": WAVE[None] for role in ("forcing", "response", "mode")}
    modes["field/response/pair"] = np.stack([0 * WAVE, 1j * WAVE], axis=1)[None]
    write_record(folder / "data" / "mode.npz", Record({}, modes))
    usual = {"analysis": "mean", "omega": None, "omega_ratio": None, "modes": 1}
    if entry.get("omega") is not None and entry.get("modes", 1):
        usual["gains"] = [1.0]
    summary = {
        "case": {"analysis": {"sideband": -1}},
        "base_flow": {"omega": 2.0, "harmonics": harmonics, "file": "data/flow.npz"},
        "analyses": [usual | {"file": "data/mode.npz"} | entry],
    }
    return fm.Results(folder, summary)


@pytest.fixture
def graphics():
    skip_without_graphics()


@pytest.fixture
def figures(monkeypatch):
    """The figures that animations were drawn on, which tell where a point lies in a frame."""
    made, laid_out = [], animation.laid_out
    monkeypatch.setattr(animation, "laid_out", lambda *a: made.append(laid_out(*a)) or made[-1])
    return made


def values_shown(path, ax, xs):
    """Return each frame's values along y = 2, as its colour bar gives them."""
    scale = np.linspace(*ax.child_axes[0].get_ylim(), 255)
    palette = 255 * SIGNED(np.linspace(0, 1, 255))[:, :3]
    columns, rows = ax.transData.transform([(x, 2) for x in xs]).astype(int).T
    with Image.open(path) as file:
        assert file.info["loop"] == 0
        frames = [np.array(frame.convert("RGB"))[::-1] for frame in ImageSequence.Iterator(file)]
    colours = np.array([frame[rows, columns] for frame in frames])
    return scale[abs(colours[:, :, None] - palette).sum(axis=-1).argmin(axis=-1)]


@pytest.mark.parametrize("suffix", [".gif", ".png"])
def test_frames_follow_the_base_flow_through_one_period(tmp_path, figures, graphics, suffix):
    def exact(x, t):
        return 0.3 + np.cos(t - 0.5 * x) + 0.6 * np.sin(2 * t) + 0.4 * np.cos(4 * t)

    flow = {"field/mean_u": 0.3 + 0 * X, "field/harmonic1_u": WAVE / 2}
    flow |= {"field/harmonic2_u": -0.3j + 0 * X, "higher/harmonic4_u": 0.2 + 0j * X}
    results = stored(tmp_path, flow, harmonics=4)
    path = results.animate(tmp_path / "new" / f"flow{suffix}", frames=5, window=WHOLE)
    xs, times = np.array([1, 6, 11, 17]), 2 * np.pi * np.arange(5)[:, None] / 5
    shown = values_shown(path, figures[0].axes[0], xs)
    np.testing.assert_allclose(shown, exact(xs, times), atol=0.08)
    assert figures[0].texts[0].get_text().endswith("up to $n = 4$.")


def test_forcing_and_response_keep_their_phases(tmp_path, figures, graphics):
    results, xs = stored(tmp_path, omega=0.7), np.array([2, 5, 9])
    path = results.animate(tmp_path / "mode.gif", "mean", field="pair", frames=3, window=WHOLE)
    angles = 2 * np.pi * np.arange(3)[:, None] / 3 - 0.5 * xs
    forcing, response = figures[0].axes
    np.testing.assert_allclose(values_shown(path, forcing, xs), np.cos(angles), atol=0.04)
    np.testing.assert_allclose(values_shown(path, response, xs), -np.sin(angles), atol=0.04)
    assert response.get_title("left") == "response, pair[1]"


@pytest.mark.parametrize(
    ("entry", "senses", "words"),
    [
        ({"omega": -0.7}, {"forcing": -1, "response": -1}, "no sidebands"),
        ({"analysis": "cross", "omega": 0.7}, {"forcing": 1, "response": -1}, "own period"),
        ({"analysis": "harmonic", "omega": 0.7}, {"forcing": 1, "response": 1}, "start of the"),
        ({"analysis": "eigenvalues", "values": [[3, -0.7]]}, {"mode": -1}, "growth or decay"),
        ({"analysis": "floquet", "values": [[-3, 0.7]]}, {"mode": 1}, "start of the"),
    ],
)
def test_waves_travel_as_their_frequencies_say(tmp_path, entry, senses, words):
    results = stored(tmp_path, **entry)
    cycle = cycles.mode_cycle(results, results.summary["analyses"][0], 1)
    assert words in cycle.caption
    assert list(cycle.parts) == list(senses)
    for role, sense in senses.items():
        quarter = cycles.instants(cycle.parts[role]["u"], 4)[1]
        np.testing.assert_allclose(quarter, np.cos(sense * np.pi / 2 - 0.5 * X), atol=1e-12)


def test_harmonics_that_are_not_stored_are_named(tmp_path):
    results = stored(tmp_path, {"field/mean_u": X, "field/harmonic1_u": WAVE}, harmonics=6)
    assert "up to $n = 6$, are not stored" in cycles.base_flow_cycle(results).caption


def test_a_line_keeps_its_scale(tmp_path, figures):
    x = np.linspace(0, 1, 5)
    mesh = {"grid/points": np.outer(x, [1, 0, 0]), "grid/cell_type": 68}
    mesh["grid/cells"] = np.array([[0, 2, 1], [2, 4, 3]])
    results = stored(tmp_path, {"field/mean_u": 0 * x, "field/harmonic1_u": -0.5j * x}, mesh=mesh)
    results.animate(tmp_path / "line.gif", frames=4)
    (ax,) = figures[0].axes
    np.testing.assert_allclose(ax.lines[0].get_ydata(), -x, atol=1e-12)
    assert ax.get_ylim() == pytest.approx((-1.1, 1.1))


def test_a_released_folder_starts_from_its_snapshot(tmp_path, graphics):
    results = fm.load(RELEASED / "mesh")
    first = cycles.instants(cycles.base_flow_cycle(results).parts["base flow"]["velocity"], 2)[0]
    np.testing.assert_allclose(first, results.base_flow()["snapshot_velocity"], atol=1e-5)
    with Image.open(results.animate(tmp_path / "mode.gif", "mean", frames=2)) as file:
        assert file.n_frames == 2


@pytest.mark.parametrize(
    ("entry", "arguments", "words"),
    [
        ({"omega": 1}, {"field": "speed"}, "Choose from pair, u"),
        ({"omega": 1}, {"field": "pair", "component": 2}, "from 0 to 1 for pair"),
        ({"omega": 1}, {"frames": 0}, "`frames` must be from 2"),
        ({"omega": 1}, {"index": 2}, "`index` must be from 1 to 1"),
        ({"omega": 1}, {"path": "film.mp4"}, "ends in .gif or .png"),
        ({"omega": 1}, {"analysis": "base-flow"}, "is steady"),
        ({"omega": 1}, {"analysis": "base-flow", "omega": 1}, "belongs to a mode"),
        ({"omega": 0}, {}, "no phase that turns"),
        ({"analysis": "eigenvalues", "values": [[-1, 1e-14]]}, {}, "no phase that turns"),
        ({"analysis": "floquet", "values": [[0.1, 1]]}, {}, "no phase that turns"),
        ({"analysis": "sensitivity"}, {}, "has no mode"),
        ({"analysis": "phase"}, {}, "has no mode"),
        ({"analysis": "transfer", "omega": 1, "modes": 0}, {}, "has no mode"),
    ],
)
def test_what_cannot_be_animated_is_refused(tmp_path, entry, arguments, words):
    usual = {"path": tmp_path / "out.gif", "analysis": entry.get("analysis", "mean")}
    with pytest.raises(fm.InputError, match=words):
        stored(tmp_path, **entry).animate(**usual | arguments)
    assert [path.name for path in tmp_path.iterdir()] == ["data"]


def test_a_statistical_flow_has_no_period_and_no_signals(tmp_path):
    results = stored(tmp_path, omega=1)
    results.summary["base_flow"] |= {"omega": None, "statistics": {"regime": "chaotic"}}
    with pytest.raises(fm.InputError, match="is statistical"):
        results.animate(tmp_path / "out.gif")
    with pytest.raises(fm.InputError, match="flow_spectra"):
        results.signals()


def test_matrices_have_nothing_to_animate(tmp_path):
    with pytest.raises(fm.InputError, match="came from matrices"):
        fm.load(RELEASED / "matrices").animate(tmp_path / "out.gif", "mean")


def test_a_run_keeps_every_harmonic_for_its_animation(duct, tmp_path, graphics):
    settings = {"base_flow.harmonics": 5, "inflow.amplitude": 0.9, "analysis.kinds": ["mean-flow"]}
    results = fm.run(duct, tmp_path / "out", settings, report=False)
    series = cycles.base_flow_cycle(results).parts["base flow"]["velocity"]
    assert sorted(series) == [0, 1, 2, 3, 4, 5]
    snapshot = results.base_flow()["snapshot_velocity"]
    np.testing.assert_allclose(cycles.instants(series, 2)[0], snapshot, atol=1e-6)
    assert "harmonic4_velocity_real" not in results.base_flow().array_names
    path = results.animate(tmp_path / "mode.gif", "mean-flow", 0.5, field="pressure", frames=3)
    with Image.open(path) as file:
        assert file.n_frames == 3
