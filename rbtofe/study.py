"""From a finished design to the part that is built and its verdict. All of it is collective."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from rbtofe.common.arrays import Floats, Indices
from rbtofe.common.errors import SolverError
from rbtofe.common.messages import muted
from rbtofe.common.parallel import from_root, inform, total, warn
from rbtofe.geometry.domain import Domain
from rbtofe.geometry.simplices import Simplices, measures
from rbtofe.mechanics.elastic import Elastic
from rbtofe.mechanics.structure import State, volume
from rbtofe.optimization.formulations import FORMULATIONS, create_constraints
from rbtofe.optimization.model import Model
from rbtofe.part.calibration import Calibration
from rbtofe.part.contour import Contour
from rbtofe.part.fitter import FittedPart, Fitter
from rbtofe.part.offset import Goal, first_part, offset_to_goal, relieve_hot_spots
from rbtofe.part.threshold import Judge, Part, cut_bars, cut_cells
from rbtofe.problem.model import Setup
from rbtofe.problem.task import safety_factor
from rbtofe.results import summary as summaries
from rbtofe.results.part_summary import describe_fitted, with_mesh_errors
from rbtofe.verification.check import Check
from rbtofe.verification.usage import Targets

_MOST_FIELD_SAMPLES_3D = 200  # each is a solve of the fitted part


@dataclass(frozen=True)
class Design:
    """What a part is cut from.

    Attributes:
        density: On the owned cells.
        optimized: Whether it comes from this run, so that its surface may be moved to the target.
        stored: The points and cells of its part, if that was meshed before.
        given: The surface and the mesh of a finished part that the user gave.
    """

    density: Floats
    optimized: bool
    stored: tuple[Floats, Indices] | None = None
    given: tuple[Contour, Simplices] | None = None


class Study:
    """Cuts and judges the part of one problem.

    Attributes:
        fitter: For a continuum of a problem file.
        calibration: The closed loop, if the optimizer's model is not the one that judges.
    """

    def __init__(self, setup: Setup) -> None:
        self._setup, self._model, spec = setup, setup.model, setup.spec
        structure, table = setup.model.structure, spec.optimize
        self._comm, self.fitter, self.calibration = structure.comm, None, None
        targets = Targets(FORMULATIONS[table.method], safety_factor(spec), table.seed)
        allowed = table.volume_fraction and table.volume_fraction * volume(structure)
        self._goal = Goal(table.minimize == "volume", allowed, bool(table.mass_weight))
        if setup.geometry is not None:
            assert isinstance(structure.domain, Domain)
            tolerance = setup.geometry.spec.verify.tolerance
            self.fitter = Fitter(setup.geometry, structure.domain, targets, tolerance)
        if setup.reason is None or setup.model.design.erodes:
            fitter = self.fitter if setup.reason is None else None
            self.calibration = Calibration(setup.model, targets, fitter, self._goal)

    def standing(self, model: Model[Elastic], state: State, check: Check) -> dict[str, Any]:
        """The verdicts on a solved design."""
        spec = self._setup.spec
        method = FORMULATIONS[spec.optimize.method]
        return summaries.describe_limits(model, state, method, safety_factor(spec), check)

    def fitted(self, design: Design, check: Check) -> tuple[FittedPart, dict[str, Any]]:
        """The part on its own mesh, and the summary's entries for it.

        Raises:
            SolverError: It could not be meshed or solved.
        """
        fitter, goal = self.fitter, self._goal
        assert fitter is not None
        part = self._first_part(fitter, design)
        if design.optimized:
            part = offset_to_goal(fitter, relieve_hot_spots(fitter, part, goal), goal)
        entries = self._judge(part, check)
        # The search aims with a rough model of a field, and leaves only so much for the mesh.
        if design.optimized and (extra := goal.shortfalls(part, summaries.named_entries(entries))):
            before, part = part, offset_to_goal(fitter, part, replace(goal, extra=extra))
            entries = entries if part is before else self._judge(part, check)
        return part, entries | {"fitted": describe_fitted(part)}

    def _first_part(self, fitter: Fitter, design: Design) -> FittedPart:
        if self.calibration is not None and self.calibration.part is not None:
            return fitter.converged(self.calibration.part)
        if design.given is not None:
            return fitter.solve(*design.given)
        if not self._comm.allreduce(bool(np.any(design.density < 1))):
            return fitter.solve(*fitter.whole())
        if design.stored is not None:
            return fitter.solve(*fitter.stored(*design.stored))
        if design.optimized:
            return first_part(fitter, self._model.design.level_values())
        return first_part(fitter, design.density)

    def _judge(self, part: FittedPart, check: Check) -> dict[str, Any]:
        inform(self._comm, "part: sampling its failure probability")
        samples = (
            min(check.samples, _MOST_FIELD_SAMPLES_3D) if part.mesh.dim == 3 else check.samples
        )
        worse = {name: each.worse for name, each in part.errors.items()}
        standing = self.standing(
            part.model, part.state, replace(check, samples=samples, worse=worse)
        )
        return with_mesh_errors(standing, part)

    def on_cells(self, state: State, check: Check) -> tuple[Part, dict[str, Any]]:
        """The cells or bars above a threshold, and the summary's entry for them."""
        with muted():
            part, entry = self._threshold(state, check)
            # Under a field the search is rough, and the check shows by how much.
            excess = max(summaries.target_ratios(entry), default=0)
            if self._model.field is not None and 1.03 < excess < 2:
                return self._threshold(state, check, np.log(excess))
        return part, entry

    def _threshold(
        self, state: State, check: Check, caution: float = 0.0
    ) -> tuple[Part, dict[str, Any]]:
        spec, model, structure = self._setup.spec, self._model, self._model.structure
        method = FORMULATIONS[
            "deterministic" if spec.optimize.method == "deterministic" else "auto"
        ]
        constraints, _ = create_constraints(model, method, safety_factor(spec), spec.optimize.seed)
        lightest = self._goal.lightest
        judge = Judge(self._comm, constraints, caution, None if lightest else state)
        if spec.truss is not None:
            part = cut_bars(structure, state.density, spec.truss.cutoff, judge)
        else:
            # Single cells mean nothing to a part that is cut from the true geometry.
            may_mend = bool(spec.design.projection) and not self._setup.choices.grid
            may_mend &= not (spec.design.mirror or spec.design.repeat)
            part = cut_cells(model, state.density, lightest, judge, may_mend)
        cells = self._comm.allreduce(int(part.solid.sum()))
        filled, broken = volume(structure, part.density), part.state is None
        entry = summaries.describe_solid(
            part.threshold, filled, volume(structure), cells, broken, part.hinged, part.changed
        )
        if part.state is None:
            return part, entry | {"met": False, "verdict": "missed", "limits": {}, "system": None}
        return part, entry | self.standing(model, part.state, check)

    def outline(self, design: Design, part: Part) -> Simplices | None:
        """On a grid, an unsolved part with the true faces and the thresholded cells' volume."""
        fitter, structure = self.fitter, self._model.structure
        if (
            fitter is None
            or not self._setup.choices.grid
            or not total(self._comm, part.solid.sum())
        ):
            return None
        try:
            if not self._comm.allreduce(bool(np.any(part.solid < 1))):
                return fitter.whole()[1]
            values = self._model.design.level_values() if design.optimized else design.density
            lowest = min(self._comm.allgather(values[part.solid > 0].min(initial=1)))
            contour = fitter.contour(values, min(0.5, lowest))
            mesh, wanted = fitter.cut(contour), volume(structure, part.solid)
            for _ in range(2):
                growth = from_root(self._comm, lambda c=contour, m=mesh: c.growth(m))  # type: ignore[misc]
                surplus = float(measures(mesh.points, mesh.cells).sum()) - wanted
                level = contour.level + float(np.clip(surplus / (growth or np.inf), -0.1, 0.05))
                contour, mesh = fitter.moved(contour, mesh, level)
        except SolverError as error:
            warn(
                self._comm, f"design.stl follows the bricks, and not the geometry's faces: {error}."
            )
            return None
        return mesh

    def destroy(self) -> None:
        """Free the PETSc objects."""
        if self.fitter is not None:
            self.fitter.destroy()
