"""No compilation, killed, failed or under way, holds up or harms another."""

import gc
import os
import signal
import subprocess
import sys
import time
import weakref

import numpy as np
import pytest
import ufl
from dolfinx import fem, jit, mesh
from mpi4py import MPI

from fem_meanres.systems.compiling import compile_expression, compile_form

MOMENT = """
import fem_meanres, numpy as np, ufl
from dolfinx import fem, mesh
from mpi4py import MPI
from fem_meanres.systems.compiling import compile_form
line = mesh.create_unit_interval(MPI.{comm}, 4)
form = compile_form(ufl.SpatialCoordinate(line)[0] ** 2 * ufl.dx, np.float64)
assert abs(line.comm.allreduce(fem.assemble_scalar(form)) - 1 / 3) < 1e-12
"""


@pytest.fixture
def cache(tmp_path, monkeypatch):
    monkeypatch.setitem(jit.DOLFINX_DEFAULT_JIT_OPTIONS, "cache_dir", (tmp_path / "fenics", ""))
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    return tmp_path / "fenics"


def integral():
    x = ufl.SpatialCoordinate(mesh.create_unit_interval(MPI.COMM_SELF, 4))[0]
    return fem.assemble_scalar(compile_form(x**2 * ufl.dx, np.float64))


def value():
    line = mesh.create_unit_interval(MPI.COMM_SELF, 1)
    third = ufl.SpatialCoordinate(line)[0] * 2 / 3
    expression = compile_expression(line.comm, third, np.array([[0.5]]), np.float64)
    return expression.eval(line, np.array([0], np.int32)).item()


@pytest.mark.parametrize("compute", [integral, value])
def test_a_cached_module_keeps_nothing_of_its_caller_alive(compute):
    def caller():
        factors = np.zeros(1)
        compute()
        return weakref.ref(factors)

    compute()  # so that it is in the cache
    gc.disable()
    try:
        assert caller()() is None
    finally:
        gc.enable()


def test_a_process_killed_while_compiling_delays_nobody(cache, tmp_path):
    (compiler := tmp_path / "slow-cc").write_text(f"#!/bin/sh\ntouch {tmp_path}/began\nsleep 99")
    compiler.chmod(0o755)
    command, env = [sys.executable, "-c", MOMENT.format(comm="COMM_SELF")], {"CC": str(compiler)}
    with subprocess.Popen(command, env=os.environ | env, start_new_session=True) as process:
        while not (tmp_path / "began").exists():
            assert process.poll() is None
            time.sleep(0.02)
        process.kill()
    try:
        assert len(list(cache.glob("*.c"))) == 1
        assert integral() == pytest.approx(1 / 3)  # while the orphaned compiler still runs
    finally:
        os.killpg(process.pid, signal.SIGKILL)


@pytest.mark.parametrize("compute", [integral, value])
def test_another_programs_claim_is_neither_awaited_nor_touched(compute, cache):
    assert compute() == pytest.approx(1 / 3)
    (claim,) = cache.glob("*.c")
    for path in cache.glob("lib*"):
        path.unlink()
    claim.write_text("being written")
    assert compute() == pytest.approx(1 / 3)
    assert [path.read_text() for path in cache.glob("lib*")] == ["being written"]
    (module,) = cache.rglob("*.so")
    built = module.stat().st_mtime_ns
    assert compute() == pytest.approx(1 / 3)
    assert [path.stat().st_mtime_ns for path in cache.rglob("*.so")] == [built]


def test_a_finished_mark_without_its_module_is_cleared(cache):
    integral()
    next(cache.glob("*.c")).unlink()
    assert integral() == pytest.approx(1 / 3)


def test_ranks_share_one_compilation_and_its_failure(cache, launch):
    script = f"""
import os
os.environ["CC"] = "false"
try:
    exec({MOMENT.format(comm="COMM_WORLD")!r})
except Exception as error:
    print(type(error).__name__, flush=True)
del os.environ["CC"]
{MOMENT.format(comm="COMM_SELF")}
"""
    done = launch(2, "-c", script)
    assert done.returncode == 0, done.stderr
    assert done.stdout.count("VerificationError") == 2
    assert len(list(cache.rglob("*.so"))) == 1
