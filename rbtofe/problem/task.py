"""Build the optimization task that a problem file describes. All of it is collective."""

from rbtofe.common.errors import InputError
from rbtofe.common.parallel import warn
from rbtofe.optimization.formulations import FORMULATIONS, create_constraints
from rbtofe.optimization.loop import Task
from rbtofe.optimization.model import Constraint, Function, Model
from rbtofe.optimization.objectives import ExpectedCompliance, Volume, volume_fraction
from rbtofe.problem.model import thickness
from rbtofe.problem.schema import ProblemFile

# Thin grey members fade slowly, and waiting for them is cheap in 2D alone.
_TOLERANCES = {2: 2e-5, 3: 2e-4}


def safety_factor(spec: ProblemFile) -> float:
    """The factor in force, which is 1 under every method but the deterministic one."""
    return spec.optimize.safety_factor if spec.optimize.method == "deterministic" else 1.0


def build_objective(model: Model, spec: ProblemFile) -> Function:
    """What is minimized, in the user's units."""
    table, domain = spec.optimize, model.structure.domain
    solid_volume = domain.volume * thickness(domain, spec)
    if table.minimize == "volume":
        return Volume(domain, solid_volume)
    mass = Volume(domain, (table.mass_weight or 0) * solid_volume)
    at_mean = table.method == "deterministic"
    return ExpectedCompliance(model, table.std_weight or 0, mass, at_mean, table.seed)


def build_task(model: Model, spec: ProblemFile) -> Task:
    """The objective, constraints and start; refused if nothing opposes the objective."""
    table, domain = spec.optimize, model.structure.domain
    if table.minimize == "volume" and not model.limits:
        raise InputError("limit: the least volume without a limit is none. Add a [limit.NAME].")
    if not (model.limits or table.volume_fraction or table.mass_weight):
        raise InputError(
            "optimize.volume_fraction: without it the stiffest design is the solid part. Add it."
        )
    emptiest, fullest = (volume_fraction(domain, model.design.fill(x)) for x in (0.0, 1.0))
    if emptiest == fullest:
        raise InputError("design: solid and void cover every cell. Leave some to be designed.")
    if table.safety_factor != safety_factor(spec):
        warn(domain.comm, 'optimize.safety_factor: has no effect unless method = "deterministic".')

    formulation = FORMULATIONS[table.method]
    constraints = create_constraints(model, formulation, safety_factor(spec), table.seed)
    allowed = None
    if table.volume_fraction is not None:
        if table.volume_fraction <= emptiest:
            raise InputError(
                f"optimize.volume_fraction: design.solid alone fills {emptiest:.3g}. Allow more."
            )
        constraints.append(Constraint(Volume(domain, 1 / table.volume_fraction, offset=1)))
        allowed = min(1.0, (table.volume_fraction - emptiest) / (fullest - emptiest))
    objective = build_objective(model, spec)
    tolerance = _TOLERANCES[domain.dim] if table.tolerance is None else table.tolerance
    return Task(
        objective, constraints, spec.design.initial, allowed, table.max_iterations, tolerance
    )
