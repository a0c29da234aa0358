"""The second-order reliability method."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy import special, stats

from rbtofe.reliability.form import DesignPoint, curvatures, first_order
from rbtofe.reliability.limit_state import LimitState
from rbtofe.reliability.result import Estimate


def second_order(state: LimitState, points: Sequence[DesignPoint]) -> Estimate:
    """Hohenbichler's formula, Σ Φ(−β) Π (1 + κ φ(β)/Φ(−β))^−½, over the design points.

    Where it does not apply, the result is FORM's, marked as not converged.
    """
    first = replace(first_order(points), method="sorm")
    if not first.converged:
        return first
    side = np.sign(points[0].beta) or 1.0
    terms = []
    for point in points:
        log_tail = special.log_ndtr(-abs(point.beta))
        hazard = np.exp(stats.norm.logpdf(point.beta) - log_tail)
        factors = 1 + side * hazard * curvatures(state, point)[0]
        terms.append(log_tail - np.log(factors).sum() / 2 if (factors > 0).all() else np.inf)
    log_sum = special.logsumexp(terms)
    if log_sum >= 0:
        message = "the limit surface bends too sharply for SORM; this is FORM's value"
        return replace(first, converged=False, message=message)
    beta = float(-side * special.ndtri_exp(log_sum))
    return replace(first, pf=float(special.ndtr(-beta)), beta=beta)
