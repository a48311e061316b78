"""Time one method on one piece of work: `measure.py WORK METHOD SIZE`, under mpirun.

The clock starts once the Ĵₙ exist. The last line printed is the result, as JSON.
"""

import json
import resource
import sys
import time
from pathlib import Path

import fem_meanres as fm

# isort: split
from mpi4py import MPI

from fem_meanres.study.sharing import share
from fem_meanres.study.tasks import family

FLOWS = Path(__file__).parent.parent / "build" / "bench"
SWEEP = [k / 4 for k in range(1, 9)]
CURVE = [k / 20 for k in range(2, 41)]
# The case, N_h and the values of ω/ω₀.
WORK = {
    "projection": ("jet-weak", 2, [0.5]),
    "sweep": ("jet-weak", 2, SWEEP),
    "curve": ("jet-weak", 2, CURVE),
    "strong": ("jet-strong", 5, [0.5]),
    "weak": ("jet-weak", 2, [0.5]),
}
DIMENSION = 60
PROJECTION_TOLERANCE = 3e-3  # it has no adjoint to stop by, so like the baseline it is given one


def ours(work, lin, omega, harmonics):
    if work == "projection":
        resolvent = fm.MeanResolvent(
            lin, omega, harmonics, columns=DIMENSION, tolerance=PROJECTION_TOLERANCE
        )
        gain = fm.project(resolvent, DIMENSION).gains[0]
    else:
        resolvent = fm.MeanResolvent(lin, omega, harmonics)
        gain = fm.svd(resolvent).gains[0]
    return gain, resolvent.effort.solves, resolvent.effort.iterations


def published(work, lin, omega, harmonics):
    from published import SETTINGS, Published

    method = Published(lin, omega, harmonics, SETTINGS[work])
    if work == "projection":
        basis = fm.svd(fm.MeanFlowResolvent(lin, omega), DIMENSION).forcings
        gain = method.projected_gain(basis, MPI.COMM_WORLD)
    else:
        gain = method.leading_gain()
    method.ksp.destroy()
    return gain, method.solves, method.iterations


def resolvent4py(work, lin, omega, harmonics):
    from with_resolvent4py import leading_gain

    return leading_gain(lin, omega, harmonics), 0, 0


def main(work, method, size):
    world, (case, harmonics, ratios) = MPI.COMM_WORLD, WORK[work]
    # As in a run: the ranks share the frequencies if there are enough, and the mesh if not.
    # The published projection does better still to share its columns.
    by_columns = (work, method) == ("projection", "published")
    group = world.Split(world.rank if len(ratios) >= world.size or by_columns else 0)
    ratios = sorted(ratios, key=family)
    jet = fm.solve(
        case, {"mesh.size": float(size)}, out=FLOWS, comm=world if method == "prepare" else group
    )
    if method == "prepare":
        return {}
    lin = jet.linearise(harmonics)
    del jet
    compute = {"ours": ours, "published": published, "resolvent4py": resolvent4py}[method]

    world.Barrier()
    start = time.perf_counter()
    outcomes = share(
        group if by_columns else world,
        group,
        ratios,
        lambda ratio: compute(work, lin, ratio * lin.omega, harmonics),
        lambda *_: "",
    )
    seconds = time.perf_counter() - start
    for outcome in outcomes:
        if isinstance(outcome, Exception):
            raise outcome
    gains, solves, iterations = zip(*outcomes, strict=True)
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024 / 1e9
    return {
        "unknowns": lin.states.size,
        "ranks": world.size,
        "seconds": seconds,
        "gigabytes": world.allreduce(peak),
        "gains": dict(zip(ratios, gains, strict=True)),
        "solves": sum(solves),
        "iterations": sum(iterations),
    }


if __name__ == "__main__":
    result = main(*sys.argv[1:])
    if MPI.COMM_WORLD.rank == 0:
        print(json.dumps(result))
