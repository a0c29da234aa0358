"""Single random variables: by name and moments, and as maps from a standard normal variable."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
import scipy
from scipy import special

from rbtofe.common.arrays import Floats
from rbtofe.common.errors import InputError
from rbtofe.reliability.closed_forms import (
    ClosedForm,
    Gumbel,
    Lognormal,
    Normal,
    normal_log_density,
)

# Beyond this many deviations the normal tail underflows.
FARTHEST = 37.0
# Smooth families whose quantiles are slow, and the reach of the table that replaces them.
_TABULATED = ("gumbel_r", "gumbel_l", "weibull_min", "gamma", "beta", "expon", "rayleigh", "chi2")
_TABLE_REACH = 9  # in standard deviations; samples next to never lie beyond
_KNOTS = 128  # in each deviation; the cubic's error falls as the fourth power of their spacing
_CURVATURE_STEP = 1e-4  # of central differences in z; it balances truncation against rounding


def _lognormal(mean: float, std: float) -> Any:
    variance = math.log1p((std / mean) ** 2)
    return Lognormal(0.0, mean * math.exp(-variance / 2), math.sqrt(variance))


def _gumbel(mean: float, std: float) -> Any:
    scale = std * math.sqrt(6) / math.pi
    return Gumbel(mean - np.euler_gamma * scale, scale)


def _weibull(mean: float, std: float) -> Any:
    def mismatch(inverse_shape: float) -> float:
        ratio = special.gammaln(1 + 2 * inverse_shape) - 2 * special.gammaln(1 + inverse_shape)
        return float(ratio - math.log1p((std / mean) ** 2))

    inverse_shape = scipy.optimize.brentq(mismatch, 0, 100, xtol=1e-15)
    return scipy.stats.weibull_min(1 / inverse_shape, scale=mean / special.gamma(1 + inverse_shape))


_FROM_MOMENTS: dict[str, Callable[[float, float], Any]] = {
    "normal": Normal,
    "lognormal": _lognormal,
    "gumbel": _gumbel,
    "weibull": _weibull,
    "gamma": lambda mean, std: scipy.stats.gamma((mean / std) ** 2, scale=std**2 / mean),
    "exponential": lambda mean, std: scipy.stats.expon(mean - std, std),
    "uniform": lambda mean, std: scipy.stats.uniform(
        mean - math.sqrt(3) * std, math.sqrt(12) * std
    ),
}
DISTRIBUTIONS = (*_FROM_MOMENTS, "beta")


def create_distribution(
    name: str,
    mean: float | None = None,
    std: float | None = None,
    lower: float | None = None,
    upper: float | None = None,
) -> Any:
    """A `ClosedForm` or a frozen SciPy distribution, from the variable's moments or bounds."""
    if lower is not None or upper is not None:
        if name not in ("uniform", "beta"):
            raise InputError(f"lower and upper are for uniform and beta variables, not {name}.")
        if lower is None or upper is None or lower >= upper:
            raise InputError("give both lower and upper, with lower below upper.")
        if name == "uniform":
            if mean is not None or std is not None:
                raise InputError("give a uniform variable its bounds or its moments, not both.")
            return scipy.stats.uniform(lower, upper - lower)
    if name == "exponential" and std is None and mean is not None and mean > 0:
        std = mean
    if mean is None or std is None:
        bounds = ", or lower and upper" if name == "uniform" else ""
        raise InputError(f"a {name} variable needs a mean and one of std and cov{bounds}.")
    if name in ("lognormal", "weibull", "gamma") and mean <= 0:
        raise InputError(f"a {name} variable needs a positive mean; put the sign in the load.")
    if name != "beta":
        return _FROM_MOMENTS[name](mean, std)
    lower, upper = (0.0, 1.0) if lower is None or upper is None else (lower, upper)
    shape_sum = (mean - lower) * (upper - mean) / std**2 - 1
    if shape_sum <= 0:
        raise InputError(
            f"no beta variable on [{lower:g}, {upper:g}] has mean {mean:g} and std {std:g}. "
            "Widen lower and upper, or reduce std."
        )
    share = (mean - lower) / (upper - lower)
    return scipy.stats.beta(share * shape_sum, (1 - share) * shape_sum, lower, upper - lower)


_FAMILIES = {"lognorm": "lognormal", "weibull_min": "weibull", "gamma": "gamma"}


def _frozen(distribution: Any) -> Any:
    return distribution.frozen() if isinstance(distribution, ClosedForm) else distribution


def with_moments(distribution: Any, mean: float, std: float) -> Any:
    """A distribution of the same family with other moments.

    Lognormal, Weibull, gamma and beta variables keep their bounds; any other keeps its shape.
    """
    distribution = _frozen(distribution)
    if not hasattr(distribution, "dist"):
        raise InputError("this needs frozen SciPy distributions, such as stats.norm(4, 1).")
    family = distribution.dist.name
    if family == "beta":
        return create_distribution("beta", mean, std, *distribution.support())
    if family in _FAMILIES:
        lower = distribution.support()[0]
        distribution = _frozen(create_distribution(_FAMILIES[family], mean - lower, std))
    names = (distribution.dist.shapes or "").replace(",", " ").split()
    shapes = [
        *distribution.args,
        *(distribution.kwds.get(n) for n in names[len(distribution.args) :]),
    ]
    standard = distribution.dist(*shapes[: len(names)])
    scale = std / standard.std()
    return distribution.dist(*shapes[: len(names)], mean - scale * standard.mean(), scale)


def _closed_form(distribution: Any, family: str) -> ClosedForm | None:
    """The formula for a normal or lognormal SciPy distribution, and None for any other."""
    if not all(hasattr(distribution, name) for name in ("ppf", "isf", "logpdf")):
        raise InputError("expected a continuous SciPy distribution, such as stats.norm(4, 1).")
    median = float(distribution.ppf(0.5))
    if not math.isfinite(median):
        raise InputError("the distribution's parameters are not valid.")
    if family == "norm":
        return Normal(float(distribution.mean()), float(distribution.std()))
    if family == "lognorm":
        shift = float(distribution.support()[0])
        above = float(distribution.isf(special.ndtr(-1.0)))
        return Lognormal(shift, median - shift, math.log((above - shift) / (median - shift)))
    return None


def _tabulate(function: Callable[[Floats], Floats]) -> Floats:
    """Hermite's cubics between the knots, of shape (4, pieces), the highest power first.

    Their slopes are differences of the fourth order.
    """
    last = _KNOTS * _TABLE_REACH + 2
    x = function(np.arange(-last, last + 1) / _KNOTS)
    slopes = _KNOTS * (8 * (x[3:-1] - x[1:-3]) - (x[4:] - x[:-4])) / 12
    chord, left, right = _KNOTS * np.diff(x[2:-2]), slopes[:-1], slopes[1:]
    cubic, square = _KNOTS**2 * (left + right - 2 * chord), _KNOTS * (3 * chord - 2 * left - right)
    return np.array([cubic, square, left, x[2:-3]])


class Marginal:
    """The map x = F⁻¹(Φ(z)) of one distribution, accurate in both tails.

    Attributes:
        is_normal: Whether the map is mean + std · z.
    """

    def __init__(self, distribution: Any) -> None:
        self._distribution = distribution
        family = getattr(getattr(distribution, "dist", None), "name", "")
        is_formula = isinstance(distribution, ClosedForm)
        self._formula = distribution if is_formula else _closed_form(distribution, family)
        self.mean, self.std = float(distribution.mean()), float(distribution.std())
        if is_formula and not (math.isfinite(self.mean) and 0 < self.std < math.inf):
            raise InputError("the distribution's parameters are not valid.")
        self.is_normal = isinstance(self._formula, Normal)
        is_slow = family in _TABULATED or isinstance(distribution, Gumbel)
        self._table = _tabulate(self._quantile) if is_slow else None

    def value(self, z: Floats) -> Floats:
        """The variable at standard normal values z."""
        if self.is_normal:
            return self.mean + self.std * z
        z = np.clip(z, -FARTHEST, FARTHEST)
        if self._table is None:
            return self._quantile(z)
        # The knots are even, which spares the search that SciPy would make.
        piece = np.clip(((z + _TABLE_REACH) * _KNOTS).astype(int), 0, self._table.shape[1] - 1)
        offset = z + _TABLE_REACH - piece / _KNOTS
        x = self._table[0].take(piece)
        for coefficients in self._table[1:]:
            x = x * offset + coefficients.take(piece)
        far = np.abs(z) > _TABLE_REACH
        if far.any():
            x[far] = self._quantile(z[far])
        return x

    def _quantile(self, z: Floats) -> Floats:
        """F⁻¹(Φ(z)), from the nearer tail so that no digits are lost."""
        if self._formula is not None:
            return self._formula.value(z)
        tail = special.ndtr(-np.abs(z))
        upper = z > 0
        x = np.empty(z.shape)
        x[upper] = self._distribution.isf(tail[upper])
        x[~upper] = self._distribution.ppf(tail[~upper])
        return x

    def slope(self, z: Floats) -> Floats:
        """The derivative dx/dz = φ(z) / f(x)."""
        if self._formula is not None:
            return self._formula.slope(np.clip(z, -FARTHEST, FARTHEST))
        log_density = self._distribution.logpdf(self.value(z))
        # Where x has rounded onto a bound the density can be zero, and the map is flat.
        log_density = np.where(np.isfinite(log_density), log_density, np.inf)
        return np.exp(normal_log_density(z) - log_density)

    def curvature(self, z: Floats) -> Floats:
        """The derivative d²x/dz², by differences: SciPy has no derivative of a density."""
        step = _CURVATURE_STEP
        return (self.slope(z + step) - self.slope(z - step)) / (2 * step)
