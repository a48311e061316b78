"""The figures and the page, on small matrices and on fields that are known exactly."""

import base64
import html
import io
import os
import re
import shutil
import subprocess
from dataclasses import replace

import numpy as np
import pytest
import pyvista
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from mpi4py import MPI
from PIL import Image

import fem_meanres
from fem_meanres.report import framing, panels, pictures, plots, rendering
from fem_meanres.report.overview import _onsets, write_report
from fem_meanres.report.publish import publish
from fem_meanres.report.stacking import stacked
from fem_meanres.results.records import Record, write_record
from fem_meanres.results.results import Results

AWKWARD = r"<b>$\nonsense{$</b>"
RATIOS = [0.2, 0.45, 0.7, 1.2]


@pytest.fixture(scope="module")
def oscillator(tmp_path_factory):
    """ẍ + 0.1ẋ + (1 − 0.4 cos 2t)x = f, whose mean flow is stable and whose orbit is not."""
    coefficients = [np.array([[0, 1], [-1, -0.1]]), np.array([[0, 0], [0.2, 0]])]
    model = fem_meanres.from_matrices(omega=2, coefficients=coefficients, comm=MPI.COMM_SELF)
    analysis = {
        "kinds": ["mean-flow", "mean", "projection", "harmonic", "eigenvalues", "floquet"],
        "omega_ratios": RATIOS,
        "harmonics": 5,
        "dimension": 2,
        "modes": 2,
        "eigenvalues": 2,
    }
    return fem_meanres.analyse(model, tmp_path_factory.mktemp("run"), analysis, report=False)


@pytest.fixture
def graphics():
    skip_without_graphics()


def draw_field(ax, grid, values, window=(0, 20, 0, 4), limits=None):
    with rendering.plotter_for(grid) as plotter:
        panels.draw_instants(plotter, ax, grid, values[None], window, limits, ("x", "y"))


def skip_without_graphics():
    try:
        draw_field(Figure().add_subplot(), *strip_with(lambda x, y: x))
    except pictures.NoGraphics as error:
        pytest.skip(str(error))


def strip(count=20):
    """Return biquadratic cells on [0, 20] × [0, 4], as a record holds them."""
    x, y = np.meshgrid(np.linspace(0, 20, 2 * count + 1), np.linspace(0, 4, 9), indexing="ij")
    corners = (18 * np.arange(count)[:, None] + 2 * np.arange(4)).ravel()
    cells = corners[:, None] + [0, 18, 20, 2, 9, 19, 11, 1, 10]
    points = np.column_stack([x.ravel(), y.ravel(), 0 * x.ravel()])
    return {"grid/points": points, "grid/cells": cells, "grid/cell_type": np.array(70)}


def strip_with(function, count=20):
    mesh = strip(count)
    cells = np.pad(mesh["grid/cells"], ((0, 0), (1, 0)), constant_values=9)
    grid = pyvista.UnstructuredGrid(cells.ravel(), [70] * len(cells), mesh["grid/points"])
    return grid, function(*mesh["grid/points"].T[:2])


def steady(folder, like, arrays, analyses=()):
    write_record(folder / "data" / "flow.npz", Record({}, arrays))
    flow = {"omega": None, "file": "data/flow.npz", "residual": 0.0, "iterations": 1}
    changes = {"base_flow": flow, "analyses": list(analyses), "warnings": []}
    return Results(folder, like.summary | changes)


def page_of(results):
    write_report(results)
    return (results.folder / "report.html").read_text(encoding="utf-8")


def test_page_is_self_contained_and_states_the_results(oscillator):
    page = page_of(oscillator)
    embedded = {base64.b64decode(data) for data in re.findall(r'src="[^"]+base64,([^"]+)"', page)}
    files = [oscillator.folder / "gains.png", *oscillator.folder.glob("figures/*")]
    assert embedded == {file.read_bytes() for file in files}
    assert {"floquet", "projection_convergence", "harmonic_energy"} < {f.stem for f in files}
    assert not re.search(r'href=|src(set)?="(?!data:)|url\(|<script', page)
    gain, bar = re.search(r"Mean resolvent<b>([\d.]+)[^±]*±\s([\d.]+)\s%", page).groups()
    assert float(gain) == pytest.approx(oscillator.curve("mean")[1].max(), rel=float(bar) / 20)
    assert "The orbit is<b>unstable</b>" in page
    assert "The mean flow is<b>stable</b>" in page
    assert f"growth rate {np.log(1.16869772) / np.pi:.4g} " in page
    assert "<b>Warning.</b> The base flow is unstable" in page


def test_plots_show_the_stored_numbers(oscillator):
    ax = Figure().add_subplot()
    assert plots.gains(oscillator, ax) is ax
    lines = {line.get_label(): line.get_xydata().T for line in ax.lines}
    assert ax.get_yscale() == "log"
    np.testing.assert_allclose(lines["mean resolvent"], [RATIOS, oscillator.curve("mean")[1]])
    first = oscillator.curve("projection", dimension=1)[1]
    np.testing.assert_allclose(lines["projection, $d = 1$"][1], first)
    shares = plots.projection_convergence(oscillator, 0.9).lines[0].get_ydata()
    assert shares[0] < shares[1] == pytest.approx(1)
    assert plots.peaks(oscillator, "mean-flow") == [0.9]


def test_phase_mode_does_not_count_against_stability(oscillator, tmp_path):
    values = {"values": [[1e-5, 0.0], [-0.25, 0.5]], "neutral": 0, "stable": True}
    summary = oscillator.summary | {"analyses": [oscillator.entry("floquet") | values]}
    page = page_of(Results(tmp_path, summary))
    assert "The orbit is<b>stable</b>" in page
    assert "the phase mode aside, the least stable has growth rate −0.25 " in page
    assert not (tmp_path / "gains.png").exists()


@pytest.mark.parametrize(
    ("stable", "growth", "doubt", "card", "label"),
    [
        (True, -0.1, None, '">The orbit is<b>stable</b>', "decaying"),
        (False, 0.1, None, ' bad">The orbit is<b>unstable</b>', "growing"),
        (
            None,
            1e-4,
            "Raise `<N>`.",
            ' unsure">The orbit’s stability is<b>unknown</b>\n<p>Raise <code>&lt;N&gt;</code>.',
            "neutral within its error",
        ),
    ],
)
def test_card_and_plot_agree_with_the_verdict(
    oscillator, tmp_path, stable, growth, doubt, card, label
):
    found = {"values": [[growth, 0.5]], "errors": [1e-3], "stable": stable, "doubt": doubt}
    entry = oscillator.entry("floquet") | found
    flow = {"omega": 2.0}
    results = Results(tmp_path, oscillator.summary | {"analyses": [entry], "base_flow": flow})
    page = page_of(results)
    assert f'class="card verdict{card}' in page
    assert "The one exponent found has" in page
    assert plots.eigenvalues(results, "floquet").get_legend_handles_labels()[1] == [label]


def test_panels_stand_in_one_column_for_a_phone():
    figure, png = Figure((6, 4), layout="constrained"), io.BytesIO()
    colours = [(255, 0, 0), (0, 255, 0), (0, 0, 255)]
    for j, colour in enumerate(colours):
        figure.add_subplot(2, 2, j + 1, facecolor=np.divide(colour, 255), ylim=(0, 1000**j))
    figure.savefig(png, dpi=150)
    pixels = np.array(Image.open(io.BytesIO(stacked(figure, png.getvalue()))).convert("RGB"))
    assert pixels.shape[1] < 0.6 * 6 * 150
    places = [np.argwhere((pixels == colour).all(axis=2)) for colour in colours]
    tops, lefts = np.transpose([place.min(axis=0) for place in places])
    assert tops[0] < tops[1] < tops[2] and np.ptp(lefts) <= 2
    for ax, place in zip(figure.axes, places, strict=True):
        area = np.prod(ax.get_position().size) * 6 * 4 * 150**2
        assert len(place) == pytest.approx(area, rel=0.05)
    figure.delaxes(figure.axes[1])
    assert stacked(figure, png.getvalue()) is None


@pytest.mark.skipif(not shutil.which("chromium"), reason="it needs Chromium")
def test_page_fits_a_phone(oscillator, tmp_path):
    summary = oscillator.summary | {"warnings": ["long" * 50]}
    summary["analyses"] = [e for e in summary["analyses"] if e["omega_ratio"] == RATIOS[0]]
    page = page_of(
        replace(
            oscillator, folder=shutil.copytree(oscillator.folder, tmp_path / "run"), summary=summary
        )
    )
    measure = """const page = this.contentDocument, root = page.documentElement;
        page.querySelectorAll('details').forEach(part => part.open = true);
        const table = page.querySelector('.table');
        document.body.textContent = [root, table].map(e => e.scrollWidth > e.clientWidth);"""
    phone = f'<iframe width=360 onload="{measure}" srcdoc="{html.escape(page)}"></iframe>'
    (tmp_path / "phone.html").write_text(f"<meta charset=utf-8>{phone}", encoding="utf-8")
    flags = "headless disable-gpu disable-quic no-first-run disable-background-networking "
    flags += "disable-component-update disable-sync dump-dom" + " no-sandbox" * (os.geteuid() == 0)
    command = ["chromium", *(f"--{flag}" for flag in flags.split())]
    command += [f"--user-data-dir={tmp_path / 'profile'}", (tmp_path / "phone.html").as_uri()]
    shown = subprocess.run(command, capture_output=True, text=True, timeout=120, check=True).stdout
    assert "<body>false,true</body>" in shown  # the table scrolls, and the page does not


def test_failures_are_shown_as_text(oscillator, tmp_path):
    page = page_of(Results(tmp_path, oscillator.summary | {"analyses": [], "failures": [AWKWARD]}))
    assert r"<b>Failed.</b> &lt;b&gt;$\nonsense{$" in page


@pytest.mark.parametrize("values", [[40, 50], [AWKWARD, "other"]])
def test_sweep_links_to_its_points(oscillator, tmp_path, values):
    rows = [
        {"value": value, "folder": f"points/00{j}", "base_omega": None, "growth_rate": growth}
        | {"frequency": 0.7, "largest_gain": None}
        for j, value, growth in zip((1, 2), values, (-0.03, 0.01), strict=True)
    ]
    for row in rows:
        publish(tmp_path / row["folder"], oscillator.summary, report=False)
    summary = {key: oscillator.summary[key] for key in ("versions", "unknowns")}
    summary |= {"case": {"sweep": {"key": AWKWARD}}, "sweep": rows, "analyses": []}
    page = page_of(Results(tmp_path, summary | {"base_flow": {"omega": None}}))
    assert 'href="./points/002/report.html"' in page
    assert ("<b>47.5</b>" in page) == (values == [40, 50])
    assert AWKWARD not in page


@pytest.mark.parametrize(("key", "onsets"), [("spanwise", [0.5]), ("wavenumber", [])])
def test_no_onset_lies_between_two_azimuthal_wavenumbers(key, onsets):
    rows = [{"value": 0, "growth_rate": -1.0}, {"value": 1, "growth_rate": 1.0}]
    assert _onsets({"case": {"sweep": {"key": f"analysis.{key}"}}, "sweep": rows}) == onsets


def test_picture_lines_up_with_its_axes_inside_curved_cells(graphics):
    def field(x, y):
        return (x - 7) * (x - 13) + 10 * (y - 2)

    ax = Figure((8, 3), dpi=100).add_subplot()
    draw_field(ax, *strip_with(field, count=1), (4, 16, 0.5, 3.5), limits=(-30, 30))
    canvas = FigureCanvasAgg(ax.figure)
    canvas.draw()
    pixels = np.asarray(canvas.buffer_rgba())[::-1, :, :3] / 255
    palette = framing.SIGNED(np.linspace(0, 1, 255))[:, :3]
    for point in [(5, 1), (7, 2), (8.5, 3), (11, 1), (15, 3)]:
        column, row = ax.transData.transform(point).astype(int)
        shown = np.linspace(-30, 30, 255)[abs(palette - pixels[row, column]).sum(axis=1).argmin()]
        assert shown == pytest.approx(field(*point), abs=2)


def test_window_finds_a_small_field_and_a_bad_one_is_refused(graphics):
    grid, values = strip_with(lambda x, y: np.exp(-4 * (x - 12) ** 2 - 4 * (y - 1) ** 2), 80)
    x0, x1, y0, y1 = pictures.window_of(grid, [values])
    assert 9 < x0 < 11.5 and 12.5 < x1 < 15 and y0 < 0.6 and 1.4 < y1 < 2.5
    assert pictures.window_of(grid, [0 * values]) == (0, 20, 0, 4)
    with pytest.raises(fem_meanres.InputError, match="none of the mesh"):
        draw_field(Figure().add_subplot(), grid, values, (30, 40, 0, 1))


def test_narrow_peak_does_not_wash_out_the_colours(graphics):
    ax = Figure().add_subplot()
    grid, values = strip_with(lambda x, y: np.sin(x) + 50 * (x + y == 0))
    draw_field(ax, grid, values, (0, 20, 0, 4))
    low, high = ax.child_axes[0].get_ylim()
    assert 1 <= high == -low < 3


def test_modes_of_a_line_are_aligned_in_phase(oscillator, tmp_path):
    x = np.linspace(0, 1, 21)
    cells = 2 * np.arange(10)[:, None] + [0, 2, 1]
    mesh = {"grid/points": np.outer(x, [1, 0, 0]), "grid/cells": cells, "grid/cell_type": 68}
    entries, shape = [], np.sin(np.pi * x)
    for kind, phase in ("mean-flow", 1j), ("mean-jacobian", -1):
        fields = {f"field/{r}/{AWKWARD}": phase * shape[None] for r in ("forcing", "response")}
        write_record(tmp_path / "data" / f"{kind}.npz", Record({}, fields))
        changes = {"analysis": kind, "omega_ratio": None, "file": f"data/{kind}.npz"}
        entries.append(oscillator.entry("mean-flow", 0.2) | changes)
    results = steady(tmp_path, oscillator, mesh | {f"field/mean_{AWKWARD}": x}, entries)
    for ax in pictures.modes(results, 0.4, ["mean-flow", "mean-jacobian"]).axes:
        np.testing.assert_allclose(ax.lines[0].get_ydata(), shape, atol=1e-12)
    assert "figures/modes_omega0.4.png" in page_of(results)


def test_solid_is_sliced_through_its_peak(oscillator, tmp_path, graphics):
    points = np.array([[0, 0, 0], [1, 0, 0], [0, 1, 0], [0, 0, 1.0], [0, 0, -1]])
    mesh = {"grid/points": points, "grid/cells": np.array([[0, 1, 2, 3], [0, 2, 1, 4]])}
    mesh |= {"grid/cell_type": 71, "field/mean_state": np.array([1.0, 0, 0, 0, 0])}
    (ax,) = pictures.base_flow(steady(tmp_path, oscillator, mesh), (0, 1, 0, 1)).axes
    red, _, blue = ax.images[0].get_array()[-20, 20].astype(int)
    assert red > blue + 30
    assert ax.texts[0].get_text() == "$z = 0$"


def test_crashing_graphics_cost_only_the_pictures(oscillator, tmp_path, monkeypatch):
    monkeypatch.setattr(rendering, "_TRIAL", "import os; os.kill(os.getpid(), 9)")
    monkeypatch.setattr(rendering, "_graphics", rendering._graphics.__wrapped__)
    mesh = strip()
    results = steady(tmp_path, oscillator, mesh | {"field/mean_state": mesh["grid/points"][:, 0]})
    summary = results.summary | {"analyses": [oscillator.entry("mean-flow", 0.2)]}
    page = page_of(replace(results, summary=summary))
    assert "pictures of fields were skipped" in page
    assert "libosmesa6" in page
    assert (tmp_path / "gains.png").exists()
