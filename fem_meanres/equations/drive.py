"""The harmonics of what a case prescribes in time, and those that its base flow cannot hold."""

import numpy as np

from fem_meanres.casefile.schema import Case
from fem_meanres.casefile.values import MOST_HARMONICS
from fem_meanres.equations.prescribed import History, drive_times

_NEGLIGIBLE = 1e-6  # of an oscillation's energy, so a thousandth of its amplitude
_NAMED = 4  # harmonics, at most, in a message
_CHECKS = 199  # irregular times, which give the energy of what the samples miss to about a tenth
_ROUND_OFF = 1e-20  # of the mean's energy, so 10⁻¹⁰ of its amplitude


class Drive:
    """The spectrum of one key. `history` gives its values at a column of times."""

    def __init__(self, key: str, case: Case, history: History) -> None:
        self.key, self._case = key, case
        times, omega = drive_times(case), case.inflow.omega or 1
        samples = history(times).reshape(len(times), -1)
        series = np.fft.rfft(samples, axis=0, norm="forward")
        energies = 2 * (abs(series) ** 2).sum(axis=1)

        # An order too high for the samples passes for a lower one, or for the mean. It shows
        # as a difference between the series and the drive at other, irregular times.
        others = 2 * np.pi / omega * (np.sqrt(2) * np.arange(1, _CHECKS + 1)[:, None] % 1)
        waves = np.exp(1j * omega * (others - times[0]) * np.arange(1, len(series)))
        fitted = series[0].real + 2 * (waves @ series[1:]).real
        misfit = history(others).reshape(len(others), -1) - fitted
        unresolved = (misfit**2).sum(axis=1).mean() / 2

        total = max(energies[1:].sum(), unresolved)
        self.oscillates = bool(total > _ROUND_OFF * energies[0])
        self._shares = energies / total if self.oscillates else 0 * energies
        self._shares[0] = 0
        self._unresolved = unresolved / total if self.oscillates else 0.0

    def share_above(self, order: int) -> float:
        """Return the share of the oscillation's energy in harmonics above this order."""
        return min(1.0, self._shares[order + 1 :].sum() + self._unresolved)

    @property
    def order(self) -> int | None:
        """The highest harmonic, or None if it is beyond what a base flow may have."""
        orders = range(MOST_HARMONICS + 1)
        return next((n for n in orders if self.share_above(n) < _NEGLIGIBLE), None)

    def warning(self) -> str | None:
        """Name the harmonics that the base flow leaves out, if there are any."""
        options = self._case.base_flow
        if options.method == "steady" and self.oscillates:
            return (
                f'{self.key} oscillates, and base_flow.method = "steady" takes only its mean. '
                'For the periodic flow, set base_flow.method = "harmonic-balance".'
            )
        kept, share = options.harmonics, self.share_above(options.harmonics)
        if share < _NEGLIGIBLE:
            return None
        if self.order is None:
            which = f"harmonics above base_flow.harmonics = {kept}"
            fix = (
                f"They go on beyond the limit of {MOST_HARMONICS}, so raise base_flow.harmonics "
                "until the results settle, or smooth the formula."
            )
        else:
            orders = [n for n in range(kept + 1, self.order) if self._shares[n] >= _NEGLIGIBLE]
            names = [*map(str, orders), str(self.order)]
            listed = ", ".join(names if len(names) <= _NAMED else [*names[:2], "…", names[-1]])
            which = f"harmonic{'s' * bool(orders)} {listed}, above base_flow.harmonics = {kept}"
            fix = f"Set base_flow.harmonics to {self.order} or more."
        # Harmonic balance samples 4N + 1 times, at which order 3N + 1 looks like order N.
        aliased = options.method == "harmonic-balance" and self.share_above(3 * kept) > _NEGLIGIBLE
        fate = f", or above order {3 * kept} mistakes for lower ones" if aliased else ""
        return (
            f"{self.key} has {100 * share:.3g} % of its oscillation's energy in {which}, "
            f"which the base flow leaves out{fate}. {fix}"
        )
