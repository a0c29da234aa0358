"""Segmental multi-point linearization (Liu, Paulino and Gardoni 2016, eqs. 11 to 16).

A box, turned towards the nearest design point, stands in for the side of the limit surface that
the origin is on. Its faces pass through the points where its axes meet the surface.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import scipy
from scipy import special

from rbtofe.common.arrays import Floats
from rbtofe.reliability.closed_forms import normal_density
from rbtofe.reliability.design_points import DesignPoint
from rbtofe.reliability.estimators.form import first_order
from rbtofe.reliability.limit_state import LimitState
from rbtofe.reliability.result import Estimate

_REACH = 3  # in distances of the reference point; the paper allows 2 to 5
_STEPS = 12  # along each axis, to bracket its first crossing
_LEAST_SLOPE = 1e-3  # of the first face's; it bounds the weight of a face that grazes the surface


@dataclass(frozen=True)
class Box:
    """The fitted box. For any parameter ρ, dP/dρ ≈ −Σ weights · ∂g/∂ρ(points).

    Attributes:
        beta: The index of its probability.
        points: The fitting points, in standard normal space, of shape (faces, n).
        weights: Each face's probability density over the slope of g across it.
    """

    beta: float
    points: Floats
    weights: Floats


def fit_box(limit_state: LimitState, reference: DesignPoint) -> Box:
    """The box about a converged design point.

    With the faces of axis j at the distances a_j and b_j, P = 1 − Π (1 − Φ(−a_j) − Φ(−b_j)). A face
    lies at infinity if its axis does not meet the surface within reach.
    """
    side = np.sign(reference.beta) or 1.0
    distance = abs(reference.beta)
    first = side * reference.normal
    others = np.delete(np.eye(limit_state.size), np.abs(first).argmax(), axis=1)
    axes = np.vstack([first, np.linalg.qr(np.column_stack([first, others]))[0].T[1:]])
    directions = np.concatenate([axes, -axes])
    radii = np.linspace(0, _REACH * distance, _STEPS + 1)
    lengths = np.array(
        [
            distance,
            *(_first_crossing(limit_state, direction, radii, side) for direction in directions[1:]),
        ]
    )

    log_inside = np.log1p(-np.minimum(special.ndtr(-lengths).reshape(2, -1).sum(axis=0), 1 - 1e-16))
    faces = np.flatnonzero(np.isfinite(lengths))
    points = lengths[faces, None] * directions[faces]
    slopes = np.abs(
        [
            limit_state.gradient(u) @ direction
            for u, direction in zip(points, directions[faces], strict=True)
        ]
    )
    areas = np.exp(log_inside.sum() - log_inside[faces % limit_state.size])
    weights = normal_density(lengths[faces]) * areas / np.maximum(slopes, _LEAST_SLOPE * slopes[0])
    outside = -np.expm1(log_inside.sum())
    beta = -side * special.ndtri(outside) if outside > 0 else reference.beta
    return Box(float(beta), points, weights)


def _first_crossing(
    limit_state: LimitState, direction: Floats, radii: Floats, side: float
) -> float:
    beyond = np.flatnonzero(side * limit_state(radii[1:, None] * direction) < 0)
    if not len(beyond) or not radii[-1]:
        return np.inf
    bracket = radii[beyond[0] : beyond[0] + 2]
    return float(
        scipy.optimize.brentq(
            lambda radius: limit_state.value(radius * direction), *bracket, xtol=1e-10
        )
    )


def multi_point(limit_state: LimitState, points: Sequence[DesignPoint]) -> Estimate:
    """The probability outside the box."""
    first = replace(first_order(points[:1]), method="sml")
    if not first.converged:
        return first
    beta = fit_box(limit_state, points[0]).beta
    return replace(first, pf=float(special.ndtr(-beta)), beta=beta)
