"""Half a mesh with a plane of symmetry, against the whole mesh with a thin plate in it."""

from dataclasses import replace

import numpy as np
import pytest
from rectangles import OUTFLOW, SLIP, UNCHECKED, WALL, case_on, inlet, rectangle, setting_of

import fem_meanres as fm
from fem_meanres.mesh.data import Group
from fem_meanres.mesh.reader import read_mesh
from fem_meanres.mesh.slits import slit
from fem_meanres.mesh.writer import msh_text

SYMMETRY = {"type": "symmetry"}


def with_plate(mesh, start=1, end=2):
    ends = mesh.points[mesh.edges[:, :2]]
    is_its = ((ends[..., 1] == 0) & (ends[..., 0] >= start) & (ends[..., 0] <= end)).all(axis=1)
    return replace(mesh, groups=(*mesh.groups, Group(1, 7, "patch", np.flatnonzero(is_its))))


def cases(folder, mach=0):
    """Return a pulsed flow past a plate in a channel, whole and in half."""
    whole = with_plate(read_mesh(rectangle(8, 6, (0, 4, -1, 1)), axisymmetric=False))
    (path := folder / "whole.msh").write_text(msh_text(whole))
    half, found = rectangle(8, 3, (0, 4, 0, 1), patch=(2, 3)), []
    for mesh, bottom in ((str(path), WALL), (half, SYMMETRY)):
        case = case_on(mesh, inlet("1 - y^2", 0), OUTFLOW, bottom, WALL, reynolds=20, mach=mach)
        case["boundaries"]["patch"] = WALL
        case["inflow"] = {"amplitude": 0.4, "omega": 2}
        found.append(case | {"elements": {"grad_div": 0.05}, "base_flow": {"harmonics": 2}})
    return found


@pytest.mark.parametrize("mach", [0, 0.3])
def test_even_and_odd_modes_together_are_the_whole_ones(tmp_path, mach):
    whole, half = cases(tmp_path, mach)

    def gains_and_values(case, parity):
        lin = fm.solve(case, {"analysis.parity": parity}).linearise(1)
        gains = fm.svd(fm.MeanResolvent(lin, 1, 1, solver="direct"), 3).gains
        return gains, fm.eigenvalues(lin, 4, 0.5j).values

    (gains, values), *parts = map(gains_and_values, (whole, half, half), ("even", "even", "odd"))
    assert np.sort(np.r_[parts[0][0], parts[1][0]])[:-4:-1] == pytest.approx(gains, rel=1e-6)
    nearest = [abs(part[1][:, None] - values).min(axis=0) for part in parts]
    assert np.min(nearest, axis=0) == pytest.approx(0, abs=1e-7)


def test_an_odd_actuator_gives_half_the_lift(tmp_path):
    whole, half = cases(tmp_path)
    settings = UNCHECKED | {
        "actuators": {
            "push": {"force": [0, "exp(-(x - 1)^2 - y^2)"]},
            "flap": {"boundary": "patch", "velocity": [0, "(x - 1)*(2 - x)"]},
        },
        "sensors.lift": {"boundary": "patch", "quantity": "force_y"},
        "analysis.kinds": ["transfer"],
        "analysis.omegas": [1],
        "analysis.harmonics": 1,
    }
    both = fm.run(whole, tmp_path / "whole", settings, report=False)
    odd = settings | {"analysis.parity": "odd", "analysis.errors": True}
    upper = fm.run(half, tmp_path / "half", odd, report=False)
    for actuator in ("push", "flap"):
        assert 2 * upper.transfer(actuator)[1] == pytest.approx(
            both.transfer(actuator)[1], rel=1e-6
        )
    assert np.isfinite(upper.frame("transfer")["error"]).all()
    drags = (each.summary["base_flow"]["forces"]["patch"][0] for each in (both, upper))
    assert next(drags) == pytest.approx(2 * next(drags))


@pytest.mark.parametrize("triangles", [False, True])
@pytest.mark.parametrize(("start", "end", "copies"), [(1, 2, 1), (0, 2, 4), (0, 4, 9)])
def test_a_slit_doubles_all_its_nodes_but_its_free_ends(start, end, copies, triangles):
    mesh = read_mesh(rectangle(8, 2, (0, 4, -1, 1), triangles), axisymmetric=False)
    mesh = with_plate(mesh, start, end)
    opened = slit(mesh, mesh.curves("patch"))
    assert len(opened.points) == len(mesh.points) + copies
    assert np.array_equal(opened.points[opened.cells], mesh.points[mesh.cells])
    assert len(opened.boundary("patch").members) == 4 * (end - start)
    opened.check_boundaries(["left", "right", "bottom", "top", "patch"])


def test_a_thin_wall_of_one_edge_or_an_open_one_is_refused(tmp_path):
    mesh = with_plate(read_mesh(rectangle(8, 2, (0, 4, -1, 1)), axisymmetric=False), 1, 1.5)
    with pytest.raises(fm.InputError, match="single edge"):
        slit(mesh, mesh.curves("patch"))
    with pytest.raises(fm.InputError, match="runs inside the mesh"):
        setting_of(cases(tmp_path)[0], {"boundaries.patch": OUTFLOW})


def test_a_plate_that_the_case_forgets_is_named(tmp_path):
    case = cases(tmp_path)[0]
    assert not setting_of(case).warnings
    del case["boundaries"]["patch"]
    [warning] = setting_of(case).warnings
    assert '"patch" (7) runs inside the mesh' in warning


def plate_in_a_periodic_channel(folder, start, end):
    mesh = with_plate(read_mesh(rectangle(8, 4, (0, 4, -1, 1)), axisymmetric=False), start, end)
    (path := folder / f"{start}-{end}.msh").write_text(msh_text(mesh))
    left, right = ({"type": "periodic", "partner": name} for name in ("right", "left"))
    case = case_on(str(path), left, right, WALL, WALL)
    case["boundaries"]["patch"] = WALL
    return case | {"force": {"value": [0.2, 0]}, "analysis": {"kinds": []}}


def test_a_thin_wall_may_reach_a_seam_but_not_seal_off_a_chamber(tmp_path):
    def drag(start):
        case = plate_in_a_periodic_channel(tmp_path, start, start + 1)
        results = fm.run(case, tmp_path / str(start), report=False)
        return results.summary["base_flow"]["forces"]["patch"][0]

    assert [drag(0), drag(3)] == pytest.approx([drag(1)] * 2, rel=1e-9)
    with pytest.raises(fm.InputError, match="seals off the fluid around"):
        setting_of(plate_in_a_periodic_channel(tmp_path, 0, 4))


def test_a_snapshot_keeps_the_faces_of_a_thin_wall_apart(tmp_path):
    case = plate_in_a_periodic_channel(tmp_path, 1, 3)
    case["boundaries"]["patch"], case["force"]["value"][0] = SLIP, "0.2*(1 + y)"
    grid = fm.run(case, tmp_path / "solved", report=False).base_flow()
    speeds = grid["mean_velocity"]
    grid.clear_data()
    grid["U"] = speeds
    grid.save(tmp_path / "flow.vtu")
    files = {"base_flow": {"method": "snapshots", "files": str(tmp_path / "flow.vtu")}}
    read = fm.run(case, tmp_path / "read", files, report=False).base_flow()
    faces = speeds[np.isclose(grid.points, [2, 0, 0]).all(axis=1), 0]
    assert np.ptp(faces) > 0.1 * speeds.max()
    assert read["mean_velocity"] == pytest.approx(speeds, abs=2e-3 * speeds.max())


def test_a_plane_of_symmetry_lies_along_a_coordinate():
    with pytest.raises(fm.InputError, match="along x or along y"):
        setting_of(case_on(rectangle(2, 2, angle=0.3), WALL, WALL, SYMMETRY, WALL))
    pipe = case_on(rectangle(2, 2, (0, 1, 1, 2)), WALL, WALL, SLIP, SYMMETRY)
    with pytest.raises(fm.InputError, match="a cylinder is no plane"):
        setting_of(pipe, {"flow.geometry": "axisymmetric"})
