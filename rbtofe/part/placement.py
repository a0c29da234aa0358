"""Find the faces of a geometry on the mesh of a finished part. Nothing here is collective."""

from collections.abc import Sequence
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
    for region in (each for each in regions if each.on_boundary):
        mesh = _along_outline(region, mesh)
    mesh = replace(mesh, faces=faces_under(shape, mesh, size))
    for region in regions:
        mesh = region.imprinted(mesh)
    return mesh


def _along_outline(region: Selection, mesh: Simplices) -> Simplices:
    """A part that was drawn anew can have one face where the geometry has several in a plane."""
    assert region.numbers is not None
    outside, slack = region.shape.fine, _GAP * region.size
    outer, own = region.shape.outer[outside.faces], np.isin(outside.faces, region.numbers)
    if not (outer & ~own).any():
        return mesh
    within, beyond = (
        FacetTree(outside.points[outside.facets[each]]) for each in (own, outer & ~own)
    )

    def distance(points: Floats) -> Floats:
        return within.query(points)[1] - beyond.query(points)[1]

    for last in np.arange(_HALVINGS, -1, -1) == 0:
        edges = edges_of(mesh.facets[mesh.faces > 0])
        ends = mesh.points[edges]
        values = distance(
            np.hstack([ends, ends.mean(axis=1, keepdims=True)]).reshape(-1, mesh.dim)
        ).reshape(-1, 3)
        crossing = (values.min(axis=1) < -slack) & (values.max(axis=1) > slack)
        long = crossing & (edge_lengths(mesh.points, edges) > region.size / 2)
        if last or not long.any():
            break
        mesh = mesh.halved(edges[long])
    edges = edges[crossing & (values[:, 0] * values[:, 1] < 0)]
    return mesh.bisected(edges, crossings(mesh.points[edges], distance, _GAP))
