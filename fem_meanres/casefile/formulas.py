"""Formulas that users type, such as "4*y*(1 - y)*sin(omega*t)", evaluated without `eval`."""

import ast
import functools
import re
import sys
import warnings
from collections.abc import Callable, Collection, Mapping
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from fem_meanres.casefile.noise import noise
from fem_meanres.errors import InputError

MAX_LENGTH = 10_000
MAX_DEPTH = 200

type _Evaluator = Callable[[Mapping[str, NDArray[np.float64]]], Any]


def _erf(x: ArrayLike) -> Any:
    from scipy.special import erf  # slow to load, and a bad case is refused before SciPy is needed

    return erf(x)


_CONSTANTS = {"pi": np.pi, "e": np.e}
_FUNCTIONS: dict[str, Callable[..., Any]] = {
    "sin": np.sin,
    "cos": np.cos,
    "tan": np.tan,
    "sinh": np.sinh,
    "cosh": np.cosh,
    "tanh": np.tanh,
    "exp": np.exp,
    "log": np.log,
    "sqrt": np.sqrt,
    "abs": np.abs,
    "atan": np.arctan,
    "atan2": np.arctan2,
    "erf": _erf,
    "min": np.minimum,
    "max": np.maximum,
    "sign": np.sign,
    "where": np.where,
    "noise": noise,
}
_ARGUMENT_COUNTS = {"atan2": 2, "min": 2, "max": 2, "where": 3}
SEED = "_seed"  # the value, beside the variables, that `noise` is drawn from
_OPERATORS: dict[type[ast.AST], Callable[..., Any]] = {
    ast.UAdd: np.positive,
    ast.USub: np.negative,
    ast.Add: np.add,
    ast.Sub: np.subtract,
    ast.Mult: np.multiply,
    ast.Div: np.divide,
    ast.Pow: np.power,
    ast.Lt: np.less,
    ast.LtE: np.less_equal,
    ast.Gt: np.greater,
    ast.GtE: np.greater_equal,
    ast.Eq: np.equal,
    ast.NotEq: np.not_equal,
}
_SPELLINGS = str.maketrans(
    {"^": "**", "²": "**2 ", "³": "**3 ", "×": "*", "·": "*", "⋅": "*", "÷": "/"}
    | {"−": "-", "–": "-", "≤": "<=", "≥": ">=", "π": " pi ", "ω": " omega "}
)


class Formula:
    """A real function of named variables, checked when it is made.

    >>> Formula("4*y*(1 - y)", ["x", "y"])(y=[0.25, 0.5])
    array([0.75, 1.  ])

    Letter case does not matter, `^` is a power, and a comparison is 1 where true and 0 elsewhere.
    `names` holds the variables that the formula uses.
    """

    def __init__(self, text: str | float, variables: Collection[str]) -> None:
        self.text = str(text).strip()
        self._variables = {name.lower(): name for name in variables}
        tree = self._parse()
        self._evaluate = self._compile(tree, depth=0)
        words = {node.id for node in ast.walk(tree) if isinstance(node, ast.Name)}
        self.is_noisy = "noise" in words
        self.names = frozenset(self._variables[word] for word in words & self._variables.keys())
        if not self.names:
            self()

    def __call__(self, **values: ArrayLike) -> NDArray[np.float64]:
        """Return the formula's values, in the shape that all the arguments broadcast to."""
        if missing := self.names - values.keys():
            raise self._error(f"uses {', '.join(sorted(missing))}, which has no value here")
        arrays = {name: np.asarray(value, dtype=float) for name, value in values.items()}
        shape = np.broadcast_shapes(*(array.shape for array in arrays.values()))
        with np.errstate(all="ignore"):
            result = np.full(shape, self._evaluate(arrays), dtype=float)
        if not np.isfinite(result).all():
            first = np.isfinite(result).argmin()
            point = ", ".join(
                f"{name} = {np.broadcast_to(arrays[name], shape).flat[first]:g}"
                for name in sorted(self.names)
            )
            raise self._error(
                f"gives {result.flat[first]}{f' at {point}' if point else ''}. Look for a division "
                "by zero, an overflow, or the root or logarithm of a negative number"
            )
        return result

    def __repr__(self) -> str:
        return f"Formula({self.text!r}, {list(self._variables.values())})"

    def __reduce__(self) -> tuple[Any, ...]:
        return Formula, (self.text, list(self._variables.values()))

    def _parse(self) -> ast.expr:
        if len(self.text) > MAX_LENGTH:
            raise self._error(f"is longer than the limit of {MAX_LENGTH:,} characters. Shorten it")
        source = " ".join(self.text.lower().translate(_SPELLINGS).split())
        if not source:
            raise self._error('is empty. Write a number or a formula, such as "6*pi/5"')
        if stray := re.search(r"[^\w .,+\-*/()<>=!]", source):
            raise self._error(f"cannot hold {stray[0]!r}. {self._vocabulary()}")
        try:
            with warnings.catch_warnings(action="error"):
                return ast.parse(source, mode="eval").body
        except (RecursionError, MemoryError):
            raise self._too_deep() from None
        except SyntaxError as error:
            if "nested" in error.msg:
                raise self._too_deep() from None
            raise self._error(f"cannot be read. {_syntax_hint(source)}") from None

    def _compile(self, node: ast.expr, depth: int) -> _Evaluator:
        """Turn the syntax that is allowed into a function of the variables; refuse the rest."""
        if depth > MAX_DEPTH:
            raise self._too_deep()

        def applied(function: Callable[..., Any], *operands: ast.expr) -> _Evaluator:
            parts = [self._compile(operand, depth + 1) for operand in operands]
            return lambda values: np.asarray(function(*[part(values) for part in parts]), float)

        match node:
            case ast.Constant(int() | float() as value):
                return lambda values: float(value) if value <= sys.float_info.max else np.inf
            case ast.Name(name) if name in self._variables:
                return lambda values: values[self._variables[name]]
            case ast.Name(name) if name in _CONSTANTS:
                return lambda values: _CONSTANTS[name]
            case ast.UnaryOp(operator, operand) if type(operator) in _OPERATORS:
                return applied(_OPERATORS[type(operator)], operand)
            case ast.BinOp(left, operator, right) if type(operator) in _OPERATORS:
                return applied(_OPERATORS[type(operator)], left, right)
            case ast.Compare(left, tests, rest) if all(type(test) in _OPERATORS for test in tests):
                return applied(functools.partial(_chain, tests), left, *rest)
            case ast.Call(ast.Name("noise"), [_] | [_, _] as arguments, []):
                parts = [self._compile(argument, depth + 1) for argument in arguments]
                return lambda values: noise(int(values.get(SEED, 0)), *(p(values) for p in parts))
            case ast.Call(ast.Name(name), arguments, []) if name in _FUNCTIONS:
                count = _ARGUMENT_COUNTS.get(name, 1)
                if len(arguments) != count:
                    raise self._error(
                        f"gives {name} {len(arguments)} arguments, and it takes {count}. "
                        "Commas separate arguments; decimals take a point, as in 0.5"
                    )
                return applied(_FUNCTIONS[name], *arguments)
        raise self._error(self._objection(node))

    def _objection(self, node: ast.expr) -> str:
        match node:
            case ast.Tuple([_, *_]):
                return "has a stray comma. Write decimals with a point, as in 0.5"
            case ast.Name(name) if name in _FUNCTIONS:
                return f"needs parentheses after {name}, as in {name}(2*pi)"
            case ast.Name(name):
                return f"uses the unknown name '{name}'. {self._vocabulary()}"
            case ast.Call(ast.Name(name)) if name not in {*self._variables, *_CONSTANTS}:
                return f"calls '{name}' in a way that is not known. {self._vocabulary()}"
            case ast.Call(function) if not isinstance(function, ast.Attribute):
                return "lacks a * before a parenthesis. Write products in full, as in 2*(1 + pi)"
        return f"has something other than arithmetic. {self._vocabulary()}"

    def _vocabulary(self) -> str:
        return (
            f"Use numbers, {', '.join([*self._variables.values(), *_CONSTANTS])}, + - * / ^, "
            f"parentheses, comparisons and the functions {', '.join(_FUNCTIONS)}"
        )

    def _too_deep(self) -> InputError:
        return self._error(f"chains more than the limit of {MAX_DEPTH} operations. Simplify it")

    def _error(self, problem: str) -> InputError:
        shown = self.text if len(self.text) <= 80 else f"{self.text[:77]}..."
        return InputError(f'The formula "{shown}" {problem}.')


def number(text: str | float) -> float:
    """Return the value of a formula without variables, such as "6*pi/5"."""
    return float(Formula(text, ())())


def _chain(tests: list[ast.cmpop], *operands: Any) -> Any:
    """Evaluate a comparison such as a < b <= c."""
    links = zip(tests, operands, operands[1:], strict=False)
    return functools.reduce(np.logical_and, (_OPERATORS[type(op)](a, b) for op, a, b in links))


def _syntax_hint(source: str) -> str:
    if source.count("(") != source.count(")"):
        return "Its parentheses do not pair up"
    if re.search(r"\d,\d", source):
        return "Write decimals with a point, as in 0.5, and products with *, as in 2*pi"
    if re.search(r"(?<![<>=!])=(?!=)", source):
        return "Leave out the = and what precedes it; to compare, write =="
    if re.search(r"[\w)] \w|\)\w|\b[\d.]+(?!e[-+]?\d)[a-z]", source):
        return "Write products with *, as in 2*pi, and arguments in parentheses, as in sin(pi)"
    return "Look for a missing number or operator, or a zero that starts a whole number"
