"""K without its matrix, where the cells are equal bricks on the lines of the first grid.

An assembled product waits on memory. This one reads a few numbers a cell. The first coarse
operator is summed from the few matrices that a brick can have in a grid cell. Nothing here is
collective.
"""

import numpy as np

from rbtofe.common.arrays import Floats, Indices, Mask
from rbtofe.common.simd import aligned_zeros, entry, kernel, load, store, zeros
from rbtofe.solvers.background import Grid
from rbtofe.solvers.blocks import BlockMatrix, add_block
from rbtofe.solvers.elements import ElementMatrices, find_slots, node_pattern

_CHUNK = 64  # cells whose forces stay in the cache
_CORNERS = np.arange(8)[:, None] >> np.arange(3) & 1


def fills_grid(elements: ElementMatrices, grid: Grid) -> bool:
    """Whether all cells are one brick, which spans a grid cell or half of it along each axis."""
    if len(elements.halves) != 1 or elements.cell_nodes.shape[1] != 8:
        return False
    halves = np.round(2 * grid.places)
    sides = halves[elements.cell_nodes[0]] - halves[elements.cell_nodes[0, 0]]
    return bool(
        np.abs(2 * grid.places - halves).max() < 1e-6
        and np.isin(sides[7], (1, 2)).all()
        and np.array_equal(sides, _CORNERS * sides[7])
        and not np.any(halves % sides[7])
    )


class CongruentOperator:
    """An `Operator` for a mesh that `fills_grid`."""

    def __init__(self, elements: ElementMatrices, fixed: Mask, grid: Grid) -> None:
        self._cells = cells = elements.cell_nodes
        self._count = len(fixed)
        self._scales: Floats = np.ones(len(cells))
        self._exact: Floats = self._scales
        matrix = elements.matrix(0)
        self._element = {kind: aligned_zeros((24, 24), kind) for kind in (np.float32, np.float64)}
        for copy in self._element.values():
            copy[:] = matrix
        self._sums = np.pad(np.abs(matrix).sum(axis=1).reshape(8, 3), ((0, 0), (0, 1)))

        # A cell's kind is its place in its grid cell, and which of its unknowns are fixed.
        below, offsets = np.divmod(np.round(2 * grid.places[cells[:, 0]]).astype(int), 2)
        held = fixed @ np.array([1, 2, 4], np.int32)
        codes = offsets @ [1, 2, 4] + sum(held[cells[:, a]] << 3 * (a + 1) for a in range(8))
        _, first, kinds = np.unique(codes, return_index=True, return_inverse=True)
        self._kinds = aligned_zeros((len(first), 8, 8, 3, 3), np.float64)
        for blocks, cell in zip(self._kinds, first, strict=True):
            local = np.round(2 * grid.places[cells[cell]]) / 2 - below[cell]
            weights = np.prod(1 - np.abs(local[:, None] - _CORNERS), axis=2)
            spread = np.kron(weights, np.eye(3)) * ~fixed[cells[cell]].reshape(24, 1)
            blocks[:] = (spread.T @ matrix @ spread).reshape(8, 3, 8, 3).transpose(0, 2, 3, 1)

        homes = np.ravel_multi_index(tuple(below.T), tuple(grid.shape))
        order = np.argsort(homes, kind="stable").astype(np.int32)
        homes, starts = np.unique(homes[order], return_index=True)
        self._members = (np.append(starts, len(cells)), order, kinds[order].astype(np.int32))
        keys = homes[:, None] + np.ravel_multi_index(tuple(_CORNERS.T), tuple(grid.shape))
        nodes = np.where(np.isin(keys, grid.keys), np.searchsorted(grid.keys, keys), -1)
        self._nodes = nodes.astype(np.int32)
        self.coarse = BlockMatrix(node_pattern(self._nodes, len(grid.keys)))
        self._slots = find_slots(self._nodes, self.coarse.starts, self.coarse.columns)

    def update(self, scales: Floats) -> None:
        """See `Operator`."""
        self._scales, self._exact, coarse = scales, scales, self.coarse
        coarse.exact[:] = 0
        target = (self._nodes, self._slots, coarse.starts, coarse.exact)
        _coarsen(self._kinds, *self._members, scales, *target)
        coarse.round()

    def vary(self, scales: Floats) -> None:
        """See `Operator`."""
        self._exact = scales

    def subtract(self, x: Floats, y: Floats) -> None:
        """See `Operator`."""
        scales = self._exact if x.dtype == np.float64 else self._scales
        _subtract(self._element[x.dtype.type], self._cells, scales, x, y)

    def row_sums(self) -> Floats:
        """See `Operator`."""
        sums = np.zeros((1, self._count, 4), np.float32)
        _add_row_sums(self._sums, self._cells, self._scales, sums)
        return sums


@kernel
def _subtract(element: Floats, cells: Indices, scales: Floats, x: Floats, y: Floats) -> None:
    loads, count, _ = x.shape
    forces = np.zeros(24 * _CHUNK + 8, x.dtype)
    for start in range(0, len(cells), _CHUNK):
        size = min(_CHUNK, len(cells) - start)
        for k in range(loads):
            # Two cells at a time share each read of the element matrix.
            for pair in range(0, size, 2):
                one, two = start + pair, start + min(pair + 1, size - 1)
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
            for corner in range(8 * size):
                place = 4 * (k * count + entry(cells, 8 * start + corner))
                store(y, place, load(y, place, 4) - load(forces, 3 * corner, 4))


@kernel
def _add_row_sums(element: Floats, cells: Indices, scales: Floats, sums: Floats) -> None:
    for cell in range(len(cells)):
        for corner in range(8):
            place = 4 * entry(cells, 8 * cell + corner)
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
    summed = np.empty((64, 3, 3))
    for home in range(len(nodes)):
        for part in range(0, 576, 32):
            low, high = zeros(values, 16), zeros(values, 16)
            for at in range(firsts[home], firsts[home + 1]):
                place, scale = 576 * entry(kinds, at) + part, entry(scales, entry(cells, at))
                low += load(matrices, place, 16) * scale
                high += load(matrices, place + 16, 16) * scale
            store(summed, part, low)
            store(summed, part + 16, high)
        for a in range(8):
            for b in range(8):
                if nodes[home, a] >= 0 and nodes[home, b] >= 0:
                    place = starts[nodes[home, a]] + slots[home, a, b]
                    add_block(values, place, summed, 8 * a + b, 1.0)
