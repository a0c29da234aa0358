"""Cut a part from cells that fill the geometry, and mesh it well. Nothing here is collective.

The cut is made here and the void dropped before the cells are improved. A solid is then meshed
afresh by `resurfacing`. Mmg takes what that cannot: a plane part, one with borders inside it or
without a cut surface, and one on which it has failed.

VTK's and Mmg's own cuts interpolate values at the nodes linearly. This one finds each crossing on
the spline itself, keeps it away from the nodes, and carries the labels of the geometry's faces
along.
"""

from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from scipy import spatial

from rbtofe.common.arrays import Floats, Indices, Mask
from rbtofe.common.errors import SolverError
from rbtofe.common.isolated import call_isolated
from rbtofe.geometry.borders import crossings
from rbtofe.geometry.selection import Selection
from rbtofe.geometry.shape import Shape
from rbtofe.geometry.shells import Shells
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
from rbtofe.part.resurfacing import resurfaced


@dataclass(frozen=True)
class CuttingSettings:
    """How a part is cut and meshed. Lengths are in the optimizer's cells, and turns in radians.

    Attributes:
        bore_sag: Of the radius: how far the middle of an edge may lie inside a bore.
        bore_closure: A hollow face is a bore if its area vectors add up to less than this share of
            its area. Half a cylinder has 0.64.
        bore_turn: The share that is asked of the turn which gives `bore_sag`. A mesher's edges
            reach 1.4 times the size, and not all of them run round the bore.
        face_turn: The share of `MeshSizes.turn` that is asked on the geometry's other faces.
        fresh_turn: The share that is asked on the cut surface of a fresh mesh, whose edges come
            out longer than Mmg's.
        uncut_turn: The turn on the faces of an uncut part, whose cells are curved.
        bore_passes: The rounds of halving edges that still sag in a bore. Each quarters the sag.
        finest: The shortest edge in a bore, so that a tiny one does not take most of the cells.
        margin: The share of an edge that a cut keeps from either end, so that no cell collapses.
            The node goes to its true place later.
        deviation: How far Mmg may leave the cut surface. The sizes hold it closer.
        most_halvings: The most rounds of refining the cells before they are cut.
        longest_background: In `MeshSizes.background`: longer edges are halved before the cut, since
            a member could hide between their ends.
        near_level: An edge with an end this near to the level may pass through a thin wall.
        grazing: An edge whose middle dips less than this beyond the level is a chord, and crosses
            no wall.
        smallest_cavity: The side of the smallest enclosed void that is kept. A smaller one is
            filled.
        prism: The factor on the edges of an extrusion's curved walls. Flat facets stand off a true
            prism by the square of their size.
    """

    bore_sag: float = 0.0045
    bore_closure: float = 0.8
    bore_turn: float = 0.85
    face_turn: float = 0.7
    fresh_turn: float = 0.8
    uncut_turn: float = 0.3
    bore_passes: int = 3
    finest: float = 0.08
    margin: float = 0.05
    deviation: float = 0.15
    most_halvings: int = 12
    longest_background: float = 2.4
    near_level: float = 0.3
    grazing: float = 0.03
    smallest_cavity: float = 3
    prism: float = 0.55


SETTINGS = CuttingSettings()


@dataclass(frozen=True)
class MeshSizes:
    """Lengths in the optimizer's cells, and turns in radians from one facet to the next.

    Attributes:
        background: The size of the cells that are cut. They resolve a member two cells thick.
        uncut: The size in a part that fills its geometry, whose cells are curved.
        along_diagonal: The fewest such cells across the geometry.
        longest: The longest edge in a cut part.
        shortest: The shortest edge on the cut surface.
        turn: The turn on the cut surface, and on faces that are no bores.
    """

    background: float
    uncut: float
    along_diagonal: int
    longest: float
    shortest: float
    turn: float


# By dimension. Smaller sizes lower the mesh error, and cost far more in 3D than in 2D.
SIZES = {
    2: MeshSizes(
        background=1.0, uncut=2.0, along_diagonal=50, longest=1.5, shortest=0.15, turn=0.08
    ),
    3: MeshSizes(
        background=1.25, uncut=3.0, along_diagonal=12, longest=2.2, shortest=0.8, turn=0.55
    ),
}


@dataclass(frozen=True)
class RegionLayout:
    """What a part's mesh has to respect.

    Attributes:
        regions: The regions that cells and facets have to follow: supports, loads and probes.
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
    contour: Contour, background: Simplices, layout: RegionLayout, size: float, timeout: float
) -> Simplices:
    """The mesh of what lies above the contour's level in the `background` cells.

    The cells are refined, cut and improved, and their nodes are moved onto the contour. `size` is
    that of the optimizer's cells, and `timeout` is in seconds for each call of a mesher.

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
    bores = _bores(contour.shape, layout)
    stride = len(contour.shape.sides)
    sizes = partial(_sizes, contour, mesh, bores, size)
    better = _remeshed(contour, _labelled(mesh, layout, stride), sizes, size, timeout)
    mesh = contour.settled(replace(better, faces=better.faces % stride))
    for _ in range(SETTINGS.bore_passes * (contour.level_set is not None)):
        mesh = contour.refined(mesh, _sagging(contour.shape, mesh, bores, size))
    return mesh


def _remeshed(
    contour: Contour, mesh: Simplices, sizes: Callable[[float], Floats], size: float, timeout: float
) -> Simplices:
    """Well-shaped cells of those `sizes`: new ones behind the cut surface, or else Mmg's."""
    if mesh.dim == 3 and contour.level_set is not None and not np.ptp(mesh.bodies):
        with suppress(ChildProcessError, OSError, RuntimeError, ValueError):
            return resurfaced(contour, mesh, sizes(SETTINGS.fresh_turn), timeout)
    try:
        arguments = (mesh, sizes(1.0), SETTINGS.deviation * size)
        return call_isolated("rbtofe.part.mmg", "remesh", *arguments, timeout=timeout)
    except (ChildProcessError, ImportError, OSError, RuntimeError) as error:
        raise SolverError(f"Mmg could not mesh the part ({error})") from None


def _resolved(contour: Contour, mesh: Simplices) -> Simplices:
    """The mesh with cells that are small enough to show every member and hole."""
    assert contour.level_set is not None
    level_set = contour.level_set
    faces_only = Contour(contour.shape)
    size = SIZES[mesh.dim].background * level_set.size
    for _ in range(SETTINGS.most_halvings):
        edges = edges_of(mesh.cells)
        lengths = edge_lengths(mesh.points, edges)
        heights = level_set(mesh.points) - contour.level
        # An edge that passes right through a thin wall would leave a hole in it.
        ends = heights[edges]
        through = (
            (ends.prod(axis=1) > 0)
            & (np.abs(ends).min(axis=1) < SETTINGS.near_level)
            & (lengths > size / 2)
        )
        middles = level_set(mesh.points[edges[through]].mean(axis=1)) - contour.level
        through[through] = (middles * ends[through, 0] < 0) & (np.abs(middles) > SETTINGS.grazing)
        if not (wanted := through | (lengths > SETTINGS.longest_background * size)).any():
            break
        mesh = faces_only.refined(mesh, edges[wanted])
    return mesh


def _above_level(contour: Contour, mesh: Simplices) -> Simplices:
    """The cells above the level. Every edge that crosses it is cut, so the surface is closed."""
    level_set = contour.level_set
    assert level_set is not None
    inside = level_set(mesh.points) > contour.level
    if not inside.any():
        raise SolverError("the design has no material above the level of its surface")
    inside |= _small_cavities(mesh, inside, (SETTINGS.smallest_cavity * level_set.size) ** mesh.dim)
    if level_set.rules is not None and not level_set.rules.cavities:
        inside |= _enclosed(mesh, inside)
    near = inside[mesh.cells].any(axis=1)
    mesh = replace(mesh, cells=mesh.cells[near], bodies=mesh.bodies[near])
    edges = edges_of(mesh.cells[~inside[mesh.cells].all(axis=1)])
    edges = edges[inside[edges[:, 0]] != inside[edges[:, 1]]]
    edges = edges[np.argsort(-edge_lengths(mesh.points, edges), kind="stable")]
    middles = crossings(
        mesh.points[edges], lambda at: level_set(at) - contour.level, SETTINGS.margin
    )
    mesh = mesh.bisected(edges, middles)
    inside = np.append(inside, np.ones(len(edges), bool))
    return mesh.keeping(inside[mesh.cells].all(axis=1))


def _void_numbers(mesh: Simplices, inside: Mask) -> Indices:
    """For each point a number, which all points of one connected void share."""
    edges = edges_of(mesh.cells[(~inside[mesh.cells]).sum(axis=1) > 1])
    return components(len(inside), *edges[~inside[edges].any(axis=1)].T)


def _small_cavities(mesh: Simplices, inside: Mask, smallest: float) -> Mask:
    """The points of enclosed voids under that measure, and of such pits in the geometry's faces."""
    voids = _void_numbers(mesh, inside)
    shares = np.repeat(measures(mesh.points, mesh.cells) / (mesh.dim + 1), mesh.dim + 1)
    sizes = np.bincount(voids[mesh.cells].ravel(), shares, voids.max() + 1)
    return ~inside & (sizes[voids] < smallest / 2**mesh.dim)


def _enclosed(mesh: Simplices, inside: Mask) -> Mask:
    """The points of the voids that do not reach the outside of the geometry."""
    voids = _void_numbers(mesh, inside)
    shells = Shells(mesh.keeping(np.ones(len(mesh.cells), bool)))
    outer = shells.surface.facets[shells.volumes[shells.labels] > 0]
    return ~inside & ~np.isin(voids, voids[np.unique(mesh.cells)[outer]])


def _anchored(mesh: Simplices, anchors: Floats) -> Simplices:
    """The pieces of the mesh that are nearest to some anchor."""
    if not len(anchors):
        return mesh
    labels = pieces(mesh.cells)
    nearest = spatial.KDTree(mesh.points[mesh.cells].mean(axis=1)).query(anchors)[1]
    return mesh.keeping(np.isin(labels, labels[nearest]))


def _labelled(mesh: Simplices, layout: RegionLayout, stride: int) -> Simplices:
    """The mesh with labels that differ across each region's border, so that a mesher keeps it.

    A facet's label modulo `stride` is its face.
    """
    bodies, kinds = np.zeros(len(mesh.cells), int), np.zeros(len(mesh.facets), int)
    for region in layout.regions:
        if region.dim < mesh.dim:
            kinds = np.unique(2 * kinds + region.facets(mesh), return_inverse=True)[1]
        else:
            within = region.shares(mesh.points[mesh.cells].mean(axis=1), 1e-9 * region.size) > 0.5
            bodies = np.unique(2 * bodies + within, return_inverse=True)[1]
    return replace(mesh, bodies=bodies, faces=mesh.faces + stride * kinds)


def _bores(shape: Shape, layout: RegionLayout) -> Mask:
    """A mask by face number of hollow faces that turn half way round, and faces in a region."""
    skin = shape.skin
    count = len(shape.sides)
    areas = area_vectors(skin.points, skin.facets)
    sizes = np.linalg.norm(areas, axis=1)
    net = np.linalg.norm(
        [np.bincount(skin.faces, component, count) for component in areas.T], axis=0
    )
    bores = net < SETTINGS.bore_closure * np.bincount(skin.faces, sizes, count)
    bores &= np.bincount(skin.faces, sizes * shape.curvatures, count) < 0
    for region in layout.regions:
        if region.dim < shape.dim:
            bores[region.numbers] = True
    return bores


def _sizes(contour: Contour, mesh: Simplices, bores: Mask, size: float, share: float) -> Floats:
    """The edge length that is wanted at each point: turn / curvature, within bounds.

    The cut surface gets a `share` of the usual turn.
    """
    wanted = SIZES[mesh.dim]
    shape = contour.shape
    sizes = np.full(
        len(mesh.points), size * (wanted.longest if contour.level_set else wanted.uncut)
    )
    on_faces = mesh.faces > 0
    near = shape.project(mesh.points[mesh.facets[on_faces]].mean(axis=1), mesh.faces[on_faces])[2]
    in_bore = bores[mesh.faces[on_faces]]
    turns = np.where(
        in_bore,
        min(wanted.turn, SETTINGS.bore_turn * np.sqrt(8 * SETTINGS.bore_sag)),
        SETTINGS.face_turn * wanted.turn,
    )
    lengths = (turns if contour.level_set else SETTINGS.uncut_turn) / np.maximum(
        np.abs(shape.curvatures[near]), 1e-9 / size
    )
    lengths = np.maximum(lengths, size * np.where(in_bore, SETTINGS.finest, wanted.shortest / 2))
    np.minimum.at(sizes, mesh.facets[on_faces], lengths[:, None])
    if contour.level_set is not None:
        cut = np.unique(mesh.facets[~on_faces])
        curvatures = np.maximum(contour.level_set.curvatures(mesh.points[cut]), 1e-9 / size)
        lengths = np.maximum(share * wanted.turn / curvatures, wanted.shortest * size)
        if (rules := contour.level_set.rules) is not None and rules.extrusion is not None:
            lengths *= SETTINGS.prism
        sizes[cut] = np.minimum(sizes[cut], lengths)
    return sizes


def _sagging(shape: Shape, mesh: Simplices, bores: Mask, size: float) -> Indices:
    """The edges that cut too far into a bore."""
    chosen = bores[mesh.faces] & (mesh.faces > 0)
    edges = mesh.facets[chosen][:, EDGES[mesh.dim]]
    faces = np.repeat(mesh.faces[chosen], edges.shape[1])
    edges = edges.reshape(-1, 2)
    heights, _, near = shape.project(mesh.points[edges].mean(axis=1), faces)
    long = edge_lengths(mesh.points, edges) > SETTINGS.finest * size
    return edges[long & (np.abs(heights * shape.curvatures[near]) > SETTINGS.bore_sag)]
