"""Build the model that a problem describes. All of it is collective."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import numpy as np
from scipy import spatial

from rbtofe.common.arrays import Floats, Mask
from rbtofe.common.errors import InputError, SolverError, naming
from rbtofe.common.parallel import Comm, warn
from rbtofe.geometry.domain import Domain
from rbtofe.geometry.mesh_shape import shape_of_mesh
from rbtofe.geometry.simplices import Simplices
from rbtofe.mechanics.elastic import Body, Elastic
from rbtofe.mechanics.loads import Loading, Pattern
from rbtofe.mechanics.responses import Response
from rbtofe.mechanics.stress import Gauge, Stress
from rbtofe.optimization.model import Model, Sizes
from rbtofe.problem.assembly import Assembly
from rbtofe.problem.basis import reason_for_cells
from rbtofe.problem.body import build_body, build_places
from rbtofe.problem.boundary import build_patterns, build_probes
from rbtofe.problem.design import Skin, build_design, density_cells, with_defaults
from rbtofe.problem.fitted import PartGeometry
from rbtofe.problem.forms import FormsProblem, model_from_forms
from rbtofe.problem.limits import build_measure
from rbtofe.problem.places import MeshPlaces, Places, ShapePlaces
from rbtofe.problem.schema import ProblemFile, Settings
from rbtofe.problem.supports import held_nodes, held_region
from rbtofe.problem.variables import Variables
from rbtofe.structures.grid import Immersed
from rbtofe.structures.singularities import find_singularities

_STRESSED_SHARE = 0.3  # of a brick; the centre of an emptier one is too far from the material
_STEERING_RTOL = 1e-4  # for cells that only steer
# A cell's centre misses the peak at a sharp inner corner. Counting its stress this much higher from
# the start makes the optimizer round the corner, while the design is grey and still can.
_CORNER_RATIO, _CORNER_REACH = 2.0, 1.7
_CELLS_PER_FEATURE = 2.5  # along the filter's radius: a part's mesh need be no finer than this


@dataclass(frozen=True)
class Choices:
    """What the file may leave open, and a stored run has settled. None is still open.

    Attributes:
        grid: Whether the elements are the bricks of an immersed grid.
        for_part: Whether the design takes the defaults that make it fit to be cut as a part.
        whole: Whether the design is known to fill the geometry.
        grey: Whether it is a uniform density below 1, from which no part can be cut.
    """

    grid: bool | None = None
    for_part: bool | None = None
    whole: bool = False
    grey: bool = False


@dataclass(frozen=True)
class Setup:
    """A problem, built.

    Attributes:
        model: On the optimizer's cells.
        spec: The problem with what was open filled in.
        choices: Those, none of them open.
        reason: Why the cells have to judge; None if a fitted part can.
        geometry: For cutting a part, where a problem file describes a continuum.
    """

    model: Model[Elastic]
    spec: Settings
    choices: Choices
    reason: str | None
    geometry: PartGeometry | None


def build_model(comm: Comm, spec: Settings, folder: Path) -> Model[Elastic]:
    """The model of `set_up`."""
    return set_up(comm, spec, folder, Choices()).model


def set_up(comm: Comm, spec: Settings, folder: Path, choices: Choices) -> Setup:
    """Mesh the domain and set up everything on it; `folder` anchors relative paths."""
    if isinstance(spec, FormsProblem):
        model, resolved = model_from_forms(spec)
        return Setup(
            model, resolved, Choices(False, False), "the forms are bound to your mesh", None
        )
    assert isinstance(spec, ProblemFile)
    return set_up_on(build_places(comm, spec, folder, grid=choices.grid), spec, folder, choices)


def set_up_on(places: Places, spec: ProblemFile, folder: Path, choices: Choices) -> Setup:
    """The same where the domain is meshed."""
    variables, nodes, (body, cut) = Variables(spec), places.nodes, build_body(places, spec)
    loads = [
        build_patterns(places, f"load[{n}]", each, variables) for n, each in enumerate(spec.load)
    ]
    probes = {name: build_probes(places, f"limit.{name}", t) for name, t in spec.limit.items()}
    assembly = Assembly(body, variables, [each for load in loads for each in load], probes)
    responses: dict[str, Callable[[Loading], Response]] = {}
    for name, limit in spec.limit.items():
        if limit.response != "stress":
            responses[name] = partial(assembly.linear, build_measure(name, assembly.probes[name]))
            continue
        with naming(f"limit.{name}.on"):
            cells = body.cells.volumes > 0
            if limit.on is not None:
                cells = density_cells(places, cut, limit.on, 0.5)
        if nodes.comm.allreduce(int(np.sum(cells & (body.shares > _STRESSED_SHARE)))):
            cells &= body.shares > _STRESSED_SHARE
        material = (spec.material.poisson, spec.contraction)
        loading, ones = assembly.typical_loads(), np.ones(len(cells))
        gauge = Gauge(nodes.comm, body.centres, np.flatnonzero(cells), *material, loading, ones)
        responses[name] = partial(Stress, gauge, len(assembly.gauges))
        assembly.gauges.append(gauge)

    grid, reason = isinstance(places, ShapePlaces), reason_for_cells(places, spec, choices.whole)
    reason = reason or ("a uniform density below 1 is no part" if choices.grey else None)
    if reason is not None and spec.verify.fitted:
        warn(nodes.comm, f"verify.fitted: the part is judged on the cells all the same: {reason}.")
    for_part = (grid or reason is None) if choices.for_part is None else choices.for_part
    table = with_defaults(
        spec.design, body.cells.cell_size, nodes.cell_size, for_part, spec.limits_stress
    )
    domain = spec.domain.model_copy(update={"discretization": "grid" if grid else "mesh"})
    if isinstance(places, ShapePlaces) and isinstance(places.elements, Immersed):
        domain = domain.model_copy(update={"size": places.elements.grid.size * 2**domain.refine})
    spec = spec.model_copy(update={"design": table, "domain": domain})
    if for_part and reason is None and "rtol" not in spec.solver.model_fields_set:
        spec = spec.model_copy(
            update={"solver": spec.solver.model_copy(update={"rtol": _STEERING_RTOL})}
        )
    gentle = for_part and spec.limits_stress
    design = build_design(places, cut, table, _skins(places, spec, loads, for_part), gentle)
    for each in assembly.gauges if gentle and reason is None else ():
        assert isinstance(each, Gauge)
        each.ratios[_at_inner_corners(places, body)] = _CORNER_RATIO
    chosen = Choices(grid, for_part, choices.whole)
    if spec.truss is None:
        assert isinstance(nodes, Domain)
        model = assembly.model(spec, responses, design)
        size = max(body.cells.cell_size, (table.filter_radius or 0) / _CELLS_PER_FEATURE)
        geometry = PartGeometry(spec, folder, nodes, size, model.field and model.field.field)
        return Setup(model, spec, chosen, reason, geometry)
    assert isinstance(places, MeshPlaces) and places.ground is not None
    areas = (a and a / places.ground.section for a in (spec.truss.min_area, spec.truss.max_area))
    model = assembly.model(spec, responses, design, Sizes(*areas))
    _require_rigid(model.structure)
    return Setup(model, spec, chosen, reason, None)


def _at_inner_corners(places: Places, body: Body) -> Mask:
    """The owned density cells at the geometry's sharp inner corners."""
    if isinstance(places, ShapePlaces):
        shape = places.elements.shape
    else:
        shape = shape_of_mesh(places.domain)[0]
    outer = shape.outer[shape.skin.faces]
    skin = Simplices.surface(shape.skin.points, shape.skin.facets[outer], shape.skin.faces[outer])
    size, points = body.cells.cell_size, [np.empty((0, shape.dim))]
    for sides in (each.sides for each in find_singularities(skin, (), fold=np.pi / 3)):
        count = 2 + int(3 * np.linalg.norm(np.ptp(sides, axis=1), axis=1).max() / size)
        points.append(np.linspace(sides[:, 0], sides[:, -1], count).reshape(-1, shape.dim))
    return (
        spatial.KDTree(np.concatenate(points)).query(body.cells.midpoints)[0] < _CORNER_REACH * size
    )


def _skins(
    places: Places, spec: ProblemFile, loads: list[list[Pattern]], for_part: bool
) -> list[Skin]:
    """The user's skin about supports and loads; and for a part, what keeps loads and probes in it."""
    nodes, skins, held = places.nodes, [], spec.design.skin
    owned = nodes.coordinates[: nodes.node_map.size_local]

    def points(at: tuple[float, ...] | None, on: object, boundary: bool, acting: Floats) -> Floats:
        if isinstance(places, MeshPlaces):
            return owned[acting.any(axis=tuple(range(1, acting.ndim)))]
        region = places.points(np.array([at])) if at else places.region(on, boundary)  # type: ignore[arg-type]
        return places.elements.quadrature(region).points

    for support in spec.support:
        # A pin holds a bore in all directions, which only a closed ring can do.
        ring = spec.design.min_size if for_part and support.kind == "pin" else None
        if thickness := max(held or 0, ring or 0):
            if isinstance(places, MeshPlaces):
                points_held = owned[held_nodes(places, "support", support)[: len(owned)]]
            else:
                points_held = places.elements.quadrature(
                    held_region(places, "support", support)
                ).points
            skins.append(Skin(points_held, thickness))
    for table, patterns in zip(spec.load, loads, strict=True):
        thickness = (held or 0) if table.body is None else 0
        if (table.on or table.at) and (thickness or for_part):
            if for_part:
                solid = table.on and places.kind(table.on, table.acts_on_faces)[0] == nodes.dim
                thickness = max(thickness or 0, 0 if solid else spec.design.min_size or 0)
            forces = np.hstack([each.forces for each in patterns])
            skins.append(
                Skin(points(table.at, table.on, table.acts_on_faces, forces), thickness or 0)
            )
    for limit in spec.limit.values() if for_part else ():
        if limit.response == "displacement" and (limit.at or places.kind(limit.on)[0] < nodes.dim):
            shares = (
                places.shares(np.array([limit.at])) if limit.at else places.measure(limit.on, None)
            )
            skins.append(Skin(points(limit.at, limit.on, False, shares), spec.design.min_size or 0))
    return skins


def _require_rigid(truss: Elastic) -> None:
    try:
        state = truss.analyze(np.ones(len(truss.volumes)))
        # The work of the loads is the bars' energy, unless rounding alone held a free motion.
        energy = truss.comm.allreduce(state.energies(np.eye(len(state.flexibility))).sum())
        rigid = abs(energy - np.trace(state.flexibility)) < 1e-4 * energy
    except SolverError:
        rigid = False
    if not rigid:
        raise InputError(
            "truss: even with all its bars it is a mechanism. Use more nodes or a higher level, "
            "so that every part of the domain is at least two nodes thick."
        )
