"""A region on the true shape, whatever cells are laid over it. Nothing here is collective."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from scipy import spatial
from scipy.stats import qmc

from rbtofe.common.arrays import Floats, Indices, Mask
from rbtofe.common.errors import InputError
from rbtofe.geometry.domain import Region, describe_point
from rbtofe.geometry.regions import AXES, SHAPES, Selector, find_group, is_named
from rbtofe.geometry.shape import Shape
from rbtofe.geometry.simplices import Simplices, area_vectors, edge_lengths, edges_of, unit

# In cell sizes: what counts as on a border, and the depth below which a region is a surface.
_SLACK, _THIN = 1e-3, 0.2
_CHORDS_PER_RADIUS = 6


@dataclass(frozen=True)
class Border:
    """One side of a range, or the wall of a shape.

    Attributes:
        distance: Of some points beyond it, which is negative inside.
        radius: Of its curvature.
        thin: Whether the region has no depth under it. It then takes whole facets, and cuts none.
    """

    distance: Callable[[Floats], Floats]
    radius: float = np.inf
    thin: bool = False


@dataclass(frozen=True)
class Selection:
    """Bodies, faces, curves or points of a shape, cut down to what lies within some borders.

    Attributes:
        shape: The whole.
        size: The cell size that gives the tolerances their scale.
        dim: That of the region.
        numbers: Its entities; None for any body.
        borders: They.
        points: For a region of points, those.
        box: The least and greatest coordinates that the borders allow.
    """

    shape: Shape
    size: float
    dim: int
    numbers: Indices | None = None
    borders: tuple[Border, ...] = ()
    points: Floats | None = None
    box: Floats | None = None

    @property
    def on_boundary(self) -> bool:
        """Whether it is made of outer faces."""
        return self.dim == self.shape.dim - 1 and bool(self.shape.outer[self.numbers].all())

    def shares(self, points: Floats, widths: Floats | float) -> Floats:
        """For a volume: how much of a small cube of that width about each point lies in it."""
        shares = np.ones(len(points))
        for border in self.borders:
            shares *= np.clip(0.5 - border.distance(points) / widths, 0, 1)
        if self.numbers is not None:
            shares[shares > 0] *= self.shape.contains(points[shares > 0], self.numbers)
        return shares

    def beyond(self, points: Floats) -> Floats:
        """The greatest distance of each point beyond a border."""
        return np.max(
            [np.full(len(points), -np.inf), *(b.distance(points) for b in self.borders)], 0
        )

    def samples(self, power: int) -> tuple[Floats, float]:
        """For a volume: those of 2 to that power even points that lie in it, and its measure."""
        box = self.box
        if box is None:
            hull = self.shape.hull(self.numbers)
            box = np.array([hull.min(axis=(0, 1)), hull.max(axis=(0, 1))])
        sides = np.maximum(box[1] - box[0], 0)
        points = box[0] + sides * qmc.Sobol(self.dim, rng=0).random_base2(power)
        points = points[self.beyond(points) <= 0]
        points = points[self.shape.contains(points, self.numbers)]
        return points, float(sides.prod() * len(points) / 2**power)

    def depths(self, points: Floats) -> Floats:
        """For a volume: how far points lie inside it, from the rest of the shape."""
        if self.numbers is None:
            return -self.beyond(points)
        shape, (behind, ahead) = self.shape, np.isin(self.shape.sides, self.numbers).T
        chosen = ((behind != ahead) & ~shape.outer)[shape.fine.faces]
        wall = Simplices.surface(
            shape.fine.points, shape.fine.facets[chosen], shape.fine.faces[chosen]
        )
        if not len(wall.facets):
            return np.where(shape.contains(points, self.numbers), np.inf, -np.inf)
        wall = wall.no_longer_than(self.size)
        centres = wall.points[wall.facets].mean(axis=1)
        inwards = np.where(behind[wall.faces], -1, 1)[:, None] * unit(
            area_vectors(wall.points, wall.facets)
        )
        distances, near = spatial.KDTree(centres).query(points)
        heights = np.sum((points - centres[near]) * inwards[near], axis=1)
        # Near the wall its plane tells, also for a point that lies just outside the shape.
        far = np.where(shape.contains(points, self.numbers), distances, -distances)
        return np.where(distances < 1.5 * self.size, heights, far)

    def facets(self, mesh: Simplices) -> Mask:
        """Those of an `imprinted` mesh that are in it, or on it if it is a volume."""
        chosen = mesh.faces > 0
        if self.dim < self.shape.dim and self.numbers is not None:
            chosen = np.isin(mesh.faces, self.numbers)
        corners = mesh.points[mesh.facets]
        for border in self.borders:
            if border.thin:
                chosen &= border.distance(mesh.points)[mesh.facets].max(axis=1) <= self._slack
            else:
                chosen &= border.distance(corners.mean(axis=1)) <= _SLACK * self.size
        return chosen

    @property
    def _slack(self) -> float:
        """Once the faces are known, a node that was moved along them may be a little further."""
        return _SLACK * self.size * (1 if self.numbers is None else 10)

    def imprinted(self, mesh: Simplices) -> Simplices:
        """The mesh with its edges cut where they cross the region's borders."""
        for border in (each for each in self.borders if not each.thin):
            shortest = border.radius / _CHORDS_PER_RADIUS
            while border.radius < np.inf:
                edges = self._edges_near(mesh)
                lengths = edge_lengths(mesh.points, edges)
                near = np.abs(border.distance(mesh.points))[edges].min(axis=1) < lengths / 2
                if not (long := near & (lengths > shortest)).any():
                    break
                mesh = mesh.halved(edges[long])
            edges, distances = self._edges_near(mesh), border.distance(mesh.points)
            signs = np.sign(distances) * (np.abs(distances) > _SLACK * self.size)
            edges = edges[signs[edges].prod(axis=1) < 0]
            mesh = mesh.bisected(edges, crossings(mesh.points[edges], border.distance))
        return mesh

    def _edges_near(self, mesh: Simplices) -> Indices:
        rows = mesh.cells if self.dim == self.shape.dim and len(mesh.cells) else mesh.facets
        if self.dim < self.shape.dim:
            rows = rows[
                replace(self, borders=tuple(b for b in self.borders if b.thin)).facets(mesh)
            ]
        reach = np.linalg.norm(np.ptp(mesh.points[rows], axis=1), axis=1)
        return edges_of(rows[self.beyond(mesh.points)[rows].min(axis=1) <= reach])

    def surface(self) -> Simplices:
        """Its facets or segments on the true shape; for a volume, the outer facets within it."""
        shape = self.shape
        mesh = self.imprinted(shape.fine if self.dim >= shape.dim - 1 else shape.lines)
        chosen = self.facets(mesh)
        if self.dim == shape.dim:
            chosen &= shape.outer[mesh.faces]
        return Simplices.surface(mesh.points, mesh.facets[chosen], mesh.faces[chosen])

    def corners(self) -> Floats:
        """Those of `surface`, or of the facets round named bodies."""
        if self.dim == self.shape.dim and self.numbers is not None:
            return self.shape.hull(self.numbers)
        mesh = self.surface()
        return mesh.points[mesh.facets]


def crossings(ends: Floats, function: Callable[[Floats], Floats], margin: float = 0.0) -> Floats:
    """Where a function is zero on segments whose `ends` differ in sign, by false position.

    A crossing keeps the share `margin` of its segment from either end.
    """
    shares = np.tile([0.0, 1.0], (len(ends), 1))
    values, each = np.column_stack([function(ends[:, at]) for at in (0, 1)]), np.arange(len(ends))

    def at(share: Floats) -> Floats:
        return ends[:, 0] + share[:, None] * (ends[:, 1] - ends[:, 0])

    for _ in range(6):
        drop = values[:, 0] - values[:, 1]
        share = shares[:, 0] + np.ptp(shares, axis=1) * values[:, 0] / np.where(drop, drop, 1)
        value = function(at(share))
        side = (value * values[:, 0] <= 0).astype(int)
        shares[each, side], values[each, side] = share, value
    return at(np.clip(share, margin, 1 - margin))


def select(
    shape: Shape, size: float, selector: Selector | None, boundary: bool = False
) -> Selection:
    """The region of the highest dimension that a selector holds; all of the shape for None.

    With `boundary`, it is the outer faces alone, if it holds any.
    """
    if selector is None:
        return Selection(shape, size, shape.dim)
    if is_named(selector):
        groups: dict[str, list[Region | None]] = {}
        for group in shape.groups:
            for name in set(group.names):
                points = None if group.dim else group.members.astype(float)
                groups.setdefault(name, []).append(
                    Region(group.dim, group.members.astype(int), points)
                )
        regions = find_group(groups, selector)
        region = max(regions, key=lambda one: (boundary and one.dim == shape.dim - 1, one.dim))
        found = Selection(shape, size, region.dim, region.entities, (), region.points)
        if 0 < region.dim < shape.dim and not len(found.corners()):
            raise InputError(f"{selector!r} is not on the bodies. Join them with BooleanFragments.")
        return found
    whole = Selection(
        shape,
        size,
        shape.dim,
        None,
        tuple(_borders(selector, shape.dim)),
        None,
        _box(selector, shape),
    )
    touched = whole.corners().reshape(-1, shape.dim)
    if not any(each.thin for each in whole.borders):
        touched = np.vstack([touched, whole.samples(12)[0]])
    borders = tuple(
        replace(each, thin=each.thin or bool(each.distance(touched).min() > -_THIN * size))
        if len(touched)
        else each
        for each in whole.borders
    )
    thin = any(each.thin for each in borders)
    if (
        thin
        and len(touched)
        and not len(whole.corners())
        and not any(b.thin for b in whole.borders)
    ):
        return whole  # a sliver inside the material has no face to stand for it
    if thin or boundary:
        layers = [(shape.dim - 1, shape.fine), (1, shape.lines)]
        for dim, layer in layers[: 1 + (thin and shape.dim == 3)]:
            found = Selection(shape, size, dim, None, borders)
            mesh = found.imprinted(layer)
            if len(numbers := np.unique(mesh.faces[found.facets(mesh)])):
                outer = numbers[shape.outer[numbers]] if dim == shape.dim - 1 else numbers
                return replace(found, numbers=outer if len(outer) else numbers)
    if not thin and len(touched):
        return whole
    points = np.vstack([shape.lines.points, shape.skin.points])
    if len(points := np.unique(points[whole.beyond(points) <= _SLACK * size], axis=0)):
        return Selection(shape, size, 0, points=points)
    low, high = shape.skin.points.min(axis=0), shape.skin.points.max(axis=0)
    raise InputError(
        f"no face, edge or material lies there. The geometry spans {describe_point(low)} to "
        f"{describe_point(high)}. Correct the coordinates, or give a range such as "
        "{ x = [0, 0.1] }."
    )


def _box(selector: Selector, shape: Shape) -> Floats:
    assert not isinstance(selector, str)
    low, high = shape.fine.points.min(axis=0), shape.fine.points.max(axis=0)
    for key, value in selector.items():
        if key in SHAPES:
            places = np.array([value[name] for name in SHAPES[key][:-1]])
            reach = value["radius"] * np.sqrt(1 - np.minimum(unit(places[-1] - places[0]) ** 2, 1))
            low, high = (
                np.maximum(low, places.min(0) - reach),
                np.minimum(high, places.max(0) + reach),
            )
        else:
            at = AXES.index(key)
            low[at], high[at] = max(low[at], value[0]), min(high[at], value[1])
    return np.array([low, high])


def _borders(selector: Selector, dim: int) -> Iterator[Border]:
    assert not isinstance(selector, str)
    for key, value in selector.items():
        if key not in SHAPES:
            if AXES.index(key) >= dim:
                raise InputError("the domain is 2D, and has no z.")
            way = np.eye(dim)[AXES.index(key)]
            for sign, end in zip((-1, 1), value, strict=True):
                yield Border(
                    partial(_over_plane, sign * way, sign * end), thin=value[0] == value[1]
                )
            continue
        *places, radius = (np.array(value[name], float) for name in SHAPES[key])
        if any(len(place) != dim for place in places):
            raise InputError(f"the {key} needs {dim} coordinates for each point.")
        axis = places[-1] - places[0]
        axis /= np.linalg.norm(axis) or 1
        yield Border(partial(_off_axis, places[0], axis, float(radius)), float(radius))
        for sign, end in zip((-1, 1), places if axis.any() else (), strict=False):
            yield Border(partial(_over_plane, sign * axis, float(sign * end @ axis)))


def _over_plane(normal: Floats, height: float, points: Floats) -> Floats:
    return points @ normal - height


def _off_axis(origin: Floats, axis: Floats, radius: float, points: Floats) -> Floats:
    offsets = points - origin
    return np.linalg.norm(offsets - np.outer(offsets @ axis, axis), axis=1) - radius
