"""Tiny cases, and ways to run them, for the tests of whole runs."""

import copy
import gc
import os
import shutil
import subprocess
import sys
from pathlib import Path
from unittest import mock

import numpy as np
import pytest

import fem_meanres as fm
from fem_meanres.mesh import reader

DATA = Path(__file__).parent / "data"


def pytest_collection_finish():
    """Every run collects garbage, and need not search the libraries and the tests for it."""
    gc.collect()
    gc.freeze()


@pytest.fixture(scope="session", autouse=True)
def meshed_once():
    """Starting gmsh takes longer than solving a tiny case, so keep the meshes that tests share."""
    shared = [DATA / "duct" / "duct.geo", *map(reader.built_in_path, reader.MESHES)]
    geometries, kept = {path.read_bytes() for path in shared}, {}

    def remembering(load):
        def remembered(path, parameters, scratch):
            text = path.read_bytes()
            if text not in geometries and path.name != "rectangle.msh":
                return load(path, parameters, scratch)
            if (key := (text, *parameters.items())) not in kept:
                kept[key] = load(path, parameters, scratch)
            return copy.deepcopy(kept[key])

        return remembered

    loaders = {name: remembering(getattr(reader, name)) for name in ("_mesh_geo", "_read_msh")}
    with mock.patch.multiple(reader, **loaders):
        yield


@pytest.fixture(scope="session")
def tiny_jet():
    """Settings under which a jet case takes seconds."""
    return {
        "mesh.size": 4,
        "flow.reynolds": 200,
        "base_flow.harmonics": 2,
        "analysis.harmonics": 1,
        "analysis.dimension": 3,
        "analysis.errors": False,
        "analysis.stability": False,
    }


@pytest.fixture
def duct(tmp_path):
    """A case file of a pulsed flow on six cells, with its mesh and inlet table beside it."""
    return shutil.copytree(DATA / "duct", tmp_path / "mes données") / "duct.toml"


@pytest.fixture
def oscillator():
    """Return a function that analyses a damped Mathieu oscillator into a folder."""

    def analyse(out, drive=0.1, **analysis):
        coefficients = [np.array([[0, 1], [-1, -0.4]]), np.array([[0, 0], [drive, 0]])]
        model = fm.from_matrices(omega=2.0, coefficients=coefficients)
        return fm.analyse(model, out, {"omega_ratios": [0.25, 0.5]} | analysis, report=False)

    return analyse


@pytest.fixture(scope="session")
def python_on():
    """Return a function that gives the command to start Python on some ranks."""
    beside = Path(sys.executable).with_name("mpirun")
    mpirun = str(beside if beside.exists() else shutil.which("mpirun"))
    return lambda ranks: [mpirun, "-n", str(ranks)] * (ranks > 1) + [sys.executable]


@pytest.fixture(scope="session")
def launch(python_on):
    """Return a function that runs Python, on some ranks, and returns the finished process."""

    def launch(ranks, *arguments, env=None):
        command = [*python_on(ranks), *map(str, arguments)]
        environment = os.environ | {"MPIEXEC_TIMEOUT": "480"} | (env or {})
        return subprocess.run(command, capture_output=True, text=True, timeout=500, env=environment)

    return launch


@pytest.fixture(scope="session")
def contents():
    """Return a function that reads every file under a folder."""
    return lambda folder: {
        str(path.relative_to(folder)): path.read_bytes()
        for path in folder.rglob("*")
        if path.is_file()
    }
