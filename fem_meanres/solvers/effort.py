"""An account of an operator's solves."""

from dataclasses import dataclass


@dataclass
class Effort:
    """What an operator's solves have taken so far."""

    solver: str
    solves: int = 0
    iterations: int = 0
    residual: float = 0.0
    """The largest true relative residual."""

    def reset(self) -> None:
        self.solves, self.iterations, self.residual = 0, 0, 0.0

    def add(self, solves: int, iterations: int, residual: float) -> None:
        self.solves += solves
        self.iterations += iterations
        self.residual = max(self.residual, residual)
