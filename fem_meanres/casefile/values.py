"""The kinds of value that keys take, however a user spells them."""

import math
import re
from typing import Annotated, Any, Literal

from pydantic import AfterValidator, BaseModel, BeforeValidator, ConfigDict, Field

from fem_meanres.casefile.formulas import Formula, number

MOST_HARMONICS, MOST_FREQUENCIES = 100, 10_000
FEWEST_STEPS, USUAL_BUDGET = 256, 50_000  # time steps of a statistical flow
SHORTEST_WINDOW, FEWEST_WINDOWS = 32, 8  # time steps in a window, and windows in an average
LEAST_BUDGET = 12.5  # windows: the fewest, with their trials and the gaps between them
MOST_DISCOUNTS = 24  # e-foldings in a window; with more, its early forcing is lost in round-off
AXIS_ALIASES = {"z": "x", "r": "y", "spanwise": "theta"}
WAVE_KEYS = ("wavenumber", "spanwise")
FORMULA_VARIABLES = ("x", "y", "z", "r", "t", "omega")
_NAME = re.compile(r"[^\W\d][\w .:-]*(\[.*\])?")  # as in nut, or Eddy Viscosity [Pa s]


def _as_number(value: Any) -> Any:
    return number(value) if isinstance(value, str) else value


def as_word(value: Any) -> Any:
    return "-".join(value.lower().replace("_", " ").split()) if isinstance(value, str) else value


def _as_list(value: Any) -> Any:
    """Take any sequence as a list, and one item as a list of one."""
    value = value.tolist() if hasattr(value, "tolist") else value
    return list(value) if isinstance(value, list | tuple | range) else [value]


def as_formula(value: Any) -> str:
    if isinstance(value, bool) or not isinstance(value, str | int | float):
        raise ValueError("must be a number, or a formula in quotes")
    Formula(value, FORMULA_VARIABLES)
    return value.strip() if isinstance(value, str) else repr(float(value))


def is_formula(text: str) -> bool:
    try:
        Formula(text, FORMULA_VARIABLES)
    except ValueError:
        return False
    return True


def as_formula_or_name(value: Any) -> str:
    """Take a formula that is fixed in time, or what can only be the name of a field."""
    if isinstance(value, str) and _NAME.fullmatch(value.strip()) and not is_formula(value):
        return value.strip()
    return fixed_in_time(as_formula(value))


def fixed_in_time(text: str) -> str:
    if {"t", "omega"} & set(Formula(text, FORMULA_VARIABLES).names):
        raise ValueError("cannot change in time: remove `t` and `omega`")
    return text


def _as_region(value: Any) -> str | list[float]:
    if isinstance(value, str | int) and not isinstance(value, bool):
        return str(value).strip()
    if isinstance(value, list | tuple) and len(value) == 4:
        box = [_as_number(bound) for bound in value]
        numbers = all(type(bound) in (int, float) and math.isfinite(bound) for bound in box)
        if numbers and box[0] < box[1] and box[2] < box[3]:
            return [float(bound) for bound in box]
    raise ValueError("must be a group's name or number, or a box [x_min, x_max, y_min, y_max]")


def _as_name(value: Any) -> Any:
    return str(value).strip() if type(value) in (str, int) else value


def swirl_rule(what: str, vector: Any, has_swirl: bool) -> tuple[bool, str]:
    """Return whether a vector has a third entry that the flow lacks, and what to say then."""
    is_long = isinstance(vector, list) and len(vector) == 3
    return is_long and not has_swirl, f"{what} has three entries, which needs flow.swirl = true"


def _distinct[T](items: list[T]) -> list[T]:
    return list(dict.fromkeys(items))


Word = BeforeValidator(as_word)
Listed = BeforeValidator(_as_list)
Distinct = AfterValidator(_distinct)
Number = Annotated[float, Field(allow_inf_nan=False), BeforeValidator(_as_number)]
Positive = Annotated[Number, Field(gt=0)]
NonNegative = Annotated[Number, Field(ge=0)]
Expression = Annotated[str, BeforeValidator(as_formula)]
Vector = Annotated[list[Expression], Field(min_length=2, max_length=3)]
Name = Annotated[str, BeforeValidator(_as_name)]
Region = Annotated[str | list[float], BeforeValidator(_as_region)]
Point = Annotated[list[Number], Listed, Field(min_length=2, max_length=2)]
Frequencies = Annotated[list[Number], Listed, Field(max_length=MOST_FREQUENCIES), Distinct]
Harmonics = Annotated[int, Field(ge=0, le=MOST_HARMONICS)]
Steps = Annotated[int, Field(ge=8, le=1_000_000)]
Component = Annotated[Literal["x", "y", "z", "r", "theta", "spanwise", "pressure", "density"], Word]


class Section(BaseModel):
    model_config = ConfigDict(extra="forbid", strict=True, frozen=True)
