"""The keys of an entry of [boundaries]. Its `type` says which model in the registry checks it."""

from typing import Annotated, Any, ClassVar, Self

from pydantic import BeforeValidator, SerializeAsAny, ValidationError, model_validator

from fem_meanres.built_in import suggestion
from fem_meanres.casefile.values import Expression, Section, as_formula, as_word, swirl_rule
from fem_meanres.registry import BOUNDARY_TYPES

_UNCLAIMED = "refused, unless a type declares the key again"


def _as_velocity(value: Any) -> str | list[str]:
    if as_word(value) == "jet":
        return "jet"
    if isinstance(value, list | tuple) and len(value) in (2, 3):
        return [as_formula(component) for component in value]
    raise ValueError('must be two formulas, such as ["4*y*(1 - y)", 0], three with swirl, or "jet"')


def _as_type(value: Any) -> str:
    if (name := as_word(value)) not in BOUNDARY_TYPES.names():
        *others, last = map(repr, BOUNDARY_TYPES.names())
        raise ValueError(f"must be {', '.join(others)} or {last}")
    return name


Velocity = Annotated[str | list[str], BeforeValidator(_as_velocity)]


class BoundaryKeys(Section):
    """The keys that a stored case has for every boundary. A type's subclass adds what it takes."""

    type: Annotated[str, BeforeValidator(_as_type)]
    velocity: Annotated[Velocity | None, _UNCLAIMED] = None
    table: Annotated[str | None, _UNCLAIMED] = None
    temperature: Annotated[Expression | None, _UNCLAIMED] = None

    takes_jet: ClassVar[bool] = False

    def rules(self, case: Any) -> list[tuple[bool, str]]:
        """Return each rule that ties this to other sections: is it broken, and its message."""
        return []

    def own(self) -> dict[str, Any]:
        """Return the keys that the type has added to the four above."""
        return self.model_dump(exclude=set(BoundaryKeys.model_fields))

    @model_validator(mode="after")
    def _takes_these_keys(self) -> Self:
        for key, field in type(self).model_fields.items():
            if _UNCLAIMED in field.metadata and getattr(self, key) is not None:
                raise ValueError(f'type "{self.type}" takes no `{key}`; remove it')
        if self.velocity == "jet" and not self.takes_jet:
            raise ValueError('only an inlet takes velocity = "jet"')
        return self


def _checked_by_its_type(table: Any) -> Any:
    name: Any = as_word(table.get("type")) if isinstance(table, dict) else None
    if name not in BOUNDARY_TYPES.names():
        return table  # for BoundaryKeys to say what is wrong
    model = BOUNDARY_TYPES[name].keys
    if model.model_fields.keys() != BoundaryKeys.model_fields.keys():
        _refuse_unknown_keys(table, list(model.model_fields))
    return model.model_validate(table)


def _refuse_unknown_keys(table: dict[str, Any], known: list[str]) -> None:
    """Name a type's own keys in the message, which the case's schema does not know."""
    for key in table:
        if key not in known:
            text = f"unknown key.{suggestion(key, known)} The keys here are {', '.join(known)}"
            problem: Any = {"type": "value_error", "loc": (key,), "input": table}
            raise ValidationError.from_exception_data(key, [problem | {"ctx": {"error": text}}])


Boundary = Annotated[BoundaryKeys, BeforeValidator(_checked_by_its_type), SerializeAsAny()]


def boundary_rules(case: Any) -> list[tuple[bool, str]]:
    """Return the rules of all of a case's boundaries."""
    mirrors = [keys for keys in case.boundaries.values() if BOUNDARY_TYPES[keys.type].is_mirror]
    return [
        *(rule for keys in case.boundaries.values() for rule in keys.rules(case)),
        *(
            swirl_rule(f"boundaries.{name}.velocity", keys.velocity, case.flow.swirl)
            for name, keys in case.boundaries.items()
        ),
        (
            case.analysis.parity == "odd" and not mirrors,
            'analysis.parity = "odd" needs a boundary of type "symmetry"',
        ),
    ]
