import csv
import errno
import json
import os
import shutil
from pathlib import Path

import numpy as np
import pytest
import pyvista
import ufl
from dolfinx import fem, mesh
from mpi4py import MPI
from scipy import special

import fem_meanres as fm
from fem_meanres.results.folder import claimed
from fem_meanres.results.records import read_record
from fem_meanres.results.results import least_stable
from fem_meanres.systems.assembly import VectorAssembler
from fem_meanres.systems.fields import NodalFields

STORED = Path(__file__).parent / "data" / "format-1"


@pytest.mark.parametrize("name", ["matrices", "mesh"])
def test_format_1_always_loads_whole(name):
    """These folders are never written again: every later release must read them as they are."""
    results = fm.load(STORED / name)
    for table in ("gains", "alignments", "eigenvalues"):
        with (results.folder / f"{table}.csv").open() as file:
            assert list(csv.DictReader(file)) == [
                {key: "" if value is None else str(value) for key, value in row.items()}
                for row in getattr(results, table)
            ]
    for entry in results.summary["analyses"]:
        arrays = results.arrays(entry["analysis"], entry["omega_ratio"])
        assert arrays["forcings" if "gains" in entry else "vectors"].shape[1] == entry["modes"]
        assert all(np.isfinite(array).all() for array in arrays.values())


def test_format_1_keeps_its_meaning():
    matrices, mesh = fm.load(STORED / "matrices"), fm.load(STORED / "mesh")
    resolvent = np.linalg.inv(1j * np.eye(2) - [[0, 1], [-1, -0.4]])
    gain, arrays = matrices.gain("mean-flow", 0.5), matrices.arrays("mean-flow", 0.5)
    assert gain == pytest.approx(np.linalg.norm(resolvent, 2))
    assert resolvent @ arrays["forcings"] == pytest.approx(gain * arrays["responses"])
    assert matrices.gain("projection", 0.5) == pytest.approx(matrices.gain("mean", omega=1))

    flow, mode = mesh.base_flow(), mesh.mode("mean", phase_at=(1, 0.5))
    centre = flow.find_closest_point((1, 0.5, 0))
    assert (flow.n_points, flow.n_cells) == (35, 6)
    assert flow["mean_velocity"][centre, 0] == pytest.approx(1, abs=0.05)
    assert mode["response_momentum_imag"][centre, 0] == pytest.approx(0, abs=1e-6)
    assert mesh.arrays("base-flow")["coefficients"].shape == (2, mesh.summary["unknowns"])
    assert mesh.signals()["mean"].series(1)[1].shape == (32, 1)


def test_asking_for_what_is_not_there(oscillator, tmp_path):
    results = oscillator(tmp_path)
    for ask, message in [
        (lambda: results.gain("mean"), r"Choose from \[0.25, 0.5\]"),
        (lambda: results.gain("harmonic", 0.5), "'mean', 'mean-flow'"),
        (lambda: results.mode("mean", 0.5), "no mesh"),
        (lambda: results.signals(0.5), "analysis.probes"),
        (lambda: fm.load(tmp_path / "absent"), "missing or damaged"),
    ]:
        with pytest.raises(fm.InputError, match=message):
            ask()


def test_frequencies_that_differ_by_round_off_are_told_apart(oscillator, tmp_path):
    results = oscillator(tmp_path, omega_ratios=[0.3, 0.1 + 0.2])
    assert results.entry("mean", 0.3)["omega_ratio"] == 0.3


@pytest.mark.parametrize(
    "damage",
    [lambda b: b"", lambda b: b[: len(b) // 2], lambda b: b[:300] + bytes(200) + b[500:]],
    ids=["empty", "cut", "zeroed"],
)
def test_a_damaged_record_is_named_and_then_computed_again(damage, oscillator, tmp_path, contents):
    first = oscillator(tmp_path)
    path = tmp_path / first.entry("mean", 0.5)["file"]
    path.write_bytes(damage(path.read_bytes()))
    others = contents(tmp_path / "data")
    with pytest.raises(fm.InputError, match=f"{path.name} is missing or damaged"):
        first.arrays("mean", 0.5)
    again = oscillator(tmp_path)
    assert again.gain("mean", 0.5) == pytest.approx(first.gain("mean", 0.5))
    now = contents(tmp_path / "data")
    assert [name for name in others if now[name] != others[name]] == [path.name]


def test_a_record_is_never_unpickled(tmp_path):
    np.savez(tmp_path / "a.npz", facts=np.array({"format_version": 1}, object))
    with pytest.raises(fm.InputError, match="damaged"):
        read_record(tmp_path / "a.npz")


@pytest.mark.parametrize("text", ["", '{"format_version": 1, "ana', "[]"])
def test_a_damaged_summary_is_rebuilt_from_the_records(text, oscillator, tmp_path):
    first = oscillator(tmp_path)
    (tmp_path / "summary.json").write_text(text)
    with pytest.raises(fm.InputError, match="missing or damaged"):
        fm.load(tmp_path)
    assert oscillator(tmp_path).summary["analyses"] == first.summary["analyses"]


def test_a_newer_format_is_neither_read_nor_touched(oscillator, tmp_path, contents):
    summary = oscillator(tmp_path).summary | {"format_version": 2}
    (tmp_path / "summary.json").write_text(json.dumps(summary))
    before = contents(tmp_path)
    for action in (lambda: fm.load(tmp_path), lambda: oscillator(tmp_path, drive=0.2)):
        with pytest.raises(fm.InputError, match=r"has format 2.*Upgrade"):
            action()
    assert contents(tmp_path) == before


def test_a_second_run_cannot_enter_a_folder_in_use(oscillator, tmp_path, contents):
    with claimed(MPI.COMM_SELF, tmp_path, oscillator(tmp_path).summary["identity"]):
        before = contents(tmp_path)
        with pytest.raises(fm.InputError, match="Another run is writing"):
            oscillator(tmp_path, drive=0.2)
        assert contents(tmp_path) == before
    oscillator(tmp_path, drive=0.2)


@pytest.mark.parametrize(
    ("owner", "call", "successes"),
    [(os, "fsync", n) for n in (0, 2, 5, 8, 10)] + [(Path, "rename", n) for n in (0, 2, 4)],
)
def test_a_full_disk_loses_nothing(owner, call, successes, oscillator, tmp_path, monkeypatch):
    first, usual, calls = oscillator(tmp_path), getattr(owner, call), []

    def full(*arguments):
        calls.append(arguments)
        if len(calls) > successes:
            raise OSError(errno.ENOSPC, "No space left on device")
        return usual(*arguments)

    with monkeypatch.context() as patch, pytest.raises(OSError, match="No space"):
        patch.setattr(owner, call, full)
        oscillator(tmp_path, drive=0.2)
    assert not list(tmp_path.rglob(".partial-*"))
    assert oscillator(tmp_path, drive=0.2).gain("mean", 0.5) != first.gain("mean", 0.5)
    (folder,) = (tmp_path / "earlier").iterdir()
    assert fm.load(folder).gains == first.gains
    assert fm.load(folder).arrays("mean", 0.5)
    assert (folder / "gains.csv").exists()


def test_frequencies_are_found_in_any_units(tmp_path):
    slow = fm.from_matrices(omega=2e-14, coefficients=[[[-1e-14]]])
    options = {"kinds": "mean-flow", "omegas": [0, 1e-14, 3e-14]}
    results = fm.analyse(slow, tmp_path, options, report=False)
    assert results.gain("mean-flow", omega=1e-14 * (1 + 1e-12)) == pytest.approx(1e14 / 2**0.5)
    with pytest.raises(fm.InputError, match="No single"):
        results.entry("mean-flow", omega=2e-14)


def places_in(part):
    """Yield each key of some JSON with the table that holds it."""
    for key, value in part.items() if isinstance(part, dict) else enumerate(part):
        if isinstance(part, dict):
            yield part, key
        if isinstance(value, dict | list) and key not in ("case", "versions"):
            yield from places_in(value)


@pytest.mark.parametrize("name", ["matrices", "mesh"])
def test_a_summary_that_lost_any_key_is_refused_or_still_answers(name, tmp_path):
    def everything(results):
        entries = [results.entry(kind) for kind in kinds]
        answers = [results.gains, results.alignments, results.eigenvalues, results.has_mesh]
        answers += [least_stable(entry) for entry in entries if "residuals" in entry]
        return answers + [list(results.arrays(kind)) for kind in kinds]

    folder = shutil.copytree(STORED / name, tmp_path / name)
    summary, refused = fm.load(folder).summary, set()
    kinds = summary["case"]["analysis"]["kinds"]
    expected = everything(fm.load(folder))
    for table, key in list(places_in(summary)):
        value = table.pop(key)
        for change in ({}, {key: [["nonsense"]]}):
            table.update(change)
            (folder / "summary.json").write_text(json.dumps(summary))
            try:
                assert everything(fm.load(folder)) == expected, key
            except fm.InputError as error:
                assert "missing or damaged" in str(error), key
                refused.add(key)
        table[key] = value
    assert {"analyses", "base_flow", "format_version", "gains", "file"} < refused
    assert not {"seconds", "stable", "times"} & refused


def test_a_spectrum_may_be_empty_and_undecided(tmp_path):
    summary = fm.load(STORED / "matrices").summary
    summary["analyses"][-1] |= {"values": [], "residuals": [], "stable": None, "modes": 0}
    (tmp_path / "summary.json").write_text(json.dumps(summary))
    assert least_stable(fm.load(tmp_path).entry("floquet")) == []


def test_a_record_that_lost_an_array_is_damaged(oscillator, tmp_path):
    first = oscillator(tmp_path)
    path = tmp_path / first.entry("mean", 0.5)["file"]
    with np.load(path) as file:
        kept = {name: file[name] for name in ("facts", "forcings")}
    np.savez(path, **kept)
    with pytest.raises(fm.InputError, match=r"missing or damaged .*responses"):
        first.arrays("mean", 0.5)
    assert "responses" in oscillator(tmp_path).arrays("mean", 0.5)


def pulsed_decay(rate, ripple, omega, fields=lambda u: {"u": u}):
    """du/dt = −(rate + ripple cos ωt) u + f on the unit square, at rest."""
    V = fem.functionspace(mesh.create_unit_square(MPI.COMM_SELF, 1, 1), ("Lagrange", 1))
    u, v, t = fem.Function(V, dtype=np.float64), ufl.TestFunction(V), fem.Constant(V.mesh, 0.0)
    residual = -(rate + ripple * ufl.cos(omega * t)) * u * v * ufl.dx
    mass = ufl.TrialFunction(V) * v * ufl.dx
    system = fm.FormSystem(residual, mass, u, omega=omega, time=t, fields=fields(u))
    return system, fm.BaseFlow(system.space, np.zeros((2, 4), complex), omega)


def test_the_probes_files_hold_the_response_in_time_and_its_spectrum(tmp_path):
    rate, ripple, base, omega, points = 0.7, 0.9, 2.0, 0.5, [[0.2, 0.6], [0.9, 0.1]]
    system, flow = pulsed_decay(rate, ripple, base)
    options = {"kinds": "mean", "omegas": [omega], "harmonics": 6, "probes": points}
    results = fm.analyse(system, tmp_path, options, flow=flow, report=False)

    def column(file, probe, *names):
        with (tmp_path / file).open() as stream:
            rows = [r for r in csv.DictReader(stream) if r["forcing"] == "mean"]
        rows = [r for r in rows if (float(r["omega"]), int(r["probe"])) == (omega, probe)]
        return [np.array([float(row[name]) for row in rows]) for name in names]

    # With b = ripple / ω₀, u = exp(−b sin ω₀t) w, where dw/dt = −rate w + exp(b sin ω₀t) f.
    orders, b = np.arange(-12, 13), ripple / base
    w = (-1j) ** orders * special.iv(orders, b) / (rate + 1j * (omega + orders * base))
    lines = np.convolve(w, 1j**orders * special.iv(orders, b), "same")
    for probe, point in enumerate(points, 1):
        shape = pyvista.PolyData([[*point, 0.0]]).sample(results.mode("mean"))
        force = shape["forcing_u_real"][0] + 1j * shape["forcing_u_imag"][0]
        t, signal = column("probes.csv", probe, "time", "value")
        waves = np.exp(1j * np.outer(t, omega + orders * base))
        exact = 2 * (force * waves @ lines).real
        assert t[-1] + t[1] == pytest.approx(32 * 2 * np.pi / base)
        np.testing.assert_allclose(signal, exact, atol=1e-4 * abs(exact).max())

        frequencies, density = column("spectra.csv", probe, "frequency", "density")
        for n in (-1, 0, 1):  # a line of amplitude 2|a| has power 2|a|², spread over three bins
            near = abs(frequencies - abs(omega + n * base)) < 1.5 * frequencies[1]
            power = 2 * abs(force * lines[orders == n][0]) ** 2
            expected = power / frequencies[1] * np.array([1, 4, 1]) / 6
            np.testing.assert_allclose(density[near], expected, rtol=1e-3)


def test_fields_that_agree_only_on_the_base_flow_are_not_confused(tmp_path):
    options, sizes = {"kinds": "mean-flow", "omegas": [1]}, []
    for fields in (lambda u: {"u": u}, lambda u: {"u": 2 * u}):
        system, flow = pulsed_decay(0.7, 0.9, 2.0, fields)
        mode = fm.analyse(system, tmp_path, options, flow=flow, report=False).mode("mean-flow")
        sizes.append(np.hypot(mode["response_u_real"], mode["response_u_imag"]).max())
    assert sizes[1] == pytest.approx(2 * sizes[0], rel=1e-5)


@pytest.mark.parametrize("unit", [1e-8, 1, 1e8])
@pytest.mark.parametrize("cell", ["triangle", "quadrilateral"])
def test_probes_are_placed_in_any_unit_of_length(cell, unit):
    square = mesh.create_unit_square(MPI.COMM_SELF, 4, 4, mesh.CellType[cell])
    V = fem.functionspace(square, ("Lagrange", 3))
    u, v = fem.Function(V, dtype=np.float64), ufl.TestFunction(V)
    system = fm.FormSystem(u * v * ufl.dx, ufl.TrialFunction(V) * v * ufl.dx, u)
    square.geometry.x[:] *= unit
    nodal = NodalFields(system)

    def kinked(x):  # a polynomial in each cell, and another one across x = 1/2
        return abs(x[:, 0] - 0.5) * x[:, 1] ** 2

    points = np.vstack([np.random.default_rng(0).random((20, 2)), [[1, 1], [0.5, 0], [1, 0.3]]])
    values = nodal.sampler(unit * points) @ kinked(nodal.grid()["points"] / unit)
    np.testing.assert_allclose(values, kinked(points), atol=1e-12)
    with pytest.raises(fm.InputError, match="not in the mesh"):
        nodal.sampler([[1.01 * unit, 0.5 * unit]])


def test_a_complex_term_is_noticed_in_any_unit():
    V = fem.functionspace(mesh.create_unit_square(MPI.COMM_SELF, 1, 1), ("Lagrange", 1))
    u, source = fem.Function(V), fem.Constant(V.mesh, 0j)
    assemble = VectorAssembler(
        ufl.inner(1e-20 * (source - u), ufl.TestFunction(V)) * ufl.dx, u.dtype
    )
    u.x.array[:], source.value = 1, 1 + 1e-16j  # round-off, at a solution
    assert abs(assemble()).max() < 1e-30
    source.value = 1 + 1e-3j
    with pytest.raises(fm.InputError, match="must be real"):
        assemble()
