"""What `rbtofe check` says and draws. All of it is collective."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from pathlib import Path

from mpi4py import MPI

import numpy as np

from rbtofe.common.arrays import Floats
from rbtofe.common.errors import InputError, describe_point, naming
from rbtofe.common.parallel import Comm, memory, total
from rbtofe.geometry.domain import Domain
from rbtofe.geometry.mesh_data import ENTITIES
from rbtofe.geometry.selection import Selection
from rbtofe.geometry.simplices import area_vectors, edge_lengths
from rbtofe.model import Model
from rbtofe.problem.body import build_places
from rbtofe.problem.eigenproblems import build_payloads
from rbtofe.problem.loads import build_patterns
from rbtofe.problem.schema import ProblemFile
from rbtofe.problem.setup import Choices, Setup, set_up_on
from rbtofe.problem.supports import held_nodes, held_region
from rbtofe.problem.task import build_task
from rbtofe.problem.variables import Variables
from rbtofe.results.glyphs import find_glyphs
from rbtofe.results.surface import Surface
from rbtofe.results.writer import draw
from rbtofe.rule_inspection import describe_own_faces
from rbtofe.structures.continuum import gather_design
from rbtofe.structures.elastic import ElasticStructure
from rbtofe.structures.gathered import Glyphs
from rbtofe.structures.nodal_loads import nodal_measure
from rbtofe.structures.places import MeshPlaces, Places, ShapePlaces
from rbtofe.structures.structure import volume
from rbtofe.uncertainty.wording import describe_truncation

_MEASURES = ("points", "length", "area", "volume")
_CANCELLED = 1e-10  # a resultant under this share of the sum of magnitudes is printed as 0


@dataclass(frozen=True)
class MemorySettings:
    """The empirical coefficients of a run's expected memory, in bytes.

    Attributes:
        per_rank: Python and the loaded libraries.
        per_unknown_and_solve: The loads, the solutions and the solver's work vectors.
        per_unknown_multigrid: The levels of the multigrid solver on bricks or quadrilaterals.
        per_unknown_simplices: The same on simplices, whose matrix it sums into blocks.
        per_unknown_assembled: The assembled matrix of any other solver, with its preconditioner.
        per_brick: The mesh, the filter and the optimizer's vectors.
        per_simplex: The same.
        element_copies: The memory that the element matrices take, over their own size.
    """

    per_rank: float = 0.45e9
    per_unknown_and_solve: int = 100
    per_unknown_multigrid: int = 130
    per_unknown_simplices: int = 700
    per_unknown_assembled: int = 1400
    per_brick: int = 400
    per_simplex: int = 1200
    element_copies: int = 3


MEMORY = MemorySettings()


def inspect(
    comm: Comm, spec: ProblemFile, path: Path, picture: Path, say: Callable[[str], None]
) -> None:
    """Describe a problem line by line, and draw it.

    Regions are listed and drawn even if a support or a load is wrong: they show how to mend it.
    """
    with naming(path.name):
        places = build_places(comm, spec, path.parent, numbered=True)
        faces: dict[str, Floats] = {}
        domain = places.domain if isinstance(places, MeshPlaces) else places.nodes
        assert isinstance(domain, Domain)
        kind = "cells" if isinstance(places, MeshPlaces) else "bricks"
        say(
            f"Domain: {domain.cell_count:,} {kind} of about "
            f"{domain.cell_size:.3g}, volume "
            f"{places.thickness * domain.volume:.6g}, from {describe_point(domain.lower)} to "
            f"{describe_point(domain.upper)}"
        )
        outline = None
        if isinstance(places, MeshPlaces):
            lines = _mesh_regions(domain, faces)
        else:
            shape = places.elements.shape
            lines = _shape_regions(places, faces)
            outline = Surface(shape.fine.points, shape.boundary)
        for line in lines:
            say(line)
        glyphs = Glyphs(np.empty((0, 3)), {})
        fields = {}
        try:
            setup = set_up_on(places, spec, path.parent, Choices())
            model = setup.model
            model.structure.require_stable()
            build_task(model, setup.spec)
            acting = (*_supports_and_loads(places, spec), *_payloads(places, spec))
            rules = describe_own_faces(places, spec)
            for line in (*acting, *_size(model), *rules, *_verdict_basis(setup)):
                say(line)
            glyphs = find_glyphs(model)
            if model.structure.domain is domain:
                fields = {"density": model.design.fill(0.0)}
            model.destroy()
        except InputError:
            if faces:
                draw(comm, "draw_setup", picture, gather_design(domain, {}), glyphs, faces, outline)
            raise
    draw(comm, "draw_setup", picture, gather_design(domain, fields), glyphs, faces, outline)


def _mesh_regions(domain: Domain, faces: dict[str, Floats]) -> Iterator[str]:
    """A line for each region of a mesh. `faces` receives a point on each numbered face."""
    points = domain.coordinates[: domain.node_map.size_local]
    seen = set()
    for name in sorted(domain.groups, key=lambda name: (name.isdigit(), ":" in name)):
        for region in filter(None, domain.groups[name]):
            if id(region) in seen:  # the number of a group that has a name
                continue
            seen.add(id(region))
            shares = nodal_measure(domain, region)
            size = float(total(domain.comm, shares.sum()))
            members = points[shares > 0]
            low, high = (
                sign * total(domain.comm, (sign * members).max(axis=0, initial=-np.inf), MPI.MAX)
                for sign in (-1, 1)
            )
            yield (
                f"  {name}: {_MEASURES[region.dim]} {size:.5g}, from {describe_point(low)} to "
                f"{describe_point(high)}"
            )
            kind, _, number = name.partition(" ")
            if kind == ENTITIES[domain.dim - 1] and number.isdigit():
                centre = total(domain.comm, shares @ points) / size
                distances = np.linalg.norm(members - centre, axis=1)
                nearest = [
                    (distances[at], members[at].tolist()) for at in np.argsort(distances)[:1]
                ]
                faces[number] = np.pad(min(domain.comm.allreduce(nearest))[1], (0, 3 - domain.dim))


def _shape_regions(places: ShapePlaces, faces: dict[str, Floats]) -> Iterator[str]:
    """A line for each region of a true shape. `faces` receives a point on each numbered face."""
    shape, size = places.elements.shape, places.elements.size
    for group in sorted(shape.groups, key=lambda each: each.names[0].isdigit()):
        numbers = group.members.astype(int) if group.dim else None
        points = None if group.dim else group.members.astype(float)
        region = Selection(shape, size, group.dim, numbers, (), points)
        name = group.names[0]
        if group.dim and not len(corners := region.corners()):
            continue
        yield f"  {name}: {_describe_region(region)}"
        kind, _, number = name.partition(" ")
        if kind == ENTITIES[2] and number.isdigit():
            centres = corners.mean(axis=1)
            faces[number] = centres[np.linalg.norm(centres - centres.mean(axis=0), axis=1).argmin()]


def _describe_region(region: Selection) -> str:
    points = region.corners().reshape(-1, 3) if region.points is None else region.points
    rows = np.arange(len(points)).reshape(-1, min(region.dim + 1, 3))
    size = float(len(points))
    if region.dim == 3 and region.numbers is None:
        return "a volume"
    if region.dim == 3:
        size = region.shape.measure(region.numbers)
    elif region.dim == 2:
        size = float(np.linalg.norm(area_vectors(points, rows), axis=1).sum())
    elif region.dim == 1:
        size = float(edge_lengths(points, rows).sum())
    low, high = (describe_point(each.round(9)) for each in (points.min(axis=0), points.max(axis=0)))
    return f"{_MEASURES[region.dim]} {size:.5g}, from {low} to {high}"


def _verdict_basis(setup: Setup) -> Iterator[str]:
    if (width := setup.spec.design.min_size) is not None:
        yield f"Members: at least {width:.3g} thick"
    if setup.reason is None:
        yield "Verdict: from the part, on its own quadratic mesh"
    else:
        yield f"Verdict: from the optimizer's cells alone: {setup.reason}"


def _supports_and_loads(places: Places, spec: ProblemFile) -> Iterator[str]:
    """A line for each support, and for each load's resultant; a random scale counts as 1."""
    nodes = places.nodes
    owned = nodes.node_map.size_local
    variables = Variables(spec)
    mean = variables.vector.mean[None]
    points = np.pad(nodes.coordinates[:owned], ((0, 0), (0, 3 - nodes.dim)))
    for index, support in enumerate(spec.support):
        if isinstance(places, MeshPlaces):
            count = nodes.comm.allreduce(int(held_nodes(places, "support", support)[:owned].sum()))
            where = f"{count:,} nodes"
        else:
            where = _describe_region(held_region(places, "support", support))
        if support.displacement is not None:
            where += f", moved by {describe_point(np.array(support.displacement))}"
            where += f", times {support.scale}" * (support.scale is not None)
        yield f"support[{index}]: {', '.join(support.fix or [support.kind])} on {where}"
    for index, load in enumerate(spec.load):
        unscaled = load.model_copy(update={"scale": 1.0}) if isinstance(load.scale, str) else load
        patterns = build_patterns(places, f"load[{index}]", unscaled, variables)
        forces = np.sum(
            [pattern.factor.value(mean)[0] * pattern.forces for pattern in patterns], axis=0
        )
        times = f", times {load.scale}" * isinstance(load.scale, str)
        if load.weight is not None:
            yield (
                f"load[{index}]: weight {describe_point(forces[0])} for each unit of volume{times}"
            )
            continue
        forces = np.pad(forces, ((0, 0), (0, 3 - nodes.dim)))
        nodal = np.array([forces, np.cross(points, forces)])
        sums, sizes = total(nodes.comm, [nodal.sum(axis=1), np.abs(nodal).sum(axis=1)])
        force, moment = np.where(
            np.abs(sums) > _CANCELLED * sizes.max(axis=1, keepdims=True), sums, 0
        )
        moment_text = describe_point(moment) if nodes.dim == 3 else f"{moment[2]:.6g}"
        yield (
            f"load[{index}]: force {describe_point(force[: nodes.dim])}, moment {moment_text} "
            f"about the origin{times}"
        )


def _payloads(places: Places, spec: ProblemFile) -> Iterator[str]:
    """A line for each payload, with its centre of mass."""
    nodes = places.nodes
    payloads = build_payloads(places, spec, Variables(spec))
    for index, (table, payload) in enumerate(zip(spec.mass, payloads, strict=True)):
        masses = payload.forces[:, 0]
        mass, *moment = total(
            nodes.comm, [masses.sum(), *masses @ nodes.coordinates[: len(masses)]]
        )
        value = table.value if isinstance(table.value, str) else f"{mass:.6g}"
        centre = describe_point(np.round(np.divide(moment, mass), 9))
        yield f"mass[{index}]: {value}, centred at {centre}"


def _size(model: Model[ElasticStructure]) -> Iterator[str]:
    """The lines on the problem's size, its memory, and the truncation of any random field."""
    structure = model.structure
    comm = structure.comm
    solves = structure.moving.stop
    held = volume(structure, model.design.fill(0.0)) / volume(structure)
    has_modes = bool(structure.eigenproblems)
    work = [f"{solves} solves"] * bool(solves) + ["a search for modes"] * has_modes
    yield (
        f"Size: {structure.unknowns:,} unknowns and {structure.domain.cell_count:,} "
        f"{structure.wording.variables}, {held:.1%} held solid; "
        f"{' and '.join(work)} an iteration by the {structure.solver.method} solver"
    )
    ranks = "1 rank" if comm.size == 1 else f"{comm.size} ranks"
    yield (
        f"Expected memory: about {_expected_memory(structure, solves) / 1e9:.2g} GB on {ranks}, "
        f"of {memory(comm) / 1e9:.3g} GB"
    )
    yield from describe_truncation(model.uncertainty.describe(), "Field")


def _expected_memory(structure: ElasticStructure, solves: int) -> float:
    """The bytes of a run over all ranks, taken as linear in its ranks, unknowns and cells."""
    cells = structure.domain
    is_simplex = not isinstance(cells, Domain) or cells.mesh.ufl_cell().is_simplex  # as bars are
    solver = MEMORY.per_unknown_simplices if is_simplex else MEMORY.per_unknown_multigrid
    if structure.solver.method != "multigrid":
        solver = MEMORY.per_unknown_assembled
    element_bytes = structure.comm.allreduce(structure.body.elements.halves.nbytes)
    return (
        MEMORY.per_rank * structure.comm.size
        + (MEMORY.per_unknown_and_solve * solves + solver) * structure.unknowns
        + (MEMORY.per_simplex if is_simplex else MEMORY.per_brick) * structure.domain.cell_count
        + MEMORY.element_copies * element_bytes
    )
