"""The keys of a case: their types, ranges and defaults. docs/case-files.md explains each."""

import math
from pathlib import Path
from typing import Annotated, Any, Literal, Self

from pydantic import AfterValidator, BaseModel, BeforeValidator, ConfigDict, Field, model_validator

from fem_meanres.inputs.formulas import Formula, number

CASE_VERSION = 1
MOST_HARMONICS = 100
FORMULA_VARIABLES = ("x", "y", "z", "r", "t", "omega")


def _as_number(value: Any) -> Any:
    return number(value) if isinstance(value, str) else value


def _as_word(value: Any) -> Any:
    return "-".join(value.lower().replace("_", " ").split()) if isinstance(value, str) else value


def _as_list(value: Any) -> Any:
    """Take any sequence as a list, and one item as a list of one."""
    value = value.tolist() if hasattr(value, "tolist") else value
    return list(value) if isinstance(value, list | tuple | range) else [value]


def _as_formula(value: Any) -> str:
    if isinstance(value, bool) or not isinstance(value, str | int | float):
        raise ValueError("must be a number, or a formula in quotes")
    Formula(value, FORMULA_VARIABLES)
    return value.strip() if isinstance(value, str) else repr(float(value))


def _as_region(value: Any) -> str | list[float]:
    if isinstance(value, str | int) and not isinstance(value, bool):
        return str(value).strip()
    if isinstance(value, list | tuple) and len(value) == 4:
        box = [_as_number(bound) for bound in value]
        numbers = all(type(bound) in (int, float) and math.isfinite(bound) for bound in box)
        if numbers and box[0] < box[1] and box[2] < box[3]:
            return [float(bound) for bound in box]
    raise ValueError("must be a group's name or number, or a box [x_min, x_max, y_min, y_max]")


def _as_velocity(value: Any) -> str | list[str]:
    if _as_word(value) == "jet":
        return "jet"
    if isinstance(value, list | tuple) and len(value) == 2:
        return [_as_formula(component) for component in value]
    raise ValueError('must be two formulas, such as ["4*y*(1 - y)", 0], or "jet"')


def _distinct[T](items: list[T]) -> list[T]:
    return list(dict.fromkeys(items))


Word = BeforeValidator(_as_word)
Listed = BeforeValidator(_as_list)
Distinct = AfterValidator(_distinct)
Number = Annotated[float, Field(allow_inf_nan=False), BeforeValidator(_as_number)]
Positive = Annotated[Number, Field(gt=0)]
NonNegative = Annotated[Number, Field(ge=0)]
Expression = Annotated[str, BeforeValidator(_as_formula)]
Region = Annotated[str | list[float], BeforeValidator(_as_region)]
Point = Annotated[list[Number], Listed, Field(min_length=2, max_length=2)]
Frequencies = Annotated[list[Number], Listed, Field(max_length=10_000), Distinct]
Harmonics = Annotated[int, Field(ge=0, le=MOST_HARMONICS)]
Steps = Annotated[int, Field(ge=8, le=1_000_000)]
Component = Annotated[Literal["x", "y", "z", "r", "theta", "pressure", "density"], Word]

ResolventKind = Literal[
    "mean-flow", "mean", "projection", "harmonic", "cross", "mean-jacobian", "neumann"
]
Kind = Annotated[Literal[ResolventKind, "eigenvalues", "floquet"], Word]
STEADY_KINDS = ("mean-flow", "mean-jacobian", "eigenvalues")


class Section(BaseModel):
    model_config = ConfigDict(extra="forbid", strict=True, frozen=True)


def _filled[T: Section](section: T, **defaults: float) -> T:
    missing = {key: value for key, value in defaults.items() if getattr(section, key) is None}
    return section.model_copy(update=missing)


class Flow(Section):
    geometry: Annotated[Literal["axisymmetric", "planar"], Word] = "axisymmetric"
    reynolds: Positive = 1000.0
    mach: NonNegative = 0.1
    prandtl: Positive = 1.0
    gamma: Annotated[Number, Field(gt=1)] = 1.4
    temperature_ratio: Positive = 1.0


class Mesh(Section):
    file: str = "jet"
    size: Positive = 1.0
    cells: Annotated[Literal["quadrilateral", "triangle"], Word] | None = None
    parameters: dict[str, Number] = {}

    @model_validator(mode="after")
    def _can_be_meshed(self) -> Self:
        given = {"size": self.size != 1, "cells": self.cells, "parameters": self.parameters}
        keys = " and ".join(f"mesh.{key}" for key, value in given.items() if value)
        if keys and self.file.lower().endswith(".msh"):
            raise ValueError(f"a .msh file is already meshed: remove {keys}, or give the .geo file")
        return self


class Elements(Section):
    degree: Annotated[int, Field(ge=2, le=5)] = 2
    grad_div: NonNegative | None = None  # see `Case.in_units`
    interior_penalty: NonNegative = 0.0


class Inflow(Section):
    amplitude: Annotated[NonNegative, Field(le=1)] = 0.0
    omega: Positive | None = None
    thickness: Positive = 0.025
    condition: Annotated[Literal["characteristic", "velocity"], Word] = "velocity"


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


class Force(Section):
    value: Annotated[list[Expression], Field(min_length=2, max_length=2)] | None = None


class Sponge(Section):
    region: Region | None = None
    viscosity: NonNegative | None = None  # see `Case.in_units`
    relaxation: NonNegative | None = None


class Port(Section):
    region: Region | None = None
    components: Annotated[list[Component], Listed, Field(min_length=1)] | None = None


class BaseFlow(Section):
    method: Annotated[
        Literal["harmonic-balance", "time-marching", "steady", "self-sustained", "snapshots"], Word
    ] = "harmonic-balance"
    harmonics: Annotated[Harmonics, Field(ge=1)] = 4
    steps: Steps = 200
    periods: Annotated[int, Field(ge=2)] = 200
    omega_guess: Positive | None = None
    files: str | None = None


class Analysis(Section):
    kinds: Annotated[list[Kind], Listed, Distinct] = ["mean-flow", "mean"]
    omega_ratios: Frequencies = []
    omegas: Frequencies = []
    harmonics: Harmonics = 2
    dimension: Annotated[int, Field(ge=1, le=1000)] = 20
    modes: Annotated[int, Field(ge=1, le=500)] = 1
    norm: Annotated[Literal["volume", "area", "chu"], Word] = "volume"
    wavenumber: Annotated[int, Field(ge=0, le=1000)] = 0
    discount: NonNegative = 0.0
    remove_phase_mode: bool = False
    method: Annotated[Literal["hill", "marching"], Word] = "hill"
    steps: Steps = 200
    svd: Annotated[Literal["krylov", "randomized"], Word] = "krylov"
    seed: Annotated[int, Field(ge=0)] = 0
    basis: Annotated[Literal["mean-flow", "adaptive"], Word] = "mean-flow"
    sideband: Annotated[int, Field(ge=-100, le=100)] = 1
    eigenvalues: Annotated[int, Field(ge=1, le=500)] = 4
    shifts: Frequencies = []
    adjoint: bool = False
    probes: list[Point] = []

    @property
    def resolvent_kinds(self) -> list[str]:
        return [kind for kind in self.kinds if kind not in ("eigenvalues", "floquet")]

    @model_validator(mode="after")
    def _is_consistent(self) -> Self:
        if self.omegas and self.omega_ratios:
            raise ValueError("give `omega_ratios` or `omegas`, not both")
        if self.resolvent_kinds and not (self.omegas or self.omega_ratios):
            raise ValueError("gains need at least one frequency in `omega_ratios` or `omegas`")
        if "projection" in self.kinds and self.modes > self.dimension:
            raise ValueError("`modes` cannot exceed the projection's `dimension`")
        if "cross" in self.kinds and abs(self.sideband) > self.harmonics:
            raise ValueError("`sideband` lies outside the Hill operator; raise `harmonics`")
        if "floquet" in self.kinds and self.harmonics < 1:
            raise ValueError("Floquet exponents need `harmonics` of at least 1")
        if "neumann" in self.kinds and self.remove_phase_mode:
            raise ValueError('"neumann" cannot `remove_phase_mode`; give a `discount` instead')
        if self.method == "marching" and self.remove_phase_mode:
            raise ValueError('`remove_phase_mode` needs method = "hill"; or give a `discount`')
        return self


class Solver(Section):
    method: Annotated[Literal["auto", "gauss-seidel", "jacobi", "direct"], Word] = "auto"
    tolerance: Annotated[Number, Field(ge=1e-13, le=1e-2)] = 1e-6
    ranks_per_frequency: Annotated[int, Field(ge=1)] | None = None
    memory: Positive | None = None


class Sweep(Section):
    key: str
    values: Annotated[list[Any], Listed, Field(min_length=1, max_length=10_000)]


class Case(Section):
    """A checked case, with every default filled in but those that wait for `in_units`."""

    version: Literal[1] = 1
    flow: Flow = Flow()
    mesh: Mesh = Mesh()
    elements: Elements = Elements()
    inflow: Inflow = Inflow()
    boundaries: dict[str, Boundary] = {}
    force: Force = Force()
    sponge: Sponge = Sponge()
    input: Port = Port()
    output: Port = Port()
    base_flow: BaseFlow = BaseFlow()
    analysis: Analysis
    solver: Solver = Solver()
    sweep: Sweep | None = None

    @property
    def mesh_source(self) -> str | Path:
        """A built-in mesh's name, or the path of a file."""
        return Path(self.mesh.file) if Path(self.mesh.file).is_absolute() else self.mesh.file

    @property
    def axisymmetric(self) -> bool:
        return self.flow.geometry == "axisymmetric"

    @property
    def periodic(self) -> bool:
        """Whether the base flow has a period, imposed or its own."""
        driven = self.inflow.omega is not None and self.base_flow.method != "steady"
        return driven or self.base_flow.method == "self-sustained"

    @property
    def has_jet(self) -> bool:
        """Whether an inlet has the paper's profile, whose diameter and speed are 1."""
        return any(boundary.velocity == "jet" for boundary in self.boundaries.values())

    @property
    def perturbations_swirl(self) -> bool:
        """Whether perturbations have u_θ, as helical ones must and axisymmetric ones may."""
        components = (*(self.input.components or ()), *(self.output.components or ()))
        return self.analysis.wavenumber != 0 or "theta" in components

    def in_units(self, length: float, speed: float) -> Self:
        """Fill in the defaults that have a unit, from the flow's own length and speed."""
        elements = _filled(self.elements, grad_div=0.05 * speed * length)
        sponge = self.sponge
        if sponge.region is not None:
            sponge = _filled(sponge, viscosity=0.1 * speed * length, relaxation=5 * speed / length)
        return self.model_copy(update={"elements": elements, "sponge": sponge})

    @model_validator(mode="after")
    def _is_consistent(self) -> Self:
        for broken, message in self._rules():
            if broken:
                raise ValueError(message)
        return self.in_units(1.0, 1.0) if self.has_jet else self

    def _rules(self) -> list[tuple[bool, str]]:
        analysis, method, omega = self.analysis, self.base_flow.method, self.inflow.omega
        unsteady = [kind for kind in analysis.kinds if kind not in STEADY_KINDS]
        components = {*(self.input.components or ()), *(self.output.components or ())}
        types = {boundary.type for boundary in self.boundaries.values()}
        fix = 'set inflow.omega, or base_flow.method = "self-sustained"'
        swirls = "theta" in components and analysis.wavenumber == 0
        ports = [set(port.components or ("x", "theta")) for port in (self.input, self.output)]
        return [
            (
                self.flow.mach >= 1 and self.has_jet,
                f"flow.mach: must be less than 1, for a subsonic jet (got {self.flow.mach:g})",
            ),
            (
                self.inflow.amplitude > 0 and omega is None,
                "inflow.amplitude needs a frequency: set inflow.omega",
            ),
            (
                method == "time-marching" and omega is None,
                f'base_flow.method = "{method}" needs the flow\'s frequency: set inflow.omega',
            ),
            (
                method == "self-sustained" and self.inflow.amplitude > 0,
                'base_flow.method = "self-sustained" takes no drive: set inflow.amplitude = 0',
            ),
            (
                (method == "snapshots") != (self.base_flow.files is not None),
                'base_flow.files and base_flow.method = "snapshots" go together: set both',
            ),
            (
                bool(unsteady) and not self.periodic,
                f"analysis.kinds has {unsteady}, which a steady flow lacks: remove them, or {fix}",
            ),
            (
                bool(analysis.omega_ratios) and omega is None and not self.periodic,
                f"analysis.omega_ratios needs a period: use analysis.omegas, or {fix}",
            ),
            (
                analysis.remove_phase_mode and method != "self-sustained",
                'analysis.remove_phase_mode needs base_flow.method = "self-sustained"',
            ),
            (
                analysis.remove_phase_mode and analysis.wavenumber != 0,
                "analysis.remove_phase_mode: only wavenumber 0 has a phase mode. Remove the key",
            ),
            (
                analysis.wavenumber != 0 and not self.axisymmetric,
                'analysis.wavenumber needs flow.geometry = "axisymmetric"',
            ),
            (
                "axis" in types and not self.axisymmetric,
                'flow.geometry = "planar" has no axis: give that boundary type = "slip"',
            ),
            (
                "theta" in components and not self.axisymmetric,
                'components: "theta" needs flow.geometry = "axisymmetric"',
            ),
            (
                swirls and method == "self-sustained",
                'components: with a self-sustained flow, "theta" needs an analysis.wavenumber '
                "other than 0",
            ),
            (
                swirls and {"theta"} in ports and not all("theta" in port for port in ports),
                'components: at wavenumber 0, "theta" neither drives nor feels the other '
                "components, so every gain would be 0. Put it in both the input and the output",
            ),
            (
                bool(components & {"pressure", "density"}) and analysis.norm != "chu",
                'components: "pressure" and "density" need analysis.norm = "chu"',
            ),
        ]
