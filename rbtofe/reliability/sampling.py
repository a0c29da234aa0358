"""Monte Carlo, Latin hypercube and importance sampling."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy import special, stats

from rbtofe.common.arrays import Floats
from rbtofe.reliability.form import DesignPoint
from rbtofe.reliability.limit_state import LimitState
from rbtofe.reliability.result import Estimate, from_rarer_side
from rbtofe.reliability.spread import Spread

_STANDARD_ERROR = 0.0025
_BATCH = 20_000
MOST_SAMPLES = 10_000_000
_ALL = slice(None)


class Tally:
    """Counts failures among plain samples, and keeps some of each outcome."""

    def __init__(self, state: LimitState) -> None:
        self._variables, self.count, self.failures = state.variables, 0, 0
        self._kept = {outcome: np.empty((0, state.size)) for outcome in (True, False)}

    def add(self, u: Floats, values: Floats) -> None:
        """Take in samples and their values of g."""
        self.count, self.failures = self.count + len(u), self.failures + int(np.sum(values <= 0))
        for outcome, kept in self._kept.items():
            if len(kept) < _BATCH:
                self._kept[outcome] = np.concatenate([kept, u[(values <= 0) == outcome]])

    def estimate(self, method: str) -> Estimate:
        """The share that failed, with Clopper and Pearson's interval."""
        count, failures = self.count, self.failures
        rare = min(failures, count - failures)
        low, high = stats.binomtest(rare, count).proportion_ci()
        converged = high - low <= 0.2 * failures / count
        result = from_rarer_side(
            rare / count if failures else high,
            (low, high),
            rare == failures,
            method=method,
            converged=bool(converged),
            samples=count,
            message="" if converged else f"only {failures} of {count} samples failed",
            bound=not failures,
            importance=self._variables.shares(self._kept[rare == failures]),
        )
        return replace(result, failing=self._kept[True])


def monte_carlo(
    state: LimitState, seed: int, most: int = MOST_SAMPLES, *, latin: bool = False
) -> Estimate:
    """Count failures until the standard error is 0.25%.

    If `latin`, each batch is a Latin hypercube. Its variance is no larger, so the same interval
    holds, on the safe side.
    """
    rng, tally = np.random.default_rng([seed, 2]), Tally(state)
    while tally.count < most:
        shape = (min(_BATCH, most - tally.count), state.size)
        if latin:
            cube = stats.qmc.LatinHypercube(state.size, rng=rng).random(shape[0])
            u = special.ndtri(np.clip(cube, 1e-17, 1 - 1e-16))
        else:
            u = rng.standard_normal(shape)
        tally.add(u, state(u))
        if tally.failures * _STANDARD_ERROR**2 > 1 - tally.failures / tally.count:
            break
    return tally.estimate("latin-hypercube" if latin else "monte-carlo")


class Mixture:
    """Unit Gaussians about the design points, and centred ones for what those leave out.

    It covers the variables in `part`.
    """

    def __init__(self, points: Sequence[DesignPoint], fitted: Spread, part: slice = _ALL) -> None:
        size = len(fitted.variances)
        self._spreads = (fitted, Spread.isotropic(size, float(fitted.variances.mean())))
        self._centres = np.array([point.u[part] for point in points]).reshape(-1, size)
        likelihood = [special.log_ndtr(-abs(point.beta)) for point in points]
        shares = np.array([0.4, 0.1, *(0.5 * special.softmax(likelihood) if points else [])])
        self._shares = shares / shares.sum()

    def draw(self, count: int, rng: np.random.Generator) -> Floats:
        """Samples, ordered by their component."""
        sizes = rng.multinomial(count, self._shares)
        u = rng.standard_normal((count, self._centres.shape[1]))
        for index, part in enumerate(np.split(u, np.cumsum(sizes)[:-1])):
            part[:] = self._spreads[index].stretch(part) if index < 2 else part
        u[sizes[:2].sum() :] += np.repeat(self._centres, sizes[2:], axis=0)
        return u

    def log_weights(self, u: Floats) -> Floats:
        """The logarithm of the standard normal density over this one."""
        shifted = self._centres @ u.T - np.sum(self._centres**2, axis=1, keepdims=True) / 2
        ratios = np.vstack([*(spread.log_ratio(u) for spread in self._spreads), shifted])
        return -np.logaddexp.reduce(ratios + np.log(self._shares)[:, None], axis=0)


def pilot(
    state: LimitState, side: float, points: Sequence[DesignPoint], rng: np.random.Generator
) -> Mixture | None:
    """Widen the proposal until it reaches side·g ≤ 0, by the cross-entropy method."""
    mixture, arrived = Mixture(points, Spread.isotropic(state.size)), 0
    for _ in range(25):
        u = mixture.draw(_BATCH, rng)
        values = side * state(u)
        level = max(0.0, float(np.quantile(values, 0.02)))
        elite = u[values <= level]
        mixture = Mixture(points, Spread.fit(elite, mixture.log_weights(elite)))
        arrived += level == 0
        if arrived == 3:
            break
    return mixture if (values <= 0).any() else None


def importance_sampling(
    state: LimitState, points: Sequence[DesignPoint], seed: int, most: int = MOST_SAMPLES
) -> Estimate:
    """Sample about the design points until the standard error is 0.25%.

    Half the samples come from centred Gaussians widened by a pilot run, so a failure mode that
    has no design point in `points` is still counted. The pilot's samples are not reused.
    """
    rng = np.random.default_rng([seed, 3])
    side = 1.0 if np.mean(state(rng.standard_normal((2000, state.size))) <= 0) < 0.5 else -1.0
    mixture = pilot(state, side, [point for point in points if point.converged], rng)
    if mixture is None:
        return monte_carlo(state, seed, min(most, 1_000_000))
    count, hits, log_sum, log_squares, error = 0, 0, -np.inf, -np.inf, np.inf
    goal = _STANDARD_ERROR
    while count < most and (error > goal or count < 10 * _BATCH):
        u = mixture.draw(min(_BATCH, most - count), rng)
        rare_side = u[(state(u) <= 0) == (side > 0)]
        log_weights = mixture.log_weights(rare_side)
        count, hits = count + len(u), hits + len(log_weights)
        if len(log_weights):
            witnesses = (rare_side, log_weights)
            log_sum = np.logaddexp(log_sum, special.logsumexp(log_weights))
            log_squares = np.logaddexp(log_squares, special.logsumexp(2 * log_weights))
            error = np.sqrt(max(np.exp(log_squares - 2 * log_sum) - 1 / count, 0))
            goal = _STANDARD_ERROR * state.slack(np.exp(log_sum) / count)
    if not hits:
        return monte_carlo(state, seed, min(most, 1_000_000))
    rare, converged = float(np.exp(log_sum) / count), bool(error <= 0.05)
    result = from_rarer_side(
        rare,
        (rare * (1 - 1.96 * error), rare * (1 + 1.96 * error)),
        side > 0,
        method="importance",
        converged=converged,
        samples=count,
        message="" if converged else f"{count} samples leave a standard error of {error:.0%}",
        importance=state.variables.shares(*witnesses),
    )
    if rare < 1e-300:  # the probability underflows, but its logarithm does not
        result = replace(result, beta=float(-side * special.ndtri_exp(log_sum - np.log(count))))
        if side > 0:
            result = replace(result, pf=1e-300, ci95=(0.0, 1e-300), upper_bound=True)
    return result
