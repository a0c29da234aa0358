"""The matrix-free product with K, for equal bricks on the lines of the first background grid.

K x = Σ s_e k x_e, where all cells share one 24×24 matrix k, and x_e is x at the corners of cell e.
A product with an assembled matrix is limited by memory bandwidth; this one reads only eight node
numbers and a scale for each cell. Nothing here is collective.
"""

import numpy as np

from rbtofe.common.arrays import Floats, Indices, Mask
from rbtofe.common.simd import aligned_zeros, entry, kernel, load, store, zeros
from rbtofe.solvers.kernels import mirrored
from rbtofe.solvers.kernels.elements import ElementMatrices
from rbtofe.solvers.kernels.lanes import Lanes
from rbtofe.solvers.kernels.lattice import Lattice, LatticeProduct
from rbtofe.solvers.kernels.rectangles import paired_columns, subtract_plane_product
from rbtofe.solvers.kernels.transfer import CoarseGrid, Transfer

_CHUNK = 64  # cells whose forces stay in the cache


class BrickOperator:
    """A `StiffnessOperator` for a mesh that `fills_grid`: of bricks, or of rectangles in 2D.

    Args:
        elements: The one shared k, and the owned cells.
        fixed: The unknowns held at zero, of shape (local nodes, dim).
        grid: The first background grid.
    """

    def __init__(self, elements: ElementMatrices, fixed: Mask, grid: CoarseGrid) -> None:
        self._cells = cells = elements.cell_nodes
        self._count = len(fixed)
        self._single_scales: Floats = np.ones(len(cells))
        self._double_scales: Floats = self._single_scales
        self._lattice = Lattice.create(elements, fixed, grid)
        matrix = self._lattice.matrix
        if elements.block == 2:
            self._product, table = subtract_plane_product, paired_columns(matrix)
        elif (mirror := mirrored.mirror_table(matrix)) is not None:
            self._product, table = mirrored.subtract_product, mirror
        else:
            self._product, table = _subtract_product, matrix
        self._element = {
            dtype: aligned_zeros(table.shape, dtype) for dtype in (np.float32, np.float64)
        }
        for copy in self._element.values():
            copy[:] = table
        self._chosen = self._every_cell = np.arange(len(cells), dtype=np.int32)
        sums = np.abs(matrix).sum(axis=1).reshape(cells.shape[1], -1)
        self._element_row_sums = Lanes(elements.block).of_unknowns(sums)
        self._coarsenings = [LatticeProduct(self._lattice, grid)]
        self.coarse = self._coarsenings[0].coarse

    def coarsen_twice(self, grid: CoarseGrid, transfer: Transfer) -> LatticeProduct:
        """See `StiffnessOperator`."""
        self._coarsenings[0].drop_double()
        self._coarsenings.append(LatticeProduct(self._lattice, grid))
        del self._lattice
        return self._coarsenings[1]

    def update(self, scales: Floats) -> None:
        """See `StiffnessOperator`."""
        self._single_scales = scales
        self._double_scales = scales
        for product in self._coarsenings:
            product.scales = scales
        self._coarsenings[0].update()

    def rescale(self, scales: Floats) -> None:
        """See `StiffnessOperator`."""
        self._double_scales = scales

    def skip_below(self, least: float) -> int:
        """See `StiffnessOperator`."""
        every = self._every_cell
        self._chosen = every[self._double_scales >= least] if least else every
        return len(every) - len(self._chosen)

    def subtract_product(self, x: Floats, y: Floats) -> None:
        """See `StiffnessOperator`."""
        scales = self._double_scales if x.dtype == np.float64 else self._single_scales
        self._product(self._element[x.dtype.type], self._cells, self._chosen, scales, x, y)

    def row_sums(self) -> Floats:
        """See `StiffnessOperator`."""
        sums = np.zeros((1, self._count, 4), np.float32)
        _add_row_sums(self._element_row_sums, self._cells, self._single_scales, sums)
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
def _add_row_sums(element: Floats, cells: Indices, scales: Floats, sums: Floats) -> None:
    """Add s_e times the absolute row sums of k, of shape (corners, 4), to each cell's corners."""
    for cell in range(len(cells)):
        for corner in range(cells.shape[1]):
            place = 4 * entry(cells, cells.shape[1] * cell + corner)
            store(sums, place, load(sums, place, 4) + load(element, 4 * corner, 4) * scales[cell])
