"""Multiply by K without its matrix, where all cells share one element matrix.

The assembled product waits on memory. This one reads a few numbers a cell, and leaves the
arithmetic to BLAS.
"""

from typing import Any

import numba
import numpy as np
from petsc4py import PETSc

from rbtofe.common.arrays import Floats, Indices, Mask
from rbtofe.common.parallel import Comm
from rbtofe.solvers.elements import ElementMatrices

_CHUNK = 128  # cells whose unknowns stay in the cache


class CongruentProduct:
    """The context of a PETSc matrix that equals the assembled one on the free unknowns.

    Its arguments are those of `Assembler`. All calls are collective.

    Attributes:
        matrix: The PETSc matrix.
        scales: The factors s_e of the owned cells, which the caller keeps current.
    """

    def __init__(self, comm: Comm, node_map: Any, elements: ElementMatrices, fixed: Mask) -> None:
        block, cells = elements.block, elements.cell_nodes
        self._element = elements.matrices.sum(axis=0)  # a rank without cells has none
        unknowns = block * cells[:, :, None] + np.arange(block)
        self._unknowns = unknowns.reshape(len(cells), len(self._element)).astype(np.uint32)
        self._fixed = np.flatnonzero(fixed)
        self.scales: Floats = np.ones(len(cells))
        size = (node_map.size_local * block, None)
        ghosts = node_map.ghosts.astype(PETSc.IntType)
        self._input = PETSc.Vec().createGhost(ghosts, size, block, comm)
        self._output = self._input.duplicate()
        self.matrix = PETSc.Mat().create(comm)
        self.matrix.setSizes((size, size), block)
        self.matrix.setType("python")
        self.matrix.setPythonContext(self)
        self.matrix.setUp()

    def mult(self, _: PETSc.Mat, x: PETSc.Vec, y: PETSc.Vec) -> None:
        """Set y = K x; PETSc calls this."""
        x.copy(self._input)
        self._input.ghostUpdate()
        with self._input.localForm() as moves, self._output.localForm() as forces:
            moves.array[self._fixed] = forces.array[:] = 0
            _apply(self._element, self._unknowns, self.scales, moves.array, forces.array)
            forces.array[self._fixed] = 0
        self._output.ghostUpdate(PETSc.InsertMode.ADD_VALUES, PETSc.ScatterMode.REVERSE)
        self._output.copy(y)

    def destroy(self, _: PETSc.Mat) -> None:
        """Free the vectors; PETSc calls this when `matrix` is destroyed."""
        self._input.destroy()
        self._output.destroy()


@numba.njit(cache=True, fastmath=True)
def _apply(element: Floats, unknowns: Indices, scales: Floats, x: Floats, y: Floats) -> None:
    size = len(element)
    moves, forces = np.zeros((_CHUNK, size)), np.empty((_CHUNK, size))
    for start in range(0, len(unknowns), _CHUNK):
        rows = unknowns[start : start + _CHUNK]
        for cell in range(len(rows)):
            scale = scales[start + cell]
            for index in range(size):
                moves[cell, index] = scale * x[rows[cell, index]]
        np.dot(moves, element, forces)
        for cell in range(len(rows)):
            for index in range(size):
                y[rows[cell, index]] += forces[cell, index]
