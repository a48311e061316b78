"""Estimate a case's memory before it is assembled, and lay its ranks out to suit."""

from dataclasses import dataclass

import numpy as np
from mpi4py import MPI

from fem_meanres.algebra.memory import GB, available, lu_bytes
from fem_meanres.equations.setting import Setting
from fem_meanres.errors import InputError
from fem_meanres.estimates.indicators import ADJOINT_HARMONICS
from fem_meanres.registry import SOLVERS
from fem_meanres.solvers.policy import FRUGAL
from fem_meanres.solvers.solver import Shape

_PER_RANK = 0.3 * GB  # the libraries
_LEAST_VECTORS = 40  # of GMRES, which takes more if there is room
_OUTER_BLOCKS = 2  # one each side of the window is factorised, to estimate its error

# The Jacobian's entries, over those of the cells' own matrices added up.
_OVERLAPPING = 0.75  # neighbours share the entries of their common nodes
_PENALISED = 2.6  # the interior penalty couples each cell to those across its edges

# Bytes for each entry of the Jacobian. A complex entry takes 20 with its index, and a real one 8.
_NEWTON_MATRICES = 80  # room for four complex matrices, such as J, M and their sum
_TIME_SAMPLE = 8  # J at one instant: real, on a pattern that all the instants share
_LINEARISATION = 140  # room for seven: the mean flow's J, M, the ports and working copies
_HILL_BLOCK = 36  # one Ĵₙ, and the two samples in time that it takes to find it
_ENRICHED_MATRICES = 70  # J, M and the ports, all real, and the copies on the way to an LU
_COEFFICIENT = 20  # one more Ĵₙ, for the sidebands outside the window

# Bytes for each unknown. A complex number takes 16.
_KRYLOV_STEP = 32  # a basis vector and its preconditioned twin
_COLUMN = 100  # a forcing, its response, and room for four working copies
_TONE = 1500  # its sums in 17 batches, their copy for a checkpoint, and up to four members
_STATISTICS = 3200  # the sums of 32 blocks of time, and two working copies


@dataclass(frozen=True)
class Size:
    unknowns: int
    nonzeros: float


def size_of(setting: Setting, swirling: bool = False, enriched: bool = False) -> Size:
    """Count the unknowns of one harmonic, and estimate the entries of the Jacobian."""
    mesh, degree = setting.mesh, setting.case.elements.degree + enriched
    corners = 3 if mesh.cell_type == "triangle" else 4
    counts = len(np.unique(mesh.cells[:, :corners])), len(mesh.edges), len(mesh.cells)
    unknowns = per_cell = 0
    components = setting.components.helical(0) if swirling else setting.components
    for k in [degree] * len(components.velocities) + [degree - 1] * len(components.scalars):
        inside = (k - 1) * (k - 2) // 2 if corners == 3 else (k - 1) ** 2
        unknowns += int(np.dot(counts, [1, k - 1, inside]))
        per_cell += corners * k + inside
    neighbours = _PENALISED if setting.case.elements.interior_penalty else _OVERLAPPING
    return Size(unknowns, neighbours * len(mesh.cells) * per_cell**2)


def _factors(size: Size, single: bool) -> float:
    return lu_bytes(size.unknowns, size.nonzeros, single)


def base_flow_memory(setting: Setting) -> float:
    size, case = size_of(setting), setting.case
    steady = _factors(size, single=False) + _NEWTON_MATRICES * size.nonzeros
    if case.statistical:
        return steady + _STATISTICS * size.unknowns
    if not (case.periodic and case.base_flow.method in ("harmonic-balance", "self-sustained")):
        return steady
    harmonics = case.base_flow.harmonics
    instants = 4 * harmonics + 1  # enough for cubic terms not to alias
    preconditioner = harmonics * _factors(size, single=True)
    samples = instants * _TIME_SAMPLE * size.nonzeros
    return steady + preconditioner + samples + _krylov_space(size, harmonics + 1)


def analysis_memory(setting: Setting) -> float:
    """The bytes that one group of ranks needs."""
    analysis, method = setting.case.analysis, setting.case.solver.method
    size = size_of(setting, setting.case.perturbations_swirl)
    # A window that is chosen starts about this wide, and grows only as far as memory allows.
    blocks = 2 * analysis.fixed_harmonics + 1
    columns = max([analysis.modes, *(kind.columns(analysis) for kind in analysis.entries)])
    total = _factors(size, single=False) + _LINEARISATION * size.nonzeros
    total += columns * _COLUMN * size.unknowns
    if analysis.varies_flow:
        total += _adjoint_memory(setting, setting.case.base_flow.harmonics)
    if setting.case.statistical and any(kind.can_average for kind in analysis.entries):
        shapes = analysis.dimension * bool(analysis.gain_kinds) + len(setting.case.actuators)
        total += len(analysis.listed) * shapes * _TONE * size.unknowns
    if not (setting.case.periodic and analysis.takes_period):
        return total
    is_complex = setting.case.flow.swirl and analysis.wavenumber != 0  # Ĵ₋ₙ is then held too
    total += blocks * (_HILL_BLOCK + _COEFFICIENT * is_complex) * size.nonzeros
    if analysis.needs_whole_jacobian:
        orders = 2 * setting.case.base_flow.harmonics + 1
        total += max(0, orders - blocks) * _COEFFICIENT * size.nonzeros
        total += _OUTER_BLOCKS * _factors(size, single=True) * analysis.needs_hill()
    if analysis.needs_hill():
        solver = SOLVERS[FRUGAL if method == "auto" else method]
        total += solver.memory(Shape(size.unknowns, size.nonzeros, blocks), single=True)
        total += _krylov_space(size, blocks)
    return total


def mesh_estimate_memory(setting: Setting) -> float:
    """The bytes that one group needs besides, to estimate the mesh's error."""
    if not (setting.case.analysis.errors and setting.case.analysis.barred_kinds):
        return 0
    size = size_of(setting, setting.case.perturbations_swirl, enriched=True)
    richer = _factors(size, single=True) + _ENRICHED_MATRICES * size.nonzeros
    return richer + (_adjoint_memory(setting, ADJOINT_HARMONICS) if setting.case.mesh.adapt else 0)


def _adjoint_memory(setting: Setting, most_harmonics: int) -> float:
    """A sensitivity, or finding where to refine, takes the adjoint of the base flow's equations."""
    size, case = size_of(setting), setting.case
    harmonics = min(case.base_flow.harmonics, most_harmonics) if case.periodic else 0
    blocks = 2 * harmonics + 1
    matrices = (_LINEARISATION + blocks * _HILL_BLOCK) * size.nonzeros
    return matrices + (harmonics + 1) * _factors(size, single=True) + _krylov_space(size, blocks)


def holds_mesh_estimate(comm: MPI.Comm, setting: Setting, group: int) -> bool:
    """Return whether a group of so many ranks has room for that, beside its analyses.

    Before those, it takes a Newton step on the base flow.
    """
    beside = max(analysis_memory(setting), base_flow_memory(setting))
    needed = beside + mesh_estimate_memory(setting)
    return needed / group + _PER_RANK <= _budget(comm, setting)


def _budget(comm: MPI.Comm, setting: Setting) -> float:
    memory = setting.case.solver.memory
    return available(comm) if memory is None else memory * GB


def _krylov_space(size: Size, blocks: int) -> float:
    return _LEAST_VECTORS * _KRYLOV_STEP * blocks * size.unknowns


def ranks_per_frequency(comm: MPI.Comm, setting: Setting, tasks: int) -> int:
    """Return the fewest ranks that hold one frequency and leave none idle, or refuse the case."""
    case, budget = setting.case, _budget(comm, setting)
    asked = case.solver.ranks_per_frequency
    if asked is not None and comm.size % asked:
        raise InputError(
            f"solver.ranks_per_frequency: {asked} does not divide this run's {comm.size} ranks."
        )
    choices = [asked] if asked else [n for n in range(1, comm.size + 1) if comm.size % n == 0]
    base, analysis = base_flow_memory(setting), analysis_memory(setting)
    needed = max(base / comm.size, analysis / choices[-1]) + _PER_RANK
    if needed > budget:
        stage = "base_flow" if base / comm.size > analysis / choices[-1] else "analysis"
        raise InputError(
            f"This case needs about {needed * comm.size / GB:.1f} GB of memory for its "
            f"{size_of(setting).unknowns:,} unknowns, and {budget * comm.size / GB:.1f} GB is "
            f"available. Raise mesh.size, lower {stage}.harmonics or elements.degree, or run on "
            "more machines. solver.memory overrides the gigabytes taken to be free for each rank."
        )
    fitting = [n for n in choices if analysis / n + _PER_RANK <= budget]
    fitting = [n for n in fitting if holds_mesh_estimate(comm, setting, n)] or fitting
    return next((n for n in fitting if comm.size // n <= tasks), fitting[-1])
