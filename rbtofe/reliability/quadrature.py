"""Points and weights for means over standard normal variables."""

import itertools
from functools import reduce
from math import comb

import numpy as np
from scipy import special

from rbtofe.common.arrays import Floats
from rbtofe.reliability.rays import sobol_points

type Rule = tuple[Floats, Floats]
_MOST_POINTS = 2**15
_REACH = 6.5


def _tensor(orders: list[int]) -> Rule:
    nodes, weights = zip(*map(special.roots_hermitenorm, orders), strict=True)
    product = reduce(np.multiply.outer, weights).ravel()
    points = np.stack(np.meshgrid(*nodes, indexing="ij"), axis=-1).reshape(-1, len(orders))
    return points, product / product.sum()


def count_smolyak(size: int, level: int) -> int:
    """At least the points of `smolyak`."""
    return comb(2 * size + level - 1, level - 1)


def smolyak(size: int, level: int) -> Rule:
    """The sparse grid on Gauss–Hermite rules, exact to degree 2 level − 1, with signed weights."""
    parts = []
    for excess in range(max(0, level - size), level):
        factor = (-1) ** (level - 1 - excess) * comb(size - 1, level - 1 - excess)
        for raised in itertools.combinations_with_replacement(range(size), excess):
            axes, extras = np.unique(np.array(raised or [0]), return_counts=True)
            nodes, weights = _tensor((1 + extras * bool(raised)).tolist())
            points = np.zeros((len(nodes), size))
            points[:, axes] = nodes
            parts.append((points, factor * weights))
    points, weights = map(np.concatenate, zip(*parts, strict=True))
    points, place = np.unique(points.round(13) + 0.0, axis=0, return_inverse=True)
    return points, np.bincount(place.ravel(), weights)


def dense_rule(size: int, seed: int) -> Rule:
    """For a cheap function: Gauss–Hermite's product rule in a few variables, else Sobol points."""
    if size == 0:
        return np.empty((1, 0)), np.ones(1)
    if size <= 3:
        points, weights = _tensor([min(64, int(_MOST_POINTS ** (1 / size)))] * size)
        near = np.linalg.norm(points, axis=1) < _REACH
        return points[near], weights[near] / weights[near].sum()
    u = special.ndtri(sobol_points(size, _MOST_POINTS // 2, np.random.default_rng([seed, 4])))
    # Exact first and second moments make the mean of a quadratic exact.
    u = np.linalg.solve(np.linalg.cholesky(u.T @ u / len(u)), u.T).T
    return np.concatenate([u, -u]), np.full(_MOST_POINTS, 1 / _MOST_POINTS)
