"""Compliance and displacement at modulus 1, as functions h(b, A) of load and flexibility."""

from dataclasses import dataclass
from typing import Protocol

import numpy as np

from rbtofe.common.arrays import Floats


class Measure(Protocol):
    """h(b, A), for loads b in the structure's basis and its flexibility A."""

    def value(self, loads: Floats, moves: Floats) -> Floats:
        """The measure for loads b of shape (points, k), and the moves A b."""

    def derivatives(self, flexibility: Floats, load: Floats) -> tuple[Floats, Floats]:
        """∂h/∂b and ∂²h/∂b² for one load."""

    def weights(self, flexibility: Floats, loads: Floats, weights: Floats) -> Floats:
        """Σ_p w_p ∂h/∂A(b_p)."""

    def mixed_weights(self, flexibility: Floats, load: Floats, change: Floats) -> Floats:
        """The derivative of ∂h/∂A along a change of one load."""


class Compliance:
    """f · u = bᵀ A b. Its adjoint is the displacement itself."""

    def value(self, loads: Floats, moves: Floats) -> Floats:
        """See `Measure`."""
        return np.einsum("pi,pi->p", moves, loads)

    def derivatives(self, flexibility: Floats, load: Floats) -> tuple[Floats, Floats]:
        """See `Measure`."""
        return 2 * flexibility @ load, 2 * flexibility

    def weights(self, flexibility: Floats, loads: Floats, weights: Floats) -> Floats:
        """See `Measure`."""
        return loads.T @ (weights[:, None] * loads)

    def mixed_weights(self, flexibility: Floats, load: Floats, change: Floats) -> Floats:
        """See `Measure`."""
        return 2 * np.outer(load, change)


@dataclass(frozen=True)
class Displacement:
    """z · u = zᵀ A b. The unit load z is in the basis, so its adjoint is already solved."""

    probe: Floats

    def value(self, loads: Floats, moves: Floats) -> Floats:
        """See `Measure`."""
        return moves @ self.probe

    def derivatives(self, flexibility: Floats, load: Floats) -> tuple[Floats, Floats]:
        """See `Measure`."""
        return flexibility @ self.probe, np.zeros_like(flexibility)

    def weights(self, flexibility: Floats, loads: Floats, weights: Floats) -> Floats:
        """See `Measure`."""
        return np.outer(self.probe, weights @ loads)

    def mixed_weights(self, flexibility: Floats, load: Floats, change: Floats) -> Floats:
        """See `Measure`."""
        return np.outer(self.probe, change)


@dataclass(frozen=True)
class DisplacementMagnitude:
    """|Z A b|, where the rows of Z are unit loads along the axes."""

    probes: Floats

    def value(self, loads: Floats, moves: Floats) -> Floats:
        """See `Measure`."""
        return np.linalg.norm(moves @ self.probes.T, axis=1)

    def derivatives(self, flexibility: Floats, load: Floats) -> tuple[Floats, Floats]:
        """See `Measure`."""
        motion = self.probes @ flexibility
        unit, turning = self._heading(motion @ load)
        return unit @ motion, motion.T @ turning @ motion

    def weights(self, flexibility: Floats, loads: Floats, weights: Floats) -> Floats:
        """See `Measure`."""
        moves = loads @ (flexibility @ self.probes.T)
        units = moves / np.maximum(np.linalg.norm(moves, axis=1, keepdims=True), 1e-300)
        return (units @ self.probes).T @ (weights[:, None] * loads)

    def mixed_weights(self, flexibility: Floats, load: Floats, change: Floats) -> Floats:
        """See `Measure`."""
        motion = self.probes @ flexibility
        unit, turning = self._heading(motion @ load)
        return self.probes.T @ (np.outer(unit, change) + np.outer(turning @ motion @ change, load))

    @staticmethod
    def _heading(move: Floats) -> tuple[Floats, Floats]:
        """The gradient and Hessian of |d| in d; zero at the kink d = 0."""
        length = np.linalg.norm(move) or np.inf
        unit = move / length
        return unit, (np.eye(len(move)) - np.outer(unit, unit)) / length
