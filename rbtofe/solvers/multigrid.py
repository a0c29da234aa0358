"""The V-cycle below the mesh, on background grids. All of it is collective."""

from collections.abc import Iterator
from typing import Protocol

import numpy as np

from rbtofe.common.arrays import Floats
from rbtofe.common.parallel import Comm
from rbtofe.common.simd import kernel
from rbtofe.solvers.background import Grid
from rbtofe.solvers.blocks import BlockMatrix
from rbtofe.solvers.coarsest import MOST_NODES, BandedSolver
from rbtofe.solvers.galerkin import Product, Transfer
from rbtofe.solvers.sharing import SharedNodes


class Level(Protocol):
    """An approximate inverse of one grid's operator."""

    def update(self) -> None:
        """Follow new values of the operator."""

    def solve(self, forces: Floats, moves: Floats) -> None:
        """Set `moves` to the whole solution for this rank's part of the forces."""

    def destroy(self) -> None:
        """Free the communicators."""


def create_level(
    comm: Comm, grid: Grid, matrix: BlockMatrix, coarser: Iterator[Grid], mesh_nodes: int
) -> Level:
    """The solver for a grid and all below it: direct, once that costs little beside the mesh."""
    shared, work = SharedNodes(comm, grid.keys), mesh_nodes / comm.size
    if shared.count <= MOST_NODES:
        direct = BandedSolver(comm, grid, matrix)
        if direct.operations <= max(5e8, 1e4 * work) and direct.entries <= max(2e6, 40 * work):
            shared.destroy()
            return direct
    return Smoothed(comm, shared, matrix, coarser, mesh_nodes)


def inverse_row_sums(sums: Floats, shared: SharedNodes) -> Floats:
    """The smoothers' scaling, under which a matrix has no eigenvalue over 1.

    An estimate of the largest eigenvalue would see only the void of a sharp design, fall short,
    and make the cycle indefinite.
    """
    shared.add(sums)
    return np.divide(1, sums, out=np.zeros_like(sums), where=sums > 1e-30)


class Smoothed:
    """A `Level` of Chebyshev sweeps before and after a correction from the next grid."""

    def __init__(
        self,
        comm: Comm,
        shared: SharedNodes,
        matrix: BlockMatrix,
        coarser: Iterator[Grid],
        mesh_nodes: int,
    ) -> None:
        self._shared, self._matrix, grid = shared, matrix, next(coarser)
        self._transfer, self._coarse_count = Transfer(grid.interpolation), len(grid.keys)
        self._product = Product(matrix, self._transfer)
        self._below = create_level(comm, grid, self._product.coarse, coarser, mesh_nodes)
        # Each grid gets the same work: many sweeps on the small ones, which thin members fit worst.
        sweeps = int(np.clip(10 * mesh_nodes / comm.allreduce(len(matrix.columns)), 2, 30))
        self._steps = _chebyshev_steps(sweeps, min(0.1, 2.5 / sweeps**2))

    def update(self) -> None:
        """See `Level`."""
        self._inverse = inverse_row_sums(self._matrix.row_sums(), self._shared)
        self._product.update()
        self._below.update()

    def solve(self, forces: Floats, moves: Floats) -> None:
        """See `Level`."""
        residual = forces.copy()
        coarse, correction = np.zeros((2, len(forces), self._coarse_count, 4), np.float32)
        moves[:] = 0
        self._smooth(forces, residual, moves)
        self._transfer.restrict(residual, coarse)
        self._below.solve(coarse, correction)
        self._transfer.prolong(correction, moves, add=True)
        residual[:] = forces
        self._matrix.subtract(moves, residual)
        self._smooth(forces, residual, moves, last=True)

    def _smooth(self, forces: Floats, residual: Floats, moves: Floats, last: bool = False) -> None:
        """Sweep, and keep `residual` current unless these are the last sweeps."""
        step = np.zeros_like(forces)
        for number, (keep, gain) in enumerate(self._steps, 1):
            self._shared.add(residual)
            _advance(keep, gain, self._inverse, forces, residual, step, moves)
            if not last or number < len(self._steps):
                self._matrix.subtract(moves, residual)

    def destroy(self) -> None:
        """See `Level`."""
        self._shared.destroy()
        self._below.destroy()


def _chebyshev_steps(degree: int, lowest: float) -> list[tuple[np.float32, np.float32]]:
    """The factors in d ← keep · d + gain · D⁻¹r that damp eigenvalues from `lowest` to 1 best."""
    centre, radius = (1 + lowest) / 2, (1 - lowest) / 2
    steps, ratio = [(0.0, 1 / centre)], radius / centre
    for _ in range(degree - 1):
        last, ratio = ratio, 1 / (2 * centre / radius - ratio)
        steps.append((ratio * last, 2 * ratio / radius))
    return [(np.float32(keep), np.float32(gain)) for keep, gain in steps]


@kernel
def _advance(
    keep: float,
    gain: float,
    inverse: Floats,
    forces: Floats,
    residual: Floats,
    step: Floats,
    moves: Floats,
) -> None:
    """Take one step, and reset `residual` to the forces."""
    scale = inverse.ravel()
    for k in range(len(forces)):
        b, r, d, x = forces[k].ravel(), residual[k].ravel(), step[k].ravel(), moves[k].ravel()
        for i in range(len(scale)):
            d[i] = keep * d[i] + gain * scale[i] * r[i]
            x[i] += d[i]
            r[i] = b[i]
