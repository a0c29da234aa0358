"""The history and the costs of a run, over all of its restarts."""

import time
from functools import partial
from pathlib import Path

from rbtofe.common.parallel import Comm, on_root
from rbtofe.common.state import Stateful
from rbtofe.optimization.progress import Iteration
from rbtofe.results.folder import HISTORY, clear_folder
from rbtofe.results.history import append_history
from rbtofe.solvers.linear import LinearSolver


class RunRecord(Stateful):
    """Counts iterations, solves and seconds, and writes history.csv if there is a folder.

    Args:
        comm: The ranks of the run.
        folder: The results folder, if there is one.
        solver: The linear solver, which counts its solves.
        began: The run's start, by `time.perf_counter`.
        choices: What set-up has chosen where the problem is silent, and a restart has to repeat.

    Attributes:
        coarse_iterations: Those that were solved on the coarse grid, from the second on.
        phases: The seconds of the loop, by phase.
        scales: The scales of the objective, which may have taken runs of their own to find.
    """

    saved = {
        "iterations": "iterations",
        "coarse_iterations": "coarse_iterations",
        "seconds": "seconds",
        "phases": "phases",
        "solves": "_solves",
        "scales": "scales",
        "choices": "_choices",
    }
    scratch = ("_began", "_cleared")

    def __init__(
        self,
        comm: Comm,
        folder: Path | None,
        solver: LinearSolver,
        began: float,
        choices: list[bool | None],
    ) -> None:
        self._comm, self._folder, self._solver = comm, folder, solver
        self._began, self._choices = began, choices
        self._cleared = False
        self.iterations = self.coarse_iterations = 0
        self.phases: dict[str, float] = {}
        self.scales: dict[str, float | None] = {}

    @property
    def seconds(self) -> float:
        """The wall time so far."""
        return time.perf_counter() - self._began

    @seconds.setter
    def seconds(self, earlier: float) -> None:
        """Count the time of the run before its restart too."""
        self._began -= earlier

    @property
    def _solves(self) -> list[int]:
        return [self._solver.solves, self._solver.iterations]

    @_solves.setter
    def _solves(self, counts: list[int]) -> None:
        self._solver.solves, self._solver.iterations = counts

    def add(self, row: Iteration) -> None:
        """Record an iteration. The first one clears the folder of an earlier result. Collective."""
        self.clear_folder(row.number - 1)
        self.iterations = row.number
        self.coarse_iterations += row.coarse
        for phase, seconds in row.phases.items():
            self.phases[phase] = self.phases.get(phase, 0) + seconds
        if self._folder is not None:
            on_root(self._comm, partial(append_history, self._folder / HISTORY, row))

    def clear_folder(self, kept_iterations: int = 0) -> None:
        """Remove the result of an earlier run, unless that is done. Collective."""
        if self._folder is not None and not self._cleared:
            on_root(self._comm, partial(clear_folder, self._folder, kept_iterations))
        self._cleared = True
