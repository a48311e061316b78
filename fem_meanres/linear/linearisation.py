"""The linear time-periodic system about a base flow: all that operators and analyses see."""

from collections.abc import Callable, Hashable, Mapping
from dataclasses import dataclass, field
from functools import reduce
from typing import Any

import numpy as np
from mpi4py import MPI
from numpy.typing import NDArray
from petsc4py import PETSc

from fem_meanres.algebra.halo import Operator, multiplier
from fem_meanres.algebra.matrices import (
    Rows,
    on_one_pattern,
    rows_of,
    to_petsc,
    with_values,
)
from fem_meanres.algebra.scaling import equilibrated
from fem_meanres.algebra.space import Space, joined
from fem_meanres.baseflow.fit import check_fit
from fem_meanres.baseflow.flow import BaseFlow
from fem_meanres.errors import InputError
from fem_meanres.linear.linear_devices import LinearDevices, linear_devices
from fem_meanres.systems.system import DRIVE_SAMPLES, System

NAMED_MATRICES = ("mass", "mean_flow_jacobian", "input", "output", "input_weight", "output_weight")
_FEWEST_ORDERS, _MOST_ORDERS = 4, 128  # of the Ĵₙ among which the last that counts is sought
_ROUND_OFF = 1e-14  # of a balanced row
_NOISE = 1e-8  # of the largest harmonic: what finite differences leave in the others

type _Orders = list[dict[int, Rows]]
"""For each n from 0 up: Ĵₙ by its order, and also Ĵ₋ₙ if the Jacobian is complex."""


@dataclass(frozen=True, eq=False, kw_only=True)
class Linearisation:
    """M dq/dt = J(t) q + B f and y = C q, where J(t) = Σ Ĵₙ exp(i n ω₀ t).

    Forcings are measured by fᴴ M_f f and responses by yᴴ M_y y.
    """

    omega: float | None
    """ω₀, or None about a steady flow."""
    mass: PETSc.Mat
    jacobians: Mapping[int, PETSc.Mat]
    """Ĵₙ. If the system is `real`, only n ≥ 0 is held: Ĵ₋ₙ is the conjugate of Ĵₙ."""
    mean_flow_jacobian: PETSc.Mat
    """The Jacobian of the mean flow, which Ĵ₀, the mean Jacobian, need not equal."""
    input: PETSc.Mat
    output: PETSc.Mat
    input_weight: PETSc.Mat
    output_weight: PETSc.Mat
    states: Space
    inputs: Space
    outputs: Space
    real: bool = True
    order: int | None = None
    """The highest n for which Ĵₙ is known, or None if those that are not held are zero."""
    driven: NDArray[np.bool_] | None = None
    """Which of the state's entries a forcing has, if it is part of a state."""
    phase_mode: NDArray[np.complex128] | None = None
    """The Fourier coefficients of dQ/dt for n ≥ 0, if the flow is self-sustained."""
    devices: LinearDevices | None = None
    """The system's actuators and sensors, if it has any."""
    _memory: dict[str, tuple[Hashable, Any]] = field(default_factory=dict, init=False, repr=False)
    _sources: list[tuple[str, PETSc.Mat, int]] = field(default_factory=list, init=False, repr=False)
    """The matrices from which `_memory` was built, each with its name and its count of changes."""

    def __repr__(self) -> str:
        motion = (
            f"ω₀ = {self.omega:.5g}, Ĵₙ up to n = {max(map(abs, self.jacobians))}"
            if self.omega
            else "steady"
        )
        ports = f"{self.inputs.size:,} inputs, {self.outputs.size:,} outputs"
        return f"<Linearisation: {motion}, {self.states.size:,} states, {ports}>"

    @property
    def comm(self) -> MPI.Comm:
        return self.states.comm

    def coefficient(self, n: int) -> Rows | None:
        """Return this rank's rows of Ĵₙ, or None if it is zero."""
        if n < 0 and self.real:
            positive = self.coefficient(-n)
            return None if positive is None else with_values(positive, positive.data.conj())
        return rows_of(self.jacobians[n]) if n in self.jacobians else None

    def times(self, name: str, x: NDArray, adjoint: bool = False) -> NDArray[np.complex128]:
        """Multiply a vector or a block by one of the `NAMED_MATRICES`, or by its adjoint."""

        def build() -> Operator:
            matrix = getattr(self, name)
            return multiplier(self.comm, rows_of(matrix), matrix.getLocalSize()[1])

        block = np.asarray(x[:, None] if x.ndim == 1 else x, complex)
        product = self.remembered(f"times {name}", None, build)(block, adjoint)
        return product[:, 0] if x.ndim == 1 else product

    def require(self, harmonics: int | range) -> float:
        """Check that a Hill operator with this many harmonics can be built, and return ω₀.

        A window, given as a range, may reach beyond `order`: the higher Ĵₙ count as zero.
        """
        if isinstance(harmonics, range):
            if not harmonics or harmonics.step != 1:
                raise InputError(
                    f"A window's sidebands must follow each other, unlike {harmonics}."
                )
            is_coupled = harmonics != range(1)
        elif not isinstance(harmonics, int | np.integer) or harmonics < 0:
            raise InputError(f"`harmonics` must be a whole number, 0 or more, not {harmonics!r}.")
        elif self.omega is not None and self.order is not None and 2 * harmonics > self.order:
            raise InputError(
                f"harmonics = {harmonics} needs the Jacobian's coefficients up to order "
                f"{2 * harmonics}, and they are known to order {self.order}. Linearise with more "
                f"harmonics, or give at least {4 * harmonics + 1} snapshots of the Jacobian."
            )
        else:
            is_coupled = harmonics > 0
        if self.omega is None and is_coupled:
            raise InputError("A steady flow has no harmonics. Use the mean-flow resolvent.")
        if self.real:
            self.remembered("real", None, self._check_real)
        return self.omega or 0.0

    def remembered[T](self, name: str, key: Hashable, build: Callable[[], T]) -> T:
        """Return what was last built under this name, or build it if the key or a matrix changed.

        Every rank must call this, as they all must build.
        """
        self._forget_if_changed()
        if name not in self._memory or self._memory[name][0] != key:
            self._memory.pop(name, None)
            self._memory[name] = key, build()
        return self._memory[name][1]

    def check_assembled(self) -> None:
        """Raise if a change by the user has left a matrix unfit for use."""
        size = self.states.size
        for name, matrix in self._matrices().items():
            is_ready = isinstance(matrix, PETSc.Mat) and bool(matrix) and matrix.assembled
            if self.comm.allreduce(not is_ready):
                raise InputError(
                    f"`{name}` must be an assembled PETSc matrix. After setting entries, call its "
                    "`assemble()`; or build a new linearisation with `from_matrices`."
                )
            if name.startswith("jacobians") and matrix.getSize() != (size, size):
                raise InputError(f"`{name}` must be {size} × {size}, as the other matrices are.")

    def _matrices(self) -> dict[str, PETSc.Mat]:
        named = {name: getattr(self, name) for name in NAMED_MATRICES}
        return named | {f"jacobians[{n}]": matrix for n, matrix in self.jacobians.items()}

    def _forget_if_changed(self) -> None:
        """Drop all that is remembered if, on any rank, a matrix was replaced or changed."""
        matrices = self._matrices()
        unchanged = len(matrices) == len(self._sources) and all(
            bool(matrix) and matrix.stateGet() == state and matrices.get(name) is matrix
            for name, matrix, state in self._sources
        )
        if self.comm.allreduce(not unchanged):
            self._memory.clear()
            self.check_assembled()
            self._sources[:] = [(name, A, A.stateGet()) for name, A in matrices.items()]

    def _check_real(self) -> None:
        has_complex = any(np.iscomplexobj(rows_of(A)) for A in (self.mass, self.jacobians[0]))
        if has_complex or min(self.jacobians) < 0:
            raise InputError(
                "This linearisation was real, and a change has made its mass or its Jacobian "
                "complex. Build a new one with `from_matrices`, giving the negative orders too."
            )


def linearise(system: System, flow: BaseFlow, harmonics: int = 2) -> Linearisation:
    """Linearise a system about a steady or periodic flow.

    `harmonics` is the largest N_h that a Hill operator will have. That takes Ĵₙ up to order 2N_h.
    """
    if not isinstance(harmonics, int | np.integer):
        raise InputError(f"`harmonics` must be a whole number, not {harmonics!r}.")
    if harmonics < 0:
        raise InputError(f"`harmonics` cannot be negative, and is {harmonics}.")
    check_fit(system, flow)
    if not flow.omega:
        return _assembled(system, flow, [], 0)
    return _assembled(
        system, flow, _fourier_coefficients(system, flow, 2 * harmonics), 2 * harmonics
    )


def linearise_whole(
    system: System, flow: BaseFlow, negligible: float, harmonics: int | None = None
) -> Linearisation:
    """Linearise about a periodic flow, with every Ĵₙ above a `negligible` share of the largest.

    With `harmonics`, the Ĵₙ up to order 2N_h are exactly those of `linearise`.
    """
    check_fit(system, flow)
    order = max(_content(system, flow), 2 * (harmonics or 0), _FEWEST_ORDERS)
    while True:
        rows = _fourier_coefficients(system, flow, order)
        sizes = _sizes(system, flow, rows)
        needed = _last_above(sizes, negligible)
        # A symmetric flow lacks every other order, so two in a row must be negligible.
        if (has_ended := needed < order - 1) or order >= _MOST_ORDERS or not system.small:
            break
        order *= 2
    # A faint Ĵₙ may still drive a lightly damped mode, so it is kept wherever that costs little.
    cheap = order if system.small else _FEWEST_ORDERS
    del rows[max(needed, _last_above(sizes[: cheap + 1], _NOISE)) + 1 :]
    if harmonics is not None:
        rows[: 2 * harmonics + 1] = _fourier_coefficients(system, flow, 2 * harmonics)
    return _assembled(system, flow, rows, None if has_ended else order)


def _sizes(system: System, flow: BaseFlow, orders: _Orders) -> NDArray:
    """Return each Ĵₙ's largest entry, in units that balance the rows and the columns."""
    comm, rows = system.space.comm, [J for pair in orders for J in pair.values()]
    sizes = with_values(rows[0], reduce(np.add, (abs(J.data) for J in rows)))
    scales = equilibrated(comm, sizes + (flow.omega or 0) * abs(system.mass))
    units = joined(comm, scales.columns)[sizes.indices]
    units *= np.repeat(scales.rows, np.diff(sizes.indptr))
    own = [max((units * abs(J.data)).max(initial=0) for J in pair.values()) for pair in orders]
    return np.max(comm.allgather(own), axis=0)


def _last_above(sizes: NDArray, share: float) -> int:
    """Return the last order whose size is over a share of the largest harmonic's."""
    counts = sizes > max(share * sizes[1:].max(), _ROUND_OFF)
    return int(np.flatnonzero(counts).max(initial=0))


def has_phase_mode(system: System, flow: BaseFlow) -> bool:
    """Return whether dQ/dt is one of the system's perturbations, as for those of its symmetry."""
    return flow.self_sustained and system.flow is None


def _assembled(system: System, flow: BaseFlow, rows: _Orders, order: int | None) -> Linearisation:
    """`rows` are the Ĵₙ, and are freed as they are copied. A steady flow has none."""
    space, comm = system.space, system.space.comm
    of_mean = flow.jacobian_of_mean(system)
    mean_flow, is_real = to_petsc(comm, of_mean), not np.iscomplexobj(of_mean)
    del of_mean
    pairs = (rows.pop(0) for _ in range(len(rows)))
    jacobians = {n: to_petsc(comm, J) for pair in pairs for n, J in pair.items()} or {0: mean_flow}
    ports = system.ports(flow.mean)
    rates = 1j * (flow.omega or 0) * np.arange(flow.harmonics + 1)[:, None]
    return Linearisation(
        omega=flow.omega,
        mass=to_petsc(comm, system.mass),
        jacobians=jacobians,
        mean_flow_jacobian=mean_flow,
        input=to_petsc(comm, ports.input, ports.inputs.local_size),
        output=to_petsc(comm, ports.output, space.local_size),
        input_weight=to_petsc(comm, ports.input_weight),
        output_weight=to_petsc(comm, ports.output_weight),
        states=space,
        inputs=ports.inputs,
        outputs=ports.outputs,
        real=is_real,
        order=order,
        driven=ports.driven,
        phase_mode=rates * flow.coefficients if has_phase_mode(system, flow) else None,
        devices=linear_devices(system, flow),
    )


def _content(system: System, flow: BaseFlow) -> int:
    """With cubic equations J holds twice the flow's harmonics."""
    return max(2 * flow.harmonics, DRIVE_SAMPLES if system.parametric else 0)


def _fourier_coefficients(system: System, flow: BaseFlow, order: int) -> _Orders:
    count = order + max(_content(system, flow), order) + 1  # so that nothing aliases onto ours
    # Only the changes from the first sample are summed. The round-off of a constant entry, which
    # may be a penalty of 1e30, would otherwise pass for a harmonic.
    first = system.jacobian(flow.at(0), 0.0)
    orders = range(-order if np.iscomplexobj(first) else 0, order + 1)
    sums = [with_values(first, np.zeros(first.nnz, complex)) for _ in orders]
    for angle in 2 * np.pi * np.arange(1, count) / count:
        t = angle / (flow.omega or 1)
        sample, first, *sums = on_one_pattern([system.jacobian(flow.at(t), t), first, *sums])
        change = sample.data - first.data
        for n, total in zip(orders, sums, strict=True):
            total.data += np.exp(-1j * n * angle) / count * change
    by_order = dict(zip(orders, sums, strict=True))
    by_order[0].data += first.data
    return [{m: by_order[m] for m in (n, -n) if m in orders} for n in range(order + 1)]
