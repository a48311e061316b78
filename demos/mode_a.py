"""The onset of mode A, the first three-dimensional instability of a cylinder's wake.

    mpirun -n 2 python demos/mode_a.py [--out FOLDER] [--size FACTOR]

The wake is so unsteady that marching finds its many harmonics sooner than harmonic balance does.
Each rank takes its own share of the Reynolds numbers and wavenumbers.
"""

import argparse
import dataclasses
import functools
import itertools
from collections import deque
from pathlib import Path

import numpy as np
from mpi4py import MPI
from scipy.interpolate import CubicSpline

import fem_meanres as fm

WAKE = {"elements.degree": 3, "mesh.parameters.downstream": 50}
# The sponge of `cylinder-wake` damps false modes of the large outer cells, so the perturbations
# keep it. It would also lower the wake's frequency by 0.7 %, so the flow has one downstream only.
OF_PERTURBATIONS = {"region": "outer", "relaxation": 1}
OF_FLOW = {"region": [22, 50, -40, 40], "relaxation": 0}
FLOQUET = {"kinds": ["floquet"], "floquet_method": "marching", "eigenvalues": 1, "steps": 170}
HARMONICS = 16
MARCHES = (0.1, 90, 1e-2), (0.025, 55, 1e-3)  # step, time, tolerance: roughly, and then well
SETTLED = 3e-4  # the most by which the last two periods may differ
REYNOLDS, LOWER, BETAS = 190, 185, (1.5, 1.6, 1.7)


def steady_wake(reynolds, size, beta=0):
    settings = {"flow.reynolds": reynolds, "mesh.size": size, "analysis.spanwise": beta}
    settings["sponge"] = OF_PERTURBATIONS if beta else OF_FLOW
    return fm.solve("cylinder-steady", WAKE | settings, comm=MPI.COMM_SELF)


@functools.cache
def shedding(reynolds, size):
    """March from the steady flow's unstable mode, and fit a series to the last period."""
    steady = steady_wake(reynolds, size)
    mode = fm.eigenvalues(steady.linearise(), 1, 0.2 + 0.7j).vectors[:, 0].real
    states = [steady.flow.mean + 0.2 * mode / abs(mode).max()]
    for dt, duration, tolerance in MARCHES:
        march = fm.trajectory(steady.system, states[-1], dt, tolerance=tolerance)
        states = deque(itertools.islice(march, round(duration / dt)), round(17 / dt))
    spline = CubicSpline(dt * np.arange(len(states)), states)

    # The mode is odd and the mean flow even, so this signal passes through zero twice a period.
    crossings = CubicSpline(spline.x, np.array(states) @ mode).roots(extrapolate=False)
    before, period = np.diff(crossings[::-2][:3][::-1])
    if abs(period / before - 1) > SETTLED:
        raise fm.ConvergenceError(f"The period still changes, from {before} to {period}.")
    times = crossings[-1] - period * np.linspace(1, 0, 4 * HARMONICS, endpoint=False)
    return fm.BaseFlow.from_snapshots(
        steady.system.space, spline(times), 2 * np.pi / period, HARMONICS
    )


def growth_rate(reynolds, beta, size, out):
    flow = shedding(reynolds, size)  # first: mpi4py hangs if an exception frees a temporary system
    wake = dataclasses.replace(steady_wake(reynolds, size, beta), flow=flow)
    folder, lin = Path(out) / f"{size:g}_{reynolds}_{beta}", wake.linearise(HARMONICS // 2)
    rate = fm.analyse(lin, folder, FLOQUET, report=False).eigenvalues[0]["real"]
    strouhal, unknowns = wake.flow.omega / (2 * np.pi), wake.system.space.size
    print(f"{unknowns=}, Re {reynolds}, St {strouhal:.5f}, β {beta}: {rate:.5f}", flush=True)
    return rate


def onset(size, out, comm=MPI.COMM_WORLD):
    """The growth rate is taken as a parabola in β, which rises with Re at one slope."""
    points = [(LOWER, BETAS[1]), *((REYNOLDS, beta) for beta in BETAS)]
    own = {point: growth_rate(*point, size, out) for point in points[comm.rank :: comm.size]}
    found = functools.reduce(dict.__or__, comm.allgather(own))
    lower, *rates = (found[point] for point in points)
    parabola, slope = np.polyfit(BETAS, rates, 2), (rates[1] - lower) / (REYNOLDS - LOWER)
    peak = -parabola[1] / (2 * parabola[0])
    return REYNOLDS - np.polyval(parabola, peak) / slope, 2 * np.pi / peak


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--out", default="build/mode-a")
    parser.add_argument("--size", type=float, default=1.4, help="a factor on every cell's size")
    options = parser.parse_args()
    reynolds, wavelength = onset(options.size, options.out)
    if MPI.COMM_WORLD.rank == 0:
        print(f"Mode A sets in at Re {reynolds:.1f}, with the wavelength {wavelength:.3f}.")
