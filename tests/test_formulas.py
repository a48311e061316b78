import contextlib
import math
import pickle
import re

import numpy as np
import pytest

from fem_meanres.casefile.formulas import Formula, number
from fem_meanres.errors import InputError


@pytest.mark.parametrize(
    ("text", "value"),
    [
        ("6*pi/5", 1.2 * math.pi),
        ("  6 ×\xa0π\n/ 5 ", 1.2 * math.pi),
        ("−SQRT(4) + 1E-1", -1.9),
        ("2*3^2", 18),
        ("-2^2", -4),
        ("2^3^2", 512),
        ("2**-1 + 3²", 9.5),
        ("log(e) + exp(0) + abs(-2) + sign(-3)", 3),
        ("sin(pi/6) + cos(pi/3) + tan(pi/4)", 2),
        ("cosh(1) - sinh(1)", 1 / math.e),
        ("atan2(1, -1) - atan(1)", math.pi / 2),
        ("erf(1)", math.erf(1)),
        ("min(1, 2) + 10*max(1, 2)", 21),
        ("(1 < 2 <= 2) - (1 < 3 < 2) + (1 == 1) + (1 != 1)", 2),
        (1e-300, 1e-300),
    ],
)
def test_constants(text, value):
    assert number(text) == pytest.approx(value, rel=1e-14, abs=0)


def test_result_has_the_shape_of_all_arguments():
    x, t = np.arange(3), np.array([[1], [2]])
    assert Formula("x*T", ["x", "t"])(x=x, t=t).tolist() == [[0, 1, 2], [0, 2, 4]]
    constant = Formula(2, ["x", "t"])(x=x, t=0)
    assert constant.dtype == float
    assert constant.tolist() == [2, 2, 2]


def test_names_and_pickling():
    formula = pickle.loads(pickle.dumps(Formula("re*cos(ω*t)", ["x", "t", "omega", "Re"])))
    assert formula.names == {"Re", "omega", "t"}
    assert formula(Re=3, omega=np.pi, t=1) == -3
    with pytest.raises(InputError, match="uses Re, omega"):
        formula(t=1)


def test_only_the_result_must_be_finite():
    assert Formula("tanh(1/(4*r))", ["r"])(r=[0, 0.25]) == pytest.approx([1, math.tanh(1)])
    assert Formula("where(r > 0, sin(r)/r, 1)", ["r"])(r=0) == 1
    with pytest.raises(InputError, match=re.escape("nan at r = 1.5, t = 1")):
        Formula("sqrt(t - r)", ["r", "t"])(r=[0, 1.5, 2], t=1)


@pytest.mark.parametrize(
    ("text", "advice"),
    [
        ("", "empty"),
        ("0,5", "with a point"),
        ("1,05*x", "with a point"),
        ("max(0,5, x)", "take a point"),
        ("2pi", "2*pi"),
        ("2π", "2*pi"),
        ("x(1 - x)", "lacks a *"),
        ("sin", "parentheses"),
        ("(1 + x", "do not pair"),
        ("u = x", "Leave out the ="),
        ("y", "unknown name 'y'"),
        ("ln(x)", "calls 'ln'"),
        ("1 # 2", "cannot hold '#'"),
        ("x.real", "other than arithmetic"),
        ("x // 2", "other than arithmetic"),
        ("2j", "other than arithmetic"),
        ("open('file')", "cannot hold"),
        ("9**9**9", "gives inf"),
        (math.nan, "nan"),
        pytest.param("9" * 400, "gives inf", id="huge"),
        pytest.param("-" * 9000 + "1", "limit of 200", id="signs"),
        pytest.param("(" * 300 + "1" + ")" * 300, "limit of 200", id="nested"),
        pytest.param("1+" * 6000 + "1", "limit of 10,000", id="long"),
    ],
)
def test_mistakes_get_advice(text, advice):
    with pytest.raises(InputError, match=re.escape(advice)):
        Formula(text, ["x"])


def test_random_expressions_agree_with_numpy():
    rng = np.random.default_rng(1)
    x = rng.normal(size=5)

    def expression(depth):
        if depth == 0:
            constant = rng.normal()
            return ("X", x) if rng.random() < 0.5 else (repr(constant), constant)
        (a, u), (b, v) = expression(depth - 1), expression(rng.integers(depth))
        return [
            (f"({a} + {b})", u + v),
            (f"({a} - {b})", u - v),
            (f"({a}*{b})", u * v),
            (f"({a}/(1 + ({b})^2))", u / (1 + v**2)),
            (f"Tanh({a})", np.tanh(u)),
            (f"where({a} < {b}, {b}, 1)", np.where(u < v, v, 1)),
        ][rng.integers(6)]

    for _ in range(200):
        text, expected = expression(4)
        np.testing.assert_allclose(Formula(text, ["x"])(x=x), expected, rtol=1e-10)


def test_random_typing_gives_a_finite_value_or_an_input_error():
    rng = np.random.default_rng(2)
    pieces = [*"x120.e+-*/^(),<=! π_é", "sin", "max", "where", " if ", " not ", " in ", "lambda"]
    for _ in range(5000):
        with contextlib.suppress(InputError):
            text = "".join(rng.choice(pieces, rng.integers(1, 8)))
            assert np.isfinite(Formula(text, ["x"])(x=[0.0, -1.5])).all()
