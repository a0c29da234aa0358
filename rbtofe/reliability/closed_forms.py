"""The normal, lognormal and Gumbel distributions, without `scipy.stats`, which is slow to load.

They have those methods of a frozen SciPy distribution that rbtofe uses.
"""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any, override

import numpy as np
import scipy
from numpy.typing import ArrayLike
from scipy import special

from rbtofe.common.arrays import Floats


def normal_log_density(z: Any) -> Any:
    """Ln φ(z), of a number or an array."""
    return -(z**2) / 2 - math.log(2 * math.pi) / 2


def normal_density(z: Any) -> Any:
    """φ(z), of a number or an array."""
    return np.exp(normal_log_density(z))


class ClosedForm(ABC):
    """A distribution whose map x(z) from a standard normal variable z is a formula."""

    @abstractmethod
    def value(self, z: Floats) -> Floats:
        """The variable x at z."""

    @abstractmethod
    def slope(self, z: Floats) -> Floats:
        """The derivative dx/dz."""

    @abstractmethod
    def standardize(self, x: Floats) -> Floats:
        """The inverse of `value`."""

    @abstractmethod
    def mean(self) -> float:
        """The mean of x."""

    @abstractmethod
    def std(self) -> float:
        """The standard deviation of x."""

    @abstractmethod
    def frozen(self) -> Any:
        """The same distribution as SciPy's."""

    def cdf(self, x: ArrayLike) -> Floats:
        """The probability of a value below x."""
        return special.ndtr(self.standardize(np.asarray(x, float)))

    def sf(self, x: ArrayLike) -> Floats:
        """The probability of a value above x."""
        return special.ndtr(-self.standardize(np.asarray(x, float)))


@dataclass(frozen=True)
class Normal(ClosedForm):
    """x = location + scale · z."""

    location: float = 0.0
    scale: float = 1.0

    @override
    def value(self, z: Floats) -> Floats:
        return self.location + self.scale * z

    @override
    def slope(self, z: Floats) -> Floats:
        return np.full(z.shape, self.scale)

    @override
    def standardize(self, x: Floats) -> Floats:
        return (x - self.location) / self.scale

    @override
    def mean(self) -> float:
        return self.location

    @override
    def std(self) -> float:
        return self.scale

    @override
    def frozen(self) -> Any:
        return scipy.stats.norm(self.location, self.scale)


@dataclass(frozen=True)
class Lognormal(ClosedForm):
    """x = location + scale · exp(shape · z)."""

    location: float
    scale: float
    shape: float

    @override
    def value(self, z: Floats) -> Floats:
        return self.location + self.scale * np.exp(self.shape * z)

    @override
    def slope(self, z: Floats) -> Floats:
        return self.shape * self.scale * np.exp(self.shape * z)

    @override
    def standardize(self, x: Floats) -> Floats:
        with np.errstate(divide="ignore"):
            return np.log(np.maximum(x - self.location, 0) / self.scale) / self.shape

    @override
    def mean(self) -> float:
        return self.location + self.scale * math.exp(self.shape**2 / 2)

    @override
    def std(self) -> float:
        return self.scale * math.exp(self.shape**2 / 2) * math.sqrt(math.expm1(self.shape**2))

    @override
    def frozen(self) -> Any:
        return scipy.stats.lognorm(self.shape, self.location, self.scale)


@dataclass(frozen=True)
class Gumbel(ClosedForm):
    """x = location − scale · ln(−ln Φ(z)), the distribution of largest values."""

    location: float
    scale: float

    @override
    def value(self, z: Floats) -> Floats:
        return self.location - self.scale * np.log(-special.log_ndtr(z))

    @override
    def slope(self, z: Floats) -> Floats:
        log_below = special.log_ndtr(z)
        return -self.scale * np.exp(normal_log_density(z) - log_below) / log_below

    @override
    def standardize(self, x: Floats) -> Floats:
        with np.errstate(over="ignore"):
            return special.ndtri_exp(-np.exp((self.location - x) / self.scale))

    @override
    def mean(self) -> float:
        return self.location + np.euler_gamma * self.scale

    @override
    def std(self) -> float:
        return self.scale * math.pi / math.sqrt(6)

    @override
    def frozen(self) -> Any:
        return scipy.stats.gumbel_r(self.location, self.scale)
