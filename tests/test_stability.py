import numpy as np
import pytest
import scipy.linalg
from scipy import sparse
from scipy.integrate import solve_ivp
from small_systems import (
    StuartLandau,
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
from fem_meanres.analyses import eigenproblem


@pytest.fixture(params=["dense", "slepc"])
def path(request, monkeypatch):
    if request.param == "slepc":
        monkeypatch.setattr(eigenproblem, "DENSE", 0)
    return request.param


def finite_eigenvalues(model, constraints=0):
    """Return those of the system restricted to the states that satisfy its constraints."""
    free = len(model.M) - constraints
    J, M = model.J[0], model.M[:free, :free]
    Z = scipy.linalg.null_space(J[free:, :free]) if constraints else np.eye(free)
    return scipy.linalg.eigvals(Z.conj().T @ J[:free, :free] @ Z, Z.conj().T @ M @ Z)


def multipliers(spectrum, omega):
    return np.exp(2 * np.pi * spectrum.values / omega)


@pytest.mark.parametrize("adjoint", [False, True])
@pytest.mark.parametrize(("real", "constraints"), [(True, 0), (False, 0), (True, 15), (False, 15)])
def test_eigenvalues_nearest_a_shift(path, real, constraints, adjoint):
    model, shift = random_matrices(0, 60, real=real, constraints=constraints), -0.3 + 0.2j
    lin, exact = model.linearisation(), finite_eigenvalues(model, constraints)
    found = fm.eigenvalues(lin, 5, shift, adjoint=adjoint)
    nearest = exact[np.argsort(abs(exact - shift))[:5]]
    assert len(found.values) == 5
    assert distances(nearest, found.values).max() < 1e-8
    assert np.diff(found.values.real).max() < 1e-8
    assert found.stable
    assert found.residuals.max() < 1e-8
    J, M, V = model.J[0], model.M, lin.states.gather(found.vectors)
    if adjoint:
        J, M, V = J.T, M.T, V.conj()
    assert error(J @ V, M @ V * found.values) < 1e-8


@pytest.mark.parametrize("seed", range(4))
def test_constraints_add_no_modes_even_when_too_many_are_asked_for(path, seed):
    model = random_matrices(seed, 60, constraints=28)
    found = fm.eigenvalues(model.linearisation(), 8, [0, 1j], adjoint=seed % 2 == 1)
    assert len(found.values) == 4
    assert distances(finite_eigenvalues(model, 28), found.values).max() < 1e-7


def test_a_shift_may_be_an_eigenvalue(path):
    model = random_matrices(1, 60)
    exact = finite_eigenvalues(model)
    found = fm.eigenvalues(model.linearisation(), 3, exact[exact.real.argmax()])
    assert len(found.values) == 3
    assert distances(found.values, exact).max() < 1e-7
    singular = fm.from_matrices(coefficients=[np.diag(-np.arange(60.0))])
    assert fm.eigenvalues(singular, 3).values == pytest.approx([0, -1, -2], abs=1e-7)


def test_overlapping_shifts_keep_a_double_eigenvalue_double():
    lin = fm.from_matrices(coefficients=[np.diag([0.5, -1, -1, -3])])
    found = fm.eigenvalues(lin, 3, [0, -2.1])
    assert found.values == pytest.approx([0.5, -1, -1, -3])
    assert not found.stable
    assert fm.eigenvalues(lin, 2, [0, -1.2]).values == pytest.approx([0.5, -1, -1])


@pytest.mark.parametrize(("path", "harmonics"), [("dense", 4), ("slepc", 10)], indirect=["path"])
def test_mathieu_multipliers(path, harmonics):
    found = fm.floquet(mathieu().linearisation(), harmonics)
    assert multipliers(found, 2) == pytest.approx([-1.16869772, -0.62497143], abs=1e-6)
    assert found.values.imag == pytest.approx([1, 1], abs=1e-6)
    assert (found.stable, found.neutral) == (False, None)


@pytest.mark.parametrize("seed", range(2))
def test_floquet_exponents_and_modes_against_the_monodromy_matrix(path, seed):
    model, N = random_matrices(seed, 4, real=seed % 2 == 0, strength=0.8), 8
    lin, exact = model.linearisation(), model.multipliers()
    found = fm.floquet(lin, N, count=8)
    assert len(found.values) == 4
    assert (distances(exact, multipliers(found, model.omega)) < 1e-4 * abs(exact)).all()
    assert abs(found.values.imag).max() < 0.501 * model.omega
    series = lin.states.stacked(2 * N + 1).gather(found.vectors)[:, 0].reshape(2 * N + 1, 4)
    later = np.exp(found.values[0] + 1j * model.omega * np.arange(-N, N + 1)) @ series
    marched = integrate(lambda t, q: np.linalg.solve(model.M, model.at(t) @ q), sum(series), [1])
    assert error(later, marched[0]) < 1e-4


@pytest.mark.parametrize("seed", range(6))
def test_few_harmonics_give_no_more_exponents_than_there_are(seed):
    model = random_matrices(seed, 4, real=seed % 2 == 0, strength=0.8)
    found = multipliers(fm.floquet(model.linearisation(), 3), model.omega)
    assert len(found) <= 4
    assert (distances(found, model.multipliers()) < 0.1 * abs(found)).all()


def test_floquet_exponents_under_constraints(path):
    found = fm.floquet(random_matrices(0, 7, constraints=2).linearisation(), 5, count=6)
    assert len(found.values) == 3


def test_double_floquet_exponents_are_listed_twice():
    mixing = np.linalg.qr(np.random.default_rng(0).normal(size=(4, 4))).Q
    J = {n: mixing @ np.kron(np.eye(2), mathieu().J[n]) @ mixing.T for n in (0, 1)}
    found = fm.floquet(plain_matrices(2.0, J).linearisation(), 6)
    assert multipliers(found, 2) == pytest.approx([-1.16869772] * 2 + [-0.62497143] * 2, abs=1e-6)


def test_an_unstable_mode_far_above_the_harmonics_is_not_lost():
    mean = scipy.linalg.block_diag([[0.1, 7.2], [-7.2, 0.1]], -1)
    lin = plain_matrices(1.0, {0: mean, 1: 0.01 * np.eye(3)}).linearisation()
    found = fm.floquet(lin, 2)
    assert found.values == pytest.approx([0.1 + 0.2j, 0.1 - 0.2j, -1], abs=1e-6)
    assert found.centres.tolist() == [7, -7, 0]


@pytest.mark.parametrize("system", [StuartLandau(), VanDerPol(0.5)], ids=["sl", "vdp"])
def test_a_limit_cycle_has_one_neutral_exponent(system, monkeypatch):
    flow = orbit_of(system, 15)
    lin = fm.linearise(system, flow, 14)
    times = 2 * np.pi * np.arange(64) / (64 * flow.omega)
    decay = np.mean([system.derivative(flow.space.gather(flow.at(t)), t).trace() for t in times])
    for dense in (300, 0):
        monkeypatch.setattr(eigenproblem, "DENSE", dense)
        found = fm.floquet(lin, 14)
        assert found.values == pytest.approx([0, decay], abs=1e-5)
        assert (found.neutral, found.stable) == (0, True)


def test_bad_arguments():
    lin, steady = mathieu().linearisation(), fm.from_matrices(coefficients=[-np.eye(2)])
    for call, message in [
        (lambda: fm.eigenvalues(lin, 0), "at least one"),
        (lambda: fm.eigenvalues(lin, 1, []), "`shifts`"),
        (lambda: fm.eigenvalues(lin, 1, np.nan), "`shifts`"),
        (lambda: fm.floquet(lin, 0), "at least 1"),
        (lambda: fm.floquet(steady), "steady flow"),
    ]:
        with pytest.raises(fm.InputError, match=message):
            call()


def test_close_exponents_with_nearly_parallel_modes_are_both_kept():
    """A scalar modulation leaves the exponents of the mean, and spreads the modes' harmonics."""
    mean = np.array([[0.01, 1], [0, -0.01]])
    lin = fm.from_matrices(omega=1, coefficients=[mean, 0.75 * np.eye(2)])
    spectrum = fm.floquet(lin, 3)
    assert spectrum.values == pytest.approx([0.01, -0.01], abs=1e-6)
    assert not spectrum.stable


def crowded(hidden, size=400):
    """Damped oscillators about the frequency 1, and one more eigenvalue."""
    rng = np.random.default_rng(0)
    crowd = -rng.uniform(0.005, 0.05, size) + 1j * rng.uniform(0.2, 1.8, size)
    return sparse.diags_array(np.r_[hidden, crowd])


@pytest.mark.parametrize("unit", [1, 1e-6])
@pytest.mark.parametrize("hidden", [0.004 + 1.06j, 0.08 + 0.97j, 3 + 1j, 400 + 2j])
def test_a_growing_mode_behind_a_crowd_of_damped_ones(hidden, unit):
    found = fm.eigenvalues(fm.from_matrices(coefficients=[unit * crowded(hidden)]), 2, unit * 1j)
    assert (found.stable, len(found.values)) == (False, 3)
    assert found.values[0] / unit == pytest.approx(hidden, rel=1e-8)


def test_a_stable_verdict_names_a_region_that_holds_no_growing_mode():
    found = fm.eigenvalues(fm.from_matrices(coefficients=[crowded(-1e-3 + 1.3j)]), 2, 1j)
    ((low, high, growth),) = found.searched
    assert found.stable
    assert low < 0.95 < 1.05 < high < 1.3 < growth


def test_a_neutral_eigenvalue_gets_no_verdict():
    found = fm.eigenvalues(fm.from_matrices(coefficients=[[[0, 1, 0], [-2, 0, 0], [0, 0, -1]]]))
    assert found.stable is None
    assert "neutral" in found.doubt


@pytest.mark.parametrize("penalty", [-1e30, 1e30, 1e10])
@pytest.mark.parametrize("inertia", [0, 1e-20])
def test_penalty_rows_hide_and_add_nothing(path, penalty, inertia):
    model = random_matrices(2, 50)
    model.J[0] = scipy.linalg.block_diag(model.J[0], [[0.2, 5], [-5, 0.2]], penalty * np.eye(8))
    mass = scipy.linalg.block_diag(model.M, np.eye(2), inertia * np.eye(8))
    found = fm.eigenvalues(fm.from_matrices(coefficients=[model.J[0]], mass=mass), 1, [0, 5j])
    assert found.values[0] == pytest.approx(0.2 + 5j)
    assert (abs(found.values) < 10).all()


def test_a_damped_neighbour_does_not_stand_in_for_a_growing_eigenvalue():
    lin = fm.from_matrices(coefficients=[np.diag([-0.002 + 1j, 0.005 + 1j])])
    assert fm.eigenvalues(lin, 1, [1j], tolerance=1e-4).stable is False


def test_one_row_of_round_off_does_not_make_the_others_penalties():
    assert fm.eigenvalues(fm.from_matrices(coefficients=[np.diag([-1e-13, 1])])).stable is False


@pytest.mark.parametrize(("size", "verdict"), [(2, True), (4, True), (100, None)])
def test_round_off_in_a_defective_eigenvalue_is_no_instability(size, verdict):
    """Every eigenvalue is −1, but round-off scatters those of the long chain beyond the axis."""
    Q = np.linalg.qr(np.random.default_rng(0).normal(size=(size, size))).Q
    chain = 2 * np.eye(size, k=1) - np.eye(size)
    assert fm.eigenvalues(fm.from_matrices(coefficients=[Q @ chain @ Q.T])).stable is verdict
    assert fm.eigenvalues(fm.from_matrices(coefficients=[chain])).stable is True


def test_the_cylinder_past_its_onset_is_unstable(tmp_path):
    results = fm.run(
        "cylinder-steady", tmp_path, {"flow.reynolds": 55, "mesh.size": 2}, report=False
    )
    entry = results.entry("eigenvalues")
    assert results.summary["stability"] == "unstable"
    assert complex(*entry["values"][0]) == pytest.approx(0.031 + 0.745j, abs=0.02)  # coarse
    assert entry["searched"][0]["low"] < 0.7 < 0.8 < entry["searched"][0]["high"]
    arrays = results.arrays("eigenvalues")
    assert arrays["adjoint_vectors"].shape == arrays["vectors"].shape


@pytest.mark.parametrize("depth", [0.5, 1, 1.5, 3])
@pytest.mark.parametrize("size", [2, 80])
def test_a_strongly_modulated_growing_mode_is_never_called_stable(depth, size):
    """dq/dt = (0.1 + depth cos t) q has the exponent 0.1, beside damped modes."""
    mean, first = np.diag(np.r_[0.1, -np.linspace(0.01, 1, size - 1)]), np.zeros((size, size))
    first[0, 0] = depth / 2
    lin = fm.from_matrices(omega=1, coefficients=[mean, first])
    assert fm.floquet(lin, 2, count=1).stable in (None, False)
    if depth == 3:
        found = fm.floquet(lin, 10, count=1)
        assert (found.stable, found.values[0]) == (False, pytest.approx(0.1, abs=1e-4))


def test_an_unknown_verdict_reaches_the_summary_and_the_report(tmp_path):
    lin = fm.from_matrices(omega=1, coefficients=[[[0.1]], [[1.5]]])
    results = fm.analyse(lin, tmp_path, {"kinds": ["floquet"], "harmonics": 1})
    assert (results.summary["stability"], results.entry("floquet")["stable"]) == ("unknown", None)
    assert "Raise `harmonics`" in results.summary["warnings"][0]
    assert "<b>unknown</b>" in (tmp_path / "report.html").read_text(encoding="utf-8")


@pytest.fixture(scope="module")
def rossler():
    """The Jacobians and the rates along the stable cycle at a = b = 0.1, c = 5.3, and its ω₀."""

    def rate(t, q):
        return np.array([-q[1] - q[2], q[0] + 0.1 * q[1], 0.1 + q[2] * (q[0] - 5.3)])

    def crossing(t, q):
        return q[1]

    crossing.direction = 1
    tight = {"method": "DOP853", "rtol": 1e-10, "atol": 1e-12}
    settled = solve_ivp(rate, (0, 4000), [1, 1, 0], events=crossing, **tight)
    period = np.diff(settled.t_events[0])[-1]
    orbit = integrate(rate, settled.y_events[0][-1], period * np.arange(97) / 97)
    snapshots = [[[0, -1, -1], [1, 0.1, 0], [z, 0, x - 5.3]] for x, _, z in orbit]
    return np.array(snapshots), [rate(0, q) for q in orbit], 2 * np.pi / period


@pytest.mark.parametrize(
    ("path", "harmonics"),
    [("dense", 8), ("dense", 12), ("dense", 20), ("slepc", 20)],
    indirect=["path"],
)
def test_the_rossler_cycle_has_no_false_exponents(rossler, path, harmonics):
    snapshots, rates, omega = rossler
    lin = fm.from_matrices(omega=omega, snapshots=list(snapshots), phase_mode=rates)
    found = fm.floquet(lin, harmonics, count=2)
    # Liouville's formula gives the third exponent.
    third = snapshots.trace(axis1=1, axis2=2).mean() + 0.00345
    exact = np.array([0, -0.00345, third]) + 0.5j * omega * np.array([0, 1, 1])
    assert 2 <= len(found.values) <= 3
    multipliers_found = multipliers(found, omega)
    expected = np.exp(2 * np.pi * exact / omega)[: len(found.values)]
    assert multipliers_found == pytest.approx(expected, rel=0.05)
    assert (found.neutral, found.stable) == (0, True if harmonics > 8 else None)
    without_phase = fm.from_matrices(omega=omega, snapshots=list(snapshots))
    assert fm.floquet(without_phase, harmonics, count=2).stable is None
