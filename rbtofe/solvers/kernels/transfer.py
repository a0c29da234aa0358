"""Interpolation and restriction between two levels of the multigrid. Nothing is collective."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from rbtofe.common.arrays import Floats, Indices
from rbtofe.common.simd import entry, kernel, load, store, zeros

# A matrix in compressed sparse rows: where each row starts, the columns, and the values.
type Rows = tuple[Indices, Indices, Floats]


@dataclass(frozen=True)
class CoarseGrid:
    """The nodes of a coarse level that interpolate to this rank's nodes of the next finer one.

    Attributes:
        interpolation: P, of shape (local finer nodes, local coarse nodes).
        keys: Each coarse node's global number. On a background grid, that is its flat index in
            `shape`, and the keys ascend.
        shape: The number of nodes along each axis of the entire grid.
        places: The finer nodes' coordinates in units of the grid's spacing, of shape (nodes, dim).
        spacing: The distance between the grid's lines along each axis.
    """

    interpolation: sparse.csr_array
    keys: Indices
    shape: Indices
    places: Floats
    spacing: Floats


class Transfer:
    """The interpolation P from coarse to fine nodes, applied alike to each component.

    Attributes:
        parents: The rows of P: for each fine node, the coarse nodes that it takes values from. The
            weights are in single precision.
    """

    def __init__(self, interpolation: sparse.csr_array) -> None:
        self.parents = _rows(interpolation)
        self._shape = interpolation.shape

    def _matrix(self) -> sparse.csr_array:
        return sparse.csr_array(self.parents[::-1], shape=self._shape)

    def children(self) -> Rows:
        """The rows of Pᵀ."""
        return _rows(self._matrix().T.tocsr())

    def pattern(self) -> sparse.csr_array:
        """The sparsity pattern of P."""
        starts, columns, _ = self.parents
        return sparse.csr_array((np.ones(len(columns), bool), columns, starts), shape=self._shape)

    def restrict(self, fine: Floats, coarse: Floats) -> None:
        """Set a coarse vector to Pᵀ times a fine one."""
        coarse.fill(0)
        _restrict(*self.parents, fine, coarse)

    def prolong(self, coarse: Floats, fine: Floats, *, add: bool) -> None:
        """Set a fine vector to P times a coarse one, or add that to it."""
        _prolong(*self.parents, coarse, fine, add)


def _rows(matrix: sparse.csr_array) -> Rows:
    indices = (matrix.indptr.astype(np.int32, copy=False), matrix.indices.astype("i4", copy=False))
    return *indices, matrix.data.astype(np.float32)


@kernel
def _restrict(starts: Indices, columns: Indices, weights: Floats, x: Floats, y: Floats) -> None:
    """Add the transposed matrix times the nodal vector x to y."""
    groups, count, _ = x.shape
    for group in range(groups):
        for row in range(count):
            value = load(x, 4 * (group * count + row), 4)
            for at in range(entry(starts, row), entry(starts, row + 1)):
                place = 4 * (group * y.shape[1] + entry(columns, at))
                store(y, place, load(y, place, 4) + value * entry(weights, at))


@kernel
def _prolong(
    starts: Indices, columns: Indices, weights: Floats, x: Floats, y: Floats, add: bool
) -> None:
    """Set the nodal vector y to the matrix times x, or add that product to y."""
    groups, count, _ = y.shape
    for group in range(groups):
        for row in range(count):
            value = load(y, 4 * (group * count + row), 4) if add else zeros(y, 4)
            for at in range(entry(starts, row), entry(starts, row + 1)):
                place = 4 * (group * x.shape[1] + entry(columns, at))
                value += load(x, place, 4) * entry(weights, at)
            store(y, 4 * (group * count + row), value)
