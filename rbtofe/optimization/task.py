"""What the loop is asked to do, and where it starts."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from rbtofe.common.arrays import Floats
from rbtofe.common.parallel import Comm
from rbtofe.model import Model
from rbtofe.optimization.accuracy import SolveAccuracy
from rbtofe.optimization.coarse_start import CoarseStart
from rbtofe.optimization.functions import Auxiliary, Constraint, DesignFunction
from rbtofe.optimization.guard import ComplianceGuard
from rbtofe.optimization.mma import Bounds
from rbtofe.optimization.steps import Optimizer, SafeguardedMma

_CONLIN_FLOOR = 1e-7  # its approximation has a pole at zero
_NEUTRAL_START = 0.5  # of the fullest design, where no limit asks for stiffness: room either way


@dataclass(frozen=True)
class Task:
    """What to minimize, and how long to try.

    Attributes:
        objective: The function to minimize.
        constraints: The functions to keep at or below zero.
        initial: The start; None lets the limits and `fullest` choose a uniform one.
        fullest: The largest uniform design that a bound on the volume allows, if there is one.
        max_iterations: The budget.
        tolerance: The relative change of the objective that counts as a stall.
        auxiliary: Further design variables. Rank 0 steps them beside its densities.
        conlin: Whether MMA's asymptotes are CONLIN's.
        optimizer: Makes the optimizer, for a number of constraints and the variables' bounds.
        largest_move: A limit on each step, besides the optimizer's own.
        guard: For constraints that may leave a load free to rest on void.
        gain: The relative gain still to come that also counts as a stall; 0 if none does.
        accuracy: Loosens the solves while the design is far from its optimum, if that is allowed.
        coarse_start: Solves the early designs on a coarser grid, if that is allowed.
    """

    objective: DesignFunction
    constraints: Sequence[Constraint]
    initial: Floats | float | None
    fullest: float | None
    max_iterations: int
    tolerance: float
    auxiliary: Auxiliary
    conlin: bool = False
    optimizer: Callable[[Comm, int, Bounds], Optimizer] = SafeguardedMma
    largest_move: float = 1.0
    guard: ComplianceGuard | None = None
    gain: float = 0.0
    accuracy: SolveAccuracy | None = None
    coarse_start: CoarseStart | None = None


def find_bounds(model: Model, task: Task, start: Floats | float) -> Bounds:
    """The bounds of this rank's densities, and then of any auxiliary variables."""
    count = int(model.design.free.sum())
    auxiliary_count = len(task.auxiliary.values) * (model.structure.comm.rank == 0)
    bounds = model.structure.bounds
    lower, upper = bounds.around(start, _CONLIN_FLOOR * task.conlin)
    if not auxiliary_count:
        return Bounds(lower, upper, bool(task.conlin or bounds.relative), task.conlin)
    is_density = np.arange(count + auxiliary_count) < count
    relative = is_density & (task.conlin or bounds.relative)
    return Bounds(
        np.where(is_density, lower, 0), np.where(is_density, upper, 1), relative, task.conlin
    )


def starting_value(model: Model, task: Task) -> tuple[Floats | float, bool]:
    """The uniform start, and whether the solid part shows that no design will do. Collective.

    Responses of a uniform design go as 1/ρ^p, so the solid part's largest utilization u gives the
    density u^(1/p) that just meets the limits, in any units. That analysis also prepares the guard.
    """
    bounds = model.structure.bounds
    utilization = 0.0
    infeasible = False
    limited = [constraint for constraint in task.constraints if constraint.limit]
    if task.initial is not None and not any(each.solid_is_best for each in limited):
        limited = []
    if limited or task.guard is not None:
        solid = model.analyze(model.design.fill(bounds.fullest))
        if task.guard is not None:
            task.guard.prepare(solid)
        for constraint in limited:
            result = constraint.function.evaluate(solid, False)
            utilization = max(utilization, result.utilization)
            infeasible |= constraint.solid_is_best and result.value > result.tolerance
    infeasible &= bool(np.isfinite(bounds.most))
    sufficient = bounds.fullest * (
        utilization ** (1 / model.structure.penalty) if utilization > 0 else _NEUTRAL_START
    )
    start = task.initial
    if start is None:
        start = task.fullest or float(np.clip(sufficient, *bounds.start_range))
    return model.structure.comm.bcast((start, infeasible))
