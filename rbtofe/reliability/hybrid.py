"""The hybrid estimator (Li and Xiu 2010): a chaos sorts the samples, and g decides close calls."""

from collections.abc import Iterator

import numpy as np

from rbtofe.common.arrays import Floats
from rbtofe.reliability.chaos import Chaos, count_terms
from rbtofe.reliability.limit_state import LimitState
from rbtofe.reliability.result import Estimate
from rbtofe.reliability.sampling import Tally

_MOST_SAMPLES = 1_000_000
_BATCH = 10_000
_MOST_TERMS = 300
_SPOT_CHECKS = 200


def hybrid_sampling(state: LimitState, seed: int, most: int) -> Estimate:
    """Monte Carlo on a chaos ĝ, with g itself evaluated wherever |ĝ| is within a band.

    The band grows until it is twice the largest |ĝ| whose sign was seen to be wrong. For a chaos
    that fits badly it takes in every sample, which costs evaluations and not accuracy.
    """
    count, (chaos, band) = min(most, _MOST_SAMPLES), _fit(state, np.random.default_rng([seed, 6]))

    def batches() -> Iterator[tuple[slice, Floats]]:
        rng = np.random.default_rng([seed, 7])
        for start in range(0, count, _BATCH):
            size = min(_BATCH, count - start)
            yield slice(start, start + size), rng.standard_normal((size, state.size))

    parts = [(chaos(u), np.abs(u).max(axis=1)) for _, u in batches()]
    guesses, farness = (np.concatenate(part) for part in zip(*parts, strict=True))
    values, known = guesses.copy(), np.zeros(count, bool)
    # The closest calls are always checked, and so are the outliers, where the fit is least sure.
    wanted = np.abs(guesses) <= band
    wanted[np.argsort(np.abs(guesses))[:_SPOT_CHECKS]] = True
    wanted[np.argsort(-farness)[:_SPOT_CHECKS]] = True
    while wanted.any():
        tally = Tally(state)
        for part, u in batches():
            if wanted[part].any():
                values[part][wanted[part]] = state(u[wanted[part]])
            tally.add(u, values[part])
        known |= wanted
        band = max(band, _band(guesses, values))
        wanted = ~known & (np.abs(guesses) <= band)
    return tally.estimate("hybrid")


def _band(guesses: Floats, values: Floats) -> float:
    return 2 * float(np.abs(guesses[(guesses <= 0) != (values <= 0)]).max(initial=0))


def _fit(state: LimitState, rng: np.random.Generator) -> tuple[Chaos, float]:
    """The order that predicts best, fitted to points out in the tails; and a first band."""
    orders = [p for p in range(1, 6) if p == 1 or count_terms(state.size, p) <= _MOST_TERMS]
    count = max(100, 3 * count_terms(state.size, orders[-1]))
    u = rng.standard_normal((count, state.size)) * np.sqrt(1 + 4 / state.size)
    values = state(u)
    fits = [Chaos(u, values, order) for order in orders]
    best = min(fits, key=lambda fit: float(np.abs(fit.left_out - values).mean()))
    return best, max(_band(best.left_out, values), float(np.abs(best.left_out - values).mean()))
