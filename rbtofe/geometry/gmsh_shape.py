"""The true shape of a .geo or CAD file, and cells that fill it. Runs in a process of its own."""

from collections.abc import Iterator, Mapping
from pathlib import Path

import gmsh
import numpy as np

from rbtofe.common.arrays import Indices
from rbtofe.common.errors import InputError
from rbtofe.geometry.gmsh_arrays import entity_sets, point_place
from rbtofe.geometry.gmsh_model import opened
from rbtofe.geometry.mesh_data import Group
from rbtofe.geometry.shape import Shape, facing_out
from rbtofe.geometry.simplices import EDGES, Simplices, as_simplices

_PER_CIRCLE = 20  # quadratic facets, which then follow the radius to 0.002%
_ALONG_DIAGONAL = 40
_FINEST = 1 / 16  # of the largest size
# By Gmsh's type: the corners, then the nodes on the edges in the order of `EDGES`.
_QUADRATIC = {8: [0, 1, 2], 9: [0, 1, 2, 4, 5, 3]}


def read_shape(
    path: Path, parameters: Mapping[str, float], memory: float, required: bool
) -> tuple[Shape, float] | None:
    """The surface of a 3D geometry, and the largest element size that a script asks for.

    None in 2D; and unless `required`, for a script that would not give tetrahedra.
    """
    with opened(path, None, parameters, memory) as solids:
        if gmsh.model.getDimension() < 3 or _is_a_mesh():
            return None
        asked = gmsh.option.getNumber("Mesh.MeshSizeMax") * gmsh.option.getNumber(
            "Mesh.MeshSizeFactor"
        )
        box = np.reshape(gmsh.model.getBoundingBox(-1, -1), (2, 3))
        size = float(np.linalg.norm(box[1] - box[0])) / _ALONG_DIAGONAL
        bricks = gmsh.option.getNumber("Mesh.SubdivisionAlgorithm") == 2
        _generate(2, size)
        if not required and (bricks or 3 in gmsh.model.mesh.getElementTypes(2)):
            return None
        return _extract(3, solids), asked if path.suffix.lower() == ".geo" else np.inf


def fill_shape(
    path: Path, parameters: Mapping[str, float], memory: float, size: float
) -> tuple[Shape, Simplices] | None:
    """The shape and simplices of that size in it; None for a script that gives other 3D cells."""
    with opened(path, None, parameters, memory) as solids:
        dim = gmsh.model.getDimension()
        if _is_a_mesh():
            return None
        _generate(dim, size)
        if not len(kinds := gmsh.model.mesh.getElementTypes(dim)):
            raise InputError("Gmsh could not fill it with cells")
        if dim == 3 and set(kinds) != {4}:
            return None
        blocks = [
            (as_simplices(dim, rows[:, [0, 1, 3, 2]] if kind == 3 else rows), tag)
            for kind, rows, tag in _elements(dim)
        ]
        tags, points = _nodes(dim)
        cells = np.concatenate([rows.reshape(-1, dim + 1) for rows, _ in blocks])
        bodies = np.concatenate([np.full(rows.size // (dim + 1), tag) for rows, tag in blocks])
        facets = np.concatenate([rows for _, rows, _ in _elements(dim - 1)])
        faces = np.concatenate([np.full(len(rows), tag) for _, rows, tag in _elements(dim - 1)])
        rows = np.searchsorted(tags, cells), bodies, np.searchsorted(tags, facets), faces
        gmsh.model.mesh.clear(gmsh.model.getEntities(dim))
        return _extract(dim, solids), Simplices(points, *rows).upright().keeping(bodies > 0)


def _is_a_mesh() -> bool:
    """Whether the script merges cells that have no geometry behind them."""
    dim = gmsh.model.getDimension()
    entities = (*gmsh.model.getEntities(dim), *gmsh.model.getEntities(dim - 1))
    return any(gmsh.model.getType(*each).startswith("Discrete") for each in entities)


def _generate(dim: int, size: float) -> None:
    """At our own sizes: the script's are meant for the cells of the optimizer."""
    gmsh.model.mesh.clear()
    for field in gmsh.model.mesh.field.list():
        gmsh.model.mesh.field.remove(field)
    options = {
        "MeshSizeMax": size,
        "MeshSizeMin": _FINEST * size,
        "MeshSizeFactor": 1,
        "MeshSizeFromPoints": 0,
        "MeshSizeFromCurvature": _PER_CIRCLE,
        "MeshSizeExtendFromBoundary": 0,
        "LcIntegrationPrecision": 1e-3,  # the default takes minutes on a script's ellipse
        "ElementOrder": 1,
        "SubdivisionAlgorithm": 0,
        "SecondOrderIncomplete": 0,
        "SecondOrderLinear": 0,
    }
    for name, value in options.items():
        gmsh.option.setNumber(f"Mesh.{name}", value)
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
    rows, tags = [np.empty((0, dim + 1 + len(EDGES[dim + 1])), int)], [np.empty(0, int)]
    for kind, block, tag in _elements(dim):
        halves = [_QUADRATIC.get(kind, [0, 1, 2, 5, 8, 4]), [0, 2, 3, 6, 7, 8]]
        for pattern in halves[: 1 if kind in _QUADRATIC else 2]:
            rows.append(block[:, pattern])
            tags.append(np.full(len(block), tag))
    return np.concatenate(rows), np.concatenate(tags)


def _nodes(dim: int) -> tuple[Indices, np.ndarray]:
    tags, coordinates, _ = gmsh.model.mesh.getNodes()
    order = np.argsort(tags)
    return tags[order].astype(np.int64), coordinates.reshape(-1, 3)[order, :dim]


def _extract(dim: int, solids: Mapping[int, list[int]]) -> Shape:
    gmsh.model.mesh.setOrder(2)
    (tags, points), entities = _nodes(dim), gmsh.model.getEntities(dim - 1)
    sides = np.zeros((max(tag for _, tag in entities) + 1, 2), int)
    for _, body in gmsh.model.getEntities(dim):
        for tag in {abs(tag) for _, tag in gmsh.model.getBoundary([(dim, body)], combined=False)}:
            sides[tag, int(sides[tag, 0] > 0)] = body
    rows, faces = _facets(dim - 1)
    if bare := sorted(set(np.flatnonzero(sides[:, 0])) - set(faces)):
        raise InputError(f"Gmsh could not mesh its surface {bare[0]}. Repair that face.")
    rows, faces = np.searchsorted(tags, rows[sides[faces, 0] > 0]), faces[sides[faces, 0] > 0]
    sound = (rows[:, :dim] != np.roll(rows[:, :dim], 1, axis=1)).all(axis=1)
    rows, faces = rows[sound], faces[sound]
    used, facets = np.unique(rows[:, :dim], return_inverse=True)
    skin = Simplices.surface(points[used], facets.reshape(-1, dim), faces)
    segments, curves = _facets(1)
    ends = points[np.searchsorted(tags, segments[:, [0, 2, 2, 1]])].reshape(-1, dim)
    lines = Simplices.surface(ends, np.arange(len(ends)).reshape(-1, 2), np.repeat(curves, 2))
    groups = tuple(
        Group(names, kind, np.array(members if kind else [point_place(m)[:dim] for m in members]))
        for names, kind, members in entity_sets(dim, solids)
    )
    return facing_out(Shape(skin, points[rows[:, dim:]], sides, lines, groups))
