"""Find a region on a mesh, with its exact share of what it cuts. All of it is collective.

A region is what lies inside all of its borders. A *thin* border, such as the plane x = 1, has no
depth: it selects the entities that lie on it. Any other border cuts through entities.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from rbtofe.common.arrays import Floats
from rbtofe.geometry.borders import Border, borders_of, require_reaching
from rbtofe.geometry.domain import Domain, Region
from rbtofe.geometry.regions import Selector, is_named, named_region, nothing_there, outer_facets
from rbtofe.structures.mesh_clipping import clip, diagonals, rule_over
from rbtofe.structures.quadrature import Quadrature


@dataclass(frozen=True)
class MeshRegion:
    """A region on a mesh.

    Attributes:
        dim: The region's dimension.
        entities: The owned cells, facets, edges or vertices that hold it. They have a higher
            dimension than the region if it slices through them.
        rule: This rank's part of a quadrature over it; None if it is made of whole entities.
    """

    dim: int
    entities: Region
    rule: Quadrature | None = None

    @property
    def sliced(self) -> bool:
        """Whether it is a plane, a line or a point that passes between the nodes."""
        return self.dim < self.entities.dim


def find_region(domain: Domain, selector: Selector | None, boundary: bool = False) -> MeshRegion:
    """The region of the highest dimension that a selector holds, by the rules of a true shape.

    With `boundary`, it is the outer facets alone, if it holds any.
    """
    if selector is None:
        return MeshRegion(domain.dim, _all(domain, domain.dim))
    if is_named(selector):
        found = named_region(domain.groups, selector, domain.dim - 1 if boundary else None)
        return MeshRegion(found.dim, found)
    stated = tuple(borders_of(selector, domain.dim))
    cells = _all(domain, domain.dim)
    outer = Region(domain.dim - 1, outer_facets(domain))
    borders = _with_shallow_as_thin(domain, stated, cells, outer)
    thin = any(border.thin for border in borders)
    if domain.skin is not None:
        require_reaching(borders, domain.skin.points, domain.cell_size)
    if (thin or boundary) and (region := _within(domain, outer, borders)):
        # A plane that holds an outer face may go on through the mesh along inner ones.
        return region if boundary else _within(domain, _all(domain, outer.dim), borders) or region
    if thin and boundary and (region := _within(domain, outer, stated)):
        return region
    if thin and (region := _slice(domain, stated, borders, cells, outer)):
        return region
    for dim in range(domain.dim - thin, -1, -1):
        if region := _within(domain, _all(domain, dim), borders):
            return region
    if region := _within(domain, cells, stated):
        return region
    raise nothing_there(domain)


def _all(domain: Domain, dim: int) -> Region:
    """All owned entities of one dimension."""
    domain.linked_mesh.topology.create_entities(dim)
    return Region(dim, np.arange(domain.linked_mesh.topology.index_map(dim).size_local))


def _with_shallow_as_thin(
    domain: Domain, stated: Sequence[Border], cells: Region, outer: Region
) -> tuple[Border, ...]:
    """The borders, with each one marked as thin under which the region has no depth."""
    if all(border.thin for border in stated):
        return tuple(stated)
    # A refinement puts nodes on the facets of a bore, but those of the skin lie on its wall.
    inside, nodes = (
        points[np.max([border.distance(points) for border in stated], axis=0) <= domain.tolerance]
        for points in (
            domain.coordinates,
            domain.skin.points if domain.skin else domain.coordinates,
        )
    )
    if _any_shallow(domain, stated, inside, nodes):
        pinned = any(border.thin for border in stated)
        region = _within(domain, outer if pinned else cells, stated, rough=True)
        if region is not None and region.rule is not None:
            inside = np.vstack([region.rule.span, region.rule.points])
    if not domain.comm.allreduce(len(inside)):  # a curved border may still graze some facets
        return tuple(
            replace(border, thin=border.thin or border.radius < np.inf) for border in stated
        )
    deep = [not border.is_shallow(inside, nodes, domain.cell_size) for border in stated]
    depths = domain.comm.allreduce(np.array(deep, int))
    return tuple(
        replace(border, thin=border.thin or not depth)
        for border, depth in zip(stated, depths, strict=True)
    )


def _any_shallow(domain: Domain, borders: Sequence[Border], inside: Floats, nodes: Floats) -> bool:
    """Whether some points leave the depth under some border in doubt."""
    deep = [
        border.thin or not border.is_shallow(inside, nodes, domain.cell_size) for border in borders
    ]
    return not domain.comm.allreduce(np.array(deep, int)).all()


def _slice(
    domain: Domain,
    stated: Sequence[Border],
    borders: Sequence[Border],
    cells: Region,
    outer: Region,
) -> MeshRegion | None:
    """A narrow range or a plane that passes through outer faces or cells, as a slab of them.

    Each thin border is widened by the mesh's tolerance, and the weights are divided by the slab's
    thickness, which leaves the measure of the slice.
    """
    slack = domain.tolerance
    axes = sorted({border.axis for border in borders if border.thin and border.axis is not None})

    def slab(entities: Region, on: int | None) -> MeshRegion | None:
        """The slab, in which the borders on the axis `on` stay thin."""
        walls = [
            replace(border, thin=True)
            if border.axis == on and on is not None
            else replace(border, thin=False, distance=partial(_widened, border.distance, slack))
            if border.thin
            else border
            for border in stated
        ]
        return _within(domain, entities, walls)

    found = ((on, slab(cells if on is None else outer, on)) for on in (*axes, None))
    on, region = next((pair for pair in found if pair[1]), (None, None))
    if region is None:
        return None
    rows = domain.entity_nodes(region.entities.dim, region.entities.entities)
    crossed = np.zeros(len(rows), bool)
    for axis in (other for other in axes if other != on):
        sides = [
            border.distance(domain.coordinates)[rows] > slack
            for border in stated
            if border.axis == axis
        ]
        crossed |= sides[0].any(axis=1) & sides[1].any(axis=1)
    if region.rule is None or not domain.comm.allreduce(int(crossed.sum())):
        return None
    lost_dims = len({border.axis for border in stated if border.thin} - {on})
    rule = replace(region.rule, weights=region.rule.weights / (2 * slack) ** lost_dims)
    return MeshRegion(region.dim - lost_dims, region.entities, rule)


def _widened(distance: Callable[[Floats], Floats], width: float, points: Floats) -> Floats:
    return distance(points) - width


def _within(
    domain: Domain, among: Region, borders: Sequence[Border], rough: bool = False
) -> MeshRegion | None:
    """The entities that lie wholly within the thin borders, cut down by the others; if any.

    A `rough` cut follows a curved border by chords as long as its radius.
    """
    rows = domain.entity_nodes(among.dim, among.entities)
    slack = domain.tolerance
    for border in (each for each in borders if each.thin):
        on_border = border.distance(domain.coordinates) <= slack
        kept = np.flatnonzero(on_border[rows[:, 0]])  # which leaves few for the test of all nodes
        rows, among = rows[kept], Region(among.dim, among.entities[kept])
    near, uncut = np.ones(len(rows), bool), np.ones(len(rows), bool)
    for border in borders:
        distances = border.distance(domain.coordinates)[rows]
        inside = distances.max(axis=1) <= slack
        reach = 0.0 if border.radius == np.inf else diagonals(domain.coordinates[rows])
        near &= (
            inside
            if border.thin or not among.dim
            else inside | (distances.min(axis=1) < reach - slack / 2)
        )
        uncut &= inside
    cut = np.flatnonzero(near & ~uncut)
    corners = domain.coordinates[rows[cut]]
    cutting = [border for border in borders if not border.thin]
    parents, pieces = clip(among.dim, corners, cutting, rough) if len(cut) else (cut, None)
    chosen = np.union1d(np.flatnonzero(uncut), cut[parents])
    counts = domain.comm.allreduce(np.array([len(chosen), len(parents)]))
    if not counts[0]:
        return None
    entities = Region(among.dim, among.entities[chosen])
    if not counts[1]:
        return MeshRegion(among.dim, entities)
    owners = np.concatenate([np.flatnonzero(uncut), cut[parents]])
    return MeshRegion(among.dim, entities, rule_over(domain, among, rows, owners, pieces))
