"""Build the model that a problem describes. All of it is collective."""

from dataclasses import dataclass
from functools import partial
from pathlib import Path

import numpy as np

from rbtofe.common.arrays import Indices
from rbtofe.common.errors import InputError, naming
from rbtofe.common.parallel import Comm, warn
from rbtofe.geometry.domain import Domain
from rbtofe.geometry.regions import Selector
from rbtofe.geometry.subdivision import Subdivision
from rbtofe.model import Model
from rbtofe.part.cutoff import BarCutoff
from rbtofe.part.feasibility import Cut
from rbtofe.part.threshold import CellThreshold
from rbtofe.problem.body import build_body, build_places
from rbtofe.problem.builder import ModelBuilder
from rbtofe.problem.design import build_design, density_cells, with_defaults
from rbtofe.problem.eigenproblems import build_payloads, require_dead_loads, turning_pressures
from rbtofe.problem.fitted import PartGeometry
from rbtofe.problem.for_part import CORNER_RATIO, at_inner_corners, build_solid_layers
from rbtofe.problem.forms import FormsProblem, model_from_forms
from rbtofe.problem.loads import build_patterns
from rbtofe.problem.manufacturing import offset_on_cells, require_plausible
from rbtofe.problem.motions import build_motions
from rbtofe.problem.pace import search_slack
from rbtofe.problem.schema import ProblemFile, Settings
from rbtofe.problem.variables import Variables
from rbtofe.problem.verdict_basis import reason_for_cells
from rbtofe.structures.body import Body
from rbtofe.structures.cell_stress import CellStressRecovery
from rbtofe.structures.elastic import ElasticStructure
from rbtofe.structures.grid import ImmersedGrid
from rbtofe.structures.places import MeshPlaces, Places, ShapePlaces

_STRESSED_SHARE = 0.3  # of a brick; the centre of an emptier one is too far from the material
_STEERING_RTOL = 1e-4  # cells that only steer are solved loosely, since the part gives the verdict
_CELLS_PER_FEATURE = 2.5  # along the filter's radius: a part's mesh need be no finer than this


@dataclass(frozen=True)
class Choices:
    """What set-up decides where the problem is silent; None leaves the decision to it.

    A resumed run or a stored design has to repeat the choices that it was made with.

    Attributes:
        grid: Whether the elements are the bricks of an immersed grid.
        for_part: Whether the design takes the defaults that make it fit to be cut as a part.
        fills_geometry: Whether the design is known to fill the geometry.
        grey: Whether it is a uniform density below 1, from which no part can be cut.
        given: Whether it is a finished part from a file.
    """

    grid: bool | None = None
    for_part: bool | None = None
    fills_geometry: bool = False
    grey: bool = False
    given: bool = False


@dataclass(frozen=True)
class Setup:
    """A problem, built.

    Attributes:
        model: The model on the optimizer's cells.
        spec: The problem with the defaults filled in that depend on its elements.
        choices: The choices that were made, none of them None.
        reason: Why the verdict has to rest on the cells; None if it can on a fitted part.
        cut: Makes a part of the optimizer's own cells or bars.
        geometry: What a fitted part is cut from; None for a truss and for UFL forms.
        turning: The keys of the pressures that would turn with their faces as the part buckles.
    """

    model: Model[ElasticStructure]
    spec: Settings
    choices: Choices
    reason: str | None
    cut: Cut
    geometry: PartGeometry | None = None
    turning: tuple[str, ...] = ()


def build_model(comm: Comm, spec: Settings, folder: Path) -> Model[ElasticStructure]:
    """The model alone, as `set_up` builds it with no choices made."""
    return set_up(comm, spec, folder, Choices()).model


def set_up(comm: Comm, spec: Settings, folder: Path, choices: Choices) -> Setup:
    """Mesh the domain and build everything on it. Relative paths start from `folder`."""
    if isinstance(spec, FormsProblem):
        model, resolved = model_from_forms(spec)
        reason = "the forms are bound to your mesh"
        cut = _threshold(model, resolved, False)
        return Setup(model, resolved, Choices(False, False), reason, cut)
    assert isinstance(spec, ProblemFile)
    return set_up_on(build_places(comm, spec, folder, grid=choices.grid), spec, folder, choices)


def set_up_on(places: Places, spec: ProblemFile, folder: Path, choices: Choices) -> Setup:
    """As `set_up`, on a domain that is already meshed."""
    variables = Variables(spec)
    nodes = places.nodes
    body, subdivision = build_body(places, spec)
    loads = [
        build_patterns(places, f"load[{index}]", table, variables)
        for index, table in enumerate(spec.load)
    ]
    probes = {name: table.probes(places, f"limit.{name}") for name, table in spec.limit.items()}
    turning = turning_pressures(places, spec)
    require_dead_loads(spec, turning)
    payloads = build_payloads(places, spec, variables)
    patterns = [pattern for load in loads for pattern in load]
    motions = build_motions(places, spec.support, body.supports, variables)
    if not (patterns or motions) and any(limit.needs_load for limit in spec.limit.values()):
        raise InputError("load: no load acts, and no support moves.")
    builder = ModelBuilder(body, variables, patterns, probes, payloads, motions)

    grid = isinstance(places, ShapePlaces)
    reason = reason_for_cells(places, spec, choices.fills_geometry)
    reason = reason or ("a uniform density below 1 is no part" if choices.grey else None)
    if reason is not None and spec.verify.fitted:
        warn(nodes.comm, f"verify.fitted: the part is judged on the cells all the same: {reason}.")
    for_part = (grid or reason is None) if choices.for_part is None else choices.for_part
    spec = _with_defaults(spec, places, body, for_part, reason is None)
    soft_projection = for_part and spec.limits_stress
    # A payload needs material where it sits, as a load does.
    carried = spec.model_copy(update={"load": tuple(spec.acting.values())})
    layers = build_solid_layers(places, carried, loads + [[each] for each in payloads], for_part)
    design = build_design(places, subdivision, spec.design, layers, soft_projection)

    def recover_stress(key: str, region: Selector | None, _: float | None) -> CellStressRecovery:
        with naming(f"{key}.on"):
            cells = _stressed_cells(places, body, subdivision, region)
        ratios = np.ones(len(body.cells.volumes))
        if soft_projection and reason is None:
            ratios[at_inner_corners(places, body)] = CORNER_RATIO
        material = (spec.material.poisson, spec.contraction)
        typical = builder.typical_loads()
        return CellStressRecovery(nodes.comm, body.centres, cells, *material, typical, ratios)

    if isinstance(places, MeshPlaces):
        places.domain.release_links()  # the regions are found, and the solver needs the room
    create_offset = partial(offset_on_cells, places, subdivision, spec)
    model = builder.model(spec, design, recover_stress, create_offset, reason is not None)
    if model.surface_error is not None:
        require_plausible(model.surface_error, body.cells, reason is not None)
    chosen = Choices(grid, for_part, choices.fills_geometry)
    if spec.truss is not None:
        return Setup(model, spec, chosen, reason, BarCutoff(spec.truss.cutoff))
    assert isinstance(nodes, Domain)
    size = max(body.cells.cell_size, (spec.design.filter_radius or 0) / _CELLS_PER_FEATURE)
    immersed = places.elements.shape if isinstance(places, ShapePlaces) else None
    geometry = PartGeometry(spec, folder, nodes, size, builder.field, immersed, choices.given)
    cut = _threshold(model, spec, grid)
    return Setup(model, spec, chosen, reason, cut, geometry, tuple(turning))


def _with_defaults(
    spec: ProblemFile, places: Places, body: Body, for_part: bool, is_fitted: bool
) -> ProblemFile:
    """The problem with the keys filled in whose defaults depend on its elements."""
    sizes = (body.cells.cell_size, places.nodes.cell_size)
    design = with_defaults(spec.design, *sizes, for_part, spec.limits_stress)
    domain = spec.domain.model_copy(update={"discretization": "mesh"})
    if isinstance(places, ShapePlaces):
        assert isinstance(places.elements, ImmersedGrid)
        size = places.elements.grid.size * 2**domain.refine
        domain = domain.model_copy(update={"discretization": "grid", "size": size})
    solver = spec.solver
    if for_part and is_fitted and "rtol" not in solver.model_fields_set:
        solver = solver.with_default_rtol(_STEERING_RTOL)
    return spec.model_copy(update={"design": design, "domain": domain, "solver": solver})


def _stressed_cells(
    places: Places, body: Body, subdivision: Subdivision | None, region: Selector | None
) -> Indices:
    """The owned density cells whose stress counts for a region, or for the whole body."""
    cells = body.cells.volumes > 0
    if region is not None:
        cells = density_cells(places, subdivision, region, share=0.5)
    filled = cells & (body.shares > _STRESSED_SHARE)
    return np.flatnonzero(filled if places.nodes.comm.allreduce(bool(filled.any())) else cells)


def _threshold(model: Model[ElasticStructure], spec: Settings, grid: bool) -> CellThreshold:
    """The `Cut` that makes a part of the cells above a density."""
    # Single cells mean nothing to a part that is cut from the true geometry, and changing them
    # would break a symmetry.
    design = spec.design
    may_mend = bool(design.projection) and not (grid or design.mirror or design.repeat)
    return CellThreshold(may_mend, search_slack(model, spec))
