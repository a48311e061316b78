"""Turn states and modes into the arrays that result files hold."""

from collections.abc import Sequence
from dataclasses import asdict
from typing import Any

import numpy as np
from numpy.typing import NDArray

from fem_meanres.algebra.matrices import multiply, to_petsc
from fem_meanres.algebra.space import inner
from fem_meanres.baseflow.flow import BaseFlow
from fem_meanres.baseflow.flow_statistics import Statistics
from fem_meanres.equations.flow_system import FlowSystem
from fem_meanres.linear.linearisation import Linearisation
from fem_meanres.results.records import Record
from fem_meanres.systems.fields import NodalFields
from fem_meanres.systems.forms import FormSystem
from fem_meanres.systems.system import System

_SHOWN_HARMONICS = 3  # on the base flow's grid; the higher ones only serve animations


class Viewer:
    """The fields of perturbations about one mean state."""

    def __init__(
        self, system: FormSystem, mean: NDArray, probes: Sequence[Sequence[float]]
    ) -> None:
        self._system, self._mean, self._fields = system, mean, NodalFields(system)
        self._sampler = self._fields.sampler(probes) if len(probes) else None

    def modes(self, linearisation: Linearisation, blocks: dict[str, NDArray]) -> dict[str, NDArray]:
        """Return `field/ROLE/NAME`, indexed by mode and node, for blocks of vectors by role."""
        arrays = {}
        for role, block in blocks.items():
            names = list(self._system.fields)
            if role == "forcing":
                names, forcings = self._system.forcing_fields, block
                block = np.zeros((linearisation.states.local_size, block.shape[1]), complex)
                block[linearisation.driven] = forcings
            fields = [self._fields.of_perturbation(self._mean, vector) for vector in block.T]
            for name in names:
                arrays[f"field/{role}/{name}"] = np.array([f[name] for f in fields], np.complex64)
        return arrays

    def probe(self, perturbation: NDArray) -> NDArray:
        """Return the first component of the first field at each probe."""
        first = next(iter(self._fields.of_perturbation(self._mean, perturbation).values()))
        return self._sampler @ first.reshape(len(first), -1)[:, 0]


def describe_flow(system: System, flow: BaseFlow, probes: Sequence[Sequence[float]]) -> Record:
    """Return a base flow with its energies and, if it has a mesh, its fields."""
    comm, harmonics = system.space.comm, flow.coefficients.T
    ports = system.ports(flow.mean)
    seen = multiply(to_petsc(comm, ports.output, system.space.local_size), harmonics)
    weighted = multiply(to_petsc(comm, ports.output_weight), seen)
    facts: dict[str, Any] = {
        "omega": flow.omega,
        "harmonics": flow.harmonics,
        "self_sustained": flow.self_sustained,
        "residual": flow.residual,
        "iterations": flow.iterations,
        "energies": inner(comm, seen, weighted).diagonal().real.tolist(),
    }
    arrays = {"coefficients": system.space.gather(harmonics).T}
    if flow.statistics is not None:
        facts["statistics"] = flow.statistics.parts()[0]
        arrays |= _spectra(system, flow.statistics)
    if not isinstance(system, FormSystem):
        return Record(facts, arrays)

    if isinstance(system, FlowSystem):
        facts["scales"] = asdict(system.setting.scales)
    nodal = NodalFields(system)
    arrays |= {f"grid/{name}": values for name, values in nodal.grid().items()}
    count = 3 * flow.harmonics + 1
    times = 2 * np.pi / (flow.omega or 1) * np.arange(count) / count
    orders = np.arange(flow.harmonics + 1)
    series: dict[str, NDArray] = {}
    for t in times:
        phases = np.exp(-1j * orders * (flow.omega or 0) * t) / count
        for name, values in nodal.of_state(flow.at(t), t).items():
            series[name] = series.get(name, 0) + np.multiply.outer(phases, values)
            if flow.harmonics and t == 0:
                arrays[f"field/snapshot_{name}"] = values.astype(np.float32)
    for name, coefficients in series.items():
        arrays[f"field/mean_{name}"] = coefficients[0].real
        for n in orders[1:]:
            group = "field" if n <= _SHOWN_HARMONICS else "higher"
            arrays[f"{group}/harmonic{n}_{name}"] = coefficients[n].astype(np.complex64)
    if len(probes):
        facts["probes"] = [
            {"point": list(point)}
            | {name: (row @ c[0].real).tolist() for name, c in series.items()}
            for point, row in zip(probes, nodal.sampler(probes), strict=True)
        ]
    if flow.statistics is not None:
        arrays |= _fluctuations(system, nodal, flow.statistics)
    if flow.statistics is not None and "spectra" in arrays:
        names = arrays["spectrum_quantities"].tolist()
        variances = flow.statistics.signal_variances.reshape(-1, len(names)).tolist()
        for probe, values in zip(facts.get("probes", ()), variances, strict=False):
            probe |= {f"variance_{name}": v for name, v in zip(names, values, strict=True)}
    return Record(facts, arrays)


def _spectra(system: System, statistics: Statistics) -> dict[str, NDArray]:
    """Return the variance and any spectra, by frequency, probe or variable, and quantity."""
    arrays, names = {"variance": statistics.variance}, ["state"]
    if isinstance(system, FlowSystem):
        names = list(system.setting.components.quantities)
    if statistics.spectra.size:
        arrays["spectra"] = statistics.spectra.reshape(len(statistics.spectra), -1, len(names))
        arrays["spectrum_omegas"] = statistics.spectrum_omegas
        arrays["spectrum_quantities"] = np.array(names)
    return arrays


def _fluctuations(system: System, nodal: NodalFields, statistics: Statistics) -> dict[str, NDArray]:
    """Return the last state's fields, and the variance of those that are unknowns."""
    last, take = statistics.states[0], system.space.take
    fields = nodal.of_state(take(last), statistics.duration)
    arrays = {
        f"field/snapshot_{name}": values.astype(np.float32) for name, values in fields.items()
    }
    if isinstance(system, FlowSystem):
        variances = nodal.of_perturbation(take(last), take(statistics.variance))
        for name in ("momentum", *system.setting.components.scalars):
            arrays[f"field/variance_{name}"] = variances[name].real
    return arrays
