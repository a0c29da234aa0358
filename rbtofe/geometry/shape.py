"""A domain's true shape, as a surface of quadratic facets. Nothing here is collective."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import spatial

from rbtofe.common.arrays import Floats, Indices, Mask
from rbtofe.geometry.mesh_data import Group
from rbtofe.geometry.rays import encloses
from rbtofe.geometry.simplices import EDGES, Simplices, area_vectors, edge_keys, unit

_TANGENT = 2e-3  # faces that meet within 5° count as one plane
_CANDIDATES = 12  # of the facets whose centres are nearest to a point


@dataclass(frozen=True)
class Shape:
    """Faces between numbered bodies, where body 0 is the outside.

    Attributes:
        skin: The facets, labelled by face from 1. Each faces away from the body behind it.
        middles: The true middle of each facet's edges, of shape (facets, edges, dim).
        sides: By face number, the body behind it and the one in front.
        lines: In 3D the geometry's own edges, as segments labelled by curve.
        groups: The user's names. The members of one are numbers of entities, or points.
        stated_volume: The geometry's own volume, or in 2D area, if its CAD kernel gives one.
    """

    skin: Simplices
    middles: Floats
    sides: Indices
    lines: Simplices
    groups: tuple[Group, ...]
    stated_volume: float | None = None

    @property
    def dim(self) -> int:
        """2 or 3."""
        return self.skin.dim

    @property
    def outer(self) -> Mask:
        """By face number, whether it lies on the boundary."""
        return (self.sides[:, 0] > 0) & (self.sides[:, 1] == 0)

    @cached_property
    def fine(self) -> Simplices:
        """The skin with every edge halved on the true surface."""
        edges = self.skin.facets[:, EDGES[self.dim]].reshape(-1, 2)
        first = np.unique(edge_keys(edges, len(self.skin.points)), return_index=True)[1]
        return self.skin.bisected(edges[first], self.middles.reshape(-1, self.dim)[first])

    @cached_property
    def boundary(self) -> Indices:
        """The outer facets of `fine`."""
        return self.fine.facets[self.outer[self.fine.faces]]

    def measure(self, bodies: Indices | None = None) -> float:
        """The volume, or in 2D the area, of some bodies or of all."""
        fine, (behind, ahead) = self.fine, self._among(bodies)
        arms = fine.points[fine.facets[:, 0]] - fine.points[0]
        cones = np.sum(arms * area_vectors(fine.points, fine.facets), axis=1) / self.dim
        return float(cones @ (1.0 * behind - ahead))

    def hull(self, bodies: Indices | None = None) -> Floats:
        """The corners of the facets round some bodies, or round all."""
        behind, ahead = self._among(bodies)
        return self.fine.points[self.fine.facets[behind != ahead]]

    def contains(self, points: Floats, bodies: Indices | None = None) -> Mask:
        """Which points lie in some bodies, or in any."""
        return encloses(self.hull(bodies), points)

    def _among(self, bodies: Indices | None) -> Mask:
        sides = self.sides[self.fine.faces].T
        return sides > 0 if bodies is None else np.isin(sides, bodies)

    @cached_property
    def bends(self) -> Floats:
        """Each facet's greater principal curvature; negative where the body is hollow."""
        ends = self.skin.points[self.skin.facets[:, EDGES[self.dim]]]
        normals = unit(area_vectors(self.skin.points, self.skin.facets))
        rises = np.einsum("fed,fd->fe", self.middles - ends.mean(axis=2), normals)
        bends = 8 * rises / np.maximum(np.sum(np.diff(ends, axis=2) ** 2, axis=(2, 3)), 1e-300)
        if self.dim == 3:  # Euler's formula along the three edges gives the curvature tensor
            ways = unit(np.diff(ends, axis=2)[:, :, 0])
            along, across = (
                np.sum(ways * each[:, None], axis=2)
                for each in (ways[:, 0], np.cross(normals, ways[:, 0]))
            )
            terms = np.stack([along**2, 2 * along * across, across**2], axis=2)
            tensors = (np.linalg.pinv(terms, rtol=0.02) @ bends[..., None])[:, [[0, 1], [1, 2]], 0]
            bends = np.linalg.eigvalsh(tensors)
        return bends[np.arange(len(bends)), np.abs(bends).argmax(axis=1)]

    @cached_property
    def _index(self) -> tuple[spatial.KDTree, float]:
        """The facets' centres, with the faces set far apart along one more axis."""
        skin, apart = self.skin, 10 * float(np.ptp(self.skin.points, axis=0).max())
        centres = skin.points[skin.facets].mean(axis=1)
        return spatial.KDTree(np.column_stack([centres, apart * skin.faces])), apart

    def project(self, points: Floats, faces: Indices) -> tuple[Floats, Floats, Indices]:
        """For points near the given faces: their height over them, the normal, and the facet."""
        facets, weights, _ = self._nearest(points, faces)
        places, normals = self._patch(facets, np.clip(weights, -1, 2))
        return np.sum((points - places) * normals, axis=1), normals, facets

    def distances(self, points: Floats, faces: Indices) -> Floats:
        """About how far points are from the given faces."""
        facets, weights, _ = self._nearest(points, faces)
        inside = np.maximum(weights, 0) / np.maximum(weights, 0).sum(axis=1, keepdims=True)
        aside = np.einsum(
            "pn,pnd->pd", weights - inside, self.skin.points[self.skin.facets[facets]]
        )
        return np.hypot(self.project(points, faces)[0], np.linalg.norm(aside, axis=1))

    def settled(self, points: Floats, nodes: Indices, faces: Indices) -> Floats:
        """The points with some `nodes` moved the least way onto all their `faces`."""
        moved, rows = np.unique(nodes, return_inverse=True)
        heights, normals, _ = self.project(points[nodes], faces)
        frames, pulls = np.zeros((len(moved), self.dim, self.dim)), np.zeros((len(moved), self.dim))
        np.add.at(frames, rows, normals[:, :, None] * normals[:, None])
        np.add.at(pulls, rows, heights[:, None] * normals)
        result, inverses = points.copy(), np.linalg.pinv(frames, rtol=_TANGENT, hermitian=True)
        result[moved] -= (inverses @ pulls[..., None])[..., 0]
        return result

    def _nearest(self, points: Floats, faces: Indices) -> tuple[Indices, Floats, Floats]:
        """The nearest flat facet, the barycentric coordinates in its plane, and its distance."""
        (tree, apart), skin = self._index, self.skin
        count = min(_CANDIDATES, len(skin.facets))
        near = tree.query(np.column_stack([points, apart * faces]), [*range(1, count + 1)])[1]
        corners = skin.points[skin.facets[near]]
        spans = corners[:, :, 1:] - corners[:, :, :1]
        gram = spans @ spans.mT
        gram += 1e-12 * np.einsum("pcii->pc", gram)[..., None, None] * np.eye(self.dim - 1)
        along = np.linalg.solve(gram, spans @ (points[:, None] - corners[:, :, 0])[..., None])
        weights = np.concatenate([1 - along.sum(axis=2), along[..., 0]], axis=2)
        inside = np.maximum(weights, 0) / np.maximum(weights, 0).sum(axis=2, keepdims=True)
        gaps = np.linalg.norm(np.einsum("pcn,pcnd->pcd", inside, corners) - points[:, None], axis=2)
        gaps[skin.faces[near] != faces[:, None]] = np.inf
        best = np.arange(len(points)), gaps.argmin(axis=1)
        return near[best], weights[best], gaps[best]

    def _patch(self, facets: Indices, weights: Floats) -> tuple[Floats, Floats]:
        """Points and unit normals of the quadratic facets, at barycentric coordinates."""
        pairs, corners = EDGES[self.dim], self.skin.points[self.skin.facets[facets]]
        bulges = 4 * (self.middles[facets] - corners[:, pairs].mean(axis=2))
        places = np.einsum("pn,pnd->pd", weights, corners)
        places += np.einsum("pe,ped->pd", weights[:, pairs].prod(axis=2), bulges)
        slopes = corners.copy()
        for bulge, (first, second) in zip(bulges.transpose(1, 0, 2), pairs, strict=True):
            slopes[:, first] += weights[:, second, None] * bulge
            slopes[:, second] += weights[:, first, None] * bulge
        rows = np.arange(slopes.size // self.dim).reshape(-1, self.dim)
        return places, unit(area_vectors(slopes.reshape(-1, self.dim), rows))


def facing_out(shape: Shape) -> Shape:
    """With each face turned to face away from the body behind it, which rays decide."""
    skin, wrong = shape.skin, np.zeros(len(shape.sides), bool)
    areas = area_vectors(skin.points, skin.facets)
    sizes = np.linalg.norm(areas, axis=1)
    order = np.lexsort((sizes, skin.faces))
    largest = order[np.append(np.diff(skin.faces[order]) > 0, True)]
    steps = 1e-4 * unit(areas[largest]) * sizes[largest, None] ** (1 / (shape.dim - 1))
    probes, faces = skin.points[skin.facets[largest]].mean(axis=1) + steps, skin.faces[largest]
    for body in np.unique(shape.sides[faces, 0]):
        own, round_it = shape.sides[faces, 0] == body, (shape.sides == body).any(axis=1)
        wrong[faces[own]] = encloses(skin.points[skin.facets[round_it[skin.faces]]], probes[own])
    facets, middles, turned = skin.facets.copy(), shape.middles.copy(), wrong[skin.faces]
    facets[turned, :2] = facets[turned, 1::-1]
    if shape.dim == 3:
        middles[turned, :2] = middles[turned, 1::-1]
    return replace(shape, skin=replace(skin, facets=facets), middles=middles)
