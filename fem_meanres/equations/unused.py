"""Name what a case gives and its run does not use."""

from fem_meanres.casefile.schema import Case
from fem_meanres.registry import BOUNDARY_TYPES

_SHIFTED = {"eigenvalues", "sensitivity"}  # the kinds that take shifts, however "floquet" is found


def unused_keys(case: Case, compressible: bool) -> list[str]:
    """Return a warning for each key that differs from its default and changes nothing."""
    analysis, method = case.analysis, case.base_flow.method
    read = {key for keys in case.boundaries.values() for key in BOUNDARY_TYPES[keys.type].reads}
    has_sponge, marches = case.sponge.region is not None, method == "time-marching"
    law, statistical = case.flow.viscosity, 'base_flow.method = "statistical"'
    averages = case.statistical and any(kind.can_average for kind in analysis.entries)
    needs = {
        "flow.prandtl": (compressible, "flow.mach > 0, or something heated"),
        "flow.viscosity": (compressible, "flow.mach > 0, or something heated"),
        "flow.sutherland_temperature": (law == "sutherland", 'flow.viscosity = "sutherland"'),
        "flow.viscosity_exponent": (law == "power", 'flow.viscosity = "power"'),
        "flow.gamma": (case.flow.mach > 0, "flow.mach > 0"),
        "flow.temperature_ratio": (
            case.has_jet,
            'a "far-field" boundary, or velocity = "jet"',
        ),
        "inflow.amplitude": (
            False,  # unless a boundary reads it
            "an inlet. To drive a wall or a force, write cos(omega*t) into its formula",
        ),
        "inflow.omega": (  # the built-in jet brings one of its own
            method != "self-sustained" or case.mesh.file == "jet",
            "a driven flow. A self-sustained one takes base_flow.omega_guess",
        ),
        "inflow.thickness": (case.has_jet, 'an inlet with velocity = "jet"'),
        "sponge.viscosity": (has_sponge, "sponge.region"),
        "sponge.relaxation": (has_sponge, "sponge.region"),
        "base_flow.steps": (marches, 'base_flow.method = "time-marching"'),
        "base_flow.periods": (marches, 'base_flow.method = "time-marching"'),
        "base_flow.harmonics": (not case.statistical, "a flow with a period"),
        "base_flow.time_step": (case.statistical, statistical),
        "base_flow.budget": (case.statistical, statistical),
        "base_flow.omega_guess": (
            method == "self-sustained",
            'base_flow.method = "self-sustained"',
        ),
    }
    if analysis.kinds:  # or else the whole section is idle, as the user asked
        needs |= {
            "analysis.steps": (analysis.marches, 'analysis.method = "marching"'),
            "analysis.shifts": (
                analysis.floquet_method == "hill" or bool(_SHIFTED & set(analysis.kinds)),
                'analysis.floquet_method = "hill"',
            ),
            "analysis.seed": (
                analysis.svd == "randomized" or averages,
                'analysis.svd = "randomized"',
            ),
        }
        for key in ("budget", "window", "amplitude"):
            needs[f"analysis.{key}"] = averages, f"{statistical}, and a mean response"
        for key in ("harmonics", "method", "basis") if averages else ():
            needs[f"analysis.{key}"] = False, "a flow with a period"
        for key, users in analysis.idle_keys().items():
            needs[f"analysis.{key}"] = False, "the kind " + " or ".join(f'"{k}"' for k in users)
    return _idle_devices(case) + [
        f"{key} is ignored: it needs {need}."
        for key, (is_used, need) in needs.items()
        if not is_used and key not in read and _is_given(case, key)
    ]


def _idle_devices(case: Case) -> list[str]:
    kinds, is_given = case.analysis.entries, bool(case.actuators or case.sensors)
    if not (is_given and kinds) or any(kind.uses_devices for kind in kinds):
        return []
    return ['These analyses ignore [actuators] and [sensors], which need the kind "transfer".']


def torsional_modes(case: Case) -> list[str]:
    """Return a warning if a spectrum at wavenumber 0 lacks the modes of u_θ."""
    has_spectrum = any(kind.is_spectrum for kind in case.analysis.entries)
    if not (has_spectrum and case.axisymmetric) or case.perturbations_swirl or case.flow.swirl:
        return []
    fix = 'To include them, set output.components = ["z", "r", "theta"].'
    if case.base_flow.method == "self-sustained":
        fix = "They cannot be included for a self-sustained flow."
    return [
        "The spectrum at wavenumber 0 leaves out the torsional modes, which have only swirl "
        f"(u_theta). They never grow, but one of them may be the least damped. {fix}"
    ]


def _is_given(case: Case, key: str) -> bool:
    section, name = key.split(".")
    values = getattr(case, section)
    default = type(values).model_fields[name].get_default(call_default_factory=True)
    return getattr(values, name) != default
