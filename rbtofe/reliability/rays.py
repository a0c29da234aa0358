"""Rays from the origin of standard normal space, and where they cross a limit surface.

The distance |u| follows the χ distribution with n degrees of freedom, whatever the direction. So
the stretch of a ray beyond a radius r has the probability P(χ_n > r).
"""

from dataclasses import dataclass

import numpy as np
from scipy import special

from rbtofe.common.arrays import Floats, Indices
from rbtofe.reliability.limit_state import LimitState

REPLICATES = 8  # independent sets of directions, whose scatter gives the standard error
SMALLEST_TAIL = 1e-290  # the least probability beyond a ray's end that stays clear of underflow


@dataclass(frozen=True)
class RaySettings:
    """How finely g is sampled along a ray. Lengths are in standard deviations.

    Attributes:
        step: Between samples. A thinner failure region can be missed.
        fine_tail: Beyond the radius with this probability, the step is 1. Only a probability that
            is far below any target reaches there.
        block: The points in one call of g, and about the most that a first guess of a quantile
            sorts. It bounds the memory.
        newton_differences: For each Newton step towards a crossing, the step of the differences
            for its slope.
        newton_tolerance: A Newton step this short leaves an error of about its square.
        root_tolerance: For the bracketing search, where Newton's method fails.
    """

    step: float = 0.25
    fine_tail: float = 1e-20
    block: int = 16384
    newton_differences: tuple[float, ...] = (1e-4, 1e-5, 1e-5)
    newton_tolerance: float = 1e-6
    root_tolerance: float = 1e-10


SETTINGS = RaySettings()


@dataclass(frozen=True)
class Directions:
    """Unit vectors in `REPLICATES` independent, consecutive sets.

    Attributes:
        vectors: Of shape (rays, n).
        weights: Of shape (rays,). Their mean product with a function of the direction estimates
            that function's mean over the sphere.
    """

    vectors: Floats
    weights: Floats


@dataclass(frozen=True)
class Crossings:
    """Where the rays meet the surface g = level.

    Attributes:
        points: The crossings, of shape (crossings, n).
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
    """A limit state sampled along rays, out to where only the probability `tail` lies beyond.

    Attributes:
        values: g, of shape (radii, rays).
    """

    def __init__(self, limit_state: LimitState, directions: Directions, tail: float) -> None:
        self._limit_state = limit_state
        self._directions = directions
        size = limit_state.size
        fine_end = np.sqrt(special.chdtri(size, max(tail, SETTINGS.fine_tail)))
        end = np.sqrt(special.chdtri(size, tail))
        fine = np.linspace(0, fine_end, int(fine_end / SETTINGS.step) + 2)
        coarse = np.linspace(fine_end, end, int(np.ceil(end - fine_end)) + 1)[1:]
        self._radii = np.concatenate([fine, coarse])
        self.values = np.empty((len(self._radii), len(directions.vectors)))
        self.values[0] = limit_state.value(np.zeros(size))
        rows = max(1, SETTINGS.block // len(directions.vectors))
        for start in range(1, len(self._radii), rows):
            points = self._radii[start : start + rows, None, None] * directions.vectors
            block = limit_state(points.reshape(-1, size))
            self.values[start : start + rows] = block.reshape(points.shape[:2])

    def lowest_point(self) -> Floats:
        """The sampled point with the smallest value."""
        step, ray = np.unravel_index(np.argmin(self.values), self.values.shape)
        return self._radii[step] * self._directions.vectors[ray]

    def sampled_quantile(self, pf: float) -> float:
        """A rough pf-quantile of g, with each sampled value standing for its stretch of its ray."""
        stride = 1 + 2 * (self.values.size // SETTINGS.block)  # odd, so no Sobol digit is fixed
        edges = (self._radii[1:] + self._radii[:-1]) / 2
        masses = -np.diff(special.chdtrc(self._limit_state.size, edges**2), prepend=1, append=0)
        values = self.values[:, ::stride].ravel()
        order = np.argsort(values)
        sums = np.cumsum(np.outer(masses, self._directions.weights[::stride]).ravel()[order])
        return float(values[order[np.searchsorted(sums, pf * sums[-1])]])

    def cross(self, level: float, *, rough: bool = False) -> Crossings:
        """Every crossing of g = level; by linear interpolation alone if `rough`.

        A crossing that leaves the origin's outcome adds P(χ_n > r) to the far side's probability,
        and one that returns to it takes that away.
        """
        failed = self.values <= level
        step, ray = np.divmod(np.flatnonzero(failed[1:] != failed[:-1]), failed.shape[1])
        inner, outer = self._radii[step], self._radii[step + 1]
        slope = (self.values[step + 1, ray] - self.values[step, ray]) / (outer - inner)
        radius = inner + (level - self.values[step, ray]) / slope
        if len(ray) and not rough:
            radius, slope = self._refine(level, ray, inner, outer, radius, slope)
        size = self._limit_state.size
        count = len(self._directions.weights)
        weights = self._directions.weights[ray] / count
        leaves = np.where(failed[step, ray] == failed[0, 0], 1.0, -1.0)
        mass = leaves * weights * special.chdtrc(size, radius**2)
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
        """The radius and ∂g/∂r of crossings, from their brackets and their chords' slopes."""

        def excess(radius: Floats, ray: Indices) -> Floats:
            return self._limit_state(radius[:, None] * self._directions.vectors[ray]) - level

        def on_both_sides(radius: Floats, ray: Indices, step: float) -> Floats:
            radii = np.add.outer([-step, step], radius).ravel()
            return excess(radii, np.tile(ray, 2)).reshape(2, -1)

        # Where g is smooth, three Newton steps reach the root, far sooner than SciPy does.
        with np.errstate(all="ignore"):
            radius = guess
            for step in SETTINGS.newton_differences:
                below, above = on_both_sides(radius, ray, step)
                slope = (above - below) / (2 * step)
                change = np.nan_to_num((above + below) / (2 * slope), nan=np.inf)
                radius = np.clip(radius - change, inner, outer)
                if np.abs(change).max() < SETTINGS.newton_tolerance:
                    break
        unsolved = ~(np.abs(change) < SETTINGS.newton_tolerance) | (slope * chord <= 0)
        if unsolved.any():
            from scipy.optimize import elementwise  # slow to load, and seldom needed

            roots = elementwise.find_root(
                excess,
                (inner[unsolved], outer[unsolved]),
                args=(ray[unsolved],),
                tolerances={"xatol": SETTINGS.root_tolerance, "xrtol": 0},
            )
            # A level that is a sampled value up to rounding has no bracket; the guess is exact.
            radius[unsolved] = np.where(roots.success, roots.x, guess[unsolved])
            step = SETTINGS.newton_differences[-1]
            below, above = on_both_sides(radius[unsolved], ray[unsolved], step)
            slope[unsolved] = (above - below) / (2 * step)
        return radius, np.where(slope * chord > 0, slope, chord)
