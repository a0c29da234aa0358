"""Rays from the origin of standard normal space, and where they cross a limit surface."""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from scipy import special, stats
from scipy.optimize import elementwise

from rbtofe.common.arrays import Floats, Indices
from rbtofe.reliability.limit_state import LimitState
from rbtofe.reliability.spread import Spread

REPLICATES = 8
_RADIAL_STEP = 0.25


def sobol_points(size: int, count: int, rng: np.random.Generator) -> Floats:
    """Scrambled Sobol points strictly inside the unit cube; `count` is a power of two."""
    return stats.qmc.Sobol(size, rng=rng).random(count) + 2.0**-31  # half of the finest cell


def _hemisphere(size: int, count: int, rng: np.random.Generator) -> Floats:
    """Uniform unit vectors whose leading components each follow one Sobol coordinate.

    An integrand that depends on a few leading components is then one of few dimensions.
    """
    if size == 2:
        angles = np.pi * (np.arange(count) + rng.random()) / count
        return np.column_stack([np.cos(angles), np.sin(angles)])
    cube = sobol_points(size, count, rng)
    cube[:, 0] = (1 + cube[:, 0]) / 2
    vectors, rest = special.ndtri(cube), np.ones(count)
    leading = min(4, size - 1)
    for axis in range(leading):
        shape = (size - axis - 1) / 2
        cosine = 2 * special.betaincinv(shape, shape, cube[:, axis]) - 1
        vectors[:, axis], rest = rest * cosine, rest * np.sqrt(1 - cosine**2)
    vectors[:, leading:] *= (rest / np.linalg.norm(vectors[:, leading:], axis=1))[:, None]
    return vectors


@lru_cache(maxsize=4)
def _uniform_directions(size: int, count: int, seed: int) -> Floats:
    rng = np.random.default_rng([seed, 1])
    halves = [_hemisphere(size, count // (2 * REPLICATES), rng) for _ in range(REPLICATES)]
    return np.concatenate([sign * half for half in halves for sign in (1, -1)])


@dataclass(frozen=True)
class Directions:
    """Unit vectors in `REPLICATES` independent, consecutive sets.

    The mean of `weights` times a function of the direction estimates its mean over the sphere.
    """

    vectors: Floats
    weights: Floats


def draw_directions(spread: Spread, count: int, seed: int) -> Directions:
    """Antithetic low-discrepancy directions of draws from `spread`; exact in one dimension."""
    size = len(spread.variances)
    if size == 1:
        return Directions(np.tile([[1.0], [-1.0]], (REPLICATES, 1)), np.ones(2 * REPLICATES))
    stretched = spread.stretch(_uniform_directions(size, count, seed))
    lengths = np.linalg.norm(stretched, axis=1)
    # The angular central Gaussian has density |Σ^½ d|ⁿ / √det Σ relative to the uniform one.
    weights = np.exp(spread.log_volume - size * np.log(lengths))
    return Directions(stretched / lengths[:, None], weights)


def fan(size: int, seed: int) -> Directions:
    """Even directions, few enough to scout for design points."""
    return draw_directions(Spread.isotropic(size), 128 if size < 3 else 512, seed)


@dataclass(frozen=True)
class Crossings:
    """Where the rays meet the surface g = level.

    Attributes:
        points: The crossings, in standard normal space.
        log_weights: ln of each one's part, χ_n(r) / |∂g/∂r|, of the density of g at the level.
        origin_fails: Whether g(0) ≤ level.
        far_side: For each replicate, the probability of the outcome that the origin lacks.
    """

    points: Floats
    log_weights: Floats
    origin_fails: bool
    far_side: Floats

    @property
    def pf(self) -> float:
        """P(g ≤ level)."""
        return float(1 - self.far_side.mean() if self.origin_fails else self.far_side.mean())

    @property
    def standard_error(self) -> float:
        """The standard error of `pf`, from the scatter of the replicates."""
        scale = max(float(self.far_side.max()), 1e-300)  # squares of tiny values underflow
        return float(scale * np.std(self.far_side / scale, ddof=1) / np.sqrt(REPLICATES))


class Rays:
    """A limit state sampled along rays, out to where only probability `tail` lies beyond."""

    def __init__(self, state: LimitState, directions: Directions, tail: float) -> None:
        self._state, self._directions = state, directions
        near, reach = (np.sqrt(special.chdtri(state.size, p)) for p in (max(tail, 1e-20), tail))
        radii = np.linspace(0, near, int(near / _RADIAL_STEP) + 2)
        far = np.linspace(near, reach, int(np.ceil(reach - near)) + 1)[1:]
        self._radii = np.concatenate([radii, far])
        self.values = np.empty((len(self._radii), len(directions.vectors)))
        self.values[0] = state.value(np.zeros(state.size))
        rows = max(1, 16384 // len(directions.vectors))
        for start in range(1, len(self._radii), rows):
            points = self._radii[start : start + rows, None, None] * directions.vectors
            block = state(points.reshape(-1, state.size))
            self.values[start : start + rows] = block.reshape(points.shape[:2])

    def lowest_point(self) -> Floats:
        """The sampled point with the smallest value."""
        step, ray = np.unravel_index(np.argmin(self.values), self.values.shape)
        return self._radii[step] * self._directions.vectors[ray]

    def sampled_quantile(self, pf: float) -> float:
        """About that quantile, with each sampled value standing for its stretch of its ray."""
        stride, edges = (
            1 + 2 * (self.values.size // 16384),
            (self._radii[1:] + self._radii[:-1]) / 2,
        )
        masses = -np.diff(special.chdtrc(self._state.size, edges**2), prepend=1, append=0)
        values = self.values[:, ::stride].ravel()
        order = np.argsort(values)
        sums = np.cumsum(np.outer(masses, self._directions.weights[::stride]).ravel()[order])
        return float(values[order[np.searchsorted(sums, pf * sums[-1])]])

    def cross(self, level: float, *, rough: bool = False) -> Crossings:
        """Every crossing of g = level; by linear interpolation alone if `rough`."""
        failed = self.values <= level
        step, ray = np.divmod(np.flatnonzero(failed[1:] != failed[:-1]), failed.shape[1])
        inner, outer = self._radii[step], self._radii[step + 1]
        slope = (self.values[step + 1, ray] - self.values[step, ray]) / (outer - inner)
        radius = inner + (level - self.values[step, ray]) / slope
        if len(ray) and not rough:
            radius, slope = self._refine(level, ray, inner, outer, radius, slope)
        size, count = self._state.size, len(self._directions.weights)
        weights = self._directions.weights[ray] / count
        outwards = np.where(failed[step, ray] == failed[0, 0], 1.0, -1.0)
        mass = outwards * weights * special.chdtrc(size, radius**2)
        log_chi = special.xlogy(size - 1, np.maximum(radius, 1e-12)) - radius**2 / 2
        log_chi -= (size / 2 - 1) * np.log(2) + special.gammaln(size / 2)
        return Crossings(
            radius[:, None] * self._directions.vectors[ray],
            np.log(weights) + log_chi - np.log(np.abs(slope)),
            bool(failed[0, 0]),
            REPLICATES * np.bincount(ray * REPLICATES // count, mass, REPLICATES).astype(float),
        )

    def _refine(
        self, level: float, ray: Indices, inner: Floats, outer: Floats, guess: Floats, chord: Floats
    ) -> tuple[Floats, Floats]:
        def along(radius: Floats, ray: Indices) -> Floats:
            return self._state(radius[:, None] * self._directions.vectors[ray]) - level

        def about(radius: Floats, ray: Indices, step: float) -> Floats:
            return along(np.add.outer([-step, step], radius).ravel(), np.tile(ray, 2)).reshape(
                2, -1
            )

        # Where g is smooth, three Newton steps reach the root, far sooner than SciPy does.
        with np.errstate(all="ignore"):
            radius = guess
            for step in (1e-4, 1e-5, 1e-5):
                below, above = about(radius, ray, step)
                slope = (above - below) / (2 * step)
                change = np.nan_to_num((above + below) / (2 * slope), nan=np.inf)
                radius = np.clip(radius - change, inner, outer)
                if np.abs(change).max() < 1e-6:
                    break
        if (hard := ~(np.abs(change) < 1e-6) | (slope * chord <= 0)).any():
            found = elementwise.find_root(
                along,
                (inner[hard], outer[hard]),
                args=(ray[hard],),
                tolerances={"xatol": 1e-10, "xrtol": 0},
            )
            # A level that is a sampled value up to rounding has no bracket; the guess is exact.
            radius[hard] = np.where(found.success, found.x, guess[hard])
            slope[hard] = np.diff(about(radius[hard], ray[hard], 1e-5), axis=0)[0] / 2e-5
        return radius, np.where(slope * chord > 0, slope, chord)
