"""The reliability index approach, RIA, with the implicit sensitivities of Clark (2017)."""

from dataclasses import dataclass

import numpy as np
from scipy import special

from rbtofe.common.arrays import Floats
from rbtofe.reliability.closed_forms import normal_density
from rbtofe.reliability.design_points import DesignPoint, combined_index, find_design_points
from rbtofe.reliability.estimators.sorm import log_correction
from rbtofe.reliability.implicit import DesignPointSensitivity
from rbtofe.reliability.limit_state import LimitState
from rbtofe.reliability.quantiles.base import QuantileEstimator
from rbtofe.reliability.result import Quantile

# The largest |β − β_t| at which β steers. Beyond it, β is too far from linear in the design.
_NEAR_TARGET = 1.5
_AT_ORIGIN = 1e-6  # a design point this near has no direction, and so no sensitivity


@dataclass
class ReliabilityIndex(QuantileEstimator):
    """The double loop: FORM's β over all design points, turned into a level of g.

    With dβ/dρ = Σ w_i ∂g/∂ρ(u_i) + …, the level is t = (β − β_t) / Σ w_i for the target β_t.

    Attributes:
        seed: For the directions that the searches start from.
        corrected: Whether each point's probability is multiplied by Breitung's factor.
        far: Gives the quantile far from the target, where β is flat or has no design point.
        hints: The design points of the last call, where the next searches start.
    """

    seed: int
    corrected: bool
    far: QuantileEstimator
    hints: tuple[Floats, ...] = ()

    saved = {"fallback": "far", "design_points": "hints"}

    def find(self, limit_state: LimitState, pf: float, precise: bool) -> Quantile:
        """See `QuantileEstimator`."""
        target = -float(special.ndtri(pf))
        index = self.index(limit_state)
        if index is None or abs(index.level - target) > _NEAR_TARGET:
            return self.far.find(limit_state, pf, precise)
        slope = 1 / float(index.weights.sum())
        return Quantile(
            slope * (index.level - target),
            index.points,
            slope * index.weights,
            slope * pf / normal_density(target),
            None if index.shifts is None else slope * index.shifts,
        )

    def index(self, limit_state: LimitState) -> Quantile | None:
        """β as the level, with the weights and shifts of its gradient; None without any point."""
        points = find_design_points(limit_state, self.seed, hints=self.hints)
        points = [point for point in points if point.converged and abs(point.beta) > _AT_ORIGIN]
        self.hints = tuple(point.u for point in points)
        if not points:
            return None
        log_factors = [log_correction(limit_state, p) if self.corrected else 0.0 for p in points]
        beta, shares = combined_index([point.beta for point in points], np.array(log_factors))
        return self._differentiate(limit_state, points, beta, shares)

    def _differentiate(
        self, limit_state: LimitState, points: list[DesignPoint], beta: float, shares: Floats
    ) -> Quantile:
        """Join the points' sensitivities; `shares` are ∂β/∂β_i."""
        systems = [
            DesignPointSensitivity(point.u, point.gradient, limit_state.hessian(point.u))
            for point in points
        ]
        weights, shifts = zip(*(system.index_weights() for system in systems), strict=True)
        return Quantile(beta, np.array(self.hints), shares * weights, 0, shares[:, None] * shifts)
