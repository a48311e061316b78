"""What a case's flow and its perturbations share, as systems of forms."""

from collections.abc import Iterator
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from fem_meanres.algebra.halo import multiplier
from fem_meanres.algebra.matrices import Rows, identity_rows, on_one_pattern, with_values
from fem_meanres.algebra.space import joined
from fem_meanres.equations.discretisation import Discretisation
from fem_meanres.equations.flow_devices import FlowDevices
from fem_meanres.equations.perturbation_devices import PerturbationDevices
from fem_meanres.equations.totals import restoring_rows
from fem_meanres.systems.forms import FormSystem


class FlowForms(FormSystem):
    """The forcing may be the momentum on a boundary, and a closed domain's totals are held."""

    parametric = False
    discretisation: Discretisation

    def __init__(self, discretisation: Discretisation) -> None:
        self.discretisation, self.data = discretisation, discretisation.data
        self.setting, self.case = self.data.setting, discretisation.case
        super().__init__(**discretisation.forms())
        self.forcing_fields = discretisation.forcing_fields()
        self.wraps = bool(self.setting.mesh.ties)
        self._restoring = restoring_rows(discretisation, self.space, self.fixed)

    def reload(self) -> None:
        """Make the next `load` evaluate what is prescribed again, since something has changed."""

    def phases(self, is_bilinear: bool = True) -> Iterator[complex]:
        return self.discretisation.coordinates.phases(is_bilinear)

    def residual(self, q: NDArray, t: float) -> NDArray:
        if self._restoring is None:
            return super().residual(q, t)
        whole = joined(self.space.comm, q)
        return super().residual(q, t) + self._restoring @ whole

    def jacobian(self, q: NDArray, t: float) -> Rows:
        if self._restoring is None:
            return super().jacobian(q, t)
        own, restoring = on_one_pattern([super().jacobian(q, t), self._restoring])
        return with_values(own, own.data + restoring.data)

    def times_jacobian(self, q: NDArray, t: float, block: NDArray, adjoint: bool) -> NDArray:
        product = super().times_jacobian(q, t, block, adjoint)
        if self._restoring is None:
            return product
        return product + multiplier(self.space.comm, self._restoring)(block, adjoint)

    @cached_property
    def devices(self) -> FlowDevices | None:
        if not (self.case.actuators or self.case.sensors):
            return None
        return FlowDevices(self) if self.flow is None else PerturbationDevices(self)

    def _forced(self, input_weight: Rows) -> tuple[NDArray[np.bool_], Rows]:
        driven, pushes = super()._forced(input_weight)
        if not self.discretisation.data.setting.forced:
            return driven, pushes
        driven = np.isin(np.arange(len(driven)), self.discretisation.forced_dofs())
        return driven, pushes + identity_rows(self.space.comm, driven & self.fixed)
