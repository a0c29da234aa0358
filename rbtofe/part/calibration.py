"""The closed loop: correct the optimizer's responses until the part is on its aim. Collective.

The optimizer sees an eroded design on coarse cells. Each limit's response is multiplied by a factor
that makes its margin that of the part: at first of the nominal design on the same cells, which is
cheap, and in the end of the fitted part, in a few trials. Where the optimizer finds the margin g
and the response R at the target probability, and the part has the margin g*, the factor is
multiplied by 1 + (g − g*) / R.
"""

from contextlib import AbstractContextManager, nullcontext
from copy import deepcopy
from dataclasses import dataclass

import numpy as np

from rbtofe.common.errors import SolverError
from rbtofe.common.parallel import inform
from rbtofe.common.progress import showing
from rbtofe.common.state import Stateful
from rbtofe.model import Model
from rbtofe.optimization.progress import Progress
from rbtofe.part.analyzer import PartAnalyzer
from rbtofe.part.failures import as_solver_error
from rbtofe.part.fitted_part import FittedPart
from rbtofe.part.hot_spots import is_stress, match_stresses, share_beyond_growth
from rbtofe.part.offset import first_part
from rbtofe.part.requirements import AIM, PartRequirements
from rbtofe.responses.linear import LinearResponse
from rbtofe.structures.analysis import Analysis
from rbtofe.structures.cell_stress import CellStressRecovery
from rbtofe.structures.elastic import ElasticStructure
from rbtofe.structures.structure import volume
from rbtofe.verification.utilization import DesignCriteria, Utilization, corrected


@dataclass(frozen=True)
class CalibrationSettings:
    """When to correct, and by how much. Misses and changes are fractions of the bound.

    Attributes:
        interval: The iterations between analyses of the nominal design, which cost solves.
        last_interval: The same in the last stage, where those solves are loose. The optimizer then
            gains ever more on the eroded design alone, which only a correction shows.
        drift: A change of a factor that is not worth disturbing the optimizer for.
        final_drift: The same at the end of a run whose verdict rests on the cells, in ln P_f.
        min_drift: The floor on that, just above the tolerance of a constraint at the mean.
        trial_drift: The same there, and before a trial of the part. An offset of the surface would
            make it up with over twice the material that the optimizer takes, and a further solve.
        residual: The relative residual of the nominal design's solve, where a part will follow and
            all responses are flexibilities, which err by its square.
        max_wait: The iterations of the last stage after which the part is tried in any case, so
            that slow convergence does not use up the budget first.
        recovery: The iterations that have to be left for the optimizer to follow a trial.
        max_trials: The cap on trials of the fitted part, each of which meshes and solves it.
        offset_reach: The miss that an offset of the surface makes up with little waste.
        spread: How far active limits may lie apart, since an offset moves them all alike.
        active: The utilization from which a limit counts as active.
        max_change: The most that one correction multiplies or divides by, in case it is wrong.
        stress_reach: The miss of a stress that growth at its hot spots makes up.
        fixed_reach: The same far from the cut surface. There only an even offset helps, and may
            take several percent of the volume for each percent of the stress.
        untrusted_error: The mesh error from which a part teaches nothing. That of a stress does not
            count: it is at one notch, and the stresses elsewhere are compared place by place.
        min_demand: A response below this fraction of its bound is too small to correct by a factor.
    """

    interval: int = 10
    last_interval: int = 5
    drift: float = 0.01
    final_drift: float = 0.01
    min_drift: float = 2e-4
    trial_drift: float = 0.005
    residual: float = 1e-2
    max_wait: int = 70
    recovery: int = 20
    max_trials: int = 5
    offset_reach: float = 0.04
    spread: float = 0.012
    active: float = 0.99
    max_change: float = 2.0
    stress_reach: float = 0.35
    fixed_reach: float = 0.01
    untrusted_error: float = 0.2
    min_demand: float = 1e-3


SETTINGS = CalibrationSettings()


class Calibration(Stateful):
    """The loop's `ModelCorrection`.

    Args:
        model: The model that the optimizer works on.
        criteria: Where the limits have to hold.
        analyzer: Solves the fitted part; None if the verdict rests on the cells.
        requirements: What the part is to reach.

    Attributes:
        part: The fitted part of the design that the run has ended with, if that was solved.
    """

    # It alone changes the model's corrections, and takes them off again, so it saves them too.
    saved = {
        "rounds": "_trials",
        "agreed": "_agreed",
        "part_over_cells": "_part_over_cells",
        "corrections": "_corrections",
        "recoveries": "_recoveries",
        "design": "_design",
        "corrected_at": "_corrected_at",
    }
    scratch = ("part",)

    def __init__(
        self,
        model: Model[ElasticStructure],
        criteria: DesignCriteria,
        analyzer: PartAnalyzer | None,
        requirements: PartRequirements,
    ) -> None:
        self._model, self._criteria = model, criteria
        self._analyzer, self._requirements = analyzer, requirements
        self._comm = model.structure.comm
        self._trials = 0
        self._agreed = False  # whether a trial has found the part near enough to its aim
        self._corrected_at = -1  # the last iteration at which the nominal design changed a factor
        self._design = model.design
        responses = (response for limit in model.limits for response in limit.responses)
        is_linear = all(isinstance(response, LinearResponse) for response in responses)
        self._is_loose = analyzer is not None and is_linear and model.uncertainty.is_exact
        self._corrections = [limit.correction for limit in model.limits]
        recoveries = model.structure.recoveries
        self._recoveries = [each for each in recoveries if isinstance(each, CellStressRecovery)]
        # For each limit, the fitted part's response over the nominal design's on the cells.
        self._part_over_cells = {limit.name: 1.0 for limit in model.limits}
        self.part: FittedPart | None = None
        self._at_start = deepcopy(self.state_dict())

    def restart(self) -> None:
        """See `ModelCorrection`."""
        self.load_state_dict(self._at_start)

    def release(self) -> None:
        """Take all corrections off the model, so that it gives the cells' plain responses."""
        for correction in self._corrections:
            correction.factor = 1.0
        for recovery in self._recoveries:
            recovery.ratios[:] = 1

    def review(self, progress: Progress, status: str | None, analysis: Analysis) -> str | None:
        """See `ModelCorrection`."""
        converged = status == "converged"
        if status is not None and not converged:
            return status
        stopping = progress.stopping
        overdue = stopping.in_last_stage and stopping.stage_iterations >= SETTINGS.max_wait
        due = converged or (overdue and not (stopping.final or self._agreed))
        if self._analyzer is not None and due:
            return self._review_by_part(self._analyzer, progress, status, analysis)
        return self._review_by_nominal(progress, status, analysis)

    def _review_by_part(
        self, analyzer: PartAnalyzer, progress: Progress, status: str | None, analysis: Analysis
    ) -> str | None:
        """Try the fitted part, and send the optimizer on if that is too far from its aim."""
        stopping = progress.stopping
        if stopping.iterations_left < SETTINGS.recovery or self._trials >= SETTINGS.max_trials:
            return status
        is_stale = status == "converged" and self._model.design.erodes
        if is_stale and self._match_nominal(analysis, sharp=True, final=True):
            progress.optimizer.restart(1.0)
            return None
        part = self._try_part(analyzer)
        if part is not None:
            optimized = self._criteria.utilizations(self._model, analysis)
            if not self._is_within_reach(part, optimized):
                self._match_part(part, analysis, optimized)
                stopping.reopen()
                progress.optimizer.reopen()
                return None
            self._agreed = True
            if status == "converged":
                self.part = part
        stopping.reset_stage_count()
        return status

    def _review_by_nominal(
        self, progress: Progress, status: str | None, analysis: Analysis
    ) -> str | None:
        """Correct for the erosion now and then, and at each final step if no part will follow."""
        stopping = progress.stopping
        final = self._analyzer is None and (status == "converged" or stopping.final)
        closely = self._is_loose and stopping.in_last_stage and not stopping.coarse
        interval = SETTINGS.last_interval if closely else SETTINGS.interval
        regular = progress.number % interval == 0 and not stopping.final
        # A stage's first correction makes up for its sharper projection, and shows no false gain.
        is_settled = stopping.stage_iterations > interval + 1
        if closely and is_settled and self._corrected_at == progress.number - 1:
            stopping.stall_if_set_back(interval)
        if not (self._model.design.erodes and (final or regular)):
            return status
        if not self._match_nominal(analysis, stopping.in_last_stage, final or closely):
            return status
        self._corrected_at = progress.number
        progress.optimizer.restart(1.0)
        return status if stopping.iterations_left + SETTINGS.interval < 0 else None

    def _nominal_utilizations(self, sharp: bool) -> dict[str, Utilization]:
        """The nominal design's utilizations on the cells, times what the part is known to add.

        Once the design is `sharp`, a cell that the part's surface will cut is as stiff as the
        fraction of it that lies inside.
        """
        model, design = self._model, self._model.design
        density = design.nominal
        if sharp and self._analyzer is not None and design.erosion is not None:
            values = self._analyzer.drafted(design.level_values(), design.rules)
            density = design.erosion.shares(values) ** (1 / model.structure.penalty)
        with corrected(model, self._part_over_cells), self._loosened():
            return self._criteria.utilizations(model, model.analyze(density))

    def _loosened(self) -> AbstractContextManager[None]:
        """Within this, solves are only as exact as the steering towards a part needs."""
        structure = self._model.structure
        if self._is_loose and not structure.settings.is_rtol_stated:
            return structure.solver.loosened(SETTINGS.residual / structure.settings.rtol)
        return nullcontext()

    def _match_nominal(self, analysis: Analysis, sharp: bool, final: bool) -> bool:
        """Give the limits the nominal design's margins, and say whether that changed any factor.

        A smaller drift counts in a match that may be the `final` one.
        """
        model = self._model
        # A stress peaks at single cells, which say little of a smooth part.
        limits = [limit for limit in model.limits if not (self._analyzer and is_stress(limit))]
        if not limits:
            return False
        nominal = self._nominal_utilizations(sharp)
        optimized = self._criteria.utilizations(model, analysis)
        changed = False
        for limit in limits:
            wanted = nominal[limit.name]
            drift, margin = SETTINGS.drift, wanted.margin
            if final:
                drift = max(SETTINGS.final_drift * wanted.width / wanted.unit, SETTINGS.min_drift)
            if self._analyzer is not None:
                drift = SETTINGS.trial_drift if final else drift
                # A factor that has been matched to a part holds that part's allowance.
                if self._part_over_cells[limit.name] == 1:
                    margin -= wanted.unit * (AIM.window + AIM.usual_error)
            change = _factor_for(optimized[limit.name], margin)
            if abs(change - 1) > drift:
                limit.correction.factor *= change
                changed = True
        return changed

    def _try_part(self, analyzer: PartAnalyzer) -> FittedPart | None:
        """The present design's part, unless it is too inaccurate. A failure ends all trials."""
        design = self._model.design
        self._trials += 1
        inform(self._comm, f"part: trial {self._trials} of at most {SETTINGS.max_trials}")
        try:
            with showing("part: meshing and solving it"), as_solver_error(self._comm):
                part = first_part(analyzer, design.level_values(), rough=True, rules=design.rules)
        except SolverError:
            self._trials = SETTINGS.max_trials
            return None
        local = {limit.name for limit in self._model.limits if is_stress(limit)}
        errors = (error.relative for name, error in part.errors.items() if name not in local)
        return None if max(errors, default=0) > SETTINGS.untrusted_error else part

    def _is_within_reach(self, part: FittedPart, optimized: dict[str, Utilization]) -> bool:
        """Whether moving its surface would put the part on the aims of all active limits."""
        stress_limits = {limit.name for limit in self._model.limits if is_stress(limit)}
        found = self._requirements.misses(part)
        if any(_is_stuck(part, name, found[name]) for name in sorted(stress_limits & set(found))):
            return False
        misses = [
            miss
            for name, miss in found.items()
            if (miss > 0 or name not in optimized or optimized[name].ratio > SETTINGS.active)
            and not (name in stress_limits and 0 < miss < SETTINGS.stress_reach)
        ] or [0.0]
        alike = np.ptp(misses) < SETTINGS.spread
        return bool(alike and np.abs(misses).max() < SETTINGS.offset_reach)

    def _match_part(
        self, part: FittedPart, analysis: Analysis, optimized: dict[str, Utilization]
    ) -> None:
        """Give the limits the part's margins less their allowances, and the volume the part's."""
        model, design = self._model, self._model.design
        nominal = self._nominal_utilizations(sharp=True) if design.erodes else optimized
        cells = model.structure.domain
        reserves = {
            limit.name: match_stresses(limit, made, cells.midpoints, cells.cell_size, part) - 1
            for limit in filter(is_stress, model.limits)
            for made in [optimized[limit.name].critical or analysis]
        }
        if self._recoveries:
            optimized = self._criteria.utilizations(model, model.analyze(analysis.density))
        for limit in model.limits:
            name = limit.name
            fitted = part.utilizations[name]
            unused = self._requirements.allowance(part, name) + reserves.get(name, 0)
            wanted = fitted.margin - fitted.unit * unused
            change = _factor_for(optimized[name], wanted)
            if is_stress(limit):
                # What the local ratios leave of the miss is at one spot, so most members can stay.
                change = min(change, 1 + SETTINGS.offset_reach)
            limit.correction.factor *= change
            self._part_over_cells[name] *= _factor_for(nominal[name], wanted)
        design.volume_correction = part.volume / volume(model.structure, design.nominal)


def _is_stuck(part: FittedPart, name: str, miss: float) -> bool:
    """Whether a stress is over its aim at a place that only the optimizer can relieve."""
    return miss > 0 and (1 + miss) * share_beyond_growth(part, name) > 1 + SETTINGS.fixed_reach


def _factor_for(present: Utilization, margin: float) -> float:
    """The factor on a response that takes it from its present margin to the given one."""
    if abs(present.demand) < SETTINGS.min_demand * present.unit:
        return 1.0
    factor = 1 + (present.margin - margin) / present.demand
    return float(np.clip(factor, 1 / SETTINGS.max_change, SETTINGS.max_change))
