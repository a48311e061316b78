"""The memory planner under the limits that batch systems and containers set."""

import math

import pytest
from mpi4py import MPI

import fem_meanres as fm
from fem_meanres.algebra import memory
from fem_meanres.algebra.cgroups import headroom

V2 = "30 1 0:26 {top} /sys/fs/cgroup rw shared:4 - cgroup2 cgroup2 rw,nsdelegate"
V1 = """33 1 0:30 / /cg/cpu rw - cgroup cgroup rw,cpu
36 1 0:33 {top} /cg/my\\040memory rw - cgroup cgroup rw,memory
42 1 0:39 / /cg/unified rw - cgroup2 cgroup2 rw"""
UNLIMITED = 2**63 - 4096


def v2(path, limit, used=0, cached=0, high="max"):
    stat = f"anon 1\nfile 999\nactive_file {cached // 2}\ninactive_file {cached // 2}\n"
    files = {"max": limit, "high": high, "current": used, "stat": stat}
    return {f"sys/fs/cgroup/{path}/memory.{name}": text for name, text in files.items()}


def v1(path, limit, used=0, cached=0, inherited=UNLIMITED):
    stat = f"hierarchical_memory_limit {inherited}\ninactive_file 1\ntotal_inactive_file {cached}"
    files = {"limit_in_bytes": limit, "usage_in_bytes": used, "stat": stat}
    return {f"cg/my memory/{path}/memory.{name}": text for name, text in files.items()}


MACHINES = {
    "a job's limit above an unlimited task": (
        "0::/slurm/job/step/task",
        V2.format(top="/"),
        v2("slurm/job", 800, 300, 200) | v2("slurm/job/step/task", "max", 50) | v2("other", 5),
        700,
    ),
    "an ancestor that others have nearly filled": (
        "0::/user/job",
        V2.format(top="/"),
        v2("user", 5000, 4900) | v2("user/job", 800, 10),
        100,
    ),
    "a throttle": ("0::/job", V2.format(top="/"), v2("job", 900, 100, high=500), 400),
    "a container's own namespace": ("0::/", V2.format(top="/"), v2(".", 600, 100), 500),
    "more used than allowed": ("0::/", V2.format(top="/"), v2(".", 600, 700), 0),
    "no limit": ("0::/job", V2.format(top="/"), v2("job", "max", 100), math.inf),
    "version 1 beside an empty version 2": (
        "5:cpu:/elsewhere\n4:memory:/slurm/job/step\n0::/",
        V1.format(top="/"),
        v1(".", UNLIMITED) | v1("slurm/job", 800, 300, 200) | v1("slurm/job/step", UNLIMITED),
        700,
    ),
    "a container that sees its subtree": (
        "4:memory:/docker/abc/inner",
        V1.format(top="/docker/abc"),
        v1(".", 900) | v1("inner", 400, 100),
        300,
    ),
    "a limit on an unseen ancestor": (
        "4:memory:/pod/abc",
        V1.format(top="/pod/abc"),
        v1(".", UNLIMITED, 100, inherited=600),
        500,
    ),
    "no list of mounts": ("0::/job", "", v2("job", 800), 800),
    "no control groups": ("", "", {}, math.inf),
}


@pytest.mark.parametrize("machine", MACHINES)
def test_the_tightest_group_decides(machine, tmp_path):
    groups, mounts, files, expected = MACHINES[machine]
    for name, text in (files | {"proc/self/cgroup": groups, "proc/self/mountinfo": mounts}).items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(f"{text}\n")
    assert headroom(tmp_path) == expected


def test_a_case_that_exceeds_its_group_is_refused(duct, tmp_path, monkeypatch):
    monkeypatch.setattr(memory, "headroom", lambda: 0.2e9)
    assert memory.available(MPI.COMM_SELF) == 0.2e9
    with pytest.raises(fm.InputError, match=r"0\.2 GB is available"):
        fm.run(duct, tmp_path / "out")


@pytest.mark.parametrize(
    ("name", "value", "ranks"),
    [("OMPI_COMM_WORLD_LOCAL_SIZE", "6", 6), ("SLURM_STEP_TASKS_PER_NODE", "4(x20),3", 4)],
)
def test_a_launcher_tells_the_ranks_on_a_machine(name, value, ranks, monkeypatch):
    monkeypatch.setenv(name, value)
    assert memory._launched_here() == ranks
