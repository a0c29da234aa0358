"""Triangles cut along the planes of a grid, and the exact share of each brick that they enclose.

Coordinates are counted in bricks. Nothing here is collective.
"""

import numpy as np

from rbtofe.common.arrays import Floats, Indices

_SLACK = 1e-8


def clip_to_bricks(corners: Floats, counts: Indices) -> tuple[Indices, Indices, Floats, Floats]:
    """The pieces in a grid: each one's triangle, brick, centroid, and normal times its area."""
    polygons, triangles, bricks = corners, np.arange(len(corners)), np.empty((len(corners), 0), int)
    for axis, count in enumerate(counts):
        low, high = polygons[:, :, axis].min(axis=1), polygons[:, :, axis].max(axis=1)
        # A polygon that lies in a plane of the grid belongs to one layer alone.
        first = np.clip(np.floor(low + _SLACK), 0, count - 1).astype(int)
        spans = np.clip(np.ceil(high - _SLACK), first + 1, count).astype(int) - first
        spans *= (high >= -_SLACK) & (low <= count + _SLACK)
        rows = np.repeat(np.arange(len(spans)), spans)
        layers = first[rows] + np.arange(len(rows)) - (np.cumsum(spans) - spans)[rows]
        polygons, cut = polygons[rows], (low[rows] < layers) | (high[rows] > layers + 1)
        pieces = _between(polygons[cut], axis, layers[cut])
        width = max(polygons.shape[1], pieces.shape[1])
        polygons = _padded(polygons, width)
        polygons[cut] = _padded(pieces, width)
        triangles, bricks = triangles[rows], np.column_stack([bricks[rows], layers])
    arms = polygons[:, 1:] - polygons[:, :1]
    fans = np.cross(arms[:, :-1], arms[:, 1:]) / 2
    sizes = np.linalg.norm(fans, axis=2)
    moments, kept = (
        np.einsum("pf,pfd->pd", sizes, arms[:, :-1] + arms[:, 1:]) / 3,
        sizes.sum(1) > 1e-14,
    )
    centres = polygons[kept, 0] + moments[kept] / sizes[kept].sum(axis=1, keepdims=True)
    return triangles[kept], bricks[kept], centres, fans[kept].sum(axis=1)


def enclosed_shares(corners: Floats, counts: Indices) -> Floats:
    """By the divergence theorem, for a closed surface that faces out and stays in the grid along z.

    A piece of the surface adds the column under it, or takes it away if it faces down.
    """
    _, bricks, centres, areas = clip_to_bricks(corners, counts)
    keys, size = np.ravel_multi_index(tuple(bricks.T), tuple(counts)), int(counts.prod())
    covers = np.bincount(keys, areas[:, 2], size).reshape(counts)
    own = np.bincount(keys, areas[:, 2] * (centres[:, 2] - bricks[:, 2]), size).reshape(counts)
    return np.clip(own + np.cumsum(covers[:, :, ::-1], axis=2)[:, :, ::-1] - covers, 0, 1)


def _padded(polygons: Floats, width: int) -> Floats:
    """With the first corner repeated, up to that many."""
    columns = np.arange(width)
    return polygons[:, np.where(columns < polygons.shape[1], columns, 0)]


def _between(polygons: Floats, axis: int, layers: Indices) -> Floats:
    """The parts of convex polygons in a layer each. Corners are repeated to fill the rows."""
    heights, ways = polygons[:, :, axis] - layers[:, None], np.roll(polygons, -1, axis=1) - polygons
    rises = ways[:, :, axis]
    level = np.abs(rises) < _SLACK
    ends = np.sort(
        (np.arange(2) - heights[..., None]) / np.where(level, 1, rises)[..., None], axis=2
    )
    meets = np.where(
        level, np.abs(heights - 0.5) <= 0.5 + _SLACK, (ends[..., 0] <= 1) & (ends[..., 1] >= 0)
    )
    shares = np.where(level[..., None], np.arange(2), np.clip(ends, 0, 1))
    corners = (polygons[:, :, None] + shares[..., None] * ways[:, :, None]).reshape(
        len(polygons), 2 * polygons.shape[1], 3
    )
    # An edge's end is the next one's start, unless the layer has cut it short.
    kept = np.stack([meets, meets & (shares[..., 1] < 1)], axis=2).reshape(corners.shape[:2])
    width = max(3, kept.sum(axis=1).max(initial=0))
    order = np.argsort(~kept, axis=1, kind="stable")[:, :width]
    order = np.where(np.arange(width) < kept.sum(axis=1)[:, None], order, order[:, :1])
    return np.take_along_axis(corners, order[..., None], axis=1)
