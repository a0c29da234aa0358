"""One run, from its model to its verified and written result. All of it is collective."""

import logging
import time
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from functools import partial
from os import PathLike
from pathlib import Path
from typing import Any

import dolfinx
from threadpoolctl import threadpool_limits

from rbtofe.common.arrays import Floats
from rbtofe.common.errors import naming
from rbtofe.common.parallel import Comm, on_root, warn
from rbtofe.mechanics.structure import volume
from rbtofe.optimization.formulations import FORMULATIONS
from rbtofe.optimization.loop import Iteration
from rbtofe.optimization.model import Model
from rbtofe.optimization.verification import CHECK_RTOL
from rbtofe.problem.model import build_model
from rbtofe.problem.schema import ProblemFile
from rbtofe.problem.task import build_objective, safety_factor
from rbtofe.results import summary as summaries
from rbtofe.results.fields import density_function
from rbtofe.results.folder import check_folder, clear_folder
from rbtofe.results.history import append_history
from rbtofe.results.output import write_design


class _Warnings(logging.Handler):
    """Keeps the warnings for the summary, and shows them if the program set up no logging."""

    def __init__(self) -> None:
        super().__init__(logging.WARNING)
        self.messages: list[str] = []
        self._alone = not logging.getLogger("rbtofe").hasHandlers()

    def emit(self, record: logging.LogRecord) -> None:
        self.messages.append(record.getMessage())
        if self._alone and logging.lastResort:
            logging.lastResort.handle(record)


@contextmanager
def keeping_warnings() -> Iterator[list[str]]:
    """Give a list that gains every warning of this rank."""
    logger, warnings = logging.getLogger("rbtofe"), _Warnings()
    logger.addHandler(warnings)
    try:
        yield warnings.messages
    finally:
        logger.removeHandler(warnings)


@dataclass
class Run:
    """A built model, and the folder that its results go to, if there is one."""

    model: Model
    _spec: ProblemFile
    _folder: Path | None
    _began: float
    _warnings: list[str]
    _iterations: int = 0
    _phases: dict[str, float] = field(default_factory=dict)

    def record(self, row: Iteration) -> None:
        """Add an iteration to the history. An earlier result goes only once there is a first."""
        comm, self._iterations = self.model.structure.domain.comm, row.number
        for phase, seconds in row.phases.items():
            self._phases[phase] = self._phases.get(phase, 0) + seconds
        if self._folder is not None:
            if row.number == 1:
                on_root(comm, partial(clear_folder, self._folder))
            on_root(comm, partial(append_history, self._folder / "history.csv", row))

    def finish(
        self, density: Floats, status: str, method: str, estimator: str
    ) -> tuple[dict[str, Any], dolfinx.fem.Function]:
        """Write a design, check it independently, and return its summary and its density."""
        domain, folder = self.model.structure.domain, self._folder
        if folder is not None:
            if not self._iterations:
                on_root(domain.comm, partial(clear_folder, folder))
            # First, so that no later fault loses it.
            write_design(folder, domain, density, self._spec.output.vtu)
        summary = self._summarize(density, status, method, estimator)
        summary = domain.comm.bcast(summaries.strict(summary))
        if folder is not None:
            on_root(domain.comm, partial(summaries.write_summary, folder / "summary.json", summary))
        return summary, density_function(domain, density)

    def _summarize(
        self, density: Floats, status: str, method: str, estimator: str
    ) -> dict[str, Any]:
        spec, model, structure = self._spec, self.model, self.model.structure
        domain, state = structure.domain, structure.analyze(density, CHECK_RTOL)
        formulation = FORMULATIONS[spec.optimize.method]
        standing = summaries.describe_limits(
            model, state, formulation, safety_factor(spec), estimator, spec.optimize.seed
        )
        filled, allowed = volume(structure, density), spec.optimize.volume_fraction or 1
        fraction = filled / volume(structure)
        too_full = bool(self._iterations) and fraction > 1.001 * allowed
        if too_full:
            warn(domain.comm, f"optimize.volume_fraction: the design fills {fraction:.4g}.")
        return {
            "format": summaries.FORMAT,
            "status": status,
            "met": standing["met"] and not too_full,
            "method": method,
            "iterations": self._iterations,
            "objective": build_objective(model, spec).evaluate(state, True).value,
            "volume": filled,
            "volume_fraction": fraction,
            "cells": domain.cell_count,
            "dofs": domain.node_map.size_global * domain.dim,
            "ranks": domain.comm.size,
            "solver": structure.solver.method,
            "linear_solves": structure.solver.solves,
            "linear_iterations": structure.solver.iterations,
            "seconds": time.perf_counter() - self._began,
            "phases": self._phases,
            "limits": standing["limits"],
            "system": standing["system"],
            "solid": None,
            "warnings": self._warnings,
            "problem": spec.model_dump(mode="json", exclude_none=True),
            "versions": summaries.library_versions(),
        }


@contextmanager
def start_run(
    comm: Comm, spec: ProblemFile, path: Path, out: str | PathLike[str] | None, force: bool
) -> Iterator[Run]:
    """Check the results folder, and build the model of the problem file at `path`."""
    began, folder = time.perf_counter(), None if out is None else Path(out)
    if folder is not None:
        on_root(comm, partial(check_folder, folder, force))
    with keeping_warnings() as warnings, threadpool_limits(1):  # the ranks already fill the cores
        with naming(path.name):
            model = build_model(comm, spec, path.parent)
        yield Run(model, spec, folder, began, warnings)
        # Destroying is collective, so it is left to PETSc after an error on one rank.
        model.destroy()
