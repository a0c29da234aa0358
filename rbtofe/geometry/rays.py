"""Rays against a closed surface: what is inside, and how far across. Nothing is collective."""

import numpy as np

from rbtofe.common.arrays import Floats, Indices, Mask
from rbtofe.common.simd import inline, kernel
from rbtofe.geometry.simplices import area_vectors, unit

# A rotation under which no edge of a drawn part is likely to lie along the rays.
_ASKEW = {
    dim: np.linalg.qr(np.cos(np.arange(dim * dim) ** 2.0).reshape(dim, dim))[0] for dim in (2, 3)
}
_BUNDLE = 64  # facets in one bounding sphere: more mean fewer tests, but looser spheres
_FEW_POINTS = 200  # that Python tests against a surface in less time than a kernel takes to load
_BINS = 24  # along the part, by which the facets are sorted into bundles
# The angle up to which two faces are the sides of a wall or gap, and no wedge.
_PARALLEL = np.pi / 6


def encloses(corners: Floats, points: Floats) -> Mask:
    """Which points a closed surface of shape (facets, dim, dim) encloses, however it faces.

    A point is inside if a ray from it crosses the surface an odd number of times. The rays are
    parallel, and the points are sorted into bins across them, so each facet meets few points.
    """
    if not len(points) or not len(corners):
        return np.zeros(len(points), bool)
    rotation = _ASKEW[points.shape[1]]
    origin = corners[0, 0]
    corners = _standing((corners - origin) @ rotation)
    points = (points - origin) @ rotation
    if not _crosses_oddly.signatures and len(points) <= _FEW_POINTS:
        return _few_cross_oddly(corners, points)
    points, order, *bins = _binned(corners, points)
    inside = np.zeros(len(points), bool)
    inside[order] = _crosses_oddly(corners, points, *bins)
    return inside


def _few_cross_oddly(corners: Floats, points: Floats) -> Mask:
    """`_crosses_oddly` without Numba, whose first call in a process takes a second."""
    points = np.insert(points, 1, 0, axis=1) if points.shape[1] == 2 else points
    low, high = corners.min(axis=1), corners.max(axis=1)
    odd = np.zeros(len(points), bool)
    for at, (x, y, z) in enumerate(points):
        near = (low[:, 0] <= x) & (x <= high[:, 0]) & (low[:, 1] <= y) & (y <= high[:, 1])
        for facet in np.flatnonzero(near):
            hit, height = _pierce.py_func(corners, facet, x, y)
            odd[at] ^= hit and height > z
    return odd


def crossings_along(corners: Floats, points: Floats) -> tuple[Indices, Indices, Floats]:
    """Where the lines through some points, along the last axis, cross facets (facets, dim, dim).

    Returns:
        For each crossing, in no order: its point, its facet, and its height over that point.
    """
    if not len(points):
        return np.empty(0, int), np.empty(0, int), np.empty(0)
    origin = corners[0, 0]
    corners = _standing(corners - origin)
    points, order, *bins = _binned(corners, points - origin)
    room = 4 * len(points)
    while True:
        pairs, heights = np.empty((2, room), np.int64), np.empty(room)
        found = _list_crossings(corners, points, *bins, pairs, heights)
        if found <= room:
            return order[pairs[0, :found]], pairs[1, :found], heights[:found]
        room = found


def _binned(corners: Floats, points: Floats) -> tuple[Floats, Indices, Indices, Indices, int]:
    """Points in space, sorted into a square of bins across z, for standing triangles.

    Returns:
        The sorted points, their order, each triangle's least and greatest bin along x and y, each
        bin's first point, and the bins along a side.
    """
    points = np.insert(points, 1, 0, axis=1) if points.shape[1] == 2 else points
    low = points.min(axis=0)
    count = int(np.sqrt(len(points))) + 1
    width = np.maximum(np.ptp(points, axis=0), 1e-9 * np.abs(corners).max()) / count

    def bins(places: Floats) -> Indices:
        return np.clip((places - low) / width, 0, count - 1).astype(np.int64)[:, :2]

    keys = bins(points) @ np.array([count, 1])
    order = np.argsort(keys)
    starts = np.searchsorted(keys[order], np.arange(count * count + 1))
    boxes = np.hstack([bins(corners.min(axis=1)), bins(corners.max(axis=1))])
    return points[order], order, boxes, starts, count


def _standing(corners: Floats) -> Floats:
    """An edge in the plane stands up as a triangle, which the plane y = 0 cuts along that edge."""
    if corners.shape[2] == 3:
        return np.ascontiguousarray(corners)
    first, second = corners[:, 0], corners[:, 1]
    flat = np.stack([first, first, 2 * second - first], axis=1)
    heights = np.abs(corners).max() * np.array([-1.0, 1, 1])
    return np.stack(np.broadcast_arrays(flat[..., 0], heights, flat[..., 1]), axis=2)


@kernel
def _crosses_oddly(
    corners: Floats, points: Floats, boxes: Indices, starts: Indices, count: int
) -> Mask:
    """Whether the ray along z from each point crosses an odd number of triangles."""
    odd = np.zeros(len(points), np.bool_)
    for facet in range(len(corners)):
        for row in range(boxes[facet, 0] * count, (boxes[facet, 2] + 1) * count, count):
            for at in range(starts[row + boxes[facet, 1]], starts[row + boxes[facet, 3] + 1]):
                hit, height = _pierce(corners, facet, points[at, 0], points[at, 1])
                odd[at] ^= hit and height > points[at, 2]
    return odd


@kernel
def _list_crossings(
    corners: Floats,
    points: Floats,
    boxes: Indices,
    starts: Indices,
    count: int,
    pairs: Indices,
    heights: Floats,
) -> int:
    """Count the crossings of lines along z, and store as many as `pairs` and `heights` hold."""
    found = 0
    for facet in range(len(corners)):
        for row in range(boxes[facet, 0] * count, (boxes[facet, 2] + 1) * count, count):
            for at in range(starts[row + boxes[facet, 1]], starts[row + boxes[facet, 3] + 1]):
                hit, height = _pierce(corners, facet, points[at, 0], points[at, 1])
                if hit and found < len(heights):
                    pairs[0, found], pairs[1, found] = at, facet
                    heights[found] = height - points[at, 2]
                found += hit
    return found


@inline
def _pierce(corners: Floats, facet: int, x: float, y: float) -> tuple[bool, float]:
    """Whether the line along z through (x, y) crosses a triangle, and at which z."""
    a, b, c = corners[facet, 0], corners[facet, 1], corners[facet, 2]
    weight_a = (b[0] - x) * (c[1] - y) - (b[1] - y) * (c[0] - x)
    weight_b = (c[0] - x) * (a[1] - y) - (c[1] - y) * (a[0] - x)
    weight_c = (a[0] - x) * (b[1] - y) - (a[1] - y) * (b[0] - x)
    if min(weight_a, weight_b, weight_c) > 0 or max(weight_a, weight_b, weight_c) < 0:
        weighted = weight_a * a[2] + weight_b * b[2] + weight_c * c[2]
        return True, weighted / (weight_a + weight_b + weight_c)
    return False, 0.0


def spans_across(
    points: Floats, facets: Indices, side: float, count: int, among: Mask | None = None
) -> tuple[Floats, Floats, float]:
    """Widths of walls (`side` −1) or of gaps (+1), at `count` places spread evenly over a surface.

    A width counts where the far side is within 30° of parallel; at a wedge it is infinite.

    Returns:
        The places, the widths, and the area that each place stands for.
    """
    areas = area_vectors(points, facets)
    sizes = np.cumsum(np.linalg.norm(areas, axis=1) * (1 if among is None else among))
    chosen = np.searchsorted(sizes, (np.arange(count) + 0.5) / count * sizes[-1])
    corners = points[facets] - points[0]
    normals = unit(areas)
    dim = points.shape[1]
    starts = corners[chosen].mean(axis=1)
    directions = side * normals[chosen]
    spatial = (
        np.insert(vectors, 1, 0, axis=1) if dim == 2 else vectors
        for vectors in (starts, directions)
    )
    standing = _standing(corners)
    widths, hits = _first_hits(standing, *_bundles(standing), chosen, *spatial)
    facing = np.sum(normals[hits] * normals[chosen], axis=1) < -np.cos(_PARALLEL)
    return starts + points[0], np.where(facing, widths, np.inf), float(sizes[-1] / count)


def _bundles(corners: Floats) -> tuple[Indices, Floats]:
    """Facets in an order that keeps neighbours together, and a sphere round each `_BUNDLE`."""
    places = corners[:, 0] - corners[:, 0].min(axis=0)
    order = np.lexsort((_BINS * places / max(places.max(), 1e-300)).astype(int).T)
    firsts = np.arange(0, 3 * len(order), 3 * _BUNDLE)
    points = corners[order].reshape(-1, 3)
    low, high = np.minimum.reduceat(points, firsts), np.maximum.reduceat(points, firsts)
    return order, np.column_stack([(low + high) / 2, 0.51 * np.linalg.norm(high - low, axis=1)])


@kernel
def _first_hits(
    corners: Floats,
    order: Indices,
    spheres: Floats,
    sources: Indices,
    starts: Floats,
    directions: Floats,
) -> tuple[Floats, Indices]:
    """Each ray's distance to the first facet but its source, and that facet.

    The test of a ray against a triangle is that of Möller and Trumbore (1997).
    """
    distances, hits = np.full(len(starts), np.inf), np.zeros(len(starts), np.int64)
    near = np.zeros(len(starts), np.int64)
    count = 0
    for at, facet in enumerate(order):
        if at % _BUNDLE == 0:  # the rays that pass through this bundle's sphere
            cx, cy, cz, radius = spheres[at // _BUNDLE]
            count = 0
            for ray in range(len(starts)):
                sx, sy, sz = cx - starts[ray, 0], cy - starts[ray, 1], cz - starts[ray, 2]
                along = sx * directions[ray, 0] + sy * directions[ray, 1] + sz * directions[ray, 2]
                if sx * sx + sy * sy + sz * sz - along * along <= radius * radius:
                    near[count] = ray
                    count += 1
        ax, ay, az = corners[facet, 0]
        ux, uy, uz = corners[facet, 1] - corners[facet, 0]
        vx, vy, vz = corners[facet, 2] - corners[facet, 0]
        for ray in near[:count]:
            dx, dy, dz = directions[ray, 0], directions[ray, 1], directions[ray, 2]
            sx, sy, sz = starts[ray, 0] - ax, starts[ray, 1] - ay, starts[ray, 2] - az
            px, py, pz = dy * vz - dz * vy, dz * vx - dx * vz, dx * vy - dy * vx
            scale = 1 / (ux * px + uy * py + uz * pz)
            first = (sx * px + sy * py + sz * pz) * scale
            if 0 <= first <= 1:
                qx, qy, qz = sy * uz - sz * uy, sz * ux - sx * uz, sx * uy - sy * ux
                second = (dx * qx + dy * qy + dz * qz) * scale
                distance = (vx * qx + vy * qy + vz * qz) * scale
                within = second >= 0 and first + second <= 1
                if within and 0 < distance < distances[ray] and facet != sources[ray]:
                    distances[ray] = distance
                    hits[ray] = facet
    return distances, hits
