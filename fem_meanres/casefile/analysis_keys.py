"""The keys of [analysis]."""

from typing import Annotated, Literal, Self

from pydantic import Field, model_validator

from fem_meanres.casefile.values import (
    Distinct,
    Frequencies,
    Harmonics,
    Listed,
    NonNegative,
    Point,
    Section,
    Steps,
    Word,
)

ResolventKind = Literal[
    "mean-flow", "mean", "projection", "harmonic", "cross", "mean-jacobian", "neumann"
]
Kind = Annotated[Literal[ResolventKind, "eigenvalues", "floquet"], Word]
STEADY_KINDS = ("mean-flow", "mean-jacobian", "eigenvalues")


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
