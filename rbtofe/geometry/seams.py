"""The lines on a surface where its facets' labels change. Nothing here is collective."""

import numpy as np

from rbtofe.common.arrays import Floats, Indices
from rbtofe.geometry.simplices import Simplices, neighbours


def seams_of(mesh: Simplices) -> tuple[Indices, Indices]:
    """The sides between two labels, (sides, dim − 1), and those labels, (sides, 2)."""
    first, second, sides = neighbours(mesh.facets)
    labels = mesh.faces[np.column_stack([first, second])]
    differ = labels[:, 0] != labels[:, 1]
    return sides[differ], labels[differ]


def corners_of(points: Floats, edges: Indices) -> Indices:
    """The points at which some edges branch, end, or turn by more than 60°."""
    spans = points[edges[:, ::-1]] - points[edges]
    sums = np.zeros(points.shape)
    np.add.at(sums, edges, spans / np.linalg.norm(spans, axis=2, keepdims=True))
    counts = np.bincount(edges.ravel(), minlength=len(points))
    sharp = (counts != 2) | (np.linalg.norm(sums, axis=1) > 1)
    return np.flatnonzero((counts > 0) & sharp)
