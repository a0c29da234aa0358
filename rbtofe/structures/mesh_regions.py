"""The exact share of a mesh's cells, faces or edges that lies in a region. All of it is collective."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial

import basix
import numpy as np

from rbtofe.common.arrays import Floats, Indices, Mask
from rbtofe.geometry.borders import Border, borders_of, crossings
from rbtofe.geometry.domain import Domain, Region
from rbtofe.geometry.reference import SHAPES, shape_functions
from rbtofe.geometry.regions import Selector, is_named, nothing_there, outer_facets, select_region
from rbtofe.geometry.simplices import EDGES, as_simplices, unit
from rbtofe.structures.quadrature import Quadrature

# Along the radius of a curved border, by the region's dimension: 0.02% in an area, 0.2% in a volume.
_CHORDS = {1: 24, 2: 24, 3: 8}
_WARPED_PIECES = 4  # across a quadrilateral or a hexahedron in which a plane is not flat
_SPECK = 1e-9  # of an entity


@dataclass(frozen=True)
class MeshRegion:
    """A region on a mesh.

    Attributes:
        dim: Its dimension.
        entities: Those that hold it. They have a higher dimension if it slices through them.
        rule: This rank's part of a quadrature over it; None if it is made of whole entities.
    """

    dim: int
    entities: Region
    rule: Quadrature | None = None

    @property
    def sliced(self) -> bool:
        """Whether it is a plane, a line or a point that passes between the nodes."""
        return self.dim < self.entities.dim


def find_region(domain: Domain, selector: Selector | None, boundary: bool = False) -> MeshRegion:
    """The region of the highest dimension that a selector holds, by the rules of a true shape.

    With `boundary`, it is the outer facets alone, if it holds any.
    """
    if selector is None:
        return MeshRegion(domain.dim, _all(domain, domain.dim))
    if is_named(selector):
        found = select_region(domain, selector, boundary=boundary)
        return MeshRegion(found.dim, found)
    stated = tuple(borders_of(selector, domain.dim))
    cells, outer = _all(domain, domain.dim), Region(domain.dim - 1, outer_facets(domain))
    borders = _with_shallow_as_thin(domain, stated, cells, outer)
    thin = any(each.thin for each in borders)
    if (thin or boundary) and (region := _within(domain, outer, borders)):
        # A plane that holds an outer face may go on through the mesh along inner ones.
        return region if boundary else _within(domain, _all(domain, outer.dim), borders) or region
    if thin and boundary and (region := _within(domain, outer, stated)):
        return region
    if thin and (region := _slice(domain, stated, borders, cells, outer)):
        return region
    for dim in range(domain.dim - thin, -1, -1):
        if region := _within(domain, _all(domain, dim), borders):
            return region
    if region := _within(domain, cells, stated):
        return region
    raise nothing_there(domain)


def _all(domain: Domain, dim: int) -> Region:
    domain.mesh.topology.create_entities(dim)
    return Region(dim, np.arange(domain.mesh.topology.index_map(dim).size_local))


def _with_shallow_as_thin(
    domain: Domain, stated: Sequence[Border], cells: Region, outer: Region
) -> tuple[Border, ...]:
    """The borders, of which those that the region has no depth under are thin too."""
    if all(each.thin for each in stated):
        return tuple(stated)
    # A refinement puts nodes on the facets of a bore, but those of the skin lie on its wall.
    inside, nodes = (
        points[np.max([each.distance(points) for each in stated], axis=0) <= domain.tolerance]
        for points in (
            domain.coordinates,
            domain.skin.points if domain.skin else domain.coordinates,
        )
    )
    if _any_shallow(domain, stated, inside, nodes):
        pinned = any(each.thin for each in stated)
        region = _within(domain, outer if pinned else cells, stated, rough=True)
        if region is not None and region.rule is not None:
            inside = np.vstack([region.rule.span, region.rule.points])
    if not domain.comm.allreduce(len(inside)):
        return tuple(stated)
    deep = [not each.is_shallow(inside, nodes, domain.cell_size) for each in stated]
    depths = domain.comm.allreduce(np.array(deep, int))
    return tuple(
        replace(b, thin=b.thin or not depth) for b, depth in zip(stated, depths, strict=True)
    )


def _any_shallow(domain: Domain, borders: Sequence[Border], inside: Floats, nodes: Floats) -> bool:
    """Whether some points leave the depth under some border in doubt."""
    deep = [each.thin or not each.is_shallow(inside, nodes, domain.cell_size) for each in borders]
    return not domain.comm.allreduce(np.array(deep, int)).all()


def _slice(
    domain: Domain,
    stated: Sequence[Border],
    borders: Sequence[Border],
    cells: Region,
    outer: Region,
) -> MeshRegion | None:
    """A narrow range or a plane that passes through outer faces or cells, as a slab of them."""
    slack, axes = (
        domain.tolerance,
        sorted({b.axis for b in borders if b.thin and b.axis is not None}),
    )

    def slab(entities: Region, on: int | None) -> MeshRegion | None:
        """With the range of the axis `on` holding whole entities."""
        walls = [
            replace(each, thin=True)
            if each.axis == on and on is not None
            else replace(each, thin=False, distance=partial(_widened, each.distance, slack))
            if each.thin
            else each
            for each in stated
        ]
        return _within(domain, entities, walls)

    found = ((on, slab(cells if on is None else outer, on)) for on in (*axes, None))
    on, region = next((each for each in found if each[1]), (None, None))
    if region is None:
        return None
    rows = domain.entity_nodes(region.entities.dim, region.entities.entities)
    crossed = np.zeros(len(rows), bool)
    for axis in (each for each in axes if each != on):
        sides = [b.distance(domain.coordinates)[rows] > slack for b in stated if b.axis == axis]
        crossed |= sides[0].any(axis=1) & sides[1].any(axis=1)
    if region.rule is None or not domain.comm.allreduce(int(crossed.sum())):
        return None
    lost = len({each.axis for each in stated if each.thin} - {on})
    rule = replace(region.rule, weights=region.rule.weights / (2 * slack) ** lost)
    return MeshRegion(region.dim - lost, region.entities, rule)


def _widened(distance: Callable[[Floats], Floats], width: float, points: Floats) -> Floats:
    return distance(points) - width


def _within(
    domain: Domain, among: Region, borders: Sequence[Border], rough: bool = False
) -> MeshRegion | None:
    """The entities that lie wholly within the thin borders, cut down by the others; if any.

    A `rough` cut follows a curved border by chords as long as its radius.
    """
    rows, slack = domain.entity_nodes(among.dim, among.entities), domain.tolerance
    near, whole = np.ones(len(rows), bool), np.ones(len(rows), bool)
    for border in borders:
        distances = border.distance(domain.coordinates)[rows]
        inside = distances.max(axis=1) <= slack
        reach = 0.0 if border.radius == np.inf else _diagonals(domain.coordinates[rows])
        near &= (
            inside
            if border.thin or not among.dim
            else inside | (distances.min(axis=1) < reach - slack / 2)
        )
        whole &= inside
    cut = np.flatnonzero(near & ~whole)
    corners = domain.coordinates[rows[cut]]
    cutting = [each for each in borders if not each.thin]
    parents, pieces = _clip(among.dim, corners, cutting, rough) if len(cut) else (cut, None)
    chosen = np.union1d(np.flatnonzero(whole), cut[parents])
    counts = domain.comm.allreduce(np.array([len(chosen), len(parents)]))
    if not counts[0]:
        return None
    entities = Region(among.dim, among.entities[chosen])
    if not counts[1]:
        return MeshRegion(among.dim, entities)
    owners = np.concatenate([np.flatnonzero(whole), cut[parents]])
    return MeshRegion(among.dim, entities, _rule(domain, among, rows, owners, pieces))


def _diagonals(corners: Floats) -> Floats:
    return np.linalg.norm(np.ptp(corners, axis=1), axis=1)


def _reference_simplices(dim: int, corners: int) -> Floats:
    """Those that fill the reference entity, of shape (count, dim + 1, dim)."""
    return np.asarray(basix.geometry(SHAPES[dim, corners]))[
        as_simplices(dim, np.arange(corners)[None])[0]
    ]


def _placed(corners: Floats, places: Floats) -> Floats:
    """Where reference points of shape (entities, points, dim) lie. Not collective."""
    dim, count = places.shape[2], corners.shape[1]
    values = shape_functions(dim, count, places.reshape(-1, dim))[0]
    return values.reshape(*places.shape[:2], count) @ corners


def _clip(
    dim: int, corners: Floats, borders: Sequence[Border], rough: bool
) -> tuple[Indices, Floats]:
    """Simplices in reference coordinates that fill what is inside, and the entity of each.

    Not collective.
    """
    start, pairs = _reference_simplices(dim, corners.shape[1]), EDGES[dim + 1]
    parents: Indices = np.repeat(np.arange(len(corners)), len(start))
    pieces, sizes = np.tile(start, (len(corners), 1, 1)), _diagonals(corners)
    twists = np.abs(
        _placed(corners[parents], pieces.mean(axis=1, keepdims=True))[:, 0]
        - _placed(corners[parents], pieces).mean(axis=1)
    )
    warped = np.bincount(parents, twists.max(axis=1)) > 1e-6 * sizes
    for border in borders:
        done = [(parents[:0], pieces[:0])]
        longest = np.minimum(
            border.radius / (1 if rough else _CHORDS[dim]),
            np.where(warped & (not rough), sizes / _WARPED_PIECES, np.inf),
        )
        while len(parents):
            points, each = _placed(corners[parents], pieces), np.arange(len(parents))
            heights = border.distance(points.reshape(-1, points.shape[2])).reshape(points.shape[:2])
            signs = np.sign(heights) * (np.abs(heights) > 1e-9 * sizes[parents, None])
            lengths = np.linalg.norm(np.diff(points[:, pairs], axis=2)[:, :, 0], axis=2)
            span, inside = lengths.max(axis=1), signs.max(axis=1) <= 0
            # A curved border can pass between corners that all lie beyond it.
            bulge = np.minimum(span, span**2 / (2 * border.radius))
            coarse = ~inside & (heights.min(axis=1) < bulge) & (span > longest[parents])
            crossing = signs[:, pairs].prod(axis=2) < 0
            done.append((parents[inside], pieces[inside]))
            edges = pairs[np.where(coarse, lengths.argmax(axis=1), crossing.argmax(axis=1))]
            ends, exact = pieces[each[:, None], edges], ~coarse & crossing.any(axis=1)
            middles = ends.mean(axis=1)
            if exact.any():
                middles[exact] = _zeros(border, corners[parents[exact]], ends[exact])
            parents, pieces = _halves(parents, pieces, edges, middles, coarse | exact)
        parents, pieces = map(np.concatenate, zip(*done, strict=True))
    solid = np.abs(np.linalg.det(pieces[:, 1:] - pieces[:, :1])) > _SPECK**2
    return parents[solid], pieces[solid]


def _zeros(border: Border, corners: Floats, ends: Floats) -> Floats:
    def height(places: Floats) -> Floats:
        return border.distance(_placed(corners, places[:, None])[:, 0])

    return crossings(ends, height)


def _halves(
    parents: Indices, pieces: Floats, edges: Indices, middles: Floats, chosen: Mask
) -> tuple[Indices, Floats]:
    halves = np.stack([pieces[chosen]] * 2)
    for half, corner in zip(halves, edges[chosen].T, strict=True):
        half[np.arange(len(half)), corner] = middles[chosen]
    return np.tile(parents[chosen], 2), halves.reshape(-1, *pieces.shape[1:])


def _rule(
    domain: Domain, among: Region, rows: Indices, owners: Indices, pieces: Floats | None
) -> Quadrature:
    """Over the entities `owners`, of which the last have a piece each and the others are whole."""
    dim, start = among.dim, _reference_simplices(among.dim, rows.shape[1])
    pieces = start[:0] if pieces is None else pieces
    whole = len(owners) - len(pieces)
    owners = np.concatenate([np.repeat(owners[:whole], len(start)), owners[whole:]])
    pieces = np.concatenate([np.tile(start, (whole, 1, 1)), pieces])
    marks, weights = basix.make_quadrature(
        SHAPES[dim, dim + 1], 2 if len(start) == 1 else max(dim, 2)
    )
    spans = pieces[:, 1:] - pieces[:, :1]
    places = (pieces[:, :1] + marks @ spans).reshape(-1, dim)
    shares = np.outer(np.abs(np.linalg.det(spans)), weights).ravel()
    span = _placed(domain.coordinates[rows[owners]], pieces).reshape(-1, domain.dim)
    owners = np.repeat(owners, len(weights))
    corners, (values, gradients) = (
        domain.coordinates[rows[owners]],
        shape_functions(dim, rows.shape[1], places),
    )
    tangents, points, areas = gradients @ corners, np.einsum("pn,pnd->pd", values, corners), None
    amounts = shares * np.sqrt(np.abs(np.linalg.det(tangents @ tangents.mT)))
    if dim == domain.dim - 1:
        normals = (
            np.cross(*tangents.transpose(1, 0, 2)) if dim == 2 else tangents[:, 0, ::-1] * [1, -1]
        )
        cells = domain.mesh.topology.connectivity(dim, domain.dim)
        centres = domain.midpoints[cells.array[cells.offsets[among.entities[owners]]]]
        sides = np.sign(np.sum(normals * (corners.mean(axis=1) - centres), axis=1))
        areas = unit(normals) * (sides * amounts)[:, None]
    return Quadrature(points, amounts, rows[owners], values, span, areas)
