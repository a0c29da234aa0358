"""Quadratic elements on a mesh that follows the part. All of it is collective."""

from functools import cache

from mpi4py import MPI

import basix.ufl
import dolfinx
import numpy as np
import ufl
from scipy import spatial

from rbtofe.common.arrays import Floats, Indices, Mask
from rbtofe.common.errors import InputError, describe_point
from rbtofe.common.parallel import Comm, share, total
from rbtofe.geometry.nodes import Cells
from rbtofe.geometry.selection import Selection
from rbtofe.geometry.shape import Shape
from rbtofe.geometry.simplices import (
    EDGES,
    SIDES,
    Simplices,
    edge_keys,
    edge_lengths,
    edges_of,
    measures,
    row_numbers,
)
from rbtofe.structures.quadrature import Quadrature, scattered

_SHAPES = {1: basix.CellType.interval, 2: basix.CellType.triangle, 3: basix.CellType.tetrahedron}
_NEAREST = 40  # the cells that are tried for a point
_OUTSIDE = 0.25  # the most that a point may lie beyond a cell, in its own coordinates


@cache
def _element(dim: int) -> basix.finite_element.FiniteElement:
    return basix.create_element(
        basix.ElementFamily.P, _SHAPES[dim], 2, basix.LagrangeVariant.equispaced
    )


def quadratic_functions(dim: int, points: Floats | None = None) -> tuple[Floats, Floats]:
    """Values (points, nodes) and gradients (points, dim, nodes), by default at the nodes."""
    places = _element(dim).points if points is None else np.ascontiguousarray(points)
    table = np.asarray(_element(dim).tabulate(1, places))[..., 0]
    return table[0], table[1:].transpose(1, 0, 2)


def gauss_rule(dim: int, degree: int) -> tuple[Floats, Floats, Floats]:
    """Weights that sum to 1 on a simplex, and the quadratic functions and their gradients there."""
    points, weights = basix.make_quadrature(_SHAPES[dim], degree)
    return np.asarray(weights) / np.sum(weights), *quadratic_functions(dim, np.asarray(points))


def with_middles(mesh: Simplices) -> tuple[Floats, Indices, Indices]:
    """The points, then one halfway along each edge; and the cells and facets on them all.

    Not collective.
    """
    count, edges = len(mesh.points), edges_of(mesh.cells)
    keys = edge_keys(edges, count)
    cells, facets = (
        np.hstack(
            [rows, count + np.searchsorted(keys, edge_keys(rows[:, EDGES[rows.shape[1]]], count))]
        )
        for rows in (mesh.cells, mesh.facets)
    )
    return np.vstack([mesh.points, mesh.points[edges].mean(axis=1)]), cells, facets


def jacobians(corners: Floats, gradients: Floats) -> Floats:
    """∂x/∂ξ of shape (cells, points, reference axes, dim). Not collective."""
    return gradients[None] @ (corners - corners[:, :1])[:, None]


class Fitted(Cells):
    """The `Discretization` of a part's mesh, with nodes at corners and halfway along edges.

    Args:
        comm: The ranks that share its cells.
        shape: The domain that it was cut from.
        size: See `Discretization`.
        whole: The mesh, replicated; its facets have the shape's faces, or 0 where it was cut.
        points: All nodes, if some edges are curved.

    Attributes:
        all_cells: The nodes of every cell, among `points`; replicated.
        all_facets: Likewise.
        curved: Whether any edge is.
        numbers: The place of each local node among `points`.
        local: The local node of each of `points`, or −1.
    """

    def __init__(
        self, comm: Comm, shape: Shape, size: float, whole: Simplices, points: Floats | None = None
    ) -> None:
        self.shape, self.size, self.whole, dim = shape, size, whole, whole.dim
        straight, self.all_cells, self.all_facets = with_middles(whole)
        self.points = straight if points is None else points
        self.curved = bool(np.abs(self.points - straight).max() > 1e-6 * size)
        element = basix.ufl.element("Lagrange", _SHAPES[dim].name, 2, shape=(dim,))
        cells, nodes = (each[share(comm, len(each))] for each in (self.all_cells, self.points))
        self.mesh = mesh = dolfinx.mesh.create_mesh(comm, cells, ufl.Mesh(element), nodes)
        geometry, owned = mesh.geometry, slice(mesh.topology.index_map(dim).size_local)
        super().__init__(
            comm, geometry.index_map(), geometry.x[:, :dim], geometry.dofmaps[0][owned]
        )
        self.numbers = np.array(geometry.input_global_indices)
        self.cell_numbers = np.array(mesh.topology.original_cell_index[owned])
        self.cell_count, corners = len(whole.cells), self.coordinates[self.cell_nodes]
        weights, _, gradients = gauss_rule(dim, 2)
        reference = 1 / (2 if dim == 2 else 6)
        self.volumes = reference * np.abs(np.linalg.det(jacobians(corners, gradients))) @ weights
        self.midpoints = corners[:, : dim + 1].mean(axis=1)
        self.lower, self.upper = self.points.min(axis=0), self.points.max(axis=0)
        self.cell_size = float(np.median(edge_lengths(whole.points, whole.cells[:, :2])))
        self.local = np.full(len(self.points), -1)
        self.local[self.numbers] = np.arange(len(self.numbers))
        sides = whole.cells[self.cell_numbers][:, SIDES[dim + 1]].reshape(-1, dim)
        both = row_numbers(np.concatenate([whole.facets, sides]))
        self._own_facets = np.isin(both[: len(whole.facets)], both[len(whole.facets) :])

    @property
    def nodes(self) -> Cells:
        """See `Discretization`."""
        return self

    def gather(self, values: Floats) -> Floats | None:
        """An array on all nodes for rank 0, from one on the local nodes."""
        owned = self.node_map.size_local
        parts = self.comm.gather((self.numbers[:owned], values[:owned]))
        if parts is None:
            return None
        numbers, rows = map(np.concatenate, zip(*parts, strict=True))
        return rows[np.argsort(numbers)]

    def members(self, region: Selection) -> Indices:
        """The nodes of a region's outer facets or its cells. Not collective."""
        whole = self.whole
        if region.dim < self.dim:
            return self.all_facets[region.facets(whole)]
        chosen = region.shares(whole.points[whole.cells].mean(axis=1), 1e-9 * self.size) > 0.5
        return self.all_cells[chosen]

    def nodes_in(self, region: Selection) -> Mask:
        """The local nodes of a region, however the cells lie."""
        if region.dim < self.dim:
            return np.isin(self.numbers, self.members(region))
        inside = region.beyond(self.coordinates) <= self.tolerance
        if region.numbers is not None:
            inside &= self.mark(self.cell_nodes[region.shares(self.midpoints, 1.0) > 0].ravel())
        return inside

    def quadrature(self, region: Selection) -> Quadrature:
        """See `Discretization`."""
        if region.dim == self.dim:
            return self._in_volume(region)
        if not region.on_boundary:
            return self._at_points(*scattered(region))
        rows = self.all_facets[region.facets(self.whole) & self._own_facets]
        weights, values, gradients = gauss_rule(self.dim - 1, 4)
        tangents = jacobians(self.points[rows], gradients)
        if self.dim == 2:
            areas = tangents[:, :, 0, ::-1] * [1, -1] * weights[:, None]
        else:
            areas = np.cross(tangents[:, :, 0], tangents[:, :, 1]) * weights[:, None] / 2
        return self._rule(self.local[rows], values, np.linalg.norm(areas, axis=2), areas)

    def _in_volume(self, region: Selection) -> Quadrature:
        """Exact if the cells follow the region, as they do for loads and supports."""
        weights, values, _ = gauss_rule(self.dim, 2)
        points = (values @ self.coordinates[self.cell_nodes]).reshape(-1, self.dim)
        shares = region.shares(points, 1e-9 * self.size).reshape(-1, len(weights))
        some = shares.any(axis=1)
        amounts = (self.volumes[:, None] * weights * shares)[some]
        return self._rule(self.cell_nodes[some], values, amounts)

    def _rule(
        self, nodes: Indices, values: Floats, weights: Floats, areas: Floats | None = None
    ) -> Quadrature:
        corners = self.coordinates[nodes]
        return Quadrature(
            (values @ corners).reshape(-1, self.dim),
            weights.ravel(),
            np.repeat(nodes, len(values), axis=0),
            np.tile(values, (len(nodes), 1)),
            corners.reshape(-1, self.dim),
            None if areas is None else areas.reshape(-1, self.dim),
        )

    def _at_points(self, points: Floats, weights: Floats, span: Floats) -> Quadrature:
        count, each = min(_NEAREST, len(self.midpoints)), np.arange(len(points))
        near = spatial.KDTree(self.midpoints).query(points, [*range(1, count + 1)])[1]
        corners = self.coordinates[self.cell_nodes[near, : self.dim + 1]]
        spans, offsets = corners[:, :, 1:] - corners[:, :, :1], points[:, None] - corners[:, :, 0]
        places = np.linalg.solve(spans.mT, offsets[..., None])[..., 0]
        outside = np.maximum(np.maximum(-places.min(axis=2), places.sum(axis=2) - 1), 0)
        best = outside.argmin(axis=1)
        offers = np.round(1e6 * outside[each, best]) * self.comm.size + self.comm.rank
        winners = total(self.comm, offers, MPI.MIN)
        if len(lost := points[winners > 1e6 * _OUTSIDE * self.comm.size]):
            raise InputError(f"the part does not reach {describe_point(lost[0])}.")
        own = winners == offers
        values = quadratic_functions(self.dim, places[each, best][own])[0]
        return Quadrature(
            points[own], weights[own], self.cell_nodes[near[each, best][own]], values, span
        )


def curved_points(shape: Shape, mesh: Simplices) -> Floats:
    """All nodes, with those on the shape's faces moved onto them where no cell folds for it.

    Not collective.
    """
    straight, cells, facets = with_middles(mesh)
    dim, points = mesh.dim, straight.copy()
    pairs = np.unique(
        np.column_stack([facets[:, dim:].ravel(), np.repeat(mesh.faces, facets.shape[1] - dim)]),
        axis=0,
    )
    points = shape.settled(points, *pairs[pairs[:, 1] > 0].T)
    sizes, gradients = (
        measures(mesh.points, mesh.cells) * (2 if dim == 2 else 6),
        quadratic_functions(dim)[1],
    )
    while len(bent := np.flatnonzero((points != straight).any(axis=1)[cells].any(axis=1))):
        least = np.linalg.det(jacobians(points[cells[bent]], gradients)).min(axis=1)
        if not len(folded := cells[bent[least < 0.2 * sizes[bent]]]):
            break
        points[folded] = straight[folded]
    return points
