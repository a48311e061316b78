"""Series of files as solvers lay them out, with their times, become the right Fourier series."""

import json

import numpy as np
import pytest
import pyvista
from rectangles import AXIS, OUTFLOW, SLIP, WALL, case_on, component, inlet, rectangle, system_of

from fem_meanres import InputError, run
from fem_meanres.casefile.loading import read_case
from fem_meanres.io.snapshots.selection import snapshot_files
from fem_meanres.study.snapshot_flow import flow_from_files

OMEGA, PERIOD = 2, np.pi
NINE = PERIOD * np.arange(9) / 9


def field(t, z=(0.0,), omega=OMEGA, swirl=0):
    """A flow with u = 1 + x cos ω₀t + xy sin 2ω₀t, which the elements hold exactly."""
    grid = pyvista.RectilinearGrid([0, 0.4, 1], [0, 0.5, 1], np.array(z, float))
    x, y, _ = grid.points.T
    u = 1 + x * np.cos(omega * t) + x * y * np.sin(2 * omega * t)
    grid["U"] = np.column_stack([u, 0 * x, swirl * y])
    return grid.cast_to_unstructured_grid()


def write(folder, times, stored=lambda k, t: t, name="f_{k}.vtu", flow=field):
    for k, t in enumerate(times):
        grid, path = flow(t), folder / name.format(k=k, t=t)
        if stored is not None:
            grid.field_data["TimeValue"] = np.array([stored(k, t)])
        path.parent.mkdir(parents=True, exist_ok=True)
        grid.save(path)


def duct(files, **flow):
    return case_on(rectangle(2, 2), inlet(1, 0), OUTFLOW, SLIP, SLIP, **flow) | {
        "inflow": {"omega": OMEGA},
        "base_flow": {"method": "snapshots", "files": str(files), "harmonics": 2},
        "analysis": {"kinds": ["eigenvalues"], "errors": False, "stability": False},
    }


def read(files, settings=None, **flow):
    system = system_of(duct(files, **flow), settings)
    return system, *flow_from_files(system)


def warnings_of_right_flow(files, tolerance=1e-9):
    system, flow, warnings = read(files)
    x, y, found = component(system, flow.coefficients.T, "x")
    assert found == pytest.approx(np.column_stack([1 + 0 * x, x / 2, x * y / 2j]), abs=tolerance)
    return " ".join(warnings)


@pytest.mark.parametrize(
    "times",
    [
        NINE[::-1],
        NINE + 17.3,
        PERIOD * np.arange(10) / 9,
        PERIOD * np.arange(27) / 9,
        0.37 * np.arange(20),
        np.arange(30.0) / 2,
        NINE + 0.1 * np.sin(np.arange(9) ** 2),
        np.delete(PERIOD * np.arange(12) / 12, 4),
    ],
    ids=["reversed", "late", "end", "thrice", "no divisor", "halves", "uneven", "one missing"],
)
def test_times_place_the_snapshots(tmp_path, times):
    write(tmp_path, times)
    assert not warnings_of_right_flow(tmp_path / "f_*.vtu")


@pytest.mark.parametrize("rounded", [np.float32, lambda t: float(f"{t:.6g}")])
def test_rounded_times_are_evened_out(tmp_path, rounded):
    write(tmp_path, 1000 + PERIOD * np.arange(10) / 9, lambda k, t: rounded(t))
    system, flow, warnings = read(tmp_path)
    x, y, found = component(system, flow.coefficients.T, "x")
    assert abs(found) == pytest.approx(np.column_stack([1 + 0 * x, x / 2, x * y / 2]), abs=1e-12)
    assert not warnings
    assert not warnings_of_right_flow(tmp_path, 5e-3)


def test_whole_times_that_are_times_are_pooled_over_periods(tmp_path):
    write(tmp_path, np.arange(12.0))
    assert "the last 2 are fitted together" in warnings_of_right_flow(tmp_path)


@pytest.mark.parametrize(("step", "count"), [(1, 5), (1, 9), (20, 9), (1, 16)])
def test_step_numbers_stored_as_time(tmp_path, step, count):
    write(tmp_path, PERIOD * np.arange(count) / count, lambda k, t: step * k)
    assert "look like step numbers" in warnings_of_right_flow(tmp_path)


@pytest.mark.parametrize("stored", [None, lambda k, t: 4.5])
@pytest.mark.parametrize("name", ["f_{t:.3e}.vtu", "{t:g}/f.vtu", "Re1e3-{k}.vtk"])
def test_without_times_the_numbers_in_the_paths_give_the_order(tmp_path, name, stored):
    write(tmp_path / "run [1]", PERIOD * np.arange(11) / 11, stored, name)
    pattern = name[: name.index("{")] + "*" + name[name.index("}") + 1 :]
    assert not warnings_of_right_flow(tmp_path / "run [1]" / pattern)


@pytest.mark.parametrize(
    ("times", "options", "message"),
    [
        (0.9 * NINE, {}, "cover only 90% of the period.* inflow.omega is 2.222"),
        (NINE, {"stored": lambda k, t: t / 1000}, "not in the case's units"),
        (PERIOD * np.arange(12) / 4, {}, "too few snapshots at distinct phases"),
        (0.3 * np.arange(30), {"flow": lambda t: field(t, omega=2.3)}, "do not repeat"),
        (2 * NINE, {"stored": None}, "repeat themselves 2 times"),
    ],
)
def test_times_that_defy_the_period_are_refused(tmp_path, times, options, message):
    write(tmp_path, times if options.get("stored", 1) else PERIOD * np.arange(18) / 9, **options)
    with pytest.raises(InputError, match=rf"base_flow\.files: .*{message}"):
        read(tmp_path)


def test_doubts_about_the_period_are_named(tmp_path):
    def settling(t):
        grid = field(t)
        grid["U"] *= 1 + 0.05 * (t < 0)
        return grid

    write(tmp_path / "a", np.append(NINE - PERIOD, NINE), flow=settling)
    assert "do not repeat" in warnings_of_right_flow(tmp_path / "a")
    write(tmp_path / "b", 0.6 * NINE, None)
    assert "Give a whole period" in read(tmp_path / "b")[2][0]
    write(tmp_path / "c", NINE, None)
    (tmp_path / "c" / "f_4.vtu").unlink()
    assert "f_5.vtu. Check that no file is missing" in read(tmp_path / "c")[2][-1]


@pytest.fixture(scope="module")
def foam(tmp_path_factory):
    """A folder like foamToVTK's, with the initial condition, and times only in its indexes."""
    folder, times = tmp_path_factory.mktemp("case") / "VTK", np.append(0, 30 + NINE)
    write(folder, times, None, "c_{k}/internal.vtu", lambda t: field(t or 1, z=(0, 0.1)))
    for k in range(len(times)):
        (folder / f"c_{k}.vtm").write_text(
            f"<VTKFile><vtkMultiBlockDataSet><DataSet name='internal' file='c_{k}/internal.vtu'/>"
            f"<Block name='boundary'><DataSet file='c_{k}/boundary/wall.vtp'/></Block>"
            "</vtkMultiBlockDataSet></VTKFile>"
        )
    files = [{"name": f"c_{k}.vtm", "time": t} for k, t in enumerate(times)]
    (folder / "c.vtm.series").write_text(json.dumps({"files": files}))
    return folder


@pytest.mark.parametrize(
    "pattern", ["", "..", "*", "c_*", "c_*/", "c_*.vtm", "c_*/internal.vtu", "c.vtm.series"]
)
def test_the_layouts_of_foam_to_vtk(foam, pattern):
    assert not warnings_of_right_flow(foam / pattern)


def test_the_index_of_legacy_foam_to_vtk_has_only_the_steps(tmp_path):
    write(tmp_path, NINE + 1, None, "c_{k}.vtk")
    files = [{"name": f"_{k}", "time": t + 1} for k, t in enumerate(NINE)]
    (tmp_path / "c.vtk.series").write_text(json.dumps({"files": files}))
    assert not warnings_of_right_flow(tmp_path)


def collection(path, rows):
    sets = "".join(f'<DataSet timestep="{t}" file="{name}"/>' for t, name in rows)
    path.write_text(f"<VTKFile><Collection>{sets}</Collection></VTKFile>")


def test_a_collection_with_each_field_on_its_own_grid(tmp_path):
    def pressure(t):
        grid = pyvista.RectilinearGrid([0, 1], [0, 1], [0]).cast_to_unstructured_grid()
        grid["p"] = 1 - grid.points[:, 0]
        return grid

    write(tmp_path, NINE, None), write(tmp_path, NINE, None, "p_{k}.vtu", pressure)
    rows = [(t, f"{name}_{k}.vtu") for k, t in enumerate(NINE) for name in "fp"]
    collection(index := tmp_path / "flow.pvd", rows)
    assert not warnings_of_right_flow(index)
    system, flow, _ = read(index)
    x, _, p = component(system, flow.mean, "pressure")
    assert p == pytest.approx(1 - x)

    digests = [snapshot_files(read_case(duct(index)))[1]]
    field(0).save(tmp_path / "f_3.vtu")
    digests.append(snapshot_files(read_case(duct(index)))[1])
    collection(index, [(t + 1, name) for t, name in rows])
    assert len({*digests, snapshot_files(read_case(duct(index)))[1]}) == 3

    collection(index, [(0, name) for _, name in rows])  # must not pass for one mean field
    with pytest.raises(InputError, match="holds U more than once"):
        read(index)


@pytest.mark.parametrize(
    ("name", "text", "message"),
    [
        ("a.pvd", "<VTKFile><Coll", "damaged"),
        ("a.pvd", '<VTKFile><DataSet timestep="nan" file="a.vtu"/></VTKFile>', "damaged"),
        ("a.series", "[1]", "damaged"),
        ("a.series", '{"files": [{"name": "b.vtu", "time": 1}]}', "b.vtu, which is missing"),
        ("a.vtm", '<VTKFile><DataSet file="a.vtm"/></VTKFile>', "lists itself"),
    ],
)
def test_a_bad_index(tmp_path, name, text, message):
    (tmp_path / name).write_text(text)
    with pytest.raises(InputError, match=rf"base_flow\.files: .*{name}.*{message}"):
        snapshot_files(read_case(duct(tmp_path / name)))


def test_one_field_is_a_steady_flow(tmp_path):
    write(tmp_path, [0])
    settings = {"analysis.kinds": ["mean-flow"], "analysis.omega_ratios": [0.5]}
    single = run(duct(tmp_path / "f_0.vtu"), tmp_path / "one", settings, report=False)
    assert single.summary["base_flow"]["omega"] is None
    write(tmp_path, NINE, flow=lambda t: field(0))
    several = run(duct(tmp_path / "f_*.vtu"), tmp_path / "nine", settings, report=False)
    assert single.gain("mean-flow") == pytest.approx(several.gain("mean-flow"), rel=1e-6)

    with pytest.raises(InputError, match=r"one instant.*\['mean'\], which need a period"):
        read(tmp_path / "f_0.vtu", settings | {"analysis.kinds": ["mean"]})
    with pytest.raises(InputError, match=r"holds 9 snapshots.*Set inflow\.omega"):
        snapshot_files(read_case(duct(tmp_path / "f_*.vtu") | {"inflow": {}}))


def test_one_file_gives_its_time_average(tmp_path):
    grid = field(0)
    grid["UMean"] = field(PERIOD / 4)["U"]
    grid.save(tmp_path / "last.vtu")
    system, flow, (warning,) = read(tmp_path)
    assert component(system, flow.mean, "x")[2] == pytest.approx(1)
    assert "time average UMean" in warning


@pytest.mark.parametrize(
    ("geometry", "name"), [("axisymmetric", "swirl"), ("planar", "spanwise velocity")]
)
def test_flow_across_the_plane_is_named_with_its_size(tmp_path, geometry, name):
    settings = {"boundaries.bottom": AXIS if geometry == "axisymmetric" else SLIP}
    write(tmp_path, NINE, flow=lambda t: field(t, swirl=3 * np.cos(OMEGA * t)))
    (warning,) = read(tmp_path, settings, geometry=geometry)[2]
    assert f"{name} is left out. It reaches 3," in warning
    write(tmp_path, NINE, flow=lambda t: field(t, swirl=1e-7))
    assert not read(tmp_path, settings, geometry=geometry)[2]


def gas(mach, kept):
    """Return ρ = 1.2, u = 1 and p = 0.1 (1 − x) above ambient, as the arrays `kept`."""
    grid = field(PERIOD / 4)
    u, gauge = grid.point_data.pop("U"), 0.1 * (1 - grid.points[:, 0])
    absolute = gauge + 1 / (1.4 * mach**2)
    arrays = {"U": u, "Momentum": 1.2 * u, "Density": 1.2 + 0 * gauge, "p": gauge}
    arrays |= {"Pressure": absolute, "Energy": absolute / 0.4 + 1.2 / 2}
    grid.point_data.update({name: arrays[name] for name in ["Density", *kept.split()]})
    return grid


@pytest.mark.parametrize("kept", ["U p", "U Pressure", "Momentum Energy"])
def test_conservative_variables_and_absolute_pressure(tmp_path, kept):
    gas(0.2, kept).save(tmp_path / "f.vtu")
    (warning,) = read(tmp_path, mach=0.2)[2]
    assert "boundaries.left the snapshots' density is 1.2 times" in warning
    system, flow, warnings = read(tmp_path, {"boundaries.left.temperature": 1 / 1.2}, mach=0.2)
    x, _, p = component(system, flow.mean, "pressure")
    assert p == pytest.approx(0.1 * (1 - x), abs=1e-10)
    assert component(system, flow.mean, "x")[2] == pytest.approx(1.2)
    assert component(system, flow.mean, "density")[2] == pytest.approx(0.2)
    assert not warnings
    if kept != "U p":
        for mach in (0.1, 0.17, 0.5):
            with pytest.raises(InputError, match="not in the case's units"):
                read(tmp_path, mach=mach)


@pytest.mark.parametrize("kept", ["U p", "U Pressure"])
@pytest.mark.parametrize("closed", [True, False])
def test_a_gas_under_pressure_is_not_taken_for_other_units(tmp_path, kept, closed):
    """Hot walls, or its openings, hold it at 1.2 times the ambient pressure."""
    grid, above = gas(0.2, kept), 0.2 / (1.4 * 0.2**2)
    grid[kept.split()[1]] += above
    grid.save(tmp_path / "f.vtu")
    side = {"type": "wall"} if closed else {"type": "pressure", "pressure": above}
    sides = {f"boundaries.{name}": side | {"temperature": 1} for name in ("left", "right")}
    system, flow, _ = read(tmp_path, sides, mach=0.2)
    x, _, p = component(system, flow.mean, "pressure")
    assert p == pytest.approx(above + 0.1 * (1 - x), abs=1e-10)
    if kept != "U p":
        with pytest.raises(InputError, match="not in the case's units"):
            read(tmp_path, sides, mach=0.21 if closed else 0.1)


def test_what_an_incompressible_case_leaves_out_is_named(tmp_path):
    grid = gas(0.05, "U Pressure")
    grid["Density"], grid["U"] = 1 + grid.points[:, 0], 30 * grid["U"]
    grid["Pressure"] += 1e5
    grid.save(tmp_path / "f.vtu")
    system, flow, (density, pressure, speed) = read(tmp_path)
    x, _, p = component(system, flow.mean, "pressure")
    assert p == pytest.approx(0.1 * (1 - x), abs=1e-9)
    assert "density varies by 50%" in density
    assert "pressure looks absolute" in pressure
    assert "boundaries.left the snapshots' mean velocity is 30 times" in speed


def test_a_flow_that_moves_on_a_wall_at_rest_is_named(tmp_path):
    grid = field(0)
    for shift, count in ((0, 0), (0.3, 1)):
        grid["U"] = np.outer(2 * (1 + shift - grid.points[:, 1]) / (1 + 2 * shift), [1, 0, 0])
        grid.save(tmp_path / "f.vtu")
        settings = {"boundaries.top": WALL, "boundaries.left.velocity": ["2 - 2*y", 0]}
        warnings = read(tmp_path, settings)[2]
        assert sum("boundaries.top is a wall at rest" in text for text in warnings) == count


@pytest.mark.parametrize(
    ("periods", "timed", "finding"),
    [
        (0.5, True, "do not lead smoothly"),
        (0.9, True, "do not lead smoothly"),
        (1.15, False, "do not lead smoothly"),
        (2, True, "their cycle 2 times"),
        (1.93, False, "their cycle 2 times"),
    ],
)
def test_what_passes_for_one_period_is_checked_by_its_shape(tmp_path, periods, timed, finding):
    stored = (lambda k, t: t / periods) if timed else None
    write(tmp_path, periods * PERIOD * np.arange(20) / 20, stored)
    (warning,) = read(tmp_path)[2]
    assert finding in warning


@pytest.mark.parametrize("name", ["Re100.{k}.vtu", "{t:g}/cut.vtu"])
def test_paraview_s_counter_and_a_folder_for_each_time(tmp_path, name):
    write(tmp_path, PERIOD * np.arange(12) / 12, None, name)
    assert not warnings_of_right_flow(tmp_path)


@pytest.mark.parametrize(("name", "is_sure"), [("Velocity [m/s]", True), ("f", False)])
def test_other_names_of_the_velocity(tmp_path, name, is_sure):
    def renamed(t):
        grid = field(t)
        grid.rename_array("U", name)
        return grid

    write(tmp_path, NINE, flow=renamed)
    assert ("taken as the velocity" not in warnings_of_right_flow(tmp_path)) == is_sure
