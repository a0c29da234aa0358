"""Sparse matrices of 3×3 blocks, each holding one rank's part of an operator.

Vectors have the shape (k, nodes, 4): k loads, and a fourth entry that fills a SIMD register and
means nothing. A block is stored by columns. Nothing here is collective.
"""

import numpy as np
from scipy import sparse

from rbtofe.common.arrays import Floats, Indices
from rbtofe.common.simd import aligned_zeros, entry, inline, kernel, load, store, zeros


class BlockMatrix:
    """A matrix in double precision, and a copy in single precision for the preconditioner.

    Attributes:
        starts: Where each row begins in `columns`.
        columns: Each block's node, ascending within a row.
        exact: The blocks, which the owner fills before it calls `round`.
        rounded: The copy.
    """

    def __init__(self, pattern: sparse.csr_array) -> None:
        pattern.sort_indices()
        self.starts, self.columns = (
            pattern.indptr.astype(np.int64),
            pattern.indices.astype(np.int32),
        )
        self.exact = aligned_zeros((pattern.nnz, 3, 3), np.float64)
        self.rounded = aligned_zeros((pattern.nnz, 3, 3), np.float32)

    def pattern(self) -> sparse.csr_array:
        """Which blocks are stored."""
        entries = (np.ones(len(self.columns), bool), self.columns, self.starts)
        return sparse.csr_array(entries, shape=(len(self.starts) - 1,) * 2)

    def round(self) -> None:
        """Bring `rounded` up to date."""
        np.copyto(self.rounded, self.exact, casting="same_kind")

    def subtract(self, x: Floats, y: Floats) -> None:
        """Y −= A x, in the precision of the vectors."""
        values = self.exact if x.dtype == np.float64 else self.rounded
        _subtract(self.starts, self.columns, values, x, y)

    def row_sums(self) -> Floats:
        """The sums of absolute values along the rows, as a vector."""
        return _row_sums(self.starts, self.columns, self.rounded)


@kernel
def _subtract(starts: Indices, columns: Indices, values: Floats, x: Floats, y: Floats) -> None:
    loads, count, _ = x.shape
    for row in range(count):
        for k in range(loads):
            first, second, third = zeros(x, 4), zeros(x, 4), zeros(x, 4)
            for block in range(entry(starts, row), entry(starts, row + 1)):
                place = 4 * (k * count + entry(columns, block))
                first += load(values, 9 * block, 4) * entry(x, place)
                second += load(values, 9 * block + 3, 4) * entry(x, place + 1)
                third += load(values, 9 * block + 6, 4) * entry(x, place + 2)
            place = 4 * (k * count + row)
            store(y, place, load(y, place, 4) - first - second - third)


@kernel
def _row_sums(starts: Indices, columns: Indices, values: Floats) -> Floats:
    sums = np.zeros((1, len(starts) - 1, 4), np.float32)
    for row in range(len(starts) - 1):
        for block in range(starts[row], starts[row + 1]):
            for j in range(3):
                for i in range(3):
                    sums[0, row, i] += abs(values[block, j, i])
    return sums


@inline
def add_block(target: Floats, place: int, source: Floats, block: int, weight: float) -> None:
    """In a kernel, add a multiple of one block to another."""
    at, origin = 9 * np.int64(place), 9 * np.int64(block)
    store(target, at, load(target, at, 8) + load(source, origin, 8) * weight)
    store(target, at + 8, load(target, at + 8, 1) + load(source, origin + 8, 1) * weight)
