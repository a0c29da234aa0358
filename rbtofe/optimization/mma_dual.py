"""MMA's convex subproblem, solved through its dual (Svanberg 1987).

For given multipliers λ, the Lagrangian f_0 + Σ λ_i f_i is a sum over the variables, and each one's
minimum has a closed form. That minimum is the dual function W(λ), which is concave and has one
unknown for each constraint. Its gradient and Hessian need only sums over the ranks.
"""

from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
import scipy

from rbtofe.common.arrays import Floats, Mask
from rbtofe.common.parallel import Comm, total
from rbtofe.common.simd import kernel

# The cost of a unit of violation, far above any multiplier of functions of order 1. A multiplier
# reaches it when the subproblem is infeasible, whose step then lowers the violation instead.
MAX_MULTIPLIER = 1e3
_BLOCK = 256  # variables at a time, so that the kernel's short loops work in the fastest cache


@dataclass(frozen=True)
class DualSettings:
    """The projected Newton method for the dual.

    Attributes:
        steps: The cap on Newton steps, which a regular subproblem does not reach.
        steps_per_constraint: Added to it, since a step may free or bind only one multiplier.
        tolerance: On the approximate constraints; far below any tolerance of the true ones.
        stagnation: The relative change of the multipliers that is only rounding.
        relative_shift: Added to the Hessian's diagonal, which duplicate constraints make singular.
        absolute_shift: Added too, since the Hessian is zero if all steps lie on their bounds.
        expansion: The factor by which the line search lengthens a step that is too short.
        short_slope: A step is too short if more than this fraction of the first slope is left.
        long_slope: A step is too long if the slope is below minus this fraction of the first.
        line_tolerance: The relative accuracy of the step's length then; Newton does the rest.
        cheap_curvature: With up to so many constraints, every pass over the variables also sums
            the Hessian, since that costs less than a pass of its own.
    """

    steps: int = 50
    steps_per_constraint: int = 10
    tolerance: float = 1e-10
    stagnation: float = 1e-14
    relative_shift: float = 1e-8
    absolute_shift: float = 1e-12
    expansion: float = 4
    short_slope: float = 0.1
    long_slope: float = 0.01
    line_tolerance: float = 1e-4
    cheap_curvature: int = 3


SETTINGS = DualSettings()


class _Pass(NamedTuple):
    """For some multipliers: this rank's best step, the changes in f_i, and minus W's Hessian."""

    multipliers: Floats
    steps: Floats
    changes: Floats
    curvature: Floats | None


@dataclass(frozen=True)
class Subproblem:
    """The approximations in the step d, for m constraints and this rank's n variables.

        f_i(x + d) ≈ f_i(x) + Σ_j g_j d_j (P_ij / (g_j − s_j d_j) − Q_ij / (g_j + d_j))

    P_ij and Q_ij are the sizes of the positive and the negative part of the derivative f_ij, each
    plus c |f_ij| + e_i. With P_j = Σ_i λ_i P_ij, Q_j likewise and λ_0 = 1, the Lagrangian is least
    at d_j = g_j (√Q_j − √P_j) / (s_j √Q_j + √P_j), clipped to the bounds on the step. Multipliers
    are replicated, (m,). All calls are collective.

    Attributes:
        comm: The ranks that hold the variables.
        values: The constraints f_i(x), (m,); replicated.
        gradients: The f_ij, (1 + m, n), the objective's first.
        convexity: c.
        floors: The e_i, (1 + m,); replicated.
        distances: g, from each variable to its asymptotes, (n,).
        has_upper: s, (n,): true for MMA, and false for CONLIN, whose upper asymptote is infinite.
        min_steps: The lower bounds on d, (n,).
        max_steps: The upper bounds on d, (n,).
    """

    comm: Comm
    values: Floats
    gradients: Floats
    convexity: float
    floors: Floats
    distances: Floats
    has_upper: Mask
    min_steps: Floats
    max_steps: Floats
    _last: list[_Pass] = field(default_factory=list)

    def best_step(self, multipliers: Floats) -> Floats:
        """The step that minimizes the Lagrangian. The next call of any kind may overwrite it."""
        return self._evaluate(multipliers, False).steps

    def constraints(self, multipliers: Floats) -> Floats:
        """The approximate f_i at the best step, which is the dual function's gradient."""
        return self.values + self._evaluate(multipliers, False).changes

    def curvature(self, multipliers: Floats) -> Floats:
        """Minus the dual function's Hessian."""
        curvature = self._evaluate(multipliers, True).curvature
        assert curvature is not None
        return curvature

    def _evaluate(self, multipliers: Floats, with_curvature: bool) -> _Pass:
        """A pass over the variables and one sum over the ranks, unless the last has the answer."""
        for last in self._last:
            is_enough = last.curvature is not None or not with_curvature
            if is_enough and np.array_equal(last.multipliers, multipliers):
                return last
        steps = self._last[0].steps if self._last else np.empty(len(self.distances))
        with_curvature |= len(multipliers) <= SETTINGS.cheap_curvature
        sums = _minimize(
            np.append(1.0, multipliers),
            self.gradients,
            self.convexity,
            self.floors,
            self.distances,
            self.has_upper,
            self.min_steps,
            self.max_steps,
            with_curvature,
            steps,
        )
        sums = total(self.comm, sums)
        self._last[:] = [_Pass(multipliers, steps, sums[0], sums[1:] if with_curvature else None)]
        return self._last[0]

    def solve_dual(self, multipliers: Floats) -> Floats:
        """Maximize the dual on [0, `MAX_MULTIPLIER`] by projected Newton steps, from a guess."""
        for _ in range(SETTINGS.steps + SETTINGS.steps_per_constraint * len(multipliers)):
            slope = self.constraints(multipliers)
            if np.abs(slope[~_blocked(multipliers, slope)]).max(initial=0) < SETTINGS.tolerance:
                break
            direction = _newton_direction(multipliers, slope, self.curvature(multipliers))
            moved = self._line_search(multipliers, self.comm.bcast(direction))
            if np.allclose(moved, multipliers, rtol=SETTINGS.stagnation, atol=0):
                return moved
            multipliers = moved
        return multipliers

    def _line_search(self, start: Floats, direction: Floats) -> Floats:
        """Go along a direction to near the dual's maximum on it, or to a bound."""
        bounds = np.where(direction > 0, MAX_MULTIPLIER, 0)
        room = np.divide(
            bounds - start, direction, np.full(len(start), np.inf), where=direction != 0
        )

        def at(length: float) -> Floats:
            inside = np.clip(start + length * direction, 0, MAX_MULTIPLIER)
            return np.where(length >= room, bounds, inside)

        def slope(length: float) -> float:
            return float(self.constraints(at(length)) @ direction)

        initial = slope(0)
        if initial <= 0:
            return start
        short, long = 0.0, min(1.0, room.min())
        while (last := slope(long)) > SETTINGS.short_slope * initial and long < room.min():
            short, long = long, min(SETTINGS.expansion * long, room.min())
        if last >= -SETTINGS.long_slope * initial:
            return at(long)
        # SciPy leaves its function in a reference cycle, which would keep all these arrays alive.
        options = {"xtol": 1e-300, "rtol": SETTINGS.line_tolerance, "disp": False}
        return at(scipy.optimize.brentq(lambda x, f: f(x), short, long, (slope,), **options))


def _newton_direction(multipliers: Floats, slope: Floats, curvature: Floats) -> Floats:
    """Newton's step in the multipliers that it keeps in bounds; if none, the projected gradient."""
    shift = SETTINGS.relative_shift * np.diag(curvature) + SETTINGS.absolute_shift
    curvature = curvature + np.diag(shift)
    free = ~_blocked(multipliers, slope)
    direction = np.zeros_like(slope)
    while free.any():
        direction[free] = np.linalg.solve(curvature[np.ix_(free, free)], slope[free])
        blocked = _blocked(multipliers, direction)
        if not blocked.any():
            break
        free &= ~blocked
        direction = np.zeros_like(slope)
    return direction if direction.any() else np.where(_blocked(multipliers, slope), 0, slope)


def _blocked(multipliers: Floats, direction: Floats) -> Mask:
    """Which multipliers lie on a bound that the direction points out of."""
    at_zero, at_cap = multipliers <= 0, multipliers >= MAX_MULTIPLIER
    return (at_zero & (direction < 0)) | (at_cap & (direction > 0))


@kernel
def _minimize(
    weights: Floats,
    gradients: Floats,
    convexity: float,
    floors: Floats,
    distances: Floats,
    has_upper: Mask,
    min_steps: Floats,
    max_steps: Floats,
    with_curvature: bool,
    steps: Floats,
) -> Floats:
    """Fill in the best `steps`, and return this rank's part of two sums, as (1 + m, m).

    Row 0 is the change in each f_i, and the other rows are the curvature.
    """
    count = len(weights) - 1
    sums = np.zeros((count + 1, count))
    changes, slopes = np.zeros((count, _BLOCK)), np.zeros((count, _BLOCK))
    rises, falls, ups = np.zeros(_BLOCK), np.zeros(_BLOCK), np.zeros(_BLOCK)
    downs, softness = np.zeros(_BLOCK), np.zeros(_BLOCK)
    for first in range(0, len(steps), _BLOCK):
        last = min(first + _BLOCK, len(steps))
        size, best, gaps = last - first, steps[first:last], distances[first:last]
        lowest, highest, upper = min_steps[first:last], max_steps[first:last], has_upper[first:last]
        for j in range(size):
            rises[j] = falls[j] = 0.0
        for i in range(count + 1):
            row, weight, floor = gradients[i, first:last], weights[i], floors[i]
            for j in range(size):
                extra = convexity * abs(row[j]) + floor
                rises[j] += weight * (max(row[j], 0.0) + extra)
                falls[j] += weight * (max(-row[j], 0.0) + extra)
        for j in range(size):
            s = 1.0 if upper[j] else 0.0
            up, down = np.sqrt(rises[j]), np.sqrt(falls[j])
            free = gaps[j] * (down - up) / (s * down + up + 1e-300)
            step = best[j] = min(max(free, lowest[j]), highest[j])
            up = ups[j] = gaps[j] / (gaps[j] - s * step)
            down = downs[j] = gaps[j] / (gaps[j] + step)
            bending = 2 * (s * rises[j] * up * up * up + falls[j] * down * down * down)
            softness[j] = gaps[j] / (bending + 1e-300) if step == free else 0.0
        for i in range(count):
            row, floor = gradients[i + 1, first:last], floors[i + 1]
            change, slope = changes[i], slopes[i]
            for j in range(size):
                extra = convexity * abs(row[j]) + floor
                rise = (max(row[j], 0.0) + extra) * ups[j]
                fall = (max(-row[j], 0.0) + extra) * downs[j]
                change[j] += best[j] * (rise - fall)
                slope[j] = rise * ups[j] - fall * downs[j]
        for i in range(count if with_curvature else 0):
            for other in range(i + 1):
                product = 0.0
                for j in range(size):
                    product += slopes[i, j] * softness[j] * slopes[other, j]
                sums[other + 1, i] = sums[i + 1, other] = sums[i + 1, other] + product
    for i in range(count):
        for j in range(_BLOCK):
            sums[0, i] += changes[i, j]
    return sums
