"""Inlet tables as ParaView, OpenFOAM and Fluent export them, and what is said of the rest."""

import re

import numpy as np
import pytest
import pyvista

from fem_meanres.errors import InputError
from fem_meanres.io.tables.profiles import read_profile

Y = np.linspace(0, 1, 5)
U, V = 4 * Y * (1 - Y), 0.1 * Y
INLET = np.column_stack([0 * Y, Y])
NOISE = 1e-17 * np.array([1, -3, 0, 2, -1])


@pytest.fixture
def read(tmp_path):
    def read(header, *columns, inlet=None, separator=",", swirl=False):
        rows = np.column_stack(np.broadcast_arrays(*columns))
        path = tmp_path / "inlet.csv"
        np.savetxt(path, rows, "%.6g", separator, header=header, comments="", encoding="utf-8")
        return read_profile(path, inlet, swirl)

    return read


def assert_says(profile, *phrases):
    assert len(profile.warnings) == len(phrases), profile.warnings
    assert all(phrase in text for phrase, text in zip(phrases, profile.warnings, strict=True))


@pytest.mark.parametrize(
    ("header", "columns", "phrases"),
    [
        (
            '"U:0","U:1","U:2","p","vtkValidPointMask","arc_length","Points:0","Points:1","Points:2"',
            (U, V, NOISE, 7, 1, Y, NOISE, Y, 0.05),
            ["column 'p' is not"],
        ),
        (
            "Time,Point ID,Points_0,Points_1,Points_2,U_0,U_1,U_2,U_Magnitude,k",
            (3, range(5), 2 + 1e-5 * (Y > 0.4), Y, 0, U, V, 0, np.hypot(U, V), 1),
            ["'Time' is taken as the time", "columns 'U_Magnitude', 'k' are not"],
        ),
        ("Points:1,velocity:0,velocity:1,velocity", (Y, U, V, 9), ["'velocity' is not"]),
        ("y,U_0,U_1,U_2", (Y, U, V, 0), []),
        ("y,U[0],U[1],U[2]", (Y, U, V, 0), []),
        ("y,UMean_x,UMean_y,UMean_z", (Y, U, V, 0), []),
        ("x,y,z,U_x,U_y,U_z", (0, Y, NOISE, U, V, 0.3), ["'U_z', a swirl or spanwise"]),
        ("# U  POINT_DATA 5\n#  x  y  z  U_x  U_y  U_z", (0, Y, 0, U, V, 0), []),
        ("distance,U_0,U_1,U_2", (Y, U, V, 0), ["start at y = 0"]),
        (
            "nodenumber,  x-coordinate,  y-coordinate,velocity-magnitude,  x-velocity,  y-velocity",
            (range(5), 0, Y, np.hypot(U, V), U, V),
            ["'velocity-magnitude' is not"],
        ),
        (
            "y-coordinate,axial-velocity,radial-velocity,swirl-velocity,x-velocity,y-coordinate",
            (Y, U, V, Y, U, Y),
            ["'swirl-velocity', a swirl or spanwise velocity of up to 1,"],
        ),
        ("X [ m ], Y [ m ], Velocity u [ m s^-1 ], Velocity v [ m s^-1 ]", (0, Y, U, V), []),
        ("z,r,uz,ur,u_theta", (0, Y, U, V, 0), []),
        ("y,u,v,U0,u1", (Y, U, V, 5, 6), ["'U0', 'u1' are not"]),
    ],
)
def test_headers(read, header, columns, phrases):
    profile = read(header, *columns, separator=" \t" if header[0] == "#" else ",")
    assert profile.velocity(INLET) == pytest.approx(np.column_stack([U, V]))
    assert not profile.has_temperature
    assert_says(profile, *phrases)


def test_a_probe_by_vtk_that_starts_outside_the_flow(read):
    grid = pyvista.ImageData(dimensions=(3, 5, 2), spacing=(0.5, 0.25, 0.1))
    grid["U"] = np.outer(1 + grid.points[:, 1], [1, 0, 0])
    line = grid.sample_over_line((0, -0.5, 0), (0, 1.5, 0), resolution=8)
    header = "U:0,U:1,U:2,vtkValidPointMask,Points:0,Points:1,Points:2"
    profile = read(header, *line["U"].T, line["vtkValidPointMask"], *line.points.T)
    assert profile.velocity(INLET)[:, 0] == pytest.approx(1 + Y)
    assert_says(profile, "4 of its rows, the first on line 2,")
    with pytest.raises(InputError, match="masked rows do not count"):
        profile.velocity([[0, -0.1]])


def test_rows_of_nan_from_a_probe(read):
    profile = read("U:0,Points:1", np.where(Y == 0.5, np.nan, Y), Y)
    assert profile.velocity(INLET)[:, 0] == pytest.approx(Y)
    assert_says(profile, "line 4")


@pytest.mark.parametrize("header", ["Points:1,Points:2,U:0", "y,z,u"])
def test_both_planes_of_a_slab(read, header):
    y, z = np.r_[Y, Y + 1e-6 * (Y == 0.5)], np.repeat([0, 5], 5)
    assert read(header, y, z, np.r_[U, U]).fingerprint() == read("y,u", Y, U).fingerprint()
    with pytest.raises(InputError, match="varies along the span"):
        read(header, y, z, np.r_[U, 2 * U])


@pytest.mark.parametrize("x", [0.2 * Y, -3 * Y, 2 * U], ids=["steep", "shallow", "bowed"])
def test_slanted_and_bowed_inlets(read, x):
    x = x + 0.01 * Y
    inlet = np.column_stack([x, Y])
    profile = read("x,y,u", x[::-1], Y[::-1], Y[::-1] ** 2, inlet=inlet)
    assert profile.velocity(inlet)[:, 0] == pytest.approx(Y**2)
    between = (inlet[1:] + inlet[:-1]) / 2
    assert profile.velocity(between)[:, 0] == pytest.approx(between[:, 1] ** 2, abs=0.01)


def test_a_distance_is_laid_along_the_inlet(read):
    inlet = np.column_stack([2 + 0.8 * Y, -0.6 * Y])
    profile = read("distance,U_x", Y, 1 + Y, inlet=inlet)
    assert profile.velocity(inlet)[:, 0] == pytest.approx(1 + Y)
    assert_says(profile, "start at x = 2")


def test_five_printed_digits_cover_the_inlet(read):
    assert read("y,u", [0, 0.33333], [0, 1]).velocity([[0, 1 / 3]])[0, 0] == pytest.approx(1)


@pytest.mark.parametrize(
    ("header", "columns", "temperature", "phrases"),
    [
        ("t,y,u", (12.5, Y, U), None, ["'t' is taken as the time"]),
        ("t,y,u", (1.5, Y, U), None, ["If it is the temperature, head it T"]),
        ("y,u,t", (Y, U, 12.5), None, ["'t' is taken as the time"]),
        ("y,u,t [s]", (Y, U, 1.5), None, ["'t [s]' is taken as the time"]),
        ("y,u,time", (Y, U, Y), None, ["'time' is taken as the time"]),
        ("r,u,t", (Y, U, 1 + Y), 1 + Y, ["'t' is read as the temperature"]),
        ("y,u,t,T", (Y, U, 1.5, 1 + Y), 1 + Y, ["'t' is taken as the time"]),
        ("T/T0,y,u", (1 + Y, Y, U), 1 + Y, []),
        ("Y-Coordinate,X Velocity,Static Temperature", (Y, U, 1 + Y), 1 + Y, []),
    ],
)
def test_time_and_temperature(read, header, columns, temperature, phrases):
    profile = read(header, *columns)
    assert profile.has_temperature == (temperature is not None)
    if profile.has_temperature:
        assert profile.temperature(INLET) == pytest.approx(temperature)
    assert_says(profile, *phrases)


@pytest.mark.parametrize("header", ["y,u,T [K]", "y,u,t (°C)", "y,u,T/K", "y,u,temp\nm,m/s,deg C"])
def test_degrees_are_refused_when_they_are_needed(read, header):
    profile = read(header, Y, U, 20)
    assert profile.velocity(INLET)[:, 0] == pytest.approx(U)
    with pytest.raises(InputError, match=r"has a unit.*Divide it, in kelvin"):
        profile.temperature(INLET)


def test_units_of_length_are_named_where_they_matter(read):
    assert_says(read("y [mm],u [m/s]", 40 * Y, U, inlet=40 * INLET))
    assert_says(read("y [mm],u", 40 * Y, U, inlet=INLET), "only 2.5 % of its range")
    assert_says(read("r/R,u", Y, U, inlet=INLET / 2), "only 50 %")
    assert_says(read("y,u\nmm,mm/s", Y, U), "'y [mm]' is taken", "'u [mm/s]' is not converted")
    assert_says(read("r,u,swirl [cm/s]", Y, U, V, swirl=True), "'swirl [cm/s]' is not converted")
    with pytest.raises(InputError, match=r"multiply the column by 0\.001"):
        read("y (mm),u", 40 * Y, U, inlet=0.04 * INLET)


def test_two_columns_under_other_names(read):
    assert_says(read("# y p", Y, U), "read as r and u, though they follow '# y p'")


TWICE = np.r_[Y, Y]


@pytest.mark.parametrize(
    ("header", "columns", "message"),
    [
        ("Time,y,u", (np.repeat([1, 2], 5), TWICE, 1), "'Time' holds 2 times"),
        ("y,u,t", (TWICE, 1, np.repeat([1, 2], 5)), "'t' holds 2 times"),
        ("t,y,u", (1 + Y, Y, U), "If it is the temperature, head it T"),
        ("x,y,z,u", (NOISE, 0, Y, U), "varies only along 'z'"),
        ("z,U_0,U_1,U_2", (Y, U, 0, 0), "varies only along 'z'"),
        ("y,U:0,U:1,U:2", (Y, NOISE, 0, U), "all the velocity is in the column 'U:2'"),
        ("y-coordinate,velocity-magnitude", (Y, U), "export its components"),
        ("z,u", (Y, U), "the inlet lies along y or r"),
        ("y,u", (0 * Y, 1), "only one position"),
        ("Points:1,U:0", (Y, np.nan), "0 rows of numbers inside the flow"),
        ("x,y,u", np.random.default_rng(0).random((3, 30)), "do not lie along one line"),
    ],
)
def test_tables_that_are_no_inlet_profile(read, header, columns, message):
    with pytest.raises(InputError, match=re.escape(message)):
        read(header, *columns, inlet=INLET)


@pytest.mark.parametrize(
    "header",
    [
        "Points:1,u_real:0,u_real:1",
        "Points:1,uh:0,uh:1",
        "y-coordinate,mean-x-velocity,mean-y-velocity",
        "y,u-velocity,v-velocity",
    ],
)
def test_more_names_of_the_velocity(read, header):
    assert read(header, Y, U, V).velocity(INLET) == pytest.approx(np.column_stack([U, V]))


@pytest.mark.parametrize("positions", [[Y], [0 * Y + 3, Y, NOISE]], ids=["y", "xyz"])
def test_openfoam_s_raw_format_is_known_by_its_name(tmp_path, positions):
    np.savetxt(path := tmp_path / "line_U.xy", np.column_stack([*positions, U, V, NOISE]))
    profile = read_profile(path, INLET)
    assert profile.velocity(INLET) == pytest.approx(np.column_stack([U, V]))
    assert_says(profile, "read as OpenFOAM's columns")


def test_a_line_through_a_wedge_reaches_the_pipe_s_wall(read):
    rim = np.cos(np.radians(2.5))
    profile = read("y,U_0,U_1,U_2", rim * Y, 1 - Y**2, 0, 0, inlet=INLET)
    assert profile.velocity(INLET)[:, 0] == pytest.approx(1 - Y**2, abs=2e-3)
    assert_says(profile, "taken at the inlet's end, 1.")
    with pytest.raises(InputError, match="Extend the table"):
        read("y,u", 0.99 * Y, U, inlet=INLET).velocity(INLET)


def test_a_ratio_that_kept_the_heading_of_kelvin(read):
    profile = read("y,u,T [K]", Y, U, 1 + Y)
    assert profile.temperature(INLET) == pytest.approx(1 + Y)
    assert_says(profile, "taken as a ratio")
