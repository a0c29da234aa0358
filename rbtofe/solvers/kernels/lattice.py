"""Galerkin coarse operators for equal boxes on the lines of the grids. Nothing here is collective.

The operator is Σ s_e P_eᵀ k P_e, where P_e interpolates from the corners of a grid cell to the free
unknowns of a box in it. Only a few kinds of P_e occur, so their products are tabulated once. That
serves the second grid as well as the first, whose operator then needs no double precision.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np

from rbtofe.common.arrays import Floats, Indices, Mask
from rbtofe.common.simd import aligned_zeros, entry, kernel, load, store, zeros
from rbtofe.solvers.kernels.blocks import BlockMatrix, add_block
from rbtofe.solvers.kernels.elements import ElementMatrices, find_slots, node_pattern
from rbtofe.solvers.kernels.transfer import CoarseGrid

_ON_GRID_LINE = 1e-6  # how far rounding may have moved a node, in half steps of the grid


def unit_corners(dim: int) -> Indices:
    """The corners of the unit square or cube, with x changing fastest."""
    return np.arange(2**dim)[:, None] >> np.arange(dim) & 1


def fills_grid(elements: ElementMatrices, grid: CoarseGrid) -> bool:
    """Whether all cells are equal boxes that span a grid cell, or half of one, along each axis."""
    cells, dim = elements.cell_nodes, grid.places.shape[1]
    if len(elements.halves) != 1 or cells.shape[1] != 2**dim or elements.block != dim:
        return False
    sides = np.round(2 * (grid.places[cells[0]] - grid.places[cells[0, 0]]))
    if not (np.isin(sides[-1], (1, 2)).all() and np.all(sides == unit_corners(dim) * sides[-1])):
        return False
    for places, side in zip(grid.places.T, sides[-1], strict=True):
        in_cells = places * (2 / side)
        in_cells -= np.round(in_cells)
        if np.abs(in_cells).max() >= _ON_GRID_LINE:
            return False
    return True


@dataclass(frozen=True)
class Lattice:
    """The owned cells of a mesh that `fills_grid`.

    Attributes:
        matrix: The k that they share.
        sides: The length of a cell along each axis.
        origins: Each cell's first corner, counted in cells from the grids' own; (dim, cells).
        supports: Each cell's index into `fixed`.
        fixed: The sets of a cell's unknowns that are held, of shape (sets, unknowns of a cell).
    """

    matrix: Floats
    sides: Floats
    origins: Indices
    supports: Indices
    fixed: Mask

    @classmethod
    def create(cls, elements: ElementMatrices, fixed: Mask, grid: CoarseGrid) -> Self:
        """From the unknowns held at zero, of shape (local nodes, dim), and the first grid."""
        cells = elements.cell_nodes
        sides = np.round(2 * (grid.places[cells[0, -1]] - grid.places[cells[0, 0]])) / 2
        origins = np.empty((len(sides), len(cells)), np.int32)
        for along, places, side in zip(origins, grid.places.T, sides, strict=True):
            along[:] = np.round(places[cells[:, 0]] / side)
        held = np.logical_or.reduce([*fixed.T])
        touching = np.unique(np.flatnonzero(held[cells]) // cells.shape[1])
        unknowns = fixed[cells[touching]].reshape(len(touching), cells.shape[1] * len(sides))
        bits = 1 << np.arange(unknowns.shape[1])
        sets, numbers = np.unique(np.append(0, unknowns @ bits), return_inverse=True)
        supports = np.zeros(len(cells), np.int32)
        supports[touching] = numbers[1:]
        return cls(
            elements.matrix(0), sides * grid.spacing, origins, supports, sets[:, None] & bits > 0
        )


class LatticeProduct:
    """Keeps PᵀKP up to date on one of the grids.

    Attributes:
        coarse: This rank's part of PᵀKP.
        scales: The s_e that `update` takes.
    """

    def __init__(self, lattice: Lattice, grid: CoarseGrid) -> None:
        dim, count = lattice.origins.shape
        corners, shape = unit_corners(dim), tuple(grid.shape)
        ratios = np.round(grid.spacing / lattice.sides).astype(np.int32)
        self.scales: Floats = np.empty(0)

        # A cell's kind is its place in its grid cell, and which of its unknowns are fixed.
        grid_cells, codes = np.zeros(count, np.int64), lattice.supports
        for origins, ratio, size in zip(lattice.origins, ratios, shape, strict=True):
            below = origins // ratio
            grid_cells, codes = grid_cells * size + below, codes * ratio + (origins - below * ratio)
        occurs = np.bincount(codes) > 0
        supports, *offsets = np.unravel_index(np.flatnonzero(occurs), (len(lattice.fixed), *ratios))
        places = (np.column_stack(offsets)[:, None] + corners) / ratios
        weights = np.prod(1 - np.abs(places[:, :, None] - corners), axis=3)
        interpolations = np.kron(weights, np.eye(dim)) * ~lattice.fixed[supports, :, None]
        products = interpolations.mT @ lattice.matrix @ interpolations
        self._tables = aligned_zeros((len(products), *(len(corners),) * 2, dim, dim), np.float64)
        self._tables[:] = products.reshape(-1, *corners.shape * 2).transpose(0, 1, 3, 4, 2)

        order = np.argsort(grid_cells, kind="stable").astype(np.int32)
        grid_cells = grid_cells[order]
        firsts = np.flatnonzero(np.append(True, grid_cells[1:] != grid_cells[:-1]))
        kinds = (np.cumsum(occurs, dtype=np.int32) - 1)[codes[order]]
        self._cells_by_grid_cell = (np.append(firsts, count), order, kinds)
        keys = grid_cells[firsts, None] + np.ravel_multi_index(tuple(corners.T), shape)
        nodes = np.searchsorted(grid.keys, keys).astype(np.int32)
        nodes[np.append(grid.keys, -1)[nodes] != keys] = -1
        self._grid_corners = nodes
        self.coarse = BlockMatrix(node_pattern(nodes, len(grid.keys)), dim)
        self._slots = find_slots(nodes, self.coarse.starts, self.coarse.columns).astype(np.int8)

    def drop_double(self) -> None:
        """Keep `coarse` in single precision alone from here on."""
        single = aligned_zeros(self._tables.shape, np.float32)
        single[:] = self._tables
        self._tables = single
        self.coarse.double = self.coarse.single

    def update(self) -> None:
        """Recompute `coarse` from `scales`."""
        coarse = self.coarse
        coarse.double.fill(0)
        target = (self._grid_corners, self._slots, coarse.starts, coarse.double)
        _coarsen(self._tables, *self._cells_by_grid_cell, self.scales, *target)
        coarse.update_single()


@kernel
def _coarsen(
    tables: Floats,
    firsts: Indices,
    cells: Indices,
    kinds: Indices,
    scales: Floats,
    nodes: Indices,
    slots: Indices,
    starts: Indices,
    values: Floats,
) -> None:
    """Add Σ s_e P_eᵀ k P_e over the boxes of each grid cell to the coarse blocks in `values`.

    The boxes of grid cell g are `cells[firsts[g]:firsts[g + 1]]`. Each kind's product in `tables`
    has a multiple of 64 entries.
    """
    corners, block = nodes.shape[1], values.shape[1]
    summed, size = np.empty((corners**2, block, block), values.dtype), (corners * block) ** 2
    for grid_cell in range(len(nodes)):
        for part in range(0, size, 64):
            low, high = zeros(values, 32), zeros(values, 32)
            for at in range(entry(firsts, grid_cell), entry(firsts, grid_cell + 1)):
                place, scale = size * entry(kinds, at) + part, entry(scales, entry(cells, at))
                low += load(tables, place, 32) * scale
                high += load(tables, place + 32, 32) * scale
            store(summed, part, low)
            store(summed, part + 32, high)
        for a in range(corners):
            node = entry(nodes, corners * grid_cell + a)
            for b in range(corners if node >= 0 else 0):
                if entry(nodes, corners * grid_cell + b) >= 0:
                    slot = entry(slots, (corners * grid_cell + a) * corners + b)
                    add_block(values, entry(starts, node) + slot, summed, corners * a + b, 1.0)
