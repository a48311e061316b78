"""A kind of analysis from outside the package: the mean response to one given forcing."""

from typing import Annotated

import numpy as np
from pydantic import Field

from fem_meanres.algebra.space import inner
from fem_meanres.kinds import Facts, Keys, Kind
from fem_meanres.registry import KINDS
from fem_meanres.results.records import Record


class UniformKeys(Keys):
    strength: Annotated[float, Field(gt=0)] = 1.0


class Energy(Facts):
    energy: float


class Uniform(Kind):
    name = "uniform"
    keys, facts = UniformKeys, Energy
    needs_frequency = needs_period = can_march = True
    captions = {"uniform_energy": "The energy of the response to a uniform forcing."}  # noqa: RUF012

    def work(self, at):
        resolvent = at.mean_resolvent
        forcing = np.full((resolvent.inputs.local_size, 1), at.analysis.strength, complex)
        response = resolvent.apply(forcing)
        energy = inner(resolvent.comm, response, resolvent.weigh_output(response)).real.item()
        return Record({"energy": energy}, {"response": resolvent.outputs.gather(response)})

    def plot(self, sheet):
        entries = sheet.entries(self.name)
        ax = sheet.axes(xlabel="ω", ylabel="energy")
        ax.plot([entry["omega"] for entry in entries], [entry["energy"] for entry in entries])
        sheet.keep("uniform_energy", ax.figure)


KINDS.add(Uniform())
