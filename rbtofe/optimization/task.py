"""What the loop is asked to do, and where it starts."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from rbtofe.common.arrays import Floats
from rbtofe.common.parallel import Comm
from rbtofe.optimization.guard import Guard
from rbtofe.optimization.mma import Bounds
from rbtofe.optimization.model import Auxiliary, Constraint, Function, Model, Sizes
from rbtofe.optimization.steps import Stepper, Steps


@dataclass(frozen=True)
class Task:
    """What to minimize, and how long to try.

    Attributes:
        objective: The function to minimize.
        constraints: Those to hold.
        initial: The start; None lets the limits and `fullest` choose a uniform one.
        fullest: The largest uniform design that a bound on the volume allows, if there is one.
        max_iterations: The budget.
        tolerance: See `Stopping`.
        auxiliary: Further design variables. Rank 0 steps them beside its densities.
        conlin: Whether MMA's asymptotes are CONLIN's.
        optimizer: Makes it, for a number of constraints and the variables' bounds.
        largest_move: A limit on each step, besides the optimizer's own.
        guard: For constraints that may leave a load free to rest on void.
    """

    objective: Function
    constraints: Sequence[Constraint]
    initial: Floats | float | None
    fullest: float | None
    max_iterations: int
    tolerance: float
    auxiliary: Auxiliary
    conlin: bool = False
    optimizer: Callable[[Comm, int, Bounds], Steps] = Stepper
    largest_move: float = 1.0
    guard: Guard | None = None


def fullest_density(model: Model) -> float:
    """That of the solid part, or of a truss's largest bars."""
    return (model.sizes or Sizes()).most or 1.0


def find_bounds(model: Model, task: Task, start: Floats | float) -> Bounds:
    """Those of this rank's densities, and then of any auxiliary variables."""
    count = int(model.design.free.sum())
    extra = len(task.auxiliary.values) * (model.structure.comm.rank == 0)
    own, lower, upper = np.arange(count + extra) < count, 1e-7 * task.conlin, 1.0
    if model.sizes is not None:
        lower, upper = (
            model.sizes.least or 1e-6 * float(np.min(start)),
            model.sizes.most or 1e9 * float(np.max(start)),
        )
    relative = own & (task.conlin or model.sizes is not None)
    return Bounds(np.where(own, lower, 0), np.where(own, upper, 1), relative, task.conlin)


def starting_value(model: Model, task: Task) -> tuple[Floats | float, bool]:
    """The uniform start, and whether the solid part shows that no design will do. Collective.

    Responses of a uniform design go as 1/ρ^p, so one look at the solid part gives the density
    that just meets the limits, in any units. The same look prepares the task's guard.
    """
    usage, hopeless = 0.0, False
    limited = [constraint for constraint in task.constraints if constraint.limit]
    if task.initial is not None and not any(each.solid_is_best for each in limited):
        limited = []
    if limited or task.guard is not None:
        solid = model.analyze(model.design.fill(fullest_density(model)))
        if task.guard is not None:
            task.guard.prepare(solid)
        for constraint in limited:
            term = constraint.function.evaluate(solid, False)
            usage = max(usage, term.usage)
            hopeless |= constraint.solid_is_best and term.value > term.tolerance
    enough = fullest_density(model) * (usage ** (1 / model.structure.penalty) if usage > 0 else 0.5)
    least, most = 0.01, 1.0
    if model.sizes is not None:
        least, most = model.sizes.least or 0, model.sizes.most or np.inf
        hopeless &= model.sizes.most is not None
    start = task.initial
    if start is None:
        start = task.fullest or float(np.clip(enough, least, most))
    return model.structure.comm.bcast((start, hopeless))
