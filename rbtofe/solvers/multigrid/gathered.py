"""A small grid, and all coarser ones, on fewer ranks. All of it is collective.

Consecutive ranks, whose cells lie near each other, form a group. Its first rank sums their parts of
the operator and of the forces, and goes on with the cycle among the other groups' first ranks.
"""

from collections.abc import Callable
from dataclasses import replace
from math import prod
from typing import cast

from mpi4py import MPI

import numpy as np

from rbtofe.common.arrays import Floats, Indices
from rbtofe.common.parallel import Comm, on_root
from rbtofe.solvers.kernels.blocks import BlockMatrix, summation, summed_pattern
from rbtofe.solvers.kernels.transfer import CoarseGrid
from rbtofe.solvers.multigrid.level import MultigridLevel


class GatheredLevel:
    """A `MultigridLevel` that hands its work to another, on some of the ranks.

    Args:
        comm: The ranks that hold the grid.
        ranks: How many of them go on.
        grid: This rank's nodes.
        matrix: Its part of the operator.
        create: Makes the level on the ranks that go on, from the same three for their groups.
    """

    def __init__(
        self,
        comm: Comm,
        ranks: int,
        grid: CoarseGrid,
        matrix: BlockMatrix,
        create: Callable[[Comm, CoarseGrid, BlockMatrix], MultigridLevel],
    ) -> None:
        self._part = matrix
        self._group = group = cast(Comm, comm.Split(comm.rank * ranks // comm.size))
        self._leaders = cast(Comm, comm.Split(MPI.UNDEFINED if group.rank else 0))
        self._node_counts = np.array(group.allgather(len(grid.keys)))
        self._block_counts = np.array(group.allgather(len(matrix.columns)))
        held = self._gather(grid.keys, self._node_counts)
        keys, self._nodes = np.unique(held, return_inverse=True)
        links = [np.repeat(grid.keys, np.diff(matrix.starts)), grid.keys[matrix.columns]]
        rows, columns = (keys.searchsorted(self._gather(end, self._block_counts)) for end in links)
        pattern, blocks = summed_pattern(rows, columns, len(keys))
        self._sum_nodes = summation(self._nodes, len(keys))
        self._sum_blocks = summation(blocks, pattern.nnz)
        self._matrix = BlockMatrix(pattern, matrix.block)
        self._level = (
            None if group.rank else create(self._leaders, replace(grid, keys=keys), self._matrix)
        )

    def _gather(self, rows: np.ndarray, counts: Indices) -> np.ndarray:
        """The rows of the group's ranks, end to end, on the first of them; elsewhere none."""
        gathered = np.empty((0 if self._group.rank else counts.sum(), *rows.shape[1:]), rows.dtype)
        sizes = (prod(rows.shape[1:]) * counts).tolist()
        target = None if self._group.rank else (gathered, sizes)
        self._group.Gatherv(np.ascontiguousarray(rows), target)
        return gathered

    def update(self) -> None:
        """See `MultigridLevel`."""
        matrix = self._matrix
        blocks = self._gather(self._part.double, self._block_counts).reshape(-1, matrix.block**2)
        matrix.double[:] = (self._sum_blocks @ blocks).reshape(matrix.double.shape)
        matrix.update_single()
        on_root(self._group, lambda: self._level and self._level.update())

    def solve(self, forces: Floats, displacements: Floats) -> None:
        """See `MultigridLevel`."""
        groups, count, _ = forces.shape
        parts, source = self._gather(forces.swapaxes(0, 1), self._node_counts), None
        if self._level is not None:
            summed = (self._sum_nodes @ parts.reshape(-1, 4 * groups)).reshape(-1, groups, 4)
            summed = np.ascontiguousarray(summed.swapaxes(0, 1))
            solved = np.empty_like(summed)
            self._level.solve(summed, solved)
            sizes = (4 * groups * self._node_counts).tolist()
            source = (solved.swapaxes(0, 1).take(self._nodes, axis=0), sizes)
        received = np.empty((count, groups, 4), np.float32)
        self._group.Scatterv(source, received)
        displacements[:] = received.swapaxes(0, 1)

    def destroy(self) -> None:
        """See `MultigridLevel`."""
        if self._level is not None:
            self._level.destroy()
            self._leaders.Free()
        self._group.Free()
