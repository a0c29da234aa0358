"""Supports from their tables. All of it is collective."""

from collections.abc import Sequence

import numpy as np

from rbtofe.common.arrays import Floats, Indices, Mask
from rbtofe.common.errors import InputError, naming
from rbtofe.geometry.cylinders import fit_axis, ways_round
from rbtofe.geometry.regions import AXES
from rbtofe.geometry.selection import Selection
from rbtofe.geometry.simplices import unit
from rbtofe.mechanics.supports import Supports, require_held
from rbtofe.problem.places import MeshPlaces, Places, ShapePlaces
from rbtofe.problem.schema import SupportTable
from rbtofe.structures.fitted import Fitted
from rbtofe.structures.grid import Immersed
from rbtofe.structures.quadrature import Quadrature

_NO_FACES = "it needs faces, or in 2D edges, and this region has none."
_NO_ROLLER = 'a roller needs a face of a continuum. Use fix, such as ["y"].'


def held_nodes(places: MeshPlaces, key: str, table: SupportTable) -> Mask:
    """The local nodes of one support."""
    with naming(f"{key}.{'at' if table.on is None else 'on'}"):
        return places.nearest(np.array(table.at)) if table.on is None else places.select(table.on)


def held_region(places: ShapePlaces, key: str, table: SupportTable) -> Selection:
    """The region of one support on the true shape."""
    with naming(f"{key}.{'at' if table.on is None else 'on'}"):
        if table.on is None:
            return places.points(np.array([table.at]))
        return places.region(table.on, boundary=table.kind != "clamp")


def build_supports(places: Places, tables: Sequence[SupportTable]) -> Supports:
    """All supports together, refused if they leave a rigid motion."""
    nodes, keyed = places.nodes, {f"support[{index}]": each for index, each in enumerate(tables)}
    for key, table in keyed.items():
        if nodes.dim == 2 and "z" in (table.fix or ()):
            raise InputError(f"{key}.fix: the domain is 2D, and has no z.")
    if isinstance(places, ShapePlaces) and isinstance(grid := places.elements, Immersed):
        supports = grid.supports([_on_grid(places, grid, *each) for each in keyed.items()])
    else:
        projections = np.zeros((len(nodes.coordinates), nodes.dim, nodes.dim))
        for key, table in keyed.items():
            if isinstance(places, MeshPlaces):
                np.add.at(projections, *_on_mesh(places, key, table))
            else:
                np.add.at(projections, *_on_part(places, key, table))
        supports = Supports.holding(projections)
    with naming("support"):
        require_held(nodes, supports)
    return supports


def holds_normal_alone(table: SupportTable, normals: Floats) -> Mask:
    """Whether a support lets facets with these unit normals slide freely. Not collective."""
    if table.kind != "clamp" or len(fix := set(table.fix or AXES)) > 1:
        return np.full(len(normals), table.kind == "roller")
    return np.abs(normals[:, AXES.index(fix.pop())]) > 1 - 1e-6


def _along_axes(table: SupportTable, count: int, dim: int) -> Floats:
    return np.tile(
        np.diag([1.0 * (axis in (table.fix or AXES)) for axis in AXES[:dim]]), (count, 1, 1)
    )


def _on_faces(
    table: SupportTable, points: Floats, normals: Floats, whole: tuple[Floats, Floats]
) -> Floats:
    """The projections on what a roller or a pin holds, given its faces' points and normals."""
    if table.kind == "roller":
        return normals[:, :, None] * normals[:, None]
    ways = ways_round(*fit_axis(*whole), points)
    return np.eye(points.shape[1]) - ways[:, :, None] * ways[:, None]


def _on_mesh(places: MeshPlaces, key: str, table: SupportTable) -> tuple[Indices, Floats]:
    nodes, domain = np.flatnonzero(held_nodes(places, key, table)), places.domain
    if table.kind == "clamp" or (table.kind == "pin" and (table.on is None or places.ground)):
        return nodes, _along_axes(table, len(nodes), domain.dim)
    with naming(f"{key}.kind"):
        if table.on is None or places.ground is not None:
            raise InputError(_NO_ROLLER)
        if places.kind(table.on, boundary=True)[0] != domain.dim - 1:
            raise InputError(_NO_FACES)
        normals = unit(domain.with_ghosts(places.pressure(table.on, None)))
        nodes = np.flatnonzero(normals.any(axis=1))
        owned = nodes[nodes < domain.node_map.size_local]
        points, ways = (
            np.concatenate(domain.comm.allgather(a[owned])) for a in (domain.coordinates, normals)
        )
        return nodes, _on_faces(table, domain.coordinates[nodes], normals[nodes], (points, ways))


def _on_shape(
    key: str, table: SupportTable, region: Selection, points: Floats, normals: Floats | None
) -> Floats:
    if table.kind == "clamp" or (table.kind == "pin" and table.on is None):
        return _along_axes(table, *points.shape)
    with naming(f"{key}.kind"):
        if normals is None or not region.on_boundary:
            raise InputError(_NO_ROLLER if table.on is None else _NO_FACES)
        surface = region.surface()
        centres = surface.points[surface.facets].mean(axis=1)
        heights, ways, _ = region.shape.project(centres, surface.faces)
        return _on_faces(table, points, normals, (centres - heights[:, None] * ways, ways))


def _on_grid(
    places: ShapePlaces, grid: Immersed, key: str, table: SupportTable
) -> tuple[Quadrature, Indices, Floats, int]:
    region = held_region(places, key, table)
    with naming(key):
        rule, cells, normals = grid.rule(region)
    return rule, cells, _on_shape(key, table, region, rule.points, normals), region.dim


def _on_part(places: ShapePlaces, key: str, table: SupportTable) -> tuple[Indices, Floats]:
    mesh, region = places.elements, held_region(places, key, table)
    assert isinstance(mesh, Fitted)
    if region.points is not None:
        raise InputError(f"{key} is a point, which holds nothing of a continuum")
    rows, faces = mesh.members(region)
    numbers, faces = np.unique([rows.ravel(), np.repeat(faces, rows.shape[1])], axis=1)
    points = mesh.points[numbers]
    normals = mesh.shape.project(points, faces)[1] if region.on_boundary else None
    nodes, projections = mesh.local[numbers], _on_shape(key, table, region, points, normals)
    return nodes[nodes >= 0], projections[nodes >= 0]
