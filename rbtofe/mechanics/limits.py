"""A bound on a response, as a limit state. Nothing here is collective."""

from dataclasses import dataclass, field, replace

import numpy as np

from rbtofe.common.arrays import Floats, Indices
from rbtofe.mechanics.responses import Quantity, Response, gradient_by_part
from rbtofe.mechanics.structure import State
from rbtofe.reliability.limit_state import LimitState
from rbtofe.reliability.nataf import RandomVector


@dataclass
class Correction:
    """A factor on a model's response, which brings it to that of the part that gets built."""

    factor: float = 1.0


@dataclass(frozen=True)
class Limit:
    """The margin g = sign · (bound − R), in the worst of some load cases.

    Attributes:
        name: The user's name for it.
        responses: R in each of the cases.
        bound: A number or a random variable.
        sign: 1 for an upper bound, −1 for a lower one.
        target: The allowed probability of g ≤ 0; None if it has no target of its own.
        correction: On R. The limits that are made from this one share it.
    """

    name: str
    responses: tuple[Response, ...]
    bound: Quantity
    sign: float = 1.0
    target: float | None = None
    correction: Correction = field(default_factory=Correction, compare=False)

    @property
    def monotone(self) -> bool:
        """Whether no design does better than the solid part."""
        return self.sign > 0 and self.responses[0].monotone

    def parts(self) -> list["Limit"]:
        """Limits that this one implies: one for each load case, if it has several."""
        cases = [replace(self, responses=(response,)) for response in self.responses]
        return cases if len(cases) > 1 else []

    def _demands(self, state: State, x: Floats) -> Floats:
        values = np.array([response.value(state, x) for response in self.responses])
        return self.sign * self.correction.factor * values

    def worst_cases(self, state: State, x: Floats) -> Indices:
        """The index into `responses` that decides at each point."""
        return self._demands(state, x).argmax(axis=0)

    def response(self, state: State, x: Floats) -> Floats:
        """R in the worst case, at points of shape (points, n)."""
        return self.sign * self._demands(state, x).max(axis=0)

    def margin(self, state: State, x: Floats) -> Floats:
        """The margin at points of shape (points, n)."""
        return self.sign * (self.bound.value(x) - self.response(state, x))

    def derivatives(self, state: State, x: Floats) -> tuple[Floats, Floats]:
        """The margin's gradient and Hessian at one point."""
        worst = self._demands(state, x[None]).argmax() if len(self.responses) > 1 else 0
        gradient, hessian = (
            self.correction.factor * each for each in self.responses[worst].derivatives(state, x)
        )
        return self.sign * (self.bound.gradient(len(x)) - gradient), -self.sign * hessian

    def limit_state(self, state: State, variables: RandomVector) -> LimitState:
        """The margin of one design, with its derivatives; under a field those are differences."""
        if state.variation is not None:
            return LimitState(lambda x: self.margin(state, x), variables)
        return LimitState(
            lambda x: self.margin(state, x),
            variables,
            lambda x: self.derivatives(state, x)[0],
            lambda x: self.derivatives(state, x)[1],
        )

    def design_gradient(
        self, state: State, points: Floats, weights: Floats, shifts: Floats | None = None
    ) -> Floats:
        """As `Response.design_gradient`, for the margin."""
        worst = self.worst_cases(state, points)
        gradient = gradient_by_part(self.responses, worst, state, points, weights, shifts)
        return -self.sign * self.correction.factor * gradient
