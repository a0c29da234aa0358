"""Cut cells, faces or edges along borders, and integrate over what is left. Not collective."""

from collections.abc import Sequence
from dataclasses import dataclass

import basix
import numpy as np

from rbtofe.common.arrays import Floats, Indices, Mask
from rbtofe.geometry.borders import Border, crossings
from rbtofe.geometry.domain import Domain, Region
from rbtofe.geometry.reference import SHAPES, shape_functions
from rbtofe.geometry.simplices import EDGES, as_simplices, unit
from rbtofe.structures.quadrature import Quadrature


@dataclass(frozen=True)
class ClippingSettings:
    """How finely a border is followed through an entity: a cell, a face or an edge.

    Attributes:
        chords: A curved border's radius over the longest chord, for regions of dimension 1, 2 and
            3. The error is about 0.02% in an area, and 0.2% in a volume.
        warped_pieces: The pieces across a warped quadrilateral or hexahedron, in whose reference
            coordinates a plane is not flat.
        warped_from: The departure from an affine map, over the entity's diagonal, that is more than
            rounding.
        on_border: A corner this near to a border, over the entity's diagonal, lies on it and is not
            cut off.
        sliver: A piece is dropped if its determinant in reference coordinates is under the square
            of this.
    """

    chords: tuple[int, ...] = (24, 24, 8)
    warped_pieces: int = 4
    warped_from: float = 1e-6
    on_border: float = 1e-9
    sliver: float = 1e-9


SETTINGS = ClippingSettings()


def diagonals(corners: Floats) -> Floats:
    """The diagonal of each entity's bounding box, from corners of shape (entities, count, dim)."""
    return np.linalg.norm(np.ptp(corners, axis=1), axis=1)


def _reference_simplices(dim: int, corners: int) -> Floats:
    """Simplices that fill the reference entity, of shape (count, dim + 1, dim)."""
    return np.asarray(basix.geometry(SHAPES[dim, corners]))[
        as_simplices(dim, np.arange(corners)[None])[0]
    ]


def _to_physical(corners: Floats, places: Floats) -> Floats:
    """The physical coordinates of reference points of shape (entities, points, dim)."""
    dim, count = places.shape[2], corners.shape[1]
    values = shape_functions(dim, count, places.reshape(-1, dim))[0]
    return values.reshape(*places.shape[:2], count) @ corners


def clip(
    dim: int, corners: Floats, borders: Sequence[Border], rough: bool
) -> tuple[Indices, Floats]:
    """Cut entities down to the simplices that lie inside all borders.

    Each entity is split into simplices. For one border after another, a simplex near it is bisected
    along its longest edge until it is short enough to follow the curvature. It is then split where
    an edge crosses the border, until no edge does, and the pieces outside are dropped.

    Args:
        dim: The entities' dimension.
        corners: Their corners, of shape (entities, count, dimension of space).
        borders: Signed distances that are negative inside the region.
        rough: Follow a curved border by chords as long as its radius.

    Returns:
        Each piece's entity, and its reference coordinates, of shape (pieces, dim + 1, dim).
    """
    start = _reference_simplices(dim, corners.shape[1])
    pairs = EDGES[dim + 1]
    parents: Indices = np.repeat(np.arange(len(corners)), len(start))
    pieces = np.tile(start, (len(corners), 1, 1))
    sizes = diagonals(corners)
    twists = np.abs(
        _to_physical(corners[parents], pieces.mean(axis=1, keepdims=True))[:, 0]
        - _to_physical(corners[parents], pieces).mean(axis=1)
    )
    warped = np.bincount(parents, twists.max(axis=1)) > SETTINGS.warped_from * sizes
    for border in borders:
        done = [(parents[:0], pieces[:0])]
        longest = np.minimum(
            border.radius / (1 if rough else SETTINGS.chords[dim - 1]),
            np.where(warped & (not rough), sizes / SETTINGS.warped_pieces, np.inf),
        )
        while len(parents):
            points = _to_physical(corners[parents], pieces)
            rows = np.arange(len(parents))
            heights = border.distance(points.reshape(-1, points.shape[2])).reshape(points.shape[:2])
            signs = np.sign(heights) * (np.abs(heights) > SETTINGS.on_border * sizes[parents, None])
            lengths = np.linalg.norm(np.diff(points[:, pairs], axis=2)[:, :, 0], axis=2)
            span = lengths.max(axis=1)
            inside = signs.max(axis=1) <= 0
            # A curved border can pass between corners that all lie beyond it.
            bulge = np.minimum(span, span**2 / (2 * border.radius))
            coarse = ~inside & (heights.min(axis=1) < bulge) & (span > longest[parents])
            crossing = signs[:, pairs].prod(axis=2) < 0
            done.append((parents[inside], pieces[inside]))
            edges = pairs[np.where(coarse, lengths.argmax(axis=1), crossing.argmax(axis=1))]
            ends = pieces[rows[:, None], edges]
            cut = ~coarse & crossing.any(axis=1)
            middles = ends.mean(axis=1)
            if cut.any():
                middles[cut] = _border_crossings(border, corners[parents[cut]], ends[cut])
            parents, pieces = _split_edges(parents, pieces, edges, middles, coarse | cut)
        parents, pieces = map(np.concatenate, zip(*done, strict=True))
    solid = np.abs(np.linalg.det(pieces[:, 1:] - pieces[:, :1])) > SETTINGS.sliver**2
    return parents[solid], pieces[solid]


def _border_crossings(border: Border, corners: Floats, ends: Floats) -> Floats:
    """The reference coordinates at which segments between `ends` cross a border."""

    def height(places: Floats) -> Floats:
        return border.distance(_to_physical(corners, places[:, None])[:, 0])

    return crossings(ends, height)


def _split_edges(
    parents: Indices, pieces: Floats, edges: Indices, middles: Floats, chosen: Mask
) -> tuple[Indices, Floats]:
    """Split each chosen simplex in two, at the point `middles` on one of its edges."""
    halves = np.stack([pieces[chosen]] * 2)
    for half, corner in zip(halves, edges[chosen].T, strict=True):
        half[np.arange(len(half)), corner] = middles[chosen]
    return np.tile(parents[chosen], 2), halves.reshape(-1, *pieces.shape[1:])


def rule_over(
    domain: Domain, among: Region, rows: Indices, owners: Indices, pieces: Floats | None
) -> Quadrature:
    """A Gauss rule over uncut entities and the pieces of cut ones.

    Args:
        domain: The mesh.
        among: The entities that `owners` counts in.
        rows: The local nodes of each of them.
        owners: The uncut entities, followed by the entity of each piece.
        pieces: The simplices from `clip`, if any entity is cut.
    """
    dim = among.dim
    start = _reference_simplices(among.dim, rows.shape[1])
    pieces = start[:0] if pieces is None else pieces
    uncut = len(owners) - len(pieces)
    owners = np.concatenate([np.repeat(owners[:uncut], len(start)), owners[uncut:]])
    pieces = np.concatenate([np.tile(start, (uncut, 1, 1)), pieces])
    gauss_points, weights = basix.make_quadrature(
        SHAPES[dim, dim + 1], 2 if len(start) == 1 else max(dim, 2)
    )
    spans = pieces[:, 1:] - pieces[:, :1]
    places = (pieces[:, :1] + gauss_points @ spans).reshape(-1, dim)
    shares = np.outer(np.abs(np.linalg.det(spans)), weights).ravel()
    span = _to_physical(domain.coordinates[rows[owners]], pieces).reshape(-1, domain.dim)
    owners = np.repeat(owners, len(weights))
    corners = domain.coordinates[rows[owners]]
    values, gradients = shape_functions(dim, rows.shape[1], places)
    tangents = gradients @ corners
    points = np.einsum("pn,pnd->pd", values, corners)
    areas = None
    amounts = shares * np.sqrt(np.abs(np.linalg.det(tangents @ tangents.mT)))
    if dim == domain.dim - 1:
        normals = (
            np.cross(*tangents.transpose(1, 0, 2)) if dim == 2 else tangents[:, 0, ::-1] * [1, -1]
        )
        cells = domain.linked_mesh.topology.connectivity(dim, domain.dim)
        centres = domain.midpoints[cells.array[cells.offsets[among.entities[owners]]]]
        sides = np.sign(np.sum(normals * (corners.mean(axis=1) - centres), axis=1))
        areas = unit(normals) * (sides * amounts)[:, None]
    return Quadrature(points, amounts, rows[owners], values, span, areas)
