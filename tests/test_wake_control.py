"""The tutorials on a cylinder's wake, on a coarse mesh."""

import importlib

import numpy as np
import pytest
from rectangles import DEMOS, UNCHECKED

import fem_meanres as fm


@pytest.fixture
def demo(monkeypatch):
    monkeypatch.syspath_prepend(DEMOS)
    return importlib.import_module


def test_a_controller_that_is_designed_on_a_fitted_model_weakens_the_shedding(demo, tmp_path):
    tutorial = demo("wake_control")
    settings = UNCHECKED | {"mesh.size": 2.2, "base_flow.harmonics": 2, "analysis.kinds": "phase"}
    phase = fm.run(tutorial.CASE, tmp_path / "shedding", settings)
    # The slots are antisymmetric, so they cannot lock the flow at twice its frequency.
    widths = phase.frame("locking").half_width
    assert widths[1] < 1e-6 * widths[0]
    assert "phase_harmonic1_real" in phase.mode("phase").point_data

    wake = fm.solve(tutorial.CASE, settings, out=phase.folder)
    settings |= tutorial.DESIGNS["steady"] | {"analysis.stability": True}
    results = fm.run(tutorial.CASE, tmp_path / "steady", settings, report=False)
    model = fm.fit_model(results, 0.03, sensors="wake")
    assert (np.linalg.eigvals(model.A).real > 0).sum() == 2
    free, held = (
        tutorial.amplitudes(tutorial.marched(wake, controller, periods))
        for controller, periods in ((None, 2), (tutorial.controller_for(model), 6))
    )
    assert (held < [0.8, 0.4] * free).all()


def test_a_drag_damps_the_wake_beside_its_bubble_and_excites_it_where_it_separates(demo, tmp_path):
    points, change, wavemaker = demo("wake_sensitivity").drag_map(tmp_path, size=1.5)
    damps, excites, makes = (abs(points[f.argmax()]) for f in (-change, change, wavemaker))
    assert 0 < damps[0] < 1.5 and 0.8 < damps[1] < 1.2  # beside the bubble
    assert excites[0] < 0.4 and 0.5 < excites[1] < 0.8  # where the flow separates
    assert 1.8 < makes[0] < 2.8 and 0.3 < makes[1] < 0.7  # two lobes within the bubble
