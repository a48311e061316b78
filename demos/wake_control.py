"""Quieten the wake of a cylinder, with controllers that are designed on its transfer functions.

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
STEPS = 32  # in a period of the shedding
# The flow that is there, and the unstable one that the controller is to bring about.
DESIGNS = {
    "shedding": {},
    "steady": {
        "base_flow.method": "steady",
        "analysis.kinds": ["transfer"],
        "analysis.omegas": {"from": 0.25, "to": 1.5},
    },
}


def controller_for(model, effort=30.0, noise=2.0):
    """Return the LQG controller, for a disturbance that enters as the actuator does."""
    plant = model.to_control()
    feedback, _, _ = control.lqr(plant, plant.C.T @ plant.C, effort**2)
    observer, _, _ = control.lqe(plant, 1, noise**2)
    estimate = plant.A - plant.B @ feedback - observer @ (plant.C - plant.D @ feedback)
    # It reads the probe alone. The lift only tells how well it does.
    return control.ss(estimate, observer, -feedback, 0) * np.array([[1.0, 0.0]])


def marched(wake, controller, periods):
    dt = 2 * np.pi / wake.flow.omega / STEPS
    return fm.simulate(
        wake.system, wake.flow.at(0), dt, periods * STEPS, controller, tolerance=1e-3
    )


def amplitudes(run):
    """Return that of each sensor in the last period."""
    return np.ptp(run.outputs[-STEPS:], axis=0) / 2


def plot(runs, path):
    figure = Figure((7, 3.8), layout="constrained")
    panels = figure.subplots(len(runs), sharex=True, sharey=True)
    for ax, (design, run) in zip(panels, runs.items(), strict=True):
        ax.plot(run.times, run.outputs[:, 0], "k", linewidth=0.6)
        ax.plot(run.times, run.inputs[:, 0], "#c9252b", linewidth=0.6)
        ax.set_title(f"designed on the {design} flow", loc="left", fontsize=10)
    ax.set(xlabel="time since the loop was closed", xlim=(0, run.times[-1]))
    ax.legend(["velocity at the probe", "velocity in the slots"], ncols=2, frameon=False)
    figure.savefig(path, dpi=130)


def main(out):
    wake = fm.solve(CASE, out=out / "shedding")
    free, runs, lines = amplitudes(marched(wake, None, 10)), {}, []
    for design, settings in DESIGNS.items():
        results = fm.run(CASE, out / design, settings)
        model = fm.fit_model(results, 0.03, sensors="wake")
        runs[design] = marched(wake, controller_for(model), 80)
        probe, lift = 100 * (1 - amplitudes(runs[design]) / free)
        lines += [
            f"{design}: {model}",
            f"  the probe falls by {probe:.1f} %, the lift by {lift:.1f} %",
        ]
    if MPI.COMM_WORLD.rank == 0:
        plot(runs, out / "closed-loop.png")
        print(*lines, sep="\n")


if __name__ == "__main__":
    main(Path(sys.argv[1] if len(sys.argv) > 1 else "build/wake-control"))
