"""A new kind of analysis is one file, outside the package."""

import base64
import runpy
from pathlib import Path

import numpy as np
import pytest

import fem_meanres as fm
from fem_meanres.casefile.loading import read_case
from fem_meanres.equations.unused import unused_keys
from fem_meanres.kinds import GainKind, Keys, Kind
from fem_meanres.registry import KINDS
from fem_meanres.report.overview import write_report
from fem_meanres.results.records import Record
from fem_meanres.study import frequency

PLUGIN = Path(__file__).parent / "plugins" / "uniform_kind.py"
MEAN, DRIVE = np.array([[0, 1], [-1, -0.4]]), np.array([[0, 0], [0.1, 0]])  # of `oscillator`


@pytest.fixture
def registry(monkeypatch):
    """Return the registry, which forgets after the test what the test adds."""
    KINDS.values()
    monkeypatch.setattr(KINDS, "_entries", dict(KINDS._entries))
    monkeypatch.setattr(KINDS, "plugin_sources", [])
    return KINDS


@pytest.fixture
def plugin(registry):
    runpy.run_path(str(PLUGIN))


def made(base=Kind, **attributes):
    defaults = {"name": "made", "work": lambda self, context: Record({})}
    return type("Made", (base,), (defaults if base is Kind else {"name": "made"}) | attributes)()


def test_a_plugin_runs_from_a_case_file(duct, tmp_path, launch):
    duct.write_text(duct.read_text().replace('"mean-flow", "mean"', '"uniform"') + "strength = 3\n")
    out = tmp_path / "out"
    options = "--out", out, "--plugin", PLUGIN, "--set=solver.ranks_per_frequency=2"
    done = launch(2, "-m", "fem_meanres", "run", duct, *options)
    assert done.returncode == 0, done.stderr

    assert "uniform" not in KINDS.names()
    results = fm.load(out)
    assert results.summary["case"]["analysis"]["strength"] == 3
    page = (out / "report.html").read_text(encoding="utf-8")
    assert "<h2>Uniform</h2>" in page and "response to a uniform forcing." in page
    assert base64.b64encode((out / "figures/uniform_energy.png").read_bytes()).decode() in page
    with pytest.raises(fm.InputError, match=r"--plugin(.|\n)*strength: unknown key"):
        read_case(duct)

    # The same response from another solver, an LU of the whole pencil, through the library.
    lin = fm.solve(Path(__file__).parent / "data/duct/duct.toml").linearise(1)
    for ratio in (0.25, 0.5):
        resolvent = fm.MeanResolvent(lin, ratio * lin.omega, 1, solver="direct")
        response = resolvent.apply(np.full((lin.inputs.size, 1), 3, complex))
        energy = np.vdot(response, resolvent.weigh_output(response)).real
        assert results.entry("uniform", ratio)["energy"] == pytest.approx(energy, rel=1e-4)
        assert results.arrays("uniform", ratio)["response"].shape == response.shape


def test_a_plugin_agrees_with_a_dense_hill_matrix(plugin, oscillator, tmp_path):
    results = oscillator(tmp_path, kinds=["mean", "uniform"], harmonics=1, strength=2)
    shifts = np.diag(1j * (0.5 + 2 * np.array([-1, 0, 1])))
    neighbours = np.eye(3, k=1) + np.eye(3, k=-1)
    hill = np.kron(shifts, np.eye(2)) - np.kron(np.eye(3), MEAN) - np.kron(neighbours, DRIVE)
    response = np.linalg.solve(hill, [0, 0, 2, 2, 0, 0])[2:4]
    assert results.arrays("uniform", 0.25)["response"][:, 0] == pytest.approx(response, rel=1e-5)
    assert results.entry("uniform", 0.25)["energy"] == pytest.approx(sum(abs(response) ** 2), 1e-5)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"analysis.strength": -1}, r"^analysis.strength: must be greater than 0 \(got -1\)"),
        ({"analysis.strenght": 1}, "Did you mean 'strength'"),
        ({"flow.strength": 1}, r"It belongs in \[analysis\]"),
        ({"base_flow.method": "steady"}, r"\['uniform'\], which a steady flow lacks"),
        ({"analysis.omega_ratios": []}, "at least one frequency"),
    ],
)
def test_its_key_and_its_needs_are_checked(settings, message, plugin, duct):
    with pytest.raises(fm.InputError, match=message):
        read_case(duct, {"analysis.kinds": "uniform"} | settings)


@pytest.mark.parametrize(
    ("kind", "message"),
    [("mean-jacobian", "keeps only its mean"), ("sensitivity", "statistics")],
)
def test_a_kind_that_a_statistical_flow_lacks_is_refused(kind, message, duct, tmp_path):
    settings = {"base_flow.method": "statistical", "base_flow.time_step": 0.1}
    settings |= {"base_flow.budget": 30, "analysis.kinds": kind}
    with pytest.raises(fm.InputError, match=message):
        fm.run(duct, tmp_path, settings, report=False)


def test_its_key_outdates_only_its_own_records(plugin, oscillator, tmp_path):
    first, second = (oscillator(tmp_path, kinds=["mean", "uniform"], strength=s) for s in (1, 2))
    assert first.entry("mean", 0.5) == second.entry("mean", 0.5)
    energies = [results.entry("uniform", 0.5)["energy"] for results in (first, second)]
    assert energies[1] == pytest.approx(4 * energies[0])


def test_a_case_that_does_not_use_a_plugin_is_stored_as_ever(plugin, duct):
    old = fm.load(Path(__file__).parent / "data/format-1/mesh").summary["case"]["analysis"]
    assert list(read_case(duct).model_dump()["analysis"]) == [
        *old,
        "accuracy",
        "errors",
        "stability",
    ]


def test_the_kinds_at_a_frequency_share_their_operators(plugin, oscillator, tmp_path, monkeypatch):
    built = []
    for name in ("MeanResolvent", "MeanFlowResolvent"):

        class Counted(getattr(frequency, name)):
            label = name

            def __init__(self, *arguments, **options):
                built.append(self.label)
                super().__init__(*arguments, **options)

        monkeypatch.setattr(frequency, name, Counted)
    kinds = ["uniform", "cross", "projection", "mean", "mean-flow"]
    oscillator(tmp_path, kinds=kinds, dimension=2, omega_ratios=[0.25], harmonics=2)
    assert sorted(built) == ["MeanFlowResolvent", "MeanResolvent"]


def test_it_joins_a_sweep_and_a_comparison(plugin, duct, tmp_path):
    settings = {"analysis.kinds": "uniform", "analysis.omega_ratios": [0.5]}
    swept = {"sweep.key": "analysis.strength", "sweep.values": [1, 2]}
    points = fm.run(duct, tmp_path / "sweep", settings | swept, report=False).points
    weak, strong = (point.entry("uniform")["energy"] for point in points)
    assert strong == pytest.approx(4 * weak)
    geo = duct.with_suffix(".geo")
    geo.write_text("DefineConstant[quadrilaterals = 1];\n" + geo.read_text())
    (row,) = fm.compare(duct, tmp_path / "compare", settings, sizes=[1], elements=["Q2"])
    assert (row["quantity"], row["value"]) == ("uniform energy at ω/ω₀ = 0.5", pytest.approx(weak))


def test_a_kind_with_no_frequency_is_done_once(registry, oscillator, tmp_path):
    def work(self, context):
        return Record({"size": context.lin.states.size, "stable": True})

    registry.add(made(work=work))
    results = oscillator(tmp_path, kinds="made")
    assert [(e["omega"], e["size"]) for e in results.summary["analyses"]] == [(None, 2)]
    assert results.summary["stability"] == "unknown"  # it does not claim to decide that
    write_report(results)
    assert "<td>made</td>" in (tmp_path / "report.html").read_text(encoding="utf-8")


def test_a_resolvent_is_all_that_a_kind_with_gains_needs(registry, oscillator, tmp_path):
    def doubled(self, at):
        return fm.MeanFlowResolvent(at.lin, 2 * at.omega)

    registry.add(made(GainKind, resolvent=doubled))
    results = oscillator(tmp_path, kinds="made", modes=2)
    exact = np.linalg.norm(np.linalg.inv(2j * np.eye(2) - MEAN), 2)
    assert results.gain("made", 0.5) == pytest.approx(exact)
    write_report(results)
    page = (tmp_path / "report.html").read_text(encoding="utf-8")
    assert f"Made<b>{results.gain('made', 0.25):.6f}" in page
    assert (tmp_path / "gains.png").exists()


def test_its_key_is_named_as_ignored_without_it(plugin, duct):
    warnings = unused_keys(read_case(duct, {"analysis.strength": 2}), compressible=False)
    assert warnings == ['analysis.strength is ignored: it needs the kind "uniform".']


class Taken(Keys):
    dimension: int = 1


class Required(Keys):
    depth: int


@pytest.mark.parametrize(
    ("attributes", "message"),
    [
        ({"name": "mean"}, "is built in"),
        ({"name": "My_Kind"}, "lower-case words"),
        ({"keys": Taken}, "has `dimension` already"),
        ({"keys": Required}, "give the key `depth` a default"),
        ({"depends": ("discont",)}, "`discont`, which is no key"),
        ({"facts": KINDS["mean"].facts}, "lacks the `facts` that its kind declares: made.omega"),
        ({"plot": lambda _, sheet: sheet.keep("x", sheet.axes().figure)}, '"x" in its `captions`'),
    ],
)
def test_a_faulty_entry_is_named(attributes, message, registry, oscillator, tmp_path):
    with pytest.raises((fm.InputError, fm.ConvergenceError), match=message):
        registry.add(made(**attributes))
        write_report(oscillator(tmp_path, kinds="made"))
