"""Points and weights for means over standard normal variables."""

import itertools
from dataclasses import dataclass
from functools import reduce
from math import comb

import numpy as np
import scipy
from scipy import special

from rbtofe.common.arrays import Floats

# Points of shape (points, n), and weights of shape (points,) that sum to 1.
type QuadratureRule = tuple[Floats, Floats]


@dataclass(frozen=True)
class DenseRuleSettings:
    """The size of the rule for a cheap function.

    Attributes:
        points: It trades accuracy against the time of each iteration.
        product_variables: With more, a product rule of that size has too few nodes on each axis.
        nodes: The most on one axis; further ones would mostly lie beyond the radius.
        radius: Points beyond it weigh next to nothing, and may lie where the function has a pole.
    """

    points: int = 2**15
    product_variables: int = 3
    nodes: int = 64
    radius: float = 6.5


SETTINGS = DenseRuleSettings()


def sobol_points(size: int, count: int, rng: np.random.Generator) -> Floats:
    """Scrambled Sobol points strictly inside the unit cube; `count` is a power of two."""
    return scipy.stats.qmc.Sobol(size, rng=rng).random(count) + 2.0**-31  # half of the finest cell


def _tensor(orders: list[int]) -> QuadratureRule:
    """The product of Gauss–Hermite rules with so many nodes on each axis."""
    nodes, weights = zip(*map(special.roots_hermitenorm, orders), strict=True)
    product = reduce(np.multiply.outer, weights).ravel()
    points = np.stack(np.meshgrid(*nodes, indexing="ij"), axis=-1).reshape(-1, len(orders))
    return points, product / product.sum()


def count_smolyak(size: int, level: int) -> int:
    """An upper bound on the number of points of `smolyak`."""
    return comb(2 * size + level - 1, level - 1)


def smolyak(size: int, level: int) -> QuadratureRule:
    """The sparse grid (Smolyak 1963), exact to degree 2 level − 1, with signed weights.

    It sums the Gauss–Hermite product rules with 1 + k_i nodes on axis i, for q = Σ k_i < level,
    each times (−1)^(level − 1 − q) C(n − 1, level − 1 − q).
    """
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
    points, merged = np.unique(points.round(13) + 0.0, axis=0, return_inverse=True)
    return points, np.bincount(merged.ravel(), weights)


def dense_rule(size: int, seed: int) -> QuadratureRule:
    """For a cheap function: Gauss–Hermite's product rule in a few variables, else Sobol points."""
    if size == 0:
        return np.empty((1, 0)), np.ones(1)
    if size <= SETTINGS.product_variables:
        points, weights = _tensor([min(SETTINGS.nodes, int(SETTINGS.points ** (1 / size)))] * size)
        near = np.linalg.norm(points, axis=1) < SETTINGS.radius
        return points[near], weights[near] / weights[near].sum()
    u = special.ndtri(sobol_points(size, SETTINGS.points // 2, np.random.default_rng([seed, 4])))
    # Exact first and second moments make the mean of a quadratic exact.
    u = np.linalg.solve(np.linalg.cholesky(u.T @ u / len(u)), u.T).T
    return np.concatenate([u, -u]), np.full(SETTINGS.points, 1 / SETTINGS.points)
