"""Random vectors, and Nataf's map to them from independent standard normal variables."""

import copy
from collections.abc import Mapping
from functools import cached_property
from typing import Any, Self

import numpy as np
import scipy
from numpy.typing import ArrayLike
from scipy import special

from rbtofe.common.arrays import Floats, Mask
from rbtofe.common.errors import InputError, naming
from rbtofe.reliability.marginals import Marginal

_NODES = 64  # on each axis of the Gauss–Hermite rule for a Pearson correlation


class RandomVector:
    """Named random variables joined by a Gaussian copula: x_i = F_i⁻¹(Φ(z_i)), z = L u.

    Args:
        variables: A frozen continuous SciPy distribution for each name.
        correlation: Pearson correlation matrix of the variables themselves, in that order.

    Attributes:
        names: The variables, in the order of the columns of x.
        distributions: Their distributions.
        mean: Their means.
        std: Their standard deviations.
        correlation: Their Pearson correlation.
        gaussian_correlation: The correlation L Lᵀ of z that gives x the one asked for.
    """

    def __init__(self, variables: Mapping[str, Any], correlation: ArrayLike | None = None) -> None:
        self.names, self.distributions = tuple(variables), list(variables.values())
        self._marginals = []
        for name, distribution in variables.items():
            with naming(name):
                self._marginals.append(Marginal(distribution))
        self.gaussian_correlation = np.eye(len(self))
        self.correlation = np.array(
            np.eye(len(self)) if correlation is None else correlation, float
        )
        self._check_correlation()
        self._fit(np.ones(len(self), bool))

    def _fit(self, changed: Mask) -> None:
        """Find the moments, and the Gaussian correlations of the changed variables."""
        self.mean = np.array([marginal.mean for marginal in self._marginals])
        self.std = np.array([marginal.std for marginal in self._marginals])
        for i, j in np.argwhere(np.triu(self.correlation, 1) * (changed[:, None] | changed)):
            with naming(f"{self.names[i]} and {self.names[j]}"):
                pair = (self._marginals[i], self._marginals[j])
                value = _gaussian_correlation(*pair, self.correlation[i, j])
            self.gaussian_correlation[i, j] = self.gaussian_correlation[j, i] = value
        try:
            self._factor = np.linalg.cholesky(self.gaussian_correlation)
        except np.linalg.LinAlgError:
            raise InputError(
                "the correlations contradict each other: their matrix is not positive definite "
                f"(smallest eigenvalue {np.linalg.eigvalsh(self.gaussian_correlation)[0]:.3g} "
                "after the Nataf map). Weaken them."
            ) from None

    def __len__(self) -> int:
        return len(self.names)

    @cached_property
    def scales(self) -> Floats:
        """A finite size of each variable's scatter: its deviation, if it is normal."""
        return np.array([np.ptp(m.value(np.array([-0.5, 0.5]))) for m in self._marginals])

    def to_physical(self, u: ArrayLike) -> Floats:
        """The variables at standard normal points u, of shape (n,) or (points, n)."""
        z = self._factor @ np.atleast_2d(u).T
        for row, marginal in zip(z, self._marginals, strict=True):
            row[:] = marginal.value(row)
        return z.T.reshape(np.shape(u))

    def to_standard(self, x: Floats) -> Floats:
        """The standard normal coordinates u of one point x."""
        z = np.empty(len(self))
        for column, distribution in enumerate(self.distributions):
            below, above = distribution.cdf(x[column]), distribution.sf(x[column])
            z[column] = special.ndtri(max(min(below, above), 1e-300)) * (1 if below < above else -1)
        return np.linalg.solve(self._factor, z)

    def jacobian(self, u: Floats) -> Floats:
        """The matrix ∂x_i/∂u_j at one point."""
        z = (self._factor @ u)[:, None]
        slopes = np.array([m.slope(row) for m, row in zip(self._marginals, z, strict=True)])
        return slopes * self._factor

    def standard_hessian(self, u: Floats, gradient: Floats, hessian: Floats) -> Floats:
        """The Hessian in u of a function whose derivatives in x are given.

        It is Jᵀ H J + Lᵀ diag(∂g/∂x_i · d²x_i/dz_i²) L, with J = ∂x/∂u.
        """
        z = (self._factor @ u)[:, None]
        curvatures = np.array([m.curvature(row) for m, row in zip(self._marginals, z, strict=True)])
        jacobian = self.jacobian(u)
        from_marginals = self._factor.T @ (gradient[:, None] * curvatures * self._factor)
        return jacobian.T @ hessian @ jacobian + from_marginals

    def importance(self, normal: Floats) -> Floats:
        """Each variable's share in a direction α of u: (L⁻ᵀ α)², whatever the variables' order."""
        shares = np.linalg.solve(self._factor.T, normal) ** 2
        return shares / shares.sum()

    def named(self, shares: Floats) -> dict[str, float]:
        """Shares by name, scaled to sum to 1; none if they are all zero."""
        if not shares.any():
            return {}
        return dict(zip(self.names, (shares / shares.sum()).tolist(), strict=True))

    def shares(self, points: Floats, log_weights: Floats | None = None) -> dict[str, float]:
        """Each variable's importance, from how failing points u are shifted and stretched.

        The directions that count are the points' mean, and the principal axes of their covariance
        by as much as these exceed sampling noise. The axes cover opposite tails, whose mean is 0.
        """
        if not len(points):
            return {}
        weights = special.softmax(np.zeros(len(points)) if log_weights is None else log_weights)
        shift = weights @ points
        values, axes = np.linalg.eigh((points - shift).T @ (weights[:, None] * (points - shift)))
        noise = (1 + np.sqrt(len(self) * np.sum(weights**2))) ** 2
        directions = np.column_stack([shift, axes * np.sqrt(np.maximum(values - noise, 0))])
        directions = directions if directions.any() else axes * np.sqrt(np.maximum(values, 0))
        return self.named(np.sum(np.linalg.solve(self._factor.T, directions) ** 2, axis=1))

    def with_marginal(self, index: int, distribution: Any) -> Self:
        """A copy with another distribution for one variable, and the same correlation."""
        other = copy.copy(self)
        other.distributions, other._marginals = list(self.distributions), list(self._marginals)
        other.distributions[index], other._marginals[index] = distribution, Marginal(distribution)
        other.gaussian_correlation = self.gaussian_correlation.copy()
        other._fit(np.arange(len(self)) == index)
        return other

    def _check_correlation(self) -> None:
        size, correlation = len(self), self.correlation
        if correlation.shape != (size, size) or not (
            np.allclose(correlation, correlation.T) and np.allclose(np.diag(correlation), 1)
        ):
            raise InputError(
                f"the correlation must be a symmetric {size}×{size} matrix with a unit diagonal."
            )


def _gaussian_correlation(first: Marginal, second: Marginal, wanted: float) -> float:
    """The correlation of z that gives two variables the Pearson correlation `wanted`.

    It solves E[(x₁ − μ₁)(x₂ − μ₂)] / (σ₁ σ₂) = wanted, with the mean taken by quadrature.
    """
    if not np.isfinite(first.std * second.std):
        raise InputError("a variable without a finite deviation has no Pearson correlation.")
    if first.is_normal and second.is_normal and abs(wanted) < 1:
        return wanted
    z, weights = special.roots_hermitenorm(_NODES)
    weights = weights / weights.sum()
    left = weights * (first.value(z) - first.mean) / first.std

    def pearson(gaussian: float) -> float:
        right = second.value(gaussian * z[:, None] + np.sqrt(1 - gaussian**2) * z)
        return float(left @ ((right - second.mean) / second.std) @ weights)

    lowest, highest = pearson(-1), pearson(1)
    if not (lowest < wanted < highest and abs(wanted) < 1):
        raise InputError(
            f"these distributions cannot have correlation {wanted:g}. "
            f"It must lie strictly between {lowest:.4g} and {highest:.4g}."
        )
    return float(scipy.optimize.brentq(lambda value: pearson(value) - wanted, -1, 1, xtol=1e-14))
