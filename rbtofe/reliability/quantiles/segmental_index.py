"""The double loop by segmental multi-point linearization (Liu, Paulino and Gardoni 2016)."""

from rbtofe.common.arrays import Floats
from rbtofe.reliability.closed_forms import normal_density
from rbtofe.reliability.design_points import DesignPoint
from rbtofe.reliability.estimators.sml import fit_box
from rbtofe.reliability.limit_state import LimitState
from rbtofe.reliability.quantiles.reliability_index import ReliabilityIndex
from rbtofe.reliability.result import Quantile


class SegmentalIndex(ReliabilityIndex):
    """The fitted box gives the gradient, dβ/dρ = −(dP/dρ) / φ(β), and β unless it is corrected."""

    def _differentiate(
        self, limit_state: LimitState, points: list[DesignPoint], beta: float, shares: Floats
    ) -> Quantile:
        box = fit_box(limit_state, points[0])
        weights = box.weights / max(normal_density(box.beta), 1e-300)
        return Quantile(beta if self.corrected else box.beta, box.points, weights, 0)
