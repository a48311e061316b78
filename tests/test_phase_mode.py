"""A self-sustained orbit given as matrices, together with dQ/dt."""

import numpy as np
import pytest
from scipy.linalg import block_diag
from small_systems import COMM, StuartLandau, VanDerPol, as_dense, error, integrate, orbit_of

import fem_meanres as fm
from fem_meanres.parallel import on_root

PERIOD, COUNT = 6.6632868593, 41  # of van der Pol's cycle at μ = 1
OMEGA = 2 * np.pi / PERIOD


@pytest.fixture(scope="module")
def cycle():
    """Q, dQ/dt and J along the van der Pol cycle, by time integration."""
    system = VanDerPol()
    Q = integrate(system.rate, np.array([2.0, 0]), PERIOD * (3 + np.arange(COUNT) / COUNT))
    return Q, system.force(Q.T, 0).T, np.array([system.derivative(q, 0) for q in Q])


def series(samples):
    return np.fft.rfft(samples, axis=0, norm="forward")


def test_every_form_gives_the_same_mode(cycle, tmp_path):
    _, P, J = cycle
    folder = COMM.bcast(tmp_path)
    files = [folder / f"p{k}.npy" for k in range(COUNT)]
    on_root(COMM, lambda: [np.save(file, p) for file, p in zip(files, P, strict=True)])
    on_root(COMM, lambda: np.save(folder / "p.npy", P))
    modes = series(P)
    both_signs = {n: modes[abs(n)].conj() if n < 0 else modes[n] for n in range(-20, 21) if n}
    for jacobian, forms in [
        ({"snapshots": J}, [P, P.T, P.tolist(), list(P), files, folder / "p.npy"]),
        ({"coefficients": series(J)}, [modes, list(modes), [0, *modes[1:]], both_signs]),
    ]:
        for form in forms:
            lin = fm.from_matrices(omega=OMEGA, phase_mode=form, **jacobian)
            assert error(lin.states.gather(lin.phase_mode.T).T, modes) < 1e-5


def test_poles_are_refused_or_removed_and_survive_an_export(tmp_path):
    system = StuartLandau()
    angles = 2 * np.pi * np.arange(13) / 13
    Q = np.sqrt(0.3) * np.column_stack([np.cos(angles), np.sin(angles)])
    lin = fm.from_matrices(
        omega=1.85,
        snapshots=[system.derivative(q, 0) for q in Q],
        phase_mode=[system.force(q, 0) for q in Q],
    )
    fm.export_matrices(lin, folder := COMM.bcast(tmp_path))
    own = fm.linearise(system, orbit_of(system, 1), 3)
    expected = as_dense(fm.MeanResolvent(own, 1.85, 3, remove_phase_mode=True, tolerance=1e-10))
    for model in (lin, fm.import_matrices(folder)):
        with pytest.raises(fm.InputError, match="is a pole"):
            fm.MeanResolvent(model, 1.85, 3)
        removed = fm.MeanResolvent(model, 1.85, 3, remove_phase_mode=True, tolerance=1e-10)
        assert error(as_dense(removed), expected) < 1e-7


def test_the_van_der_pol_cycle_is_stable_with_a_neutral_mode(cycle):
    _, P, J = cycle
    lin = fm.from_matrices(omega=OMEGA, snapshots=J, phase_mode=P)
    found = fm.floquet(lin, 10)
    assert found.stable
    assert abs(found.values[found.neutral]) < 1e-2


@pytest.mark.parametrize("unit", [1, 1e-9, 1e9])
@pytest.mark.parametrize("row", [1, 1e12])
def test_the_check_holds_in_any_units_and_beside_a_penalty(cycle, unit, row):
    Q, P, J = cycle
    units, rows = np.array([1, unit]), np.array([[row], [1]])
    snapshots = [block_diag(rows * A / units, -1e30) + np.diag([1.0], -2) for A in J]
    mass = block_diag(rows * np.diag(1 / units), 1)

    def model(mode):
        padded = np.pad(mode * units, ((0, 0), (0, 1)))
        return fm.from_matrices(omega=OMEGA, snapshots=snapshots, mass=mass, phase_mode=padded)

    ahead, behind = np.roll(Q, -1, axis=0), np.roll(Q, 1, axis=0)
    for good in (P, ahead - behind, ahead - Q):
        assert model(good).phase_mode is not None
    for bad in (Q, P[::-1], np.roll(P, COUNT // 4, axis=0)):
        with pytest.raises(fm.InputError, match=r"relative residual is \d"):
            model(bad)


def test_messages(cycle):
    _, P, J = cycle
    for changes, message in [
        ({"phase_mode": P[:-1]}, "40 vectors, and there are 41 snapshots"),
        ({"phase_mode": np.ones((COUNT, 3))}, "the 2 unknowns"),
        ({"phase_mode": 0 * P}, "does not vary"),
        ({"phase_mode": 1j * P}, "must be real"),
        ({"phase_mode": np.nan * P}, "NaN"),
        ({"phase_mode": True}, "list of vectors"),
        ({"phase_mode": []}, "empty"),
        ({"omega": 2 * OMEGA}, "check `omega`"),
        ({"snapshots": J[:1]}, "steady"),
    ]:
        with pytest.raises(fm.InputError, match=message):
            fm.from_matrices(**{"omega": OMEGA, "snapshots": J, "phase_mode": P} | changes)
