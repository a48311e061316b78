import json

import numpy as np
import pytest

import fem_meanres as fm

RUN = """
import json, sys
import fem_meanres as fm
case, runs = sys.argv[1], json.loads(sys.argv[2])
for out, settings in runs.items():
    fm.run(case, out, settings, report=False)
"""
KILLED_AFTER_ONE_FREQUENCY = """
import os, signal
from fem_meanres.study.tasks import Worker
work, done = Worker.__call__, []
def once(worker, task):
    if done:
        os.kill(os.getpid(), signal.SIGKILL)
    done.append(task)
    return work(worker, task)
Worker.__call__ = once
"""
COMMANDS = """
import json, sys
from mpi4py import MPI
from fem_meanres import cli
statuses = []
for arguments in json.loads(sys.argv[1]):
    try:
        statuses.append(cli.main(arguments))
    except SystemExit as exit:
        statuses.append(exit.code)
statuses = MPI.COMM_WORLD.gather(statuses)
if statuses:
    print(statuses)
"""
ONE_RANK_FAILS = """
import sys
import fem_meanres as fm
from mpi4py import MPI
from fem_meanres import cli, parallel
def run(*arguments):
    if MPI.COMM_WORLD.rank == 1:
        raise MemoryError
    MPI.COMM_WORLD.Barrier()
fm.run, parallel._PATIENCE = run, 0.2
sys.exit(cli.main(["run", "jet-quick", "--out", "unused"]))
"""


def run_on(launch, ranks, case, runs, script=RUN):
    return launch(ranks, "-c", script, case, json.dumps({str(k): v for k, v in runs.items()}))


def assert_agree(results, serial):
    for table, key in (("gains", "gain"), ("alignments", "forcing"), ("alignments", "response")):
        expected = [row[key] for row in getattr(serial, table)]
        assert [row[key] for row in getattr(results, table)] == pytest.approx(expected, rel=1e-6)
    flow, expected = results.base_flow(), serial.base_flow()
    np.testing.assert_allclose(flow.points, expected.points, atol=1e-12)
    np.testing.assert_allclose(flow["mean_velocity"], expected["mean_velocity"], atol=1e-8)
    f, g = (r.arrays("mean", 0.5)["forcings"][:, 0] for r in (results, serial))
    assert abs(np.vdot(f, g)) == pytest.approx(np.vdot(g, g).real, rel=1e-3)


def test_two_ranks_give_the_serial_jet(tmp_path, tiny_jet, launch):
    settings = tiny_jet | {
        "analysis.omega_ratios": [0.5, 1.5],
        "analysis.kinds": ["mean-flow", "mean", "projection"],
    }
    serial = fm.run("jet-quick", tmp_path / "serial", settings, report=False)
    runs = {tmp_path / "1": settings, tmp_path / "2": settings | {"solver.ranks_per_frequency": 2}}
    done = run_on(launch, 2, "jet-quick", runs)
    assert done.returncode == 0, done.stderr
    for folder in runs:
        assert fm.load(folder).summary["ranks"] == {"total": 2, "per_frequency": int(folder.name)}
        assert_agree(fm.load(folder), serial)


@pytest.mark.parametrize(("ranks", "per_frequency"), [(3, 1), (4, 2)])
def test_a_killed_run_resumes_on_other_ranks(ranks, per_frequency, duct, tmp_path, launch):
    settings, out = {"analysis.omega_ratios": [0.25, 0.5, 0.75]}, tmp_path / "out"
    killed = run_on(launch, 1, duct, {out: settings}, KILLED_AFTER_ONE_FREQUENCY + RUN)
    assert killed.returncode == -9, killed.stderr
    kept = {path: path.stat().st_mtime_ns for path in out.glob("data/*.npz")}
    assert len(kept) == 5  # three of the base flow, and two kinds at one frequency

    done = run_on(
        launch, ranks, duct, {out: settings | {"solver.ranks_per_frequency": per_frequency}}
    )
    assert done.returncode == 0, done.stderr
    assert {path: path.stat().st_mtime_ns for path in kept} == kept
    assert len(list(out.glob("data/*.npz"))) == 9
    assert_agree(fm.load(out), fm.run(duct, tmp_path / "serial", settings, report=False))


def test_bad_input_is_reported_once_and_ends_every_rank(duct, tmp_path, launch):
    run = ["run", str(duct), "--out", str(tmp_path / "out"), "--set"]
    commands = {
        "arguments are required: --out": run[:2],
        "Did you mean 'jet-quick'": ["init", "jet-quik"],
        "write section.key=VALUE": [*run, "mach"],
        "flow.mach: must be less": [*run, "flow.mach=2"],
        "there is no file": [*run, "mesh.file=absent.geo"],
        "analysis.modes: 400": [*run, "analysis.modes=400"],
        "analysis.probes": [*run, "analysis.probes=[[9, 9]]"],
        "GB is available": [*run, "solver.memory=0.01"],
        "Cannot write results": [*run[:3], str(duct / "out")],
    }
    done = launch(2, "-c", COMMANDS, json.dumps([*commands.values(), ["--help"]]))
    assert json.loads(done.stdout.splitlines()[-1]) == [[2] * len(commands) + [0]] * 2
    assert {text: done.stderr.count(text) for text in commands} == dict.fromkeys(commands, 1)
    assert done.stdout.count("usage:") == 1
    assert not (tmp_path / "out").exists()


def test_a_failure_on_one_rank_ends_the_job(launch):
    done = launch(2, "-c", ONE_RANK_FAILS)
    assert done.returncode == 1
    assert "MemoryError" in done.stderr


STEPPERS = """
import sys
import numpy as np
import fem_meanres as fm
from mpi4py import MPI
from fem_meanres import parallel
world = MPI.COMM_WORLD

class Unpicklable(Exception):
    def __init__(self, code, text):
        super().__init__(f"{text} {code}")

def analyse(comm, out, error):
    def step(q, force, t, dt):
        if world.rank == world.size - 1:
            raise error
        comm.Barrier()
        return (q + dt * force(t + dt)) / (1 + dt)
    model = fm.from_matrices(omega=2, coefficients=[-np.eye(2)], comm=comm)
    options = {"kinds": "projection", "omegas": list(range(1, 20)), "dimension": 1, "steps": 8}
    fm.analyse(model, f"{sys.argv[1]}/{out}", options, stepper=step, comm=world, report=False)
"""
EVERY_RANK_RAISES = """
errors = [ValueError("my solver"), Unpicklable(7, "my solver"), MemoryError("my solver")]
for out, error in enumerate(errors):
    try:
        analyse(MPI.COMM_SELF, out, error)
        seen = "nothing"
    except Exception as raised:
        seen = type(raised).__name__ if "my solver" in str(raised) else repr(raised)
    seen = world.gather(seen)
    if seen:
        print(*seen)
from fem_meanres.algebra import memory
assert memory._ranks_on_this_machine(MPI.COMM_SELF) == memory._ranks_on_this_machine(world) == 2
if world.rank == 1:
    raise KeyError("a bug in the script")
world.Barrier()
"""
A_GROUP_IS_STUCK = """
parallel._PATIENCE = 0.5
def stuck(q, force, t, dt):
    if world.rank == 1:
        raise OSError("my solver")
    world.Barrier()
def project():
    model = fm.from_matrices(omega=2, coefficients=[-np.eye(2)])
    fm.project(fm.SteppedResolvent(model, 1, stuck), 1)
try:
    {call}
except OSError:
    pass
"""


def test_an_exception_on_one_rank_reaches_all_and_an_uncaught_one_ends_the_job(launch, tmp_path):
    done = launch(2, "-u", "-c", STEPPERS + EVERY_RANK_RAISES, tmp_path)
    assert done.stdout.splitlines() == [
        "ValueError ValueError",
        "RuntimeError Unpicklable",
        "ConvergenceError ConvergenceError",
    ]
    assert done.returncode == 1
    assert "KeyError: 'a bug in the script'" in done.stderr


@pytest.mark.parametrize("call", ["analyse(world, 'out', OSError('my solver'))", "project()"])
def test_a_caught_exception_that_leaves_its_group_waiting_ends_the_job(call, launch, tmp_path):
    done = launch(2, "-c", STEPPERS + A_GROUP_IS_STUCK.format(call=call), tmp_path)
    assert done.returncode == 1
    assert done.stderr.count("OSError: my solver") == 1


FREED = """
import gc, weakref
import numpy as np
from scipy import sparse
import fem_meanres as fm
gc.disable()
J = sparse.diags_array(-1 - np.arange(400.0))
lin = fm.from_matrices(omega=1, coefficients=[J, 0.1 * sparse.eye_array(400, k=1)])
for kind in (fm.MeanFlowResolvent, fm.MeanResolvent):
    resolvent = kind(lin, 0.3)
    fm.svd(resolvent)
    resolvent = weakref.ref(resolvent)
    assert resolvent() is None, kind
"""


@pytest.mark.parametrize("ranks", [1, 2])
def test_an_svd_does_not_keep_its_operator_and_factors_alive(ranks, launch):
    process = launch(ranks, "-c", FREED)
    assert process.returncode == 0, process.stderr


RANK_0_IS_BUSY = """
import pathlib, sys, time
import fem_meanres
from mpi4py import MPI
from fem_meanres.study.sharing import share
world, folder = MPI.COMM_WORLD, pathlib.Path(sys.argv[1])
def work(task):
    (folder / f"{world.rank}-{task}").touch()
    for _ in range(2000):  # with no call to MPI, as in a solve on one rank
        if len(list(folder.iterdir())) == 6 or (world.rank and list(folder.glob("0-*"))):
            return world.rank
        time.sleep(0.01)
ranks = share(world, MPI.COMM_SELF, range(6), work, lambda *_: "")
assert sorted(ranks) == [0, 1, 1, 1, 1, 1], ranks
"""


def test_a_free_rank_takes_tasks_while_rank_0_is_busy(launch, tmp_path):
    process = launch(2, "-c", RANK_0_IS_BUSY, tmp_path)
    assert process.returncode == 0, process.stderr
