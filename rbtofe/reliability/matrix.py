"""The matrix-based system reliability method (Song and Kang 2009; Nguyen et al. 2011, §2.2).

Component i fails when Z_i ≥ β_i, for correlated standard normal Z. Given some common sources s
the components are independent, and P = E[cᵀ p(s)]: c marks the failing ones of the 2ⁿ joint
states, and p holds their probabilities.
"""

from dataclasses import dataclass

import numpy as np
from scipy import special

from rbtofe.common.arrays import Floats
from rbtofe.common.errors import InputError
from rbtofe.reliability.events import SystemEvent
from rbtofe.reliability.rays import sobol_points

MOST_COMPONENTS = 20
_FIT = 2e-4
_LEAST_OWN = 1e-5  # of a component's variance; keeps its conditional probability differentiable
_CHUNK = 4096


def correlation_of(normals: Floats) -> Floats:
    """That of the components' margins, from their unit normals; a zero row is independent."""
    correlation = normals @ normals.T
    np.fill_diagonal(correlation, 1)
    return correlation


def fit_sources(correlation: Floats) -> Floats:
    """Dunnett and Sobel's r, with as few columns as give r rᵀ the correlations off its diagonal.

    Each count of sources is fitted by iterated principal axes.
    """
    size = len(correlation)
    apart, exact = ~np.eye(size, dtype=bool), 1 - np.linalg.eigvalsh(correlation)[0]
    for count in range(1, size + 1):
        common = np.full(size, exact)
        for _ in range(100):
            values, axes = np.linalg.eigh(np.where(apart, correlation, np.diag(common)))
            loadings = (axes * np.sqrt(np.maximum(values, 0)))[:, ::-1][:, :count]
            shares = np.sum(loadings**2, axis=1)
            common = np.minimum(shares, 1 - _LEAST_OWN)
            loadings *= np.sqrt(common / np.maximum(shares, 1e-300))[:, None]
            if np.abs(loadings @ loadings.T - correlation)[apart].max(initial=0) < _FIT:
                return loadings * np.where(loadings.sum(axis=0) < 0, -1, 1)
    return loadings


@dataclass(frozen=True)
class SystemProbability:
    """The outcome of the method.

    Attributes:
        pf: The system's.
        slopes: ∂pf/∂β_i.
        importance: The probability that each component has failed, given that the system has.
    """

    pf: float
    slopes: Floats
    importance: Floats


class MatrixMethod:
    """Holds the event vector c, as a matrix over the states of two halves of the components."""

    def __init__(self, event: SystemEvent, seed: int) -> None:
        size, self._seed = len(event.names), seed
        if size > MOST_COMPONENTS:
            raise InputError(
                f"the matrix-based method lists all 2^{size} states of {size} components, and "
                f'takes at most {MOST_COMPONENTS}. Use method "auto", which has no such limit.'
            )
        failed = np.arange(2**size) >> np.arange(size)[::-1, None] & 1
        self._half = size // 2
        states = event.margin(1 - failed.astype(np.float16)) <= 0
        self._event = states.reshape(2**self._half, -1).astype(float)

    def integrate(
        self, betas: Floats, loadings: Floats, reach: float, count: int
    ) -> SystemProbability:
        """Average over `count` Sobol points of the sources, widened to a system index `reach`."""
        own = np.sqrt(1 - np.sum(loadings**2, axis=1))
        energy = np.sum(loadings**2, axis=0) / len(betas)
        widths = np.sqrt(1 + max(reach, 0) ** 2 * energy)
        normal = special.ndtri(sobol_points(len(widths), count, np.random.default_rng(self._seed)))
        weights = np.prod(widths) * np.exp(normal**2 @ (1 - widths**2) / 2) / count
        pf, slopes, joint = 0.0, np.zeros(len(betas)), np.zeros(len(betas))
        for start in range(0, count, _CHUNK):
            part = slice(start, start + _CHUNK)
            excess = ((normal[part] * widths) @ loadings.T - betas) / own
            chances = special.ndtr(excess)
            system, rates = self._conditional(chances)
            pf += weights[part] @ system
            slopes -= weights[part] @ (rates * np.exp(-(excess**2) / 2)) / own / np.sqrt(2 * np.pi)
            joint += weights[part] @ (chances * (system[:, None] + (1 - chances) * rates))
        return SystemProbability(float(pf), slopes, joint / max(pf, 1e-300))

    def _conditional(self, chances: Floats) -> tuple[Floats, Floats]:
        """cᵀp for independent components, and its derivatives in their probabilities."""
        halves = np.hsplit(chances, [self._half])
        vectors = [_state_probabilities(half) for half in halves]
        given = (vectors[1] @ self._event.T, vectors[0] @ self._event)
        rates = [
            np.sum(_state_probabilities(half, varied) * rest, axis=1)
            for half, rest in zip(halves, given, strict=True)
            for varied in range(half.shape[1])
        ]
        return np.sum(vectors[0] * given[0], axis=1), np.column_stack(rates)


def _state_probabilities(chances: Floats, varied: int | None = None) -> Floats:
    """The vector p for each row of component probabilities, or its derivative in one of them."""
    vector = np.ones((len(chances), 1))
    for index, chance in enumerate(chances.T):
        pair = np.array([[-1.0, 1.0]]) if index == varied else np.column_stack([1 - chance, chance])
        vector = (vector[:, :, None] * pair[:, None, :]).reshape(len(chances), -1)
    return vector
