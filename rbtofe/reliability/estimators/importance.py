"""Importance sampling: P = mean of 1[g ≤ 0] φ(u) / h(u), over samples of a proposal density h."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy import special

from rbtofe.common.arrays import Floats
from rbtofe.reliability.design_points import DesignPoint
from rbtofe.reliability.estimators.monte_carlo import (
    BATCH,
    MOST_SAMPLES,
    STANDARD_ERROR,
    monte_carlo,
)
from rbtofe.reliability.exploration import Exploration
from rbtofe.reliability.gaussian import CentredGaussian
from rbtofe.reliability.limit_state import BudgetError, LimitState
from rbtofe.reliability.regions import RegionMixture
from rbtofe.reliability.result import Z_95, Estimate, from_rarer_side

_ALL = slice(None)


@dataclass(frozen=True)
class ImportanceSettings:
    """How the proposal is made up and fitted.

    Attributes:
        point_share: Of the samples, about the design points: the best place if they are right.
        fitted_share: From the Gaussian fitted to the failure region, for what they leave out.
        isotropic_share: From a round Gaussian of the same mean variance, for what the fit misses.
        elite_share: The lowest share of a pilot batch, to which the next proposal is fitted. A
            smaller one reaches failure in fewer rounds, with a noisier fit.
        most_rounds: Of the pilot, after which failure counts as out of reach.
        final_rounds: Those whose elite all fail, in which the fit settles.
        side_samples: The plain samples that tell whether failure or survival is rarer.
        fewest_batches: The variance of fewer samples can miss a rare large weight.
        plain_samples: The most for Monte Carlo, which gives a bound when nothing failed.
        converged_error: The relative standard error that counts as converged: about P ± 10%.
        exploring_share: Of a budget, the most that finding the failure regions may take.
        fewest_visits: A failure is neglected if 1% of the probability, weighted as it is, would
            get fewer samples than this.
        neglected_share: Of the failures of subset simulation, the most that may be neglected.
    """

    point_share: float = 0.5
    fitted_share: float = 0.4
    isotropic_share: float = 0.1
    elite_share: float = 0.02
    most_rounds: int = 25
    final_rounds: int = 3
    side_samples: int = 2000
    fewest_batches: int = 10
    plain_samples: int = 1_000_000
    converged_error: float = 0.05
    exploring_share: float = 0.7
    fewest_visits: float = 1.0
    neglected_share: float = 0.01


SETTINGS = ImportanceSettings()


class Mixture:
    """A proposal: unit Gaussians about the design points, and two centred ones.

    Args:
        points: The design points, which get samples in proportion to their probabilities.
        fitted: The Gaussian that was fitted to the failure region.
        variables: The design points' coordinates that the mixture covers.
    """

    def __init__(
        self, points: Sequence[DesignPoint], fitted: CentredGaussian, variables: slice = _ALL
    ) -> None:
        size = len(fitted.variances)
        self._centred = (fitted, CentredGaussian.isotropic(size, float(fitted.variances.mean())))
        self._centres = np.array([point.u[variables] for point in points]).reshape(-1, size)
        log_probabilities = [special.log_ndtr(-abs(point.beta)) for point in points]
        point_shares = SETTINGS.point_share * special.softmax(log_probabilities) if points else []
        shares = np.array([SETTINGS.fitted_share, SETTINGS.isotropic_share, *point_shares])
        self._shares = shares / shares.sum()

    def draw(self, count: int, rng: np.random.Generator) -> Floats:
        """Samples of shape (count, variables), ordered by their component."""
        counts = rng.multinomial(count, self._shares)
        u = rng.standard_normal((count, self._centres.shape[1]))
        for gaussian, rows in zip(self._centred, np.split(u, np.cumsum(counts)[:-1]), strict=False):
            rows[:] = gaussian.stretch(rows)
        u[counts[:2].sum() :] += np.repeat(self._centres, counts[2:], axis=0)
        return u

    def log_weights(self, u: Floats) -> Floats:
        """The logarithm of the standard normal density over this one."""
        shifted = self._centres @ u.T - np.sum(self._centres**2, axis=1, keepdims=True) / 2
        ratios = np.vstack([*(gaussian.log_ratio(u) for gaussian in self._centred), shifted])
        return -np.logaddexp.reduce(ratios + np.log(self._shares)[:, None], axis=0)


def fit_proposal(
    limit_state: LimitState, side: float, points: Sequence[DesignPoint], rng: np.random.Generator
) -> Mixture | None:
    """Widen a proposal by the cross-entropy method until it reaches side · g ≤ 0, or give None."""
    mixture = Mixture(points, CentredGaussian.isotropic(limit_state.size))
    final_rounds = 0
    for _ in range(SETTINGS.most_rounds):
        u = mixture.draw(BATCH, rng)
        values = side * limit_state(u)
        level = max(0.0, float(np.quantile(values, SETTINGS.elite_share)))
        elite = u[values <= level]
        mixture = Mixture(points, CentredGaussian.fit(elite, mixture.log_weights(elite)))
        final_rounds += level == 0
        if final_rounds == SETTINGS.final_rounds:
            break
    return mixture if (values <= 0).any() else None


def importance_sampling(
    limit_state: LimitState,
    points: Sequence[DesignPoint],
    seed: int,
    max_samples: int = MOST_SAMPLES,
    standard_error: Callable[[int], float] = lambda _: STANDARD_ERROR,
) -> Estimate:
    """Sample the rarer outcome until the relative `standard_error`, given the samples so far.

    A failure mode that has no design point in `points` is still counted. In few variables, half
    the samples come from centred Gaussians widened by a pilot run. In many, or under a budget, an
    `Exploration` gives each region a Gaussian. The samples that fit the proposal are not reused.
    """
    rng = np.random.default_rng([seed, 3])
    plain = limit_state(rng.standard_normal((SETTINGS.side_samples, limit_state.size)))
    side = 1.0 if np.mean(plain <= 0) < 0.5 else -1.0
    points = [point for point in points if point.converged]
    exploration = None
    mixture: Mixture | RegionMixture | None
    if limit_state.has_many_variables or limit_state.budget < np.inf:
        with limit_state.spending(SETTINGS.exploring_share):
            exploration = Exploration(limit_state, side, rng)
            exploration.run(points)
        mixture = exploration.mixture
    else:
        mixture = fit_proposal(limit_state, side, points, rng)
    result = None
    if mixture is not None:
        result = _sample(limit_state, side, mixture, rng, max_samples, standard_error)
    if result is None:
        return monte_carlo(limit_state, seed, min(max_samples, SETTINGS.plain_samples))
    if exploration is not None and (doubt := _doubt(exploration, result)):
        return result.doubted(doubt)
    return result


def _doubt(exploration: Exploration, result: Estimate) -> str:
    """Why the samples may have missed a failure region, if there is a reason."""
    if not exploration.is_complete:
        return "the search for further failure regions was cut short"
    log_rare = special.log_ndtr(-abs(result.beta))
    log_weight = log_rare + np.log(result.samples / (100 * SETTINGS.fewest_visits))
    if exploration.neglected_share(log_weight) > SETTINGS.neglected_share:
        return "subset simulation finds failures where too few samples fall"
    return ""


def _sample(
    limit_state: LimitState,
    side: float,
    mixture: Mixture | RegionMixture,
    rng: np.random.Generator,
    max_samples: int,
    standard_error: Callable[[int], float],
) -> Estimate | None:
    """The estimate from a proposal; None if no sample has the rarer outcome."""
    count = hits = 0
    log_sum = log_squares = -np.inf
    error = np.inf
    allowed_error = STANDARD_ERROR
    fewest = SETTINGS.fewest_batches * BATCH
    while count < max_samples and (error > allowed_error or count < fewest):
        u = mixture.draw(limit_state.affordable(min(BATCH, max_samples - count)), rng)
        try:
            rare_side = u[(limit_state(u) <= 0) == (side > 0)]
        except BudgetError:
            break
        log_weights = mixture.log_weights(rare_side)
        count += len(u)
        if len(rare_side):
            if not hits or len(u) == BATCH:  # the last batches of a budget are tiny
                kept_hits = (rare_side, log_weights)
            hits += len(rare_side)
            log_sum = np.logaddexp(log_sum, special.logsumexp(log_weights))
            log_squares = np.logaddexp(log_squares, special.logsumexp(2 * log_weights))
            error = np.sqrt(max(np.exp(log_squares - 2 * log_sum) - 1 / count, 0))
            allowance = limit_state.error_allowance(np.exp(log_sum) / count)
            allowed_error = standard_error(count) * allowance
    if not hits:
        return None
    rare = float(np.exp(log_sum) / count)
    converged = bool(error <= SETTINGS.converged_error)
    result = from_rarer_side(
        rare,
        (rare * (1 - Z_95 * error), rare * (1 + Z_95 * error)),
        side > 0,
        method="importance",
        converged=converged,
        samples=count,
        message="" if converged else f"{count} samples leave a standard error of {error:.0%}",
        importance=limit_state.variables.shares(*kept_hits),
    )
    if rare < 1e-300:  # the probability underflows, but its logarithm does not
        result = replace(result, beta=float(-side * special.ndtri_exp(log_sum - np.log(count))))
        if side > 0:
            result = replace(result, pf=1e-300, ci95=(0.0, 1e-300), upper_bound=True)
    return result
