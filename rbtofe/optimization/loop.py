"""The optimization loop. It knows objectives and constraints only as `Function`s."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from rbtofe.common.errors import SolverError
from rbtofe.common.parallel import warn
from rbtofe.mechanics.structure import State
from rbtofe.optimization.model import Constraint, Function, Model
from rbtofe.optimization.objectives import volume_fraction
from rbtofe.optimization.steps import Point, Stepper
from rbtofe.optimization.stopping import Stopping

# In tolerances: the violation that the final check would come near to calling a miss.
_MISS = 10


@dataclass(frozen=True)
class Iteration:
    """One row of the history; replicated.

    Attributes:
        number: Counted from 1, which is the starting design.
        objective: Its value.
        volume_fraction: The design's.
        seconds: This iteration's wall time.
        linear_solves: This iteration's.
        levels: For each limit, the response that is held to its bound.
        phases: The parts of `seconds`.
    """

    number: int
    objective: float
    volume_fraction: float
    seconds: float
    linear_solves: int
    levels: dict[str, float]
    phases: dict[str, float]


@dataclass(frozen=True)
class Task:
    """What to minimize, and how long to try.

    Attributes:
        objective: The function to minimize.
        constraints: Those to hold.
        initial: The uniform start; None lets the limits and `fullest` choose it.
        fullest: The largest uniform design that a bound on the volume allows, if there is one.
        max_iterations: The budget.
        tolerance: See `Stopping`.
    """

    objective: Function
    constraints: Sequence[Constraint]
    initial: float | None
    fullest: float | None
    max_iterations: int
    tolerance: float


def minimize(model: Model, task: Task, observe: Callable[[Iteration], bool]) -> tuple[str, State]:
    """Run the loop, and return why it ended and its design. Collective.

    `observe` sees every iteration, and interrupts the run by returning True on any rank.
    """
    structure, design, constraints = model.structure, model.design, task.constraints
    comm, clock = structure.domain.comm, structure.solver.clock
    start, hopeless = _starting_value(model, task)
    x = np.full(int(design.free.sum()), start)
    stepper = Stepper(comm, len(constraints))
    stopping = Stopping(task.max_iterations, task.tolerance, lands=bool(model.limits))
    number, reserve = 0, None
    while True:
        number, solves = number + 1, structure.solver.solves
        clock.lap()
        with clock.phase("filter"):
            density = design.fill(1.0) if hopeless else design.forward(x)
        state = structure.analyze(density)
        functions = [task.objective, *(constraint.function for constraint in constraints)]
        with clock.phase("reliability"):
            terms = [function.evaluate(state, stopping.landing) for function in functions]
        # Rank 0's numbers decide every branch, so rounding cannot split the ranks.
        table = comm.bcast(np.array([(term.value, term.tolerance, term.level) for term in terms]))
        if not np.isfinite(table).all():
            raise SolverError(f"a response is not finite in iteration {number}. Check the units.")
        objective, (values, tolerances, levels) = float(table[0, 0]), table[1:].T

        status = stopping.status(objective, values, tolerances, stepper.multipliers)
        status = "infeasible" if hopeless else status
        if status is None:
            with clock.phase("filter"):
                gradients = np.array([design.adjoint(term.gradient) for term in terms])
            gradients[0] /= abs(objective) or 1
            point = Point(x, state.density[design.free], objective, values, gradients)
            with clock.phase("MMA"):
                x = stepper.advance(point, stopping.landing)
        pairs = zip(constraints, levels.tolist(), strict=True)
        phases = comm.bcast(clock.lap())
        interrupt = observe(
            Iteration(
                number,
                objective,
                volume_fraction(structure.domain, state.density),
                sum(phases.values()),
                structure.solver.solves - solves,
                {each.limit.name: level for each, level in pairs if each.limit is not None},
                phases,
            )
        )
        missed = bool(np.any(values > _MISS * tolerances))
        if not missed and (reserve is None or objective < reserve[0]):
            reserve = (objective, number, state)
        if status == "max_iterations" and missed and reserve is not None:
            _, best, state = reserve
            warn(
                comm, f"the last design misses a limit, so that of iteration {best} is the result."
            )
        if status is not None or comm.allreduce(interrupt):
            return status or "interrupted", state


def _starting_value(model: Model, task: Task) -> tuple[float, bool]:
    """The uniform start, and whether the solid part already shows that no design will do.

    Responses of a uniform design go as 1/ρ^p, so one look at the solid part gives the density
    that just meets the limits, in any units.
    """
    usage, hopeless = 0.0, False
    if limited := [constraint for constraint in task.constraints if constraint.limit]:
        solid = model.structure.analyze(model.design.fill(1.0))
        for constraint in limited:
            term = constraint.function.evaluate(solid, False)
            usage = max(usage, term.usage)
            hopeless |= constraint.solid_is_best and term.value > term.tolerance
    enough = np.clip(usage ** (1 / model.structure.penalty), 0.01, 1) if usage > 0 else 0.5
    start = task.initial or task.fullest or float(enough)
    return model.structure.domain.comm.bcast((start, hopeless))
