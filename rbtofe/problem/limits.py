"""Limits and their system, from their tables. Nothing here is collective."""

from collections.abc import Callable, Mapping, Sequence

from rbtofe.common.arrays import Floats
from rbtofe.common.errors import InputError, naming, suggest
from rbtofe.mechanics.derived import Derived
from rbtofe.mechanics.limits import Limit
from rbtofe.mechanics.loads import Loading
from rbtofe.mechanics.measures import Compliance, Displacement, DisplacementMagnitude, Measure
from rbtofe.mechanics.responses import Response
from rbtofe.mechanics.systems import NAME, System
from rbtofe.problem.schema import BoundTable, SystemTable, TargetTable
from rbtofe.problem.variables import Variables
from rbtofe.reliability.events import SystemEvent
from rbtofe.reliability.nataf import RandomVector


def build_measure(name: str, probes: Floats) -> Measure:
    """What a limit measures, from the coordinates of its probes in the load basis."""
    if not len(probes):
        return Compliance()
    if not probes.any():
        raise InputError(f"limit.{name}: this displacement is held by a support. Move the point.")
    return Displacement(probes[0]) if len(probes) == 1 else DisplacementMagnitude(probes)


def build_limit(
    name: str,
    table: BoundTable,
    respond: Callable[[Loading], Response],
    loadings: Mapping[str | None, Loading],
    variables: Variables,
) -> Limit:
    """The limit on a response, in its load case or in all."""
    if table.case is not None and table.case not in loadings:
        hint = suggest(table.case, filter(None, loadings))
        raise InputError(f"limit.{name}.case: no load has the case {table.case!r}. {hint}")
    side = "max" if table.min is None else "min"
    bound = variables.quantity(getattr(table, side))
    responses = tuple(respond(one) for case, one in loadings.items() if table.case in (None, case))
    measure = getattr(responses[0], "measure", None)
    if bound.mean <= 0 and not (
        isinstance(measure, Displacement) or isinstance(responses[0], Derived)
    ):
        raise InputError(f"limit.{name}.{side}: must be positive, as this response always is.")
    target = _target(f"limit.{name}", table, variables.vector)
    return Limit(name, responses, bound, 1.0 if side == "max" else -1.0, target)


def build_system(
    table: SystemTable | None, limits: Sequence[Limit], variables: RandomVector
) -> System | None:
    """The system of some limits, if there is one."""
    if table is None or (target := _target(NAME, table, variables)) is None:
        return None
    by_name = {limit.name: limit for limit in limits}
    if NAME in by_name:
        raise InputError(f"limit.{NAME}: this name is taken by [{NAME}]. Rename the limit.")
    with naming(NAME):
        chosen = SystemEvent.create(by_name, "all", None).names
        if table.limits is not None:
            chosen = SystemEvent.create(chosen, [table.limits], None).names
        event = SystemEvent.create(chosen, table.fails, table.survives)
    return System(tuple(by_name[name] for name in event.names), event, target, variables)


def _target(key: str, table: TargetTable, variables: RandomVector) -> float | None:
    if table.target is not None and not len(variables):
        raise InputError(
            f"{key}.{'beta' if table.pf is None else 'pf'}: nothing in the problem is "
            "random. Remove this key, or use a [random.NAME] variable in a load or the material."
        )
    return table.target
