"""K as 3×3 blocks, where the cells differ. Nothing here is collective.

A node of a tetrahedral mesh has 15 blocks, and 22 cells round it. Reading the blocks is less work
than visiting the cells, and summing them costs little, as no other rank takes part.
"""

import numpy as np

from rbtofe.common.arrays import Floats, Indices, Mask
from rbtofe.common.simd import entry, kernel
from rbtofe.solvers.blocks import BlockMatrix, add_block
from rbtofe.solvers.elements import ElementMatrices, find_slots, node_pattern
from rbtofe.solvers.galerkin import Product, Transfer


class UnstructuredOperator:
    """An `Operator` for any mesh."""

    def __init__(self, elements: ElementMatrices, fixed: Mask, transfer: Transfer) -> None:
        self._elements, self._free = elements, 1.0 - fixed
        self._matrix = matrix = BlockMatrix(node_pattern(elements.cell_nodes, len(fixed)))
        self._slots = find_slots(elements.cell_nodes, matrix.starts, matrix.columns)
        self._product = Product(matrix, transfer)
        self.coarse = self._product.coarse

    def update(self, scales: Floats) -> None:
        """See `Operator`."""
        self.vary(scales)
        self._matrix.round()
        self._product.update()

    def vary(self, scales: Floats) -> None:
        """See `Operator`."""
        elements, matrix = self._elements, self._matrix
        matrix.exact[:] = 0
        cells = (elements.halves, elements.shape_of, elements.cell_nodes, scales, self._slots)
        _add_halves(*cells, matrix.starts, matrix.exact)
        _add_transpose(matrix.starts, matrix.columns, self._free, matrix.exact)

    def subtract(self, x: Floats, y: Floats) -> None:
        """See `Operator`."""
        self._matrix.subtract(x, y)

    def row_sums(self) -> Floats:
        """See `Operator`."""
        return self._matrix.row_sums()


@kernel
def _add_halves(
    halves: Floats,
    shape_of: Indices,
    cells: Indices,
    scales: Floats,
    slots: Indices,
    starts: Indices,
    values: Floats,
) -> None:
    corners = cells.shape[1]
    for cell in range(len(cells)):
        block = np.int64(shape_of[cell]) * halves.shape[1]
        for a in range(corners):
            row = entry(starts, entry(cells, corners * cell + a))
            for b in range(a, corners):
                slot = entry(slots, (cell * corners + a) * corners + b)
                add_block(values, row + slot, halves, block, entry(scales, cell))
                block += 1


@kernel
def _add_transpose(starts: Indices, columns: Indices, free: Floats, values: Floats) -> None:
    """Turn H into H + Hᵀ, with zeros in the rows and columns of fixed unknowns."""
    # Rows ascend, so the blocks left of the diagonal come up in the order they are stored in.
    mirrors = starts[:-1].copy()
    for row in range(len(free)):
        for block in range(mirrors[row], starts[row + 1]):
            column = columns[block]
            mirror = mirrors[column]
            mirrors[column] += 1
            for j in range(3):
                for i in range(j + 1 if column == row else 3):
                    value = values[block, j, i] + values[mirror, i, j]
                    value *= free[row, i] * free[column, j]
                    values[block, j, i] = values[mirror, i, j] = value
