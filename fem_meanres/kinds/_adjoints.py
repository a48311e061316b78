"""What the kinds share that take the adjoint of the base flow's own equations."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from fem_meanres.control.sensitivity import Sensitivities
    from fem_meanres.study.context import Context

NEEDS_EQUATIONS = (
    'analysis.kinds: "{}" needs a base flow that was solved for, with its equations. Snapshots '
    "and matrices do not tell how a flow would change, and nor do its statistics"
)


def hill_options(context: Context) -> dict[str, Any]:
    solver = context.solver
    return {"solver": solver.method, "tolerance": solver.fixed_tolerance, "memory": solver.memory}


def sensitivities_of(context: Context) -> Sensitivities:
    """Return those of the flow, which serve every frequency."""
    from fem_meanres.control.flow_adjoint import FlowAdjoint
    from fem_meanres.control.sensitivity import Sensitivities

    assert context.about is not None
    perturbations, flow = context.about
    system = perturbations.flow or perturbations

    def build() -> Sensitivities:
        return Sensitivities(FlowAdjoint(system, flow, **hill_options(context)), perturbations)

    return context.lin.remembered("sensitivities", None, build)
