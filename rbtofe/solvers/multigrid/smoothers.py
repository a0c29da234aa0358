"""Chebyshev smoothers for the background grids, in single precision. All of it is collective.

A smoother is a Chebyshev polynomial in D⁻¹A (Adams et al. 2003). It is the same before and after
the coarse correction, so the cycle is symmetric, as CG requires. Forces are partial vectors, and
displacements summed ones.
"""

import numpy as np

from rbtofe.common.arrays import Floats
from rbtofe.common.simd import kernel
from rbtofe.solvers.kernels.blocks import BlockMatrix
from rbtofe.solvers.multigrid.overlap import Overlap
from rbtofe.solvers.multigrid.shared_nodes import SharedNodes

type Steps = list[tuple[np.float32, np.float32]]


def inverse_row_sums(sums: Floats) -> Floats:
    """D⁻¹ of the ℓ₁-Jacobi smoother, from the summed D_ii = Σ_j |A_ij| (Baker et al. 2011).

    D⁻¹A has no eigenvalue over 1. The usual estimate of the largest eigenvalue would see only the
    void of a sharp design, fall short, and make the cycle indefinite.
    """
    return np.divide(1, sums, out=np.zeros_like(sums), where=sums > 1e-30)


class Smoother:
    """Sweeps over this rank's part of A, with an exchange in each."""

    def __init__(self, shared: SharedNodes, matrix: BlockMatrix, steps: Steps) -> None:
        self._shared, self._matrix, self._steps = shared, matrix, steps

    def update(self) -> None:
        """Follow new values of A."""
        sums = self._matrix.row_sums()
        self._shared.add(sums)
        self._inverse = inverse_row_sums(sums)

    def smooth(self, forces: Floats, x: Floats, *, first: bool) -> None:
        """Improve x in A x = f. The `first` call for these forces starts from zero."""
        residual, step = forces.copy(), np.zeros_like(forces)
        if first:
            x.fill(0)
        for number, factors in enumerate(self._steps):
            if number or not first:
                self._matrix.subtract_product(x, residual)
            self._shared.add(residual)
            _chebyshev_sweep(*factors, self._inverse, forces, residual, step, x)

    def destroy(self) -> None:
        """Free the communicator."""
        self._shared.destroy()


class OverlappingSmoother:
    """The sweeps of `Smoother`, with an exchange only when the overlap's layers are used up."""

    def __init__(self, overlap: Overlap, matrix: BlockMatrix, steps: Steps) -> None:
        self._overlap, self._matrix, self._steps = overlap, matrix, steps

    def update(self) -> None:
        """See `Smoother`."""
        self._overlap.update()
        self._inverse = inverse_row_sums(self._overlap.extend(self._matrix.row_sums()))

    def smooth(self, forces: Floats, x: Floats, *, first: bool) -> None:
        """See `Smoother`."""
        overlap = self._overlap
        own, depth = overlap.counts[0], len(overlap.counts) - 1
        if first:
            self._forces = overlap.extend(forces)
        residual = self._forces.copy()
        # The displacements, and then the last step. They are right on `valid` layers.
        state = np.zeros((2 * len(x), *residual.shape[1:]), np.float32)
        valid = depth if first else 0
        if not first:
            state[: len(x), :own] = x
        for number, factors in enumerate(self._steps):
            if number or not first:
                if not valid:
                    state, valid = overlap.extend(state[:, :own] * overlap.shares), depth
                valid = min(valid, len(self._steps) - number) - 1
                overlap.matrix.subtract_product(state[: len(x)], residual, overlap.counts[valid])
            _chebyshev_sweep(
                *factors, self._inverse, self._forces, residual, state[len(x) :], state[: len(x)]
            )
        x[:] = state[: len(x), :own]

    def destroy(self) -> None:
        """See `Smoother`."""
        self._overlap.destroy()


def chebyshev_steps(degree: int, lowest: float) -> Steps:
    """The factors (momentum, gain) of each sweep, which damp the eigenvalues in [lowest, 1] best.

    A sweep is d ← momentum · d + gain · D⁻¹r, and x ← x + d. With θ the centre of the interval and
    δ its half-width, the first has (0, 1/θ) and ρ = δ/θ. Each later one has ρ' = 1 / (2θ/δ − ρ),
    and the factors (ρ'ρ, 2ρ'/δ).
    """
    centre = (1 + lowest) / 2
    radius = (1 - lowest) / 2
    steps = [(0.0, 1 / centre)]
    ratio = radius / centre
    for _ in range(degree - 1):
        last = ratio
        ratio = 1 / (2 * centre / radius - ratio)
        steps.append((ratio * last, 2 * ratio / radius))
    return [(np.float32(momentum), np.float32(gain)) for momentum, gain in steps]


@kernel
def _chebyshev_sweep(
    momentum: float,
    gain: float,
    inverse: Floats,
    forces: Floats,
    residual: Floats,
    step: Floats,
    displacements: Floats,
) -> None:
    """Take one sweep, and reset `residual` to the forces, ready for subtracting A x."""
    scale = inverse.ravel()
    for k in range(len(forces)):
        b, r, d, x = (
            forces[k].ravel(),
            residual[k].ravel(),
            step[k].ravel(),
            displacements[k].ravel(),
        )
        for i in range(len(scale)):
            d[i] = momentum * d[i] + gain * scale[i] * r[i]
            x[i] += d[i]
            r[i] = b[i]
