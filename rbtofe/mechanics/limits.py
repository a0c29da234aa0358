"""A bound on a response, as a limit state. Nothing here is collective."""

from dataclasses import dataclass

import numpy as np

from rbtofe.common.arrays import Floats
from rbtofe.mechanics.responses import Quantity, Response
from rbtofe.mechanics.structure import State
from rbtofe.reliability.limit_state import LimitState
from rbtofe.reliability.nataf import RandomVector


@dataclass(frozen=True)
class Limit:
    """The margin g = sign · (bound − R), in the worst of some load cases.

    Attributes:
        name: The user's name for it.
        responses: R in each of the cases.
        bound: A number or a random variable.
        sign: 1 for an upper bound, −1 for a lower one.
        target: The allowed probability of g ≤ 0; None if it need only hold at the mean.
    """

    name: str
    responses: tuple[Response, ...]
    bound: Quantity
    sign: float = 1.0
    target: float | None = None

    def _demands(self, state: State, x: Floats) -> Floats:
        return self.sign * np.array([response.value(state, x) for response in self.responses])

    def response(self, state: State, x: Floats) -> Floats:
        """R in the worst case, at points of shape (points, n)."""
        return self.sign * self._demands(state, x).max(axis=0)

    def margin(self, state: State, x: Floats) -> Floats:
        """The margin at points of shape (points, n)."""
        return self.sign * (self.bound.value(x) - self.response(state, x))

    def limit_state(self, state: State, variables: RandomVector) -> LimitState:
        """The margin of one design, with its exact derivatives."""

        def derivatives(x: Floats) -> tuple[Floats, Floats]:
            return self.responses[self._demands(state, x[None]).argmax()].derivatives(state, x)

        return LimitState(
            lambda x: self.margin(state, x),
            variables,
            lambda x: self.sign * (self.bound.gradient(len(x)) - derivatives(x)[0]),
            lambda x: -self.sign * derivatives(x)[1],
        )

    def design_gradient(
        self, state: State, points: Floats, weights: Floats, shifts: Floats | None = None
    ) -> Floats:
        """As `Response.design_gradient`, for the margin."""
        worst = self._demands(state, points).argmax(axis=0)
        gradient = np.zeros(len(state.density))
        for case in np.unique(worst):
            own = worst == case
            moves = None if shifts is None else shifts[own]
            gradient += self.responses[case].design_gradient(
                state, points[own], weights[own], moves
            )
        return -self.sign * gradient
