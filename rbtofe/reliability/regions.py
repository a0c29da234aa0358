"""A Gaussian for each failure region, and their mixture, as a proposal in many variables.

A centred Gaussian does not serve there. Failure can shift one variable by five deviations and
shrink a hundred others by a tenth, and a proposal has to follow both.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
import scipy
from scipy import special

from rbtofe.common.arrays import Floats


@dataclass(frozen=True)
class RegionSettings:
    """How the Gaussians are fitted and mixed.

    Attributes:
        fewest_points: The effective points below which a fit would be noise.
        points_per_variable: From so many effective points on, a Gaussian gets axes of its own.
        noise_margin: On the spread that noise gives the eigenvalues, since that is only a limit
            for many points of equal weight.
        least_variance: It keeps a Gaussian from collapsing onto a thin region's samples.
        widenings: Each is a share of a Gaussian's samples, and the powers to which variances
            below 1 are raised for it: those of its axes, and the common one. A failure region has
            exponential tails, in which a narrow Gaussian alone would give unbounded weights.
        even_share: Of the samples, spread evenly, so that an underrated region is still sampled.
        clipped_weights: So many of the largest are cut to one size in a fit, which steadies it.
        negligible_share: A region with less of the probability is dropped.
        unit_variance: A tilted Gaussian needs no axis for a variance this near to 1.
        largest_tilt: For a slope of 1. It is about β for a plane, and more for a narrow region.
    """

    fewest_points: int = 10
    points_per_variable: int = 4
    noise_margin: float = 1.2
    least_variance: float = 0.01
    widenings: tuple[tuple[float, float, float], ...] = (
        (0.5, 1.0, 1.0),
        (0.25, 0.5, 1.0),
        (0.15, 0.0, 1.0),
        (0.1, 0.0, 0.3),
    )
    even_share: float = 0.15
    clipped_weights: int = 10
    negligible_share: float = 1e-5
    unit_variance: float = 0.01
    largest_tilt: float = 1000.0


SETTINGS = RegionSettings()


@dataclass(frozen=True)
class Region:
    """A Gaussian with variances of its own along a few axes, and a common one across them.

    Attributes:
        log_probability: That of the failures which it stands for.
        centre: Its mean, of shape (n,).
        common: The variance in every direction that is normal to the axes.
        axes: Orthonormal columns, of shape (n, axes).
        variances: Along them.
        is_tilted: Whether its shape comes from g's derivatives. Samples could only blur that.
    """

    log_probability: float
    centre: Floats
    common: float
    axes: Floats
    variances: Floats
    is_tilted: bool = False

    @classmethod
    def tilted(cls, u: Floats, value: float, gradient: Floats, hessian: Floats) -> Self | None:
        """The density φ exp(−λ q) / M, for the quadratic q with these derivatives at u.

        It is a Gaussian with the precision I + λ H. With the λ > 0 that makes the mean of q zero,
        about half its samples have q ≤ 0, and none of those has a weight over M. That bound stands
        for its probability. None if there is no such λ.
        """
        slope = np.linalg.norm(gradient)
        if not (0 < slope < np.inf and np.isfinite(hessian).all()):
            return None
        curvatures, axes = np.linalg.eigh(hessian / slope)
        linear = (gradient - hessian @ u) @ axes / slope
        constant = (value - gradient @ u + u @ hessian @ u / 2) / slope

        def moments(tilt: float) -> tuple[Floats, Floats]:
            variances = 1 / (1 + tilt * curvatures)
            return -tilt * linear * variances, variances

        def mean_value(tilt: float) -> float:
            means, variances = moments(tilt)
            return float(constant + linear @ means + curvatures @ (means**2 + variances) / 2)

        highest = (1 - 1e-6) / max(-curvatures[0], 1 / SETTINGS.largest_tilt)
        if not mean_value(0) > 0 > mean_value(highest):
            return None
        tilt = scipy.optimize.brentq(mean_value, 0, highest)
        means, variances = moments(tilt)
        log_bound = (np.log(variances).sum() - tilt * linear @ means) / 2 - tilt * constant
        own = np.abs(variances - 1) > SETTINGS.unit_variance
        return cls(float(log_bound), axes @ means, 1.0, axes[:, own], variances[own], True)

    @classmethod
    def round(cls, log_probability: float, centre: Floats, variance: float = 1.0) -> Self:
        """The same variance in every direction."""
        return cls(log_probability, centre, variance, np.empty((len(centre), 0)), np.empty(0))

    def fitted(self, log_probability: float, points: Floats, weights: Floats) -> "Region":
        """The Gaussian with the moments of weighted points, as far as they exceed the noise.

        With m effective points, the centre moves by James and Stein's share of the mean's shift.
        Eigenvalues within (1 ± √(n / m))² of the common variance, the range of the
        Marchenko–Pastur law, get no axis.
        """
        size = len(self.centre)
        weights = weights / weights.sum()
        effective = 1 / np.sum(weights**2)
        if self.is_tilted or effective < SETTINGS.fewest_points:
            return replace(self, log_probability=log_probability)
        mean = weights @ points
        scaled = np.sqrt(weights[:, None] / (1 - 1 / effective)) * (points - mean)
        total = float(np.sum(scaled**2))
        shift = mean - self.centre
        noise = total / effective / max(float(shift @ shift), 1e-300)
        centre = self.centre + shift * max(0, 1 - noise)
        if effective < SETTINGS.points_per_variable * size:
            return Region.round(log_probability, centre, max(total / size, SETTINGS.least_variance))
        variances, axes = np.linalg.eigh(scaled.T @ scaled)
        variances = np.maximum(variances, SETTINGS.least_variance)
        spread = SETTINGS.noise_margin * np.sqrt(size / effective)
        low, high = (1 - spread) ** 2, (1 + spread) ** 2
        ratios = variances / variances[size // 2]
        alike = (low <= ratios) & (ratios <= high)
        if alike.sum() == 1:  # an axis of its own can be widened without the others
            return Region(log_probability, centre, 1.0, axes, variances)
        common = float(variances[alike].mean())
        own = variances[~alike]
        own = np.where(own < common, own / low, own / high)
        return Region(log_probability, centre, common, axes[:, ~alike], own)

    def widened(self) -> list[tuple[float, float, Floats]]:
        """For each of its widenings: the share, the common variance and those of the axes."""
        if self.is_tilted or not len(self.variances):
            return [(1.0, self.common, self.variances)]
        return [
            (
                share,
                max(self.common, self.common**common_power),
                np.maximum(self.variances, self.variances**power),
            )
            for share, power, common_power in SETTINGS.widenings
        ]


class RegionMixture:
    """A proposal h that gives each region samples in about the proportion of its probability.

    Attributes:
        regions: Its Gaussians.
        log_probability: The logarithm of the sum of their probabilities.
    """

    def __init__(self, regions: Sequence[Region]) -> None:
        self.regions = list(regions)
        logs = np.array([region.log_probability for region in regions])
        self.log_probability = float(special.logsumexp(logs))
        even = SETTINGS.even_share
        shares = (1 - even) * np.exp(logs - self.log_probability) + even / len(regions)
        # A term is one widening of one region.
        self._terms = [(k, *each) for k, region in enumerate(regions) for each in region.widened()]
        owners = np.array([term[0] for term in self._terms])
        self._first_terms = np.searchsorted(owners, np.arange(len(regions)))
        self._shares = shares[owners] * [term[1] for term in self._terms]
        self._common = np.array([term[2] for term in self._terms])
        self._centres = np.array([region.centre for region in regions])[owners]
        self._axes = np.hstack([region.axes for region in regions])
        self._offsets = np.concatenate([region.centre @ region.axes for region in regions])
        ends = np.cumsum([len(region.variances) for region in regions])
        self._precisions = np.zeros((len(self._offsets), len(owners)))
        log_volumes = len(self._axes) * np.log(self._common) / 2
        for term, (k, _, common, variances) in enumerate(self._terms):
            self._precisions[ends[k] - len(variances) : ends[k], term] = 1 / variances - 1 / common
            log_volumes[term] += np.log(variances / common).sum() / 2
        squares = np.sum(self._centres**2, axis=1)
        self._constants = np.log(self._shares) - log_volumes - squares / (2 * self._common)

    def draw(self, count: int, rng: np.random.Generator) -> Floats:
        """Samples of shape (count, n), ordered by their region."""
        u = rng.standard_normal((count, len(self._axes)))
        blocks = np.split(u, np.cumsum(rng.multinomial(count, self._shares))[:-1])
        for rows, (k, _, common, variances) in zip(blocks, self._terms, strict=True):
            region = self.regions[k]
            if len(variances):
                rows += (rows @ region.axes * (np.sqrt(variances / common) - 1)) @ region.axes.T
            rows *= np.sqrt(common)
            rows += region.centre
        return u

    def _ratios(self, u: Floats) -> tuple[Floats, Floats]:
        """Each term's part of h / φ over the largest, as (points, terms), and ln of the largest."""
        logs = u @ (self._centres.T / self._common)
        logs += self._constants
        logs += np.outer(np.einsum("ij,ij->i", u, u), (1 - 1 / self._common) / 2)
        if len(self._offsets):
            logs -= (u @ self._axes - self._offsets) ** 2 @ (self._precisions / 2)
        largest = logs.max(axis=1)
        logs -= largest[:, None]
        return np.exp(logs, out=logs), largest

    def log_weights(self, u: Floats) -> Floats:
        """The logarithm of the standard normal density over this one."""
        ratios, largest = self._ratios(u)
        return -largest - np.log(ratios.sum(axis=1))

    def fitted(self, failing: Floats, count: int) -> "RegionMixture":
        """One step of expectation–maximization, from the failing ones of `count` own samples."""
        ratios, largest = self._ratios(failing)
        sums = ratios.sum(axis=1)
        log_weights = -largest - np.log(sums)
        scale = log_weights.max()
        parts = np.add.reduceat(ratios, self._first_terms, axis=1)
        parts *= (np.exp(log_weights - scale) / sums)[:, None]
        least = SETTINGS.negligible_share * parts.sum()
        regions = []
        for region, weights in zip(self.regions, np.ascontiguousarray(parts.T), strict=True):
            if (total := weights.sum()) > least:
                rows = np.flatnonzero(weights > SETTINGS.negligible_share * total)
                cap = np.sort(weights[rows])[-SETTINGS.clipped_weights :][0]
                log_probability = float(scale + np.log(total / count))
                clipped = np.minimum(weights[rows], cap)
                regions.append(region.fitted(log_probability, failing[rows], clipped))
        return RegionMixture(regions)
