"""Marching tetrahedra: the triangles round the points of positive height. Not collective.

A corner of such a triangle lies on the edge from a point inside to one outside, or on a point
inside. Its key is inner · points + outer, with outer = inner in the second case.
"""

import numpy as np

from rbtofe.common.arrays import Floats, Indices
from rbtofe.common.simd import inline, kernel

# By the count of corners inside, which come first: triangles, whose points lie between two corners.
_CUT = {1: ["01 02 03"], 2: ["02 03 13", "02 13 12"], 3: ["03 13 23"]}
_CLIPPED = {1: ["00 01 02"], 2: ["00 11 12", "00 12 02"], 3: ["00 11 22"]}


def _as_array(table: dict[int, list[str]]) -> Indices:
    """Of shape (count inside, triangle, corner, end), with -1 where there is no triangle."""
    array = np.full((5, 2, 3, 2), -1)
    for count, triangles in table.items():
        for number, triangle in enumerate(triangles):
            array[count, number] = [[int(end) for end in name] for name in triangle.split()]
    return array


_CUT_ENDS, _CLIPPED_ENDS = _as_array(_CUT), _as_array(_CLIPPED)


def march(
    points: Floats, heights: Floats, inner: Indices, skin: Indices, margin: float
) -> tuple[Indices, float]:
    """The keys of the triangles, which face outwards, and the volume (in 2D, area) within.

    Args:
        points: Of shape (count, 3).
        heights: Of each point.
        inner: The tetrahedra that are cut.
        skin: The triangles that are clipped. In 3D each row ends with a point behind it.
        margin: The share of an edge that a cut keeps from either end.
    """
    centred = points - points[0] if len(points) else points
    parts = [
        _march(centred, heights, np.ascontiguousarray(rows, np.int64), corners, ends, margin)
        for rows, corners, ends in ((inner, 4, _CUT_ENDS), (skin, 3, _CLIPPED_ENDS))
    ]
    return np.concatenate([keys for keys, _ in parts]), sum(volume for _, volume in parts)


@inline
def _share(heights: Floats, inner: int, outer: int, margin: float) -> float:
    """How far along an edge the height is zero."""
    if inner == outer:
        return 0.0
    return min(max(heights[inner] / (heights[inner] - heights[outer]), margin), 1 - margin)


@kernel
def crossings(points: Floats, heights: Floats, keys: Indices, margin: float) -> Floats:
    """The places of the corners with some keys."""
    places = np.empty((len(keys), 3))
    for at in range(len(keys)):
        inner, outer = divmod(keys[at], len(points))
        share = _share(heights, inner, outer, margin)
        for axis in range(3):
            start = points[inner, axis]
            places[at, axis] = start + share * (points[outer, axis] - start)
    return places


@kernel
def _march(
    points: Floats, heights: Floats, rows: Indices, corners: int, ends: Indices, margin: float
) -> tuple[Indices, float]:
    """Cut the simplices of each row's first `corners`. The volume is by the divergence theorem."""
    keys = np.empty((2 * len(rows), 3), np.int64)
    order, x = np.empty(4, np.int64), np.empty((3, 3))
    found, volume = 0, 0.0
    for row in range(len(rows)):
        inside, last = 0, corners
        for corner in range(corners):
            if heights[rows[row, corner]] > 0:
                order[inside] = rows[row, corner]
                inside += 1
            else:
                last -= 1
                order[last] = rows[row, corner]
        for triangle in range(2):
            if ends[inside, triangle, 0, 0] < 0:
                break
            for at in range(3):
                inner = order[ends[inside, triangle, at, 0]]
                outer = order[ends[inside, triangle, at, 1]]
                keys[found, at] = inner * len(points) + outer
                share = _share(heights, inner, outer, margin)
                for axis in range(3):
                    start = points[inner, axis]
                    x[at, axis] = start + share * (points[outer, axis] - start)
            behind = order[0] if corners == 4 else rows[row, -1]
            facing, swept = 0.0, 0.0
            for axis in range(3):
                i, j = (axis + 1) % 3, (axis + 2) % 3
                normal = (x[1, i] - x[0, i]) * (x[2, j] - x[0, j])
                normal -= (x[1, j] - x[0, j]) * (x[2, i] - x[0, i])
                if rows.shape[1] == 4:
                    facing += normal * (x[0, axis] - points[behind, axis])
                    swept += normal * x[0, axis] / 6
                elif axis == 2:
                    facing, swept = normal, normal / 2
            if facing < 0:
                keys[found, 0], keys[found, 2], swept = keys[found, 2], keys[found, 0], -swept
            found += 1
            volume += swept
    return keys[:found], volume
