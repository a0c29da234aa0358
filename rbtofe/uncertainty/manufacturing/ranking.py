"""Order the samples ξ of a field by a model of their harm. Nothing here is collective.

Under a local error a part can fail in many places, so no one direction of ξ measures the harm. The
model s(ξ) is the largest of several planes, one for each way of failing. A sample's rank is the
standard normal variable t = Φ⁻¹(F(s(ξ))), where F is the distribution of s. Drawing t, and then a ξ
of that rank, gives the field its true distribution whether or not the model is good. A good one
makes t alone decide the harm, so that few true samples are needed.
"""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np
import scipy
from scipy import linalg, special

from rbtofe.common.arrays import Floats, Indices
from rbtofe.reliability.events import SystemEvent
from rbtofe.reliability.quadrature import sobol_points


@dataclass(frozen=True)
class RankingSettings:
    """How the distribution of the model's harm is found, by importance sampling.

    Attributes:
        radii: The shifts of the proposals along each plane's normal, which cover all of the tail.
        unshifted: The share of plain samples, which bounds the weights.
        typical_radius: The distance at which planes are compared.
        least_chance: Of a plane's proposals, over the likeliest one's.
        knots: The ranks at which the harm is tabulated.
        most_planes: For one load case; each costs a column over all samples.
        alike: The cosine from which a plane adds nothing to a higher one.
    """

    radii: tuple[float, ...] = (1.5, 3.0, 4.5, 6.0, 7.5)
    unshifted: float = 0.25
    typical_radius: float = 3.5
    least_chance: float = 0.02
    knots: tuple[float, ...] = (-2.5, -1.0, 0.0, 1.0, 2.0, 3.0, 4.0, 5.0, 6.0, 7.0)
    most_planes: int = 48
    alike: float = 0.95


SETTINGS = RankingSettings()
_FAR = 50  # in deviations: the table goes on straight to here, beyond any search


@dataclass(frozen=True)
class Planes:
    """For each member of a system the largest h + a · ξ, joined as the system joins its members.

    Attributes:
        heights: The h, of shape (planes,).
        slopes: The a, of shape (planes, terms).
        members: The member that each plane belongs to.
        event: The system; of one member for a single limit.
    """

    heights: Floats
    slopes: Floats
    members: Indices
    event: SystemEvent

    def joined(self, values: Floats, members: Indices) -> Floats:
        """The system's value at each point, from some members' values, of shape (rows, points)."""
        each = [values[members == index].max(axis=0) for index in range(len(self.event.names))]
        return -self.event.margin(-np.array(each))

    def __call__(self, samples: Floats) -> Floats:
        """The model at samples of shape (points, terms)."""
        return self.joined(self.heights[:, None] + self.slopes @ samples.T, self.members)

    def with_plane(self, height: float, slope: Floats, member: int) -> Self:
        """The model with one more."""
        return replace(
            self,
            heights=np.append(self.heights, height),
            slopes=np.vstack([self.slopes, slope]),
            members=np.append(self.members, member),
        )

    def directions(self) -> Floats:
        """The unit normal of each plane, and last their mean, along which all members suffer."""
        normals = _unit(self.slopes)
        return np.vstack([normals, _unit(normals.sum(axis=0, keepdims=True))])


def _unit(rows: Floats) -> Floats:
    return rows / np.maximum(np.linalg.norm(rows, axis=1, keepdims=True), 1e-300)


def distinct_planes(heights: Floats, slopes: Floats) -> Indices:
    """The planes that matter most, without those that nearly repeat one of them."""
    reach = heights + SETTINGS.typical_radius * np.linalg.norm(slopes, axis=1)
    normals, left = _unit(slopes), np.argsort(-reach, kind="stable")
    left = left[reach[left] >= heights.max()]
    chosen: list[int] = []
    while len(left) and len(chosen) < SETTINGS.most_planes:
        chosen.append(left[0])
        left = left[1:][normals[left[1:]] @ normals[left[0]] < SETTINGS.alike]
    return np.array(chosen)


class Ranking:
    """A weighted set of samples in the span of some planes, sorted by the model.

    Args:
        planes: The model.
        count: Of the samples; a power of two.
        seed: For them.
    """

    def __init__(self, planes: Planes, count: int, seed: int) -> None:
        directions = planes.directions()
        self._basis = linalg.orth(directions.T).T if directions.any() else directions[:0]
        directions = directions @ self._basis.T
        along = planes(SETTINGS.typical_radius * planes.directions())
        spread = np.ptp([*along, *planes(np.zeros((1, planes.slopes.shape[1])))]) or 1.0
        chances = np.exp(SETTINGS.typical_radius**2 * (along - along.max()) / spread)
        chances = np.maximum(chances, SETTINGS.least_chance)
        radii = np.array(SETTINGS.radii)
        chances *= (1 - SETTINGS.unshifted) / chances.sum() / len(radii)
        shifts = np.vstack([0 * directions[:1], *(radius * directions for radius in radii)])
        shares = np.append(SETTINGS.unshifted, np.tile(chances, len(radii)))

        cube = sobol_points(1 + len(self._basis), count, np.random.default_rng([seed, 12]))
        chosen = np.minimum(np.searchsorted(np.cumsum(shares), cube[:, 0]), len(shares) - 1)
        points = special.ndtri(cube[:, 1:]) + shifts[chosen]
        offsets = np.log(shares) - np.sum(shifts**2, axis=1) / 2
        chunks = np.array_split(points, 1 + count // 4096)
        ratios = np.concatenate(
            [np.exp(chunk @ shifts.T + offsets).sum(axis=1) for chunk in chunks]
        )
        values = replace(planes, slopes=planes.slopes @ self._basis.T)(points)
        order = np.argsort(-values, kind="stable")
        self._points, self._weights = points[order], 1 / ratios[order]
        self._tails = np.cumsum(self._weights) / self._weights.sum()

        knots = np.array(SETTINGS.knots)
        table = values[order][self._index(knots)]
        ends = [
            table[end] + (table[end] - table[inner]) / (knots[end] - knots[inner]) * side * _FAR
            for end, inner, side in ((0, 1, -1), (-1, -2, 1))
        ]
        knots = np.array([knots[0] - _FAR, *knots, knots[-1] + _FAR])
        self._curve = scipy.interpolate.PchipInterpolator(knots, [ends[0], *table, ends[1]])

    def _index(self, ranks: Floats | float) -> Indices:
        places = np.searchsorted(self._tails, special.ndtr(-np.asarray(ranks)))
        return np.minimum(places, len(self._tails) - 1)

    def value(self, ranks: Floats) -> Floats:
        """The model's value for samples of these ranks t."""
        return self._curve(np.clip(ranks, -_FAR, _FAR))

    def sample(self, rank: float, rng: np.random.Generator) -> Floats:
        """A ξ of that rank, which is random across the planes."""
        noise = rng.standard_normal(self._basis.shape[1])
        return noise + (self._points[self._index(rank)] - self._basis @ noise) @ self._basis

    def standard_error(self, rank: float) -> float:
        """The relative one of the probability beyond a rank, as if the samples were random."""
        weights = self._weights[: 1 + int(self._index(rank))]
        return float(np.linalg.norm(weights) / weights.sum())
