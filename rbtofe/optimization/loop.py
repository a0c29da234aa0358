"""The optimization loop. It knows objectives and constraints only as `Function`s."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from rbtofe.common.arrays import Floats
from rbtofe.common.errors import SolverError
from rbtofe.common.parallel import inform, warn
from rbtofe.mechanics.structure import State, volume
from rbtofe.optimization.guard import Guard
from rbtofe.optimization.model import Auxiliary, Constraint, Function, Model, Term
from rbtofe.optimization.steps import Point, Steps
from rbtofe.optimization.stopping import Stopping
from rbtofe.optimization.task import Task, find_bounds, fullest_density, starting_value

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


@dataclass
class Progress:
    """All that one iteration hands to the next.

    Attributes:
        x: This rank's design variables for it.
        stepper: The optimizer.
        stopping: The course of the run.
        functions: The objective, then the constraints, with all that they have learnt.
        auxiliary: The task's.
        guard: The task's. Once it has engaged, it is the last constraint.
        number: The iterations that are done.
        reserve: The objective and the number of the best design that missed no limit.
        reserve_density: That design.
    """

    x: Floats
    stepper: Steps
    stopping: Stopping
    functions: list[Function]
    auxiliary: Auxiliary
    guard: Guard | None = None
    number: int = 0
    reserve: tuple[float, int] | None = None
    reserve_density: Floats | None = None


class Keeper(Protocol):
    """Keeps a run's progress beyond its process. Calls are collective."""

    def restore(self, progress: Progress) -> None:
        """Bring a fresh start up to what was kept, if anything was."""

    def save(self, progress: Progress, urgent: bool) -> None:
        """Keep it, if that is urgent or due."""


class Steering(Protocol):
    """Corrects the model while the loop runs. Calls are collective."""

    def review(self, progress: Progress, status: str | None, state: State) -> str | None:
        """See an iteration and any reason to stop with it, and return the reason that stands."""

    def restart(self) -> None:
        """Forget all corrections, since the run starts again."""


def minimize(
    model: Model,
    task: Task,
    observe: Callable[[Iteration], object],
    keeper: Keeper | None = None,
    steering: Steering | None = None,
) -> tuple[str, Floats]:
    """Run the loop, and return why it ended and its density. Collective.

    `observe` sees every iteration, and interrupts the run by returning True on any rank.
    """
    comm, (start, hopeless) = model.structure.comm, starting_value(model, task)
    progress = _begin(model, task, start)
    if keeper is not None:
        keeper.restore(progress)
    while True:
        landing = progress.stopping.landing
        status, state, row, missed, violation = _iterate(model, task, progress, hopeless)
        density = state.density if hopeless else model.design.built
        if not missed and (progress.reserve is None or row.objective < progress.reserve[0]):
            progress.reserve, progress.reserve_density = (row.objective, row.number), density
        interrupt = comm.allreduce(bool(observe(row))) > 0
        if not hopeless and _needs_guard(progress, state, violation, status is not None):
            status = None
            _start_again_guarded(model, task, progress, start)
            if steering is not None:
                steering.restart()
        elif steering is not None and not interrupt:
            status = steering.review(progress, status, state)
        # What the budget forces is not kept, so a resumed run with a higher one is as if it had
        # that.
        if keeper is not None and status is None and (spare := progress.stopping.spare) > 0:
            keeper.save(progress, interrupt or spare == 1 or progress.stopping.landing != landing)
        if status == "max_iterations" and missed and progress.reserve and steering is None:
            assert progress.reserve_density is not None
            best, density = progress.reserve[1], progress.reserve_density
            warn(
                comm, f"the last design misses a limit, so that of iteration {best} is the result."
            )
        if status is not None or interrupt:
            return status or "interrupted", density


def _first_design(
    model: Model, task: Task, start: Floats | float, constraints: int
) -> tuple[Floats, Steps]:
    """The design variables at the start, and a fresh optimizer for so many constraints."""
    count, bounds = int(model.design.free.sum()), find_bounds(model, task, start)
    x = np.clip(
        np.full(count, start), *(np.asarray(side)[:count] for side in (bounds.lower, bounds.upper))
    )
    stepper = task.optimizer(model.structure.comm, constraints, bounds)
    stepper.restart(task.largest_move)
    return x, stepper


def _begin(model: Model, task: Task, start: Floats | float) -> Progress:
    x, stepper = _first_design(model, task, start, len(task.constraints))
    stages = 1 if model.design.projection is None else len(model.design.projection.sharpnesses)
    stopping = Stopping(task.max_iterations, task.tolerance, bool(model.limits), stages)
    functions = [task.objective, *(constraint.function for constraint in task.constraints)]
    return Progress(x, stepper, stopping, functions, task.auxiliary, task.guard)


def _needs_guard(progress: Progress, state: State, violation: float, ending: bool) -> bool:
    """Whether a load rests on void, and iterations are left to do something about it."""
    guard = progress.guard
    if guard is None or progress.stopping.spare <= 0:
        return False
    return guard.is_needed(state, progress.number, violation, ending)


def _start_again_guarded(
    model: Model, task: Task, progress: Progress, start: Floats | float
) -> None:
    """Engage the guard from the first design, since void has no gradient to grow back by."""
    assert progress.guard is not None
    inform(model.structure.comm, "guard: a load rests on void, so the run starts again")
    progress.guard.engaged = progress.number
    progress.x, progress.stepper = _first_design(model, task, start, len(task.constraints) + 1)
    progress.reserve = progress.reserve_density = None
    progress.stopping.restart()


def _iterate(
    model: Model, task: Task, progress: Progress, hopeless: bool
) -> tuple[str | None, State, Iteration, bool, float]:
    """Evaluate and step.

    Returns:
        Any reason to stop, the solved design, its row, whether it misses a limit, and its largest
        constraint.
    """
    structure, design, stopping = model.structure, model.design, progress.stopping
    comm, clock, solves, stage = structure.comm, structure.clock, structure.solves, stopping.stage
    progress.number += 1
    clock.lap()
    with clock.phase("filter"):
        if design.projection is not None:
            design.projection.stage = stage
        density = design.fill(fullest_density(model)) if hopeless else design.forward(progress.x)
    state = model.analyze(density)
    guards = [progress.guard] if progress.guard is not None and progress.guard.engaged else []
    with clock.phase("reliability"):
        terms = [each.evaluate(state, stopping.landing) for each in (*progress.functions, *guards)]
    # Rank 0's numbers decide every branch, so rounding cannot split the ranks.
    table = comm.bcast(np.array([(term.value, term.tolerance, term.level) for term in terms]))
    if not np.isfinite(table).all():
        raise SolverError(
            f"a response is not finite in iteration {progress.number}. Check the units."
        )
    objective, (values, tolerances, levels) = float(table[0, 0]), table[1:].T

    status = stopping.status(objective, values, tolerances, progress.stepper.multipliers)
    status = "infeasible" if hopeless else status
    if status is None:
        with clock.phase("filter"):
            point = _point(model, task, progress.x, state, terms, table[:, 0])
        with clock.phase("MMA"):
            moved = progress.stepper.advance(point, stopping.landing)
        progress.x, extra = np.split(moved, [len(progress.x)])
        progress.auxiliary.values = comm.bcast(extra)
        if design.projection is not None and stopping.stage != stage:
            progress.stepper.restart(1 / design.projection.sharpnesses[stopping.stage])
    fraction, held = (
        volume(structure, density if hopeless else design.built) / volume(structure),
        _levels(model, state, task.constraints, levels[: len(task.constraints)]),
    )
    phases = comm.bcast(clock.lap())
    row = Iteration(
        progress.number,
        float(table[0, 2]) or objective,
        fraction,
        sum(phases.values()),
        structure.solves - solves,
        held,
        phases,
    )
    missed = bool(np.any(values > _MISS * tolerances))
    return status, state, row, missed, float(values.max(initial=0))


def _point(
    model: Model, task: Task, x: Floats, state: State, terms: Sequence[Term], values: Floats
) -> Point:
    """The design as the stepper sees it; `values` are those of the terms."""
    comm, design = model.structure.comm, model.design
    extra = task.auxiliary.values[: None if comm.rank == 0 else 0]
    gradients = np.zeros((len(terms), len(x) + len(extra)))
    for row, term in zip(gradients, terms, strict=True):
        row[: len(x)] = design.adjoint(term.gradient, term.bulk)
        if term.auxiliary is not None:
            row[len(x) :] = term.auxiliary[: len(extra)]
    gradients[0] /= abs(values[0]) or 1
    sizes = np.append(design.built[design.free], np.ones(len(extra)))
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
