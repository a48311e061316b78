"""The keys of a case: their types, ranges and defaults. docs/case-files.md explains each."""

from pathlib import Path
from typing import Annotated, Any, Literal, Self

from pydantic import AfterValidator, BeforeValidator, Field, SerializeAsAny, model_validator

from fem_meanres.casefile.analysis_keys import Analysis, Offer, analysis_model
from fem_meanres.casefile.boundary_keys import Boundary, boundary_rules
from fem_meanres.casefile.device_keys import SWIRL_FIELDS, Actuator, Boundaries, Sensor
from fem_meanres.casefile.values import (
    AXIS_ALIASES,
    FEWEST_STEPS,
    Component,
    Harmonics,
    Listed,
    NonNegative,
    Number,
    Positive,
    Region,
    Section,
    Steps,
    Vector,
    Word,
    as_formula_or_name,
    is_formula,
    swirl_rule,
)
from fem_meanres.registry import SOLVERS

CASE_VERSION = 1
_Method = Literal[
    "harmonic-balance", "time-marching", "steady", "self-sustained", "snapshots", "statistical"
]


def _filled[T: Section](section: T, **defaults: float) -> T:
    missing = {key: value for key, value in defaults.items() if getattr(section, key) is None}
    return section.model_copy(update=missing)


class Flow(Section):
    geometry: Annotated[Literal["axisymmetric", "planar"], Word] = "axisymmetric"
    swirl: bool = False
    reynolds: Positive = 1000.0
    mach: NonNegative = 0.1
    prandtl: Positive = 1.0
    gamma: Annotated[Number, Field(gt=1)] = 1.4
    temperature_ratio: Positive = 1.0
    viscosity: Annotated[Literal["constant", "sutherland", "power"], Word] = "constant"
    sutherland_temperature: NonNegative = 0.383  # air's 110.4 K, over 288.15 K
    viscosity_exponent: Number = 0.7
    eddy_viscosity: Annotated[str, BeforeValidator(as_formula_or_name)] | None = None

    @property
    def has_eddy_field(self) -> bool:
        return self.eddy_viscosity is not None and not is_formula(self.eddy_viscosity)


class Mesh(Section):
    file: str = "jet"
    size: Positive = 1.0
    cells: Annotated[Literal["quadrilateral", "triangle"], Word] | None = None
    parameters: dict[str, Number] = {}
    adapt: bool = False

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


class Force(Section):
    value: Vector | None = None


class Sponge(Section):
    region: Region | None = None
    viscosity: NonNegative | None = None  # see `Case.in_units`
    relaxation: NonNegative | None = None


class Port(Section):
    region: Region | None = None
    components: Annotated[list[Component], Listed, Field(min_length=1)] | None = None

    @property
    def chosen(self) -> set[str] | None:
        """The components by their own names, of which a spanwise velocity's is "theta" too."""
        return {AXIS_ALIASES.get(name, name) for name in self.components or ()} or None


class Input(Port):
    boundary: Boundaries | None = None


class BaseFlow(Section):
    method: Annotated[_Method, Word] = "harmonic-balance"
    harmonics: Annotated[Harmonics, Field(ge=1)] = 4
    steps: Steps = 200
    periods: Annotated[int, Field(ge=2)] = 200
    omega_guess: Positive | None = None
    files: str | None = None
    time_step: Positive | None = None
    budget: Positive | None = None
    seed: Annotated[int, Field(ge=0, le=2**53)] = 0


def _known_solver(name: str) -> str:
    if name not in (known := ["auto", *SOLVERS.names()]):
        raise ValueError(f"must be one of {', '.join(map(repr, known))}")
    return name


class Solver(Section):
    method: Annotated[str, AfterValidator(_known_solver), Word] = "auto"
    tolerance: Annotated[Number, Field(ge=1e-13, le=1e-2)] | None = None
    ranks_per_frequency: Annotated[int, Field(ge=1)] | None = None
    memory: Positive | None = None
    petsc_options: dict[str, str | bool | int | float] = {}

    @property
    def fixed_tolerance(self) -> float:
        """That of the work which has no bound on its gain to stop at."""
        return self.tolerance or 1e-6


class Sweep(Section):
    key: str
    values: Annotated[list[Any], Listed, Field(min_length=1, max_length=10_000)]


def _with_kinds_keys(table: Any) -> Analysis:
    return analysis_model().model_validate(table)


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
    input: Input = Input()
    output: Port = Port()
    actuators: dict[str, Actuator] = {}
    sensors: dict[str, Sensor] = {}
    base_flow: BaseFlow = BaseFlow()
    analysis: Annotated[SerializeAsAny[Analysis], BeforeValidator(_with_kinds_keys)]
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
        method = self.base_flow.method
        driven = self.inflow.omega is not None and method not in ("steady", "statistical")
        return driven or method == "self-sustained"

    @property
    def statistical(self) -> bool:
        return self.base_flow.method == "statistical"

    @property
    def has_jet(self) -> bool:
        """Whether an inlet has the paper's profile, whose diameter and speed are 1."""
        return any(boundary.velocity == "jet" for boundary in self.boundaries.values())

    @property
    def perturbations_swirl(self) -> bool:
        """Whether they need unknowns of their own: for a wave, or for a velocity that it lacks."""
        is_asked = any("theta" in (port.chosen or ()) for port in (self.input, self.output))
        return bool(self.analysis.wave) or (is_asked and not self.flow.swirl)

    @property
    def devices_out_of_plane(self) -> list[str]:
        """The keys of the actuators and sensors that need a third velocity."""
        shapes = {name: keys.velocity or keys.force or () for name, keys in self.actuators.items()}
        quantities = (*SWIRL_FIELDS, "moment") if self.axisymmetric else SWIRL_FIELDS
        return [
            *(f"actuators.{name}" for name, shape in shapes.items() if len(shape) == 3),
            *(f"sensors.{n}" for n, keys in self.sensors.items() if keys.quantity in quantities),
        ]

    @property
    def offer(self) -> Offer:
        has_phase = self.base_flow.method == "self-sustained" and self.analysis.keeps_symmetry
        return Offer(
            self.periodic,
            has_phase,
            drive=self.inflow.omega is not None,
            equations=self.base_flow.method not in ("snapshots", "statistical"),
            time_step=self.base_flow.time_step if self.statistical else None,
            self_sustained=self.base_flow.method == "self-sustained",
            devices=bool(self.actuators and self.sensors),
            swirl=self.perturbations_swirl,
        )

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

    def _device_rules(self) -> list[tuple[bool, str]]:
        on_boundary, swirl = self.input.boundary is not None, self.flow.swirl
        lacking = "" if swirl else next(iter(self.devices_out_of_plane), "")
        return [
            (
                bool(lacking) and not self.perturbations_swirl,
                f"{lacking} needs a third velocity. Set flow.swirl = true; or for perturbations "
                'that have one, a wavenumber other than 0, or "theta" or "spanwise" among the '
                "components",
            ),
            (
                bool(lacking) and self.analysis.varies_flow,
                f'{lacking} needs a third velocity, which the base flow lacks. "sensitivity" and '
                '"phase" let the actuators change that flow, so run them without it',
            ),
            *(
                (
                    self.axisymmetric and sensor.quantity == "force_y",
                    f'sensors.{name}: "force_y" is zero in an axisymmetric flow, and the side '
                    'force of a helical wave cannot be read. Ask for "force_z", or set '
                    'flow.geometry = "planar"',
                )
                for name, sensor in self.sensors.items()
            ),
            (
                on_boundary and self.input.region is not None,
                "input: give a `region` or a `boundary`, not both",
            ),
            (
                on_boundary and bool({"pressure", "density"} & set(self.input.components or ())),
                "input.components: on a boundary, only the velocities can be forced",
            ),
            (
                on_boundary and self.mesh.adapt,
                "mesh.adapt cannot refine for a forcing on input.boundary. Lower mesh.size instead",
            ),
        ]

    def _statistical_rules(self) -> list[tuple[bool, str]]:
        dt, budget = self.base_flow.time_step, self.base_flow.budget
        rules = [
            (
                dt is None,
                'base_flow.method = "statistical" needs base_flow.time_step. Try a hundredth of '
                "the flow's main period; a step that is too long is answered with a shorter one",
            ),
            (
                bool(dt and budget and budget < FEWEST_STEPS * dt),
                f"base_flow.budget is a time, and must hold at least {FEWEST_STEPS} time steps",
            ),
            (
                self.mesh.adapt,
                'mesh.adapt cannot refine a "statistical" flow. Lower mesh.size instead',
            ),
        ]
        return rules if self.statistical else []

    def _rules(self) -> list[tuple[bool, str]]:
        analysis, method, omega = self.analysis, self.base_flow.method, self.inflow.omega
        components = {*(self.input.components or ()), *(self.output.components or ())}
        swirls = self.perturbations_swirl and not analysis.wave
        ports = [port.chosen or {"x", "theta"} for port in (self.input, self.output)]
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
                self.flow.has_eddy_field and method != "snapshots",
                f'flow.eddy_viscosity: "{self.flow.eddy_viscosity}" is no formula in x and y, and '
                'the name of a field needs base_flow.method = "snapshots"',
            ),
            *self._statistical_rules(),
            *analysis.rules_for(self.offer),
            (
                self.mesh.adapt and not analysis.gain_kinds,
                "mesh.adapt refines for gains, and analysis.kinds has none: add one, such as "
                '"mean-flow", or set mesh.adapt = false',
            ),
            (
                self.mesh.adapt and not analysis.errors,
                "mesh.adapt is steered by the error estimates: set analysis.errors = true, or "
                "mesh.adapt = false",
            ),
            (
                analysis.wavenumber != 0 and not self.axisymmetric,
                'analysis.wavenumber needs flow.geometry = "axisymmetric". A planar flow has '
                "analysis.spanwise",
            ),
            (
                bool(analysis.spanwise or "spanwise" in components) and self.axisymmetric,
                'analysis.spanwise and the component "spanwise" need flow.geometry = "planar". An '
                'axisymmetric flow has analysis.wavenumber and "theta"',
            ),
            (
                analysis.wavenumber < 0 and not self.flow.swirl,
                "analysis.wavenumber: must be greater than or equal to 0, since without flow.swirl "
                "−m is the mirror image of m",
            ),
            (
                self.flow.swirl and not self.axisymmetric,
                'flow.swirl needs flow.geometry = "axisymmetric"',
            ),
            swirl_rule("force.value", self.force.value, self.flow.swirl),
            *boundary_rules(self),
            *self._device_rules(),
            (
                "theta" in components and not self.axisymmetric,
                'components: "theta" needs flow.geometry = "axisymmetric"',
            ),
            (
                swirls and method == "self-sustained",
                'components: with a self-sustained flow, "theta" needs an analysis.wavenumber '
                'other than 0, and "spanwise" an analysis.spanwise',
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
