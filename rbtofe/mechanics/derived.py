"""A user's own response: any function of linear ones. Nothing here is collective."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from rbtofe.common.arrays import Floats, Mask
from rbtofe.mechanics.responses import LinearResponse, differentiate
from rbtofe.mechanics.structure import State
from rbtofe.reliability.limit_state import LimitState
from rbtofe.reliability.nataf import RandomVector

type Combination = Callable[[Floats, Mapping[str, Floats]], ArrayLike]


@dataclass(frozen=True)
class Derived:
    """A `Response` f(values of `parts`, variables by name). The slopes of f are differences."""

    parts: tuple[LinearResponse, ...]
    function: Combination
    variables: RandomVector
    monotone = False

    def _combine(self, values: Floats, x: Floats) -> Floats:
        named = dict(zip(self.variables.names, x.T, strict=True))
        with np.errstate(invalid="ignore"):
            return np.asarray(self.function(values, named), dtype=float).ravel()

    def _of(self, state: State) -> LimitState:
        return LimitState(lambda x: self._combine(self._values(state, x), x), self.variables)

    def _values(self, state: State, x: Floats) -> Floats:
        return np.column_stack([part.value(state, x) for part in self.parts])

    def value(self, state: State, x: Floats) -> Floats:
        """See `Response`."""
        return self._of(state).physical(x)

    def is_undefined(self, state: State, x: Floats) -> Mask:
        """See `UserFormula`."""
        return self._of(state).is_undefined(x)

    def derivatives(self, state: State, x: Floats) -> tuple[Floats, Floats]:
        """See `Response`."""
        return differentiate(lambda points: self.value(state, points), x, self.variables.scales)

    def design_gradient(
        self, state: State, points: Floats, weights: Floats, shifts: Floats | None = None
    ) -> Floats:
        """See `Response`. The shifts are left out: at a converged design point they vanish."""
        values, gradient = self._values(state, points), np.zeros(len(state.density))
        sizes = np.abs(values).max(axis=0)
        steps = np.diag(1e-5 * np.maximum(sizes, 1e-6 * sizes.max() or 1))
        for part, step in zip(self.parts, steps, strict=True):
            rise = self._combine(values + step, points) - self._combine(values - step, points)
            rise[~np.isfinite(rise)] = 0  # f has no slope where it has no value
            gradient += part.design_gradient(state, points, weights * rise / (2 * step.sum()))
        return gradient
