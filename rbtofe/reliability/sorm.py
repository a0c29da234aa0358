"""The second-order reliability method: factors on FORM's probability at each design point."""

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np
from scipy import special, stats

from rbtofe.common.arrays import Floats
from rbtofe.reliability.form import DesignPoint, curvatures, first_order
from rbtofe.reliability.limit_state import LimitState
from rbtofe.reliability.result import Estimate


def hazard(beta: float) -> float:
    """φ(β) / Φ(−β), which is −d ln P / dβ."""
    return float(np.exp(stats.norm.logpdf(beta) - special.log_ndtr(-beta)))


def _product(beta: float, bends: Floats) -> float:
    """Π (1 + β κ)^−½, or NaN where a term is not positive."""
    terms = 1 + beta * bends
    return float(np.exp(-np.log(terms).sum() / 2)) if (terms > 0).all() else np.nan


def _tvedt(beta: float, bends: Floats) -> float:
    first, turned = _product(beta, bends), np.prod((1 + (beta + 1j) * bends) ** -0.5).real
    rest = first - _product(beta + 1, bends) + (beta + 1) * (first - turned)
    return first + (beta - hazard(beta)) * rest


# Each gives P / Φ(−β) from the distance β and the principal curvatures κ.
FORMULAS: dict[str, Callable[[float, Floats], float]] = {
    "breitung": _product,
    "hohenbichler": lambda beta, bends: _product(hazard(beta), bends),
    "tvedt": _tvedt,
}


def second_order(state: LimitState, points: Sequence[DesignPoint], method: str) -> Estimate:
    """The sum over the design points by "sorm-FORMULA"; plain "sorm" is Hohenbichler's.

    Where the formula does not apply, the result is FORM's, marked as not converged.
    """
    first = replace(first_order(points), method=method)
    if not first.converged:
        return first
    formula = FORMULAS[method.partition("-")[2] or "hohenbichler"]
    side, distances = np.sign(points[0].beta) or 1.0, np.abs([point.beta for point in points])
    factors = np.array([formula(abs(p.beta), side * curvatures(state, p)[0]) for p in points])
    log_sum = np.inf
    if (factors > 0).all():
        log_sum = special.logsumexp(special.log_ndtr(-distances), b=factors)
    if log_sum >= 0:
        message = "the limit surface bends too sharply for SORM; this is FORM's value"
        return replace(first, converged=False, message=message)
    beta = float(-side * special.ndtri_exp(log_sum))
    return replace(first, pf=float(special.ndtr(-beta)), beta=beta)


def log_correction(state: LimitState, point: DesignPoint) -> float:
    """The logarithm of Breitung's factor for a formulation, which cannot stop at a ring.

    No axis counts for more than half a ring of design points does, which is β √(π/2).
    """
    if point.beta <= 0:
        return 0.0
    terms = 1 + point.beta * curvatures(state, point)[0]
    return float(-np.log(np.maximum(terms, min(1, 2 / (np.pi * point.beta**2)))).sum() / 2)
