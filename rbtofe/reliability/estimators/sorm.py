"""The second-order reliability method: factors on FORM's probability at each design point."""

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np
from scipy import special

from rbtofe.common.arrays import Floats
from rbtofe.reliability.closed_forms import normal_log_density
from rbtofe.reliability.design_points import DesignPoint, curvatures
from rbtofe.reliability.estimators.form import first_order
from rbtofe.reliability.limit_state import LimitState
from rbtofe.reliability.result import Estimate


def hazard(beta: float) -> float:
    """φ(β) / Φ(−β), which is −d ln P / dβ."""
    return float(np.exp(normal_log_density(beta) - special.log_ndtr(-beta)))


def _breitung(beta: float, kappas: Floats) -> float:
    """Π (1 + β κ)^−½ (Breitung 1984), or NaN where a term is not positive."""
    terms = 1 + beta * kappas
    return float(np.exp(-np.log(terms).sum() / 2)) if (terms > 0).all() else np.nan


def _tvedt(beta: float, kappas: Floats) -> float:
    """Tvedt's three terms: B(β) + (β − φ/Φ) [B(β) − B(β + 1) + (β + 1)(B(β) − Re B(β + i))].

    B is Breitung's product, and φ/Φ is `hazard`.
    """
    first = _breitung(beta, kappas)
    complex_term = np.prod((1 + (beta + 1j) * kappas) ** -0.5).real
    higher_terms = first - _breitung(beta + 1, kappas) + (beta + 1) * (first - complex_term)
    return first + (beta - hazard(beta)) * higher_terms


# Each gives P / Φ(−β) from the distance β and the principal curvatures κ.
FORMULAS: dict[str, Callable[[float, Floats], float]] = {
    "breitung": _breitung,
    "hohenbichler": lambda beta, kappas: _breitung(hazard(beta), kappas),
    "tvedt": _tvedt,
}


def second_order(limit_state: LimitState, points: Sequence[DesignPoint], method: str) -> Estimate:
    """P = Σ c_i Φ(−β_i), with the factors c of "sorm-FORMULA"; plain "sorm" is Hohenbichler's.

    Where the formula does not apply, the result is FORM's, marked as not converged.
    """
    first = replace(first_order(points), method=method)
    if not first.converged:
        return first
    formula = FORMULAS[method.partition("-")[2] or "hohenbichler"]
    side = np.sign(points[0].beta) or 1.0
    distances = np.abs([point.beta for point in points])
    factors = np.array([formula(abs(p.beta), side * curvatures(limit_state, p)[0]) for p in points])
    log_sum = np.inf
    if (factors > 0).all():
        log_sum = special.logsumexp(special.log_ndtr(-distances), b=factors)
    if log_sum >= 0:
        message = "the limit surface bends too sharply for SORM; this is FORM's value"
        return replace(first, converged=False, message=message)
    beta = float(-side * special.ndtri_exp(log_sum))
    return replace(first, pf=float(special.ndtr(-beta)), beta=beta)


def log_correction(limit_state: LimitState, point: DesignPoint) -> float:
    """The logarithm of Breitung's factor at a design point, capped for use in an optimization.

    The factor is infinite on a ring of design points, which optimal designs tend to. So no axis
    counts for more than half such a ring does, which is β √(π/2).
    """
    if point.beta <= 0:
        return 0.0
    terms = 1 + point.beta * curvatures(limit_state, point)[0]
    return float(-np.log(np.maximum(terms, min(1, 2 / (np.pi * point.beta**2)))).sum() / 2)
