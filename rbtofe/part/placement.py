"""Find the faces of a geometry on the mesh of a finished part. Nothing here is collective."""

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from rbtofe.common.arrays import Floats, Indices
from rbtofe.geometry.borders import crossings
from rbtofe.geometry.closest import FacetTree
from rbtofe.geometry.selection import Selection
from rbtofe.geometry.shape import Shape
from rbtofe.geometry.simplices import Simplices, area_vectors, edge_lengths, edges_of, unit

# How far a node may be off a face: in cells, and for the facets of a curved face in its radius.
_GAP, _SAG, _WIDEST = 0.02, 0.02, 0.5
_FACING = 0.8  # the least cosine between the normals
_HALVINGS = 8


def faces_under(shape: Shape, mesh: Simplices, size: float) -> Indices:
    """The outer face of the shape that each facet lies on, or 0."""
    nodes, rows = np.unique(mesh.facets, return_inverse=True)
    faces = shape.faces_at(centres := mesh.points[mesh.facets].mean(axis=1))
    _, normals, near = shape.project(centres, faces)
    gaps = shape.distances(mesh.points[nodes], shape.faces_at(mesh.points[nodes]))
    bends = np.abs(shape.bends[near])
    sags = np.where(bends * size > _SAG / 10, _SAG / np.maximum(bends, _SAG / _WIDEST / size), 0)
    on = gaps[rows.reshape(mesh.facets.shape)].max(axis=1) < _GAP * size + sags
    # A facet can span a hole or a pocket with all its corners on the rim.
    on &= shape.distances(centres, faces) < _WIDEST * size
    on &= np.sum(normals * unit(area_vectors(mesh.points, mesh.facets)), axis=1) > _FACING
    return np.where(on, faces, 0)


def placed_on(
    shape: Shape, mesh: Simplices, regions: Sequence[Selection], size: float
) -> Simplices:
    """The mesh with edges along the outlines of some regions, and the shape's faces as labels."""
    mesh = replace(mesh, faces=faces_under(shape, mesh, size))
    for region in regions:
        if (distance := _outline(region)) is not None:
            mesh = _cut_along(mesh, distance, region)
    mesh = replace(mesh, faces=faces_under(shape, mesh, size))
    for region in regions:
        mesh = region.imprinted(mesh)
    return mesh


def _outline(region: Selection) -> Callable[[Floats], Floats] | None:
    """How far points lie beyond its faces or bodies, which a part drawn anew has merged."""
    shape, fine = region.shape, region.shape.fine
    if region.numbers is None:
        return None
    if not region.on_boundary:
        return lambda points: -np.clip(region.depths(points), -region.size, region.size)
    outer, own = shape.outer[fine.faces], np.isin(fine.faces, region.numbers)
    if not (outer & ~own).any():
        return None
    within, beyond = (FacetTree(fine.points[fine.facets[each]]) for each in (own, outer & ~own))
    return lambda points: within.query(points)[1] - beyond.query(points)[1]


def _cut_along(
    mesh: Simplices, distance: Callable[[Floats], Floats], region: Selection
) -> Simplices:
    """With the edges that cross an outline halved until they resolve it, and then cut on it."""
    slack, longest = _GAP * region.size, region.size * (0.5 if region.on_boundary else 1)
    for left in range(_HALVINGS, -1, -1):
        edges = edges_of(mesh.facets[mesh.faces > 0] if region.on_boundary else mesh.cells)
        values = np.column_stack(
            [distance(mesh.points)[edges], distance(mesh.points[edges].mean(axis=1))]
        )
        crossing = (values.min(axis=1) < -slack) & (values.max(axis=1) > slack)
        long = crossing & (edge_lengths(mesh.points, edges) > longest)
        if not (left and long.any()):
            break
        mesh = mesh.halved(edges[long])
    edges = edges[crossing & (values[:, 0] * values[:, 1] < 0)]
    return (
        mesh.bisected(edges, crossings(mesh.points[edges], distance, _GAP)) if len(edges) else mesh
    )
