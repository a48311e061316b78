import re
from itertools import permutations
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest

from fem_meanres import InputError
from fem_meanres.built_in import built_in_names, built_in_text
from fem_meanres.casefile import schema
from fem_meanres.casefile.analysis_keys import analysis_model
from fem_meanres.casefile.loading import parse_setting, read_case, sweep_points
from fem_meanres.registry import BOUNDARY_TYPES


@pytest.mark.parametrize("name", built_in_names())
def test_a_resolved_case_reads_as_itself(name):
    case = read_case(name)
    assert read_case(case) == read_case(case.model_dump()) == case


def test_the_jet_defaults_are_the_weak_jet():
    default, weak = read_case({"analysis": {}}), read_case("jet-weak")
    for section in ("flow", "inflow", "boundaries", "sponge", "input", "output", "base_flow"):
        assert getattr(default, section) == getattr(weak, section)


SAVED = {
    "byte-order mark": lambda text: text.encode("utf-8-sig"),
    "UTF-16": lambda text: text.encode("utf-16"),
    "code page": lambda text: text.encode("cp1252", errors="replace"),
    "CRLF": lambda text: text.replace("\n", "\r\n").encode(),
    "capitals": lambda text: text.upper().encode(),
    "spaces": lambda text: re.sub(r'"(.*?)"', r'" \1 "', text).replace("\n", " \n\t").encode(),
    "no-break spaces": lambda text: text.replace(" ", "\xa0").encode(),
    "smart quotes": lambda text: re.sub(r'"(.*?)"', r"“\1”", text).encode(),
}


@pytest.mark.parametrize("form", SAVED)
def test_a_case_as_people_save_it(form, tmp_path):
    (path := tmp_path / "case.toml").write_bytes(SAVED[form](built_in_text("jet-quick")))
    assert read_case(path) == read_case("jet-quick")


def test_booleans_numbers_and_arrays_as_people_give_them(tmp_path):
    (path := tmp_path / "case.toml").write_text("[analysis]\nadjoint = True\nomegas = '6*pi/5'")
    case = read_case(path, {"analysis.modes": np.int64(2), "analysis.shifts": np.arange(2)})
    assert (case.analysis.adjoint, case.analysis.modes, case.analysis.shifts) == (True, 2, [0, 1])
    assert case.analysis.omegas == [pytest.approx(1.2 * np.pi)]
    assert case.analysis.omega_ratios == []


def test_paths_are_relative_to_the_case_and_settings_to_the_shell(duct, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    case = read_case("mes données/duct.toml")
    assert case.mesh_source == duct.with_name("duct.geo")
    assert case.boundaries["inlet"].table == str(duct.with_name("inlet.csv"))
    assert read_case(duct, {"mesh.file": "été 1.msh"}).mesh_source == tmp_path / "été 1.msh"


def test_swept_paths_are_relative_to_the_case(duct):
    with duct.open("a") as file:
        file.write('[sweep]\nkey = "mesh.file"\nvalues = ["b.geo", "channel"]')
    sources = [point.mesh_source for point in sweep_points(read_case(duct))]
    assert sources == [duct.with_name("b.geo"), "channel"]


@pytest.mark.parametrize(
    ("settings", "section", "expected"),
    [
        ("analysis.omegas=[0.5] analysis.omega_ratios=[]", "analysis", {"omegas": [0.5]}),
        ("analysis.modes=3 analysis={modes=2,seed=1}", "analysis", {"modes": 3, "seed": 1}),
        (
            "boundaries.inlet.velocity=[1,0] boundaries.inlet.type=wall",
            "inlet",
            {"type": "wall", "velocity": ["1.0", "0.0"], "table": None},
        ),
        (
            "boundaries.walls.velocity=[1,0] boundaries.WALLS.temperature=2",
            "walls",
            {"velocity": ["1.0", "0.0"], "temperature": "2.0"},
        ),
        ("sweep.values=['/a.geo'] sweep.key=mesh.file", "sweep", {"values": ["/a.geo"]}),
    ],
)
def test_the_order_of_settings_makes_no_difference(settings, section, expected, duct):
    first, second = (
        read_case(duct, dict(map(parse_setting, order))) for order in permutations(settings.split())
    )
    assert first == second
    found = first.boundaries.get(section) or getattr(first, section)
    assert found.model_dump(include=set(expected)) == expected


def test_settings_that_contradict_each_other_are_refused_in_either_order(duct):
    for order in permutations([("analysis.omegas", [1]), ("analysis.omega_ratios", [2])]):
        with pytest.raises(InputError, match="not both"):
            read_case(duct, dict(order))


def test_a_setting_drops_only_what_it_rules_out():
    inlet = {"type": "Inlet", "velocity": [1, 0]}
    case = {
        "mesh": {"file": "channel", "parameters": {"table": 1, "width": 2}},
        "boundaries": {"inlet": inlet, "table": {"type": "wall"}},
        "analysis": {"kinds": "mean-flow", "omegas": [1]},
    }
    settings = {"mesh.parameters": {"type": 3, "velocity": 4}, "analysis.omega_ratios": []}
    settings |= {"boundaries.inlet.type": "inlet", "boundaries.velocity.type": "slip"}
    changed = read_case(case, settings)
    assert changed.mesh.parameters == {"table": 1, "width": 2, "type": 3, "velocity": 4}
    assert list(changed.boundaries) == ["inlet", "table", "velocity"]
    assert (changed.boundaries["inlet"].velocity, changed.analysis.omegas) == (["1.0", "0.0"], [1])


def test_mesh_parameters_keep_their_letter_case():
    case = read_case({"mesh": {"parameters": {"R": 2}}}, {"mesh.parameters.r": 1})
    assert case.mesh.parameters == {"R": 2, "r": 1}


@pytest.mark.parametrize(
    ("setting", "message"),
    [
        ("flow.reynold=5", "flow.reynold: unknown key. Did you mean 'reynolds'"),
        ("flwo.mach=0", "flwo: unknown section. Did you mean 'flow'"),
        ("reynolds=5", r"It belongs in \[flow\]"),
        ("boundaries.inlet.speed=1", "boundaries.inlet.speed: unknown key.*velocity"),
        ("flow=3", r"flow: must be a section, headed \[flow\]"),
        ("flow.reynolds=true", "flow.reynolds: must be a valid number"),
        ("flow.reynolds=fast", "flow.reynolds: .*fast"),
        ("flow.reynolds=1,5", "flow.reynolds: .*1,5"),
        ("flow.reynolds=-1", "flow.reynolds: must be greater than 0"),
        ("flow.reynolds=nan", "flow.reynolds: must be a finite number"),
        ("flow.mach=1.2", "flow.mach: must be less than 1"),
        ("analysis.harmonics=1.5", "analysis.harmonics: must be .auto., or a whole number"),
        ("analysis.kinds=['meen']", "analysis.kinds: must be one of 'mean-flow', .*'mean'"),
        ("analysis.kinds=[mean,floquet]", "analysis.kinds: .*single quotes"),
        ("analysis.omega_ratios=[]", "at least one frequency"),
        ("analysis.probes=[1,2]", "analysis.probes: .*2 items"),
        ("input.region=[1,0,0,1]", r"input.region: .*\[x_min, x_max"),
        ("base_flow.method=steady", "analysis.kinds has .*steady flow lacks"),
        ("mesh.file=mine.msh", "remove mesh.size and mesh.cells"),
        ("sweep={key='flow.mahc',values=[0]}", "sweep.key .*Did you mean 'mach'"),
        ("sweep={key='flow.mach',values=[0,2]}", "sweep.values .*less than 1"),
        ("version=2", "Upgrade the package"),
        ("flow.reynolds", "write section.key=VALUE"),
        ("flow..mach=0", "write section.key=VALUE"),
    ],
)
def test_a_bad_setting_names_its_key_and_the_fix(setting, message):
    with pytest.raises(InputError, match=message):
        read_case("jet-quick", dict([parse_setting(setting)]))


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "is empty"),
        ("[flow]\nmach = 0,1", "not valid TOML.*line 2.*decimal point"),
        ("[flow]\nmach = 0\nMach = 0", "flow.mach is given twice"),
    ],
)
def test_a_bad_file(text, message, tmp_path):
    (path := tmp_path / "case.toml").write_text(text)
    with pytest.raises(InputError, match=message):
        read_case(path)


def test_the_reference_has_every_key():
    page = (Path(__file__).parents[1] / "docs" / "case-files.md").read_text(encoding="utf-8")
    sections = page.split("\n## ")
    types = [each.keys for each in BOUNDARY_TYPES.values() if "fem_meanres" in each.__module__]
    of_types = SimpleNamespace(model_fields={key for keys in types for key in keys.model_fields})
    models = {"boundaries": of_types, "sweep": schema.Sweep, "analysis": analysis_model()}
    models |= {"actuators": schema.Actuator, "sensors": schema.Sensor, "output": schema.Input}
    for name, field in schema.Case.model_fields.items():
        if name != "version":
            (text,) = (text for text in sections if f"`[{name}]`" in text.partition("\n")[0])
            listed = re.findall(r"^\| `(\w+)` \|", text, re.MULTILINE)
            assert sorted(listed) == sorted(models.get(name, field.annotation).model_fields), name
    assert "`version`" in page
