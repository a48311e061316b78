"""A base flow from VTK files."""

import numpy as np
import pytest
import pyvista
from rectangles import TINY_JET, component, system_of

from fem_meanres import InputError, run, solve
from fem_meanres.casefile.loading import read_case
from fem_meanres.io.snapshots.selection import snapshot_files
from fem_meanres.study.snapshot_flow import flow_from_files
from fem_meanres.systems.fields import NodalFields


def from_files(folder, pattern="flow_*.vtu"):
    return TINY_JET | {"base_flow.method": "snapshots", "base_flow.files": str(folder / pattern)}


def test_snapshots_reproduce_the_gains_of_their_run(tmp_path):
    changes = {"inflow.amplitude": 0.3, "flow.mach": 0.4, "flow.temperature_ratio": 0.7}
    original = run("jet-quick", tmp_path / "original", TINY_JET | changes, report=False)
    solution = solve("jet-quick", TINY_JET | changes, out=tmp_path / "original")
    nodal, grid = NodalFields(solution.system), original.base_flow()
    for k, t in enumerate(2 * np.pi * np.arange(11) / 11):  # flow_10 must not follow flow_1
        grid.point_data.update(nodal.of_state(solution.flow.at(t), t))
        grid.save(tmp_path / f"flow_{k}.vtu")
    copy = run("jet-quick", tmp_path / "copy", from_files(tmp_path) | changes, report=False)
    for kind in ("mean-flow", "mean"):
        assert copy.gain(kind) == pytest.approx(original.gain(kind), rel=1e-6)


def write(folder, count=5, period=5, length=30, **changes):
    """Write a linear flow on a grid of its own, with the names that OpenFOAM uses."""
    grid = pyvista.RectilinearGrid(np.linspace(0, length, 7), np.linspace(0, 10, 4), [0.0])
    z, r, _ = grid.points.T
    for k in range(count):
        u = np.column_stack([z * np.cos(2 * np.pi * k / period), r, 0 * z])
        for name, values in ({"U": u, "p": 0.01 * z, "rho": 2} | changes).items():
            if values is not None:
                grid[name] = values + 0 * z if np.isscalar(values) else values
        grid.cast_to_unstructured_grid().save(folder / f"flow_{k}.vtu")


@pytest.mark.parametrize(("mach", "density"), [(0.1, 2), (0, 1)])
def test_another_grid_is_interpolated(tmp_path, mach, density):
    write(tmp_path)
    system = system_of("jet-quick", from_files(tmp_path) | {"flow.mach": mach})
    flow, _ = flow_from_files(system)
    z, _, m = component(system, flow.coefficients[1], "x")
    assert m == pytest.approx(density * z / 2, abs=1e-6)
    z, _, p = component(system, flow.mean, "pressure")
    assert p == pytest.approx(0.01 * z, abs=1e-6)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"count": 0}, "matches 0 files"),
        ({"count": 4}, "too few snapshots .* needs 5"),
        ({"count": 6}, "end point is given twice"),
        ({"length": 10}, "covers only"),
        ({"rho": None}, "no scalar called density or rho. It has U, p"),
        ({"U": 1}, "no vector called velocity or u"),
        ({"p": np.nan}, "p in .* holds NaN"),
        ({"p": 101325}, "give the pressure above ambient"),
        ({"rho": -1}, "not in the case's units"),
    ],
)
def test_messages(tmp_path, options, message):
    write(tmp_path, **options)
    with pytest.raises(InputError, match=rf"base_flow\.files: .*{message}"):
        flow_from_files(system_of("jet-quick", from_files(tmp_path)))


@pytest.mark.parametrize(("radius", "covered"), [(1, True), (1.25, False)])
def test_the_chords_of_a_coarse_mesh_may_cut_into_a_body(tmp_path, radius, covered):
    (tmp_path / "ring.geo").write_text(
        'SetFactory("OpenCASCADE"); Circle(1) = {0, 0, 0, 1}; Circle(2) = {0, 0, 0, 3};\n'
        "Curve Loop(1) = {2}; Curve Loop(2) = {1}; Plane Surface(1) = {1, 2};\n"
        "Transfinite Curve{1, 2} = 11; Physical Surface(1) = {1}; Physical Curve(2) = {1, 2};\n"
    )
    r, angle = np.meshgrid(np.linspace(radius, 3, 5), np.linspace(0, 2 * np.pi, 200))
    grid = pyvista.StructuredGrid(r * np.cos(angle), r * np.sin(angle), 0 * r)
    grid["U"] = grid.points
    grid.save(tmp_path / "flow.vts")
    case = {
        "flow": {"geometry": "planar", "mach": 0},
        "mesh": {"file": str(tmp_path / "ring.geo")},
        "boundaries": {"2": {"type": "wall"}},
        "base_flow": {"method": "snapshots", "files": str(tmp_path / "flow.vts")},
        "analysis": {"kinds": []},
    }
    system = system_of(case)
    if covered:
        x, y, u = component(system, flow_from_files(system)[0].mean, "x")
        assert u == pytest.approx(x / np.minimum(np.hypot(x, y), 1), abs=2e-3)
    else:
        with pytest.raises(InputError, match="covers only"):
            flow_from_files(system)


def test_damaged_and_foreign_files(tmp_path):
    write(tmp_path)
    path = tmp_path / "flow_2.vtu"
    path.write_bytes(path.read_bytes()[:900])
    with pytest.raises(InputError, match=r"flow_2\.vtu is empty, cut short or damaged"):
        flow_from_files(system_of("jet-quick", from_files(tmp_path)))
    (tmp_path / "flow_5.txt").touch()
    with pytest.raises(InputError, match=r"flow_5\.txt is not one of"):
        system_of("jet-quick", from_files(tmp_path, "flow_*"))


def test_the_pieces_of_a_parallel_file_count_as_its_contents(tmp_path):
    for k in range(5):
        (tmp_path / f"flow_{k}.pvtu").write_text(
            f'<VTKFile><Piece Source="flow_{k}.vtu"/></VTKFile>'
        )
    case, digests = read_case("jet-quick", from_files(tmp_path, "*.pvtu")), set()
    with pytest.raises(InputError, match=r"needs .*flow_0.vtu, which is missing"):
        snapshot_files(case)
    for density in (1, 2):
        write(tmp_path, rho=density)
        digests.add(snapshot_files(case)[1])
    assert len(digests) == 2
