"""Plain Monte Carlo and Latin hypercube sampling: P is the share of samples that fail."""

from dataclasses import replace

import numpy as np
import scipy
from scipy import special

from rbtofe.common.arrays import Floats
from rbtofe.reliability.limit_state import BudgetError, LimitState
from rbtofe.reliability.result import Estimate, from_rarer_side

STANDARD_ERROR = 0.0025  # relative; sampling stops once its 95% interval is P ± 0.5%
BATCH = 20_000  # the samples in one call of g, which bounds the memory
MOST_SAMPLES = 10_000_000  # by default, which is seconds for a cheap limit state
_CONVERGED_WIDTH = 0.2  # of the 95% interval, over P: that is P ± 10%


class Tally:
    """Counts failures among plain samples, and keeps some samples of each outcome."""

    def __init__(self, limit_state: LimitState) -> None:
        self._variables = limit_state.variables
        self.count = self.failures = 0
        self._kept = {failed: np.empty((0, limit_state.size)) for failed in (True, False)}

    def add(self, u: Floats, values: Floats) -> None:
        """Take in samples, of shape (samples, n), and their values of g."""
        self.count += len(u)
        self.failures += int(np.sum(values <= 0))
        for failed, kept in self._kept.items():
            if len(kept) < BATCH:
                self._kept[failed] = np.concatenate([kept, u[(values <= 0) == failed]])

    def estimate(self, method: str) -> Estimate:
        """The share that failed, with the exact binomial interval."""
        count, failures = self.count, self.failures
        rare = min(failures, count - failures)
        low = float(special.betaincinv(rare, count - rare + 1, 0.025)) if rare else 0.0
        high = float(special.betaincinv(rare + 1, count - rare, 0.975))
        converged = high - low <= _CONVERGED_WIDTH * failures / count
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
    limit_state: LimitState, seed: int, max_samples: int = MOST_SAMPLES, *, latin: bool = False
) -> Estimate:
    """Count failures until the relative standard error, √((1 − P) / failures), is small enough.

    If `latin`, each batch is a Latin hypercube. Its variance is no larger, so the same interval
    holds, on the safe side.
    """
    rng = np.random.default_rng([seed, 2])
    tally = Tally(limit_state)
    while tally.count < max_samples:
        count = limit_state.affordable(min(BATCH, max_samples - tally.count))
        if latin:
            cube = scipy.stats.qmc.LatinHypercube(limit_state.size, rng=rng).random(count)
            u = special.ndtri(np.clip(cube, 1e-17, 1 - 1e-16))
        else:
            u = rng.standard_normal((count, limit_state.size))
        try:
            tally.add(u, limit_state(u))
        except BudgetError:
            if not tally.count:
                raise
            break
        if tally.failures * STANDARD_ERROR**2 > 1 - tally.failures / tally.count:
            break
    return tally.estimate("latin-hypercube" if latin else "monte-carlo")
