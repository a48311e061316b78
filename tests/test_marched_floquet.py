"""Floquet exponents from the map over a period, against integrated monodromy matrices."""

from dataclasses import replace

import numpy as np
import pytest
import scipy.linalg
from actuated import PULSED, channel
from rectangles import UNCHECKED
from small_systems import (
    VanDerPol,
    distances,
    error,
    integrate,
    mathieu,
    orbit_of,
    plain_matrices,
    random_matrices,
)

import fem_meanres as fm
from fem_meanres.analyses.marched_floquet import marched_floquet
from fem_meanres.casefile.writing import toml_text

MARCHED = {"kinds": ["floquet"], "floquet_method": "marching"}


@pytest.mark.parametrize("seed", range(4))
def test_the_least_stable_exponents_lie_within_their_errors(seed):
    model, N = random_matrices(seed, 20, real=seed % 2 == 0, strength=0.8), 6
    lin, period = model.linearisation(), 2 * np.pi / model.omega
    found = marched_floquet(lin, N, 3, 60)
    exact = sorted(model.multipliers(), key=abs, reverse=True)[: len(found.values)]
    ours = np.exp(found.values * period)
    assert (distances(ours, np.array(exact)) < abs(ours) * period * found.errors).all()
    assert len(ours) in (3, 4) and found.errors.max() < 2e-3

    series = lin.states.stacked(2 * N + 1).gather(found.vectors)[:, 0].reshape(2 * N + 1, -1)
    later = np.exp(found.values[0] + 1j * model.omega * np.arange(-N, N + 1)) @ series
    marched = integrate(lambda t, q: np.linalg.solve(model.M, model.at(t) @ q), sum(series), [1])
    assert error(later, marched[0]) < 5e-3


def test_mathieus_multipliers_are_negative(tmp_path):
    results = fm.analyse(mathieu().linearisation(), tmp_path, MARCHED, report=False)
    values = np.array([complex(*value) for value in results.entry("floquet")["values"]])
    assert np.exp(np.pi * values) == pytest.approx([-1.16869772, -0.62497143], abs=1e-5)
    assert results.summary["stability"] == "unstable"


def test_constraints_add_no_exponents_and_a_fast_mode_has_its_centre():
    lin = random_matrices(0, 7, constraints=2).linearisation()
    assert marched_floquet(lin, 2, 3, 100).values == pytest.approx(
        fm.floquet(lin, 5, count=6).values, abs=1e-3
    )
    mean = scipy.linalg.block_diag([[0.1, 7.2], [-7.2, 0.1]], -1)
    lin = plain_matrices(1.0, {0: mean, 1: 0.01 * np.eye(3)}).linearisation()
    found = marched_floquet(lin, 2, 1, 400)
    assert found.values == pytest.approx([0.1 + 0.2j, 0.1 - 0.2j], abs=1e-3)
    assert found.centres.tolist() == [7, -7]


@pytest.mark.parametrize("seed", [1, 2])
def test_a_complex_system_whose_last_exponent_ties_with_the_next(seed):
    """A real system in complex units keeps its conjugate pairs, as a flow with no swirl does."""
    model, phases = random_matrices(seed, 20, strength=0.8), np.exp(1j * np.arange(20))
    turn = np.outer(phases.conj(), phases)
    J = {n: turn * J for n, J in model.J.items()}
    found = marched_floquet(
        replace(model, J=J, M=turn * model.M, real=False).linearisation(), 2, 2, 40
    )
    exact = np.log(model.multipliers()) * model.omega / (2 * np.pi)
    assert len(found.values) == 2 and distances(found.values, exact).max() < 2e-4


def test_two_modes_that_change_places_with_the_step():
    mean = scipy.linalg.block_diag([[-0.1005, 3.3], [-3.3, -0.1005]], -0.1, -1)
    lin = plain_matrices(1.0, {0: mean, 1: 0.001 * np.eye(4)}).linearisation()
    assert marched_floquet(lin, 2, 1, 100).values == pytest.approx([-0.1], abs=1e-5)


def test_a_cycles_phase_mode_is_set_aside():
    system = VanDerPol(0.5)
    found = marched_floquet(fm.linearise(system, orbit_of(system, 15), 8), 4, 1, 100)
    assert (found.neutral, found.stable) == (0, True)
    assert found.values == pytest.approx([0, -0.5077], abs=1e-3)


def test_a_step_too_long_is_named():
    lin = plain_matrices(1.0, {0: -np.eye(2), 1: np.array([[0, 100], [-100, 0]])}).linearisation()
    with pytest.raises(fm.ConvergenceError, match=r"Raise analysis\.steps"):
        marched_floquet(lin, 2, 1, 20)


def test_a_case_on_two_ranks_agrees_with_the_hill_operator(tmp_path, launch):
    solution = fm.solve(channel(cells=(3, 2)), PULSED | UNCHECKED)
    hill = fm.floquet(solution.linearise(4), 4, 2, [0, 1.5j]).values[0]
    marched = solution.system.case.model_dump() | {
        "analysis": MARCHED | {"eigenvalues": 1, "shifts": [0]}
    }
    marched["analysis"]["steps"] = 80
    (path := tmp_path / "case.toml").write_text(toml_text(marched))
    script = "import sys, fem_meanres as fm; fm.run(*sys.argv[1:], report=False)"
    done = launch(2, "-c", script, path, tmp_path / "marched")
    assert done.returncode == 0, done.stderr
    found = fm.load(tmp_path / "marched")
    assert found.eigenvalues[0]["real"] == pytest.approx(hill.real, rel=2e-3)
    assert any("analysis.shifts is ignored" in each for each in found.summary["warnings"])
