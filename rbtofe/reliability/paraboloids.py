"""The failure regions of a costly limit state, as paraboloids about their design points.

Failure here is the rarer outcome. A paraboloid only steers the evaluations of g, so an error in it
widens an estimate's interval and does not bias it.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import scipy
from scipy import linalg, special

from rbtofe.common.arrays import Floats
from rbtofe.reliability.design_points import DesignPoint
from rbtofe.reliability.estimators.sorm import hazard
from rbtofe.reliability.limit_state import LimitState


@dataclass(frozen=True)
class ParaboloidSettings:
    """How a paraboloid is fitted, and how far it is trusted. Lengths are in standard deviations.

    Attributes:
        curvature_step: Of the differences. It is long, since the lines lie about so far out.
        curvature_share: Mixed derivatives are left out if they cost more of what remains.
        kink: If g bends by this share of its change across the surface, a mode of another scale
            takes over in front. The differences are then taken behind the surface.
        curvature_error: The relative one that a point's gap allows for.
        saddle: A saddle has some 1 + b κ this far below zero. On a ring it is zero, up to the
            error of the search.
    """

    curvature_step: float = 0.5
    curvature_share: float = 0.4
    kink: float = 0.5
    curvature_error: float = 0.2
    saddle: float = 0.01


SETTINGS = ParaboloidSettings()


@dataclass(frozen=True)
class Paraboloid:
    """The region α·u ≥ b + ½ Σ κ_i t_i², with t the coordinates of u across its normal α.

    Attributes:
        point: The design point that it was fitted at.
        normal: α, of shape (n,).
        distance: b.
        axes: Those of t, of shape (n, n − 1).
        curvatures: κ, of shape (n − 1,).
    """

    point: DesignPoint
    normal: Floats
    distance: float
    axes: Floats
    curvatures: Floats

    def height(self, t: Floats) -> Floats:
        """The α·u at which the region begins, for rows t."""
        return self.distance + t**2 @ self.curvatures / 2

    def gap(self, u: Floats) -> Floats:
        """How far points u lie in front of the region, less what its curvature may err by."""
        t = u @ self.axes
        doubt = SETTINGS.curvature_error * t**2 @ np.abs(self.curvatures) / 2
        return self.height(t) - u @ self.normal - doubt

    def descent(self) -> Floats | None:
        """If the point is a saddle, the axis along which the surface comes nearer to the origin."""
        terms = 1 + self.distance * self.curvatures
        return self.axes[:, terms.argmin()] if terms.min(initial=1) < -SETTINGS.saddle else None

    @property
    def is_on_ring(self) -> bool:
        """Whether the surface keeps its distance from the origin along some axis."""
        return bool(np.any(np.abs(1 + self.distance * self.curvatures) <= SETTINGS.saddle))

    def complement(self) -> "Paraboloid":
        """The other side of the same surface."""
        return replace(
            self, normal=-self.normal, distance=-self.distance, curvatures=-self.curvatures
        )

    @cached_property
    def tilt(self) -> float:
        """The λ with which t_i has about the variance 1 / (1 + λ κ_i) within the region.

        It is −d ln Φ(−c) / dc at the mean height c for those variances.
        """

        def excess(tilt: float) -> float:
            return tilt - hazard(self._mean_height(tilt))

        pole = -1 / float(self.curvatures.min(initial=-1e-3))
        highest = (1 - 1e-9) * pole
        return float(scipy.optimize.brentq(excess, 0, highest)) if excess(highest) > 0 else highest

    def _mean_height(self, tilt: float) -> float:
        return float(self.distance + np.sum(self.curvatures / (1 + tilt * self.curvatures)) / 2)

    @cached_property
    def log_probability(self) -> float:
        """The region's, with ln Φ(−c) taken as linear in the height c."""
        height = self._mean_height(self.tilt)
        log_mean = -np.log1p(self.tilt * self.curvatures).sum() / 2
        return float(special.log_ndtr(-height) + self.tilt * (height - self.distance) + log_mean)


def fit_paraboloid(limit_state: LimitState, point: DesignPoint, side: float) -> Paraboloid:
    """The paraboloid of side · g ≤ 0 at a point, from 2n + 3 evaluations and n(n − 1)/2 more.

    The latter give the mixed derivatives, if the budget has room. They vanish for a sum of terms
    in one variable each, and the mean curvature hardly depends on them.
    """
    size, step = limit_state.size, SETTINGS.curvature_step
    if limit_state.has_gradient:
        hessian = limit_state.hessian(point.u)
    else:
        shifts, centre = step * np.eye(size), point.u
        front, back = limit_state(centre + np.outer([-step, step], point.normal))
        if abs(front + back) > SETTINGS.kink * abs(front - back):
            centre = centre + 2 * step * point.normal
        values = limit_state(centre + np.vstack([np.zeros(size), shifts, -shifts]))
        middle, above, below = values[0], values[1 : size + 1], values[size + 1 :]
        hessian = np.diag(above + below - 2 * middle) / step**2
        i, j = np.triu_indices(size, 1)
        if 0 < len(i) <= SETTINGS.curvature_share * limit_state.remaining:
            mixed = limit_state(centre + shifts[i] + shifts[j]) - above[i] - above[j] + middle
            hessian[i, j] = hessian[j, i] = mixed / step**2
    tangents = linalg.null_space(point.normal[None])
    reduced = side * tangents.T @ hessian @ tangents / np.linalg.norm(point.gradient)
    curvatures, axes = np.linalg.eigh(reduced)
    normal = side * point.normal
    return Paraboloid(point, normal, float(normal @ point.u), tangents @ axes, curvatures)
