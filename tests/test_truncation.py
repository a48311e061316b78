"""The truncation's share of the error bars, and the windows that "auto" chooses.

Each is checked against dense algebra on a far wider window, or against a far finer base flow.
"""

from dataclasses import replace

import numpy as np
import pytest
from small_systems import (
    COMM,
    Driven,
    VanDerPol,
    error,
    mathieu,
    on_two_ranks,
    orbit_of,
    plain_matrices,
    random_matrices,
)

import fem_meanres as fm
from fem_meanres.casefile.analysis_keys import analysis_model
from fem_meanres.casefile.schema import Solver
from fem_meanres.estimates import spill, widening
from fem_meanres.estimates.decay import last_and_rest
from fem_meanres.estimates.flow_harmonics import FlowHarmonicsGauge
from fem_meanres.estimates.solutions import solutions_of
from fem_meanres.registry import KINDS
from fem_meanres.solvers import policy
from fem_meanres.study.frequency import Frequency
from fem_meanres.study.linearising import linearised

WIDE = 16


def facts_of(lin, ratio, kind="mean", gauges=(), solver=None, **keys):
    analysis = analysis_model()(kinds=[kind], omega_ratios=[ratio], **keys)
    at = Frequency(lin, analysis, Solver(**solver or {}), None, None, {}, ratio * lin.omega, gauges)
    return at.record(KINDS[kind]).facts


def dense_gain(model, ratio, kind="mean", window=(-WIDE, WIDE)):
    """A window is a symmetric one about another sideband, less its last row and column if even."""
    (low, high), size = window, len(model.M)
    half, blocks = (high - low + 1) // 2, high - low + 1
    H = model.hill(1j * model.omega * (ratio + low + half), half)[: blocks * size, : blocks * size]
    R = np.kron(np.eye(blocks), model.C) @ np.linalg.solve(H, np.kron(np.eye(blocks), model.B))
    if kind != "harmonic":
        R = np.hsplit(np.vsplit(R, blocks)[(kind == "cross") - low], blocks)[-low]
    return model.gains(R)[0]


def coverage(facts, true, *sources):
    """Return the bar over the true error."""
    return sum(facts["bars"][source][0] for source in sources) / abs(facts["gains"][0] / true - 1)


@pytest.fixture
def as_if_large(monkeypatch):
    """Take the ways of a large system: sweeps, loose solves, and as few factors as will do."""
    monkeypatch.setattr(policy, "_SMALL", 0)
    monkeypatch.setattr(spill, "DENSE", 0)


def far_resonance():
    """A chain that takes a forcing at 3ω₀ down to a slow mode in three steps, and up in three.

    A weak link goes straight from its forced end to its observed one.
    """
    mean = -np.diag([1, 1, 1, 1e-5, 1, 1, 1])
    mean[6, 0] = 0.1
    model = plain_matrices(1.0, {0: mean, 1: 0.3 * np.eye(7, k=-1)})
    return replace(model, B=np.eye(7)[:, :1], C=np.eye(7)[6:], M_f=np.eye(1), M_y=np.eye(1))


@pytest.mark.parametrize("is_large", [False, True])
def test_the_bars_cover_the_sidebands_left_out(is_large, request):
    if is_large:
        request.getfixturevalue("as_if_large")
    ratios = []
    for seed, ratio in enumerate([0.25, 1.5, 0.5, 2.3]):
        model = random_matrices(seed + 6 * is_large, real=seed % 2 == 0, strength=0.6 + 0.1 * seed)
        kind = ("mean", "cross", "harmonic")[seed % 3]
        lin, true = model.linearisation(), dense_gain(model, ratio, kind)
        for harmonics in (1, 3):
            facts = facts_of(lin, ratio, kind, harmonics=harmonics)
            assert facts["window"] == [-harmonics, harmonics]
            ratios.append(coverage(facts, true, "sidebands", "solver"))
    assert min(ratios) > 1 and np.median(ratios) < 3


@pytest.mark.parametrize("harmonics", [0, 1, 2])
def test_a_window_that_misses_a_resonance_at_zero_frequency_says_so(as_if_large, harmonics):
    model = far_resonance()
    facts, true = facts_of(model.linearisation(), 3.0, harmonics=harmonics), dense_gain(model, 3.0)
    (gain,), (bar,) = facts["gains"], facts["bars"]["sidebands"]
    assert true > 10 * gain
    assert true < gain * (1 + bar) < 2 * true


@pytest.mark.parametrize("kind", ["mean", "cross", "harmonic", "neumann"])
def test_auto_meets_the_accuracy_on_a_window_about_zero_frequency(as_if_large, kind):
    model, ratio = random_matrices(2, strength=0.8), 3.4
    facts = facts_of(model.linearisation(), ratio, kind, accuracy=3e-4)
    (low, high), (gain,) = facts["window"], facts["gains"]
    assert low < -ratio - 1 and 0 < high < -low == facts["harmonics"]
    allowed = max(facts["gain_bound"] or 0, 1e-5)
    assert gain == pytest.approx(dense_gain(model, ratio, kind, (low, high)), rel=allowed)
    assert abs(gain / dense_gain(model, ratio, kind) - 1) < np.sum([*facts["bars"].values()])
    assert facts["bars"]["sidebands"][0] < 1e-4 and not facts["doubts"]


def test_auto_widens_with_the_accuracy_and_without_the_bars():
    lin = random_matrices(1, strength=1.2).linearisation()
    loose, tight, bare = (
        facts_of(lin, 0.5, accuracy=accuracy, errors=errors)
        for accuracy, errors in ((0.1, True), (1e-6, True), (1e-6, False))
    )
    assert np.ptp(loose["window"]) < np.ptp(tight["window"])
    assert (bare["window"], "bars" in bare) == (tight["window"], False)
    assert bare["gains"] == pytest.approx(tight["gains"], rel=1e-12)


def test_a_frequency_far_above_the_flows_keeps_a_narrow_window():
    model = random_matrices(0)
    mean, harmonic = (facts_of(model.linearisation(), 300.25, k) for k in ("mean", "harmonic"))
    assert mean["window"] == [-1, 1]
    assert np.ptp(harmonic["window"]) < 10
    assert harmonic["gains"][0] == pytest.approx(dense_gain(model, 0.25, "harmonic"), rel=0.01 / 3)


@pytest.mark.parametrize("harmonics", ["auto", 2])
def test_the_harmonic_resolvent_keeps_a_resonance_far_from_zero_frequency(harmonics):
    series = {0: np.array([[-0.1, 50], [-50, -0.1]]), 1: np.array([[0, 0], [0.1, 0]])}
    model = plain_matrices(1.0, series)
    facts = facts_of(model.linearisation(), 50, "harmonic", harmonics=harmonics)
    assert facts["gains"][0] == pytest.approx(dense_gain(model, 50, "harmonic"), rel=1e-3)
    assert facts["bars"]["sidebands"][0] < 0.01


@pytest.mark.parametrize("limit", ["memory", "at most 6 sidebands"])
def test_a_window_that_cannot_grow_is_doubted(limit, monkeypatch):
    model, solver = random_matrices(1, strength=1.2), {"memory": 1e-6} if limit == "memory" else {}
    monkeypatch.setattr(widening, "WIDEST", 6)
    facts = facts_of(model.linearisation(), 0.5, solver=solver, accuracy=1e-8)
    assert limit in facts["doubts"]["sidebands"]
    assert coverage(facts, dense_gain(model, 0.5), "sidebands") > 1


def test_harmonics_of_the_jacobian_that_snapshots_lack_are_in_the_bar():
    rng = np.random.default_rng(0)
    series = {n: 0.4 * 0.6**n * rng.normal(size=(3, 3)) for n in range(1, 13)}
    model = plain_matrices(1.0, {0: -np.eye(3)} | series)

    def sampled(count):
        snapshots = [model.at(2 * np.pi * k / count) for k in range(count)]
        return facts_of(fm.from_matrices(omega=1.0, snapshots=snapshots), 0.5)

    few, many = sampled(5), sampled(25)
    assert "only to order 2" in few["doubts"]["sidebands"] and not many["doubts"]
    assert coverage(few, dense_gain(model, 0.5), "sidebands") > 1


def test_a_complex_jacobian_and_its_mirror_image_lack_as_much():
    """Its harmonics turn one way only, so Ĵ₋ₙ says nothing of Ĵₙ."""
    rng = np.random.default_rng(0)
    series = {n: 0.4 * 0.6**n * rng.normal(size=(3, 3)) for n in range(1, 4)}
    series[-1] = 0.3 * rng.normal(size=(3, 3))
    snapshots = [
        sum(J * np.exp(2j * np.pi * n * k / 7) for n, J in series.items()) - np.eye(3)
        for k in range(7)
    ]
    own, mirrored = (
        facts_of(fm.from_matrices(omega=1.0, snapshots=given), ratio)["bars"]["sidebands"]
        for given, ratio in ((snapshots, 0.5), ([J.conj() for J in snapshots], -0.5))
    )
    assert own == pytest.approx(mirrored, rel=1e-3)


@pytest.mark.parametrize(
    ("sizes", "expected"),
    [
        ([1, 0.5, 0.25], (3, 1 / 3)),
        ([1, 0, 0.5, 0], (3, 1 / 3)),
        ([1, 2], (2, 1)),
        ([1, 0], (1, 1)),
        ([1, 0, 0], (3, 1)),
    ],
)
def test_the_rest_of_a_series_follows_its_last_harmonics(sizes, expected):
    assert last_and_rest(sizes) == pytest.approx(expected)


@pytest.mark.skipif(COMM.size > 1, reason="each rank has its own temporary folder")
def test_the_projection_and_the_series_follow_the_mean_resolvents_window(tmp_path):
    lin = random_matrices(3, strength=0.8).linearisation()
    keys = {"omega_ratios": [1.5], "dimension": 2, "accuracy": 1e-4, "stability": False}
    for kinds in (["projection", "neumann"], ["mean"], ["mean", "projection", "neumann"]):
        results = fm.analyse(lin, tmp_path, keys | {"kinds": kinds}, report=False)
    mean, projection, series = (results.entry(kind) for kind in kinds)
    assert mean["window"] == projection["window"] == series["window"]
    assert projection["gains"][0] < mean["gains"][0] == pytest.approx(series["gains"][0], rel=1e-5)
    assert results.summary["case"]["analysis"]["harmonics"] == "auto"


@pytest.mark.parametrize("seed", [0, 1])
def test_the_bar_of_a_marched_gain_covers_its_time_step(seed):
    model = random_matrices(seed, real=seed == 0, strength=0.8)
    facts = facts_of(model.linearisation(), 0.5, method="marching", steps=16)
    assert 1 < coverage(facts, dense_gain(model, 0.5), "time step") < 5


def test_the_solvers_bar_covers_a_loose_tolerance():
    model, loose = random_matrices(0, 30, 20, 20, strength=0.8), {"tolerance": 1e-3}
    facts = facts_of(model.linearisation(), 0.5, solver=loose | {"method": "jacobi"}, harmonics=2)
    assert 1 < coverage(facts, dense_gain(model, 0.5, window=(-2, 2)), "solver") < 10


def test_the_states_come_from_the_solves_of_the_svd(monkeypatch):
    model = random_matrices(4, 30, 20, 20, real=False)
    resolvent = fm.MeanResolvent(lin := model.linearisation(), 0.6, 2, solver="gauss-seidel")
    resolvent.keep_states()
    modes = fm.svd(resolvent)
    monkeypatch.setattr(resolvent.hill, "solve", None)
    found, centre = solutions_of(resolvent, modes), np.eye(5)[:, [2]]
    H, (x, w) = model.hill(0.6j, 2), map(_whole(lin), (found.direct, found.adjoint))
    pull = model.C.conj().T @ model.M_y @ lin.outputs.gather(modes.responses)
    assert error(H @ x, np.kron(centre, model.B @ lin.inputs.gather(modes.forcings))) < 1e-5
    assert error(H.conj().T @ w, np.kron(centre, pull)) < 1e-3


def _whole(lin):
    return lambda harmonics: np.vstack([lin.states.gather(block) for block in harmonics.values()])


@pytest.mark.filterwarnings("error")
def test_a_constant_jacobian_has_nothing_in_its_sidebands_but_its_own_resonance():
    model = plain_matrices(0.2, {0: np.array([[0, 1], [-1, -0.1]])})
    mean, cross, harmonic = (
        facts_of(model.linearisation(), 0.5, kind) for kind in ("mean", "cross", "harmonic")
    )
    assert mean["bars"]["sidebands"] == cross["bars"]["sidebands"] == cross["gains"] == [0]
    assert harmonic["gains"][0] == pytest.approx(dense_gain(model, 0.5, "harmonic"))


def test_a_gauge_that_fails_loses_only_its_own_bound():
    def gauge(_):
        raise MemoryError

    gauge.source = "mesh"
    facts = facts_of(mathieu().linearisation(), 0.3, gauges=[gauge])
    assert facts["bars"]["mesh"] == [None] and "out of memory" in facts["doubts"]["mesh"]
    assert facts["gains"][0] == pytest.approx(
        dense_gain(mathieu(), 0.3), rel=facts["bars"]["sidebands"][0] + 1e-9
    )


def about(system, flow, kind, ratio=1.3, **keys):
    analysis = analysis_model()(kinds=[kind], omega_ratios=[ratio], accuracy=1e-4, **keys)
    lin, gauge = linearised(system, flow, analysis), FlowHarmonicsGauge(system, system, flow, True)
    return facts_of(lin, ratio, kind, [gauge], accuracy=1e-4, **keys)


@pytest.fixture(scope="module")
def driven():
    system = Driven(2.0)
    return system, fm.harmonic_balance(system, fm.steady_state(system), 8)


@pytest.fixture(scope="module")
def self_sustained():
    return VanDerPol(0.5), orbit_of(VanDerPol(0.5), 11)


@pytest.mark.parametrize("motion", ["driven", "self_sustained"])
def test_the_bars_cover_the_harmonics_that_the_base_flow_lacks(motion, request):
    system, fine = request.getfixturevalue(motion)
    solve, harmonics = (fm.harmonic_balance, 1) if system.omega else (fm.limit_cycle, 3)
    coarse = solve(system, fine, harmonics)
    ratios = []
    for kind in ("mean-flow", "mean-jacobian", "mean"):
        (true,) = about(system, fine, kind, errors=False)["gains"]
        ratios.append(coverage(about(system, coarse, kind), true, "flow harmonics"))
    assert min(ratios) > 1 and np.median(ratios) < 3


def test_the_bar_at_a_ratio_is_not_reused_for_the_same_frequency(self_sustained, tmp_path):
    system, fine = self_sustained
    flow = fm.limit_cycle(system, fine, 3)

    def bar(out, **frequencies):
        keys = {"kinds": ["mean-flow"], "stability": False} | frequencies
        return fm.analyse(system, tmp_path / out, keys, flow=flow, report=False).error("mean-flow")

    assert bar("both", omega_ratios=[1]) != pytest.approx(alone := bar("one", omegas=[flow.omega]))
    assert bar("both", omegas=[flow.omega]) == pytest.approx(alone)


@pytest.mark.parametrize(("order", "is_small"), [(6, True), (2, False)])
def test_a_faint_harmonic_that_pumps_a_resonance_is_kept(order, is_small, tmp_path):
    """x″ + c x′ + (1 + h cos 2t) x = f grows at h/4 − c/2, beside a strongly modulated decay."""
    c, h, omega = 2e-5, 1e-4, 2 / order

    def jacobian(_, t):
        stiffness, decay = 1 + h * np.cos(2 * t), 10 + 9 * np.cos(omega * t)
        return np.array([[0, 1, 0], [-stiffness, -c, 0], [0, 0, -decay]])

    ports = {"input": [0, 1, 0], "output": [1, 0, 0], "jacobian": jacobian}
    system = fm.OdeSystem(lambda q, t: jacobian(q, t) @ q, [0, 0, 0], omega=omega, **ports)
    system.small = is_small
    rest = fm.harmonic_balance(system, fm.steady_state(system), 1)
    keys = {"kinds": ["mean"], "omegas": [1], "accuracy": 0.05}
    results = fm.analyse(system, tmp_path, keys, flow=rest, report=False)
    assert results.gain("mean") == pytest.approx(c / abs(c**2 - h**2 / 4), rel=0.01)
    assert results.summary["stability"] == "unstable"


def test_a_flow_from_snapshots_is_judged_by_its_last_harmonic(driven):
    system, fine = driven
    given = fm.BaseFlow(system.space, fine.coefficients[:3], fine.omega)
    (true,) = about(system, fine, "mean", 0.5, errors=False)["gains"]
    assert 1 < coverage(about(system, given, "mean", 0.5), true, "flow harmonics") < 10
    assert "flow harmonics" not in about(system, given, "mean-flow")["bars"]
    solved = about(system, replace(fine, residual=None), "mean-flow")
    assert solved["bars"]["flow harmonics"][0] < 1e-9


def test_without_the_phase_mode_the_states_solve_the_projected_equations(self_sustained):
    lin = linearised(*self_sustained, analysis_model()(omegas=[1.0]))
    resolvent = fm.MeanResolvent(lin, lin.omega, range(-12, 10), remove_phase_mode=True)
    modes = fm.svd(resolvent)
    found, hill = solutions_of(resolvent, modes), resolvent.hill
    sides = (found.direct, found.direct_removed), (found.adjoint, found.adjoint_removed)
    for adjoint, (x, u), b in zip(
        (False, True), sides, (modes.forcings, modes.responses), strict=True
    ):
        x, u = (np.concatenate(list(harmonics.values())) for harmonics in (x, u))
        left = hill.multiply(x, adjoint) + hill.pencil.times_mass(u, adjoint)
        assert error(*map(hill.space.gather, (left, resolvent.placed(b, adjoint)))) < 1e-3
    facts = facts_of(lin, 1.0, remove_phase_mode=True)
    assert coverage(facts, modes.gains[0], "sidebands") > 1 and not facts["doubts"]


def test_a_whole_linearisation_keeps_the_orders_of_a_given_window(driven):
    analysis = analysis_model()(omegas=[1.0], harmonics=1)
    whole, plain = linearised(*driven, analysis), fm.linearise(*driven, 1)
    assert whole.order is None and 2 < max(whole.jacobians) < 16
    assert all(whole.jacobians[n].equal(J) for n, J in plain.jacobians.items())


@pytest.mark.skipif(COMM.size > 1, reason="it is what starts the ranks")
def test_on_two_ranks():
    chosen = "(auto_meets and harmonic) or (base_flow_lacks and driven) or the_states_come"
    on_two_ranks("-m", "pytest", "-q", "-p", "no:cacheprovider", __file__, "-k", chosen)
