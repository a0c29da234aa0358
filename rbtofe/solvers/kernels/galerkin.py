"""Galerkin coarse operators PᵀAP. Nothing here is collective.

Since Pᵀ(Σ A_r)P = Σ PᵀA_rP, each rank r coarsens its own part A_r without communication. PETSc's
`MatPtAP` needs the matrix summed over the ranks, and P repeated for each component.
"""

from typing import Protocol

import numpy as np

from rbtofe.common.arrays import Floats
from rbtofe.common.simd import entry, inline, kernel, store, zeros
from rbtofe.solvers.kernels.blocks import BlockMatrix, add_block
from rbtofe.solvers.kernels.transfer import Rows, Transfer


class CoarseProduct(Protocol):
    """Keeps the operator of a coarse level up to date.

    Attributes:
        coarse: This rank's part of that operator.
    """

    coarse: BlockMatrix

    def update(self) -> None:
        """Recompute `coarse` from the finer operator."""


class GalerkinProduct:
    """Keeps PᵀAP up to date for a matrix A whose values change and whose pattern does not.

    Attributes:
        coarse: This rank's part of PᵀAP.
    """

    def __init__(self, fine: BlockMatrix, transfer: Transfer) -> None:
        self._fine = fine
        self._rows = (transfer.children(), transfer.parents)
        pattern = transfer.pattern()
        self.coarse = BlockMatrix(pattern.T.tocsr() @ fine.pattern() @ pattern, fine.block)

    def update(self) -> None:
        """Recompute `coarse` from the present values of A."""
        fine, coarse = (
            (matrix.starts, matrix.columns, matrix.double) for matrix in (self._fine, self.coarse)
        )
        _multiply(fine, *self._rows, coarse)
        self.coarse.update_single()


@kernel
def _multiply(fine: Rows, children: Rows, parents: Rows, coarse: Rows) -> None:
    """Fill the blocks of PᵀAP row by row, with a sparse accumulator (Gustavson 1978).

    A row is made in two steps that stay in the cache: a row of PᵀA, and then that row times P.
    """
    count, size = len(fine[0]) - 1, fine[2].shape[1]
    # The row of PᵀA has a slot for each fine node that it reaches.
    slot_of, nodes = np.full(count, -1, np.int32), np.empty(count, np.int32)
    sums, block_of = np.empty((count, size, size)), np.empty(len(coarse[0]) - 1, np.int64)
    for row in range(len(block_of)):
        used = 0
        for at in range(children[0][row], children[0][row + 1]):
            child, weight = entry(children[1], at), entry(children[2], at)
            for block in range(entry(fine[0], child), entry(fine[0], child + 1)):
                node = entry(fine[1], block)
                if entry(slot_of, node) < 0:
                    slot_of[node], nodes[used] = used, node
                    _clear(sums, used)
                    used += 1
                add_block(sums, entry(slot_of, node), fine[2], block, weight)
        for block in range(coarse[0][row], coarse[0][row + 1]):
            block_of[entry(coarse[1], block)] = block
            _clear(coarse[2], block)
        for slot in range(used):
            node = entry(nodes, slot)
            for at in range(entry(parents[0], node), entry(parents[0], node + 1)):
                place = entry(block_of, entry(parents[1], at))
                add_block(coarse[2], place, sums, slot, entry(parents[2], at))
            slot_of[node] = -1


@inline
def _clear(values: Floats, block: int) -> None:
    """Set one block to zero."""
    if values.shape[1] == 2:
        store(values, 4 * block, zeros(values, 4))
    else:
        store(values, 9 * block, zeros(values, 8))
        store(values, 9 * block + 8, zeros(values, 1))
