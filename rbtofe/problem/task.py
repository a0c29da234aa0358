"""Build the optimization task that a problem file describes. All of it is collective."""

from rbtofe.common.errors import InputError
from rbtofe.common.parallel import warn
from rbtofe.geometry.ground import Ground
from rbtofe.mechanics.elastic import Elastic
from rbtofe.mechanics.structure import volume
from rbtofe.optimization.formulations import FORMULATIONS, Formulation, create_constraints
from rbtofe.optimization.loop import Task
from rbtofe.optimization.model import Constraint, Function, Model
from rbtofe.optimization.objectives import ExpectedCompliance, Volume
from rbtofe.problem.schema import OptimizeTable, ProblemFile

# Thin grey members fade slowly, and waiting for them is cheap in 2D alone.
_TOLERANCES = {2: 2e-5, 3: 2e-4}


def safety_factor(spec: ProblemFile) -> float:
    """The factor in force, which is 1 under every method but the deterministic one."""
    return spec.optimize.safety_factor if spec.optimize.method == "deterministic" else 1.0


def choose_formulation(model: Model, table: OptimizeTable) -> Formulation:
    """The method with its correction."""
    formulation = FORMULATIONS[table.method].with_correction(table.correction)
    if table.correction == "sorm" and not formulation.corrected:
        warn(model.structure.comm, f"optimize.correction: {table.method} has no use for it.")
    return formulation


def build_objective(model: Model, spec: ProblemFile) -> Function:
    """What is minimized, in the user's units."""
    table = spec.optimize
    if table.minimize == "volume":
        return Volume(model.structure, 1)
    mass = Volume(model.structure, table.mass_weight or 0)
    at_mean = table.method == "deterministic"
    return ExpectedCompliance(model, table.std_weight or 0, mass, at_mean, table.seed)


def build_task(model: Model[Elastic], spec: ProblemFile) -> Task:
    """The objective, constraints and start; refused if nothing opposes the objective."""
    table, structure = spec.optimize, model.structure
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
    if table.safety_factor != safety_factor(spec):
        warn(
            structure.comm, 'optimize.safety_factor: has no effect unless method = "deterministic".'
        )

    formulation = choose_formulation(model, table)
    constraints, auxiliary = create_constraints(model, formulation, safety_factor(spec), table.seed)
    allowed = None
    if table.volume_fraction is not None:
        if table.volume_fraction <= emptiest:
            raise InputError(
                f"optimize.volume_fraction: design.solid alone fills {emptiest:.3g}. Allow more."
            )
        bound = Volume(structure, 1 / (table.volume_fraction * solid), offset=1)
        constraints.append(Constraint(bound))
        allowed = min(1.0, (table.volume_fraction - emptiest) / (fullest - emptiest))
    objective = build_objective(model, spec)
    domain, initial = structure.domain, spec.design.initial
    tolerance = _TOLERANCES[domain.dim]
    if isinstance(domain, Ground):
        tolerance, initial = _TOLERANCES[2], initial and initial / domain.section
    return Task(
        objective,
        constraints,
        initial,
        allowed,
        table.max_iterations,
        tolerance if table.tolerance is None else table.tolerance,
        auxiliary,
        table.optimizer == "conlin",
    )
