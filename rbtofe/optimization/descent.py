"""Stochastic gradient descent on a penalty (De, Maute and Doostan, algorithm 3). Collective.

It minimizes ln J + Σ κ/2 (ln P − ln p)₊², for the failure probabilities P and their targets p.
The penalty is taken at the end of each step and not at its start. That is stable for any κ, so κ
can be large enough to hit the target. With the rate η, the step d within the move limits minimizes

    ∇ln J · d + |d|² / 2η + Σ (f_i + ∇f_i · d)₊² / 2c_i,    c_i = (d f_i / d ln P_i)² / κ,

since f_i is the constraint on a quantile, and ln P − ln p ≈ f_i / |d f_i / d ln P|. Its dual has
one multiplier λ_i for each constraint, and d = −η (∇ln J + Σ λ_i ∇f_i), clipped to the limits.
"""

from dataclasses import dataclass

import numpy as np
import scipy

from rbtofe.common.arrays import Floats
from rbtofe.common.parallel import Comm, total
from rbtofe.common.state import Layout, Saved, Stateful
from rbtofe.optimization.mma import Bounds
from rbtofe.optimization.mma_dual import MAX_MULTIPLIER
from rbtofe.optimization.steps import Iterate


@dataclass(frozen=True)
class DescentSettings:
    """The constants of stochastic descent, of which the problem file sets the first three.

    Attributes:
        step: The first and largest rate, as the mean change of density that the objective causes.
        penalty: κ. A larger one ends nearer to the target, but follows the samples' noise.
        exponential: Whether ∇ln P has the direction of the paper's exponential fit.
        plain_penalty: κ for a constraint without a probability, which has no noise to amplify.
        max_move: The cap on the move limit, the customary one for densities.
        move_per_step: The move limit over `step`, so that no single sample moves a cell far.
        max_decrease: The fraction of a variable that one step may take. At zero the SIMP gradient
            vanishes for good, so a variable only ever approaches it.
        growth: The rate's factor when two steps in a row agree in direction.
        shrinkage: Its factor when they disagree. Noise does so half of the time, and this
            outweighs `growth`, so the rate falls near the optimum.
        final_shrinkage: Its factor in each step of final convergence.
        min_rate: The least rate, so that it can always grow again.
        reopened_rate: The least rate after the constraints have moved, over `step`.
        dual_tolerance: On the dual's gradient; far below any tolerance of the constraints.
        dual_iterations: The cap on the dual's iterations, each of which is a pass over the cells.
        fit_start: The sum over the cells of the exponential fit's first slopes. It is small, so
            that the fitted density starts near 1.
        fit_rate: The fit's own rate of descent, times the number of cells. Empirical.
    """

    step: float = 0.1
    penalty: float = 200.0
    exponential: bool = False
    plain_penalty: float = 1e5
    max_move: float = 0.2
    move_per_step: float = 2
    max_decrease: float = 0.5
    growth: float = 1.03
    shrinkage: float = 0.85
    final_shrinkage: float = 0.5
    min_rate: float = 1e-6
    reopened_rate: float = 0.1
    dual_tolerance: float = 1e-9
    dual_iterations: int = 100
    fit_start: float = 0.02
    fit_rate: float = 0.1


class Descent(Stateful):
    """`Optimizer` against the gradient, at a rate that falls whenever two in a row disagree.

    Attributes:
        multipliers: The slope of each penalty at the end of the last step, (m,); replicated.
    """

    saved = {
        "multipliers": "multipliers",
        "rate": "_rate",
        "largest_move": "_largest",
        "last_step": Saved("_last_step", Layout.VARIABLES),
        "offsets": "_offsets",
        "slopes": Saved("_slopes", Layout.VARIABLES),
    }

    def __init__(
        self, settings: DescentSettings, comm: Comm, constraints: int, bounds: Bounds
    ) -> None:
        self._comm, self._settings, self._bounds = comm, settings, bounds
        self.multipliers: Floats = np.zeros(constraints)
        self._rate = settings.step
        self._largest = min(settings.max_move, settings.move_per_step * settings.step)
        self._last_step: Floats | None = None
        self._offsets: Floats = np.zeros(constraints)
        self._slopes: Floats | None = None

    def restart(self, largest: float) -> None:
        """See `Optimizer`."""
        self._last_step = None
        self._largest = min(self._largest, largest)

    def reopen(self) -> None:
        """See `Optimizer`."""
        self._last_step = None
        self._rate = max(self._rate, self._settings.reopened_rate * self._settings.step)

    def advance(self, iterate: Iterate, final: bool) -> Floats:
        """See `Optimizer`."""
        comm, settings, x = self._comm, self._settings, iterate.x
        count = comm.allreduce(len(x))
        unit = self._bounds.unit(x)
        gradients = iterate.gradients * unit
        if settings.exponential:
            gradients[1:] = self._exponential_gradients(iterate, gradients[1:], count)
        rate = self._rate * count / (float(total(comm, np.abs(gradients[0]).sum())) or 1)
        room_below = np.maximum(self._bounds.lower - x, -settings.max_decrease * x)
        min_steps = np.maximum(room_below / unit, -self._largest)
        max_steps = np.minimum((self._bounds.upper - x) / unit, self._largest)
        steepness = np.broadcast_to(iterate.steepness, iterate.values.shape)
        softness = np.where(
            steepness > 0, steepness**2 / settings.penalty, 1 / settings.plain_penalty
        )

        def best_step(multipliers: Floats) -> Floats:
            return np.clip(-rate * (np.append(1, multipliers) @ gradients), min_steps, max_steps)

        def negative_dual(multipliers: Floats) -> tuple[float, Floats]:
            step = best_step(multipliers)
            sums = comm.bcast(total(comm, np.append(gradients @ step, step @ step)))
            slopes = iterate.values + sums[1:-1] - softness * multipliers
            penalties = multipliers @ (slopes + softness * multipliers / 2)
            return -float(sums[0] + sums[-1] / (2 * rate) + penalties), -slopes

        if len(self.multipliers):
            stop = {"ftol": 0, "gtol": settings.dual_tolerance, "maxiter": settings.dual_iterations}
            bounds = [(0, MAX_MULTIPLIER)] * len(self.multipliers)
            self.multipliers = scipy.optimize.minimize(
                negative_dual, self.multipliers, jac=True, bounds=bounds, options=stop
            ).x
        step = best_step(self.multipliers)
        self._adapt_rate(step, final)
        return x + unit * step

    def _adapt_rate(self, step: Floats, final: bool) -> None:
        """Raise the rate if a step goes on in the last one's direction, and else lower it."""
        settings, last = self._settings, self._last_step
        agrees = last is None or float(total(self._comm, step @ last)) > 0
        factor = settings.growth if agrees else settings.shrinkage
        rate = self._rate * (settings.final_shrinkage if final else factor)
        self._rate = float(np.clip(rate, settings.min_rate, settings.step))
        self._last_step = step

    def _exponential_gradients(self, iterate: Iterate, true: Floats, count: int) -> Floats:
        """The constraints' gradients, (m, n), from the fit p(θ | failure) ≈ exp(−α − β · θ).

        θ are the densities, of which all ranks have `count`. Each failing mini-batch moves α and β
        by a step of descent (the paper's eq. 19). The direction is −β, and the 1-norm is that of
        the `true` gradient, which a constraint without a probability keeps.
        """
        if self._slopes is None:
            start = self._settings.fit_start / count
            self._offsets = self._offsets + start
            self._slopes = 0 * true + start
        fitted = np.exp(-self._offsets - total(self._comm, self._slopes @ iterate.densities))
        change = self._settings.fit_rate / count * iterate.failed * fitted * (fitted - 1)
        self._offsets = self._offsets + change
        self._slopes = self._slopes + np.outer(change, iterate.densities)
        norms = total(self._comm, np.abs([true, self._slopes]).sum(axis=2))
        gradients = -(norms[0] / norms[1])[:, None] * self._slopes
        return np.where(np.broadcast_to(iterate.steepness, len(true))[:, None] > 0, gradients, true)
