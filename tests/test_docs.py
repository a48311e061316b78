"""The manual's code runs, its links lead somewhere, and its reference is the interface."""

import inspect
import re
import shlex
from pathlib import Path

import pytest

import fem_meanres as fm
from fem_meanres.casefile.loading import read_case
from fem_meanres.cli import main

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def text_of(page):
    return (ROOT / "docs" / page).read_text(encoding="utf-8")


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", text_of(page), re.MULTILINE | re.DOTALL)


@pytest.mark.parametrize(
    "page", ["your-equations.md", "your-data.md", "results.md", "curves.md", "statistical.md"]
)
def test_a_tutorial_meets_its_own_assertions(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    exec("\n".join(blocks(page, "python")), {})
    assert list(tmp_path.glob("*/gains.csv"))


def test_the_tutorial_on_a_mesh(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for name, language in (("step.geo", "c"), ("step.toml", "toml")):
        Path(name).write_text(*blocks("your-mesh.md", language), encoding="utf-8")
    assert main(shlex.split(*blocks("your-mesh.md", "sh"))[1:]) == 0
    results = fm.load("step")
    assert not results.summary["warnings"]
    assert 1e-3 < abs(results.gain("mean", 0.5) / results.gain("mean-flow", 0.5) - 1) < 0.5


def test_the_contributors_examples_work_together(duct, launch, tmp_path):
    (plugin := tmp_path / "examples.py").write_text(
        "\n".join(blocks("contributing.md", "python")), encoding="utf-8"
    )
    settings = [
        'analysis.kinds=["uniform"]',
        'boundaries.outflow={type="reservoir", head=2}',
        "solver.method=diagonal",
        "analysis.probes=[[1.99, 0.5]]",
    ]
    command = "run", duct, "--out", tmp_path / "out", "--plugin", plugin, "--set", *settings
    done = launch(1, "-m", "fem_meanres", *command)
    assert done.returncode == 0, done.stderr
    results = fm.load(tmp_path / "out")
    assert results.summary["base_flow"]["probes"][0]["pressure"] == pytest.approx(2, abs=0.1)
    assert (
        results.entry("uniform", 0.5)["peak"]
        == abs(results.arrays("uniform", 0.5)["response"]).max()
    )
    assert (tmp_path / "out" / "figures" / "uniform.png").exists()


def test_the_snapshot_keys_make_a_case(tmp_path):
    (path := tmp_path / "case.toml").write_text(blocks("snapshots.md", "toml")[0], encoding="utf-8")
    assert read_case(path).base_flow.method == "snapshots"


def test_the_readme_shows_the_first_demo():
    (shown,) = blocks(ROOT / "README.md", "python")
    demo = (ROOT / "demos" / "first_analysis.py").read_text(encoding="utf-8")
    assert set(shown.splitlines()) <= {line.strip() for line in demo.splitlines()}


@pytest.mark.parametrize("name", fm.__all__)
def test_the_reference_has_every_name_with_its_arguments(name):
    found = re.search(rf"`{name}(?:\((.*?)\))?`", text_of("reference.md"))
    assert found
    if found[1] or inspect.isfunction(getattr(fm, name)):
        arguments = re.search(rf"`{name}\((.*?)\)` \|", text_of("reference.md"))[1]
        parameters = inspect.signature(getattr(fm, name)).parameters.values()
        assert [re.findall(r"\w+", part) for part in arguments.partition("*")[::2]] == [
            [p.name for p in parameters if (p.kind == p.KEYWORD_ONLY) == only] for only in (0, 1)
        ]


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links(page):
    for file, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", text_of(page)):
        target = page.parent / file if file else page
        assert target.exists()
        if anchor:
            headings = re.findall(r"^#+ (.*)", text_of(target), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", h.lower()).replace(" ", "-") for h in headings]
