"""How time and memory grow, and where the time goes: `scaling.py WHAT`.

mesh     jet-weak from mesh to gain on two ranks, at the paper's size and at a tenth of it
percent  jet-weak from mesh to report on two ranks, with a bar of under 1 % on its gain
bars     built-in cases on two ranks, with and without the error bars and the stability check
sweep    the resident memory after each of 50 frequencies, on one rank and a coarse mesh
profile  one leading gain and one projection on one rank, against their bare LU work
steps    the GMRES steps of one solve on four flows, by each iterative solver
marching the two time steppers on the cylinder wake, on one rank, at equal error
devices  a wake's transfer functions on one rank, with more and more actuators and sensors
"""

import argparse
import cProfile
import itertools
import json
import pstats
import shutil
import sys
import time
import timeit
from pathlib import Path

import psutil

BUILD = Path(__file__).parent.parent / "build"
SIZES = {"tenth": 1.24, "paper": 0.39}
CHECKED = {
    "jet-quick": [],
    "cylinder-wake": ['analysis.kinds=["mean-flow", "mean"]'],
    "sphere": ['analysis.kinds=["mean-flow"]', "analysis.omegas=[0.1, 0.3, 0.5, 0.7, 0.9, 1.1]"],
}
PARTS = {
    "LU factorisations": ("lu.py", "__init__"),
    "LU solves": ("lu.py", "solve"),
    "products with the Hill operator": ("hill.py", "multiply"),
    "orthogonalisation": ("krylov.py", "_absorb"),
}


def watched(command):
    """Run a command, and return its seconds and the peak gigabytes of all its processes."""
    start, process, peak = time.perf_counter(), psutil.Popen(command), 0
    while process.poll() is None:
        try:
            peak = max(peak, sum(child.memory_info().rss for child in process.children(True)))
        except psutil.NoSuchProcess:
            continue
        time.sleep(0.1)
    if process.returncode:
        sys.exit(process.returncode)
    return time.perf_counter() - start, peak / 1e9


def timed_run(case, name, settings):
    """Run a case afresh on two ranks, and return its seconds and a line about it."""
    shutil.rmtree(out := BUILD / f"scaling-{name}", ignore_errors=True)
    launcher = [Path(sys.executable).with_name("mpirun"), "-n", "2", sys.executable]
    command = ["-m", "fem_meanres", "run", case, "--out", out, "--set", *settings]
    seconds, gigabytes = watched([*launcher, *command])
    summary = json.loads((out / "summary.json").read_text(encoding="utf-8"))
    times = ", ".join(f"{part} {t:.0f} s" for part, t in summary["times"].items())
    cost = f"{seconds:.0f} s ({times}), {gigabytes:.2f} GB"
    return seconds, f"{summary['unknowns']:,} unknowns: {cost}"


def mesh():
    one_gain = ["analysis.omega_ratios=[0.5]", "analysis.dimension=1", "analysis.harmonics=2"]
    one_gain += ["analysis.errors=false", "analysis.stability=false"]
    runs = [timed_run("jet-weak", name, [f"mesh.size={s}", *one_gain]) for name, s in SIZES.items()]
    print(*(line for _, line in runs), sep="\n")


def percent():
    settings = ["elements.degree=3", "mesh.size=1.15", "mesh.parameters.inlet_size=0.004"]
    settings += ['analysis.kinds=["mean"]', "analysis.omega_ratios=[0.5]"]
    print(timed_run("jet-weak", "percent", [*settings, "analysis.stability=false"])[1])


def bars():
    rows = []
    for case, settings in CHECKED.items():
        seconds = {}
        for is_on in ("true", "false"):
            checks = [f"analysis.errors={is_on}", f"analysis.stability={is_on}"]
            seconds[is_on], line = timed_run(case, f"{case}-{is_on}", settings + checks)
            rows.append(f"{case}, checks {is_on}, {line}")
        rows.append(
            f"{case}: the checks add {100 * (seconds['true'] / seconds['false'] - 1):.0f} %"
        )
    print(*rows, sep="\n")


def sweep():
    import fem_meanres as fm

    lin = fm.solve("jet-weak", {"mesh.size": 2.5}, out=BUILD / "bench").linearise(2)
    for k in range(1, 51):
        fm.svd(fm.MeanResolvent(lin, (0.35 + 0.005 * k) * lin.omega, 2))
        print(f"{psutil.Process().memory_info().rss / 1e9:.3f} GB after {k}", flush=True)


def profile():
    import fem_meanres as fm

    jet = fm.solve("jet-weak", out=BUILD / "bench")
    for name, columns in {"leading gain": 1, "d = 60": 60}.items():
        lin = jet.linearise(2)
        with cProfile.Profile() as profiler:
            resolvent = fm.MeanResolvent(lin, lin.omega / 2, 2, columns=columns)
            fm.svd(resolvent) if columns == 1 else fm.project(resolvent, columns)
        stats = pstats.Stats(profiler)
        spent = {(Path(file).name, f): row[3] for (file, _, f), row in stats.stats.items()}
        print(f"{name}: {stats.total_tt:.1f} s, {resolvent.effort}")
        for part, function in PARTS.items():
            print(f"  {part}: {spent[function]:.1f} s")
        if columns == 1:
            print(f"  one batched LU solve per sideband: {bare_sweep(resolvent):.2f} s")


def bare_sweep(resolvent):
    """Return the seconds of one batched LU solve for each sideband."""
    hill, b = resolvent.hill, resolvent.linearisation.states.random(4, seed=0)
    blocks = [hill.block(n, single=True) for n in hill.window]
    return min(timeit.repeat(lambda: [solve(b, False) for solve in blocks], number=1))


def steps():
    from bar_flows import STEP

    import fem_meanres as fm

    step = {"mesh.size": 0.3, "base_flow.harmonics": 6, "analysis.omega_ratios": [0.5]}
    flows = {
        "weak jet": ("jet-weak", {}, 2),
        "strong jet": ("jet-strong", {"mesh.size": 1.5}, 5),
        "cylinder wake": ("cylinder-wake", {}, 3),
        "pulsed step": (STEP, step, 4),
    }
    for name, (case, settings, harmonics) in flows.items():
        lin = fm.solve(case, settings, out=BUILD / "bench").linearise(harmonics)
        forcing = fm.svd(fm.MeanFlowResolvent(lin, lin.omega / 2)).forcings
        print(f"{name}: {lin.states.size:,} unknowns, N_h = {harmonics}")
        for solver in ("gauss-seidel", "two-stage"):
            resolvent = fm.MeanResolvent(lin, lin.omega / 2, harmonics, solver=solver)
            resolvent.apply(forcing)
            print(f"  {solver}: {resolvent.effort.iterations} steps", flush=True)


def marching(members=16, periods=2):
    import numpy as np

    import fem_meanres as fm

    wake = fm.solve("cylinder-wake", out=BUILD / "bench")
    system, flow, period = wake.system, wake.flow, 2 * np.pi / wake.flow.omega
    starts = np.column_stack([flow.at(period * k / members) for k in range(members)])

    def marched(q, count, **options):
        start, states = time.perf_counter(), fm.trajectory(system, q, period / count, **options)
        end = next(itertools.islice(states, periods * count - 1, None)).reshape(len(q), -1)
        return end[:, 0], (time.perf_counter() - start) / end.shape[1] / periods

    exact, _ = marched(starts[:, 0], 2000, scheme="semi-implicit")
    swing = np.linalg.norm(system.mass @ (starts[:, 0] - flow.mean))
    ways = {
        "implicit": (starts[:, 0], 200, {}),
        "implicit, to a tolerance of 0.01": (starts[:, 0], 200, {"tolerance": 1e-2}),
        "semi-implicit, alone": (starts[:, 0], 200, {"scheme": "semi-implicit"}),
        f"semi-implicit, among {members}": (starts, 150, {"scheme": "semi-implicit"}),
    }
    for name, (q, count, options) in ways.items():
        end, seconds = marched(q, count, **options)
        error = np.linalg.norm(system.mass @ (end - exact)) / swing
        print(
            f"{name}: {count} steps, error {error:.1e}, {seconds:.2f} s a member and period",
            flush=True,
        )


def devices():
    import tomllib

    import fem_meanres as fm

    case = tomllib.loads((BUILD.parent / "demos" / "wake_control.toml").read_text(encoding="utf-8"))
    case["analysis"] |= {"kinds": ["transfer"], "omega_ratios": [0.4, 0.6, 0.8, 1.2]}
    case["analysis"]["stability"] = False
    spot = "exp(-10*((x - {})^2 + (y - 0.6)^2))"
    pushes = {f"push{k}": {"force": [0, spot.format(k / 2)]} for k in range(8)}
    probes = {f"probe{k}": {"point": [k + 1, 0.3], "quantity": "velocity_y"} for k in range(8)}
    for counts in ((2, 1), (1, 1), (1, 2), (2, 1), (1, 8), (8, 1), (8, 8)):  # the first warms up
        case["actuators"], case["sensors"] = (
            dict(list(each.items())[:count])
            for each, count in zip((pushes, probes), counts, strict=True)
        )
        for record in (out := BUILD / "scaling-devices").glob("data/transfer-*"):
            record.unlink()
        seconds = fm.run(case, out, report=False).summary["times"]["analyses"]
        print(f"{counts[0]} actuators, {counts[1]} sensors: {seconds:.0f} s", flush=True)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    choices = ["mesh", "percent", "bars", "sweep", "profile", "steps", "marching", "devices"]
    parser.add_argument("what", choices=choices)
    globals()[parser.parse_args().what]()
