"""Random vectors, and Nataf's map to them from independent standard normal variables."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy import optimize, special

from rbtofe.common.arrays import Floats
from rbtofe.common.errors import InputError, naming
from rbtofe.reliability.marginals import Marginal


class RandomVector:
    """Named random variables joined by a Gaussian copula: x_i = F_i⁻¹(Φ(z_i)), z = L u.

    Args:
        variables: A frozen continuous SciPy distribution for each name.
        correlation: Pearson correlation matrix of the variables themselves, in that order.

    Attributes:
        names: The variables, in the order of the columns of x.
        mean: Their means.
        gaussian_correlation: The correlation L Lᵀ of z that gives x the one asked for.
    """

    def __init__(self, variables: Mapping[str, Any], correlation: ArrayLike | None = None) -> None:
        self.names = tuple(variables)
        self._marginals = []
        for name, distribution in variables.items():
            with naming(name):
                self._marginals.append(Marginal(distribution))
        self.mean = np.array([marginal.mean for marginal in self._marginals])
        self.gaussian_correlation = np.eye(len(self))
        if correlation is not None:
            self._match(np.asarray(correlation, dtype=float))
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

    def to_physical(self, u: ArrayLike) -> Floats:
        """The variables at standard normal points u, of shape (n,) or (points, n)."""
        z = self._factor @ np.atleast_2d(u).T
        for row, marginal in zip(z, self._marginals, strict=True):
            row[:] = marginal.value(row)
        return z.T.reshape(np.shape(u))

    def jacobian(self, u: Floats) -> Floats:
        """The matrix ∂x_i/∂u_j at one point."""
        z = (self._factor @ u)[:, None]
        slopes = np.array([m.slope(row) for m, row in zip(self._marginals, z, strict=True)])
        return slopes * self._factor

    def standard_hessian(self, u: Floats, gradient: Floats, hessian: Floats) -> Floats:
        """The Hessian in u of a function whose derivatives in x are given."""
        z = (self._factor @ u)[:, None]
        bends = np.array([m.curvature(row) for m, row in zip(self._marginals, z, strict=True)])
        jacobian = self.jacobian(u)
        own_bend = self._factor.T @ (gradient[:, None] * bends * self._factor)
        return jacobian.T @ hessian @ jacobian + own_bend

    def importance(self, normal: Floats) -> Floats:
        """Each variable's share in a direction of u, whatever the order of the variables."""
        shares = np.linalg.solve(self._factor.T, normal) ** 2
        return shares / shares.sum()

    def _match(self, correlation: Floats) -> None:
        size = len(self)
        if correlation.shape != (size, size) or not (
            np.allclose(correlation, correlation.T) and np.allclose(np.diag(correlation), 1)
        ):
            raise InputError(
                f"the correlation must be a symmetric {size}×{size} matrix with a unit diagonal."
            )
        for i, j in zip(*np.nonzero(np.triu(correlation, 1)), strict=True):
            with naming(f"{self.names[i]} and {self.names[j]}"):
                value = _gaussian_value(self._marginals[i], self._marginals[j], correlation[i, j])
            self.gaussian_correlation[i, j] = self.gaussian_correlation[j, i] = value


def _gaussian_value(first: Marginal, second: Marginal, wanted: float) -> float:
    """The correlation of z that gives two variables the Pearson correlation `wanted`."""
    if not np.isfinite(first.std * second.std):
        raise InputError("a variable without a finite deviation has no Pearson correlation.")
    z, weights = special.roots_hermitenorm(64)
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
    return float(optimize.brentq(lambda value: pearson(value) - wanted, -1, 1, xtol=1e-14))
