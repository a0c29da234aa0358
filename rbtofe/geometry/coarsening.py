"""Collapse and flip the edges of a closed surface of triangles. Nothing here is collective.

The points that remain stay where they are. The surface is held as half-edges: number 3 f + i runs
from corner i of facet f to the next corner, and its twin is the same edge in the facet beside it.
"""

from dataclasses import dataclass

import numpy as np

from rbtofe.common.arrays import Floats, Indices, Mask
from rbtofe.common.simd import kernel
from rbtofe.geometry.simplices import Simplices

type _Vector = tuple[float, float, float]
# The points, the size that is wanted at each, each half-edge's start and twin, and facets' labels.
type _Surface = tuple[Floats, Floats, Indices, Indices, Indices]


@dataclass(frozen=True)
class CoarseningSettings:
    """When an edge is changed. Lengths are in units of the size that is wanted along it.

    Attributes:
        short: By sweep, the length under which an edge is collapsed. The shortest go first, which
            leaves the points evenly spread.
        long: No change may make a longer edge, unless it removes a speck.
        speck: An edge under this length is a speck.
        fair_quality: A collapse may lower a triangle's quality to this, where a regular one has 1.
        least_cosine: The least cosine between a new triangle's normal and the mean of the old ones,
            unless one of those was farther off.
        border_sag: How far a collapse may move the border between two labels.
        flip_sag: How far a flip may move the surface.
        flip_gain: The factor by which a flip has to raise the quality, so that none is undone.
    """

    short: tuple[float, ...] = (0.15, 0.3, 0.45, 0.55, 0.65, 0.65)
    long: float = 1.4
    speck: float = 0.3
    fair_quality: float = 0.4
    least_cosine: float = 0.8
    border_sag: float = 0.025
    flip_sag: float = 0.1
    flip_gain: float = 1.01


SETTINGS = CoarseningSettings()


def coarsened(
    surface: Simplices, sizes: Floats, fixed: Mask, sags: Floats
) -> tuple[Simplices, Indices]:
    """The surface with edges of about the `sizes` at its points, and the points that it has kept.

    The borders between labels stay, and so do the `fixed` points and those where borders meet.
    Removing a point moves its border by no more than its length in `sags`.

    Raises:
        ValueError: The surface is open or pinched at an edge.
    """
    starts = surface.facets.astype(np.int64).ravel()
    points = np.ascontiguousarray(surface.points)
    state = (points, sizes, starts, _twins(surface.facets), surface.faces.astype(np.int64))
    rule = SETTINGS
    sags = np.minimum(sags, rule.border_sag * sizes)
    for short in rule.short:
        bounds = (short, rule.long, rule.speck, rule.fair_quality)
        _collapse_edges(state, fixed, sags, rule.least_cosine, *bounds)
        _flip_edges(state, rule.least_cosine, rule.long, rule.flip_sag, rule.flip_gain)
    alive = starts[::3] >= 0
    kept, facets = np.unique(starts.reshape(-1, 3)[alive], return_inverse=True)
    return Simplices.surface(points[kept], facets.reshape(-1, 3), surface.faces[alive]), kept


def _twins(facets: Indices) -> Indices:
    starts, ends = facets.ravel().astype(np.int64), np.roll(facets, -1, axis=1).ravel()
    count = starts.max() + 1
    keys, reverse = starts * count + ends, ends * count + starts
    order, reverse_order = np.argsort(keys), np.argsort(reverse)
    if not (np.array_equal(keys[order], reverse[reverse_order]) and np.diff(keys[order]).all()):
        raise ValueError("its surface is open or pinched")
    twins = np.empty_like(order)
    twins[reverse_order] = order
    return twins


@kernel
def _collapse_edges(
    surface: _Surface,
    fixed: Mask,
    sags: Floats,
    least_cosine: float,
    short: float,
    long: float,
    speck: float,
    fair_quality: float,
) -> None:
    """Merge the start of each short half-edge into its end. Removed ones get the start −1."""
    starts, twins = surface[2], surface[3]
    for edge in range(len(starts)):
        a, b = starts[edge], starts[_next(edge)]
        if a < 0 or fixed[a] or _length(surface, a, b) >= short:
            continue
        spokes = _fan(twins, edge)
        longest = np.inf if _length(surface, a, b) < speck else long
        if not (
            _keeps_borders(surface, spokes, sags[a])
            and _keeps_topology(starts, spokes, _fan(twins, twins[edge]))
            and _keeps_shapes(surface, spokes, least_cosine, longest, fair_quality)
        ):
            continue
        for spoke in spokes:
            starts[spoke] = b
        for side in (edge, twins[edge]):
            _join(twins, twins[_next(side)], twins[_previous(side)])
            starts[side] = starts[_next(side)] = starts[_previous(side)] = -1


@kernel
def _keeps_borders(surface: _Surface, spokes: Indices, sag: float) -> bool:
    """Whether the first spoke starts on no border, or runs along one that is straight enough."""
    points, _, starts, twins, faces = surface
    borders, beyond = 0, -1
    for spoke in spokes:
        if faces[spoke // 3] != faces[twins[spoke] // 3]:
            borders, beyond = borders + 1, starts[_next(spoke)]
    edge = spokes[0]
    if borders != 2 or faces[edge // 3] == faces[twins[edge] // 3]:
        return borders == 0
    a, b = starts[edge], starts[_next(edge)]
    area, chord = _normal(points, a, b, beyond), _span(points, b, beyond)
    return _dot(area, area) <= sag**2 * _dot(chord, chord)


@kernel
def _keeps_topology(starts: Indices, spokes: Indices, others: Indices) -> bool:
    """Whether two points' fans share just two neighbours, and are not those of a tetrahedron."""
    shared = 0
    for spoke in spokes:
        for other in others:
            shared += starts[_next(spoke)] == starts[_next(other)]
    return shared == 2 and len(spokes) + len(others) > 6


@kernel
def _keeps_shapes(
    surface: _Surface, spokes: Indices, least_cosine: float, longest: float, fair_quality: float
) -> bool:
    """Whether collapsing the first spoke turns no triangle over, and makes none thin or long."""
    points, _, starts, _, faces = surface
    a, b, label = starts[spokes[0]], starts[_next(spokes[0])], faces[spokes[0] // 3]
    near = far = (0.0, 0.0, 0.0)  # the mean normals on the two sides of any border
    for spoke in spokes:
        normal = _normal(points, a, starts[_next(spoke)], starts[_previous(spoke)])
        if faces[spoke // 3] == label:
            near = _sum(near, normal)
        else:
            far = _sum(far, normal)
    old_cosine, old_quality, cosine, quality = least_cosine, fair_quality, 1.0, 1.0
    for spoke in spokes:
        p, q = starts[_next(spoke)], starts[_previous(spoke)]
        mean = near if faces[spoke // 3] == label else far
        old_cosine = min(old_cosine, _cosine(_normal(points, a, p, q), mean))
        old_quality = min(old_quality, _quality(points, a, p, q))
        if b != p and b != q:
            cosine = min(cosine, _cosine(_normal(points, b, p, q), mean))
            quality = min(quality, _quality(points, b, p, q))
            if _length(surface, b, p) > max(longest, _length(surface, a, p)):
                return False
    return cosine >= max(old_cosine, 0.0) and quality >= old_quality


@kernel
def _flip_edges(
    surface: _Surface, least_cosine: float, long: float, sag: float, gain: float
) -> None:
    """Turn the edge ab between the apexes c and d into cd, where that gives better triangles."""
    points, sizes, starts, twins, faces = surface
    for edge in range(len(starts)):
        twin = twins[edge]
        if starts[edge] < 0 or twin < edge or faces[edge // 3] != faces[twin // 3]:
            continue
        a, b, c, d = starts[edge], starts[twin], starts[_previous(edge)], starts[_previous(twin)]
        before = min(_quality(points, a, b, c), _quality(points, b, a, d))
        if min(_quality(points, c, a, d), _quality(points, d, b, c)) <= gain * before:
            continue
        mean = _sum(_normal(points, a, b, c), _normal(points, b, a, d))  # it is across ab and cd
        cosine = min(
            _cosine(_normal(points, c, a, d), mean), _cosine(_normal(points, d, b, c), mean)
        )
        if (
            cosine < least_cosine
            or _dot(mean, _span(points, a, c)) ** 2 > (sag * sizes[a]) ** 2 * _dot(mean, mean)
            or _length(surface, c, d) > max(long, _length(surface, a, b))
        ):
            continue
        is_edge = False
        for spoke in _fan(twins, _previous(edge)):
            is_edge |= starts[_next(spoke)] == d
        if is_edge:
            continue
        # The facets abc and bad become adc and bcd.
        beyond_bc, beyond_ad = twins[_next(edge)], twins[_next(twin)]
        starts[_next(edge)], starts[_next(twin)] = d, c
        _join(twins, edge, beyond_ad)
        _join(twins, twin, beyond_bc)
        _join(twins, _next(edge), _next(twin))


@kernel
def _fan(twins: Indices, edge: int) -> Indices:
    """The half-edges that leave an edge's start, in turn from that one."""
    count, spoke = 1, twins[_previous(edge)]
    while spoke != edge:
        count, spoke = count + 1, twins[_previous(spoke)]
    spokes = np.empty(count, np.int64)
    for place in range(count):
        spokes[place], spoke = spoke, twins[_previous(spoke)]
    return spokes


@kernel
def _next(edge: int) -> int:
    return edge - 2 if edge % 3 == 2 else edge + 1


@kernel
def _previous(edge: int) -> int:
    return edge + 2 if edge % 3 == 0 else edge - 1


@kernel
def _join(twins: Indices, one: int, other: int) -> None:
    twins[one], twins[other] = other, one


@kernel
def _span(points: Floats, a: int, b: int) -> _Vector:
    return points[b, 0] - points[a, 0], points[b, 1] - points[a, 1], points[b, 2] - points[a, 2]


@kernel
def _sum(u: _Vector, v: _Vector) -> _Vector:
    return u[0] + v[0], u[1] + v[1], u[2] + v[2]


@kernel
def _dot(u: _Vector, v: _Vector) -> float:
    return u[0] * v[0] + u[1] * v[1] + u[2] * v[2]


@kernel
def _cosine(u: _Vector, v: _Vector) -> float:
    return _dot(u, v) / max(_dot(u, u) * _dot(v, v), 1e-300) ** 0.5


@kernel
def _normal(points: Floats, a: int, b: int, c: int) -> _Vector:
    """The normal of a triangle, times twice its area."""
    u, v = _span(points, a, b), _span(points, a, c)
    return u[1] * v[2] - u[2] * v[1], u[2] * v[0] - u[0] * v[2], u[0] * v[1] - u[1] * v[0]


@kernel
def _quality(points: Floats, a: int, b: int, c: int) -> float:
    """A triangle's area over that of a regular one with its mean square edge."""
    u, v, w = _span(points, a, b), _span(points, b, c), _span(points, c, a)
    normal = _normal(points, a, b, c)
    return (12 * _dot(normal, normal)) ** 0.5 / max(_dot(u, u) + _dot(v, v) + _dot(w, w), 1e-300)


@kernel
def _length(surface: _Surface, a: int, b: int) -> float:
    """The distance between two points over the mean of their sizes."""
    span = _span(surface[0], a, b)
    return 2 * _dot(span, span) ** 0.5 / (surface[1][a] + surface[1][b])
