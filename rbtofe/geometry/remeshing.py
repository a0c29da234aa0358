"""Well-shaped triangles on a surface of long and thin ones. Nothing here is collective.

Edges are flipped, collapsed and split in turn (Botsch and Kobbelt 2004), each only if the surface
stays near the shape and no triangle turns over. Mmg and Gmsh fold or refuse the slivers of many a
CAD system's STL file.
"""

from dataclasses import dataclass, replace

import numpy as np

from rbtofe.common.arrays import Floats, Indices, Mask
from rbtofe.geometry.shape import Shape
from rbtofe.geometry.simplices import EDGES, Simplices, area_vectors, edge_lengths, edges_of, unit

# How far an edge's middle may leave the shape: of its length, which is a turn of 18°, and in sizes.
_SAG, _MOST_SAG = 0.04, 0.02
_SPECK = 1e-3  # in sizes: a shorter edge or a lower triangle goes, whatever faces it is on
_SHORT, _LONG, _FINEST = 0.6, 1.3, 1 / 6  # in sizes
_NEEDLE = 0.2  # a triangle's height over its longest side, below which it is split
_TURN = 0.8  # the least cosine between a triangle's normals before and after a change
_PASSES, _ROUNDS = 12, 60


@dataclass(frozen=True)
class _Edges:
    """Each side of each triangle, from `start` to `end`, with the `apex` opposite it.

    `twin` is the same side of the neighbour. It is not `sound` where over two triangles meet.
    """

    start: Indices
    end: Indices
    apex: Indices
    twin: Indices
    sound: Mask
    keys: Indices
    count: int

    @classmethod
    def of(cls, mesh: Simplices) -> "_Edges":
        start, end, apex = (np.roll(mesh.facets, -at, axis=1).ravel() for at in range(3))
        count = len(mesh.points)
        order = np.argsort(keys := start.astype(np.int64) * count + end)
        low, high = (
            np.searchsorted(keys[order], end * np.int64(count) + start, s)
            for s in ("left", "right")
        )
        twin = order[np.minimum(low, len(order) - 1)]
        return cls(start, end, apex, twin, high - low == 1, keys[order], count)

    def exist(self, first: Indices, second: Indices) -> Mask:
        wanted = first * np.int64(self.count) + second
        return (
            self.keys[np.minimum(np.searchsorted(self.keys, wanted), len(self.keys) - 1)] == wanted
        )


def remesh_surface(shape: Shape, size: float) -> Simplices:
    """The shape's outer facets, with edges of about that size, and shorter where it curves."""
    mesh = shape.outside
    for _ in range(_PASSES):
        mesh = _flipped(shape, _collapsed(shape, _flipped(shape, mesh, size), size), size)
        if (finer := _split(shape, mesh, size)) is mesh:
            break
        mesh = finer
    mesh = _flipped(shape, mesh, size)
    used, facets = np.unique(mesh.facets, return_inverse=True)
    return Simplices.surface(mesh.points[used], facets.reshape(-1, 3), mesh.faces)


def _measure(points: Floats, facets: Indices) -> tuple[Floats, Floats, Floats]:
    """The unit normals, the least heights and the longest sides."""
    areas, longest = (
        area_vectors(points, facets),
        edge_lengths(points, facets[:, EDGES[3]]).max(axis=1, initial=1e-300),
    )
    return unit(areas), 2 * np.linalg.norm(areas, axis=1) / longest, longest


def _stay_near(shape: Shape, ends: Floats, faces: Indices, size: float) -> Mask:
    """Whether new edges, given by the coordinates of their ends, follow their faces."""
    lengths = np.linalg.norm(ends[:, 1] - ends[:, 0], axis=1)
    allowed = np.clip(_SAG * lengths, _SPECK * size, _MOST_SAG * size)
    return shape.facet_distances(ends.mean(axis=1), faces) <= allowed


def _winners(owners: Indices, items: Indices, count: int) -> Mask:
    """Of `count` changes in their order of merit, those that come first on all that they touch."""
    first = np.full(items.max(initial=0) + 1, count)
    np.minimum.at(first, items, owners)
    return np.bincount(owners, first[items] != owners, count) == 0


def _flipped(shape: Shape, mesh: Simplices, size: float) -> Simplices:
    """Towards a Delaunay triangulation of each face."""
    points, facets, faces = mesh.points, mesh.facets.copy(), mesh.faces.copy()
    active = np.ones(len(facets), bool)
    for turn in range(_ROUNDS):
        edges = _Edges.of(replace(mesh, facets=facets))
        own = np.flatnonzero((edges.start < edges.end) & edges.sound)
        own = own[active[own // 3] | active[edges.twin[own] // 3]]
        a, b, c, d = edges.start[own], edges.end[own], edges.apex[own], edges.apex[edges.twin[own]]
        cosines = [
            np.sum(unit(points[a] - points[e]) * unit(points[b] - points[e]), axis=1)
            for e in (c, d)
        ]
        wanted = (
            (cosines[0] + cosines[1] < -1e-3 * (1 - np.max(np.abs(cosines), axis=0)))
            & (c != d)
            & ~edges.exist(c, d)
        )
        a, b, c, d, own = (each[wanted] for each in (a, b, c, d, own))
        pairs, new = np.stack([own // 3, edges.twin[own] // 3]), np.array([[c, a, d], [d, b, c]]).mT
        normals, heights, _ = (
            np.reshape(each, (2, len(own), *each.shape[1:]))
            for each in _measure(points, facets[pairs.ravel()])
        )
        each, higher = np.arange(len(own)), heights.argmax(axis=0)
        labels, speck = faces[pairs[higher, each]], heights.min(axis=0) < _SPECK * size
        allowed = speck | (faces[pairs[0]] == faces[pairs[1]])
        for rows in new:
            turned, lower, _ = _measure(points, rows)
            allowed &= (np.sum(turned * normals[higher, each], axis=1) > _TURN) & (
                lower > heights.min(axis=0) / 2
            )
        allowed[allowed] = _stay_near(
            shape, points[np.column_stack([c, d])[allowed]], labels[allowed], size
        )
        if not len(chosen := np.random.default_rng(turn).permutation(np.flatnonzero(allowed))):
            break
        active[:] = False
        active[pairs[:, chosen]] = True
        # Two flips may share no triangle, and may not make the same edge.
        made = np.unique(np.sort([c[chosen], d[chosen]], axis=0), axis=1, return_inverse=True)[1]
        touched = np.vstack([pairs[:, chosen], len(facets) + made]).ravel()
        chosen = chosen[_winners(np.tile(np.arange(len(chosen)), 3), touched, len(chosen))]
        facets[pairs[:, chosen]], faces[pairs[:, chosen]] = new[:, chosen], labels[chosen]
    return replace(mesh, facets=facets, faces=faces)


def _collapsed(shape: Shape, mesh: Simplices, size: float) -> Simplices:
    """With the start of each short edge merged into its end, along any border that it is on."""
    points, active = mesh.points, np.ones(len(mesh.points), bool)
    for turn in range(_ROUNDS):
        edges = _Edges.of(mesh)
        faces, lengths = (
            np.repeat(mesh.faces, 3),
            edge_lengths(points, np.column_stack([edges.start, edges.end])),
        )
        border = faces != faces[edges.twin]
        borders, unsound = (
            np.bincount(edges.start, each, edges.count) for each in (border, ~edges.sound)
        )
        free = (borders[edges.start] == 2 * border) | (lengths < _SPECK * size)
        free &= (
            (lengths < _SHORT * size)
            & active[edges.start]
            & (unsound[edges.start] + unsound[edges.end] == 0)
        )
        own = np.random.default_rng(turn).permutation(np.flatnonzero(free))
        # The sides that leave each start, each with the collapse that it belongs to.
        order, degrees = (
            np.argsort(edges.start, kind="stable"),
            np.bincount(edges.start, minlength=edges.count),
        )
        counts = degrees[edges.start[own]]
        owners = np.repeat(np.arange(len(own)), counts)
        offsets = (np.cumsum(degrees) - degrees)[edges.start[own]] - (np.cumsum(counts) - counts)
        fan = order[offsets[owners] + np.arange(len(owners))]
        good = _may_collapse(shape, mesh, edges, own, owners, fan, size)
        if not good.any():
            break
        rows = good[owners]
        ring = np.concatenate([edges.start[fan[rows]], edges.end[fan[rows]]])
        chosen = own[good & _winners(np.tile(owners[rows], 2), ring, len(own))]
        active[:] = False
        active[ring] = True
        merged = np.arange(edges.count)
        merged[edges.start[chosen]] = edges.end[chosen]
        facets = merged[mesh.facets]
        kept = (facets != np.roll(facets, 1, axis=1)).all(axis=1)
        mesh = replace(mesh, facets=facets[kept], faces=mesh.faces[kept])
    return mesh


def _may_collapse(
    shape: Shape,
    mesh: Simplices,
    edges: _Edges,
    own: Indices,
    owners: Indices,
    fan: Indices,
    size: float,
) -> Mask:
    """For some sides; `fan` lists those round their starts, and `owners` whose each is."""
    points, count, goals = mesh.points, len(own), edges.end[own][owners]
    # The two ends may have no neighbours in common but the apexes, or the surface would pinch.
    good = (np.bincount(owners, edges.exist(goals, edges.end[fan]), count) == 2) & (
        np.bincount(owners, minlength=count) > 2
    )
    (normals, heights, longest), speck = _measure(points, mesh.facets[fan // 3]), _SPECK * size
    worst = np.full(count, 1.1 * _NEEDLE)
    np.minimum.at(worst, owners, heights / longest)
    stays = (edges.end[fan] != goals) & (edges.apex[fan] != goals)
    owners, fan, new = (
        owners[stays],
        fan[stays],
        np.column_stack([goals, edges.end[fan], edges.apex[fan]])[stays],
    )
    turned, lower, longer = _measure(points, new)
    sound = (np.sum(turned * normals[stays], axis=1) > _TURN) | (heights[stays] < speck / 100)
    sound &= (lower / longer >= worst[owners]) & (
        longer <= np.maximum(_LONG * size, 1.01 * longest[stays])
    )
    # A border may be cut short by no more than an edge may sag.
    faces, chords = mesh.faces[fan // 3], points[new[:, 1]] - points[new[:, 0]]
    steps = points[edges.start[fan]] - points[new[:, 0]]
    aside = np.linalg.norm(np.cross(steps, unit(chords)), axis=1)
    allowed = np.clip(_SAG * np.linalg.norm(chords, axis=1), speck, _MOST_SAG * size)
    sound &= (faces == mesh.faces[edges.twin[fan] // 3]) | (aside <= allowed)
    good &= np.bincount(owners, ~sound, count) == 0
    rows = np.flatnonzero(good[owners])
    near = _stay_near(shape, points[new[rows, :2]], faces[rows], size)
    near &= _stay_near(shape, points[new[rows, ::2]], faces[rows], size)
    return good & (np.bincount(owners[rows], ~near, count) == 0)


def _split(shape: Shape, mesh: Simplices, size: float) -> Simplices:
    """With the longest side of each large triangle or needle halved, on the shape if it can be."""
    _, heights, longest = _measure(mesh.points, mesh.facets)
    wanted = (longest > _LONG * size) | (
        (heights < _NEEDLE * longest) & (longest > 2 * _FINEST * size)
    )
    if not wanted.any():
        return mesh
    sides = mesh.facets[wanted][:, EDGES[3]]
    edges = edges_of(sides[np.arange(len(sides)), edge_lengths(mesh.points, sides).argmax(axis=1)])
    edges = edges[np.argsort(-edge_lengths(mesh.points, edges), kind="stable")]
    finer = mesh.bisected(edges, mesh.points[edges].mean(axis=1))
    pairs = np.unique([finer.facets.ravel(), np.repeat(finer.faces, 3)], axis=1)
    points = shape.settled(finer.points, *pairs[:, pairs[0] >= len(mesh.points)])
    before = unit(area_vectors(finer.points, finer.facets))
    while True:
        turned = np.sum(unit(area_vectors(points, finer.facets)) * before, axis=1) < _TURN
        if np.array_equal(points[back := finer.facets[turned]], finer.points[back]):
            return replace(finer, points=points)
        points[back] = finer.points[back]
