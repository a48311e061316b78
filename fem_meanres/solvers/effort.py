"""An account of an operator's solves."""

from dataclasses import dataclass

TOLERANCE = 1e-6  # of a solve's relative residual, and of a gain, unless the user gives one


@dataclass
class Effort:
    """What an operator's solves have taken so far."""

    solver: str
    solves: int = 0
    iterations: int = 0
    residual: float = 0.0
    """The largest true relative residual."""
    gain_bound: float | None = None
    """On the relative error of a gain whose solves stopped early, and so left a larger residual."""

    def reset(self) -> None:
        self.solves, self.iterations, self.residual, self.gain_bound = 0, 0, 0.0, None

    def add(self, solves: int, iterations: int, residual: float) -> None:
        self.solves += solves
        self.iterations += iterations
        self.residual = max(self.residual, residual)
