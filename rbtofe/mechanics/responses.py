"""Responses R(x, ρ) to random variables x and a design ρ. Nothing here is collective."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Protocol, runtime_checkable

import numpy as np

from rbtofe.common.arrays import Floats, Indices, Mask
from rbtofe.mechanics.loads import Loading
from rbtofe.mechanics.measures import Compliance, Measure
from rbtofe.mechanics.structure import State


@dataclass(frozen=True)
class Quantity:
    """A number, or the random variable in column `index` of x, whose mean is then `mean`."""

    mean: float
    index: int | None = None

    def value(self, x: Floats) -> Floats:
        """The values at points of shape (points, n)."""
        return np.full(len(x), self.mean) if self.index is None else x[:, self.index]

    def gradient(self, size: int) -> Floats:
        """The gradient in x."""
        return (np.arange(size) == self.index).astype(float)


class Differentiable(Protocol):
    """A function of x and of the design."""

    def design_gradient(
        self, state: State, points: Floats, weights: Floats, shifts: Floats | None = None
    ) -> Floats:
        """Σ_p w_p ∂R/∂ρ(x_p) + Σ_p v_p · ∂²R/∂x∂ρ(x_p) on the owned cells, in one pass over them.

        Args:
            state: The solved design.
            points: The x_p, of shape (points, n).
            weights: The w_p.
            shifts: The v_p, of shape (points, n), where mixed derivatives are wanted.
        """


class Response(Differentiable, Protocol):
    """What a limit can bound."""

    @property
    def monotone(self) -> bool:
        """Whether added material never raises it."""

    def value(self, state: State, x: Floats) -> Floats:
        """R at points of shape (points, n)."""

    def derivatives(self, state: State, x: Floats) -> tuple[Floats, Floats]:
        """∂R/∂x and ∂²R/∂x² at one point."""


@runtime_checkable
class UserFormula(Protocol):
    """A `Response` that a user's function gives. It is continued where that is NaN."""

    def is_undefined(self, state: State, x: Floats) -> Mask:
        """Whether the function is NaN at each of the points of shape (points, n)."""


def differentiate(
    function: Callable[[Floats], Floats], x: Floats, scales: Floats
) -> tuple[Floats, Floats]:
    """The gradient and Hessian at one point by differences, for a function of many points."""
    near, far = 1e-5 * np.diag(scales), 1e-3 * np.diag(scales)
    above, below = function(x + np.vstack([near, -near])).reshape(2, -1)
    sides = np.stack([far, -far])
    corners = (sides[:, None, :, None] + sides[None, :, None, :]).reshape(-1, len(x))
    signs, values = np.array([1, -1]), function(x + corners)
    bends = np.einsum("a,b,abij", signs, signs, values.reshape(2, 2, len(x), len(x)))
    return (above - below) / (2e-5 * scales), bends / (4e-6 * np.outer(scales, scales))


def gradient_by_part(
    parts: Sequence[Differentiable],
    chosen: Indices,
    state: State,
    points: Floats,
    weights: Floats,
    shifts: Floats | None,
) -> Floats:
    """The design gradient of a function that is `parts[chosen[p]]` about point p."""
    gradient = np.zeros(len(state.density))
    for index in np.unique(chosen):
        own = chosen == index
        moves = None if shifts is None else shifts[own]
        gradient += parts[index].design_gradient(state, points[own], weights[own], moves)
    return gradient


@dataclass(frozen=True)
class LinearResponse:
    """h(b(x), A(ρ)) / E(x): a measure in one load case, with a modulus for the whole body."""

    measure: Measure
    loading: Loading
    modulus: Quantity
    weighted: bool = False  # whether some load follows the density

    @property
    def monotone(self) -> bool:
        """See `Response`."""
        return isinstance(self.measure, Compliance) and not self.weighted

    def _softness(self, x: Floats) -> Floats:
        """1/E. A modulus that falls to zero or below leaves no stiffness, not a negative one."""
        return 1 / np.maximum(self.modulus.value(x), 1e-12 * self.modulus.mean)

    def value(self, state: State, x: Floats) -> Floats:
        """See `Response`."""
        loads = self.loading.value(x)
        return self.measure.value(loads, state.moves(loads, x)) * self._softness(x)

    def derivatives(self, state: State, x: Floats) -> tuple[Floats, Floats]:
        """See `Response`."""
        slope, bend = self.measure.derivatives(state.flexibility, self.loading.value(x[None])[0])
        jacobian, load_bend = self.loading.derivatives(x)
        softness, stiffening = self._softness(x[None])[0], self.modulus.gradient(len(x))
        gradient = softness * (slope @ jacobian - self.value(state, x[None])[0] * stiffening)
        cross = np.outer(gradient, stiffening)
        hessian = jacobian.T @ bend @ jacobian + np.tensordot(slope, load_bend, 1)
        return gradient, softness * (hessian - cross - cross.T)

    def design_gradient(
        self, state: State, points: Floats, weights: Floats, shifts: Floats | None = None
    ) -> Floats:
        """See `Response`."""
        flexibility, loads = state.flexibility, self.loading.value(points)
        softness, combined = self._softness(points), np.zeros_like(flexibility)
        if state.variation is not None:
            # The shifts vanish at a converged design point, and the model has no second order.
            softness, shifts = softness * state.variation.scale(points), None
        if shifts is not None:
            weights = weights - softness * (shifts @ self.modulus.gradient(points.shape[1]))
            for x, load, shift, soft in zip(points, loads, shifts, softness, strict=True):
                change = self.loading.derivatives(x)[0] @ shift
                combined += soft * self.measure.mixed_weights(flexibility, load, change)
        combined += self.measure.weights(flexibility, loads, weights * softness)
        return state.design_gradient(combined)
