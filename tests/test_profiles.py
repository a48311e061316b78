import contextlib
import pickle
import re

import numpy as np
import pytest

from fem_meanres.errors import InputError
from fem_meanres.io.tables.profiles import read_profile

CLEAN = "r,u\n0,1\n0.5,0.75\n1,0\n"


@pytest.fixture
def read(tmp_path):
    def read(text, encoding="utf-8"):
        (tmp_path / "inlet.csv").write_bytes(text.encode(encoding))
        return read_profile(tmp_path / "inlet.csv")

    return read


def at_radii(radii):
    return np.column_stack([np.full(len(radii), 7.0), radii])


@pytest.mark.parametrize(
    "text",
    [
        "0,1\n0.5,0.75\n1,0",
        "Inlet profile\n0 1\n.5 7.5D-01\n1. −0\n",
        "2024 run, Re = 1000\n\n R [m] , U_z (m/s) \n0, 1\n,\n0.5, 0.75\n1, 0\n\n",
        "sep=;\nr;u;\n0;1;\n0,5;0,75;\n;;\n1;0;\n",
        '"r","u"\n"0","1"\n"0,5","0,75"\n"1","0"\n',
        "y\tUx\n0\t1\n0,5\t0,75\n1\t0\n",
        "# u r\n1 0\n0.75   0.5 # shear layer\n% wall\n0\t1\n",
        "# u against r\nr/D u/U\n1 0\n0.5 0.75\n0 1\n",
        "# u against r\n1 0\n0.5 0.75\n0 1\n",
        "radius,velocity\nm,m s-1\n0,1\n0.5,0.75\n1,0\n",
        ",x,y,u\n0,2,0,1\n1,2,0.5,0.75\n2,2,1,0\n",
        "r,u,note\n0,1,on the axis\n0.5,0.75,\n1,0,wall\n",
    ],
)
def test_spellings_of_one_table(read, text):
    profile = read(text)
    assert profile.velocity(at_radii([0, 0.5])).tolist() == [[1, 0], [0.75, 0]]
    assert profile.fingerprint() == read(CLEAN).fingerprint()
    assert not profile.warnings or "note" in text


def test_random_tables_in_random_dialects(read):
    rng = np.random.default_rng(0)
    for _ in range(100):
        table = rng.normal(size=(rng.integers(2, 9), 4)) * 10.0 ** rng.integers(-6, 6)
        separator, order = rng.choice([",", ", ", ";", "\t", "  "]), rng.permutation(4)
        mark = "." if "," in separator else rng.choice([".", ","])
        cells = np.vstack([["r", "u", "v", "T"], table.astype(str)])[:, order]
        text = "\r\n".join(separator.join(row).replace(".", mark) for row in cells)
        profile = read(text, rng.choice(["utf-8-sig", "utf-16", "cp1252"]))
        read_back = np.column_stack([profile.coordinates, profile.values])
        np.testing.assert_array_equal(read_back, table[table[:, 0].argsort()])


def test_all_columns_along_x_after_pickling(read):
    profile = pickle.loads(pickle.dumps(read("Temperature,ur,z,uz\n1,0,0,2\n3,-1,4,6\n")))
    assert (profile.axis, profile.has_temperature) == (0, True)
    np.testing.assert_allclose(profile.velocity([[1, 9]]), [[3, -0.25]])
    np.testing.assert_allclose(profile.temperature([[1, 9]]), [1.5])
    assert profile.velocity(np.empty((0, 2))).shape == (0, 2)


def test_interpolation_is_accurate_and_does_not_overshoot(read):
    points = at_radii(np.linspace(0, 1, 301))
    smooth = read("".join(f"{r} {np.exp(-r)}\n" for r in np.linspace(0, 1, 21)))
    np.testing.assert_allclose(smooth.velocity(points)[:, 0], np.exp(-points[:, 1]), atol=1e-5)
    step = read("0 1\n0.49 1\n0.51 0\n1 0\n").velocity(points)[:, 0]
    assert (step.min(), step.max()) == pytest.approx((0, 1), abs=1e-14)


def test_only_round_off_may_lie_outside(read):
    profile = read(CLEAN)
    assert profile.velocity(at_radii([-1e-12]))[0, 0] == 1
    with pytest.raises(InputError, match=r"from 0 to 1, but .* to 1\.001"):
        profile.velocity(at_radii([0.5, 1.001]))
    with pytest.raises(InputError, match="no temperature"):
        profile.temperature(at_radii([0.5]))


def test_fingerprint_follows_the_numbers_and_the_axis(read):
    texts = [CLEAN, CLEAN.replace("0.75", "0.750001"), CLEAN.replace("r", "x")]
    assert len({read(text).fingerprint() for text in texts}) == 3


def test_fingerprint_tells_swirl_from_temperature(tmp_path):
    def fingerprint(heading):
        (path := tmp_path / "inlet.csv").write_text(f"r,u,{heading}\n0.5,1,0.5\n1,0,1\n")
        return read_profile(path, swirl=True).fingerprint()

    assert fingerprint("T") != fingerprint("u_theta") == fingerprint("w")


def test_an_unused_column_is_reported(read):
    profile = read("r,u,Tenp\n0,1,1\n1,0,2\n")
    assert not profile.has_temperature
    assert profile.warnings == ("The table inlet.csv: the column 'Tenp' is not used.",)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "has 0 rows"),
        ("r,u\n0,1\n", "at least 2"),
        ("r,u\n0,1\n0.5,NaN\n1,0\n", "line 3: u is 'NaN'"),
        ("r,u\nnan,nan\n0.5,1\n1,0\n", "line 2: r is 'nan'"),
        ("r,u\n0,1\n#N/A,2\n1,0\n", "line 3: r is '#N/A'"),
        ("r,u\n0,1\n,2\n1,0\n", "line 3: r is empty"),
        ("0,l\n0.5,1\n1,0\n", "line 1: u is 'l'"),
        ("r,u\n0,1\n1,1e999\n", "line 3: u is '1e999'"),
        ("r,u\n0,1\n1,0\n\n0.0,2\n", "line 5: r = 0 is already on line 2"),
        ("r,u,T\n0,1,1\n1,0", "line 3: the row ends before the column 'T'"),
        ("r u p\n0 1 5\n0.5 5\n1 0 5\n", "line 3: the row ends before the column 'p'"),
        ("r,u\n0,1\n0,5,0,75\n", "line 3: the row has 4 cells"),
        ("0,1,1\n1,0,1\n", "line 1: 3 columns have no header"),
        ("speed,place\n1,0\n0,1\n", "line 1: the header 'speed, place'"),
        ("r;u\n0;1.250\n0,5;900\n", "'1.250' on line 2 and '0,5' on line 3"),
        ("r,y,u\n0,0,1\n1,2,0\n", "coordinates y and r"),
        ("r,ux,uz\n0,0,1\n1,1,0\n", "'ux' and 'uz' both give u"),
    ],
)
def test_mistakes_are_located(read, text, message):
    with pytest.raises(InputError, match=f"inlet.csv.*{re.escape(message)}"):
        read(text)


def test_random_damage_gives_a_valid_profile_or_an_input_error(read):
    rng = np.random.default_rng(1)
    for _ in range(500):
        text = np.array(list(CLEAN))
        text[rng.integers(len(text), size=2)] = rng.choice(list('01.,;\t \n"#-eur(/'), 2)
        with contextlib.suppress(InputError):
            profile = read("".join(text))
            assert np.isfinite(
                profile.velocity(np.c_[profile.coordinates, profile.coordinates])
            ).all()
