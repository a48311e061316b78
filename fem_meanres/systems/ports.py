"""Where a system is forced and observed: M dq'/dt = J q' + B f and y = C q', with their norms.

The norms of the Navier–Stokes equations are in `equations/discretisation.py`.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Protocol

import numpy as np
from numpy.typing import NDArray

from fem_meanres.algebra.matrices import Rows, identity_rows
from fem_meanres.algebra.space import Space


class Ports(Protocol):
    """Each matrix is given as this rank's rows."""

    @property
    def inputs(self) -> Space: ...

    @property
    def outputs(self) -> Space: ...

    @property
    def input(self) -> Rows:
        """B."""

    @property
    def output(self) -> Rows:
        """C."""

    @property
    def input_weight(self) -> Rows:
        """M_f."""

    @property
    def output_weight(self) -> Rows:
        """M_y."""

    @property
    def driven(self) -> NDArray[np.bool_] | None:
        """Which of the state's entries a forcing has, if it is part of a state."""


@dataclass(frozen=True, eq=False)
class StatePorts:
    """A forcing is part of a state, and a response is the whole state. Norms pick the regions."""

    outputs: Space
    driven: NDArray[np.bool_]
    input: Rows
    input_weight: Rows
    output_weight: Rows

    @cached_property
    def inputs(self) -> Space:
        return self.outputs.subspace(self.driven)

    @cached_property
    def output(self) -> Rows:
        return identity_rows(self.outputs.comm, np.ones(self.outputs.local_size))


@dataclass(frozen=True, eq=False)
class MatrixPorts:
    """Inputs and outputs that are any linear functions of the state."""

    inputs: Space
    outputs: Space
    input: Rows
    output: Rows
    input_weight: Rows
    output_weight: Rows
    driven: None = None
