"""When the loop stops, and the final convergence on its constraints that comes first."""

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from rbtofe.common.arrays import Floats
from rbtofe.common.state import Stateful
from rbtofe.optimization.mma_dual import MAX_MULTIPLIER


@dataclass(frozen=True)
class StoppingSettings:
    """When a stage or a run has ended. The counts are empirical: more is surer, and slower.

    Attributes:
        window: The iterations over which the objective has to be flat. A single short step is no
            sign of convergence.
        final_iterations: Those at the end of the budget that are kept for final convergence.
        final_divisor: They are at most the budget over this, so a short run still optimizes.
        max_stage_iterations: The longest that a stage before the last runs.
        last_stage_weight: The last stage has at least this many times another's part of the
            budget, since it alone has to converge.
        stage_tolerance_factor: The earlier stages are flat at this many times the tolerance, since
            the next one moves the design anyway.
        feasible_violation: A run that has once come this near is never called infeasible.
        infeasible_window: The iterations without progress after which any other run is.
        violation_progress: The factor by which the violation has to fall in them to be progress.
        objective_progress: The relative change of the objective that is progress too.
        active_multiplier: The multiplier above which a constraint is active, and not rounding.
        gain_window: The iterations over which a gain is measured. Two such windows give its decay.
        horizons: The limits on the iterations for which the present rate of gain is expected to
            last. The lower one is there since a quick decay hides a slow one, or a plateau before a
            member vanishes. The upper one holds for a rate that is steady or rising.
        max_coarse_iterations: The longest that a run stays on the coarse grid. It leaves room for
            the fine one in any budget that allows a coarse start.
        gain_violation: The violation above which a small gain is no stall.
    """

    window: int = 10
    final_iterations: int = 6
    final_divisor: int = 4
    max_stage_iterations: int = 40
    last_stage_weight: int = 3
    stage_tolerance_factor: float = 10
    feasible_violation: float = 1e-3
    infeasible_window: int = 5
    violation_progress: float = 0.99
    objective_progress: float = 0.01
    active_multiplier: float = 1e-6
    gain_window: int = 4
    horizons: tuple[float, float] = (25, 50)
    max_coarse_iterations: int = 60
    gain_violation: float = 0.01


SETTINGS = StoppingSettings()


def gain_to_come(merits: Sequence[float]) -> float:
    """How much further a falling sequence is expected to fall; infinite if it is too short to tell.

    With the ranges a and then b of its last two windows of w steps, a geometric series has
    b² / (a − b) to come. That is the present rate b / w for a horizon of w b / (a − b) steps, which
    is held within `horizons`. An oscillation counts as a gain, and so never passes for a stall.
    """
    window, (shortest, longest) = SETTINGS.gain_window, SETTINGS.horizons
    if len(merits) <= 2 * window:
        return np.inf
    earlier, recent = np.ptp(merits[-2 * window - 1 : -window]), np.ptp(merits[-window - 1 :])
    horizon = window * recent / (earlier - recent) if earlier > recent else longest
    return float(recent / window * np.clip(horizon, shortest, longest))


@dataclass
class StoppingCriterion(Stateful):
    """Follows a run through replicated numbers alone, so that nothing here is collective.

    The objective J has stalled when max J − min J ≤ tolerance · |J| over the last `window` steps.
    With a `gain`, it also has once `gain_to_come` is less. That extrapolates the Lagrangian
    ln J + Σ λ_i f_i, which unlike J does not move as a design swings about its constraints.

    A probability is steep in the design: 0.1% of compliance can be 2% of it. So a run does not
    end wherever its last step left it. Once the objective has stalled, or the iterations are
    about to run out, final convergence begins: constraints are evaluated to final accuracy, and the
    move limit shrinks until MMA's approximation is exact enough to sit on them. The run has
    converged when no constraint is violated and each active one is zero, to its tolerance.

    Attributes:
        max_iterations: The budget.
        tolerance: The relative change of the objective that counts as a stall.
        needs_final: Whether there are constraints steep enough to need final convergence.
        stages: The number of stages of the continuation. Each but the last ends when it stalls or
            has used its part of the budget.
        gain: The relative gain still to come that counts as a stall; 0 if none does.
        stage_gain: The same for the stages before the last, and on the coarse grid.
        final: Whether final convergence has begun.
        stage: The stage that the next iteration is in, counted from 0.
        coarse: Whether the next iteration is solved on the coarse grid. No run ends there.
    """

    max_iterations: int
    tolerance: float
    needs_final: bool
    stages: int = 1
    gain: float = 0.0
    stage_gain: float = 0.0
    final: bool = False
    stage: int = 0
    coarse: bool = False
    _stage_start: int = 0
    _stalled: bool = False
    _ever_feasible: bool = False
    _objectives: list[float] = field(default_factory=list)
    _violations: list[float] = field(default_factory=list)
    _merits: list[float] = field(default_factory=list)

    saved = {
        "final": "final",
        "stage": "stage",
        "coarse": "coarse",
        "stage_start": "_stage_start",
        "stalled": "_stalled",
        "ever_feasible": "_ever_feasible",
        "objectives": "_objectives",
        "violations": "_violations",
        "merits": "_merits",
    }

    def status(
        self, objective: float, values: Floats, tolerances: Floats, multipliers: Floats
    ) -> str | None:
        """Take in an iteration, and say why the run ends with it, if it does.

        Args:
            objective: The objective's value.
            values: The constraints' values, (m,).
            tolerances: How near to zero each has to come if it is active, (m,).
            multipliers: Their multipliers in the subproblem that led to this iteration, (m,).
        """
        self._objectives.append(objective)
        violation = float(np.max(values - tolerances, initial=0))
        merit = float(np.log(max(objective, 1e-300)) + multipliers @ values)
        self._merits = [*self._merits[-2 * SETTINGS.gain_window :], merit]
        to_come = gain_to_come(self._merits) if violation < SETTINGS.gain_violation else np.inf
        self._ever_feasible |= violation < SETTINGS.feasible_violation and not self.coarse
        if np.any(multipliers >= MAX_MULTIPLIER) or self._stalled:
            self._violations.append(violation)
        stuck = self._is_stuck_infeasible()

        # A sharper design is stiffer for its mass, so only the last stage can show infeasibility.
        within_budget = len(self._objectives) < self.max_iterations
        if self.coarse or (not self.in_last_stage and within_budget):
            if stuck or to_come < self.stage_gain or self._has_stage_ended():
                self._end_stage()
            if self.coarse and self.iterations >= SETTINGS.max_coarse_iterations:
                self.leave_coarse_grid()
            return None
        if stuck:
            return "infeasible"

        precise = self.final or not self.needs_final
        flat = to_come < self.gain or self._is_flat(SETTINGS.window, self.tolerance)
        if flat and not self.final:
            self._stalled = True
        slack = np.any((multipliers > SETTINGS.active_multiplier) & (values < -tolerances))
        if self._stalled and precise and violation == 0 and not (slack and self.needs_final):
            return "converged"
        self.final = self.needs_final and (self._stalled or self.iterations_left <= 0)
        return None if within_budget else "max_iterations"

    @property
    def in_last_stage(self) -> bool:
        """Whether the design maps are as sharp as they will get."""
        return self.stage == self.stages - 1

    @property
    def iterations(self) -> int:
        """The iterations that are done."""
        return len(self._objectives)

    @property
    def stage_iterations(self) -> int:
        """The iterations since the present stage began, or since their count was reset."""
        return len(self._objectives) - self._stage_start

    @property
    def iterations_left(self) -> int:
        """The iterations until the budget forces final convergence or an end; negative after."""
        final = min(SETTINGS.final_iterations, self.max_iterations // SETTINGS.final_divisor)
        return self.max_iterations - len(self._objectives) - (final if self.needs_final else 0)

    @property
    def recent_change(self) -> float:
        """The objective's mean relative change in the last few steps; 1 before there are any."""
        recent = self._objectives[-SETTINGS.gain_window - 1 :]
        if len(recent) < 2 or not recent[-1]:
            return 1.0
        return float(np.abs(np.diff(recent)).mean() / abs(recent[-1]))

    def stall_if_set_back(self, steps: int) -> None:
        """Begin final convergence if the last step has undone the gain of so many, or nearly.

        That is so where a correction of the constraints shows the gain to have been a false one.
        """
        merits = self._merits[-steps - 1 :]
        is_set_back = self.gain > 0 and len(merits) > steps and merits[-1] > merits[-2]
        if is_set_back and (merits[0] - merits[-1]) / steps * SETTINGS.horizons[0] < self.gain:
            self._stalled, self.final = True, self.needs_final

    def reset_stage_count(self) -> None:
        """Count the present stage's iterations, and look for a stall, from here on."""
        self._stage_start = len(self._objectives)
        self._merits = []

    def leave_coarse_grid(self) -> None:
        """Go on with the fine grid, whose responses cannot be compared with the coarse one's."""
        self.coarse = False
        self._violations = []
        self.reset_stage_count()

    def reopen(self) -> None:
        """Go on from here as if the last stage had just begun, since the constraints have moved."""
        self.final = self._stalled = False
        self._violations = []
        self.reset_stage_count()

    def restart(self) -> None:
        """Go on from here as if the run had just begun, with what is left of the budget."""
        self.reopen()
        self.stage = 0
        self._ever_feasible = self.coarse = False

    def _end_stage(self) -> None:
        """Go on to the next stage, or from the last one on the coarse grid to the fine grid."""
        self.coarse &= not self.in_last_stage
        self.stage += not self.in_last_stage
        self._violations = []
        self.reset_stage_count()

    def _is_stuck_infeasible(self) -> bool:
        """Whether no design has been feasible, and neither violation nor objective still moves.

        Only iterations after an infeasible subproblem or a stall have their violation counted.
        """
        window = SETTINGS.infeasible_window
        if self._ever_feasible or len(self._violations) <= window:
            return False
        earlier, recent = min(self._violations[:-window]), min(self._violations[-window:])
        stuck = recent > SETTINGS.violation_progress * earlier
        return stuck and self._is_flat(window, SETTINGS.objective_progress)

    def _has_stage_ended(self) -> bool:
        allotted = self.max_iterations // (self.stages - 1 + SETTINGS.last_stage_weight)
        flat = self._is_flat(SETTINGS.window, SETTINGS.stage_tolerance_factor * self.tolerance)
        return flat or self.stage_iterations >= min(SETTINGS.max_stage_iterations, allotted)

    def _is_flat(self, iterations: int, tolerance: float) -> bool:
        recent = self._objectives[self._stage_start :][-iterations - 1 :]
        return len(recent) > iterations and bool(np.ptp(recent) <= tolerance * abs(recent[-1]))
