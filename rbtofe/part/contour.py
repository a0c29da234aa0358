"""The true surface of a part, which its mesh's nodes are kept on. Nothing here is collective."""

from dataclasses import dataclass, replace

import numpy as np
from scipy import spatial

from rbtofe.common.arrays import Floats, Indices
from rbtofe.geometry.shape import Shape
from rbtofe.geometry.simplices import EDGES, Simplices, area_vectors, edge_lengths, measures, unit
from rbtofe.part.level_set import LevelSet

_PASSES, _NEWTON_STEPS = 2, 3
_DAMPING = 0.03  # of a node that runs along a face to meet a contour which grazes it
_LONGEST_MOVE = 0.4  # in cells, for one step
_POOR = 0.15  # a cell's quality, which a move may lower only by a little once it is under this
_RETREATS = 6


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
        """With its surface's nodes on the true surface, as far as the cells allow."""
        levels, inner = np.full(len(mesh.points), self.level), np.ones(len(mesh.points), bool)
        inner[mesh.facets] = False
        for _ in range(_PASSES):
            goals = self._goals(mesh, levels, 0)
            if inner.any():  # the inner nodes make way
                tree = spatial.KDTree(mesh.points[~inner])
                distances, near = tree.query(mesh.points[inner], mesh.dim + 1)
                goals[inner] += np.einsum(
                    "pn,pnd->pd",
                    distances**-2.0 / np.sum(distances**-2.0, axis=1, keepdims=True),
                    (goals - mesh.points)[~inner][near],
                )
            mesh = replace(mesh, points=_as_far_as_safe(mesh, goals))
            if np.array_equal(mesh.points, goals):
                break
        return mesh

    def refined(self, mesh: Simplices, edges: Indices) -> Simplices:
        """With some edges halved on the true surface.

        A new node takes the level of its edge's ends, so one that fell short never becomes a spike.
        """
        edges, level_set = mesh.closure(edges), self.level_set
        levels = np.zeros(len(mesh.points)) if level_set is None else level_set(mesh.points)
        finer = mesh.bisected(edges, mesh.points[edges].mean(axis=1))
        goals = self._goals(finer, np.append(levels, levels[edges].mean(axis=1)), len(levels))
        return replace(finer, points=_as_far_as_safe(finer, goals))

    def _goals(self, mesh: Simplices, levels: Floats, first: int) -> Floats:
        """The points, with the surface's from number `first` on their faces and at their levels."""
        count = mesh.faces.max() + 1
        keys = np.unique(mesh.facets * count + mesh.faces[:, None])
        nodes, faces = np.divmod(keys[keys >= first * count], count)
        cut, nodes, faces = nodes[faces == 0], nodes[faces > 0], faces[faces > 0]
        points = self.shape.settled(mesh.points, nodes, faces)
        if self.level_set is not None and len(cut):
            nodes, faces = nodes[np.isin(nodes, cut)], faces[np.isin(nodes, cut)]
            for _ in range(_NEWTON_STEPS):
                points[cut] += self._step(points, cut, levels[cut], nodes, faces)
                points = self.shape.settled(points, nodes, faces)
        return points

    def _step(
        self, points: Floats, cut: Indices, levels: Floats, nodes: Indices, faces: Indices
    ) -> Floats:
        """Newton's step of the `cut` nodes to their levels, along any `faces` that they lie on."""
        assert self.level_set is not None
        dim, size = points.shape[1], self.level_set.size
        normals, frames = (
            self.shape.project(points[nodes], faces)[1],
            np.zeros((len(cut), dim, dim)),
        )
        np.add.at(frames, np.searchsorted(cut, nodes), normals[:, :, None] * normals[:, None])
        slopes = self.level_set.gradients(points[cut])
        held = frames @ np.linalg.pinv(frames, rtol=1e-3, hermitian=True)
        ways = slopes - (held @ slopes[..., None])[..., 0]
        steepness = np.sum(ways**2 + _DAMPING * (slopes - ways) ** 2, axis=1) + (0.01 / size) ** 2
        steps = ways * ((levels - self.level_set(points[cut])) / steepness)[:, None]
        return (
            unit(steps) * np.minimum(np.linalg.norm(steps, axis=1), _LONGEST_MOVE * size)[:, None]
        )

    def growth(self, mesh: Simplices) -> float:
        """The part's measure that is gained for each unit by which the level falls."""
        facets = mesh.facets[mesh.faces == 0]
        if self.level_set is None or not len(facets):
            return 0.0
        slopes = np.linalg.norm(self.level_set.gradients(mesh.points[facets].mean(axis=1)), axis=1)
        areas = np.linalg.norm(area_vectors(mesh.points, facets), axis=1)
        return float(np.sum(areas / np.maximum(slopes, 0.02 / self.level_set.size)))


def qualities(points: Floats, cells: Indices) -> Floats:
    """Each cell's measure over that of a regular one with its mean square edge."""
    dim, lengths = points.shape[1], edge_lengths(points, cells[:, EDGES[cells.shape[1]]])
    regular = (0.433, 0.11785)[dim - 2] * np.mean(lengths**2, axis=1) ** (dim / 2)
    return measures(points, cells) / regular


def _as_far_as_safe(mesh: Simplices, goals: Floats) -> Floats:
    """The points, each as far towards its goal as spoils no cell."""
    moves, shares = goals - mesh.points, np.ones(len(goals))
    cells = mesh.cells[moves.any(axis=1)[mesh.cells].any(axis=1)]
    least, suspects = np.minimum(0.7 * qualities(mesh.points, cells), _POOR), np.arange(len(cells))
    while True:
        points = mesh.points + shares[:, None] * moves
        spoilt = np.unique(cells[suspects[qualities(points, cells[suspects]) < least[suspects]]])
        if not shares[spoilt].any():
            return points
        shares[spoilt] = np.where(shares[spoilt] > 0.6**_RETREATS, 0.6 * shares[spoilt], 0)
        suspects = np.flatnonzero(np.isin(cells, spoilt).any(axis=1))
