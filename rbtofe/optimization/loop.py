"""The optimization loop. It knows objectives and constraints only as `Function`s."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from rbtofe.common.arrays import Floats
from rbtofe.common.errors import SolverError
from rbtofe.common.parallel import Comm, warn
from rbtofe.design.projection import SHARPNESSES
from rbtofe.mechanics.structure import State, volume
from rbtofe.optimization.mma import Bounds
from rbtofe.optimization.model import Auxiliary, Constraint, Function, Model, Sizes, Term
from rbtofe.optimization.steps import Point, Stepper, Steps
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
        initial: The start; None lets the limits and `fullest` choose a uniform one.
        fullest: The largest uniform design that a bound on the volume allows, if there is one.
        max_iterations: The budget.
        tolerance: See `Stopping`.
        auxiliary: Further design variables. Rank 0 steps them beside its densities.
        conlin: Whether MMA's asymptotes are CONLIN's.
        optimizer: Makes it, for a number of constraints and the variables' bounds.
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


def minimize(model: Model, task: Task, observe: Callable[[Iteration], object]) -> tuple[str, State]:
    """Run the loop, and return why it ended and its design. Collective.

    `observe` sees every iteration, and interrupts the run by returning True on any rank.
    """
    structure, design, constraints = model.structure, model.design, task.constraints
    comm, clock = structure.comm, structure.clock
    start, hopeless = _starting_value(model, task)
    bounds = _bounds(model, task, start)
    x = np.full(int(design.free.sum()), start)
    x = np.clip(x, *(np.asarray(side)[: len(x)] for side in (bounds.lower, bounds.upper)))
    stepper = task.optimizer(comm, len(constraints), bounds)
    stages = 1 if design.projection is None else len(SHARPNESSES)
    stopping = Stopping(task.max_iterations, task.tolerance, bool(model.limits), stages)
    number, reserve, solid = 0, None, volume(structure)
    while True:
        number, solves = number + 1, structure.solves
        clock.lap()
        with clock.phase("filter"):
            if design.projection is not None:
                design.projection.stage = stopping.stage
            density = design.fill(_fullest(model)) if hopeless else design.forward(x)
        state = model.analyze(density)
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
                point = _point(model, task, x, state, terms, table[:, 0])
            with clock.phase("MMA"):
                x, extra = np.split(stepper.advance(point, stopping.landing), [len(x)])
            task.auxiliary.values = comm.bcast(extra)
            if design.projection is not None and design.projection.stage != stopping.stage:
                stepper.restart(1 / SHARPNESSES[stopping.stage])
        phases = comm.bcast(clock.lap())
        interrupt = observe(
            Iteration(
                number,
                objective,
                volume(structure, state.density) / solid,
                sum(phases.values()),
                structure.solves - solves,
                _levels(model, state, constraints, levels),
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
        if status is not None or comm.allreduce(bool(interrupt)):
            return status or "interrupted", state


def _point(
    model: Model, task: Task, x: Floats, state: State, terms: Sequence[Term], values: Floats
) -> Point:
    """The design as the stepper sees it; `values` are those of the terms."""
    comm, design = model.structure.comm, model.design
    extra = task.auxiliary.values[: None if comm.rank == 0 else 0]
    gradients = np.zeros((len(terms), len(x) + len(extra)))
    for row, term in zip(gradients, terms, strict=True):
        row[: len(x)] = design.adjoint(term.gradient)
        if term.auxiliary is not None:
            row[len(x) :] = term.auxiliary[: len(extra)]
    gradients[0] /= abs(values[0]) or 1
    sizes = np.append(state.density[design.free], np.ones(len(extra)))
    flags = comm.bcast(np.array([(t.revised, t.steepness, t.failed) for t in terms], float)[1:].T)
    return Point(
        np.append(x, extra),
        sizes,
        float(values[0]),
        values[1:],
        gradients,
        flags[0] > 0,
        flags[1],
        flags[2] > 0,
    )


def _levels(
    model: Model, state: State, constraints: Sequence[Constraint], levels: Floats
) -> dict[str, float]:
    """What each limit's constraint holds; for one that has none, its response at the mean."""
    pairs = zip(constraints, levels.tolist(), strict=True)
    held = {each.limit.name: level for each, level in pairs if each.limit is not None}
    mean = model.variables.mean[None]
    return {
        limit.name: 0.0 if limit.name in held else float(limit.response(state, mean)[0])
        for limit in model.limits
    } | held


def _fullest(model: Model) -> float:
    return (model.sizes or Sizes()).most or 1.0


def _bounds(model: Model, task: Task, start: Floats | float) -> Bounds:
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


def _starting_value(model: Model, task: Task) -> tuple[Floats | float, bool]:
    """The uniform start, and whether the solid part already shows that no design will do.

    Responses of a uniform design go as 1/ρ^p, so one look at the solid part gives the density
    that just meets the limits, in any units.
    """
    usage, hopeless = 0.0, False
    limited = [constraint for constraint in task.constraints if constraint.limit]
    if task.initial is not None and not any(each.solid_is_best for each in limited):
        return task.initial, False
    if limited:
        solid = model.analyze(model.design.fill(_fullest(model)))
        for constraint in limited:
            term = constraint.function.evaluate(solid, False)
            usage = max(usage, term.usage)
            hopeless |= constraint.solid_is_best and term.value > term.tolerance
    enough = _fullest(model) * (usage ** (1 / model.structure.penalty) if usage > 0 else 0.5)
    least, most = 0.01, 1.0
    if model.sizes is not None:
        least, most = model.sizes.least or 0, model.sizes.most or np.inf
        hopeless &= model.sizes.most is not None
    start = task.initial
    if start is None:
        start = task.fullest or float(np.clip(enough, least, most))
    return model.structure.comm.bcast((start, hopeless))
