"""Multigrid-preconditioned CG for all loads at once, without a PETSc matrix of K.

The iteration is that of `conjugate_gradients`. A user who sets options of PETSc's KSP gets that
instead. It calls the product and the cycle through shell objects, and sees one block-diagonal
system, diag(K, …, K): a vector holds each load's owned unknowns in turn.
"""

from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import dataclass

import numpy as np
from petsc4py import PETSc

from rbtofe.common.arrays import Floats
from rbtofe.common.errors import SolverError
from rbtofe.common.parallel import total
from rbtofe.solvers.conjugate_gradients import conjugate_gradients
from rbtofe.solvers.krylov import CG, KrylovSolver
from rbtofe.solvers.multigrid.gauss_seidel import create_finest_level
from rbtofe.solvers.system import LinearSystem
from rbtofe.solvers.void import DeepVoid

# After so many the solve has failed, and a safer solver takes over. Slots narrower than a cell,
# which the grids cannot see, take about 200.
_MAX_ITERATIONS = 500
# Empirical: it trades further iterations under the old cycle against new coarse operators.
_REUSE_CONTRAST = 2.0
# On a rank. A larger system gets no trial solve, which would take longer than loading the kernels.
_MAX_TRIAL_UNKNOWNS = 50_000


@dataclass(frozen=True)
class _ShellContext:
    """What PETSc calls: `mult` on a matrix, `apply` on a preconditioner."""

    action: Callable[[Floats, Floats], None]
    shape: tuple[int, int]

    def mult(self, _: object, x: PETSc.Vec, y: PETSc.Vec) -> None:
        self.action(x.array_r.reshape(self.shape), y.array.reshape(self.shape))

    apply = mult


class MatrixFreeSolver:
    """A `SolverBackend` for two or three unknowns at a node.

    Args:
        system: The element matrices and supports.
        rtol: The relative residual.
        user_options: PETSc options of the KSP, which override the defaults.
    """

    reuse_contrast = _REUSE_CONTRAST

    def __init__(
        self, system: LinearSystem, rtol: float, user_options: Mapping[str, object]
    ) -> None:
        self._comm = system.comm
        self._load_count = 0
        self._by_petsc = bool(user_options)
        self.krylov = KrylovSolver(system.comm, rtol)
        try:
            self.krylov.configure(
                CG | {"ksp_max_it": _MAX_ITERATIONS, "pc_type": "python"}, user_options
            )
        except PETSc.Error:
            self.krylov.ksp.destroy()
            raise
        self._level = create_finest_level(system)
        self._largest_scale = 0.0
        # A fitted part is solved once, and has no iterations to time.
        if not system.quadratic and system.unknowns < _MAX_TRIAL_UNKNOWNS * system.comm.size:
            self._compile_kernels(system)

    def _compile_kernels(self, system: LinearSystem) -> None:
        """Compile the kernels now, which keeps that out of the first iteration's time."""
        self.assemble(np.ones(len(system.elements.cell_nodes)))
        with suppress(SolverError):  # the first solve meets it again, and has a fallback
            self.prepare()
            free = ~system.fixed[: system.node_map.size_local].reshape(1, -1)
            conjugate_gradients(self._level, 1.0 * free, 0.0 * free, 0.0, 2)

    def assemble(self, scales: Floats) -> None:
        """See `SolverBackend`."""
        self._largest_scale = float(scales.max(initial=0))
        self._level.assemble(scales)

    def prepare(self) -> None:
        """See `SolverBackend`."""
        self._level.prepare()

    def rescale(self, scales: Floats) -> None:
        """See `SolverBackend`."""
        self._largest_scale = float(scales.max(initial=0))
        self._level.operator.rescale(scales)

    def multiply(self, displacements: Floats) -> Floats:
        """See `SolverBackend`."""
        forces = np.empty(displacements.shape)
        self._level.multiply(displacements, forces)
        return forces

    def precondition(self, forces: Floats) -> Floats:
        """See `SolverBackend`."""
        displacements = np.empty(forces.shape)
        self._level.precondition(forces, displacements)
        return displacements

    def solve(
        self, loads: Floats, displacements: Floats, rtol: float, void: DeepVoid | None = None
    ) -> tuple[int, Floats]:
        """See `SolverBackend`."""
        if self._by_petsc:
            iterations = self._solve_by_petsc(loads, displacements, rtol)
            return iterations, self._residuals(loads, displacements)

        def iterate(limit: int) -> int:
            return conjugate_gradients(self._level, loads, displacements, rtol, limit)

        void = void or DeepVoid(self._comm)  # a new series makes no attempt
        tried = void.try_without(self._level.operator, self._largest_scale, rtol, iterate)
        if tried is not None:
            residuals = self._residuals(loads, displacements)
            if total(self._comm, [row @ row for row in residuals]).max() <= rtol**2:
                void.record(True, 0)
                return len(loads) * tried, residuals
            del residuals
        steps = iterate(_MAX_ITERATIONS)
        void.record(tried is not None, steps)
        return len(loads) * ((tried or 0) + steps), self._residuals(loads, displacements)

    def _residuals(self, loads: Floats, displacements: Floats) -> Floats:
        forces = self.multiply(displacements)
        return np.subtract(loads, forces, out=forces)

    def _solve_by_petsc(self, loads: Floats, displacements: Floats, rtol: float) -> int:
        ksp = self.krylov.ksp
        if len(loads) != self._load_count:
            self._resize(loads.shape)
        # Each load has norm 1, so this holds the residual of each to rtol.
        ksp.setTolerances(rtol=rtol / np.sqrt(len(loads)))
        ksp.setInitialGuessNonzero(ksp.getType() != "preonly")
        vectors = [
            PETSc.Vec().createWithArray(array.ravel(), (array.size, None), comm=self._comm)
            for array in (loads, displacements)
        ]
        try:
            ksp.solve(*vectors)
        finally:
            for vector in vectors:
                vector.destroy()
        return len(loads) * self.krylov.iterations()

    def _resize(self, shape: tuple[int, int]) -> None:
        """Give the KSP new shells, for loads of the shape (k, owned unknowns)."""
        ksp = self.krylov.ksp
        size = (shape[0] * shape[1], None)
        self._load_count = shape[0]
        product = _ShellContext(self._level.multiply, shape)
        matrix = PETSc.Mat().createPython((size, size), product, self._comm)
        ksp.reset()
        ksp.setOperators(matrix)
        ksp.getPC().setPythonContext(_ShellContext(self._level.precondition, shape))
        matrix.destroy()

    def destroy(self) -> None:
        """See `SolverBackend`."""
        self.krylov.ksp.destroy()
        self._level.destroy()
