"""Directional integration (see Ditlevsen and Madsen 1996).

P(g ≤ 0) is the mean over directions of the χ_n mass of the failing stretches of each ray.
"""

from dataclasses import dataclass

from scipy import special

from rbtofe.reliability.directions import AdaptiveDirections
from rbtofe.reliability.limit_state import LimitState
from rbtofe.reliability.rays import REPLICATES, SMALLEST_TAIL, Crossings, Directions, Rays
from rbtofe.reliability.result import Estimate, from_rarer_side


@dataclass(frozen=True)
class DirectionalIntegrationSettings:
    """How long the rays are. Their tail is the probability that lies beyond their ends.

    Attributes:
        first_tail: Short rays, which serve the probabilities that are used as targets.
        least_ratio: Of the probability to the tail. Below it the rays are lengthened.
        new_tail: The tail is then this share of the probability, which leaves room for that to
            fall as the directions adapt.
        converged_error: The relative half-width of the 95% interval that counts as converged.
    """

    first_tail: float = 1e-12
    least_ratio: float = 1e5
    new_tail: float = 1e-7
    converged_error: float = 0.02


SETTINGS = DirectionalIntegrationSettings()


def integrate_directions(limit_state: LimitState, seed: int) -> Estimate:
    """P(g ≤ 0), with Student's interval from the replicates, widened by the rays' tail."""
    tail = SETTINGS.first_tail

    def integrate(drawn: Directions) -> Crossings:
        nonlocal tail
        crossings = Rays(limit_state, drawn, tail).cross(0.0)
        if tail > SMALLEST_TAIL and crossings.far_side.mean() < SETTINGS.least_ratio * tail:
            tail = max(SMALLEST_TAIL, SETTINGS.new_tail * float(crossings.far_side.mean()))
            crossings = Rays(limit_state, drawn, tail).cross(0.0)
        return crossings

    directions = AdaptiveDirections(limit_state.size, seed)
    crossings = directions.apply(integrate, True, limit_state.error_allowance)
    rare = float(crossings.far_side.mean())
    half_width = special.stdtrit(REPLICATES - 1, 0.975) * crossings.standard_error + tail
    # In many variables, the origin's own outcome can be the rarer one.
    smaller = min(rare, 1 - rare) if limit_state.has_many_variables else rare
    allowed = SETTINGS.converged_error * smaller * limit_state.error_allowance(rare)
    converged = rare > 0 and half_width <= allowed
    message = f"the directions leave an error over {SETTINGS.converged_error:.0%}"
    return from_rarer_side(
        rare if rare > 0 else tail,
        (rare - half_width, rare + half_width),
        not crossings.origin_fails,
        method="directional",
        converged=bool(converged),
        samples=directions.count,
        message="" if converged else message if rare > 0 else "no ray crosses g = 0",
        bound=rare <= 0,
        importance=limit_state.variables.shares(crossings.points, crossings.log_weights),
    )
