"""Load a problem, then optimize or assess it."""

import logging
import time
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
from os import PathLike
from pathlib import Path
from typing import Any

from mpi4py import MPI

import dolfinx
from threadpoolctl import threadpool_limits

from rbtofe.common.arrays import Floats
from rbtofe.common.errors import InputError, naming, suggest
from rbtofe.common.parallel import Comm, from_root, on_root
from rbtofe.optimization.formulations import FORMULATIONS, with_safety_factor
from rbtofe.optimization.loop import Iteration, minimize
from rbtofe.optimization.model import Model
from rbtofe.optimization.objectives import volume_fraction
from rbtofe.optimization.verification import CHECK_RTOL, verify
from rbtofe.problem.model import build_model, thickness
from rbtofe.problem.reader import read_toml, validate
from rbtofe.problem.schema import ProblemFile
from rbtofe.problem.task import build_objective, build_task, safety_factor
from rbtofe.problem.variables import Variables
from rbtofe.reliability.methods import METHODS
from rbtofe.results import summary as summaries
from rbtofe.results.fields import density_function, read_density
from rbtofe.results.folder import check_folder, clear_folder
from rbtofe.results.history import append_history
from rbtofe.results.output import write_design

type PathName = str | PathLike[str]


@dataclass(frozen=True)
class Problem:
    """A checked problem, as `load` returns it. It holds no mesh, and can be run many times."""

    _spec: ProblemFile
    _path: Path
    _comm: Comm

    @property
    def name(self) -> str:
        """The file's name without its suffix."""
        return self._path.stem

    @property
    def tables(self) -> dict[str, Any]:
        """A copy of all its keys, with the defaults filled in."""
        return self._spec.model_dump(mode="json", exclude_none=True)


@dataclass(frozen=True)
class Result:
    """A design and its verified reliability.

    Attributes:
        summary: What summary.json holds; replicated.
        density: A piecewise constant function on the distributed mesh.
    """

    summary: dict[str, Any]
    density: dolfinx.fem.Function

    @property
    def status(self) -> str:
        """Why the run ended: "converged", "max_iterations", "infeasible" or "assessed"."""
        return str(self.summary["status"])

    @property
    def met(self) -> bool:
        """Whether the design meets every limit, by the final check."""
        return bool(self.summary["met"])


def load(
    source: PathName | Mapping[str, Any],
    overrides: Mapping[str, Any] | None = None,
    *,
    comm: Comm = MPI.COMM_WORLD,
) -> Problem:
    """Read and check a problem. Collective.

    Args:
        source: A problem file, or its tables as nested mappings, in which paths are relative to
            the current folder.
        overrides: Values by dotted key, such as "optimize.max_iterations"; None removes a key.
        comm: The ranks that will run it.

    Raises:
        InputError: A key is wrong.
    """
    path = Path("problem" if isinstance(source, Mapping) else source)
    with naming(path.name):
        tables = source if isinstance(source, Mapping) else from_root(comm, lambda: read_toml(path))
        spec = validate(tables, overrides or {})
        Variables(spec)
    return Problem(spec, path.absolute(), comm)


def optimize(
    problem: Problem,
    out: PathName | None = None,
    *,
    force: bool = False,
    callback: Callable[[Iteration], None] | None = None,
) -> Result:
    """Find the design, and verify it. Collective.

    Args:
        problem: From `load`.
        out: The folder for the result files; without it, none are written.
        force: Replace a result that `out` already holds.
        callback: Called on every rank after each iteration, with its row of the history.

    Raises:
        InputError: The problem cannot be run. Nothing has been written.
        SolverError: A linear solve failed.
    """
    spec, comm, rows = problem._spec, problem._comm, []
    with _start(problem, out, force) as run:
        with naming(problem._path.name):
            task = build_task(run.model, spec)

        def observe(row: Iteration) -> None:
            rows.append(row)
            if run.folder is not None:
                if row.number == 1:
                    on_root(comm, partial(clear_folder, run.folder))
                on_root(comm, partial(append_history, run.folder / "history.csv", row))
            if callback is not None:
                callback(row)

        status, state = minimize(run.model, task, observe)
        method = FORMULATIONS[spec.optimize.method]
        return run.finish(state.density, status, method.name, method.estimator, len(rows))


def assess(
    problem: Problem,
    design: PathName | float,
    method: str = "auto",
    out: PathName | None = None,
    *,
    force: bool = False,
) -> Result:
    """The reliability of a given design. Collective.

    Args:
        problem: From `load`.
        design: A results folder or a VTU file of the same mesh, or a uniform density for the
            cells outside the solid and void regions.
        method: For the claimed probability: a method of `rbtofe.reliability.estimate`, or one of
            the problem file for the estimator that it uses. Another one verifies it.
        out: The folder for the result files; without it, none are written.
        force: Replace a result that `out` already holds.
    """
    estimators = {name: name for name in METHODS}
    estimators |= {name: formulation.estimator for name, formulation in FORMULATIONS.items()}
    if (estimator := estimators.get(method.lower())) is None:
        raise InputError(f"--method: {method!r} is not known. {suggest(method, estimators)}")
    if not isinstance(design, str | PathLike) and not 0 < design <= 1:
        raise InputError(f"--design: a density must be above 0 and at most 1, not {design}.")
    with _start(problem, out, force) as run:
        if isinstance(design, str | PathLike):
            path = Path(design)
            with naming("--design"):
                file = path if path.suffix == ".vtu" else path / "design.vtu"
                density = read_density(file, run.model.structure.domain)
        else:
            density = run.model.design.fill(design)
        return run.finish(density, "assessed", estimator, estimator, 0)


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


@dataclass(frozen=True)
class _Run:
    spec: ProblemFile
    model: Model
    folder: Path | None
    began: float
    warnings: list[str]

    def finish(
        self, density: Floats, status: str, method: str, estimator: str, iterations: int
    ) -> Result:
        """Check a design independently, and write it down."""
        spec, model, structure = self.spec, self.model, self.model.structure
        domain, comm = structure.domain, structure.domain.comm
        if self.folder is not None and iterations:
            write_design(self.folder, domain, density)  # first, so that no later fault loses it
        state = structure.analyze(density, CHECK_RTOL)
        limits = {}
        for limit in model.limits:
            by_mean = limit.target is None or spec.optimize.method == "deterministic"
            at_mean = with_safety_factor(limit, safety_factor(spec)) if by_mean else None
            verdict = verify(model, state, limit, at_mean, estimator, spec.optimize.seed)
            limits[limit.name] = summaries.describe_limit(verdict, model.variables.names)
        if self.folder is not None and not iterations:
            on_root(comm, partial(clear_folder, self.folder))
            write_design(self.folder, domain, density)
        fraction = volume_fraction(domain, density)
        too_full = iterations and fraction > 1.001 * (spec.optimize.volume_fraction or 1)
        summary = {
            "format": summaries.FORMAT,
            "status": status,
            "met": all(entry["met"] for entry in limits.values()) and not too_full,
            "method": method,
            "iterations": iterations,
            "objective": build_objective(model, spec).evaluate(state, True).value,
            "volume": fraction * domain.volume * thickness(domain, spec),
            "volume_fraction": fraction,
            "cells": domain.cell_count,
            "dofs": domain.node_map.size_global * domain.dim,
            "ranks": comm.size,
            "solver": structure.solver.method,
            "linear_solves": structure.solver.solves,
            "linear_iterations": structure.solver.iterations,
            "seconds": time.perf_counter() - self.began,
            "limits": limits,
            "system": None,
            "solid": None,
            "warnings": self.warnings,
            "problem": spec.model_dump(mode="json", exclude_none=True),
            "versions": summaries.library_versions(),
        }
        summary = comm.bcast(summaries.strict(summary))
        if self.folder is not None:
            on_root(comm, partial(summaries.write_summary, self.folder / "summary.json", summary))
        return Result(summary, density_function(domain, density))


@contextmanager
def _start(problem: Problem, out: PathName | None, force: bool) -> Iterator[_Run]:
    began, comm, folder = time.perf_counter(), problem._comm, None if out is None else Path(out)
    if folder is not None:
        on_root(comm, partial(check_folder, folder, force))
    logger, warnings = logging.getLogger("rbtofe"), _Warnings()
    logger.addHandler(warnings)
    try:
        with threadpool_limits(1):  # the ranks already fill the cores
            with naming(problem._path.name):
                model = build_model(comm, problem._spec, problem._path.parent)
            yield _Run(problem._spec, model, folder, began, warnings.messages)
            # Destroying is collective, so it is left to PETSc after an error on one rank.
            model.destroy()
    finally:
        logger.removeHandler(warnings)
