"""What every reliability method returns."""

from dataclasses import dataclass, field, replace

import numpy as np
from scipy import special

from rbtofe.common.arrays import Floats

Z_95 = 1.96  # the half-width of a 95% interval, in standard errors


@dataclass(frozen=True)
class Estimate:
    """A failure probability, and how far to trust it.

    Attributes:
        pf: The probability of g ≤ 0; NaN where FORM or SORM has no design point.
        beta: −Φ⁻¹(pf).
        method: The method that gave `pf`.
        converged: False if the method stopped short of its tolerance; `message` says why.
        ci95: A 95% interval for `pf`, where the method has one.
        upper_bound: Nothing failed, so `pf` is a bound and no estimate.
        samples: The samples or directions behind `pf`.
        evaluations: Calls of the limit state, counted by point.
        design_points: One row for each, in the variables' own units, the most likely first.
        importance: Each variable's share in the failure; the shares sum to 1.
        message: What went wrong, if anything, and whether a budget ran out.
        components: By the matrix-based method, each one's "pf" and "beta", its "importance" (the
            probability that it has failed if the system has) and "sensitivity" (∂β/∂β_i).
        failing: Internal: failing samples in standard normal space, where a method keeps them.
    """

    pf: float
    beta: float
    method: str
    converged: bool
    ci95: tuple[float, float] | None = None
    upper_bound: bool = False
    samples: int = 0
    evaluations: int = 0
    design_points: Floats = field(default_factory=lambda: np.empty((0, 0)))
    importance: dict[str, float] = field(default_factory=dict)
    message: str = ""
    components: dict[str, dict[str, float]] = field(default_factory=dict)
    failing: Floats = field(default_factory=lambda: np.empty((0, 0)), repr=False)

    def noting(self, remark: str) -> "Estimate":
        """The same estimate with one more remark in its message."""
        return replace(self, message=f"{self.message}; {remark}" if self.message else remark)

    def doubted(self, reason: str) -> "Estimate":
        """The same estimate as not converged, for a reason."""
        return replace(self.noting(reason), converged=False)


@dataclass(frozen=True)
class Quantile:
    """The level t with P(g ≤ t) = pf. For any parameter ρ, dt/dρ = Σ weights · ∂g/∂ρ(points).

    Attributes:
        level: t, a value of g in its own units. It is the margin that is left at the target
            probability: P(g ≤ 0) ≤ pf holds just where t ≥ 0.
        points: In standard normal space, of shape (points, n).
        weights: Of shape (points,); they sum to 1.
        width: dt / d ln pf, the change of level that goes with a relative change of pf.
        shifts: For each point a vector v, where dt/dρ also has the terms v · ∂²g/∂u∂ρ.
        revised: Whether the points have jumped, so that t need not follow from the last one.
        failed: Whether a sample of a mini-batch has failed.
    """

    level: float
    points: Floats
    weights: Floats
    width: float
    shifts: Floats | None = None
    revised: bool = False
    failed: bool = False


def upper_bound(pf: float, method: str, samples: int, message: str) -> Estimate:
    """The result of a method that saw no failure, and so only knows that P is at most `pf`."""
    beta = -float(special.ndtri(pf))
    return Estimate(pf, beta, method, False, (0.0, pf), True, samples, message=message)


def from_rarer_side(
    rare: float,
    interval: tuple[float, float],
    failure_is_rare: bool,
    *,
    method: str,
    converged: bool,
    samples: int,
    message: str = "",
    bound: bool = False,
    importance: dict[str, float] | None = None,
) -> Estimate:
    """An estimate from the probability of the rarer outcome, so that β keeps its digits.

    Args:
        rare: That probability.
        interval: Its 95% interval.
        failure_is_rare: Whether the outcome is failure, and not survival.
        method: See `Estimate`.
        converged: See `Estimate`.
        samples: See `Estimate`.
        message: See `Estimate`.
        bound: Whether the outcome was never seen, so that `rare` is an upper bound.
        importance: See `Estimate`.
    """
    rare, low, high = (float(np.clip(p, 0, 1)) for p in (rare, *interval))
    beta = -float(special.ndtri(rare))
    if not failure_is_rare:
        rare, low, high = 1 - rare, 1 - high, 1 - low
        beta = -beta
    bound = bound and failure_is_rare
    figures = (rare, beta, method, converged, (low, high), bound, samples)
    return Estimate(*figures, importance=importance or {}, message=message)
