"""The borders of a region that is given by coordinates. Nothing here is collective."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from rbtofe.common.arrays import Floats
from rbtofe.common.errors import InputError
from rbtofe.geometry.regions import AXES, SHAPES, Selector
from rbtofe.geometry.simplices import unit

# In cell sizes: what counts as on a border, and the depth below which a region is a surface.
SLACK, THIN = 1e-3, 0.2
_SAG = 0.08  # of its radius, in a bore of eight facets


@dataclass(frozen=True)
class Border:
    """One side of a range, or the wall of a shape.

    Attributes:
        distance: Of some points beyond it, which is negative inside.
        radius: Of its curvature.
        thin: Whether the region has no depth under it. It then takes whole facets, and cuts none.
        axis: That of its range, if it is the side of one.
    """

    distance: Callable[[Floats], Floats]
    radius: float = np.inf
    thin: bool = False
    axis: int | None = None

    def slack(self, size: float) -> float:
        """The distance within which a point is on it, among cells of that size."""
        return SLACK * min(size, self.radius / 2)

    def is_shallow(self, inside: Floats, nodes: Floats, size: float) -> bool:
        """Whether a region has no depth under it, by some points of it and the nodes among them.

        Flat facets bulge into a bore, so under a curved wall the nodes count for more.
        """
        least, sag = -THIN * size, 0 if self.radius == np.inf else -_SAG * self.radius
        deepest = [self.distance(each).min(initial=0) for each in (inside, nodes)]
        return bool(deepest[0] > min(least, sag) and deepest[1] > least)


def require_reaching(borders: Sequence[Border], nodes: Floats, size: float) -> None:
    """Refuse a wall just short of a bore, which would cut out the middles of its flat facets."""
    for each in borders:
        wide = each.thin and 2 * THIN * size < each.radius < np.inf
        if wide and SLACK * size < (gap := each.distance(nodes).min()) < _SAG * each.radius:
            raise InputError(
                f"no face lies there: its radius is {gap:.2g} short of the nearest corner of a "
                "facet. Give a bore's own radius, or a little more."
            )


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


def bounding_box(selector: Selector, low: Floats, high: Floats) -> Floats:
    """The least and greatest coordinates that a region allows, within those given."""
    assert not isinstance(selector, str)
    low, high = low.copy(), high.copy()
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


def borders_of(selector: Selector, dim: int) -> Iterator[Border]:
    """Those of its ranges and shapes. A range without width has thin ones."""
    assert not isinstance(selector, str)
    for key, value in selector.items():
        if key not in SHAPES:
            if AXES.index(key) >= dim:
                raise InputError("the domain is 2D, and has no z.")
            way = np.eye(dim)[AXES.index(key)]
            for sign, end in zip((-1, 1), value, strict=True):
                distance = partial(_over_plane, sign * way, sign * end)
                yield Border(distance, thin=value[0] == value[1], axis=AXES.index(key))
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
