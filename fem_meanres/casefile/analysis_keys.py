"""The keys of [analysis]: those that the kinds have in common, joined by each kind's own."""

import inspect
from dataclasses import dataclass
from functools import cache
from typing import TYPE_CHECKING, Annotated, Any, Literal, Self

from pydantic import (
    AfterValidator,
    BeforeValidator,
    Field,
    SerializerFunctionWrapHandler,
    create_model,
    model_serializer,
    model_validator,
)

from fem_meanres.casefile.frequencies import Band, Forced
from fem_meanres.casefile.values import (
    FEWEST_WINDOWS,
    LEAST_BUDGET,
    MOST_DISCOUNTS,
    MOST_HARMONICS,
    SHORTEST_WINDOW,
    Distinct,
    Listed,
    NonNegative,
    Number,
    Point,
    Positive,
    Section,
    Steps,
    Word,
    as_word,
)
from fem_meanres.errors import InputError
from fem_meanres.registry import KINDS

if TYPE_CHECKING:
    from fem_meanres.kinds import Kind

type Rule = tuple[bool, str]
"""Whether a rule is broken, and what to say if it is."""

# Every stored case has these, in this order. Another kind's keys follow if the case uses them.
_STORED_KEYS = (
    "kinds omega_ratios omegas harmonics dimension modes norm wavenumber discount "
    "remove_phase_mode method steps svd seed basis sideband eigenvalues shifts adjoint probes "
    "accuracy errors stability"
)
_USUAL_HARMONICS = 2  # the paper's N_h for a weakly unsteady flow


def every_kind() -> list["Kind"]:
    """Return the registry's entries, in the order in which they work."""
    return sorted(KINDS.values(), key=lambda kind: kind.order)


def _known_kind(name: str) -> str:
    if name not in (known := [kind.name for kind in every_kind()]):
        raise ValueError(f"must be one of {', '.join(map(repr, known))}, or one from a --plugin")
    return name


def _number_or_auto(value: Any) -> Any:
    if isinstance(value, str) and as_word(value) == "auto":
        return "auto"
    if type(value) is not int or not 0 <= value <= MOST_HARMONICS:
        raise ValueError(f'must be "auto", or a whole number from 0 to {MOST_HARMONICS}')
    return value


@dataclass(frozen=True)
class Offer:
    """What a model has for the analyses, be it a case, a user's equations or matrices."""

    period: bool
    phase_mode: bool
    drive: bool = False
    """Whether there is an ω₀ to take ratios to, even if the flow is steady."""
    mesh: bool = True
    adjoint: bool = True
    equations: bool = True
    """Whether its base flow solves equations that are at hand, and so can be differentiated."""
    self_sustained: bool = False
    devices: bool = True
    """Whether it has actuators and sensors."""
    swirl: bool = False
    """Whether its perturbations have a wavenumber, or a velocity that the base flow lacks."""
    time_step: float | None = None
    """That of a statistical flow, whose mean response is averaged over an ensemble."""
    jacobian: bool = True
    """Whether it has a mean-flow operator, as a user's stepper may not."""
    for_a_period: str = 'set inflow.omega, or base_flow.method = "self-sustained"'
    """What the user can do to get one."""


class Analysis(Section):
    """The common keys. `analysis_model` returns the subclass that has the kinds' keys too."""

    kinds: Annotated[list[Annotated[str, AfterValidator(_known_kind), Word]], Listed, Distinct] = [
        "mean-flow",
        "mean",
    ]
    omega_ratios: Forced = []
    omegas: Forced = []
    harmonics: Annotated[int | Literal["auto"], BeforeValidator(_number_or_auto)] = "auto"
    modes: Annotated[int, Field(ge=1, le=500)] = 1
    norm: Annotated[Literal["volume", "area", "chu"], Word] = "volume"
    wavenumber: Annotated[int, Field(ge=-1000, le=1000)] = 0
    spanwise: NonNegative = 0.0
    parity: Annotated[Literal["even", "odd"], Word] = "even"
    discount: NonNegative = 0.0
    remove_phase_mode: bool = False
    method: Annotated[Literal["hill", "marching"], Word] = "hill"
    steps: Steps = 200
    svd: Annotated[Literal["krylov", "randomized"], Word] = "krylov"
    seed: Annotated[int, Field(ge=0)] = 0
    probes: list[Point] = []
    accuracy: Annotated[Number, Field(ge=1e-10, le=0.5)] = 0.01
    errors: bool = True
    stability: bool = True
    budget: Positive | None = None
    window: Positive | None = None
    amplitude: Annotated[Positive, Field(le=10)] | None = None

    if TYPE_CHECKING:

        def __getattr__(self, key_of_a_kind: str) -> Any: ...

    @property
    def entries(self) -> list["Kind"]:
        """The kinds that are asked for, in the order in which they work."""
        return sorted((KINDS[name] for name in self.kinds), key=lambda kind: kind.order)

    @property
    def wave(self) -> float:
        """The perturbations' wavenumber out of the plane: m, or β."""
        return self.wavenumber or self.spanwise

    @property
    def keeps_symmetry(self) -> bool:
        """Whether the perturbations have all the symmetries of the base flow."""
        return not self.wave and self.parity == "even"

    @property
    def varies_flow(self) -> bool:
        """Whether some kind asks how the base flow itself would change."""
        return any(kind.uses_equations for kind in self.entries)

    @property
    def periodic_kinds(self) -> list[str]:
        return [name for name in self.kinds if KINDS[name].needs_period]

    @property
    def frequency_kinds(self) -> list[str]:
        return [kind.name for kind in self.entries if kind.is_by_frequency(self)]

    @property
    def band(self) -> Band | None:
        """The band along which the gains are followed, unless their frequencies are listed."""
        given = self.omega_ratios or self.omegas
        return given if isinstance(given, Band) and self.frequency_kinds else None

    @property
    def listed(self) -> list[float]:
        """The frequencies of `omega_ratios` or of `omegas`, unless that is a band."""
        given = self.omega_ratios or self.omegas
        return [] if isinstance(given, Band) else given

    @property
    def needs_states(self) -> bool:
        """Whether the states behind the gains are wanted: for their bars, or for their slopes."""
        return self.errors or self.band is not None

    @property
    def meets_phase_poles(self) -> bool:
        """Whether a phase mode would give its gains poles at the multiples of ω₀."""
        return self._forces_the_period and not (self.remove_phase_mode or self.discount)

    @property
    def fixed_harmonics(self) -> int:
        """N_h for an analysis that cannot choose its own sidebands, such as Floquet's."""
        return _USUAL_HARMONICS if self.harmonics == "auto" else self.harmonics

    @property
    def needs_whole_jacobian(self) -> bool:
        """Whether some gain takes every Ĵₙ: to choose its window, or to judge a given one."""
        is_judged = self.errors and self.method == "hill"
        return self._forces_the_period and (self.harmonics == "auto" or is_judged)

    @property
    def takes_period(self) -> bool:
        """Whether some kind takes the Ĵₙ, if the flow has any."""
        return any(kind.needs_period or kind.uses_period for kind in self.entries)

    @property
    def _forces_the_period(self) -> bool:
        forced = (kind for kind in self.entries if kind.is_by_frequency(self))
        return any(kind.needs_period or kind.uses_period for kind in forced)

    @property
    def gain_kinds(self) -> list[str]:
        return [name for name in self.frequency_kinds if "gains" in KINDS[name].facts.model_fields]

    @property
    def barred_kinds(self) -> list[str]:
        """Those whose results get error bars."""
        return [name for name in self.frequency_kinds if KINDS[name].has_bars]

    @property
    def marches(self) -> bool:
        return self.method == "marching" or any(kind.marches(self) for kind in self.entries)

    def needs_hill(self, has_stepper: bool = False) -> bool:
        return any(
            not (kind.marches(self) or (has_stepper and kind.can_march))
            for kind in self.entries
            if kind.needs_period or kind.uses_period
        )

    def harmonics_needed(self, flow_harmonics: int) -> int:
        """Return the N_h to linearise for. Marching takes J(t) at least to the flow's own order."""
        if not self.takes_period:
            return 0
        return max(self.fixed_harmonics, (flow_harmonics + 1) // 2 * self.marches)

    def rules_for(self, offer: Offer) -> list[Rule]:
        """Return the rules that tie the analyses to the model."""
        fix = offer.for_a_period
        with_adjoint = [kind.name for kind in self.entries if kind.needs_adjoint]
        without = [k.name for k in every_kind() if k.needs_period and not k.needs_adjoint]
        return [
            *(self._rules_of_averages(offer, offer.time_step) if offer.time_step else ()),
            (
                bool(self.periodic_kinds) and not (offer.period or offer.time_step),
                f"analysis.kinds has {self.periodic_kinds}, which a steady flow lacks: "
                f"remove them, or {fix}",
            ),
            (
                bool(self.omega_ratios) and not (offer.period or offer.drive),
                "analysis.omega_ratios needs a period, which a steady flow lacks: use "
                f"analysis.omegas, or {fix}",
            ),
            (
                self.remove_phase_mode and not self.keeps_symmetry,
                "analysis.remove_phase_mode: only wavenumber 0 has a phase mode, and it is even. "
                "Remove the key",
            ),
            (
                self.remove_phase_mode and not offer.phase_mode,
                "analysis.remove_phase_mode needs a flow with a phase mode, such as that of "
                'base_flow.method = "self-sustained"',
            ),
            (
                bool(self.probes) and not offer.mesh,
                "analysis.probes needs a mesh, and this model has none",
            ),
            (
                bool(with_adjoint) and not offer.adjoint,
                f"analysis.kinds: a stepper has no adjoint, which {with_adjoint} need. "
                f"Ask for {without}",
            ),
            *(rule for kind in self.entries for rule in kind.rules_for(self, offer)),
        ]

    def _rules_of_averages(self, offer: Offer, dt: float) -> list[Rule]:
        averaged = [kind.name for kind in self.entries if kind.can_average]
        periodic = [name for name in self.periodic_kinds if name not in averaged]
        linear = [name for name in self.kinds if name not in averaged]
        shortest = self.window or SHORTEST_WINDOW * dt
        return [
            (
                bool(periodic),
                f"analysis.kinds has {periodic}, which need a period. A statistical flow has "
                '"mean-flow", "mean", "projection", "transfer" and "eigenvalues"',
            ),
            (
                bool(linear) and not offer.jacobian,
                f"analysis.kinds: {linear} need the stepper's `jacobian`. Without it, ask for "
                '"mean" or "transfer"',
            ),
            (
                bool(self.omega_ratios) and not offer.drive,
                "analysis.omega_ratios needs an ω₀, which a statistical flow lacks: use "
                "analysis.omegas",
            ),
            (
                bool(averaged and self.band),
                "analysis: a statistical flow is forced at all its frequencies in one run, so list "
                "them, or give the range a `count`",
            ),
            (
                bool(averaged and self.amplitude) and (offer.swirl or not self.keeps_symmetry),
                "analysis.amplitude: perturbations of another symmetry than the flow's are marched "
                "as linear ones, which have none. Remove the key",
            ),
            (
                shortest < SHORTEST_WINDOW * dt,
                f"analysis.window is a time, and must hold at least {SHORTEST_WINDOW} time steps",
            ),
            (
                bool(self.budget and self.budget < LEAST_BUDGET * shortest),
                f"analysis.budget is a time, and must hold at least {FEWEST_WINDOWS} windows, "
                f"which with their trials and gaps take {LEAST_BUDGET * shortest:g}",
            ),
            (
                bool(averaged) and self.discount * shortest > MOST_DISCOUNTS,
                f"analysis.discount times a window of {shortest:g} must be at most "
                f"{MOST_DISCOUNTS}, or the forcing is lost in round-off. Shorten "
                + ("analysis.window" if self.window else "the time step"),
            ),
        ]

    def idle_keys(self) -> dict[str, list[str]]:
        """Return each key that only kinds which are not asked for use, with those kinds."""
        users: dict[str, list[str]] = {}
        for kind in every_kind():
            for key in [*kind.keys.model_fields, *["method"] * kind.can_march]:
                if key not in kind.spare_keys:
                    users.setdefault(key, []).append(kind.name)
        return {key: names for key, names in users.items() if set(names).isdisjoint(self.kinds)}

    @model_validator(mode="after")
    def _is_consistent(self) -> Self:
        if self.omegas and self.omega_ratios:
            raise ValueError("give `omega_ratios` or `omegas`, not both")
        if self.frequency_kinds and not (self.omegas or self.omega_ratios):
            raise ValueError("gains need at least one frequency in `omega_ratios` or `omegas`")
        for broken, message in (rule for kind in self.entries for rule in kind.rules(self)):
            if broken:
                raise ValueError(message)
        if self.method == "marching" and self.remove_phase_mode:
            raise ValueError('`remove_phase_mode` needs method = "hill"; or give a `discount`')
        return self

    @model_serializer(mode="wrap")
    def _as_stored(self, dump: SerializerFunctionWrapHandler) -> dict[str, Any]:
        values = dump(self)
        asked = [key for kind in self.entries for key in kind.keys.model_fields]
        keys = [*_STORED_KEYS.split(), *asked, *sorted(self.model_fields_set)]
        return {key: values[key] for key in keys if key in values}

    def __reduce__(self) -> tuple[Any, ...]:
        """Let a case be sent to other ranks, although its class is made at run time."""
        return _blank, (), self.__getstate__()


def analysis_model() -> type[Analysis]:
    """Return the model of [analysis] with the keys of every kind that the registry has by now."""
    model = _joined(tuple(dict.fromkeys(kind.keys for kind in every_kind())))
    for kind in every_kind():
        if unknown := {*(kind.depends or ()), *kind.counts} - set(model.model_fields):
            raise InputError(f'The kind "{kind.name}" names `{min(unknown)}`, which is no key.')
    return model


@cache
def _joined(sections: tuple[type[Section], ...]) -> type[Analysis]:
    _check_declared(sections)
    leaves = [a for a in sections if not any(b is not a and issubclass(b, a) for b in sections)]
    bases: tuple[Any, ...] = (Analysis, *leaves)
    return create_model("Analysis", __base__=bases)


def _check_declared(sections: tuple[type[Section], ...]) -> None:
    """Refuse a kind's key that would change the cases which do not ask for that kind."""
    owners: dict[str, type] = dict.fromkeys([*Analysis.model_fields, *vars(Analysis)], Analysis)
    for section in sections:
        for key, field in section.model_fields.items():
            owner = next(base for base in section.__mro__ if key in inspect.get_annotations(base))
            if owners.setdefault(key, owner) is not owner:
                raise InputError(f"{section.__name__}: [analysis] has `{key}` already. Rename it.")
            if field.is_required():
                raise InputError(f"{section.__name__}: give the key `{key}` a default.")


def _blank() -> Analysis:
    return object.__new__(analysis_model())
