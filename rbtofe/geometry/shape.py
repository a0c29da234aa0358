"""A domain's true shape, as a surface of quadratic facets. Nothing here is collective."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from rbtofe.common.arrays import Floats, Indices, Mask
from rbtofe.geometry.closest import FacetTree
from rbtofe.geometry.mesh_data import Group
from rbtofe.geometry.patches import ROUGH, TrueFaces, fold_curvatures, smooth_patches
from rbtofe.geometry.rays import encloses
from rbtofe.geometry.simplices import (
    EDGES,
    Simplices,
    area_vectors,
    edge_keys,
    neighbours,
    row_numbers,
    unit,
)

_TANGENT = 2e-3  # faces that meet within 5° count as one plane
_LONGEST = 0.1  # of the extent, for an edge of `fine`: a small region could hide in a longer one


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
        faceted: Whether its facets are flat, so that their corners alone lie on the faces meant.
        unrefined: If the facets were cut from larger ones, those.
    """

    skin: Simplices
    middles: Floats
    sides: Indices
    lines: Simplices
    groups: tuple[Group, ...]
    stated_volume: float | None = None
    faceted: bool = False
    unrefined: Simplices | None = None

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
        """The skin with every edge halved on the true surface; if it is flat, the long ones."""
        if self.faceted:
            return self.skin.no_longer_than(
                _LONGEST * float(np.ptp(self.skin.points, axis=0).max())
            )
        edges = self.skin.facets[:, EDGES[self.dim]].reshape(-1, 2)
        first = np.unique(edge_keys(edges, len(self.skin.points)), return_index=True)[1]
        return self.skin.bisected(edges[first], self.middles.reshape(-1, self.dim)[first])

    @cached_property
    def boundary(self) -> Indices:
        """The outer facets of `fine`."""
        return self.fine.facets[self.outer[self.fine.faces]]

    @cached_property
    def outside(self) -> Simplices:
        """The outer facets of `skin`."""
        skin, outer = self.skin, self.outer[self.skin.faces]
        return Simplices.surface(skin.points, skin.facets[outer], skin.faces[outer])

    @cached_property
    def true_surface(self) -> Simplices:
        """The finest outer facets whose corners all lie on the faces."""
        if self.faceted:
            return self.outside
        faces = self.fine.faces[self.outer[self.fine.faces]]
        return Simplices.surface(self.fine.points, self.boundary, faces)

    @cached_property
    def true_faces(self) -> TrueFaces:
        """Its outer faces, for their normals."""
        if self.faceted:  # its labels may cut one bore into many faces
            flat = self.unrefined or self.outside
            flat = replace(flat, faces=np.zeros_like(flat.faces))
            return TrueFaces(replace(flat, faces=smooth_patches(flat, ROUGH)))
        return TrueFaces(self.true_surface)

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
        if self.faceted:
            return fold_curvatures(self.skin)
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
    def _tree(self) -> FacetTree:
        return FacetTree(self.skin.points[self.skin.facets], self.skin.faces)

    def project(self, points: Floats, faces: Indices) -> tuple[Floats, Floats, Indices]:
        """For points near the given faces: their height over them, the normal, and the facet."""
        facets, weights, _ = self._nearest(points, faces)
        places, normals = self._patch(facets, np.clip(weights, -1, 2))
        return np.sum((points - places) * normals, axis=1), normals, facets

    def faces_at(self, points: Floats) -> Indices:
        """The outer faces that are nearest to some points."""
        return self.true_surface.faces[self._outer_tree.query(points)[0]]

    @cached_property
    def _outer_tree(self) -> FacetTree:
        return FacetTree(self.true_surface.points[self.true_surface.facets])

    def normals_at(self, facets: Indices, sides: Indices) -> Floats:
        """The normals of some facets at the middle of a side of each, given by its nodes."""
        weights = (self.skin.facets[facets, :, None] == sides[:, None]).mean(axis=2)
        return self._patch(facets, weights)[1]

    def distances(self, points: Floats, faces: Indices) -> Floats:
        """About how far points are from the given faces."""
        facets, weights, distances = self._nearest(points, faces)
        flat = np.einsum("pn,pnd->pd", weights, self.skin.points[self.skin.facets[facets]])
        aside = np.maximum(distances**2 - np.sum((points - flat) ** 2, axis=1), 0)
        return np.sqrt(self.project(points, faces)[0] ** 2 + aside)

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
        facets, distances = self._tree.query(points, faces)
        corners = self.skin.points[self.skin.facets[facets]]
        spans = corners[:, 1:] - corners[:, :1]
        gram = spans @ spans.mT
        gram += 1e-14 * np.einsum("pii->p", gram)[:, None, None] * np.eye(self.dim - 1)
        along = np.linalg.solve(gram, spans @ (points - corners[:, 0])[..., None])[..., 0]
        return facets, np.column_stack([1 - along.sum(axis=1), along]), distances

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


def faceted_shape(skin: Simplices, groups: tuple[Group, ...] = ()) -> Shape:
    """The one body within flat facets that face outwards."""
    sides = np.zeros((skin.faces.max() + 1, 2), int)
    sides[skin.faces, 0] = 1
    first, second, shared = neighbours(skin.facets)
    pairs = np.column_stack([skin.faces[first], skin.faces[second]])
    edges = (pairs[:, 0] != pairs[:, 1]) & (skin.dim == 3)
    ends = skin.points[shared[edges]].reshape(-1, skin.dim)
    lines = Simplices.surface(
        ends, np.arange(len(ends)).reshape(-1, 2), 1 + row_numbers(pairs[edges])
    )
    middles = skin.points[skin.facets[:, EDGES[skin.dim]]].mean(axis=2)
    return Shape(skin, middles, sides, lines, groups, faceted=True)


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
