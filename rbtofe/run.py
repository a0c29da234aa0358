"""One run, from its model to its verified and written result. All of it is collective."""

import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from functools import partial
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
from threadpoolctl import threadpool_limits

from rbtofe.common.arrays import Floats
from rbtofe.common.errors import InputError, SolverError, naming
from rbtofe.common.messages import keeping_warnings, muted
from rbtofe.common.parallel import Comm, from_root, on_root, warn
from rbtofe.mechanics.elastic import Elastic
from rbtofe.mechanics.structure import State, volume
from rbtofe.optimization.formulations import FORMULATIONS, create_constraints
from rbtofe.optimization.loop import Iteration
from rbtofe.optimization.model import Model
from rbtofe.optimization.objectives import ExpectedCompliance
from rbtofe.optimization.part import Judge, Part, cut_bars, cut_cells
from rbtofe.optimization.verification import CHECK_RTOL, Check
from rbtofe.problem.model import build_model
from rbtofe.problem.schema import Settings
from rbtofe.problem.task import build_objective, safety_factor
from rbtofe.reliability.costly import FEWEST_SAMPLES
from rbtofe.results import summary as summaries
from rbtofe.results.folder import CHECKPOINT, HISTORY, check_folder, clear_folder
from rbtofe.results.history import append_history
from rbtofe.results.output import write_design, write_presentation
from rbtofe.results.restart import Restart


@dataclass(frozen=True)
class Outcome:
    """A finished run: its summary, its solved design, and its part."""

    summary: dict[str, Any]
    state: State
    part: Part | None


@dataclass
class Run:
    """A built model, and the folder that its results go to, if there is one."""

    model: Model[Elastic]
    spec: Settings
    _folder: Path | None
    _began: float
    _warnings: list[str]
    _iterations: int = 0
    _phases: dict[str, float] = field(default_factory=dict)
    _cleared: bool = False
    _samples: int = sys.maxsize

    def keeper(self, resume: bool, force: bool) -> Restart | None:
        """What keeps the checkpoints; if `resume`, it goes on from any in the folder."""
        if self._folder is None:
            return None
        comm, solver, path = (
            self.model.structure.comm,
            self.model.structure.solver,
            self._folder / CHECKPOINT,
        )

        def extras() -> dict[str, Any]:
            return {
                "iterations": self._iterations,
                "seconds": time.perf_counter() - self._began,
                "phases": self._phases,
                "solves": [solver.solves, solver.iterations],
                "scales": self.spec.optimize.model_dump(include={"mean_scale", "std_scale"}),
            }

        tables = self.spec.model_dump(mode="json", exclude_defaults=True)
        restart = Restart(self.model, tables, path, extras)
        if not (resume and from_root(comm, path.exists)):
            return restart
        try:
            kept = restart.adopt()
        except InputError:
            if not force:
                raise
            warn(comm, f"--resume: {path} does not fit, so the run starts afresh.")
            return restart
        self._iterations, self._phases = kept["iterations"], kept["phases"]
        self._began -= kept["seconds"]
        solver.solves, solver.iterations = kept["solves"]
        self.spec = self.spec.model_copy(
            update={"optimize": self.spec.optimize.model_copy(update=kept["scales"])}
        )
        return restart

    def record(self, row: Iteration) -> None:
        """Add an iteration to the history. An earlier result goes only once there is a first."""
        comm, self._iterations = self.model.structure.comm, row.number
        for phase, seconds in row.phases.items():
            self._phases[phase] = self._phases.get(phase, 0) + seconds
        if self._folder is not None:
            if not self._cleared:
                on_root(comm, partial(clear_folder, self._folder, row.number - 1))
            self._cleared = True
            on_root(comm, partial(append_history, self._folder / HISTORY, row))

    def finish(self, density: Floats, status: str, method: str, estimator: str) -> Outcome:
        """Check a design independently, extract its part, and write both."""
        structure, folder = self.model.structure, self._folder
        comm, cells = structure.comm, structure.domain
        if folder is not None and not self._iterations:
            on_root(comm, partial(clear_folder, folder))
        part: Part | None = None
        if status == "interrupted":  # a scheduler's patience is short
            self._samples = FEWEST_SAMPLES
        try:
            state = structure.analyze(density, CHECK_RTOL)
            summary = self._summarize(state, status, method, estimator)
        except SolverError:
            if folder is not None:
                write_design(folder, cells, density, None, self.spec.output.vtu)
            raise
        whole, solver = None, structure.solver
        summary |= {"solver": solver.method, "linear_solves": solver.solves}
        summary |= {"linear_iterations": solver.iterations}
        if status != "interrupted" and self.spec.output.part:
            with muted():
                part, summary["solid"] = self._extract(state, estimator)
                # Under a field the search is rough, and the check shows by how much.
                excess = max(summaries.target_ratios(summary["solid"]), default=0)
                if self.model.field is not None and 1.03 < excess < 2:
                    part, summary["solid"] = self._extract(state, estimator, np.log(excess))
        if folder is not None:
            whole = write_design(
                folder, cells, density, None if part is None else part.solid, self.spec.output.vtu
            )
        summary["seconds"] = time.perf_counter() - self._began
        summary = comm.bcast(summaries.strict(summary))
        if folder is not None:
            write_presentation(folder, self.model, state, whole, summary)
            on_root(comm, partial(summaries.write_summary, folder / "summary.json", summary))
        return Outcome(summary, state, part)

    def _standing(self, state: State, estimator: str) -> dict[str, Any]:
        spec, formulation = self.spec, FORMULATIONS[self.spec.optimize.method]
        check = Check(
            estimator, spec.optimize.seed, min(self._samples, spec.optimize.check_samples)
        )
        return summaries.describe_limits(self.model, state, formulation, safety_factor(spec), check)

    def _extract(
        self, state: State, estimator: str, caution: float = 0.0
    ) -> tuple[Part, dict[str, Any]]:
        spec, structure = self.spec, self.model.structure
        method = FORMULATIONS[
            "deterministic" if spec.optimize.method == "deterministic" else "auto"
        ]
        constraints, _ = create_constraints(
            self.model, method, safety_factor(spec), spec.optimize.seed
        )
        lightest, density = spec.optimize.minimize == "volume", state.density
        judge = Judge(structure.comm, constraints, caution, None if lightest else state)
        if spec.truss is not None:
            part = cut_bars(structure, density, spec.truss.cutoff, judge)
        else:
            may_mend = spec.design.projection and not (spec.design.mirror or spec.design.repeat)
            part = cut_cells(self.model, density, lightest, judge, may_mend)
        filled = volume(structure, part.density)
        entry = {
            "threshold": part.threshold,
            "volume": filled,
            "volume_fraction": filled / volume(structure),
            "cells": structure.comm.allreduce(int(part.solid.sum())),
            "mechanism": part.state is None,
            "hinged": part.hinged,
            "changed": part.changed,
        }
        if part.state is None:
            return part, entry | {"met": False, "limits": {}, "system": None}
        return part, entry | self._standing(part.state, estimator)

    def _summarize(self, state: State, status: str, method: str, estimator: str) -> dict[str, Any]:
        spec, model, structure = self.spec, self.model, self.model.structure
        standing = self._standing(state, estimator)
        filled, allowed = volume(structure, state.density), spec.optimize.volume_fraction or np.inf
        fraction = filled / volume(structure)
        too_full = bool(self._iterations) and fraction > 1.001 * allowed
        if too_full:
            warn(structure.comm, f"optimize.volume_fraction: the design fills {fraction:.4g}.")
        objective, moments = build_objective(model, spec), None
        if isinstance(objective, ExpectedCompliance):
            value, moments = objective.describe(state)
        else:
            value = objective.evaluate(state, True).value
        return {
            "format": summaries.FORMAT,
            "status": status,
            "met": standing["met"] and not too_full,
            "method": method,
            "iterations": self._iterations,
            "objective": value,
            "compliance": moments,
            "volume": filled,
            "volume_fraction": fraction,
            "cells": structure.domain.cell_count,
            "dofs": structure.unknowns,
            "ranks": structure.comm.size,
            **dict.fromkeys(("solver", "linear_solves", "linear_iterations", "seconds")),
            "phases": self._phases,
            "field": summaries.describe_field(model),
            "limits": standing["limits"],
            "system": standing["system"],
            "solid": None,
            "warnings": self._warnings,
            "problem": spec.model_dump(mode="json", exclude_none=True),
            "versions": summaries.library_versions(),
        }


@contextmanager
def start_run(
    comm: Comm,
    spec: Settings,
    path: Path,
    out: str | PathLike[str] | None,
    force: bool,
    resume: bool = False,
) -> Iterator[Run]:
    """Check the results folder, and build the model of the problem file at `path`."""
    began, folder = time.perf_counter(), None if out is None else Path(out)
    if folder is not None:
        on_root(
            comm, lambda: check_folder(folder, force or (resume and (folder / CHECKPOINT).exists()))
        )
    with keeping_warnings() as warnings, threadpool_limits(1):  # the ranks already fill the cores
        with naming(path.name):
            model = build_model(comm, spec, path.parent)
        yield Run(model, spec, folder, began, warnings)
        # Destroying is collective, so it is left to PETSc after an error on one rank.
        model.destroy()
