"""Small cases on rectangles, for the tests of the equations."""

import functools
import os
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path
from unittest import mock

import numpy as np
from mpi4py import MPI

from fem_meanres import steady_state
from fem_meanres.casefile.loading import read_case
from fem_meanres.equations.flow_system import FlowSystem
from fem_meanres.equations.setting import Setting
from fem_meanres.mesh.reader import read_mesh

DEMOS = Path(__file__).parents[1] / "demos"
WALL, SLIP, AXIS, OUTFLOW = ({"type": name} for name in ("wall", "slip", "axis", "outflow"))
PERIODIC = {"type": "periodic", "partner": "right"}
SWIRLING = {"geometry": "axisymmetric", "swirl": True}
UNCHECKED = {"analysis.errors": False, "analysis.stability": False}  # for tests of other things
TINY_JET = UNCHECKED | {
    "mesh.size": 8,
    "flow.reynolds": 50,
    "inflow.thickness": 0.2,
    "inflow.omega": 1,
    "base_flow.harmonics": 2,
    "analysis.harmonics": 1,
    "analysis.omega_ratios": [0.5],
}

_FOLDER = tempfile.TemporaryDirectory()


SIDES = ("left", "right", "bottom", "top")


@functools.cache
def rectangle(
    nx, ny, box=(0, 1, 0, 1), triangles=False, angle=0.0, warp=None, names=SIDES, patch=()
):
    """Write a mesh with the boundaries left, right, bottom and top, and regions front and back.

    `warp` maps its points, as complex numbers. `names` renames the sides. The edges of the bottom
    whose numbers are in `patch` form a boundary of that name.
    """
    x, y = np.meshgrid(np.linspace(*box[:2], nx + 1), np.linspace(*box[2:], ny + 1), indexing="ij")
    points = (x + 1j * y).ravel()
    points = (warp(points) if warp else points) * np.exp(1j * angle)
    node = 1 + np.arange(x.size).reshape(x.shape)
    elements = [
        (1, 7 if group == 3 and k in patch else group, side[k : k + 2])
        for group, side in enumerate([node[0], node[-1], node[:, 0], node[:, -1]], 1)
        for k in range(len(side) - 1)
    ]
    for i, j in np.ndindex(nx, ny):
        a, b, c, d = node[i, j], node[i + 1, j], node[i + 1, j + 1], node[i, j + 1]
        cells = [(a, b, c), (a, c, d)] if triangles else [(a, b, c, d)]
        elements += [(len(cell) - 1, 5 + (2 * i >= nx), cell) for cell in cells]
    names = [*names, "front", "back", *["patch"] * bool(patch)]
    sections = {
        "PhysicalNames": [f'{1 + (k in (5, 6))} {k} "{name}"' for k, name in enumerate(names, 1)],
        "Nodes": [f"{k} {p.real:.17g} {p.imag:.17g} 0" for k, p in enumerate(points, 1)],
        "Elements": [
            f"{k} {kind} 2 {group} {group} {' '.join(map(str, nodes))}"
            for k, (kind, group, nodes) in enumerate(elements, 1)
        ],
    }
    lines = ["$MeshFormat", "2.2 0 8", "$EndMeshFormat"]
    for name, rows in sections.items():
        lines += [f"${name}", str(len(rows)), *rows, f"$End{name}"]
    path = Path(tempfile.mkdtemp(dir=_FOLDER.name)) / "rectangle.msh"
    path.write_text("\n".join(lines) + "\n")
    return str(path)


def polar(points):
    """Take x as a radius and y as an angle."""
    return points.real * np.exp(1j * points.imag)


def inlet(*velocity, **more):
    return {"type": "inlet", "velocity": list(velocity), **more}


def case_on(mesh, left, right, bottom, top, **flow):
    """A steady case, planar and incompressible unless `flow` says otherwise."""
    return {
        "flow": {"geometry": "planar", "reynolds": 10, "mach": 0} | flow,
        "mesh": {"file": mesh},
        "inflow": {"condition": "characteristic"},
        "boundaries": {"left": left, "right": right, "bottom": bottom, "top": top},
        "analysis": {"kinds": ["eigenvalues"]},
    }


def channel(cells=(4, 4), length=2 * np.pi, walls=WALL, triangles=False, warp=None, **flow):
    """Between y = ±1, driven to a unit speed on its centre line. `right` has no entry."""
    mesh = rectangle(*cells, (0, length, -1, 1), triangles, warp=warp)
    case = case_on(mesh, PERIODIC, None, walls, walls, **flow)
    del case["boundaries"]["right"]
    return case | {"force": {"value": [2 / case["flow"]["reynolds"], 0]}}


def turning(speed):
    return WALL | {"velocity": [0, 0, speed]}


def disc(speed):
    """A slice of a pipe that turns as a whole, whose perturbations are those of a disc."""
    return case_on(rectangle(1, 16, (0, 0.1, 0, 1)), SLIP, SLIP, AXIS, turning(speed), **SWIRLING)


@functools.cache
def _mesh(source, parameters, axisymmetric):
    return read_mesh(source, dict(parameters), axisymmetric=axisymmetric)


def setting_of(case, settings=None):
    """Check a case against its mesh, starting gmsh only once for each mesh."""

    def cached(source, parameters, axisymmetric):
        return _mesh(source, tuple(parameters.items()), axisymmetric)

    with mock.patch("fem_meanres.equations.setting.read_mesh", cached):
        return Setting(read_case(case, settings))


def system_of(case, settings=None):
    return FlowSystem(MPI.COMM_SELF, setting_of(case, settings))


def steady(case, settings=None):
    """Return a case's system and its steady state."""
    system = system_of(case, settings)
    return system, steady_state(system, system.initial_state(), ease=system.scale_reynolds).mean


def interpolated(discretisation, function):
    """Return the state whose components are `function(x, y)`, in the discretisation's order."""
    q = np.zeros(len(discretisation.state.x.array))
    for number, name in enumerate(discretisation.components):
        V = discretisation.sub(name).collapse()[0]
        x, y, _ = V.tabulate_dof_coordinates()[V.dofmap.list].T
        q[discretisation.sub(name).dofmap.list] = (function(x, y)[number] + 0 * x).T
    return q


def component(system, q, name):
    """Return x, y and the values of one component of a state, at its nodes."""
    points, numbers = system.locations()
    chosen = numbers == system.discretisation.components.index(name)
    return *points[chosen].T, q[chosen]


def on_two_ranks(*arguments):
    search = os.pathsep.join([str(Path(sys.executable).parent), os.environ["PATH"]])
    command = [shutil.which("mpirun", path=search), "-n", "2", sys.executable, "-m", "mpi4py"]
    subprocess.run([*command, *map(str, arguments)], check=True, timeout=300)
