"""The mean-value first-order second-moment method."""

import numpy as np
from scipy import special

from rbtofe.reliability.limit_state import LimitState
from rbtofe.reliability.result import Estimate


def mean_value(state: LimitState) -> Estimate:
    """β = g(mean) / (the deviation of g, linearized there). It uses two moments alone."""
    variables = state.variables
    if not np.isfinite(variables.std).all():
        return Estimate(np.nan, np.nan, "mvfosm", False, message="a deviation is not finite")
    shifts = 1e-5 * np.diag(variables.std)
    values = state.physical(variables.mean + np.vstack([0 * shifts[0], shifts, -shifts]))
    slopes = (values[1 : state.size + 1] - values[state.size + 1 :]) / 2e-5
    spread = np.sqrt(slopes @ variables.correlation @ slopes)
    if spread <= 1e-9 * abs(values[0]):
        return Estimate(np.nan, np.nan, "mvfosm", False, message="g has no slope at the mean")
    beta = float(values[0] / spread)
    return Estimate(
        float(special.ndtr(-beta)), beta, "mvfosm", True, importance=variables.named(slopes**2)
    )
