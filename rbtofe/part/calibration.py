"""The closed loop: correct the optimizer's responses until the part is on its target. Collective.

The optimizer sees an eroded design on coarse cells. Each limit's response is multiplied by a factor
that makes its margin that of the part: at first of the uneroded design on the same cells, which
is cheap, and in the end of the fitted part.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import spatial

from rbtofe.common.arrays import Floats
from rbtofe.common.errors import SolverError
from rbtofe.common.parallel import inform
from rbtofe.mechanics.elastic import Elastic
from rbtofe.mechanics.limits import Limit
from rbtofe.mechanics.stress import Gauge, Stress, representative_loads
from rbtofe.mechanics.structure import State, volume
from rbtofe.optimization.loop import Progress
from rbtofe.optimization.model import Model
from rbtofe.part.fitter import FittedPart, Fitter
from rbtofe.part.offset import Goal, first_part
from rbtofe.structures.surface_stress import SurfaceGauge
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
        radius: In cells, over which a stress is compared between the two models.
    """

    interval: int = 10
    drift: float = 0.01
    patience: int = 50
    rounds: int = 5
    reach: float = 0.04
    spread: float = 0.012
    active: float = 0.99
    step: float = 2.0
    radius: float = 1.6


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
        self._comm, self._rounds = model.structure.comm, 0
        self._gauges = [each for each in model.structure.gauges if isinstance(each, Gauge)]
        self.part: FittedPart | None = None

    def state_dict(self) -> tuple[dict[str, Any], list[Floats]]:
        """What it has learnt: replicated numbers, and arrays on the owned cells."""
        factors = {limit.name: limit.correction.factor for limit in self._model.limits}
        numbers = {
            "rounds": self._rounds,
            "factors": factors,
            "volume": self._model.design.correction,
        }
        return numbers, [each.ratios for each in self._gauges]

    def load_state_dict(self, numbers: dict[str, Any], arrays: list[Floats]) -> None:
        """Go on from that."""
        self._rounds, self._model.design.correction = numbers["rounds"], numbers["volume"]
        for limit in self._model.limits:
            limit.correction.factor = numbers["factors"][limit.name]
        for gauge, ratios in zip(self._gauges, arrays, strict=True):
            gauge.ratios[:] = ratios

    def release(self) -> None:
        """Take all corrections off the model, so that it gives the cells' own responses."""
        for limit in self._model.limits:
            limit.correction.factor = 1.0
        for gauge in self._gauges:
            gauge.ratios[:] = 1

    def review(self, progress: Progress, status: str | None, state: State) -> str | None:
        """See `Steering`."""
        stopping, settled = progress.stopping, status == "converged"
        if not settled and (status is not None or stopping.landing and self._fitter is not None):
            return status
        if self._fitter is not None and (settled or stopping.lingers(SETTINGS.patience)):
            if stopping.spare < 2 * SETTINGS.interval or self._rounds == SETTINGS.rounds:
                return status
            going_on = self._follow_part(self._fitter, state, settled)
        elif self._model.design.erodes and not self._rounds:
            going_on = False
            if settled or stopping.landing or progress.number % SETTINGS.interval == 0:
                going_on = self._follow_cells(state, exact=settled or stopping.landing)
            if going_on and not settled:
                progress.stepper.restart(1.0)
                return None
        else:
            return status
        if not going_on or stopping.spare + SETTINGS.interval < 0:
            return status
        if self._fitter is not None:
            stopping.reopen()
            progress.stepper.reopen()
        return None

    def _follow_cells(self, state: State, exact: bool) -> bool:
        """Correct to the uneroded design; whether that changed anything."""
        model = self._model
        with corrected(model, {}):
            built = self._targets.usages(model, model.analyze(model.design.built))
        own = self._targets.usages(model, state)
        changes = {
            each.name: _change(own[each.name], built[each.name].margin) for each in model.limits
        }
        least = {name: max(0.01 * built[name].width / built[name].unit, 2e-4) for name in changes}
        if all(
            abs(changes[name] - 1) < (least[name] if exact else SETTINGS.drift) for name in changes
        ):
            return False
        for limit in model.limits:
            limit.correction.factor *= changes[limit.name]
        return True

    def _follow_part(self, fitter: Fitter, state: State, settled: bool) -> bool:
        """Correct to the fitted part; whether the optimizer has to go on."""
        model, goal = self._model, self._goal
        self._rounds += 1
        inform(self._comm, f"part: check {self._rounds}")
        try:
            part = first_part(fitter, model.design.level_values())
        except SolverError as error:
            inform(self._comm, f"part: {error}")
            self._rounds = SETTINGS.rounds
            return False
        own, misses = self._targets.usages(model, state), goal.misses(part)
        active = [
            miss
            for name, miss in misses.items()
            if miss > 0 or name not in own or own[name].share > SETTINGS.active
        ]
        if settled and (
            not active
            or (np.ptp(active) < SETTINGS.spread and np.abs(active).max() < SETTINGS.reach)
        ):
            self.part = part
            return False
        for limit in model.limits:
            if isinstance(limit.responses[0], Stress):
                self._follow_stress(limit, state, part)
        if self._gauges:
            own = self._targets.usages(model, model.analyze(state.density))
        for limit in model.limits:
            usage = part.usages[limit.name]
            wanted = usage.margin - usage.unit * goal.reserve(part, limit.name)
            limit.correction.factor *= _change(own[limit.name], wanted)
        model.design.correction = part.volume / volume(model.structure, model.design.built)
        return True

    def _follow_stress(self, limit: Limit, state: State, part: FittedPart) -> None:
        """Give each cell the ratio of the two models' largest stresses near it.

        A common factor would thicken every member for the sake of one sharp corner.
        """
        cells, usage = self._model.structure.domain, part.usages[limit.name]
        twin = next(each for each in part.model.limits if each.name == limit.name)
        fine, coarse = 0.0, 0.0
        for own, other in zip(limit.responses, twin.responses, strict=True):
            assert isinstance(own, Stress) and isinstance(own.gauge, Gauge)
            assert isinstance(other, Stress) and isinstance(other.gauge, SurfaceGauge)
            gauge, surface = own.gauge, other.gauge
            loads = representative_loads(other.loading.value(usage.points), usage.weights)
            fine = np.maximum(fine, surface.measure(part.state, loads)[0].max(axis=1))
            loads = representative_loads(own.loading.value(usage.points), usage.weights)
            stresses = np.linalg.norm(loads[:, gauge.used] @ gauge.deviators(state), axis=2)
            coarse = np.maximum(coarse, np.sqrt(state.density[gauge.cells]) * stresses.max(axis=1))
        centres, radius = cells.midpoints[gauge.cells], SETTINGS.radius * cells.cell_size
        peaks = [
            _nearby_peaks(*(np.concatenate(self._comm.allgather(a)) for a in pair), centres, radius)
            for pair in ((surface.places, fine), (centres, limit.correction.factor * coarse))
        ]
        # Where both are far below the peak their ratio is noise, and does not matter.
        floor = 0.3 * max(self._comm.allgather(peaks[0].max(initial=0)))
        changes = np.maximum(peaks[0], floor) / np.maximum(peaks[1], floor)
        gauge.ratios[gauge.cells] *= (
            np.clip(np.where(peaks[0] > 0, changes, 1), 1 / SETTINGS.step, SETTINGS.step) ** 0.7
        )


def _nearby_peaks(places: Floats, values: Floats, centres: Floats, radius: float) -> Floats:
    """The largest value within a radius of each centre, or 0."""
    pairs = spatial.KDTree(centres).sparse_distance_matrix(
        spatial.KDTree(places), radius, output_type="ndarray"
    )
    peaks = np.zeros(len(centres))
    np.maximum.at(peaks, pairs["i"], values[pairs["j"]])
    return peaks


def _change(own: Usage, margin: float) -> float:
    """The factor on a response that gives it that margin."""
    if abs(own.demand) < 1e-3 * own.unit:
        return 1.0
    return float(np.clip(1 + (own.margin - margin) / own.demand, 1 / SETTINGS.step, SETTINGS.step))
