"""The optimization loop. It knows objectives and constraints only as `DesignFunction`s."""

from collections.abc import Callable, Sequence
from contextlib import nullcontext
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from rbtofe.common.arrays import Floats
from rbtofe.common.errors import SolverError
from rbtofe.common.parallel import Comm, inform, warn
from rbtofe.model import Model
from rbtofe.optimization.functions import Constraint, FunctionValue
from rbtofe.optimization.progress import Iteration, Progress
from rbtofe.optimization.steps import Iterate, Optimizer
from rbtofe.optimization.stopping import StoppingCriterion
from rbtofe.optimization.task import Task, find_bounds, starting_value
from rbtofe.structures.analysis import Analysis
from rbtofe.structures.structure import volume

# In tolerances: the violation that the final check would come near to calling a miss.
_MISS = 10


class Checkpointer(Protocol):
    """Keeps a run's progress beyond its process. Calls are collective."""

    def restore(self, progress: Progress) -> None:
        """Bring a fresh start up to the saved progress, if there is any."""

    def save(self, progress: Progress, urgent: bool) -> None:
        """Save the progress, if that is urgent or due."""


class ModelCorrection(Protocol):
    """Corrects the model's responses while the loop runs. Calls are collective."""

    def review(self, progress: Progress, status: str | None, analysis: Analysis) -> str | None:
        """See an iteration and any reason to stop with it, and return the reason that stands."""

    def restart(self) -> None:
        """Forget all corrections, since the run starts again."""


@dataclass(frozen=True)
class _Evaluation:
    """What one iteration has found out about its design.

    Attributes:
        status: The reason to stop with this design, if there is one.
        analysis: The solved design, which under a least member size is the eroded one.
        density: The design as it would be built, on the owned cells.
        row: Its row of the history.
        misses_limit: Whether a constraint is violated by so much that it would be a miss.
        violation: The largest constraint, or 0.
    """

    status: str | None
    analysis: Analysis
    density: Floats
    row: Iteration
    misses_limit: bool
    violation: float


def minimize(
    model: Model,
    task: Task,
    observe: Callable[[Iteration], object],
    checkpointer: Checkpointer | None = None,
    correction: ModelCorrection | None = None,
) -> tuple[str, Floats]:
    """Run the loop, and return why it ended and the density on the owned cells. Collective.

    `observe` sees every iteration, and interrupts the run by returning True on any rank.
    """
    comm = model.structure.comm
    start, infeasible_when_solid = starting_value(model, task)
    progress = _begin(model, task, start)
    if checkpointer is not None:
        checkpointer.restore(progress)
    while True:
        was_final = progress.stopping.final
        with task.accuracy.loosened(progress.stopping) if task.accuracy else nullcontext():
            latest = _iterate(model, task, progress, infeasible_when_solid)
        status = latest.status
        trusted = not comm.bcast(any(limit.doubt(latest.analysis) for limit in model.limits))
        if trusted and not latest.row.coarse:
            _keep_if_best(progress, latest)
        interrupted = comm.allreduce(bool(observe(latest.row))) > 0

        if trusted and not infeasible_when_solid and _needs_guard(progress, latest):
            status = None
            _start_again_guarded(model, task, progress, start)
            if correction is not None:
                correction.restart()
        elif correction is not None and not interrupted:
            status = correction.review(progress, status, latest.analysis)

        if checkpointer is not None and status is None:
            _save(checkpointer, progress, interrupted or progress.stopping.final != was_final)
        if task.coarse_start is not None and (interrupted or not progress.stopping.coarse):
            task.coarse_start.release()
        if status == "max_iterations" and correction is None:
            return status, _last_or_best_feasible(comm, progress, latest)
        if status is not None or interrupted:
            return status or "interrupted", latest.density
        del latest  # so that its displacements are gone before the next ones are found


def _first_design(
    model: Model, task: Task, start: Floats | float, constraints: int
) -> tuple[Floats, Optimizer]:
    """The design variables at the start, and a fresh optimizer for so many constraints."""
    count = int(model.design.free.sum())
    bounds = find_bounds(model, task, start)
    lower, upper = (np.atleast_1d(side)[:count] for side in (bounds.lower, bounds.upper))
    optimizer = task.optimizer(model.structure.comm, constraints, bounds)
    optimizer.restart(task.largest_move)
    return np.clip(np.full(count, start), lower, upper), optimizer


def _begin(model: Model, task: Task, start: Floats | float) -> Progress:
    x, optimizer = _first_design(model, task, start, len(task.constraints))
    stages = model.design.continuation.stages
    needs_final = bool(model.limits)
    stopping = StoppingCriterion(
        task.max_iterations, task.tolerance, needs_final, stages, task.gain, task.stage_gain
    )
    functions = [task.objective, *(constraint.function for constraint in task.constraints)]
    return Progress(x, optimizer, stopping, functions, task.auxiliary, task.guard)


def _keep_if_best(progress: Progress, latest: _Evaluation) -> None:
    """Remember the design with the least objective among those that miss no limit."""
    best, row = progress.best_feasible, latest.row
    if not latest.misses_limit and (best is None or row.objective < best[0]):
        progress.best_feasible = (row.objective, row.number)
        progress.best_feasible_density = latest.density


def _last_or_best_feasible(comm: Comm, progress: Progress, latest: _Evaluation) -> Floats:
    """The last design, unless it misses a limit and an earlier one did not."""
    if not latest.misses_limit or progress.best_feasible is None:
        return latest.density
    assert progress.best_feasible_density is not None
    _, number = progress.best_feasible
    warn(comm, f"the last design misses a limit, so that of iteration {number} is the result.")
    return progress.best_feasible_density


def _save(checkpointer: Checkpointer, progress: Progress, urgent: bool) -> None:
    """Offer a checkpoint, up to the last iteration that the budget has not influenced.

    A run that is resumed with a higher budget then owes nothing to the old one's end.
    """
    left = progress.stopping.iterations_left
    if left > 0:
        checkpointer.save(progress, urgent or left == 1)


def _needs_guard(progress: Progress, latest: _Evaluation) -> bool:
    """Whether a load rests on void, and iterations are left to do something about it."""
    if progress.guard is None or progress.stopping.iterations_left <= 0:
        return False
    ending = latest.status is not None
    return progress.guard.is_needed(latest.analysis, progress.number, latest.violation, ending)


def _start_again_guarded(
    model: Model, task: Task, progress: Progress, start: Floats | float
) -> None:
    """Engage the guard from the first design, since void has no gradient to grow back by."""
    assert progress.guard is not None
    inform(model.structure.comm, "guard: a load rests on void, so the run starts again")
    progress.guard.engaged = progress.number
    progress.x, progress.optimizer = _first_design(model, task, start, len(task.constraints) + 1)
    progress.best_feasible = progress.best_feasible_density = None
    progress.stopping.restart()


def _iterate(
    model: Model, task: Task, progress: Progress, infeasible_when_solid: bool
) -> _Evaluation:
    """Evaluate the present design, and step on from it unless the run is to stop.

    If no design can meet the limits, the solid one is evaluated, to show by how much it misses.
    """
    structure, design, stopping = model.structure, model.design, progress.stopping
    clock = structure.clock
    solves_before = structure.solves
    stage = stopping.stage
    progress.number += 1
    clock.lap()

    with clock.phase("filter"):
        design.continuation.enter(stage)
        if infeasible_when_solid:
            density = nominal = design.fill(structure.bounds.fullest)
        else:
            density = design.forward(progress.x)
            nominal = design.nominal
    analysis, coarse = _analyze(model, task, progress, density), stopping.coarse
    with clock.phase("reliability"):
        results = [each.evaluate(analysis, stopping.final) for each in progress.active_functions]
    values, tolerances, reported = _figures_of_root(structure.comm, results, progress.number)
    objective, constraints = float(values[0]), values[1:]

    status = stopping.status(objective, constraints, tolerances[1:], progress.optimizer.multipliers)
    if infeasible_when_solid:
        status = "infeasible"
    if status is None:
        with clock.phase("filter"):
            iterate = _build_iterate(model, progress, results, values)
        del results  # the gradients on the cells would add to MMA's memory
        _step(model, progress, iterate)
        if progress.number == 1 and (start := task.coarse_start) is not None:
            stopping.coarse = start.resolves(density) and start.agrees_with(analysis)
        if stopping.stage != stage or stopping.coarse != coarse:
            progress.optimizer.restart(design.continuation.largest_move(stopping.stage))

    volume_fraction = volume(structure, nominal) / volume(structure)
    responses = _limit_responses(model, analysis, task.constraints, reported[1:])
    phases = structure.comm.bcast(clock.lap())
    row = Iteration(
        number=progress.number,
        objective=float(reported[0]) or objective,
        volume_fraction=volume_fraction,
        seconds=sum(phases.values()),
        linear_solves=structure.solves - solves_before,
        levels=responses,
        phases=phases,
        coarse=coarse,
    )
    misses_limit = bool(np.any(constraints > _MISS * tolerances[1:]))
    violation = float(constraints.max(initial=0))
    return _Evaluation(status, analysis, nominal, row, misses_limit, violation)


def _analyze(model: Model, task: Task, progress: Progress, density: Floats) -> Analysis:
    """Solve a design: on the coarse grid while the run is there, and that resolves the design."""
    start, stopping = task.coarse_start, progress.stopping
    if stopping.coarse:
        if start is not None and start.resolves(density):
            return start.analyze(density)
        stopping.leave_coarse_grid()
        progress.optimizer.restart(1.0)
    return model.analyze(density)


def _figures_of_root(comm: Comm, results: Sequence[FunctionValue], iteration: int) -> Floats:
    """The values, tolerances and reported values as rows, (3, functions); replicated.

    Rank 0's numbers decide every branch, so that rounding cannot split the ranks.
    """
    table = comm.bcast(np.array([(each.value, each.tolerance, each.reported) for each in results]))
    if not np.isfinite(table).all():
        raise SolverError(f"a response is not finite in iteration {iteration}. Check the units.")
    return table.T


def _step(model: Model, progress: Progress, iterate: Iterate) -> None:
    """Let the optimizer move the design variables, and any auxiliary ones."""
    comm, clock = model.structure.comm, model.structure.clock
    with clock.phase("MMA"):
        moved = progress.optimizer.advance(iterate, progress.stopping.final)
    progress.x, auxiliary = np.split(moved, [len(progress.x)])
    progress.auxiliary.values = comm.bcast(auxiliary)


def _build_iterate(
    model: Model, progress: Progress, results: Sequence[FunctionValue], values: Floats
) -> Iterate:
    """The design as the optimizer sees it, with the gradients taken back through the design maps.

    `values` are rank 0's values of the `results`. That rank also holds the auxiliary variables.
    """
    comm, design, x = model.structure.comm, model.design, progress.x
    auxiliary = progress.auxiliary.values[: None if comm.rank == 0 else 0]
    gradients = np.zeros((len(results), len(x) + len(auxiliary)))
    for row, result in zip(gradients, results, strict=True):
        row[: len(x)] = design.adjoint(result.gradient, result.dilated_gradient)
        if result.auxiliary is not None:
            row[len(x) :] = result.auxiliary[: len(auxiliary)]
    gradients[0] /= abs(values[0]) or 1
    table = np.array([(each.revised, each.steepness, each.failed) for each in results], float)
    revised, steepness, failed = comm.bcast(table[1:].T)
    densities = design.nominal if design.free.all() else design.nominal[design.free]
    if len(progress.auxiliary.values):
        x, densities = np.append(x, auxiliary), np.append(densities, np.ones(len(auxiliary)))
    return Iterate(
        x=x,
        densities=densities,
        objective=float(values[0]),
        values=values[1:],
        gradients=gradients,
        revised=revised > 0,
        steepness=steepness,
        failed=failed > 0,
    )


def _limit_responses(
    model: Model, analysis: Analysis, constraints: Sequence[Constraint], reported: Floats
) -> dict[str, float]:
    """The response that each limit's constraint bounds; without one, the response at the mean."""
    pairs = zip(constraints, reported[: len(constraints)].tolist(), strict=True)
    bounded = {each.limit.name: response for each, response in pairs if each.limit is not None}
    mean = model.variables.mean[None]
    return {
        limit.name: 0.0 if limit.name in bounded else float(limit.response(analysis, mean)[0])
        for limit in model.limits
    } | bounded
