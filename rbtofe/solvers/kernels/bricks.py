"""The matrix-free product with K, for equal bricks on the lines of the first background grid.

K x = Σ s_e k x_e, where all cells share one 24×24 matrix k, and x_e is x at the corners of cell e.
A product with an assembled matrix is limited by memory bandwidth; this one reads only eight node
numbers and a scale for each cell. Nothing here is collective.
"""

import numpy as np

from rbtofe.common.arrays import Floats, Indices, Mask
from rbtofe.common.simd import aligned_zeros, entry, kernel, load, store, zeros
from rbtofe.solvers.kernels import mirrored
from rbtofe.solvers.kernels.blocks import BlockMatrix, add_block
from rbtofe.solvers.kernels.elements import ElementMatrices, find_slots, node_pattern
from rbtofe.solvers.kernels.mirrored import CORNERS
from rbtofe.solvers.multigrid.grids import CoarseGrid

_CHUNK = 64  # cells whose forces stay in the cache
_ON_GRID_LINE = 1e-6  # how far rounding may have moved a node, in half steps of the grid


def fills_grid(elements: ElementMatrices, grid: CoarseGrid) -> bool:
    """Whether all cells are equal bricks that span a grid cell, or half of one, along each axis."""
    if len(elements.halves) != 1 or elements.cell_nodes.shape[1] != 8:
        return False
    half_steps = np.round(2 * grid.places)
    sides = half_steps[elements.cell_nodes[0]] - half_steps[elements.cell_nodes[0, 0]]
    return bool(
        np.abs(2 * grid.places - half_steps).max() < _ON_GRID_LINE
        and np.isin(sides[7], (1, 2)).all()
        and np.array_equal(sides, CORNERS * sides[7])
        and not np.any(half_steps % sides[7])
    )


class BrickOperator:
    """A `StiffnessOperator` for a mesh that `fills_grid`.

    The coarse operator is Σ s_e P_eᵀ k P_e, where P_e interpolates from the corners of a grid cell
    to the free unknowns of a brick in it. Only a few kinds of P_e occur, so their products are
    tabulated once.

    Args:
        elements: The one shared k, and the owned cells.
        fixed: The unknowns held at zero, of shape (local nodes, 3).
        grid: The first background grid.
    """

    def __init__(self, elements: ElementMatrices, fixed: Mask, grid: CoarseGrid) -> None:
        self._cells = cells = elements.cell_nodes
        self._count = len(fixed)
        self._single_scales: Floats = np.ones(len(cells))
        self._double_scales: Floats = self._single_scales
        matrix = elements.matrix(0)
        self._product, table = mirrored.subtract_product, mirrored.mirror_table(matrix)
        if table is None:
            self._product, table = _subtract_product, matrix
        self._element = {
            dtype: aligned_zeros(table.shape, dtype) for dtype in (np.float32, np.float64)
        }
        for copy in self._element.values():
            copy[:] = table
        self._chosen = self._every_cell = np.arange(len(cells), dtype=np.int32)
        self._element_row_sums = np.pad(np.abs(matrix).sum(axis=1).reshape(8, 3), ((0, 0), (0, 1)))

        # A cell's kind is its place in its grid cell, and which of its unknowns are fixed.
        below, offsets = np.divmod(np.round(2 * grid.places[cells[:, 0]]).astype(int), 2)
        fixed_bits = fixed @ np.array([1, 2, 4], np.int32)
        codes = offsets @ [1, 2, 4] + sum(fixed_bits[cells[:, a]] << 3 * (a + 1) for a in range(8))
        _, first, kinds = np.unique(codes, return_index=True, return_inverse=True)
        self._kind_matrices = aligned_zeros((len(first), 8, 8, 3, 3), np.float64)
        for blocks, cell in zip(self._kind_matrices, first, strict=True):
            local = np.round(2 * grid.places[cells[cell]]) / 2 - below[cell]
            weights = np.prod(1 - np.abs(local[:, None] - CORNERS), axis=2)
            interpolation = np.kron(weights, np.eye(3)) * ~fixed[cells[cell]].reshape(24, 1)
            product = interpolation.T @ matrix @ interpolation
            blocks[:] = product.reshape(8, 3, 8, 3).transpose(0, 2, 3, 1)

        grid_cells = np.ravel_multi_index(tuple(below.T), tuple(grid.shape))
        order = np.argsort(grid_cells, kind="stable").astype(np.int32)
        grid_cells, starts = np.unique(grid_cells[order], return_index=True)
        self._bricks_by_grid_cell = (
            np.append(starts, len(cells)),
            order,
            kinds[order].astype(np.int32),
        )
        keys = grid_cells[:, None] + np.ravel_multi_index(tuple(CORNERS.T), tuple(grid.shape))
        nodes = np.where(np.isin(keys, grid.keys), np.searchsorted(grid.keys, keys), -1)
        self._grid_corners = nodes.astype(np.int32)
        self.coarse = BlockMatrix(node_pattern(self._grid_corners, len(grid.keys)))
        self._slots = find_slots(self._grid_corners, self.coarse.starts, self.coarse.columns)

    def update(self, scales: Floats) -> None:
        """See `StiffnessOperator`."""
        self._single_scales = scales
        self._double_scales = scales
        coarse = self.coarse
        coarse.double[:] = 0
        target = (self._grid_corners, self._slots, coarse.starts, coarse.double)
        _coarsen(self._kind_matrices, *self._bricks_by_grid_cell, scales, *target)
        coarse.update_single()

    def rescale(self, scales: Floats) -> None:
        """See `StiffnessOperator`."""
        self._double_scales = scales

    def skip_below(self, least: float) -> None:
        """Leave the cells whose s_e is under `least` out of the products and the row sums."""
        every = self._every_cell
        self._chosen = every[self._single_scales >= least] if least else every

    def subtract_product(self, x: Floats, y: Floats) -> None:
        """See `StiffnessOperator`."""
        scales = self._double_scales if x.dtype == np.float64 else self._single_scales
        self._product(self._element[x.dtype.type], self._cells, self._chosen, scales, x, y)

    def row_sums(self) -> Floats:
        """See `StiffnessOperator`."""
        sums = np.zeros((1, self._count, 4), np.float32)
        _add_row_sums(self._element_row_sums, self._cells, self._chosen, self._single_scales, sums)
        return sums


@kernel
def _subtract_product(
    element: Floats, cells: Indices, chosen: Indices, scales: Floats, x: Floats, y: Floats
) -> None:
    """As `mirrored.subtract_product`, for any k: a chunk's forces are computed, then scattered."""
    loads, count, _ = x.shape
    forces = np.zeros(24 * _CHUNK + 8, x.dtype)
    for start in range(0, len(chosen), _CHUNK):
        size = min(_CHUNK, len(chosen) - start)
        for k in range(loads):
            # Two cells at a time share each read of the element matrix.
            for pair in range(0, size, 2):
                one = np.int64(chosen[start + pair])
                two = np.int64(chosen[start + min(pair + 1, size - 1)])
                a0, a1, a2 = zeros(x, 8), zeros(x, 8), zeros(x, 8)
                b0, b1, b2 = zeros(x, 8), zeros(x, 8), zeros(x, 8)
                for corner in range(8):
                    at_a = 4 * (k * count + entry(cells, 8 * one + corner))
                    at_b = 4 * (k * count + entry(cells, 8 * two + corner))
                    for axis in range(3):
                        a, b = entry(x, at_a + axis), entry(x, at_b + axis)
                        column = 24 * (3 * corner + axis)
                        part = load(element, column, 8)
                        a0, b0 = a0 + part * a, b0 + part * b
                        part = load(element, column + 8, 8)
                        a1, b1 = a1 + part * a, b1 + part * b
                        part = load(element, column + 16, 8)
                        a2, b2 = a2 + part * a, b2 + part * b
                a, b = entry(scales, one), entry(scales, two)
                store(forces, 24 * pair, a0 * a)
                store(forces, 24 * pair + 8, a1 * a)
                store(forces, 24 * pair + 16, a2 * a)
                store(forces, 24 * pair + 24, b0 * b)
                store(forces, 24 * pair + 32, b1 * b)
                store(forces, 24 * pair + 40, b2 * b)
            for at in range(size):
                first = 8 * np.int64(entry(chosen, start + at))
                for corner in range(8):
                    place = 4 * (k * count + entry(cells, first + corner))
                    store(y, place, load(y, place, 4) - load(forces, 24 * at + 3 * corner, 4))


@kernel
def _add_row_sums(
    element: Floats, cells: Indices, chosen: Indices, scales: Floats, sums: Floats
) -> None:
    """Add s_e times the absolute row sums of k, of shape (8, 4), to the corners of each cell."""
    for cell in chosen:
        for corner in range(8):
            place = 4 * entry(cells, 8 * np.int64(cell) + corner)
            store(sums, place, load(sums, place, 4) + load(element, 4 * corner, 4) * scales[cell])


@kernel
def _coarsen(
    matrices: Floats,
    firsts: Indices,
    cells: Indices,
    kinds: Indices,
    scales: Floats,
    nodes: Indices,
    slots: Indices,
    starts: Indices,
    values: Floats,
) -> None:
    """Add Σ s_e P_eᵀ k P_e over the bricks of each grid cell to the coarse blocks in `values`.

    The bricks of grid cell g are `cells[firsts[g]:firsts[g + 1]]`. Each kind's product has 64
    blocks, or 576 entries, in `matrices`.
    """
    summed = np.empty((64, 3, 3))
    for grid_cell in range(len(nodes)):
        for part in range(0, 576, 32):
            low, high = zeros(values, 16), zeros(values, 16)
            for at in range(firsts[grid_cell], firsts[grid_cell + 1]):
                place, scale = 576 * entry(kinds, at) + part, entry(scales, entry(cells, at))
                low += load(matrices, place, 16) * scale
                high += load(matrices, place + 16, 16) * scale
            store(summed, part, low)
            store(summed, part + 16, high)
        for a in range(8):
            for b in range(8):
                if nodes[grid_cell, a] >= 0 and nodes[grid_cell, b] >= 0:
                    place = starts[nodes[grid_cell, a]] + slots[grid_cell, a, b]
                    add_block(values, place, summed, 8 * a + b, 1.0)
