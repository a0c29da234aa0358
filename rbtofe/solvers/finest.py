"""The mesh's own level of the multigrid: the product with K, and the top of the cycle.

K is applied in double precision and the cycle in single, which changes the steps that CG takes
but not what it converges to.
"""

from typing import Protocol

import numpy as np

from rbtofe.common.arrays import Floats
from rbtofe.common.simd import aligned_zeros, kernel
from rbtofe.solvers.background import first_spacing, lay_grids
from rbtofe.solvers.blocks import BlockMatrix
from rbtofe.solvers.congruent import CongruentOperator, fills_grid
from rbtofe.solvers.galerkin import Transfer
from rbtofe.solvers.multigrid import create_level, inverse_row_sums
from rbtofe.solvers.quadratic import corner_level, solve_corners
from rbtofe.solvers.sharing import SharedNodes
from rbtofe.solvers.springs import Sprung
from rbtofe.solvers.system import System
from rbtofe.solvers.unstructured import UnstructuredOperator

_DAMPING = 1.9  # of the Jacobi sweeps on the mesh; under 2 keeps the cycle definite


class Operator(Protocol):
    """One rank's part of K, on vectors that are zero in the fixed unknowns.

    Attributes:
        coarse: PᵀKP on the first grid, without the fixed unknowns.
    """

    coarse: BlockMatrix

    def update(self, scales: Floats) -> None:
        """Set the factors s_e, in `coarse` too."""

    def vary(self, scales: Floats) -> None:
        """Set them for vectors in double precision alone, which the cycle never has."""

    def subtract(self, x: Floats, y: Floats) -> None:
        """Y −= K x, in the precision of the vectors. What fixed unknowns get means nothing."""

    def row_sums(self) -> Floats:
        """At least the sums of absolute values along the rows."""


class FinestLevel:
    """Acts on arrays of shape (k, owned unknowns). All calls are collective."""

    def __init__(self, system: System) -> None:
        comm, node_map, coordinates = system.comm, system.node_map, system.coordinates
        elements, fixed, self._count = system.elements, system.fixed, len(system.fixed)
        self._fixed = np.flatnonzero(np.pad(fixed, ((0, 0), (0, 1))))
        self._shared = SharedNodes(
            comm, node_map.local_to_global(np.arange(len(fixed), dtype="i4"))
        )
        if system.quadratic:
            grid = corner_level(system)
        else:
            spacing = first_spacing(comm, coordinates, elements.cell_nodes)
            grids = lay_grids(comm, coordinates, ~fixed.all(axis=1), spacing)
            grid = next(grids)
        self._transfer, self._coarse_count = Transfer(grid.interpolation), len(grid.keys)
        plain = (
            CongruentOperator(elements, fixed, grid)
            if fills_grid(elements, grid)
            else UnstructuredOperator(elements, fixed, self._transfer)
        )
        self.operator: Operator = plain
        if system.springs is not None and len(system.springs.cell_nodes):
            self.operator = Sprung(plain, system.springs, fixed, self._transfer)
        self._below = (
            solve_corners(system, grid, plain.coarse)
            if system.quadratic
            else create_level(comm, grid, plain.coarse, grids, node_map.size_global)
        )
        self._loads = 0

    def assemble(self, scales: Floats) -> None:
        """Set the factors s_e, in the first coarse operator too."""
        self.operator.update(scales)

    def prepare(self) -> None:
        """Bring the smoothers and the coarser operators up to date."""
        self._inverse = _DAMPING * inverse_row_sums(self.operator.row_sums(), self._shared)
        self._hold(self._inverse)
        self._below.update()

    def _hold(self, vector: Floats) -> None:
        vector.reshape(len(vector), 4 * self._count)[:, self._fixed] = 0

    def _make_room(self, loads: int) -> None:
        if loads != self._loads:
            self._loads, shape = loads, (loads, self._count, 4)
            self._exact = [aligned_zeros(shape, np.float64) for _ in range(2)]
            self._rounded = [aligned_zeros(shape, np.float32) for _ in range(2)]
            self._coarse = np.zeros((2, loads, self._coarse_count, 4), np.float32)

    def multiply(self, moves: Floats, forces: Floats) -> None:
        """Set `forces` to K times `moves`."""
        self._make_room(len(moves))
        x, y = self._exact
        _spread(moves, x, y)
        self._shared.add(x)
        self._hold(x)
        self.operator.subtract(x, y)
        self._shared.add(y)
        self._hold(y)
        _collect(y, forces)

    def precondition(self, forces: Floats, moves: Floats) -> None:
        """Set `moves` to one V-cycle applied to `forces`."""
        self._make_room(len(moves))
        (x, residual), (coarse, correction) = self._rounded, self._coarse
        _first_sweep(forces, self._inverse, x, residual)
        self._shared.add(x)
        self.operator.subtract(x, residual)
        self._hold(residual)
        self._transfer.restrict(residual, coarse)
        self._below.solve(coarse, correction)
        self._transfer.prolong(correction, x, add=False)
        self._hold(x)
        self.operator.subtract(x, residual)
        self._shared.add(residual)
        _last_sweep(forces, self._inverse, x, residual, moves)

    def destroy(self) -> None:
        """Free the communicators."""
        self._shared.destroy()
        self._below.destroy()


@kernel
def _spread(moves: Floats, x: Floats, y: Floats) -> None:
    for k in range(len(x)):
        for node in range(moves.shape[1] // 3):
            for axis in range(3):
                x[k, node, axis] = moves[k, 3 * node + axis]
        x[k, moves.shape[1] // 3 :] = 0
    y[:] = 0


@kernel
def _collect(y: Floats, forces: Floats) -> None:
    for k in range(len(y)):
        for node in range(forces.shape[1] // 3):
            for axis in range(3):
                forces[k, 3 * node + axis] = -y[k, node, axis]


@kernel
def _first_sweep(forces: Floats, inverse: Floats, x: Floats, residual: Floats) -> None:
    """Sweep from zero; the owner of a node takes all of its force as its part."""
    owned = forces.shape[1] // 3
    for k in range(len(x)):
        for node in range(owned):
            for axis in range(3):
                force = np.float32(forces[k, 3 * node + axis])
                residual[k, node, axis], x[k, node, axis] = force, inverse[0, node, axis] * force
            residual[k, node, 3] = x[k, node, 3] = 0
        residual[k, owned:] = 0
        x[k, owned:] = 0


@kernel
def _last_sweep(
    forces: Floats, inverse: Floats, x: Floats, residual: Floats, moves: Floats
) -> None:
    """Add up the first sweep, the coarse correction x and the last sweep."""
    for k in range(len(x)):
        for node in range(forces.shape[1] // 3):
            for axis in range(3):
                both = forces[k, 3 * node + axis] + residual[k, node, axis]
                moves[k, 3 * node + axis] = x[k, node, axis] + inverse[0, node, axis] * both
