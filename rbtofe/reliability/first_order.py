"""What FORM gives beyond a probability: its inverse, and its response to the variables' moments."""

from dataclasses import dataclass

import numpy as np
from scipy import special

from rbtofe.common.arrays import Floats
from rbtofe.common.errors import InputError
from rbtofe.reliability.form import combined_index, find_design_points
from rbtofe.reliability.inverse import common_level, find_probes
from rbtofe.reliability.limit_state import Function, LimitState
from rbtofe.reliability.marginals import with_moments
from rbtofe.reliability.nataf import RandomVector
from rbtofe.reliability.undefined import require_defined_as_seen


@dataclass(frozen=True)
class Performance:
    """The outcome of inverse FORM.

    Attributes:
        level: The value that g falls below with the probability Φ(−β), to first order.
        converged: Whether the search reached its tolerance.
        evaluations: Calls of the limit state, counted by point.
        design_points: Where g has that value, in the variables' own units.
        importance: Each variable's share.
    """

    level: float
    converged: bool
    evaluations: int
    design_points: Floats
    importance: dict[str, float]


def inverse_form(
    limit_state: Function,
    variables: RandomVector,
    beta: float,
    seed: int = 0,
    *,
    gradient: Function | None = None,
) -> Performance:
    """The performance measure at an index β, by the hybrid mean value method.

    The index is met if the level is not negative. The other arguments are those of `estimate`.
    """
    if not -7 <= beta <= 30 or not len(variables):
        raise InputError("inverse_form needs a random variable, and a beta between -7 and 30.")
    state, pf = LimitState(limit_state, variables, gradient), float(special.ndtr(-beta))
    probes = find_probes(state, pf, seed)
    require_defined_as_seen(state, pf)
    found, radii = common_level(probes, pf)
    pairs = zip(probes, radii, strict=True)
    converged = all(
        p.settled and p.normal @ p.way > 0 and abs(p.radius - r) < 1e-4 for p, r in pairs
    )
    shares = special.ndtr(-radii) @ [variables.importance(each.way) for each in probes]
    places = variables.to_physical(found.points)
    return Performance(found.level, converged, state.evaluations, places, variables.named(shares))


def moment_sensitivities(
    limit_state: Function,
    variables: RandomVector,
    seed: int = 0,
    *,
    gradient: Function | None = None,
) -> dict[str, dict[str, float]]:
    """For each variable, the derivatives of FORM's β in its "mean" and its "std".

    The other moment and the Pearson correlations are held. The arguments are those of `estimate`.

    Raises:
        InputError: There is no converged design point.
    """
    state = LimitState(limit_state, variables, gradient)
    points = find_design_points(state, seed)
    if not points or not points[0].converged:
        raise InputError("no design point was found, so β has no sensitivities.")
    beta, shares = combined_index([point.beta for point in points])
    require_defined_as_seen(state, float(special.ndtr(-beta)))
    weights = shares / np.linalg.norm([point.gradient for point in points], axis=1)
    places, step = np.array([point.u for point in points]), 1e-4

    def slope(index: int, way: Floats) -> float:
        """At a fixed design point, dβ = dg / |∇g|."""
        std, distribution = variables.std[index], variables.distributions[index]
        moments = np.array([variables.mean[index], std]) + step * std * np.outer([1, -1], way)
        changed = [variables.with_marginal(index, with_moments(distribution, *m)) for m in moments]
        above, below = (state.physical(each.to_physical(places)) for each in changed)
        return float(weights @ (above - below) / (2 * step * std))

    if not np.isfinite(variables.std).all():
        raise InputError("a variable has no finite deviation, so β has no sensitivity to it.")
    return {
        name: {"mean": slope(index, np.array([1, 0])), "std": slope(index, np.array([0, 1]))}
        for index, name in enumerate(variables.names)
    }
