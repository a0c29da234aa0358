"""The true surface of a part, which its mesh's nodes are kept on. Nothing here is collective.

A contour filter, such as VTK's, makes a new surface mesh. This module instead moves the nodes of a
volume mesh onto the level set and the geometry's faces at once, without spoiling a cell.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy import spatial

from rbtofe.common.arrays import Floats, Indices, distinct
from rbtofe.geometry.shape import Shape
from rbtofe.geometry.simplices import (
    EDGES,
    Simplices,
    area_vectors,
    edge_lengths,
    measures,
    unit,
)
from rbtofe.part import tilting
from rbtofe.part.level_set import LevelSet


@dataclass(frozen=True)
class ContourSettings:
    """How nodes are moved onto the surface, and how much that may harm the cells.

    Attributes:
        passes: The attempts to move the nodes. The second finds room that the inner nodes have
            made.
        newton_steps: The steps towards the level in each. Nodes start within a fraction of a cell
            of it.
        longest_move: In cells: the longest step, so that a node does not jump across a thin member.
        damping: The weight that holds back a node which runs along a face to meet a contour that
            grazes it.
        least_slope: Per cell: the slope that is added in a step, so that it stays finite where the
            level set is flat.
        least_growth_slope: Per cell: the least slope that `Contour.growth` divides by.
        tangent: The cut-off of a pseudo-inverse, by which faces that are nearly tangent count as
            one.
        poor_quality: A move may lower a cell's quality to this, where a regular cell has 1.
        poor_facet: The same for a triangle of a surface that has no cells yet.
        kept_quality: It may also lower it to this share of what it was, so that nodes of poor cells
            can move.
        flat_quality: No move lowers it below this, since many moves in a row would leave a sliver.
        retreat: The factor that shortens a move which spoils a cell.
        retreats: How often it is shortened before the node stays where it was.
    """

    passes: int = 2
    newton_steps: int = 3
    longest_move: float = 0.4
    damping: float = 0.03
    least_slope: float = 0.01
    least_growth_slope: float = 0.02
    tangent: float = 1e-3
    poor_quality: float = 0.15
    poor_facet: float = 0.5
    kept_quality: float = 0.7
    flat_quality: float = 0.02
    retreat: float = 0.6
    retreats: int = 6


SETTINGS = ContourSettings()


@dataclass(frozen=True)
class Contour:
    """The shape's faces, and where the part is cut from it the level set at a level.

    Without a level set, the cut facets are the surface as they stand. A part that the user
    gave has its own shape, and the problem's `domain`, whose regions are found on it by position.
    """

    shape: Shape
    level_set: LevelSet | None = None
    level: float = 0.5
    domain: Shape | None = None

    def settled(self, mesh: Simplices) -> Simplices:
        """The mesh with its surface's nodes on the true surface, as far as the cells allow."""
        levels = np.full(len(mesh.points), self.level)
        for _ in range(SETTINGS.passes):
            targets = _making_way(mesh, self._targets(mesh, levels, 0))
            mesh = replace(mesh, points=_as_far_as_safe(mesh, targets))
            if np.array_equal(mesh.points, targets):
                break
        return self._tilted(mesh)

    def slid(self, surface: Simplices, points: Floats) -> Simplices:
        """A surface with its nodes on the true one near some points, as far as its facets allow."""
        targets = self._targets(
            replace(surface, points=points), np.full(len(points), self.level), 0
        )
        return replace(surface, points=_as_far_as_safe(surface, targets))

    def refined(self, mesh: Simplices, edges: Indices) -> Simplices:
        """The mesh with some edges `halved`, and its facets within the rules again."""
        return self._tilted(self.halved(mesh, edges))

    def halved(self, mesh: Simplices, edges: Indices) -> Simplices:
        """The mesh with some edges halved on the true surface.

        A new node takes the level of its edge's ends, so one that fell short never becomes a spike.
        """
        if not len(edges):
            return mesh
        edges = mesh.closure(edges)
        level_set = self.level_set
        levels = np.zeros(len(mesh.points)) if level_set is None else level_set(mesh.points)
        finer = mesh.bisected(edges, mesh.points[edges].mean(axis=1))
        targets = self._targets(finer, np.append(levels, levels[edges].mean(axis=1)), len(levels))
        return replace(finer, points=_as_far_as_safe(finer, targets))

    def _tilted(self, mesh: Simplices) -> Simplices:
        """The mesh with the cut facets that break a rule tilted back, as far as the cells allow."""
        bounds = self.level_set and tilting.facet_bounds(mesh, self.level_set)
        if not bounds:
            return mesh
        pairs = np.column_stack(self._nodes_and_faces(mesh))
        for _ in range(tilting.SETTINGS.rounds):
            targets = tilting.tilted_points(mesh, bounds)
            moved = (targets != mesh.points).any(axis=1)
            if not moved.any():
                break
            if len(on_faces := pairs[moved[pairs[:, 0]] & (pairs[:, 1] > 0)]):
                targets = self.shape.settled(targets, *on_faces.T)
            mesh = replace(mesh, points=_as_far_as_safe(mesh, _making_way(mesh, targets)))
        return mesh

    def _nodes_and_faces(self, mesh: Simplices, first: int = 0) -> tuple[Indices, Indices]:
        """Each of the surface's nodes from number `first`, once for each of its faces.

        A facet's face is its label, modulo the length of the shape's `sides`.
        """
        count = len(self.shape.sides)
        keys = distinct(mesh.facets.astype(np.int64) * count + mesh.faces[:, None] % count)
        return np.divmod(keys[keys >= first * count], count)

    def _targets(self, mesh: Simplices, levels: Floats, first: int) -> Floats:
        """The points, with the surface's from number `first` on their faces and at their levels."""
        nodes, faces = self._nodes_and_faces(mesh, first)
        cut = nodes[faces == 0]
        nodes = nodes[faces > 0]
        faces = faces[faces > 0]
        points = self.shape.settled(mesh.points, nodes, faces)
        if self.level_set is not None and len(cut):
            nodes, faces = nodes[np.isin(nodes, cut)], faces[np.isin(nodes, cut)]
            for _ in range(SETTINGS.newton_steps):
                points[cut] += self._step(points, cut, levels[cut], nodes, faces)
                points = self.shape.settled(points, nodes, faces)
        return points

    def _step(
        self, points: Floats, cut: Indices, levels: Floats, nodes: Indices, faces: Indices
    ) -> Floats:
        """Newton's step of the `cut` nodes to their levels, along any `faces` that they lie on.

        The step is t (level − φ) / (|t|² + damping |∇φ − t|²), where t is the part of ∇φ that is
        tangent to the faces. The result has the shape (cut, dim).
        """
        assert self.level_set is not None
        dim = points.shape[1]
        size = self.level_set.size
        normals = self.shape.project(points[nodes], faces)[1]
        projectors = np.zeros((len(cut), dim, dim))
        np.add.at(projectors, np.searchsorted(cut, nodes), normals[:, :, None] * normals[:, None])
        slopes = self.level_set.gradients(points[cut])
        onto_normals = projectors @ np.linalg.pinv(
            projectors, rtol=SETTINGS.tangent, hermitian=True
        )
        tangential = slopes - (onto_normals @ slopes[..., None])[..., 0]
        steepness = (
            np.sum(tangential**2 + SETTINGS.damping * (slopes - tangential) ** 2, axis=1)
            + (SETTINGS.least_slope / size) ** 2
        )
        steps = tangential * ((levels - self.level_set(points[cut])) / steepness)[:, None]
        return (
            unit(steps)
            * np.minimum(np.linalg.norm(steps, axis=1), SETTINGS.longest_move * size)[:, None]
        )

    def growth(self, mesh: Simplices) -> float:
        """The part's measure that is gained for each unit by which the level falls.

        It is ∫ dS / |∇φ| over the cut surface.
        """
        facets = mesh.facets[mesh.faces == 0]
        if self.level_set is None or not len(facets):
            return 0.0
        slopes = np.linalg.norm(self.level_set.gradients(mesh.points[facets].mean(axis=1)), axis=1)
        areas = np.linalg.norm(area_vectors(mesh.points, facets), axis=1)
        return float(
            np.sum(areas / np.maximum(slopes, SETTINGS.least_growth_slope / self.level_set.size))
        )


def qualities(points: Floats, cells: Indices) -> Floats:
    """Each cell's measure over that of a regular one with its mean square edge."""
    dim = points.shape[1]
    lengths = edge_lengths(points, cells[:, EDGES[cells.shape[1]]])
    regular = (0.433, 0.11785)[dim - 2] * np.mean(lengths**2, axis=1) ** (dim / 2)
    return measures(points, cells) / regular


def _making_way(mesh: Simplices, targets: Floats) -> Floats:
    """The targets of the surface's nodes, and for each inner node the move of those nearest."""
    inner = np.ones(len(mesh.points), bool)
    inner[mesh.facets] = False
    if inner.any():
        tree = spatial.KDTree(mesh.points[~inner])
        distances, near = tree.query(mesh.points[inner], mesh.dim + 1)
        targets[inner] += np.einsum(
            "pn,pnd->pd",
            distances**-2.0 / np.sum(distances**-2.0, axis=1, keepdims=True),
            (targets - mesh.points)[~inner][near],
        )
    return targets


def _facet_qualities(points: Floats, facets: Indices, normals: Floats) -> Floats:
    """`qualities` of triangles in space, whose areas count as seen along some unit normals."""
    squares = np.mean(edge_lengths(points, facets[:, EDGES[3]]) ** 2, axis=1)
    return np.sum(area_vectors(points, facets) * normals, axis=1) / (0.433 * squares)


def _as_far_as_safe(mesh: Simplices, targets: Floats) -> Floats:
    """The points, each moved as far towards its target as spoils no cell; without any, no facet."""
    displacements = targets - mesh.points
    shares = np.ones(len(targets))
    cells = mesh.cells if len(mesh.cells) else mesh.facets
    cells = cells[displacements.any(axis=1)[cells].any(axis=1)]
    normals = None if len(mesh.cells) else unit(area_vectors(mesh.points, cells))

    def quality(points: Floats, rows: Indices) -> Floats:
        if normals is None:
            return qualities(points, cells[rows])
        return _facet_qualities(points, cells[rows], normals[rows])

    suspects = np.arange(len(cells))
    poor = SETTINGS.poor_quality if normals is None else SETTINGS.poor_facet
    before = quality(mesh.points, suspects)
    least_quality = np.minimum(
        np.clip(SETTINGS.kept_quality * before, SETTINGS.flat_quality, poor), before
    )
    while True:
        points = mesh.points + shares[:, None] * displacements
        spoilt = np.unique(cells[suspects[quality(points, suspects) < least_quality[suspects]]])
        if not shares[spoilt].any():
            return points
        shares[spoilt] = np.where(
            shares[spoilt] > SETTINGS.retreat**SETTINGS.retreats,
            SETTINGS.retreat * shares[spoilt],
            0,
        )
        suspects = np.flatnonzero(np.isin(cells, spoilt).any(axis=1))
