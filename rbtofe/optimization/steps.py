"""The optimizer's interface, and the move limit that safeguards MMA's steps."""

from dataclasses import dataclass
from typing import Protocol

import numpy as np

from rbtofe.common.arrays import Floats, Mask
from rbtofe.common.parallel import Comm, total
from rbtofe.common.state import Layout, Saved, StateDict, Stateful
from rbtofe.optimization import mma
from rbtofe.optimization.mma import Bounds, MmaSettings, MovingAsymptotes


@dataclass(frozen=True)
class MoveLimitSettings:
    """How the move limit changes. The factors are empirical, and trade speed against oscillation.

    Attributes:
        largest: The first and largest move limit, the customary one for densities.
        smallest: The least move limit, so that it can always grow again.
        growth: Its factor after a step that lowers the merit function.
        shrinkage: Its factor after a step that raises it. This outweighs `growth`, so that a
            cycle of good and bad steps dies out.
        merit_penalty: The merit function's weights over the multipliers. Above 1, its minimum is
            the constrained one.
        collapse: The rise in the largest constraint that shows a step to be beyond repair, as
            when it cuts a load path; 0.3 is 35% of a response.
        retreat: The move limit after such a step, over the step's largest change.
        final_shrinkage: The least factor on the move limit in final convergence.
        final_growth: The greatest factor then, for constraints that are still far away.
        final_headroom: The move limit then, over the least that could reach the constraints. That
            estimate has every variable move fully the right way, which MMA does not.
        min_room: The distance from its bound within which a variable is of no help in that.
    """

    largest: float = 0.2
    smallest: float = 1e-7
    growth: float = 1.2
    shrinkage: float = 0.6
    merit_penalty: float = 1.5
    collapse: float = 0.3
    retreat: float = 0.4
    final_shrinkage: float = 0.3
    final_growth: float = 1.5
    final_headroom: float = 3
    min_room: float = 0.01


SETTINGS = MoveLimitSettings()


@dataclass(frozen=True)
class Iterate(Stateful):
    """An evaluated design. Arrays over the n variables are this rank's; the rest is replicated.

    Attributes:
        x: The design variables, (n,).
        densities: The density of their cells, (n,).
        objective: The objective's value.
        values: The constraints' values, (m,).
        gradients: In x, (1 + m, n): that of the objective's logarithm, then the constraints'.
        revised: For each constraint, whether it cannot be compared with its last value.
        steepness: For each constraint, −d value / d ln pf, or 0 if it has no probability.
        failed: For each constraint, whether a sample of its mini-batch has failed.
    """

    x: Floats
    densities: Floats
    objective: float
    values: Floats
    gradients: Floats
    revised: Mask | bool = False
    steepness: Floats | float = 0.0
    failed: Mask | bool = False

    saved = {
        "variables": Saved("x", Layout.VARIABLES),
        "densities": Saved("densities", Layout.VARIABLES),
        "objective": "objective",
        "constraints": "values",
        "gradients": Saved("gradients", Layout.VARIABLES),
        "revised": "revised",
        "steepness": "steepness",
        "failed": "failed",
    }

    @property
    def violation(self) -> float:
        """The largest constraint that is not revised, or 0."""
        return float(np.where(self.revised, 0, self.values).max(initial=0))


class Optimizer(Protocol):
    """An optimizer, as the loop sees it. Calls are collective."""

    @property
    def multipliers(self) -> Floats:
        """The constraints' Lagrange multipliers in the last step, (m,); replicated."""

    def advance(self, iterate: Iterate, final: bool) -> Floats:
        """This rank's variables of the next design. In `final` convergence the steps shrink."""

    def restart(self, largest: float) -> None:
        """Forget the last iterate, as the functions have changed, and move by at most `largest`."""

    def reopen(self) -> None:
        """Forget the last iterate, and take steps as long as those before final convergence."""

    def state_dict(self) -> StateDict:
        """See `Stateful`."""


class SafeguardedMma(Stateful):
    """MMA inside a move limit that follows how well its steps turn out. Calls are collective.

    MMA alone can cycle, or cut a load path, where a response is far from convex: a displacement
    away from the loads is the usual case. As in a trust region, the move limit grows after a step
    that lowers the merit function ln f_0 + c Σ λ_i max(f_i, 0), and shrinks after any other. Only
    a step that collapses a constraint is taken back. In final convergence, the move limit shrinks
    towards a few times what it takes to reach the constraints.
    """

    saved = {
        "mma": "_mma",
        "move_limit": "_move_limit",
        "largest_move": "_largest",
        "accepted": Saved("_accepted", kind=Iterate),
    }

    def __init__(
        self,
        comm: Comm,
        constraints: int,
        bounds: Bounds | None = None,
        asymptotes: MmaSettings = mma.SETTINGS,
    ) -> None:
        self._comm = comm
        self._mma = MovingAsymptotes(comm, constraints, bounds, asymptotes)
        self._move_limit = self._largest = SETTINGS.largest
        self._accepted: Iterate | None = None

    @property
    def multipliers(self) -> Floats:
        """See `Optimizer`."""
        return self._mma.multipliers

    def restart(self, largest: float) -> None:
        """See `Optimizer`."""
        self._accepted = None
        self._largest = min(self._largest, largest)

    def reopen(self) -> None:
        """See `Optimizer`."""
        self._accepted = None
        self._move_limit = self._largest

    def advance(self, iterate: Iterate, final: bool) -> Floats:
        """See `Optimizer`."""
        last = self._accepted
        move_limit = self._move_limit
        if last is not None and iterate.violation > last.values.max(initial=0) + SETTINGS.collapse:
            taken = np.max(np.abs(iterate.x - last.x) / self._mma.bounds.unit(last.x), initial=0)
            move_limit = SETTINGS.retreat * max(self._comm.allgather(taken))
            iterate = last
        elif final:
            needed = SETTINGS.final_headroom * self._least_move(iterate)
            shrunk = max(SETTINGS.final_shrinkage * move_limit, needed)
            move_limit = min(SETTINGS.final_growth * move_limit, shrunk)
        elif last is not None:
            improved = self._merit(iterate) <= self._merit(last)
            move_limit *= SETTINGS.growth if improved else SETTINGS.shrinkage
        self._accepted = iterate
        del last  # its arrays can go as soon as MMA has compared them
        self._move_limit = float(np.clip(move_limit, SETTINGS.smallest, self._largest))
        return self._mma.step(
            iterate.x, iterate.values, iterate.gradients, self._move_limit, iterate.densities
        )

    def _merit(self, iterate: Iterate) -> float:
        penalty = SETTINGS.merit_penalty * self.multipliers @ np.maximum(iterate.values, 0)
        return float(np.log(max(iterate.objective, 1e-300)) + penalty)

    def _least_move(self, iterate: Iterate) -> float:
        """To first order, the least move limit that brings each constraint to zero.

        That is max_i |f_i| / Σ_j |∂f_i/∂x_j|, over the active or violated constraints and the
        variables that have room to move the right way.
        """
        x, bounds = iterate.x, self._mma.bounds
        residuals = np.where(self.multipliers > 0, iterate.values, np.maximum(iterate.values, 0))
        unit = bounds.unit(x)
        can_fall = x - bounds.lower > SETTINGS.min_room * unit
        can_rise = bounds.upper - x > SETTINGS.min_room * unit
        sums = [
            np.abs(row * unit) @ np.where(np.sign(residual) * row > 0, can_fall, can_rise)
            for residual, row in zip(residuals, iterate.gradients[1:], strict=True)
        ]
        reach = total(self._comm, sums)
        return float(np.max(np.abs(residuals) / np.maximum(reach, 1e-12), initial=0))
