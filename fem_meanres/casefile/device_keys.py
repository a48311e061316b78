"""The keys of an entry of [actuators] or [sensors]."""

from typing import Annotated, Any, Self

from pydantic import AfterValidator, BeforeValidator, Field, model_validator

from fem_meanres.built_in import suggestion
from fem_meanres.casefile.values import (
    AXIS_ALIASES,
    Distinct,
    Expression,
    Listed,
    Name,
    Point,
    Region,
    Section,
    as_word,
    fixed_in_time,
)

FIELDS = ("velocity_x", "velocity_y", "momentum_x", "momentum_y", "pressure", "vorticity")
SWIRL_FIELDS = ("velocity_theta", "momentum_theta")
THERMAL_FIELDS = ("density", "temperature")
LOADS = ("force_x", "force_y", "moment", "shear")


def _as_quantity(value: Any) -> str:
    name, _, direction = str(as_word(value)).partition("-")
    quantity = f"{name}_{AXIS_ALIASES.get(direction, direction)}".rstrip("_")
    if quantity not in (known := [*FIELDS, *SWIRL_FIELDS, *THERMAL_FIELDS, *LOADS]):
        raise ValueError(
            f"must be one of {', '.join(known)}.{suggestion(quantity, known)}".rstrip(".")
        )
    return quantity


Boundaries = Annotated[list[Name], Listed, Distinct, Field(min_length=1)]
Shape = Annotated[Expression, AfterValidator(fixed_in_time)]
VectorShape = Annotated[list[Shape], Listed, Field(min_length=2, max_length=3)]


class Actuator(Section):
    boundary: Boundaries | None = None
    velocity: VectorShape | None = None
    force: VectorShape | None = None
    heat: Shape | None = None

    @model_validator(mode="after")
    def _is_one_thing(self) -> Self:
        if sum(shape is not None for shape in (self.velocity, self.force, self.heat)) != 1:
            raise ValueError("give one of `velocity`, `force` and `heat`")
        if (self.velocity is None) != (self.boundary is None):
            raise ValueError("`boundary` and `velocity` go together; a `force` or `heat` has none")
        return self


class Sensor(Section):
    quantity: Annotated[str, BeforeValidator(_as_quantity)]
    point: Point | None = None
    region: Region | None = None
    boundary: Boundaries | None = None
    centre: Point | None = None

    @model_validator(mode="after")
    def _has_its_place(self) -> Self:
        quantity = f'quantity = "{self.quantity}"'
        if self.quantity not in LOADS:
            if self.boundary is not None or (self.point is None) == (self.region is None):
                raise ValueError(f"{quantity} takes either a `point` or a `region`")
        elif self.boundary is None or self.point is not None:
            raise ValueError(f"{quantity} takes a `boundary`, and no `point`")
        elif self.region and not (self.quantity == "shear" and isinstance(self.region, list)):
            raise ValueError('on a boundary, only "shear" takes a `region`, which must be a box')
        if self.centre is not None and self.quantity != "moment":
            raise ValueError('only quantity = "moment" takes a `centre`')
        return self
