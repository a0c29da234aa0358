"""The closed loop: correct the optimizer's responses until the part is on its target. Collective.

The optimizer sees an eroded design on coarse cells. Each limit's response is multiplied by a factor
that makes its margin that of the part: at first of the uneroded design on the same cells, which
is cheap, and in the end of the fitted part.
"""

from copy import deepcopy
from dataclasses import dataclass
from typing import Any

import numpy as np

from rbtofe.common.arrays import Floats
from rbtofe.common.errors import SolverError
from rbtofe.common.parallel import inform
from rbtofe.common.progress import showing
from rbtofe.mechanics.elastic import Elastic
from rbtofe.mechanics.stress import Gauge
from rbtofe.mechanics.structure import State, volume
from rbtofe.optimization.loop import Progress
from rbtofe.optimization.model import Model
from rbtofe.part.failures import as_solver_error
from rbtofe.part.fitter import FittedPart, Fitter
from rbtofe.part.hot_spots import is_stress, match_stresses
from rbtofe.part.offset import Goal, first_part
from rbtofe.verification.usage import Targets, Usage, corrected


@dataclass(frozen=True)
class CalibrationSettings:
    """When to correct, and by how much.

    Attributes:
        interval: The iterations between looks at the uneroded design.
        drift: A change of a factor that is not worth disturbing the optimizer for.
        patience: The iterations of the last stage after which the part is checked in any case.
        rounds: The most checks of the fitted part that send the optimizer on.
        reach: The miss that an offset of the surface makes up with little waste.
        spread: How far active limits may lie apart, since an offset moves them all alike.
        active: The share of its bound from which a limit counts as active.
        step: The most that one correction multiplies or divides by.
        stress_reach: The same for a stress, whose surface is offset only where it is too high.
        untrusted: The mesh error from which a part teaches nothing.
    """

    interval: int = 10
    drift: float = 0.01
    patience: int = 70
    rounds: int = 5
    reach: float = 0.04
    spread: float = 0.012
    active: float = 0.99
    step: float = 2.0
    stress_reach: float = 0.35
    untrusted: float = 0.2


SETTINGS = CalibrationSettings()


class Calibration:
    """The loop's `Steering`.

    Args:
        model: The optimizer's.
        targets: Where the limits have to hold.
        fitter: For the part; None if the cells judge.
        goal: What the part is to reach.

    Attributes:
        part: The fitted part of the design that the run has ended with, if that was solved.
    """

    def __init__(
        self, model: Model[Elastic], targets: Targets, fitter: Fitter | None, goal: Goal
    ) -> None:
        self._model, self._targets, self._fitter, self._goal = model, targets, fitter, goal
        self._comm, self._rounds, self._agreed = model.structure.comm, 0, False
        self._gauges = [each for each in model.structure.gauges if isinstance(each, Gauge)]
        self._beyond_cells = {limit.name: 1.0 for limit in model.limits}  # the part over the cells
        self.part: FittedPart | None = None
        self._at_start = deepcopy(self.state_dict())

    def state_dict(self) -> tuple[dict[str, Any], list[Floats]]:
        """What it has learnt: replicated numbers, and arrays on the owned cells."""
        factors = {limit.name: limit.correction.factor for limit in self._model.limits}
        numbers = {
            "rounds": self._rounds,
            "agreed": self._agreed,
            "factors": factors,
            "beyond_cells": self._beyond_cells,
            "volume": self._model.design.correction,
        }
        return numbers, [each.ratios for each in self._gauges]

    def load_state_dict(self, numbers: dict[str, Any], arrays: list[Floats]) -> None:
        """Go on from that."""
        self._rounds, self._model.design.correction = numbers["rounds"], numbers["volume"]
        self._agreed, self._beyond_cells = numbers["agreed"], dict(numbers["beyond_cells"])
        for limit in self._model.limits:
            limit.correction.factor = numbers["factors"][limit.name]
        for gauge, ratios in zip(self._gauges, arrays, strict=True):
            gauge.ratios[:] = ratios

    def restart(self) -> None:
        """See `Steering`."""
        self.load_state_dict(*self._at_start)

    def release(self) -> None:
        """Take all corrections off the model, so that it gives the cells' own responses."""
        for limit in self._model.limits:
            limit.correction.factor = 1.0
        for gauge in self._gauges:
            gauge.ratios[:] = 1

    def review(self, progress: Progress, status: str | None, state: State) -> str | None:
        """See `Steering`."""
        stopping, settled, fitter = progress.stopping, status == "converged", self._fitter
        if status is not None and not settled:
            return status
        due = settled or (
            stopping.lingers(SETTINGS.patience) and not (stopping.landing or self._agreed)
        )
        if fitter is not None and due:
            room = stopping.spare >= 2 * SETTINGS.interval and self._rounds < SETTINGS.rounds
            if not room:
                return status
            if not self._follow_part(fitter, state, settled):
                stopping.recount()
                return status
            stopping.reopen()
            progress.stepper.reopen()
            return None
        landing = fitter is None and (settled or stopping.landing)
        regular = progress.number % SETTINGS.interval == 0 and not stopping.landing
        if not (self._model.design.erodes and (landing or regular)):
            return status
        if not self._follow_cells(state, stopping.stage == stopping.stages - 1, exact=landing):
            return status
        progress.stepper.restart(1.0)
        return status if stopping.spare + SETTINGS.interval < 0 else None

    def _uneroded(self, formed: bool) -> dict[str, Usage]:
        """The usages of the design on the cells.

        Once it is `formed`, a cell that the part's surface will cut has its share of the stiffness.
        """
        model, design = self._model, self._model.design
        density = design.built
        if formed and self._fitter is not None and design.erosion is not None:
            density = design.erosion.shares(design.level_values()) ** (1 / model.structure.penalty)
        with corrected(model, self._beyond_cells):
            return self._targets.usages(model, model.analyze(density))

    def _follow_cells(self, state: State, formed: bool, exact: bool) -> bool:
        """Correct to the uneroded design; whether that changed anything."""
        model = self._model
        # A stress peaks at single cells, which say little of a smooth part.
        limits = [each for each in model.limits if not (self._fitter and is_stress(each))]
        if not limits:
            return False
        built, own, changed = self._uneroded(formed), self._targets.usages(model, state), False
        for limit in limits:
            usage = built[limit.name]
            least = max(0.01 * usage.width / usage.unit, 2e-4) if exact else SETTINGS.drift
            if abs((change := _change(own[limit.name], usage.margin)) - 1) > least:
                limit.correction.factor *= change
                changed = True
        return changed

    def _follow_part(self, fitter: Fitter, state: State, settled: bool) -> bool:
        """Correct to the fitted part; whether the optimizer has to go on."""
        model, goal = self._model, self._goal
        self._rounds += 1
        inform(self._comm, f"part: check {self._rounds}")
        try:
            with showing("part: meshing and solving it"), as_solver_error(self._comm):
                part = first_part(fitter, model.design.level_values(), rough=True)
        except SolverError:
            self._rounds = SETTINGS.rounds
            return False
        if part.error > SETTINGS.untrusted:
            return False
        own = self._targets.usages(model, state)
        hot = {limit.name for limit in model.limits if is_stress(limit)}
        active = {
            name: miss
            for name, miss in goal.misses(part).items()
            if (miss > 0 or name not in own or own[name].share > SETTINGS.active)
            and not (name in hot and 0 < miss < SETTINGS.stress_reach)
        }
        misses = [*active.values()] or [0.0]
        if np.ptp(misses) < SETTINGS.spread and np.abs(misses).max() < SETTINGS.reach:
            if settled:
                self.part = part
            self._agreed = True
            return False
        built = self._uneroded(formed=True) if model.design.erodes else own
        for limit in model.limits:
            if is_stress(limit):
                cells = model.structure.domain
                match_stresses(limit, state, cells.midpoints, cells.cell_size, part)
        if self._gauges:
            own = self._targets.usages(model, model.analyze(state.density))
        for limit in model.limits:
            name, usage = limit.name, part.usages[limit.name]
            wanted = usage.margin - usage.unit * goal.reserve(part, name)
            change = _change(own[name], wanted)
            # What the local ratios leave of a stress's miss is at one spot, and no common matter.
            limit.correction.factor *= (
                min(change, 1 + SETTINGS.reach) if is_stress(limit) else change
            )
            self._beyond_cells[name] *= _change(built[name], wanted)
        model.design.correction = part.volume / volume(model.structure, model.design.built)
        return True


def _change(own: Usage, margin: float) -> float:
    """The factor on a response that gives it that margin."""
    if abs(own.demand) < 1e-3 * own.unit:
        return 1.0
    return float(np.clip(1 + (own.margin - margin) / own.demand, 1 / SETTINGS.step, SETTINGS.step))
