"""The probability of a limit state that needs a solve for each value of some variables.

A cheap model ĝ has the other variables, then a few leading coordinates t of the costly ones.
Importance sampling of the costly ones measures P / P̂. For each such sample, the other variables
are integrated at no further solve. The ratio has no bias from ĝ, and a good ĝ makes it steady.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np
from scipy import special

from rbtofe.common.arrays import Floats
from rbtofe.reliability.form import DesignPoint
from rbtofe.reliability.limit_state import LimitState
from rbtofe.reliability.result import Estimate
from rbtofe.reliability.sampling import Mixture, importance_sampling, pilot
from rbtofe.reliability.spread import Spread

# From t, and a generator for the remaining costly variables: the true g at points u.
type Solve = Callable[[Floats, np.random.Generator], Callable[[Floats], Floats]]

_STANDARD_ERROR = 0.01
_INNER = 1000
_FAR_CHANCE = 0.1
FEWEST_SAMPLES = 100


def correct_estimate(
    rough: Estimate,
    model: LimitState,
    points: Sequence[DesignPoint],
    leading: int,
    solve: Solve,
    rng: np.random.Generator,
    most: int,
) -> Estimate:
    """Turn an estimate for the model into one for g, to a standard error of 1% or `most` solves."""
    cheap = model.size - leading
    inner, outer = _proposals(model, points if rough.pf < 0.3 else None, cheap, rng)
    most = min(most, FEWEST_SAMPLES) if rough.pf < 1e-9 else most
    # Sums of the true and the modelled share, of their products, and of the squared gaps g − ĝ.
    sums, products, gaps, solves, error = np.zeros(2), np.zeros((2, 2)), 0.0, 0, np.inf
    lapses = 0.0  # the squared gaps where g is the worse
    while solves < most and (error > _STANDARD_ERROR or solves < FEWEST_SAMPLES):
        t = outer.draw(1, rng)
        u, log_weights = t, outer.log_weights(t)
        if inner is not None:
            others = inner.draw(_INNER, rng)
            u = np.hstack([others, np.repeat(t, _INNER, axis=0)])
            log_weights = log_weights + inner.log_weights(others)
        weights = np.exp(np.minimum(log_weights - np.log(max(rough.pf, 1e-300)), 300))
        guesses = model(u)
        shares, closest = np.full(2, np.mean(weights * (guesses <= 0))), np.abs(guesses).argmin()
        # Far from the limit g and ĝ seldom disagree. Few are solved there, and count for more.
        chance = 1.0 if solves < 10 or solves * guesses[closest] ** 2 < 9 * gaps else _FAR_CHANCE
        if rng.random() < chance:
            values, solves = solve(t[0], rng)(u), solves + 1
            shares[0] += (np.mean(weights * (values <= 0)) - shares[1]) / chance
            gaps += (values[closest] - guesses[closest]) ** 2
            lapses += min(values[closest] - guesses[closest], 0) ** 2
        sums, products = sums + shares, products + np.outer(shares, shares)
        if (sums > 0).all():
            # One more sample that disagrees could always be next.
            relative, unseen = np.array([1, -1]) / sums, products[1, 1] / sums[1] ** 2
            error = np.sqrt(max(relative @ products @ relative, 0) + unseen**2)
    if not np.isfinite(error):
        # No true sample failed. The bound is the model's, once it errs by five times what was seen.
        shift = 5 * np.sqrt(lapses / solves)
        moved = LimitState(lambda x: model.physical(x) - shift, model.variables)
        moved.negligible = 1.0
        bound = max((importance_sampling(moved, points, 0).ci95 or (0, 1))[1], rough.pf)
        figures = (bound, -float(special.ndtri(bound)), rough.method, False, (0.0, bound), True)
        return Estimate(*figures, samples=solves, message="too few field samples failed")
    pf, (low, high) = min(1.0, rough.pf * sums[0] / sums[1]), rough.ci95 or (0, 0)
    half = float(np.hypot(1.96 * error, (high - low) / (2 * rough.pf)))
    return replace(
        rough,
        pf=float(pf),
        beta=-float(special.ndtri(pf)),
        ci95=(float(pf * np.exp(-half)), float(min(1.0, pf * np.exp(min(half, 700))))),
        converged=bool(rough.converged and error <= 0.1),
        samples=solves,
        message=rough.message if error <= 0.1 else f"{solves} field samples leave {error:.0%}",
    )


def _proposals(
    model: LimitState, points: Sequence[DesignPoint] | None, cheap: int, rng: np.random.Generator
) -> tuple[Mixture | None, Mixture]:
    """For the cheap variables, if there are any, and for t; plain ones where failure is common."""
    found = [point for point in points or () if point.converged]
    joint = None if points is None else pilot(model, 1.0, found, rng)
    u = np.empty((0, model.size)) if joint is None else joint.draw(20_000, rng)
    u = u[model(u) <= 0] if len(u) else u

    def marginal(part: slice) -> Mixture:
        if joint is None or len(u) < 10:
            return Mixture([], Spread.isotropic(u[:, part].shape[1]))
        return Mixture(found, Spread.fit(u[:, part], joint.log_weights(u)), part)

    return marginal(slice(cheap)) if cheap else None, marginal(slice(cheap, None))
