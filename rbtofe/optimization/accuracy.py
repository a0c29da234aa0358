"""How exactly the loop solves for its designs. Nothing here is collective.

The flexibility errs as the square of the solver's residual, and a gradient needs few digits. So
solves may be loose while the design still moves by much more than they err.
The first design, final convergence, the chosen part and the final check get the full accuracy.
"""

from contextlib import AbstractContextManager
from dataclasses import dataclass

from rbtofe.optimization.stopping import StoppingCriterion
from rbtofe.solvers.linear import LinearSolver


@dataclass(frozen=True)
class AccuracySettings:
    """The relative residual of a solve, for an objective that changes by the fraction c a step.

    Attributes:
        loosest: Its cap. Up to this, the designs differ by less than 0.1% in volume.
        per_root_change: The residual over √c. The error of a response then stays a fixed small
            share of c, so that it misleads neither the move limit nor the stopping rule.
    """

    loosest: float = 0.05
    per_root_change: float = 0.5


SETTINGS = AccuracySettings()


@dataclass(frozen=True)
class SolveAccuracy:
    """Sets the slack of a solver, whose own relative residual is `rtol`."""

    solver: LinearSolver
    rtol: float

    def loosened(self, stopping: StoppingCriterion) -> AbstractContextManager[None]:
        """Within this, solves are as loose as the run's next iteration allows."""
        residual = min(SETTINGS.loosest, SETTINGS.per_root_change * stopping.recent_change**0.5)
        is_exact = stopping.final or stopping.iterations == 0
        return self.solver.loosened(1.0 if is_exact else residual / self.rtol)
