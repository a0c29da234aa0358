"""Cut a part from cells that fill the geometry, and mesh it well. Nothing here is collective.

The cut is made here and the void dropped before Mmg starts, which then has a third of the work.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy import spatial

from rbtofe.common.arrays import Floats, Indices, Mask
from rbtofe.common.errors import SolverError
from rbtofe.common.isolated import call_isolated
from rbtofe.geometry.borders import crossings
from rbtofe.geometry.selection import Selection
from rbtofe.geometry.shape import Shape
from rbtofe.geometry.simplices import (
    EDGES,
    Simplices,
    area_vectors,
    components,
    edge_lengths,
    edges_of,
    measures,
    pieces,
)
from rbtofe.part.contour import Contour


@dataclass(frozen=True)
class MeshSizes:
    """Lengths in the optimizer's cells, and turns in radians from one facet to the next.

    Attributes:
        background: Of the cells that are cut. They resolve a member two cells thick.
        uncut: Of a part that fills its geometry, whose cells are curved.
        along_diagonal: The fewest of those across the geometry.
        longest: Of any edge in a cut part.
        shortest: Of an edge on the cut surface.
        turn: On the cut surface, and on faces that are no bores.
    """

    background: float
    uncut: float
    along_diagonal: int
    longest: float
    shortest: float
    turn: float


SIZES = {2: MeshSizes(1.0, 2.0, 50, 1.5, 0.15, 0.08), 3: MeshSizes(1.25, 3.0, 12, 2.2, 0.8, 0.55)}
_BORE_SAG = 0.0045  # of the radius, at the middle of an edge
_FINEST = 0.08  # in cells, on the geometry's faces
_MARGIN = 0.05  # of an edge: how near to its end it is cut. The node goes to its place later
_DEVIATION = 0.15  # in cells: how far Mmg may leave the cut surface, which the sizes hold closer
_MOST_HALVINGS = 12
_GRAZING = 0.03  # in the level set: an edge that dips this little into the other side is a chord
_SMALLEST_CAVITY = 3  # in cells along a side; a smaller one is filled


@dataclass(frozen=True)
class Layout:
    """What a part's mesh has to respect.

    Attributes:
        regions: Those that cells and facets have to follow: supports, loads and probes.
        anchors: Points that the part serves. A piece without any is dropped.
    """

    regions: Sequence[Selection]
    anchors: Floats

    def imprinted(self, mesh: Simplices) -> Simplices:
        """The mesh with edges along the regions' borders."""
        for region in self.regions:
            mesh = region.imprinted(mesh)
        return mesh


def cut_part(
    contour: Contour, background: Simplices, layout: Layout, size: float, timeout: float
) -> Simplices:
    """The mesh of the part.

    Raises:
        SolverError: Nothing is left, or Mmg failed.
    """
    mesh = layout.imprinted(
        background if contour.level_set is None else _resolved(contour, background)
    )
    if contour.level_set is not None:
        mesh = _anchored(_above_level(contour, mesh), layout.anchors)
    elif mesh is background:
        return mesh
    bores, stride = _bores(contour.shape, layout), len(contour.shape.sides)
    sizes = _sizes(contour, mesh, bores, size)
    try:
        arguments = (_labelled(mesh, layout, stride), sizes, _DEVIATION * size)
        better = call_isolated("rbtofe.part.mmg", "remesh", *arguments, timeout=timeout)
    except (ChildProcessError, ImportError, OSError, RuntimeError) as error:
        raise SolverError(f"Mmg could not mesh the part ({error})") from None
    mesh = contour.settled(replace(better, faces=better.faces % stride))
    for _ in range(3 * (contour.level_set is not None)):
        mesh = contour.refined(mesh, _sagging(contour.shape, mesh, bores, size))
    return mesh


def _resolved(contour: Contour, mesh: Simplices) -> Simplices:
    """With cells that are small enough to show every member and hole."""
    assert contour.level_set is not None
    level_set, fine = contour.level_set, Contour(contour.shape)
    size = SIZES[mesh.dim].background * level_set.size
    for _ in range(_MOST_HALVINGS):
        edges = edges_of(mesh.cells)
        lengths, heights = edge_lengths(mesh.points, edges), level_set(mesh.points) - contour.level
        # An edge that passes right through a thin wall would leave a hole in it.
        ends = heights[edges]
        through = (ends.prod(axis=1) > 0) & (np.abs(ends).min(axis=1) < 0.3) & (lengths > size / 2)
        middles = level_set(mesh.points[edges[through]].mean(axis=1)) - contour.level
        through[through] = (middles * ends[through, 0] < 0) & (np.abs(middles) > _GRAZING)
        if not (wanted := through | (lengths > 2.4 * size)).any():
            break
        mesh = fine.refined(mesh, edges[wanted])
    return mesh


def _above_level(contour: Contour, mesh: Simplices) -> Simplices:
    """Every edge that crosses the level is cut there, so the surface is closed, unpinched."""
    level_set = contour.level_set
    assert level_set is not None
    inside = level_set(mesh.points) > contour.level
    if not inside.any():
        raise SolverError("the design has no material above the level of its surface")
    inside |= _small_cavities(mesh, inside, (_SMALLEST_CAVITY * level_set.size) ** mesh.dim)
    near = inside[mesh.cells].any(axis=1)
    mesh = replace(mesh, cells=mesh.cells[near], bodies=mesh.bodies[near])
    edges = edges_of(mesh.cells[~inside[mesh.cells].all(axis=1)])
    edges = edges[inside[edges[:, 0]] != inside[edges[:, 1]]]
    edges = edges[np.argsort(-edge_lengths(mesh.points, edges), kind="stable")]
    middles = crossings(mesh.points[edges], lambda at: level_set(at) - contour.level, _MARGIN)
    mesh, inside = mesh.bisected(edges, middles), np.append(inside, np.ones(len(edges), bool))
    return mesh.keeping(inside[mesh.cells].all(axis=1))


def _small_cavities(mesh: Simplices, inside: Mask, smallest: float) -> Mask:
    """The points of enclosed voids under that measure, and of such pits in the geometry's faces."""
    edges = edges_of(mesh.cells[(~inside[mesh.cells]).sum(axis=1) > 1])
    voids = components(len(inside), *edges[~inside[edges].any(axis=1)].T)
    shares = np.repeat(measures(mesh.points, mesh.cells) / (mesh.dim + 1), mesh.dim + 1)
    sizes = np.bincount(voids[mesh.cells].ravel(), shares, voids.max() + 1)
    return ~inside & (sizes[voids] < smallest / 2**mesh.dim)


def _anchored(mesh: Simplices, anchors: Floats) -> Simplices:
    if not len(anchors):
        return mesh
    labels = pieces(mesh.cells)
    nearest = spatial.KDTree(mesh.points[mesh.cells].mean(axis=1)).query(anchors)[1]
    return mesh.keeping(np.isin(labels, labels[nearest]))


def _labelled(mesh: Simplices, layout: Layout, stride: int) -> Simplices:
    """With labels that differ across each region's border. A face's own is what `stride` leaves."""
    bodies, kinds = np.zeros(len(mesh.cells), int), np.zeros(len(mesh.facets), int)
    for region in layout.regions:
        if region.dim < mesh.dim:
            kinds = np.unique(2 * kinds + region.facets(mesh), return_inverse=True)[1]
        else:
            within = region.shares(mesh.points[mesh.cells].mean(axis=1), 1e-9 * region.size) > 0.5
            bodies = np.unique(2 * bodies + within, return_inverse=True)[1]
    return replace(mesh, bodies=bodies, faces=mesh.faces + stride * kinds)


def _bores(shape: Shape, layout: Layout) -> Mask:
    """By face number: hollow faces that turn half way round, and curved ones that are acted on."""
    skin, count = shape.skin, len(shape.sides)
    areas = area_vectors(skin.points, skin.facets)
    sizes = np.linalg.norm(areas, axis=1)
    net = np.linalg.norm([np.bincount(skin.faces, each, count) for each in areas.T], axis=0)
    bores = net < 0.8 * np.bincount(skin.faces, sizes, count)
    bores &= np.bincount(skin.faces, sizes * shape.bends, count) < 0
    for region in layout.regions:
        if region.dim < shape.dim:
            bores[region.numbers] = True
    return bores


def _sizes(contour: Contour, mesh: Simplices, bores: Mask, size: float) -> Floats:
    """The edge length that is wanted at each point."""
    rule, shape = SIZES[mesh.dim], contour.shape
    sizes = np.full(len(mesh.points), size * (rule.longest if contour.level_set else rule.uncut))
    drawn = mesh.faces > 0
    near = shape.project(mesh.points[mesh.facets[drawn]].mean(axis=1), mesh.faces[drawn])[2]
    round_ = bores[mesh.faces[drawn]]
    # Mmg's edges reach 1.4 times the size, and not all of them run round the bore.
    turns = np.where(round_, min(rule.turn, 0.85 * np.sqrt(8 * _BORE_SAG)), 0.7 * rule.turn)
    lengths = (turns if contour.level_set else 0.3) / np.maximum(
        np.abs(shape.bends[near]), 1e-9 / size
    )
    lengths = np.maximum(lengths, size * np.where(round_, _FINEST, rule.shortest / 2))
    np.minimum.at(sizes, mesh.facets[drawn], lengths[:, None])
    if contour.level_set is not None:
        cut = np.unique(mesh.facets[~drawn])
        bends = np.maximum(contour.level_set.curvatures(mesh.points[cut]), 1e-9 / size)
        sizes[cut] = np.minimum(sizes[cut], np.maximum(rule.turn / bends, rule.shortest * size))
    return sizes


def _sagging(shape: Shape, mesh: Simplices, bores: Mask, size: float) -> Indices:
    """The edges that cut too far into a bore."""
    chosen = bores[mesh.faces] & (mesh.faces > 0)
    edges = mesh.facets[chosen][:, EDGES[mesh.dim]]
    faces, edges = np.repeat(mesh.faces[chosen], edges.shape[1]), edges.reshape(-1, 2)
    heights, _, near = shape.project(mesh.points[edges].mean(axis=1), faces)
    long = edge_lengths(mesh.points, edges) > _FINEST * size
    return edges[long & (np.abs(heights * shape.bends[near]) > _BORE_SAG)]
