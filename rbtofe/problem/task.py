"""Build the optimization task that a problem file describes. All of it is collective."""

from dataclasses import dataclass, replace
from functools import partial

from rbtofe.common.errors import InputError
from rbtofe.common.parallel import warn
from rbtofe.design.projection import SHARPNESSES
from rbtofe.model import Model
from rbtofe.optimization.descent import Descent, DescentSettings
from rbtofe.optimization.formulations import FORMULATIONS, Formulation
from rbtofe.optimization.functions import Constraint, DesignFunction
from rbtofe.optimization.guard import ComplianceGuard
from rbtofe.optimization.objectives import ExpectedCompliance, Volume
from rbtofe.optimization.task import Task
from rbtofe.problem.pace import is_large, with_pace
from rbtofe.problem.run_tables import OptimizeTable, SgdTable
from rbtofe.problem.schema import Settings
from rbtofe.reliability.quantiles.sampled import SampledQuantile
from rbtofe.responses.stress import Stress
from rbtofe.structures.elastic import ElasticStructure
from rbtofe.structures.structure import volume
from rbtofe.verification.trivial import bears_only_its_weight
from rbtofe.verification.utilization import DesignCriteria


@dataclass(frozen=True)
class TaskSettings:
    """The defaults of `optimize.tolerance`, and the start and steps under a stress limit.

    Attributes:
        tolerance_2d: Tight, since thin grey members fade slowly, and waiting is cheap in 2D.
        tolerance_3d: Looser, since that wait is costly in 3D.
        tolerance_truss: The tightest, since a bar that has all but gone needs long to come back.
        tolerance_checked_truss: For limits on its bars. Their layout is settled before the last
            stage, and the critical one keeps changing.
        part_factor: On the tolerance of a design for a part. That has no thin grey members, and its
            last gain is smaller than what the final offset of the part's surface changes.
        stress_move: The move limit. A sharp corner is rounded only while the steps are short.
        stress_start: The first density. A sharp corner is rounded only while it is grey.
    """

    tolerance_2d: float = 2e-5
    tolerance_3d: float = 2e-4
    tolerance_truss: float = 5e-6
    tolerance_checked_truss: float = 5e-4
    part_factor: float = 10
    stress_move: float = 0.05
    stress_start: float = 0.5


SETTINGS = TaskSettings()


def safety_factor(spec: Settings) -> float:
    """The factor in force, which is 1 under every method but the deterministic one."""
    return spec.optimize.safety_factor if spec.optimize.method == "deterministic" else 1.0


def configure(table: OptimizeTable, sgd: SgdTable | None) -> Formulation:
    """The formulation that [optimize] names, with its correction or the keys of [sgd]."""
    formulation = FORMULATIONS[table.method]
    sgd = sgd or SgdTable()
    if table.method != "sgd":
        return formulation.with_correction(table.correction)
    return replace(
        formulation,
        quantile=lambda seed, _: SampledQuantile(seed, sgd.estimator, sgd.interval, sgd.batch),
        estimator=sgd.estimator,
    )


def build_criteria(spec: Settings) -> DesignCriteria:
    """Where the problem's limits have to hold. Not collective."""
    table = spec.optimize
    return DesignCriteria(FORMULATIONS[table.method], safety_factor(spec), table.seed)


def create_task(
    model: Model,
    table: OptimizeTable,
    sgd: SgdTable | None,
    objective: DesignFunction,
    tolerance: float,
) -> Task:
    """The task of holding a model's limits by the table's method, from no particular start."""
    comm = model.structure.comm
    formulation = configure(table, sgd)
    factor = table.safety_factor if table.method == "deterministic" else 1.0
    if table.correction == "sorm" and not formulation.corrected:
        warn(comm, f"optimize.correction: {table.method} has no use for it.")
    if table.safety_factor != factor:
        warn(comm, 'optimize.safety_factor: has no effect unless method = "deterministic".')
    for limit in model.limits if factor != 1 else ():
        if limit.bound.mean == 0:
            warn(comm, f"optimize.safety_factor: has no effect on limit.{limit.name}'s bound of 0.")
    constraints, auxiliary = formulation.constraints(model, factor, table.seed)
    tolerance = tolerance if table.tolerance is None else table.tolerance
    conlin = table.optimizer == "conlin"
    task = Task(
        objective, constraints, None, None, table.max_iterations, tolerance, auxiliary, conlin
    )
    if table.method != "sgd":
        return task
    sgd = sgd or SgdTable()
    settings = DescentSettings(sgd.step, sgd.penalty, sgd.gradient == "exponential")
    return replace(task, optimizer=partial(Descent, settings))


def build_objective(model: Model, spec: Settings) -> Volume | ExpectedCompliance:
    """What is minimized, in the user's units: the volume V, or a E[C] + b σ[C] + c V.

    For the compliance C, a is 1 and b is `std_weight`. With `epsilon` they are ε / `mean_scale` and
    (1 − ε) / `std_scale`. The factor c is `mass_weight`.
    """
    table = spec.optimize
    if table.minimize == "volume":
        return Volume(model.structure, 1, design=model.design, sole_objective=True)
    mean_weight = 1.0
    std_weight = table.std_weight or 0
    if table.epsilon is not None:
        mean_weight = table.epsilon / (table.mean_scale or 1)
        std_weight = (1 - table.epsilon) / (table.std_scale or 1)
    mass = Volume(model.structure, table.mass_weight or 0, design=model.design)
    at_mean = table.method == "deterministic"
    if mean_weight == 0 and (at_mean or not len(model.variables)):
        raise InputError("optimize.epsilon: at 0 it asks for a deviation, but nothing varies.")
    batch = (spec.sgd or SgdTable()).batch * (table.method == "sgd")
    return ExpectedCompliance(
        model, std_weight, mass, at_mean, table.seed, mean_weight, table.grid_level, batch
    )


def _build_guard(model: Model[ElasticStructure], table: OptimizeTable) -> ComplianceGuard | None:
    """The guard, unless the objective or the limits already hold every load's compliance."""
    at_mean = table.method == "deterministic"
    if table.minimize == "compliance" and not (at_mean and len(model.variables)):
        return None
    if model.is_compliance_limited(at_mean) or bears_only_its_weight(model):
        return None
    return ComplianceGuard(model, table.volume_fraction)


def _default_tolerance(model: Model[ElasticStructure], spec: Settings) -> float:
    if spec.truss is not None:
        staged = model.design.continuation.stages > 1
        return SETTINGS.tolerance_checked_truss if staged else SETTINGS.tolerance_truss
    tolerance = SETTINGS.tolerance_2d if model.structure.domain.dim == 2 else SETTINGS.tolerance_3d
    return tolerance * (SETTINGS.part_factor if _is_for_part(model) else 1)


def _is_for_part(model: Model) -> bool:
    projection = model.design.projection
    return projection is not None and projection.sharpnesses != SHARPNESSES


def build_task(model: Model[ElasticStructure], spec: Settings) -> Task:
    """The objective, constraints and start; refused if nothing opposes the objective."""
    table = spec.optimize
    structure = model.structure
    if model.design.obstacle is not None:
        raise InputError(model.design.obstacle)
    if table.minimize == "volume" and not model.limits:
        raise InputError("limit: the least volume without a limit is none. Add a [limit.NAME].")
    if not (model.limits or table.volume_fraction or table.mass_weight):
        raise InputError(
            "optimize.volume_fraction: without it the stiffest design is the solid part. Add it."
        )
    solid = volume(structure)
    emptiest, fullest = (volume(structure, model.design.fill(x)) / solid for x in (0.0, 1.0))
    if emptiest == fullest:
        raise InputError("design: solid and void cover every cell. Leave some to be designed.")
    initial = spec.design.initial and spec.design.initial / structure.unit
    tolerance = _default_tolerance(model, spec)
    task = create_task(model, table, spec.sgd, build_objective(model, spec), tolerance)
    task = replace(task, guard=_build_guard(model, table))
    if is_large(model, spec):
        task = with_pace(task, model, spec, _is_for_part(model))
    if any(isinstance(limit.responses[0], Stress) for limit in model.limits):
        task = replace(task, largest_move=SETTINGS.stress_move)
        initial = initial or (None if table.volume_fraction else SETTINGS.stress_start)
    if table.volume_fraction is None:
        return replace(task, initial=initial)
    if table.volume_fraction <= emptiest:
        raise InputError(
            f"optimize.volume_fraction: design.solid alone fills {emptiest:.3g}. Allow more."
        )
    bound = Constraint(Volume(structure, 1 / (table.volume_fraction * solid), 1, model.design))
    allowed = min(1.0, (table.volume_fraction - emptiest) / (fullest - emptiest))
    return replace(task, constraints=[*task.constraints, bound], initial=initial, fullest=allowed)
