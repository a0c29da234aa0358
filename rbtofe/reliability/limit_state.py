"""A limit state as the methods see it: a function of standard normal variables."""

import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from rbtofe.common.arrays import Floats, Mask
from rbtofe.common.errors import InputError
from rbtofe.reliability.nataf import RandomVector

type LimitStateFunction = Callable[[Floats], ArrayLike]


class BudgetError(Exception):
    """Evaluating these points would exceed the limit state's budget, so none of them was."""


@dataclass(frozen=True)
class LimitStateSettings:
    """How what the caller does not give is approximated.

    Attributes:
        gradient_step: Of central differences in u; it balances truncation against rounding.
        hessian_step: Longer, since the gradients that it divides may be differences themselves.
        halvings: They find the edge of g's domain to a millionth of its distance.
        costly_step: Of the forward differences of a costly g. It is long, since such a g often
            comes from a solver with a tolerance.
        costly_halvings: Those for a costly g.
        scatter_samples: Enough for the order of magnitude of g's scatter.
        rough_error: The factor on the standard error of a negligible probability, which saves
            about its square in samples.
    """

    gradient_step: float = 1e-5
    hessian_step: float = 1e-3
    halvings: int = 20
    costly_step: float = 1e-3
    costly_halvings: int = 3
    scatter_samples: int = 64
    rough_error: float = 10.0


SETTINGS = LimitStateSettings()


class LimitState:
    """g(x(u)), with derivatives in u: by the chain rule where given in x, else by differences.

    Args:
        function: g at points x of shape (points, n).
        variables: The distribution of x.
        gradient: ∂g/∂x at one point.
        hessian: ∂²g/∂x² at one point; used together with `gradient`.

    Attributes:
        size: The number of variables, n.
        evaluations: The points at which g has been evaluated so far.
        budget: The most evaluations. A call that would exceed it raises `BudgetError`.
        has_many_variables: Whether to search and sample without Hessians, and without relying on
            rays to cover all directions. Only `estimate` asks for that.
        is_costly: Whether to save evaluations at the price of accurate derivatives.
        ran_out: Whether a call has been refused for that reason, outside `spending`.
        negligible: A probability so far from what matters that a rougher estimate will do.
        was_undefined: Whether g has been NaN at some point.
    """

    budget = math.inf
    has_many_variables = False
    is_costly = False
    ran_out = False
    negligible = 0.0
    was_undefined = False

    def __init__(
        self,
        function: LimitStateFunction,
        variables: RandomVector,
        gradient: LimitStateFunction | None = None,
        hessian: LimitStateFunction | None = None,
    ) -> None:
        self.variables = variables
        self.size = len(variables)
        self.evaluations = 0
        self._function, self._gradient, self._hessian = function, gradient, hessian

    @property
    def has_gradient(self) -> bool:
        """Whether derivatives take no evaluation of g."""
        return self._gradient is not None

    @property
    def remaining(self) -> float:
        """The evaluations that the budget still allows."""
        return self.budget - self.evaluations

    def affordable(self, most: int) -> int:
        """The size of a batch of samples: up to `most`, and half of what the budget allows.

        The other half is for the halvings at its NaNs. A batch that runs out in those is lost.
        """
        return int(np.clip(self.remaining / 2, 1, most))

    @contextmanager
    def spending(self, share: float) -> Iterator[None]:
        """Allow a block of code only a share of what remains of the budget."""
        whole, ran_out = self.budget, self.ran_out
        self.budget = self.evaluations + share * self.remaining
        try:
            yield
        finally:
            self.budget, self.ran_out = whole, ran_out

    def __call__(self, u: Floats) -> Floats:
        """The values at points u of shape (points, n)."""
        return self.physical(self.variables.to_physical(u))

    def physical(self, x: Floats) -> Floats:
        """The values at points in the variables' own units.

        Where g is NaN, it keeps the last value that it has on the line there from the medians. So
        it stays continuous, and gains no failure region. See `require_defined`.
        """
        values = self._evaluate(x)
        if (undefined := np.isnan(values)).any():
            self.was_undefined = True
            values[undefined] = self._last_defined(x[undefined])
        return values

    def probe(self, u: Floats) -> Floats:
        """The values at points u, NaNs included, for a search that only passes those by."""
        return self._evaluate(self.variables.to_physical(u))

    def is_undefined(self, x: Floats) -> Mask:
        """Whether g is NaN at each of the points x."""
        return np.isnan(self._evaluate(x))

    def _evaluate(self, x: Floats) -> Floats:
        if len(x) > self.remaining:
            self.ran_out = True
            raise BudgetError
        with np.errstate(invalid="ignore"):
            values = np.asarray(self._function(x), dtype=float).ravel()
        self.evaluations += len(x)
        if len(values) != len(x):
            raise InputError(
                f"the limit state gave {len(values)} values for {len(x)} points. "
                "It must take x of shape (points, variables) and return one value a row."
            )
        return np.clip(values, -1e150, 1e150)

    def _last_defined(self, outer: Floats) -> Floats:
        """By bisection, g at the edge of its domain between the medians and some points.

        SciPy's root finders need a value on both sides, and return no point on a chosen side.
        """
        inner = self.variables.to_physical(np.zeros((1, self.size)))
        if np.isnan(values := self._evaluate(inner)).any():
            point = dict(zip(self.variables.names, inner[0].tolist(), strict=True))
            raise InputError(f"the limit state is NaN at {point}. Return g ≤ 0 if that is failure.")
        for _ in range(SETTINGS.costly_halvings if self.is_costly else SETTINGS.halvings):
            middle = (inner + outer) / 2
            beyond = np.isnan(middle_values := self._evaluate(middle))
            inner = np.where(beyond[:, None], inner, middle)
            outer = np.where(beyond[:, None], middle, outer)
            values = np.where(beyond, values, middle_values)
        return values

    def value(self, u: Floats) -> float:
        """The value at one point."""
        return float(self(u[None])[0])

    def lowered(self, level: float) -> "LimitState":
        """The limit state g − level, whose derivatives are taken by differences."""
        return LimitState(lambda x: self.physical(x) - level, self.variables)

    def error_allowance(self, rare: float) -> float:
        """The factor on the standard error that is asked of the rarer outcome's probability."""
        return SETTINGS.rough_error if rare < self.negligible else 1.0

    def scatter(self) -> float:
        """A positive measure of how far g varies, which gives it a scale."""
        values = self(
            np.random.default_rng(0).standard_normal((SETTINGS.scatter_samples, self.size))
        )
        return float(np.median(np.abs(values - np.median(values))) or np.abs(values).max() or 1)

    def gradient(self, u: Floats, value: float | None = None) -> Floats:
        """∂g/∂u at one point. Given its `value` there, a costly g takes forward differences."""
        if self._gradient is not None:
            with np.errstate(invalid="ignore"):
                slopes = np.asarray(self._gradient(self.variables.to_physical(u)), dtype=float)
            if not np.isnan(slopes).any():
                return slopes @ self.variables.jacobian(u)
        if self.is_costly and value is not None:
            step = SETTINGS.costly_step
            return (self(u + step * np.eye(self.size)) - value) / step
        step = SETTINGS.gradient_step
        shifts = step * np.eye(self.size)
        return (self(u + shifts) - self(u - shifts)) / (2 * step)

    def hessian(self, u: Floats) -> Floats:
        """∂²g/∂u² at one point."""
        if self._gradient is not None and self._hessian is not None:
            x = self.variables.to_physical(u)
            with np.errstate(invalid="ignore"):
                gradient, hessian = np.asarray(self._gradient(x)), np.asarray(self._hessian(x))
            if not (np.isnan(gradient).any() or np.isnan(hessian).any()):
                return self.variables.standard_hessian(u, gradient, hessian)
        step = SETTINGS.hessian_step
        if self.has_many_variables and not self.has_gradient:
            return self._second_differences(u, step)
        rows = [self.gradient(u + s) - self.gradient(u - s) for s in step * np.eye(self.size)]
        return (np.array(rows) + np.array(rows).T) / (4 * step)

    def hessian_product(self, u: Floats, direction: Floats) -> Floats:
        """∂²g/∂u² at one point times a unit vector, from two gradients."""
        step = SETTINGS.hessian_step
        above, below = self.gradient(u + step * direction), self.gradient(u - step * direction)
        return (above - below) / (2 * step)

    def _second_differences(self, u: Floats, step: float) -> Floats:
        """The Hessian from n² + n + 1 values, a quarter of what differences of gradients take.

        The second difference along e_i + e_j is H_ii + 2 H_ij + H_jj.
        """
        shifts, middle = step * np.eye(self.size), self.value(u)

        def along(moves: Floats) -> Floats:
            values = self(u + np.vstack([moves, -moves])).reshape(2, -1)
            return (values.sum(axis=0) - 2 * middle) / step**2

        diagonal = along(shifts)
        hessian = np.diag(diagonal)
        for i in range(1, self.size):
            mixed = (along(shifts[i] + shifts[:i]) - diagonal[i] - diagonal[:i]) / 2
            hessian[i, :i] = hessian[:i, i] = mixed
        return hessian
