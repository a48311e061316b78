"""The public names, which `fem_meanres` offers as its own."""

from fem_meanres import _stack  # noqa: F401 - it must come first

# isort: split
from fem_meanres.analyses.adaptive import project_adaptively
from fem_meanres.analyses.eigenvalues import eigenvalues
from fem_meanres.analyses.floquet import floquet
from fem_meanres.analyses.modes import Modes, alignment
from fem_meanres.analyses.projection import Projection, project
from fem_meanres.analyses.spectrum import Spectrum
from fem_meanres.analyses.svd import randomized_svd, svd
from fem_meanres.baseflow.flow import BaseFlow
from fem_meanres.baseflow.harmonic_balance import harmonic_balance
from fem_meanres.baseflow.limit_cycle import limit_cycle
from fem_meanres.baseflow.statistical import statistical_flow
from fem_meanres.baseflow.steady import steady_state
from fem_meanres.baseflow.stepping import march_to_periodic, trajectory
from fem_meanres.control.loop import Simulation, simulate
from fem_meanres.control.models import Model, fit_model
from fem_meanres.errors import ConvergenceError, InputError
from fem_meanres.linear.export import export_matrices, import_matrices
from fem_meanres.linear.from_matrices import from_matrices
from fem_meanres.linear.linearisation import Linearisation, linearise
from fem_meanres.parallel import collective
from fem_meanres.results.results import Results, load
from fem_meanres.solvers.hill_operator import HillOperator
from fem_meanres.study.compare import compare
from fem_meanres.study.own_model import analyse
from fem_meanres.study.run import run, solve
from fem_meanres.systems.forms import FormSystem
from fem_meanres.systems.ode import OdeSystem
from fem_meanres.systems.stepper import StepperSystem
from fem_meanres.transfers.hill_resolvents import HarmonicResolvent, MeanResolvent, NeumannResolvent
from fem_meanres.transfers.marched import MarchingResolvent, SteppedResolvent
from fem_meanres.transfers.resolvent import MeanFlowResolvent, MeanJacobianResolvent
from fem_meanres.transfers.transfer_function import transfer_function

# Under MPI, an exception on one rank inside these reaches the others. Whole runs see to their own.
steady_state, harmonic_balance = collective(steady_state), collective(harmonic_balance)
march_to_periodic, limit_cycle = collective(march_to_periodic), collective(limit_cycle)
linearise, export_matrices = collective(linearise), collective(export_matrices)
svd, randomized_svd = collective(svd), collective(randomized_svd)
project, project_adaptively = collective(project), collective(project_adaptively)
eigenvalues, floquet = collective(eigenvalues), collective(floquet)
transfer_function, simulate = collective(transfer_function), collective(simulate)
statistical_flow = collective(statistical_flow)

__all__ = [
    "BaseFlow",
    "ConvergenceError",
    "FormSystem",
    "HarmonicResolvent",
    "HillOperator",
    "InputError",
    "Linearisation",
    "MarchingResolvent",
    "MeanFlowResolvent",
    "MeanJacobianResolvent",
    "MeanResolvent",
    "Model",
    "Modes",
    "NeumannResolvent",
    "OdeSystem",
    "Projection",
    "Results",
    "Simulation",
    "Spectrum",
    "SteppedResolvent",
    "StepperSystem",
    "alignment",
    "analyse",
    "compare",
    "eigenvalues",
    "export_matrices",
    "fit_model",
    "floquet",
    "from_matrices",
    "harmonic_balance",
    "import_matrices",
    "limit_cycle",
    "linearise",
    "load",
    "march_to_periodic",
    "project",
    "project_adaptively",
    "randomized_svd",
    "run",
    "simulate",
    "solve",
    "statistical_flow",
    "steady_state",
    "svd",
    "trajectory",
    "transfer_function",
]
