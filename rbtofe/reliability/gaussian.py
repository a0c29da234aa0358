"""A centred Gaussian stretched towards the failure region, to draw directions or samples from.

Its covariance is the second moment of the failing points. That covers one design point, two
tails and a ring of them alike, without knowing which it is. No axis is ever narrower than the
standard normal, so likelihood ratios stay bounded.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np
import scipy
from scipy import special

from rbtofe.common.arrays import Floats
from rbtofe.common.state import Stateful

# A fit rests on at least so many effective points, or so many for each variable. With fewer, the
# covariance is mostly noise.
_FEWEST_POINTS, _POINTS_PER_VARIABLE = 100, 6
_ALIKE = 1.3  # the ratio of two deviations within which a new fit is not worth new directions


@dataclass(frozen=True)
class CentredGaussian(Stateful):
    """The density N(0, Σ).

    Attributes:
        axes: The eigenvectors of Σ, as the columns of an array of shape (n, n).
        variances: Its eigenvalues, the largest first.
    """

    axes: Floats
    variances: Floats

    saved = {"axes": "axes", "variances": "variances"}

    @classmethod
    def isotropic(cls, size: int, variance: float = 1.0) -> Self:
        """The same variance in every direction."""
        return cls(np.eye(size), np.full(size, variance))

    @classmethod
    def fit(cls, points: Floats, log_weights: Floats) -> Self:
        """Σ = Σ_k w_k u_k u_kᵀ over weighted points, less what sampling noise alone would give.

        For m effective points of a standard normal, noise gives eigenvalues up to (1 + √(n / m))²,
        the edge of the Marchenko–Pastur law.
        """
        count, size = points.shape
        enough = min(max(_FEWEST_POINTS, _POINTS_PER_VARIABLE * size), count / 2)

        def tempered(power: float) -> Floats:
            return special.softmax(power * log_weights)

        def spare_points(power: float) -> float:
            return float(1 / np.sum(tempered(power) ** 2) - enough)

        # Flatten weights that rest on a few points; the next fit starts from a better draw.
        weights = tempered(
            1.0 if spare_points(1.0) >= 0 else scipy.optimize.brentq(spare_points, 0, 1)
        )
        variances, axes = np.linalg.eigh(points.T @ (weights[:, None] * points))
        noise_edge = (1 + np.sqrt(size * np.sum(weights**2))) ** 2
        axes *= np.sign(axes[np.abs(axes).argmax(axis=0), np.arange(size)])  # not left to rounding
        return cls(axes[:, ::-1], np.maximum(1.0, variances[::-1] - noise_edge + 1))

    @property
    def log_volume(self) -> float:
        """The logarithm of √det Σ."""
        return float(np.log(self.variances).sum() / 2)

    def stretch(self, normal: Floats) -> Floats:
        """Turn standard normal rows into draws from this Gaussian, a column for each axis."""
        return normal @ (self.axes * np.sqrt(self.variances)).T

    def log_ratio(self, u: Floats) -> Floats:
        """The logarithm of this density over the standard normal one."""
        return (u @ self.axes) ** 2 @ (1 - 1 / self.variances) / 2 - self.log_volume

    def resembles(self, other: "CentredGaussian") -> bool:
        """Whether the two deviations are alike in every direction."""
        mixed = (self.axes / np.sqrt(self.variances)).T @ (other.axes * np.sqrt(other.variances))
        return bool(np.abs(np.log(np.linalg.svd(mixed, compute_uv=False))).max() < np.log(_ALIKE))
