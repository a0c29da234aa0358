"""The multigrid solver as PETSc shells under a KSP, which takes all loads at once.

A PETSc vector holds each load's owned unknowns in turn, so every pass over the mesh, message and
reduction serves them all.
"""

from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import dataclass

import numpy as np
from petsc4py import PETSc

from rbtofe.common.arrays import Floats
from rbtofe.common.errors import SolverError
from rbtofe.solvers.finest import FinestLevel
from rbtofe.solvers.krylov import CG, Krylov
from rbtofe.solvers.system import System

_MOST_STEPS = 500


@dataclass(frozen=True)
class _Context:
    """What PETSc calls: `mult` on a matrix, `apply` on a preconditioner."""

    action: Callable[[Floats, Floats], None]
    shape: tuple[int, int]

    def mult(self, _: object, x: PETSc.Vec, y: PETSc.Vec) -> None:
        # Numba compiles once more for read-only arrays, so every input is made one.
        self.action(_read_only(x.array_r.reshape(self.shape)), y.array.reshape(self.shape))

    apply = mult


def _read_only(array: Floats) -> Floats:
    view = array.view()
    view.flags.writeable = False
    return view


class Shells:
    """A `Method` for three unknowns at a node."""

    bearable_contrast = 2.0

    def __init__(self, system: System, rtol: float, users: Mapping[str, object]) -> None:
        self._comm, self._loads = system.comm, 0
        self.krylov = Krylov(system.comm, rtol)
        try:
            self.krylov.configure(CG | {"ksp_max_it": _MOST_STEPS, "pc_type": "python"}, users)
        except PETSc.Error:
            self.krylov.ksp.destroy()
            raise
        self._level = FinestLevel(system)
        if not system.quadratic:  # that is solved once, and has no iterations to time
            self._rehearse(system)

    def _rehearse(self, system: System) -> None:
        """Compile the kernels now, which keeps that out of the first iteration's time."""
        self.assemble(np.ones(len(system.elements.cell_nodes)))
        with suppress(SolverError):  # the first solve meets it again, and has a fallback
            self.prepare()
            nothing = self.multiply(np.zeros((1, 3 * system.node_map.size_local)))
            self._level.precondition(_read_only(nothing), nothing)

    def assemble(self, scales: Floats) -> None:
        """See `Method`."""
        self._level.assemble(scales)

    def prepare(self) -> None:
        """See `Method`."""
        self._level.prepare()

    def vary(self, scales: Floats) -> None:
        """See `Method`."""
        self._level.operator.vary(scales)

    def multiply(self, moves: Floats) -> Floats:
        """See `Method`."""
        forces = np.empty_like(moves)
        self._level.multiply(_read_only(moves), forces)
        return forces

    def solve(self, loads: Floats, moves: Floats, rtol: float) -> int:
        """See `Method`."""
        ksp = self.krylov.ksp
        if len(loads) != self._loads:
            self._resize(loads.shape)
        # The loads have length 1, so this holds each of them to rtol.
        ksp.setTolerances(rtol=rtol / np.sqrt(len(loads)))
        ksp.setInitialGuessNonzero(ksp.getType() != "preonly")
        vectors = [
            PETSc.Vec().createWithArray(array.ravel(), (array.size, None), comm=self._comm)
            for array in (loads, moves)
        ]
        try:
            ksp.solve(*vectors)
        finally:
            for vector in vectors:
                vector.destroy()
        return len(loads) * self.krylov.steps()

    def _resize(self, shape: tuple[int, int]) -> None:
        ksp, size, self._loads = self.krylov.ksp, (shape[0] * shape[1], None), shape[0]
        product = _Context(self._level.multiply, shape)
        matrix = PETSc.Mat().createPython((size, size), product, self._comm)
        ksp.reset()
        ksp.setOperators(matrix)
        ksp.getPC().setPythonContext(_Context(self._level.precondition, shape))
        matrix.destroy()

    def destroy(self) -> None:
        """See `Method`."""
        self.krylov.ksp.destroy()
        self._level.destroy()
