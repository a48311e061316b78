"""Two checks on the wake of a cylinder: `python demos/wake_sensitivity.py map|locking [FOLDER]`.

map      where a small second cylinder would damp the shedding, at its onset
locking  whether marched runs lock to the slots where the phase response says that they do
"""

import sys
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

import fem_meanres as fm

STEPS = 32  # in a period of the shedding


def drag_map(out, size=0.6):
    """Return the nodes, the change of the growth rate by a unit drag at each, and the wavemaker."""
    settings = {"flow.reynolds": 46.8, "mesh.size": size, "analysis.kinds": ["sensitivity"]}
    settings |= {"analysis.shifts": [0.74], "analysis.eigenvalues": 1, "analysis.adjoint": False}
    results = fm.run("cylinder-steady", out, settings, report=False)
    maps, velocity = results.mode("sensitivity"), results.base_flow()["mean_velocity"]
    drag = -velocity * np.linalg.norm(velocity, axis=1, keepdims=True)
    change = (maps["gradient_force_real"] * drag).sum(axis=1)
    return np.asarray(maps.points)[:, :2], change, maps["structural_wavemaker"]


def show_map(out):
    points, change, wavemaker = drag_map(out)
    for name, values in {"damps": -change, "excites": change, "wavemaker": wavemaker}.items():
        x, y = points[values.argmax()]
        print(f"{name}: most at ({x:.2f}, ±{abs(y):.2f}), where it is {values.max():.3f}")
    figure = Figure((8, 2.5), layout="constrained")
    panels = {"growth rate, for a unit drag": change, "wavemaker": wavemaker}
    for ax, (title, values) in zip(figure.subplots(1, 2), panels.items(), strict=True):
        levels = abs(values).max() * np.linspace(-1, 1, 22)
        colours = ax.tricontourf(*points.T, values, levels, cmap="RdBu_r")
        figure.colorbar(colours, ticks=MaxNLocator(5), shrink=0.8)
        ax.fill(*(0.5 * f(np.linspace(0, 2 * np.pi)) for f in (np.cos, np.sin)), "0.6")
        ax.set(xlim=(-1.5, 5), ylim=(-2.2, 2.2), aspect="equal", title=title)
    figure.savefig(out / "wake-sensitivity.png", dpi=120)


def show_locking(out, size=0.003, periods=160):
    case, settings = Path(__file__).with_name("wake_control.toml"), {"analysis.kinds": ["phase"]}
    width = size * fm.run(case, out, settings, report=False).frame("locking").half_width[0]
    wake = fm.solve(case, settings, out=out)
    dt = 2 * np.pi / wake.flow.omega / STEPS

    def phases(omega, amplitude, periods):
        """Return that of the probe against the input, in each period."""
        run = fm.simulate(
            wake.system,
            wake.flow.at(0),
            dt,
            periods * STEPS,
            lambda t, _: amplitude * np.cos(omega * t),
            tolerance=1e-3,
        )
        turned = run.outputs[:, 0] * np.exp(-1j * omega * run.times)
        return np.unwrap(np.angle(turned.reshape(periods, STEPS).sum(axis=1)))

    # The time step shifts the flow's own frequency by about as much as the range is wide.
    own = wake.flow.omega + np.diff(phases(wake.flow.omega, 0, 30)[15:]).mean() / (STEPS * dt)
    print(f"predicted: |Ω − ω₀| ≤ {width:.4f}")
    for share in (-1.25, -0.8, 0.8, 1.25):
        slipped = np.ptp(phases(own + share * width, size, periods)) / (2 * np.pi)
        print(f"at {share:+.2f} of that, the phase slips by {slipped:.2f} turns")


if __name__ == "__main__":
    folder = Path(sys.argv[2] if len(sys.argv) > 2 else f"build/wake-{sys.argv[1]}")
    {"map": show_map, "locking": show_locking}[sys.argv[1]](folder)
