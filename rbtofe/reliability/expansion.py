"""The Karhunen–Loève expansion of a stationary Gaussian field, on the cells of a grid.

The covariance is a convolution there, so Lanczos's method needs no matrix. Weights say how much of
each cell the domain fills.
"""

from dataclasses import dataclass
from functools import reduce

import numpy as np
from scipy import fft, special
from scipy.sparse import linalg

from rbtofe.common.arrays import Floats
from rbtofe.common.errors import InputError

COVARIANCES = ("exponential", "gaussian", "matern")
MOST_TERMS = 1000


@dataclass(frozen=True)
class Covariance:
    """With r_i = |Δ_i| / length_i: exp(−Σ r_i), exp(−Σ r_i²), or Matérn's function of |r|."""

    kind: str
    lengths: tuple[float, ...]
    smoothness: float = 1.5

    def on_grid(self, lags: list[Floats], spacing: Floats) -> Floats:
        """Between cells that lie some whole steps apart; the mean over both, where it factors."""
        # Slightly unequal lengths part the equal eigenvalues of a square, which Lanczos can miss.
        steps = spacing / self.lengths * (1 + 1e-5 * np.arange(len(spacing)))
        if self.kind == "matern":
            squares = reduce(
                np.add.outer, [(lag * s) ** 2 for lag, s in zip(lags, steps, strict=True)]
            )
            order, r = self.smoothness, np.maximum(np.sqrt(2 * self.smoothness * squares), 1e-10)
            return 2 ** (1 - order) / special.gamma(order) * r**order * special.kv(order, r)
        offsets, power = np.linspace(-1, 1, 129), 1 + (self.kind == "gaussian")
        shares = (1 - np.abs(offsets)) / np.sum(1 - np.abs(offsets))
        factors = [
            np.exp(-(np.abs((lag[:, None] + offsets) * step) ** power)) @ shares
            for lag, step in zip(lags, steps, strict=True)
        ]
        # The mean damps a wave by (k h)² / 12, which a second difference gives back.
        factors = [(14 * each - np.roll(each, 1) - np.roll(each, -1)) / 12 for each in factors]
        return reduce(np.multiply.outer, factors)


def expand(
    weights: Floats, spacing: Floats, covariance: Covariance, terms: int | None, share: float
) -> tuple[Floats, Floats]:
    """The leading eigenvalues λ, and √λ φ on the whole grid, of shape (grid cells, terms).

    Without `terms`, as many are kept as hold that `share` of the variance.
    """
    padded = [fft.next_fast_len(2 * count - 1, real=True) for count in weights.shape]
    lags = [
        np.minimum(np.arange(count), count - np.arange(count)).astype(float) for count in padded
    ]
    spectrum = fft.rfftn(covariance.on_grid(lags, spacing)).real
    active = np.flatnonzero(weights)
    roots, corner = np.sqrt(weights.ravel()[active]), tuple(map(slice, weights.shape))

    def spread(vector: Floats) -> Floats:
        grid = np.zeros(weights.shape)
        grid.ravel()[active] = roots * vector.ravel()
        return fft.irfftn(fft.rfftn(grid, padded) * spectrum, padded)[corner].ravel()

    operator = linalg.LinearOperator(
        (len(active),) * 2, lambda v: roots * spread(v)[active], dtype=float
    )
    start, most = np.random.default_rng(0).random(len(active)), min(MOST_TERMS, len(active) - 1)
    count = terms or min(32, most)
    if count > most:
        raise InputError(f"this domain allows at most {most} terms.")
    while True:
        values, vectors = linalg.eigsh(operator, count, which="LA", v0=start, tol=1e-9)
        values, vectors = np.maximum(values[::-1], 1e-14 * values[-1]), vectors[:, ::-1]
        kept = np.cumsum(values) / weights.sum()
        if terms or kept[-1] >= share:
            break
        # No later eigenvalue is larger than the last one.
        needed = count + (share - kept[-1]) * weights.sum() / values[-1]
        if needed > most or count == most:
            raise InputError(
                f"{count} terms keep {kept[-1]:.2%} of the variance, and {share:.0%} would take "
                f"over {most}. Keep less, give terms, or check the units of length."
            )
        count = min(most, int(max(2 * count, 1.5 * needed)))
    count = terms or int(np.searchsorted(kept, share)) + 1
    modes = np.column_stack([spread(vector) for vector in vectors.T[:count]])
    return values[:count], modes / np.sqrt(values[:count])
