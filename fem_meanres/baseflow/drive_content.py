"""Warn of a drive whose harmonics a truncated periodic flow cannot hold."""

import logging

import numpy as np
from mpi4py import MPI

from fem_meanres.algebra.space import joined
from fem_meanres.baseflow.flow import BaseFlow
from fem_meanres.log import say
from fem_meanres.systems.system import System

_BEYOND = 32  # harmonics above the truncation that are told apart; higher ones fold onto them
_MATTERS = 0.01  # of an equation's drive
_NEGLIGIBLE = 1e-7  # of an equation's terms: round-off, or the far tail of a localised drive


def warn_of_dropped_drive(system: System, flow: BaseFlow) -> None:
    """Log a warning if, at a fixed state, r(q, t) has harmonics above the flow's."""
    assert flow.omega is not None
    comm, kept = system.space.comm, flow.harmonics
    q = flow.at(1 / flow.omega)  # at no special phase, where a factor of the drive might vanish
    count = 2 * (kept + _BEYOND) + 1
    times = 2 * np.pi / flow.omega * np.arange(count) / count
    samples = np.array([system.residual(q, t) for t in times])
    amplitudes = abs(np.fft.rfft(samples - samples[0], axis=0, norm="forward"))

    # Each equation is judged by itself, since their units differ.
    state = joined(comm, abs(flow.coefficients).sum(axis=0))
    terms = abs(system.jacobian(q, 0.0)) @ state + abs(samples).max(axis=0)
    drive, dropped = amplitudes[1:].max(axis=0), amplitudes[kept + 1 :]
    matters = (dropped > _MATTERS * drive) & (dropped > _NEGLIGIBLE * terms)
    shares = np.divide(dropped, drive, out=np.zeros_like(dropped), where=matters)
    largest = shares.max(axis=1, initial=0)
    comm.Allreduce(MPI.IN_PLACE, largest, MPI.MAX)
    if largest.any():
        strongest, highest = kept + 1 + largest.argmax(), kept + 1 + np.flatnonzero(largest)[-1]
        say(
            comm,
            f"The drive has harmonic {strongest}, at {largest.max():.0%} of its strongest, and a "
            f"flow of {kept} harmonics leaves it out. Raise `harmonics` to {highest} or more.",
            logging.WARNING,
        )
