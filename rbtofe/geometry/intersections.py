"""Where a surface of triangles passes through itself. Nothing here is collective."""

import numpy as np
from scipy import spatial

from rbtofe.common.arrays import Floats, Indices, Mask
from rbtofe.geometry.simplices import area_vectors, unit

# Facets whose normals have a larger cosine belong to one sheet. To cross, a surface has to turn
# back on itself, as the two sides of a thin wall or gap do.
_SAME_SHEET = 0.7


def crossing_facets(points: Floats, facets: Indices) -> Mask:
    """Which triangles pierce, or are pierced by, one that faces another way."""
    corners = points[facets]
    centres, normals = corners.mean(axis=1), unit(area_vectors(points, facets))
    radii = np.linalg.norm(corners - centres[:, None], axis=2).max(axis=1)
    pairs = _touching_spheres(centres, radii)
    pairs = pairs[np.einsum("pd,pd->p", *normals[pairs.T]) < _SAME_SHEET]
    crossing = np.zeros(len(facets), bool)
    for first, second in (pairs.T, pairs.T[::-1]):
        crossing[pairs[_pierce(points, facets[first], facets[second])]] = True
    return crossing


def _touching_spheres(centres: Floats, radii: Floats) -> Indices:
    """The pairs of spheres that overlap. Those of a like size share a search."""
    classes = np.floor(np.log2(radii / radii.max()) * 2)
    groups = [np.flatnonzero(classes == each) for each in np.unique(classes)]
    trees = [spatial.KDTree(centres[group]) for group in groups]
    found = []
    for index, (group, tree) in enumerate(zip(groups, trees, strict=True)):
        for others, other_tree in zip(groups[index:], trees[index:], strict=True):
            reach = radii[group].max() + radii[others].max()
            near = tree.sparse_distance_matrix(other_tree, reach, output_type="ndarray")
            first, second = group[near["i"]], others[near["j"]]
            touch = near["v"] <= radii[first] + radii[second]
            found.append(
                np.column_stack([first, second])[touch & ((first < second) | (others is not group))]
            )
    return np.concatenate(found)


def _pierce(points: Floats, facets: Indices, others: Indices) -> Mask:
    """Whether an edge of each facet passes through the other one, elsewhere than at a corner."""
    heights = np.einsum(
        "pcd,pd->pc", points[facets] - points[others[:, :1]], area_vectors(points, others)
    )
    heights[(facets[:, :, None] == others[:, None]).any(axis=2)] = 0
    rows, starts = np.nonzero(heights * np.roll(heights, -1, axis=1) < 0)
    start, end = points[facets[rows, starts]], points[facets[rows, (starts + 1) % 3]]
    arms = points[others[rows]] - start[:, None]
    turns = np.einsum("pcd,pd->pc", np.cross(arms, np.roll(arms, -1, axis=1)), end - start)
    pierced = np.zeros(len(facets), bool)
    pierced[rows[(turns > 0).all(axis=1) | (turns < 0).all(axis=1)]] = True
    return pierced
