"""The Karhunen–Loève expansion of a stationary Gaussian field, on the cells of a grid.

The covariance is a convolution there, so Lanczos's method needs no matrix. Weights say how much of
each cell the domain fills. The field is Σ_k √λ_k φ_k ξ_k, for the eigenpairs (λ, φ) of the
covariance and independent standard normal ξ (Ghanem and Spanos 2003).
"""

from dataclasses import dataclass
from functools import reduce

import numpy as np
import scipy
from scipy import special

from rbtofe.common.arrays import Floats
from rbtofe.common.errors import InputError

COVARIANCES = ("exponential", "gaussian", "matern")
MOST_TERMS = 1000  # each is a column over the whole grid, and a random variable


@dataclass(frozen=True)
class ExpansionSettings:
    """How the eigenproblem is set up and solved.

    Attributes:
        anisotropy: The relative change of the correlation length from axis to axis. It parts the
            equal eigenvalues of a square, one of which Lanczos's method can miss.
        averaging_points: On each axis, for the mean of the covariance over two cells.
        first_terms: The eigenpairs that are sought first, when their number is not given.
        growth: The least factor on that number from one attempt to the next.
        margin: The factor on a lower bound of the terms that are needed, which saves attempts.
        tolerance: The relative one of the eigenvalues.
    """

    anisotropy: float = 1e-5
    averaging_points: int = 129
    first_terms: int = 32
    growth: int = 2
    margin: float = 1.5
    tolerance: float = 1e-9


SETTINGS = ExpansionSettings()


@dataclass(frozen=True)
class Covariance:
    """The correlation of two points that lie Δ apart, as a function of r_i = |Δ_i| / length_i.

    Attributes:
        kind: "exponential" is exp(−Σ r_i), "gaussian" is exp(−Σ r_i²), and "matern" is Matérn's
            function of |r|.
        lengths: The correlation length on each axis.
        smoothness: The order ν of Matérn's function.
    """

    kind: str
    lengths: tuple[float, ...]
    smoothness: float = 1.5

    def on_grid(self, lags: list[Floats], spacing: Floats) -> Floats:
        """The covariance of two cells, for each combination of the axes' `lags`, counted in cells.

        Where it is a product over the axes, it is the mean over both cells.
        """
        steps = spacing / self.lengths * (1 + SETTINGS.anisotropy * np.arange(len(spacing)))
        if self.kind == "matern":
            squares = reduce(
                np.add.outer, [(lag * s) ** 2 for lag, s in zip(lags, steps, strict=True)]
            )
            order = self.smoothness
            r = np.maximum(np.sqrt(2 * self.smoothness * squares), 1e-10)
            return 2 ** (1 - order) / special.gamma(order) * r**order * special.kv(order, r)
        offsets = np.linspace(-1, 1, SETTINGS.averaging_points)
        power = 2 if self.kind == "gaussian" else 1
        shares = (1 - np.abs(offsets)) / np.sum(1 - np.abs(offsets))
        factors = [
            np.exp(-(np.abs((lag[:, None] + offsets) * step) ** power)) @ shares
            for lag, step in zip(lags, steps, strict=True)
        ]
        # The mean damps a wave by (k h)² / 12, which a second difference gives back.
        factors = [(14 * row - np.roll(row, 1) - np.roll(row, -1)) / 12 for row in factors]
        return reduce(np.multiply.outer, factors)


def expand(
    weights: Floats, spacing: Floats, covariance: Covariance, terms: int | None, share: float
) -> tuple[Floats, Floats]:
    """The leading eigenvalues λ, and √λ φ on the whole grid, of shape (grid cells, terms).

    Args:
        weights: The share of each cell that the domain fills, in the shape of the grid.
        spacing: The cells' size on each axis.
        covariance: The field's covariance.
        terms: The number of terms, or None to choose it by `share`.
        share: The share of the variance that the terms have to keep.
    """
    padded = [scipy.fft.next_fast_len(2 * count - 1, real=True) for count in weights.shape]
    lags = [
        np.minimum(np.arange(count), count - np.arange(count)).astype(float) for count in padded
    ]
    spectrum = scipy.fft.rfftn(covariance.on_grid(lags, spacing)).real
    active = np.flatnonzero(weights)
    roots = np.sqrt(weights.ravel()[active])
    corner = tuple(map(slice, weights.shape))

    def convolve(vector: Floats) -> Floats:
        grid = np.zeros(weights.shape)
        grid.ravel()[active] = roots * vector.ravel()
        return scipy.fft.irfftn(scipy.fft.rfftn(grid, padded) * spectrum, padded)[corner].ravel()

    operator = scipy.sparse.linalg.LinearOperator(
        (len(active),) * 2, lambda v: roots * convolve(v)[active], dtype=float
    )
    start = np.random.default_rng(0).random(len(active))
    most = min(MOST_TERMS, len(active) - 1)
    count = terms or min(SETTINGS.first_terms, most)
    if count > most:
        raise InputError(f"this domain allows at most {most} terms.")
    while True:
        values, vectors = scipy.sparse.linalg.eigsh(
            operator, count, which="LA", v0=start, tol=SETTINGS.tolerance
        )
        values = np.maximum(values[::-1], 1e-14 * values[-1])
        vectors = vectors[:, ::-1]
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
        count = min(most, int(max(SETTINGS.growth * count, SETTINGS.margin * needed)))
    count = terms or int(np.searchsorted(kept, share)) + 1
    modes = np.column_stack([convolve(vector) for vector in vectors.T[:count]])
    return values[:count], modes / np.sqrt(values[:count])
