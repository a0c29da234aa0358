"""Line sampling, for a limit state that can be evaluated only some hundreds or thousands of times.

A line along a region's normal that fails beyond the height c has the probability Φ(−c). P is the
mean of that over the lines' places t. The same mean P̂ for the region's paraboloid costs nothing, so
the lines only have to measure the ratio P / P̂, which scatters little where g is smooth.

Each point of the space belongs to the region whose tangent plane it is deepest behind, and a line
counts only within its own region's part. So regions that overlap are not counted twice.
"""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass

import numpy as np
from scipy import special

from rbtofe.common.arrays import Floats, Mask
from rbtofe.reliability.estimators.monte_carlo import monte_carlo
from rbtofe.reliability.estimators.subset import subset_simulation
from rbtofe.reliability.limit_state import BudgetError, LimitState
from rbtofe.reliability.paraboloids import Paraboloid
from rbtofe.reliability.result import Estimate, from_rarer_side
from rbtofe.reliability.survey import Survey


@dataclass(frozen=True)
class LineSettings:
    """How the lines are placed and followed. Lengths are in standard deviations.

    Attributes:
        even_share: Of the lines, spread evenly, so that an underrated region is still sampled.
        wide_share: Of the lines, spread wider than the paraboloid asks, for where it errs.
        widening: Their variances are 1 + this / √(n − 1) times as large, which moves |t|² by about
            two of its deviations.
        model_lines: Those that give P̂, to a few tenths of a percent.
        batch: The fewest lines that are followed together.
        root_tolerance: A secant step this short leaves a far smaller error.
        longest_step: Towards a root that has no bracket yet.
        most_steps: Halving a bracket of the longest step reaches the tolerance within these.
        reach: Of a line to either side of its likely root. Nothing beyond it changes P.
        fewest_lines: For a converged result. Fewer say too little about their own scatter.
        stopping_lines: The fewest before the sampling may stop with budget to spare.
        standard_error: The relative one at which it stops.
        converged_error: The relative standard error that counts as converged: about P ± 10%.
        corner_error: If a search did not converge and the first lines leave a larger one, the
            paraboloid does not describe the region.
        subset_share: Of the budget that is left then, the most for subset simulation.
    """

    even_share: float = 0.2
    wide_share: float = 0.3
    widening: float = 3.0
    model_lines: int = 50_000
    batch: int = 8
    root_tolerance: float = 0.01
    longest_step: float = 3.0
    most_steps: int = 14
    reach: float = 7.0
    fewest_lines: int = 24
    stopping_lines: int = 200
    standard_error: float = 0.005
    converged_error: float = 0.05
    corner_error: float = 0.2
    subset_share: float = 0.9


SETTINGS = LineSettings()


@dataclass(frozen=True)
class Lines:
    """The points feet + s · normals, for heights s from `lowest` on. Each array has a row a line.

    Attributes:
        feet: Of shape (lines, n).
        normals: Of shape (lines, n).
        lowest: Where the line enters its region's part of the space.
        predicted: The height from which its paraboloid fails.
        slopes: |∇g| at its design point.
        log_weights: ln φ(t) / h(t), for the density h that it was drawn from.
    """

    feet: Floats
    normals: Floats
    lowest: Floats
    predicted: Floats
    slopes: Floats
    log_weights: Floats

    def at(self, heights: Floats, rows: Mask) -> Floats:
        """The points at given heights on some of the lines."""
        return self.feet[rows] + heights[rows, None] * self.normals[rows]

    def log_terms(self, heights: Floats) -> Floats:
        """The logarithm of each line's weighted probability beyond its height."""
        return self.log_weights + special.log_ndtr(-heights)


def draw_lines(regions: Sequence[Paraboloid], count: int, rng: np.random.Generator) -> Lines:
    """Independent lines, each in a random region and where its paraboloid is likely to fail."""
    shares = special.softmax([region.log_probability for region in regions])
    shares = (1 - SETTINGS.even_share) * shares + SETTINGS.even_share / len(regions)
    normals = np.array([region.normal for region in regions])
    distances = np.array([region.distance for region in regions])
    across = normals.shape[1] - 1
    factor, wide = 1 + SETTINGS.widening / np.sqrt(max(across, 1)), SETTINGS.wide_share
    parts = []
    for region, share, number in zip(regions, shares, rng.multinomial(count, shares), strict=True):
        variances = 1 / (1 + region.tilt * region.curvatures)
        z = rng.standard_normal((number, across))
        z[rng.random(number) < wide] *= np.sqrt(factor)
        t, squares = z * np.sqrt(variances), np.sum(z**2, axis=1)
        log_density = np.logaddexp(
            np.log(1 - wide) - squares / 2,
            np.log(wide) - (squares / factor + across * np.log(factor)) / 2,
        )
        log_weights = (np.log(variances).sum() - np.sum(t**2, axis=1)) / 2 - log_density
        feet = t @ region.axes.T
        others = np.array([other is not region for other in regions])
        lead = feet @ normals[others].T - distances[others] + region.distance
        entries = lead / np.maximum(1 - normals[others] @ region.normal, 1e-12)
        lowest = entries.max(axis=1, initial=-SETTINGS.reach)
        parts.append(
            (
                feet,
                np.broadcast_to(region.normal, feet.shape),
                lowest,
                np.maximum(region.height(t), lowest),
                np.full(number, np.linalg.norm(region.point.gradient)),
                log_weights - np.log(share),
            )
        )
    return Lines(*map(np.concatenate, zip(*parts, strict=True)))


def find_heights(limit_state: LimitState, side: float, lines: Lines, highest: float) -> Floats:
    """Where each line begins to have side · g ≤ 0, by secants that are kept within a bracket."""
    count = len(lines.lowest)
    heights, slopes = np.minimum(lines.predicted, highest), lines.slopes.copy()
    safe, failing = np.full(count, -np.inf), np.full(count, np.inf)
    last_heights, last_values, values = np.full((3, count), np.nan)
    active = lines.lowest < highest
    for number in range(SETTINGS.most_steps):
        if not active.any():
            break
        values[active] = side * limit_state(lines.at(heights, active))
        fails = (side * values <= 0) == (side > 0)
        safe = np.where(active & ~fails, heights, safe)
        failing = np.where(active & fails, heights, failing)
        with np.errstate(all="ignore"):
            if number:
                slopes = (last_values - values) / (heights - last_heights)
            blind = np.where(fails, -np.inf, np.inf)
            steps = np.where(slopes > 0, values / slopes, blind)
            target = heights + np.clip(steps, -SETTINGS.longest_step, SETTINGS.longest_step)
            target = np.where((safe <= target) & (target <= failing), target, (safe + failing) / 2)
        target = np.where(active, np.clip(target, lines.lowest, highest), heights)
        # The first step rests on the design point's slope, and not on the line's own.
        tolerance = SETTINGS.root_tolerance / (1 if number else 10)
        active &= np.abs(target - heights) > tolerance
        last_heights, last_values, heights = heights, values.copy(), target
    return np.maximum(heights, lines.lowest)


class _Sampler:
    """Follows lines, and keeps their terms of P and of P̂, both over P̂."""

    def __init__(self, limit_state: LimitState, survey: Survey, rng: np.random.Generator) -> None:
        self._limit_state, self._survey, self._rng = limit_state, survey, rng
        batches = (draw_lines(survey.regions, SETTINGS.model_lines // 10, rng) for _ in range(10))
        logs = np.concatenate([lines.log_terms(lines.predicted) for lines in batches])
        self.log_model = float(special.logsumexp(logs) - np.log(len(logs)))
        self._model_variance = float(np.exp(logs - self.log_model).var() / len(logs))
        self._highest = SETTINGS.reach - float(special.ndtri_exp(min(self.log_model, -1)))
        self._before = limit_state.evaluations
        self.terms = np.empty((2, 0))

    @property
    def count(self) -> int:
        return self.terms.shape[1]

    def run(self, most_lines: int) -> None:
        """Follow lines until the error is small, there are so many, or the budget is spent."""
        limit_state = self._limit_state
        with suppress(BudgetError):
            while self.count < most_lines and (
                self.count < SETTINGS.stopping_lines or self.ratio()[1] > SETTINGS.standard_error
            ):
                # A batch that the budget cuts short is lost, so the last ones are small.
                spent = limit_state.evaluations - self._before
                cost = max(spent / self.count, 1) if self.count else SETTINGS.batch / 2
                most = min(max(SETTINGS.batch, self.count / 4), most_lines - self.count)
                self._add(int(np.clip(limit_state.remaining / cost / 2, 1, most)))

    def _add(self, count: int) -> None:
        """Follow more lines. One can leave its region, so a random point past its root decides."""
        lines = draw_lines(self._survey.regions, count, self._rng)
        heights = find_heights(self._limit_state, self._survey.side, lines, self._highest)
        terms = np.exp([lines.log_terms(h) - self.log_model for h in (heights, lines.predicted)])
        terms[0, self._is_safe(lines, heights, self._rng.random(count))] = 0
        self.terms = np.hstack([self.terms, terms])

    def _is_safe(self, lines: Lines, heights: Floats, shares: Floats) -> Mask:
        """Whether each line is safe where a given share of its probability lies beyond."""
        beyond = -special.ndtri_exp(special.log_ndtr(-heights) + np.log(shares))
        safe = heights < self._highest
        if safe.any():
            safe[safe] = (self._limit_state(lines.at(beyond, safe)) > 0) == (self._survey.side > 0)
        return safe

    def ratio(self) -> tuple[float, float, float]:
        """P / P̂, the relative standard error of P, and its degrees of freedom.

        The error leaves each line out in turn (the jackknife). Its degrees of freedom are
        Satterthwaite's, which are few where a few lines cause most of the scatter.
        """
        sums = self.terms.sum(axis=1)
        rest = np.maximum(sums[:, None] - self.terms, 1e-300)
        logs = np.log(rest[0]) - np.log(rest[1])
        squares = (logs - logs.mean()) ** 2
        variance = squares.sum() + self._model_variance
        degrees = variance**2 / max(np.sum(squares**2), 1e-300)
        return float(sums[0] / sums[1]), float(np.sqrt(variance)), float(max(degrees, 1))


def line_sampling(limit_state: LimitState, survey: Survey, seed: int, max_samples: int) -> Estimate:
    """P(g ≤ 0) within the limit state's budget, from the regions of a finished survey.

    Where g has no design point, or a corner in its place, subset simulation takes over.
    """
    if not survey.regions:
        return _without_lines(limit_state, seed, max_samples)
    sampler = _Sampler(limit_state, survey, np.random.default_rng([seed, 12]))
    sampler.run(min(max_samples, SETTINGS.fewest_lines))
    is_smooth = all(region.point.converged for region in survey.regions)
    if not is_smooth and sampler.count > 1 and sampler.ratio()[1] > SETTINGS.corner_error:
        return _without_lines(limit_state, seed, max_samples)
    sampler.run(max_samples)
    return _summarize(sampler, survey)


def _without_lines(limit_state: LimitState, seed: int, max_samples: int) -> Estimate:
    """Subset simulation, or Monte Carlo with the rest of the budget if that reaches no failure."""
    result = None
    with suppress(BudgetError), limit_state.spending(SETTINGS.subset_share):
        result = subset_simulation(limit_state, seed, max_samples)
    if result is None or result.upper_bound:
        result = monte_carlo(limit_state, seed, max_samples)
    else:
        result = result.doubted("subset simulation alone can miss a failure region")
    return result if result.converged else result.noting("the budget led to no design point")


def _summarize(sampler: _Sampler, survey: Survey) -> Estimate:
    """The estimate. Its interval has no upper end where the lines' scatter gives none."""
    ratio, error, degrees = sampler.ratio() if sampler.count > 1 else (1.0, np.inf, 1.0)
    rare = min(1.0, ratio * np.exp(sampler.log_model))
    factor = np.exp(min(special.stdtrit(degrees, 0.975) * error, 700))
    doubts = []
    if sampler.count < SETTINGS.fewest_lines:
        doubts.append(f"only {sampler.count} lines were sampled")
    elif not error <= SETTINGS.converged_error or not ratio:
        doubts.append(f"{sampler.count} lines leave a standard error of {error:.0%}")
    if survey.doubt:
        doubts.append(survey.doubt)
    return from_rarer_side(
        rare,
        (rare / factor, rare * factor if ratio and not survey.has_unexplained else 1.0),
        survey.side > 0,
        method="line-sampling",
        converged=not doubts,
        samples=sampler.count,
        message="; ".join(doubts),
    )
