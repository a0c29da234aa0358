"""Sensitivities of a design point, from its optimality conditions (Clark 2017, eq. 86)."""

import numpy as np
from numpy.typing import ArrayLike
from scipy import linalg

from rbtofe.common.arrays import Floats
from rbtofe.common.errors import InputError


class DesignPointSensitivity:
    """How a design point u* of min |u| on g(u, ρ) = 0 moves with parameters ρ.

    Differentiating the stationarity of |u| + λ g gives one system for all parameters,

        [ H(|u|) + λ H(g)   ∇g ] [ du*/dρ ]     [ λ ∂∇g/∂ρ ]
        [ ∇gᵀ               0  ] [ dλ/dρ  ] = − [ ∂g/∂ρ    ]

    which is factorized once. All derivatives are in standard normal space.

    Args:
        u: The design point, not the origin.
        gradient: ∇g there.
        hessian: H(g) there.

    Attributes:
        multiplier: λ, which has the sign of β.
    """

    def __init__(self, u: ArrayLike, gradient: ArrayLike, hessian: ArrayLike) -> None:
        u, gradient = np.asarray(u, dtype=float), np.asarray(gradient, dtype=float)
        distance, slope = np.linalg.norm(u), np.linalg.norm(gradient)
        if distance == 0 or slope == 0:
            raise InputError("a design point at the origin or without slope has no sensitivity.")
        self._unit = u / distance
        self.multiplier = float(-self._unit @ gradient / slope**2)
        top = (np.eye(len(u)) - np.outer(self._unit, self._unit)) / distance
        top += self.multiplier * np.asarray(hessian)
        normal = gradient[:, None] / slope
        # Scaling the last row and column frees the matrix of the units of g. The pseudo-inverse
        # copes with a ring of design points, where u* is not unique but dβ/dρ still is.
        scaling = np.append(np.ones(len(u)), 1 / slope)
        inverse = linalg.pinvh(np.block([[top, normal], [normal.T, 0]]), rtol=1e-10)
        self._inverse = scaling[:, None] * inverse * scaling

    def derivatives(self, partial: ArrayLike, mixed: ArrayLike) -> tuple[Floats, Floats]:
        """du*/dρ, of shape (n, m), and dλ/dρ, of shape (m,).

        Args:
            partial: ∂g/∂ρ, of shape (m,).
            mixed: ∂²g/∂u∂ρ, of shape (n, m).
        """
        right = np.vstack([self.multiplier * np.asarray(mixed), np.asarray(partial)])
        solution = -self._inverse @ right
        return solution[:-1], solution[-1]

    def index_weights(self) -> tuple[float, Floats]:
        """The adjoint form: w and v in dβ/dρ = w ∂g/∂ρ + v · ∂²g/∂u∂ρ, for any number of ρ."""
        adjoint = -np.sign(self.multiplier) * self._inverse @ np.append(self._unit, 0)
        return float(adjoint[-1]), self.multiplier * adjoint[:-1]
