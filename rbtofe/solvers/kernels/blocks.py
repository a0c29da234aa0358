"""Sparse matrices of 2×2 or 3×3 blocks, each holding one rank's part of an operator.

SciPy's and PETSc's block matrices do not multiply several loads in one pass with SIMD registers in
either precision, which is where the multigrid spends its time. Nothing here is collective.
"""

import numpy as np
from scipy import sparse

from rbtofe.common.arrays import Floats, Indices
from rbtofe.common.simd import (
    aligned_zeros,
    entry,
    inline,
    kernel,
    load,
    magnitude,
    pick,
    store,
    zeros,
)


class BlockMatrix:
    """Block compressed sparse rows in double precision, with a copy in single precision.

    Attributes:
        block: The number of unknowns at a node.
        starts: Where each node's row begins in `columns`.
        columns: Each block's column node, ascending within a row.
        double: The blocks, of shape (blocks, block, block), each stored by columns. Whoever fills
            them then calls `update_single`. Where nothing needs its digits, it is `single` itself.
        single: The copy, which the preconditioner uses.
    """

    def __init__(self, pattern: sparse.csr_array, block: int = 3) -> None:
        self.block = block
        pattern.sort_indices()
        self.starts = pattern.indptr.astype(np.int64)
        self.columns = pattern.indices.astype(np.int32)
        self.double = aligned_zeros((pattern.nnz, block, block), np.float64)
        self.single = aligned_zeros((pattern.nnz, block, block), np.float32)

    def pattern(self) -> sparse.csr_array:
        """The sparsity pattern, with one entry for each block."""
        entries = (np.ones(len(self.columns), bool), self.columns, self.starts)
        return sparse.csr_array(entries, shape=(len(self.starts) - 1,) * 2)

    def blocks_of(self, rows: Indices) -> tuple[Indices, Indices]:
        """The blocks of some rows, and for each block its row's place in `rows`."""
        sizes = self.starts[rows + 1] - self.starts[rows]
        places = np.repeat(np.arange(len(rows)), sizes)
        return np.arange(len(places)) + (self.starts[rows + 1] - np.cumsum(sizes))[places], places

    def update_single(self) -> None:
        """Copy `double` to `single`."""
        if self.double is not self.single:
            np.copyto(self.single, self.double, casting="same_kind")

    def subtract_product(self, x: Floats, y: Floats, rows: int | None = None) -> None:
        """Subtract A x from the nodal vector y, or its first `rows`, in the vectors' precision."""
        values = self.double if x.dtype == np.float64 else self.single
        product = _subtract_product if self.block == 3 else _subtract_plane_product
        product(
            self.starts if rows is None else self.starts[: rows + 1], self.columns, values, x, y
        )

    def row_sums(self) -> Floats:
        """Σ_j |A_ij| for each unknown i, as a nodal vector of one group."""
        return _row_sums(self.starts, self.single)


def summed_pattern(rows: Indices, columns: Indices, count: int) -> tuple[sparse.csr_array, Indices]:
    """The pattern on `count` nodes of blocks that may repeat, and the place of each in it."""
    pairs, places = np.unique(rows * count + columns, return_inverse=True)
    starts = np.searchsorted(pairs, count * np.arange(count + 1))
    entries = (np.ones(len(pairs), bool), pairs % max(count, 1), starts)
    return sparse.csr_array(entries, (count, count)), places


def summation(targets: Indices, count: int) -> sparse.csr_array:
    """The matrix that adds row i of an array to row `targets[i]` of `count`."""
    entries = (np.ones(len(targets), np.float32), (targets, np.arange(len(targets))))
    return sparse.csr_array(entries, (count, len(targets)))


@kernel
def _subtract_product(
    starts: Indices, columns: Indices, values: Floats, x: Floats, y: Floats
) -> None:
    loads, count, _ = x.shape
    for row in range(len(starts) - 1):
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
def _subtract_plane_product(
    starts: Indices, columns: Indices, values: Floats, x: Floats, y: Floats
) -> None:
    """The eight lanes of a sum hold each column of the blocks times each of two loads."""
    groups, count, _ = x.shape
    for group in range(groups):
        for row in range(len(starts) - 1):
            sums = zeros(x, 8)
            for block in range(entry(starts, row), entry(starts, row + 1)):
                moved = load(x, 4 * (group * count + entry(columns, block)), 4)
                sums += pick(load(values, 4 * block, 4), "01230123") * pick(moved, "00112233")
            place = 4 * (group * count + row)
            store(y, place, load(y, place, 4) - pick(sums, "0145") - pick(sums, "2367"))


@kernel
def _row_sums(starts: Indices, values: Floats) -> Floats:
    sums = np.empty((1, len(starts) - 1, 4), np.float32)
    for row in range(len(starts) - 1):
        summed = zeros(values, 4)
        for block in range(entry(starts, row), entry(starts, row + 1)):
            if values.shape[1] == 2:
                sizes = magnitude(load(values, 4 * block, 4))
                summed += sizes + pick(sizes, "2301")
            else:
                sizes = magnitude(load(values, 9 * block, 4))
                sizes += magnitude(load(values, 9 * block + 3, 4))
                summed += sizes + magnitude(load(values, 9 * block + 6, 4))
        store(sums, 4 * row, summed)
        if values.shape[1] == 3:
            sums[0, row, 3] = 0
    return sums


@inline
def add_block(target: Floats, place: int, source: Floats, block: int, weight: float) -> None:
    """In a kernel, add `weight` times `source[block]` to `target[place]`."""
    if target.shape[1] == 2:
        at, origin = 4 * np.int64(place), 4 * np.int64(block)
        store(target, at, load(target, at, 4) + load(source, origin, 4) * weight)
    else:
        at, origin = 9 * np.int64(place), 9 * np.int64(block)
        store(target, at, load(target, at, 8) + load(source, origin, 8) * weight)
        store(target, at + 8, load(target, at + 8, 1) + load(source, origin + 8, 1) * weight)
