"""The true shape of a .geo or CAD file, and cells that fill it. Runs in a process of its own."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from pathlib import Path

import gmsh
import numpy as np

from rbtofe.common.arrays import Indices
from rbtofe.common.errors import describe_point
from rbtofe.geometry.cad.attempts import ATTEMPTS, Attempt, MeshingError, announce, step_time_limit
from rbtofe.geometry.cad.checks import require_cells, require_kernel_volume
from rbtofe.geometry.cad.entities import boundary, listing, renamed, tags
from rbtofe.geometry.cad.extraction import entity_sets, point_place
from rbtofe.geometry.cad.failures import meshing
from rbtofe.geometry.cad.opening import Source, is_a_mesh, opened, set_options
from rbtofe.geometry.mesh_data import Group
from rbtofe.geometry.shape import Shape, facing_out
from rbtofe.geometry.simplices import EDGES, Simplices, as_simplices, edge_keys

# By Gmsh's type: the corners, then the nodes on the edges in the order of `EDGES`.
_QUADRATIC = {8: [0, 1, 2], 9: [0, 1, 2, 4, 5, 3]}
_HXT = 10  # Gmsh's number of that algorithm


@dataclass(frozen=True)
class SurfaceSettings:
    """How finely the true shape is triangulated, and how well it has to keep the volume.

    Attributes:
        facets_per_circle: Quadratic facets round a full turn. They then follow the radius to
            0.002%.
        facets_along_diagonal: The diagonal of the bounding box over the largest facet.
        finest: The smallest facet over the largest, so that tiny fillets do not take most facets.
        volume_error: The share of the kernel's volume that the facets may miss. Those of a round
            bar enclose 0.4% too little.
        lenient_volume_error: The share allowed once several meshes have failed. The kernel's fixed
            rule of integration can err as much on spline faces.
        resolved: That allowance holds only where the flat and the curved facets agree this well in
            volume, which shows that the mesh is not at fault.
        cells_per_cube: The most simplices in a cube of their edge, for the time limit.
        many_cells: From so many of those in the bounding box, the first attempt fills the volume
            with HXT, which takes a tenth of the time of Gmsh's default.
        size_precision: The precision to which Gmsh integrates sizes along a curve. Its default
            takes minutes on a script's ellipse.
    """

    facets_per_circle: int = 20
    facets_along_diagonal: int = 40
    finest: float = 1 / 16
    volume_error: float = 0.01
    lenient_volume_error: float = 0.03
    resolved: float = 0.005
    cells_per_cube: int = 10
    many_cells: int = 200_000
    size_precision: float = 1e-3


SETTINGS = SurfaceSettings()


def read_shape(
    path: Path,
    parameters: Mapping[str, float],
    memory: float,
    required: bool,
    settings: Attempt = ATTEMPTS[0],
) -> tuple[Shape, float, list[str]] | None:
    """The surface of a 3D geometry, the largest element size that a script asks for, and notes.

    None in 2D; and unless `required`, for a script that would not give tetrahedra.
    """
    with opened(path, None, parameters, memory, settings) as source:
        if gmsh.model.getDimension() < 3 or is_a_mesh():
            return None
        script_size = gmsh.option.getNumber("Mesh.MeshSizeMax") * gmsh.option.getNumber(
            "Mesh.MeshSizeFactor"
        )
        box = np.reshape(gmsh.model.getBoundingBox(-1, -1), (2, 3))
        size = float(np.linalg.norm(box[1] - box[0])) / SETTINGS.facets_along_diagonal
        if not required and gmsh.option.getNumber("Mesh.SubdivisionAlgorithm") == 2:
            return None
        gmsh.model.mesh.clear()

        def generate() -> None:
            if not len(gmsh.model.mesh.getElementTypes(2)):
                _generate(source, 2, size, settings)

        def has_quadrilaterals() -> bool:
            generate()
            return 3 in gmsh.model.mesh.getElementTypes(2)

        # Fusing would take a script's recombination away.
        if not required and source.mentions("Recombine") and has_quadrilaterals():
            return None
        source.fuse()
        source.mesh_conforming(generate)
        if not required and has_quadrilaterals():
            return None
        script_size = source.scale * script_size if source.script else np.inf
        shape = _extract(3, source)
        resolved = (
            settings.lenient
            and abs(shape.measure() / _curved_measure(shape) - 1) < SETTINGS.resolved
        )
        require_kernel_volume(
            source,
            shape.measure(),
            SETTINGS.lenient_volume_error if resolved else SETTINGS.volume_error,
        )
        return shape, script_size, source.history.notes


def fill_shape(
    path: Path,
    parameters: Mapping[str, float],
    memory: float,
    size: float,
    settings: Attempt = ATTEMPTS[0],
) -> tuple[Shape, Simplices] | None:
    """The shape and simplices of that size in it; None for a script that gives other 3D cells."""
    with opened(path, None, parameters, memory, settings) as source:
        dim = gmsh.model.getDimension()
        if is_a_mesh():
            return None

        def generate() -> None:
            # Larger cells would not resolve the design.
            finer = replace(settings, scale=min(settings.scale, 1))
            _generate(source, dim, size / source.scale, finer)
            require_cells(source, dim)

        source.fuse()
        source.mesh_conforming(generate)
        if dim == 3 and set(gmsh.model.mesh.getElementTypes(dim)) != {4}:
            return None
        blocks = [
            (as_simplices(dim, rows[:, [0, 1, 3, 2]] if kind == 3 else rows), tag)
            for kind, rows, tag in _elements(dim)
        ]
        nodes, points = _nodes(dim, source.scale)
        cells = np.concatenate([rows.reshape(-1, dim + 1) for rows, _ in blocks])
        bodies = np.concatenate([np.full(rows.size // (dim + 1), tag) for rows, tag in blocks])
        facets = np.concatenate([rows for _, rows, _ in _elements(dim - 1)])
        faces = np.concatenate([np.full(len(rows), tag) for _, rows, tag in _elements(dim - 1)])
        rows = np.searchsorted(nodes, cells), bodies, np.searchsorted(nodes, facets), faces
        gmsh.model.mesh.clear(gmsh.model.getEntities(dim))
        shape = _extract(dim, source)
        slack = SETTINGS.lenient_volume_error if settings.lenient else SETTINGS.volume_error
        require_kernel_volume(source, _curved_measure(shape), slack)
        return shape, Simplices(points, *rows).upright().keeping(bodies > 0)


def _generate(source: Source, dim: int, size: float, settings: Attempt) -> None:
    """Mesh at the sizes of `SETTINGS`. A script's own are meant for the optimizer's cells."""
    gmsh.model.mesh.clear()
    for field in gmsh.model.mesh.field.list():
        gmsh.model.mesh.field.remove(field)
    size *= settings.scale
    options = {
        "MeshSizeMax": size,
        "MeshSizeMin": SETTINGS.finest * size,
        "MeshSizeFactor": 1,
        "MeshSizeFromPoints": 0,
        "MeshSizeFromCurvature": SETTINGS.facets_per_circle,
        "MeshSizeExtendFromBoundary": 0,
        "LcIntegrationPrecision": SETTINGS.size_precision,
        "ElementOrder": 1,
        "SubdivisionAlgorithm": 0,
        "SecondOrderIncomplete": 0,
        "SecondOrderLinear": 0,
    }
    set_options({**options, **settings.sizes, **settings.algorithms})
    extent = np.ptp(np.reshape(gmsh.model.getBoundingBox(-1, -1), (2, 3)), axis=0)
    cells = SETTINGS.cells_per_cube * np.prod(np.sort(extent)[-dim:] / size)
    if dim == 3 and cells > SETTINGS.many_cells and settings == ATTEMPTS[0]:
        set_options({"Algorithm3D": _HXT})
    with meshing(source.history, step_time_limit(cells)):
        gmsh.model.mesh.generate(dim)


def _elements(dim: int) -> Iterator[tuple[int, Indices, int]]:
    """Blocks of one type, as rows of node tags, with the entity that they lie in."""
    for _, tag in gmsh.model.getEntities(dim):
        kinds, _, nodes = gmsh.model.mesh.getElements(dim, tag)
        for kind, listed in zip(kinds, nodes, strict=True):
            count = gmsh.model.mesh.getElementProperties(kind)[3]
            yield kind, listed.reshape(-1, count).astype(np.int64), tag


def _facets(dim: int) -> tuple[Indices, Indices]:
    """The quadratic simplices of a dimension, and their entities."""
    rows = [np.empty((0, dim + 1 + len(EDGES[dim + 1])), int)]
    owners = [np.empty(0, int)]
    for kind, block, tag in _elements(dim):
        halves = [_QUADRATIC.get(kind, [0, 1, 2, 5, 8, 4]), [0, 2, 3, 6, 7, 8]]
        for pattern in halves[: 1 if kind in _QUADRATIC else 2]:
            rows.append(block[:, pattern])
            owners.append(np.full(len(block), tag))
    return np.concatenate(rows), np.concatenate(owners)


def _nodes(dim: int, scale: float) -> tuple[Indices, np.ndarray]:
    """The sorted tags of all nodes, and their coordinates in the user's units."""
    nodes, coordinates, _ = gmsh.model.mesh.getNodes()
    order = np.argsort(nodes)
    return nodes[order].astype(np.int64), scale * coordinates.reshape(-1, 3)[order, :dim]


def _extract(dim: int, source: Source) -> Shape:
    """Curve the current surface mesh, and give it as a `Shape` with its groups."""
    with meshing(source.history, step_time_limit(gmsh.model.mesh.getMaxNodeTag())):
        gmsh.model.mesh.setOrder(2)
    announce("checking the surface")
    nodes, points = _nodes(dim, source.scale)
    sides = np.zeros((max(tags(dim - 1)) + 1, 2), int)
    for body in tags(dim):
        for tag in set(boundary(dim, body)):
            sides[tag, int(sides[tag, 0] > 0)] = body
    rows, faces = _facets(dim - 1)
    if unmeshed := set(np.flatnonzero(sides[:, 0]).tolist()) - set(faces.tolist()):
        named = listing(dim - 1, source.history.originals(dim - 1, unmeshed))
        raise MeshingError(f"Gmsh could not mesh its {named}.")
    rows = np.searchsorted(nodes, rows[sides[faces, 0] > 0])
    faces = faces[sides[faces, 0] > 0]
    distinct = (rows[:, :dim] != np.roll(rows[:, :dim], 1, axis=1)).all(axis=1)
    rows, faces = rows[distinct], faces[distinct]
    used, facets = np.unique(rows[:, :dim], return_inverse=True)
    skin = Simplices.surface(points[used], facets.reshape(-1, dim), faces)
    segments, curves = _facets(1)
    ends = points[np.searchsorted(nodes, segments[:, [0, 2, 2, 1]])].reshape(-1, dim)
    lines = Simplices.surface(ends, np.arange(len(ends)).reshape(-1, 2), np.repeat(curves, 2))
    numbers = source.history.add_groups(dim)
    groups = (
        Group(names, kind, np.array(members if kind else [point_place(m)[:dim] for m in members]))
        for names, kind, members in entity_sets(0 if numbers else dim, source.solids)
    )
    named_groups = source.scaled(renamed(groups, numbers))
    shape = Shape(skin, points[rows[:, dim:]], sides, lines, named_groups, source.volume())
    if dim == 3:
        _require_closed(shape, source)
    return facing_out(shape)


def _require_closed(shape: Shape, source: Source) -> None:
    """Raise a `MeshingError` unless an even number of each body's facets meets at every edge."""
    skin = shape.skin
    facets, side = np.nonzero(shape.sides[skin.faces])
    edges = edge_keys(skin.facets[facets][:, EDGES[3]], len(skin.points))
    keys = edges * (shape.sides.max() + 1) + shape.sides[skin.faces[facets], side][:, None]
    _, which, counts = np.unique(keys, return_inverse=True, return_counts=True)
    if len(rim := facets[(counts[which] % 2).any(axis=1)]):
        named = listing(2, source.history.originals(2, skin.faces[rim].tolist()))
        where = describe_point(skin.points[skin.facets[rim[0]]].mean(axis=0))
        raise MeshingError(f"its surface is open at the edges of {named}, near {where}.")


def _curved_measure(shape: Shape) -> float:
    """The volume within the quadratic facets, by Richardson's extrapolation.

    The error of flat facets falls with h², so V = (4 V(h/2) − V(h)) / 3.
    """
    chords = shape.skin.points[shape.skin.facets[:, EDGES[shape.dim]]].mean(axis=2)
    return (4 * shape.measure() - replace(shape, middles=chords).measure()) / 3
