"""Cut cells, faces or edges along borders, and integrate over what is left. Not collective."""

from collections.abc import Sequence

import basix
import numpy as np

from rbtofe.common.arrays import Floats, Indices, Mask
from rbtofe.geometry.borders import Border, crossings
from rbtofe.geometry.domain import Domain, Region
from rbtofe.geometry.reference import SHAPES, shape_functions
from rbtofe.geometry.simplices import EDGES, as_simplices, unit
from rbtofe.structures.quadrature import Quadrature

# Along a curved border's radius, by the region's dimension: 0.02% in an area, 0.2% in a volume.
_CHORDS = {1: 24, 2: 24, 3: 8}
_WARPED_PIECES = 4  # across a quadrilateral or a hexahedron in which a plane is not flat
_SPECK = 1e-9  # of an entity


def diagonals(corners: Floats) -> Floats:
    """Those of the boxes round some entities."""
    return np.linalg.norm(np.ptp(corners, axis=1), axis=1)


def _reference_simplices(dim: int, corners: int) -> Floats:
    """Those that fill the reference entity, of shape (count, dim + 1, dim)."""
    return np.asarray(basix.geometry(SHAPES[dim, corners]))[
        as_simplices(dim, np.arange(corners)[None])[0]
    ]


def _placed(corners: Floats, places: Floats) -> Floats:
    """Where reference points of shape (entities, points, dim) lie."""
    dim, count = places.shape[2], corners.shape[1]
    values = shape_functions(dim, count, places.reshape(-1, dim))[0]
    return values.reshape(*places.shape[:2], count) @ corners


def clip(
    dim: int, corners: Floats, borders: Sequence[Border], rough: bool
) -> tuple[Indices, Floats]:
    """Simplices in reference coordinates that fill what is inside, and the entity of each."""
    start, pairs = _reference_simplices(dim, corners.shape[1]), EDGES[dim + 1]
    parents: Indices = np.repeat(np.arange(len(corners)), len(start))
    pieces, sizes = np.tile(start, (len(corners), 1, 1)), diagonals(corners)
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


def rule_over(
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
