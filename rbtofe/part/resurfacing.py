"""Mesh a cut part afresh: first its surface, and then the inside. Nothing here is collective.

The surface's edges are split, collapsed and flipped, and its nodes relaxed, in turn (Botsch and
Kobbelt 2004). Gmsh then fills it. That takes a sixth of the time in which Mmg improves the cut
cells, but keeps no border inside the part.
"""

from dataclasses import dataclass

import numpy as np
from scipy import spatial

from rbtofe.common.arrays import Floats, Mask
from rbtofe.common.isolated import call_isolated
from rbtofe.geometry.coarsening import SETTINGS as COARSENING
from rbtofe.geometry.coarsening import coarsened
from rbtofe.geometry.intersections import crossing_facets
from rbtofe.geometry.remeshing import filled_by
from rbtofe.geometry.seams import corners_of, seams_of
from rbtofe.geometry.simplices import (
    EDGES,
    Simplices,
    area_vectors,
    edge_lengths,
    edges_of,
    measures,
    unit,
)
from rbtofe.part.contour import Contour, qualities


@dataclass(frozen=True)
class ResurfacingSettings:
    """How the surface is improved, and which cells behind it are accepted.

    Attributes:
        passes: Of splitting, collapsing, flipping and relaxing.
        most_halvings: The rounds of splitting in a pass, which a small bore needs several of; and
            of splitting the facets that cross.
        gradation: The most that the size grows for each unit of distance.
        needle: A triangle between borders is a needle if its height over its longest side is less.
        strip: The size that is then wanted there, over that height.
        narrowest: The least share of its given size that a place is left with, since borders may
            meet at any angle.
        relaxation: The share of the way to the centre of its neighbours that a node goes.
        region_sag: How far a collapse may move a region's border, over the region's area per length
            of border. That keeps the area, which may carry a load, to about 0.5%.
        inner_size: Gmsh's size over the longest that is wanted, since its edges come out longer.
        volume_error: The share by which the cells may differ from the volume within the surface.
        flat: A cell of a lower quality, where a regular one has 1, fails the mesh.
    """

    passes: int = 4
    most_halvings: int = 5
    gradation: float = 0.7
    needle: float = 0.18
    strip: float = 3.5
    narrowest: float = 0.25
    relaxation: float = 0.7
    region_sag: float = 0.004
    inner_size: float = 0.8
    volume_error: float = 1e-6
    flat: float = 1e-3


SETTINGS = ResurfacingSettings()


def resurfaced(contour: Contour, mesh: Simplices, sizes: Floats, timeout: float) -> Simplices:
    """New tetrahedra for a part, of about the `sizes` given at its points.

    A facet's label, modulo the number of the shape's faces, is its face. The borders between labels
    stay. `timeout` is in seconds for Gmsh.

    Raises:
        ChildProcessError, RuntimeError, ValueError: The surface could not be filled.
    """
    used, facets = np.unique(mesh.facets, return_inverse=True)
    surface = Simplices.surface(mesh.points[used], facets.reshape(-1, 3), mesh.faces)
    surface = _improved(contour, surface, _graded(surface, sizes[used]))
    surface = _uncrossed(contour, surface)
    low, scale = surface.points.min(axis=0), SETTINGS.inner_size * sizes.max()
    scaled = ((surface.points - low) / scale, surface.facets)
    module = "rbtofe.geometry.cad.interior"
    points, cells = call_isolated(module, "tetrahedra_within", *scaled, timeout=timeout)
    filled = filled_by(surface, low + scale * points, cells)
    arms = surface.points[surface.facets[:, 0]] - low
    enclosed = np.sum(arms * area_vectors(surface.points, surface.facets)) / 3
    if abs(measures(filled.points, filled.cells).sum() / enclosed - 1) > SETTINGS.volume_error:
        raise RuntimeError("the cells do not fill the surface")
    if qualities(filled.points, filled.cells).min() < SETTINGS.flat:
        raise RuntimeError("a cell is flat")
    return filled


def _graded(surface: Simplices, sizes: Floats) -> Floats:
    """The largest sizes under the given ones that grow gently along the edges."""
    edges = edges_of(surface.facets)
    rises = SETTINGS.gradation * edge_lengths(surface.points, edges)[:, None]
    sizes = sizes.copy()
    while (over := sizes[edges] > (allowed := sizes[edges[:, ::-1]] + rises)).any():
        np.minimum.at(sizes, edges[over], allowed[over])
    return sizes


def _improved(contour: Contour, surface: Simplices, sizes: Floats) -> Simplices:
    """Well-shaped triangles of about those sizes, with their nodes on the contour."""
    cut, given, least = surface, spatial.KDTree(surface.points), SETTINGS.narrowest * sizes
    for number in range(SETTINGS.passes):
        if number == SETTINGS.passes // 2:  # the needles that the cut has left are gone by now
            places, widths = _strips(surface)
            sizes = sizes.copy()
            np.minimum.at(sizes, given.query(places)[1], SETTINGS.strip * widths)
            sizes = _graded(cut, np.maximum(sizes, least))
        for _ in range(SETTINGS.most_halvings):
            wanted = sizes[given.query(surface.points)[1]]
            edges = edges_of(surface.facets)
            long = edge_lengths(surface.points, edges) > COARSENING.long * wanted[edges].mean(
                axis=1
            )
            if not long.any():
                break
            surface = contour.halved(surface, edges[long])
        surface = _coarsened(contour, surface, sizes[given.query(surface.points)[1]])
        wanted = sizes[given.query(surface.points)[1]]
        surface = contour.slid(surface, _relaxed(surface, wanted))
    return _coarsened(contour, surface, sizes[given.query(surface.points)[1]])


def _strips(surface: Simplices) -> tuple[Floats, Floats]:
    """The corners of the needles that span a strip between two borders, and its width at each.

    No flip or collapse mends those, since the borders stay. They need shorter edges.
    """
    facets = surface.facets[np.isin(surface.facets, seams_of(surface)[0]).all(axis=1)]
    longest = edge_lengths(surface.points, facets[:, EDGES[3]]).max(axis=1)
    heights = 2 * np.linalg.norm(area_vectors(surface.points, facets), axis=1) / longest
    needles = heights < SETTINGS.needle * longest
    return surface.points[facets[needles].ravel()], np.repeat(heights[needles], 3)


def _uncrossed(contour: Contour, surface: Simplices) -> Simplices:
    """The surface with smaller facets where those on the two sides of a thin wall or gap cross."""
    for _ in range(SETTINGS.most_halvings):
        if not (crossing := crossing_facets(surface.points, surface.facets)).any():
            return surface
        surface = contour.halved(surface, edges_of(surface.facets[crossing]))
    raise RuntimeError("its surface crosses itself")


def _coarsened(contour: Contour, surface: Simplices, sizes: Floats) -> Simplices:
    """`coarsened`, which keeps the corners of the geometry's edges, and the regions."""
    borders, labels = seams_of(surface)
    faces = labels % len(contour.shape.sides)
    is_drawn: Mask = (faces > 0).all(axis=1)
    fixed = np.zeros(len(sizes), bool)
    fixed[corners_of(surface.points, borders[is_drawn])] = True
    areas = np.bincount(
        surface.faces, np.linalg.norm(area_vectors(surface.points, surface.facets), axis=1)
    )
    lengths = np.bincount(labels.ravel(), np.repeat(edge_lengths(surface.points, borders), 2))
    within = faces[:, 0] == faces[:, 1]
    widths = (areas[labels[within]] / lengths[labels[within]]).min(axis=1, keepdims=True)
    sags = np.full(len(sizes), np.inf)
    np.minimum.at(sags, borders[within], SETTINGS.region_sag * widths)
    return coarsened(surface, sizes, fixed, sags)[0]


def _relaxed(surface: Simplices, sizes: Floats) -> Floats:
    """The points, moved in their tangent planes to even out the edges. Those on borders stay."""
    points, facets = surface.points, surface.facets
    starts, ends = facets.ravel(), np.roll(facets, -1, axis=1).ravel()
    weights = 1 / (sizes[starts] + sizes[ends])
    moves, normals = np.zeros((2, *points.shape))
    np.add.at(moves, starts, weights[:, None] * (points[ends] - points[starts]))
    np.add.at(normals, facets, area_vectors(points, facets)[:, None])
    moves *= SETTINGS.relaxation / np.bincount(starts, weights)[:, None]
    normals = unit(normals)
    moves -= normals * np.sum(moves * normals, axis=1, keepdims=True)
    moves[seams_of(surface)[0]] = 0
    return points + moves
