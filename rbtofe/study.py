"""One study, from top to bottom: build, optimize, extract, verify, write. All is collective."""

import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, nullcontext
from dataclasses import dataclass, replace
from os import PathLike
from pathlib import Path

from mpi4py import MPI

from threadpoolctl import threadpool_limits

from rbtofe.common.arrays import Floats
from rbtofe.common.errors import InputError, SolverError, naming
from rbtofe.common.launchers import require_joined
from rbtofe.common.messages import keeping_warnings, muted
from rbtofe.common.parallel import Comm, from_root, warn
from rbtofe.common.progress import showing
from rbtofe.common.simd import describe_compiling
from rbtofe.compromise import find_scales
from rbtofe.delivery import Delivery
from rbtofe.geometry.shape import Shape
from rbtofe.geometry.simplices import Simplices
from rbtofe.model import Model
from rbtofe.optimization.guard import ComplianceGuard
from rbtofe.optimization.loop import minimize
from rbtofe.optimization.objectives import ExpectedCompliance
from rbtofe.optimization.progress import Iteration
from rbtofe.part.conformity import measure_conformity
from rbtofe.part.extraction import Design
from rbtofe.part.failures import as_solver_error, optional
from rbtofe.part.measures import measure_part
from rbtofe.part.stability import check_stability
from rbtofe.problem.extraction import build_extraction
from rbtofe.problem.schema import Settings
from rbtofe.problem.setup import Choices, Setup, set_up
from rbtofe.problem.surface_rules import surface_rules
from rbtofe.problem.task import build_objective, build_task, configure
from rbtofe.reliability.estimators.costly import FEWEST_SAMPLES
from rbtofe.results import summary as summaries
from rbtofe.results.checkpointer import FileCheckpointer, stored_choices
from rbtofe.results.claim import claiming
from rbtofe.results.folder import CHECKPOINT
from rbtofe.results.record import RunRecord
from rbtofe.results.rule_wording import rule_warnings
from rbtofe.results.summary import Summary
from rbtofe.structures.analysis import Analysis
from rbtofe.structures.elastic import ElasticStructure
from rbtofe.structures.structure import volume
from rbtofe.verification.check import CHECK_RTOL, Check, verify_design
from rbtofe.verification.verdict import void_reason

_VOLUME_TOLERANCE = 1.001  # times its bound, which the optimizer meets only to its own tolerance
_BESIDE_PART_RTOL = 1e-5  # of the cells' last solve, where the verdict rests on the fitted part


@dataclass(frozen=True)
class Outcome:
    """A finished study: its summary, its solved design, and 1 on the owned cells of its part."""

    summary: Summary
    analysis: Analysis
    solid: Floats | None


@contextmanager
def open_study(
    comm: Comm,
    spec: Settings,
    path: Path,
    out: str | PathLike[str] | None,
    force: bool,
    resume: bool = False,
    choices: Choices | None = None,
) -> Iterator["Study"]:
    """Claim the results folder, and build the problem of the file at `path`."""
    began, folder = time.perf_counter(), None if out is None else Path(out)
    if comm != MPI.COMM_SELF:
        require_joined(MPI.COMM_WORLD.size)
    with (
        nullcontext() if folder is None else claiming(comm, folder, force, resume),
        keeping_warnings() as warnings,
        threadpool_limits(1),  # the ranks already fill the cores
    ):
        tables = spec.model_dump(mode="json", exclude_defaults=True)
        if folder is not None and resume:
            choices = Choices(*stored_choices(comm, folder / CHECKPOINT, tables))
        with naming(path.name), showing("setting up the problem", describe_compiling):
            setup = set_up(comm, spec, path.parent, choices or Choices())
            setup.model.structure.require_stable()
        study = Study(setup, path.name, tables, folder, began, warnings)
        yield study
        # Destroying is collective, so it is left to PETSc after an error on one rank.
        study.extraction.destroy()
        setup.model.destroy()


class Study:
    """A built problem, which is then optimized or assessed once.

    Args:
        setup: The problem, built.
        name: That of its file, for messages.
        tables: The keys that it states, by which its checkpoint is recognized.
        folder: For the results, if they are to be written.
        began: The start, by `time.perf_counter`.
        warnings: The list that collects them.
    """

    def __init__(
        self,
        setup: Setup,
        name: str,
        tables: Summary,
        folder: Path | None,
        began: float,
        warnings: list[str],
    ) -> None:
        self.setup, self.model, self._spec = setup, setup.model, setup.spec
        self._name, self._tables, self._folder = name, tables, folder
        structure, choices = setup.model.structure, [setup.choices.grid, setup.choices.for_part]
        self._comm = structure.comm
        self._record = RunRecord(self._comm, folder, structure.solver, began, choices)
        self._delivery = Delivery(folder, self.model, setup.spec.output.vtu, self._record, warnings)
        self.extraction = build_extraction(setup)

    def optimize(
        self, resume: bool, force: bool, interrupts: Callable[[Iteration], bool]
    ) -> Outcome:
        """Find the design and finish it. See `rbtofe.optimize` for the arguments."""
        model, record, calibration = self.model, self._record, self.extraction.calibration
        with ExitStack() as until_first:
            until_first.enter_context(showing("working on the first iteration", describe_compiling))
            checkpointer = None
            if self._folder is not None:
                path = self._folder / CHECKPOINT
                checkpointer = FileCheckpointer(model, self._tables, path, record, calibration)
                if resume:
                    checkpointer.resume(force)
            with naming(self._name):
                record.scales = find_scales(model, self._spec.with_optimize(**record.scales))
                self._spec = self._spec.with_optimize(**record.scales)
                task = build_task(model, self._spec)

            def observe(row: Iteration) -> bool:
                until_first.close()
                record.add(row)
                return interrupts(row)

            status, density = minimize(model, task, observe, checkpointer, calibration)
        method = configure(self._spec.optimize, self._spec.sgd)
        return self._finish(
            Design(density, True), status, method.name, method.estimator, task.guard
        )

    def assess(self, design: Design, estimator: str) -> Outcome:
        """Finish a given design, and claim the probability that `estimator` gives."""
        self._record.clear_folder()
        return self._finish(design, "assessed", estimator, estimator, None)

    def _finish(
        self,
        design: Design,
        status: str,
        method: str,
        estimator: str,
        guard: ComplianceGuard | None,
    ) -> Outcome:
        """Write a design, check it, extract its part, check that, and write the rest."""
        extraction, delivery, table = self.extraction, self._delivery, self._spec.optimize
        if extraction.calibration is not None:
            extraction.calibration.release()
        ended = status in ("converged", "max_iterations")
        trivial = extraction.reason_for_nothing(design) if ended else None
        status = "trivial" if trivial else status
        if guard is not None and guard.engaged:
            warn(self._comm, guard.describe(self.model.structure.wording.reference))
            extraction.keep_stiffness()
        has_part, fitted = status not in ("interrupted", "trivial"), self.setup.reason is None
        cut_on_cells = has_part and not fitted and self._spec.output.part
        solid = 1.0 * (design.density > 0.5) if fitted and has_part else None
        # Whatever goes wrong from here on, the design is there.
        delivery.write_design(design.density, solid, gather=not cut_on_cells)

        check = Check(estimator, table.seed, table.check_samples)
        # A scheduler's patience is short, and beside a part's probability the cells' is a footnote.
        brief = replace(check, samples=min(check.samples, FEWEST_SAMPLES), confirms=not fitted)
        heading: Summary = {"status": status, "reason": self.setup.reason, "method": method}
        heading["guard"] = summaries.describe_guard(guard)
        try:
            analysis, summary = self._verify_cells(
                design, check if has_part and not fitted else brief, heading
            )
        except (InputError, SolverError):
            if cut_on_cells:
                delivery.write_design(design.density, None)
            raise

        if trivial:
            warn(self._comm, f"{trivial}.")
            summaries.leave_unproven(summary, trivial)
        elif fitted and not has_part:
            summaries.leave_unproven(summary, "the run was interrupted before its part was checked")
        elif fitted:
            self._extract_fitted(summary, design, check)
        elif in_void := void_reason(summary["void_energy"]):
            summary["reason"] = in_void  # a threshold would have to turn the void into a part
        elif cut_on_cells:
            solid = self._extract_cells(summary, design, analysis, check)
        if cut_on_cells:
            delivery.write_design(design.density, solid)
        self._verify_volume(summary)
        return Outcome(delivery.finish(summary, analysis), analysis, solid)

    def _verify_cells(
        self, design: Design, check: Check, heading: Summary
    ) -> tuple[Analysis, Summary]:
        """The design solved afresh, and its summary as the optimizer's cells have it."""
        model = self.model
        with showing("check: solving the design"):
            rtol = _BESIDE_PART_RTOL if self.setup.reason is None else CHECK_RTOL
            analysis = model.structure.analyze(design.density, rtol, exact=True)
        with muted() if self.setup.reason is None else nullcontext():
            verdict = verify_design(model, analysis, self.extraction.criteria, check)
        figures = self._figures(model, analysis)
        problem = self._spec.model_dump(mode="json", exclude_none=True)
        return analysis, summaries.describe_run(
            model, self._record, heading, figures, verdict, problem
        )

    def _extract_fitted(self, summary: Summary, design: Design, check: Check) -> None:
        """Put the fitted part's figures in the place of the cells', or say why there are none."""
        try:
            with as_solver_error(self._comm):
                part, verdict = self.extraction.fitted(design, check)
                with showing("part: measuring its thinnest member"):
                    measures = measure_part(part)
                stability = None
                if self._checks_buckling:
                    stability = check_stability(part, verdict, self.setup.turning)
                figures = self._figures(part.model, part.analysis)
        except SolverError as error:
            warn(self._comm, f"the part could not be checked: {error}.")
            summaries.leave_unproven(summary, f"the part could not be checked ({error})")
            return
        summary |= summaries.describe_fitted_part(summary, self.model, part, verdict)
        summary |= figures | {"fitted": measures}
        summaries.add_stability(summary, part.model, stability)
        self._delivery.part, self._delivery.stability = part, stability
        self._measure_rules(summary["fitted"], part.mesh.gathered, part.mesh.shape)

    def _measure_rules(self, entry: Summary, mesh: Simplices, domain: Shape) -> None:
        """Add to a part's entry how its surface keeps the manufacturing rules, and warn."""
        assert self.setup.geometry is not None
        rules = surface_rules(self._spec.design)
        sizes = (self.setup.geometry.size, self.model.structure.body.thickness)
        with optional(self._comm, "the measures of the manufacturing rules"):
            found = from_root(self._comm, lambda: measure_conformity(mesh, rules, domain, *sizes))
            entry |= found.entries
            self._delivery.offending = found.offending
            for warning in rule_warnings(entry):
                warn(self._comm, warning)

    @property
    def _checks_buckling(self) -> bool:
        return self.setup.geometry is not None and self.setup.geometry.spec.verify.buckling

    def _extract_cells(
        self, summary: Summary, design: Design, analysis: Analysis, check: Check
    ) -> Floats | None:
        """Add the part that a threshold leaves, and return its cells."""
        solid = None
        with optional(self._comm, "the extraction of the part"):
            part, verdict = self.extraction.on_cells(analysis, check)
            summary["solid"] = summaries.describe_cut_part(self.model, part, verdict)
            solid = part.solid
            # A surface round the solid cells would follow their steps, and so break a rule.
            is_ruled = design.optimized and self.model.design.rules is not None
            if self._folder is not None and (self.setup.choices.grid or is_ruled):
                self._delivery.outline = outline = self.extraction.outline(design, part)
                geometry, analyzer = self.setup.geometry, self.extraction.analyzer
                if outline is not None and geometry is not None and analyzer is not None:
                    shape = geometry.immersed or analyzer.shape
                    self._measure_rules(summary["solid"], outline, shape)
        return solid

    def _verify_volume(self, summary: Summary) -> None:
        fraction, allowed = summary["volume_fraction"], self._spec.optimize.volume_fraction
        if self._record.iterations and allowed and fraction > _VOLUME_TOLERANCE * allowed:
            warn(self._comm, f"optimize.volume_fraction: the design fills {fraction:.4g}.")
            summary |= {"met": False, "verdict": "missed"}

    def _figures(self, model: Model[ElasticStructure], analysis: Analysis) -> Summary:
        """The summary's entries "objective", "compliance", "volume" and "mass"."""
        objective = build_objective(model, self._spec)
        value = filled = volume(model.structure, analysis.density)
        moments = None
        if isinstance(objective, ExpectedCompliance):
            with showing("check: finding the moments of the compliance"):
                value, moments = objective.describe(analysis)
        return {
            "objective": value,
            "compliance": moments,
            "volume": filled,
            "mass": model.mass(filled),
        }
