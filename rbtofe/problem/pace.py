"""How a large problem saves iterations, and time in each."""

from dataclasses import dataclass, replace
from functools import partial

from rbtofe.design.lattice import lattice_spacing
from rbtofe.geometry.domain import Domain
from rbtofe.model import Model
from rbtofe.optimization.accuracy import SolveAccuracy
from rbtofe.optimization.coarse_start import CoarseStart
from rbtofe.optimization.mma import BRISK
from rbtofe.optimization.steps import SafeguardedMma
from rbtofe.optimization.task import Task
from rbtofe.problem.schema import Settings
from rbtofe.responses.linear import LinearResponse
from rbtofe.structures.coarse import CoarseGrid
from rbtofe.structures.elastic import ElasticStructure


@dataclass(frozen=True)
class PaceSettings:
    """Which runs trade the last tenths of a percent for time, and how many tenths.

    Attributes:
        large_unknowns: The unknowns from which waiting is costly. A smaller problem converges in
            well under a minute anyway.
        open_budget: The `max_iterations` above which a run is meant to converge. A smaller budget
            asks for just those iterations, as a comparison with another code does.
        gain: The relative gain still to come at which a large run stops. It is far under 1%, since
            a design can rest on a plateau before a member vanishes, and then gain that much more.
        stage_gain: The same for an earlier stage. A sharp projection makes up only some of it.
        part_gain: The `gain` for a design that a part is cut from. Moving the part's surface to its
            aim changes more than that.
        part_stage_gain: Its `stage_gain`. Its projection stays soft enough to make that up.
        search_residual: The relative residual in the search for a threshold. A response errs as
            its square, which is far less than it changes between two thresholds.
    """

    large_unknowns: int = 30_000
    open_budget: int = 100
    gain: float = 1.5e-3
    stage_gain: float = 5e-3
    part_gain: float = 1e-2
    part_stage_gain: float = 0.1
    search_residual: float = 1e-3


SETTINGS = PaceSettings()


def is_large(model: Model[ElasticStructure], spec: Settings) -> bool:
    """Whether a continuum has so many unknowns that its iterations are worth saving."""
    return spec.truss is None and model.structure.unknowns >= SETTINGS.large_unknowns


def _is_smooth(model: Model[ElasticStructure], spec: Settings) -> bool:
    """Whether only compliances and displacements steer the design, by exact gradients.

    Stresses and modes change their places from step to step, and depend on the finest details.
    """
    responses = (response for limit in model.limits for response in limit.responses)
    is_linear = all(isinstance(response, LinearResponse) for response in responses)
    return is_linear and model.uncertainty.is_exact and spec.optimize.method != "sgd"


def search_slack(model: Model[ElasticStructure], spec: Settings) -> float:
    """The factor on the solver's residual in the search for a part's threshold."""
    is_loose = is_large(model, spec) and _is_smooth(model, spec) and not spec.solver.states_rtol
    return SETTINGS.search_residual / spec.solver.rtol if is_loose else 1.0


def _coarse_start(model: Model[ElasticStructure]) -> CoarseStart | None:
    """The start on a coarser grid; None unless the elements are equal bricks of one material."""
    structure, body = model.structure, model.structure.body
    if not isinstance(body.cells, Domain) or body.cells is not body.nodes or body.lame is None:
        return None
    unfit = len(body.supports.rotated) > 0 or not len(body.cells.volumes)
    if structure.motions is not None or structure.comm.allreduce(unfit):
        return None
    spacing = lattice_spacing(body.cells)
    return None if spacing is None else CoarseStart(model, partial(CoarseGrid, structure, spacing))


def with_pace(task: Task, model: Model[ElasticStructure], spec: Settings, for_part: bool) -> Task:
    """The task with each saving that suits the problem. Collective.

    These are looser solves, longer steps, a start on a coarser grid, and an earlier stop.
    """
    table, smooth = spec.optimize, _is_smooth(model, spec)
    if smooth and not spec.solver.states_rtol:
        task = replace(task, accuracy=SolveAccuracy(model.structure.solver, spec.solver.rtol))
    if table.max_iterations <= SETTINGS.open_budget or table.method == "sgd":
        return task
    if smooth:
        task = replace(task, optimizer=partial(SafeguardedMma, asymptotes=BRISK))
    if smooth and table.coarse_start and spec.design.initial is None:
        task = replace(task, coarse_start=_coarse_start(model))
    if table.tolerance is not None:
        return task
    if for_part:
        return replace(task, gain=SETTINGS.part_gain, stage_gain=SETTINGS.part_stage_gain)
    return replace(task, gain=SETTINGS.gain, stage_gain=SETTINGS.stage_gain)
