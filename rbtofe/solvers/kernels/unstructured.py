"""K assembled in blocks on each rank, for cells that differ. Nothing here is collective.

A node of a tetrahedral mesh has about 15 blocks, and 22 cells round it. Reading the blocks is less
work than visiting the cells, and summing them costs little, as no other rank takes part.
"""

import numpy as np

from rbtofe.common.arrays import Floats, Indices, Mask
from rbtofe.common.simd import entry, kernel
from rbtofe.solvers.kernels.blocks import BlockMatrix, add_block
from rbtofe.solvers.kernels.elements import ElementMatrices, find_slots, node_pattern
from rbtofe.solvers.kernels.galerkin import GalerkinProduct
from rbtofe.solvers.kernels.transfer import CoarseGrid, Transfer


class UnstructuredOperator:
    """A `StiffnessOperator` for any mesh.

    Args:
        elements: The k_e of the owned cells.
        fixed: The unknowns held at zero, of shape (local nodes, block).
        transfer: The interpolation from the first coarse level.
    """

    def __init__(self, elements: ElementMatrices, fixed: Mask, transfer: Transfer) -> None:
        self._elements = elements
        self._free = 1.0 - fixed
        pattern = node_pattern(elements.cell_nodes, len(fixed))
        self._matrix = matrix = BlockMatrix(pattern, elements.block)
        self._slots = find_slots(elements.cell_nodes, matrix.starts, matrix.columns)
        self._product = GalerkinProduct(matrix, transfer)
        self.coarse = self._product.coarse

    def coarsen_twice(self, grid: CoarseGrid, transfer: Transfer) -> GalerkinProduct:
        """See `StiffnessOperator`."""
        return GalerkinProduct(self.coarse, transfer)

    def update(self, scales: Floats) -> None:
        """See `StiffnessOperator`."""
        self.rescale(scales)
        self._matrix.update_single()
        self._product.update()

    def rescale(self, scales: Floats) -> None:
        """See `StiffnessOperator`."""
        elements, matrix = self._elements, self._matrix
        matrix.double[:] = 0
        cells = (elements.halves, elements.shape_of, elements.cell_nodes, scales, self._slots)
        _add_halves(*cells, matrix.starts, matrix.double)
        components = tuple(range(matrix.block))  # a tuple's length is a constant to the compiler
        _add_transpose(matrix.starts, matrix.columns, self._free, matrix.double, components)

    def skip_below(self, least: float) -> int:
        """See `StiffnessOperator`. The blocks are sums over cells, so none can be left out."""
        return 0

    def subtract_product(self, x: Floats, y: Floats) -> None:
        """See `StiffnessOperator`."""
        self._matrix.subtract_product(x, y)

    def row_sums(self) -> Floats:
        """See `StiffnessOperator`."""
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
    """Add H = Σ s_e H_e to the blocks in `values`, where k_e = H_e + H_eᵀ."""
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
def _add_transpose(
    starts: Indices, columns: Indices, free: Floats, values: Floats, components: tuple[int, ...]
) -> None:
    """Turn H into H + Hᵀ, with zeros in the rows and columns of fixed unknowns."""
    # Rows ascend, so the blocks left of the diagonal come up in the order they are stored in.
    mirrors = starts[:-1].copy()
    for row in range(len(free)):
        for block in range(mirrors[row], starts[row + 1]):
            column = columns[block]
            mirror = mirrors[column]
            mirrors[column] += 1
            for j in range(len(components)):
                for i in range(j + 1 if column == row else len(components)):
                    value = values[block, j, i] + values[mirror, i, j]
                    value *= free[row, i] * free[column, j]
                    values[block, j, i] = values[mirror, i, j] = value
