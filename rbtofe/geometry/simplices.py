"""A whole mesh of triangles or tetrahedra, and how it is cut finer. Nothing here is collective."""

import itertools
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from scipy import sparse

from rbtofe.common.arrays import Floats, Indices, Mask, distinct

# By the count of corners: the edges, in the order of DOLFINx's quadratic elements.
EDGES = {
    2: np.array([[0, 1]]),
    3: np.array([[1, 2], [0, 2], [0, 1]]),
    4: np.array([[2, 3], [1, 3], [1, 2], [0, 3], [0, 2], [0, 1]]),
}
# The side opposite each corner, facing out of a cell of positive measure.
SIDES = {
    3: np.array([[1, 2], [2, 0], [0, 1]]),
    4: np.array([[1, 2, 3], [0, 3, 2], [0, 1, 3], [0, 2, 1]]),
}
# A gentler fold is faceting, as round a bore of ten facets. A chamfer's is sharper.
SMOOTH = np.radians(40)
_BRICK_FACES = np.array(
    [[0, 1, 3, 2], [4, 5, 7, 6], [0, 1, 5, 4], [2, 3, 7, 6], [0, 2, 6, 4], [1, 3, 7, 5]]
)


@dataclass(frozen=True)
class Simplices:
    """Cells and facets on one set of points, each with a label that its pieces inherit.

    Attributes:
        points: The coordinates, of shape (points, dim).
        cells: The corners of each cell, in the order that gives it a positive measure. A surface
            alone has none.
        bodies: Each cell's label.
        facets: Corners of triangles, or in 2D of edges. On a boundary they face outwards.
        faces: Each facet's label.
    """

    points: Floats
    cells: Indices
    bodies: Indices
    facets: Indices
    faces: Indices

    @classmethod
    def surface(cls, points: Floats, facets: Indices, faces: Indices) -> Self:
        """Facets without cells."""
        return cls(points, np.empty((0, points.shape[1] + 1), int), np.empty(0, int), facets, faces)

    @property
    def dim(self) -> int:
        """The dimension of the space, 2 or 3."""
        return self.points.shape[1]

    def bisected(self, edges: Indices, middles: Floats) -> Self:
        """The mesh with a new point on each of some distinct edges, cut in the order given.

        Every simplex takes its edges in that one order, so neighbours cut a common face alike.
        """
        count = len(self.points) + len(edges)
        keys = edge_keys(edges, count)
        order = np.argsort(keys)
        ascending = keys[order]
        is_end = np.zeros(count, bool)
        is_end[edges] = True

        def split(rows: Indices, labels: Indices) -> tuple[Indices, Indices]:
            done = [(rows[:0], labels[:0])]
            pairs = EDGES[rows.shape[1]]
            while len(rows):
                near = np.flatnonzero(is_end[rows].sum(axis=1) > 1)
                row_keys = edge_keys(rows[near][:, pairs], count)
                places = order[np.minimum(np.searchsorted(ascending, row_keys), len(keys) - 1)]
                priorities = np.full((len(rows), len(pairs)), len(keys))
                priorities[near] = np.where(keys[places] == row_keys, places, len(keys))
                uncut = priorities.min(axis=1) == len(keys)
                done.append((rows[uncut], labels[uncut]))
                priorities = priorities[~uncut]
                rows = rows[~uncut]
                labels = np.tile(labels[~uncut], 2)
                halves = np.stack([rows, rows])
                row_indices = np.arange(len(rows))
                for half, corner in zip(halves, pairs[priorities.argmin(axis=1)].T, strict=True):
                    half[row_indices, corner] = len(self.points) + priorities.min(axis=1)
                rows = halves.reshape(-1, rows.shape[1])
            rows, labels = map(np.concatenate, zip(*done, strict=True))
            return rows, labels

        if not len(edges):
            return self
        points = np.concatenate([self.points, middles])
        return type(self)(points, *split(self.cells, self.bodies), *split(self.facets, self.faces))

    def halved(self, edges: Indices) -> Self:
        """The mesh with the `closure` of some edges halved."""
        chosen = self.closure(edges)
        return self.bisected(chosen, self.points[chosen].mean(axis=1))

    def closure(self, edges: Indices) -> Indices:
        """Some edges to halve, and the longest one of every simplex that this touches.

        Longest edges go first (Rivara 1984), which keeps the angles from closing.
        """
        count = len(self.points)
        layers = [rows[:, EDGES[rows.shape[1]]] for rows in (self.cells, self.facets)]
        listed = [edge_keys(layer_edges, count) for layer_edges in layers]
        keys, places = np.unique(np.concatenate(listed, axis=None), return_inverse=True)
        pairs = np.column_stack(np.divmod(keys, count))
        lengths = edge_lengths(self.points, pairs)
        marked = np.isin(keys, edge_keys(edges, count))
        numbers = [
            part.reshape(layer.shape)
            for part, layer in zip(np.split(places, [listed[0].size]), listed, strict=True)
        ]
        longest = [
            layer_numbers[np.arange(len(layer_numbers)), lengths[layer_numbers].argmax(axis=1)]
            for layer_numbers in numbers
        ]
        before = 0
        while (marked_count := int(marked.sum())) > before:
            before = marked_count
            for layer, first in zip(numbers, longest, strict=True):
                marked[first[marked[layer].any(axis=1)]] = True
        return pairs[marked][np.argsort(-lengths[marked], kind="stable")]

    def no_longer_than(self, length: float) -> Self:
        """The mesh with the facets' edges halved until none exceeds a length."""
        mesh = self
        while (long := edge_lengths(mesh.points, edges := edges_of(mesh.facets)) > length).any():
            mesh = mesh.halved(edges[long])
        return mesh

    def keeping(self, cells: Mask) -> Self:
        """The submesh of some cells, with its boundary. Its new facets have the label 0."""
        rows = self.cells[cells]
        sides = rows[:, SIDES[rows.shape[1]]].reshape(-1, self.dim)
        numbers = row_numbers(np.concatenate([sides, self.facets]))
        side_numbers = numbers[: len(sides)]
        labels = np.zeros(numbers.max(initial=0) + 1, int)
        labels[numbers[len(sides) :]] = self.faces
        outer = np.bincount(side_numbers)[side_numbers] == 1
        used, renumbered = np.unique(rows, return_inverse=True)
        facets = np.searchsorted(used, sides[outer])
        kept = (
            renumbered.reshape(rows.shape),
            self.bodies[cells],
            facets,
            labels[side_numbers[outer]],
        )
        return type(self)(self.points[used], *kept)

    def upright(self) -> Self:
        """The mesh with every cell's corners in the order that gives it a positive measure."""
        cells = self.cells.copy()
        wrong = measures(self.points, self.cells) < 0
        cells[wrong, :2] = cells[wrong, 1::-1]
        return replace(self, cells=cells)


def edge_keys(edges: Indices, count: int) -> Indices:
    """A number for each pair on the last axis, whichever way it runs, among `count` points."""
    first, second = edges[..., 0].astype(np.int64), edges[..., 1].astype(np.int64)
    return np.minimum(first, second) * count + np.maximum(first, second)


def edges_of(rows: Indices) -> Indices:
    """The distinct edges of some simplices."""
    count = int(rows.max(initial=0)) + 1
    keys = distinct(edge_keys(rows[:, EDGES[rows.shape[1]]], count))
    return np.column_stack(np.divmod(keys, count))


def edge_lengths(points: Floats, edges: Indices) -> Floats:
    """The length of each edge, whose two points are on the last axis of `edges`."""
    spans = points.take(edges[..., 1], axis=0) - points.take(edges[..., 0], axis=0)
    return np.sqrt(np.einsum("...d,...d", spans, spans))


def row_numbers(rows: Indices) -> Indices:
    """Numbers from 0, which are equal where rows hold the same entries in any order."""
    ordered = np.sort(rows, axis=1).astype(np.int64)
    count = int(rows.max(initial=0)) + 1
    numbers = np.zeros(len(rows), np.int64)
    for column in ordered.T:
        if (int(numbers.max(initial=0)) + 1) * count >= 2**63:
            numbers = np.unique(numbers, return_inverse=True)[1]
        numbers = numbers * count + column
    return np.unique(numbers, return_inverse=True)[1]


def measures(points: Floats, cells: Indices) -> Floats:
    """The signed area or volume of each cell."""
    heights = points[cells[:, 1]] - points[cells[:, 0]]
    return np.einsum("cd,cd->c", heights, area_vectors(points, cells[:, 1:])) / points.shape[1]


def area_vectors(points: Floats, facets: Indices) -> Floats:
    """Each facet's normal times its area, or in 2D its length."""
    spans = points[facets[:, 1:]] - points[facets[:, :1]]
    if points.shape[1] == 2:
        return spans[:, 0, ::-1] * [1, -1]
    return np.cross(spans[:, 0], spans[:, 1]) / 2


def unit(vectors: Floats) -> Floats:
    """The vectors on the last axis, scaled to length 1. Zero stays zero."""
    return vectors / np.maximum(np.linalg.norm(vectors, axis=-1, keepdims=True), 1e-300)


def neighbours(rows: Indices) -> tuple[Indices, Indices, Indices]:
    """Pairs of simplices that share a side, and the corners of that side."""
    corners = rows.shape[1]
    pattern = list(itertools.combinations(range(corners), corners - 1))
    sides = rows[:, pattern].reshape(-1, corners - 1)
    numbers = row_numbers(sides)
    order = np.argsort(numbers, kind="stable")
    shared = np.flatnonzero(np.diff(numbers[order]) == 0)
    return order[shared] // corners, order[shared + 1] // corners, sides[order[shared]]


def components(count: int, first: Indices, second: Indices) -> Indices:
    """The connected component of each of `count` items, where `first[i]` links to `second[i]`."""
    links = sparse.coo_array((np.ones(len(first), bool), (first, second)), shape=(count, count))
    return sparse.csgraph.connected_components(links, directed=False)[1]


def pieces(rows: Indices) -> Indices:
    """The connected component of each simplex, where those that share a side are linked."""
    return components(len(rows), *neighbours(rows)[:2])


def triangulate(loops: Indices) -> Indices:
    """Two triangles for each loop of four corners, which meet at its lowest-numbered one."""
    turned = np.take_along_axis(loops, (loops.argmin(axis=1)[:, None] + np.arange(4)) % 4, axis=1)
    return turned[:, [[0, 1, 2], [0, 2, 3]]]


def as_simplices(dim: int, rows: Indices) -> Indices:
    """Entities of a dimension in DOLFINx's order, as (entities, simplices of each, corners).

    Cutting from the lowest-numbered corner makes neighbours agree on the face that they share.
    """
    if rows.shape[1] == dim + 1:
        return rows[:, None]
    if dim == 2:
        return triangulate(rows[:, [0, 1, 3, 2]])
    loops = rows[:, _BRICK_FACES]
    apex = rows.min(axis=1)
    bases = triangulate(loops[(loops != apex[:, None, None]).all(axis=2)]).reshape(len(rows), 6, 3)
    return np.concatenate([bases, np.broadcast_to(apex[:, None, None], (len(rows), 6, 1))], axis=2)
