"""Find the faces of a geometry on the mesh of a stored part. Nothing here is collective."""

from dataclasses import replace

import numpy as np

from rbtofe.common.arrays import Floats, Indices
from rbtofe.geometry.shape import Shape
from rbtofe.geometry.simplices import (
    Simplices,
    area_vectors,
    unit,
)


def placed_on(shape: Shape, points: Floats, cells: Indices, size: float) -> Simplices:
    """A stored part's mesh, with the facets that lie on the shape's faces labelled by them."""
    blank = Simplices(
        points, cells, np.zeros(len(cells), int), cells[:0, 1:], cells[:0, 0]
    ).upright()
    mesh = blank.keeping(np.ones(len(cells), bool))
    corners, normals = mesh.points[mesh.facets], unit(area_vectors(mesh.points, mesh.facets))
    faces, best = np.zeros(len(corners), int), np.full(len(corners), 0.02 * size)
    for face in np.flatnonzero(shape.outer):
        own = shape.fine.points[shape.fine.facets[shape.fine.faces == face]].reshape(-1, mesh.dim)
        beyond = np.maximum(own.min(axis=0) - corners, corners - own.max(axis=0)).max(axis=(1, 2))
        near = np.flatnonzero(beyond < 0.1 * size)
        labels = np.full(len(near), face)
        gaps = np.max(
            [shape.distances(corners[near, at], labels) for at in range(mesh.dim)], axis=0
        )
        facing = np.sum(
            shape.project(corners[near].mean(axis=1), labels)[1] * normals[near], axis=1
        )
        better = (gaps < best[near]) & (facing > 0.9)
        faces[near[better]], best[near[better]] = face, gaps[better]
    return replace(mesh, faces=faces)
