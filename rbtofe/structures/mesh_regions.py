"""Find a region on a mesh, with its exact share of what it cuts. All of it is collective."""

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
        dim: Its dimension.
        entities: Those that hold it. They have a higher dimension if it slices through them.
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
    cells, outer = _all(domain, domain.dim), Region(domain.dim - 1, outer_facets(domain))
    borders = _with_shallow_as_thin(domain, stated, cells, outer)
    thin = any(each.thin for each in borders)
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
    domain.mesh.topology.create_entities(dim)
    return Region(dim, np.arange(domain.mesh.topology.index_map(dim).size_local))


def _with_shallow_as_thin(
    domain: Domain, stated: Sequence[Border], cells: Region, outer: Region
) -> tuple[Border, ...]:
    """The borders, of which those that the region has no depth under are thin too."""
    if all(each.thin for each in stated):
        return tuple(stated)
    # A refinement puts nodes on the facets of a bore, but those of the skin lie on its wall.
    inside, nodes = (
        points[np.max([each.distance(points) for each in stated], axis=0) <= domain.tolerance]
        for points in (
            domain.coordinates,
            domain.skin.points if domain.skin else domain.coordinates,
        )
    )
    if _any_shallow(domain, stated, inside, nodes):
        pinned = any(each.thin for each in stated)
        region = _within(domain, outer if pinned else cells, stated, rough=True)
        if region is not None and region.rule is not None:
            inside = np.vstack([region.rule.span, region.rule.points])
    if not domain.comm.allreduce(len(inside)):  # a curved border may still graze some facets
        return tuple(replace(each, thin=each.thin or each.radius < np.inf) for each in stated)
    deep = [not each.is_shallow(inside, nodes, domain.cell_size) for each in stated]
    depths = domain.comm.allreduce(np.array(deep, int))
    return tuple(
        replace(b, thin=b.thin or not depth) for b, depth in zip(stated, depths, strict=True)
    )


def _any_shallow(domain: Domain, borders: Sequence[Border], inside: Floats, nodes: Floats) -> bool:
    """Whether some points leave the depth under some border in doubt."""
    deep = [each.thin or not each.is_shallow(inside, nodes, domain.cell_size) for each in borders]
    return not domain.comm.allreduce(np.array(deep, int)).all()


def _slice(
    domain: Domain,
    stated: Sequence[Border],
    borders: Sequence[Border],
    cells: Region,
    outer: Region,
) -> MeshRegion | None:
    """A narrow range or a plane that passes through outer faces or cells, as a slab of them."""
    slack, axes = (
        domain.tolerance,
        sorted({b.axis for b in borders if b.thin and b.axis is not None}),
    )

    def slab(entities: Region, on: int | None) -> MeshRegion | None:
        """With the range of the axis `on` holding whole entities."""
        walls = [
            replace(each, thin=True)
            if each.axis == on and on is not None
            else replace(each, thin=False, distance=partial(_widened, each.distance, slack))
            if each.thin
            else each
            for each in stated
        ]
        return _within(domain, entities, walls)

    found = ((on, slab(cells if on is None else outer, on)) for on in (*axes, None))
    on, region = next((each for each in found if each[1]), (None, None))
    if region is None:
        return None
    rows = domain.entity_nodes(region.entities.dim, region.entities.entities)
    crossed = np.zeros(len(rows), bool)
    for axis in (each for each in axes if each != on):
        sides = [b.distance(domain.coordinates)[rows] > slack for b in stated if b.axis == axis]
        crossed |= sides[0].any(axis=1) & sides[1].any(axis=1)
    if region.rule is None or not domain.comm.allreduce(int(crossed.sum())):
        return None
    lost = len({each.axis for each in stated if each.thin} - {on})
    rule = replace(region.rule, weights=region.rule.weights / (2 * slack) ** lost)
    return MeshRegion(region.dim - lost, region.entities, rule)


def _widened(distance: Callable[[Floats], Floats], width: float, points: Floats) -> Floats:
    return distance(points) - width


def _within(
    domain: Domain, among: Region, borders: Sequence[Border], rough: bool = False
) -> MeshRegion | None:
    """The entities that lie wholly within the thin borders, cut down by the others; if any.

    A `rough` cut follows a curved border by chords as long as its radius.
    """
    rows, slack = domain.entity_nodes(among.dim, among.entities), domain.tolerance
    near, whole = np.ones(len(rows), bool), np.ones(len(rows), bool)
    for border in borders:
        distances = border.distance(domain.coordinates)[rows]
        inside = distances.max(axis=1) <= slack
        reach = 0.0 if border.radius == np.inf else diagonals(domain.coordinates[rows])
        near &= (
            inside
            if border.thin or not among.dim
            else inside | (distances.min(axis=1) < reach - slack / 2)
        )
        whole &= inside
    cut = np.flatnonzero(near & ~whole)
    corners = domain.coordinates[rows[cut]]
    cutting = [each for each in borders if not each.thin]
    parents, pieces = clip(among.dim, corners, cutting, rough) if len(cut) else (cut, None)
    chosen = np.union1d(np.flatnonzero(whole), cut[parents])
    counts = domain.comm.allreduce(np.array([len(chosen), len(parents)]))
    if not counts[0]:
        return None
    entities = Region(among.dim, among.entities[chosen])
    if not counts[1]:
        return MeshRegion(among.dim, entities)
    owners = np.concatenate([np.flatnonzero(whole), cut[parents]])
    return MeshRegion(among.dim, entities, rule_over(domain, among, rows, owners, pieces))
