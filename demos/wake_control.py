"""Quieten the wake of a cylinder with a controller that is designed on its mean transfer function.

Run `python demos/wake_control.py [FOLDER]`, alone or under mpirun.
"""

import sys
from pathlib import Path

import control
import numpy as np
from matplotlib.figure import Figure

import fem_meanres as fm

# isort: split
from mpi4py import MPI

CASE = Path(__file__).with_suffix(".toml")


def controller_for(model, effort=3.0, noise=3.0):
    """Return the LQG controller, for a disturbance that enters as the actuator does."""
    plant = model.to_control()
    feedback, _, _ = control.lqr(plant, plant.C.T @ plant.C, effort**2)
    observer, _, _ = control.lqe(plant, 1, noise**2)
    estimate = plant.A - plant.B @ feedback - observer @ (plant.C - plant.D @ feedback)
    return control.ss(estimate, observer, -feedback, 0)


def close_the_loop(out, settings=None, periods=30, steps=32):
    """Return the model, the marched signals, and the lift's amplitude before and after."""
    results = fm.run(CASE, out, settings, report=settings is None)
    model = fm.fit_model(results, 0.03, sensors="wake")
    # The controller reads the probe alone. The lift tells how well it does.
    controller = controller_for(model) * np.array([[1.0, 0.0]])

    wake = fm.solve(CASE, settings, out=out)
    start, dt = wake.flow.at(0), 2 * np.pi / wake.flow.omega / steps
    free = fm.simulate(wake.system, start, dt, 2 * steps, tolerance=1e-3)
    held = fm.simulate(wake.system, free.state, dt, periods * steps, controller, tolerance=1e-3)
    return model, (free, held), [np.ptp(run.outputs[-steps:, 1]) / 2 for run in (free, held)]


def plot(free, held, path):
    times = np.r_[free.times - free.times[-1], held.times]
    figure = Figure((7, 3.6), layout="constrained")
    above, below = figure.subplots(2, sharex=True)
    above.plot(times, np.r_[free.outputs[:, 1], held.outputs[:, 1]], "k", linewidth=0.8)
    below.plot(times, np.r_[free.inputs[:, 0], held.inputs[:, 0]], "#c9252b", linewidth=0.8)
    above.set(ylabel="lift")
    below.set(ylabel="speed in the slots", xlabel="time since the loop was closed")
    figure.savefig(path, dpi=130)


if __name__ == "__main__":
    out = Path(sys.argv[1] if len(sys.argv) > 1 else "build/wake-control")
    model, runs, (before, after) = close_the_loop(out)
    if MPI.COMM_WORLD.rank == 0:
        model.save(out / "model.mat")
        plot(*runs, out / "closed-loop.png")
        print(model)
        print(f"The lift's amplitude falls from {before:.3g} to {after:.3g}.")
