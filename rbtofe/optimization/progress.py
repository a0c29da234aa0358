"""What the loop reports of each iteration, and what it hands to the next."""

from dataclasses import dataclass

from rbtofe.common.arrays import Floats
from rbtofe.common.state import Layout, Saved, Stateful
from rbtofe.optimization.functions import Auxiliary, DesignFunction
from rbtofe.optimization.guard import ComplianceGuard
from rbtofe.optimization.steps import Optimizer
from rbtofe.optimization.stopping import StoppingCriterion


@dataclass(frozen=True)
class Iteration:
    """One row of the history; replicated.

    Attributes:
        number: Counted from 1, which is the starting design.
        objective: The objective's value.
        volume_fraction: The design's volume over that of the domain.
        seconds: The iteration's wall time.
        linear_solves: The number of linear solves in the iteration.
        levels: For each limit, the response that is compared with its bound: the quantile at the
            target probability, or else the response at the mean.
        phases: The parts of `seconds`, by name.
        coarse: Whether the design was solved on the coarse grid, so that `objective` and `levels`
            are only approximate.
    """

    number: int
    objective: float
    volume_fraction: float
    seconds: float
    linear_solves: int
    levels: dict[str, float]
    phases: dict[str, float]
    coarse: bool = False


@dataclass
class Progress(Stateful):
    """All that one iteration hands to the next.

    Attributes:
        x: This rank's design variables for the next iteration, one for each free cell.
        optimizer: Takes the steps.
        stopping: Knows the stage, and decides when the run ends.
        functions: The objective, then the constraints, with all that they have learnt.
        auxiliary: The design variables that are not densities.
        guard: The task's guard, if it has one.
        number: The iterations that are done.
        best_feasible: The objective and the number of the best design that missed no limit.
        best_feasible_density: That design's density on the owned cells.
    """

    x: Floats
    optimizer: Optimizer
    stopping: StoppingCriterion
    functions: list[DesignFunction]
    auxiliary: Auxiliary
    guard: ComplianceGuard | None = None
    number: int = 0
    best_feasible: tuple[float, int] | None = None
    best_feasible_density: Floats | None = None

    saved = {
        "design_variables": Saved("x", Layout.FREE_CELLS),
        "optimizer": "optimizer",
        "stopping": "stopping",
        "functions": "functions",
        "auxiliary": "auxiliary",
        "iteration": "number",
        "best_feasible": "best_feasible",
        "best_feasible_density": Saved("best_feasible_density", Layout.CELLS),
        "guard": "guard",
    }

    @property
    def active_functions(self) -> list[DesignFunction]:
        """The `functions`, and as the last constraint the guard, once it has engaged."""
        if self.guard is None or not self.guard.engaged:
            return self.functions
        return [*self.functions, self.guard]
