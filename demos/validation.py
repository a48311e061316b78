"""Published values that do not come from the paper: benchmarks, onsets and frequencies.

    mpirun -n 2 python demos/validation.py [NAME ...] [--out FOLDER] [--size FACTOR]

It prints the table of docs/validation.md, and resumes if it is stopped.
"""

import argparse
import itertools
import logging
from pathlib import Path

import numpy as np
from mpi4py import MPI
from scipy.special import jv

import fem_meanres as fm

CHANNEL = Path(__file__).with_name("schaefer_turek.toml")
BOX = Path(__file__).with_name("box.geo")
WALL, PERIODIC = {"type": "wall"}, {"type": "periodic", "partner": "right"}


def onset(results):
    """Return the swept value and the frequency at which the growth rate passes through zero."""
    rows = results.summary["sweep"]
    growth, values = ([row[key] for row in rows] for key in ("growth_rate", "value"))
    if not growth[0] < 0 < growth[-1]:
        raise fm.ConvergenceError(f"No onset lies in {values}: the growth rates are {growth}.")
    frequencies = [abs(row["frequency"]) for row in rows]
    return np.interp(0, growth, values), np.interp(0, growth, frequencies)


def over_reynolds(*values):
    return {"sweep": {"key": "flow.reynolds", "values": list(values)}}


# Each check takes a way to run a case, and yields a quantity, its reference and our value.


def cylinder_onset(run):
    settings = over_reynolds(45.5, 48) | {"analysis.adjoint": False}
    reynolds, omega = onset(run("cylinder-steady", settings))
    yield "cylinder: Re at onset", 46.7, reynolds
    yield "cylinder: ω at onset", 0.733, omega


def cylinder_wake(run):
    settings = {"analysis.kinds": ["floquet"], "analysis.shifts": [0], "analysis.harmonics": 5}
    results = run("cylinder-wake", settings | {"analysis.eigenvalues": 1})
    omega, floquet = results.summary["base_flow"]["omega"], results.entry("floquet")
    exponent = complex(*floquet["values"][floquet["neutral"]])
    yield "cylinder, Re 100: Strouhal number", 0.164, omega / (2 * np.pi)
    yield "cylinder, Re 100: neutral multiplier", 1, abs(np.exp(2 * np.pi * exponent / omega))


def channel_steady(run):
    flow = run(CHANNEL, {"analysis.kinds": []}).summary["base_flow"]
    front, back = (probe["pressure"] for probe in flow["probes"])
    yield "Schäfer–Turek 2D-1: C_D", 5.5795, 2 * flow["forces"]["cylinder"][0] / (0.2**2 * 0.1)
    yield "Schäfer–Turek 2D-1: Δp", 0.11752, front - back


def channel_shedding(run):
    settings = {
        "boundaries.inlet.velocity": ["4*1.5*y*(0.41 - y)/0.41^2", 0],
        "base_flow": {"method": "self-sustained", "harmonics": 6, "omega_guess": 16},
        "analysis.kinds": [],
    }
    omega = run(CHANNEL, settings).summary["base_flow"]["omega"]
    yield "Schäfer–Turek 2D-2: Strouhal number", 0.3, 0.1 * omega / (2 * np.pi)


def sphere_steady(run):
    settings = over_reynolds(208, 217) | {"analysis.shifts": [0]}
    yield "sphere, m = 1: Re at steady onset", 212.6, onset(run("sphere", settings))[0]


def sphere_oscillating(run):
    settings = over_reynolds(275, 286) | {"analysis.shifts": [0.7]}
    yield "sphere, m = 1: Re at oscillating onset", 280.7, onset(run("sphere", settings))[0]


def half_cylinder(run):
    analysis = {
        "kinds": ["eigenvalues", "mean-flow"],
        "adjoint": False,
        "omegas": [0.5],
        "modes": 3,
    }
    settings = {"analysis": analysis | {"errors": False, "stability": False}}
    half = {"mesh.parameters.half": 1, "boundaries.centre.type": "symmetry"}
    whole = run("cylinder-steady", settings)
    even, odd = (
        run("cylinder-steady", settings | half | {"analysis.parity": p}) for p in ("even", "odd")
    )
    for part in ("real", "imag"):
        values = (results.eigenvalues[0][part] for results in (whole, odd))
        yield f"half a cylinder, odd: the eigenvalue's {part} part", *values
    gains = sorted([*even.entry("mean-flow")["gains"], *odd.entry("mean-flow")["gains"]])[::-1]
    for index, pair in enumerate(zip(whole.entry("mean-flow")["gains"], gains, strict=False), 1):
        yield f"half a cylinder, even and odd: gain {index}", *pair


def in_a_box(flow, left, bottom, top, **parameters):
    return {
        "flow": {"mach": 0} | flow,
        "mesh": {"file": str(BOX), "parameters": parameters},
        "elements": {"degree": 4},
        "boundaries": {"left": left, "bottom": bottom, "top": top},
    }


def orszag(run):
    flow = {"geometry": "planar", "reynolds": 1e4}
    shape = {"length": 2 * np.pi, "low": -1, "along": 10, "across": 30, "crowding": 6}
    settings = {"force.value": [2e-4, 0], "elements.grad_div": 0}
    settings["analysis"] = {"kinds": ["eigenvalues"], "shifts": [0.24], "eigenvalues": 1}
    mode = run(in_a_box(flow, PERIODIC, WALL, WALL, **shape), settings).eigenvalues[0]
    yield "plane Poiseuille flow: phase speed", 0.23752649, abs(mode["imag"])
    yield "plane Poiseuille flow: growth rate", 0.00373967, mode["real"]


def womersley(run):
    """A pressure gradient −cos t in a pipe, at Womersley number 10."""
    left = {"type": "pressure", "pressure": "cos(omega*t)"}
    case = in_a_box({"reynolds": 100}, left, {"type": "axis"}, WALL, across=12)
    settings = {"boundaries.right.type": "pressure", "inflow.omega": 1, "base_flow.harmonics": 2}
    grid = run(case, settings | {"analysis.kinds": []}).base_flow()
    speed = 2 * (grid["harmonic1_velocity_real"] + 1j * grid["harmonic1_velocity_imag"])[:, 0]
    exact = -1j * (1 - jv(0, 10 * 1j**1.5 * grid.points[:, 1]) / jv(0, 10 * 1j**1.5))
    yield "Womersley flow: 1 + the largest error of the speed", 1, 1 + abs(speed - exact).max()


def taylor_couette(run):
    """The inner cylinder turns, and has half the outer one's radius."""
    inner, shape = (
        WALL | {"velocity": [0, 0, 1]},
        {"length": 2 * np.pi / 3.162, "low": 1, "high": 2},
    )
    case = in_a_box({"swirl": True}, PERIODIC, inner, WALL, along=6, across=6, **shape)
    analysis = {"kinds": ["eigenvalues"], "eigenvalues": 2, "probes": [[1, 1.5]]}
    results = run(case, over_reynolds(68, 68.4) | {"analysis": analysis})
    (probe,) = results.points[0].summary["base_flow"]["probes"]
    yield "Couette flow: the swirl in mid-gap", (4 / 1.5 - 1.5) / 3, probe["velocity"][2]
    yield "Taylor vortices: Re at onset", 68.19, onset(results)[0]


def vortex(run):
    for m, shift in ((-1, 1), (-2, 2.1)):
        settings = over_reynolds(69, 75) | {"analysis.wavenumber": m, "analysis.shifts": [shift]}
        yield f"vortex, m = {m}: Re at onset", 71.95, onset(run("vortex", settings))[0]


def mathieu(_):
    coefficients = [np.array([[0, 1], [-1, -0.1]]), np.array([[0, 0], [0.2, 0]])]
    exponents = fm.floquet(fm.from_matrices(omega=2, coefficients=coefficients), 6).values
    for reference, exponent in zip((-1.16869772, -0.62497143), exponents, strict=True):
        yield "Mathieu: multiplier", reference, np.exp(np.pi * exponent).real


def jet_pairing(run):
    settings = over_reynolds(1200, 1400, 1600) | {
        "flow.mach": 0,
        "inflow.condition": "velocity",
        "analysis": {"kinds": ["floquet"], "shifts": ["3*pi/5"], "eigenvalues": 1},
    }
    yield "jet: Re at which a multiplier crosses −1", 1370, onset(run("jet-weak", settings))[0]


CHECKS = {
    check.__name__: check
    for check in (
        *(cylinder_onset, cylinder_wake, channel_steady, channel_shedding),
        *(sphere_steady, sphere_oscillating, mathieu, jet_pairing),
        *(half_cylinder, orszag, womersley, taylor_couette, vortex),
    )
}


def rows_of(name, out, size=1.0):
    numbers = itertools.count(1)

    def run(case, settings):
        folder = Path(out) / f"{name}_{size:g}" / str(next(numbers))
        return fm.run(case, folder, settings | {"mesh.size": size}, report=False)

    return list(CHECKS[name](run))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("names", nargs="*", metavar="NAME", help=", ".join(CHECKS))
    parser.add_argument("--out", default="build/validation")
    parser.add_argument("--size", type=float, default=1.0, help="a factor on every cell's size")
    options = parser.parse_args()
    if unknown := set(options.names) - set(CHECKS):
        parser.error(f"unknown name {min(unknown)}; choose from {', '.join(CHECKS)}")
    logging.basicConfig(level=logging.WARNING, format="%(message)s")
    logging.getLogger("fem_meanres").setLevel(logging.INFO)
    rows = [row for n in options.names or CHECKS for row in rows_of(n, options.out, options.size)]
    if MPI.COMM_WORLD.rank == 0:
        print("| quantity | reference | ours | difference |\n|---|---|---|---|")
        for quantity, reference, ours in rows:
            print(f"| {quantity} | {reference:.9g} | {ours:.9g} | {ours / reference - 1:+.2e} |")
