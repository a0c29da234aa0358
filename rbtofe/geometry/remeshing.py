"""Well-shaped triangles on a surface of long and thin ones. Nothing here is collective.

Edges are flipped, collapsed and split in turn (Botsch and Kobbelt 2004), each only if the surface
stays near the shape and no triangle turns over. Mmg and Gmsh fold or refuse the slivers of many a
CAD system's STL file.
"""

from dataclasses import dataclass, replace

import numpy as np

from rbtofe.common.arrays import Floats, Indices, Mask
from rbtofe.geometry.closest import FacetTree
from rbtofe.geometry.rays import encloses
from rbtofe.geometry.shape import Shape
from rbtofe.geometry.simplices import EDGES, Simplices, area_vectors, edge_lengths, edges_of, unit


@dataclass(frozen=True)
class RemeshingSettings:
    """When an edge is changed. Lengths are in units of the wanted size.

    Attributes:
        sag: Of an edge's length: how far its middle may leave the shape. It is a turn of 18°.
        most_sag: The most that it may leave the shape, however long the edge is.
        speck: A shorter edge or a lower triangle goes, whatever faces it is on.
        flat_speck: A triangle this many times lower still has no normal to keep.
        short: Shorter edges are collapsed.
        long: Longer edges are split. It is over twice `short`, so that the halves stay.
        finest: No needle is split into shorter edges, which bounds the count of triangles.
        needle: A triangle's height over its longest side, below which it is split.
        needle_margin: A collapse keeps triangles this factor above `needle`, so that no split
            undoes it.
        growth: The factor by which a collapse may lengthen a triangle that is already too long.
        flip_margin: How clearly an edge has to fail Delaunay's test, so that four corners on a
            circle do not flip to and fro.
        least_cosine: The least cosine between a triangle's normals before and after a change.
        passes: The most passes of flipping, collapsing and splitting.
        rounds: The most rounds of independent flips or collapses in one pass.
    """

    sag: float = 0.04
    most_sag: float = 0.02
    speck: float = 1e-3
    flat_speck: float = 100
    short: float = 0.6
    long: float = 1.3
    finest: float = 1 / 6
    needle: float = 0.2
    needle_margin: float = 1.1
    growth: float = 1.01
    flip_margin: float = 1e-3
    least_cosine: float = 0.8
    passes: int = 12
    rounds: int = 60


SETTINGS = RemeshingSettings()


@dataclass(frozen=True)
class _HalfEdges:
    """Each side of each triangle, from `start` to `end`, with the `apex` opposite it.

    `twin` is the same side of the neighbour. It is not `manifold` where over two triangles meet.
    """

    start: Indices
    end: Indices
    apex: Indices
    twin: Indices
    manifold: Mask
    keys: Indices
    count: int

    @classmethod
    def of(cls, mesh: Simplices) -> "_HalfEdges":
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
        """Whether a side runs from each of the `first` points to the `second`."""
        wanted = first * np.int64(self.count) + second
        return (
            self.keys[np.minimum(np.searchsorted(self.keys, wanted), len(self.keys) - 1)] == wanted
        )


def remesh_surface(shape: Shape, size: float) -> Simplices:
    """The shape's outer facets, with edges of about that size, and shorter where it curves."""
    mesh = shape.outside
    for _ in range(SETTINGS.passes):
        mesh = _flipped(shape, _collapsed(shape, _flipped(shape, mesh, size), size), size)
        if (finer := _split(shape, mesh, size)) is mesh:
            break
        mesh = finer
    mesh = _flipped(shape, mesh, size)
    used, facets = np.unique(mesh.facets, return_inverse=True)
    return Simplices.surface(mesh.points[used], facets.reshape(-1, 3), mesh.faces)


def filled_by(surface: Simplices, points: Floats, cells: Indices) -> Simplices:
    """Those of a mesher's cells that a surface encloses, with its labels on their outer facets."""
    corners = surface.points[surface.facets]
    mesh = Simplices(points, cells, np.ones(len(cells), int), cells[:0, 1:], cells[:0, 0]).upright()
    mesh = mesh.keeping(encloses(corners, points[cells].mean(axis=1)))
    near = FacetTree(corners).query(mesh.points[mesh.facets].mean(axis=1))[0]
    return replace(mesh, faces=surface.faces[near])


def _triangle_metrics(points: Floats, facets: Indices) -> tuple[Floats, Floats, Floats]:
    """The unit normals, the least heights and the longest sides."""
    areas = area_vectors(points, facets)
    longest = edge_lengths(points, facets[:, EDGES[3]]).max(axis=1, initial=1e-300)
    return unit(areas), 2 * np.linalg.norm(areas, axis=1) / longest, longest


def _stay_near(shape: Shape, ends: Floats, faces: Indices, size: float) -> Mask:
    """Whether new edges, given by the coordinates of their ends, follow their faces."""
    lengths = np.linalg.norm(ends[:, 1] - ends[:, 0], axis=1)
    allowed = np.clip(SETTINGS.sag * lengths, SETTINGS.speck * size, SETTINGS.most_sag * size)
    return shape.facet_distances(ends.mean(axis=1), faces) <= allowed


def _independent(owners: Indices, items: Indices, count: int) -> Mask:
    """A mask of changes that can be made at once, since each comes first on all that it touches.

    There are `count` changes, in their order of priority. Change `owners[i]` touches `items[i]`.
    """
    first = np.full(items.max(initial=0) + 1, count)
    np.minimum.at(first, items, owners)
    return np.bincount(owners, first[items] != owners, count) == 0


def _flipped(shape: Shape, mesh: Simplices, size: float) -> Simplices:
    """The mesh with edges flipped towards a Delaunay triangulation of each face.

    The edge ab is flipped to cd if the angles at the apexes c and d add up to over 180°.
    """
    points = mesh.points
    facets = mesh.facets.copy()
    faces = mesh.faces.copy()
    active = np.ones(len(facets), bool)
    for seed in range(SETTINGS.rounds):
        edges = _HalfEdges.of(replace(mesh, facets=facets))
        candidates = np.flatnonzero((edges.start < edges.end) & edges.manifold)
        candidates = candidates[active[candidates // 3] | active[edges.twin[candidates] // 3]]
        a = edges.start[candidates]
        b = edges.end[candidates]
        c = edges.apex[candidates]
        d = edges.apex[edges.twin[candidates]]
        cosines = [
            np.sum(unit(points[a] - points[e]) * unit(points[b] - points[e]), axis=1)
            for e in (c, d)
        ]
        wanted = (
            (
                cosines[0] + cosines[1]
                < -SETTINGS.flip_margin * (1 - np.max(np.abs(cosines), axis=0))
            )
            & (c != d)
            & ~edges.exist(c, d)
        )
        a, b, c, d, candidates = (values[wanted] for values in (a, b, c, d, candidates))
        pairs = np.stack([candidates // 3, edges.twin[candidates] // 3])
        new = np.array([[c, a, d], [d, b, c]]).mT
        normals, heights, _ = (
            np.reshape(values, (2, len(candidates), *values.shape[1:]))
            for values in _triangle_metrics(points, facets[pairs.ravel()])
        )
        columns = np.arange(len(candidates))
        higher = heights.argmax(axis=0)
        labels = faces[pairs[higher, columns]]
        speck = heights.min(axis=0) < SETTINGS.speck * size
        allowed = speck | (faces[pairs[0]] == faces[pairs[1]])
        for rows in new:
            new_normals, new_heights, _ = _triangle_metrics(points, rows)
            allowed &= (
                np.sum(new_normals * normals[higher, columns], axis=1) > SETTINGS.least_cosine
            ) & (new_heights > heights.min(axis=0) / 2)
        allowed[allowed] = _stay_near(
            shape, points[np.column_stack([c, d])[allowed]], labels[allowed], size
        )
        if not len(chosen := np.random.default_rng(seed).permutation(np.flatnonzero(allowed))):
            break
        active[:] = False
        active[pairs[:, chosen]] = True
        # Two flips may share no triangle, and may not make the same edge.
        made = np.unique(np.sort([c[chosen], d[chosen]], axis=0), axis=1, return_inverse=True)[1]
        touched = np.vstack([pairs[:, chosen], len(facets) + made]).ravel()
        chosen = chosen[_independent(np.tile(np.arange(len(chosen)), 3), touched, len(chosen))]
        facets[pairs[:, chosen]] = new[:, chosen]
        faces[pairs[:, chosen]] = labels[chosen]
    return replace(mesh, facets=facets, faces=faces)


def _collapsed(shape: Shape, mesh: Simplices, size: float) -> Simplices:
    """The mesh with the start of each short edge merged into its end, along any border it is on."""
    points = mesh.points
    active = np.ones(len(mesh.points), bool)
    for seed in range(SETTINGS.rounds):
        edges = _HalfEdges.of(mesh)
        faces = np.repeat(mesh.faces, 3)
        lengths = edge_lengths(points, np.column_stack([edges.start, edges.end]))
        border = faces != faces[edges.twin]
        borders, pinched = (
            np.bincount(edges.start, flags, edges.count) for flags in (border, ~edges.manifold)
        )
        free = (borders[edges.start] == 2 * border) | (lengths < SETTINGS.speck * size)
        free &= (
            (lengths < SETTINGS.short * size)
            & active[edges.start]
            & (pinched[edges.start] + pinched[edges.end] == 0)
        )
        candidates = np.random.default_rng(seed).permutation(np.flatnonzero(free))
        # The sides that leave each start, each with the collapse that it belongs to.
        order = np.argsort(edges.start, kind="stable")
        degrees = np.bincount(edges.start, minlength=edges.count)
        counts = degrees[edges.start[candidates]]
        owners = np.repeat(np.arange(len(candidates)), counts)
        offsets = (np.cumsum(degrees) - degrees)[edges.start[candidates]] - (
            np.cumsum(counts) - counts
        )
        fan = order[offsets[owners] + np.arange(len(owners))]
        good = _may_collapse(shape, mesh, edges, candidates, owners, fan, size)
        if not good.any():
            break
        rows = good[owners]
        ring = np.concatenate([edges.start[fan[rows]], edges.end[fan[rows]]])
        chosen = candidates[good & _independent(np.tile(owners[rows], 2), ring, len(candidates))]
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
    edges: _HalfEdges,
    candidates: Indices,
    owners: Indices,
    fan: Indices,
    size: float,
) -> Mask:
    """A mask of the `candidates` whose collapse keeps the surface sound and near the shape.

    `fan` lists the sides that leave the candidates' starts, and `owners` the candidate of each.
    """
    points = mesh.points
    count = len(candidates)
    targets = edges.end[candidates][owners]
    # The two ends may have no neighbours in common but the apexes, or the surface would pinch.
    good = (np.bincount(owners, edges.exist(targets, edges.end[fan]), count) == 2) & (
        np.bincount(owners, minlength=count) > 2
    )
    normals, heights, longest = _triangle_metrics(points, mesh.facets[fan // 3])
    speck = SETTINGS.speck * size
    worst = np.full(count, SETTINGS.needle_margin * SETTINGS.needle)
    np.minimum.at(worst, owners, heights / longest)
    stays = (edges.end[fan] != targets) & (edges.apex[fan] != targets)
    owners, fan, new = (
        owners[stays],
        fan[stays],
        np.column_stack([targets, edges.end[fan], edges.apex[fan]])[stays],
    )
    new_normals, new_heights, new_longest = _triangle_metrics(points, new)
    sound = (np.sum(new_normals * normals[stays], axis=1) > SETTINGS.least_cosine) | (
        heights[stays] < speck / SETTINGS.flat_speck
    )
    sound &= (new_heights / new_longest >= worst[owners]) & (
        new_longest <= np.maximum(SETTINGS.long * size, SETTINGS.growth * longest[stays])
    )
    # A border may be cut short by no more than an edge may sag.
    faces = mesh.faces[fan // 3]
    chords = points[new[:, 1]] - points[new[:, 0]]
    steps = points[edges.start[fan]] - points[new[:, 0]]
    aside = np.linalg.norm(np.cross(steps, unit(chords)), axis=1)
    allowed = np.clip(
        SETTINGS.sag * np.linalg.norm(chords, axis=1), speck, SETTINGS.most_sag * size
    )
    sound &= (faces == mesh.faces[edges.twin[fan] // 3]) | (aside <= allowed)
    good &= np.bincount(owners, ~sound, count) == 0
    rows = np.flatnonzero(good[owners])
    near = _stay_near(shape, points[new[rows, :2]], faces[rows], size)
    near &= _stay_near(shape, points[new[rows, ::2]], faces[rows], size)
    return good & (np.bincount(owners[rows], ~near, count) == 0)


def _split(shape: Shape, mesh: Simplices, size: float) -> Simplices:
    """The mesh with the longest side of each large triangle or needle halved, on the shape."""
    _, heights, longest = _triangle_metrics(mesh.points, mesh.facets)
    wanted = (longest > SETTINGS.long * size) | (
        (heights < SETTINGS.needle * longest) & (longest > 2 * SETTINGS.finest * size)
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
        turned = (
            np.sum(unit(area_vectors(points, finer.facets)) * before, axis=1)
            < SETTINGS.least_cosine
        )
        if np.array_equal(points[back := finer.facets[turned]], finer.points[back]):
            return replace(finer, points=points)
        points[back] = finer.points[back]
