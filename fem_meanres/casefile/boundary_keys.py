"""The keys of an entry of [boundaries]."""

from typing import Annotated, Any, Literal, Self

from pydantic import BeforeValidator, model_validator

from fem_meanres.casefile.values import (
    Expression,
    Section,
    Word,
    as_formula,
    as_word,
)


def _as_velocity(value: Any) -> str | list[str]:
    if as_word(value) == "jet":
        return "jet"
    if isinstance(value, list | tuple) and len(value) == 2:
        return [as_formula(component) for component in value]
    raise ValueError('must be two formulas, such as ["4*y*(1 - y)", 0], or "jet"')


class Boundary(Section):
    type: Annotated[Literal["inlet", "wall", "slip", "axis", "outflow", "far-field"], Word]
    velocity: Annotated[str | list[str], BeforeValidator(_as_velocity)] | None = None
    table: str | None = None
    temperature: Expression | None = None

    @model_validator(mode="after")
    def _takes_these_keys(self) -> Self:
        if self.type == "inlet" and (self.velocity is None) == (self.table is None):
            raise ValueError("an inlet needs either `velocity` or `table`")
        allowed = {"inlet": "velocity table temperature", "wall": "velocity temperature"}
        for key in ("velocity", "table", "temperature"):
            if getattr(self, key) is not None and key not in allowed.get(self.type, ""):
                raise ValueError(f'type "{self.type}" takes no `{key}`; remove it')
        if self.type == "wall" and self.velocity == "jet":
            raise ValueError('only an inlet takes velocity = "jet"')
        return self


def boundary_rules(case: Any) -> list[tuple[bool, str]]:
    """Return each rule that ties boundaries to other sections: is it broken, and its message."""
    types = {boundary.type for boundary in case.boundaries.values()}
    return [
        (
            "axis" in types and not case.axisymmetric,
            'flow.geometry = "planar" has no axis: give that boundary type = "slip"',
        )
    ]
