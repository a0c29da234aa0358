"""A user's formulas in place of a structure. Derivatives are differences; nothing is collective."""

from collections.abc import Callable
from dataclasses import dataclass

from mpi4py import MPI

import numpy as np
from numpy.typing import ArrayLike

from rbtofe.common.arrays import Floats, Mask
from rbtofe.common.timing import Stopwatch
from rbtofe.mechanics.responses import differentiate
from rbtofe.mechanics.structure import State
from rbtofe.reliability.limit_state import LimitState
from rbtofe.reliability.nataf import RandomVector

type Formula = Callable[[Floats, Floats], ArrayLike]


class Ranges:
    """A `Structure` whose densities are the places of design variables within their bounds."""

    comm, penalty, solves = MPI.COMM_SELF, 1.0, 0

    def __init__(self, lower: Floats, upper: Floats) -> None:
        self.lower, self.upper, self.clock = lower, upper, Stopwatch()
        self.volumes: Floats = np.ones(len(lower))

    def design(self, places: Floats) -> Floats:
        """The design variables in the user's units."""
        return self.lower * (1 - places) + self.upper * places

    def gradient(self, function: Callable[[Floats], float], places: Floats) -> Floats:
        """That of a function of the design, in the places. No step leaves the bounds."""
        steps = np.diag(1e-5 * np.maximum(np.minimum(places, 1 - places), 1e-3))
        above, below = np.minimum(places + steps, 1), np.maximum(places - steps, 0)
        values = np.array([[function(self.design(row)) for row in side] for side in (above, below)])
        return (values[0] - values[1]) / np.diag(above - below)

    def analyze(self, density: Floats, rtol: float | None = None, *, exact: bool = False) -> State:
        """See `Structure`. There is nothing to solve."""

        def zero(_: Floats) -> Floats:
            return 0 * density

        return State(density, np.empty((0, 0)), np.empty((0, 0, 0)), zero, zero, zero)

    def destroy(self) -> None:
        """There is nothing to free."""


@dataclass(frozen=True)
class FormulaResponse:
    """A `Response` that is a user's limit state g(design, x)."""

    formula: Formula
    ranges: Ranges
    variables: RandomVector
    monotone = False

    def _of(self, design: Floats) -> LimitState:
        return LimitState(lambda x: self.formula(design, x), self.variables)

    def _at(self, design: Floats, x: Floats) -> Floats:
        return self._of(design).physical(x)

    def is_undefined(self, state: State, x: Floats) -> Mask:
        """See `UserFormula`."""
        return self._of(self.ranges.design(state.density)).is_undefined(x)

    def value(self, state: State, x: Floats) -> Floats:
        """See `Response`."""
        return self._at(self.ranges.design(state.density), x)

    def derivatives(self, state: State, x: Floats) -> tuple[Floats, Floats]:
        """See `Response`."""
        return differentiate(lambda points: self.value(state, points), x, self.variables.scales)

    def design_gradient(
        self, state: State, points: Floats, weights: Floats, shifts: Floats | None = None
    ) -> Floats:
        """See `Response`."""
        if shifts is not None and shifts.any():
            step = 1e-2 / np.abs(shifts / self.variables.scales).max()
            points = np.vstack([points, points + step * shifts, points - step * shifts])
            weights = np.append(weights, np.repeat([0.5 / step, -0.5 / step], len(weights)))
        return self.ranges.gradient(lambda d: float(weights @ self._at(d, points)), state.density)
